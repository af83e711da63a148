"""What the data say about the estimates: their covariance, and intervals from the profile of the likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri, stdtrit

from ..._errors import warn
from ._noise import Normal
from ._objective import Objective, Point
from ._search import size_of

_IDLE = 1e-9  # an unknown that changes the data by a smaller share than this changes them by rounding
_SINGULAR = 1e-6
_PROFILE_TOL = 5e-3  # of an interval's end, as a share of its distance from the estimate
_PROFILE_STEPS = 20
_UNBOUNDED = 1e6  # standard errors from the estimate, beyond which the data are taken to set no limit


def listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """About the minimum `best`, in the units of its `z`.

    `covariance` is infinite on the diagonal, and NaN off it, for what the data cannot determine. `curvature` is the
    rise in deviance at one standard error of each unknown, and `spare` the observations that the unknowns leave.
    """

    objective: Objective
    best: Point
    covariance: np.ndarray
    curvature: np.ndarray
    spare: int
    _found: dict[float, np.ndarray] = field(default_factory=dict)

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    def reach(self, probability: np.ndarray | float) -> np.ndarray:
        """The quantile in standard errors: Student's where the scatter is itself estimated."""
        noise = self.objective.noise
        if not noise.spreads:
            return ndtri(probability)
        # The likeliest dispersion is too small by the unknowns' share of the data, as a likeliest variance is.
        factor = 1.0 if isinstance(noise, Normal) else np.sqrt(len(noise.counts) / max(self.spare, 1))
        return factor * stdtrit(self.spare, probability)

    def intervals(self, level: float) -> np.ndarray:
        """(unknowns, 2): how far each can go, with the others refitted, before the data reject it."""
        if level not in self._found:
            reach = float(self.reach((1 + level) / 2))
            self._found[level] = np.array(
                [[self._end(j, side * reach) for side in (-1, 1)] for j in range(len(self.best.z))]
            )
        return self._found[level]

    def _end(self, j: int, reach: float) -> float:
        """By the secant method on the root of the rise in deviance, which is nearly linear in the distance."""
        course = self.objective.course
        centre = self.best.z[j]
        error = self.errors[j]
        bound = (course.upper if reach > 0 else course.lower)[j]
        room = abs(bound - centre)
        distance = abs(reach) * error
        target = abs(reach) * np.sqrt(self.curvature[j])
        if not np.isfinite(distance) or room == 0:
            return bound
        if distance < _SINGULAR * max(abs(centre), 1):  # data without noise, whose deviance is only rounding
            return centre + np.sign(reach) * min(distance, room)
        inside, outside, anchor = (0.0, 0.0), None, self.best  # the first two are (distance, root)
        distance = distance if distance < room else room / 2
        for _ in range(_PROFILE_STEPS):
            point = self._held(anchor, j, centre + np.sign(reach) * distance)
            root = np.inf if point is None else np.sqrt(max(point.deviance - self.best.deviance, 0))
            if abs(root - target) < _PROFILE_TOL * target:
                return centre + np.sign(reach) * min(distance * target / root, room)
            if point is not None and root < target:
                if distance >= room or distance > _UNBOUNDED * error:
                    return bound
                gain = (root - inside[1]) / (distance - inside[0])
                inside = (distance, root)
                anchor = point
            else:
                outside = (distance, root)
            if outside is None:
                distance = min(distance + (target - root) / max(gain, (target - root) / (3 * distance)), room)
            elif outside[0] - inside[0] < _PROFILE_TOL * inside[0]:
                break
            else:
                share = (target - inside[1]) / (outside[1] - inside[1]) if np.isfinite(outside[1]) else 0.5
                distance = inside[0] + np.clip(share, 0.1, 0.95) * (outside[0] - inside[0])
        return bound if outside is None else centre + np.sign(reach) * outside[0]

    def _held(self, anchor: Point, j: int, value: float) -> Point | None:
        """The best fit with unknown `j` at `value`, from where the slopes at `anchor` expect it."""
        objective = self.objective
        course = self.objective.course
        slopes = anchor.slopes * objective.noise.precision(anchor.means)[:, None]
        norms = np.linalg.norm(slopes, axis=0) + 1e-300
        others = np.arange(len(norms)) != j
        drift = np.ones(len(norms))
        drift[others] = -np.linalg.lstsq((slopes / norms)[:, others], slopes[:, j], rcond=_SINGULAR)[0] / norms[others]
        # No more than most of the way to a bound, where a search would stick.
        z = np.clip(
            anchor.z + drift * (value - anchor.z[j]), *(0.9 * b + 0.1 * anchor.z for b in (course.lower, course.upper))
        )
        z[j] = value
        return objective.descend(z, 30, held=j, tol=0.1 * _PROFILE_TOL / len(slopes))


def uncertainty(names: Sequence[str], objective: Objective, best: Point) -> Uncertainty:
    """The linearised covariance, with a warning by name for what the data cannot determine."""
    noise = objective.noise
    z = best.z
    slopes = best.slopes * noise.precision(best.means)[:, None]
    covariance = np.where(np.eye(len(z)), np.inf, np.nan)
    curvature = np.ones(len(z))
    norms = np.linalg.norm(slopes, axis=0)
    acting = np.flatnonzero(norms * np.maximum(np.abs(z), 1) > _IDLE * size_of(objective))
    if idle := [name for k, name in enumerate(names) if k not in acting]:
        warn(
            f"The data cannot determine {listed(idle)}: near the fit, what is observed does not depend on "
            f"{'them' if len(idle) > 1 else 'it'}. Fix such values, or observe something that they change."
        )
    if not len(acting):
        return Uncertainty(objective, best, covariance, curvature, len(slopes))
    left, spread, right = np.linalg.svd(slopes[:, acting] / norms[acting], full_matrices=False)
    seen = spread > _SINGULAR * spread[0]
    tangled = np.linalg.norm(right[~seen], axis=0) > 1e-3
    spare = len(slopes) - int(seen.sum())
    variances = noise.variances(best.means)
    if isinstance(noise, Normal) and spare:
        variances = noise.unbiased_variances(best.means, (left[:, seen] ** 2).sum(axis=1))
    elif isinstance(noise, Normal):
        variances = variances * np.nan
        warn("There are only as many observations as estimates, so there are no standard errors.")
    # (unknowns, observations): how each estimate answers to each residual. Each column has its own variance.
    response = (right[seen].T / spread[seen]) @ left[:, seen].T / norms[acting, None]
    known = acting[~tangled]
    lengths = np.linalg.norm(response, axis=1)
    covariance[np.ix_(known, known)] = (response * variances @ response.T)[np.ix_(~tangled, ~tangled)]
    curvature[acting] = response**2 @ variances / lengths**2

    correlation = np.abs(response @ response.T / np.outer(lengths, lengths)) - np.eye(len(acting))
    vague = (np.diag(covariance)[acting] > (0.5 * z[acting]) ** 2) & ~tangled
    partners = (correlation > 0.99) & vague & ~tangled[:, None]
    for group, degree in ((tangled, "cannot"), (partners.any(axis=0) | partners.any(axis=1), "can hardly")):
        if group.any():
            warn(
                f"The data {degree} tell {listed([names[k] for k in acting[group]])} apart: a change in one is "
                "made up for by the others, so other values fit as well. Fix one of them, or observe more."
            )
    return Uncertainty(objective, best, covariance, curvature, spare)
