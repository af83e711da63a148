"""Compartments that span many decades, as their logarithms.

An infection that is all but wiped out and then regrows defeats polynomials: an error far below its peak decides
its return, and the optimiser exploits that error. Its logarithm is nearly straight, and cannot be negative people.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr, apply, as_expr, fold, symbols
from ...modeling._structure import structure
from ...simulation._piecewise import Piecewise, sample_times

_GROWTH = 1e4


class Logarithms(NamedTuple):
    """The unknown for each of `states` is log(x + c). The offset c lets x start from 0, and soon fades away."""

    states: tuple[int, ...] = ()  # among those of the program
    offsets: tuple[float, ...] = ()
    start: float = 0.0
    fading: float = 1.0  # the time in which c falls by e
    absent: tuple[int, ...] = ()  # infections that stay at 0, and that the program must not be able to seed
    caps: tuple[int, ...] = ()  # constraints that limit a sum of `states`, and are imposed on its logarithm

    def offset(self, times: np.ndarray) -> np.ndarray:
        return np.exp((self.start - times) / self.fading)[..., None] * self.offsets

    def _size(self, states: Piecewise) -> np.ndarray:
        return np.maximum(states.values[..., self.states], 1e-200) + self.offset(sample_times(states.edges))

    def _with(self, pieces: Piecewise, columns: np.ndarray) -> Piecewise:
        values = pieces.values.copy()
        values[..., self.states] = columns
        return Piecewise(pieces.edges, values)

    def unknowns(self, states: Piecewise) -> Piecewise:
        return self._with(states, np.log(self._size(states))) if self.states else states

    def states_from(self, unknowns: Piecewise) -> Piecewise:
        if not self.states:
            return unknowns
        x = np.exp(unknowns.values[..., self.states]) - self.offset(sample_times(unknowns.edges))
        return self._with(unknowns, x)

    def costates(self, costates: Piecewise, states: Piecewise, power: int) -> Piecewise:
        """Those of the unknowns from those of the states (`power` 1), or the other way (-1)."""
        if not self.states:
            return costates
        return self._with(costates, costates.values[..., self.states] * self._size(states) ** power)

    def mask(self, count: int) -> Any:
        return np.isin(np.arange(count), self.states)


LINEAR_STATES = Logarithms()


def per_head(rate: Expr, state: Expr) -> Expr:
    """`rate` over `state`, cancelled where it is a factor, so that it stays defined when the state underflows."""

    def visit(node: Expr, quotients: list[Expr | None]) -> Expr | None:
        if node.op == "symbol" and node.data.name == state.data.name:
            return as_expr(1)
        found = [i for i, quotient in enumerate(quotients) if quotient is not None]
        if found and node.op in ("add", "subtract", "negative"):
            return apply(
                node.op,
                *(arg / state if part is None else part for arg, part in zip(node.args, quotients, strict=True)),
            )
        if found and (node.op == "multiply" or (node.op == "divide" and found[0] == 0)):
            return apply(node.op, *(quotients[i] if i == found[0] else arg for i, arg in enumerate(node.args)))
        return None

    quotient = fold([rate], visit)[0]
    return rate / state if quotient is None else quotient


def with_caps(definition: Definition, logs: Logarithms) -> Logarithms:
    """Far below a cap, an exponential shows Newton's method no sign of it, and the step overshoots by decades."""
    form, names = structure(definition), {definition.states[structure(definition).needed[i]] for i in logs.states}
    values, caps = definition.values(definition.p), []
    for index, constraint in enumerate(form.constraints):
        used = [
            [s for s in symbols([side]) if s.kind != "parameter" or s.name in definition.free]
            for side in (constraint.left, constraint.right)
        ]
        if (
            constraint.kind == "total"
            or bool(used[0]) == bool(used[1])
            or not names.issuperset(s.name for s in used[0] + used[1])
        ):
            continue
        # It must be a sum with positive weights: the points are 0, each state alone, and all of them trebled.
        own = [symbol.name for symbol in used[0] + used[1]]
        points = np.column_stack([np.zeros(len(own)), np.eye(len(own)), np.full(len(own), 3.0)])
        total, limit = evaluate(
            [constraint.left, constraint.right][:: 1 if used[0] else -1], values | dict(zip(own, points, strict=True))
        )
        if limit > 0 and total[0] == 0 and (total[1:] > 0).all() and math.isclose(total[-1], 3 * total[1:-1].sum()):
            caps.append(index)
    return logs._replace(caps=tuple(caps))


def choose(courses: list[Piecewise], candidates: np.ndarray) -> tuple[Logarithms, bool]:
    """The `candidates` that stay positive and vary a hundredfold in some simulation, and whether to begin with them.

    That pays when one grows so much that it would magnify its early errors.
    """
    start, length = courses[0].edges[0], min(np.ptp(course.edges) for course in courses)
    later = [course.values[sample_times(course.edges) > start + length / 50] for course in courses]
    first, soon = np.min([course.values[0, 0] for course in courses], axis=0), np.min([x[0] for x in later], axis=0)
    # Rounding may take a decayed compartment a trifle below zero.
    positive = np.all([x.values.min(axis=(0, 1)) > -1e-4 * x.values.max(axis=(0, 1)) for x in courses], axis=0)
    positive &= (first > 0) | (soon > 0)
    varies = np.any([x.max(axis=0) > 100 * x.min(axis=0) for x in later], axis=0)
    chosen = np.flatnonzero(candidates & positive & varies)
    # Round numbers, so that the points of a sweep share their compiled functions.
    offsets = [0.0 if first[i] > 0 else 10.0 ** math.floor(math.log10(soon[i]) + 0.5) for i in chosen]
    fading = 2.0 ** round(math.log2(length / 50))
    lows = [np.minimum(np.minimum.accumulate(x), np.where(first > 0, first, np.inf)) for x in later]
    grows = any(((x > _GROWTH * low) & (low > 0))[:, chosen].any() for x, low in zip(later, lows, strict=True))
    return Logarithms(tuple(chosen.tolist()), tuple(offsets), float(start), fading), grows
