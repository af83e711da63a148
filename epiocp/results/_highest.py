"""The largest value of a function of time that is smooth, but for kinks, between known edges."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..simulation._piecewise import SAMPLES, sample_times

_RIVALS = 32  # how many of the highest sampled humps are climbed: the samples rank them only roughly
_POINTS, _ROUNDS = 17, 9  # each round narrows a bracket 8 times, so even a kink's height is found to 1e-9


def highest(function: Callable[[np.ndarray, np.ndarray], np.ndarray], edges: np.ndarray) -> float:
    """`function(t, inside)` gives values on a new last axis of length 1; `inside` picks the side of an edge."""
    times = sample_times(edges, 2 * SAMPLES - 1)  # (segments, samples)
    middles = (edges[:-1, None] + edges[1:, None]) / 2
    values = function(times, middles)[..., 0]
    if np.isnan(values).any():
        return np.nan
    padded = np.pad(values, ((0, 0), (1, 1)), mode="edge")
    before = padded[:, :-2]
    after = padded[:, 2:]
    segment, sample = np.nonzero((values >= before) & (values >= after))
    with np.errstate(invalid="ignore"):
        # A hump rises above its best sample by less than that sample does above its lower neighbour.
        promise = (2 * values - np.minimum(before, after))[segment, sample]
    best = np.argsort(-promise)[:_RIVALS]
    segment = segment[best]
    sample = sample[best]
    grid = times[segment]
    top = values.max()
    rows = np.arange(len(best))
    for _ in range(_ROUNDS):
        low, high = (grid[rows, np.clip(sample + step, 0, grid.shape[1] - 1)] for step in (-1, 1))
        grid = np.linspace(low, high, _POINTS, axis=1)
        values = function(grid, middles[segment])[..., 0]
        sample = values.argmax(axis=1)
        top = max(top, values.max())
    return float(top)
