"""Expressions as SymPy. Import this where it is used: SymPy is slow to load."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import sympy

from .expressions._advice import delay_error
from .expressions._expression import Expr
from .expressions._graph import fold, pieces_and_dates
from .models._delays import delay_operands

# The operations that SymPy does not know by NumPy's names.
_OPERATIONS: dict[str, Any] = {
    "add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv,
    "power": operator.pow, "negative": operator.neg, "absolute": sympy.Abs,
    "minimum": sympy.Min, "maximum": sympy.Max,
    "arcsin": sympy.asin, "arccos": sympy.acos, "arctan": sympy.atan,
    "expm1": lambda a: sympy.exp(a) - 1, "log1p": lambda a: sympy.log(1 + a),
}  # fmt: skip
_LARGEST_DENOMINATOR = 1000  # of a fraction that a user may have typed as one, such as 1/365


def exact(value: float) -> Any:
    """The fraction that a user most likely typed, so that terms cancel exactly."""
    simple = sympy.Rational(value).limit_denominator(_LARGEST_DENOMINATOR)
    if float(simple) == value:
        return simple
    return sympy.Rational(repr(value))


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
            return _piecewise(args[0], args[1:], switches=[exact(start) for start in node.data[1:]])
        if node.op == "dated":
            pieces, dates = pieces_and_dates(args)
            return _piecewise(args[0], pieces, switches=dates[1:])
        if node.op == "delayed":
            if shifted is None:
                raise delay_error(node)
            delay = delay_operands(args)
            return shifted(delay.expr, -delay.lag)
        if node.op == "peak":
            return sympy.Function("peak")(args[0])
        operation = _OPERATIONS.get(node.op) or getattr(sympy, node.op)
        return operation(*args)

    return fold(roots, visit)


def _piecewise(time: Any, pieces: Sequence[Any], switches: Sequence[Any]) -> Any:
    """Each piece holds until the next of `switches`, and the last for ever."""
    conditions = [time < switch for switch in switches]
    return sympy.Piecewise(*zip(pieces, [*conditions, True], strict=True))
