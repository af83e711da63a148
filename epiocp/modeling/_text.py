"""Expressions as text, in the user's names."""

from __future__ import annotations

import math

from ._graph import Node, fold, pieces_and_dates

_INFIX = {
    "add": (" + ", 1),
    "subtract": (" - ", 1),
    "multiply": ("*", 2),
    "divide": ("/", 2),
    "power": ("**", 4),
}
_LONGEST_TEXT = 400


def text(expr: Node) -> str:
    """The expression as Python would write it, cut short if it is very long."""

    def visit(node: Node, args: list[tuple[str, int]]) -> tuple[str, int]:
        def operand(index: int, needs: int) -> str:
            return args[index][0] if args[index][1] >= needs else f"({args[index][0]})"

        rank = 5
        if node.op == "number":
            shown = f"{node.data:.12g}"
            rank = 5 if node.data >= 0 else 3
        elif node.op in ("symbol", "series"):
            shown = node.data.name
        elif node.op == "piecewise" and node.data[0] == -math.inf and len(args) == 3:  # a history, and then its delay
            shown = f"({args[1][0]} if t < {node.data[1]:.12g} else {args[2][0]})"
        elif node.op == "piecewise":
            pieces = (f"{time:.12g}: {arg[0]}" for time, arg in zip(node.data, args[1:], strict=True))
            shown = f"piecewise({{{', '.join(pieces)}}})"
        elif node.op == "dated":
            pieces = (f"{date[0]}: {piece[0]}" for piece, date in zip(*pieces_and_dates(args), strict=True))
            shown = f"piecewise({{{', '.join(pieces)}}})"
        elif node.op == "delayed":
            shown = f"delayed({', '.join(arg[0] for arg in args[1:])})"
        elif node.op == "negative":
            shown = "-" + operand(0, 2)
            rank = 2
        elif node.op in _INFIX:
            sign, rank = _INFIX[node.op]
            loose = node.op in ("add", "multiply")
            shown = operand(0, rank + (node.op == "power")) + sign + operand(1, rank + (not loose))
        else:
            shown = f"{'abs' if node.op == 'absolute' else node.op}({', '.join(arg[0] for arg in args)})"
        return (shown if len(shown) <= _LONGEST_TEXT else shown[:_LONGEST_TEXT] + "…"), rank

    return fold([expr], visit)[0][0]
