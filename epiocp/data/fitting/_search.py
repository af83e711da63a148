"""The best fit: screen a sample in one batch, improve its best points together, and polish what is distinct."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...search._sampler import even_points
from ...search._valleys import Distances, distinct, local_minima
from ._course import Course
from ._noise import Counts
from ._objective import Objective, Point

_DATES = 12  # stretches of a date's range, each of which has a start of its own, since the misfit has several valleys
_ROUGH_STEP = 1e-2  # of the differences in a rough descent, well above the error of a rough integration
_ROUGH_ROUNDS = 20
# Ratios find a growth rate, but can settle for the tail of an outbreak alone. Differences find its peak.
_KNEES = (1e-3, 1.0)
_DAMPINGS = np.array([1e-5, 1e-2, 1.0])  # tried side by side, since more lanes cost far less than more rounds
_STALLED = 2e-2  # the share of its misfit that a round must remove for a rough descent to go on
_SETTLED = 1e-6  # a gain in log-likelihood that is of no account
_NEIGHBOURS = 4  # a point that beats so many of those nearest to it marks a valley
_HOPELESS = 3  # times the best misfit, beyond which a point is not polished


class _Rough:
    """Rough predictions, and their misfit in something like logarithms, which finds the right growth rate from afar."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.stiff = False
        weights = objective.data.weights[objective.data.used]
        self._units = weights / (np.sqrt(np.mean((objective.noise.counts * weights) ** 2)) or 1.0)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Means, (..., observations), of points (..., unknowns)."""
        means = self.objective.means(points.reshape(-1, points.shape[-1]), rough=True, stiff=self.stiff)
        return means.reshape(*points.shape[:-1], -1)

    def residuals(self, means: np.ndarray, knee: np.ndarray | float) -> np.ndarray:
        """Differences below `knee` times the usual count, and ratios above it. `knee` may be by the first axis."""
        units = self._units / np.reshape(knee, (-1,) + (1,) * (means.ndim - 1))
        return np.arcsinh(means * units) - np.arcsinh(self.objective.noise.counts * units)


def _squares(residuals: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.sum(residuals**2, axis=-1), nan=np.inf, posinf=np.inf)


def _candidates(start: np.ndarray, lower: np.ndarray, upper: np.ndarray, cube: np.ndarray) -> np.ndarray:
    """Points near the start, across the bounds, and across the decades that the bounds allow."""
    reach = 10 * np.maximum(np.abs(start), 1)
    low = np.where(np.isfinite(lower), lower, start - reach)
    high = np.where(np.isfinite(upper), upper, start + reach)

    def near(shares: np.ndarray) -> np.ndarray:
        return np.clip(start * 10 ** (2 * shares - 1), low, high)

    first, second, third = np.split(cube, 3)
    even = low + (high - low) * second
    decades = low + (high - low) * 10 ** (-12 * (2 * third))
    return np.concatenate([near(first), even, np.where(third < 0.5, decades, near(2 * third - 1))])


def _on_date_grid(course: Course, start: np.ndarray, points: np.ndarray, cube: np.ndarray) -> np.ndarray:
    """Put each date of `points` in the middle of a stretch of its range, and return which: (dates, points)."""
    stretches = (_DATES * cube[:, course.dates].T).astype(int)
    for stretch, j in zip(stretches, np.flatnonzero(course.dates), strict=True):
        first, last = np.array([course.definition.start_time, course.times[-1]]) / course.scales[j]
        # An unknown may be a date or a length of time. Either is of use only within the span of the data.
        low, high = np.clip([first, last] if start[j] >= first else [0, last - first], course.lower[j], course.upper[j])
        points[:, j] = low + (high - low) * (stretch + 0.5) / _DATES
    return stretches


def _screened(rough: _Rough, start: np.ndarray, starts: int) -> tuple[np.ndarray, np.ndarray]:
    """Points to start from, and the knee of each: `start`, the best of a sample, and the best for each date."""
    course = rough.objective.course
    cube = even_points(3 * (15 * starts + 5 * len(start)), len(start))
    sample = _candidates(start, course.lower, course.upper, cube)
    stretches = _on_date_grid(course, start, sample, cube)
    points = np.vstack([start, sample])
    means = rough(points)
    if np.isnan(means).any(axis=1).mean() > 0.9:
        rough.stiff = True  # it is the model that is stiff, and not some wild values
        means = rough(points)
    chosen = []
    for knee in _KNEES:
        order = np.argsort(_squares(rough.residuals(means[1:], knee)), kind="stable")
        spread = [order[np.unique(stretch[order], return_index=True)[1]] for stretch in stretches if knee == _KNEES[0]]
        valleys = order[local_minima(len(order), _by_rank(sample[order]), nearest=_NEIGHBOURS)]
        chosen += [(k + 1, knee) for k in dict.fromkeys(np.concatenate([[-1], valleys[: starts - 1], *spread]))]
    rows, knees = zip(*sorted(chosen), strict=True)
    return points[list(rows)], np.array(knees)


def _improved(rough: _Rough, points: np.ndarray, knees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Levenberg and Marquardt's method from every point at once. Returns the points, and their means."""
    course = rough.objective.course
    size = points.shape[1]
    # What cannot be negative moves by factors, so that it can cross decades.
    by_factor = (course.lower >= 0) & ~course.dates

    def moved(z: np.ndarray, step: np.ndarray) -> np.ndarray:
        reach = np.where(course.dates, 1.0, np.maximum(np.abs(z), 1))
        return np.clip(np.where(by_factor, z * np.exp(step), z + step * reach), course.lower, course.upper)

    def linearised(z: np.ndarray, knee: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Means and residuals (..., observations), and the slopes of these (..., unknowns, observations)."""
        steps = np.where(moved(z, np.full(size, _ROUGH_STEP)) < course.upper, _ROUGH_STEP, -_ROUGH_STEP)[..., None]
        means = rough(moved(z[..., None, :], np.concatenate([0 * z[..., None, :], steps * np.eye(size)], axis=-2)))
        own, beside = np.split(rough.residuals(means, knee), [1], axis=-2)
        return means[..., 0, :], own[..., 0, :], np.nan_to_num((beside - own) / steps)

    points, damping = points.copy(), np.ones(len(points))
    means, residuals, slopes = linearised(points, knees)
    going = np.flatnonzero(np.isfinite(_squares(residuals)))
    for _ in range(_ROUGH_ROUNDS):
        if not len(going):
            break
        gradient = np.einsum("muo,mo->mu", slopes[going], residuals[going])
        free = np.where(gradient > 0, points[going] > course.lower, points[going] < course.upper)
        steps = _steps(slopes[going] * free[..., None], gradient * free, damping[going])
        # No step goes further than a decade, or a tenth of the data's span, where the slopes no longer hold.
        lengths = np.abs(steps / np.where(course.dates, 0.1, np.log(10))).max(axis=-1, keepdims=True)
        trials = moved(points[going, None], steps / np.maximum(lengths, 1))
        found = linearised(trials, knees[going])
        pick = np.arange(len(going)), _squares(found[1]).argmin(axis=1)
        before = _squares(residuals[going])
        after = _squares(found[1][pick])
        better = after < before
        for old, new in zip((points, means, residuals, slopes), (trials, *found), strict=True):
            old[going[better]] = new[pick][better]
        damping[going] *= np.where(better, np.array([0.1, 1.0, 3.0])[pick[1]], 100.0)
        # A failed round is worth one more with shorter steps, unless they were short already.
        again = (damping[going] <= 100) & (lengths.min(axis=(1, 2)) > _ROUGH_STEP)
        going = going[np.where(better, after < (1 - _STALLED) * before, again)]
        going = np.intersect1d(going, _leaders(points, _squares(residuals), knees, course.dates))
    return points, means


def _steps(slopes: np.ndarray, gradient: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """(points, dampings, unknowns)."""
    normal = slopes @ slopes.transpose(0, 2, 1)
    size = slopes.shape[1]
    ridges = (damping * (np.trace(normal, axis1=1, axis2=2) / size + 1e-30))[:, None] * _DAMPINGS
    systems = normal[:, None] + np.maximum(ridges, 1e-12 * normal.max(axis=(1, 2))[:, None])[..., None, None] * np.eye(
        size
    )
    return -np.linalg.solve(systems, gradient[:, None, :, None])[..., 0]


def _by_rank(sample: np.ndarray) -> Distances:
    ranks = np.column_stack([np.searchsorted(np.sort(column), column) for column in sample.T])
    return lambda k: np.linalg.norm(ranks - ranks[k], axis=1)


def _in_tolerances(points: np.ndarray, dates: np.ndarray) -> Distances:
    tolerances = np.where(dates, _ROUGH_STEP, 10 * _ROUGH_STEP * np.abs(points)) + np.finfo(float).tiny
    return lambda k: (np.abs(points - points[k]) / tolerances[k]).max(axis=1)


def _leaders(points: np.ndarray, misfits: np.ndarray, knees: np.ndarray, dates: np.ndarray) -> list[int]:
    """The descents that no other on the same misfit has overtaken in their valley."""
    order = np.argsort(misfits, kind="stable")
    leaders: list[int] = []
    for knee in _KNEES:
        rivals = order[knees[order] == knee]
        leaders.extend(rivals[local_minima(len(rivals), _in_tolerances(points[rivals], dates), radius=1)])
    return leaders


def _promising(objective: Objective, start: np.ndarray, starts: int) -> list[np.ndarray]:
    """Points to polish, with whatever came of `start` first."""
    rough = _Rough(objective)
    with np.errstate(all="ignore"):
        points, means = _improved(rough, *_screened(rough, start, starts))
        true = _squares(objective.noise.residuals(means)[0])
        by_ratio = _squares(rough.residuals(means, _KNEES[0]))
    # Either measure may speak for a point, and neither sees below the error of a rough integration.
    floor = _ROUGH_STEP**2
    hopeful = (true <= _HOPELESS * true.min() + floor * size_of(objective) ** 2) | (by_ratio <= by_ratio.min() + floor)
    order = np.argsort(true, kind="stable")
    order = order[(hopeful & np.isfinite(true))[order]]
    with np.errstate(over="ignore"):
        valleys = order[distinct(len(order), _in_tolerances(points[order], objective.course.dates), radius=1)]
    chosen = [k for place, k in enumerate(valleys) if place < starts or k == 0]
    return [points[k] for k in sorted(chosen)]


def search(objective: Objective, start: np.ndarray, starts: int) -> Point | None:
    """The best of the local fits. With `starts=1` and no dates to scan, that from `start` alone."""
    points = _promising(objective, start, starts) if starts > 1 or objective.course.dates.any() else []
    fits = [fit for z in points if (fit := objective.descend(z))] or [
        fit for z in [start] if (fit := objective.descend(z))
    ]
    if not fits:
        return None
    # Among equally good fits the first is kept: it is the one nearest to the user's own values.
    good = min(fit.deviance for fit in fits) * (1 + 1e-8) + 1e-17 * size_of(objective) ** 2
    best = next(fit for fit in fits if fit.deviance <= good)
    return best if best.converged else objective.descend(best.z, 400) or best


def size_of(objective: Objective) -> float:
    """The norm of the data, in the units of the residuals."""
    counts = objective.noise.counts
    return float(np.linalg.norm(counts * objective.noise.precision(counts))) or 1.0


def with_dispersion(objective: Objective, best: Point) -> tuple[Objective, Point]:
    """The joint maximum over the unknowns and the dispersions, by turns. They are orthogonal, so few are needed."""
    for _ in range(50):
        noise = objective.noise
        if not isinstance(noise, Counts) or noise.dispersion is None:
            break
        objective = replace(objective, noise=(better := noise.dispersed_about(best.means)))
        gain = better.log_likelihood(best.means) - noise.log_likelihood(best.means)
        # Far from the end, the next change of the dispersions would undo a closer fit.
        best = objective.descend(best.z, tol=1e-12 if gain < _SETTLED else 1e-7) or best
        if gain < _SETTLED:
            break
    return objective, best
