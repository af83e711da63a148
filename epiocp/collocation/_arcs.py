"""The arcs of a policy, and the switches between them. In this module `u` has the controls by point."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from ..modeling._definition import Definition
from ._mesh import Mesh
from ._spline import gradual_controls

_BOUND_TOLERANCE = 1e-4  # of the range of a control's values: nearer than this to a bound, it is on it
_SLOPE_TOLERANCE = 1e-3  # of a `max_change`: a slope that is nearer than this to it is at it
_SMALLEST_JUMP = 0.15  # of the range of a control's values: a smaller step between two free arcs is no switch


class Arc(IntEnum):
    """What holds a control throughout an interval."""

    FREE = 0
    LOWER = 1
    UPPER = 2
    RISING = 3  # as fast as its `max_change` allows
    FALLING = 4


def arcs(definition: Definition, mesh: Mesh, u: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """The `Arc` of each interval and control."""
    lower, upper = bounds
    tolerance = _BOUND_TOLERANCE * np.ptp(u, axis=(0, 1))
    steepest = np.where(gradual_controls(definition), (1 - _SLOPE_TOLERANCE) * definition.max_changes, np.inf)
    slopes = (u[:, -1] - u[:, 0]) / mesh.widths[:, None]
    conditions = {
        Arc.LOWER: u.max(axis=1) <= lower + tolerance,
        Arc.UPPER: u.min(axis=1) >= upper - tolerance,
        Arc.RISING: slopes >= steepest,
        Arc.FALLING: slopes <= -steepest,
    }
    return np.select(list(conditions.values()), list(conditions), default=Arc.FREE)


def jumps(u: np.ndarray) -> np.ndarray:
    """By inner edge and control: whether the control jumps there."""
    steps = np.abs(u[1:, 0] - u[:-1, -1])
    smallest = _SMALLEST_JUMP * np.ptp(u, axis=(0, 1))
    # A control that is constant on each interval steps along a smooth arc too, but by steps of like size.
    padded = np.pad(steps, ((1, 1), (0, 0)))
    neighbouring_steps = padded[:-2] + padded[2:]
    return np.asarray(steps > np.maximum(smallest, neighbouring_steps))


def switches(kinds: np.ndarray, u: np.ndarray) -> np.ndarray:
    """By inner edge and control: whether the control goes on to another of these `kinds` of arc there, or jumps."""
    return np.asarray((kinds[1:] != kinds[:-1]) | jumps(u))


def switching_edges(
    definition: Definition, mesh: Mesh, u: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]
) -> np.ndarray:
    """By inner edge and control: whether the control goes on to another arc there, or jumps."""
    return switches(arcs(definition, mesh, u, bounds), u)
