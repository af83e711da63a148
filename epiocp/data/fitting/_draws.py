"""Random values of the unknowns that the data allow, in proportion to how well.

1. Draw standardised values x from a normal distribution with the fit's correlations.
2. Skew each to match its profile interval: z = best + width · (exp(skew · x) − 1) / skew passes through both ends.
3. Where estimates trade off along a curved ridge, such draws fall off it. Move each back across the ridge, by chord
   steps, until its residuals are as the linearised model expects.
4. Replace the draws whose deviance is still implausible.
"""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from ..._errors import AccuracyWarning, ModelError, SolveError, warn
from ._profile import NOISELESS
from ._uncertainty import Uncertainty, listed

_LEVEL = 0.95  # of the intervals that the draws match
_NO_SKEW = 1e-9  # as good as 0, but safe to divide by
_NARROW = 0.05  # the variance of a combination of standardised estimates, below which it lies across a ridge
_ON_RIDGE = 0.3  # standard errors: a draw that is as near as this needs no correction
_CORRECTIONS = 6
_IMPLAUSIBLE = 1e-5  # the chance of a deviance beyond which a draw is replaced
_MANY_REPLACED = 0.1  # a share that deserves a warning
_ROUNDS = 8  # of drawing more, to make up for draws that were rejected
_SURPLUS = 1.05  # a few more than seem to be needed, since a larger batch is cheaper than another
_MOST_SURPLUS = 10
_PROPOSAL_GROWTH = 4  # from one round of proposals to the next, while too few are within the bounds
_MOST_PROPOSALS = 200_000
_FAILED = 1e100  # the residuals of a draw that cannot be integrated
_TINY = 1e-300


def draw_estimates(uncertainty: Uncertainty, count: int, seed: int | None) -> np.ndarray:
    """(count, unknowns), in the units of the fit's `z`."""
    _check_determined(uncertainty)
    sampler = _RidgeSampler(uncertainty, seed)
    kept = np.zeros((0, len(uncertainty.errors)))
    tried = 0
    for _ in range(_ROUNDS):
        tries_per_draw = min(_SURPLUS * (tried + 1) / (len(kept) + 1), _MOST_SURPLUS)
        with np.errstate(all="ignore"):
            proposals = sampler.propose(int((count - len(kept)) * tries_per_draw) + 2)
            kept = np.vstack([kept, sampler.plausible(proposals)])
        tried += len(proposals)
        if len(kept) >= count:
            break
    if len(kept) < count:
        raise SolveError("Hardly any draws about the estimates fit the data. Estimate fewer values, or observe more.")
    if tried - len(kept) > max(_MANY_REPLACED * tried, 2):
        warn(
            f"{1 - len(kept) / tried:.0%} of the draws did not fit the data and were replaced, so the rest may "
            "understate the uncertainty. The data hardly determine the estimates: compare with .intervals().",
            AccuracyWarning,
        )
    return kept[:count]


def _check_determined(uncertainty: Uncertainty) -> None:
    names = uncertainty.objective.predictor.unknowns
    undetermined = [name for name, error in zip(names, uncertainty.errors, strict=True) if not np.isfinite(error)]
    if undetermined or np.isnan(uncertainty.quantile(_LEVEL)):
        raise ModelError(
            f"The data do not determine {listed(undetermined or names)}, so there is nothing to draw from. Fix such "
            "values in the model and fit again, or give them ranges of your own with ep.sample."
        )


class _RidgeSampler:
    """`x` is standardised draws: (draws, unknowns). Residuals are in units of their standard deviation."""

    def __init__(self, uncertainty: Uncertainty, seed: int | None) -> None:
        self._uncertainty = uncertainty
        self._objective = uncertainty.objective
        self._best = uncertainty.best
        self._random = np.random.default_rng(seed)
        self._residual_unit = np.sqrt(uncertainty.unit_rises.max())
        self._quantile = uncertainty.quantile((1 + _LEVEL) / 2)

        errors = np.maximum(uncertainty.errors, _TINY)
        correlation = uncertainty.covariance / errors / errors[:, None]
        self._variances, self._axes = np.linalg.eigh(correlation)

        predictor = self._objective.predictor
        lower_ends, upper_ends = uncertainty.intervals(_LEVEL).T
        below = np.abs(lower_ends - self._best.z)
        above = np.abs(upper_ends - self._best.z)
        # An end that is a bound is not the data's, and so gives no skew.
        unskewed = (lower_ends <= predictor.lower) | (upper_ends >= predictor.upper) | (below * above == 0)
        with np.errstate(all="ignore"):
            self._skew = np.where(unskewed | (above == below), _NO_SKEW, np.log(above / below) / self._quantile)
            self._width = np.where(unskewed, errors, above * self._skew / np.expm1(self._skew * self._quantile))

    def propose(self, count: int) -> np.ndarray:
        """Step 1: up to `count` standardised draws that are within the bounds."""
        unknown_count = len(self._width)
        widening = self._quantile / ndtri((1 + _LEVEL) / 2)  # from the normal quantile to Student's
        proposals = np.zeros((0, unknown_count))
        size = count
        for _ in range(_ROUNDS):
            independent = self._random.standard_normal((size, unknown_count)) * np.sqrt(np.abs(self._variances))
            x = (independent @ self._axes.T) * widening
            proposals = np.vstack([proposals, x[self._within_bounds(x)]])
            if len(proposals) >= count:
                break
            size = min(_PROPOSAL_GROWTH * size, max(count, _MOST_PROPOSALS))
        return proposals[:count]

    def plausible(self, x: np.ndarray) -> np.ndarray:
        """Steps 2 to 4: the values z of those proposals that fit the data."""
        uncertainty = self._uncertainty
        is_noiseless = (uncertainty.errors < NOISELESS * np.maximum(np.abs(self._best.z), 1)).all()
        if not len(x) or is_noiseless:
            return self._skewed(x)
        corrected, residuals = self._onto_ridge(x)
        rise = np.sum(residuals**2, axis=1) - self._best.deviance / self._residual_unit**2
        widening = uncertainty.quantile(ndtr(2.0)) / 2  # Student's, at two standard errors
        limit = chdtri(x.shape[1], _IMPLAUSIBLE) * widening**2
        return self._skewed(corrected[rise < limit])

    def _skewed(self, x: np.ndarray) -> np.ndarray:
        return self._best.z + self._width * np.expm1(self._skew * x) / self._skew

    def _within_bounds(self, x: np.ndarray) -> np.ndarray:
        predictor = self._objective.predictor
        points = self._skewed(x)
        return np.all((points >= predictor.lower) & (points <= predictor.upper), axis=1)

    def _residuals(self, x: np.ndarray) -> np.ndarray:
        residuals = self._objective.noise.residuals(self._objective.means(self._skewed(x)))
        return np.nan_to_num(residuals / self._residual_unit, nan=_FAILED)

    def _onto_ridge(self, proposals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Step 3: the corrected draws, and their residuals."""
        best_residuals, by_mean = self._objective.noise.linearised(self._best.means)
        jacobian = by_mean[:, None] * self._best.jacobian * self._width / self._residual_unit
        expected = best_residuals / self._residual_unit + proposals @ jacobian.T
        across = self._axes[:, self._variances < _NARROW]
        basis, triangle = np.linalg.qr(jacobian @ across)

        x = proposals.copy()
        residuals = self._residuals(x)
        for _ in range(_CORRECTIONS):
            gaps = (residuals - expected) @ basis  # in standard errors
            distances = np.linalg.norm(gaps, axis=1)
            integrated = (np.abs(residuals) < _FAILED).all(axis=1)
            astray = np.flatnonzero((distances > _ON_RIDGE) & integrated)
            if not len(astray):
                break
            trials = x[astray] - gaps[astray] @ np.linalg.pinv(triangle).T @ across.T
            allowed = self._within_bounds(trials)
            if not allowed.any():
                break
            astray = astray[allowed]
            trials = trials[allowed]
            trial_residuals = self._residuals(trials)
            closer = np.linalg.norm((trial_residuals - expected[astray]) @ basis, axis=1) < distances[astray]
            x[astray[closer]] = trials[closer]
            residuals[astray[closer]] = trial_residuals[closer]
        return x, residuals
