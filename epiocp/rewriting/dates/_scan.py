"""The valleys of the cost over the free dates, from a scan of their whole range."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from ...modeling._expression import Expr
from ...simulation._piecewise import Piecewise
from ._survey import Scores, Survey
from ._timeline import Timeline

_PER_UNKNOWN = 400  # choices in the first scan, unless that would take more than `_WORK`
_AS_A_GUIDE = 100  # and with controls, which the scan cannot choose well
_WORK, _FEWEST = 3e8, 48  # operations, about a second's worth; and the choices that even a large model gets
_OVERSAMPLING = 16  # dates out of order are thrown away
_VALLEYS, _ZOOMS = 12, 5  # how many valleys are scanned again, and how often, each time at half the width
_PENALTY = 30.0  # breaking a limit by a thirtieth weighs as much as the spread of the costs
_SPARSE = 3  # with this many unknowns the scan's points lie far apart, and its best ones are bred
_BROOD, _EVOLUTION = 16, 2  # the population for each unknown; and its trials in all, for each choice in the scan
_DEPTH = 0.1  # a dip that is not this share as deep as the best one is a ripple where the dates have no effect
_LEVEL = 1e-6  # merits this near each other are the same
_BETWEEN = np.array([0.05, 0.15, 0.3, 0.5, 0.75])  # where a ridge is looked for, on the way to a better valley
_DECADES = 4  # that are scanned of a value with one open bound


class Valley(NamedTuple):
    p: np.ndarray
    policy: Piecewise
    promising: bool  # it is clearly better than most choices, and breaks its limits no more than the best one


def _even(count: int, dimensions: int) -> np.ndarray:
    """Points that fill the unit cube evenly: multiples of the powers of a generalised golden ratio."""
    ratio = 2.0
    for _ in range(32):
        ratio = (1 + ratio) ** (1 / (dimensions + 1))
    return (0.5 + np.arange(count)[:, None] / ratio ** np.arange(1, dimensions + 1)) % 1


class Space:
    """The unit cube of choices: the dates, the other free values, and one level for all the controls."""

    def __init__(self, timeline: Timeline) -> None:
        stated = timeline.stated
        self._timeline = timeline
        self._stated = stated
        self.dates = len(timeline.variables)
        tied = ["final_time"] * isinstance(stated.final_time, Expr)
        self._names = [*timeline.variables, *(n for n in stated.free if n not in [*timeline.variables, *tied])]
        self._columns = [list(stated.slots).index(name) for name in self._names]
        self.dimensions = len(self._names) + bool(stated.controls)
        bounds = np.array([(stated.free[name].lower, stated.free[name].upper) for name in self._names])
        # A date or a duration with no bound of its own gets one from the horizon.
        start = stated.start_time
        end = stated.horizon[1]
        low, high = bounds[: self.dates].T
        low[:] = np.where(np.isfinite(low), low, np.minimum(min(start, 0), high - (end - start)))
        high[:] = np.minimum(high, np.where(np.isfinite(high), np.inf, np.maximum(end, low + end - start)))
        self._lower, self._upper = bounds.T

    def place(self, p: np.ndarray) -> np.ndarray:
        """The coordinates of the dates in `p`, or in rows of it."""
        lower = self._lower[: self.dates]
        upper = self._upper[: self.dates]
        return (p[..., self._columns[: self.dates]] - lower) / (upper - lower)

    def moved(self, p: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Rows of `p` with the dates moved by these shares of their ranges."""
        rows = np.tile(p, (len(steps), 1))
        columns = self._columns[: self.dates]
        free = [self._stated.free[name] for name in self._names[: self.dates]]
        moved = rows[:, columns] + steps * (self._upper - self._lower)[: self.dates]
        rows[:, columns] = np.clip(moved, [item.lower for item in free], [item.upper for item in free])
        return self._timeline.with_end(rows)

    def spread(self, p: np.ndarray) -> np.ndarray:
        """Rows of `p` with its dates spread evenly over their ranges, in the order in which they are written."""
        points = self.choices(_even(_AS_A_GUIDE * self.dates, self.dimensions))[0]
        rows = self.moved(p, points[:, : self.dates] - self.place(p))
        return rows[self._timeline.keeps_order(rows)]

    def choices(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The points, with their dates sorted where that keeps the written order; their `p`; their controls."""
        stated = self._stated
        points = points.copy()
        p = np.tile(stated.p, (len(points), 1))
        for shares, column, low, high in zip(points.T, self._columns, self._lower, self._upper, strict=False):
            if np.isfinite(high - low):
                p[:, column] = low + shares * (high - low)
            elif np.isfinite(bound := low if np.isfinite(low) else high):
                p[:, column] = bound + (stated.p[column] - bound) * 10 ** (_DECADES * (shares - 0.5))
        for dates in stated.dates:
            own = [self._names.index(d.data.name) for d in dates if d.op == "symbol" and d.data.name in self._names]
            columns = [self._columns[k] for k in own]
            p[:, columns] = np.clip(np.sort(p[:, columns], axis=1), self._lower[own], self._upper[own])
        points[:, : self.dates] = self.place(p)
        lower, upper = stated.bounds(stated.p)
        off = stated.off(stated.p)
        far = np.where(upper - off >= off - lower, upper, lower)
        far = np.where(np.isfinite(far), far, off + np.sign(far) * np.maximum(np.abs(off), 1.0))
        return points, self._timeline.with_end(p), off + points[:, -1:] * (far - off)


class _Merit:
    """The cost with a penalty on broken limits, in units that the first scan sets."""

    def __init__(self, scores: Scores) -> None:
        known = np.isfinite(scores.costs)
        low, high = np.quantile(scores.costs[known], [0.0, 0.75])
        self._least = low
        self._spread = high - low or abs(low) or 1.0
        scales = np.median(scores.scales[known], axis=0)
        self._scales = np.where(scales > 0, scales, 1.0)

    def violation(self, scores: Scores) -> np.ndarray:
        return np.maximum(scores.excess / self._scales, 0).sum(axis=1)

    def __call__(self, scores: Scores) -> np.ndarray:
        merits = (scores.costs - self._least) / self._spread + _PENALTY * self.violation(scores)
        return np.where(np.isfinite(merits), merits, np.inf)


def _floors(places: np.ndarray, merits: np.ndarray, radius: float) -> list[int]:
    """The best points that have no better one within `radius`. A plateau counts once."""
    found: list[int] = []
    ranked = np.argsort(merits, kind="stable")
    for rank, k in enumerate(ranked[np.isfinite(merits[ranked])].tolist()):
        alone = not rank or np.abs(places[ranked[:rank]] - places[k]).max(axis=1).min() > radius
        if alone and not (found and merits[k] - merits[found[-1]] < _LEVEL):
            found.append(k)
        if len(found) == _VALLEYS:
            break
    return found


def _apart(
    judge: Callable[[np.ndarray], np.ndarray], points: np.ndarray, merits: np.ndarray, ranked: list[int]
) -> list[int]:
    """Those of `ranked` that a ridge parts from every better one. The others only lie on its slopes."""
    pairs = np.array(list(combinations(ranked, 2)))
    if not len(pairs):
        return ranked
    better, worse = points[pairs.T]
    between = worse[:, None] + _BETWEEN[:, None] * (better - worse)[:, None]  # (pairs, shares, dimensions)
    ridges = judge(between.reshape(-1, points.shape[1])).reshape(len(pairs), -1).max(axis=1)
    joined = pairs[ridges <= merits[pairs[:, 1]] + _LEVEL, 1]
    return [k for k in ranked if k not in joined]


def _evolved(judge: Callable[[np.ndarray], np.ndarray], ranked: np.ndarray, trials: int) -> np.ndarray:
    """The best point of a differential evolution from the best of `ranked`. It follows narrow, slanting valleys."""
    from scipy.optimize import differential_evolution

    first = ranked[: _BROOD * ranked.shape[1]]
    if len(first) < _BROOD:
        return first[0]
    with np.errstate(invalid="ignore"):
        return differential_evolution(
            lambda columns: judge(columns.T),
            [(0, 1)] * first.shape[1],
            init=first,
            strategy="randtobest1bin",
            recombination=0.9,
            maxiter=trials // len(first),
            tol=0,
            atol=1e-3,
            polish=False,
            vectorized=True,
            updating="deferred",
            seed=0,
        ).x


def valleys(timeline: Timeline, space: Space, deadline: float, policy: Piecewise | None = None) -> list[Valley]:
    """The valleys, the lowest first, under `policy` or else under constant controls."""
    count = (_AS_A_GUIDE if timeline.stated.controls else _PER_UNKNOWN) * space.dimensions
    points, p, levels = space.choices(_even(_OVERSAMPLING * count, space.dimensions))
    kept = np.flatnonzero(timeline.keeps_order(p))
    if not len(kept):
        pairs = ", ".join(f"{early} <= {late}" for early, late in timeline.written)
        raise ModelError(
            f"No values were found within the bounds of {', '.join(timeline.variables)} that keep the dates in the "
            f"order in which they are written ({pairs}). Write each date as the one before it plus a free duration."
        )
    survey = Survey(timeline, p[kept[:3]], levels[kept[:3]], policy, deadline)
    kept = kept[: int(min(count, max(_WORK / survey.work, _FEWEST)))]
    points = points[kept]
    scores = survey(p[kept], levels[kept])
    if not np.isfinite(scores.costs).any():
        return [Valley(p[kept[0]], policy or _constant(timeline, levels[kept[0]]), True)]
    merit = _Merit(scores)
    merits = merit(scores)
    violations = merit.violation(scores)
    typical = np.median(merits)
    radius = min(len(kept) ** (-1 / space.dimensions) * 1.5, 0.25)
    radius = max(radius, 1 / 64)  # finer valleys than this are the roughness of the scan, or of a hold
    best = _floors(points[:, : space.dates], merits, radius)

    def judge(rows: np.ndarray) -> np.ndarray:
        _, p, levels = space.choices(rows)
        return np.where(timeline.keeps_order(p), merit(survey(p, levels)), np.inf)

    # With controls the scan is only a guide, and its best point is not worth such care.
    if space.dimensions >= _SPARSE and not timeline.stated.controls:
        bred, p, levels = space.choices(_evolved(judge, points[np.argsort(merits)], _EVOLUTION * len(kept))[None])
        scores = survey(p, levels)
        points = np.vstack([points, bred])
        merits = np.append(merits, merit(scores))
        violations = np.append(violations, merit.violation(scores))
        best = [len(kept), *best[: _VALLEYS - 1]]
    points = points[best]
    merits = merits[best]
    violations = violations[best]
    each = max(len(kept) // (4 * len(best)), 4)
    offsets = 2 * _even(each * _ZOOMS + 1, space.dimensions)[1:].reshape(_ZOOMS, each, -1) - 1
    for zoom in range(0 if policy else _ZOOMS):
        near = np.clip(points[:, None] + radius / 2**zoom * offsets[zoom], 0, 1).reshape(-1, space.dimensions)
        near, p, levels = space.choices(near)
        scores = survey(p, levels)
        tried = np.where(timeline.keeps_order(p), merit(scores), np.inf).reshape(len(best), each)
        winners = tried.argmin(axis=1) + each * np.arange(len(best))
        better = tried.min(axis=1) < merits
        points[better], merits[better] = near[winners[better]], tried.min(axis=1)[better]
        violations[better] = merit.violation(scores)[winners[better]]
    points, p, levels = space.choices(points)
    best = _apart(judge, points, merits, _floors(points[:, : space.dates], merits, radius / 2))
    shallow = typical - _DEPTH * (typical - merits[best[0]])
    promising = (merits < shallow) & (violations <= violations[best[0]] + 1 / _PENALTY)
    return [Valley(p[k], policy or _constant(timeline, levels[k]), bool(promising[k])) for k in best]


def _constant(timeline: Timeline, levels: np.ndarray) -> Piecewise:
    return Piecewise.constant(levels, timeline.stated.start_time, timeline.stated.horizon[1])
