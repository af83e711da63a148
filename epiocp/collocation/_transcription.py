"""A problem on a mesh, as a nonlinear program: direct transcription by Radau collocation.

    unknowns   the states X and the controls U at every point; the free values; the mesh's shifts; the corners' lifts
    equations  at each node,   h f(Xᵢ, Uᵢ) − Σⱼ Dᵢⱼ Xⱼ = 0
               at each start,  (the initial state, the state after a jump, or the node before) − X₀ = 0
    limits     the excess of each scalar constraint, of each check and of each lift: at most 0, or exactly 0
    objective  Σ h wᵢ L(Xᵢ, Uᵢ), plus the terminal cost

With these signs the multiplier of a start is the costate there, and that of a node is wᵢ times the costate: Hager
(2000), Runge-Kutta methods in optimal control and the transformed adjoint system.

`_assembly` builds these rows. This module translates between the program's vectors and the problem's own terms.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..modeling._definition import Definition
from ..modeling._structure import free_values, structure
from ._assembly import Assembler
from ._checks import Checks, Multipliers
from ._corners import around_crossings, corner_sizes
from ._discretisation import Course, Discretisation, number
from ._kernels import kernels
from ._members import Members
from ._mesh import Mesh


class Transcription:
    """The program `nlp`, and its unknowns `z` at the guess.

    `x`, `u`, `free`, `shifts` and `lifts` are places among the unknowns, and `check_rows` and `objective` among the
    rows, as in `Numbering`. An array "by limit" has an entry for each row between the equations and the objective.
    """

    def __init__(self, definition: Definition, discretisation: Discretisation, guess: Course) -> None:
        self.definition = definition
        self.discretisation = discretisation
        self.mesh = discretisation.mesh
        self.guess = guess
        self.members = discretisation.members or Members([self.mesh], guess.p[None])
        self.free_slots = free_values(definition)
        self.kernels = kernels(definition, moving=discretisation.motion.shift_count > 0, absent=discretisation.absent)

        self._numbering = number(definition, discretisation, self.kernels.corner_count)
        self.x = self._numbering.x
        self.u = self._numbering.u
        self.free = self._numbering.free
        self.shifts = self._numbering.shifts
        self.lifts = self._numbering.lifts
        self.check_rows = self._numbering.check_rows
        self.objective = self._numbering.objective

        self._assembly = Assembler(definition, discretisation, self.members, self.kernels, self._numbering).assemble(
            guess.p
        )
        self.nlp = self._assembly.nlp
        self.check_intervals = self._assembly.check_intervals
        self.continuing = self._assembly.continuing
        self.z = self._unknowns_on(self.mesh, guess, shifts=np.zeros(len(self.shifts)))

    # The unknowns

    def unknowns(self, course: Course, shifts: np.ndarray) -> np.ndarray:
        """The unknowns of another course, on the mesh with these shifts."""
        return self._unknowns_on(self.moved(shifts), course, shifts)

    def _unknowns_on(self, mesh: Mesh, course: Course, shifts: np.ndarray) -> np.ndarray:
        z = np.zeros(self._numbering.unknown_count)
        z[self.x] = mesh.sample(course.states)
        z[self.u] = mesh.sample(course.controls)
        z[self.free] = course.p[self.free_slots]
        z[self.shifts] = shifts
        if self.has_lifts:  # each gets the value that makes its corner exact
            lifted = self.lifts >= 0
            z[self.lifts[lifted]] = self.corner_gaps(z)[lifted].clip(min=0)
        return z

    def moved(self, shifts: np.ndarray) -> Mesh:
        """The mesh with these shifts."""
        if not len(shifts):
            return self.mesh
        return Mesh(self.mesh.edges + self.discretisation.motion.edges_by_shift @ shifts, self.mesh.degree)

    def numbers(self, z: np.ndarray) -> np.ndarray:
        """`p`, with the free values and the final time of `z`."""
        p = self.guess.p.copy()
        p[self.free_slots] = z[self.free]
        p[-1] = self.moved(z[self.shifts]).edges[-1]
        return p

    def integrals(self, z: np.ndarray) -> np.ndarray:
        """By interval, the integral of the running cost and then of each total's integrand."""
        integrands = self.nlp.point_outputs(z)[self._assembly.integrand_outputs]
        return self.mesh.scheme.weights[1:] @ integrands

    def costs(self, z: np.ndarray) -> np.ndarray:
        """By member, its part of the objective."""
        outputs = self.nlp.point_outputs(z)
        running_costs = outputs[self._assembly.integrand_outputs[..., 0]] @ self.mesh.scheme.weights[1:]
        return self.members.totals(running_costs) + outputs[self._assembly.terminal_outputs]

    # The limits

    @cached_property
    def constraint_of(self) -> np.ndarray:
        """By limit, its constraint; or else -1 for that of a lift."""
        of_scalars = np.flatnonzero(self._numbering.scalar_rows >= 0)
        of_checks = structure(self.definition).kinds["path"][self.discretisation.checks.constraints]
        of_lifts = np.full((self.lifts >= 0).sum(), -1)
        return np.concatenate([of_scalars, of_checks, of_lifts])

    @cached_property
    def limit_intervals(self) -> np.ndarray:
        """By limit, the interval in which it holds; -1 for a scalar constraint."""
        of_scalars = np.full((self._numbering.scalar_rows >= 0).sum(), -1)
        return np.concatenate([of_scalars, self.check_intervals, self.lift_intervals])

    @cached_property
    def equality(self) -> np.ndarray:
        """By limit, whether it is an equality."""
        by_constraint = structure(self.definition).equality
        return np.append(by_constraint, False)[self.constraint_of]

    @property
    def check_limits(self) -> np.ndarray:
        """By check, its place among the limits."""
        return self.check_rows - self.x.size

    def limit_excess(self, z: np.ndarray) -> np.ndarray:
        """By limit, its value."""
        return self.nlp.rows(z)[self.x.size : -1]

    def limit_scales(self, by_constraint: np.ndarray) -> np.ndarray:
        """By limit, its scale: that of its constraint, or the size of its corner."""
        scales = np.append(by_constraint, 0.0)[self.constraint_of]
        if self.has_lifts:
            _, _, corners = np.nonzero(self.lifts >= 0)
            scales[self.constraint_of < 0] = self.corner_sizes[corners]
        return scales

    def pack(self, multipliers: Multipliers) -> np.ndarray:
        """The multipliers by limit, from those found on any mesh."""
        scalar_rows = self._numbering.scalar_rows
        imposed = scalar_rows >= 0
        limit_multipliers = np.zeros(len(self.constraint_of))
        limit_multipliers[scalar_rows[imposed] - self.x.size] = multipliers.prices[imposed]
        limit_multipliers[self.check_limits] = multipliers.masses_at(self.definition, self.discretisation.checks)
        return self.with_valid_signs(limit_multipliers)

    def unpack(self, limit_multipliers: np.ndarray, shifts: np.ndarray) -> Multipliers:
        """The inverse of `pack`, for the mesh with these shifts."""
        # The lifts, whose constraint is -1, go to a first bin that is dropped.
        bins = len(self._numbering.scalar_rows) + 1
        prices = np.bincount(self.constraint_of + 1, limit_multipliers, minlength=bins)[1:].astype(float)
        masses = limit_multipliers[self.check_limits]
        active = masses != 0
        return Multipliers(prices, self.moved_checks(shifts).only(active), masses[active])

    def with_valid_signs(self, limit_multipliers: np.ndarray) -> np.ndarray:
        """These multipliers by limit, with none of an inequality below 0."""
        return np.where(self.equality, limit_multipliers, limit_multipliers.clip(min=0))

    # The path constraints

    def excess(self, z: np.ndarray) -> np.ndarray:
        """The excess by point and path constraint."""
        outputs = self._assembly.excess_outputs
        if not outputs.size:
            return np.zeros(outputs.shape)
        return self.nlp.point_outputs(z)[outputs]

    def normals(self, z: np.ndarray) -> np.ndarray:
        """By point, path constraint and control: the derivative of the excess."""
        kernel = self.kernels.start
        entries = kernel.jacobian(self.nlp.p, self.nlp.point_inputs(z), self._assembly.data)
        by_input = np.zeros((len(entries), kernel.height, self.kernels.input_count))
        by_input[:, kernel.jacobian.rows, kernel.jacobian.columns] = entries
        by_control = by_input[..., self.kernels.control_columns]
        return by_control.reshape(*self._assembly.excess_outputs.shape, -1)

    def moved_checks(self, shifts: np.ndarray) -> Checks:
        """The checks, which keep their places within their intervals, on the mesh with these shifts."""
        mesh = self.moved(shifts)
        intervals = self.check_intervals
        times = mesh.edges[intervals] + self._assembly.check_places * mesh.widths[intervals]
        return self.discretisation.checks._replace(times=times)

    # The corners

    @property
    def has_lifts(self) -> bool:
        return bool((self.lifts >= 0).any())

    @property
    def lift_intervals(self) -> np.ndarray:
        """The interval of each lift that is an unknown."""
        intervals, _, _ = np.nonzero(self.lifts >= 0)
        return intervals

    def corner_gaps(self, z: np.ndarray) -> np.ndarray:
        """By point and corner, its gap in the problem as it is written."""
        if not self.kernels.corner_count:
            return np.zeros(self.lifts.shape)
        inputs, data = self._without_lifts(z)
        return self.kernels.corners.value(self.nlp.p, inputs, data).reshape(self.lifts.shape)

    @cached_property
    def corner_sizes(self) -> np.ndarray:
        """By corner, the usual distance of the guess from it."""
        if not self.kernels.corner_count:
            return np.zeros(0)
        inputs, data = self._without_lifts(self.z)
        jacobian = self.kernels.corners.jacobian
        # To first order a gap is a sum of terms, each an input times the derivative by it. Time is no such input.
        terms = np.abs(jacobian(self.nlp.p, inputs, data) * inputs[:, jacobian.columns])
        terms[:, jacobian.columns >= self.kernels.time_and_width_columns.start] = 0
        in_corner = jacobian.rows[:, None] == np.arange(self.kernels.corner_count)
        return corner_sizes(self.mesh, self.corner_gaps(self.z), terms @ in_corner)

    def crossing_cuts(self, z: np.ndarray) -> np.ndarray:
        """The edges that a mesh needs where the course of `z` crosses a corner."""
        if not self.kernels.corner_count:
            return np.zeros(0)
        return around_crossings(self.moved(z[self.shifts]), self.corner_gaps(z), self.corner_sizes)

    def _without_lifts(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The kernels' inputs and data at every point, with no corner lifted."""
        inputs = self.nlp.point_inputs(z)
        inputs[:, self.kernels.lift_columns] = 0
        data = self._assembly.data.copy()
        data[:, self.kernels.lifted_data_columns] = False
        return inputs, data
