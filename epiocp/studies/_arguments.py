"""The arguments that studies share: the problem, and the options that they pass on to each solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from .._errors import ModelError, suggestion
from .._options import Options
from .._problem import Problem, check_options, problem_definition
from ..modeling._definition import Definition
from ..results._trajectory import trajectory_data
from ..results._trajectory_data import TrajectoryData


class SolveArguments(NamedTuple):
    """Those of `Problem.solve`, checked. Unlike `Options` they have no clock, so they serve for many solves."""

    method: str = "direct"
    tol: float = 1e-6
    guess: TrajectoryData | None = None
    starts: int = 1
    time_limit: float | None = None
    verbose: bool = False

    def start_clock(self) -> Options:
        """The options of a solve that begins now."""
        return Options(
            method=self.method, tol=self.tol, starts=self.starts, time_limit=self.time_limit, verbose=self.verbose
        )


def definition_of(problem: Any, caller: str) -> Definition:
    """What is behind the first argument of the public function `caller`."""
    if not isinstance(problem, Problem):
        raise ModelError(f"`{caller}` needs an ep.Problem first, not a {type(problem).__name__}.")
    return problem_definition(problem)


def read_solve_arguments(given: dict[str, Any], caller: str, other_keywords: Sequence[str]) -> SolveArguments:
    """Check them before any work is done. A misspelt name may have meant one of the caller's `other_keywords`."""
    for name in given:
        if name not in SolveArguments._fields:
            known = [*other_keywords, *SolveArguments._fields]
            raise ModelError(f"`{name}` is not an option of `{caller}`{suggestion(name, known)}")
    check_options(**given)
    arguments = SolveArguments(**given)
    if given.get("guess") is None:
        return arguments
    return arguments._replace(guess=trajectory_data(given["guess"]))
