"""A problem on a mesh, as a nonlinear program.

    unknowns   the states X and the controls U at every point; the free values; the mesh's shifts; the corners' lifts
    equations  at each node,   h f(Xᵢ, Uᵢ) − Σⱼ Dᵢⱼ Xⱼ = 0
               at each start,  (the initial state, the state after a jump, or the node before) − X₀ = 0
    limits     each constraint's excess, at most 0 or exactly 0
    objective  Σ h wᵢ L(Xᵢ, Uᵢ), plus the terminal cost

With these signs the multiplier of a start is the costate there, and that of a node is wᵢ times the costate: Hager
(2000), Runge-Kutta methods in optimal control and the transformed adjoint system.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import functions
from ..modeling._structure import free_values, structure, unseedable
from ..simulation._delays import by_lag
from ..simulation._piecewise import Piecewise
from ._checks import Checks, Multipliers
from ._corners import EXACT, around_crossings, sizes_of
from ._delays import projection
from ._kernels import Kernel, kernels
from ._members import Members
from ._mesh import Mesh
from ._motion import Motion
from ._nlp import Block, Nlp
from ._radau import lagrange
from ._sparse import Entries

_ON_A_POINT = 1e-8  # of an interval: a check this near a point is at that point


class Course(NamedTuple):
    """The numbers, the needed states and the controls of a guess or of an answer."""

    p: np.ndarray
    states: Piecewise
    controls: Piecewise


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The choices that make a program of a problem."""

    mesh: Mesh
    motion: Motion
    checks: Checks
    imposed: np.ndarray  # by constraint; one that holds at all times is imposed by its checks alone
    absent: tuple[int, ...] = ()  # see `absent_states`
    lifted: np.ndarray | bool = False  # by point and corner
    rounding: np.ndarray | float = EXACT  # by corner
    members: Members | None = None  # variants with no constraint and nothing free, which lie end to end on `mesh`


def absent_states(definition: Definition, p: np.ndarray) -> tuple[int, ...]:
    """The needed states that nothing can move from 0. Rounding could, and a trace of an infection would grow."""
    return tuple(np.flatnonzero(unseedable(definition, p)[structure(definition).needed]).tolist())


class _Counter:
    """Hands out consecutive numbers."""

    def __init__(self) -> None:
        self.count = 0

    def take(self, *shape: int) -> np.ndarray:
        numbers = self.count + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.count += numbers.size
        return numbers

    def where(self, wanted: np.ndarray) -> np.ndarray:
        """A number for each place that is `wanted`, and -1 elsewhere."""
        numbers = np.full(wanted.shape, -1)
        numbers[wanted] = self.take(int(wanted.sum()))
        return numbers


class Transcription:
    """`z` is the guess. `x`, `u`, `free`, `shifts` and `lifts` give each unknown's place in it.

    The equation of a state has the same place among the rows. `once_rows`, `check_rows` and `lift_rows` give those of
    the limits. -1 is no place.
    """

    def __init__(self, definition: Definition, choices: Discretisation, guess: Course) -> None:
        self.definition = definition
        self.choices = choices
        self.mesh = choices.mesh
        self.guess = guess
        self.members = choices.members or Members([self.mesh], guess.p[None])
        self.free_slots = free_values(definition)
        self._form = structure(definition)
        self.kernels = kernels(definition, bool(choices.motion.follow.size), choices.absent)
        self._points = np.arange(self.mesh.times.size).reshape(self.mesh.times.shape)
        self._fires = self.members.firing(definition.schedule)
        self._number()
        self.z = self._sampled(guess, self.mesh)

        self._blocks: list[Block] = []
        self._output_count = _Counter()
        self._linear = Entries()
        self._outputs = Entries()
        self._add_nodes()
        self._add_starts()
        self._add_instants()
        self._add_lifts()
        inputs, offsets = self._inputs()
        linear = self._linear.matrix(self.objective + 1, len(self.z))
        outputs = self._outputs.matrix(self.objective + 1, self._output_count.count)
        p = guess.p if choices.members is None else self.members.p[self.members.owners.repeat(self.mesh.degree + 1)]
        self.nlp = Nlp(p, self._blocks, inputs, offsets, linear, outputs, self.x.size, self.x[0].size)
        self._raise_lifts(self.z)

    def _number(self) -> None:
        shape = self.mesh.times.shape
        lifted = np.broadcast_to(self.choices.lifted, (*shape, self.kernels.corner_count))
        unknowns = _Counter()
        self.x = unknowns.take(*shape, len(self._form.needed))
        self.u = unknowns.take(*shape, len(self.definition.inputs))
        self.free = unknowns.take(len(self.free_slots))
        self.shifts = unknowns.take(self.choices.motion.follow.shape[1])
        self.lifts = unknowns.where(lifted)
        self._width = unknowns.count

        once = self.choices.imposed.copy()
        once[self._form.kinds["path"]] = False
        rows = _Counter()
        rows.take(self.x.size)
        self.once_rows = rows.where(once)
        self.check_rows = rows.take(len(self.choices.checks.times))
        self.lift_rows = rows.where(lifted)
        self.objective = rows.count

    @cached_property
    def constraint_of(self) -> np.ndarray:
        """By limit, its constraint; or else -1 for that of a lift."""
        checked = self._form.kinds["path"][self.choices.checks.constraints]
        return np.concatenate([np.flatnonzero(self.once_rows >= 0), checked, np.full((self.lifts >= 0).sum(), -1)])

    @cached_property
    def limit_intervals(self) -> np.ndarray:
        """By limit, the interval in which it holds; -1 for a constraint that is one number."""
        once = np.full((self.once_rows >= 0).sum(), -1)
        return np.concatenate([once, self.check_intervals, np.nonzero(self.lifts >= 0)[0]])

    @cached_property
    def equality(self) -> np.ndarray:
        """By limit."""
        return np.append(self._form.equality, False)[self.constraint_of]

    @cached_property
    def _data(self) -> np.ndarray:
        """The kernels' data: (points, data)."""
        by_interval = np.column_stack([functions(self.definition).regime(self.members.middles), self._fires])
        lifted = (self.lifts >= 0).reshape(self._points.size, -1)
        rounding = np.broadcast_to(self.choices.rounding, lifted.shape)
        return np.column_stack([by_interval.repeat(self.mesh.degree + 1, axis=0), lifted, rounding])

    def _apply(self, kernel: Kernel, points: np.ndarray, data_of: np.ndarray | None = None) -> np.ndarray:
        """The places of its outputs, on a new last axis. It reads the data of its own points, unless told others."""
        first = self._output_count.count
        outputs = self._output_count.take(*points.shape, kernel.height)
        if outputs.size:
            data = self._data[(points if data_of is None else data_of).ravel()]
            self._blocks.append(Block(kernel, points.ravel(), data, first))
        return outputs

    def _inputs(self) -> tuple[Any, np.ndarray]:
        """A and v₀."""
        mesh = self.mesh
        groups = self.kernels
        follow = self.choices.motion.follow
        places = np.arange(self._points.size * groups.width).reshape(*self._points.shape, -1)
        controls = places[..., groups.of_controls]
        times, widths = np.moveaxis(places[..., groups.of_time], -1, 0)
        entries = Entries()
        entries.add(places[..., groups.of_states], self.x)
        entries.add(np.where(~self.definition.is_control, -1, controls), self.u)
        entries.add(places[..., groups.of_lifts], self.lifts)
        entries.add(places[..., groups.of_free], self.free)
        entries.add(times[..., None], self.shifts, mesh.between(follow))
        entries.add(widths[..., None], self.shifts, np.diff(follow, axis=0)[:, None])
        for lag, (links, sources) in by_lag(self.definition.delayed_inputs, of_state=True).items():
            self._add_links(
                entries, lag, controls[..., links], self.x[..., np.searchsorted(self._form.needed, sources)]
            )
        for lag, (links, sources) in by_lag(self.definition.delayed_inputs, of_state=False).items():
            self._add_links(entries, lag, controls[..., links], self.u[..., sources])
        offsets = np.zeros(places.size)
        offsets[times] = self.members.times
        offsets[widths] = mesh.widths[:, None]
        return entries.matrix(places.size, self._width), offsets.reshape(-1, groups.width)

    def _add_links(self, entries: Entries, lag: float, links: np.ndarray, sources: np.ndarray) -> None:
        """The inputs `links` repeat the unknowns `sources`. Both are by point."""
        past = projection(self.mesh, lag)
        links, sources = (part.reshape(self._points.size, -1) for part in (links, sources))
        entries.add(links[past.row], sources[past.col], past.data[:, None])

    def _add_nodes(self) -> None:
        scheme = self.mesh.scheme
        totals = self._form.kinds["total"]
        outputs = self._apply(self.kernels.node, self._points[:, 1:])
        rates, cost, integrands, excess = np.split(outputs, self.x.shape[2] + np.array([0, 1, 1 + len(totals)]), axis=2)
        self._outputs.add(self.x[:, 1:], rates)
        self._linear.add(self.x[:, 1:, None], self.x[:, None], -scheme.derivative[1:, :, None])
        self._outputs.add(self.objective, cost, scheme.weights[1:, None])
        self._outputs.add(self.once_rows[totals], integrands, scheme.weights[1:, None])
        self._integrands = np.concatenate([cost, integrands], axis=2)
        self._excess = np.concatenate([self._apply(self.kernels.start, self._points[:, :1]), excess], axis=1)
        self._add_checks()

    def _add_checks(self) -> None:
        mesh = self.mesh
        checks = self.choices.checks
        self.check_intervals = intervals = mesh.containing(checks.inside(self.definition))
        places = (checks.times - mesh.edges[intervals]) / mesh.widths[intervals]
        on_point = np.abs(places[:, None] - mesh.scheme.points) < _ON_A_POINT
        weights = np.where(on_point.any(axis=1, keepdims=True), on_point, lagrange(mesh.scheme.points, places))
        self._check_places = places
        self._outputs.add(self.check_rows[:, None], self._excess[intervals, :, checks.constraints], weights)

    def _add_starts(self) -> None:
        after = np.flatnonzero(self._fires.any(axis=1))
        firsts = self.members.firsts
        plain = np.delete(np.arange(len(self.mesh)), np.append(firsts, after))
        self.continuing = plain  # the intervals that begin as the one before ends
        self._linear.add(self.x[:, 0], self.x[:, 0], -1.0)
        self._linear.add(self.x[plain, 0], self.x[plain - 1, -1])
        self._outputs.add(self.x[firsts, 0], self._apply(self.kernels.initial, self._points[firsts, 0]))
        jumped = self._apply(self.kernels.jump, self._points[after - 1, -1], data_of=self._points[after, 0])
        self._outputs.add(self.x[after, 0], jumped)

    def _add_instants(self) -> None:
        kinds = self._form.kinds
        ending = self._apply(self.kernels.end, self._points[self.members.lasts, -1])
        self._outputs.add(
            np.concatenate([[self.objective], *(self.once_rows[kinds[k]] for k in ("end", "total"))]), ending
        )
        times = np.array([self._form.constraints[index].time for index in kinds["at"]], dtype=float)
        edges, due = np.unique(self.mesh.nearest_edge(times), return_inverse=True)
        points = np.append(self._points[:, 0], self._points[-1, -1])[edges]
        self._outputs.add(self.once_rows[kinds["at"]], self._apply(self.kernels.at, points)[due, np.arange(len(due))])

    def _add_lifts(self) -> None:
        used = (self.lifts >= 0).any(axis=2)
        self._outputs.add(self.lift_rows[used], self._apply(self.kernels.corners, self._points[used]))
        self._linear.add(self.lift_rows, self.lifts, -1.0)

    def _sampled(self, course: Course, mesh: Mesh) -> np.ndarray:
        z = np.zeros(self._width)
        z[self.x] = mesh.sample(course.states)
        z[self.u] = mesh.sample(course.controls)
        z[self.free] = course.p[self.free_slots]
        return z

    def _raise_lifts(self, z: np.ndarray) -> None:
        """Give each lift in `z` the value that makes its corner exact."""
        lifted = self.lifts >= 0
        if lifted.any():
            z[self.lifts[lifted]] = self.gaps(z)[lifted].clip(min=0)

    def unknowns(self, course: Course, shifts: np.ndarray) -> np.ndarray:
        """Those of another course, on the mesh with these shifts."""
        z = self._sampled(course, self.moved(shifts))
        z[self.shifts] = shifts
        self._raise_lifts(z)
        return z

    def moved(self, shifts: np.ndarray) -> Mesh:
        return (
            Mesh(self.mesh.edges + self.choices.motion.follow @ shifts, self.mesh.degree) if len(shifts) else self.mesh
        )

    def numbers(self, z: np.ndarray) -> np.ndarray:
        """`p`, with the free values and the final time of `z`."""
        p = self.guess.p.copy()
        p[self.free_slots] = z[self.free]
        p[-1] = self.moved(z[self.shifts]).edges[-1]
        return p

    def _at_corners(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments of the corners' kernel at every point, with none lifted."""
        count = self.kernels.corner_count
        inputs = self.nlp.point_inputs(z)
        inputs[:, self.kernels.of_lifts] = 0
        data = self._data.copy()
        data[:, -2 * count : -count] = False
        return self.nlp.p, inputs, data

    def gaps(self, z: np.ndarray) -> np.ndarray:
        """Of the corners as they are written, by point."""
        if not self.kernels.corner_count:
            return np.zeros(self.lifts.shape)
        return self.kernels.corners.value(*self._at_corners(z))[0].reshape(self.lifts.shape)

    @cached_property
    def corner_sizes(self) -> np.ndarray:
        """By corner."""
        if not self.kernels.corner_count:
            return np.zeros(0)
        p, inputs, data = self._at_corners(self.z)
        jacobian = self.kernels.corners.jacobian
        terms = np.abs(jacobian(p, inputs, data) * inputs[:, jacobian.columns]) * (
            jacobian.columns < self.kernels.of_time.start
        )
        terms = terms @ (jacobian.rows[:, None] == np.arange(self.kernels.corner_count))
        return sizes_of(self.mesh, self.gaps(self.z), terms)

    def crossing_cuts(self, z: np.ndarray) -> np.ndarray:
        """The edges that a mesh needs where the course of `z` crosses a corner."""
        if not self.kernels.corner_count:
            return np.zeros(0)
        return around_crossings(self.moved(z[self.shifts]), self.gaps(z), self.corner_sizes)

    def limit_scales(self, by_constraint: np.ndarray) -> np.ndarray:
        """By limit, from the scale of each constraint."""
        scales = np.append(by_constraint, 0.0)[self.constraint_of]
        if (lifted := self.lifts >= 0).any():
            scales[self.constraint_of < 0] = self.corner_sizes[np.nonzero(lifted)[2]]
        return scales

    def excess(self, z: np.ndarray) -> np.ndarray:
        """Of the path constraints, by point."""
        return self.nlp.point_outputs(z)[self._excess] if self._excess.size else np.zeros(self._excess.shape)

    def normals(self, z: np.ndarray) -> np.ndarray:
        """By point, path constraint and control: the derivative of the excess."""
        jacobian = self.kernels.start.jacobian
        by_input = np.zeros((self._points.size, self.kernels.start.height, self.kernels.width))
        by_input[:, jacobian.rows, jacobian.columns] = jacobian(self.nlp.p, self.nlp.point_inputs(z), self._data)
        return by_input[..., self.kernels.of_controls].reshape(*self._excess.shape, -1)

    def integrals(self, z: np.ndarray) -> np.ndarray:
        """By interval, of the running cost and then of each total's integrand."""
        return self.mesh.scheme.weights[1:] @ self.nlp.point_outputs(z)[self._integrands]

    def pack(self, multipliers: Multipliers) -> np.ndarray:
        """By limit, from those found on any mesh."""
        limits = np.zeros(len(self.constraint_of))
        once = self.once_rows >= 0
        limits[self.once_rows[once] - self.x.size] = multipliers.prices[once]
        limits[self.check_rows - self.x.size] = multipliers.masses_at(self.definition, self.choices.checks)
        return np.where(self.equality, limits, limits.clip(min=0))

    def moved_checks(self, shifts: np.ndarray) -> Checks:
        mesh = self.moved(shifts)
        intervals = self.check_intervals
        return self.choices.checks._replace(times=mesh.edges[intervals] + self._check_places * mesh.widths[intervals])

    def unpack(self, limits: np.ndarray, shifts: np.ndarray) -> Multipliers:
        """The other way, for the mesh with these shifts."""
        masses = limits[self.check_rows - self.x.size]
        prices = np.bincount(self.constraint_of + 1, limits, len(self.once_rows) + 1)[1:].astype(float)
        return Multipliers(prices, self.moved_checks(shifts).only(masses != 0), masses[masses != 0])
