"""What the library itself does with expressions: substitution, sums, and a test of linearity."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence

from ._expression import Expr, as_expr
from ._graph import fold


def substitute(roots: Sequence[Expr], change: Callable[[Expr, list[Expr]], Expr | None]) -> list[Expr]:
    """`roots` with each node replaced by `change(node, its new operands)`, unless that is None."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        replacement = change(node, args)
        if replacement is not None:
            return replacement
        if all(map(operator.is_, args, node.args)):
            return node
        return Expr(node.op, tuple(args), node.data)

    return fold(roots, visit)


def is_linear(expr: Expr, name: str) -> bool:
    """Whether the form of `expr` shows it to be linear in one symbol, for any values of the others."""
    nonlinear = 2  # the degree that stands for whatever is not a polynomial

    def degree(node: Expr, degrees: list[int]) -> int:
        if node.op == "symbol":
            return 1 if node.data.name == name else 0
        if node.op in ("add", "subtract", "negative", "piecewise", "dated"):
            return max(degrees)
        if node.op == "multiply":
            return sum(degrees)
        if node.op == "divide":
            numerator, denominator = degrees
            return nonlinear if denominator else numerator
        return nonlinear if any(degrees) else 0

    return fold([expr], degree)[0] <= 1


def add_all(terms: Iterable[Expr]) -> Expr:
    """The sum, from left to right. Unlike Python's `sum`, it does not begin with a 0."""
    total: Expr | None = None
    for term in terms:
        total = term if total is None else Expr("add", (total, term))
    return as_expr(0) if total is None else total
