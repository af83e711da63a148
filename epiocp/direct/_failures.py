"""The solution that an error carries: the best policy so far, or else the last one."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from .._errors import EquationError, TimeLimitError
from .._interrupts import OutOfTime
from .._message import Cost, Message
from ..modeling._definition import Definition
from ..results._solution_data import Evidence, SolutionData
from ..simulation._piecewise import Piecewise
from ..verification._replay import Policy, Replay, Standard, replay
from ._job import Job
from ._report import control_list, job_stats, with_all_states

_GRACE_SECONDS = 0.5  # for replaying what is handed over, even past the time limit
_MOST_REPLAYED = 3  # of the archive's feasible policies, and as many of the nearly feasible
_TIGHTEST_TOL = 1e-5  # what is handed over need keep the constraints no better than a solve to this `tol`


def _failed_solution(job: Job, stated: Definition, policy: Policy, states: Piecewise, cost: float) -> SolutionData:
    """Of the problem as it was `stated`. It has no costates, and no estimate of its error."""
    costates = Piecewise(states.edges, np.nan * states.values)
    evidence = Evidence(status="failed", error=np.inf, costates=costates, stats=job_stats(job, mesh=None))
    controls = replace(policy.controls, bounds=stated.bounds(policy.p))
    return SolutionData(stated, policy.p, states, controls, cost, evidence)


def _try_replay(job: Job, policy: Policy, deadline: float) -> Replay | None:
    standard = Standard(max(job.options.tol, _TIGHTEST_TOL), deadline=deadline)
    try:
        return replay(job.definition, policy, standard)
    except (EquationError, OutOfTime):
        return None


def last_iterate(job: Job, stated: Definition) -> SolutionData | None:
    """The last policy that was tried. Its states are simulated if they can be, and are otherwise the program's."""
    course = job.archive.latest
    if course is None or not np.isfinite(course.controls.values).all():
        return None
    policy = Policy(course.p, course.controls)
    replayed = _try_replay(job, policy, deadline=time.perf_counter() + _GRACE_SECONDS)
    if replayed is None:
        return _failed_solution(job, stated, policy, with_all_states(job.definition, course.states), cost=np.nan)
    return _failed_solution(job, stated, policy, replayed.run.states, replayed.cost)


def _best_feasible(job: Job, stated: Definition) -> SolutionData | None:
    """As replayed. If there is no time for that, as it was simulated before."""
    deadline = time.perf_counter() + _GRACE_SECONDS
    feasible = job.archive.cheapest(_MOST_REPLAYED)
    nearly_feasible = sorted(job.archive.nearly_feasible, key=lambda entry: entry.cost)[:_MOST_REPLAYED]
    for entry in sorted(feasible + nearly_feasible, key=lambda entry: entry.cost):
        replayed = _try_replay(job, entry.policy, deadline)
        if replayed is None and entry in feasible:
            return _failed_solution(job, stated, entry.policy, entry.run.states, entry.cost)
        if replayed is not None and replayed.feasible:
            return _failed_solution(job, stated, entry.policy, replayed.run.states, replayed.cost)
    return None


def _time_limit_opening(stated: Definition, time_limit: float | None) -> str:
    unheld = control_list(stated, ~stated.held & stated.is_control)
    or_hold = f", or give {unheld} a `hold`" if unheld else ""
    what_happened = f"The time limit of {time_limit:g} s ran out before a solution was verified."
    return f"{what_happened} Raise `time_limit` or `tol`{or_hold}."


def time_limit_error(job: Job, stated: Definition) -> TimeLimitError:
    opening = _time_limit_opening(stated, job.options.time_limit)
    best = _best_feasible(job, stated)
    if best is not None:
        kind = "feasible policy" if stated.constraints else "policy"
        words = f"{opening} The error's .solution is the best {kind} so far, which costs "
        return TimeLimitError(Message(words, Cost(best.cost), "."), best)

    last = last_iterate(job, stated)
    if last is not None:
        none_feasible = "; no policy so far keeps the constraints" if stated.constraints else ""
        return TimeLimitError(f"{opening} The error's .solution is the last iterate{none_feasible}.", last)
    if stated.constraints:
        return TimeLimitError(f"{opening} No policy so far keeps the constraints.")
    return TimeLimitError(opening)
