"""Expressions as numbers, with NumPy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._advice import delay_error
from ._expression import Expr, TimeSeries
from ._graph import fold, pieces_and_starts

_INPUTS = ("series", "piecewise", "dated")  # their first operand is time


def evaluate(roots: Sequence[Expr], values: Mapping[str, Any], regime: Any = None) -> list[Any]:
    """The value of each root, given a number or an array for every symbol; time is "t".

    `regime` picks the piece of inputs that break in time. It is any time inside the same phase,
    so that a break itself can be seen from either side; by default it is the time.
    """

    def visit(node: Expr, args: list[Any]) -> Any:
        op = node.op
        if op == "number":
            return np.float64(node.data)
        if op == "symbol":
            return np.asarray(values[node.data.name], dtype=float)
        if op in _INPUTS:
            return _input_value(node, args, regime)
        if op == "delayed":
            raise delay_error(node)
        return getattr(np, op)(*args)

    with np.errstate(all="ignore"):
        return fold(roots, visit)


def _input_value(node: Expr, args: list[Any], regime: Any) -> Any:
    t = args[0]
    if regime is None:
        regime = t
    if node.op == "series":
        value, slope = local_line(node.data, regime)
        return value + slope * (t - regime)
    pieces, starts = pieces_and_starts(node, args)
    result = pieces[0]
    for start, piece in zip(starts[1:], pieces[1:], strict=True):
        result = np.where(regime >= start, piece, result)
    return result


def local_line(table: TimeSeries, when: Any) -> tuple[np.ndarray, np.ndarray]:
    """The value and the slope of a series at `when`. Its first and last pieces are continued beyond its ends."""
    times = np.array(table.times)
    values = np.array(table.values)
    slopes = np.zeros(len(times))
    if table.kind == "linear" and len(times) > 1:
        slopes[:-1] = np.diff(values) / np.diff(times)
        slopes[-1] = slopes[-2]
    piece = np.maximum(np.searchsorted(times, when, side="right") - 1, 0)
    value = values[piece] + slopes[piece] * (when - times[piece])
    return value, slopes[piece]
