"""Piecewise polynomials in time: the one form in which states, controls and costates are kept."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

SAMPLES = 13
DENSE = 65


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
    moments = np.zeros(count)
    moments[::2] = 1 / (1 - np.arange(0, count, 2) ** 2)
    return moments @ to_chebyshev(count)


@cache
def accumulation(count: int) -> np.ndarray:
    """The matrix from values at `lobatto(count)` to their integrals from 0 to each of those points."""
    integrals = chebyshev.chebint(to_chebyshev(count), lbnd=-1, scl=0.5)
    return np.asarray(chebyshev.chebvander(2 * lobatto(count) - 1, count) @ integrals)


def interpolation(count: int, points: np.ndarray) -> np.ndarray:
    """Weights, on a new last axis, that carry values at `lobatto(count)` to `points` in [0, 1]."""
    signs = (-1.0) ** np.arange(count)
    signs[[0, -1]] /= 2
    gaps = points[..., None] - lobatto(count)
    hits = np.abs(gaps) < 1e-14
    weights = np.where(hits.any(axis=-1, keepdims=True), hits, signs / np.where(hits, 1.0, gaps))
    return weights / weights.sum(axis=-1, keepdims=True)


@cache
def _resampling(old: int, new: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights from `lobatto(old)` to `lobatto(new)`, and the nearest old point to each new one."""
    weights = interpolation(old, lobatto(new))
    return weights, weights.argmax(axis=1)


@cache
def _even(count: int) -> tuple[np.ndarray, np.ndarray]:
    """An even grid on [0, 1], and the weights from `lobatto(count)` to it."""
    grid = np.linspace(0, 1, DENSE)
    return grid, interpolation(count, grid)


def sample_times(edges: np.ndarray, count: int = SAMPLES) -> np.ndarray:
    """The Chebyshev points of every segment: (segments, count)."""
    points = lobatto(count)
    return edges[:-1, None] * (1 - points) + edges[1:, None] * points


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

    def segment(self, times: np.ndarray) -> np.ndarray:
        """The segment of each time; at an edge, the one that begins there."""
        return np.searchsorted(self.edges[1:-1], times, side="right")

    def __call__(self, times: np.ndarray, inside: np.ndarray | None = None, clip: bool = True) -> np.ndarray:
        """Values on a new last axis. `inside` picks the segments, if not `times` themselves."""
        segment = self.segment(times if inside is None else inside)
        left = self.edges[segment]
        points = np.clip((times - left) / (self.edges[segment + 1] - left), 0, 1)
        weights = interpolation(self.values.shape[1], points)
        # Interpolating differences keeps a constant exactly constant.
        nearest = self.values[segment, weights.argmax(axis=-1)]
        result = nearest + (weights[..., None, :] @ (self.values[segment] - nearest[..., None, :]))[..., 0, :]
        return np.clip(result, *self.bounds) if clip and self.bounds is not None else result

    def on(self, edges: np.ndarray, count: int = SAMPLES, clip: bool = True) -> np.ndarray:
        """Samples on segments that each lie within one of ours: (segments, count, functions)."""
        middles = (edges[:-1] + edges[1:]) / 2
        values = self.values
        if values.shape[1] == 1:
            values = values[self.segment(middles)].repeat(count, axis=1)
        elif not np.array_equal(edges, self.edges):
            return self(sample_times(edges, count), middles[:, None], clip)
        elif count != values.shape[1]:
            weights, nearest = _resampling(values.shape[1], count)
            base = values[:, nearest]
            values = base + (weights[:, None] @ (values[:, None] - base[:, :, None]))[:, :, 0]
        return np.clip(values, *self.bounds) if clip and self.bounds is not None else values

    def over(self, edges: np.ndarray) -> np.ndarray:
        """Samples, unclipped, on segments that may each span several of ours: (segments, samples, functions)."""
        if np.array_equal(edges, self.edges):
            return self.on(edges, clip=False)
        times = sample_times(edges)
        return self(times, times + 1e-6 * (times[:, SAMPLES // 2, None] - times), clip=False)

    def kinks(self) -> np.ndarray:
        """Roughly, the times at which clipping begins or ends."""
        if self.bounds is None:
            return np.zeros(0)
        grid, weights = _even(self.values.shape[1])
        values = weights @ self.values
        found = [np.zeros(0)]
        noise = 1e-5 * np.abs(np.clip(values, *self.bounds)).max(axis=(0, 1))
        for bound in self.bounds:
            above = np.where(np.isfinite(bound), values - bound, 0)
            if not ((above.max(axis=1) > noise) & (above.min(axis=1) < -noise)).any():
                continue
            crossing = (above[:, 1:] > 0) != (above[:, :-1] > 0)
            k, i, j = np.nonzero(crossing & (np.minimum(above.max(axis=1), -above.min(axis=1)) > noise)[:, None])
            share = grid[i] + grid[1] * above[k, i, j] / (above[k, i, j] - above[k, i + 1, j])
            found.append(self.edges[k] + share * np.diff(self.edges)[k])
        return np.concatenate(found)

    def column(self, index: int) -> Piecewise:
        pick = slice(index, index + 1)
        bounds = None if self.bounds is None else (self.bounds[0][pick], self.bounds[1][pick])
        return Piecewise(self.edges, self.values[:, :, pick], bounds)


def roughness(samples: np.ndarray) -> np.ndarray:
    """The size of the last Chebyshev coefficients, which estimates the error of interpolation.

    `samples` is (..., count, functions); the result is (..., functions).
    """
    last = to_chebyshev(samples.shape[-2])[-2:]
    if samples.ndim == 3:
        return np.abs(last @ samples).max(axis=1)
    return np.maximum(*(np.abs(np.einsum("i,...ij->...j", row, samples)) for row in last))  # in any order of memory


@cache
def _dense() -> np.ndarray:
    return interpolation(SAMPLES, np.linspace(0, 1, DENSE)).T


def densely(samples: np.ndarray) -> np.ndarray:
    """From (..., samples) to the values at `DENSE` evenly spaced times, both ends included."""
    return (samples.reshape(-1, SAMPLES) @ _dense()).reshape(*samples.shape[:-1], DENSE)


def highest_of(samples: np.ndarray) -> np.ndarray:
    """The top of the polynomial through each of (..., samples): where a parabola through its best points turns."""
    dense = densely(samples)
    best = dense.argmax(axis=-1)[..., None]
    middle = best.clip(1, DENSE - 2)
    top, before, at, after = (np.take_along_axis(dense, i, -1)[..., 0] for i in (best, middle - 1, middle, middle + 1))
    bend = 2 * at - before - after
    turn = middle[..., 0] + np.clip((after - before) / np.where(bend > 0, 2 * bend, np.inf), -1, 1)
    return np.maximum(top, (interpolation(SAMPLES, turn / (DENSE - 1)) * samples).sum(axis=-1))


def missing(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Those of `times` that lie inside a segment, by more than rounding."""
    if not len(times):
        return times
    times = times[(times > edges[0]) & (times < edges[-1])]
    after = np.searchsorted(edges, times)
    rounding = 1e-11 * (edges[-1] - edges[0]) + 16 * np.spacing(np.abs(edges).max())
    return times[np.minimum(edges[after] - times, times - edges[after - 1]) > rounding]


def bisect(edges: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """`edges` with the marked segments halved."""
    return np.unique(np.concatenate([edges, ((edges[:-1] + edges[1:]) / 2)[marked]]))
