"""Expressions as SymPy. Import this where it is used: SymPy is slow to load."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import sympy

from ._advice import no_past
from ._expression import Expr
from ._graph import fold, pieces_and_dates

_OPERATIONS: dict[str, Any] = {
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv,
    "power": operator.pow, "negative": operator.neg, "absolute": sympy.Abs,
    "minimum": sympy.Min, "maximum": sympy.Max,
    "arcsin": sympy.asin, "arccos": sympy.acos, "arctan": sympy.atan,
    "expm1": lambda a: sympy.exp(a) - 1, "log1p": lambda a: sympy.log(1 + a),
}  # fmt: skip


def exact(value: float) -> Any:
    """The fraction that a user most likely typed, so that terms cancel exactly."""
    simple = sympy.Rational(value).limit_denominator(1000)
    return simple if float(simple) == value else sympy.Rational(repr(value))


def to_sympy(roots: Sequence[Expr], shifted: Callable[[Any, Any], Any] | None = None) -> list[Any]:
    """Each symbol becomes a plain `sympy.Symbol` of its name, and a series an undefined function of t.

    Symbols are built explicitly: `S`, `E`, `I`, `beta` and `gamma` mean other things to `sympify`.
    A delay needs `shifted(expr, offset)`, which gives `expr` at t + `offset`.
    """

    def visit(node: Expr, args: list[Any]) -> Any:
        if node.op == "number":
            return exact(node.data)
        if node.op == "symbol":
            return sympy.Symbol(node.data.name)
        if node.op == "series":
            return sympy.Function(node.data.name)(args[0])
        if node.op == "piecewise":
            conditions = [args[0] < exact(start) for start in node.data[1:]]
            return sympy.Piecewise(*zip(args[1:], [*conditions, True], strict=True))
        if node.op == "dated":
            pieces, dates = pieces_and_dates(args)
            return sympy.Piecewise(*zip(pieces, [*(args[0] < date for date in dates[1:]), True], strict=True))
        if node.op == "delayed":
            if shifted is None:
                raise no_past(node)
            return shifted(args[1], -args[2])
        if node.op == "peak":
            return sympy.Function("peak")(args[0])
        return (_OPERATIONS.get(node.op) or getattr(sympy, node.op))(*args)

    return fold(roots, visit)
