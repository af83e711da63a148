"""Expressions as numbers, with NumPy."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ._advice import no_past
from ._expression import Expr, Table
from ._graph import fold, pieces_and_dates


def evaluate(roots: Sequence[Expr], values: Mapping[str, Any], regime: Any = None) -> list[Any]:
    """The value of each root, given a number or an array for every symbol; time is "t".

    `regime` picks the piece of inputs that break in time. It is any time inside the same phase,
    so that a break itself can be seen from either side; by default it is the time.
    """

    def visit(node: Expr, args: list[Any]) -> Any:
        if node.op == "number":
            return np.float64(node.data)
        if node.op == "symbol":
            return np.asarray(values[node.data.name], dtype=float)
        if node.op not in ("series", "piecewise", "dated", "delayed"):
            return getattr(np, node.op)(*args)
        if node.op == "delayed":
            raise no_past(node)
        when = args[0] if regime is None else regime
        if node.op == "series":
            level, slope = local_line(node.data, when)
            return level + slope * (args[0] - when)
        pieces, starts = pieces_and_dates(args) if node.op == "dated" else (args[1:], node.data)
        result = pieces[0]
        for start, piece in zip(starts[1:], pieces[1:], strict=True):
            result = np.where(when >= start, piece, result)
        return result

    with np.errstate(all="ignore"):
        return fold(roots, visit)


def local_line(table: Table, when: Any) -> tuple[np.ndarray, np.ndarray]:
    """The value and the slope of a series at `when`."""
    times = np.array(table.times)
    values = np.array(table.values)
    piece = np.maximum(np.searchsorted(times, when, side="right") - 1, 0)
    slopes = np.zeros(len(times))
    if table.kind == "linear" and len(times) > 1:
        slopes[:-1] = np.diff(values) / np.diff(times)
        slopes[-1] = slopes[-2]
    return values[piece] + slopes[piece] * (when - times[piece]), slopes[piece]
