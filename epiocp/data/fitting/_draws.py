"""Values of the unknowns that the data allow, in proportion to how well.

A normal sample with the fit's correlations is skewed to match each interval. Where estimates trade off along a curved
ridge, such a sample falls off it, so each draw is then moved back across the ridge, and checked against the data.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from ..._errors import AccuracyWarning, ModelError, SolveError, warn
from ._uncertainty import Uncertainty, listed

_LEVEL = 0.95
_NARROW = 0.05  # the variance of a combination of standardised estimates, below which it lies across a ridge
_CORRECTIONS = 6
_IMPLAUSIBLE = 1e-5  # the chance of a misfit beyond which a draw is replaced
_MANY_REPLACED = 0.1
_ROUNDS = 8


class _Sampler:
    def __init__(self, known: Uncertainty, seed: int | None) -> None:
        self._known = known
        self._random = np.random.default_rng(seed)
        course = known.objective.course
        errors = np.maximum(known.errors, 1e-300)
        self._variances, self._axes = np.linalg.eigh(known.covariance / errors / errors[:, None])
        self._reach = float(known.reach((1 + _LEVEL) / 2))
        ends = known.intervals(_LEVEL)
        below, above = np.abs(ends.T - known.best.z)
        # z = best + width·(exp(skew·x) − 1)/skew passes through both ends. An end that is a bound is not the data's.
        plain = (ends[:, 0] <= course.lower) | (ends[:, 1] >= course.upper) | (below * above == 0)
        with np.errstate(all="ignore"):
            self._skew = np.where(plain | (above == below), 1e-9, np.log(above / below) / self._reach)
            self._width = np.where(plain, errors, above * self._skew / np.expm1(self._skew * self._reach))

    def _points(self, x: np.ndarray) -> np.ndarray:
        return self._known.best.z + self._width * np.expm1(self._skew * x) / self._skew

    def _within(self, x: np.ndarray) -> np.ndarray:
        course = self._known.objective.course
        points = self._points(x)
        return np.all((points >= course.lower) & (points <= course.upper), axis=1)

    def _proposals(self, count: int) -> np.ndarray:
        """Up to `count` standardised draws within the bounds: (draws, unknowns)."""
        found = np.zeros((0, len(self._width)))
        size = count
        for _ in range(_ROUNDS):
            x = self._random.standard_normal((size, len(self._width))) * np.sqrt(np.abs(self._variances)) @ self._axes.T
            x *= self._reach / ndtri((1 + _LEVEL) / 2)
            found = np.vstack([found, x[self._within(x)]])
            size = min(4 * size, max(count, 200_000))
            if len(found) >= count:
                break
        return found[:count]

    def __call__(self, count: int) -> tuple[np.ndarray, int]:
        """The plausible among `count` draws, and how many were tried."""
        known = self._known
        x = self._proposals(count)
        objective = known.objective
        best = known.best
        if not len(x) or (known.errors < 1e-6 * np.maximum(np.abs(best.z), 1)).all():  # data without noise
            return self._points(x), len(x)
        unit = np.sqrt(known.curvature.max())  # of a residual
        centre, steepness = objective.noise.residuals(best.means)
        slopes = steepness[:, None] * best.slopes * self._width / unit

        def residuals(x: np.ndarray) -> np.ndarray:
            return np.nan_to_num(objective.noise.residuals(objective.means(self._points(x)))[0] / unit, nan=1e100)

        now = residuals(x)
        aim = centre / unit + x @ slopes.T
        across = self._axes[:, self._variances < _NARROW]
        basis, triangle = np.linalg.qr(slopes @ across)
        for _ in range(_CORRECTIONS):
            gaps = (now - aim) @ basis  # in standard errors
            off = np.flatnonzero((np.linalg.norm(gaps, axis=1) > 0.3) & (np.abs(now) < 1e100).all(axis=1))
            if not len(off):
                break
            trial = x[off] - gaps[off] @ np.linalg.pinv(triangle).T @ across.T
            off = off[self._within(trial)]
            trial = trial[self._within(trial)]
            if not len(off):
                break
            new = residuals(trial)
            closer = np.linalg.norm((new - aim[off]) @ basis, axis=1) < np.linalg.norm(gaps[off], axis=1)
            x[off[closer]] = trial[closer]
            now[off[closer]] = new[closer]
        rise = np.sum(now**2, axis=1) - best.deviance / unit**2
        limit = chdtri(x.shape[1], _IMPLAUSIBLE) * (known.reach(ndtr(2.0)) / 2) ** 2
        return self._points(x[rise < limit]), len(x)


def sample(names: Sequence[str], known: Uncertainty, count: int, seed: int | None) -> np.ndarray:
    """(count, unknowns), in the units of the fit's `z`."""
    if not np.isfinite(known.errors).all() or np.isnan(known.reach(_LEVEL)):
        loose = [name for name, error in zip(names, known.errors, strict=True) if not np.isfinite(error)] or names
        raise ModelError(
            f"The data do not determine {listed(loose)}, so there is nothing to draw from. Fix such values in the "
            "model and fit again, or give them ranges of your own with ep.sample."
        )
    sampler = _Sampler(known, seed)
    found = np.zeros((0, len(names)))
    tried = 0
    for _ in range(_ROUNDS):
        # A few more than the share kept so far calls for, since a larger batch is cheaper than another.
        needed = (count - len(found)) * min(1.05 * (tried + 1) / (len(found) + 1), 10)
        with np.errstate(all="ignore"):
            points, proposed = sampler(int(needed) + 2)
        found = np.vstack([found, points])
        tried = tried + proposed
        if len(found) >= count:
            break
    else:
        raise SolveError("Hardly any draws about the estimates fit the data. Estimate fewer values, or observe more.")
    if tried - len(found) > max(_MANY_REPLACED * tried, 2):
        warn(
            f"{1 - len(found) / tried:.0%} of the draws did not fit the data and were replaced, so the rest may "
            "understate the uncertainty. The data hardly determine the estimates: compare with .intervals().",
            AccuracyWarning,
        )
    return found[:count]
