"""The costates of a replayed policy, which show how far from optimal it really is.

The program's own states and multipliers carry its discretisation error, and would hide some of it.
"""

from __future__ import annotations

import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import call
from ..simulation._piecewise import SAMPLES, Piecewise, quadrature
from .collocation._kernels import kernels
from .collocation._mesh import Iterate
from .collocation._radau import tables
from .refinement._estimate import probe, sampled, saving

MAX_ADJOINT_STATES = 120  # each segment is a dense system


def _costates(definition: Definition, iterate: Iterate, edges: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Solve the linear adjoint equation backwards, by Chebyshev collocation on each segment."""
    k, schedule, known, p = kernels(definition), definition.schedule, iterate.multipliers, iterate.p
    assert known is not None
    segments, n = len(edges) - 1, x.shape[2]
    function, (rows, columns) = k.linearisation
    entries = sampled(definition, function, p, edges, np.concatenate([x, u], axis=2))[:, :-1]
    prices = np.append(1.0, known.others[k.kinds["total"]])
    regimes, fires = definition.functions.regime((edges[:-1] + edges[1:]) / 2), schedule.firing(edges)
    at = k.kinds["at"]
    due = np.abs(edges[:, None] - np.array([k.constraints[i].time for i in at], dtype=float)) <= 2 * schedule.slack
    weights = np.concatenate([[1.0], known.others[k.kinds["end"]], known.others[at] * due[-1], 0 * prices[1:]])
    data = np.concatenate([[edges[-1], 0, 0, 0], regimes[-1]])
    costate = call(k.end.gradient, np.append(x[-1, -1], p[k.free]), data, p, weights)[0][0, :n]

    differentiation, inner = tables().differentiation, np.arange(SAMPLES - 1)
    derivative = np.kron(differentiation[:-1, :-1], np.eye(n))
    own = rows < n
    places = (inner[:, None] * n + columns[own], inner[:, None] * n + rows[own])
    gather = (columns[~own, None] == np.arange(n)) * prices[rows[~own] - n, None]
    widths = np.diff(edges)[:, None, None]
    slopes, forcing = widths * entries[..., own], widths * entries[..., ~own] @ gather
    result, breaks = np.empty(x.shape), (fires.any(axis=1) | due.any(axis=1)).tolist()
    for i in reversed(range(segments)):
        matrix = derivative.copy()
        matrix[places] += slopes[i]
        right = -forcing[i] - differentiation[:-1, -1:] * costate
        result[i, -1] = costate
        result[i, :-1] = np.linalg.solve(matrix, right.ravel()).reshape(-1, n)
        costate = result[i, 0]
        if i and breaks[i]:
            inputs = np.concatenate([x[i - 1, -1], u[i, 0], p[k.free]])
            data = np.concatenate([[edges[i], 0, 0, 0, 0], fires[i], regimes[i]])
            weights = np.concatenate([costate, np.zeros(len(k.kinds["path"])), known.others[at] * due[i]])
            costate = call(k.start.gradient, inputs, data, p, weights)[0][0, :n]
    return result


def true_gap(
    definition: Definition, iterate: Iterate, states: Piecewise, controls: Piecewise
) -> tuple[np.ndarray, Piecewise]:
    """What a better control could save in each interval of the mesh, and the costates.

    No constraint that holds at all times may be active.
    """
    k, edges, known = kernels(definition), states.edges, iterate.multipliers
    assert known is not None and iterate.controls.bounds is not None
    x, u = states.values[..., k.active], controls.on(edges)
    try:
        costates = _costates(definition, iterate, edges, x, u)
    except np.linalg.LinAlgError:
        costates = np.full(x.shape, np.nan)
    if not np.isfinite(costates).all():  # as where I**0.5 starts from 0
        costates = known.costates.on(edges)
    prices = np.concatenate([[1.0], known.others[k.kinds["total"]], np.zeros(len(k.kinds["path"]))])
    weights = np.concatenate([costates, np.broadcast_to(prices, (*x.shape[:2], len(prices)))], axis=2)
    _, first, second = probe(definition, iterate.p, edges, x, u, weights)
    gap = np.diff(edges) * (quadrature(SAMPLES) @ saving(u, first, second, iterate.controls.bounds)).sum(axis=1)
    owner = iterate.states.segment((edges[:-1] + edges[1:]) / 2)
    return np.bincount(owner, gap, len(iterate.mesh.degrees)), Piecewise(edges, costates)
