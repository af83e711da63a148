"""How reports scatter about the model. Each noise gives residuals whose squares sum to its deviance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar, nnls
from scipy.special import betaln, gammaln, xlogy

NOISES = ("normal", "poisson", "negative_binomial")
TINY_MEAN = 1e-12  # stands in for a mean of 0 or less, under which a count is impossible
# The negative binomial's k is sought between these. Beyond the upper one no count can tell it from Poisson's.
_DISPERSIONS = (1e-3, 1e9)
_REWEIGHINGS = 6
_LEAST_LEFT = 0.05  # of a residual: one that the fit has all but taken up says little of its variance


@dataclass(frozen=True, eq=False)
class Normal:
    """Least squares. Arrays are by observation; `columns` says which column of the data each is of.

    `growing` lists the columns of new cases, whose scatter grows with their size.
    """

    counts: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    growing: tuple[int, ...] = ()

    def residuals(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, and their derivatives by the means."""
        return (means - self.counts) * self.weights, self.weights

    def precision(self, means: np.ndarray) -> np.ndarray:
        """The root of the Fisher information of each mean, but for a factor by column."""
        return self.weights

    def variances(self, means: np.ndarray) -> np.ndarray:
        """That of each residual, as estimated by maximum likelihood."""
        squares = np.bincount(self.columns, self.residuals(means)[0] ** 2)
        return (squares / np.maximum(np.bincount(self.columns), 1))[self.columns]

    def unbiased_variances(self, means: np.ndarray, leverages: np.ndarray) -> np.ndarray:
        """For the estimates' errors. `leverages` are the shares of each residual that the fit has taken up.

        In a `growing` column it is a + bμ + cμ², as for counts with or without overdispersion.
        """
        variances = self.variances(means) / (1 - leverages.mean())
        squares = self.residuals(means)[0] ** 2 / np.maximum(1 - leverages, _LEAST_LEFT)
        for own in (self.columns == column for column in self.growing):
            if squares[own].any() and means[own].max() > 0:
                powers = np.vander(means[own].clip(min=0) / means[own].max(), 3)
                for _ in range(_REWEIGHINGS):  # a square scatters in proportion to its mean
                    scale = variances[own] + 1e-9 * variances[own].max()
                    variances[own] = powers @ nnls(powers / scale[:, None], squares[own] / scale)[0]
        return variances

    def log_likelihood(self, means: np.ndarray) -> float:
        with np.errstate(divide="ignore"):
            return -0.5 * float(np.sum(np.log(2 * np.pi * self.variances(means) / self.weights**2) + 1))

    @property
    def spreads(self) -> int:
        """How many numbers the noise itself takes from the data."""
        return len(np.unique(self.columns))


@dataclass(frozen=True, eq=False)
class Counts:
    """Counts with variance μ + μ²/k, where `dispersion` has k by column, or Poisson's if it is None."""

    counts: np.ndarray
    columns: np.ndarray
    dispersion: np.ndarray | None

    def residuals(self, means: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The signed roots of each count's deviance, and their derivatives by the means."""
        y = self.counts
        mean = np.maximum(means, TINY_MEAN)
        gap = mean - y
        # By `log1p`, since the two terms cancel to the square of a small gap.
        near = np.abs(gap) < y / 2
        own = np.where(near, -y * np.log1p(np.where(near, gap, 0) / np.where(near, y, 1)), xlogy(y, y / mean))
        if self.dispersion is None:
            half = own + gap
        else:
            k = self.dispersion[self.columns]
            half = own + (y + k) * np.log1p(gap / (y + k))
        precision = self.precision(mean)
        # Where the mean is all but the count, the deviance is Pearson's.
        close = np.abs(gap) <= 1e-6 * y
        roots = np.where(close, gap * precision, np.sign(gap) * np.sqrt(2 * np.maximum(half, 0)))
        slopes = np.where(roots == 0, precision, gap * precision**2 / np.where(roots == 0, 1, roots))
        return roots, np.where(means > TINY_MEAN, slopes, 0.0)

    def precision(self, means: np.ndarray) -> np.ndarray:
        """The root of the Fisher information of each mean."""
        mean = np.maximum(means, TINY_MEAN)
        return (mean if self.dispersion is None else mean + mean**2 / self.dispersion[self.columns]) ** -0.5

    def variances(self, means: np.ndarray) -> np.ndarray:
        return np.ones(len(self.counts))

    def log_likelihood(self, means: np.ndarray) -> float:
        k = None if self.dispersion is None else self.dispersion[self.columns]
        return _log_likelihood(self.counts, np.maximum(means, TINY_MEAN), k)

    @property
    def spreads(self) -> int:
        return 0 if self.dispersion is None else len(np.unique(self.columns))

    def dispersed_about(self, means: np.ndarray) -> Counts:
        """With the likeliest dispersion of each column, given these means."""

        def likeliest(column: int) -> float:
            y = self.counts[self.columns == column]
            mean = np.maximum(means[self.columns == column], TINY_MEAN)
            found = minimize_scalar(
                lambda log_k: -_log_likelihood(y, mean, np.exp(log_k)),
                bounds=np.log(_DISPERSIONS), method="bounded", options={"xatol": 1e-8},
            )  # fmt: skip
            return _DISPERSIONS[1] if -found.fun <= _log_likelihood(y, mean, None) + 1e-6 else float(np.exp(found.x))

        assert self.dispersion is not None
        return replace(self, dispersion=np.array([likeliest(column) for column in range(len(self.dispersion))]))

    @property
    def shown_dispersion(self) -> list[float]:
        """Infinite where the counts scatter no more than Poisson's."""
        return (
            []
            if self.dispersion is None
            else np.where(self.dispersion < _DISPERSIONS[1], self.dispersion, np.inf).tolist()
        )


def _log_likelihood(y: np.ndarray, mean: np.ndarray, k: np.ndarray | float | None) -> float:
    if k is None:
        return float(np.sum(xlogy(y, mean) - mean - gammaln(y + 1)))
    return float(np.sum(-betaln(k, y + 1) - np.log(k + y) - k * np.log1p(mean / k) + xlogy(y, mean / (k + mean))))


Noise = Normal | Counts
