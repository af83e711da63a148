"""An iterate as one vector in a box, and a separable quadratic model of the merit in that vector."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from .._settings import QUASI_NEWTON
from ..hamiltonian._minimum import bisect_to_minimum, minimise_parabola
from ..passes._gradients import merit_by_knot, merit_by_parameter
from ..passes._grid import SweepIterate
from ..passes._sweep import PontryaginSweep


class DiagonalModel(NamedTuple):
    """The change in the merit after a step d, as Σ (gradient d + curvature d²/2). The curvatures are positive."""

    gradient: np.ndarray
    curvature: np.ndarray


class Unknowns:
    """The inputs at every node, then the knots that can move, then the free values.

    Attributes:
        start: The vector of the iterate that it was made from.
        lower: With `upper`, the box.
        input_count: How many of the unknowns are inputs.
    """

    def __init__(self, definition: Definition, iterate: SweepIterate) -> None:
        grid = iterate.grid
        free = {name: value for name, value in definition.free.items() if name != "final_time"}
        self._base = iterate
        self._knots = np.flatnonzero(grid.earliest < grid.latest)
        self._slots = np.array([slot for slot, name in enumerate(definition.slots) if name in free], dtype=int)
        self._shortest_phase = QUASI_NEWTON.knot_gap * definition.schedule.slack
        self._shortest_step = definition.schedule.slack

        lower, upper = iterate.bounds
        lower_inputs = np.where(iterate.bang_bang, iterate.u, lower).ravel()
        upper_inputs = np.where(iterate.bang_bang, iterate.u, upper).ravel()
        lower_values = np.array([value.lower for value in free.values()], dtype=float)
        upper_values = np.array([value.upper for value in free.values()], dtype=float)
        values = iterate.p[self._slots]
        self.start = np.concatenate([iterate.u.ravel(), grid.knots[self._knots], values])
        self.lower = np.concatenate([lower_inputs, grid.earliest[self._knots], lower_values])
        self.upper = np.concatenate([upper_inputs, grid.latest[self._knots], upper_values])
        self.input_count = iterate.u.size

        # A knot or a free value is taken to change the merit by about its size when it moves across half its range.
        knot_ranges = np.full(len(self._knots), grid.span)
        value_ranges = upper_values - lower_values
        value_ranges = np.where(np.isfinite(value_ranges), value_ranges, np.maximum(np.abs(values), 1.0))
        self._half_ranges = np.append(knot_ranges, value_ranges) / 2

    def iterate(self, vector: np.ndarray) -> SweepIterate | None:
        """None if the knots are out of order, or too near each other."""
        base = self._base
        u, times, values = np.split(vector, [self.input_count, self.input_count + len(self._knots)])
        p = base.p.copy()
        p[self._slots] = values
        grid = base.grid
        if len(times):
            knots = grid.knots.copy()
            knots[self._knots] = times
            grid = replace(grid, knots=knots)
            p[-1] = knots[-1]
            if np.diff(knots).min() < self._shortest_phase or grid.widths.min() < self._shortest_step:
                return None
        return replace(base, grid=grid, u=u.reshape(base.u.shape), p=p)

    def model(self, sweep: PontryaginSweep, merit_size: float) -> DiagonalModel:
        """For the controls this is H itself, so the model's minimum is the minimiser of H."""
        weights = sweep.grid.weights[:, None]
        slope, curvature = _parabolas_in_controls(sweep, merit_size)
        gradients = [(weights * slope).ravel()]
        if len(self._knots):
            gradients.append(merit_by_knot(sweep)[self._knots])
        if len(self._slots):
            gradients.append(merit_by_parameter(sweep)[self._slots])
        curvatures = np.append(weights * curvature, merit_size / self._half_ranges**2)
        return DiagonalModel(np.concatenate(gradients), curvatures)

    def predicted_falls(self, vector: np.ndarray, model: DiagonalModel) -> np.ndarray:
        """By how much each unknown could lower the merit from `vector`, as far as the model tells."""
        return minimise_parabola(model.gradient, model.curvature, self.lower - vector, self.upper - vector).fall


def _parabolas_in_controls(sweep: PontryaginSweep, merit_size: float) -> tuple[np.ndarray, np.ndarray]:
    """The slope and a positive curvature, (nodes, inputs), of parabolas that lead to the minimum of H."""
    slopes = sweep.backward.slopes
    lower, upper = sweep.iterate.bounds
    movable = lower < upper
    bounded = np.isfinite(upper - lower) & movable
    sizes = np.maximum(np.abs(sweep.iterate.u).max(axis=(0, 1)), 1.0)
    ranges = np.where(bounded, upper - lower, sizes)
    slope = np.where(movable, slopes.by_control, 0.0)

    # Where H is flat or concave its minimum is on a bound, and this curvature gives a step across the whole range.
    floor = np.abs(slope) / ranges + QUASI_NEWTON.least_curvature * merit_size / sweep.grid.span / ranges**2
    curvature = np.nan_to_num(slopes.curvature, nan=0.0, posinf=0.0, neginf=0.0)
    curvature = np.where(bounded | (curvature <= 0), np.maximum(curvature, floor), curvature)

    # Where the minimum of H is a corner, derivatives do not lead to it, but a parabola with its vertex there does.
    for j in np.flatnonzero(sweep.hamiltonian.cornered & movable):
        step, is_corner = bisect_to_minimum(sweep.hamiltonian, sweep.backward.points, j, lower[j], upper[j])
        distance = np.maximum(np.abs(step), QUASI_NEWTON.least_corner_distance * ranges[j])
        steeper = np.maximum(np.abs(slope[:, j]) / distance, curvature[:, j])
        curvature[:, j] = np.where(is_corner, steeper, curvature[:, j])
        slope[:, j] = np.where(is_corner, -step * curvature[:, j], slope[:, j])
    return slope, curvature
