"""Where an iterate's error lies: residuals between the nodes, weighted by what they cost.

This guides the mesh, and says when a verdict is worth asking for. It has no part in the verdict itself.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._structure import Structure, structure
from ...simulation._piecewise import SAMPLES, interpolation, quadrature
from ...verification._derivatives import derivatives
from ..collocation._mesh import Iterate
from ..collocation._radau import NODAL, tables
from ._switches import bound_side

_GRID = np.linspace(0, 1, 65)
_TO_GRID = interpolation(SAMPLES, _GRID)
_ALONG = 3e-3  # of a constraint's range: nearer than this throughout an interval, the path runs along it


class Estimate(NamedTuple):
    """By interval, in units of the cost unless said otherwise."""

    defect: np.ndarray  # signed: what the true dynamics would add to the Lagrangian
    gap: np.ndarray  # (intervals, controls): what a better control could still save
    slack: np.ndarray  # what is lost or gained where an active constraint is not quite met
    drift: np.ndarray  # the relative error that the states gather
    target: np.ndarray  # (intervals, samples, controls): the minimiser of H, were there no bounds
    convex: np.ndarray  # (controls): whether that is the control's own value, so that `gap` is complete
    top: np.ndarray  # (intervals, path constraints): the largest excess, in its own units
    summit: np.ndarray  # (intervals, path constraints): where on [0, 1] that is
    bend: np.ndarray  # (intervals, path constraints): the second derivative there, on [0, 1]
    touch: np.ndarray  # where on [0, 1] a mixed constraint is touched and left again; else NaN
    pinned: np.ndarray  # whether it runs along a constraint on the states throughout
    corners: np.ndarray  # (intervals, controls): whether a corner makes the control break a constraint
    riding: np.ndarray  # (intervals, controls): whether it follows a constraint that has both it and states
    astray: np.ndarray  # (intervals, 2): from and to where on [0, 1] the gap lies

    @property
    def total(self) -> np.ndarray:
        return np.abs(self.defect) + self.gap.sum(axis=1) + self.slack


def _touches(top: np.ndarray, bottom: np.ndarray, place: np.ndarray) -> np.ndarray:
    alone = (top > 0) & (bottom < -8 * top) & (place > 0) & (place < 1)
    return np.where(alone.any(axis=1), place[np.arange(len(top)), alone.argmax(axis=1)], np.nan)


def _corners(form: Structure, iterate: Iterate, u: np.ndarray, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    assert iterate.controls.bounds is not None
    (lower, upper), near = iterate.controls.bounds, 1e-5 * np.abs(u).max(axis=(0, 1))
    equality, inside = form.equality[form.kinds["path"]], (u > lower + near) & (u < upper - near)
    leaves = (top > 0) & (bottom < -4 * top) & ~equality
    meets_bound = (inside.any(axis=1) & ~inside.all(axis=1)) @ form.path_controls.T & ((top > 0) | equality)
    return np.asarray((leaves | meets_bound) @ form.path_controls)


def estimate(definition: Definition, iterate: Iterate) -> Estimate:
    form, functions = structure(definition), derivatives(definition)
    mesh, table, known, box = iterate.mesh, tables(), iterate.multipliers, iterate.controls.bounds
    assert known is not None and box is not None
    x, u, costates = iterate.states.values, iterate.controls.on(mesh.edges), known.costates.values
    n, prices = x.shape[2], np.append(1.0, known.claim.prices[form.kinds["total"]])
    density = mesh.padded(known.path / (mesh.weights * mesh.widths[mesh.owner])[:, None])
    weights = np.dstack([costates, np.tile(prices, (*x.shape[:2], 1)), table.spread[mesh.degrees] @ density])
    past = None
    if definition.links:  # as the program reads it, or a coarse interval's error would be blamed on a later one
        past = table.spread[mesh.degrees] @ interpolation(SAMPLES, table.points[mesh.degrees, 1:]) @ x
    local = functions.along(iterate.p, mesh.edges, x, u, past)
    first, second = functions.of_controls(mesh.edges, local, weights)

    def integral(values: np.ndarray) -> np.ndarray:
        return (quadrature(SAMPLES) @ values) * mesh.widths[:, None]

    residual = local.values[..., :n] - (table.differentiation @ x) / mesh.widths[:, None, None]
    defect = integral(costates * residual).sum(axis=1)
    defect += (integral(local.values[..., n : functions.path.start]) - known.running) @ prices
    size = np.abs(x).max(axis=1)
    size = np.where(definition.nonnegative[form.needed], size + 1e-9 * size.max(axis=0), size.max(axis=0))
    drift = (np.abs(integral(residual)) / np.maximum(size, 1e-300)).max(axis=1)

    target = u - first / np.where(second > 0, second, 1e-100)
    convex = (mesh.shapes == NODAL).all(axis=0) & ~form.path_controls.any(axis=0)
    step = np.clip(np.clip(target, *box) - u, -iterate.spans, iterate.spans)
    gap = integral(np.nan_to_num(-step * (first + np.maximum(second, 0) * step / 2), posinf=0, neginf=0) * convex)

    excess, count = local.values[..., functions.path], len(mesh.degrees)
    slack, top, touch, pinned = np.zeros(count), excess[:, 0], np.full(count, np.nan), np.zeros(count, dtype=bool)
    summit = bend = top
    corners = riding = np.zeros(mesh.shapes.shape, dtype=bool)
    if excess.size:
        dense, pure = _TO_GRID @ excess, ~form.path_controls.any(axis=1)
        top, bottom, spread = dense.max(axis=1), dense.min(axis=1), np.abs(excess).max(axis=1)
        index = dense.argmax(axis=1, keepdims=True).clip(1, len(_GRID) - 2)
        before, here, after = (np.take_along_axis(dense, index + side, axis=1)[:, 0] for side in (-1, 0, 1))
        bend = np.minimum(before - 2 * here + after, -1e-300)
        summit = np.clip(_GRID[index[:, 0]] - _GRID[1] * np.clip((after - before) / (2 * bend), -1, 1), 0, 1)
        bend, touch = bend / _GRID[1] ** 2, _touches(np.where(pure, -1, top), bottom, summit)
        mass = np.add.reduceat(known.path, mesh.first) * known.claim.masses.any(axis=0) * pure
        along = (spread < _ALONG * spread.max(axis=0)) & (mass > 0)
        if not (mesh.stepwise & ~definition.held).any():  # a short interval is all near a limit that it only touches
            at_nodes = np.abs(interpolation(SAMPLES, table.points[mesh.degrees, 1:]) @ excess)
            on = (at_nodes <= 0.1 * spread[:, None] + 1e-7 * spread.max(axis=0)) & mesh.used[..., None]
            along &= on.sum(axis=1) >= mesh.degrees[:, None] - 1
        pinned = along.any(axis=1) & ((bound_side(iterate.controls, u, iterate.spans) == 0) & ~definition.held).any(
            axis=1
        )
        slack = np.where(
            along & pinned[:, None], mass * (quadrature(SAMPLES) @ np.abs(excess)), mass * top.clip(min=0)
        ).sum(axis=1)
        corners = _corners(form, iterate, u, top, bottom)
        riding = (np.add.reduceat(known.claim.masses[: len(mesh.times)] != 0, mesh.first) > 0) & form.path_states
        riding = riding @ form.path_controls
        top = np.where(form.equality[form.kinds["path"]], spread, top)
    defect, gap, slack, drift = (np.where(np.isfinite(part), part, 1e300) for part in (defect, gap, slack, drift))
    return Estimate(
        defect,
        gap,
        slack,
        drift,
        target,
        convex,
        top,
        summit,
        bend,
        touch,
        pinned,
        corners,
        riding,
        np.tile([0.0, 1.0], (count, 1)),
    )
