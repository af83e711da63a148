"""Which range a panel shows, so that nothing far off flattens the curve that it is about."""

from __future__ import annotations

import numpy as np

from ...modeling.expressions._algebra import substitute
from ...modeling.expressions._expression import Expr, as_expr
from .._solution_data import SolutionData

# What lies further than this beyond a curve, as a multiple of the curve's range, is named and not drawn.
_REACH = 3
# A curve that varies by less than this share of its size is constant but for rounding.
_ROUNDING = 1e-6
# A line at 0 has no size of its own. Bounds up to this one give it a scale; a larger one stands for none.
_LARGEST_PLAUSIBLE_BOUND = 1e9
# A control that moves the cost by less than this share, a tenth of the default `tol`, is the optimiser's residue.
_NEGLIGIBLE_EFFECT = 1e-7
# Where a baseline leaves the panel, this share of the curve's size is added, for the note of how far it goes.
_ROOM_FOR_NOTE = 0.3
_MARGIN = 0.05  # of the range, above and below


def finite(*parts: object) -> np.ndarray:
    """The finite numbers in these arrays, as one flat array."""
    flat = [np.asarray(part, dtype=float).ravel() for part in parts]
    values = np.concatenate([np.zeros(0), *flat])
    return values[np.isfinite(values)]


def vertical_range(curves: np.ndarray, levels: np.ndarray, baseline: np.ndarray) -> tuple[float, float]:
    """The range for `curves`, with as much of the bounds and caps `levels`, and of `baseline`, as is near enough."""
    low = float(curves.min())
    high = float(curves.max())
    low, high = _with_near_levels(low, high, levels)
    low, high = _with_baseline(low, high, baseline)
    margin = _MARGIN * (_scale(low, high) or 1.0)
    return low - margin, high + margin


def _scale(low: float, high: float) -> float:
    """The length of a range; or its size, if it is a single value but for rounding."""
    size = max(-low, high)
    return high - low if high - low > _ROUNDING * size else size


def _with_near_levels(low: float, high: float, levels: np.ndarray) -> tuple[float, float]:
    reach = _REACH * _scale(low, high) or _LARGEST_PLAUSIBLE_BOUND
    near = levels[(levels >= low - reach) & (levels <= high + reach)]
    return near.min(initial=low), near.max(initial=high)


def _with_baseline(low: float, high: float, baseline: np.ndarray) -> tuple[float, float]:
    size = max(-low, high)
    baseline_size = np.abs(baseline).max(initial=0)
    is_far = baseline_size > (1 + _REACH) * size
    has_own_scale = size > np.finfo(float).eps * baseline_size
    if is_far and has_own_scale:
        room = _ROOM_FOR_NOTE * size
        return np.clip(baseline.min(), low - room, low), np.clip(baseline.max(), high, high + room)
    return baseline.min(initial=low), baseline.max(initial=high)


def resting_level(solution: SolutionData, controls: list[str], values: np.ndarray, bounds: np.ndarray) -> float | None:
    """The bound at which these controls rest, if their `values` leave it only by the optimiser's tolerance.

    Their size cannot tell that from a control that is small, but their share of the Hamiltonian can.
    """
    if not len(bounds) or not len(values):
        return None
    level = float(bounds[np.abs(bounds - np.median(values)).argmin()])
    excursion = np.abs(values - level).max()
    gap_to_next_bound = np.abs(bounds[bounds != level] - level).min(initial=np.inf)
    if excursion * (1 + _REACH) > gap_to_next_bound:  # that bound is in view, and gives the panel its scale
        return None
    if _effect_of_resting(solution, controls, level) <= _NEGLIGIBLE_EFFECT * abs(solution.cost):
        return level
    return None


def _effect_of_resting(solution: SolutionData, controls: list[str], level: float) -> float:
    """∫ |ΔL| + |λ·Δf| dt, where Δ is the change from holding `controls` at `level`."""

    def held(node: Expr, _: list[Expr]) -> Expr | None:
        if node.op == "symbol" and node.data.name in controls:
            return as_expr(level)
        return None

    definition = solution.definition
    terms = [definition.running_cost, *definition.rates.values()]
    t, inside = solution.times(None)
    changes = solution.along(terms, t, inside) - solution.along(substitute(terms, held), t, inside)  # (time, term)
    running_cost_change = changes[:, 0]
    costates = solution.evidence.costates(t, inside)
    dynamics_change = (changes[:, 1:] * costates).sum(axis=1)
    return float(np.trapezoid(np.abs(running_cost_change) + np.abs(dynamics_change), t))
