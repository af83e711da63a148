"""Pontryagin's principle: what a control could gain, instant by instant, by minimising H = L + λ·f.

A brief change of a control from u to v, for a time dt, changes the cost by (H(v) − H(u)) dt. So to first order the
most that it could gain is the gap, ∫ (H − min H) dt.

The start of an interval has no weight in that integral, so only the nodes, `[:, 1:]`, are looked at.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..collocation._spline import pointwise_controls
from ..sensitivity._lagrangian import Lagrangian
from ._settings import EXPANDING


class Gap(NamedTuple):
    """By point and control: the `best` value, and the `gain` of taking it for that point's share of the time."""

    best: np.ndarray
    gain: np.ndarray


def regular_controls(lagrangian: Lagrangian, scale: float) -> np.ndarray:
    """By control: whether H is `strictly_convex` in it, and it can be chosen at each instant."""
    transcription = lagrangian.transcription
    pointwise = pointwise_controls(transcription.definition, transcription.guess.p)
    return np.asarray(strictly_convex(lagrangian.curvatures, _bounds(lagrangian), scale) & pointwise)


def strictly_convex(curvatures: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], scale: float) -> np.ndarray:
    """By control: whether H is convex throughout, and by enough to matter beside a cost of this `scale`."""
    lower, upper = bounds
    at_nodes = curvatures[:, 1:]
    convex = (at_nodes >= 0).all(axis=(0, 1)) & (at_nodes > 0).any(axis=(0, 1))
    cost_of_whole_range = at_nodes.sum(axis=(0, 1)) * (upper - lower) ** 2
    return np.asarray(convex & (cost_of_whole_range > EXPANDING.regular_curvature * scale))


def concave_controls(lagrangian: Lagrangian, *, of_cost: bool = False) -> np.ndarray:
    """By control: whether H, or else the cost alone, is concave in it at some time."""
    lower, upper = _bounds(lagrangian)
    if of_cost:
        objective_only = np.zeros(len(lagrangian.multipliers))
        objective_only[-1] = 1
        lagrangian = replace(lagrangian, multipliers=objective_only)
    curvatures = lagrangian.curvatures[:, 1:]
    # A phase of no length may come out a rounding error below 0, which turns the sign of all in it.
    concave = curvatures < -EXPANDING.sure_sign * np.abs(curvatures).max(axis=(0, 1))
    return np.asarray(concave.any(axis=(0, 1)) & (lower < upper))


def convex_gap(lagrangian: Lagrangian, u: np.ndarray, slopes: np.ndarray, chosen: np.ndarray) -> Gap:
    """The gap of the `chosen` controls, with H taken as the parabola that has these `slopes` at `u`.

    `best` is its minimiser with no bounds. That is smooth in time, so clipping its polynomial puts each kink in place.
    """
    lower, upper = _bounds(lagrangian)
    at_nodes = u[:, 1:]
    gradients = np.where(chosen, slopes[:, 1:], 0)
    curvatures = lagrangian.curvatures[:, 1:].clip(min=0)
    stationary = gradients == 0
    newton_step = np.where(stationary, 0, -gradients / curvatures)
    bounded_step = np.where(stationary, 0, np.clip(newton_step, lower - at_nodes, upper - at_nodes))
    fall = -bounded_step * (gradients + curvatures * bounded_step / 2)
    gain_at_nodes = np.where(np.isinf(bounded_step), np.inf, fall)

    # Where H is linear, its only minimiser is on a bound.
    best_at_nodes = at_nodes + np.where(np.isinf(newton_step), bounded_step, newton_step)
    best = lagrangian.transcription.mesh.scheme.from_nodes @ best_at_nodes
    return Gap(best=np.where(chosen, best, u), gain=np.pad(gain_at_nodes, ((0, 0), (1, 0), (0, 0))))


def concave_gap(lagrangian: Lagrangian, chosen: np.ndarray) -> Gap:
    """The gap of the `chosen` controls at their bounds. A concave H may be lower at one, though it rises at first."""
    transcription = lagrangian.transcription
    best = lagrangian.z[transcription.u]
    gain = np.zeros(best.shape)
    if not chosen.any():
        return Gap(best, gain)

    # The far value keeps the path constraints by itself, so their terms are left out of H.
    multipliers = lagrangian.multipliers.copy()
    multipliers[transcription.check_rows] = 0
    unconstrained = replace(lagrangian, multipliers=multipliers)
    concave = np.asarray((lagrangian.curvatures[:, 1:] < 0).all(axis=1))  # by interval and control
    lower, upper = _bounds(lagrangian)
    for control in np.flatnonzero(chosen).tolist():
        for bound in (lower[control], upper[control]):
            if not np.isfinite(bound):
                continue
            far_values = _furthest_feasible(lagrangian, control, bound)
            fall = -unconstrained.hamiltonian_rise(control, far_values)
            better = concave[:, None, control] & (fall > gain[..., control])
            best[better, control] = far_values[better]
            gain[better, control] = fall[better]
    return Gap(best, gain)


def _furthest_feasible(lagrangian: Lagrangian, control: int, bound: float) -> np.ndarray:
    """By point, how far a control can go towards `bound` before it meets a constraint that contains it."""
    transcription = lagrangian.transcription
    z = lagrangian.z
    places = transcription.u[..., control]
    z_at_bound = z.copy()
    z_at_bound[places] = bound
    before = transcription.excess(z)
    after = transcription.excess(z_at_bound)

    # Each constraint's excess is taken to be linear along the way.
    is_met = after > np.maximum(before, 0)
    shares_by_constraint = np.where(is_met, before / (before - after), 1)
    shares = shares_by_constraint.min(axis=2, initial=1).clip(min=0)
    return np.asarray(z[places] + shares * (bound - z[places]))


def _bounds(lagrangian: Lagrangian) -> tuple[np.ndarray, np.ndarray]:
    transcription = lagrangian.transcription
    return transcription.definition.bounds(transcription.guess.p)
