"""The order in which a sweep visits its points: short chains of near neighbours.

Points that form a grid are chained along its lines, in the direction that has the fewest. Scattered points are
chained along a nearest-neighbour tour. Distances are in ranks, so a logarithmic axis is as even as a linear one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

# Each chain costs a cold solve, as dear as three to five warm ones. A line has short chains until it has
# `_ENOUGH_CHAINS` of them. In a denser line the points are nearer, so a longer chain covers no more ground.
_SHORT_CHAIN = 8  # steps
_LONG_CHAIN = 16  # steps
_ENOUGH_CHAINS = 4
_SHORTEST_CHAIN = 3  # steps: one point between two cold ones is quicker to solve cold than to chain and check
_GRID_LINE = 4  # points in a line, on average, for the points to count as a grid
# Among scattered points, how far a chain may travel, as a share of each axis. It could otherwise cross
# into the region of another optimum and come back out before its end is checked.
_FURTHEST_TRAVEL = 0.3


class Chain(NamedTuple):
    """Points by index. Both ends are solved cold, and those between each from the one before.

    `continues` says that the first point is the last of the chain before, which reports it.
    """

    points: tuple[int, ...]
    continues: bool = False

    @property
    def reported_points(self) -> tuple[int, ...]:
        return self.points[1:] if self.continues else self.points


def route(points: dict[int, dict[str, Any]]) -> list[Chain]:
    """Chains that cover `points`. They do not depend on the number of workers, so neither do the checks."""
    indices = np.array(list(points))
    names = points[indices[0]].keys()
    places = np.column_stack([ranks([values[name] for values in points.values()]) for name in names])

    lines = min((_lines_along(places, axis) for axis in range(len(names))), key=len)
    if len(indices) >= _GRID_LINE * len(lines):
        chains = []
        for line in lines:
            chains += _cut(indices[line].tolist(), _even_ends(len(line)))
        return chains

    positions = places / np.maximum(places.max(axis=0), 1)
    tour = _nearest_neighbour_tour(positions)
    return _cut(indices[tour].tolist(), _ends_by_distance(positions[tour]))


def unchained(indices: Iterable[int]) -> list[Chain]:
    """Each point by itself, to be solved cold."""
    return [Chain((index,)) for index in indices]


def ranks(values: list[Any]) -> np.ndarray:
    """The place of each value among the distinct ones."""
    keys = [_sort_key(value) for value in values]
    places = {key: place for place, key in enumerate(sorted(set(keys)))}
    return np.array([places[key] for key in keys])


def _sort_key(value: Any) -> tuple[int, Any]:
    """Numbers come first, then groups, then anything else by its text."""
    if isinstance(value, float):
        return 0, value
    if isinstance(value, np.ndarray):
        return 1, tuple(map(_sort_key, value.flat))
    return 2, repr(value)


def _lines_along(places: np.ndarray, axis: int) -> list[np.ndarray]:
    """The sets of rows that differ only along `axis`, each in order along it."""
    others = np.delete(places, axis, axis=1)
    order = np.lexsort([places[:, axis], *others.T])
    starts_new_line = np.diff(others[order], axis=0).any(axis=1)
    return np.split(order, np.flatnonzero(starts_new_line) + 1)


def _even_ends(length: int) -> list[int]:
    """Where the chains end, along a line of so many points."""
    steps = length - 1
    short_chains = min(math.ceil(steps / _SHORT_CHAIN), _ENOUGH_CHAINS)
    chain_count = max(short_chains, math.ceil(steps / _LONG_CHAIN))
    return np.linspace(0, steps, chain_count + 1).round().astype(int).tolist()


def _nearest_neighbour_tour(positions: np.ndarray) -> np.ndarray:
    """From a corner, always on to the nearest point not yet visited."""
    corner = int(np.lexsort(positions.T[::-1])[0])
    tour = [corner]
    unvisited = np.delete(np.arange(len(positions)), corner)
    while len(unvisited):
        squared_distances = np.square(positions[unvisited] - positions[tour[-1]]).sum(axis=1)
        nearest = squared_distances.argmin()
        tour.append(unvisited[nearest])
        unvisited = np.delete(unvisited, nearest)
    return np.array(tour)


def _ends_by_distance(positions: np.ndarray) -> list[int]:
    """Where the chains end, along a tour through `positions`."""
    steps = np.abs(np.diff(positions, axis=0)).max(axis=1)
    travelled = np.append(0, steps.cumsum())
    ends = [0]
    while ends[-1] < len(positions) - 1:
        start = ends[-1]
        furthest = int(np.searchsorted(travelled, travelled[start] + _FURTHEST_TRAVEL, side="right")) - 1
        ends.append(min(max(furthest, start + 1), start + _SHORT_CHAIN))
    return ends


def _cut(path: list[int], ends: list[int]) -> list[Chain]:
    """The chains between consecutive `ends`, which are places along `path`."""
    chains = []
    for first, last in pairwise(ends):
        cold_places = range(first, last + 1) if last - first < _SHORTEST_CHAIN else (first, last)
        for start, stop in pairwise(cold_places):
            chains.append(Chain(tuple(path[start : stop + 1]), continues=start > 0))
    return chains or unchained(path)
