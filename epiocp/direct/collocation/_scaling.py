"""Natural units for a program's unknowns and rows, so that IPOPT's tolerances are relative ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ._kernels import kernels
from ._mesh import Iterate, Mesh


class Scales(NamedTuple):
    states: np.ndarray  # (nodes, states)
    controls: np.ndarray
    free: np.ndarray
    constraints: np.ndarray
    cost: float
    variation: float  # the charge for a control's crossing its whole range


class Sizes(NamedTuple):
    """How large things are under several policies. One alone misleads: it may leave a state at 0."""

    states: np.ndarray
    constraints: np.ndarray
    cost: float  # of the best policy
    least_cost: float  # the smallest that is not 0


def _or(values: np.ndarray, fallback: np.ndarray | float) -> np.ndarray:
    return np.where(np.isfinite(values) & (values > 0), values, fallback)


def scales(
    definition: Definition, mesh: Mesh, guess: Iterate, sizes: Sizes, box: tuple[np.ndarray, np.ndarray], tol: float
) -> Scales:
    k = kernels(definition)
    cost = max(guess.size, sizes.cost if guess.multipliers is None else 1e-6 * sizes.least_cost)
    inside = mesh.times - 1e-6 * mesh.widths[mesh.owner]
    x = np.abs(guess.states(mesh.times, inside))
    largest = np.abs(guess.states.values).max(axis=(0, 1))
    largest = np.where(largest > 1e-9 * sizes.states, largest, sizes.states)
    if guess.multipliers is None:
        states = np.broadcast_to(np.maximum(largest, 1e-2 * sizes.states), x.shape)
    else:
        # An error in a state costs its costate, so a small seed that will grow is measured finely.
        costates = np.abs(guess.multipliers.costates.values).max(axis=1)[guess.mesh.edges[1:-1].searchsorted(inside)]
        states = np.clip(cost / np.maximum(costates, 1e-300), np.maximum(x, 1e-14 * largest), None)
        states = np.minimum(states, largest)
    states = np.where(mesh.logs.mask(x.shape[1]), 1.0, states) if mesh.logs.states else states
    used = np.abs(guess.controls.on(guess.controls.edges, guess.controls.values.shape[1])).max(axis=(0, 1))
    controls = _or(box[1] - box[0], _or(used, 1.0))
    values = np.abs(np.append(guess.p[:-1], guess.p[-1] - mesh.anchor))[k.free]
    ranges = np.array([value.upper - value.lower for value in definition.free.values()])
    free = _or(np.maximum(values, 1e-2 * _or(ranges, 0.0)), 1.0)
    return Scales(states, controls, free, sizes.constraints, cost, 0.2 * tol * cost)
