"""What one solve keeps track of across all its sweeps."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from .._interrupts import OutOfTime
from .passes._sweep import PontryaginSweep


class Progress:
    """The clock, the count of sweeps and the history of convergence.

    Attributes:
        latest: The sweep that a failure would be reported with.
        negligible_cost: A cost below this counts as 0. The starting policies set it.
    """

    def __init__(self, deadline: float, *, verbose: bool) -> None:
        self.deadline = deadline
        self.history: dict[str, list[float]] = {"cost": [], "residual": [], "violation": []}
        self.latest: PontryaginSweep | None = None
        self.negligible_cost = 0.0
        self._verbose = verbose
        self._most_iterations = math.inf

    @property
    def iterations(self) -> int:
        return len(self.history["cost"])

    @property
    def exhausted(self) -> bool:
        return self.iterations >= self._most_iterations

    @contextmanager
    def at_most(self, sweeps: int) -> Iterator[None]:
        """Allow only so many more sweeps inside this block."""
        outer = self._most_iterations
        self._most_iterations = min(outer, self.iterations + sweeps)
        try:
            yield
        finally:
            self._most_iterations = outer

    def cost_size(self, sweep: PontryaginSweep) -> float:
        """A cost that tends to 0 has to be measured against something else."""
        return max(sweep.size, self.negligible_cost)

    def record(self, sweep: PontryaginSweep, residual: float) -> None:
        violation = sweep.violation
        self.latest = sweep
        self.history["cost"].append(sweep.cost)
        self.history["residual"].append(float(residual))
        self.history["violation"].append(violation)
        if self._verbose:
            print(
                f"sweep {self.iterations:4d}  steps {sweep.grid.step_count:5d}  cost {sweep.cost:<17.10g}"
                f"residual {residual:.1e}  violation {violation:.1e}"
            )

    def check_clock(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTime
