"""The derivatives of a sweep's merit by its knots and by the problem's numbers, from its costates."""

from __future__ import annotations

import numpy as np

from ._grid import NODE_COUNT, NODES, SIMPSON
from ._sweep import PontryaginSweep

# From a parabola's values at the nodes to its slopes there, on a step of length 1.
_DIFFERENTIATION = np.array([[-3.0, 4, -1], [-1, 0, 1], [1, -4, 3]])


def merit_by_parameter(sweep: PontryaginSweep) -> np.ndarray:
    """By `p`: through the equations and integrands, the initial state, the impulses, and the terms at one instant."""
    backward = sweep.backward
    stepper = sweep.stepper
    gradient = sweep.hamiltonian.by_parameter(backward.points, sweep.grid.weights)
    gradient += stepper.initial_by_parameter(sweep.iterate.p, backward.initial)
    if sweep.definition.schedule.fires.any():
        after = backward.costates[:, 0] + backward.costate_jumps[:-1]
        gradient += stepper.impulses_by_parameter(sweep.timing, sweep.inputs, sweep.states_before, after, sweep.shared)
    return gradient + sweep.term_weights @ np.array([term.by_parameter for term in sweep.instant_terms])


def merit_by_knot(sweep: PontryaginSweep) -> np.ndarray:
    """By each knot. Only the entries of those that can move mean anything.

    Once the controls minimise H, that is H(T) + ∂φ/∂T for the final time, and the jump in H for a switch.
    """
    # With delays the only knots that move are switches, and they move nothing but the controls.
    if sweep.definition.delayed_inputs:
        return sweep.grid.to_knots(_by_moving_controls(sweep))
    return sweep.grid.to_knots(_by_stretching_steps(sweep))


def _by_stretching_steps(sweep: PontryaginSweep) -> np.ndarray:
    """By each edge. Lengthening a step adds its mean H, and moving its nodes in time adds ∂H/∂t."""
    grid = sweep.grid
    slopes = sweep.backward.slopes
    weights = grid.weights.reshape(-1, NODE_COUNT)
    mean = (weights * slopes.value.reshape(-1, NODE_COUNT)).sum(axis=1) / grid.widths
    by_node_time = weights * slopes.by_time.reshape(-1, NODE_COUNT)
    by_start = by_node_time @ (1 - NODES) - mean
    by_end = by_node_time @ NODES + mean
    by_edge = np.append(by_start, 0) + np.append(0, by_end)

    at_final_time = [True, *(constraint.kind == "end" for constraint in sweep.hamiltonian.constraints.values())]
    for moves, weight, term in zip(at_final_time, sweep.term_weights, sweep.instant_terms, strict=True):
        if moves:
            by_edge[-1] += weight * term.by_time
    return by_edge


def _by_moving_controls(sweep: PontryaginSweep) -> np.ndarray:
    """By each edge, as ∫ ∂H/∂u δu dt. An edge moves the controls' jump there, and their curves on either side."""
    u = sweep.iterate.u
    by_input = sweep.backward.slopes.by_control.reshape(u.shape)
    by_control = np.where(sweep.definition.is_control, by_input, 0.0)

    slope_at_edge = (by_control[:-1, -1] + by_control[1:, 0]) / 2
    by_jump = (slope_at_edge * (u[:-1, -1] - u[1:, 0])).sum(axis=1)
    # Moving a node later gives each time near it the controls of an earlier one.
    by_earlier_node = SIMPSON * (by_control * (_DIFFERENTIATION @ u)).sum(axis=2)
    by_earlier_start = by_earlier_node @ (1 - NODES)
    by_earlier_end = by_earlier_node @ NODES
    return np.pad(by_jump, 1) - np.append(by_earlier_start, 0) - np.append(0, by_earlier_end)
