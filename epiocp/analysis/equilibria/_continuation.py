"""Following one branch of equilibria, by pseudo-arclength continuation (Keller 1977).

Each step predicts along the tangent, and corrects by Newton's method in the plane at right angles to it, so that a
fold is passed like any other point. A step that fails is halved, and after one that succeeds the length doubles.
Lengths are in the coordinates of `BranchEquations`, in which the whole range measures 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from ..._interrupts import check_interrupt
from ._branch_equations import E_FOLDS, BranchEquations, CurvePoint

FAINT = 1e-12  # the share of its population at which a compartment's branch begins and ends
FAINT_UNDER_ROUNDING = 1e-7  # the same where its rate has cancelling terms: a little over the root of the precision


@dataclass(frozen=True)
class ArclengthSettings:
    longest_step: float = 0.01  # so that a branch has at least a hundred points across the range
    first_step: float = 0.0025
    standstill: float = 1e-3  # a coordinate with a smaller share of the tangent all but stands still
    standstill_step: float = 0.1  # the longest while the value does so, as it does where a compartment vanishes
    shortest_step: float = 1e-10
    least_cosine: float = 0.99  # between the tangents at a step's two ends
    corner_step: float = 100  # times the shortest step: the one that is taken past a corner
    closing: float = 5  # a loop closes if its first point is so many times further ahead than aside
    most_points: int = 5000


SETTINGS = ArclengthSettings()


class CurveEnd(Enum):
    """Why continuation stopped."""

    END_OF_RANGE = auto()
    VANISHES = auto()  # some compartments go to 0, so the branch meets one on a smaller face
    UNBOUNDED = auto()
    CLOSED_LOOP = auto()
    LOST = auto()  # no step succeeds, or there are too many


class HalfBranch(NamedTuple):
    """The points from a first one to one end of its branch."""

    points: list[CurvePoint]
    end: CurveEnd


def follow_branch(equations: BranchEquations, first: CurvePoint) -> HalfBranch:
    """The branch from `first`, in the direction of its tangent, to its end."""
    points = [first]
    step = SETTINGS.first_step
    while len(points) < SETTINGS.most_points:
        check_interrupt()
        current = points[-1]
        if step >= SETTINGS.shortest_step:
            following = _predict_and_correct(equations, current, step)
            if following is None:
                step /= 2
                continue
        else:
            following = _step_past_corner(equations, current)
            if following is None:
                break

        if len(points) > 2 and _passes(first, current, step):
            return HalfBranch([*points, first], CurveEnd.CLOSED_LOOP)
        points.append(following)
        end = _end_at(equations, following)
        if end is not None:
            return HalfBranch(points, end)

        value_stands_still = abs(following.tangent[-1]) < SETTINGS.standstill
        longest = SETTINGS.standstill_step if value_stands_still else SETTINGS.longest_step
        step = min(2 * max(step, SETTINGS.shortest_step), longest)
    return HalfBranch(points, CurveEnd.LOST)


def _predict_and_correct(equations: BranchEquations, current: CurvePoint, step: float) -> CurvePoint | None:
    """One step, which stops short at an end of the range. None if it is too long to be sure of the branch."""
    z, tangent = current
    predicted = z + step * tangent
    if 0 < predicted[-1] < 1:
        corrected = equations.correct(predicted, normal=tangent)
    else:
        end_of_range = 1.0 if predicted[-1] >= 1 else 0.0
        predicted = z + (end_of_range - current.position) / tangent[-1] * tangent
        predicted[-1] = end_of_range
        corrected = equations.correct_at_position(predicted)
        if corrected is not None:
            corrected = CurvePoint(corrected.z, corrected.tangent * np.sign(tangent[-1]))

    if corrected is None or not 0 <= corrected.position <= 1:
        return None
    if np.linalg.norm(corrected.z - predicted) > step / 2:
        return None
    turns_little = corrected.tangent @ tangent >= SETTINGS.least_cosine
    # At a kink of a minimum or a maximum the tangent turns however short the step.
    is_at_kink = step < math.sqrt(SETTINGS.shortest_step)
    return corrected if turns_little or is_at_kink else None


def _step_past_corner(equations: BranchEquations, current: CurvePoint) -> CurvePoint | None:
    """A step past a corner so sharp that the branch leaves it backwards. It need only go on in any one coordinate."""
    z, tangent = current
    length = SETTINGS.corner_step * SETTINGS.shortest_step
    farthest = SETTINGS.longest_step * SETTINGS.standstill
    for k in np.argsort(-np.abs(tangent)):
        if tangent[k] == 0:
            continue
        normal = np.sign(tangent[k]) * np.eye(len(z))[k]
        is_position = k == len(z) - 1
        direction = normal if is_position else tangent / max(abs(tangent[k]), SETTINGS.standstill)
        corrected = equations.correct(z + length * direction, normal)
        if corrected is not None and 0 < corrected.position < 1 and np.linalg.norm(corrected.z - z) < farthest:
            return corrected
    return None


def _passes(target: CurvePoint, current: CurvePoint, step: float) -> bool:
    """Whether a step from `current` goes past `target`."""
    offset = target.z - current.z
    ahead = offset @ current.tangent
    if not 0 < ahead <= step:
        return False
    aside = np.linalg.norm(offset - ahead * current.tangent)
    return aside < ahead / SETTINGS.closing


def _end_at(equations: BranchEquations, point: CurvePoint) -> CurveEnd | None:
    """Why the branch ends at `point`, if it does."""
    if point.position in (0, 1):
        return CurveEnd.END_OF_RANGE
    falling = equations.is_logarithm & (point.tangent[:-1] < -SETTINGS.standstill)
    faint = E_FOLDS * point.z[:-1] < math.log(FAINT)
    if (falling & faint).any() and abs(point.tangent[-1]) < equations.span.resolution(point.position):
        return CurveEnd.VANISHES
    faint_under_rounding = E_FOLDS * point.z[:-1] < math.log(FAINT_UNDER_ROUNDING)
    if (falling & faint_under_rounding).any() and equations.has_cancelling_terms(point.z, falling):
        return CurveEnd.VANISHES
    if np.abs(equations.state(point.z) / equations.sizes).max() > 1 / FAINT:
        return CurveEnd.UNBOUNDED
    return None
