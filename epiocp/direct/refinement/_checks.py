"""Where the next program imposes each cap: nowhere that it is far off, and between the nodes where it is touched.

A row between the nodes is much cheaper than more nodes, and leaves the last answer a good guess.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...modeling._definition import Definition
from ...modeling._structure import structure
from ..collocation._mesh import Checks, Iterate, Mesh
from ._estimate import Estimate

_WATCHED = 0.3  # of its scale: a cap that is nearer than this, in an interval or beside it, stays in the program
_CROWD = 8  # caps: one that so many others are nearer than is shielded by them
_NEAR = 0.02  # and one this near may be touched in the next pass
_EVEN = (4, 48)  # the fewest and the most checks that are spread over an interval
_AROUND = np.array([-9, -3, -1, 0, 1, 3, 9])  # spacings from a summit, which moves a little with each pass


def _widened(marked: np.ndarray) -> np.ndarray:
    padded = np.pad(marked, ((1, 1), (0, 0)))
    return np.asarray(padded[:-2] | marked | padded[2:])


def guarded(
    definition: Definition, mesh: Mesh, iterate: Iterate, found: Estimate, scales: np.ndarray, allowed: np.ndarray
) -> Mesh:
    """`mesh`, which refines that of `iterate`. `allowed` is the excess of each path constraint that does no harm."""
    form, old, parent = structure(definition), iterate.mesh, iterate.states.segment(mesh.middles)
    pure = ~form.path_controls.any(axis=1) & ~form.equality[form.kinds["path"]] & form.path_states
    shares = found.top / scales
    crowd = (
        np.sort(np.where(pure, shares, -np.inf))[:, -min(_CROWD, len(scales)), None] if pure.sum() > _CROWD else -np.inf
    )
    watched = _widened(shares > np.clip(crowd, -_WATCHED, -2 * _NEAR)) | ~pure
    touched = (found.top > -_NEAR * scales) & pure & ~found.pinned[:, None]

    k, j = np.nonzero((touched & (found.top > -_NEAR * scales / 10))[parent])
    # Between two checks, a parabola rises by an eighth of its bend times their distance squared.
    bends = -found.bend[parent[k], j] * (mesh.widths[k] / old.widths[parent[k]]) ** 2
    counts = np.sqrt(bends / (8 * allowed[j])).clip(*_EVEN).astype(int)
    owner = np.repeat(np.arange(len(k)), counts)
    places = (np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner] + 0.5) / counts[owner]
    times, which = [mesh.edges[k[owner]] + mesh.widths[k[owner]] * places], [j[owner]]
    k, j = np.nonzero(touched & (found.top > -30 * allowed) & (found.summit > 0) & (found.summit < 1))
    spacing = np.sqrt(8 * np.maximum(allowed[j], found.top[k, j] / 300) / -found.bend[k, j]).clip(max=1 / 32)
    places = found.summit[k, j, None] + spacing[:, None] * _AROUND
    times.append((old.edges[k, None] + old.widths[k, None] * places).ravel())
    which.append(np.repeat(j, len(_AROUND)))

    # A check that binds stays, or the path would swing back over the limit there.
    if len(old.check_times) and iterate.multipliers is not None:
        binding = iterate.multipliers.claim.masses[-len(old.check_times) :].any(axis=1)
        times.append(old.check_times[binding])
        which.append(old.checks.constraints[binding])

    when, constraints = np.concatenate(times), np.concatenate(which)
    intervals = np.searchsorted(mesh.edges[1:-1], when)
    places = (when - mesh.edges[intervals]) / mesh.widths[intervals]
    inside = (places > 1e-4) & (places < 1 - 1e-4) & ~found.pinned[parent[intervals]]
    return replace(mesh, watched=watched[parent], checks=Checks(intervals[inside], places[inside], constraints[inside]))
