"""The gap in the Hamiltonian H after the model's step: what changes too brief for the model's splines could gain.

`_hamiltonian` computes a gap. This module says for which controls, and where, it counts:

- everywhere for a separable control, of which the model has only slow changes;
- where any other rests on a bound, since an arc may be missing there that is too brief for the splines;
- at the far bound of a control in which H is concave.
"""

from __future__ import annotations

import numpy as np

from .._errors import EquationError
from ..collocation._arcs import Arc, arcs
from ..collocation._spline import pointwise_controls
from ..modeling._structure import structure
from ._expansion import Expansion
from ._hamiltonian import Gap, concave_controls, concave_gap, convex_gap, regular_controls
from ._replay import Policy, replay
from ._settings import JUDGING
from .quadratic._step import ModelStep


def gap_after(expansion: Expansion, step: ModelStep) -> tuple[Gap, np.ndarray]:
    """The gap after the step; and by control, the part of it that lies at a far bound."""
    transcription = expansion.transcription
    definition = transcription.definition
    p = expansion.replay.policy.p
    lower, upper = definition.bounds(p)
    u = np.clip((transcription.z + step.change)[transcription.u], lower, upper)

    pointwise = pointwise_controls(definition, p)
    concave = concave_controls(step.lagrangian) & pointwise
    bounded = np.isfinite(upper - lower)
    may_miss_an_arc = _reliably_on_a_bound(expansion, step, u) & pointwise & bounded & ~concave
    counted = expansion.separable | may_miss_an_arc  # by interval and control

    local_gap = convex_gap(step.lagrangian, u, step.slopes, counted[:, None])
    far_gap = concave_gap(step.lagrangian, concave)
    gap = Gap(best=np.where(concave, far_gap.best, local_gap.best), gain=local_gap.gain + far_gap.gain)
    return gap, far_gap.gain.sum(axis=(0, 1))


def _reliably_on_a_bound(expansion: Expansion, step: ModelStep, u: np.ndarray) -> np.ndarray:
    """By interval and control: whether `u` rests on a bound, and the slope of H says what leaving it would gain."""
    judged = expansion.replay
    bounds = judged.definition.bounds(judged.policy.p)
    on_a_bound = np.isin(arcs(judged.definition, expansion.mesh, u, bounds), (Arc.LOWER, Arc.UPPER))
    # The model moves the ends of a linear control's arcs, and knows better than the gap what that gains.
    linear = ~regular_controls(expansion.lagrangian, judged.scale)
    left_to_the_model = linear & _beside_ends_of_arcs(expansion)
    return np.asarray(on_a_bound & ~left_to_the_model & ~_slopes_only_averaged(expansion, step))


def _beside_ends_of_arcs(expansion: Expansion) -> np.ndarray:
    """By interval and control: whether an arc of the policy begins or ends on an edge of the interval's piece."""
    judged = expansion.replay
    pieces = expansion.pieces
    bounds = judged.definition.bounds(judged.policy.p)
    kinds = arcs(judged.definition, pieces, pieces.sample(judged.policy.controls), bounds)
    by_edge = np.pad(kinds[1:] != kinds[:-1], ((1, 1), (0, 0)))
    by_piece = by_edge[1:] | by_edge[:-1]
    return np.asarray(by_piece[expansion.piece_of_interval])


def _slopes_only_averaged(expansion: Expansion, step: ModelStep) -> np.ndarray:
    """By interval and control: whether a path constraint's point masses leave the slope of H right only on average.

    They do for a control that the constraint contains. They do for every control where they make the costates jump,
    since the costates' polynomial then oscillates.
    """
    transcription = expansion.transcription
    judged = expansion.replay
    form = structure(judged.definition)
    checks = transcription.discretisation.checks
    masses = np.abs(step.lagrangian.multipliers[transcription.check_rows])
    matters = judged.mass_costs(checks, masses) > judged.cost_tolerance
    costates_jump = form.path_states[checks.constraints] & matters
    active_on_control = form.path_controls[checks.constraints] & (masses > 0)[:, None]
    check, control = np.nonzero(active_on_control | costates_jump[:, None])

    averaged = np.zeros((len(expansion.mesh), len(judged.definition.inputs)), dtype=bool)
    averaged[transcription.check_intervals[check], control] = True
    return averaged


def cheaper_along_gap(expansion: Expansion, gap: Gap) -> Policy | None:
    """The first policy that is cheaper, in a backtracking line search from the minimiser of H."""
    judged = expansion.replay
    transcription = expansion.transcription
    minimiser = np.clip(gap.best, *judged.definition.bounds(judged.policy.p))
    direction = np.zeros(len(transcription.z))
    direction[transcription.u] = np.nan_to_num(minimiser - transcription.z[transcription.u], posinf=0, neginf=0)

    for backtracks in range(JUDGING.backtracks):
        policy = expansion.policy_after(direction / JUDGING.shrinking**backtracks)
        try:
            rival = replay(judged.definition, policy, judged.standard, judged.rtol)
        except EquationError:
            continue
        if rival.beats(judged, by=judged.standard.tol):
            return policy
    return None
