"""Which range a panel shows, so that nothing far off flattens the curve that it is about."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..modeling._expression import as_expr, substitute
from ._solution import Solution
from ._trajectory import trajectory_data

if TYPE_CHECKING:
    from ._trajectory import Trajectory

# What lies further than this beyond a curve, as a multiple of the curve's range, is named and not drawn.
_REACH = 3
# A curve that varies by less than this share of its size is constant but for rounding.
_ROUNDING = 1e-6
# A line at 0 has no size of its own. Bounds up to this one give it a scale; a larger one stands for none.
_PLAUSIBLE = 1e9
# A control that moves the cost by less than this share, a tenth of the default `tol`, is the optimiser's residue.
_RESIDUE = 1e-7


def finite(*parts: object) -> np.ndarray:
    values = np.concatenate([np.zeros(0), *(np.asarray(part, dtype=float).ravel() for part in parts)])
    return values[np.isfinite(values)]


def view(curves: np.ndarray, levels: np.ndarray, baseline: np.ndarray) -> tuple[float, float]:
    """The range for `curves`, with as much of the bounds and caps `levels`, and of `baseline`, as is near enough."""
    low = float(curves.min())
    high = float(curves.max())
    size = max(-low, high)
    reach = _REACH * (high - low if high - low > _ROUNDING * size else size) or _PLAUSIBLE
    near = levels[(levels >= low - reach) & (levels <= high + reach)]
    low = near.min(initial=low)
    high = near.max(initial=high)
    size = max(-low, high)
    other = np.abs(baseline).max(initial=0)
    if size > np.finfo(float).eps * other and other > (1 + _REACH) * size:
        # It leaves the panel, with room for the note of how far it goes.
        room = 0.3 * size
        low = np.clip(baseline.min(), low - room, low)
        high = np.clip(baseline.max(), high, high + room)
    else:
        low = baseline.min(initial=low)
        high = baseline.max(initial=high)
    size = max(-low, high)
    margin = 0.05 * (high - low if high - low > _ROUNDING * size else size or 1.0)
    return low - margin, high + margin


def resting_level(trajectory: Trajectory, names: list[str], values: np.ndarray, bounds: np.ndarray) -> float | None:
    """The bound at which these controls rest, if they leave it only by the optimiser's tolerance.

    Their size cannot tell that from a control that is small, but their share of the Hamiltonian can.
    """
    if not isinstance(trajectory, Solution) or not len(bounds) or not len(values):
        return None
    level = float(bounds[np.abs(bounds - np.median(values)).argmin()])
    others = np.abs(bounds[bounds != level] - level)
    if np.abs(values - level).max() * (1 + _REACH) > others.min(initial=np.inf):
        return None
    definition = trajectory_data(trajectory).definition
    terms = [definition.running_cost, *definition.rates.values()]
    resting = substitute(terms, lambda node, _: as_expr(level) if node.op == "symbol" and str(node) in names else None)
    t, inside = trajectory_data(trajectory).times(None)
    change = trajectory_data(trajectory).along(terms, t, inside) - trajectory_data(trajectory).along(
        resting, t, inside
    )  # (time, term)
    prices = np.column_stack([np.ones(len(t)), trajectory.costates().to_numpy()])
    effect = np.trapezoid(np.abs(change[:, 0]) + np.abs((change * prices)[:, 1:].sum(axis=1)), t)
    return level if effect <= _RESIDUE * abs(trajectory.cost) else None
