"""A mesh whose edges move: with the times at which controls switch, and with a free final time.

The edges are linear in these shifts s, as e + F s. Phase boundaries stay. Between two knots, which are those
boundaries and the switches, the edges follow in proportion. This is the time scaling of Maurer, Büskens, Kim and Kaya
(2005), in which the length of each arc is an unknown.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ._delays import switches_can_move
from ._mesh import Mesh


class Motion(NamedTuple):
    """The shifts are those of the switches, and then that of the final time if it is free."""

    edges_by_shift: np.ndarray  # F: (edges, shifts)
    knots: np.ndarray  # their places among the edges
    switch_count: int

    @property
    def shift_count(self) -> int:
        return self.edges_by_shift.shape[1]

    @property
    def switch_edges(self) -> np.ndarray:
        """The place of each switch among the edges."""
        return self.edges_by_shift[:, : self.switch_count].argmax(axis=0)

    def growth(self, mesh: Mesh) -> np.ndarray:
        """(arcs, shifts): the share by which the arc between two knots grows, for a unit of each shift."""
        lengths = np.diff(mesh.edges[self.knots])
        return np.diff(self.edges_by_shift[self.knots], axis=0) / lengths[:, None]


def motion(definition: Definition, mesh: Mesh, switches: np.ndarray) -> Motion:
    """The motion of a mesh with `switches` at the times of some edges. One on a phase boundary stays."""
    phase_edges = mesh.nearest_edge(definition.schedule.edges(mesh.edges[-1]))
    movable = switches if switches_can_move(definition) else np.zeros(0)
    switch_edges = np.setdiff1d(mesh.nearest_edge(movable), phase_edges)
    knots = np.union1d(phase_edges, switch_edges)

    # The column of a switch is a hat function: 1 at its own knot, and 0 at the others.
    columns = [np.interp(mesh.edges, mesh.edges[knots], knots == edge) for edge in switch_edges]
    if "final_time" in definition.free:
        columns.append(edges_by_final_time(definition, mesh))
    edges_by_shift = np.reshape(columns, (-1, len(mesh.edges))).T
    return Motion(edges_by_shift, knots, len(switch_edges))


def edges_by_final_time(definition: Definition, mesh: Mesh) -> np.ndarray:
    """The derivative of each edge by the final time. Only the last phase stretches with it."""
    last_phase = definition.schedule.edges(mesh.edges[-1])[-2:]
    return np.interp(mesh.edges, last_phase, [0, 1])
