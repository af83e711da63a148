"""The direct method from end to end."""

from __future__ import annotations

from .._errors import EquationError, SolveError
from ..modeling._definition import Definition
from ..results._solution import Solution
from ..results._trajectory import Trajectory
from ..simulation._faults import check_sign
from ..simulation._integrate import OutOfTime
from ..verification._experiments import Candidate
from . import _report
from ._job import Job
from ._outcome import Outcome
from ._restated import Restated
from ._resume import resume
from .collocation._scaling import Sizes
from .search._diagnose import check_size, failure
from .search._feasibility import check_eradication, check_start
from .search._screen import screened
from .search._search import Search
from .search._trials import from_guess


def _optimise(job: Job, guess: Trajectory | None, starts: int) -> tuple[Outcome, list[Outcome], Sizes]:
    """The best outcome, all of them, and the scales that were used."""
    resumed = None if guess is None else resume(job, guess)
    if resumed is not None and starts == 1:
        return resumed[0], [resumed[0]], resumed[1]
    screen, given = screened(job), None
    check_start(job, screen)
    check_eradication(job, screen)
    if guess is not None and resumed is None:
        try:
            given = from_guess(job, guess)
            job.guessed = Candidate(given.p, given.controls)
        except EquationError:
            job.recover("a start of our own, since the guess cannot be simulated")
    search = Search(job, given, screen=screen)
    search.outcomes += [resumed[0]] if resumed else []
    search.run()
    if starts > 1:
        search.widen(starts - 1)
    if search.best.verdict is None:
        raise failure(job, search.best, screen)
    return search.best, _report.rivals_finished(search.outcomes), search.sizes


def solve_direct(
    definition: Definition, tol: float, guess: Trajectory | None, starts: int, time_limit: float | None, verbose: bool
) -> Solution:
    check_size(definition)
    restated = Restated(definition)
    with Job.started(restated.definition, tol, time_limit, verbose) as job:
        try:
            best, outcomes, sizes = _optimise(job, guess, starts)
            assert best.verdict is not None
            check_sign(definition, best.iterate.p, best.verdict.controls, best.verdict.run.states)
        except OutOfTime:
            raise _report.out_of_time(job, definition, time_limit) from None
        except SolveError as error:
            error.solution = _report.last_iterate(job, definition)
            raise
        return _report.solution(job, restated, best, outcomes, sizes)
