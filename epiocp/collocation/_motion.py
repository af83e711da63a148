"""A mesh whose edges move: with the times at which controls switch, and with a free final time.

The edges are linear in these shifts s, as e + F s. Phase boundaries stay. Between two knots, which are those
boundaries and the switches, the edges follow in proportion. This is the time scaling of Maurer, Büskens, Kim and Kaya
(2005), in which the length of each arc is an unknown.

A delay ties each time to another, which would have to move with it. So nothing moves in a problem with delays.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ._mesh import Mesh


class Motion(NamedTuple):
    """The shifts are those of the switches, and then that of the final time if it is free."""

    follow: np.ndarray  # F: (edges, shifts)
    knots: np.ndarray  # among the edges
    switch_count: int

    def growth(self, mesh: Mesh) -> np.ndarray:
        """(arcs, shifts): the share by which the stretch between two knots grows, for a unit of each shift."""
        return np.diff(self.follow[self.knots], axis=0) / np.diff(mesh.edges[self.knots])[:, None]


def stretch(definition: Definition, mesh: Mesh) -> np.ndarray:
    """By edge, how far it follows the final time. Only the last phase does."""
    return np.interp(mesh.edges, definition.schedule.edges(mesh.edges[-1])[-2:], [0, 1])


def motion(definition: Definition, mesh: Mesh, switches: np.ndarray) -> Motion:
    """`switches` are the times of some edges. One on a phase boundary stays, and so do all if there are delays."""
    phases = mesh.nearest_edge(definition.schedule.edges(mesh.edges[-1]))
    moving = np.setdiff1d(mesh.nearest_edge(switches[: 0 if definition.delayed_inputs else None]), phases)
    knots = np.union1d(phases, moving)
    columns = [np.interp(mesh.edges, mesh.edges[knots], knots == edge) for edge in moving]
    if "final_time" in definition.free:
        columns.append(stretch(definition, mesh))
    return Motion(np.reshape(columns, (-1, len(mesh.edges))).T, knots, len(moving))
