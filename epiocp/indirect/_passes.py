"""One sweep: the states forward and the costates backward, by the classical Runge-Kutta method.

Each pass is a single compiled CasADi call. The backward one integrates the adjoint differential equation,
with the states in the middle of each step from cubic Hermite interpolation. With delays, each pass is one call
for each stretch of a lag's length.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import call, functions, stack
from ._grid import NODES, SIMPSON, Iterate
from ._hamiltonian import Hamiltonian, Points, Slopes, function, over
from ._lags import Projection, longest_step

ROUGH = 3e-3  # a step with this error needs cutting, and ten times this is not to be believed
_NEAR_LAG = 0.8  # a step that is this share of a lag needs cutting too, since it may yet stretch
_DERIVATIVE = np.array([[-3.0, 4, -1], [-1, 0, 1], [1, -4, 3]])  # of a parabola, at the nodes


def _runge_kutta(rate: Callable[[int, Any], Any], start: Any, h: Any) -> tuple[Any, Any, Any]:
    """The middle and the end of one step, and a rough error. `rate(i, y)` is the slope at node i."""
    k1 = rate(0, start)
    k2 = rate(1, start + h / 2 * k1)
    k3 = rate(1, start + h / 2 * k2)
    k4 = rate(2, start + h * k3)
    end = start + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    k5 = rate(2, end)
    return (start + end) / 2 + h / 8 * (k1 - k5), end, h / 6 * (k4 - k5)


class Steps:
    """One step in each direction. A step begins with the impulses at its start."""

    def __init__(self, hamiltonian: Hamiltonian, links: bool) -> None:
        fn = hamiltonian.fn
        shared = hamiltonian.shared
        lam = hamiltonian.costates
        nx = fn.x.numel()
        extra = hamiltonian.accruing.numel()
        h = ca.SX.sym("h")
        u = [ca.SX.sym("u", fn.u.numel()) for _ in NODES]
        row = stack([fn.t, h, fn.c, fn.fires, *u])
        given = [fn.t, fn.x, fn.u, fn.c, shared]
        rates = ca.Function("rates", given, [stack([fn.f, hamiltonian.accruing])])
        adjoint = ca.Function("adjoint", [*given, lam], [-ca.gradient(hamiltonian.H, fn.x)])

        middle, end, error = _runge_kutta(
            lambda i, y: rates(fn.t + NODES[i] * h, y[:nx], u[i], fn.c, shared), stack([fn.jump, ca.SX(extra, 1)]), h
        )
        outputs = [end[:nx], stack([fn.jump, middle[:nx], end[:nx], error[:nx], end[nx:]])]
        self.forward = function("forward", [fn.x, row, shared], outputs)

        x = [ca.SX.sym("x", nx) for _ in NODES]
        kick = ca.SX.sym("kick", nx)
        advanced = [ca.SX.sym("advanced", nx) for _ in NODES if links]
        nodes = [(fn.t + share * h, x[i], u[i], fn.c, shared) for i, share in enumerate(NODES)]
        middle, start, _ = _runge_kutta(
            lambda i, y: adjoint(*nodes[2 - i], y) - (advanced[2 - i] if links else 0), lam, -h
        )
        found = [start, middle, lam]
        if links:
            by_link = ca.Function("by_link", [*given, lam], [ca.gradient(hamiltonian.H, fn.u)])
            found += [by_link(*node, costate) for node, costate in zip(nodes, found, strict=True)]
        outputs = [ca.jtimes(fn.jump, fn.x, start + kick, True), stack(found)]
        self.backward = function("backward", [lam, stack([row, fn.x, *x, kick, *advanced]), shared], outputs)
        by_parameter = ca.gradient(ca.dot(lam, fn.jump), fn.p)
        self.jump_by_parameter = function("jump", [stack([row, fn.x, lam]), shared], [by_parameter])
        self.initial = function("initial", [fn.p, lam], [fn.initial, ca.gradient(ca.dot(lam, fn.initial), fn.p)])
        self._chain = lru_cache(maxsize=128 if links else 16)(_chain)

    def run(self, step: Any, start: np.ndarray, rows: np.ndarray, shared: np.ndarray) -> list[np.ndarray]:
        """Take the steps one after another."""
        return call(self._chain(step, len(rows)), start, rows, shared)


def _chain(step: Any, count: int) -> Any:
    start = ca.MX.sym("start", step.size1_in(0))
    shared = ca.MX.sym("shared", step.size1_in(2))
    rows = ca.MX.sym("rows", step.size1_in(1), count)
    return ca.Function("chain", [start, rows, shared], step.mapaccum(count).call([start, rows, shared]))


def _each(step: Any, starts: np.ndarray, rows: np.ndarray, shared: np.ndarray) -> list[np.ndarray]:
    """Take every step on its own, from a given start."""
    return call(step.map(len(rows), [False, False, True], [False, False]), starts, rows, shared)


@dataclass(frozen=True, eq=False)
class Backward:
    """The costates (steps, 3, states), with H along them. `kicks` are their jumps at `ep.at` constraints.

    `advanced` is what delays add to minus their rates: (steps, 3, states), or (steps, 3, 0) without links.
    """

    costates: np.ndarray
    initial: np.ndarray
    kicks: np.ndarray
    points: Points
    slopes: Slopes
    advanced: np.ndarray


class Sweep:
    """An iterate's states and cost, and on demand its costates and what follows from them.

    `merit` is the augmented Lagrangian. `multipliers` are its derivatives by the constraints' excesses,
    which are both the multipliers in the transversality conditions and the next outer iterate.
    """

    def __init__(self, definition: Definition, iterate: Iterate) -> None:
        self.definition = definition
        self.iterate = iterate
        hamiltonian = self.hamiltonian = Hamiltonian.of(definition)
        self._steps = definition.compiled.get(
            "sweep steps", lambda: Steps(hamiltonian, bool(definition.delayed_inputs))
        )
        grid = iterate.grid
        p = iterate.p
        nx = len(definition.states)
        count = len(grid.widths)
        self._regimes = functions(definition).regime(grid.times[:, 1])
        fires = definition.schedule.firing(grid.edges)[:-1]
        self._rows = np.column_stack([grid.edges[:-1], grid.widths, self._regimes, fires, iterate.u.reshape(count, -1)])
        start = call(self._steps.initial, p, np.zeros(nx))[0][0]
        shared = hamiltonian.pack(p, iterate.multipliers, iterate.smoothing)
        self.u = iterate.u  # with the links filled
        if definition.delayed_inputs:
            ends, out = self._forward_by_blocks(start, shared)
        else:
            ends, out = self._steps.run(self._steps.forward, start, self._rows, shared)
        self._before = np.vstack([start, ends[:-1]])
        self.states = out[:, : 3 * nx].reshape(count, 3, nx)
        self._errors = out[:, 3 * nx : 4 * nx]
        self._accrued = out[:, 4 * nx :]

        # The edge at which the terminal cost, then each constraint, is taken.
        times = [None, *(constraint.time for constraint in hamiltonian.constraints.values())]
        self._where = [count if t is None else int(np.abs(grid.edges - t).argmin()) for t in times]
        at_edges = np.vstack([self.states[:, 0], ends[-1]])
        self._instants = [
            hamiltonian.instant(i, grid.edges[k], self._regimes[min(k, count - 1)], at_edges[k], p)
            for i, k in enumerate(self._where)
        ]
        fixed = np.array([instant[0][0] for instant in self._instants])
        totals = fixed + self._accrued.sum(axis=0)
        self.cost = float(totals[0])
        self.excess = totals[1:]
        self.size = float(abs(fixed[0]) + np.abs(self._accrued[:, 0]).sum())  # the cost, had nothing cancelled

        old = iterate.multipliers
        penalties = iterate.penalties
        slack = ~hamiltonian.equality & (old + penalties * self.excess < 0)
        self.unmet = np.where(slack, -old / np.maximum(penalties, 1e-300), self.excess)
        self.multipliers = np.where(slack, 0.0, old + penalties * self.excess)
        self.merit = self.cost + float(self.unmet @ (old + penalties * self.unmet / 2))
        self._shared = hamiltonian.pack(p, self.multipliers, iterate.smoothing)

    def _with_controls(self, u: np.ndarray, steps: slice = slice(None)) -> np.ndarray:
        """Those rows, with `u` in place of their controls."""
        return np.column_stack([self._rows[steps, : -u[0].size], u.reshape(len(u), -1)])

    def _forward_by_blocks(self, start: np.ndarray, shared: np.ndarray) -> list[np.ndarray]:
        lags = self.iterate.grid.lags(self.definition)
        self.u, states, parts = lags.with_controls(self.u), np.tile(start, (len(self.u), 3, 1)), []
        for block in lags.blocks:
            lags.fill_states(self.u, states, block)
            self._rows[block] = self._with_controls(self.u[block], block)
            parts.append(self._steps.run(self._steps.forward, start, self._rows[block], shared))
            start = parts[-1][0][-1]
            states[block] = parts[-1][1][:, : states[0].size].reshape(states[block].shape)
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    def _backward_by_blocks(self, costate: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The initial costate, the costates, and the advanced terms."""
        lags = self.iterate.grid.lags(self.definition)
        size = self.states[0].size
        advanced = np.zeros(self.states.shape)
        found = np.zeros((len(rows), size + self.u[0].size))
        by_link = np.zeros(self.u.shape)
        for block in reversed(lags.blocks):
            advanced[block] = lags.to_states(by_link, len(costate), block)
            own = np.column_stack([rows[block], advanced[block].reshape(-1, size)])
            starts, out = self._steps.run(self._steps.backward, costate, own[::-1], self._shared)
            costate = starts[-1]
            found[block] = out[::-1]
            by_link[block] = found[block, size:].reshape(by_link[block].shape)
        return costate, found[:, :size].reshape(self.states.shape), advanced

    @cached_property
    def roughness(self) -> np.ndarray:
        """A cheap relative error of each step, to tell when a step is too long to be trusted at all."""
        sizes = np.abs(self.states).max(axis=1)
        sizes = np.where(np.isfinite(sizes), sizes, 0.0)
        # Only what came before counts in full, so that a blow-up cannot excuse the step that began it.
        scale = np.maximum.accumulate(sizes) + 1e-3 * np.median(sizes, axis=0) + 1e-6 * sizes[0].max() + 1e-300
        errors = (np.abs(self._errors) / scale).max(axis=1)
        if self.definition.delayed_inputs:
            share = self.iterate.grid.widths / longest_step(self.definition)
            errors = np.maximum(errors, np.where(share > 1, 20 * ROUGH, 2 * ROUGH * (share > _NEAR_LAG)))
        return np.where(np.isfinite(errors + self._accrued.sum(axis=1)), errors, np.inf)

    @cached_property
    def excess_scales(self) -> np.ndarray:
        """What each excess is measured against: its limit or, if that is 0, the size of its terms."""
        largest = np.abs(self.states).max(axis=(0, 1))
        scales = []
        for i, (value, _, by_state, _, given) in enumerate(self._instants[1:], 1):
            k = self._where[i]
            x = self.states[k, 0] if k < len(self.states) else self.states[-1, 2]
            terms = np.abs(by_state) @ largest + np.abs(self._accrued[:, i]).sum()
            limit = given[0] or abs(value[0] - by_state @ x)
            real = given[0] or limit > 1e-12 * terms
            scales.append((max(limit, np.abs(by_state) @ np.abs(x)) if real else terms) or 1.0)
        return np.array(scales)

    @cached_property
    def backward(self) -> Backward:
        grid = self.iterate.grid
        count = len(self._rows)
        kicks = np.zeros((count + 1, self.states.shape[2]))
        for k, weight, instant in zip(self._where, (1.0, *self.multipliers), self._instants, strict=True):
            kicks[k] += weight * instant[2]
        rows = np.column_stack([self._rows, self._before, self.states.reshape(count, -1), kicks[:-1]])
        if self.definition.delayed_inputs:
            initial, costates, advanced = self._backward_by_blocks(kicks[-1], rows)
        else:
            starts, out = self._steps.run(self._steps.backward, kicks[-1], rows[::-1], self._shared)
            initial = starts[-1]
            costates = out[::-1].reshape(self.states.shape)
            advanced = self.states[..., :0]
        x, lam, u = (item.reshape(3 * count, -1) for item in (self.states, costates, self.u))
        points = Points(grid.times.ravel(), np.repeat(self._regimes, 3, axis=0), x, lam, u, self._shared)
        slopes = self.hamiltonian.slopes(points)
        if self.definition.delayed_inputs:
            lags = grid.lags(self.definition)
            parts = (slopes.by_control, slopes.curvature)
            slope, curvature = (lags.to_controls(part.reshape(self.u.shape)).reshape(u.shape) for part in parts)
            points = replace(points, later=(u, slope, curvature))
            slopes = replace(slopes, by_control=slopes.by_control + slope, curvature=slopes.curvature + curvature)
        return Backward(costates, initial, kicks, points, slopes, advanced)

    def by_knot(self) -> np.ndarray:
        """The derivative of the merit by each knot that can move.

        Once the controls minimise H, that is H(T) + φ'(T) for the final time, and the jump in H for a switch.
        """
        grid = self.iterate.grid
        slopes = self.backward.slopes
        weights = grid.weights.reshape(-1, 3)
        if self.definition.delayed_inputs:
            # Only switches move, and they move nothing but the controls: their jumps, and their slopes in between.
            u = self.iterate.u
            slope = slopes.by_control.reshape(self.u.shape)
            slope = np.where(~self.definition.is_control, 0.0, slope)
            drift = SIMPSON * (slope * (_DERIVATIVE @ u)).sum(axis=2)
            jumps = ((slope[:-1, 2] + slope[1:, 0]) / 2 * (u[:-1, 2] - u[1:, 0])).sum(axis=1)
            return grid.to_knots(np.pad(jumps, 1) - np.append(drift @ (1 - NODES), 0) - np.append(0, drift @ NODES))
        mean = (weights * slopes.value.reshape(-1, 3)).sum(axis=1) / grid.widths
        drift = weights * slopes.by_time.reshape(-1, 3)
        by_edge = np.append(drift @ (1 - NODES) - mean, 0) + np.append(0, drift @ NODES + mean)
        constraints = (None, *self.hamiltonian.constraints.values())
        for constraint, weight, instant in zip(constraints, (1.0, *self.multipliers), self._instants, strict=True):
            if constraint is None or constraint.kind == "end":
                by_edge[-1] += weight * instant[1][0]
        return grid.to_knots(by_edge)

    def by_parameter(self) -> np.ndarray:
        """The derivative of the merit by `p`, through the equations, costs, jumps and initial state."""
        back = self.backward
        steps = self._steps
        result = self.hamiltonian.by_parameter(back.points, self.iterate.grid.weights)
        result += call(steps.initial, self.iterate.p, back.initial)[1][0]
        if self.definition.schedule.fires.any():
            rows = np.column_stack([self._rows, self._before, back.costates[:, 0] + back.kicks[:-1]])
            result += over(steps.jump_by_parameter, rows, self._shared, summed=True)[0]
        return result + np.append(1.0, self.multipliers) @ np.array([instant[3] for instant in self._instants])

    def defects(self, halved: Sweep, scale: float) -> np.ndarray:
        """The relative error that each step makes, against its two halves in `halved`.

        It is the largest of those in the states, the costates and (against `scale`) the cost.
        """
        steps = self._steps
        back = halved.backward
        count = len(self._rows)
        nx = self.states.shape[2]
        x = halved.states
        lam = back.costates
        own = self._rows
        advanced = np.zeros((count, 0))
        if links := [link.column for link in self.definition.delayed_inputs]:
            # With the halves' own inputs, so that the error is this step's alone.
            joined = Projection(halved.iterate.grid.edges, self.iterate.grid.edges, 0.0)
            u = self.u.copy()
            u[..., links], advanced = joined(halved.u, links), joined(back.advanced, [*range(nx)]).reshape(count, -1)
            own = self._with_controls(u)
        ends, out = _each(steps.forward, halved._before[::2], own, halved._shared)
        in_states = np.abs(ends - x[1::2, 2])
        in_totals = np.abs(out[:, 4 * nx :] - halved._accrued[::2] - halved._accrued[1::2])
        in_cost = (in_states * np.abs(lam[1::2, 2])).sum(axis=1) + in_totals @ np.abs(np.append(1, halved.multipliers))
        rows = np.column_stack(
            [own, halved._before[::2], x[::2, 0], x[::2, 2], x[1::2, 2], np.zeros((count, nx)), advanced]
        )
        in_costates = np.abs(_each(steps.backward, lam[1::2, 2], rows, halved._shared)[1][:, :nx] - lam[::2, 0])

        def relative(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
            sizes = np.abs(values).max(axis=(0, 1))
            return (errors / (sizes + 1e-9 * sizes.max() + 1e-300)).max(axis=1)

        worst = np.max([in_cost / scale, relative(in_states, x) / 10, relative(in_costates, lam) / 10], axis=0)
        return np.nan_to_num(worst, nan=np.inf, posinf=np.inf)
