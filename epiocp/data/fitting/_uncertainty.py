"""What the data say about the estimates: their covariance, their intervals, and which of them are not determined.

With J the weighted Jacobian, the estimates answer to the residuals by its pseudo-inverse J⁺, so their covariance is
the sandwich J⁺ diag(v) J⁺ᵀ, where v has the variance of each residual. J⁺ comes from the singular values of J with its
columns scaled to length 1. An unknown that has a part in the null space is confounded with others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from scipy.special import ndtri, stdtrit

from ..._errors import warn
from ._noise import CountNoise, Noise, Normal
from ._objective import RANK_TOL, Evaluation, Objective
from ._profile import LikelihoodProfile

_NO_EFFECT = 1e-9  # an unknown that changes the data by a smaller share than this changes them only by rounding
_IN_NULL_SPACE = 1e-3  # the length of an unknown's part in it, beyond which it is confounded
# An estimate can hardly be told from another if its error is above this share of its value, and they are so correlated.
_VAGUE = 0.5
_CORRELATED = 0.99


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """About the minimum `best`, in the units of its `z`."""

    objective: Objective
    best: Evaluation
    covariance: np.ndarray  # for what the data cannot determine, infinite on the diagonal and NaN off it
    unit_rises: np.ndarray  # by unknown: the rise in deviance at one standard error
    degrees_of_freedom: int
    _intervals: dict[float, np.ndarray] = field(default_factory=dict)  # by level, since each takes many refits

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def quantile(self, probability: float) -> float:
        """In standard errors: the normal one, or Student's where the scatter is itself estimated."""
        noise = self.objective.noise
        if not noise.parameter_count:
            return float(ndtri(probability))
        student = float(stdtrit(self.degrees_of_freedom, probability))
        if isinstance(noise, Normal):
            return student
        # The likeliest dispersion is too small by the unknowns' share of the data, as a likeliest variance is.
        return np.sqrt(len(noise.counts) / max(self.degrees_of_freedom, 1)) * student

    def intervals(self, level: float) -> np.ndarray:
        """(unknowns, 2): how far each can go, with the others refitted, before the data reject it."""
        if level not in self._intervals:
            quantile = self.quantile((1 + level) / 2)
            ends = []
            for index, error in enumerate(self.errors):
                profile = LikelihoodProfile(self.objective, self.best, index, error, self.unit_rises[index])
                ends.append([profile.end(-quantile), profile.end(quantile)])
            self._intervals[level] = np.array(ends)
        return self._intervals[level]


def uncertainty_of(objective: Objective, best: Evaluation) -> Uncertainty:
    """The linearised covariance, with a warning by name for what the data cannot determine."""
    names = objective.predictor.unknowns
    covariance = np.where(np.eye(len(names)), np.inf, np.nan)
    unit_rises = np.ones(len(names))

    jacobian = objective.weighted_jacobian(best)
    norms = np.linalg.norm(jacobian, axis=0)
    has_effect = norms * np.maximum(np.abs(best.z), 1) > _NO_EFFECT * objective.data_norm
    _warn_of_no_effect(list(compress(names, ~has_effect)))
    if not has_effect.any():
        return Uncertainty(objective, best, covariance, unit_rises, degrees_of_freedom=len(jacobian))

    # From here on, arrays are by the unknowns that have an effect.
    effective = np.flatnonzero(has_effect)
    left, singular_values, right = np.linalg.svd(jacobian[:, effective] / norms[effective], full_matrices=False)
    in_range = singular_values > RANK_TOL * singular_values[0]
    confounded = np.linalg.norm(right[~in_range], axis=0) > _IN_NULL_SPACE
    pseudo_inverse = (right[in_range].T / singular_values[in_range]) @ left[:, in_range].T / norms[effective, None]
    degrees_of_freedom = len(jacobian) - int(in_range.sum())

    leverages = (left[:, in_range] ** 2).sum(axis=1)
    variances = _residual_variances(objective.noise, best.means, leverages, degrees_of_freedom)
    sandwich = pseudo_inverse * variances @ pseudo_inverse.T
    determined = effective[~confounded]
    covariance[np.ix_(determined, determined)] = sandwich[np.ix_(~confounded, ~confounded)]
    unit_rises[effective] = pseudo_inverse**2 @ variances / np.linalg.norm(pseudo_inverse, axis=1) ** 2

    vague = np.diag(covariance)[effective] > (_VAGUE * best.z[effective]) ** 2
    nearly_confounded = _nearly_confounded(pseudo_inverse, vague, confounded)
    _warn_of_confounding([names[k] for k in effective[confounded]], "cannot")
    _warn_of_confounding([names[k] for k in effective[nearly_confounded]], "can hardly")
    return Uncertainty(objective, best, covariance, unit_rises, degrees_of_freedom)


def _residual_variances(noise: Noise, means: np.ndarray, leverages: np.ndarray, degrees_of_freedom: int) -> np.ndarray:
    if isinstance(noise, CountNoise):
        return np.ones(len(means))  # the likelihood has scaled them already
    if not degrees_of_freedom:
        warn("There are only as many observations as estimates, so there are no standard errors.")
        return np.full(len(means), np.nan)
    return noise.unbiased_variances(means, leverages)


def _nearly_confounded(pseudo_inverse: np.ndarray, vague: np.ndarray, confounded: np.ndarray) -> np.ndarray:
    """By unknown: whether it is in a highly correlated pair, of which one is `vague` and neither is `confounded`."""
    lengths = np.linalg.norm(pseudo_inverse, axis=1)
    correlation = np.abs(pseudo_inverse @ pseudo_inverse.T / np.outer(lengths, lengths))
    np.fill_diagonal(correlation, 0.0)
    pairs = (correlation > _CORRELATED) & vague & np.outer(~confounded, ~confounded)
    return pairs.any(axis=0) | pairs.any(axis=1)


def _warn_of_no_effect(names: list[str]) -> None:
    if names:
        warn(
            f"The data cannot determine {listed(names)}: near the fit, what is observed does not depend on "
            f"{'them' if len(names) > 1 else 'it'}. Fix such values, or observe something that they change."
        )


def _warn_of_confounding(names: list[str], verb: str) -> None:
    if names:
        warn(
            f"The data {verb} tell {listed(names)} apart: a change in one is "
            "made up for by the others, so other values fit as well. Fix one of them, or observe more."
        )
