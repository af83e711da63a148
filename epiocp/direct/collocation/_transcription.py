"""A problem on a mesh, as a nonlinear program: its rows and their bounds."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

from ...modeling._definition import Definition
from ...modeling._structure import structure
from ...verification._echoes import echoes
from ._delays import projection
from ._kernels import Kernel, kernels
from ._mesh import Mesh
from ._nlp import Block, Entries, Nlp, Sparse
from ._radau import FULL, MAX_DEGREE, interpolating, tables
from ._scaling import Scales
from ._unknowns import Unknowns

# A polynomial that meets a moving limit at its nodes misses it a little at its start. Forbidding that would hold it
# back throughout; the policy is mended before it is judged.
_LEEWAY = 3e-3


class Transcription:
    """Rows: width × f − D x at each node, then the constraints but for those that are `dormant`.

    The state at the start of an interval is not an unknown: it is the last node before it, or the "start" kernel's
    output at t0 and at a jump. A row of -1 is no row.
    """

    def __init__(self, definition: Definition, mesh: Mesh, scales: Scales, dormant: np.ndarray) -> None:
        self.mesh, self.scales, self.dormant, self.max_changes = mesh, scales, dormant, definition.max_changes
        self.form, self.kernels = structure(definition), kernels(definition, bool(mesh.switches), mesh.logs)
        self.unknowns = z = Unknowns(definition, mesh)
        self._definition, self._regimes = definition, definition.functions.regime(mesh.middles)
        self.echoes = echoes(definition)
        self.delays = {lag: projection(mesh, lag) for lag in self.echoes.lags.tolist()}
        self._blocks: list[Block] = []
        self._inputs, self._linear, self._outputs = Entries(), Entries(), Entries()
        self._objective: list[tuple[np.ndarray, np.ndarray | float]] = []
        self._rows = [np.array([scales.states.ravel(), np.zeros(z.x.size), np.zeros(z.x.size)])]  # scale and bounds
        self._height = z.x.size
        path = self.form.kinds["path"]
        self._watched = np.broadcast_to(~dormant[path], (len(mesh.degrees), len(path)))
        self._watched = self._watched if mesh.watched is None else self._watched & mesh.watched

        once = np.array([c.kind != "path" for c in self.form.constraints], dtype=bool)
        self.once_rows = self._constraint_rows(once & ~dormant, np.arange(len(once)))
        self._add_nodes()
        self._add_starts()
        self._add_end()
        self._add_changes()
        self._add_variation()
        for columns, weights in self._objective:
            self._outputs.add(self._height, columns, weights)

        # The objective is about the number of nodes, so that multipliers are about 1 on any mesh.
        self.cost_scale = scales.cost / len(mesh.times)
        self.row_scale, self._floors, self._ceilings = np.hstack(self._rows)
        parts = [scales.controls[z.control_of], scales.free, z.room.mean(axis=0), np.ones(z.turns.size)]
        self.scale = np.concatenate([scales.states.ravel(), *parts])
        by_row = np.append(self.row_scale, self.cost_scale)
        matrices = self._linear.scaled(by_row, self.scale), self._outputs.scaled(by_row, None)
        self.nlp = Nlp(self._blocks, self._inputs.scaled(None, self.scale), *matrices, z.count, self._height)

    def _new_rows(self, wanted: np.ndarray, scale: Any, floor: Any, ceiling: Any) -> np.ndarray:
        """Row numbers where `wanted`."""
        rows, count = np.full(wanted.shape, -1), int(wanted.sum())
        if count:
            rows[wanted] = self._height + np.arange(count)
            self._height += count
            self._rows.append(
                np.array([np.broadcast_to(part, wanted.shape)[wanted] for part in (scale, floor, ceiling)])
            )
        return rows

    def _constraint_rows(self, wanted: np.ndarray, which: np.ndarray, leeway: Any = 0) -> np.ndarray:
        scale = self.scales.constraints[which]
        return self._new_rows(wanted, scale, np.where(self.form.equality[which], 0, -np.inf), leeway * scale)

    def _clock(self, times: np.ndarray, intervals: np.ndarray) -> np.ndarray:
        mesh = self.mesh
        last = mesh.middles[intervals] > mesh.anchor
        base = np.where(last, mesh.anchor, mesh.edges[0])
        return np.column_stack([base, times - base, ~last, last / (mesh.edges[-1] - mesh.anchor)])

    def _add_block(self, kernel: Kernel, data: list[np.ndarray], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Apply `kernel` to the states `x`. Returns the numbers of its inputs after those, and of its outputs."""
        count, free = len(x), self.unknowns.free
        inputs = sum(len(rows) * other.inputs for other, rows in self._blocks) + np.arange(count * kernel.inputs)
        outputs = sum(len(rows) * other.outputs for other, rows in self._blocks) + np.arange(count * kernel.outputs)
        self._blocks.append(Block(kernel, np.column_stack(data)))
        inputs, last = inputs.reshape(count, -1), kernel.inputs - len(free)
        self._inputs.add(inputs[:, : x.shape[1]], x)
        self._inputs.add(inputs[:, last:], free)
        return inputs[:, x.shape[1] : last], outputs.reshape(count, -1)

    def _checked_nodes(self) -> np.ndarray:
        """(nodes, path constraints): where each is imposed. Rows that repeat each other would make IPOPT stumble."""
        mesh, form = self.mesh, self.form
        wanted, equality = self._watched[mesh.owner], form.equality[form.kinds["path"]]
        self._steady = np.zeros(self._watched.shape, dtype=bool)  # (intervals, path): it has one value there
        for i in np.flatnonzero(~form.path_states):
            new = self.unknowns.new[:, form.path_controls[i]].max(axis=1, initial=0)
            new[0] = max(new[0], 1)
            self._steady[:, i] = ~form.path_time[i] & (self.unknowns.u[:, form.path_controls[i], 1] < 0).all(axis=1)
            count = np.where(equality[i] | self._steady[:, i], new, MAX_DEGREE)
            wanted[:, i] &= (np.arange(MAX_DEGREE) < count[:, None])[mesh.used]
        return wanted

    def _add_nodes(self) -> None:
        mesh, z, n = self.mesh, self.unknowns, self.unknowns.x.shape[1]
        data = [self._clock(mesh.times, mesh.owner), mesh.widths[mesh.owner], self._regimes[mesh.owner]]
        u, y = self._add_block(self.kernels.node, data, z.x)  # (nodes, inputs) and (nodes, outputs)
        if mesh.switches:
            widening = np.diff(z.follow, axis=0)[mesh.owner]
            along = (mesh.times - mesh.edges[mesh.owner]) / mesh.widths[mesh.owner]
            self._inputs.add(u[:, -2:-1], z.shifts, z.follow[mesh.owner] + along[:, None] * widening)
            self._inputs.add(u[:, -1:], z.shifts, widening)
            u = u[:, :-2]
        self._inputs.add(np.where(self._definition.is_link, -1, u)[:, :, None], z.u[mesh.owner], z.at_nodes)
        self._add_links(u, np.arange(len(u)), np.ones(len(u)))
        self._outputs.add(z.x, y[:, :n])
        self._objective.append((y[:, n], mesh.weights))
        totals = self.form.kinds["total"]
        self._outputs.add(self.once_rows[totals], y[:, n + 1 : n + 1 + len(totals)], mesh.weights[:, None])
        self.path_rows = self._constraint_rows(self._checked_nodes(), self.form.kinds["path"])
        self._outputs.add(self.path_rows, y[:, n + 1 + len(totals) :])

        self._fires = self._definition.schedule.firing(mesh.edges)[:-1]
        self._restarts: np.ndarray = np.asarray(self._fires.any(axis=1))
        self._restarts[0] = True
        self.before = np.vstack([np.full(n, -1), z.x[mesh.last[:-1]]])  # (intervals, states)
        nodes = np.where(mesh.used[:, :, None], mesh.padded(z.x), -1)
        points = np.concatenate([np.where(self._restarts[:, None], -1, self.before)[:, None], nodes], axis=1)
        self.derivative = tables().derivative[mesh.degrees][mesh.used]  # (nodes, points of their intervals)
        self._linear.add(z.x[:, None, :], points[mesh.owner], -self.derivative[:, :, None])
        self._add_checks(y[:, n + 1 + len(totals) :])

    def _add_links(self, u: np.ndarray, points: np.ndarray, weights: np.ndarray) -> None:
        """Feed the links among a kernel's inputs `u`. Each node has a weight in one of its points, or in -1."""
        z, found = self.unknowns, self.echoes
        for of_state, (lag, columns, sources) in [
            *product([True], found.of_states),
            *product([False], found.of_controls),
        ]:
            nodes, then, values = self.delays[lag]
            rows, values = np.where(points[nodes, None] < 0, -1, u[points[nodes]][:, columns]), values * weights[nodes]
            if of_state:
                self._inputs.add(rows, z.x[then][:, sources], values[:, None])
            else:
                shapes = z.at_nodes[then][:, sources] * values[:, None, None]
                self._inputs.add(rows[..., None], z.u[self.mesh.owner[then]][:, sources], shapes)

    def _add_checks(self, excess: np.ndarray) -> None:
        """`excess` are the outputs of the path constraints, by node."""
        mesh, (intervals, places, which) = self.mesh, self.mesh.checks
        self.check_rows = self._constraint_rows(np.ones(len(which), dtype=bool), self.form.kinds["path"][which])
        self.checked = Sparse(which[:0], which[:0], places[:0])  # from the excesses by node to those at the checks
        if len(which):
            broken = self.form.path_breaks[which] & np.isin(mesh.edges[intervals], self._definition.schedule.breaks)
            weights = interpolating(mesh.degrees[intervals], places, ~self._restarts[intervals] & ~broken)
            nodes = (mesh.first[intervals, None] + np.arange(-1, MAX_DEGREE)).clip(0, len(excess) - 1)
            self._outputs.add(self.check_rows[:, None], excess[nodes, which[:, None]], weights)
            own = np.broadcast_arrays(np.arange(len(which))[:, None], nodes * excess.shape[1] + which[:, None], weights)
            self.checked = Sparse(*(part.ravel() for part in own))

    def _add_starts(self) -> None:
        mesh, form, z, schedule = self.mesh, self.form, self.unknowns, self._definition.schedule
        path, at, n = form.kinds["path"], form.kinds["at"], z.x.shape[1]
        times = np.array([form.constraints[i].time for i in at], dtype=float)
        due = np.abs(mesh.edges[:-1, None] - times) <= 2 * schedule.slack  # (intervals, `at` constraints)
        self._due_at_end = ~due.any(axis=0)
        # A start needs its own check only where something may differ from the node before it.
        wanted = self._restarts[:, None] | ((z.new > 0) @ form.path_controls.T)
        if form.path_breaks.any():
            wanted |= form.path_breaks & np.isin(mesh.edges[:-1], schedule.breaks)[:, None]
        wanted[0] = form.path_controls.any(axis=1) | bool(set(self._definition.free) - {"final_time"})
        wanted &= ~form.equality[path] & self._watched & ~self._steady
        self.starts = chosen = np.flatnonzero(self._restarts | wanted.any(axis=1) | due.any(axis=1))
        data = [self._clock(mesh.edges[chosen], chosen), chosen == 0, self._fires[chosen], self._regimes[chosen]]
        u, y = self._add_block(self.kernels.start, data, self.before[chosen])
        if mesh.switches:
            self._inputs.add(u[:, -1:], z.shifts, z.follow[chosen])
            u = u[:, :-1]
        self._inputs.add(np.where(self._definition.is_link, -1, u)[:, :, None], z.u[chosen], z.basis[chosen, :, 0])
        if self.delays:
            owners = np.where(np.isin(mesh.owner, chosen), np.searchsorted(chosen, mesh.owner), -1)
            self._add_links(u, owners, tables().spread[mesh.degrees, 0][mesh.used])
        after = np.full(self.before.shape, -1)
        after[self._restarts] = y[self._restarts[chosen], :n]
        self._outputs.add(z.x, after[mesh.owner], -self.derivative[:, :1])
        following = (mesh.shapes[chosen] == FULL) @ form.path_controls.T & mesh.stepwise @ form.path_controls.T
        self.start_rows = self._constraint_rows(wanted[chosen], path, _LEEWAY * following)
        self._outputs.add(self.start_rows, y[:, n : n + len(path)])
        self._outputs.add(self.once_rows[at], y[:, n + len(path) :], due[chosen] * 1.0)

    def _add_end(self) -> None:
        kinds, data = self.form.kinds, [self._clock(self.mesh.edges[-1:], np.array([-1])), self._regimes[-1:]]
        (y,) = self._add_block(self.kernels.end, data, self.unknowns.x[-1:])[1]
        self._objective.append((y[:1], 1.0))
        at = np.where(self._due_at_end, self.once_rows[kinds["at"]], -1)
        self._outputs.add(np.concatenate([self.once_rows[kinds["end"]], at, self.once_rows[kinds["total"]]]), y[1:])

    def _add_changes(self) -> None:
        """For a control with a `max_change`, a row for the rise between each two coefficients, and one for the fall."""
        definition, mesh, z = self._definition, self.mesh, self.unknowns
        self.change_rows: dict[int, np.ndarray] = {}
        for j in np.flatnonzero(np.isfinite(self.max_changes)).tolist():
            own, signs = z.coefficients.start + np.flatnonzero(z.control_of == j), np.array([[1], [-1]])
            limits = self.max_changes[j] * (np.ones(len(own) - 1) if definition.held[j] else mesh.widths)
            stretched = "final_time" in definition.free and not definition.held[j] and mesh.middles > mesh.anchor
            wanted = np.ones((2, len(limits)), dtype=bool)
            rows = self._new_rows(wanted, self.scales.controls[j], -np.inf, np.where(stretched, 0, limits))
            self._linear.add(rows, own[1:], signs)
            self._linear.add(rows, own[:-1], -signs)
            self._linear.add(rows, z.free[-1:], -limits * stretched / (mesh.edges[-1] - mesh.anchor))
            self.change_rows[j] = rows

    def _add_variation(self) -> None:
        """Charge a fraction of the tolerance for each rise and fall of a control that has arcs off its bounds.

        Where H is flat in the control, ringing costs nothing else, and may even gain a trifle.
        """
        z, signs = self.unknowns, np.array([[-1], [1]])
        if len(z.calmed):
            rows = self._new_rows(np.ones(len(z.calmed), dtype=bool), 1, 0, 0)
            self._linear.add(
                rows, z.calmed + (signs > 0), signs / self.scales.controls[z.control_of[z.calmed - z.x.size]]
            )
            self._linear.add(rows, z.turns, signs)
            self._linear.add(self._height, z.turns, self.scales.variation)

    def numbers(self, p: np.ndarray) -> np.ndarray:
        """`p` as the kernels take it."""
        return np.append(p[:-1], p[-1] - self.mesh.anchor)

    def bounds(
        self, definition: Definition, p: np.ndarray, window: tuple[float, float], signs: bool
    ) -> tuple[np.ndarray, ...]:
        """Lower and upper, of the unknowns and then of the rows. `signs` keeps compartments from being negative."""
        mesh, z = self.mesh, self.unknowns
        lower, upper = np.full(z.count, -np.inf), np.full(z.count, np.inf)
        if signs:
            # Only at mesh points: within an interval, a fast decay rightly dips below zero.
            lower[z.x[mesh.last][:, definition.nonnegative[self.form.needed] & ~mesh.logs.mask(z.x.shape[1])]] = 0
        lower[z.coefficients], upper[z.coefficients] = (side[z.control_of] for side in definition.control_bounds(p))
        free = [(value.lower, value.upper) for value in definition.free.values()]
        if "final_time" in definition.free:
            free[-1] = (window[0] - mesh.anchor, window[1] - mesh.anchor)
        lower[z.free], upper[z.free] = np.array(free).reshape(-1, 2).T
        lower[z.shifts], upper[z.shifts], lower[z.turns] = -z.room[0], z.room[1], 0
        return lower / self.scale, upper / self.scale, self._floors, self._ceilings / self.row_scale
