"""How well a trajectory keeps the constraints.

A constraint's excess is left - right, with the sign that makes it positive where it is broken; for an equality it is
the absolute value. It is taken at the constraint's time, at the end, of the integral by Clenshaw-Curtis quadrature, or
at its maximum over the polynomials through its samples, according to the constraint's kind.

Its scale is the size of its limit or, where that is 0, of its largest term.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import symbol_values
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._expression import Expr
from ..modeling.expressions._graph import fold
from ._delays import looks_back, lowered_along
from ._events import event_edges, events
from ._piecewise import DENSE, SAMPLES, Piecewise, densely, highest_of, midpoints, missing, quadrature, sample_times
from ._segment import magnitudes

# From some expressions to their samples: (expressions, members, segments, samples).
_Sampler = Callable[[list[Expr]], np.ndarray]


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


class Measures(NamedTuple):
    """The fields of `Breach`, each (constraints, members)."""

    excess: np.ndarray
    time: np.ndarray
    scale: np.ndarray
    by_segment: np.ndarray  # (constraints, members, segments)


class _ConstraintTable(NamedTuple):
    """What does not depend on the numbers. The arrays are by constraint."""

    sides: list[Expr]  # all the left ones, then all the right ones
    is_limit: np.ndarray  # (2, constraints): whether that side is given, and not a result of the states and controls
    sign: np.ndarray
    is_equality: np.ndarray
    is_path: np.ndarray
    is_total: np.ndarray
    may_have_events: bool  # in one that holds at all times, or is a total


def audit(definition: Definition, p: np.ndarray, states: Piecewise, controls: Piecewise) -> list[Breach]:
    """Each constraint at its worst, between the samples too."""
    if not definition.constraints:
        return []

    # A constraint may be rough where the states are smooth, and then needs more segments than they have.
    cuts = np.zeros(0)
    if looks_back(definition):
        definition, p, controls = lowered_along(definition, p, controls, states)
        cuts = missing(controls.edges, states.edges)
    cuts = np.append(cuts, missing_event_edges(definition, p, states.edges))
    edges = states.edges
    samples = states.values
    if len(cuts):
        edges = np.union1d(edges, cuts)
        samples = states.on(edges)

    measures = measure(definition, p[None], edges, samples[None], controls.on(edges)[None])
    by_segment = measures.by_segment[:, 0]
    if len(cuts):
        by_segment = np.maximum.reduceat(by_segment, np.searchsorted(edges, states.edges[:-1]), axis=1)
    return [
        Breach(
            name,
            excess=measures.excess.item(index),
            time=measures.time.item(index),
            scale=measures.scale.item(index),
            by_segment=by_segment[index] if constraint.kind == "path" else None,
        )
        for index, (name, constraint) in enumerate(definition.constraints.items())
    ]


def missing_event_edges(definition: Definition, p: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The times that `edges` lack, for the constraints to be seen in full."""
    if not _table(definition).may_have_events:
        return np.zeros(0)
    return missing(event_edges(definition, p), edges)


def measure(
    definition: Definition, p: np.ndarray, edges: np.ndarray, states: np.ndarray, controls: np.ndarray
) -> Measures:
    """Each constraint at its worst, for samples that are (members, segments, samples, states or controls)."""
    table = _table(definition)
    values = symbol_values(definition, p.T[..., None, None], sample_times(edges), states, controls)
    inside = midpoints(edges)[:, None]
    shape = states.shape[:-1]

    def sample(roots: list[Expr]) -> np.ndarray:
        samples = np.empty((len(roots), *shape))
        for row, value in zip(samples, evaluate(roots, values, inside), strict=True):
            row[...] = value
        return samples

    with np.errstate(all="ignore"):
        sides = sample(table.sides).reshape(2, len(definition.constraints), *shape)
        scale = _scales(definition, sides, sample, horizon=edges[-1] - edges[0])
        left, right = sides
        if table.is_total.any():
            integrals = left[table.is_total] @ quadrature(SAMPLES) @ np.diff(edges)
            left[table.is_total] = integrals[..., None, None]
        signed = (left - right) * table.sign[:, None, None, None]

        excess, time = _at_their_times(definition, signed, edges)
        excess[table.is_equality] = np.abs(excess[table.is_equality])
        by_segment = np.zeros(signed.shape[:-1])
        if table.is_path.any():
            worst, when = _at_their_worst(signed[table.is_path], table.is_equality[table.is_path], edges)
            by_segment[table.is_path] = _nan_as_broken(worst)
            excess[table.is_path] = worst.max(axis=-1)
            time[table.is_path] = when
    return Measures(_nan_as_broken(excess), time, scale, by_segment)


def _scales(definition: Definition, sides: np.ndarray, sample: _Sampler, horizon: float) -> np.ndarray:
    """(constraints, members), from the samples of both `sides`, (2, constraints, members, segments, samples)."""
    table = _table(definition)
    limits = np.zeros(sides.shape[:-2])
    limits[table.is_limit] = np.abs(sides[table.is_limit]).max(axis=(-2, -1))
    scale = limits.max(axis=0)
    without_limit = np.flatnonzero((scale == 0).any(axis=1))
    if len(without_limit):
        constraints = list(definition.constraints.values())
        excesses = [constraints[index].excess for index in without_limit]
        largest_term = sample(magnitudes(excesses)).max(axis=(-2, -1))
        largest_term[table.is_total[without_limit]] *= horizon
        scale[without_limit] = np.where(scale[without_limit] == 0, largest_term, scale[without_limit])
    return np.where((scale > 0) & (scale < np.inf), scale, 1.0)


def _at_their_times(definition: Definition, signed: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signed excess of each constraint at its own time, or else at the end; and that time."""
    excess = signed[..., -1, -1].copy()
    time = np.full(excess.shape, edges[-1])
    for index, constraint in enumerate(definition.constraints.values()):
        if constraint.time is None:
            continue
        edge = np.abs(edges - constraint.time).argmin()
        if edge < len(edges) - 1:
            excess[index] = signed[index, :, edge, 0]
            time[index] = edges[edge]
    return excess, time


def _at_their_worst(signed: np.ndarray, is_equality: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest excess of path constraints in each segment, and roughly the time of the largest of all."""
    dense = densely(signed)
    dense[is_equality] = np.abs(dense[is_equality])
    worst = np.maximum(dense.max(axis=-1), highest_of(signed))
    worst_point = dense.reshape(*dense.shape[:2], -1).argmax(axis=-1)
    segment, within = np.divmod(worst_point, DENSE)
    return worst, edges[segment] + np.diff(edges)[segment] * within / (DENSE - 1)


def _nan_as_broken(excess: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(excess), np.inf, excess)


def _table(definition: Definition) -> _ConstraintTable:
    def is_given(node: Expr, operands: list[bool]) -> bool:
        if node.op == "symbol":
            return node.data.kind in ("parameter", "time")
        return all(operands)

    def build() -> _ConstraintTable:
        constraints = definition.constraints.values()
        sides = [constraint.left for constraint in constraints] + [constraint.right for constraint in constraints]
        senses = np.array([constraint.sense for constraint in constraints])
        kinds = np.array([constraint.kind for constraint in constraints])
        is_limit = np.reshape(fold(sides, is_given), (2, -1))
        is_limit[0] &= kinds != "total"  # the left of a total is its integrand
        over_time = [constraint.excess for constraint in constraints if constraint.kind in ("path", "total")]
        return _ConstraintTable(
            sides=sides,
            is_limit=is_limit,
            sign=np.where(senses == ">=", -1.0, 1.0),
            is_equality=senses == "==",
            is_path=kinds == "path",
            is_total=kinds == "total",
            may_have_events=bool(events(definition, over_time).shapes),
        )

    return definition.compiled.get("audit", build)
