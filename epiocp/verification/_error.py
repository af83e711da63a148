"""The sum that is the error, what the breaches add to it, and the check of the integrator.

The sum and the check serve the verdict on one policy and that on many members alike.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..collocation._transcription import Transcription
from ..sensitivity._lagrangian import Lagrangian
from ..sensitivity._linearisation import Linearisation
from ._expansion import Expansion
from ._replay import Replay
from ._settings import JUDGING, REPLAYING

ByMember = float | np.ndarray  # one number, or one for each member


def relative_error(
    *,
    model_gain: ByMember,
    hamiltonian_gap: ByMember,
    scale: ByMember,
    tol: float,
    gain_uncertainty: float = 0.0,
    budget_gain: float = 0.0,
    breaches: float = 0.0,
) -> np.ndarray:
    """[ margin × (G − U + Γ) + U + the breaches' cost ] / `scale`, or infinity if a term is not finite.

    G is the model's gain with its uncertainty, and Γ the gap in the Hamiltonian. The margin allows for what a still
    finer mesh would gain. That adds nothing to U, the part of G that is slack in a budget or a target. The result is
    never below the integrator's share of `tol`.
    """
    grows_with_refinement = model_gain - budget_gain + gain_uncertainty + hamiltonian_gap
    loss = JUDGING.margin * grows_with_refinement + budget_gain + breaches
    error = np.maximum(loss / scale, REPLAYING.integrator_share * tol)
    return np.where(error < np.inf, error, np.inf)


def breach_cost(expansion: Expansion, after_step: Lagrangian) -> float:
    """Σ |μ| max(c, 0): what the policy has saved by breaking its constraints.

    The model takes a broken check to have no slack, however much it is broken. So all the broken checks around a
    summit are alike to it, and it may put their multiplier where the breach is least. The sum would then be too small.
    Two things guard against that:

    - A constraint that is broken around one summit only is charged the summit's height at each broken check.
    - The sum is also taken with the estimated multipliers, which is all that helps with several summits. The larger
      of the two counts.
    """
    transcription = expansion.transcription
    excess = expansion.lagrangian.limit_excess
    breaches = np.where(transcription.equality, np.abs(excess), excess.clip(min=0))
    breaches = _raised_to_single_summits(transcription, breaches)
    by_model = np.abs(after_step.limit_multipliers) @ breaches
    by_estimate = np.abs(expansion.lagrangian.limit_multipliers) @ breaches
    return float(max(by_model, by_estimate))


def _raised_to_single_summits(transcription: Transcription, breaches: np.ndarray) -> np.ndarray:
    """The `breaches` by limit, with each of a path constraint that has a single summit raised to that summit."""
    checks = transcription.discretisation.checks
    check_limits = transcription.check_limits
    times = checks.inside(transcription.definition)
    raised = breaches.copy()
    for constraint in np.unique(checks.constraints[breaches[check_limits] > 0]):
        of_constraint = checks.constraints == constraint
        in_time_order = check_limits[of_constraint][np.argsort(times[of_constraint])]
        heights = breaches[in_time_order]
        if _has_one_summit(heights):
            raised[in_time_order] = np.where(heights > 0, heights.max(), 0)
    return raised


def _has_one_summit(heights: np.ndarray) -> bool:
    """Whether they rise from 0 and fall back to it only once."""
    directions = np.sign(np.diff(heights, prepend=0, append=0))
    turns = np.diff(directions[directions != 0])
    return bool(np.count_nonzero(turns) == 1)


def integrator_errors(lagrangian: Lagrangian, linearisation: Linearisation, replays: Sequence[Replay]) -> np.ndarray:
    """By member, the integrator's error in the cost and the scalar constraints, as a multiple of their tolerances.

    The replayed states leave defects e in the collocation equations. Newton's step Δx = −eₓ⁻¹ e removes them, and so
    gives a second opinion. It changes the limits by Δc = cₓ Δx, and the cost by λ·e − μ·Δc. Only a transcription with
    one member has limits.
    """
    transcription = lagrangian.transcription
    members = transcription.members
    standard = replays[0].standard
    x = transcription.x
    limit_changes = _limit_changes(lagrangian, linearisation)
    priced_limit_change = lagrangian.limit_multipliers @ limit_changes
    cost_changes = members.totals(lagrangian.multipliers[x] * lagrangian.rows[x]) - priced_limit_change
    second_opinions = transcription.costs(lagrangian.z) + cost_changes
    disagreements = np.abs(second_opinions - [replay.cost for replay in replays])

    # The second opinion has errors too. A relative error of `rtol` in the states moves the cost by about
    # rtol × Σ |λ x|, so a disagreement far beyond that is not blamed on the integrator.
    magnifications = members.maxima(np.abs(lagrangian.costates * lagrangian.z[x]).sum(axis=2))
    largest_possible = magnifications * standard.rtol / REPLAYING.allowed_error
    cost_errors = np.minimum(disagreements, largest_possible) + abs(priced_limit_change)
    in_cost = cost_errors / [replay.cost_tolerance for replay in replays]

    relative_changes = np.abs(limit_changes) / transcription.limit_scales(replays[0].constraint_scales)
    in_constraints = relative_changes[transcription.limit_intervals < 0].max(initial=0) / standard.feasibility
    return np.maximum(in_cost, in_constraints)


def _limit_changes(lagrangian: Lagrangian, linearisation: Linearisation) -> np.ndarray:
    """Δc, by limit."""
    if not len(lagrangian.limit_multipliers):
        return np.zeros(0)
    state_count = lagrangian.transcription.x.size
    newton_step = np.zeros(len(lagrangian.z))
    newton_step[:state_count] = linearisation.correction(lagrangian.rows[:state_count])
    return linearisation.slopes(newton_step)[:-1]


def allowed_integrator_error(shortfall: ByMember) -> np.ndarray:
    """The most that `integrator_errors` may be. A policy that misses by a factor of `shortfall` needs less accuracy."""
    return np.asarray(REPLAYING.allowed_error * np.maximum(shortfall, 1))
