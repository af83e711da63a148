"""The user's problem as the direct method takes it, however its limits were written.

A constraint that only bounds one control becomes that control's bound. A bound that moves with a free value, and a
final time that does, become constraints.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._restating import with_controls
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._expression import Constraint, Expr, apply, as_expr
from ..modeling.expressions._graph import fold, symbols
from ..modeling.models._model_data import Control


class _Affine(NamedTuple):
    """slope × control + offset"""

    slope: Expr | None  # None if the control does not appear
    offset: Expr


class _ControlLimit(NamedTuple):
    """A constraint whose excess is slope × (control - bound). It is an upper bound if the slope is positive."""

    control: str
    slope: Expr
    bound: Expr

    def slope_and_bound(self, values: dict[str, float]) -> tuple[float, float]:
        slope, bound = evaluate([self.slope, self.bound], values)
        return float(slope), float(bound)


def _as_affine(node: Expr, operands: list[_Affine | None]) -> _Affine | None:
    """`node` in terms of the one control in it, given its operands in those terms. None if it is not affine."""
    if node.op == "symbol" and node.data.kind == "control":
        return _Affine(slope=as_expr(1), offset=as_expr(0))
    terms = [operand for operand in operands if operand is not None]
    if len(terms) < len(operands):
        return None
    with_control = [place for place, term in enumerate(terms) if term.slope is not None]
    if not with_control:
        return _Affine(slope=None, offset=node)

    is_sum = node.op in ("add", "subtract", "negative")
    is_multiple = node.op == "multiply" and len(with_control) == 1
    is_fraction = node.op == "divide" and with_control == [0]
    slopes: list[Expr | int]
    if is_sum:
        slopes = [0 if term.slope is None else term.slope for term in terms]
    elif is_multiple or is_fraction:
        slopes = [term.offset if term.slope is None else term.slope for term in terms]
    else:
        return None
    offsets = [term.offset for term in terms]
    return _Affine(apply(node.op, *slopes), apply(node.op, *offsets))


def _as_control_limit(definition: Definition, constraint: Constraint) -> _ControlLimit | None:
    """None unless it is an inequality at all times, affine in one control, and otherwise of fixed parameters."""
    if constraint.kind != "path" or constraint.sense == "==":
        return None
    used = symbols([constraint.excess])
    variables = [symbol for symbol in used if symbol.kind != "parameter" or symbol.name in definition.free]
    if len(variables) != 1 or variables[0].kind != "control":
        return None
    (affine,) = fold([constraint.excess], _as_affine)
    if affine is None:
        return None
    assert affine.slope is not None
    return _ControlLimit(variables[0].name, affine.slope, bound=-affine.offset / affine.slope)


def _control_limits(definition: Definition) -> dict[str, _ControlLimit]:
    """By the name of its constraint."""
    limits = {name: _as_control_limit(definition, constraint) for name, constraint in definition.constraints.items()}
    return {name: limit for name, limit in limits.items() if limit is not None}


def _tightened(control: Control, limit: _ControlLimit, values: dict[str, float]) -> Control | None:
    """With `limit` among its bounds. None if it is not finite, or crosses the other bound.

    A limit that crosses stays a constraint, so that the error can name it.
    """
    slope, bound = limit.slope_and_bound(values)
    if not np.isfinite(bound):
        return None
    is_upper = slope > 0
    opposite = control.lower if is_upper else control.upper
    if opposite is not None:
        (opposite_bound,) = evaluate([opposite], values)
        leaves_room = slope * (bound - float(opposite_bound)) >= 0
        if not leaves_room:
            return None

    if is_upper:
        upper = limit.bound if control.upper is None else apply("minimum", control.upper, limit.bound)
        return replace(control, upper=upper)
    lower = limit.bound if control.lower is None else apply("maximum", control.lower, limit.bound)
    return replace(control, lower=lower)


def _moves_with_free_value(definition: Definition, value: object) -> bool:
    if not definition.free or not isinstance(value, Expr):
        return False
    return any(symbol.name in definition.free for symbol in symbols([value]))


def _without_moving_bounds(stated: Definition) -> tuple[dict[str, Control], dict[str, Constraint]]:
    """The controls without the bounds that move with a free value, and constraints for those and the final time."""
    controls = {}
    constraints = {}
    for name, control in stated.model.controls.items():
        symbol = stated.model.symbols[name]
        lower = control.lower
        upper = control.upper
        if lower is not None and _moves_with_free_value(stated, lower):
            constraints[f"{name} >= {lower}"] = Constraint(symbol, ">=", lower)
            control = replace(control, lower=None)
        if upper is not None and _moves_with_free_value(stated, upper):
            constraints[f"{name} <= {upper}"] = Constraint(symbol, "<=", upper)
            control = replace(control, upper=None)
        controls[name] = control

    if _moves_with_free_value(stated, stated.final_time):
        ends_on_time = Constraint(stated.model.t, "==", as_expr(stated.final_time), "end")
        constraints[f"final time == {stated.final_time}"] = ends_on_time
    return controls, constraints


class Restated:
    """A problem as it was `stated`, and the `definition` that is solved in its place."""

    def __init__(self, stated: Definition) -> None:
        self.stated = stated
        self.definition = stated
        self._merged: dict[str, _ControlLimit] = {}  # the stated constraints that have become bounds

        controls, added = _without_moving_bounds(stated)
        limits = stated.compiled.get(("limits", *stated.free), lambda: _control_limits(stated))
        values = stated.values(stated.p) if limits else {}
        for name, limit in limits.items():
            tightened = _tightened(controls[limit.control], limit, values)
            if tightened is not None:
                controls[limit.control] = tightened
                self._merged[name] = limit

        if added or self._merged:
            kept = {name: constraint for name, constraint in stated.constraints.items() if name not in self._merged}
            constraints = added | kept
            compiled = stated.compiled.of_rewriting(("restated", *constraints))
            self.definition = replace(with_controls(stated, controls), constraints=constraints, compiled=compiled)

    def prices(self, p: np.ndarray, by_bound: np.ndarray) -> dict[str, float]:
        """The shadow prices of the constraints that have become bounds. One that a tighter bound hides has none.

        `by_bound` has the cost's derivatives by the lower bounds and by the upper ones, (2, controls).
        """
        values = self.stated.values(p)
        bounds = self.definition.bounds(p)
        prices = {}
        for name, limit in self._merged.items():
            slope, bound = limit.slope_and_bound(values)
            side = 1 if slope > 0 else 0
            control = self.stated.controls.index(limit.control)
            is_tightest = bound == bounds[side][control]
            prices[name] = abs(float(by_bound[side, control]) / slope) if is_tightest else 0.0
        return prices
