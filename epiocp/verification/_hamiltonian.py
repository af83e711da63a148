"""Pontryagin's principle: what a control could gain, instant by instant, by minimising H = L + λ·f.

A brief change of a control from u to v, for a time dt, changes the cost by (H(v) − H(u)) dt. So to first order the
most that it could gain is the gap, ∫ (H − min H) dt.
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


def _bounds(lagrangian: Lagrangian) -> tuple[np.ndarray, np.ndarray]:
    return lagrangian.transcription.definition.bounds(lagrangian.transcription.guess.p)


def firmly_convex(curvatures: np.ndarray, bounds: tuple[np.ndarray, np.ndarray], scale: float) -> np.ndarray:
    """By control: whether H is convex throughout, and by enough to matter beside a cost of this `scale`."""
    curvatures = curvatures[:, 1:]
    convex = (curvatures >= 0).all(axis=(0, 1)) & (curvatures > 0).any(axis=(0, 1))
    firm = curvatures.sum(axis=(0, 1)) * (bounds[1] - bounds[0]) ** 2 > EXPANDING.regular_curvature * scale
    return np.asarray(convex & firm)


def regular_controls(lagrangian: Lagrangian, scale: float) -> np.ndarray:
    """Those that are `firmly_convex`, and can be chosen at each instant."""
    transcription = lagrangian.transcription
    pointwise = pointwise_controls(transcription.definition, transcription.guess.p)
    return np.asarray(firmly_convex(lagrangian.curvatures, _bounds(lagrangian), scale) & pointwise)


def concave_controls(lagrangian: Lagrangian, of_cost: bool = False) -> np.ndarray:
    """Those in which H, or else the cost alone, is concave at some time."""
    lower, upper = _bounds(lagrangian)
    if of_cost:
        lagrangian = replace(lagrangian, multipliers=np.append(0 * lagrangian.multipliers[:-1], 1))
    curvatures = lagrangian.curvatures[:, 1:]
    # A phase of no length may come out a rounding error below 0, which turns the sign of all in it.
    concave = curvatures < -EXPANDING.sure_sign * np.abs(curvatures).max(axis=(0, 1))
    return np.asarray(concave.any(axis=(0, 1)) & (lower < upper))


def convex_gap(lagrangian: Lagrangian, u: np.ndarray, slopes: np.ndarray, chosen: np.ndarray) -> Gap:
    """By the parabola that has these `slopes` at `u`, for the `chosen` controls.

    `best` is its minimiser with no bounds. That is smooth in time, so clipping its polynomial puts each kink in place.
    """
    lower, upper = _bounds(lagrangian)
    slopes = slopes[:, 1:] * chosen
    curvatures = lagrangian.curvatures[:, 1:].clip(min=0)
    newton = np.where(slopes == 0, 0, -slopes / curvatures)
    step = np.clip(newton, lower - u[:, 1:], upper - u[:, 1:]) * (slopes != 0)
    gain = np.where(np.isinf(step), np.inf, -step * (slopes + curvatures * step / 2))
    best = lagrangian.transcription.mesh.scheme.from_nodes @ (u[:, 1:] + np.where(np.isinf(newton), step, newton))
    return Gap(np.where(chosen, best, u), np.pad(gain, ((0, 0), (1, 0), (0, 0))))


def _reachable(lagrangian: Lagrangian, control: int, level: float) -> np.ndarray:
    """By point, how far a control can go towards `level` before it meets a constraint that contains it."""
    transcription = lagrangian.transcription
    z = lagrangian.z
    places = transcription.u[..., control]
    there = z.copy()
    there[places] = level
    before = transcription.excess(z)
    after = transcription.excess(there)
    shares = np.where(after > np.maximum(before, 0), before / (before - after), 1)
    return np.asarray(z[places] + shares.min(axis=2, initial=1).clip(min=0) * (level - z[places]))


def concave_gap(lagrangian: Lagrangian, chosen: np.ndarray) -> Gap:
    """A concave H may be lower at a far bound, though it rises at first."""
    transcription = lagrangian.transcription
    z = lagrangian.z
    u = z[transcription.u]
    best = u.copy()
    gain = np.zeros(u.shape)
    if not chosen.any():
        return Gap(best, gain)
    # The far value keeps the path constraints by itself, so their terms are left out of H.
    multipliers = lagrangian.multipliers.copy()
    multipliers[transcription.check_rows] = 0
    bare = Lagrangian(transcription, z, multipliers)
    concave = np.asarray((lagrangian.curvatures[:, 1:] < 0).all(axis=1))
    for control in np.flatnonzero(chosen).tolist():
        for level in (side[control] for side in _bounds(lagrangian) if np.isfinite(side[control])):
            far = _reachable(lagrangian, control, level)
            fall = -bare.leap(control, far) * concave[:, None, control]
            lower = fall > gain[..., control]
            best[lower, control] = far[lower]
            gain[lower, control] = fall[lower]
    return Gap(best, gain)
