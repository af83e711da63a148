"""How well a trajectory keeps the constraints."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._delays import delays
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr
from ..modeling._graph import fold, symbols
from ._delays import linked, lowered_run
from ._faults import point
from ._features import events, features
from ._piecewise import DENSE, SAMPLES, Piecewise, densely, highest_of, missing, quadrature, sample_times
from ._segment import magnitudes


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


class _Plan(NamedTuple):
    """What does not depend on the numbers. The arrays are by constraint."""

    sides: list[Expr]  # all the left ones, then all the right ones
    limits: np.ndarray  # (2, constraints): whether that side is given, and not a result of the states and controls
    sign: np.ndarray
    equality: np.ndarray
    path: np.ndarray
    total: np.ndarray
    eventful: bool  # one that holds at all times, or is a total, may have a brief event in it


def terms(expr: Expr) -> list[Expr]:
    """What is added and subtracted in `expr`, without the signs."""
    found = []
    pending = [expr]
    while pending:
        node = pending.pop()
        if node.op in ("add", "subtract", "negative"):
            pending += node.args
        else:
            found.append(node)
    return found


def _plan(definition: Definition) -> _Plan:
    def given(node: Expr, args: list[bool]) -> bool:
        return node.data.kind in ("parameter", "time") if node.op == "symbol" else all(args)

    def build() -> _Plan:
        constraints = definition.constraints.values()
        sides = [c.left for c in constraints] + [c.right for c in constraints]
        senses, kinds = np.array([(c.sense, c.kind) for c in constraints]).T
        limits = np.reshape(fold(sides, given), (2, -1))
        limits[0] &= kinds != "total"
        eventful = bool(events(definition, [c.excess for c in constraints if c.kind in ("path", "total")]).shapes)
        sign = np.where(senses == ">=", -1.0, 1.0)
        return _Plan(sides, limits, sign, senses == "==", kinds == "path", kinds == "total", eventful)

    return definition.compiled.get("audit", build)


def looks_back(definition: Definition) -> bool:
    """Whether a constraint has a delay or a link in it."""

    def build() -> bool:
        sides = _plan(definition).sides
        links = {definition.inputs[link.column] for link in definition.delayed_inputs}
        return bool(delays(sides)) or any(symbol.name in links for symbol in symbols(sides))

    return (definition.delayed or bool(definition.delayed_inputs)) and definition.compiled.get("looks back", build)


def hides_events(definition: Definition, p: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The times that `edges` lack, for the constraints to be seen in full."""
    if not _plan(definition).eventful:
        return np.zeros(0)
    return missing(features(definition, p), edges)


def measure(
    definition: Definition, p: np.ndarray, edges: np.ndarray, states: np.ndarray, controls: np.ndarray
) -> Measures:
    """Each constraint at its worst, for samples that are (members, segments, samples, states or controls)."""
    plan = _plan(definition)
    constraints = list(definition.constraints.values())
    inside = (edges[:-1, None] + edges[1:, None]) / 2
    widths = np.diff(edges)
    values = point(definition, p.T[..., None, None], sample_times(edges), states, controls)

    def along(roots: list[Expr]) -> np.ndarray:
        result = np.empty((len(roots), *states.shape[:3]))
        for row, course in zip(result, evaluate(roots, values, inside), strict=True):
            row[...] = course
        return result

    with np.errstate(all="ignore"):
        sides = along(plan.sides).reshape(2, len(constraints), *states.shape[:3])
        scale = np.zeros(sides.shape[:3])
        scale[plan.limits] = np.abs(sides[plan.limits]).max(axis=(-2, -1))
        scale = scale.max(axis=0)
        if len(bare := np.flatnonzero((scale == 0).any(axis=1))):
            sizes = along(magnitudes([constraints[index].excess for index in bare])).max(axis=(-2, -1))
            sizes[plan.total[bare]] *= edges[-1] - edges[0]
            scale[bare] = np.where(scale[bare] == 0, sizes, scale[bare])
        scale[~((scale > 0) & (scale < np.inf))] = 1.0

        if plan.total.any():
            sides[0, plan.total] = (sides[0, plan.total] @ quadrature(SAMPLES) @ widths)[..., None, None]
        over = (sides[0] - sides[1]) * plan.sign[:, None, None, None]  # (constraints, members, segments, samples)
        excess = over[..., -1, -1].copy()
        time = np.full(scale.shape, edges[-1])
        for index, constraint in enumerate(constraints):
            if constraint.time is not None and (k := np.abs(edges - constraint.time).argmin()) < len(widths):
                excess[index] = over[index, :, k, 0]
                time[index] = edges[k]
        excess[plan.equality] = np.abs(excess[plan.equality])
        by_segment = np.zeros(over.shape[:3])
        if plan.path.any():
            dense = densely(over[plan.path])
            dense[plan.equality[plan.path]] = np.abs(dense[plan.equality[plan.path]])
            worst = np.maximum(dense.max(axis=-1), highest_of(over[plan.path]))
            by_segment[plan.path], excess[plan.path] = np.where(np.isnan(worst), np.inf, worst), worst.max(axis=-1)
            k, i = np.divmod(dense.reshape(*dense.shape[:2], -1).argmax(axis=-1), DENSE)
            time[plan.path] = edges[k] + widths[k] * i / (DENSE - 1)
    return Measures(np.where(np.isnan(excess), np.inf, excess), time, scale, by_segment)


def audit(definition: Definition, p: np.ndarray, states: Piecewise, controls: Piecewise) -> list[Breach]:
    """Each constraint at its worst, between the samples too.

    A constraint's scale is the size of its limit or, where that is 0, of its largest term.
    """
    if not definition.constraints:
        return []
    edges = states.edges
    samples = states.values
    cuts = np.zeros(0)
    if looks_back(definition):
        definition, p, controls = lowered_run(definition, p, controls)
        controls = linked(definition, controls, states)
        cuts = missing(controls.edges, edges)
    if len(cuts := np.append(cuts, hides_events(definition, p, edges))):
        edges = np.union1d(edges, cuts)
        samples = states.on(edges)
    found = measure(definition, p[None], edges, samples[None], controls.on(edges)[None])
    by_segment = found.by_segment[:, 0]
    if len(cuts):
        by_segment = np.maximum.reduceat(by_segment, np.searchsorted(edges, states.edges[:-1]), axis=1)
    numbers = np.hstack(found[:3]).tolist()
    return [
        Breach(name, excess, time, scale, worst if constraint.kind == "path" else None)
        for (name, constraint), (excess, time, scale), worst in zip(
            definition.constraints.items(), numbers, by_segment, strict=True
        )
    ]
