"""Piecewise polynomials in time: the one form in which states, controls and costates are kept.

`edges` cut the horizon into segments. On each, a polynomial is stored as its samples at the Chebyshev-Lobatto points,
and is evaluated by barycentric interpolation. Its last Chebyshev coefficients estimate its error.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ..modeling._schedule import time_slack

SAMPLES = 13  # of a trajectory, in each segment
DENSE = 65  # evenly spaced points in a segment, for a look between its samples

_AT_A_SAMPLE = 1e-14  # of a segment: at a point this near to a sample, the barycentric formula would divide by 0
_INWARDS = 1e-6  # of the way to a segment's middle: enough to see its ends from inside
_LEAST_CLIPPING = 1e-5  # of a function's size: passing a bound by less is noise, and no kink


# One polynomial, on [0, 1]


@cache
def lobatto(count: int) -> np.ndarray:
    """Chebyshev points on [0, 1], both ends included."""
    if count == 1:
        return np.array([0.5])
    return (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2


@cache
def to_chebyshev(count: int) -> np.ndarray:
    """The matrix from values at `lobatto(count)` to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev.chebvander(2 * lobatto(count) - 1, count - 1))


@cache
def quadrature(count: int) -> np.ndarray:
    """Clenshaw-Curtis weights at `lobatto(count)`."""
    moments = np.zeros(count)  # the mean of each Chebyshev polynomial
    moments[::2] = 1 / (1 - np.arange(0, count, 2) ** 2)
    return moments @ to_chebyshev(count)


@cache
def accumulation(count: int) -> np.ndarray:
    """The matrix from values at `lobatto(count)` to their integrals from 0 to each of those points."""
    integrals = chebyshev.chebint(to_chebyshev(count), lbnd=-1, scl=0.5)
    return np.asarray(chebyshev.chebvander(2 * lobatto(count) - 1, count) @ integrals)


def interpolation(count: int, points: np.ndarray) -> np.ndarray:
    """Weights, on a new last axis, that carry values at `lobatto(count)` to `points` in [0, 1]."""
    barycentric = (-1.0) ** np.arange(count)
    barycentric[[0, -1]] /= 2
    gaps = points[..., None] - lobatto(count)
    at_sample = np.abs(gaps) < _AT_A_SAMPLE
    between_samples = barycentric / np.where(at_sample, 1.0, gaps)
    weights = np.where(at_sample.any(axis=-1, keepdims=True), at_sample, between_samples)
    return weights / weights.sum(axis=-1, keepdims=True)


@cache
def _resampling(old: int, new: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights from `lobatto(old)` to `lobatto(new)`, and the nearest old point to each new one."""
    weights = interpolation(old, lobatto(new))
    return weights, weights.argmax(axis=1)


@cache
def _to_dense(count: int) -> np.ndarray:
    """The weights from `lobatto(count)` to `DENSE` evenly spaced points: (DENSE, count)."""
    return interpolation(count, np.linspace(0, 1, DENSE))


def roughness(samples: np.ndarray) -> np.ndarray:
    """The size of the last two Chebyshev coefficients, which estimates the error of interpolation.

    `samples` is (..., count, functions); the result is (..., functions).
    """
    last_two = to_chebyshev(samples.shape[-2])[-2:]
    if samples.ndim == 3:  # the segments of one run
        return np.abs(last_two @ samples).max(axis=1)
    # A batch has its members last in memory, and `einsum` is quick in any order of memory.
    sizes = [np.abs(np.einsum("i,...ij->...j", row, samples)) for row in last_two]
    return np.maximum(*sizes)


def densely(samples: np.ndarray) -> np.ndarray:
    """From (..., samples) to the values at `DENSE` evenly spaced times, both ends included."""
    dense = samples.reshape(-1, SAMPLES) @ _to_dense(SAMPLES).T
    return dense.reshape(*samples.shape[:-1], DENSE)


def highest_of(samples: np.ndarray) -> np.ndarray:
    """The maximum of the polynomial through each of (..., samples).

    It is read at the vertex of a parabola through the highest of the dense points and its neighbours.
    """
    dense = densely(samples)

    def dense_at(index: np.ndarray) -> np.ndarray:
        return np.take_along_axis(dense, index[..., None], axis=-1)[..., 0]

    highest = dense.argmax(axis=-1)
    middle = highest.clip(1, DENSE - 2)
    before = dense_at(middle - 1)
    after = dense_at(middle + 1)
    concavity = 2 * dense_at(middle) - before - after
    offset = (after - before) / np.where(concavity > 0, 2 * concavity, np.inf)
    vertex = (middle + np.clip(offset, -1, 1)) / (DENSE - 1)
    at_vertex = (interpolation(SAMPLES, vertex) * samples).sum(axis=-1)
    return np.maximum(dense_at(highest), at_vertex)


# Segments


def midpoints(edges: np.ndarray) -> np.ndarray:
    return (edges[:-1] + edges[1:]) / 2


def sample_times(edges: np.ndarray, count: int = SAMPLES) -> np.ndarray:
    """The Chebyshev points of every segment: (segments, count)."""
    points = lobatto(count)
    return edges[:-1, None] * (1 - points) + edges[1:, None] * points


def missing(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Those of `times` that lie inside a segment, by more than rounding."""
    if not len(times):
        return times
    times = times[(times > edges[0]) & (times < edges[-1])]
    after = np.searchsorted(edges, times)
    to_nearest_edge = np.minimum(edges[after] - times, times - edges[after - 1])
    return times[to_nearest_edge > time_slack(edges[0], edges[-1])]


def bisect(edges: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """`edges` with the marked segments halved."""
    return np.unique(np.concatenate([edges, midpoints(edges)[marked]]))


@dataclass(frozen=True, eq=False)
class Piecewise:
    """Several functions of time, each a polynomial between consecutive `edges`.

    `values[k, i, j]` is function j at the i-th Chebyshev point of segment k. The functions may jump
    at the edges. `bounds`, if given, clips each one.
    """

    edges: np.ndarray
    values: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None = None

    @staticmethod
    def constant(levels: np.ndarray, start: float, end: float) -> Piecewise:
        return Piecewise(np.array([start, end]), np.asarray(levels, dtype=float)[None, None, :])

    @property
    def terms(self) -> int:
        """The samples in each segment, which is the degree plus one."""
        return self.values.shape[1]

    def segment(self, times: np.ndarray) -> np.ndarray:
        """The segment of each time; at an edge, the one that begins there."""
        return np.searchsorted(self.edges[1:-1], times, side="right")

    def matching_segments(self, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each segment of `edges`: whether it is one of ours too, and the one of ours in which it begins."""
        ours = self.segment(edges[:-1])
        matches = (self.edges[ours] == edges[:-1]) & (self.edges[ours + 1] == edges[1:])
        return matches, ours

    def __call__(self, times: np.ndarray, inside: np.ndarray | None = None, *, clip: bool = True) -> np.ndarray:
        """Values on a new last axis. `inside` picks the segments, if not `times` themselves."""
        segment = self.segment(times if inside is None else inside)
        left = self.edges[segment]
        points = np.clip((times - left) / (self.edges[segment + 1] - left), 0, 1)
        weights = interpolation(self.terms, points)
        # Interpolating differences keeps a constant exactly constant.
        nearest = self.values[segment, weights.argmax(axis=-1)]
        differences = self.values[segment] - nearest[..., None, :]
        values = nearest + (weights[..., None, :] @ differences)[..., 0, :]
        return self._clipped(values) if clip else values

    def on(self, edges: np.ndarray, count: int = SAMPLES, *, clip: bool = True) -> np.ndarray:
        """Samples on segments that each lie within one of ours: (segments, count, functions)."""
        if self.terms == 1:
            values = self.values[self.segment(midpoints(edges))].repeat(count, axis=1)
        elif np.array_equal(edges, self.edges):
            values = self._resampled(count)
        else:
            values = self(sample_times(edges, count), midpoints(edges)[:, None], clip=False)
        return self._clipped(values) if clip else values

    def over(self, edges: np.ndarray) -> np.ndarray:
        """Samples, unclipped, on segments that may each span several of ours: (segments, samples, functions)."""
        if np.array_equal(edges, self.edges):
            return self.on(edges, clip=False)
        times = sample_times(edges)
        middles = times[:, SAMPLES // 2, None]
        return self(times, times + _INWARDS * (middles - times), clip=False)

    def between(self, start: float, end: float) -> Piecewise:
        """The same functions, cut to this horizon or prolonged to it by their first and last values."""
        edges = np.unique(np.clip([start, *self.edges, end], start, end))
        return Piecewise(edges, self.on(edges, self.terms, clip=False), self.bounds)

    def column(self, index: int) -> Piecewise:
        return self.columns(slice(index, index + 1))

    def columns(self, which: slice) -> Piecewise:
        values = self.values[:, :, which]
        if self.bounds is None:
            return Piecewise(self.edges, values)
        lower, upper = self.bounds
        return Piecewise(self.edges, values, (lower[which], upper[which]))

    def kinks(self) -> np.ndarray:
        """Roughly, the times at which clipping begins or ends."""
        if self.bounds is None:
            return np.zeros(0)
        dense = _to_dense(self.terms) @ self.values
        noise = _LEAST_CLIPPING * np.abs(self._clipped(dense)).max(axis=(0, 1))
        heights = [np.where(np.isfinite(bound), dense - bound, 0) for bound in self.bounds]
        return np.concatenate([self._zero_crossings(height, noise) for height in heights])

    def _zero_crossings(self, dense: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The times at which `dense`, (segments, DENSE, functions), changes sign, by linear interpolation."""
        on_both_sides = (dense.max(axis=1) > noise) & (dense.min(axis=1) < -noise)
        if not on_both_sides.any():
            return np.zeros(0)
        changes_sign = (dense[:, 1:] > 0) != (dense[:, :-1] > 0)
        segment, point, function = np.nonzero(changes_sign & on_both_sides[:, None])
        before = dense[segment, point, function]
        after = dense[segment, point + 1, function]
        spacing = 1 / (DENSE - 1)
        share = spacing * point + spacing * before / (before - after)
        return self.edges[segment] + share * np.diff(self.edges)[segment]

    def _resampled(self, count: int) -> np.ndarray:
        """`values`, with `count` samples in each segment."""
        if count == self.terms:
            return self.values
        weights, nearest_sample = _resampling(self.terms, count)
        nearest = self.values[:, nearest_sample]
        differences = self.values[:, None] - nearest[:, :, None]
        return nearest + (weights[:, None] @ differences)[:, :, 0]

    def _clipped(self, values: np.ndarray) -> np.ndarray:
        return values if self.bounds is None else np.clip(values, *self.bounds)
