"""The sweep's steps in time, and an iterate on them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...simulation._piecewise import Piecewise
from .._settings import BANG_BANG
from ..hamiltonian._hamiltonian import Smoothing

NODES = np.array([0.0, 0.5, 1.0])  # as shares of a step
NODE_COUNT = len(NODES)
SIMPSON = np.array([1.0, 4.0, 1.0]) / 6


@dataclass(frozen=True, eq=False)
class Grid:
    """Steps between `knots`: the phase boundaries, any switching times, and the final time.

    Each edge of a step has a position. The edge at position 2.25 lies a quarter of the way from knot 2 to knot 3, so
    steps stretch when a knot moves. A knot may move between its `earliest` and its `latest`.
    """

    knots: np.ndarray
    earliest: np.ndarray
    latest: np.ndarray
    positions: np.ndarray

    @staticmethod
    def even(knots: np.ndarray, earliest: np.ndarray, latest: np.ndarray, steps: int) -> Grid:
        """With at least so many steps in all, of equal length between each two knots."""
        phases = Grid(knots, earliest, latest, positions=np.arange(len(knots), dtype=float))
        steps_by_phase = np.ceil(steps * phases.widths / phases.span).astype(int)
        return phases.split(steps_by_phase)

    @property
    def step_count(self) -> int:
        return len(self.positions) - 1

    @property
    def span(self) -> float:
        return float(self.knots[-1] - self.knots[0])

    @cached_property
    def edges(self) -> np.ndarray:
        return np.interp(self.positions, np.arange(len(self.knots)), self.knots)

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def times(self) -> np.ndarray:
        """Of the nodes: (steps, 3)."""
        return self.edges[:-1, None] + self.widths[:, None] * NODES

    @cached_property
    def weights(self) -> np.ndarray:
        """Of Simpson's rule, for all the nodes in a row."""
        return (self.widths[:, None] * SIMPSON).ravel()

    def split(self, parts: np.ndarray | int) -> Grid:
        """Each step cut into so many equal parts."""
        parts_by_step = np.broadcast_to(parts, self.step_count)
        old_edges = np.append(0, np.cumsum(parts_by_step))  # as indices among the new
        new_edges = np.arange(old_edges[-1] + 1)
        return replace(self, positions=np.interp(new_edges, old_edges, self.positions))

    def to_knots(self, by_edge: np.ndarray) -> np.ndarray:
        """Derivatives by the knots, from those by the edges."""
        count = len(self.knots)
        knot_before = np.minimum(self.positions.astype(int), count - 2)
        share = self.positions - knot_before
        from_later_edges = np.bincount(knot_before, by_edge * (1 - share), count)
        from_earlier_edges = np.bincount(knot_before + 1, by_edge * share, count)
        return from_later_edges + from_earlier_edges


@dataclass(frozen=True, eq=False)
class SweepIterate:
    """A policy on a grid, with the state of the outer iterations."""

    grid: Grid
    u: np.ndarray  # (steps, 3, inputs). An input that is no control has a placeholder, and each sweep fills it in.
    p: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray]
    multipliers: np.ndarray  # of the augmented Lagrangian, by constraint
    penalties: np.ndarray  # likewise
    bang_bang: np.ndarray  # by input: whether it stays on its bounds, and changes only as its switching knots move
    smoothing: Smoothing | None = None

    @property
    def policy(self) -> Piecewise:
        return Piecewise(self.grid.edges, self.u, self.bounds)

    @property
    def between_bounds(self) -> np.ndarray:
        """By step and input: whether it is clear of both its bounds in the middle of the step."""
        lower, upper = self.bounds
        share = (self.u[:, 1] - lower) / (upper - lower)
        least, most = BANG_BANG.interior
        return (share > least) & (share < most)

    def split(self, parts: np.ndarray | int) -> SweepIterate:
        """The same policy, with each step cut into so many equal parts."""
        grid = self.grid.split(parts)
        return replace(self, grid=grid, u=self.policy.on(grid.edges, NODE_COUNT))
