"""The rows of a transcription, gathered into the constant matrices of an `Nlp`: r(z) = B z + C y(A z + v₀).

`_transcription` gives the equations. Each kind of row is one method here, which applies a kernel at some points and
says to which rows its outputs are added.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import functions
from ..modeling._structure import structure
from ._delays import add_delayed_inputs
from ._discretisation import Counter, Discretisation, Numbering
from ._kernels import Kernel, Kernels
from ._members import Members
from ._nlp import Block, Nlp
from ._radau import lagrange
from ._sparse import Entries

_ON_A_POINT = 1e-8  # of an interval: a check this near a point is at that point


class Assembly(NamedTuple):
    """The program, and where to find things in it."""

    nlp: Nlp
    data: np.ndarray  # of the kernels: (points, data)
    integrand_outputs: np.ndarray  # places in y, by interval and node: the running cost, and each total's integrand
    terminal_outputs: np.ndarray  # places in y, by member: the terminal cost
    excess_outputs: np.ndarray  # places in y, by point and path constraint
    check_intervals: np.ndarray  # by check
    check_places: np.ndarray  # by check, its share of the way through its interval
    continuing: np.ndarray  # the intervals that begin as the one before ends


class Assembler:
    """Gathers one program. Call `assemble` once."""

    def __init__(
        self,
        definition: Definition,
        discretisation: Discretisation,
        members: Members,
        kernels: Kernels,
        numbering: Numbering,
    ) -> None:
        self._definition = definition
        self._form = structure(definition)
        self._choices = discretisation
        self._mesh = discretisation.mesh
        self._members = members
        self._kernels = kernels
        self._numbering = numbering
        self._points = discretisation.mesh.point_numbers
        self._fires = members.firing(definition.schedule)
        self._data = self._kernel_data()

        self._blocks: list[Block] = []
        self._output_counter = Counter()
        self._linear = Entries()  # B
        self._outputs = Entries()  # C

    def assemble(self, p: np.ndarray) -> Assembly:
        """The program with the numbers `p`, unless it has members, which bring their own."""
        mesh = self._mesh
        numbering = self._numbering
        checks = self._choices.checks
        check_intervals = mesh.containing(checks.inside(self._definition))
        check_places = (checks.times - mesh.edges[check_intervals]) / mesh.widths[check_intervals]

        integrands, excess_at_nodes = self._add_nodes()
        excess_at_starts = self._apply(self._kernels.start, self._points[:, :1])
        excess = np.concatenate([excess_at_starts, excess_at_nodes], axis=1)
        self._add_checks(excess, check_intervals, check_places)
        continuing = self._add_starts()
        terminal_costs = self._add_end()
        self._add_constraints_at_times()
        self._add_lifts()

        if self._choices.members is not None:
            p = self._members.p[self._members.owners.repeat(mesh.degree + 1)]
        inputs, offsets = self._inputs()
        row_count = numbering.objective + 1
        nlp = Nlp(
            p=p,
            blocks=self._blocks,
            inputs=inputs,
            offsets=offsets,
            linear=self._linear.matrix(row_count, numbering.unknown_count),
            outputs=self._outputs.matrix(row_count, self._output_counter.count),
            states=numbering.x.size,
            states_per_interval=numbering.x[0].size,
        )
        return Assembly(nlp, self._data, integrands, terminal_costs, excess, check_intervals, check_places, continuing)

    def _add_nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Add h f(Xᵢ, Uᵢ) − Σⱼ Dᵢⱼ Xⱼ, and the quadratures of the cost and the totals.

        Returns the places in y of the integrands, and of the path constraints' excesses.
        """
        scheme = self._mesh.scheme
        numbering = self._numbering
        x = numbering.x
        totals = self._form.kinds["total"]
        outputs = self._apply(self._kernels.node, self._points[:, 1:])
        ends = np.cumsum([x.shape[2], 1, len(totals)])
        rates, running_cost, total_integrands, excess = np.split(outputs, ends, axis=2)

        self._outputs.add(x[:, 1:], rates)
        self._linear.add(x[:, 1:, None], x[:, None], -scheme.derivative[1:, :, None])
        weights = scheme.weights[1:, None]
        self._outputs.add(numbering.objective, running_cost, weights)
        self._outputs.add(numbering.scalar_rows[totals], total_integrands, weights)
        return np.concatenate([running_cost, total_integrands], axis=2), excess

    def _add_checks(self, excess: np.ndarray, intervals: np.ndarray, places: np.ndarray) -> None:
        """Add each check, which interpolates the `excess` at the points of its interval."""
        points = self._mesh.scheme.points
        on_point = np.abs(places[:, None] - points) < _ON_A_POINT
        weights = np.where(on_point.any(axis=1, keepdims=True), on_point, lagrange(points, places))
        outputs = excess[intervals, :, self._choices.checks.constraints]
        self._outputs.add(self._numbering.check_rows[:, None], outputs, weights)

    def _add_starts(self) -> np.ndarray:
        """Add (the node before, the initial state, or the state after a jump) − X₀.

        Returns the intervals of the first kind.
        """
        x = self._numbering.x
        points = self._points
        first = self._members.first_intervals
        jumping = np.flatnonzero(self._fires.any(axis=1))
        continuing = np.delete(np.arange(len(self._mesh)), np.append(first, jumping))

        self._linear.add(x[:, 0], x[:, 0], -1.0)
        self._linear.add(x[continuing, 0], x[continuing - 1, -1])
        initial_states = self._apply(self._kernels.initial, points[first, 0])
        self._outputs.add(x[first, 0], initial_states)
        jumped_states = self._apply(self._kernels.jump, points[jumping - 1, -1], data_points=points[jumping, 0])
        self._outputs.add(x[jumping, 0], jumped_states)
        return continuing

    def _add_end(self) -> np.ndarray:
        """Add the terminal cost, the constraints at the end, and the limit of each total.

        Returns the place in y of each member's terminal cost.
        """
        numbering = self._numbering
        end_rows = numbering.scalar_rows[self._form.kinds["end"]]
        total_rows = numbering.scalar_rows[self._form.kinds["total"]]
        outputs = self._apply(self._kernels.end, self._points[self._members.last_intervals, -1])
        self._outputs.add(np.concatenate([[numbering.objective], end_rows, total_rows]), outputs)
        return outputs[:, 0]

    def _add_constraints_at_times(self) -> None:
        """Add each constraint that holds at one time, just after the edge that is there."""
        constraints = self._form.kinds["at"]
        times = np.array([self._form.constraints[index].time for index in constraints], dtype=float)
        edges, edge_of_constraint = np.unique(self._mesh.nearest_edge(times), return_inverse=True)
        point_of_edge = np.append(self._points[:, 0], self._points[-1, -1])
        # The kernel gives every such constraint at every one of these edges. Each is wanted at its own.
        outputs = self._apply(self._kernels.at, point_of_edge[edges])
        wanted = outputs[edge_of_constraint, np.arange(len(constraints))]
        self._outputs.add(self._numbering.scalar_rows[constraints], wanted)

    def _add_lifts(self) -> None:
        """Add gap − lift, for each corner that is lifted."""
        numbering = self._numbering
        has_lift = (numbering.lifts >= 0).any(axis=2)
        gaps = self._apply(self._kernels.corners, self._points[has_lift])
        self._outputs.add(numbering.lift_rows[has_lift], gaps)
        self._linear.add(numbering.lift_rows, numbering.lifts, -1.0)

    def _apply(self, kernel: Kernel, points: np.ndarray, data_points: np.ndarray | None = None) -> np.ndarray:
        """Apply a kernel at `points`, with their own data or that of `data_points`.

        Returns the places of its outputs in y, on a new last axis.
        """
        if data_points is None:
            data_points = points
        first_output = self._output_counter.count
        outputs = self._output_counter.take(*points.shape, kernel.height)
        if outputs.size:
            self._blocks.append(Block(kernel, points.ravel(), self._data[data_points.ravel()], first_output))
        return outputs

    def _kernel_data(self) -> np.ndarray:
        """q, as (points, data)."""
        regimes = functions(self._definition).regime(self._members.middles)
        by_interval = np.column_stack([regimes, self._fires])
        lifted = (self._numbering.lifts >= 0).reshape(self._points.size, -1)
        rounding = np.broadcast_to(self._choices.rounding, lifted.shape)
        return np.column_stack([by_interval.repeat(self._mesh.degree + 1, axis=0), lifted, rounding])

    def _inputs(self) -> tuple[Any, np.ndarray]:
        """A and v₀, which give the kernels' inputs from the unknowns."""
        mesh = self._mesh
        kernels = self._kernels
        numbering = self._numbering
        rows = np.arange(self._points.size * kernels.input_count).reshape(*self._points.shape, -1)
        control_rows = rows[..., kernels.control_columns]
        time_rows, width_rows = np.moveaxis(rows[..., kernels.time_and_width_columns], -1, 0)
        edges_by_shift = self._choices.motion.edges_by_shift

        entries = Entries()
        entries.add(rows[..., kernels.state_columns], numbering.x)
        entries.add(np.where(self._definition.is_control, control_rows, -1), numbering.u)
        entries.add(rows[..., kernels.lift_columns], numbering.lifts)
        entries.add(rows[..., kernels.free_columns], numbering.free)
        entries.add(time_rows[..., None], numbering.shifts, mesh.between(edges_by_shift))
        entries.add(width_rows[..., None], numbering.shifts, np.diff(edges_by_shift, axis=0)[:, None])
        add_delayed_inputs(entries, self._definition, mesh, rows=control_rows, x=numbering.x, u=numbering.u)

        offsets = np.zeros(rows.size)
        offsets[time_rows] = self._members.times
        offsets[width_rows] = mesh.widths[:, None]
        return entries.matrix(rows.size, numbering.unknown_count), offsets.reshape(-1, kernels.input_count)
