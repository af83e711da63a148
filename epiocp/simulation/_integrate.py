"""Adaptive integration of a policy, segment by segment, with CasADi's Runge-Kutta methods.

This is the replay that verifies every solution, so it knows nothing of how policies are found.
"""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from .._errors import EquationError
from .._interrupts import check_interrupt
from ..modeling._definition import Definition
from ..modeling._functions import stack
from ._faults import check_sign, explain_failure
from ._piecewise import SAMPLES, Piecewise, bisect, lobatto, roughness, to_chebyshev

_TERMS = 7  # controls are padded to this many, so that one compiled segment serves most policies


class OutOfTime(Exception):
    """The deadline passed during an integration."""


@dataclass(frozen=True, eq=False)
class Run:
    """An integrated policy. `accrued[k, i]` is the running cost so far, at each sample of `states`."""

    states: Piecewise
    accrued: np.ndarray


@cache
def _to_powers(count: int) -> np.ndarray:
    """From Chebyshev samples to powers of a time in [-1, 1], for Horner's rule."""
    powers = np.zeros((count, count))
    for degree in range(count):
        powers[: degree + 1, degree] = np.polynomial.chebyshev.cheb2poly(np.eye(count)[degree])[: degree + 1]
    return powers @ to_chebyshev(count)


class _Call:
    """A CasADi function bound to its own arrays, to be run many times at little cost."""

    def __init__(self, function: Any, inputs: dict[int, np.ndarray], output: np.ndarray) -> None:
        self._keep = (function, inputs, output)
        self._buffer, self._run = function.buffer()
        for index, array in inputs.items():
            self._buffer.set_arg(index, array.data)
        self._buffer.set_res(0, output.data)

    def __call__(self) -> bool:
        try:
            self._run()
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in str(error) or isinstance(error.__cause__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            return False
        return self._buffer.ret() == 0


def _dynamics(definition: Definition, terms: int) -> dict[str, Any]:
    """One segment, on [0, 1], with each state in units of its own size and the cost as a last state."""
    fn = definition.functions
    nx, nu = fn.x.numel(), fn.u.numel()
    tau, y, scale = ca.SX.sym("tau"), ca.SX.sym("y", nx + 1), ca.SX.sym("scale", nx + 1)
    left, width = ca.SX.sym("left"), ca.SX.sym("width")
    powers, lower, upper = ca.SX.sym("a", nu, terms), ca.SX.sym("lower", nu), ca.SX.sym("upper", nu)
    mul, add = (lambda a, b: ca.SX.binary(ca.OP_MUL, a, b)), (lambda a, b: ca.SX.binary(ca.OP_ADD, a, b))
    *columns, u = ca.horzsplit(powers)
    if columns and nu:
        centred = 2 * tau - 1
        for column in reversed(columns):
            u = add(mul(u, centred), column)
    u = ca.SX.binary(ca.OP_FMIN, ca.SX.binary(ca.OP_FMAX, u, lower), upper)
    now, x = add(left, mul(width, tau)), mul(y, scale)[:nx]
    (rates,) = ca.substitute([stack([fn.f, fn.running_cost])], [fn.t, fn.x, fn.u], [now, x, u])
    given = stack([scale, left, width, fn.c, ca.vec(powers), lower, upper, fn.p])
    return {"t": tau, "x": y, "p": given, "ode": ca.SX.binary(ca.OP_DIV, mul(width, rates), scale)}


def _integrator(definition: Definition, method: str, terms: int, rtol: float) -> Any:
    def build() -> Any:
        dae = definition.cached(("segment", terms), lambda: _dynamics(definition, terms))
        # The explicit method gives up early, because many steps mean that the segment is stiff.
        steps = 150 if method == "erk" else 5_000
        options = {"reltol": rtol, "abstol": rtol * 1e-3, "max_num_steps": steps, "show_eval_warnings": False}
        if method == "erk":
            options["step0"] = 2 * rtol**0.25  # its own estimate is tiny, and most steps go on outgrowing it
        return ca.integrator("segment", method, dae, 0, lobatto(SAMPLES)[1:].tolist(), options)

    return definition.cached(("integrator", method, terms, rtol), build)


def _jump(definition: Definition) -> Any:
    fn = definition.functions
    return ca.Function("jump", [fn.x, stack([fn.t, fn.c, fn.fires, fn.p])], [fn.jump])


def integrate(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    rtol: float,
    edges: np.ndarray | None = None,
    deadline: float = math.inf,
    earlier: Run | None = None,
) -> Run:
    """Integrate from the start to `p[-1]`. `edges` must contain the phase boundaries and the controls' edges.

    Each segment is integrated relative to the size of each compartment at its start: an infection that
    is all but wiped out and then regrows keeps its relative accuracy. Segments that an `earlier` run of the same
    policy has are copied from it.
    """
    fn, schedule = definition.functions, definition.schedule
    edges = schedule.merged(controls.edges, p[-1]) if edges is None else edges
    segments, nx, nu = len(edges) - 1, len(definition.states), len(definition.controls)
    terms = max(controls.values.shape[1], _TERMS)
    regimes = fn.regime((edges[:-1] + edges[1:]) / 2)
    powers = _to_powers(terms) @ controls.on(edges, terms, clip=False)
    bounds = np.concatenate(controls.bounds or (np.full(nu, -np.inf), np.full(nu, np.inf)))
    rows = np.column_stack([edges[:-1], np.diff(edges), regimes, powers.reshape(segments, -1)])
    given = np.concatenate([np.ones(nx + 1), rows[0], bounds, p])
    scale, row = given[: nx + 1], given[nx + 1 : nx + 1 + rows.shape[1]]
    y, out = np.zeros(nx + 1), np.empty((SAMPLES - 1, nx + 1))
    steppers: dict[str, _Call] = {}

    def step(method: str) -> bool:
        if method not in steppers:
            steppers[method] = _Call(_integrator(definition, method, terms, rtol), {0: y, 2: given}, out)
        return steppers[method]() and math.isfinite(out.sum())

    x = np.append(definition.initial_state(p), 0.0)
    fires = schedule.firing(edges)
    jumps = (fires.sum(axis=1) > 0).tolist()
    if any(jumps):
        marks = np.column_stack([edges[:-1], regimes, fires[:-1]])
        where, after = np.concatenate([marks[0], p]), np.empty(nx)
        jump = _Call(definition.cached("jump", lambda: _jump(definition)), {0: x, 1: where}, after)

    samples = np.empty((segments, SAMPLES, nx + 1))
    signed = np.append(~definition.nonnegative, True)
    largest = np.abs(x)
    unborn = 1e-6 * (largest[largest > 0].min() if largest.any() else 1.0)
    known = np.zeros(segments, dtype=bool)
    if earlier is not None:
        old = earlier.states.segment(edges[:-1])
        known = (earlier.states.edges[old] == edges[:-1]) & (earlier.states.edges[old + 1] == edges[1:])
        samples[known] = np.dstack([earlier.states.values, earlier.accrued])[old[known]]
    methods = ["erk", "rosenbrock"]
    with np.errstate(all="ignore"):
        for k in range(segments):
            check_interrupt()
            if time.perf_counter() > deadline:
                raise OutOfTime
            if known[k]:
                np.maximum(largest, np.abs(samples[k, 0]), out=largest)
                x[:] = samples[k, -1]
                continue
            if jumps[k]:
                where[: marks.shape[1]] = marks[k]
                jump()
                if not np.isfinite(after).all():
                    name = definition.states[int(np.argmin(np.isfinite(after)))]
                    raise EquationError(f"The impulse on `{name}` is not a number at t = {edges[k]:.6g}.")
                x[:nx] = after
            size = np.abs(x)
            np.maximum(largest, size, out=largest)
            scale[:] = np.where(signed | (x <= 0), largest, np.maximum(size, 1e-150 * largest))
            scale[scale == 0] = unborn
            row[:] = rows[k]
            np.divide(x, scale, out=y)
            if not step(methods[0]):
                if not step(methods[1]):
                    done = Piecewise(edges[: k + 1], samples[:k, :, :nx])
                    check_sign(definition, p, controls, done)
                    raise explain_failure(definition, p, controls, x[:nx], edges[k], edges[k + 1])
                methods.reverse()
            samples[k, 0] = x
            np.multiply(out, scale, out=samples[k, 1:])
            x[:] = samples[k, -1]
    return Run(Piecewise(edges, samples[:, :, :nx]), samples[:, :, nx])


def resolve(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    rtol: float,
    smooth: float,
    run: Run | None = None,
    deadline: float = math.inf,
) -> Run:
    """Integrate, halving segments until interpolation between the samples is accurate to `smooth`."""
    if run is None:
        edges = np.concatenate([controls.edges, controls.kinks(), np.linspace(definition.start_time, p[-1], 9)])
        run = integrate(definition, p, controls, rtol, definition.schedule.merged(edges, p[-1]), deadline)
    for _ in range(12):
        edges, samples = run.states.edges, run.states.values
        size = np.abs(samples).max(axis=1)
        size = np.where(definition.nonnegative, np.maximum(size, 1e-3 * size.max(axis=0)), size.max(axis=0))
        excess = (roughness(samples) / np.maximum(smooth * size, 1e-300)).max(axis=1)
        rough = (excess > 1) & (np.diff(edges) > 1e3 * definition.schedule.slack)
        if not rough.any() or samples.size > 2e7:
            break
        # A fast transient sits at the start of its segment, so go straight for it.
        layers = edges[:-1, None] + np.diff(edges)[:, None] * np.array([1 / 4, 1 / 16, 1 / 64])
        edges = np.union1d(bisect(edges, rough), layers[rough & (excess * smooth > 1e-2)])
        run = integrate(definition, p, controls, rtol, edges, deadline, run)
    return run
