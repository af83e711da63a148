"""The sweep's steps in time, and an iterate on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..modeling._definition import Definition
from ..simulation._piecewise import Piecewise
from ._lags import Lags

# Each step carries its values at its start, its middle and its end.
NODES = np.array([0.0, 0.5, 1.0])
SIMPSON = np.array([1.0, 4.0, 1.0]) / 6


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps between `knots`: the phase boundaries, any switching times, and the final time.

    The edge at position 2.25 lies a quarter of the way from knot 2 to knot 3, so steps stretch when a knot
    moves. A knot may move between its `earliest` and `latest`.
    """

    knots: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray
    positions: np.ndarray

    @staticmethod
    def even(knots: np.ndarray, earliest: np.ndarray, latest: np.ndarray, steps: int) -> Grid:
        phases = Grid(knots, earliest, latest, np.arange(len(knots), dtype=float))
        return phases.split(np.ceil(steps * phases.widths / (knots[-1] - knots[0])).astype(int))

    @cached_property
    def edges(self) -> np.ndarray:
        return np.interp(self.positions, np.arange(len(self.knots)), self.knots)

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> np.ndarray:
        return self.edges[:-1, None] + self.widths[:, None] * NODES

    @cached_property
    def weights(self) -> np.ndarray:
        return (self.widths[:, None] * SIMPSON).ravel()

    @property
    def span(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    def lags(self, definition: Definition) -> Lags:
        """Made once for each grid, which serves one problem."""
        if "_lags" not in vars(self):
            vars(self)["_lags"] = Lags(definition, self.edges)
        return vars(self)["_lags"]

    def split(self, parts: np.ndarray | int) -> Grid:
        """Each step cut into so many equal parts."""
        marks = np.append(0, np.cumsum(np.broadcast_to(parts, len(self.positions) - 1)))
        return replace(self, positions=np.interp(np.arange(marks[-1] + 1), marks, self.positions))

    def to_knots(self, by_edge: np.ndarray) -> np.ndarray:
        """Derivatives by the knots, from those by the edges."""
        before = np.minimum(self.positions.astype(int), len(self.knots) - 2)
        share = self.positions - before
        count = len(self.knots)
        return np.bincount(before, by_edge * (1 - share), count) + np.bincount(before + 1, by_edge * share, count)


@dataclass(frozen=True, eq=False)
class Iterate:
    """A policy on a grid, with the state of the outer iterations.

    `u` is (steps, 3, controls). `multipliers` and `penalties` are those of the augmented Lagrangian.
    A `pinned` control sits on its bounds, and changes only as the knots at which it switches move.
    A link is no one's choice, so here it and its bounds are 0: each `Sweep` works out its values.
    """

    grid: Grid
    u: np.ndarray
    p: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    multipliers: np.ndarray
    penalties: np.ndarray
    pinned: np.ndarray
    smoothing: np.ndarray | None = None

    @property
    def policy(self) -> Piecewise:
        return Piecewise(self.grid.edges, self.u, self.bounds)

    @property
    def between_bounds(self) -> np.ndarray:
        """For each step and control, whether it is clear of both its bounds."""
        share = (self.u[:, 1] - self.bounds[0]) / (self.bounds[1] - self.bounds[0])
        return (share > 0.01) & (share < 0.99)

    def split(self, parts: np.ndarray | int) -> Iterate:
        grid = self.grid.split(parts)
        return replace(self, grid=grid, u=self.policy.on(grid.edges, 3))
