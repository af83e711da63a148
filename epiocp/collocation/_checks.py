"""Checks: the instants at which a program imposes the path constraints, and their multipliers.

Between the points of an interval, a constraint's excess is the polynomial through its values at those points. So a
check anywhere is only one more row. After each solve, checks are added where that polynomial has a summit near the
limit. This is the exchange method of Hettich and Kortanek (1993), Semi-infinite programming.

The multiplier of a path constraint is a measure over time. A program has it as a point mass at each check.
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
_WIDENING = 2.5 ** np.arange(8)
_SUMMIT_OFFSETS = np.concatenate([-_WIDENING, [0], _WIDENING])


class Checks(NamedTuple):
    """Each array has an entry for each check."""

    times: np.ndarray = np.zeros(0)
    after: np.ndarray = np.zeros(0, dtype=bool)  # on an edge: whether it is just after it, or else just before
    constraints: np.ndarray = np.zeros(0, dtype=int)  # its place among the path constraints

    def only(self, chosen: np.ndarray) -> Checks:
        return Checks(self.times[chosen], self.after[chosen], self.constraints[chosen])

    def joined(self, *others: Checks) -> Checks:
        groups = [self, *others]
        return Checks(
            times=np.concatenate([group.times for group in groups]),
            after=np.concatenate([group.after for group in groups]),
            constraints=np.concatenate([group.constraints for group in groups]),
        )

    def inside(self, definition: Definition) -> np.ndarray:
        """The times, each moved off any edge to its own side."""
        return self.times + np.where(self.after, 2, -2) * definition.schedule.slack

    def distinct(self, definition: Definition) -> Checks:
        """These checks without repeats, in order of constraint and then of time."""
        rounded_times = np.round(self.inside(definition) / definition.schedule.slack)
        keys = np.column_stack([self.constraints, rounded_times])
        _, firsts = np.unique(keys, axis=0, return_index=True)
        return self.only(firsts)


@dataclass(frozen=True, eq=False)
class Multipliers:
    """The Lagrangian is the cost, plus each multiplier times its constraint's excess.

    `prices` has one for each constraint. A path constraint has `masses` at its `checks`, and its price is their sum.
    """

    prices: np.ndarray
    checks: Checks = field(default_factory=Checks)
    masses: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def masses_at(self, definition: Definition, checks: Checks) -> np.ndarray:
        """The masses at other `checks`. Each moves to the nearest on the same constraint."""
        moved = np.zeros(len(checks.times))
        old_times = self.checks.inside(definition)
        new_times = checks.inside(definition)
        for constraint in np.intersect1d(self.checks.constraints, checks.constraints):
            sources = self.checks.constraints == constraint
            targets = np.flatnonzero(checks.constraints == constraint)
            targets = targets[np.argsort(new_times[targets])]
            target_times = new_times[targets]
            halfway = (target_times[1:] + target_times[:-1]) / 2
            nearest = targets[np.searchsorted(halfway, old_times[sources])]
            np.add.at(moved, nearest, self.masses[sources])
        return moved


def at_points(mesh: Mesh, wanted: np.ndarray) -> Checks:
    """Checks at the mesh's own points. `wanted` is by point and path constraint."""
    interval, point, constraint = np.nonzero(wanted)
    return Checks(mesh.times[interval, point], after=point == 0, constraints=constraint)


def evenly(mesh: Mesh, wanted: np.ndarray, count: int) -> Checks:
    """So many checks inside each interval that is `wanted`, which is by interval and path constraint."""
    interval, constraint = np.nonzero(wanted)
    places = (np.arange(count) + 1 / 2) / count
    return _inner_checks(mesh.at(places)[interval].ravel(), constraint.repeat(count))


def _inner_checks(times: np.ndarray, constraints: np.ndarray) -> Checks:
    return Checks(times, after=np.zeros(len(times), dtype=bool), constraints=constraints)


def independent_points(definition: Definition, mesh: Mesh) -> np.ndarray:
    """By point and path constraint: every node, and each start at which the excess may differ from just before."""
    form = structure(definition)
    schedule = definition.schedule
    has_controls = np.asarray(~form.path_uncontrolled)
    after_impulse = schedule.firing(mesh.edges)[:-1].any(axis=1, keepdims=True)
    after_break = form.path_breaks & np.isin(mesh.edges[:-1], schedule.breaks)[:, None]

    wanted = np.ones((*mesh.times.shape, len(has_controls)), dtype=bool)
    wanted[:, 0] = has_controls | after_impulse | after_break
    if set(definition.free) - {"final_time"}:  # a free value can move the excess at the very start
        wanted[0, 0] = True
    return wanted


def densely(mesh: Mesh, by_point: np.ndarray) -> np.ndarray:
    """The polynomials through these values, on an even grid in each interval, both ends included."""
    return lagrange(mesh.scheme.points, _GRID) @ by_point


def around_summits(mesh: Mesh, excess: np.ndarray, near: np.ndarray, allowed: np.ndarray) -> Checks:
    """Checks around each summit of `excess`, which is by point, that comes within `near` of its limit.

    Between two checks δ apart, a parabola of curvature κ rises by κ δ² / 8. The finest spacing keeps that below what
    is `allowed`, and the others widen until they reach that of the nodes.
    """
    heights = densely(mesh, excess)
    # With a value beyond each end, a summit in the first or the last cell of the grid counts too.
    before = _extrapolated(heights[:, :1], heights[:, 1:2], heights[:, 2:3])
    after = _extrapolated(heights[:, -1:], heights[:, -2:-1], heights[:, -3:-2])
    padded = np.concatenate([before, heights, after], axis=1)
    left = padded[:, :-2]
    right = padded[:, 2:]
    is_summit = (heights > left) & (heights >= right) & (heights > -near)
    interval, cell, constraint = np.nonzero(is_summit)

    # The parabola through the three highest values gives each summit's time and curvature.
    cell_widths = mesh.widths[interval] * _GRID[1]
    curvatures = (2 * heights - left - right)[is_summit]
    vertices = cell + (right - left)[is_summit] / (2 * curvatures)
    summit_times = mesh.edges[interval] + cell_widths * vertices

    finest_spacings = cell_widths * np.sqrt(8 * allowed[constraint] / curvatures)
    offsets = np.outer(finest_spacings, _SUMMIT_OFFSETS)
    times = summit_times[:, None] + offsets
    finer_than_nodes = np.abs(offsets) < mesh.widths[interval, None] / mesh.degree
    kept = finer_than_nodes & (times > mesh.edges[0]) & (times < mesh.edges[-1])
    constraints = np.broadcast_to(constraint[:, None], kept.shape)
    return _inner_checks(times[kept], constraints[kept])


def _extrapolated(nearest: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    """The next value of the parabola through three evenly spaced ones."""
    return 3 * nearest - 3 * second + third
