"""The user's problem as the direct method takes it, however its limits were written.

A constraint that only bounds one control becomes that control's bound. A bound that moves with a free value, and a
final time that does, become constraints.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import Constraint, Expr, apply, as_expr
from ..modeling._graph import fold, symbols
from ..modeling._model_data import Control
from ..modeling._restating import with_controls

Line = tuple[Expr | None, Expr] | None  # slope and offset, in one control; a slope of None is 0


class Limit(NamedTuple):
    """A constraint whose excess is `slope` times the control's distance past `bound`."""

    control: str
    slope: Expr
    bound: Expr


def _line(node: Expr, args: list[Line]) -> Line:
    if node.op == "symbol" and node.data.kind == "control":
        return as_expr(1), as_expr(0)
    lines = [arg for arg in args if arg is not None]
    if len(lines) < len(args):
        return None
    slopes = [slope for slope, _ in lines]
    offsets = [offset for _, offset in lines]
    moving = [i for i, slope in enumerate(slopes) if slope is not None]
    if not moving:
        return None, node
    if node.op in ("add", "subtract", "negative"):
        return apply(node.op, *(0 if slope is None else slope for slope in slopes)), apply(node.op, *offsets)
    if len(moving) == 1 and (node.op == "multiply" or (node.op == "divide" and moving == [0])):
        scaled = [offset if slope is None else slope for slope, offset in lines]
        return apply(node.op, *scaled), apply(node.op, *offsets)
    return None


def _limits(definition: Definition) -> dict[str, Limit]:
    found = {}
    for name, constraint in definition.constraints.items():
        if constraint.kind == "path" and constraint.sense != "==":
            unknown = [s for s in symbols([constraint.excess]) if s.kind != "parameter" or s.name in definition.free]
            if [s.kind for s in unknown] == ["control"] and (line := fold([constraint.excess], _line)[0]) is not None:
                slope, offset = line
                assert slope is not None
                found[name] = Limit(unknown[0].name, slope, -offset / slope)
    return found


def _bounded(control: Control, side: str, bound: Expr | None) -> Control:
    return replace(control, lower=bound) if side == "lower" else replace(control, upper=bound)


class Restated:
    """`definition` is the problem to solve, and `merged` are the stated constraints that are now bounds."""

    def __init__(self, stated: Definition) -> None:
        self.stated = stated
        self.definition = stated
        self.merged = dict[str, Limit]()
        limits = stated.compiled.get(("limits", *stated.free), lambda: _limits(stated))
        controls = dict(stated.model.controls)
        added = dict[str, Constraint]()

        def loose(expr: object) -> bool:
            return isinstance(expr, Expr) and any(symbol.name in stated.free for symbol in symbols([expr]))

        for name, control in controls.items() if stated.free else ():
            for side, sense in (("lower", ">="), ("upper", "<=")):
                if loose(bound := getattr(control, side)):
                    added[f"{name} {sense} {bound}"] = Constraint(stated.model.symbols[name], sense, bound)
                    controls[name] = _bounded(controls[name], side, None)
        if loose(stated.final_time):
            added[f"final time == {stated.final_time}"] = Constraint(
                stated.model.t, "==", as_expr(stated.final_time), "end"
            )

        values = stated.values(stated.p) if limits else {}
        for name, limit in limits.items():
            control = controls[limit.control]
            slope, level = map(float, evaluate([limit.slope, limit.bound], values))
            side, other, tighter = (
                ("upper", control.lower, "minimum") if slope > 0 else ("lower", control.upper, "maximum")
            )
            # Limits that cross stay constraints, so that the error can name them.
            if np.isfinite(level) and (other is None or slope * (level - float(evaluate([other], values)[0])) >= 0):
                own = getattr(control, side)
                controls[limit.control] = _bounded(
                    control, side, limit.bound if own is None else apply(tighter, own, limit.bound)
                )
                self.merged[name] = limit
        if added or self.merged:
            constraints = added | {name: c for name, c in stated.constraints.items() if name not in self.merged}
            compiled = stated.compiled.of_rewriting(("restated", *constraints))
            self.definition = replace(with_controls(stated, controls), constraints=constraints, compiled=compiled)

    def prices(self, p: np.ndarray, by_bound: np.ndarray) -> dict[str, float]:
        """Of the merged constraints, from the cost's derivatives by the lower and upper bounds, (2, controls)."""
        values = self.stated.values(p)
        bounds = self.definition.bounds(p)
        result = {}
        for name, limit in self.merged.items():
            slope, level = map(float, evaluate([limit.slope, limit.bound], values))
            side = int(slope > 0)
            j = self.stated.controls.index(limit.control)
            result[name] = abs(float(by_bound[side, j]) / slope) if level == bounds[side][j] else 0.0
        return result
