"""What a model predicts at the times of the data, with exact derivatives from its sensitivity equations."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ..._interrupts import check_interrupt
from ...modeling._functions import functions, stack
from ...modeling._graph import walk
from ...simulation._piecewise import lobatto
from ._course import Course

_RTOL = 1e-10
# The explicit method gives up early, because many steps mean that the model is stiff at those values.
_STEPS = {"erk": 600, "rosenbrock": 20_000}


def has_sensitivities(course: Course) -> bool:
    """Whether the model is an ordinary differential equation with fixed breaks. Any other is left to the simulator."""
    known = ("number", "symbol", "series", "piecewise", "dated")
    ordinary = all(node.op in known or hasattr(np, node.op) for node in walk(course.definition.expressions))
    return ordinary and not course.dates.any()


class Sensitivities:
    """A quick stand-in for `Course.with_slopes`. It may step over a brief event, so its result is to be checked."""

    def __init__(self, course: Course) -> None:
        definition = course.definition
        controls = course.controls
        times = course.times
        self._definition = definition
        self._observed = course.observed
        self._unknown = course.unknown
        self._scales = course.scales
        schedule = definition.schedule
        end = definition.p[-1]
        even: Any = np.linspace(definition.start_time, end, 17) if len(np.unique(times)) < 8 else []
        edges = np.concatenate([times, controls.edges, even])
        edges = schedule.merged(np.unique(edges)[np.diff(np.unique(edges), prepend=-np.inf) > schedule.slack], end)
        self._rows = np.searchsorted(edges, times - 2 * schedule.slack)
        self._terms = terms = controls.values.shape[1]
        nodes = lobatto(terms) if terms > 1 else np.array([0.5])
        powers = np.linalg.solve(np.vander(2 * nodes - 1), controls.on(edges, terms, clip=False))
        regimes = functions(definition).regime((edges[:-1] + edges[1:]) / 2)
        # A row per segment, on which the impulses at its end are marked.
        self._segments = np.column_stack(
            [edges[:-1], np.diff(edges), regimes, powers.reshape(len(regimes), -1), schedule.firing(edges)[1:]]
        )
        inside = np.minimum(edges + schedule.slack / 2, end - schedule.slack / 2)
        self._points = np.column_stack([edges, controls(edges, inside), functions(definition).regime(inside)])
        self._runs: dict[str, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_runs": {}}

    def __call__(self, z: np.ndarray) -> np.ndarray | None:
        """Shape (times, 1 + unknowns, observed): the values, then their derivatives. None if integration fails."""
        p = self._definition.p.copy()
        p[self._unknown] = z * self._scales
        sizes = np.abs(self._definition.initial_state(p))
        floor = 1e-6 * (sizes[sizes > 0].min() if (sizes > 0).any() else 1.0)
        for method in _STEPS:
            if method not in self._runs:
                self._runs[method] = self._build(method)
            try:
                result = self._runs[method](p, floor).full()
            except RuntimeError:
                check_interrupt()
                continue
            if np.isfinite(result[: len(self._observed)]).any():
                return result.T.reshape(len(self._points), -1, len(self._observed))[self._rows]
        return None

    def _build(self, method: str) -> Any:
        fn = functions(self._definition)
        count = len(self._unknown)
        nx = fn.x.numel()
        nu = fn.u.numel()
        sensitivity = ca.SX.sym("s", nx, count)
        state = stack([fn.x, ca.vec(sensitivity)])
        directions = ca.DM(fn.p.numel(), count)
        for column in range(count):
            directions[self._unknown[column], column] = self._scales[column]

        def carried(expr: Any) -> Any:
            """`expr`, and under it its derivative by each unknown."""
            return stack([expr, ca.vec(ca.jtimes(expr, stack([fn.x, fn.p]), ca.vertcat(sensitivity, directions)))])

        # Each segment runs on [0, 1], with each state and its derivatives in units of that state's size.
        tau = ca.SX.sym("tau")
        y = ca.SX.sym("y", state.numel())
        scale = ca.SX.sym("scale", state.numel())
        left = ca.SX.sym("left")
        width = ca.SX.sym("width")
        powers = ca.SX.sym("a", nu, self._terms)
        u = ca.SX.zeros(nu)
        for column in range(self._terms):
            u = u * (2 * tau - 1) + powers[:, column]
        row = stack([left, width, fn.c, ca.vec(powers), fn.fires])
        (rates,) = ca.substitute([carried(fn.f)], [fn.t, state, fn.u], [left + width * tau, y * scale, u])
        dae = {"t": tau, "x": y, "p": stack([scale, row, fn.p]), "ode": ca.densify(width * rates / scale)}
        options = {"reltol": _RTOL, "abstol": _RTOL / 10, "max_num_steps": _STEPS[method], "show_eval_warnings": False}
        flow = ca.integrator("segment", method, dae, 0, 1, options)
        jump = ca.Function("jump", [state, row, fn.p], [ca.substitute(carried(fn.jump), fn.t, left + width)])
        begin = ca.Function("begin", [fn.p], [ca.densify(ca.substitute(carried(fn.initial), state, 0 * state))])
        outputs = ca.densify(carried(fn.compile(self._observed)))
        observe = ca.Function("observe", [state, stack([fn.t, fn.u, fn.c]), fn.p], [outputs])

        now = ca.MX.sym("now", state.numel())
        segment = ca.MX.sym("segment", row.numel())
        p = ca.MX.sym("p", fn.p.numel())
        floor = ca.MX.sym("floor")
        # An empty compartment that is about to fill is sized by what it will receive.
        present = ca.fabs(now[:nx])
        change = ca.fabs(
            ca.Function("rates", [tau, y, dae["p"]], [dae["ode"]])(0, now, ca.vertcat(1 + 0 * now, segment, p))
        )
        coming = 1e-3 * ca.fmin(change[:nx], ca.mmax(present))
        size = ca.repmat(ca.fmax(ca.fmax(present, coming), floor), 1 + count, 1)
        after = flow(x0=now / size, p=ca.vertcat(size, segment, p))["xf"] * size
        step = ca.Function("step", [now, segment, p, floor], [jump(after, segment, p)])
        states = step.mapaccum(len(self._segments))(begin(p), ca.DM(self._segments.T), p, floor)
        result = observe.map(len(self._points))(ca.horzcat(begin(p), states), ca.DM(self._points.T), p)
        return ca.Function("predict", [p, floor], [result])
