"""Constraints that hold at all times and contain a control.

They are imposed at more points than a control has coefficients, so the program's multipliers are not unique,
and cannot be interpolated. Any multiplier of the right sign bounds the error, so we look for a good one.
"""

from __future__ import annotations

from collections.abc import Callable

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
) -> np.ndarray:
    """At each sample, the multipliers that best cancel ∂H/∂u in the controls that are off their bounds.

    `slope(multipliers)` is that derivative, `given` the program's multipliers and `excess` the constraints.
    """
    mixed, equality = np.flatnonzero(k.path_controls.any(axis=1)), k.equality[k.kinds["path"]]
    fitted = given.copy()
    fitted[..., mixed] = 0
    residual = slope(fitted)
    normals = [slope(fitted + np.eye(len(equality))[j]) - residual for j in mixed]
    weights = _off_bounds(u, box) * np.abs(u).max(axis=(0, 1)) ** 2
    for _ in range(3 if len(mixed) > 1 else 1):
        for j, normal in zip(mixed, normals, strict=True):
            size = (weights * normal**2).sum(axis=2)
            best = fitted[..., j] - (weights * normal * residual).sum(axis=2) / np.where(size > 0, size, np.inf)
            if not equality[j]:
                reach = np.abs(normal * u).sum(axis=2).max()
                best = np.maximum(best, 0) * (excess[..., j] > -1e-2 * reach)
            residual = residual + (best - fitted[..., j])[..., None] * normal
            fitted[..., j] = best
    return fitted


def kinked(k: Kernels, u: np.ndarray, box: Box, excess: np.ndarray) -> np.ndarray:
    """By interval and control: whether a polynomial breaks such a constraint because the control has a corner."""
    equality, inside = k.equality[k.kinds["path"]], _off_bounds(u, box)
    top, bottom = excess.max(axis=1), excess.min(axis=1)
    leaves = (top > 0) & (bottom < -4 * top) & ~equality
    meets_bound = (inside.any(axis=1) & ~inside.all(axis=1)) @ k.path_controls.T & ((top > 0) | equality)
    # An equality with states in it needs a coefficient for every node.
    return ((leaves | meets_bound) & ~(equality & k.path_states)) @ k.path_controls
