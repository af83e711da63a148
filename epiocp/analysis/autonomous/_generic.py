"""Numbers at which nothing happens to vanish or cancel. The signs of slopes there show the structure of a model."""

from __future__ import annotations

import numpy as np

from ._system import AutonomousSystem

_EMPTY_STATE = 1e-3  # of the largest initial value: the level of a state that starts empty
_INFECTED_STATE = 1e-4  # of the smallest uninfected state: the level of the infected
_ZERO_PARAMETER = 1e-3  # the value of a parameter that is 0
_PARAMETER_FACTOR = 0.97  # on the others, so that a share of 1 leaves something over
_CONTROL_SHARE = 0.137  # of the way to a control's bound: no round number, at which terms might cancel


def generic_state(system: AutonomousSystem) -> np.ndarray:
    """The initial state with something in every compartment, and few infected."""
    largest = np.abs(system.initial).max() or 1.0
    x = np.where(system.initial > 0, system.initial, _EMPTY_STATE * largest)
    x[system.infected] = _INFECTED_STATE * x[system.uninfected].min(initial=largest)
    return x


def generic_controls(system: AutonomousSystem) -> np.ndarray:
    """Every control a little way from off, so that whatever it does shows."""
    lower, upper = system.definition.bounds(system.p)
    off = system.definition.off(system.p)
    room_above = np.minimum(upper - off, 1)
    room_below = np.maximum(lower - off, -1)
    return off + _CONTROL_SHARE * np.where(upper > off, room_above, room_below)


def generic_system(system: AutonomousSystem) -> AutonomousSystem:
    """The system with generic controls and parameters."""
    p = np.where(system.p == 0, _ZERO_PARAMETER, _PARAMETER_FACTOR * system.p)
    return system.with_numbers(generic_controls(system), p)
