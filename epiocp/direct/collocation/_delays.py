"""Delayed values in a program: one more constant matrix, from the values at the nodes to those a lag later.

It projects, and does not interpolate. Its transpose then carries the multipliers back as accurately, and a control
cannot hide between the instants at which it would be sampled.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ._mesh import Mesh
from ._nlp import Entries, Sparse
from ._radau import MAX_DEGREE, interpolating


def projection(mesh: Mesh, lag: float) -> Sparse:
    """(nodes, nodes). Until the lag has passed, each node takes the first node's value, which nothing reads."""
    edges, late = mesh.edges, mesh.middles > mesh.edges[0] + lag
    cuts = np.union1d(edges, edges + lag)
    cuts = cuts[cuts <= edges[-1]]
    middles, widths = (cuts[:-1] + cuts[1:]) / 2, np.diff(cuts)
    now, then = (np.searchsorted(edges[1:-1], times) for times in (middles, middles - lag))
    kept = late[now] & (widths > 1e-9 * mesh.widths[now])
    now, then, middles, widths = now[kept], then[kept], middles[kept], widths[kept]
    points, weights = legendre.leggauss(MAX_DEGREE)
    times = middles[:, None] + widths[:, None] * points / 2

    def basis(intervals: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of each interval, and their Lagrange polynomials: (pieces, points, nodes)."""
        places = ((at - edges[intervals, None]) / mesh.widths[intervals, None]).ravel()
        values = interpolating(mesh.degrees[intervals].repeat(len(points)), places, np.zeros(at.size, dtype=bool))
        nodes = np.where(mesh.used[intervals], mesh.first[intervals, None] + np.arange(MAX_DEGREE), -1)
        return nodes, values[:, 1:].reshape(*at.shape, MAX_DEGREE)

    (rows, tests), (columns, trials) = basis(now, times), basis(then, times - lag)
    overlaps = np.einsum("kqi,q,kqj->kij", tests, weights / 2, trials) * widths[:, None, None]
    masses, entries = mesh.weights * mesh.widths[mesh.owner], Entries()
    entries.add(
        rows[:, :, None], columns[:, None], np.where(np.abs(overlaps) > 1e-13 * masses[rows, None], overlaps, 0)
    )
    early = np.flatnonzero(~late[mesh.owner])
    entries.add(early, 0, masses[early])
    return entries.scaled(masses, None)


def carried_back(mesh: Mesh, matrix: Sparse, slopes: np.ndarray) -> np.ndarray:
    """From derivatives by links at each node, (nodes, links), to those by their sources."""
    return np.column_stack([matrix.transposed_times(column, len(mesh.times)) for column in slopes.T])
