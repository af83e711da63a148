"""The mesh, and an iterate in a form that carries over from one mesh to another."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._structure import structure
from ...simulation._piecewise import Piecewise
from ...verification._claim import Claim
from ._logarithms import LINEAR_STATES, Logarithms
from ._radau import MAX_DEGREE, NODAL, tables

MAX_UNKNOWNS = 1_000_000


class Checks(NamedTuple):
    """Further points at which a path constraint on the states is imposed, through its polynomial on the interval."""

    intervals: np.ndarray
    places: np.ndarray  # on [0, 1]
    constraints: np.ndarray  # among the path constraints


NO_CHECKS = Checks(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0, dtype=int))


@dataclass(frozen=True, eq=False)
class Mesh:
    """Intervals, each with a degree and with a shape for every control.

    The last phase begins at `anchor`, and stretches with the final time. `switches` are the edges at
    which a control jumps; the program moves them, and the edges between them follow in proportion.
    """

    edges: np.ndarray
    degrees: np.ndarray
    shapes: np.ndarray  # (intervals, controls)
    anchor: float
    logs: Logarithms = LINEAR_STATES
    switches: tuple[int, ...] = ()
    watched: np.ndarray | None = None  # (intervals, path constraints): those in the program; by default all
    checks: Checks = NO_CHECKS
    identity: object = field(default_factory=object)  # kept when it is stretched

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.edges)

    @cached_property
    def middles(self) -> np.ndarray:
        return self.edges[:-1] + self.widths / 2

    @cached_property
    def stepwise(self) -> np.ndarray:
        """The controls that have few coefficients on every interval, and so may jump."""
        return np.asarray((self.shapes != NODAL).all(axis=0))

    @cached_property
    def used(self) -> np.ndarray:
        """Which of the padded nodes exist: (intervals, MAX_DEGREE)."""
        return np.arange(MAX_DEGREE) < self.degrees[:, None]

    @cached_property
    def owner(self) -> np.ndarray:
        """The interval of each node."""
        return np.repeat(np.arange(len(self.degrees)), self.degrees)

    @cached_property
    def weights(self) -> np.ndarray:
        """The quadrature weight of each node, on [0, 1]."""
        return tables().weights[self.degrees][self.used]

    @cached_property
    def times(self) -> np.ndarray:
        """The time of each node."""
        return (self.edges[:-1, None] + self.widths[:, None] * tables().points[self.degrees, 1:])[self.used]

    @cached_property
    def last(self) -> np.ndarray:
        """The last node of each interval."""
        return np.asarray(np.cumsum(self.degrees) - 1)

    @cached_property
    def first(self) -> np.ndarray:
        return np.asarray(self.last + 1 - self.degrees)

    @cached_property
    def check_times(self) -> np.ndarray:
        return np.asarray(self.edges[self.checks.intervals] + self.checks.places * self.widths[self.checks.intervals])

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values by node, as (intervals, MAX_DEGREE, ...) with zeros where there is no node."""
        result = np.zeros(self.used.shape + values.shape[1:], dtype=values.dtype)
        result[self.used] = values
        return result

    def moved(self, end: float, shifts: np.ndarray | None = None) -> Mesh:
        """With each edge shifted, and then the last phase stretched to `end`."""
        if end == self.edges[-1] and shifts is None:
            return self
        edges = self.edges if shifts is None else self.edges + shifts
        stretch = (end - self.anchor) / (edges[-1] - self.anchor)
        edges = np.where(edges > self.anchor, self.anchor + stretch * (edges - self.anchor), edges)
        edges[-1] = end
        return replace(self, edges=edges)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """What a solve adds to a guess, in the user's units. The Lagrangian is the cost + multiplier × excess."""

    costates: Piecewise
    path: np.ndarray  # (nodes, path constraints): the mass at each node
    claim: Claim  # the price of a constraint that holds at all times is its whole mass
    gradient: np.ndarray  # of the optimal cost: by `p`, then by the controls' lower and upper bounds
    cramped: bool  # the switches had further to go than they were allowed
    running: np.ndarray  # (intervals, 1 + totals): the program's integrals of the running cost and the totals


@dataclass(frozen=True, eq=False)
class Iterate:
    """A guess or a result. `states` has only the states that are in the program."""

    mesh: Mesh
    p: np.ndarray
    states: Piecewise
    controls: Piecewise
    cost: float
    size: float  # the cost if nothing in it cancelled
    spans: np.ndarray  # by control, the range over which it acts
    multipliers: Multipliers | None = None

    def at(self, p: np.ndarray) -> Iterate:
        """As a guess for other numbers, its last phase stretched to their final time."""
        mesh, known = self.mesh.moved(p[-1]), self.multipliers
        states, controls = (replace(part, edges=mesh.edges) for part in (self.states, self.controls))
        known = known and replace(known, costates=replace(known.costates, edges=mesh.edges))
        return replace(self, mesh=mesh, p=p, states=states, controls=controls, multipliers=known)


def with_all_states(definition: Definition, pieces: Piecewise) -> Piecewise:
    """With zeros for the states that are left out of the program."""
    values = np.zeros((*pieces.values.shape[:2], len(definition.states)))
    values[..., structure(definition).needed] = pieces.values
    return Piecewise(pieces.edges, values)
