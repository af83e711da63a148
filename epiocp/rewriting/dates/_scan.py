"""The valleys of the cost over the free dates, from a scan of their whole range.

1. Simulate evenly spread choices of the dates, and give each a merit: its cost, with a penalty on broken limits.
2. Keep the local minima of the merit. With many unknowns, add the best point of a differential evolution.
3. Scan again around each, in ever smaller boxes.
4. Drop those that no ridge parts from a better one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from ...search._sampler import even_points
from ...search._valleys import distinct, local_minima, parted_by_ridges
from ...simulation._piecewise import Piecewise
from ...simulation.batch._own_edges import RunScores
from ._space import DateChoices, DateSpace
from ._survey import Survey
from ._timeline import Timeline


@dataclass(frozen=True)
class _Scanning:
    per_unknown: int = 400  # choices in the first scan
    per_unknown_coarse: int = 100  # with controls, which it cannot choose well, or for a stiff model
    work: float = 3e8  # operations, about a second's worth: a large model gets fewer choices
    fewest: int = 48  # but even that gets these
    oversampling: int = 16  # the most points that are drawn for a choice: dates out of order are thrown away

    spread_quantile: float = 0.75  # the unit of merit is the range from the least cost to this quantile
    penalty: float = 30.0  # breaking a limit by a thirtieth weighs one such unit
    same_merit: float = 1e-6  # merits that are this near to each other are the same

    radius: float = 1.5  # in spacings of the points: a local minimum beats all that are this near
    largest_radius: float = 0.25  # of the ranges
    least_radius: float = 1 / 64  # finer valleys than this are the roughness of the scan, or of a hold
    most_valleys: int = 12
    least_depth: float = 0.1  # of the best valley's: a shallower dip is a ripple where the dates have no effect

    zooms: int = 5  # further scans around each valley, each at half the width of the last
    zooms_if_stiff: int = 1
    zoom_share: float = 0.25  # of the first scan's choices: those in one zoom, for all the valleys together
    fewest_in_zoom: int = 4  # for one valley


@dataclass(frozen=True)
class _Evolving:
    dimensions: int = 3  # with this many unknowns the scan's points lie far apart, and its best ones are evolved
    population: int = 16  # for each unknown
    trials: int = 2  # in all, for each choice in the scan
    recombination: float = 0.9  # high, since the valleys slant across the axes
    settled: float = 1e-3  # it ends once the population's merits spread by less


_SCANNING = _Scanning()
_EVOLVING = _Evolving()


class Valley(NamedTuple):
    p: np.ndarray
    policy: Piecewise
    promising: bool  # it is clearly better than most choices, and breaks its limits no more than the best one


class _RatedPoints(NamedTuple):
    points: np.ndarray  # (points, dimensions)
    merits: np.ndarray  # infinite for one that has no cost
    violations: np.ndarray  # the sum of its relative breaches

    def take(self, rows: np.ndarray | list[int]) -> _RatedPoints:
        return _RatedPoints(self.points[rows], self.merits[rows], self.violations[rows])

    def followed_by(self, others: _RatedPoints) -> _RatedPoints:
        return _RatedPoints(*(np.concatenate(pair) for pair in zip(self, others, strict=True)))


class _MeritFunction:
    """merit = (cost - least) / spread + penalty Σ max(excess / scale, 0), in units that the `first` scan sets."""

    def __init__(self, timeline: Timeline, space: DateSpace, survey: Survey, first: RunScores) -> None:
        self._timeline = timeline
        self._space = space
        self._survey = survey
        known = np.isfinite(first.costs)
        least, high = np.quantile(first.costs[known], [0.0, _SCANNING.spread_quantile])
        self._least = least
        self._spread = high - least or abs(least) or 1.0
        scales = np.median(first.scales[known], axis=0)
        self._scales = np.where(scales > 0, scales, 1.0)

    def __call__(self, points: np.ndarray) -> _RatedPoints:
        choices = self._space.choices(points)
        return self.rate(choices, self._survey(choices))

    def rate(self, choices: DateChoices, scores: RunScores) -> _RatedPoints:
        violations = np.maximum(scores.excess / self._scales, 0).sum(axis=1)
        merits = (scores.costs - self._least) / self._spread + _SCANNING.penalty * violations
        valid = np.isfinite(merits) & self._timeline.keeps_written_order(choices.p)
        return _RatedPoints(choices.points, np.where(valid, merits, np.inf), violations)


def valleys(timeline: Timeline, space: DateSpace, deadline: float, policy: Piecewise | None = None) -> list[Valley]:
    """The valleys, the lowest first, under `policy` or else under constant controls."""
    stated = timeline.stated

    def valley(choices: DateChoices, row: int, *, promising: bool) -> Valley:
        constant = Piecewise.constant(choices.levels[row], stated.start_time, stated.horizon[1])
        return Valley(choices.p[row], policy or constant, promising)

    survey = Survey(timeline, policy, deadline)
    choices, scores = _first_scan(survey, _even_choices(timeline, space))
    if not np.isfinite(scores.costs).any():  # the solver will say why
        return [valley(choices, 0, promising=True)]
    merit = _MeritFunction(timeline, space, survey, scores)
    scan = merit.rate(choices, scores)

    spacing = len(scan.points) ** (-1 / space.dimensions)
    radius = np.clip(_SCANNING.radius * spacing, _SCANNING.least_radius, _SCANNING.largest_radius)
    minima = _best_minima(scan, space.dates, radius)
    # With controls the scan is only a guide, and its best point is not worth such care.
    if space.dimensions >= _EVOLVING.dimensions and not stated.controls:
        minima = _with_evolved(merit, scan, minima)
    if policy is None:  # under a policy, the valleys are only sites for probes
        zooms = _SCANNING.zooms_if_stiff if _is_stiff(scores) else _SCANNING.zooms
        minima = _zoomed(merit, minima, radius, zooms, scanned=len(scan.points))
    minima = _parted(merit, _best_minima(minima, space.dates, radius / 2))

    promising = _are_promising(minima, typical_merit=np.median(scan.merits))
    lowest = space.choices(minima.points)
    return [valley(lowest, row, promising=bool(promising[row])) for row in range(len(promising))]


def _even_choices(timeline: Timeline, space: DateSpace) -> DateChoices:
    """Choices that fill the space evenly, where the dates are in the order in which they are written."""
    per_unknown = _SCANNING.per_unknown_coarse if timeline.stated.controls else _SCANNING.per_unknown
    count = per_unknown * space.dimensions
    for drawn in (count, _SCANNING.oversampling * count):
        choices = space.choices(even_points(drawn, space.dimensions))
        in_order = np.flatnonzero(timeline.keeps_written_order(choices.p))
        if len(in_order) >= count:
            break
    if not len(in_order):
        pairs = ", ".join(f"{early} <= {late}" for early, late in timeline.written_pairs)
        raise ModelError(
            f"No values were found within the bounds of {', '.join(timeline.variables)} that keep the dates in the "
            f"order in which they are written ({pairs}). Write each date as the one before it plus a free duration."
        )
    return choices.take(in_order[:count])


def _first_scan(survey: Survey, choices: DateChoices) -> tuple[DateChoices, RunScores]:
    """As many of `choices` as can be afforded, and their scores. The first few show whether the model is stiff."""
    pilot = survey(choices.take(slice(_SCANNING.fewest)))
    count = min(len(choices.p), int(_SCANNING.work / survey.work))
    if _is_stiff(pilot):
        count = min(count, _SCANNING.per_unknown_coarse * choices.points.shape[1])
    if count <= _SCANNING.fewest:
        return choices.take(slice(_SCANNING.fewest)), pilot
    rest = survey(choices.take(slice(_SCANNING.fewest, count)))
    scores = RunScores(*(np.concatenate(pair) for pair in zip(pilot, rest, strict=True)))
    return choices.take(slice(count)), scores


def _is_stiff(scores: RunScores) -> bool:
    """Whether most choices had to be simulated one by one, which makes each of them dear."""
    return bool(np.count_nonzero(scores.stiff) > len(scores.stiff) / 2)


def _best_minima(rated: _RatedPoints, dates: int, radius: float) -> _RatedPoints:
    """The best points that have no better one with its dates within `radius`, the best first. A plateau counts once."""
    from scipy.spatial.distance import cdist

    by_merit = np.argsort(rated.merits, kind="stable")
    ranked = rated.take(by_merit[np.isfinite(rated.merits[by_merit])])
    places = ranked.points[:, :dates].copy()

    def distances(rank: int) -> np.ndarray:
        return cdist(places[[rank]], places, "chebyshev")[0]

    minima = ranked.take(local_minima(len(places), distances, radius=radius))
    merits = minima.merits
    unequal = distinct(len(merits), lambda rank: np.abs(merits - merits[rank]), radius=_SCANNING.same_merit)
    return minima.take(unequal[: _SCANNING.most_valleys])


def _with_evolved(merit: _MeritFunction, scan: _RatedPoints, minima: _RatedPoints) -> _RatedPoints:
    """`minima`, after the best point of a differential evolution, which can follow a narrow, slanting valley."""
    from scipy.optimize import differential_evolution

    dimensions = scan.points.shape[1]
    population = scan.points[np.argsort(scan.merits)][: _EVOLVING.population * dimensions]
    if len(population) < _EVOLVING.population:
        return minima
    with np.errstate(invalid="ignore"):
        result = differential_evolution(
            lambda columns: merit(columns.T).merits,
            bounds=[(0, 1)] * dimensions,
            init=population,
            strategy="randtobest1bin",
            recombination=_EVOLVING.recombination,
            maxiter=_EVOLVING.trials * len(scan.points) // len(population),
            tol=0,
            atol=_EVOLVING.settled,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=0,
        )
    joined = merit(result.x[None]).followed_by(minima)
    return joined.take(np.arange(len(joined.points))[: _SCANNING.most_valleys])


def _zoomed(merit: _MeritFunction, minima: _RatedPoints, radius: float, zooms: int, scanned: int) -> _RatedPoints:
    """Each of `minima`, moved to the best point in a box around it, in one that is half as wide around that, ..."""
    count, dimensions = minima.points.shape
    in_box = max(int(_SCANNING.zoom_share * scanned) // count, _SCANNING.fewest_in_zoom)
    offsets = 2 * even_points(zooms * in_box, dimensions) - 1
    for zoom, box in enumerate(offsets.reshape(zooms, in_box, dimensions)):
        nearby = np.clip(minima.points[:, None] + radius / 2**zoom * box, 0, 1)
        candidates = minima.followed_by(merit(nearby.reshape(-1, dimensions)))
        # By valley, its rows among the candidates. Its old point is first, and so wins a tie.
        rows = np.column_stack([np.arange(count), count + np.arange(count * in_box).reshape(count, in_box)])
        winners = candidates.merits[rows].argmin(axis=1)
        minima = candidates.take(rows[np.arange(count), winners])
    return minima


def _parted(merit: _MeritFunction, minima: _RatedPoints) -> _RatedPoints:
    """Those of `minima` that a ridge parts from every better one. The others only lie on its slopes."""

    def is_worse(points: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        return merit(points).merits > minima.merits[ranks] + _SCANNING.same_merit

    return minima.take(parted_by_ridges(minima.points, is_worse))


def _are_promising(minima: _RatedPoints, typical_merit: float) -> np.ndarray:
    """By valley: whether it is clearly below the typical choice, and about as feasible as the first, the best."""
    best_depth = typical_merit - minima.merits[0]
    deep = minima.merits < typical_merit - _SCANNING.least_depth * best_depth
    return deep & (minima.violations <= minima.violations[0] + 1 / _SCANNING.penalty)
