"""One point of a study: solving it without raising, and comparing its results."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from ... import _problem
from ..._errors import EpiocpError, InfeasibleError
from ...modeling._define import revalued
from ...modeling._definition import Definition
from ...modeling.expressions._expression import Expr
from ...results._solution_data import SolutionData
from ...results._trajectory_data import TrajectoryData
from .._arguments import SolveArguments

_NUMERICAL_ERRORS = (RuntimeError, ArithmeticError, ValueError)  # what CasADi and LAPACK raise when they give up

# The values at one point, as `Problem.with_values` takes them.
Values = dict[str, Any]


class FailedPoint(NamedTuple):
    """Why a point has no solution."""

    status: str  # "infeasible" or "failed"
    reason: str


Result = SolutionData | FailedPoint


@dataclass(frozen=True, eq=False)
class PointSolver:
    """The problem that a study varies, and how each of its points is to be solved."""

    definition: Definition
    arguments: SolveArguments

    def definition_at(self, values: Values) -> Definition:
        """The problem at one point. The points share what is compiled, where they can."""
        varied = revalued(self.definition, values)
        if varied.compiled is self.definition.compiled or any(map(_has_expression, values.values())):
            return varied
        # Numbers have replaced initial values that were expressions. That needs another graph, but one for all points.
        return replace(varied, compiled=self.definition.compiled.of_rewriting(("given", *values)))

    def solve_cold(self, definition: Definition) -> Result:
        """Just what `Problem.solve` does."""
        return _attempt(definition, self.arguments.guess, self.arguments, origin="cold")

    def solve_warm(self, definition: Definition, neighbour: SolutionData) -> Result:
        """One start, from the solution of a neighbouring point."""
        return _attempt(definition, neighbour, self.arguments._replace(starts=1), origin="warm")

    def solve_between(
        self, definitions: list[Definition], first: SolutionData, last: SolutionData
    ) -> list[SolutionData] | None:
        """The points between two solved ones, all at once. None if they must be solved one by one."""
        from ...rewriting._solve import solve_stated_between

        options = self.arguments._replace(starts=1).start_clock()
        try:
            solutions = solve_stated_between(definitions, first, last, options)
        except (EpiocpError, *_NUMERICAL_ERRORS):
            return None  # the solve of each point will say what is wrong there
        if solutions is None:
            return None
        return [solution.with_stats(origin="warm") for solution in solutions]

    def beats(self, result: Result, other: Result) -> bool:
        """Whether `result` is better by more than two errors within the tolerance can explain."""
        if not is_optimal(result):
            return False
        if not is_optimal(other):
            return True
        size = max(abs(result.cost), abs(other.cost))
        return other.loss - result.loss > 2 * self.arguments.tol * size

    def agree(self, result: Result, other: Result) -> bool:
        """Whether neither beats the other."""
        return not self.beats(result, other) and not self.beats(other, result)


def _has_expression(value: Any) -> bool:
    members = value.flat if isinstance(value, np.ndarray) else [value]
    return any(isinstance(member, Expr) for member in members)


def _attempt(definition: Definition, guess: TrajectoryData | None, arguments: SolveArguments, *, origin: str) -> Result:
    try:
        solution = _problem.solve(definition, guess, arguments.start_clock())
    except InfeasibleError as error:
        return FailedPoint("infeasible", str(error))
    except EpiocpError as error:
        return FailedPoint("failed", str(error))
    except _NUMERICAL_ERRORS as error:
        return FailedPoint("failed", f"{type(error).__name__}: {error}")
    return solution.with_stats(origin=origin)


def status_of(result: Result) -> str:
    return result.status if isinstance(result, FailedPoint) else result.evidence.status


def is_optimal(result: Result) -> TypeGuard[SolutionData]:
    return status_of(result) == "optimal"


def reason_of(result: Result) -> str:
    """Why it is not optimal; empty if it is."""
    if isinstance(result, FailedPoint):
        return result.reason
    if is_optimal(result):
        return ""
    return result.evidence.stats.get("message", "")


def origin_of(result: Result) -> str:
    """One of "cold"; "warm", from a neighbour; and "improved", from a neighbour and better than what was there."""
    if isinstance(result, FailedPoint):
        return "cold"
    return result.evidence.stats.get("origin", "warm")


def without_iterate(result: Result) -> Result:
    """`result` as it is kept. The solver's iterate doubles its size, and serves only the next warm start."""
    if isinstance(result, FailedPoint):
        return result
    return replace(result, restart=None)


def as_improved(result: Result) -> Result:
    """`result` as it is kept, once it has beaten what its point had."""
    if isinstance(result, FailedPoint):
        return result
    return without_iterate(result.with_stats(origin="improved"))


def solution_or_none(result: Result) -> SolutionData | None:
    return None if isinstance(result, FailedPoint) else result
