"""The order in which a sweep visits its points: short chains of near neighbours."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..sweep._grid import ranks

# Each chain costs a cold solve, as dear as three to five warm ones. A line has short chains until it has
# `_CHECKS` of them; in a denser one the points are nearer, so a longer chain covers no more ground.
_SHORT, _LONG, _CHECKS = 8, 16, 4
# Among scattered points, how far a chain may wander, as a share of each axis. It could otherwise cross
# into the region of another optimum and come back out before its end is checked.
_REACH = 0.3


class Chain(NamedTuple):
    """Points by index. Both ends are solved cold, and those between each from the one before.

    `continues` says that the first point is the last of the chain before, which reports it.
    """

    points: tuple[int, ...]
    continues: bool = False


def singly(indices: Any) -> list[Chain]:
    return [Chain((index,)) for index in indices]


def _cut(path: list[int], anchors: list[int]) -> list[Chain]:
    chains = []
    for first, last in pairwise(anchors):
        # One point between two cold ones is quicker to solve cold than to chain and check.
        stops = range(first, last + 1) if last - first < 3 else (first, last)
        chains += [Chain(tuple(path[a : b + 1]), a > 0) for a, b in pairwise(stops)]
    return chains or singly(path)


def _lines(places: np.ndarray, axis: int) -> list[np.ndarray]:
    """The rows that differ only along `axis`, each set in order along it."""
    others = np.delete(places, axis, axis=1)
    order = np.lexsort([places[:, axis], *others.T])
    return np.split(order, np.flatnonzero(np.diff(others[order], axis=0).any(axis=1)) + 1)


def _tour(positions: np.ndarray) -> np.ndarray:
    """From a corner, always on to the nearest point not yet visited."""
    left = np.arange(len(positions))
    order = []
    nearest = int(np.lexsort(positions.T[::-1])[0])
    while True:
        order.append(left[nearest])
        left = np.delete(left, nearest)
        if not len(left):
            return np.array(order)
        nearest = int(np.square(positions[left] - positions[order[-1]]).sum(axis=1).argmin())


def route(points: dict[int, dict[str, Any]]) -> list[Chain]:
    """Chains that cover `points`. They do not depend on the number of workers, so neither do the checks."""
    indices = np.array(list(points))
    places = np.column_stack([ranks([point[name] for point in points.values()]) for name in points[indices[0]]])
    lines = min((_lines(places, axis) for axis in range(places.shape[1])), key=len)
    chains = []
    if len(indices) >= 4 * len(lines):
        for line in lines:
            steps = len(line) - 1
            pieces = max(min(math.ceil(steps / _SHORT), _CHECKS), math.ceil(steps / _LONG))
            chains += _cut(indices[line].tolist(), np.linspace(0, steps, pieces + 1).round().astype(int).tolist())
        return chains
    positions = places / np.maximum(places.max(axis=0), 1)
    order = _tour(positions)
    travelled = np.append(0, np.abs(np.diff(positions[order], axis=0)).max(axis=1).cumsum())
    anchors = [0]
    while (here := anchors[-1]) < len(order) - 1:
        furthest = int(np.searchsorted(travelled, travelled[here] + _REACH, side="right")) - 1
        anchors.append(min(max(furthest, here + 1), here + _SHORT))
    return _cut(indices[order].tolist(), anchors)
