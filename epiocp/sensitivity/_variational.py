"""The variational equations, as a larger problem that the ordinary simulator integrates.

For one entry θ of p, the sensitivity s = ∂x/∂θ obeys

    s' = fₓ s + f_θ,   from s = ∂x₀/∂θ,   with s⁺ = Jₓ s + J_θ at an impulse x⁺ = J(x),

and any expression g(t, x, u, p) then has the derivative gₓ s + g_θ. The controls are held as they are. Each right-hand
side is a directional derivative, which forward-mode differentiation builds in one pass over the expression graph.

The collocation equations give these derivatives too, but only as accurately as their mesh allows. Here the simulator
controls their error.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..modeling._definition import Definition
from ..modeling._restating import with_fields
from ..modeling._structure import structure
from ..modeling.expressions._algebra import add_all
from ..modeling.expressions._expression import Expr, as_expr
from ..modeling.expressions._graph import fold, pieces_and_dates
from ..modeling.models._model_data import ModelData

_ZERO = as_expr(0)
_ONE = as_expr(1)
_TINY = 1e-300  # keeps 0/0 out of a sign


def _sign(a: Any) -> Any:
    return a / np.maximum(abs(a), _TINY)


def _step(a: Any) -> Any:
    """1 above 0 and 0 below it. At a tie, the two sides of a kink count equally."""
    return (1 + _sign(a)) / 2


# By operation: from its result y and its operands, to its partial derivative by each operand.
_PARTIALS: dict[str, Callable[..., list[Any]]] = {
    "negative": lambda y, a: [-1],
    "absolute": lambda y, a: [_sign(a)],
    "exp": lambda y, a: [y],
    "expm1": lambda y, a: [np.exp(a)],
    "log": lambda y, a: [1 / a],
    "log1p": lambda y, a: [1 / (1 + a)],
    "sqrt": lambda y, a: [0.5 / y],
    "sin": lambda y, a: [np.cos(a)],
    "cos": lambda y, a: [-np.sin(a)],
    "tan": lambda y, a: [1 + y**2],
    "arcsin": lambda y, a: [1 / np.sqrt(1 - a**2)],
    "arccos": lambda y, a: [-1 / np.sqrt(1 - a**2)],
    "arctan": lambda y, a: [1 / (1 + a**2)],
    "sinh": lambda y, a: [np.cosh(a)],
    "cosh": lambda y, a: [np.sinh(a)],
    "tanh": lambda y, a: [1 / np.cosh(a) ** 2],  # 1 − y² would be all rounding in the tails
    "add": lambda y, a, b: [_ONE, _ONE],
    "subtract": lambda y, a, b: [_ONE, -1],
    "multiply": lambda y, a, b: [b, a],
    "divide": lambda y, a, b: [1 / b, -y / b],
    "power": lambda y, a, b: [b * a ** (b - 1), y * np.log(a)],
    "minimum": lambda y, a, b: [_step(b - a), _step(a - b)],
    "maximum": lambda y, a, b: [_step(a - b), _step(b - a)],
}


def has_variational_equations(definition: Definition, names: Sequence[str]) -> bool:
    """Whether it is an ordinary differential equation in which none of `names` moves a break or an impulse."""
    return not definition.delayed and set(names).isdisjoint(definition.date_parameters)


def with_sensitivities(
    definition: Definition, names: Sequence[str], outputs: Sequence[Expr]
) -> tuple[Definition, list[Expr]]:
    """The problem with more states, and in terms of those the derivatives of `outputs` by each of `names` in turn.

    `names` are parameters, or states that stand for their initial values. `outputs` must occur in the cost or in the
    constraints, since only the states that those depend on get sensitivities. The new states come last, so every entry
    of `p` but the final time keeps its place.
    """
    model = definition.model.copy()
    model.flows = []
    model.equations = dict(definition.rates)
    model.impulses = [replace(impulse, jumps=dict(impulse.jumps)) for impulse in definition.impulses]
    derivatives = []
    for name in names:
        seeds = _add_sensitivity(model, definition, name)
        derivatives += directional_derivatives(outputs, seeds)
    return with_fields(definition, model=model), derivatives


def _add_sensitivity(model: ModelData, definition: Definition, name: str) -> dict[str, Expr]:
    """Add ∂x/∂θ to `model`, where `name` is θ. Returns the derivative by θ of each symbol that has one."""
    needed = [definition.states[index] for index in structure(definition).needed]
    sensitivity_of = {state: f"d{state}/d{name}" for state in needed}
    seeds = {state: model.add_internal(sensitivity, "state") for state, sensitivity in sensitivity_of.items()}
    if name in definition.parameters:
        seeds[name] = _ONE

    def differentiated(by_state: Mapping[str, Expr], along: Mapping[str, Expr]) -> dict[str, Expr]:
        states = [state for state in needed if state in by_state]
        derivatives = directional_derivatives([by_state[state] for state in states], along)
        return {sensitivity_of[state]: derivative for state, derivative in zip(states, derivatives, strict=True)}

    # An initial value that is no expression is an entry of p, under its state's name.
    initial = {
        state: value if isinstance(value, Expr) else model.symbols[state] for state, value in definition.initial.items()
    }
    model.initial.update(differentiated(initial, {name: _ONE}))
    model.equations.update(differentiated(definition.rates, seeds))
    for original, extended in zip(definition.impulses, model.impulses, strict=True):
        extended.jumps.update(differentiated(original.jumps, seeds))
    return seeds


def directional_derivatives(roots: Sequence[Expr], seeds: Mapping[str, Expr]) -> list[Expr]:
    """By the chain rule, from the derivatives `seeds` of some symbols. The other symbols are constant."""

    def visit(node: Expr, tangents: list[Expr]) -> Expr:
        if node.op == "symbol":
            return seeds.get(node.data.name, _ZERO)
        if all(tangent is _ZERO for tangent in tangents):
            return _ZERO
        if node.op == "piecewise":
            return Expr("piecewise", (node.args[0], *tangents[1:]), node.data)
        if node.op == "dated":
            piece_tangents, _ = pieces_and_dates(tangents)
            _, dates = pieces_and_dates(node.args)
            return Expr("dated", (node.args[0], *piece_tangents, *dates), node.data)
        partials = _PARTIALS[node.op](node, *node.args)
        terms = [
            tangent if partial is _ONE else partial * tangent
            for partial, tangent in zip(partials, tangents, strict=True)
            if tangent is not _ZERO
        ]
        return add_all(terms)

    return fold(roots, visit)
