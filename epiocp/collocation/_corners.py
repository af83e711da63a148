"""Corners: a minimum, maximum or absolute value of the unknowns, at which Newton's method would stall.

Each is max(a, b) = a + max(g, 0) in its gap g = b − a, up to sign. At any point of a mesh it takes one of three forms.

    exact     a + max(g, 0)
    rounded   the same, plus ε (1 − |g|/ε)³ / 6 where |g| < ε, which has two continuous derivatives
    lifted    a + y, with a new unknown y and the constraints y ≥ 0 and y ≥ g

Lifting is the slack formulation of Betts, Practical Methods for Optimal Control. It changes nothing where a
larger y is dearer, and only there can an optimum rest on the corner. Any other corner is just crossed.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..modeling._definition import Definition
from ..modeling._expression import KINKS, Expr
from ..modeling._functions import Functions, functions
from ..modeling._graph import symbols, walk
from ._checks import densely
from ._mesh import Mesh

EXACT = 1e-100  # a rounding that leaves the corner as it is
RESTING = 1e-2  # of the usual distance from a corner: a course that changes by less in an interval may rest on it
_RIPPLE = 1e-4  # and one that changes by more may cross it, as it does again and again under a `hold`
_OF_TERMS = 0.25
_AROUND = np.array([-1 / 8, -1 / 64, 0, 1 / 64, 1 / 8])  # of an interval


class Corner(NamedTuple):
    """`gap` is g. The others are symbols: y, whether it is lifted, and ε."""

    gap: Any
    lift: Any
    lifted: Any
    rounding: Any


def sizes_of(mesh: Mesh, gaps: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """By corner, the usual distance from it. `gaps`, and the sizes of their `terms`, are by point and corner.

    A course that rests on a corner has no such distance, and then a share of the terms that cancel there stands in.
    """
    distances = np.abs(gaps).reshape(terms.shape)
    weights = mesh.weights.ravel()
    usual = np.quantile(distances, 1 / 2, axis=0, weights=weights, method="inverted_cdf")
    usual = np.maximum(usual, np.average(distances, axis=0, weights=weights) / 4)
    cancelling = terms[distances.argmin(axis=0), np.arange(terms.shape[1])]
    sizes = np.fmax(usual, _OF_TERMS * cancelling)
    return np.where(sizes > 0, sizes, 1.0)


def around_crossings(mesh: Mesh, gaps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Edges that close in on each time at which a corner is crossed outright. `gaps` are by point and corner."""
    dense = densely(mesh, gaps)
    outright = np.ptp(gaps, axis=1, keepdims=True) > _RIPPLE * sizes
    interval, cell, corner = np.nonzero((dense[:, :-1] * dense[:, 1:] < 0) & outright)
    early = dense[interval, cell, corner]
    late = dense[interval, cell + 1, corner]
    places = ((cell + early / (early - late)) / (dense.shape[1] - 1))[:, None] + _AROUND
    return np.ravel(mesh.edges[interval, None] + mesh.widths[interval, None] * places)


def _moves(definition: Definition, node: Expr) -> bool:
    """A corner in time alone is a phase boundary instead."""
    used = symbols([node])
    return any(symbol.kind == "state" or symbol.is_input or symbol.name in definition.free for symbol in used)


class _WithCorners(Functions):
    def __init__(self, definition: Definition) -> None:
        self.corners: list[Corner] = []
        self._definition = definition
        super().__init__(definition)

    def translate(self, node: Expr, args: list[Any]) -> Any:
        exact = super().translate(node, args)
        if node.op not in KINKS or not _moves(self._definition, node):
            return exact
        first, second = (args[0], -args[0]) if node.op == "absolute" else args
        sign = -1 if node.op == "minimum" else 1
        corner = Corner(sign * (second - first), *ca.vertsplit(ca.SX.sym("corner", 3)))
        self.corners.append(corner)
        nearness = ca.fmax(1 - ca.fabs(corner.gap) / corner.rounding, 0)
        rounded = exact + sign * corner.rounding * nearness**3 / 6
        # The lift is 0 where it is no unknown, and the derivative by it still says what a larger one would cost.
        return ca.if_else(corner.lifted, first, rounded) + sign * corner.lift


def compiled_with_corners(definition: Definition) -> tuple[Functions, list[Corner]]:
    """The problem's functions, and a list to which they add each corner that they compile."""
    if not any(node.op in KINKS for node in walk(definition.expressions)):
        return functions(definition), []
    compiled = _WithCorners(definition)
    return compiled, compiled.corners
