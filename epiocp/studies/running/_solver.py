"""One point of a study: solving it without raising, and comparing its results."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ... import _problem
from ..._errors import EpiocpError, InfeasibleError, ModelError, suggestion
from ..._options import Options
from ..._problem import problem_definition
from ...modeling._define import revalued
from ...modeling._definition import Definition
from ...modeling._expression import Expr
from ...results._solution import Solution, solution_data

_DEFAULTS = {"method": "direct", "tol": 1e-6, "guess": None, "starts": 1, "time_limit": None, "verbose": False}
_GIVING_UP = (RuntimeError, ArithmeticError, ValueError)  # as CasADi and LAPACK do


class Failure(NamedTuple):
    status: str  # "infeasible" or "failed"
    reason: str


Result = Solution | Failure


def definition_of(problem: Any, caller: str) -> Definition:
    if not isinstance(problem, _problem.Problem):
        raise ModelError(f"`{caller}` needs an ep.Problem first, not a {type(problem).__name__}.")
    return problem_definition(problem)


def read_options(given: dict[str, Any], caller: str, own: tuple[str, ...]) -> dict[str, Any]:
    """Every option of `solve`, checked before any work is done."""
    for name in given:
        if name not in _DEFAULTS:
            raise ModelError(f"`{name}` is not an option of `{caller}`{suggestion(name, [*own, *_DEFAULTS])}")
    _problem.check_options(**given)
    return _DEFAULTS | given


def _members(values: dict[str, Any]) -> Iterator[Any]:
    for value in values.values():
        yield from value.flat if isinstance(value, np.ndarray) else [value]


@dataclass(frozen=True, eq=False)
class Solver:
    """A problem and the options of `solve`."""

    definition: Definition
    options: dict[str, Any]

    def at(self, values: dict[str, Any]) -> Definition:
        """The problem at one point."""
        base = self.definition
        definition = revalued(self.definition, values)
        if definition.compiled is base.compiled or any(isinstance(item, Expr) for item in _members(values)):
            return definition
        # Numbers in place of initial values that were expressions: not the problem's own graph, but one for all points.
        return replace(definition, compiled=base.compiled.of_rewriting(("given", *values)))

    def __call__(self, definition: Definition, neighbour: Solution | None = None) -> Result:
        """A cold solve, which is just what `Problem.solve` does; or a warm one, from `neighbour`."""
        options = self.options if neighbour is None else self.options | {"guess": neighbour, "starts": 1}
        try:
            solution = _problem.solve(definition, **options)
        except EpiocpError as error:
            return Failure("infeasible" if isinstance(error, InfeasibleError) else "failed", str(error))
        except _GIVING_UP as error:
            return Failure("failed", f"{type(error).__name__}: {error}")
        return kept(solution, "cold" if neighbour is None else "warm", restart=True)

    def between(self, definitions: list[Definition], first: Solution, last: Solution) -> list[Result] | None:
        """The points between two solved ones, all at once. None if they must be solved one by one."""
        from ...rewriting._solve import solve_stated_between

        given = {name: self.options[name] for name in ("method", "tol", "time_limit", "verbose")}
        try:
            found = solve_stated_between(definitions, solution_data(first), solution_data(last), Options(**given))
        except (EpiocpError, *_GIVING_UP):
            return None  # the solve of each point says what is wrong there
        return None if found is None else [kept(Solution(data), "warm") for data in found]

    def beats(self, one: Result, other: Result) -> bool:
        """Whether `one` is better by more than two errors within the tolerance can explain."""
        if not isinstance(one, Solution) or one.status != "optimal":
            return False
        if not isinstance(other, Solution) or other.status != "optimal":
            return True
        return solution_data(other).loss - solution_data(one).loss > 2 * self.options["tol"] * max(
            abs(one.cost), abs(other.cost)
        )


def optimal(result: Result | None) -> bool:
    return result is not None and result.status == "optimal"


def origin(result: Result) -> str:
    """ "cold"; "warm", from a neighbour; or "improved", from a neighbour and better than what was there."""
    return solution_data(result).evidence.stats.get("origin", "warm") if isinstance(result, Solution) else "cold"


def kept(result: Result, how: str | None = None, restart: bool = False) -> Result:
    """`result` with its origin, and by default without the solver's iterate, which doubles its size."""
    if not isinstance(result, Solution):
        return result
    data = solution_data(result).with_stats(origin=how or origin(result))
    return Solution(data if restart else replace(data, restart=None))


def reason(result: Result) -> str:
    if isinstance(result, Failure):
        return result.reason
    return "" if optimal(result) else solution_data(result).evidence.stats.get("message", "")


def steps(solutions: list[Solution]) -> np.ndarray:
    """How far each solution is from the one before: the mean change of the curve that changes most, by its peak."""
    shares = (np.arange(64) + 0.5) / 64
    curves = []
    for solution in solutions:
        start = solution_data(solution).definition.start_time
        times = start + shares * (solution.final_time - start)
        curves.append(
            np.column_stack(
                [solution_data(solution).states(times), solution_data(solution).controls(times), times - start]
            )
        )
    sampled = np.array(curves)
    peaks = np.abs(sampled).max(axis=(0, 1))
    # A curve that rests at zero holds only rounding, which must not count as a change.
    lower, upper = solution_data(solutions[0]).definition.bounds(solution_data(solutions[0]).p)
    count = len(solution_data(solutions[0]).definition.states)
    peaks[:count] += 1e-9 * peaks[:count].max()
    peaks[count:-1] += 1e-3 * np.where(np.isfinite(upper - lower), upper - lower, 0)
    return (np.abs(np.diff(sampled, axis=0)).mean(axis=1) / np.where(peaks > 0, peaks, 1)).max(axis=1)
