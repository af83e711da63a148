"""The next mesh: more nodes where the error is, and mesh points where a control meets a bound or switches."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..modeling._definition import Definition
from ..simulation._piecewise import SAMPLES, lobatto
from ._estimate import Estimate
from ._mesh import Iterate, Mesh
from ._radau import CONSTANT, CUBIC, LINEAR, MAX_DEGREE, NODAL
from ._switches import Structure, sharpened, switch_edges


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


def refine(definition: Definition, iterate: Iterate, estimate: Estimate, excess: np.ndarray) -> tuple[Mesh, Iterate]:
    """The next mesh, and the guess for it. `excess` says by what factor each interval's error must fall."""
    mesh, structure = iterate.mesh, Structure(definition, iterate)
    assert iterate.controls.bounds is not None
    lower, upper = iterate.controls.bounds
    narrowest = 2e4 * definition.schedule.slack
    along = estimate.pinned[:, None] & structure.free & ~structure.resting
    jumping = np.isfinite(structure.place) & ((excess > 0) & (mesh.widths > narrowest))[:, None] & ~along
    edges, degrees, shapes = [mesh.edges[:1]], [], []
    for k, factor in enumerate(excess.tolist()):
        degree, shape = int(mesh.degrees[k]), mesh.shapes[k]
        cuts = sorted(set(structure.place[k][jumping[k]].tolist()))
        if factor > 0 and mesh.widths[k] > narrowest:
            free, arc = structure.free[k], structure.on_arc[k] | along[k]
            raised = (arc & (shape == CONSTANT)).any()
            shape = np.where(free, np.where(arc, LINEAR, CONSTANT), shape)
            if (cornered := estimate.corners[k] & (shape == NODAL)).any():
                shape = np.where(cornered, CUBIC, shape)  # it needs no clipping, and cannot weave between nodes
            if cuts and not structure.bang_bang[k].any():
                cuts = _halved(cuts, 0.75)  # it may be no jump at all, and shaving off slivers would never end
            wrong = free & structure.resting[k] & (estimate.gap[k] > 0.3 * estimate.total[k])
            if wrong.any():  # it rests on a bound, though for part of the interval H prefers the other
                turns = _junctions(estimate.target[k][:, wrong], (lower[wrong], upper[wrong]))
                cuts = _distinct([*cuts, *turns], 2e-3)[:4]
            cuts = cuts or _cuts(iterate, estimate, k, factor)
            matters = estimate.slack[k] > 0.1 * estimate.total[k] or estimate.corners[k].any()
            if np.isfinite(estimate.touch[k]) and matters:
                # The program slips a peak between nodes, so crowd them where it is.
                reach = min(max(factor**-0.5, 0.03), 0.15)
                cuts = _distinct([*cuts, *(estimate.touch[k] + reach * np.array([-1, 0, 1]))], 0.01)
            smooth = (
                not (((shape == CUBIC) | free) & ~structure.resting[k]).any()
                and estimate.slack[k] < 0.1 * estimate.total[k]
            )
            smooth = smooth and estimate.gap[k][free].sum() < 0.1 * estimate.total[k]
            if not cuts and smooth and degree < MAX_DEGREE and factor < 100:
                degree += 2
            elif not cuts and not (raised and factor < 30):
                pieces = min(max(math.ceil(factor ** (1 / 7)), 2), 4)
                cuts = [piece / pieces for piece in range(1, pieces)]
                if factor > 1e8:  # a layer far thinner than the interval, most likely at an end of the horizon
                    cuts = (
                        [1 / 256, 1 / 64, 1 / 16] * (k == 0)
                        + cuts
                        + [15 / 16, 63 / 64, 255 / 256] * (k == len(excess) - 1)
                    )
            degree = max(degree, 5) if (shape >= LINEAR).any() else degree
        shares = np.diff([0, *cuts, 1])
        edges.append(np.append(mesh.edges[k] + mesh.widths[k] * np.array(cuts), mesh.edges[k + 1]))
        degrees += [3 if share < 0.15 and not (shape >= LINEAR).any() else degree for share in shares]
        shapes += [shape] * len(shares)
    finer = Mesh(
        np.concatenate(edges), np.array(degrees), np.array(shapes).reshape(len(degrees), -1), mesh.anchor, mesh.logs
    )
    if not structure.free.any():
        return finer, iterate
    guess = replace(iterate, controls=sharpened(iterate, structure, jumping))
    return replace(finer, switches=switch_edges(definition, finer, guess.controls)), guess
