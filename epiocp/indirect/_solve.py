"""The indirect method from end to end: the best extremal over the starts, as a solution or as an error."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import InfeasibleError, SolveError, TimeLimitError, message_of
from .._interrupts import OutOfTime
from .._options import Options
from ..modeling._definition import Definition
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData
from ._extremal import Extremal, NotConverged
from ._final_time import SweepOutcome, best_from_start, rank
from ._progress import Progress
from ._reasons import refusal, why_infeasible, why_out_of_time
from ._report import Reporter
from ._settings import STARTING
from .descent._multipliers import UnreachableConstraint


def solve_indirect(definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    """Solve Pontryagin's conditions by forward-backward sweeps."""
    if reason := refusal(definition):
        raise SolveError(reason)
    progress = Progress(options.deadline, verbose=options.verbose)
    reporter = Reporter(options, progress)

    # Trial steps may overflow, and the line search rejects those that do.
    with np.errstate(all="ignore"):
        outcomes: list[SweepOutcome] = []
        try:
            while _needs_another_start(outcomes, options.starts):
                outcomes.append(best_from_start(definition, guess, len(outcomes), options.tol, progress))
        except OutOfTime:
            if not any(isinstance(outcome, Extremal) for outcome in outcomes):
                raise reporter.failure(TimeLimitError, why_out_of_time(options.time_limit), progress.latest) from None

        best = min(outcomes, key=rank)
        if isinstance(best, UnreachableConstraint):
            raise reporter.failure(InfeasibleError, why_infeasible(best.sweep), best.sweep)
        if isinstance(best, SolveError):
            public_kind = SolveError if isinstance(best, NotConverged) else type(best)
            raise reporter.failure(public_kind, message_of(best), progress.latest)

        stats: dict[str, Any] = {"residual": best.residual}
        if options.starts > 1:
            stats["starts"] = len(outcomes)
            stats["optima"] = _distinct_costs(outcomes, options.tol)
        return reporter.solution(best, stats)


def _needs_another_start(outcomes: list[SweepOutcome], starts: int) -> bool:
    """Beyond the `starts` that were asked for, a few more are tried before a problem is called infeasible."""
    if len(outcomes) < starts:
        return True
    seems_infeasible = all(isinstance(outcome, UnreachableConstraint) for outcome in outcomes)
    return seems_infeasible and len(outcomes) < STARTING.starts_before_infeasible


def _distinct_costs(outcomes: list[SweepOutcome], tol: float) -> list[float]:
    """Those of the different optima that were found, from the lowest."""
    extremals = [outcome for outcome in outcomes if isinstance(outcome, Extremal)]
    costs = [extremal.trajectory.cost for extremal in extremals if extremal.trajectory is not None]
    distinct: list[float] = []
    for cost in sorted(costs):
        if not distinct or cost - distinct[-1] > STARTING.distinct * tol * abs(cost):
            distinct.append(cost)
    return distinct
