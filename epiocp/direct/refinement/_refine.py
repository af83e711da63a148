"""The next mesh: more nodes where the error is, and mesh points where a control meets a bound or switches."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...modeling._definition import Definition
from ...simulation._piecewise import SAMPLES, lobatto
from ..collocation._mesh import Iterate, Mesh
from ..collocation._radau import CONSTANT, FULL, LINEAR, MAX_DEGREE, NODAL
from ._estimate import Estimate
from ._switches import Arcs, sharpened, switch_edges

_MOST_MOVING = 6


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


def _distinct(cuts: list[float], gap: float, apart: float = 0.0) -> list[float]:
    kept: list[float] = []
    for cut in sorted(cuts):
        if (kept[-1] + max(gap, apart) if kept else gap) <= cut <= 1 - gap:
            kept.append(cut)
    return kept


def excesses(errors: np.ndarray, allowed: float) -> np.ndarray:
    """By what factor each interval's error must fall for the sum to come well under `allowed`; 0 if it may stay."""
    order = np.argsort(errors)
    spared = np.zeros(len(errors), dtype=bool)
    spared[order] = np.cumsum(errors[order]) <= 0.3 * allowed
    return np.where(spared, 0, np.clip(errors * (~spared).sum() / (0.2 * allowed + 1e-300), 2, 1e30))


def _halved(cuts: list[float], wider_than: float = 0.0) -> list[float]:
    """With one more cut, in the middle of the widest piece."""
    ends = np.array([0, *cuts, 1])
    widest = int(np.diff(ends).argmax())
    return sorted([*cuts, float(ends[widest : widest + 2].mean())]) if np.diff(ends)[widest] > wider_than else cuts


def _cuts(iterate: Iterate, estimate: Estimate, k: int, factor: float) -> list[float]:
    """Cuts at the kinks of interval k's controls, or none if it is smooth."""
    assert iterate.controls.bounds is not None
    lower, upper = iterate.controls.bounds
    shape = iterate.mesh.shapes[k]
    nodal = (shape == NODAL) & ((estimate.gap[k] > 0.02 * estimate.total[k]) | (len(shape) <= 4))
    kinks = _distinct(_junctions(estimate.target[k][:, nodal], (lower[nodal], upper[nodal])), 0.02)
    if not 0 < len(kinks) <= 3:
        return []
    return kinks if factor < 1e3 else _halved(kinks)


def _even(factor: float, first: bool, last: bool) -> list[float]:
    pieces = min(max(math.ceil(factor ** (1 / 7)), 2), 4)
    # So large an error means a layer far thinner than the interval, most likely at an end of the horizon.
    layer = [1 / 256, 1 / 64, 1 / 16] * (factor > 1e8)
    return sorted([*(i / pieces for i in range(1, pieces)), *layer * first, *(1 - cut for cut in layer * last)])


def _remake(
    iterate: Iterate, estimate: Estimate, arcs: Arcs, k: int, factor: float, cuts: list[float]
) -> tuple[list[float], int, np.ndarray]:
    """The cuts, the degree and the shapes that bring interval k's error down by `factor`. `cuts` are its jumps."""
    assert iterate.controls.bounds is not None
    degree, old, (lower, upper) = int(iterate.mesh.degrees[k]), iterate.mesh.shapes[k], iterate.controls.bounds
    free, moving, total = arcs.free[k], ~arcs.resting[k], estimate.total[k]
    arc = arcs.on_arc[k] | (estimate.pinned[k] & moving)
    shape = np.where(free, np.where(arc, LINEAR, CONSTANT), old)
    # A cubic follows a curved constraint closely, needs no clipping, and cannot weave between the nodes.
    shape[np.where(free, old == FULL, estimate.corners[k] & (old == NODAL))] = FULL
    raised = (free & (shape > old)).any()

    if cuts and not arcs.bang_bang[k].any() and not (old == FULL).any():
        cuts = _halved(cuts, 0.75)  # it may be no jump at all, and shaving off slivers would never end
    wrong = free & ~moving & (old != FULL) & (estimate.gap[k] > 0.3 * total)
    if wrong.any():  # it rests on a bound, though for part of the interval H prefers the other
        turns = _junctions(estimate.target[k][:, wrong], (lower[wrong], upper[wrong]))
        cuts = _distinct([*cuts, *turns], 2e-3)[:4]
    cuts = cuts or _cuts(iterate, estimate, k, factor)
    slack = estimate.slack[k] > 0.1 * total
    if (
        np.isfinite(estimate.touch[k])
        and (slack or estimate.corners[k].any())
        and not (free & estimate.riding[k]).any()
    ):
        # The program slips a peak between nodes, so crowd them where it is.
        reach = min(max(factor**-0.5, 0.03), 0.15)
        cuts = _distinct([*cuts, *(estimate.touch[k] + reach * np.array([-1, 0, 1]))], 0.01)

    rough = slack or (((shape == FULL) | free) & moving).any() or estimate.gap[k][free].sum() >= 0.1 * total
    if not cuts and not rough and degree < MAX_DEGREE and factor < 100:
        degree += 2
    elif not cuts and not (raised and (factor < 30 or (shape == FULL).any())):
        cuts = _even(factor, k == 0, k == len(iterate.mesh.degrees) - 1)
    return cuts, max(degree, 5) if (shape == LINEAR).any() else degree, shape


def refine(definition: Definition, iterate: Iterate, estimate: Estimate, excess: np.ndarray) -> tuple[Mesh, Iterate]:
    """The next mesh, and the guess for it. `excess` says by what factor each interval's error must fall."""
    mesh, arcs = iterate.mesh, Arcs(definition, iterate)
    marked = (excess > 0) & (mesh.widths > 2e4 * definition.schedule.slack)
    jumping = np.isfinite(arcs.place) & (marked & ~estimate.pinned)[:, None]
    edges, degrees, shapes = [mesh.edges[:1]], [], []
    for k, factor in enumerate(excess.tolist()):
        cuts, degree, shape = _distinct(arcs.place[k][jumping[k]].tolist(), 1e-3, 0.05), mesh.degrees[k], mesh.shapes[k]
        if marked[k]:
            cuts, degree, shape = _remake(iterate, estimate, arcs, k, factor, cuts)
        shares = np.diff([0, *cuts, 1])
        edges.append(np.append(mesh.edges[k] + mesh.widths[k] * np.array(cuts), mesh.edges[k + 1]))
        degrees += [3 if share < 0.15 and not (shape == LINEAR).any() else degree for share in shares]
        shapes += [shape] * len(shares)
    table = np.array(shapes).reshape(len(degrees), -1)
    finer = Mesh(np.concatenate(edges), np.array(degrees), table, mesh.anchor, mesh.logs)
    if not arcs.free.any():
        return finer, iterate
    guess = replace(iterate, controls=sharpened(iterate, arcs, jumping))
    # A misplaced switch costs only second order, and moving many, or any among active limits, is slow and unsure.
    switches = switch_edges(definition, finer, guess.controls, guess.spans)
    constrained = iterate.multipliers is not None and iterate.multipliers.claim.masses.any()
    return replace(finer, switches=() if constrained or len(switches) > _MOST_MOVING else switches), guess
