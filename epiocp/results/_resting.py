"""Whether a control is at rest on a bound, but for what the optimiser leaves.

Its size cannot tell that from a control that is small, but its share of the Hamiltonian can.
"""

from __future__ import annotations

import numpy as np

from ._solution_data import SolutionData

ON_BOUND = 1e-4  # of the range of a control's values: nearer than this to a bound, it is on it
_NEGLIGIBLE_EFFECT = 1e-7  # of the cost, and a tenth of the default `tol`
_ROUNDING = np.finfo(float).eps  # of the gap between a control's bounds, or of 1 if that is less


def without_rounding(u: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """`u`, with what is on a bound but for rounding put on it. An optimal cost of 0 gives `is_residue` no scale."""
    rounding = _ROUNDING * np.minimum(upper - lower, 1)
    u = np.where(np.abs(u - lower) <= rounding, lower, u)
    return np.where(np.abs(u - upper) <= rounding, upper, u)


def is_residue(solution: SolutionData, departures: np.ndarray, gross_slopes: np.ndarray, weights: np.ndarray) -> bool:
    """Whether the cost would not feel it if these `departures` from a bound were undone, even if nothing cancelled.

    The departures and `Slopes.gross` have a row for each of the quadrature's `weights`.
    """
    with np.errstate(invalid="ignore"):  # a root has an infinite slope at 0
        effects = np.where(departures == 0, 0.0, np.abs(departures) * gross_slopes)
    return bool(np.sum(weights @ effects) <= _NEGLIGIBLE_EFFECT * abs(solution.cost))


def nearest_bound(values: np.ndarray, lower: float, upper: float) -> float:
    """The one that most of a control's `values` are nearer to. It is infinite if the control has none."""
    typical = np.median(values)
    return lower if typical - lower <= upper - typical else upper
