"""Checks: the instants at which a program imposes the constraints that hold at all times, and their multipliers.

Between the points of an interval, a constraint's excess is the polynomial through its values at those points. So a
check anywhere is only one more row. After each solve, checks are added where that polynomial has a summit near the
limit. This is the exchange method of Hettich and Kortanek (1993), Semi-infinite programming.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._structure import structure
from ..simulation._piecewise import DENSE
from ._mesh import Mesh
from ._radau import lagrange

_GRID = np.linspace(0, 1, DENSE)
# Checks around a summit, in units of their finest spacing. The summit moves a little with each solve.
_AROUND = np.outer([-1, 1], np.append(0, 2.5 ** np.arange(8))).ravel()[1:]


class Checks(NamedTuple):
    """`constraints` are places among the path constraints. One on an edge is just `after` it, or else just before."""

    times: np.ndarray = np.zeros(0)
    after: np.ndarray = np.zeros(0, dtype=bool)
    constraints: np.ndarray = np.zeros(0, dtype=int)

    def only(self, chosen: np.ndarray) -> Checks:
        return Checks(*(part[chosen] for part in self))

    def joined(self, *others: Checks) -> Checks:
        return Checks(*map(np.concatenate, zip(self, *others, strict=True)))

    def inside(self, definition: Definition) -> np.ndarray:
        """The times, each moved off any edge to its own side."""
        return self.times + np.where(self.after, 2, -2) * definition.schedule.slack

    def distinct(self, definition: Definition) -> Checks:
        ticks = np.round(self.inside(definition) / definition.schedule.slack)
        return self.only(np.unique(np.column_stack([self.constraints, ticks]), axis=0, return_index=True)[1])


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The Lagrangian is the cost, plus each multiplier times its constraint's excess.

    `prices` has one for each constraint. A path constraint has `masses` at its `checks`, and its price is their sum.
    """

    prices: np.ndarray
    checks: Checks = field(default_factory=Checks)
    masses: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def masses_at(self, definition: Definition, checks: Checks) -> np.ndarray:
        """Each mass, moved to the nearest of `checks` on the same constraint."""
        moved = np.zeros(len(checks.times))
        old = self.checks.inside(definition)
        new = checks.inside(definition)
        for constraint in np.intersect1d(self.checks.constraints, checks.constraints):
            sources = self.checks.constraints == constraint
            targets = np.flatnonzero(checks.constraints == constraint)
            targets = targets[np.argsort(new[targets])]
            halfway = (new[targets][1:] + new[targets][:-1]) / 2
            np.add.at(moved, targets[np.searchsorted(halfway, old[sources])], self.masses[sources])
        return moved


def at_points(mesh: Mesh, wanted: np.ndarray) -> Checks:
    """`wanted` is by point and path constraint."""
    interval, point, constraint = np.nonzero(wanted)
    return Checks(mesh.times[interval, point], point == 0, constraint)


def evenly(mesh: Mesh, wanted: np.ndarray, count: int) -> Checks:
    """So many inside each interval that is `wanted`, which is by interval and path constraint."""
    interval, constraint = np.nonzero(wanted)
    times = mesh.at((np.arange(count) + 0.5) / count)[interval].ravel()
    return Checks(times, np.zeros(len(times), dtype=bool), constraint.repeat(count))


def independent_points(definition: Definition, mesh: Mesh) -> np.ndarray:
    """By point and path constraint: every node, and each start at which the excess may differ from just before."""
    form = structure(definition)
    has_controls = np.asarray(form.path_controls.any(axis=1))
    wanted = np.ones((*mesh.times.shape, len(has_controls)), dtype=bool)
    wanted[:, 0] = has_controls | definition.schedule.firing(mesh.edges)[:-1].any(axis=1, keepdims=True)
    wanted[:, 0] |= form.path_breaks & np.isin(mesh.edges[:-1], definition.schedule.breaks)[:, None]
    wanted[0, 0] |= bool(set(definition.free) - {"final_time"})
    return wanted


def densely(mesh: Mesh, by_point: np.ndarray) -> np.ndarray:
    """On an even grid in each interval, both ends included."""
    return lagrange(mesh.scheme.points, _GRID) @ by_point


def around_summits(mesh: Mesh, excess: np.ndarray, near: np.ndarray, allowed: np.ndarray) -> Checks:
    """For each summit of `excess`, which is by point, that comes within `near` of its limit.

    Between two checks δ apart, a parabola of curvature κ rises by κ δ² / 8. The finest spacing keeps that below what
    is `allowed`, and the others widen until they reach that of the nodes.
    """
    dense = densely(mesh, excess)
    # A summit in the first or the last cell of the grid counts too.
    before = 3 * dense[:, :1] - 3 * dense[:, 1:2] + dense[:, 2:3]
    after = 3 * dense[:, -1:] - 3 * dense[:, -2:-1] + dense[:, -3:-2]
    padded = np.concatenate([before, dense, after], axis=1)
    left = padded[:, :-2]
    right = padded[:, 2:]
    found = (dense > left) & (dense >= right) & (dense > -near)
    interval, cell, constraint = np.nonzero(found)

    step = mesh.widths[interval] * _GRID[1]
    bend = (2 * dense - left - right)[found]
    summits = mesh.edges[interval] + step * (cell + (right - left)[found] / (2 * bend))
    offsets = np.outer(step * np.sqrt(8 * allowed[constraint] / bend), _AROUND)
    finer = np.abs(offsets) < mesh.widths[interval, None] / mesh.degree
    times = summits[:, None] + offsets
    kept = finer & (times > mesh.edges[0]) & (times < mesh.edges[-1])
    return Checks(times[kept], np.zeros(kept.sum(), dtype=bool), np.broadcast_to(constraint[:, None], kept.shape)[kept])
