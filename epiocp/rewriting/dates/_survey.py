"""Rough costs of many choices of the dates at once.

Each choice has phase boundaries of its own, which a batch on shared segments cannot give it. So each takes the same
number of Runge-Kutta steps, on an even grid merged with its own boundaries.
"""

from __future__ import annotations

import time
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..._interrupts import check_interrupt
from ...modeling._capping import with_stand_ins
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr
from ...modeling._functions import call, functions, stack
from ...simulation._piecewise import Piecewise
from ...simulation.single._integrate import OutOfTime
from ._timeline import Timeline

# Fewer steps would miss the top of a peak. Where a few doublings do not help, the model may be stiff.
_STEPS = [(192 * 2**k, stiff) for k in range(7) for stiff in (False, True) if k >= 2 or not stiff]
_AGREEMENT = 1e-3  # of the states, with those from twice as many steps
_GAMMA = 1 - 0.5**0.5  # makes the two-stage Rosenbrock method L-stable


class Scores(NamedTuple):
    costs: np.ndarray  # (choices)
    excess: np.ndarray  # (choices, constraints): positive where broken
    scales: np.ndarray  # (choices, constraints)


class _Course(NamedTuple):
    times: np.ndarray  # (choices, steps, 2): at both ends of each step
    states: np.ndarray  # (choices, steps, 2, states)
    controls: np.ndarray  # (choices, steps, 1, controls)
    integrals: np.ndarray  # (choices, 1 + totals): the running cost first


def _stepper(definition: Definition, stiff: bool) -> Any:
    """Any jump, then one step: classical, or linearly implicit. The integrals ride along as further states."""
    fn = functions(definition)
    totals = fn.compile([c.left for c in definition.constraints.values() if c.kind == "total"])
    h = ca.SX.sym("h")
    sums = ca.SX.sym("sums", 1 + totals.numel())
    given = stack([fn.u, fn.c, fn.p])
    y = stack([fn.x, sums])
    right = stack([fn.f, fn.running_cost, totals])
    rates = ca.Function("rates", [fn.t, y, given], [right])
    now = stack([fn.jump, sums])
    if stiff:
        jacobian = ca.substitute(ca.jacobian(right, y), y, now)
        matrix = ca.SX.eye(y.numel()) - _GAMMA * h * jacobian
        first = ca.solve(matrix, rates(fn.t, now, given))
        second = ca.solve(matrix, rates(fn.t + h, now + h * first, given) - 2 * first)
        after = now + h * (1.5 * first + 0.5 * second)
    else:
        slopes = [rates(fn.t, now, given)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(rates(fn.t + share * h, now + share * h * slopes[-1], given))
        after = now + h / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])
    inputs = [y, stack([fn.t, h, fn.u, fn.c, fn.fires]), fn.p]
    return ca.Function("step", inputs, [ca.densify(after), ca.densify(fn.jump)])


class Survey:
    """Scores rows of `p`. `policy` is the controls of all, or else each row has constant `levels` of its own."""

    def __init__(
        self, timeline: Timeline, probes: np.ndarray, levels: np.ndarray, policy: Piecewise | None, deadline: float
    ) -> None:
        self._timeline = timeline
        self._stated = timeline.stated
        self._policy = policy
        self._deadline = deadline
        for self._steps, stiff in _STEPS:
            self._step = self._stated.compiled.get(("survey step", stiff), partial(_stepper, self._stated, stiff))
            if self._resolves(probes, levels):
                break

    @property
    def work(self) -> float:
        """About how many operations one choice takes."""
        return (self._steps + len(self._timeline.fixed)) * self._step.n_instructions()

    def _resolves(self, p: np.ndarray, levels: np.ndarray) -> bool:
        """For some choices the equations may have no solution, but not for all."""
        coarse, fine = (self._integrate(p, levels, count).states for count in (self._steps, 2 * self._steps))
        with np.errstate(all="ignore"):
            sizes = np.abs(fine).max(axis=(1, 2))
            known = np.isfinite(sizes).all(axis=1)
            return bool(known.any() and (np.abs(coarse[:, -1, 1] - fine[:, -1, 1]) <= _AGREEMENT * sizes)[known].all())

    def _boundaries(self, p: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Each choice's times, (choices, edges), and which impulses fire at each, (choices, edges, impulses)."""
        timeline = self._timeline
        stated = self._stated
        values = timeline.values(p)
        start = stated.start_time
        ends = p[:, -1:]
        dates: list[tuple[Expr, int | None]] = [(date, None) for date in timeline.moving]
        dates += [(date, j) for j, impulse in enumerate(stated.impulses) if impulse.dated for date in impulse.at]
        moving = [np.broadcast_to(when, len(p)) for when in evaluate([date for date, _ in dates], values)]
        breaks = stated.schedule.breaks
        # A policy that jumped within a step would need a great many steps.
        fixed = np.append(breaks, [] if self._policy is None else self._policy.edges)
        fixed = np.broadcast_to(fixed, (len(p), len(fixed)))
        times = np.column_stack([*moving, fixed, start + (ends - start) * np.linspace(0, 1, steps + 1)])
        fires = np.zeros((times.shape[1], len(stated.impulses)), dtype=bool)
        for row, (_, impulse) in enumerate(dates):
            fires[row] = np.arange(len(stated.impulses)) == impulse
        undated = np.array([not impulse.dated for impulse in stated.impulses], dtype=bool)
        fires[len(dates) : len(dates) + len(breaks)] = stated.schedule.fires & undated
        order = np.argsort(times, axis=1, kind="stable")
        times = np.take_along_axis(times, order, axis=1)
        return np.clip(times, start, ends), fires[order] & ((times > start) & (times < ends))[..., None]

    def _integrate(self, p: np.ndarray, levels: np.ndarray, steps: int) -> _Course:
        stated = self._stated
        fn = functions(self._stated)
        edges, fires = self._boundaries(p, steps)
        times = np.stack([edges[:, :-1], edges[:, 1:]], axis=-1)
        middles = times.mean(axis=-1)
        count = len(stated.states)
        controls = np.broadcast_to(levels[:, None], (*middles.shape, len(stated.controls)))
        controls = controls if self._policy is None else self._policy(middles)
        regimes = fn.regime(middles.ravel()).reshape(*middles.shape, -1)
        rows = np.dstack([edges[:, :-1], np.diff(edges), controls, regimes, fires[:, :-1]])
        first = stated.compiled.get("initial state", lambda: ca.Function("initial", [fn.p], [ca.densify(fn.initial)]))
        y = np.zeros((len(p), self._step.numel_in(0)))
        y[:, :count] = call(first.map(len(p)), p)[0]
        step = self._step.map(len(p))
        states = np.empty((*times.shape, count))
        for k in range(times.shape[1]):
            check_interrupt()
            if time.perf_counter() > self._deadline:
                raise OutOfTime
            y, states[:, k, 0] = call(step, y, rows[:, k], p)
            states[:, k, 1] = y[:, :count]
        return _Course(times, states, controls[:, :, None], y[:, count:])

    def __call__(self, p: np.ndarray, levels: np.ndarray) -> Scores:
        with np.errstate(all="ignore"):
            return self._scores(p, self._integrate(p, levels, self._steps))

    def _scores(self, p: np.ndarray, course: _Course) -> Scores:
        stated = self._stated
        times = course.times
        constants = {name: column[:, None, None] for name, column in zip(stated.parameters, p.T, strict=False)}
        values = constants | {"t": times}
        for names, array in ((stated.states, course.states), (stated.controls, course.controls)):
            values |= dict(zip(names, np.moveaxis(array, -1, 0), strict=True))
        real = times[..., 1] > times[..., 0]
        rows = np.arange(len(p))
        last = real.shape[1] - 1 - real[:, ::-1].argmax(axis=1)

        def along(expr: Expr) -> np.ndarray:
            return np.broadcast_to(evaluate([expr], values, times.mean(axis=-1, keepdims=True))[0], times.shape)

        def highest(array: np.ndarray) -> np.ndarray:
            return np.where(real[..., None], array, -np.inf).max(axis=(1, 2))

        terminal, stand_ins = with_stand_ins(stated)
        for symbol, node in zip(stand_ins, stated.peaks, strict=True):
            values[symbol.data.name] = highest(along(node.args[0]))[:, None, None]
        costs = course.integrals[:, 0] + along(terminal)[rows, last, 1]
        totals = iter(course.integrals.T[1:])
        excess, scales = np.zeros((2, len(p), len(stated.constraints)))
        for j, constraint in enumerate(stated.constraints.values()):
            left = next(totals)[:, None, None] if constraint.kind == "total" else along(constraint.left)
            right = along(constraint.right)
            over = right - left if constraint.sense == ">=" else left - right
            over = np.abs(over) if constraint.sense == "==" else over
            if constraint.kind == "path":
                excess[:, j] = highest(over)
            else:
                later = real & (times[..., 1] > (np.inf if constraint.time is None else constraint.time))
                excess[:, j] = np.where(later.any(axis=1), over[rows, later.argmax(axis=1), 0], over[rows, last, 1])
            limit = highest(np.abs(right))
            scales[:, j] = np.where(limit > 0, limit, highest(np.abs(left)))
        return Scores(costs, excess, scales)
