"""Natural units for a program's unknowns and rows, so that IPOPT's tolerances are relative ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._structure import free_slots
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
    controls: np.ndarray  # the range over which each acts, which may be far less than its bounds allow
    free: np.ndarray  # likewise
    constraints: np.ndarray
    cost: float  # of the best policy
    least_cost: float  # the smallest that is not 0


_VARIATION = 0.2  # of the error that is expected: what a control pays for each rise or fall through its whole range
_SMALLEST_SHARE = 1e-2  # of its size under other policies, below which an unknown is not scaled at first


def control_spans(guess: Iterate, sizes: Sizes) -> np.ndarray:
    """A control that has gone beyond the range in which it was thought to act has shown its true size."""
    return np.asarray(np.maximum(sizes.controls, np.ptp(guess.controls.on(guess.controls.edges, 2), axis=(0, 1))))


def scales(definition: Definition, mesh: Mesh, guess: Iterate, sizes: Sizes, tol: float) -> Scales:
    cost = max(guess.size, sizes.cost if guess.multipliers is None else 1e-6 * sizes.least_cost)
    inside = mesh.times - 1e-6 * mesh.widths[mesh.owner]
    largest = np.abs(guess.states.values).max(axis=(0, 1))
    largest = np.where(largest > 1e-9 * sizes.states, largest, sizes.states)
    if guess.multipliers is None:
        states = np.broadcast_to(np.maximum(largest, _SMALLEST_SHARE * sizes.states), (len(inside), len(largest)))
    else:
        # An error in a state costs its costate, so a small seed that will grow is measured finely.
        x = np.abs(guess.states(mesh.times, inside))
        costates = np.abs(guess.multipliers.costates.values).max(axis=1)[guess.mesh.edges[1:-1].searchsorted(inside)]
        states = np.clip(cost / np.maximum(costates, 1e-300), np.maximum(x, 1e-14 * largest), None)
        states = np.minimum(states, largest)
    states = np.where(mesh.logs.mask(len(largest)), 1.0, states) if mesh.logs.states else states
    values = np.abs(np.append(guess.p[:-1], guess.p[-1] - mesh.anchor))[free_slots(definition)]
    # A value far from 0, such as a calendar year, is measured by its range.
    free = np.clip(
        values, _SMALLEST_SHARE * sizes.free, np.where(guess.multipliers is None, sizes.free, 10 * sizes.free)
    )
    return Scales(states, control_spans(guess, sizes), free, sizes.constraints, cost, _VARIATION * tol * cost)
