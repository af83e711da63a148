"""One call of `solve`: the problem as the direct method takes it, the clock, and the tally of what has been met."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from .._interrupts import check_interrupt
from .._progress import Ticker
from ..modeling._definition import Definition
from ..simulation._integrate import OutOfTime
from ..verification._experiments import Candidate
from ..verification._replay import feasibility
from .collocation._mesh import Iterate


@dataclass(eq=False)
class Tally:
    """What a job shares with those for its derived problems."""

    began: float
    deadline: float
    verbose: bool
    ticker: Ticker
    iterations: int = 0
    passes: int = 0
    recoveries: list[str] = field(default_factory=list)


class Job:
    """`dormant` marks the constraints that seem to hold by themselves, and are left out of the program until they
    do not. `feasible` has the policies met so far that keep the constraints, with their costs."""

    def __init__(self, definition: Definition, tol: float, tally: Tally) -> None:
        self.definition, self.tol, self.tally, self.deadline = definition, tol, tally, tally.deadline
        self.feasibility = feasibility(tol)
        self.dormant = np.zeros(len(definition.constraints), dtype=bool)
        self.latest: Iterate | None = None
        self.guessed: Candidate | None = None
        self.feasible: list[tuple[float, Candidate]] = []

    @staticmethod
    @contextmanager
    def started(definition: Definition, tol: float, time_limit: float | None, verbose: bool) -> Iterator[Job]:
        began = time.perf_counter()
        with Ticker(hidden=verbose) as ticker:
            yield Job(
                definition, tol, Tally(began, math.inf if time_limit is None else began + time_limit, verbose, ticker)
            )

    def for_another(self, definition: Definition, tol: float) -> Job:
        """A job for a derived problem, on the same clock and tally."""
        return Job(definition, tol, self.tally)

    def check_time(self) -> None:
        check_interrupt()
        if time.perf_counter() > self.deadline:
            raise OutOfTime

    def say(self, message: str) -> None:
        if self.tally.verbose:
            print(f"{time.perf_counter() - self.tally.began:7.3f} s  {message}")

    def recover(self, how: str) -> None:
        self.tally.recoveries.append(how)
        self.say(f"trying {how}")

    def passed(self, iterate: Iterate, iterations: int, status: str) -> None:
        self.tally.iterations += iterations
        self.tally.passes += 1
        self.latest, mesh = iterate, iterate.mesh
        self.say(
            f"{len(mesh.degrees)} intervals, {len(mesh.times)} nodes: cost {iterate.cost:.10g} "
            f"after {iterations} iterations ({status})"
        )
        self.check_time()

    def show(self, cost: float, error: float) -> None:
        self.tally.ticker.show(f"pass {self.tally.passes}, cost {cost:,.8g}, estimated error {error:.0e}")

    @property
    def least_feasible(self) -> float:
        return min((cost for cost, _ in self.feasible), default=math.inf)

    def best_feasible(self, count: int) -> list[Candidate]:
        return [candidate for _, candidate in sorted(self.feasible, key=lambda item: item[0])[:count]]
