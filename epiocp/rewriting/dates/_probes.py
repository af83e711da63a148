"""Where to try other dates, once there is a good policy for some.

The best controls change with the dates: they relax during a closure, for one. So no scan under fixed controls shows
the least cost of each date, and holds or impulses give that cost a valley at every break. A probe solves roughly from
other dates. It rules out the ground that it has seen, and a margin that is the wider the dearer its end, as in the
method of Piyavskii (1972). Places are the dates, each from 0 to 1 over its range.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_WIDEST = 1 / 4  # margin: that of the dearest probe, and of any at the whole range from the best
_NARROWEST = 1 / 32  # and that beside the best
_NOISE = 3e-3  # of the cost: rough solves cannot tell apart what is nearer than this


class Probe(NamedTuple):
    """Its cost is infinite if it has found no policy that keeps the constraints."""

    start: np.ndarray
    end: np.ndarray
    cost: float

    def distances(self, places: np.ndarray) -> np.ndarray:
        """Of each from its end, or from the first half of its way. A long step may have leapt over a valley."""
        way = (self.end - self.start) / 2
        along = (places - self.start) @ way / (way @ way or 1.0)
        nearest = self.start + np.outer(along.clip(0, 1), way)
        return np.minimum(np.linalg.norm(places - nearest, axis=1), np.linalg.norm(places - self.end, axis=1))


def most_open(places: np.ndarray, probes: list[Probe]) -> int | None:
    """Which of `places` is the furthest from being ruled out. None if they all are."""
    costs = np.array([probe.cost for probe in probes])
    solved = np.isfinite(costs)
    dearness = np.ones(len(probes))
    if solved.any():
        spread = max(np.ptp(costs[solved]), _NOISE * abs(costs.min()))
        dearness[solved] = (costs[solved] - costs.min()) / (spread or 1.0)
    remoteness = np.linalg.norm(places - probes[costs.argmin()].end, axis=1)
    margins = np.maximum(_WIDEST * np.maximum.outer(dearness, remoteness), _NARROWEST)
    distances = np.array([probe.distances(places) for probe in probes])
    room = (distances - margins).min(axis=0)
    return int(room.argmax()) if room.max() > 0 else None
