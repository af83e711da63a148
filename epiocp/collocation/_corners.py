"""Corners: a minimum, maximum or absolute value of the unknowns, at which Newton's method would stall.

Each is max(a, b) = a + max(g, 0) in its gap g = b − a, up to sign. At any point of a mesh it takes one of three forms.

    exact     a + max(g, 0)
    rounded   the same, plus ε (1 − |g|/ε)³ / 6 where |g| < ε, which has two continuous derivatives
    lifted    a + y, with a new unknown y and the constraints y ≥ 0 and y ≥ g

Lifting is the slack formulation of Betts, Practical Methods for Optimal Control. It changes nothing where a
larger y is dearer, and only there can an optimum rest on the corner. Any other corner is just crossed.

The "size" of a corner is the trajectory's usual distance |g| from it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import Functions, functions
from ..modeling.expressions._expression import KINKS, Expr
from ..modeling.expressions._graph import symbols, walk
from ._checks import densely
from ._mesh import Mesh

EXACT = 1e-100  # a rounding that leaves the corner as it is
RESTING = 1e-2  # of a corner's size: a trajectory that stays nearer than this for an interval may rest on it
_CROSSING = 1e-4  # of its size: a gap that changes by more may cross it, as it does again and again under a `hold`
_SHARE_OF_MEAN = 0.25  # of the mean distance: the least size, for a trajectory that mostly rests on the corner
_SHARE_OF_TERMS = 0.25  # of the terms that cancel in the gap: the least size, for one that always does
_CROSSING_OFFSETS = np.array([-1 / 8, -1 / 64, 0, 1 / 64, 1 / 8])  # of an interval: the cuts around a crossing


class Corner(NamedTuple):
    """The CasADi expressions of one corner. All but the gap are symbols."""

    gap: Any  # g
    lift: Any  # y
    lifted: Any  # whether it has the lifted form
    rounding: Any  # ε


def corner_sizes(mesh: Mesh, gaps: np.ndarray, term_sizes: np.ndarray) -> np.ndarray:
    """By corner, the median distance from it. `gaps` are by point and corner, and `term_sizes` are (points, corners).

    A trajectory that rests on a corner has no such distance, and then a share of the terms that cancel there stands in.
    """
    distances = np.abs(gaps).reshape(term_sizes.shape)
    weights = mesh.weights.ravel()
    median = np.quantile(distances, 1 / 2, axis=0, weights=weights, method="inverted_cdf")
    mean = np.average(distances, axis=0, weights=weights)
    usual = np.maximum(median, _SHARE_OF_MEAN * mean)

    nearest_points = distances.argmin(axis=0)
    cancelling = term_sizes[nearest_points, np.arange(len(nearest_points))]
    sizes = np.fmax(usual, _SHARE_OF_TERMS * cancelling)
    return np.where(sizes > 0, sizes, 1.0)


def around_crossings(mesh: Mesh, gaps: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Edges that close in on each time at which a corner is crossed outright. `gaps` are by point and corner."""
    on_grid = densely(mesh, gaps)
    changes_sign = on_grid[:, :-1] * on_grid[:, 1:] < 0
    outright = np.ptp(gaps, axis=1, keepdims=True) > _CROSSING * sizes
    interval, cell, corner = np.nonzero(changes_sign & outright)

    before = on_grid[interval, cell, corner]
    after = on_grid[interval, cell + 1, corner]
    cell_count = on_grid.shape[1] - 1
    crossings = (cell + before / (before - after)) / cell_count
    places = crossings[:, None] + _CROSSING_OFFSETS
    return np.ravel(mesh.edges[interval, None] + mesh.widths[interval, None] * places)


def compiled_with_corners(definition: Definition) -> tuple[Functions, list[Corner]]:
    """The problem's functions, and a list to which they add each corner that they compile."""
    if not any(node.op in KINKS for node in walk(definition.expressions)):
        return functions(definition), []
    compiled = _FunctionsWithCorners(definition)
    return compiled, compiled.corners


class _FunctionsWithCorners(Functions):
    """The problem's functions, in which each corner can take any of its three forms."""

    def __init__(self, definition: Definition) -> None:
        self.corners: list[Corner] = []
        self._definition = definition
        super().__init__(definition)

    def translate(self, node: Expr, args: list[Any]) -> Any:
        exact = super().translate(node, args)
        # A corner in time alone is a phase boundary instead.
        if node.op not in KINKS or not _contains_unknowns(self._definition, node):
            return exact
        if node.op == "absolute":
            a = args[0]
            b = -a
        else:
            a, b = args
        sign = -1 if node.op == "minimum" else 1
        gap = sign * (b - a)
        lift, lifted, rounding = ca.vertsplit(ca.SX.sym("corner", 3))
        self.corners.append(Corner(gap, lift, lifted, rounding))

        nearness = ca.fmax(1 - ca.fabs(gap) / rounding, 0)
        rounded = exact + sign * rounding * nearness**3 / 6
        # The lift is 0 where it is no unknown, and the derivative by it still says what a larger one would cost.
        return ca.if_else(lifted, a, rounded) + sign * lift


def _contains_unknowns(definition: Definition, node: Expr) -> bool:
    used = symbols([node])
    return any(symbol.kind == "state" or symbol.is_input or symbol.name in definition.free for symbol in used)
