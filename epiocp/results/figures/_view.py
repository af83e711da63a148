"""Which range a panel shows, so that nothing far off flattens the curve that it is about."""

from __future__ import annotations

import numpy as np

from .._hamiltonian import Hamiltonian
from .._resting import is_residue
from .._solution_data import SolutionData

# What lies further than this beyond a curve, as a multiple of the curve's range, is named and not drawn.
_REACH = 3
# A curve that varies by less than this share of its size is constant but for rounding.
_ROUNDING = 1e-6
# A line at 0 has no size of its own. Bounds up to this one give it a scale; a larger one stands for none.
_LARGEST_PLAUSIBLE_BOUND = 1e9
_MARGIN = 0.05  # of the range, above and below


def finite(*parts: object) -> np.ndarray:
    """The finite numbers in these arrays, as one flat array."""
    flat = [np.asarray(part, dtype=float).ravel() for part in parts]
    values = np.concatenate([np.zeros(0), *flat])
    return values[np.isfinite(values)]


def vertical_range(curves: np.ndarray, levels: np.ndarray, baseline: np.ndarray) -> tuple[float, float]:
    """The range for `curves`, for the whole `baseline`, and for the bounds and caps `levels` that are near enough."""
    low = float(curves.min())
    high = float(curves.max())
    low, high = _with_near_levels(low, high, levels)
    low = baseline.min(initial=low)
    high = baseline.max(initial=high)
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


def is_dwarfed(curves: np.ndarray, baseline: np.ndarray) -> bool:
    """Whether `curves` are hard to read on the scale of their `baseline`, and are more than its rounding."""
    size = np.abs(curves).max(initial=0)
    baseline_size = np.abs(baseline).max(initial=0)
    return bool(np.finfo(float).eps * baseline_size < size < baseline_size / (1 + _REACH))


def resting_level(solution: SolutionData, controls: list[str], values: np.ndarray, bounds: np.ndarray) -> float | None:
    """The bound at which these controls rest, if their `values` leave it only by the optimiser's tolerance."""
    if not len(bounds) or not len(values):
        return None
    level = float(bounds[np.abs(bounds - np.median(values)).argmin()])
    excursion = np.abs(values - level).max()
    gap_to_next_bound = np.abs(bounds[bounds != level] - level).min(initial=np.inf)
    if excursion * (1 + _REACH) > gap_to_next_bound:  # that bound is in view, and gives the panel its scale
        return None
    hamiltonian = Hamiltonian(solution)
    t, inside, weights = hamiltonian.grid
    is_shown = np.isin(solution.definition.controls, controls)
    departures = hamiltonian.controls(t, inside)[:, is_shown] - level
    gross_slopes = hamiltonian.slopes(t, inside).gross[:, is_shown]
    return level if is_residue(solution, departures, gross_slopes, weights) else None
