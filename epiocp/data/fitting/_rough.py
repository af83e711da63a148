"""Rough descents from many points at once: Levenberg and Marquardt's method, on batches of quick simulations.

The residuals are r = arcsinh(μ/c) − arcsinh(y/c), for a mean μ and a count y. That is a difference below the knee c,
and the logarithm of a ratio above it, which finds the right growth rate from afar.

In each round, every descent solves (JᵀJ + λI) step = −Jᵀr for a few dampings λ, and takes the best of those steps if
it is an improvement. J is by forward differences. The trials of all the descents are simulated in one batch.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...search._valleys import Distances, local_minima
from ._objective import Objective
from ._predictor import Predictor

# Knees, as shares of the typical count.
BY_RATIO = 1e-3  # finds a growth rate, but can settle for the tail of an outbreak alone
BY_DIFFERENCE = 1.0  # finds its peak
KNEES = (BY_RATIO, BY_DIFFERENCE)


@dataclass(frozen=True)
class RoughDescent:
    """A step is a factor's logarithm, a share of the unknown's size, or for a date a share of the data's span."""

    difference_step: float = 1e-2  # well above the error of a rough simulation
    most_rounds: int = 20
    dampings: tuple[float, ...] = (1e-5, 1e-2, 1.0)  # tried side by side: a wider batch costs far less than a round
    damping_changes: tuple[float, ...] = (0.1, 1.0, 3.0)  # for the next round, by which of those did best
    failure_damping: float = 100.0  # the change after a round that gains nothing
    most_damping: float = 100.0  # beyond which a failed round is the last
    least_damping: float = 1e-12  # of the largest entry of JᵀJ, so that the system can be solved
    least_curvature: float = 1e-30  # likewise, where J is 0
    # The longest steps, beyond which the Jacobian no longer holds.
    longest_step: float = float(np.log(10))
    longest_date_step: float = 0.1
    least_gain: float = 2e-2  # the share of its misfit that a round must remove for a descent to go on
    # How near two descents to the same minimum come to each other.
    same_value: float = 0.1
    same_date: float = 1e-2


ROUGH = RoughDescent()


@dataclass(frozen=True, eq=False)
class RoughObjective:
    objective: Objective
    allow_stiff: bool

    def means(self, points: np.ndarray) -> np.ndarray:
        """(..., observations), for points (..., unknowns). NaN where the simulation fails."""
        flat = points.reshape(-1, points.shape[-1])
        predictions = self.objective.predictor.predict_roughly(flat, allow_stiff=self.allow_stiff)
        return self.objective.data.means(predictions).reshape(*points.shape[:-1], -1)

    def residuals(self, means: np.ndarray, knee: np.ndarray | float) -> np.ndarray:
        """In the shape of `means`. `knee` is one number, or one for each place on their first axis."""
        data = self.objective.data
        counts = self.objective.noise.counts
        weights = data.weights[data.used]
        typical_count = np.sqrt(np.mean((counts * weights) ** 2)) or 1.0
        knees = np.reshape(knee, (-1,) + (1,) * (means.ndim - 1))
        factors = weights / typical_count / knees
        return np.arcsinh(means * factors) - np.arcsinh(counts * factors)


def misfit(residuals: np.ndarray) -> np.ndarray:
    """The sum of squares over the last axis. It is infinite for a point that failed."""
    return np.nan_to_num(np.sum(residuals**2, axis=-1), nan=np.inf, posinf=np.inf)


def rough_distances(points: np.ndarray, is_date: np.ndarray) -> Distances:
    """In units of a rough descent's error, so that points within 1 of each other are the same minimum."""
    tolerances = np.where(is_date, ROUGH.same_date, ROUGH.same_value * np.abs(points)) + np.finfo(float).tiny
    return lambda k: (np.abs(points - points[k]) / tolerances[k]).max(axis=1)


class Iterates(NamedTuple):
    """Points, with the residuals linearised about each."""

    points: np.ndarray  # (..., unknowns)
    means: np.ndarray  # (..., observations)
    residuals: np.ndarray  # (..., observations)
    slopes: np.ndarray  # Jᵀ: (..., unknowns, observations)

    def select(self, *index: np.ndarray) -> Iterates:
        return Iterates(*(array[index] for array in self))

    def overwrite(self, rows: np.ndarray, new: Iterates) -> None:
        for array, new_rows in zip(self, new, strict=True):
            array[rows] = new_rows


def descend_roughly(rough: RoughObjective, starts: np.ndarray, knees: np.ndarray) -> Iterates:
    """Where a descent from each of `starts` ends, under its own knee."""
    predictor = rough.objective.predictor
    current = _linearise(rough, starts.copy(), knees)
    damping = np.ones(len(starts))
    active = np.flatnonzero(np.isfinite(misfit(current.residuals)))
    for _ in range(ROUGH.most_rounds):
        if not len(active):
            break
        before = current.select(active)
        steps = _damped_steps(predictor, before, damping[active])
        longest = np.where(predictor.is_date, ROUGH.longest_date_step, ROUGH.longest_step)
        lengths = np.abs(steps / longest).max(axis=-1, keepdims=True)
        trial_points = _moved(predictor, before.points[:, None], steps / np.maximum(lengths, 1))
        trials = _linearise(rough, trial_points, knees[active])

        best_trial = misfit(trials.residuals).argmin(axis=1)
        after = trials.select(np.arange(len(active)), best_trial)
        old_misfit = misfit(before.residuals)
        new_misfit = misfit(after.residuals)
        improved = new_misfit < old_misfit
        current.overwrite(active[improved], after.select(improved))
        damping[active] *= np.where(improved, np.array(ROUGH.damping_changes)[best_trial], ROUGH.failure_damping)

        gaining = new_misfit < (1 - ROUGH.least_gain) * old_misfit
        # A failed round is worth one more with shorter steps, unless they were short already.
        can_retry = (damping[active] <= ROUGH.most_damping) & (lengths.min(axis=(1, 2)) > ROUGH.difference_step)
        active = active[np.where(improved, gaining, can_retry)]
        active = np.intersect1d(active, _leaders(current, knees, predictor.is_date))
    return current


def _moved(predictor: Predictor, points: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Within the bounds. What cannot be negative moves by factors, so that it can cross decades."""
    by_factor = (predictor.lower >= 0) & ~predictor.is_date
    sizes = np.where(predictor.is_date, 1.0, np.maximum(np.abs(points), 1))
    moved = np.where(by_factor, points * np.exp(steps), points + steps * sizes)
    return np.clip(moved, predictor.lower, predictor.upper)


def _linearise(rough: RoughObjective, points: np.ndarray, knees: np.ndarray) -> Iterates:
    """By forward differences, or by backward ones next to an upper bound."""
    predictor = rough.objective.predictor
    count = points.shape[-1]
    step = ROUGH.difference_step
    has_room = _moved(predictor, points, np.full(count, step)) < predictor.upper
    steps = np.where(has_room, step, -step)[..., None]

    # A new axis has the point itself, and then its neighbour along each unknown.
    centres = points[..., None, :]
    offsets = np.concatenate([np.zeros_like(centres), steps * np.eye(count)], axis=-2)
    means = rough.means(_moved(predictor, centres, offsets))
    residuals = rough.residuals(means, knees)
    slopes = np.nan_to_num((residuals[..., 1:, :] - residuals[..., :1, :]) / steps)
    return Iterates(points, means[..., 0, :], residuals[..., 0, :], slopes)


def _damped_steps(predictor: Predictor, iterates: Iterates, damping: np.ndarray) -> np.ndarray:
    """(points, dampings, unknowns). An unknown that presses against its bound stays there."""
    gradient = np.einsum("muo,mo->mu", iterates.slopes, iterates.residuals)
    is_free = np.where(gradient > 0, iterates.points > predictor.lower, iterates.points < predictor.upper)
    gradient = gradient * is_free
    slopes = iterates.slopes * is_free[..., None]

    count = slopes.shape[1]
    normal = slopes @ slopes.transpose(0, 2, 1)
    mean_curvature = np.trace(normal, axis1=1, axis2=2) / count + ROUGH.least_curvature
    lam = (damping * mean_curvature)[:, None] * np.array(ROUGH.dampings)
    lam = np.maximum(lam, ROUGH.least_damping * normal.max(axis=(1, 2))[:, None])
    systems = normal[:, None] + lam[..., None, None] * np.eye(count)
    return -np.linalg.solve(systems, gradient[:, None, :, None])[..., 0]


def _leaders(iterates: Iterates, knees: np.ndarray, is_date: np.ndarray) -> list[int]:
    """The descents that no other with the same knee has overtaken on the way to the same minimum."""
    ranking = np.argsort(misfit(iterates.residuals), kind="stable")
    leaders: list[int] = []
    for knee in KNEES:
        rivals = ranking[knees[ranking] == knee]
        distances = rough_distances(iterates.points[rivals], is_date)
        leaders.extend(rivals[local_minima(len(rivals), distances, radius=1)])
    return leaders
