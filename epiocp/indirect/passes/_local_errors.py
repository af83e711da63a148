"""The local error of each step, by step doubling: one step is compared with its two halves, from the same start."""

from __future__ import annotations

import numpy as np

from .._settings import REFINING, TINY
from ._runge_kutta import BackwardData
from ._sweep import PontryaginSweep

_FIRST_HALVES = slice(0, None, 2)
_SECOND_HALVES = slice(1, None, 2)


def local_errors(sweep: PontryaginSweep, halved: PontryaginSweep, cost_scale: float) -> np.ndarray:
    """By step of `sweep`, the largest of its relative errors in the cost, the states and the costates."""
    states = halved.states
    costates = halved.backward.costates
    starts = halved.states_before[_FIRST_HALVES]
    end_states = states[_SECOND_HALVES, -1]
    end_costates = costates[_SECOND_HALVES, -1]
    # Whatever a step reads from other steps comes from the halves, so that the error is its own.
    inputs, advanced = sweep.delays.from_halves(sweep.inputs, halved.grid, halved.inputs, halved.backward.advanced)

    forward = sweep.stepper.forward_separately(starts, sweep.timing, inputs, halved.shared)
    in_states = np.abs(forward.states[:, -1] - end_states)
    in_integrals = np.abs(forward.integrals - halved.integrals[_FIRST_HALVES] - halved.integrals[_SECOND_HALVES])
    in_cost = (in_states * np.abs(end_costates)).sum(axis=1) + in_integrals @ np.abs(halved.term_weights)

    node_states = np.stack([states[_FIRST_HALVES, 0], states[_FIRST_HALVES, -1], end_states], axis=1)
    no_jumps = np.zeros(starts.shape)
    data = BackwardData(sweep.timing, inputs, starts, node_states, no_jumps, advanced)
    backward = sweep.stepper.backward_separately(end_costates, data, halved.shared)
    in_costates = np.abs(backward.costates[:, 0] - costates[_FIRST_HALVES, 0])

    worst = np.max([in_cost / cost_scale, _relative(in_states, states), _relative(in_costates, costates)], axis=0)
    return np.nan_to_num(worst, nan=np.inf, posinf=np.inf)


def _relative(errors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By step, the worst of `errors`, (steps, columns), against each column's size, on the cost's footing."""
    sizes = np.abs(values).max(axis=(0, 1))
    scales = sizes + REFINING.state_floor * sizes.max() + TINY
    return (errors / scales).max(axis=1) / REFINING.state_allowance
