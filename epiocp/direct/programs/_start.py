"""The point from which IPOPT starts a program."""

from __future__ import annotations

import numpy as np

from .._remedies import Branch
from .._settings import DESCENDING, SOLVING
from ._ipopt import StartingPoint
from ._scaled import ScaledProgram


def starting_point(program: ScaledProgram, branches: list[Branch], *, omitted_states: np.ndarray) -> StartingPoint:
    """The program's guess, without the states that IPOPT does not see, or their equations."""
    decisions = program.decisions
    state_count = program.nlp.states
    z = program.guess
    if program.guessed_multipliers is None:
        noise = np.random.default_rng(seed=0).uniform(-1, 1, decisions.count)
        z[state_count:] += DESCENDING.perturbation * noise
        return StartingPoint(np.delete(z, omitted_states))

    multipliers = program.guessed_multipliers * program.row_units / program.units.objective
    # The bounds' multipliers are those that would make the Lagrangian stationary.
    bound_multipliers = -program.nlp.gradient(z, multipliers).by_unknown[state_count:]
    if Branch.MU_PROBING in branches:
        z[state_count:], bound_multipliers = _on_central_path(program, bound_multipliers)
    else:
        pressed_bounds = np.where(bound_multipliers > 0, decisions.upper, decisions.lower)
        is_on_bound = decisions.values == pressed_bounds
        bound_multipliers *= is_on_bound

    of_nonlinear_rows = np.delete(multipliers[:-1], omitted_states)
    of_linear_rows = np.zeros(len(decisions.ceilings))
    of_state_bounds = np.zeros(state_count - len(omitted_states))
    return StartingPoint(
        z=np.delete(z, omitted_states),
        multipliers=np.append(of_nonlinear_rows, of_linear_rows),
        bound_multipliers=np.append(of_state_bounds, bound_multipliers),
    )


def _on_central_path(program: ScaledProgram, bound_multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scaled decisions and their bounds' multipliers, moved so that slack × multiplier = μ.

    So a decision that is hardly pressed on its bound starts well inside it, and is free to leave. With one
    `bound_push` for all, IPOPT spends its first ten steps on finding the central path.
    """
    decisions = program.decisions
    units = program.units.decisions
    lower = decisions.lower / units
    upper = decisions.upper / units
    mu = SOLVING.central_mu

    max_push = SOLVING.max_bound_push * np.fmin(upper - lower, 1)
    push_if_active = 1 / (np.abs(bound_multipliers) / mu + 1 / max_push)
    push_if_inactive = np.fmin(np.sqrt(mu), max_push)
    from_lower = np.where(bound_multipliers < 0, push_if_active, push_if_inactive)
    from_upper = np.where(bound_multipliers > 0, push_if_active, push_if_inactive)
    w = np.clip(decisions.values / units, lower + from_lower, upper - from_upper)

    signed_slacks = np.where(upper - w < w - lower, upper - w, lower - w)
    return w, np.where(lower < upper, mu / signed_slacks, 0)
