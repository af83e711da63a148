"""How well a trajectory keeps the constraints."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr, symbols
from ._faults import point
from ._piecewise import SAMPLES, Piecewise, interpolation, quadrature, sample_times

_DENSE = 65


class Breach(NamedTuple):
    """A constraint at its worst. `excess` is positive where it is broken, in the user's units."""

    name: str
    excess: float
    time: float
    scale: float
    by_segment: np.ndarray | None = None  # the worst excess in each segment, if it holds at all times

    @property
    def relative(self) -> float:
        return self.excess / self.scale


@cache
def _dense() -> np.ndarray:
    return interpolation(SAMPLES, np.linspace(0, 1, _DENSE)).T


def terms(expr: Expr) -> list[Expr]:
    """What is added and subtracted in `expr`, without the signs."""
    found, pending = [], [expr]
    while pending:
        node = pending.pop()
        if node.op in ("add", "subtract", "negative"):
            pending += node.args
        else:
            found.append(node)
    return found


def audit(definition: Definition, p: np.ndarray, states: Piecewise, controls: Piecewise) -> list[Breach]:
    """Each constraint at its worst, between the samples too.

    A constraint's scale is the size of its limit or, where that is 0, of its largest term.
    """
    if not definition.constraints:
        return []
    edges = states.edges
    times, inside = sample_times(edges), (edges[:-1, None] + edges[1:, None]) / 2
    values = point(definition, p, times, states.values, controls.on(edges))
    result = []
    for name, constraint in definition.constraints.items():
        sides = (constraint.left, constraint.right)
        left, right = (np.broadcast_to(side, times.shape) for side in evaluate(sides, values, inside))
        sizes = [float(np.abs(left).max()), float(np.abs(right).max())]
        where, by_segment = (-1, -1), None
        if constraint.kind == "total":
            left = np.full(times.shape, np.diff(edges) @ left @ quadrature(SAMPLES))
        limits = [
            size
            for side, size, integral in zip(sides, sizes, (constraint.kind == "total", False), strict=True)
            if not integral and all(symbol.kind in ("parameter", "time") for symbol in symbols([side]))
        ]
        excess = right - left if constraint.sense == ">=" else left - right
        if constraint.kind == "path":
            excess, times_seen = excess @ _dense(), np.linspace(edges[:-1], edges[1:], _DENSE, axis=1)
        else:
            times_seen = times
        excess = np.nan_to_num(np.abs(excess) if constraint.sense == "==" else excess, nan=np.inf)
        if constraint.kind == "path":
            by_segment = excess.max(axis=1)
            where = divmod(int(excess.argmax()), _DENSE)
        elif constraint.time is not None and constraint.time < edges[-1] - definition.schedule.slack:
            where = (int(np.abs(edges[:-1] - constraint.time).argmin()), 0)
        scale = max(limits, default=0.0)
        if not scale:
            span = edges[-1] - edges[0] if constraint.kind == "total" else 1.0
            parts = evaluate(terms(constraint.excess), values, inside)
            scale = span * max(float(np.abs(part).max()) for part in parts)
        scale = scale if 0 < scale < np.inf else 1.0
        result.append(Breach(name, float(excess[where]), float(times_seen[where]), scale, by_segment))
    return result
