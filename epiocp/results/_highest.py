"""The largest value of a function of time that is smooth, but for kinks, between known edges.

Each segment is sampled, and the most promising local maxima of the samples are refined together by grid search:
each round puts a fine grid between the two neighbours of the best point so far.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..simulation._piecewise import SAMPLES, sample_times

_MOST_CANDIDATES = 32  # local maxima that are refined: the samples rank them only roughly
_GRID_POINTS = 17  # so that each round narrows a bracket 8 times
_ROUNDS = 9  # after which even a kink's height is right to 1e-9


def highest(function: Callable[[np.ndarray, np.ndarray], np.ndarray], edges: np.ndarray) -> float:
    """`function(t, inside)` gives values on a new last axis of length 1; `inside` picks the side of an edge."""
    times = sample_times(edges, 2 * SAMPLES - 1)  # (segment, sample)
    middles = (edges[:-1, None] + edges[1:, None]) / 2
    samples = function(times, middles)[..., 0]
    if np.isnan(samples).any():
        return np.nan
    largest = samples.max()

    segments, best_points = _local_maxima(samples)
    grid = times[segments]  # (candidate, point)
    candidates = np.arange(len(segments))
    for _ in range(_ROUNDS):
        last_point = grid.shape[1] - 1
        low = grid[candidates, np.maximum(best_points - 1, 0)]
        high = grid[candidates, np.minimum(best_points + 1, last_point)]
        grid = np.linspace(low, high, _GRID_POINTS, axis=1)
        values = function(grid, middles[segments])[..., 0]
        best_points = values.argmax(axis=1)
        largest = max(largest, values.max())
    return float(largest)


def _local_maxima(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The segments and the samples of those local maxima near which the function may be highest."""
    padded = np.pad(samples, ((0, 0), (1, 1)), mode="edge")
    before = padded[:, :-2]
    after = padded[:, 2:]
    segments, points = np.nonzero((samples >= before) & (samples >= after))
    with np.errstate(invalid="ignore"):
        # A hump rises above its best sample by less than that sample does above its lower neighbour.
        upper_bounds = 2 * samples - np.minimum(before, after)
    best = np.argsort(-upper_bounds[segments, points])[:_MOST_CANDIDATES]
    return segments[best], points[best]
