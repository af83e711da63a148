"""The mesh: intervals of time, with the same collocation points in each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..simulation._piecewise import Piecewise
from ._radau import Radau, radau

LAYERS = np.array([1 / 4, 1 / 16, 1 / 64])  # of an interval: cuts that close in on a boundary layer at one of its ends
_INWARDS = 1e-6  # of the way to its interval's middle: from there a point on an edge tells which side it is on


@dataclass(frozen=True, eq=False)
class Mesh:
    """An array "by point" is (intervals, degree + 1, ...): the start of each interval, and then its nodes."""

    edges: np.ndarray
    degree: int

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def scheme(self) -> Radau:
        return radau(self.degree)

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def middles(self) -> np.ndarray:
        return self.edges[:-1] + self.widths / 2

    @cached_property
    def times(self) -> np.ndarray:
        """The time of each point."""
        return self.between(self.edges)

    @cached_property
    def weights(self) -> np.ndarray:
        """By point, its weight in an integral over time."""
        return np.outer(self.widths, self.scheme.weights)

    @property
    def point_numbers(self) -> np.ndarray:
        """By point: 0, 1, 2 and so on, in order of time."""
        return np.arange(self.times.size).reshape(self.times.shape)

    def between(self, by_edge: np.ndarray) -> np.ndarray:
        """By point, the linear interpolation of values at the edges."""
        further_axes = [1] * (by_edge.ndim - 1)
        places = self.scheme.points.reshape(-1, *further_axes)
        return np.asarray(by_edge[:-1, None] * (1 - places) + by_edge[1:, None] * places)

    def at(self, places: np.ndarray) -> np.ndarray:
        """(intervals, places): the times at these shares of each interval."""
        return self.edges[:-1, None] + np.outer(self.widths, places)

    def containing(self, times: np.ndarray) -> np.ndarray:
        """The interval of each time; on an edge, the one that begins there."""
        return np.searchsorted(self.edges[1:-1], times, side="right")

    def nearest_edge(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.middles, times)

    def sample(self, curve: Piecewise) -> np.ndarray:
        """The curve's values by point. A jump on an edge is seen from both sides."""
        inside = self.times + _INWARDS * (self.middles[:, None] - self.times)
        return curve(self.times, inside)

    def curve(self, by_point: np.ndarray, bounds: tuple[np.ndarray, np.ndarray] | None = None) -> Piecewise:
        """The polynomials through these values."""
        # Interpolating differences keeps a constant exactly constant.
        first = by_point[:, :1]
        samples = first + self.scheme.to_samples @ (by_point - first)
        return Piecewise(self.edges, samples, bounds)

    def split(self, parts: np.ndarray | int) -> Mesh:
        """The mesh with each interval cut into so many equal parts."""
        counts = np.broadcast_to(parts, len(self))
        places_of_old_edges = np.append(0, np.cumsum(counts))
        places_of_new_edges = np.arange(places_of_old_edges[-1] + 1)
        return Mesh(np.interp(places_of_new_edges, places_of_old_edges, self.edges), self.degree)
