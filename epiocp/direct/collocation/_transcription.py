"""A problem on a mesh, as a nonlinear program: its unknowns, its rows, and the way back to an iterate."""

from __future__ import annotations

import numpy as np

from ...modeling._definition import Definition
from ...simulation._piecewise import Piecewise
from ._kernels import Kernel, kernels
from ._mesh import Iterate, Mesh, Multipliers
from ._nlp import Answer, Block, Entries, Nlp
from ._radau import LINEAR, MAX_DEGREE, NODAL, tables
from ._scaling import Scales


class Transcription:
    """Unknowns: the states at each node, the controls' coefficients, the free values.

    Rows: width × f − D x at each node, then the constraints. The state at the start of an interval is
    not an unknown: it is the last node before it, or the "start" kernel's output at t0 and at a jump.
    """

    def __init__(self, definition: Definition, mesh: Mesh, scales: Scales) -> None:
        self.mesh, self.scales, self._kernels = mesh, scales, kernels(definition, bool(mesh.switches), mesh.logs)
        self._schedule = definition.schedule
        self._number_unknowns(definition)
        self._blocks: list[Block] = []
        self._inputs, self._linear, self._outputs = Entries(), Entries(), Entries()
        self._objective: list[tuple[np.ndarray, np.ndarray | float]] = []
        self._owners: list[np.ndarray] = []  # the constraint behind each row after the defects
        self._height = self._x.size
        self._regimes = definition.functions.regime(mesh.middles)
        once = np.array([c.kind != "path" for c in self._kernels.constraints], dtype=bool)
        self._row_of = self._new_rows(once, np.arange(len(once)))
        self._add_nodes()
        self._add_starts()
        self._add_end()
        self._add_variation()
        for columns, weights in self._objective:
            self._outputs.add(self._height, columns, weights)
        self._owner = np.concatenate(self._owners)
        # The objective is about the number of nodes, so that multipliers are about 1 on any mesh.
        self._cost_scale = scales.cost / len(mesh.times)
        self._row_scale = np.concatenate(
            [scales.states.ravel(), np.append(scales.constraints, 1)[self._owner], [self._cost_scale]]
        )
        self._scale = np.concatenate(
            [
                scales.states.ravel(),
                scales.controls[self._control_of],
                scales.free,
                self._room.mean(axis=0),
                np.ones(self._turns.size),
            ]
        )
        self.nlp = Nlp(
            self._blocks,
            self._inputs.scaled(None, self._scale),
            self._linear.scaled(self._row_scale, self._scale),
            self._outputs.scaled(self._row_scale, None),
            len(self._scale),
            self._height,
        )

    def _number_unknowns(self, definition: Definition) -> None:
        mesh = self.mesh
        self._x = np.arange(len(mesh.times) * len(self._kernels.active)).reshape(len(mesh.times), -1)
        self._counts = np.where(mesh.shapes == NODAL, mesh.degrees[:, None], mesh.shapes)
        # A held control has a coefficient only in the first interval of each period.
        self._fresh = np.ones(mesh.shapes.shape, dtype=bool)
        for j, control in enumerate(definition.declared_controls.values()):
            if control.hold is not None:
                self._fresh[1:, j] = np.diff((mesh.middles - definition.start_time) // control.hold) > 0
        sizes = (self._counts * self._fresh).T
        first = np.cumsum(sizes).reshape(sizes.shape).T - self._counts + self._x.size
        offsets = np.arange(MAX_DEGREE)
        self._u = np.where(offsets < self._counts[:, :, None], first[:, :, None] + offsets, -1)
        self._control_of = np.repeat(np.arange(len(sizes)), sizes.sum(axis=1))
        self._theta = self._x.size + len(self._control_of) + np.arange(len(self._kernels.free))
        self._number_switches(self._x.size + len(self._control_of) + len(self._theta))
        self._basis = tables().control[mesh.degrees[:, None], mesh.shapes]  # (interval, control, point, coefficient)
        self._last = np.cumsum(mesh.degrees) - 1
        self._first = self._last + 1 - mesh.degrees

    def _number_switches(self, first: int) -> None:
        """`_follow[edge, switch]` is how far an edge moves with a switch; `_room`, how far that may go either way."""
        edges, switches = self.mesh.edges, np.array(self.mesh.switches, dtype=int)
        self._shift = first + np.arange(len(switches))
        knots = np.union1d(self._schedule.edges(edges[-1]), edges[switches])
        place = np.searchsorted(knots, edges[switches])
        self._follow = np.zeros((len(edges), len(switches)))
        for column, index in enumerate(place):
            self._follow[:, column] = np.interp(edges, knots[index - 1 : index + 2], [0, 1, 0])
        # A phase boundary stays put, so a switch may go most of the way to one.
        share = np.where(np.isin(knots, edges[switches]), 0.48, 0.9)
        lengths = np.diff(knots)
        # Intervals that stretch too far let the optimum slip between their nodes.
        widest = np.maximum.reduceat(self.mesh.widths, np.searchsorted(edges, knots[:-1]))
        growth = lengths * np.maximum(1.5, (edges[-1] - edges[0]) / (12 * widest) - 1)
        earlier = np.minimum(lengths[place - 1] * share[place - 1], growth[place])
        self._room = np.array([earlier, np.minimum(lengths[place] * share[place + 1], growth[place - 1])])

    def _new_rows(self, wanted: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Row numbers where `wanted`, and -1 elsewhere."""
        rows = np.full(wanted.shape, -1)
        rows[wanted] = self._height + np.arange(wanted.sum())
        self._height += int(wanted.sum())
        self._owners.append(np.broadcast_to(owners, wanted.shape)[wanted])
        return rows

    def _clock(self, times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        mesh = self.mesh
        last = mesh.middles[intervals] > mesh.anchor
        base = np.where(last, mesh.anchor, mesh.edges[0])
        return np.column_stack([base, times - base, ~last, last / (mesh.edges[-1] - mesh.anchor)])

    def _add_block(self, kernel: Kernel, data: list[np.ndarray], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply `kernel` to the states `x`. Returns the numbers of its inputs after those, and of its outputs."""
        count = len(x)
        inputs = sum(len(rows) * other.inputs for other, rows in self._blocks) + np.arange(count * kernel.inputs)
        outputs = sum(len(rows) * other.outputs for other, rows in self._blocks) + np.arange(count * kernel.outputs)
        self._blocks.append(Block(kernel, np.column_stack(data)))
        inputs, free = inputs.reshape(count, -1), kernel.inputs - len(self._theta)
        self._inputs.add(inputs[:, : x.shape[1]], x)
        self._inputs.add(inputs[:, free:], self._theta)
        return inputs[:, x.shape[1] : free], outputs.reshape(count, -1)

    def _add_nodes(self) -> None:
        mesh, k, n = self.mesh, self._kernels, self._x.shape[1]
        data = [self._clock(mesh.times, mesh.owner), mesh.widths[mesh.owner], self._regimes[mesh.owner]]
        u, y = self._add_block(k.node, data, self._x)
        if mesh.switches:
            widening = np.diff(self._follow, axis=0)[mesh.owner]
            along = (mesh.times - mesh.edges[mesh.owner]) / mesh.widths[mesh.owner]
            self._inputs.add(u[:, -2:-1], self._shift, self._follow[mesh.owner] + along[:, None] * widening)
            self._inputs.add(u[:, -1:], self._shift, widening)
            u = u[:, :-2]
        self._inputs.add(u[:, :, None], self._u[mesh.owner], self._basis.transpose(0, 2, 1, 3)[:, 1:][mesh.used])
        self._outputs.add(self._x, y[:, :n])
        self._objective.append((y[:, n], mesh.weights))
        totals, path = k.kinds["total"], k.kinds["path"]
        self._outputs.add(self._row_of[totals], y[:, n + 1 : n + 1 + len(totals)], mesh.weights[:, None])

        wanted = np.ones((len(mesh.times), len(path)), dtype=bool)
        for i in np.flatnonzero(k.equality[path] & ~k.path_states):
            # More equations than the controls have coefficients would make the rows dependent.
            room = (self._counts * self._fresh)[:, k.path_controls[i]].max(axis=1, initial=0)
            room[0] = max(room[0], 1)
            wanted[:, i] = (np.arange(MAX_DEGREE) < room[:, None])[mesh.used]
        self._path_rows = self._new_rows(wanted, path)
        self._outputs.add(self._path_rows, y[:, n + 1 + len(totals) :])

        self._fires = self._schedule.firing(mesh.edges)[:-1]
        self._restarts: np.ndarray = np.asarray(self._fires.any(axis=1))
        self._restarts[0] = True
        self._before = np.vstack([np.full(n, -1), self._x[self._last[:-1]]])
        nodes = np.where(mesh.used[:, :, None], mesh.padded(self._x), -1)
        points = np.concatenate([np.where(self._restarts[:, None], -1, self._before)[:, None], nodes], axis=1)
        self._derivative = tables().derivative[mesh.degrees][mesh.used]
        self._linear.add(self._x[:, None, :], points[mesh.owner], -self._derivative[:, :, None])

    def _add_starts(self) -> None:
        mesh, k, n = self.mesh, self._kernels, self._x.shape[1]
        path, at = k.kinds["path"], k.kinds["at"]
        times = np.array([k.constraints[i].time for i in at], dtype=float)
        due = np.abs(mesh.edges[:-1, None] - times) <= 2 * self._schedule.slack
        self._due_at_end = ~due.any(axis=0)
        # A start needs its own check only where something may differ from the node before it.
        wanted = self._restarts[:, None] | k.path_controls.any(axis=1)
        if k.path_breaks.any():
            wanted |= k.path_breaks & np.isin(mesh.edges[:-1], self._schedule.breaks)[:, None]
        wanted[0] = k.path_controls.any(axis=1) | k.free_values
        wanted &= ~k.equality[path]
        self._starts = chosen = np.flatnonzero(self._restarts | wanted.any(axis=1) | due.any(axis=1))
        data = [self._clock(mesh.edges[chosen], chosen), chosen == 0, self._fires[chosen], self._regimes[chosen]]
        u, y = self._add_block(k.start, data, self._before[chosen])
        if mesh.switches:
            self._inputs.add(u[:, -1:], self._shift, self._follow[chosen])
            u = u[:, :-1]
        self._inputs.add(u[:, :, None], self._u[chosen], self._basis[chosen, :, 0])
        after = np.full(self._before.shape, -1)
        after[self._restarts] = y[self._restarts[chosen], :n]
        self._outputs.add(self._x, after[mesh.owner], -self._derivative[:, :1])
        self._start_rows = self._new_rows(wanted[chosen], path)
        self._outputs.add(self._start_rows, y[:, n : n + len(path)])
        self._outputs.add(self._row_of[at], y[:, n + len(path) :], due[chosen] * 1.0)

    def _add_end(self) -> None:
        k = self._kernels
        _, y = self._add_block(
            k.end, [self._clock(self.mesh.edges[-1:], np.array([-1])), self._regimes[-1:]], self._x[-1:]
        )
        self._objective.append((y[0, :1], 1.0))
        at = np.where(self._due_at_end, self._row_of[k.kinds["at"]], -1)
        self._outputs.add(np.concatenate([self._row_of[k.kinds["end"]], at, self._row_of[k.kinds["total"]]]), y[0, 1:])

    def _add_variation(self) -> None:
        """Charge a fraction of the tolerance for each rise and fall of a control that has arcs off its bounds.

        Where H is flat in the control, ringing costs nothing else, and may even gain a trifle.
        """
        arcs = (self.mesh.shapes >= LINEAR).any(axis=0) & self.mesh.stepwise
        calmed = arcs[self._control_of[1:]] & (np.diff(self._control_of) == 0)
        self._earlier = self._x.size + np.flatnonzero(calmed)
        first = self._x.size + len(self._control_of) + len(self._theta) + len(self._shift)
        self._turns = first + np.arange(2 * len(self._earlier)).reshape(2, -1)
        rows = self._new_rows(calmed, np.array(len(self._kernels.constraints)))[calmed]
        signs = np.array([[-1], [1]])
        self._linear.add(rows, self._earlier + (signs > 0), signs / self.scales.controls[self._control_of[1:][calmed]])
        self._linear.add(rows, self._turns, signs)
        self._linear.add(self._height, self._turns, self.scales.variation)

    def numbers(self, p: np.ndarray) -> np.ndarray:
        """`p` as the kernels take it."""
        return np.append(p[:-1], p[-1] - self.mesh.anchor)

    def bounds(
        self, definition: Definition, box: tuple[np.ndarray, np.ndarray], window: tuple[float, float], signs: bool
    ) -> tuple[np.ndarray, ...]:
        """Of the unknowns and of the rows. `signs` keeps compartments from being negative."""
        floor = np.full(self._x.shape, -np.inf)
        if signs:
            # Only at mesh points: within an interval, a fast decay rightly dips below zero.
            floor[
                np.ix_(self._last, definition.nonnegative[self._kernels.active] & ~self.mesh.logs.mask(floor.shape[1]))
            ] = 0
        free = [(value.lower, value.upper) for value in definition.free.values()]
        if "final_time" in definition.free:
            free[-1] = (window[0] - self.mesh.anchor, window[1] - self.mesh.anchor)
        least, most = np.array(free).reshape(-1, 2).T
        lower = np.concatenate(
            [floor.ravel(), box[0][self._control_of], least, -self._room[0], np.zeros(self._turns.size)]
        )
        upper = np.concatenate(
            [
                np.full(self._x.size, np.inf),
                box[1][self._control_of],
                most,
                self._room[1],
                np.full(self._turns.size, np.inf),
            ]
        )
        rows = np.append(
            np.zeros(self._x.size), np.where(np.append(self._kernels.equality, True)[self._owner], 0, -np.inf)
        )
        return lower / self._scale, upper / self._scale, rows, np.zeros(self._height)

    def pack(self, guess: Iterate, p: np.ndarray) -> Answer:
        """`guess`, from any mesh over the same horizon, as a starting point."""
        mesh = self.mesh.moved(p[-1])
        inside = mesh.times - 1e-6 * mesh.widths[mesh.owner]
        z = np.zeros(self.nlp.width)
        z[: self._x.size] = mesh.logs.unknowns(guess.states)(mesh.times, inside).ravel()
        controls = mesh.padded(guess.controls(mesh.times, inside)).transpose(0, 2, 1)[..., None]
        fitted = (tables().projection[mesh.degrees[:, None], mesh.shapes] @ controls)[..., 0]
        z[self._u[self._u >= 0]] = fitted[self._u >= 0]
        if guess.multipliers is None:
            # A symmetric start can be a saddle, where IPOPT would stop at once.
            nudge = np.linspace(0.002, 0.01, len(self._control_of)) * self.scales.controls[self._control_of]
            z[self._x.size :][: len(self._control_of)] += nudge
        z[self._theta] = self.numbers(p)[self._kernels.free]
        steps = (z[self._earlier + 1] - z[self._earlier]) / self._scale[self._earlier]
        z[self._turns] = np.maximum([steps, -steps], 0)
        multipliers = np.zeros(self._height)
        if guess.multipliers is not None:
            known = guess.multipliers
            costates = mesh.logs.costates(known.costates, guess.states, 1)(mesh.times, inside)
            multipliers[: self._x.size] = (costates * mesh.weights[:, None]).ravel()
            once = self._row_of >= 0
            multipliers[self._row_of[once]] = known.others[once]
            # Each node takes the mass that lay in its share of the time.
            old, new = (m.edges[0] + np.append(0, np.cumsum(m.weights * m.widths[m.owner])) for m in (guess.mesh, mesh))
            for rows, masses in zip(self._path_rows.T, known.path.T, strict=True):
                moved = np.diff(np.interp(new, old, np.append(0, np.cumsum(masses))))
                multipliers[rows[rows >= 0]] = moved[rows >= 0]
            multipliers *= self._row_scale[:-1] / self._cost_scale
        return Answer("", 0, z / self._scale, multipliers, np.zeros(len(z)))

    @staticmethod
    def _unclipped(
        coefficients: np.ndarray,
        mesh: Mesh,
        slopes: np.ndarray,
        curvatures: np.ndarray,
        box: tuple[np.ndarray, np.ndarray],
    ) -> np.ndarray:
        """At a node where a control is on its bound, the value that H would choose without the bound.

        The polynomial through those values is smooth, so clipping it puts the kink in the right place.
        """
        u = coefficients.transpose(0, 2, 1)
        if not u.size:
            return coefficients
        wish = u - mesh.padded(slopes / np.where(curvatures > 0, curvatures, np.inf))
        near = 1e-3 * np.ptp(u[mesh.used], axis=0) + 1e-7 * np.nan_to_num(box[1] - box[0], posinf=0)
        pressed = ((wish < box[0]) & (u - box[0] <= near)) | ((wish > box[1]) & (box[1] - u <= near))
        wish = np.clip(wish, u - 1e12 * near, u + 1e12 * near)
        # Where H barely prefers a bound, the barrier holds the control off it by the root of the tolerance.
        with np.errstate(all="ignore"):
            for bound in box:
                share = (wish - bound) / (u - bound)
                pressed |= (np.abs(u - bound) < 3e-3 * (box[1] - box[0])) & (share < 0.3) & (share > -10)
        return np.where(pressed & (mesh.shapes == NODAL)[:, None] & mesh.used[:, :, None], wish, u).transpose(0, 2, 1)

    def unpack(self, answer: Answer, p: np.ndarray, box: tuple[np.ndarray, np.ndarray]) -> Iterate:
        k, n, table = self._kernels, self._x.shape[1], tables()
        z, numbers = answer.z * self._scale, self.numbers(p)
        numbers[k.free] = z[self._theta]
        p = np.append(numbers[:-1], self.mesh.anchor + numbers[-1] if len(p) - 1 in k.free else p[-1])
        shifts = z[self._shift]
        mesh = self.mesh.moved(p[-1], self._follow @ shifts if len(shifts) else None)
        cramped = bool((np.maximum(-shifts / self._room[0], shifts / self._room[1]) > 0.999).any())
        parts = self.nlp.gradients(answer.z, answer.multipliers, numbers)
        (slopes, nodes, curvatures), (_, starts), (_, end) = parts

        first = z[self._before]
        first[self._starts] = starts[:, :n]
        points = np.concatenate([first[:, None], mesh.padded(z[self._x])], axis=1)
        states = mesh.logs.states_from(Piecewise(mesh.edges, table.state[mesh.degrees] @ points))

        # Multipliers give the costate at the start of each interval, and the adjoint equation the rest.
        multipliers = np.append(answer.multipliers * self._cost_scale / self._row_scale[:-1], 0.0)
        opening = -np.add.reduceat(multipliers[self._x] * self._derivative[:, :1], self._first)
        falls = mesh.padded(slopes[:, :n] * (self._cost_scale / mesh.weights[:, None]))
        costates = Piecewise(mesh.edges, opening[:, None] - table.integral[mesh.degrees] @ falls)
        masses = multipliers[self._path_rows]
        masses[self._first[self._starts]] += multipliers[self._start_rows]
        others = np.bincount(self._owner, multipliers[self._x.size : -1], len(k.constraints) + 1)[:-1]

        coefficients = np.where(self._u >= 0, z[self._u], 0)
        curvatures = curvatures * ~k.path_controls.any(axis=0)  # those must stay as their constraints have them
        coefficients = self._unclipped(coefficients, mesh, slopes[:, n : n + len(box[0])], curvatures, box)
        controls = (table.control_samples[mesh.degrees[:, None], mesh.shapes] @ coefficients[..., None])[..., 0]

        gradient = sum(part[:, -len(p) :].sum(axis=0) for part, *_ in parts) * self._cost_scale
        pushes = (answer.bound_multipliers * self._cost_scale / self._scale)[self._x.size :][: len(self._control_of)]
        by_bound = [-np.bincount(self._control_of, side(pushes, 0), len(box[0])) for side in (np.minimum, np.maximum)]
        running = np.add.reduceat(mesh.weights[:, None] * nodes[:, n : n + 1 + len(k.kinds["total"])], self._first)
        return Iterate(
            mesh,
            p,
            states,
            Piecewise(mesh.edges, controls.transpose(0, 2, 1), box),
            float(mesh.weights @ nodes[:, n] + end[0, 0]),
            float(mesh.weights @ np.abs(nodes[:, n]) + abs(end[0, 0])),
            Multipliers(
                mesh.logs.costates(costates, states, -1),
                masses,
                others,
                np.concatenate([gradient, *by_bound]),
                cramped,
                running,
            ),
        )
