"""The next mesh: more nodes where the error is, and mesh points where a control meets a bound or switches."""

from __future__ import annotations

import math

import numpy as np

from ..modeling._definition import Definition
from ..simulation._piecewise import SAMPLES, Piecewise, lobatto
from ._estimate import Estimate, bound_side
from ._mesh import Iterate, Mesh
from ._radau import CONSTANT, LINEAR, MAX_DEGREE, NODAL

_BRACKET = 1 / 16  # half the width of the interval put round a switch, as a share of the one that held it


def _switches(iterate: Iterate, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By interval and control: where on [0, 1] it jumps (else NaN), its side, and whether it lies within an arc.

    A constant between its neighbours' values, one of them on a bound, is the average of a jump.
    """
    u = iterate.controls.on(iterate.mesh.edges, iterate.controls.values.shape[1])
    side = bound_side(iterate.controls, u)
    assert iterate.controls.bounds is not None
    lower, upper = iterate.controls.bounds
    before, after = np.vstack([u[:1, 0], u[:-1, -1]]), np.vstack([u[1:, 0], u[-1:, -1]])
    left, right = np.vstack([0 * side[:1], side[:-1]]), np.vstack([side[1:], 0 * side[:1]])
    before[0], after[-1] = np.where(right[0] > 0, lower, upper), np.where(left[-1] > 0, lower, upper)
    with np.errstate(all="ignore"):
        place = (u.mean(axis=1) - after) / (before - after)
    inner = (side == 0) & free
    beside_bound = (left != 0) | (right != 0)
    jumps = inner & beside_bound & (place > 0) & (place < 1)
    return np.where(jumps, place, np.nan), np.where(jumps & (left * right < 0), left, 0), inner & ~beside_bound


def _free_steps(definition: Definition, iterate: Iterate) -> np.ndarray:
    held = np.array([control.hold is not None for control in definition.model._controls.values()], dtype=bool)
    return (iterate.mesh.shapes != NODAL) & ~held


def sharpened(definition: Definition, iterate: Iterate) -> Piecewise:
    """The controls, exactly on the bounds where they rest on them, and with each bang-bang switch at one instant."""
    controls, mesh = iterate.controls, iterate.mesh
    stepwise = mesh.shapes != NODAL
    if not stepwise.any():
        return controls
    assert controls.bounds is not None
    lower, upper = controls.bounds
    place, origin, _ = _switches(iterate, _free_steps(definition, iterate))
    cells = np.argwhere(origin != 0)
    instants = mesh.edges[cells[:, 0]] + place[origin != 0] * mesh.widths[cells[:, 0]]
    edges = np.union1d(mesh.edges, instants)
    values = controls.on(edges, controls.values.shape[1], clip=False).copy()
    middles = (edges[:-1] + edges[1:]) / 2
    owner = controls.segment(middles)
    for (k, j), instant in zip(cells, instants, strict=True):
        values[owner == k, :, j] = np.where((middles[owner == k] < instant) == (origin[k, j] > 0), upper[j], lower[j])[:, None]
    near = 1e-7 * np.where(np.isfinite(upper - lower), upper - lower, 0)
    for bound in (lower, upper):
        values = np.where((stepwise[owner] & (np.abs(values - bound).max(axis=1) <= near))[:, None], bound, values)
    return Piecewise(edges, values, controls.bounds)


def _junctions(target: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> list[float]:
    """Where on [0, 1] the unbounded minimiser of H crosses a bound. `target` is (samples, controls)."""
    points, found = lobatto(SAMPLES), []
    for bound in bounds:
        distance = target - bound
        with np.errstate(all="ignore"):
            for i, j in np.argwhere((distance[:-1] * distance[1:] < 0) & np.isfinite(distance[:-1] + distance[1:])):
                share = distance[i, j] / (distance[i, j] - distance[i + 1, j])
                found.append(points[i] + share * (points[i + 1] - points[i]))
    return found


def _distinct(cuts: list[float], gap: float) -> list[float]:
    kept: list[float] = []
    for cut in sorted(cuts):
        if (kept[-1] if kept else 0) + gap <= cut <= 1 - gap:
            kept.append(cut)
    return kept


def excesses(errors: np.ndarray, allowed: float) -> np.ndarray:
    """By what factor each interval's error must fall for the sum to come well under `allowed`; 0 if it may stay."""
    order = np.argsort(errors)
    spared = np.zeros(len(errors), dtype=bool)
    spared[order] = np.cumsum(errors[order]) <= 0.3 * allowed
    return np.where(spared, 0, np.clip(errors * (~spared).sum() / (0.2 * allowed), 2, 1e30))


def refine(definition: Definition, iterate: Iterate, estimate: Estimate, excess: np.ndarray) -> Mesh:
    """`excess` says by what factor each interval's error must fall."""
    mesh, bounds = iterate.mesh, iterate.controls.bounds
    assert bounds is not None
    free = _free_steps(definition, iterate)
    place, _, within = _switches(iterate, free)
    narrowest = 1e3 * definition.schedule.slack
    edges, degrees, shapes = [mesh.edges[:1]], [], []
    for k, factor in enumerate(excess.tolist()):
        degree, shape, cuts = int(mesh.degrees[k]), mesh.shapes[k], []
        if factor > 0 and mesh.widths[k] > 20 * narrowest:
            matters = estimate.gap[k] > 0.02 * estimate.total[k]
            jumps = [at for at in place[k].tolist() if not math.isnan(at)]
            nodal = (shape == NODAL) & (matters | (len(shape) <= 2))
            kinks = _distinct(_junctions(estimate.target[k][:, nodal], (bounds[0][nodal], bounds[1][nodal])), 0.02)
            pieces = min(max(math.ceil(factor ** (1 / 7)), 2), 4)
            raised = within[k] & (shape == CONSTANT)
            shape = np.where(free[k], np.where(within[k], LINEAR, CONSTANT), shape)
            smooth = not free[k].any() and estimate.slack[k] < 0.1 * estimate.total[k]
            if jumps:
                cuts = _distinct([at + side * _BRACKET for at in jumps for side in (-1, 1)], _BRACKET / 2)
            elif 0 < len(kinks) <= 3:
                cuts = kinks if factor < 1e4 else _distinct([*kinks, (max(np.diff([0, *kinks, 1]))) / 2 + [0, *kinks][int(np.argmax(np.diff([0, *kinks, 1])))]], 0.02)
            elif smooth and degree < MAX_DEGREE and factor < 300:
                degree += 2
            elif not (raised.any() and factor < 30):
                cuts = [piece / pieces for piece in range(1, pieces)]
            if (shape == LINEAR).any():
                degree = max(degree, 5)
        shares = np.diff([0, *cuts, 1])
        edges.append(np.append(mesh.edges[k] + mesh.widths[k] * np.array(cuts), mesh.edges[k + 1]))
        degrees += [3 if share < 0.15 and not (shape == LINEAR).any() else degree for share in shares]
        shapes += [shape] * len(shares)
    return Mesh(np.concatenate(edges), np.array(degrees), np.array(shapes).reshape(len(degrees), -1), mesh.anchor)
