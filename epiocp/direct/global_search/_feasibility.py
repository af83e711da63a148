"""A policy that keeps the constraints, or the evidence that none does.

Both come from the policy of least violation. A descent proves nothing about other valleys, so the problem is called
infeasible only if many descents agree on that violation, it lies on no plateau, and the verdict puts it clearly
above 0.
"""

from __future__ import annotations

import numpy as np

from ..._errors import InfeasibleError, SolveError
from ..._interrupts import OutOfTime
from ..._message import Message, Time
from .._job import Job
from ._diagnosis import constraint_title
from ._elastic import LeastViolation, least_violation
from ._settings import RELAXING
from .screening._candidates import ROUGH_TOL, TIGHT_TOL, Candidate, simulate
from .screening._screen import Screen

_NARROW_THE_BOUNDS = "Narrow their bounds, or give guess= a simulation that comes near."
_TRY_MORE_STARTS = "Try more `starts`, or give guess= a simulation that comes near."


def feasible_start(job: Job, screen: Screen) -> Candidate | None:
    """Raises `InfeasibleError` on good evidence that there is none, and `SolveError` if none was found."""
    nearest = least_violation(job, screen, list(job.definition.constraints), confirm=True)
    if nearest is None:
        return None
    if not nearest.binding:
        return nearest.candidate
    violation = nearest.candidate.worst_breach

    if screen.scales.is_active_value.any():
        # A free value, such as a date, may matter only in a narrow range. From outside it nothing shows the way.
        p, controls = screen.further(RELAXING.further_policies).best.policy
        closer = simulate(job, p, controls, TIGHT_TOL)
        if closer.worst_breach < (1 - RELAXING.same_violation) * violation:
            return closer
        if _most_policies_tie(screen, violation):
            raise _not_found(job, nearest, f"because the free values have no effect there. {_NARROW_THE_BOUNDS}")
    if _may_be_below_a_threshold(screen, violation):
        raise _not_found(job, nearest, f"because the controls have no effect there. {_NARROW_THE_BOUNDS}")
    if not nearest.is_certain:
        raise _not_found(job, nearest, f"because the descents ended in many different valleys. {_TRY_MORE_STARTS}")

    single = _with_one_loosened(job, screen, nearest.binding)
    if single is None:
        raise _infeasible(job, nearest, "the policy of least violation")
    if single.binding:
        raise _infeasible(job, single, "the policy of least violation that keeps the other constraints")
    return single.candidate


def _most_policies_tie(screen: Screen, violation: float) -> bool:
    """Whether most simple policies have the same violation, which then lies on a plateau."""
    ties = np.abs(screen.worst_breaches[screen.order] / violation - 1) < RELAXING.same_violation
    return bool(ties.mean() > 1 / 2)


def _may_be_below_a_threshold(screen: Screen, violation: float) -> bool:
    """Whether doing nothing is as good, and the controls could act in a range that no policy has fallen in."""
    has_untried_range = any(direction.can_lengthen for direction in screen.scales.directions)
    return has_untried_range and abs(violation / screen.worst_breaches[0] - 1) < ROUGH_TOL


def _with_one_loosened(job: Job, screen: Screen, conflicting: list[str]) -> LeastViolation | None:
    """Where several constraints conflict, loosen only the tightest that will do. None if no single one does.

    That problem has other valleys, in which it may turn out that no constraint is broken.
    """
    if len(conflicting) < 2:
        return None
    for name in conflicting[: RELAXING.most_loosened_alone]:
        try:
            single = least_violation(job, screen, [name], confirm=False)
        except OutOfTime:
            return None
        if single is not None and (single.binding or single.candidate.worst_breach <= ROUGH_TOL):
            return single
    return None


def _account(nearest: LeastViolation) -> Message:
    """Which constraints it breaks, by how much, and when."""
    constraints = nearest.candidate.definition.constraints
    clauses = []
    for breach in nearest.candidate.breaches:
        if breach.name in nearest.binding:
            constraint = constraints[breach.name]
            when = "over the horizon, to" if constraint.kind == "total" else "at"
            words = f"{constraint_title(breach.name, constraint)} is still broken by {breach.excess:,.6g} {when} t = "
            clauses.append(Message(words, Time(breach.time)))
    return Message.joined(", and ", clauses)


def _not_found(job: Job, nearest: LeastViolation, reason: str) -> SolveError:
    job.archive.latest = nearest.candidate.course  # it becomes the error's solution
    opening = "No policy was found that keeps the constraints: under the one that came nearest, "
    return SolveError(Message(opening, _account(nearest), f". That does not show that there is none, {reason}"))


def _infeasible(job: Job, nearest: LeastViolation, policy_name: str) -> InfeasibleError:
    job.archive.latest = nearest.candidate.course  # it becomes the error's solution
    what_to_loosen = "it by that much" if len(nearest.binding) == 1 else "them"
    advice = f". Loosen {what_to_loosen}, or allow stronger controls."
    return InfeasibleError(Message(f"The problem is infeasible. Under {policy_name}, ", _account(nearest), advice))
