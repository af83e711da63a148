"""One solve of a plain problem: what it is given, and the log of what it has done."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._options import Options
from .._progress import Ticker
from ..collocation._transcription import Course
from ..modeling._definition import Definition
from ..simulation._segment import check_time
from ..simulation.single._integrate import Run
from ..verification._replay import Policy, Standard
from ._remedies import Remedy

NEGLIGIBLE = 1e-7  # of the least cost of any simple policy: a cost that counts as 0


class Sizes(NamedTuple):
    """How large things are under several policies. One alone misleads: it may leave a state at 0."""

    states: np.ndarray
    controls: np.ndarray  # the range over which each acts, which may be far less than its bounds allow
    free: np.ndarray  # likewise, with the final time last if it is free
    constraints: np.ndarray
    least_cost: float  # the smallest that is not 0

    @property
    def negligible(self) -> float:
        return NEGLIGIBLE * self.least_cost


@dataclass(eq=False)
class Log:
    """A record that only grows. The problems derived from one solve share it."""

    ticker: Ticker
    iterations: int = 0
    passes: int = 0
    remedies: list[Remedy] = field(default_factory=list)


class Entry(NamedTuple):
    cost: float
    policy: Policy
    run: Run


@dataclass(eq=False)
class Archive:
    """The policies met so far: those that seemed to keep the constraints, those that all but did, and the latest."""

    feasible: list[Entry] = field(default_factory=list)
    nearly_feasible: list[Entry] = field(default_factory=list)
    latest: Course | None = None

    def offer(self, cost: float, policy: Policy, run: Run, feasible: bool, nearly: bool = False) -> None:
        if feasible or nearly:
            (self.feasible if feasible else self.nearly_feasible).append(Entry(cost, policy, run))

    def cheapest(self, count: int, below: float = np.inf) -> list[Entry]:
        ranked = sorted(self.feasible, key=lambda entry: entry.cost)
        return [entry for entry in ranked[:count] if entry.cost < below]


@dataclass(frozen=True, eq=False)
class Job:
    definition: Definition
    options: Options
    log: Log
    archive: Archive = field(default_factory=Archive)

    def derived(self, definition: Definition, tol: float) -> Job:
        """For another problem, on the same clock and in the same log."""
        options = replace(self.options, tol=tol, starts=1, rough=True, cutoff=np.inf, strict={})
        return Job(definition, options, self.log)

    def standard(self, sizes: Sizes) -> Standard:
        options = self.options
        return Standard(options.tol, sizes.negligible, options.deadline, options.rough, options.strict)

    def check_time(self) -> None:
        check_time(self.options.deadline)

    def say(self, message: str) -> None:
        self.options.say(message)

    def show(self, cost: float, error: float) -> None:
        self.log.ticker.show(f"pass {self.log.passes}, cost {cost:,.8g}, estimated error {error:.0e}")

    def tries(self, remedy: Remedy) -> bool:
        """Whether a remedy may be tried. If so, it goes into the log."""
        if remedy in self.options.without:
            return False
        self.log.remedies.append(remedy)
        self.say(f"trying {remedy}")
        return True
