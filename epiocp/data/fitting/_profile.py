"""One end of a confidence interval, from the profile of the likelihood.

Hold one unknown at some distance from its estimate, and refit the others. The root of the rise in deviance is nearly
linear in that distance, so the secant method soon finds where it reaches its target.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ._objective import RANK_TOL, Evaluation, Objective

NOISELESS = 1e-6  # of an estimate's size: an error below this shows data without noise, whose deviance is rounding

_TOL = 5e-3  # of an interval's end, as a share of its distance from the estimate
_REFIT_TOL = 0.1 * _TOL  # of one observation's share of the deviance
_MOST_TRIALS = 20
_REFIT_STEPS = 30
_UNBOUNDED = 1e6  # standard errors from the estimate, beyond which the data are taken to set no limit
_MOST_GROWTH = 3  # times the distance so far: the longest step outwards
# Shares of a bracket between which the next trial lies, so that it always shrinks.
_LEAST_SHARE = 0.1
_MOST_SHARE = 0.95
# A refit starts no more than most of the way to a bound, where it would stick.
_TOWARDS_BOUND = 0.9
_SHORT_OF_BOUND = 0.1
_TINY = 1e-300


class _Height(NamedTuple):
    """A point of the profile."""

    distance: float
    root: float  # of the rise in deviance; infinite where the model cannot be integrated


@dataclass(frozen=True, eq=False)
class LikelihoodProfile:
    """Along the unknown `index`. Its standard error is `error`, at which the deviance should rise by `unit_rise`."""

    objective: Objective
    best: Evaluation
    index: int
    error: float
    unit_rise: float

    def end(self, quantile: float) -> float:
        """The value that the data reject at this signed number of standard errors, or else the bound on that side."""
        predictor = self.objective.predictor
        side = np.sign(quantile)
        estimate = self.best.z[self.index]
        bound = predictor.upper[self.index] if side > 0 else predictor.lower[self.index]
        room = abs(bound - estimate)
        linearised = abs(quantile) * self.error
        if not np.isfinite(linearised) or room == 0:
            return bound
        if linearised < NOISELESS * max(abs(estimate), 1):
            return estimate + side * min(linearised, room)

        first_trial = linearised if linearised < room else room / 2
        distance = self._crossing(abs(quantile) * np.sqrt(self.unit_rise), side, first_trial, room)
        return bound if distance is None else estimate + side * distance

    def _crossing(self, target: float, side: float, distance: float, room: float) -> float | None:
        """How far away the root of the rise is `target`, from a first trial at `distance`. None if it never is."""
        inside = _Height(distance=0.0, root=0.0)  # the farthest trial that is below the target
        inside_fit = self.best
        outside = None  # the nearest that is above it
        for _ in range(_MOST_TRIALS):
            fit = self._refit(inside_fit, self.best.z[self.index] + side * distance)
            root = np.inf if fit is None else np.sqrt(max(fit.deviance - self.best.deviance, 0))
            if abs(root - target) < _TOL * target:
                return min(distance * target / root, room)

            previous = inside
            if fit is not None and root < target:
                if distance >= room or distance > _UNBOUNDED * self.error:
                    return None
                inside = _Height(distance, root)
                inside_fit = fit
            else:
                outside = _Height(distance, root)

            if outside is None:
                distance = min(_extrapolated(previous, inside, target), room)
            elif outside.distance - inside.distance < _TOL * inside.distance:
                break
            else:
                distance = _interpolated(inside, outside, target)
        return None if outside is None else outside.distance

    def _refit(self, nearby: Evaluation, value: float) -> Evaluation | None:
        """The best fit with this unknown at `value`, from where the Jacobian of a `nearby` fit expects it."""
        predictor = self.objective.predictor
        jacobian = self.objective.weighted_jacobian(nearby)
        norms = np.linalg.norm(jacobian, axis=0) + _TINY
        others = np.arange(len(norms)) != self.index
        compensation = np.linalg.lstsq((jacobian / norms)[:, others], jacobian[:, self.index], rcond=RANK_TOL)[0]
        tangent = np.ones(len(norms))
        tangent[others] = -compensation / norms[others]

        lowest = _TOWARDS_BOUND * predictor.lower + _SHORT_OF_BOUND * nearby.z
        highest = _TOWARDS_BOUND * predictor.upper + _SHORT_OF_BOUND * nearby.z
        start = np.clip(nearby.z + tangent * (value - nearby.z[self.index]), lowest, highest)
        start[self.index] = value
        return self.objective.descend(start, steps=_REFIT_STEPS, held=self.index, tol=_REFIT_TOL / len(jacobian))


def _extrapolated(previous: _Height, latest: _Height, target: float) -> float:
    """The next distance, by the secant through two points below the target."""
    shortfall = target - latest.root
    slope = (latest.root - previous.root) / (latest.distance - previous.distance)
    least_slope = shortfall / (_MOST_GROWTH * latest.distance)
    return latest.distance + shortfall / max(slope, least_slope)


def _interpolated(inside: _Height, outside: _Height, target: float) -> float:
    """The next distance, by the secant through two points on either side of the target."""
    share = (target - inside.root) / (outside.root - inside.root) if np.isfinite(outside.root) else 0.5
    return inside.distance + np.clip(share, _LEAST_SHARE, _MOST_SHARE) * (outside.distance - inside.distance)
