"""Bounded least squares from several starts, and what the data say about the estimates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from ..._errors import warn

# (z, slopes, stiff) → the weighted predictions in a column, beside their derivatives; None on failure.
Predict = Callable[[np.ndarray, bool, bool], "np.ndarray | None"]


def _candidates(start: np.ndarray, lower: np.ndarray, upper: np.ndarray, count: int) -> np.ndarray:
    """Points near the start, across the bounds, and across the decades that the bounds allow."""
    random = np.random.default_rng(0)
    shape = (count, len(start))
    reach = 10 * np.maximum(np.abs(start), 1)
    low, high = np.where(np.isfinite(lower), lower, start - reach), np.where(np.isfinite(upper), upper, start + reach)
    near = np.clip(start * 10 ** random.uniform(-1, 1, shape), low, high)
    even = random.uniform(low, high, shape)
    decades = low + (high - low) * 10 ** random.uniform(-12, 0, shape)
    return np.concatenate([near, even, np.where(random.random(shape) < 0.5, decades, near)])


def _descend(predict: Predict, target: np.ndarray, z: np.ndarray, bounds: Any, soft: float | None, steps: int) -> Any:
    """One local fit. With `soft`, of something like logarithms, which finds the right growth rate from afar."""
    units = np.where(z != 0, np.abs(z), 1.0)
    latest = {"slopes": np.zeros((len(target), len(z)))}

    def residuals(y: np.ndarray) -> np.ndarray:
        result = predict(y * units, True, True)
        if result is None or not (np.abs(result) < 1e100).all():
            return np.full(len(target), np.inf)
        if soft is None:
            latest["slopes"] = result[:, 1:] * units
            return result[:, 0] - target
        latest["slopes"] = result[:, 1:] * units / np.hypot(result[:, :1], soft)
        return np.arcsinh(result[:, 0] / soft) - np.arcsinh(target / soft)

    tol = 1e-12 if soft is None else 1e-4
    try:
        with np.errstate(all="ignore"):
            found = least_squares(
                residuals, z / units, lambda _: latest["slopes"], (bounds[0] / units, bounds[1] / units),
                x_scale="jac", ftol=tol, xtol=max(tol, 1e-10), gtol=1e-15, max_nfev=steps,
            )  # fmt: skip
    except ValueError:  # the model cannot be integrated at the start
        return None
    found.x = np.clip(found.x * units, *bounds)
    return found


def search(predict: Predict, target: np.ndarray, start: np.ndarray, bounds: Any, starts: int) -> Any:
    """The best of the local fits from `start` and from the `starts - 1` most promising other points."""
    soft = 1e-3 * np.sqrt(np.mean(target**2)) or 1.0
    fits = [_descend(predict, target, start, bounds, None, 60)]

    def distance(z: np.ndarray) -> float:
        result = predict(z, False, False)
        gap = np.inf if result is None else np.sum((np.arcsinh(result[:, 0] / soft) - np.arcsinh(target / soft)) ** 2)
        return float(np.nan_to_num(gap, nan=np.inf))

    if starts > 1:
        points = _candidates(start, bounds[0], bounds[1], 10 * starts + 2 * len(start))
        reached: list[np.ndarray] = []
        for z in points[np.argsort([distance(z) for z in points])[: starts - 1]]:
            rough = _descend(predict, target, z, bounds, soft, 40)
            if rough is not None and not any(np.allclose(rough.x, other, rtol=1e-2) for other in reached):
                reached.append(rough.x)
                fits.append(_descend(predict, target, rough.x, bounds, None, 60))
    fits = [fit for fit in fits if fit is not None]
    if not fits:
        return None
    # Among equally good fits the first is kept: it is the one nearest to the user's own values.
    good = min(fit.cost for fit in fits) * (1 + 1e-8) + 1e-17 * np.sum(target**2)
    best = next(fit for fit in fits if fit.cost <= good)
    return best if best.status else _descend(predict, target, best.x, bounds, None, 400) or best


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def standard_errors(
    names: Sequence[str], z: np.ndarray, slopes: np.ndarray, residuals: np.ndarray, columns: np.ndarray, size: float
) -> np.ndarray:
    """Linearised errors, infinite for what the data cannot determine, with a warning by name.

    `columns` says which column of the data each residual is of, since each has its own variance.
    `size` is the norm of the weighted data.
    """
    errors = np.full(len(z), np.inf)
    norms = np.linalg.norm(slopes, axis=0)
    acting = np.flatnonzero(norms * np.maximum(np.abs(z), 1) > 1e-9 * size)
    if idle := [name for k, name in enumerate(names) if k not in acting]:
        warn(
            f"The data cannot determine {_listed(idle)}: near the fit, what is observed does not depend on "
            f"{'them' if len(idle) > 1 else 'it'}. Fix such values, or observe something that they change."
        )
    if not len(acting):
        return errors
    left, spread, right = np.linalg.svd(slopes[:, acting] / norms[acting], full_matrices=False)
    seen = spread > 1e-6 * spread[0]
    tangled = np.linalg.norm(right[~seen], axis=0) > 1e-3
    spare = len(residuals) - seen.sum()
    variances = np.bincount(columns, residuals**2) / np.maximum(np.bincount(columns), 1)
    variances *= len(residuals) / spare if spare else np.nan
    response = (right[seen].T / spread[seen]) @ left[:, seen].T / norms[acting, None]
    errors[acting] = np.where(tangled, np.inf, np.sqrt(response**2 @ variances[columns]))
    if not spare:
        warn("There are only as many observations as estimates, so there are no standard errors.")

    lengths = np.linalg.norm(response, axis=1)
    correlation = np.abs(response @ response.T / np.outer(lengths, lengths)) - np.eye(len(acting))
    vague = (errors[acting] > 0.5 * np.abs(z[acting])) & ~tangled
    partners = (correlation > 0.99) & vague & ~tangled[:, None]
    for group, degree in ((tangled, "cannot"), (partners.any(axis=0) | partners.any(axis=1), "can hardly")):
        if group.any():
            warn(
                f"The data {degree} tell {_listed([names[k] for k in acting[group]])} apart: a change in one is "
                "made up for by the others, so other values fit as well. Fix one of them, or observe more."
            )
    return errors
