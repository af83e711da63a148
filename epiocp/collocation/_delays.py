"""What delays mean on a mesh. Each delayed input is a constant matrix times its source's values at the nodes.

The matrix is the L² projection on to the polynomials of each interval, and does not interpolate. Its transpose then
carries the multipliers back as accurately, and a control cannot hide between the instants at which it would be sampled.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial import legendre

from ..modeling._definition import Definition
from ..modeling._structure import structure
from ..simulation._delays import by_lag, with_cuts
from ._mesh import Mesh
from ._radau import lagrange
from ._sparse import Entries

_SLIVER = 1e-9  # of an interval: an overlap that is only rounding
_NEGLIGIBLE_WEIGHT = _SLIVER**1.5  # an entry of the projection that is only rounding


def has_delays(definition: Definition) -> bool:
    """Whether it has any, as they were written or as delayed inputs."""
    return bool(definition.delayed or definition.delayed_inputs)


def switches_can_move(definition: Definition) -> bool:
    """Whether the times of the switches can be unknowns. A delay is a constant matrix, which needs a fixed mesh."""
    return not definition.delayed_inputs


def add_delayed_inputs(
    entries: Entries, definition: Definition, mesh: Mesh, *, rows: np.ndarray, x: np.ndarray, u: np.ndarray
) -> None:
    """Add the entries that give each delayed input from the unknowns that it repeats.

    All three arrays are by point. `rows` has a row for each input. `x` and `u` have the columns of the needed states
    and of the inputs.
    """
    needed = structure(definition).needed
    for lag, (inputs, states) in by_lag(definition.delayed_inputs, of_state=True).items():
        _add_projection(entries, mesh, lag, rows[..., inputs], x[..., np.searchsorted(needed, states)])
    for lag, (inputs, controls) in by_lag(definition.delayed_inputs, of_state=False).items():
        _add_projection(entries, mesh, lag, rows[..., inputs], u[..., controls])


def _add_projection(entries: Entries, mesh: Mesh, lag: float, rows: np.ndarray, columns: np.ndarray) -> None:
    matrix = projection(mesh, lag)
    rows_by_point = rows.reshape(mesh.times.size, -1)
    columns_by_point = columns.reshape(mesh.times.size, -1)
    entries.add(rows_by_point[matrix.row], columns_by_point[matrix.col], matrix.data[:, None])


def projection(mesh: Mesh, lag: float) -> Any:
    """From the values at the points to those a `lag` later: a COO matrix, (points, points).

    Until the lag has passed the history is used instead. Those points take the first node's value, which is not read.
    """
    edges = mesh.edges
    past_the_lag = mesh.middles > edges[0] + lag

    # Each overlap is a stretch of one interval, `now`, that looks back on one other, `then`.
    cuts = np.union1d(edges, edges + lag)
    overlaps = Mesh(cuts[cuts <= edges[-1]], mesh.degree)
    now = mesh.containing(overlaps.middles)
    then = mesh.containing(overlaps.middles - lag)
    kept = past_the_lag[now] & (overlaps.widths > _SLIVER * mesh.widths[now])
    now = now[kept]
    then = then[kept]

    # Gauss quadrature is exact for the products of the two intervals' polynomials.
    gauss_places, gauss_weights = legendre.leggauss(mesh.degree)
    half_widths = overlaps.widths[kept, None] / 2
    times = overlaps.middles[kept, None] + half_widths * gauss_places
    basis_now = _nodal_basis(mesh, now, times)
    basis_then = _nodal_basis(mesh, then, times - lag)
    products = np.einsum("kqi,kq,kqj->kij", basis_now, half_widths * gauss_weights, basis_then)

    # The mass matrix of the nodal basis is diagonal, with the nodes' weights.
    weights = mesh.scheme.from_nodes @ (products / mesh.weights[now, 1:, None])
    weights = np.where(np.abs(weights) > _NEGLIGIBLE_WEIGHT, weights, 0)

    points = mesh.point_numbers
    entries = Entries()
    entries.add(points[now, :, None], points[then, None, 1:], weights)
    entries.add(points[~past_the_lag], points[0, 1])
    return entries.matrix(points.size, points.size).tocoo()


def _nodal_basis(mesh: Mesh, intervals: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of the nodes of each of `intervals`, at its row of `times`."""
    places = (times - mesh.edges[intervals, None]) / mesh.widths[intervals, None]
    return lagrange(mesh.scheme.points[1:], places)


def intervals_read(definition: Definition, mesh: Mesh, readers: np.ndarray) -> np.ndarray:
    """By interval: whether it is one of the intervals `readers`, or one on which they look back."""
    read = np.zeros(len(mesh), dtype=bool)
    middles = mesh.middles[readers]
    half_widths = mesh.widths[readers] / 2
    read[mesh.containing(middles)] = True
    for lag in {delayed.lag for delayed in definition.delayed_inputs if delayed.lag}:
        firsts = mesh.containing(middles - lag - half_widths)
        lasts = mesh.containing(middles - lag + half_widths)
        for first, last in zip(firsts, lasts, strict=True):
            read[first : last + 1] = True
    return read


def graded(mesh: Mesh, lags: list[float], reach: int, slack: float) -> Mesh:
    """The mesh, cut until no interval looks back on more than about `reach` others for each lag that there is.

    Its Hessian couples every pair of them. A cut recurs after each lag, so with a fixed reach cuts could multiply.
    """
    most_read = reach * len(set(lags))
    while True:
        edges = mesh.edges
        for lag in lags:
            delayed_edges = mesh.edges[mesh.edges + lag < mesh.edges[-1]] + lag
            intervals = mesh.containing(delayed_edges)
            ranks_in_interval = 1 + np.arange(len(intervals)) - np.searchsorted(intervals, intervals)
            edges = with_cuts(edges, delayed_edges[ranks_in_interval % most_read == 0], slack)
        if len(edges) == len(mesh.edges):
            return mesh
        mesh = Mesh(edges, mesh.degree)
