"""The Hamiltonian H = L + λ·f + ν·g, and its derivatives.

L is the running cost, f the states' rates and λ the costates. g has the integrands of the constraints on totals, and ν
their multipliers. For bang-bang controls, L may carry a smoothing term Σ weight (u - centre)².

Every constraint but those on the path has a multiplier, and an excess that is positive where it is broken. The cost and
each excess are a term at one instant plus an integral, either of which may be 0. Arrays of these have the cost first.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...modeling._definition import Definition
from ...modeling._functions import Functions, call, functions, stack
from ...modeling.expressions._expression import Constraint, Expr
from ._corners import corners, inputs_in, kinks, symbol_kinds
from ._pointwise import at_rows, dense_function

_MOST_ENTRIES = 2**22  # of ∂H/∂p that are held in memory at once


class Smoothing(NamedTuple):
    """The term Σ weight (u - centre)² in the running cost. Both arrays have an entry for each input."""

    weights: np.ndarray
    centres: np.ndarray


class AdvancedEffect(NamedTuple):
    """What the controls at each point add to H at later times, as a parabola in each. All are (points, inputs)."""

    about: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def value_at(self, u: np.ndarray) -> np.ndarray:
        step = u - self.about
        return (step * (self.slope + self.curvature * step / 2)).sum(axis=1)

    def slope_at(self, u: np.ndarray) -> np.ndarray:
        return self.slope + self.curvature * (u - self.about)


@dataclass(frozen=True, eq=False)
class Points:
    """Instants at which to evaluate H, one to a row."""

    t: np.ndarray
    regime: np.ndarray  # which piece of each piecewise input applies: see `Functions.regime`
    x: np.ndarray
    costates: np.ndarray
    u: np.ndarray
    shared: np.ndarray  # from `Hamiltonian.pack`
    advanced: AdvancedEffect | None = None

    def rows(self) -> np.ndarray:
        return np.column_stack([self.t, self.regime, self.x, self.costates, self.u])


@dataclass(frozen=True, eq=False)
class Slopes:
    """H and ∂H/∂t, (points,), with ∂H/∂u and the diagonal of ∂²H/∂u², (points, inputs)."""

    value: np.ndarray
    by_time: np.ndarray
    by_control: np.ndarray
    curvature: np.ndarray


class InstantTerm(NamedTuple):
    """The terminal cost, or the part of a constraint's excess that is no integral, with its derivatives."""

    value: float
    by_time: float
    by_state: np.ndarray
    by_parameter: np.ndarray
    limit: float  # the size of those sides of the constraint that no policy changes


class Hamiltonian:
    """A problem's Hamiltonian, differentiated by CasADi.

    Attributes:
        H: As an SX expression of `fn`'s symbols, `costates` and `shared`.
        integrands: Those of the cost and of each excess, likewise.
        constraints: Those with a multiplier, by name.
        is_equality: By constraint.
        kinked: By input, whether it occurs in a kink, so that second derivatives by it mislead.
        cornered: By input, whether it occurs in a corner that no state moves.
        closed_form: Whether H is a sum of parabolas, one in each control.
    """

    def __init__(self, definition: Definition) -> None:
        fn = functions(definition)
        self.fn = fn
        self.constraints = {name: c for name, c in definition.constraints.items() if c.kind != "path"}
        constraints = list(self.constraints.values())
        self.is_equality = np.array([c.sense == "==" for c in constraints], dtype=bool)

        multipliers = ca.SX.sym("multipliers", len(constraints))
        weights = ca.SX.sym("smoothing", fn.u.numel())
        centres = ca.SX.sym("centre", fn.u.numel())
        self.costates = ca.SX.sym("costates", fn.x.numel())
        self.shared = stack([fn.p, multipliers, weights, centres])
        self._row = stack([fn.t, fn.c, fn.x, self.costates, fn.u])

        running_cost = fn.running_cost + ca.dot(weights, (fn.u - centres) ** 2)
        self.integrands = stack([running_cost, *(_integrand(fn, c) for c in constraints)])
        self.H = ca.dot(stack([1, multipliers]), self.integrands) + ca.dot(self.costates, fn.f)

        by_control = ca.gradient(self.H, fn.u)
        hessian = ca.jacobian(by_control, fn.u)
        curvature = stack([hessian[j, j] for j in range(fn.u.numel())])
        self._slopes = self._pointwise([self.H, ca.gradient(self.H, fn.t), by_control, curvature])

        fixed_corners = [node for node in corners(definition) if "state" not in symbol_kinds(node)]
        self.kinked = inputs_in(definition, kinks(definition))
        self.cornered = inputs_in(definition, fixed_corners)
        self.closed_form = self._is_separable_quadratic(hessian, curvature, len(definition.controls))

    @staticmethod
    def of(definition: Definition) -> Hamiltonian:
        return definition.compiled.get("hamiltonian", lambda: Hamiltonian(definition))

    def pack(self, p: np.ndarray, multipliers: np.ndarray, smoothing: Smoothing | None = None) -> np.ndarray:
        """The numbers that all points share."""
        if smoothing is None:
            return np.concatenate([p, multipliers, np.zeros(2 * len(self.kinked))])
        return np.concatenate([p, multipliers, smoothing.weights, smoothing.centres])

    def value(self, points: Points) -> np.ndarray:
        value = at_rows(self._value, points.rows(), points.shared)[:, 0]
        if points.advanced is None:
            return value
        return value + points.advanced.value_at(points.u)

    def slopes(self, points: Points) -> Slopes:
        columns = at_rows(self._slopes, points.rows(), points.shared)
        count = points.u.shape[1]
        value = columns[:, 0].copy()
        by_control = columns[:, 2 : 2 + count].copy()
        curvature = columns[:, 2 + count :].copy()
        if points.advanced is not None:
            value += points.advanced.value_at(points.u)
            by_control += points.advanced.slope_at(points.u)
            curvature += points.advanced.curvature
        return Slopes(value=value, by_time=columns[:, 1], by_control=by_control, curvature=curvature)

    def adjoint(self, points: Points) -> np.ndarray:
        """λ' = -∂H/∂x: (points, states)."""
        return at_rows(self._adjoint, points.rows(), points.shared)

    def by_parameter(self, points: Points, weights: np.ndarray) -> np.ndarray:
        """The integral of ∂H/∂p, by the quadrature with these weights."""
        rows = points.rows()
        batch_count = min(len(rows), 1 + len(rows) * len(points.shared) // _MOST_ENTRIES)
        batches = np.array_split(np.arange(len(rows)), batch_count)
        integrals = [weights[batch] @ at_rows(self._by_parameter, rows[batch], points.shared) for batch in batches]
        return np.sum(integrals, axis=0)

    def instant_term(self, index: int, t: float, regime: np.ndarray, x: np.ndarray, p: np.ndarray) -> InstantTerm:
        """That of the cost, for index 0, or else of a constraint's excess."""
        row = np.concatenate([[t], regime, x])
        value, by_time, by_state, by_parameter, limit = call(self._instant_terms[index], row, p)
        return InstantTerm(value[0, 0], by_time[0, 0], by_state[0], by_parameter[0], limit[0, 0])

    def _is_separable_quadratic(self, hessian: Any, curvature: Any, controls: int) -> bool:
        """In the first `controls` inputs, which are those that can be chosen."""
        if controls == 0:
            return True
        rows, columns = hessian.sparsity().get_triplet()
        coupled = any(i != j and max(i, j) < controls for i, j in zip(rows, columns, strict=True))
        if coupled or self.kinked[:controls].any():
            return False
        return not ca.depends_on(curvature[:controls], self.fn.u[:controls])

    def _pointwise(self, outputs: list[Any]) -> Any:
        return dense_function("pointwise", [self._row, self.shared], [stack(outputs)])

    @cached_property
    def _value(self) -> Any:
        return self._pointwise([self.H])

    @cached_property
    def _by_parameter(self) -> Any:
        return self._pointwise([ca.gradient(self.H, self.fn.p)])

    @cached_property
    def _adjoint(self) -> Any:
        return self._pointwise([-ca.gradient(self.H, self.fn.x)])

    @cached_property
    def _instant_terms(self) -> list[Any]:
        fn = self.fn
        compiled = [_instant_function(fn, fn.terminal_cost, limit=ca.SX(0))]
        for constraint in self.constraints.values():
            limit = ca.norm_1(fn.compile(_fixed_sides(constraint)))
            compiled.append(_instant_function(fn, _instant_excess(fn, constraint), limit))
        return compiled


def _instant_function(fn: Functions, term: Any, limit: Any) -> Any:
    """From ((t, regime, x), p) to the fields of an `InstantTerm`."""
    gradients = [ca.gradient(term, by) for by in (fn.t, fn.x, fn.p)]
    return dense_function("instant", [stack([fn.t, fn.c, fn.x]), fn.p], [term, *gradients, limit])


def _sign(constraint: Constraint) -> int:
    """The excess is this times (left - right)."""
    return -1 if constraint.sense == ">=" else 1


def _integrand(fn: Functions, constraint: Constraint) -> Any:
    if constraint.kind == "total":
        return _sign(constraint) * fn.compile([constraint.left])
    return ca.SX(1, 1)


def _instant_excess(fn: Functions, constraint: Constraint) -> Any:
    if constraint.kind == "total":
        return -_sign(constraint) * fn.compile([constraint.right])
    return fn.compile([constraint.excess])


def _fixed_sides(constraint: Constraint) -> list[Expr]:
    """The sides of a constraint that no policy changes."""
    sides = [constraint.right] if constraint.kind == "total" else [constraint.left, constraint.right]
    return [side for side in sides if symbol_kinds(side) <= {"parameter"}]
