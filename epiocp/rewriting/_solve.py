"""From a problem as stated to the plain problems that the solvers take, and back.

A plain problem is a minimisation with no moving dates, no peaks, and delays only as delayed inputs. Any `Definition`
may be given, so a study that builds its own need not rewrite it first.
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
from ._shared import Solver
from .dates._solve import solve_dates

# Each removes one feature, hands the problem to the next, and maps the solution back. One that does not find its
# feature hands the problem on as it is.
_REWRITINGS = (
    solve_maximum,  # a maximum, as the minimum of its negative
    solve_dates,  # dates that depend on parameters, as fixed dates in a warped time
    solve_peaks,  # a peak in the cost, as a free cap
    solve_delays,  # delays, as delayed inputs
)


def solve_stated(definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    _refuse_unsupported(definition, options)
    # Wrap the solver in each rewriting, so that the first of the list is the outermost.
    solver: Solver = _solve_plain
    for rewriting in reversed(_REWRITINGS):
        solver = partial(rewriting, solver)
    solution = solver(definition, guess, options)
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
    minima = solve_between([negated(definition) for definition in definitions], first, last, options)
    if not minima:
        return minima
    return [as_maximum(stated, minimum) for stated, minimum in zip(definitions[1:-1], minima, strict=True)]


# The methods are imported late, so that a solve loads only the one that it uses.


def _refuse_unsupported(definition: Definition, options: Options) -> None:
    refuse_levels(definition)
    if options.method == "indirect":
        from ..indirect._reasons import refusal

        if reason := refusal(definition):
            raise SolveError(reason)


def _solve_plain(definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    if options.method == "indirect":
        from ..indirect._solve import solve_indirect

        return solve_indirect(definition, guess, options)
    from ..direct._solve import solve_direct

    return solve_direct(definition, guess, options)
