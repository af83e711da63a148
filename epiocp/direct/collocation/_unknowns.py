"""The place of each unknown in a program's vector."""

from __future__ import annotations

import numpy as np

from ...modeling._definition import Definition
from ...modeling._structure import structure
from ._mesh import Mesh
from ._radau import LINEAR, MAX_DEGREE, NODAL, tables

# A switch may go this share of the way to the next switch, which moves too, or to a phase boundary, which does not.
_TO_SWITCH, _TO_BOUNDARY = 0.48, 0.9
_FEWEST_INTERVALS = 12  # as switches move, an interval may grow by 150%, or to this share of the horizon


class Unknowns:
    """In order: the states at each node, the controls' coefficients, the free values, the shifts of the switches,
    and the rises and falls that are charged for. A place of -1 is no unknown."""

    def __init__(self, definition: Definition, mesh: Mesh) -> None:
        self._mesh = mesh
        self.x = np.arange(len(mesh.times) * len(structure(definition).needed)).reshape(len(mesh.times), -1)
        self._number_controls(definition)
        self.coefficients = slice(self.x.size, self.x.size + len(self.control_of))
        self.free = self.coefficients.stop + np.arange(len(definition.free))
        self.shifts = self.coefficients.stop + len(self.free) + np.arange(len(mesh.switches))
        self._follow_switches(definition)
        # The first of each two coefficients in a row, of one control, between which it is charged for turning.
        arcs = (mesh.shapes == LINEAR).any(axis=0) & mesh.stepwise & np.isinf(definition.max_changes)
        self.calmed = self.x.size + np.flatnonzero(arcs[self.control_of[1:]] & (np.diff(self.control_of) == 0))
        first = self.coefficients.stop + len(self.free) + len(self.shifts)
        self.turns = first + np.arange(2 * len(self.calmed)).reshape(2, -1)  # (rise or fall, pair)
        self.count = first + self.turns.size

    def _number_controls(self, definition: Definition) -> None:
        mesh = self._mesh
        degrees = mesh.degrees[:, None]
        counts = np.where(mesh.shapes == NODAL, degrees, np.minimum(mesh.shapes, degrees))
        # A held control keeps its coefficient through each period, and a gradual one starts where it ended.
        self.new = counts.copy()  # (intervals, controls): how many coefficients begin there
        for j, control in enumerate(definition.declared_controls.values()):
            if control.hold is not None:
                self.new[1:, j] = np.diff((mesh.middles - definition.start_time) // control.hold) > 0
            elif control.max_change is not None:
                self.new[1:, j] -= 1
        first = np.cumsum(self.new.T).reshape(self.new.T.shape).T - counts + self.x.size
        offsets = np.arange(MAX_DEGREE)
        self.u = np.where(offsets < counts[:, :, None], first[:, :, None] + offsets, -1)  # (.., .., coefficients)
        self.control_of = np.repeat(np.arange(counts.shape[1]), self.new.sum(axis=0))
        self.basis = tables().control[degrees, mesh.shapes]  # (intervals, controls, points, coefficients)
        self.at_nodes = self.basis.transpose(0, 2, 1, 3)[:, 1:][mesh.used]  # (nodes, controls, coefficients)

    def _follow_switches(self, definition: Definition) -> None:
        """`follow[edge, switch]` is how far an edge moves with a switch; `room`, how far that may go either way."""
        edges, switches = self._mesh.edges, np.array(self._mesh.switches, dtype=int)
        self.follow, self.room = np.zeros((len(edges), len(switches))), np.zeros((2, len(switches)))
        if not len(switches):
            return
        knots = np.union1d(definition.schedule.edges(edges[-1]), edges[switches])
        place = np.searchsorted(knots, edges[switches])
        for column, index in enumerate(place):
            self.follow[:, column] = np.interp(edges, knots[index - 1 : index + 2], [0, 1, 0])
        share, lengths = np.where(np.isin(knots, edges[switches]), _TO_SWITCH, _TO_BOUNDARY), np.diff(knots)
        # Intervals that stretch too far let the optimum slip between their nodes.
        widest = np.maximum.reduceat(self._mesh.widths, np.searchsorted(edges, knots[:-1]))
        growth = lengths * np.maximum(1.5, (edges[-1] - edges[0]) / (_FEWEST_INTERVALS * widest) - 1)
        self.room[0] = np.minimum(lengths[place - 1] * share[place - 1], growth[place])
        self.room[1] = np.minimum(lengths[place] * share[place + 1], growth[place - 1])
