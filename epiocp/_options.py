"""The options of a solve, as one value that is handed from layer to layer."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Options:
    """The arguments of `Problem.solve`, and then some that only the package sets.

    Solving a user's problem may take several solves of rewritten ones. They all count time from the same `began`.
    """

    method: str = "direct"
    tol: float = 1e-6
    starts: int = 1
    time_limit: float | None = None
    verbose: bool = False

    # For an answer that only guides a search. The breach that is allowed grows with `tol`, the controls' curves are
    # not polished, and if no descent keeps the constraints there is no search for a feasible policy.
    rough: bool = False
    cutoff: float = math.inf  # if every descent ends above this cost, the lowest is returned unrefined
    strict: Mapping[str, float] = field(default_factory=dict)  # by constraint, a smaller breach to allow than usual
    without: frozenset[str] = frozenset()  # each `Remedy` or `Branch` that is off, to measure what it is worth
    began: float = field(default_factory=lambda: time.perf_counter())

    @property
    def seconds(self) -> float:
        """Since the solve began."""
        return time.perf_counter() - self.began

    @property
    def deadline(self) -> float:
        """On the clock of `time.perf_counter`."""
        return math.inf if self.time_limit is None else self.began + self.time_limit

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() > self.deadline

    def say(self, message: str) -> None:
        """Print a line of the verbose log."""
        if self.verbose:
            print(f"{self.seconds:7.3f} s  {message}")
