"""Constraints that hold at all times and contain a control.

They are imposed at more points than a control has coefficients, so the program's multipliers are not unique,
and cannot be interpolated. Any multiplier of the right sign bounds the error, so we look for a good one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ._kernels import Kernels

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
    """Candidates: at each sample, multipliers that cancel ∂H/∂u in the controls that are off their bounds.

    `slope(multipliers)` is that derivative, `given` the program's multipliers and `excess` the constraints.
    """
    mixed, equality = np.flatnonzero(k.path_controls.any(axis=1)), k.equality[k.kinds["path"]]
    fitted = given.copy()
    fitted[..., mixed] = 0
    residual = slope(fitted)
    sizes = np.abs(u).max(axis=(0, 1))
    normals = np.stack([slope(fitted + np.eye(len(equality))[j]) - residual for j in mixed], axis=2) * sizes
    reach = np.abs(normals).sum(axis=3).max(axis=(0, 1))
    normals = np.nan_to_num(normals * _off_bounds(u, box)[:, :, None])
    lengths = np.linalg.norm(normals, axis=3) + 1e-300
    for nearness in (1e-2, 1e-4, 1e-6):
        active = equality[mixed] | (excess[..., mixed] > -nearness * reach)
        for _ in range(2):
            rows = normals * (active / lengths)[..., None]
            gram = rows @ rows.swapaxes(2, 3) + 1e-10 * np.eye(len(mixed))
            best = -np.linalg.solve(gram, rows @ np.nan_to_num(residual * sizes)[..., None])[..., 0] / lengths
            active &= equality[mixed] | (best > 0)
        fitted[..., mixed] = best * active
        yield fitted


def kinked(k: Kernels, u: np.ndarray, box: Box, excess: np.ndarray) -> np.ndarray:
    """By interval and control: whether a polynomial breaks such a constraint because the control has a corner."""
    equality, inside = k.equality[k.kinds["path"]], _off_bounds(u, box)
    top, bottom = excess.max(axis=1), excess.min(axis=1)
    leaves = (top > 0) & (bottom < -4 * top) & ~equality
    meets_bound = (inside.any(axis=1) & ~inside.all(axis=1)) @ k.path_controls.T & ((top > 0) | equality)
    # An equality with states in it needs a coefficient for every node.
    return ((leaves | meets_bound) & ~(equality & k.path_states)) @ k.path_controls
