"""One call of `solve`: the problem as the direct method takes it, the clock and the tally."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from .._interrupts import check_interrupt
from ..modeling._definition import Definition
from ..modeling._expression import Constraint, Expr, symbols
from ..simulation._integrate import OutOfTime
from .collocation._mesh import Iterate


class Job:
    """`definition` is the user's, plus constraints for what depends on a free value but cannot be a plain bound."""

    def __init__(self, definition: Definition, tol: float, time_limit: float | None, verbose: bool) -> None:
        self.began = time.perf_counter()
        self.deadline = math.inf if time_limit is None else self.began + time_limit
        self.tol, self.verbose = tol, verbose
        self.feasibility = min(max(10 * tol, 1e-9), 5e-5)  # how far the replay may break a constraint, by its scale
        self.iterations = self.passes = 0
        self.latest: Iterate | None = None
        self.recoveries: list[str] = []

        def loose(expr: object) -> bool:
            return isinstance(expr, Expr) and any(symbol.name in definition.free for symbol in symbols([expr]))

        model, added = definition.model, {}
        self._open = np.zeros((2, len(definition.controls)), dtype=bool)
        for j, (name, control) in enumerate(model._controls.items()):
            for side, (bound, sense) in enumerate(((control.lower, ">="), (control.upper, "<="))):
                if bound is not None and loose(bound):
                    self._open[side, j] = True
                    added[f"{name} {sense} {bound}"] = Constraint(model[name], sense, bound)
        if isinstance(definition.final_time, Expr) and loose(definition.final_time):
            added[f"final time == {definition.final_time}"] = Constraint(model.t, "==", definition.final_time, "end")
        self.definition = definition
        if added:
            self.definition = replace(definition, constraints=added | definition.constraints, compiled={})

    def box(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The controls' bounds in the program."""
        lower, upper = self.definition.control_bounds(p)
        return np.where(self._open[0], -np.inf, lower), np.where(self._open[1], np.inf, upper)

    def check_time(self) -> None:
        check_interrupt()
        if time.perf_counter() > self.deadline:
            raise OutOfTime

    def say(self, message: str) -> None:
        if self.verbose:
            print(f"{time.perf_counter() - self.began:7.3f} s  {message}")

    def recover(self, how: str) -> None:
        self.recoveries.append(how)
        self.say(f"trying {how}")

    @contextmanager
    def for_another(self, definition: Definition, tol: float) -> Iterator[Job]:
        """A job for a derived problem, on the same clock and tally."""
        job = Job(definition, tol, None, self.verbose)
        job.began, job.deadline = self.began, self.deadline
        try:
            yield job
        finally:
            self.iterations += job.iterations
            self.passes += job.passes
