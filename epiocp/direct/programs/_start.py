"""The point from which IPOPT starts a program."""

from __future__ import annotations

import numpy as np

from .._remedies import Branch
from .._settings import DESCENDING, SOLVING
from . import _ipopt
from ._scaled import Scaled


def _centred(program: Scaled, pushes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The decisions and their bounds' multipliers, moved on to the central path: slack × multiplier = the barrier.

    So one that is hardly pressed on its bound starts well inside it, and is free to leave. With one margin for all,
    IPOPT spends its first ten steps on finding that path.
    """
    decisions = program.decisions
    lower, values, upper = np.array([decisions.lower, decisions.values, decisions.upper]) / program.units.decisions
    barrier = SOLVING.central_barrier
    farthest = SOLVING.inwards * np.fmin(upper - lower, 1)
    pressed = 1 / (np.abs(pushes) / barrier + 1 / farthest)
    unpressed = np.fmin(np.sqrt(barrier), farthest)
    below = np.where(pushes < 0, pressed, unpressed)
    above = np.where(pushes > 0, pressed, unpressed)
    values = np.clip(values, lower + below, upper - above)
    slacks = np.where(upper - values < values - lower, upper - values, lower - values)
    return values, np.where(lower < upper, barrier / slacks, 0)


def starting_point(
    program: Scaled, multipliers: np.ndarray | None, skipped: np.ndarray, branches: list[Branch]
) -> _ipopt.Point:
    """Without the `skipped` states and their equations."""
    decisions = program.decisions
    states = program.nlp.states
    z = program.guess
    if multipliers is None:
        z[states:] += DESCENDING.nudge * np.random.default_rng(0).uniform(-1, 1, decisions.count)
        return _ipopt.Point(np.delete(z, skipped))
    multipliers = multipliers * program.row_units / program.units.objective
    pushes = -program.nlp.gradient(z, multipliers).by_unknown[states:]
    if Branch.CENTRED in branches:
        z[states:], pushes = _centred(program, pushes)
    else:
        pushes *= decisions.values == np.where(pushes > 0, decisions.upper, decisions.lower)
    rows = np.append(np.delete(multipliers[:-1], skipped), np.zeros(len(decisions.ceilings)))
    return _ipopt.Point(np.delete(z, skipped), rows, np.append(np.zeros(states - len(skipped)), pushes))
