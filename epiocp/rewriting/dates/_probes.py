"""Where to try other dates, once there is a good policy for some.

The best controls change with the dates: they relax during a closure, for one. So no scan under fixed controls shows
the least cost of each date, and holds or impulses give that cost a valley at every break. A probe solves roughly from
other dates, in a box around them. It rules out the ground that it has seen, and a margin that is the wider the dearer
its end, as in the method of Piyavskii (1972). A place is a choice of the dates, each from 0 to 1 over its range.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_WIDEST_MARGIN = 1 / 4  # that of the dearest probe, and of any at the whole range from the best
_NARROWEST_MARGIN = 1 / 32  # that beside the best
_COST_NOISE = 3e-3  # of the cost: rough solves cannot tell apart what is nearer than this


class Probe(NamedTuple):
    """A rough solve from one place to another. Its cost is infinite if it has found no feasible policy."""

    start: np.ndarray
    end: np.ndarray
    cost: float

    def distances(self, places: np.ndarray) -> np.ndarray:
        """Of each place from its end, or from the first half of its way. A long step may have leapt over a valley."""
        half_way = (self.end - self.start) / 2
        shares = (places - self.start) @ half_way / (half_way @ half_way or 1.0)
        nearest_on_way = self.start + np.outer(shares.clip(0, 1), half_way)
        from_way = np.linalg.norm(places - nearest_on_way, axis=1)
        from_end = np.linalg.norm(places - self.end, axis=1)
        return np.minimum(from_way, from_end)


def least_explored(places: np.ndarray, probes: list[Probe]) -> int | None:
    """Which of `places` is the furthest from being ruled out. None if they all are."""
    costs = np.array([probe.cost for probe in probes])
    from_best = np.linalg.norm(places - probes[costs.argmin()].end, axis=1)
    margins = _WIDEST_MARGIN * np.maximum.outer(_relative_costs(costs), from_best)  # (probes, places)
    margins = np.maximum(margins, _NARROWEST_MARGIN)
    distances = np.array([probe.distances(places) for probe in probes])
    clearance = (distances - margins).min(axis=0)
    return int(clearance.argmax()) if clearance.max() > 0 else None


def _relative_costs(costs: np.ndarray) -> np.ndarray:
    """From 0 for the cheapest, to 1 for the dearest and for any that is infinite."""
    relative = np.ones(len(costs))
    finite = np.isfinite(costs)
    if finite.any():
        spread = max(np.ptp(costs[finite]), _COST_NOISE * abs(costs.min()))
        relative[finite] = (costs[finite] - costs.min()) / (spread or 1.0)
    return relative
