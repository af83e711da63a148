"""The points in each segment at which H is minimised."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from ..simulation._piecewise import interpolation, lobatto

# Gauss's points come within 0.4% of each end, where a misplaced switch shows, and have none on the switch itself.
COUNT = 20
_nodes, _weights = legendre.leggauss(COUNT)
POINTS, WEIGHTS = (_nodes + 1) / 2, _weights / 2


@cache
def from_samples(count: int) -> np.ndarray:
    """The matrix from values at `lobatto(count)` to values at the points."""
    return interpolation(count, POINTS)


@cache
def to_samples(count: int) -> np.ndarray:
    """The matrix from values at the points to the nearest polynomial, at `lobatto(count)`."""
    moments = (2 * np.arange(count) + 1)[:, None] * legendre.legvander(_nodes, count - 1).T * WEIGHTS
    return np.asarray(legendre.legvander(2 * lobatto(count) - 1, count - 1) @ moments)
