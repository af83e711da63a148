"""The direct method from end to end. docs/method.md gives the reasons for each step.

1. Limits are restated as bounds where they can be, and as constraints where they must be (`_restated.py`).
2. Simple policies are simulated in a batch. The best of each valley is a start (`global_search/screening/`).
3. From each start, IPOPT solves a coarse program, with steps for controls (`global_search/descent/`).
4. The best of those are refined by Radau collocation, until the verdict accepts one (`refinement/`).
5. The verdict's replay of that policy becomes the solution (`_report.py`).

`GlobalSearch` takes steps 3 and 4. A solution of the same problem with other numbers goes straight to step 4.
"""

from __future__ import annotations

from .._errors import EquationError, SolveError
from .._interrupts import OutOfTime
from .._options import Options
from .._progress import Ticker
from ..modeling._definition import Definition
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData
from ..simulation._faults import check_sign
from ._failures import last_iterate, time_limit_error
from ._job import Job, Log
from ._report import solution_of
from ._restated import Restated
from ._warm import WarmStart, resume
from .global_search._answers import SearchResult
from .global_search._diagnosis import check_derivatives, check_eradication, check_initial_state, check_size
from .global_search._feasibility import feasible_start
from .global_search._search import GlobalSearch
from .global_search.screening._candidates import ROUGH_TOL, Candidate, from_guess
from .global_search.screening._first_screen import first_screen


def solve_direct(definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    check_size(definition)
    restated = Restated(definition)
    with Ticker(hidden=options.verbose) as ticker:
        job = Job(restated.definition, options, Log(ticker))
        try:
            result = _resume_from(job, guess) or _search(job, guess)
            replay = result.best.verdict.replay
            check_sign(definition, replay.policy.p, replay.policy.controls, replay.run.states)
        except OutOfTime:
            raise time_limit_error(job, definition) from None
        except SolveError as error:
            error.solution = last_iterate(job, definition)
            raise
        return solution_of(job, restated, result)


def _resume_from(job: Job, guess: TrajectoryData | None) -> SearchResult | None:
    """The answer from a warm start, if the guess has one, it leads to an optimum, and no more starts are asked for."""
    warm_start = getattr(guess, "restart", None)
    if not isinstance(warm_start, WarmStart):
        return None
    # With more starts this is still worth its time: the search must beat the policies that it leaves in the archive.
    outcome = resume(job, warm_start)
    if outcome is None or job.options.starts > 1:
        return None
    return SearchResult(outcome, optima=[outcome.verdict.cost])


def _search(job: Job, guess: TrajectoryData | None) -> SearchResult:
    start = None if guess is None else _as_start(job, guess)
    screen = first_screen(job)
    check_initial_state(job, screen)
    check_eradication(job, screen)
    check_derivatives(job, screen)
    find_feasible = None if job.options.rough else feasible_start
    return GlobalSearch(job, screen, start, find_feasible).run()


def _as_start(job: Job, guess: TrajectoryData) -> Candidate | None:
    try:
        start = from_guess(job, guess)
    except EquationError:
        job.say("the guess cannot be simulated")
        return None
    if start.fault is None:
        breach = start.worst_breach
        job.archive.offer(start.cost, start.policy, start.run, feasible=breach <= 0, nearly=breach <= ROUGH_TOL)
    return start
