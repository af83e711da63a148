"""Which of many scored points lie in valleys of their own, and so are each worth a local descent.

1. A point that beats all its neighbours marks a valley: the topographical rule of Törn and Viitanen (1992).
2. Two such points share one unless a ridge lies between them: the hill-valley test.

Everywhere, the points come ranked with the best first, and the results are ranks.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np

# Shares of the way to a better point. A ridge is most often near the worse one, whose valley is the shallower.
_ON_THE_WAY = np.array([0.05, 0.15, 0.3, 0.5, 0.75])

# From the rank of a point to its distance from each of the points.
Distances = Callable[[int], np.ndarray]
# For some points, (count, ...), and a rank for each: whether it scores worse than the point of that rank.
IsWorse = Callable[[np.ndarray, np.ndarray], np.ndarray]


def distinct(count: int, distances: Distances, radius: float) -> list[int]:
    """Of the points that are within `radius` of each other, the best stands for all."""
    kept: list[int] = []
    for rank in range(count):
        if (distances(rank)[kept] > radius).all():
            kept.append(rank)
    return kept


def local_minima(count: int, distances: Distances, *, nearest: int = 0, radius: float = -np.inf) -> list[int]:
    """The points that beat all their neighbours: the `nearest` others, and any within `radius`."""
    minima = []
    for rank in range(count):
        apart = distances(rank)
        if (apart[:rank] <= radius).any():
            continue
        by_distance = np.argsort(apart, kind="stable")
        neighbours = by_distance[by_distance != rank][:nearest]
        if (neighbours > rank).all():
            minima.append(rank)
    return minima


def parted_by_ridges(points: np.ndarray, is_worse: IsWorse) -> list[int]:
    """The points that a ridge parts from every better one. The others only lie on a better one's slopes.

    A ridge is a point on the straight way between two that is worse than both. All are scored in one call.
    """
    if len(points) < 2:
        return list(range(len(points)))
    better, worse = np.array(list(combinations(range(len(points)), 2))).T
    between = np.stack([points[worse] + share * (points[better] - points[worse]) for share in _ON_THE_WAY], axis=1)
    rises = is_worse(between.reshape(-1, *points.shape[1:]), np.repeat(worse, len(_ON_THE_WAY)))
    has_ridge = rises.reshape(len(worse), len(_ON_THE_WAY)).any(axis=1)
    on_slopes = set(worse[~has_ridge].tolist())
    return [rank for rank in range(len(points)) if rank not in on_slopes]
