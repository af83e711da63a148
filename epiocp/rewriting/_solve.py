"""From a problem as stated to the plain problems that the solvers take, and back.

Each layer removes one feature, hands the rest to the next, and maps its solution back. Any `Definition` may be given,
so a caller that builds one, as by stacking draws, need not rewrite it first.
"""

from __future__ import annotations

from functools import partial

from .._errors import SolveError
from .._options import Options
from ..modeling._definition import Definition
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData
from ._delays import solve_delays
from ._levels import refuse_levels
from ._maximum import as_maximum, negated, solve_maximum
from ._peaks import solve_peaks
from .dates._solve import solve_dates


def _solve_plain(definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    if options.method == "indirect":
        from ..indirect._solve import solve_indirect

        return solve_indirect(definition, guess, options)
    from ..direct._solve import solve_direct

    return solve_direct(definition, guess, options)


def solve_stated(definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    refuse_levels(definition)
    if options.method == "indirect":
        from ..indirect._reasons import refusal

        if reason := refusal(definition):
            raise SolveError(reason)
    inner = partial(solve_dates, partial(solve_peaks, partial(solve_delays, _solve_plain)))
    solution = solve_maximum(inner, definition, guess, options)
    return solution.with_stats(seconds=options.seconds)


def solve_stated_between(
    definitions: list[Definition], first: SolutionData, last: SolutionData, options: Options
) -> list[SolutionData] | None:
    """Those between the two ends of a line of variants, all at once. None if they must be solved one by one."""
    from ..direct._between import solve_between

    if options.method != "direct":
        return None
    if not definitions[0].maximize:
        return solve_between(definitions, first, last, options)
    found = solve_between([negated(definition) for definition in definitions], first, last, options)
    return found and list(map(as_maximum, definitions[1:-1], found))
