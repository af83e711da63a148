"""One solve of a plain problem: what it is given, and the record of what it has done."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._options import Options
from .._progress import Ticker
from ..collocation._discretisation import Course
from ..modeling._definition import Definition
from ..simulation.single._march import Run
from ..verification._replay import Policy, Standard
from ._remedies import Remedy

_NEGLIGIBLE = 1e-7  # of the least cost of any simple policy: a cost that counts as 0


class Sizes(NamedTuple):
    """How large things are under several policies. One alone misleads: it may leave a state at 0."""

    states: np.ndarray  # of those that the cost or a constraint needs
    controls: np.ndarray  # the range over which each acts, which may be far less than its bounds allow
    free: np.ndarray  # the same for the free values, with the final time last if it is free
    constraints: np.ndarray  # the scale of each
    least_cost: float  # the smallest gross cost of a simple policy that is not 0

    @property
    def negligible(self) -> float:
        """A cost that counts as 0."""
        return _NEGLIGIBLE * self.least_cost


@dataclass(eq=False)
class Log:
    """The work so far. It only grows, and the problems that are derived from one solve share it."""

    ticker: Ticker
    iterations: int = 0  # of IPOPT
    passes: int = 0  # programs that were solved
    remedies: list[Remedy] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class ArchivedPolicy:
    cost: float
    policy: Policy
    run: Run


@dataclass(eq=False)
class Archive:
    """The policies met so far. An answer must beat them, and an error hands one of them over."""

    feasible: list[ArchivedPolicy] = field(default_factory=list)  # they seemed to keep the constraints
    nearly_feasible: list[ArchivedPolicy] = field(default_factory=list)  # they all but did
    latest: Course | None = None  # the last that was tried, however poor

    def offer(self, cost: float, policy: Policy, run: Run, *, feasible: bool, nearly: bool = False) -> None:
        """Keep a policy that is `feasible`, or `nearly` so."""
        if feasible:
            self.feasible.append(ArchivedPolicy(cost, policy, run))
        elif nearly:
            self.nearly_feasible.append(ArchivedPolicy(cost, policy, run))

    def cheapest(self, count: int, below: float = np.inf) -> list[ArchivedPolicy]:
        """Up to `count` of the feasible policies that cost less than `below`, the cheapest first."""
        ranked = sorted(self.feasible, key=lambda entry: entry.cost)
        return [entry for entry in ranked[:count] if entry.cost < below]


@dataclass(frozen=True, eq=False)
class Job:
    """What every step of the direct method is handed."""

    definition: Definition
    options: Options
    log: Log
    archive: Archive = field(default_factory=Archive)

    def derived(self, definition: Definition, tol: float) -> Job:
        """For a rough solve of an auxiliary problem, on the same clock and in the same log, with its own archive."""
        options = replace(self.options, tol=tol, starts=1, rough=True, cutoff=np.inf, strict={})
        return Job(definition, options, self.log)

    def standard(self, sizes: Sizes) -> Standard:
        """What the verdict holds a policy to."""
        options = self.options
        return Standard(options.tol, sizes.negligible, options.deadline, options.rough, options.strict)

    def say(self, message: str) -> None:
        """Print a line, if the solve is verbose."""
        self.options.say(message)

    def show(self, cost: float, error: float) -> None:
        """Update the progress line."""
        self.log.ticker.show(f"pass {self.log.passes}, cost {cost:,.8g}, estimated error {error:.0e}")

    def tries(self, remedy: Remedy) -> bool:
        """Whether a remedy may be tried. If so, it goes into the log, so ask this last."""
        if remedy in self.options.without:
            return False
        self.log.remedies.append(remedy)
        self.say(f"trying {remedy}")
        return True
