"""What an error carries: the best policy so far, or else the last one."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from .._errors import EquationError, TimeLimitError
from .._message import Cost, Message
from ..modeling._definition import Definition
from ..results._solution_data import Evidence, SolutionData
from ..simulation._piecewise import Piecewise
from ..simulation.single._integrate import OutOfTime
from ..verification._replay import Policy, Replay, Standard, replay
from ._job import Job
from ._report import listed, stats, with_all_states

_GRACE = 0.5  # seconds, for replaying what is handed over
_CANDIDATES = 3
_LENIENT = 1e-5  # the `tol` to which that must keep the constraints


def _failed(job: Job, stated: Definition, policy: Policy, states: Piecewise, cost: float) -> SolutionData:
    costates = Piecewise(states.edges, np.nan * states.values)
    controls = replace(policy.controls, bounds=stated.bounds(policy.p))
    return SolutionData(
        stated, policy.p, states, controls, cost, Evidence("failed", np.inf, costates, stats=stats(job, None))
    )


def _replayed(job: Job, policy: Policy, deadline: float) -> Replay | None:
    try:
        return replay(job.definition, policy, Standard(max(job.options.tol, _LENIENT), deadline=deadline))
    except (EquationError, OutOfTime):
        return None


def last_iterate(job: Job, stated: Definition) -> SolutionData | None:
    """The last policy that was tried, simulated if it can be."""
    course = job.archive.latest
    if course is None or not np.isfinite(course.controls.values).all():
        return None
    policy = Policy(course.p, course.controls)
    if (replayed := _replayed(job, policy, time.perf_counter() + _GRACE)) is not None:
        return _failed(job, stated, policy, replayed.run.states, replayed.cost)
    return _failed(job, stated, policy, with_all_states(job.definition, course.states), np.nan)


def _best_feasible(job: Job, stated: Definition) -> SolutionData | None:
    """As replayed. If there is no time for that, as it was simulated before."""
    deadline = time.perf_counter() + _GRACE
    sure = job.archive.cheapest(_CANDIDATES)
    doubtful = sorted(job.archive.nearly_feasible, key=lambda entry: entry.cost)[:_CANDIDATES]
    for entry in sorted(sure + doubtful, key=lambda entry: entry.cost):
        replayed = _replayed(job, entry.policy, deadline)
        if replayed is None and any(entry is other for other in sure):
            return _failed(job, stated, entry.policy, entry.run.states, entry.cost)
        if replayed is not None and replayed.feasible:
            return _failed(job, stated, entry.policy, replayed.run.states, replayed.cost)
    return None


def time_limit_opening(definition: Definition, time_limit: float | None) -> str:
    unheld = np.array(definition.inputs, dtype=str)[~definition.held & definition.is_control].tolist()
    advice = f", or give {listed(unheld)} a `hold`" if unheld else ""
    opening = f"The time limit of {time_limit:g} s ran out before a solution was verified."
    return f"{opening} Raise `time_limit` or `tol`{advice}."


def out_of_time(job: Job, stated: Definition) -> TimeLimitError:
    opening = time_limit_opening(stated, job.options.time_limit)
    if (best := _best_feasible(job, stated)) is not None:
        kind = "feasible policy" if stated.constraints else "policy"
        return TimeLimitError(
            Message(f"{opening} The error's .solution is the best {kind} so far, which costs ", Cost(best.cost), "."),
            best,
        )
    last = last_iterate(job, stated)
    if last is None:
        return TimeLimitError(opening + " No policy so far keeps the constraints." * bool(stated.constraints))
    broken = "; no policy so far keeps the constraints" if stated.constraints else ""
    return TimeLimitError(f"{opening} The error's .solution is the last iterate{broken}.", last)
