"""Expressions as text, in the user's names, with no more brackets than Python needs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ._graph import Node, fold, pieces_and_dates

_LONGEST_TEXT = 400  # characters

# Precedence, from the loosest to the tightest.
_SUM, _PRODUCT, _NEGATIVE_NUMBER, _POWER, _ATOM = range(5)


class _Infix(NamedTuple):
    """An operand needs brackets if its precedence is below `left`, or `right`."""

    sign: str
    precedence: int
    left: int
    right: int


_INFIX = {
    "add": _Infix(" + ", _SUM, left=_SUM, right=_SUM),
    "subtract": _Infix(" - ", _SUM, left=_SUM, right=_PRODUCT),
    "multiply": _Infix("*", _PRODUCT, left=_PRODUCT, right=_PRODUCT),
    "divide": _Infix("/", _PRODUCT, left=_PRODUCT, right=_NEGATIVE_NUMBER),
    "power": _Infix("**", _POWER, left=_ATOM, right=_ATOM),
}

# The text of a node, and its precedence.
_Printed = tuple[str, int]


def text(expr: Node) -> str:
    """The expression as Python would write it, cut short if it is very long."""
    whole, _ = fold([expr], _shortened)[0]
    return whole


def _shortened(node: Node, operands: list[_Printed]) -> _Printed:
    shown, precedence = _printed(node, operands)
    if len(shown) > _LONGEST_TEXT:
        shown = shown[:_LONGEST_TEXT] + "…"
    return shown, precedence


def _printed(node: Node, operands: list[_Printed]) -> _Printed:
    if node.op == "number":
        precedence = _ATOM if node.data >= 0 else _NEGATIVE_NUMBER
        return f"{node.data:.12g}", precedence
    if node.op in ("symbol", "series"):
        return node.data.name, _ATOM
    if node.op == "negative":
        return "-" + _bracketed(operands[0], below=_PRODUCT), _PRODUCT
    if node.op in _INFIX:
        infix = _INFIX[node.op]
        left = _bracketed(operands[0], below=infix.left)
        right = _bracketed(operands[1], below=infix.right)
        return left + infix.sign + right, infix.precedence
    return _call_text(node, [shown for shown, _ in operands]), _ATOM


def _bracketed(operand: _Printed, below: int) -> str:
    shown, precedence = operand
    return f"({shown})" if precedence < below else shown


def _call_text(node: Node, operands: list[str]) -> str:
    """Time, which is the first operand of an input or a delay, is not shown."""
    if node.op == "piecewise":
        pieces = operands[1:]
        if node.data[0] == -math.inf and len(pieces) == 2:  # what `Unfolding` makes of a delay
            history, delayed = pieces
            return f"({history} if t < {node.data[1]:.12g} else {delayed})"
        return _piecewise_text([f"{start:.12g}" for start in node.data], pieces)
    if node.op == "dated":
        dated_pieces, dates = pieces_and_dates(operands)
        return _piecewise_text(dates, dated_pieces)
    if node.op == "delayed":
        return f"delayed({', '.join(operands[1:])})"
    name = "abs" if node.op == "absolute" else node.op
    return f"{name}({', '.join(operands)})"


def _piecewise_text(starts: Sequence[str], pieces: Sequence[str]) -> str:
    entries = [f"{start}: {piece}" for start, piece in zip(starts, pieces, strict=True)]
    return "piecewise({" + ", ".join(entries) + "})"
