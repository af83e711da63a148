"""Constraints that hold at all times and contain a control.

They are imposed at more points than a control has coefficients, so the program's multipliers are not unique,
and cannot be interpolated. Any multiplier of the right sign bounds the error, so we look for a good one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..collocation._kernels import Kernels

Box = tuple[np.ndarray, np.ndarray]


def _off_bounds(u: np.ndarray, box: Box) -> np.ndarray:
    near = 1e-5 * np.abs(u).max(axis=(0, 1))
    return (u > box[0] + near) & (u < box[1] - near)


def fitted_multipliers(
    k: Kernels,
    u: np.ndarray,
    box: Box,
    slope: Callable[[np.ndarray], np.ndarray],
    given: np.ndarray,
    excess: np.ndarray,
) -> Iterator[np.ndarray]:
    """Candidates: at each sample, multipliers that cancel ∂H/∂u in the controls that are free to move.

    `slope(multipliers)` is that derivative, `given` the program's multipliers and `excess` the constraints.
    """
    mixed, equality = np.flatnonzero(k.path_controls.any(axis=1)), k.equality[k.kinds["path"]]
    fitted = given.copy()
    fitted[..., mixed] = 0
    residual = slope(fitted)
    sizes = np.maximum(np.abs(u).max(axis=(0, 1)), 1e-3 * np.nan_to_num(box[1] - box[0], posinf=0))
    normals = np.stack([slope(fitted + np.eye(len(equality))[j]) - residual for j in mixed], axis=2)
    normals, residual = np.nan_to_num(normals * sizes), np.nan_to_num(residual * sizes)
    reach = np.abs(normals).sum(axis=3).max(axis=(0, 1))
    may_fall, may_rise = u > box[0] + 1e-5 * sizes, u < box[1] - 1e-5 * sizes
    for nearness in (1e-2, 1e-4, 1e-6):
        active, left = equality[mixed] | (excess[..., mixed] > -nearness * reach), residual
        for attempt in range(4):
            # A control on a bound counts too, once it is seen to gain by leaving it.
            eager = (may_fall & (left >= 0)) | (may_rise & (left <= 0))
            rows = normals * ((may_fall & may_rise) | (eager & (attempt > 0)))[:, :, None]
            lengths = np.linalg.norm(rows, axis=3)
            lengths[lengths == 0] = np.inf
            rows *= (active / lengths)[..., None]
            gram = rows @ rows.swapaxes(2, 3) + 1e-10 * np.eye(len(mixed))
            best = -np.linalg.solve(gram, rows @ residual[..., None])[..., 0] / lengths
            active &= equality[mixed] | (best >= 0)
            fitted[..., mixed] = best * active
            left = residual + (fitted[..., None, mixed] @ normals)[:, :, 0]
            if attempt:
                yield fitted


def riding(k: Kernels, excess: np.ndarray) -> np.ndarray:
    """By interval and control: whether it keeps close to such a constraint that moves with the states."""
    top, bottom = excess.max(axis=1), excess.min(axis=1)
    size = np.abs(excess).max(axis=(0, 1))
    return ((top > -1e-4 * size) & (bottom > -0.5 * size) & k.path_states) @ k.path_controls


def kinked(k: Kernels, u: np.ndarray, box: Box, excess: np.ndarray) -> np.ndarray:
    """By interval and control: whether a polynomial breaks such a constraint because the control has a corner."""
    equality, inside = k.equality[k.kinds["path"]], _off_bounds(u, box)
    top, bottom = excess.max(axis=1), excess.min(axis=1)
    leaves = (top > 0) & (bottom < -4 * top) & ~equality
    meets_bound = (inside.any(axis=1) & ~inside.all(axis=1)) @ k.path_controls.T & ((top > 0) | equality)
    # An equality with states in it needs a coefficient for every node.
    return ((leaves | meets_bound) & ~(equality & k.path_states)) @ k.path_controls
