"""Delayed values on a mesh: one constant matrix, from the values at the nodes to those a lag later.

It is the L² projection on to the polynomials of each interval, and does not interpolate. Its transpose then carries
the multipliers back as accurately, and a control cannot hide between the instants at which it would be sampled.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..simulation._delays import with_cuts
from ._mesh import Mesh
from ._radau import lagrange
from ._sparse import Entries

_SLIVER = 1e-9  # of an interval: an overlap that is only rounding


def projection(mesh: Mesh, lag: float) -> Any:
    """A COO matrix, (points, points). Until the lag has passed, each takes the first node's value, unread."""
    edges = mesh.edges
    late = mesh.middles > edges[0] + lag
    # The overlaps of an interval `now` with one that was `then`.
    cuts = np.union1d(edges, edges + lag)
    overlaps = Mesh(cuts[cuts <= edges[-1]], mesh.degree)
    now = mesh.containing(overlaps.middles)
    then = mesh.containing(overlaps.middles - lag)
    kept = late[now] & (overlaps.widths > _SLIVER * mesh.widths[now])
    now = now[kept]
    then = then[kept]

    places, weights = legendre.leggauss(mesh.degree)
    halves = overlaps.widths[kept, None] / 2
    times = overlaps.middles[kept, None] + halves * places

    def polynomials(intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
        return lagrange(mesh.scheme.points[1:], (times - edges[intervals, None]) / mesh.widths[intervals, None])

    products = np.einsum("kqi,kq,kqj->kij", polynomials(now, times), halves * weights, polynomials(then, times - lag))
    shares = mesh.scheme.from_nodes @ (products / mesh.weights[now, 1:, None])
    points = np.arange(mesh.times.size).reshape(mesh.times.shape)
    entries = Entries()
    entries.add(points[now, :, None], points[then, None, 1:], np.where(np.abs(shares) > _SLIVER**1.5, shares, 0))
    entries.add(points[~late], points[0, 1])
    return entries.matrix(points.size, points.size).tocoo()


def graded(mesh: Mesh, lags: list[float], reach: int, slack: float) -> Mesh:
    """Cut until no interval looks back on more than about `reach` others for each lag that there is.

    Its Hessian couples every pair of them. A cut has an echo at each lag, so with a fixed reach cuts could multiply.
    """
    most = reach * len(set(lags))
    while True:
        edges = mesh.edges
        for lag in lags:
            echoes = mesh.edges[mesh.edges + lag < mesh.edges[-1]] + lag
            owners = mesh.containing(echoes)
            ranks = 1 + np.arange(len(owners)) - np.searchsorted(owners, owners)
            edges = with_cuts(edges, echoes[ranks % most == 0], slack)
        if len(edges) == len(mesh.edges):
            return mesh
        mesh = Mesh(edges, mesh.degree)
