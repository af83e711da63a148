"""The reproduction number along a trajectory, from the rates per infected person at each time."""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...modeling._definition import Definition
from ...modeling._expression import Expr, add_all, as_expr
from ...modeling._functions import call, functions, stack
from ...modeling._graph import fold, pieces_and_dates
from ...modeling._restating import with_dynamics, with_fields
from ...results._trajectory_data import TrajectoryData
from ..autonomous._delay_free import Steady
from ..autonomous._system import TRACE
from ._next_generation import radius


class _Term(NamedTuple):
    """A node's value, its value with nobody infected, and its share as a linear form in marked infected people."""

    value: Any
    without: Any
    share: Any


def _per_capita(definition: Definition, p: np.ndarray, new: list[Expr]) -> Any:
    """A function for F and V, in which β S I / N gives β S / N, with the infected still counted in N.

    A Jacobian would not: at I = 0 it drops them from N, and at the current state it differentiates N.
    """
    fn = functions(definition)
    model = definition.model
    marked = ca.SX.sym("marked", len(model.infected))
    marks = dict(zip(model.infected, ca.vertsplit(marked), strict=True))
    numbers = dict(zip(definition.slots, p, strict=True))
    zero = ca.SX(0)

    def visit(node: Expr, args: list[_Term]) -> _Term:
        if node.op == "symbol" and node.data.name in marks:
            return _Term(fn.translate(node, []), zero, marks[node.data.name])
        if node.op == "symbol" and node.data.kind == "parameter":
            return _Term(ca.SX(numbers[node.data.name]), ca.SX(numbers[node.data.name]), zero)
        value, without = (fn.translate(node, [arg[part] for arg in args]) for part in (0, 1))
        return _Term(value, without, share(node, args, value, without))

    def share(node: Expr, args: list[_Term], value: Any, without: Any) -> Any:
        carriers = [k for k, arg in enumerate(args) if not arg.share.is_zero()]
        if not carriers:
            return zero
        if node.op in ("add", "subtract", "negative", "piecewise"):
            return fn.translate(node, [arg.share for arg in args])
        if node.op == "dated":
            pieces, dates = pieces_and_dates(args)
            return fn.translate(node, [zero, *(piece.share for piece in pieces), *(date.value for date in dates)])
        if node.op == "divide":
            return args[0].share / args[1].value
        k = next((k for k in carriers if args[k].without.is_zero()), carriers[-1])
        if node.op == "multiply":
            if all(arg.without.is_zero() for arg in args) and not _same_marks(args, marked):
                return zero  # between two kinds of infected, and so the doing of neither alone
            return args[k].share * args[1 - k].value
        # Any other function shares out its secant, or its slope where the secant would be rounding.
        probe = ca.SX.sym("probe")
        bent = fn.translate(node, [probe if j == k else arg.value for j, arg in enumerate(args)])
        slope = ca.substitute(ca.jacobian(bent, probe), probe, args[k].value)
        rise = value - without
        run = args[k].value - args[k].without
        return args[k].share * ca.if_else(ca.fabs(rise) > 1e-8 * ca.fabs(without), rise / run, slope)

    roots = [*new, *(definition.rates[name] for name in marks)]
    slopes = ca.jacobian(stack([term.share for term in fold(roots, visit)]), marked)
    F = slopes[: len(marks), :]
    change = slopes[len(marks) :, :]
    return ca.Function("per_capita", [fn.t, fn.x, fn.u, fn.c], [ca.densify(F.T), ca.densify((F - change).T)])


def _same_marks(args: list[_Term], marked: Any) -> bool:
    return ca.which_depends(args[0].share, marked, 1, False) == ca.which_depends(args[1].share, marked, 1, False)


def along(trajectory: TrajectoryData, times: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the reproduction number at each."""
    definition = trajectory.definition
    steady = Steady(definition.model)
    new = list(steady.new.values())
    if definition.delayed:
        none = {"running_cost": add_all(new), "terminal_cost": as_expr(0), "constraints": {}}  # but for its inputs
        definition = with_dynamics(with_fields(definition, model=steady.model, **none), steady.rates, [])
    matrices = _per_capita(definition, trajectory.p, new)
    t, inside = trajectory.times(times)
    x = trajectory.state_values(t, inside)
    x = np.maximum(x, np.where(np.isin(definition.states, definition.model.infected), TRACE, -np.inf))
    points = zip(t[:, None], x, trajectory.controls(t, inside), functions(definition).regime(inside), strict=True)
    pairs = (call(matrices, *point) for point in points)
    return t, np.array([radius(F, V) if np.isfinite(V).all() else np.nan for F, V in pairs])
