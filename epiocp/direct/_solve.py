"""The direct method from end to end. docs/method.md gives the reasons for each step.

1. Simple policies are simulated in a batch. The best of each valley is a start.
2. From each start, IPOPT solves a reduced program in a few dozen values.
3. The best of those are refined by the full program, until the verdict accepts one.
"""

from __future__ import annotations

from .._errors import EquationError, SolveError
from .._options import Options
from .._progress import Ticker
from ..modeling._definition import Definition
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData
from ..simulation._faults import check_sign
from ..simulation.single._integrate import OutOfTime
from . import _failures, _report
from ._job import Job, Log
from ._restated import Restated
from ._warm import WarmStart, resume
from .global_search._diagnosis import check_derivatives, check_eradication, check_size, check_start
from .global_search._feasibility import feasible_start
from .global_search._search import Found, Search
from .global_search.screening._candidates import ROUGH, Trial, from_guess
from .global_search.screening._screen import screened


def _as_start(job: Job, guess: TrajectoryData) -> Trial | None:
    try:
        trial = from_guess(job, guess)
    except EquationError:
        job.say("the guess cannot be simulated")
        return None
    if trial.fault is None:
        job.archive.offer(trial.cost, trial.policy, trial.run, trial.violation <= 0, nearly=trial.violation <= ROUGH)
    return trial


def _optimise(job: Job, guess: TrajectoryData | None) -> Found:
    warm = getattr(guess, "restart", None)
    resumed = resume(job, warm) if isinstance(warm, WarmStart) else None
    if resumed is not None and job.options.starts == 1:
        return Found(resumed, [resumed.verdict.cost])

    given = None if guess is None else _as_start(job, guess)
    screen = screened(job)
    check_start(job, screen)
    check_eradication(job, screen)
    check_derivatives(job, screen)
    return Search(job, screen, given, None if job.options.rough else feasible_start).run()


def solve_direct(definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    check_size(definition)
    restated = Restated(definition)
    with Ticker(hidden=options.verbose) as ticker:
        job = Job(restated.definition, options, Log(ticker))
        try:
            found = _optimise(job, guess)
            replay = found.best.verdict.replay
            check_sign(definition, *replay.policy, replay.run.states)
        except OutOfTime:
            raise _failures.out_of_time(job, definition) from None
        except SolveError as error:
            error.solution = _failures.last_iterate(job, definition)
            raise
        return _report.solution(job, restated, found)
