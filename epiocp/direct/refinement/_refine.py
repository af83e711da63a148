"""The next mesh: more nodes where the error is, and mesh points where a control meets a bound or switches."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...modeling._definition import Definition
from ...simulation._links import with_cuts
from ...simulation._piecewise import SAMPLES, lobatto
from ..collocation._mesh import Iterate, Mesh
from ..collocation._radau import CONSTANT, FULL, LINEAR, MAX_DEGREE, NODAL
from ._estimate import Estimate
from ._switches import Arcs, sharpened, switch_edges

_MOST_MOVING = 24  # switches. Moving more, or any among active limits, is slow and unsure.
_SPARED, _AIMED = 0.3, 0.2  # shares of the allowed error, for the intervals that stay and for those that are refined
_MATTERS = 0.1  # of an interval's error: a part of it that decides how the interval is remade
_DEGREE_GAINS = 100  # about the factor by which two more nodes lower the error of a smooth interval
_SLIVER = 0.15  # of its parent: so short an interval needs only three nodes
_MOST_PIECES = 4
_MOST_SHARES = 6  # pieces of an interval in which controls hand a limit over
_AIMED_AT_HANDOVERS = 0.4  # of the allowed error
_CALM = 0.15  # an interval in which no state changes by more than this share of itself needs only two nodes


def _junctions(target: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> list[float]:
    """Where on [0, 1] the unbounded minimiser of H crosses a bound. `target` is (samples, controls)."""
    points, found = lobatto(SAMPLES), []
    for bound in bounds:
        with np.errstate(all="ignore"):
            distance = target - bound
            for i, j in np.argwhere((distance[:-1] * distance[1:] < 0) & np.isfinite(distance[:-1] + distance[1:])):
                share = distance[i, j] / (distance[i, j] - distance[i + 1, j])
                found.append(points[i] + share * (points[i + 1] - points[i]))
    return found


def _distinct(cuts: list[float], from_ends: float, apart: float = 0.0) -> list[float]:
    kept: list[float] = []
    for cut in sorted(cuts):
        if (kept[-1] + max(from_ends, apart) if kept else from_ends) <= cut <= 1 - from_ends:
            kept.append(cut)
    return kept


def excesses(errors: np.ndarray, allowed: float) -> np.ndarray:
    """By what factor each interval's error must fall for the sum to come well under `allowed`; 0 if it may stay."""
    order = np.argsort(errors)
    spared = np.zeros(len(errors), dtype=bool)
    spared[order] = np.cumsum(errors[order]) <= _SPARED * allowed
    with np.errstate(over="ignore"):
        return np.where(spared, 0, np.clip(errors * (~spared).sum() / (_AIMED * allowed + 1e-300), 2, 1e30))


def handover_excesses(errors: np.ndarray, allowed: float) -> np.ndarray:
    """The same, for errors that fall as the square of the width. The fewest pieces go as their cube roots."""
    roots, aim = np.cbrt(errors), max(_AIMED_AT_HANDOVERS * allowed, errors.sum() / _MOST_SHARES**2)
    squares = roots**2 * roots.sum() / aim
    return np.where(squares > 1.5, squares, 0)


def _halved(cuts: list[float], wider_than: float = 0.0) -> list[float]:
    """With one more cut, in the middle of the widest piece."""
    ends = np.array([0, *cuts, 1])
    widest = int(np.diff(ends).argmax())
    return sorted([*cuts, float(ends[widest : widest + 2].mean())]) if np.diff(ends)[widest] > wider_than else cuts


def _even(factor: float, first: bool, last: bool) -> list[float]:
    pieces = min(max(math.ceil(factor ** (1 / 7)), 2), _MOST_PIECES)
    # So large an error means a layer far thinner than the interval, most likely at an end of the horizon.
    layer = [1 / 256, 1 / 64, 1 / 16] * (factor > 1e8)
    return sorted([*(i / pieces for i in range(1, pieces)), *layer * first, *(1 - cut for cut in layer * last)])


def sharing(iterate: Iterate) -> bool:
    """Whether controls that switch are held by a limit that moves, such as a shared supply."""
    return bool((iterate.mesh.shapes == FULL).any())


class _Interval:
    """The k-th of an iterate, whose error must fall by `factor`."""

    def __init__(self, iterate: Iterate, found: Estimate, arcs: Arcs, k: int, factor: float) -> None:
        assert iterate.controls.bounds is not None
        self._iterate, self._found, self._arcs, self._k, self._factor = iterate, found, arcs, k, factor
        self._old, self._bounds = iterate.mesh.shapes[k], iterate.controls.bounds
        self._free, self._moving = arcs.free[k], ~arcs.resting[k]
        self._gap, self._total = found.gap[k], abs(found.defect[k]) + found.gap[k].sum() + found.slack[k]
        self._slack = bool(found.slack[k] > _MATTERS * self._total)

    def _shapes(self) -> np.ndarray:
        found, k, old, free = self._found, self._k, self._old, self._free
        arc = self._arcs.on_arc[k] | (found.pinned[k] & self._moving)
        shapes = np.where(free, np.where(arc, LINEAR, CONSTANT), old)
        # At a corner of a mixed constraint, a control must keep its bounds with no clipping.
        shapes[np.where(free, old == FULL, found.corners[k] & (old == NODAL))] = FULL
        return shapes

    def _turns(self, chosen: np.ndarray) -> list[float]:
        return _junctions(self._found.target[self._k][:, chosen], (self._bounds[0][chosen], self._bounds[1][chosen]))

    def _at_jumps(self, jumps: list[float]) -> list[float]:
        """For controls that step: where their averages hide a jump, and where H prefers the other bound."""
        constrained = sharing(self._iterate)
        if jumps and not self._arcs.bang_bang[self._k].any() and not constrained:
            jumps = _halved(jumps, 0.75)  # it may be no jump at all, and shaving off slivers would never end
        elif jumps and constrained:
            # It cannot move, so the next pass will blur it again. That must be in a short interval.
            reach = min(max(self._factor**-0.5, 0.03), 0.2)
            jumps = _distinct([jump + side * reach for jump in jumps for side in (-1, 0, 1)], 1e-3)
        wrong = self._free & ~self._moving & (self._old != FULL) & (self._gap > 3 * _MATTERS * self._total)
        return _distinct([*jumps, *self._turns(wrong)], 2e-3)[:_MOST_PIECES] if wrong.any() else jumps

    def _at_handovers(self) -> list[float]:
        """For controls that share a limit: where one hands it to another, or where the verdict says that it should."""
        shared = self._free & (self._old == FULL)
        if self._gap[shared].sum() < _MATTERS * self._total:
            return []
        # The gap ends beyond the best place for a switch, since moving it changes the costates.
        first, last = self._found.astray[self._k]
        first, last = first * (first > _SLIVER), last if last < 1 - _SLIVER else 1.0
        pieces = min(max(math.ceil(self._factor**0.5), 2), _MOST_SHARES)
        return _distinct(np.linspace(first, last, pieces + 1).tolist(), 0.01)

    def _at_kinks(self) -> list[float]:
        nodal = (self._old == NODAL) & ((self._gap > 0.02 * self._total) | (len(self._old) <= 4))
        kinks = _distinct(self._turns(nodal), 0.02)
        if not 0 < len(kinks) < _MOST_PIECES:
            return []
        return kinks if self._factor < 1e3 else _halved(kinks)

    def remade(self, jumps: list[float]) -> tuple[list[float], int, np.ndarray]:
        """The cuts on [0, 1], the degree and the shapes."""
        found, k, factor, free, shapes = self._found, self._k, self._factor, self._free, self._shapes()
        if cuts := self._at_handovers():
            return cuts, 2, shapes
        cuts = self._at_jumps(jumps) or self._at_kinks()
        if (
            np.isfinite(found.touch[k])
            and (self._slack or found.corners[k].any())
            and not (free & found.riding[k]).any()
        ):
            # The program slips a peak between nodes, so crowd them where it is.
            reach = min(max(factor**-0.5, 0.03), 0.15)
            cuts = _distinct([*cuts, *(found.touch[k] + reach * np.array([-1, 0, 1]))], 0.01)

        degree, raised = int(self._iterate.mesh.degrees[k]), (free & (shapes > self._old)).any()
        stepping = ((shapes == FULL) ^ free) & self._moving
        rough = self._slack or stepping.any() or self._gap[free].sum() >= _MATTERS * self._total
        if not cuts and not rough and degree < MAX_DEGREE and factor < _DEGREE_GAINS:
            degree = min(degree + 2, MAX_DEGREE)
        elif not cuts and not (raised and factor < 30):
            cuts = _even(factor, k == 0, k == len(self._iterate.mesh.degrees) - 1)
        return cuts, max(degree, 5) if (free & (shapes == LINEAR)).any() else degree, shapes


def _echoed(definition: Definition, mesh: Mesh, jumps: np.ndarray) -> Mesh:
    """With edges at which the delayed controls repeat their `jumps`."""
    later = [jumps + link.lag for link in definition.links if not link.of_state and mesh.stepwise[link.source]]
    edges = with_cuts(mesh.edges, np.concatenate([jumps, *later]), definition.schedule.slack)
    parent = np.searchsorted(mesh.edges, (edges[:-1] + edges[1:]) / 2) - 1
    return replace(mesh, edges=edges, degrees=mesh.degrees[parent], shapes=mesh.shapes[parent])


def refine(definition: Definition, iterate: Iterate, found: Estimate, excess: np.ndarray) -> tuple[Mesh, Iterate]:
    """The next mesh, and the guess for it. `excess` says by what factor each interval's error must fall."""
    mesh, arcs = iterate.mesh, Arcs(definition, iterate)
    marked = (excess > 0) & (mesh.widths > 2e4 * definition.schedule.slack)
    jumping = np.isfinite(arcs.place) & (marked & ~found.pinned)[:, None] & (mesh.shapes != FULL)
    x = iterate.states.values
    change = (np.ptp(x, axis=1) / (np.abs(x).max(axis=1) + 1e-2 * np.abs(x).max(axis=(0, 1)) + 1e-300)).max(axis=1)
    edges, degrees, shapes = [mesh.edges[:1]], [], []
    for k, factor in enumerate(excess.tolist()):
        cuts, degree, shape = list[float](), mesh.degrees[k], mesh.shapes[k]
        if marked[k]:
            cuts, degree, shape = _Interval(iterate, found, arcs, k, factor).remade(
                _distinct(arcs.place[k][jumping[k]].tolist(), 1e-3)
            )
        shares = np.diff([0, *cuts, 1])
        edges.append(np.append(mesh.edges[k] + mesh.widths[k] * np.array(cuts), mesh.edges[k + 1]))
        if degree == 2 and cuts:
            degrees += np.where(
                shares * change[k] < _CALM, 2, np.where(shares > 0.5, max(mesh.degrees[k], 3), 3)
            ).tolist()
        else:
            arc = (arcs.free[k] & (shape == LINEAR)).any()
            degrees += [3 if share < _SLIVER and not arc else degree for share in shares]
        shapes += [shape] * len(shares)
    table = np.array(shapes).reshape(len(degrees), -1)
    finer = Mesh(np.concatenate(edges), np.array(degrees), table, mesh.anchor, mesh.logs)
    if not arcs.free.any():
        return finer, iterate
    guess = replace(iterate, controls=sharpened(iterate, arcs, jumping))
    switches = switch_edges(definition, finer, guess.controls, guess.spans)
    if definition.links:  # a switch cannot move without its echoes, which the program holds in constant matrices
        return _echoed(definition, finer, finer.edges[list(switches)]), guess
    return replace(finer, switches=() if sharing(iterate) or len(switches) > _MOST_MOVING else switches), guess
