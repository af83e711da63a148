"""The effective reproduction number along a trajectory: the spectral radius of F V⁻¹ at each time.

Here F and V hold rates per infected person, in which β S I / N gives β S / N, with the infected still counted in N.
A Jacobian would not do: at I = 0 it drops them from N, and at the current state it differentiates N. So each rate is
attributed to the infected who cause it, by a rule for each operation, as a linear form in one marker per compartment.
F and V are the coefficients of those forms.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...modeling._definition import Definition
from ...modeling._functions import Functions, call, functions, stack
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import fold, pieces_and_dates
from ...results._trajectory_data import TrajectoryData
from ..autonomous._delay_free import delay_free_problem
from ..autonomous._system import TRACE
from ._radius import next_generation_radius

_SMALLEST_RISE = 1e-8  # of a function's value: the secant over a smaller rise would be rounding


def effective_reproduction_numbers(trajectory: TrajectoryData, times: Any) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the reproduction number at each. It is NaN where V is not finite."""
    definition, new_infections = delay_free_problem(trajectory.definition)
    matrices = _per_capita_matrices(definition, trajectory.p, new_infections)

    t, inside = trajectory.times(times)
    is_infected = np.isin(definition.states, definition.model.infected)
    states = np.maximum(trajectory.state_values(t, inside), np.where(is_infected, TRACE, -np.inf))
    controls = trajectory.controls(t, inside)
    regimes = functions(definition).regime(inside)

    numbers = []
    for time, x, u, regime in zip(t[:, None], states, controls, regimes, strict=True):
        F, V = call(matrices, time, x, u, regime)
        numbers.append(next_generation_radius(F, V) if np.isfinite(V).all() else np.nan)
    return t, np.array(numbers)


class _Attribution(NamedTuple):
    """Three CasADi expressions for one node of a rate."""

    value: Any
    baseline: Any  # its value with nobody infected
    caused: Any  # what the infected add to that, as a linear form in the markers


def _per_capita_matrices(definition: Definition, p: np.ndarray, new_infections: list[Expr]) -> Any:
    """A CasADi function from (t, x, u, regime) to F and V."""
    fn = functions(definition)
    infected = definition.model.infected
    markers = ca.SX.sym("marked", len(infected))
    marker_by_name = dict(zip(infected, ca.vertsplit(markers), strict=True))
    parameters = dict(zip(definition.slots, p, strict=True))

    def attribute(node: Expr, args: list[_Attribution]) -> _Attribution:
        if node.op == "symbol" and node.data.name in marker_by_name:
            return _Attribution(fn.translate(node, []), baseline=ca.SX(0), caused=marker_by_name[node.data.name])
        if node.op == "symbol" and node.data.kind == "parameter":
            number = parameters[node.data.name]
            return _Attribution(ca.SX(number), baseline=ca.SX(number), caused=ca.SX(0))
        value = fn.translate(node, [arg.value for arg in args])
        baseline = fn.translate(node, [arg.baseline for arg in args])
        return _Attribution(value, baseline, _caused(fn, markers, node, args, value, baseline))

    rates = [*new_infections, *(definition.rates[name] for name in infected)]
    forms = stack([attribution.caused for attribution in fold(rates, attribute)])
    coefficients = ca.jacobian(forms, markers)
    F = coefficients[: len(infected), :]
    V = F - coefficients[len(infected) :, :]
    return ca.Function("per_capita", [fn.t, fn.x, fn.u, fn.c], [ca.densify(F.T), ca.densify(V.T)])


def _caused(fn: Functions, markers: Any, node: Expr, args: list[_Attribution], value: Any, baseline: Any) -> Any:
    """What the infected add to the value of an operation, from what they add to its arguments."""
    affected = [k for k, arg in enumerate(args) if not arg.caused.is_zero()]
    if not affected:
        return ca.SX(0)
    if node.op in ("add", "subtract", "negative", "piecewise"):
        return fn.translate(node, [arg.caused for arg in args])
    if node.op == "dated":
        pieces, dates = pieces_and_dates(args)
        return fn.translate(node, [ca.SX(0), *(piece.caused for piece in pieces), *(date.value for date in dates)])
    if node.op == "divide":
        return args[0].caused / args[1].value

    # One argument carries the effect: one that would be 0 without infection, if there is any.
    vanishing = [k for k in affected if args[k].baseline.is_zero()]
    k = vanishing[0] if vanishing else affected[-1]
    carrier = args[k]
    if node.op == "multiply":
        other = args[1 - k]
        both_vanish = carrier.baseline.is_zero() and other.baseline.is_zero()
        if both_vanish and _markers_in(carrier, markers) != _markers_in(other, markers):
            return ca.SX(0)  # a contact between two kinds of infected is caused by neither alone
        return carrier.caused * other.value

    # Any other function passes the effect on by its secant, or by its slope where the secant would be rounding.
    variable = ca.SX.sym("probe")
    function = fn.translate(node, [variable if j == k else arg.value for j, arg in enumerate(args)])
    slope = ca.substitute(ca.jacobian(function, variable), variable, carrier.value)
    rise = value - baseline
    run = carrier.value - carrier.baseline
    return carrier.caused * ca.if_else(ca.fabs(rise) > _SMALLEST_RISE * ca.fabs(baseline), rise / run, slope)


def _markers_in(attribution: _Attribution, markers: Any) -> list[bool]:
    """By infected compartment: whether it has a part in the effect."""
    return [ca.depends_on(attribution.caused, marker) for marker in ca.vertsplit(markers)]
