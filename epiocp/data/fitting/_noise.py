"""How reports scatter about the model. Each noise gives residuals whose squares sum to its deviance.

For a count y with mean μ, a weight w and a dispersion k, the squared residual is

    normal              w² (μ − y)²
    Poisson             2 [y log(y/μ) + μ − y]
    negative binomial   2 [y log(y/μ) + (y + k) log((μ + k)/(y + k))]

Arrays have an entry for each observation that is fitted, and `columns` says which column of the data each is from.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar, nnls
from scipy.special import betaln, gammaln, xlogy

NOISES = ("normal", "poisson", "negative_binomial")
TINY_MEAN = 1e-12  # stands in for a mean of 0 or less, under which a count is impossible

_LEAST_DISPERSION = 1e-3
_POISSON_DISPERSION = 1e9  # beyond it, no count can tell the negative binomial from Poisson's distribution
_DISPERSION_TOL = 1e-8  # of log k
_NEGLIGIBLE_GAIN = 1e-6  # in log-likelihood
_PEARSON_GAP = 1e-6  # of a count: for a mean as near as this, the deviance is Pearson's
_VARIANCE_TERMS = 3  # a + bμ + cμ²
_REWEIGHTINGS = 6
_LEAST_VARIANCE = 1e-9  # of the largest, so that no weight is infinite
_LEAST_LEFT = 0.05  # of a residual: one that the fit has all but taken up says little of its variance


@dataclass(frozen=True, eq=False)
class Normal:
    """Least squares. `incidence_columns` are those of new cases, whose scatter grows with their size."""

    counts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    incidence_columns: tuple[int, ...] = ()

    @property
    def parameter_count(self) -> int:
        """How many numbers the noise itself takes from the data: a variance for each column."""
        return len(np.unique(self.columns))

    def residuals(self, means: np.ndarray) -> np.ndarray:
        return (means - self.counts) * self.weights

    def linearised(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their derivatives by the means."""
        return self.residuals(means), self.weights

    def precision(self, means: np.ndarray) -> np.ndarray:
        """The root of the Fisher information of each mean, but for a factor by column."""
        return self.weights

    def log_likelihood(self, means: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            terms = np.log(2 * np.pi * self._likeliest_variances(means) / self.weights**2) + 1
            return -0.5 * float(np.sum(terms))

    def unbiased_variances(self, means: np.ndarray, leverages: np.ndarray) -> np.ndarray:
        """That of each residual. `leverages` are the shares of each that the fit has taken up."""
        variances = self._likeliest_variances(means) / (1 - leverages.mean())
        squares = self.residuals(means) ** 2 / np.maximum(1 - leverages, _LEAST_LEFT)
        for column in self.incidence_columns:
            rows = self.columns == column
            if squares[rows].any() and means[rows].max() > 0:
                variances[rows] = _variance_curve(means[rows], squares[rows], guess=variances[rows])
        return variances

    def _likeliest_variances(self, means: np.ndarray) -> np.ndarray:
        """That of each residual, which is the mean square of its column."""
        sums = np.bincount(self.columns, self.residuals(means) ** 2)
        sizes = np.maximum(np.bincount(self.columns), 1)
        return (sums / sizes)[self.columns]


def _variance_curve(means: np.ndarray, squares: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Fit a + bμ + cμ² to the squared residuals, as suits counts with or without overdispersion.

    The least squares are reweighted, since a square scatters in proportion to its own mean.
    """
    powers = np.vander(means.clip(min=0) / means.max(), _VARIANCE_TERMS)
    variances = guess
    for _ in range(_REWEIGHTINGS):
        scale = variances + _LEAST_VARIANCE * variances.max()
        coefficients, _ = nnls(powers / scale[:, None], squares / scale)
        variances = powers @ coefficients
    return variances


@dataclass(frozen=True, eq=False)
class CountNoise:
    """Counts with variance μ + μ²/k, where `dispersion` has k by column. If that is None, they are Poisson's."""

    counts: np.ndarray
    columns: np.ndarray
    dispersion: np.ndarray | None

    @property
    def parameter_count(self) -> int:
        """How many numbers the noise itself takes from the data."""
        return 0 if self.dispersion is None else len(np.unique(self.columns))

    @property
    def shown_dispersion(self) -> list[float]:
        """By column. It is infinite where the counts scatter no more than Poisson's."""
        if self.dispersion is None:
            return []
        return np.where(self.dispersion < _POISSON_DISPERSION, self.dispersion, np.inf).tolist()

    def residuals(self, means: np.ndarray) -> np.ndarray:
        """The signed root of each count's deviance."""
        mean = np.maximum(means, TINY_MEAN)
        gap = mean - self.counts
        pearson = gap * self.precision(mean)
        signed_root = np.sign(gap) * np.sqrt(2 * np.maximum(self._half_deviance(mean), 0))
        return np.where(np.abs(gap) <= _PEARSON_GAP * self.counts, pearson, signed_root)

    def linearised(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their derivatives by the means: r' = (μ − y) / (r · variance)."""
        residuals = self.residuals(means)
        gap = np.maximum(means, TINY_MEAN) - self.counts
        precision = self.precision(means)
        is_exact = residuals == 0
        slopes = np.where(is_exact, precision, gap * precision**2 / np.where(is_exact, 1, residuals))
        return residuals, np.where(means > TINY_MEAN, slopes, 0.0)

    def precision(self, means: np.ndarray) -> np.ndarray:
        """The root of the Fisher information of each mean."""
        mean = np.maximum(means, TINY_MEAN)
        variance = mean if self.dispersion is None else mean + mean**2 / self.dispersion[self.columns]
        return variance**-0.5

    def log_likelihood(self, means: np.ndarray) -> float:
        mean = np.maximum(means, TINY_MEAN)
        if self.dispersion is None:
            return _poisson_log_likelihood(self.counts, mean)
        return _negative_binomial_log_likelihood(self.counts, mean, self.dispersion[self.columns])

    def with_likeliest_dispersion(self, means: np.ndarray) -> CountNoise:
        assert self.dispersion is not None
        mean = np.maximum(means, TINY_MEAN)
        dispersion = []
        for column in range(len(self.dispersion)):
            rows = self.columns == column
            dispersion.append(_likeliest_dispersion(self.counts[rows], mean[rows]))
        return replace(self, dispersion=np.array(dispersion))

    def _half_deviance(self, mean: np.ndarray) -> np.ndarray:
        y = self.counts
        gap = mean - y
        # Near the count we use `log1p`, since the two terms cancel to the square of a small gap.
        is_near = np.abs(gap) < y / 2
        relative_gap = np.where(is_near, gap, 0) / np.where(is_near, y, 1)
        first_term = np.where(is_near, -y * np.log1p(relative_gap), xlogy(y, y / mean))
        if self.dispersion is None:
            return first_term + gap
        k = self.dispersion[self.columns]
        return first_term + (y + k) * np.log1p(gap / (y + k))


def _poisson_log_likelihood(y: np.ndarray, mean: np.ndarray) -> float:
    return float(np.sum(xlogy(y, mean) - mean - gammaln(y + 1)))


def _negative_binomial_log_likelihood(y: np.ndarray, mean: np.ndarray, k: np.ndarray | float) -> float:
    log_binomial = -betaln(k, y + 1) - np.log(k + y)
    return float(np.sum(log_binomial - k * np.log1p(mean / k) + xlogy(y, mean / (k + mean))))


def _likeliest_dispersion(y: np.ndarray, mean: np.ndarray) -> float:
    result = minimize_scalar(
        lambda log_k: -_negative_binomial_log_likelihood(y, mean, np.exp(log_k)),
        bounds=np.log([_LEAST_DISPERSION, _POISSON_DISPERSION]),
        method="bounded",
        options={"xatol": _DISPERSION_TOL},
    )
    if -result.fun <= _poisson_log_likelihood(y, mean) + _NEGLIGIBLE_GAIN:
        return _POISSON_DISPERSION
    return float(np.exp(result.x))


Noise = Normal | CountNoise
