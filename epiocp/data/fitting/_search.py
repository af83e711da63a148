"""The best fit, by a multistart search.

1. Screen a fixed sample of the unknowns, in one batch of rough simulations.
2. Descend roughly from the first guess, from the sample's best valleys, and from each stretch of each date's range.
3. Polish the distinct ends that have a chance, on the true objective, and keep the best.
4. Under negative binomial noise, estimate the dispersions and the unknowns by turns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...search._sampler import even_points
from ...search._valleys import Distances, distinct, local_minima
from ._noise import CountNoise
from ._objective import FULL_TOL, Evaluation, Objective
from ._predictor import Predictor
from ._rough import BY_RATIO, KNEES, ROUGH, Iterates, RoughObjective, descend_roughly, misfit, rough_distances


@dataclass(frozen=True)
class FitSearch:
    # The sample has three parts, each with so many points.
    points_per_start: int = 15
    points_per_unknown: int = 5
    near: float = 10  # the factor on either side of the first guess that one part covers
    decades: float = 12  # of the range, below its top, that another part covers
    reach: float = 10  # times the first guess: how far the sample goes where there is no bound
    date_stretches: int = 12  # each has a start of its own, since the misfit has several valleys along a date
    mostly_stiff: float = 0.9  # if a larger share of the sample fails, the model is stiff, and not just wild values
    neighbours: int = 4  # a point that beats so many of those nearest to it marks a valley
    hopeless: float = 3  # times the best misfit, beyond which the end of a rough descent is not polished
    tie: float = 1e-8  # of the deviance: two fits that are nearer than this are equally good
    rounding: float = 1e-17  # of the data's squared norm: likewise, for data without noise
    last_steps: int = 400  # more for the best fit, if it has not converged
    dispersion_rounds: int = 50
    settled: float = 1e-6  # a gain in log-likelihood that is of no account
    interim_tol: float = 1e-7  # until then, the next change of the dispersions would undo a closer fit


_SEARCH = FitSearch()
_FIRST_GUESS = 0  # its place among the screened points, and among the rough descents


def best_fit(objective: Objective, starts: int) -> Evaluation | None:
    """The best of the local fits. With `starts=1` and no dates to scan, that from the first guess alone."""
    predictor = objective.predictor
    fits = []
    if starts > 1 or predictor.is_date.any():
        fits = _local_fits(objective, _promising_points(objective, starts))
    if not fits:
        fits = _local_fits(objective, [predictor.first_guess])
    if not fits:
        return None

    # Among equally good fits the first is kept: it is the one nearest to the user's own values.
    lowest = min(fit.deviance for fit in fits)
    good_enough = lowest * (1 + _SEARCH.tie) + _SEARCH.rounding * objective.data_norm**2
    best = next(fit for fit in fits if fit.deviance <= good_enough)
    if best.converged:
        return best
    return objective.descend(best.z, steps=_SEARCH.last_steps) or best


def with_dispersion(objective: Objective, best: Evaluation) -> tuple[Objective, Evaluation]:
    """The joint maximum over the unknowns and the dispersions, by turns. They are orthogonal, so few are needed."""
    noise = objective.noise
    if not isinstance(noise, CountNoise) or noise.dispersion is None:
        return objective, best
    for _ in range(_SEARCH.dispersion_rounds):
        before = noise.log_likelihood(best.means)
        noise = noise.with_likeliest_dispersion(best.means)
        is_settled = noise.log_likelihood(best.means) - before < _SEARCH.settled
        objective = replace(objective, noise=noise)
        best = objective.descend(best.z, tol=FULL_TOL if is_settled else _SEARCH.interim_tol) or best
        if is_settled:
            break
    return objective, best


def _local_fits(objective: Objective, points: list[np.ndarray]) -> list[Evaluation]:
    fits = [objective.descend(z) for z in points]
    return [fit for fit in fits if fit is not None]


def _promising_points(objective: Objective, starts: int) -> list[np.ndarray]:
    """Steps 1 and 2: the points to polish, with whatever came of the first guess first."""
    predictor = objective.predictor
    with np.errstate(all="ignore"):
        sample = _sample(predictor, starts)
        points = np.vstack([predictor.first_guess, sample])
        rough, means = _screen(objective, points)
        rows, knees = _rough_starts(rough, sample, means[1:], starts)
        ends = descend_roughly(rough, points[rows], knees)
        return [ends.points[k] for k in _worth_polishing(rough, ends, starts)]


def _sample(predictor: Predictor, starts: int) -> np.ndarray:
    """Points near the first guess, points across the bounds, and points across the decades that the bounds allow."""
    guess = predictor.first_guess
    reach = _SEARCH.reach * np.maximum(np.abs(guess), 1)
    low = np.where(np.isfinite(predictor.lower), predictor.lower, guess - reach)
    high = np.where(np.isfinite(predictor.upper), predictor.upper, guess + reach)

    # Each of these maps shares between 0 and 1 to values of the unknowns.
    def near_guess(shares: np.ndarray) -> np.ndarray:
        return np.clip(guess * _SEARCH.near ** (2 * shares - 1), low, high)

    def across_bounds(shares: np.ndarray) -> np.ndarray:
        return low + (high - low) * shares

    def across_decades(shares: np.ndarray) -> np.ndarray:
        """For half of the coordinates. The others stay near the guess, as seldom is all of it far out."""
        tiny = across_bounds(10 ** (-_SEARCH.decades * (2 * shares)))
        return np.where(shares < 0.5, tiny, near_guess(2 * shares - 1))

    spreads = (near_guess, across_bounds, across_decades)
    part_size = _SEARCH.points_per_start * starts + _SEARCH.points_per_unknown * len(guess)
    cube = even_points(len(spreads) * part_size, len(guess))
    parts = np.split(cube, len(spreads))
    sample = np.concatenate([spread(part) for spread, part in zip(spreads, parts, strict=True)])
    for unknown in np.flatnonzero(predictor.is_date).tolist():
        sample[:, unknown] = _on_date_grid(predictor, unknown, cube[:, unknown])
    return sample


def _on_date_grid(predictor: Predictor, unknown: int, shares: np.ndarray) -> np.ndarray:
    """For each share of the range of an estimated date, the middle of the stretch in which it lies."""
    first = predictor.definition.start_time / predictor.scales[unknown]
    last = predictor.times[-1] / predictor.scales[unknown]
    # The unknown may be a date or a length of time. Either is of use only within the span of the data.
    useful = [first, last] if predictor.first_guess[unknown] >= first else [0, last - first]
    low, high = np.clip(useful, predictor.lower[unknown], predictor.upper[unknown])
    stretches = np.floor(_SEARCH.date_stretches * shares)
    return low + (high - low) * (stretches + 0.5) / _SEARCH.date_stretches


def _screen(objective: Objective, points: np.ndarray) -> tuple[RoughObjective, np.ndarray]:
    """The rough objective that suits this model, and its means at `points`."""
    rough = RoughObjective(objective, allow_stiff=False)
    means = rough.means(points)
    if np.isnan(means).any(axis=1).mean() > _SEARCH.mostly_stiff:
        rough = RoughObjective(objective, allow_stiff=True)
        means = rough.means(points)
    return rough, means


def _rough_starts(
    rough: RoughObjective, sample: np.ndarray, means: np.ndarray, starts: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where to descend from, and the knee of each descent. The first guess is row 0, and the sample follows it."""
    is_date = rough.objective.predictor.is_date
    descents = []
    for knee in KNEES:
        ranking = np.argsort(misfit(rough.residuals(means, knee)), kind="stable")
        ranked = sample[ranking]
        ranks = local_minima(len(ranked), _distances_by_order(ranked), nearest=_SEARCH.neighbours)[: starts - 1]
        if knee == BY_RATIO:
            for dates in ranked.T[is_date]:
                _, best_of_each_stretch = np.unique(dates, return_index=True)
                ranks.extend(best_of_each_stretch)
        descents += [(row, knee) for row in {_FIRST_GUESS, *(1 + ranking[ranks])}]
    rows, knees = zip(*sorted(descents), strict=True)
    return np.array(rows), np.array(knees)


def _distances_by_order(sample: np.ndarray) -> Distances:
    """Along each axis, a distance counts the points in between, since the sample is even on no one scale."""
    places = np.column_stack([np.searchsorted(np.sort(column), column) for column in sample.T])
    return lambda k: np.linalg.norm(places - places[k], axis=1)


def _worth_polishing(rough: RoughObjective, ends: Iterates, starts: int) -> list[int]:
    """Up to `starts` distinct ends that have a chance, and beyond that number the end of the first guess."""
    objective = rough.objective
    deviance = misfit(objective.noise.residuals(ends.means))
    by_ratio = misfit(rough.residuals(ends.means, BY_RATIO))
    # Either measure may speak for a point, and neither sees below the error of a rough descent.
    floor = ROUGH.difference_step**2
    near_best = deviance <= _SEARCH.hopeless * deviance.min() + floor * objective.data_norm**2
    best_by_ratio = by_ratio <= by_ratio.min() + floor
    has_chance = (near_best | best_by_ratio) & np.isfinite(deviance)

    ranking = np.argsort(deviance, kind="stable")
    candidates = ranking[has_chance[ranking]]
    distances = rough_distances(ends.points[candidates], objective.predictor.is_date)
    valleys = candidates[distinct(len(candidates), distances, radius=1)]
    return sorted(k for place, k in enumerate(valleys) if place < starts or k == _FIRST_GUESS)
