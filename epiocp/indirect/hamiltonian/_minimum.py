"""The minimum of H over the box of the controls' bounds, at many instants at once.

If H is a sum of parabolas, it is each one's vertex, clipped. Otherwise it is found by a coordinate search. Arrays of
controls are (points, inputs).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._settings import MINIMISING
from ._hamiltonian import Hamiltonian, Points, Slopes


class ParabolaStep(NamedTuple):
    step: np.ndarray
    fall: np.ndarray


class PointwiseMinimum(NamedTuple):
    u: np.ndarray  # the minimiser
    gap: np.ndarray  # H - min H, by point


def minimise_parabola(slope: np.ndarray, curvature: np.ndarray, least: np.ndarray, most: np.ndarray) -> ParabolaStep:
    """Entry by entry, the d in [least, most] that minimises slope d + curvature d²/2, and the fall that it brings."""

    def fall(d: np.ndarray) -> np.ndarray:
        bending = np.where(curvature == 0, 0, curvature * d / 2)  # d may be infinite
        return np.nan_to_num(-d * (slope + bending), nan=0.0, posinf=np.inf)

    with np.errstate(all="ignore"):
        step = np.clip(-slope / curvature, least, most)
        convex = curvature > 0
        if not convex.all():
            better_end = np.where(fall(least) >= fall(most), least, most)
            to_end = np.where(fall(better_end) > 0, better_end, 0.0)
            step = np.where(convex, step, to_end)
        return ParabolaStep(step, np.maximum(fall(step), 0.0))


def minimise_hamiltonian(
    hamiltonian: Hamiltonian, points: Points, slopes: Slopes, bounds: tuple[np.ndarray, np.ndarray], fixed: np.ndarray
) -> PointwiseMinimum:
    """`slopes` are those at `points`. Inputs stay as they are wherever `fixed`, by input or by point and input."""
    lower = np.where(fixed, points.u, bounds[0])
    upper = np.where(fixed, points.u, bounds[1])
    if hamiltonian.closed_form:
        step, fall = minimise_parabola(slopes.by_control, slopes.curvature, lower - points.u, upper - points.u)
        return PointwiseMinimum(points.u + step, fall.sum(axis=1))
    return _CoordinateSearch(hamiltonian, points, slopes.value, lower, upper).run()


class _CoordinateSearch:
    """One control at a time. Each point keeps the best controls that have been tried there."""

    def __init__(
        self, hamiltonian: Hamiltonian, points: Points, values: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        self._hamiltonian = hamiltonian
        self._points = points
        self._first_values = values
        self._values = values.copy()
        self._u = points.u.copy()
        self._movable = np.flatnonzero((lower < upper).any(axis=0))
        reach = np.maximum(1.0, 2 * np.abs(points.u).max(axis=0))  # where there is no bound
        self._lower = np.where(np.isfinite(lower), lower, points.u - reach)
        self._upper = np.where(np.isfinite(upper), upper, points.u + reach)

    def run(self) -> PointwiseMinimum:
        for j in self._movable:
            self._scan(j)
        for j in self._movable:
            if self._hamiltonian.kinked[j]:
                self._close_in(j)
        for _ in range(MINIMISING.newton_rounds):
            before = self._values.copy()
            for j in self._movable:
                self._newton_step(j)
            latest_fall = (before - self._values).sum()
            whole_fall = (self._first_values - self._values).sum()
            if latest_fall <= MINIMISING.settled * whole_fall:
                break
        return PointwiseMinimum(self._u, self._first_values - self._values)

    def _scan(self, j: np.intp) -> None:
        """Across the whole range, since H may have several minima."""
        lower = self._lower[:, j]
        upper = self._upper[:, j]
        for share in np.linspace(0, 1, MINIMISING.scanned):
            self._try(j, lower + share * (upper - lower))

    def _close_in(self, j: np.intp) -> None:
        """By ever shorter moves to either side. Newton's steps would jump over a minimum that is a corner."""
        lower = self._lower[:, j]
        upper = self._upper[:, j]
        for halvings in MINIMISING.corner_halvings:
            here = self._u[:, j].copy()
            step = (upper - lower) / 2**halvings
            self._try(j, np.maximum(here - step, lower))
            self._try(j, np.minimum(here + step, upper))

    def _newton_step(self, j: np.intp) -> None:
        slopes = self._hamiltonian.slopes(replace(self._points, u=self._u))
        here = self._u[:, j].copy()
        least = self._lower[:, j] - here
        most = self._upper[:, j] - here
        step = minimise_parabola(slopes.by_control[:, j], slopes.curvature[:, j], least, most).step
        for length in MINIMISING.newton_lengths:
            self._try(j, here + length * step)

    def _try(self, j: np.intp, column: np.ndarray) -> None:
        trial = _with_column(self._u, j, column)
        values = self._hamiltonian.value(replace(self._points, u=trial))
        better = values < self._values - MINIMISING.rounding * np.abs(self._values)
        self._u[better] = trial[better]
        self._values[better] = values[better]


def bisect_to_minimum(
    hamiltonian: Hamiltonian, points: Points, j: np.intp, lower: float, upper: float
) -> tuple[np.ndarray, np.ndarray]:
    """At each point, the step in control j to a minimum of H, by bisection on ∂H/∂u, and whether that is a corner."""
    here = points.u[:, j]

    def slope(column: np.ndarray) -> np.ndarray:
        moved = replace(points, u=_with_column(points.u, j, column))
        return hamiltonian.slopes(moved).by_control[:, j]

    first_slope = slope(here)

    def narrowed(near: np.ndarray, far: np.ndarray, bisections: int) -> tuple[np.ndarray, np.ndarray]:
        for _ in range(bisections):
            middle = (near + far) / 2
            past_minimum = slope(middle) * first_slope <= 0
            near = np.where(past_minimum, near, middle)
            far = np.where(past_minimum, middle, far)
        return near, far

    reach = max(1.0, 2 * np.abs(here).max())  # where there is no bound
    lowest = lower if np.isfinite(lower) else here - reach
    highest = upper if np.isfinite(upper) else here + reach
    downhill_end = np.where(first_slope > 0, lowest, highest)
    near, far = narrowed(here, downhill_end, MINIMISING.bisections)
    wide_jump = np.abs(slope(far) - slope(near))

    # Across a corner the slope jumps by as much however narrow the bracket is.
    near, far = narrowed(near, far, MINIMISING.further_bisections)
    near_slope = slope(near)
    far_slope = slope(far)
    narrow_jump = np.abs(far_slope - near_slope)
    is_corner = (near_slope * far_slope <= 0) & (narrow_jump > wide_jump / 2)
    return near - here, is_corner


def _with_column(u: np.ndarray, j: np.intp, column: np.ndarray) -> np.ndarray:
    changed = u.copy()
    changed[:, j] = column
    return changed
