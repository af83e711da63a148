"""The quadratic model of the cost around a policy, and the step that minimises it.

The changes δ are those of the free values, the switching times and the controls. The model is

    minimise  g·δ + ½ δᵀ H δ  subject to  min(c, 0) + A δ ≤ 0,  the bounds,  and a trust region,

where g and A are the derivatives of the cost and the constraints c with the states eliminated, and H is the Hessian of
the Lagrangian. It is the subproblem of sequential quadratic programming, and its gain is Newton's estimate of how far
the cost is above the optimum: Nocedal and Wright, Numerical Optimization, chapter 18.

It is solved on a working set of the changes and the limits, which grows until nothing outside it matters. The
estimated multipliers only say where to begin. The model finds its own, and takes H again if they differ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...sensitivity._lagrangian import Lagrangian
from ...sensitivity._linearisation import Linearisation
from .._expansion import Expansion
from .._hamiltonian import regular_controls
from .._settings import APPROXIMATING
from ._densities import hessian_with_densities, with_pontryagin_densities
from ._first_order import first_order_bound
from ._step import ModelStep, losses_by_interval
from ._terms import ModelTerms
from ._working_set import Subproblem, SubproblemSolution, WorkingSet, initial_working_set


class _StepEffects(NamedTuple):
    """What the solution on a working set means for the whole model."""

    change: np.ndarray  # of all the transcription's unknowns
    multipliers: np.ndarray  # of all its rows
    gradient_change: np.ndarray  # by decision: H δ
    gradient: np.ndarray  # by decision: that of the Lagrangian after the step
    limit_changes: np.ndarray  # by limit: A δ
    missed_gains: np.ndarray  # by change: what each that was left out could gain, to first order
    broken: np.ndarray  # by limit: whether it was left out, and the step breaks it


class QuadraticModel:
    """The model around one policy. The working set that one `step` has found is kept for the next."""

    def __init__(self, expansion: Expansion, linearisation: Linearisation) -> None:
        hessian = hessian_with_densities(expansion, linearisation, expansion.lagrangian.limit_multipliers)
        self._terms = ModelTerms(expansion, linearisation, hessian)
        self._working_set = initial_working_set(self._terms, hessian)
        self._subproblem: Subproblem | None = None  # of that working set, once it is needed

    def step(self, *, radius: float, least_gain: float) -> ModelStep:
        """The best step within `radius` times each change's trust scale.

        Its gain is found to a small share of itself, or else of `least_gain`.
        """
        terms = self._terms
        if self._is_large():
            bound = self._sufficient_bound(radius, least_gain)
            if bound is not None:
                return bound

        for _ in range(APPROXIMATING.rounds):
            if self._subproblem is None:
                self._subproblem = Subproblem(terms, self._working_set)
            solution = self._subproblem.solve(radius, least_gain)
            effects = _effects_of(terms, self._working_set, solution, radius)
            if _is_complete(terms, self._working_set, solution, effects, least_gain):
                break
            self._subproblem = None
            self._working_set = _enlarged(terms, self._working_set, solution, effects)
        return _model_step(terms, solution, effects)

    def excess_after(self, step: ModelStep) -> np.ndarray:
        """By limit, c + A δ."""
        terms = self._terms
        return np.asarray(terms.expansion.lagrangian.limit_excess + terms.linearisation.slopes(step.change)[:-1])

    def _is_large(self) -> bool:
        transcription = self._terms.expansion.transcription
        state_count = transcription.x.shape[2]
        work = len(transcription.z) * state_count * self._working_set.changes.sum()
        return bool(work > APPROXIMATING.largest_model)

    def _sufficient_bound(self, radius: float, least_gain: float) -> ModelStep | None:
        """The first-order bound on the gain, if it is too small to matter or is sharp."""
        terms = self._terms
        pointwise = with_pontryagin_densities(terms.expansion, terms.linearisation, terms.slacks)
        bound = first_order_bound(terms, pointwise or terms.expansion.lagrangian, radius)
        # Only where the Hamiltonian is linear in the controls does the bound fall as fast as the loss itself.
        sharp = pointwise is not None and not regular_controls(pointwise, terms.cost_scale).any()
        if sharp or bound.gain_uncertainty <= least_gain:
            return bound
        return None


def _effects_of(
    terms: ModelTerms, working_set: WorkingSet, solution: SubproblemSolution, radius: float
) -> _StepEffects:
    changes = terms.changes
    linearisation = terms.linearisation
    columns = solution.columns
    change = linearisation.response(changes.directions[:, columns] @ solution.delta[columns])
    multipliers = linearisation.adjoint(solution.limit_multipliers)
    gradient_change = linearisation.reduced(working_set.hessian @ change)
    gradient = linearisation.gradient(multipliers) + gradient_change
    limit_changes = linearisation.slopes(change)[:-1]

    # A change that was left out gains if the step no longer presses it against its bound.
    slopes = gradient @ changes.directions + solution.linear_multipliers @ changes.rows
    possible_gains = np.abs(slopes) * terms.distances_downhill(slopes, radius)
    missed_gains = np.where(working_set.changes, 0, possible_gains)
    broken = ~working_set.limits & (limit_changes > terms.slacks)
    return _StepEffects(change, multipliers, gradient_change, gradient, limit_changes, missed_gains, broken)


def _is_complete(
    terms: ModelTerms, working_set: WorkingSet, solution: SubproblemSolution, effects: _StepEffects, least_gain: float
) -> bool:
    """Whether nothing that was left out matters, and the Hessian was taken with about the right multipliers."""
    if effects.missed_gains.sum() > max(solution.gain, least_gain) / 2 or effects.broken.any():
        return False
    state_count = terms.expansion.transcription.x.size
    assumed_prices = _scaled_prices(terms, working_set.multipliers[state_count:-1])
    prices = _scaled_prices(terms, solution.limit_multipliers)
    sizes = np.abs(prices) + APPROXIMATING.least_price * terms.cost_scale
    drifted = np.abs(assumed_prices - prices) > APPROXIMATING.price_drift * sizes
    return not drifted.any()


def _scaled_prices(terms: ModelTerms, limit_multipliers: np.ndarray) -> np.ndarray:
    """The sum of these multipliers, in the units of the cost: for all the lifts, and then for each constraint."""
    return np.bincount(terms.expansion.transcription.constraint_of + 1, limit_multipliers * terms.limit_scales)


def _enlarged(
    terms: ModelTerms, working_set: WorkingSet, solution: SubproblemSolution, effects: _StepEffects
) -> WorkingSet:
    """The working set with all that the step has shown to matter, and with the step's own multipliers."""
    return WorkingSet(
        changes=working_set.changes | (effects.missed_gains > 0),
        limits=working_set.limits | effects.broken,
        multipliers=effects.multipliers,
        hessian=hessian_with_densities(terms.expansion, terms.linearisation, solution.limit_multipliers),
    )


def _model_step(terms: ModelTerms, solution: SubproblemSolution, effects: _StepEffects) -> ModelStep:
    transcription = terms.expansion.transcription
    missed_gain = effects.missed_gains.sum()
    priced_slacks = solution.limit_multipliers * terms.slacks
    budget_gain = float(priced_slacks[transcription.limit_intervals < 0].sum())

    by_change = _gains_by_change(terms, solution, effects) + effects.missed_gains
    by_limit = (solution.limit_multipliers * effects.limit_changes).clip(min=0)
    losses = losses_by_interval(terms, by_change, by_limit)
    if losses.any():  # they say only where the gain lies, so they are scaled to sum to it
        losses = losses * (solution.gain + missed_gain) / losses.sum()

    return ModelStep(
        change=effects.change,
        length=solution.length,
        lagrangian=Lagrangian(transcription, transcription.z, effects.multipliers),
        slopes=effects.gradient[transcription.u - transcription.x.size],
        gain=solution.gain,
        gain_uncertainty=solution.gain_uncertainty + missed_gain,
        gain_by_log_radius=solution.gain_by_log_radius,
        budget_gain=min(budget_gain, solution.gain),
        losses=losses,
    )


def _gains_by_change(terms: ModelTerms, solution: SubproblemSolution, effects: _StepEffects) -> np.ndarray:
    """The share of each change in the gain. For most it is −½ slope × δ, in the estimate's Lagrangian.

    That would mislead for coefficients that a `max_change` chains together, since a slope that is too gentle in one
    place is felt all along the ramp. But by duality the gain is also y·Aδ + ½ δᵀ H δ, and the multipliers y of those
    rows and of the bounds show the place itself.
    """
    changes = terms.changes
    delta = solution.delta
    chained = changes.in_linear_rows & (changes.intervals >= 0)

    # Each row's term is divided evenly among the coefficients in it.
    by_row = solution.linear_multipliers * (changes.rows @ delta)
    in_row = changes.rows.astype(bool).multiply(chained)
    from_rows = (by_row / in_row.sum(axis=1).clip(min=1)) @ in_row
    from_curvature = (effects.gradient_change @ changes.directions) * delta / 2
    by_duality = from_rows + from_curvature + solution.bound_gains
    return np.where(chained, by_duality, -terms.estimate_slopes * delta / 2)
