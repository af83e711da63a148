"""From IPOPT's last point to an `Iterate`: identify the active set, and undo the scaling.

An interior-point method ends with slack × multiplier = μ for every bound and limit, so that neither is 0. The smaller
of the two is really 0, and is made so here.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...collocation._decisions import Decisions
from ...collocation._discretisation import Course
from ...collocation._mesh import Mesh
from ...collocation._transcription import Transcription
from ...sensitivity._lagrangian import Lagrangian
from ...simulation._piecewise import Piecewise
from ...verification._settings import REPLAYING
from .._settings import SOLVING
from ._ipopt import IpoptResult
from ._layout import Iterate, Layout
from ._scaled import ScaledProgram
from ._statement import accuracy_for


class FullPoint(NamedTuple):
    """All the unknowns of a `ScaledProgram`, and the multipliers of all its rows, whichever form IPOPT saw."""

    z: np.ndarray
    multipliers: np.ndarray


def iterate_from(program: ScaledProgram, layout: Layout, answer: IpoptResult, point: FullPoint) -> Iterate:
    transcription = program.transcription
    decisions = program.decisions
    bound_multipliers = answer.bound_multipliers[len(answer.z) - decisions.count :]

    values = _snapped_decisions(program, layout, point, bound_multipliers, converged=answer.converged)
    states = point.z[: program.nlp.states] * program.state_units
    z = np.append(states, decisions.basis @ values)
    rows = transcription.nlp.rows(z)
    multipliers = _without_inactive_limits(program, point.multipliers, rows)
    lagrangian = Lagrangian(transcription, z, multipliers * program.units.objective / program.row_units)

    shifts = z[transcription.shifts]
    controls = decisions.policy(values)
    moved = _moved_layout(layout, transcription, shifts, controls)
    cost = rows[-1]
    running_costs = transcription.integrals(z)[:, 0]
    terminal_cost = cost - running_costs.sum()
    return Iterate(
        converged=answer.converged,
        status=answer.status,
        iterations=answer.iterations,
        layout=moved,
        course=Course(transcription.numbers(z), moved.mesh.curve(z[transcription.x]), controls),
        cost=float(cost),
        cost_size=float(np.abs(running_costs).sum() + abs(terminal_cost)),
        multipliers=transcription.unpack(lagrangian.limit_multipliers, shifts),
        by_bound=_bound_sensitivities(program, bound_multipliers),
        lagrangian=lagrangian,
    )


def _snapped_decisions(
    program: ScaledProgram, layout: Layout, point: FullPoint, bound_multipliers: np.ndarray, *, converged: bool
) -> np.ndarray:
    """The decisions in their own units, with each whose bound is active put exactly on it."""
    decisions = program.decisions
    units = program.units.decisions
    w = point.z[program.nlp.states :]
    bounds = np.where(bound_multipliers > 0, decisions.upper, decisions.lower)
    slacks = np.abs(w - bounds / units)

    # A coefficient's multiplier is in proportion to the width of its piece.
    widths = decisions.spline.pieces.widths
    relative_widths = np.ones(decisions.count)
    relative_widths[decisions.coefficients] = widths[decisions.spline.owners] / widths.mean()
    # Closing a slack moves the constraints too, so where there are any it must be far the smaller of the two.
    # So too where μ is still large.
    has_constraints = (program.transcription.constraint_of >= 0).any()
    ratio = SOLVING.activity_ratio if has_constraints or not converged else 1
    active = slacks * relative_widths * ratio < np.abs(bound_multipliers)
    active = _affordable(program, layout, point, slacks, active)

    values = (w * units).clip(decisions.lower, decisions.upper)
    return _snapped_within_max_change(decisions, values, bounds, active)


def _affordable(
    program: ScaledProgram, layout: Layout, point: FullPoint, slacks: np.ndarray, active: np.ndarray
) -> np.ndarray:
    """As many of the `active` bounds as can be closed before the limits move by more than the accuracy is worth.

    Where decisions compete for a supply on nearly equal terms, their slacks are a share of it that must not go unspent.
    """
    state_count = program.nlp.states
    limit_multipliers = point.multipliers[program.limit_rows]
    if not limit_multipliers.any():
        return active
    of_limits_alone = np.pad(limit_multipliers, (state_count, 1))
    slopes = program.nlp.gradient(point.z, of_limits_alone).by_unknown[state_count:]
    unspent = np.where(active, slacks * np.abs(slopes), 0)
    cheapest_first = np.argsort(unspent)
    over_budget = np.cumsum(unspent[cheapest_first]) > accuracy_for(layout) * program.decisions.count
    affordable = active.copy()
    affordable[cheapest_first[over_budget]] = False
    return affordable


def _snapped_within_max_change(
    decisions: Decisions, values: np.ndarray, bounds: np.ndarray, active: np.ndarray
) -> np.ndarray:
    """`values`, with those that are `active` put on their `bounds`, unless that would break a `max_change`."""
    tolerated = decisions.ceilings * (1 + REPLAYING.change_breach / 2)
    ceilings = np.maximum(tolerated, decisions.rows @ values)
    while True:
        snapped = np.where(active, bounds, values)
        broken_rows = decisions.rows @ snapped > ceilings
        in_broken_row = broken_rows @ abs(decisions.rows) > 0
        if not (active & in_broken_row).any():
            return snapped
        active = active & ~in_broken_row


def _without_inactive_limits(program: ScaledProgram, multipliers: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The scaled `multipliers`, with 0 for each limit whose multiplier is small beside its slack."""
    limits = program.limit_rows
    scaled_rows = rows / program.row_units
    slacks = np.where(program.transcription.equality, 0, np.abs(scaled_rows[limits]))
    active = np.abs(multipliers[limits]) > SOLVING.limit_activity_ratio * slacks
    masked = multipliers.copy()
    masked[limits] *= active
    return masked


def _moved_layout(layout: Layout, transcription: Transcription, shifts: np.ndarray, controls: Piecewise) -> Layout:
    """`layout`, with every time moved as the switches and the final time have."""
    mesh = transcription.moved(shifts)
    return replace(
        layout,
        mesh=mesh,
        pieces=Mesh(controls.edges, layout.pieces.degree),
        checks=transcription.moved_checks(shifts),
        switches=mesh.edges[transcription.mesh.nearest_edge(layout.switches)],
    )


def _bound_sensitivities(program: ScaledProgram, bound_multipliers: np.ndarray) -> np.ndarray:
    """(2, controls): the cost's derivative by each control's lower bound, and by its upper one."""
    decisions = program.decisions
    unscaled = bound_multipliers * program.units.objective / program.units.decisions
    by_coefficient = -unscaled[decisions.coefficients]
    control_count = program.transcription.u.shape[2]
    by_lower = np.bincount(decisions.spline.controls, by_coefficient.clip(min=0), control_count)
    by_upper = np.bincount(decisions.spline.controls, by_coefficient.clip(max=0), control_count)
    return np.array([by_lower, by_upper])
