"""The arcs of controls that enter H linearly: on a bound, between the bounds, and the switches between."""

from __future__ import annotations

import numpy as np

from ...modeling._definition import Definition
from ...simulation._piecewise import Piecewise
from ..collocation._mesh import Iterate, Mesh

_ABRUPT = 0.03  # of a control's range: a larger step between intervals is a jump


def bound_side(controls: Piecewise, samples: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """By interval and control: -1 if it rests on its lower bound throughout, 1 on its upper, else 0."""
    assert controls.bounds is not None
    (lower, upper), near = controls.bounds, 1e-4 * np.ptp(samples, axis=(0, 1)) + 1e-7 * spans
    return (samples.min(axis=1) >= upper - near).astype(int) - (samples.max(axis=1) <= lower + near)


def switching(definition: Definition, mesh: Mesh) -> np.ndarray:
    """The controls that may jump at any time."""
    return np.asarray(mesh.stepwise & ~definition.held & np.isinf(definition.max_changes))


class Arcs:
    """Every attribute is (intervals, controls).

    A value between its neighbours', one of them on a bound, is the average of a jump from `before`
    to `after`; `place` is where in the interval that jump keeps the average, and NaN elsewhere.
    """

    def __init__(self, definition: Definition, iterate: Iterate) -> None:
        controls = iterate.controls
        assert controls.bounds is not None
        lower, upper = controls.bounds
        self.free = np.tile(switching(definition, iterate.mesh) & (lower < upper), (len(controls.values), 1))
        u = controls.on(controls.edges, controls.values.shape[1])
        side = bound_side(controls, u, iterate.spans)
        self.resting = side != 0
        left, right = np.vstack([-side[1:2], side[:-1]]), np.vstack([side[1:], -side[-2:-1]])
        if len(side) == 1:
            left = right = 0 * side
        # At either end of the horizon, the missing neighbour is the bound opposite to the other one.
        self.before = np.vstack([np.where(left[0] < 0, lower, upper), u[:-1, -1]])
        self.after = np.vstack([u[1:, 0], np.where(right[-1] < 0, lower, upper)])
        with np.errstate(all="ignore"):
            place = (u.mean(axis=1) - self.after) / (self.before - self.after)
        inner, beside_bound = self.free & ~self.resting, (left != 0) | (right != 0)
        abrupt = np.abs(self.before - self.after) > _ABRUPT * np.ptp(u, axis=(0, 1))
        # Beside a switch that has been located, an interval is simply the first of its arc.
        located = np.isin(np.arange(len(side) + 1), iterate.mesh.switches)[:, None]
        settled = (located[:-1] & (left != 0) & (right == 0)) | (located[1:] & (right != 0) & (left == 0))
        jumps = inner & beside_bound & abrupt & ~settled & (place > 1e-3) & (place < 1 - 1e-3)
        self.place = np.where(jumps, place, np.nan)
        self.bang_bang = jumps & (left * right < 0)
        self.on_arc = inner & ~jumps & ((left == 0) | (right == 0))


def sharpened(iterate: Iterate, arcs: Arcs, chosen: np.ndarray) -> Piecewise:
    """The controls with each `chosen` average made a jump."""
    controls, mesh = iterate.controls, iterate.mesh
    assert controls.bounds is not None
    cells = np.argwhere(chosen)
    instants = mesh.edges[cells[:, 0]] + mesh.widths[cells[:, 0]] * arcs.place[chosen]
    edges = np.union1d(mesh.edges, instants)
    values = controls.on(edges, controls.values.shape[1], clip=False).copy()
    middles = (edges[:-1] + edges[1:]) / 2
    owner = controls.segment(middles)
    for (k, j), instant in zip(cells, instants, strict=True):
        levels = np.where(middles[owner == k] < instant, arcs.before[k, j], arcs.after[k, j])
        values[owner == k, :, j] = levels[:, None]
    return Piecewise(edges, values, controls.bounds)


def switch_edges(definition: Definition, mesh: Mesh, controls: Piecewise, spans: np.ndarray) -> tuple[int, ...]:
    """The edges of `mesh` at which `controls` jump to or from a bound, phase boundaries aside."""
    u = controls.on(mesh.edges, 2)
    resting = bound_side(controls, u, spans) != 0
    abrupt = np.abs(u[1:, 0] - u[:-1, 1]) > _ABRUPT * np.ptp(u, axis=(0, 1)) + 1e-6 * np.abs(u).max(axis=(0, 1))
    found = (switching(definition, mesh) & abrupt & (resting[1:] | resting[:-1])).any(axis=1)
    found &= ~np.isin(mesh.edges[1:-1], definition.schedule.breaks)
    # An arc that has all but closed would only be squeezed further.
    chosen = np.flatnonzero(found) + 1
    knots = np.union1d(definition.schedule.edges(mesh.edges[-1]), mesh.edges[chosen])
    place, gaps = np.searchsorted(knots, mesh.edges[chosen]), np.diff(knots)
    roomy = np.minimum(gaps[place - 1], gaps[place]) > 1e-6 * (mesh.edges[-1] - mesh.edges[0])
    return tuple(chosen[roomy].tolist())
