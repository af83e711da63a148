"""One control of a solution, sampled, and the times at which it meets a bound."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from ._resting import ON_BOUND, is_residue
from ._switching import Switching

LONGEST_SMEAR = 4e-3  # of the horizon, over which a mesh may spread a jump: a few of the pieces beside a switch
_NEAR_BOUND = 100 * ON_BOUND  # of a control's range. Its approach is timed from here, at each tenfold step.
# The last step takes this share of the time of the one before, or less, if the control really arrives: 0.1 along a
# line, and 0.32 along a parabola. In a tail that only fades it takes about as long.
_SHARP_RATIO = 0.4
_LARGEST_MESH_STEP = 0.1  # of a control's range: by this much a mesh may cut the corner that a clipped control has
_LARGEST_BEND = 0.1  # of a jump: an arc that bends by less, over the width of a smear, can be continued up to it
_SMEAR_SAMPLES = 1001  # for the control's mean over a smeared jump


class Junction(NamedTuple):
    t: float
    before: float
    after: float


class Approach(NamedTuple):
    """How a control comes to a bound, forwards or backwards in time."""

    time: float
    is_sharp: bool  # whether it arrives, and does not only fade towards it


class SampledControl:
    """The arrays are by sample, on the Hamiltonian's grid. A `direction` is 1 forwards in time, and -1 backwards."""

    def __init__(self, switching: Switching, column: int) -> None:
        definition = switching.solution.definition
        self._all = switching
        self._column = column
        self._schedule = definition.schedule
        self.t, self._inside, self.weights = switching.grid
        self.u = switching.u[:, column]
        self.switching = switching.on_grid[:, column]
        self.gross = switching.slopes.gross[:, column]
        self._curvature = switching.slopes.second[:, column]
        self.lower = float(switching.lower[column])
        self.upper = float(switching.upper[column])
        self.range = float(np.ptp(self.u))
        self.span = float(self.t[-1] - self.t[0])
        self.is_held = bool(definition.held[column])
        self.is_pointwise = not self.is_held and bool(np.isinf(definition.max_changes[column]))

    def is_residue(self, samples: slice, bound: float) -> bool:
        return is_residue(self._all.solution, self.u[samples] - bound, self.gross[samples], self.weights[samples])

    def follows_minimiser(self, samples: slice) -> bool:
        """Whether H is convex there, and its minimiser is nearer to the control than half of the control's range."""
        return bool((np.abs(self.switching[samples]) < self._curvature[samples] * self.range / 2).all())

    def is_on_bound(self, value: float) -> bool:
        return min(value - self.lower, self.upper - value) <= ON_BOUND * self.range

    def across_breaks(self, samples: slice, bound: float) -> list[float]:
        """The values that the control jumps from or to, where a stay on `bound` begins or ends at a break."""
        values = []
        for own, outside in ((samples.start, samples.start - 1), (samples.stop - 1, samples.stop)):
            is_edge = 0 <= outside < len(self.t) and self.t[outside] == self.t[own]
            is_jump = is_edge and abs(self.u[outside] - bound) > _NEAR_BOUND * self.range
            if is_jump and self._has_break(self.t[own], self.t[own]):
                values.append(float(self.u[outside]))
        return values

    def junction(self, sample: int, bound: float, direction: int, interior: slice) -> Junction:
        """From an `interior` arc to one on `bound`, of which `sample` is the first in that direction."""
        time, value = self._meeting(sample, bound, direction, interior)
        time = float(np.clip(time, self.t[0], self.t[-1]))
        if self.is_on_bound(value) and abs(value - bound) > ON_BOUND * self.range:
            value = self._mean_of_chatter(time, interior)
        if direction > 0:
            return Junction(time, before=value, after=bound)
        return Junction(time, before=bound, after=value)

    def approach(self, sample: int, bound: float, direction: int) -> Approach:
        """To an arc on `bound`, of which `sample` is the first in that direction.

        The times of a power law's tenfold steps are a geometric series, whose sum is the time of arrival.
        """
        shares = np.geomspace(_NEAR_BOUND, ON_BOUND, 3)
        far, near, nearest = (self._time_within(share * self.range, sample, bound, direction) for share in shares)
        first_step = abs(near - far)
        last_step = abs(nearest - near)
        if last_step > _SHARP_RATIO * first_step:
            return Approach(nearest, is_sharp=first_step + last_step <= LONGEST_SMEAR * self.span)
        remainder = last_step**2 / (first_step - last_step) if last_step else 0.0
        arrival = nearest + direction * remainder
        # Within the error of that sum, a break is likelier: a control that acts late dies out one lag before the end.
        edges = self._schedule.edges(self.t[-1])
        edge = edges[np.abs(edges - arrival).argmin()]
        return Approach(float(edge) if abs(edge - arrival) <= remainder / 2 else arrival, is_sharp=True)

    def _meeting(self, sample: int, bound: float, direction: int, interior: slice) -> tuple[float, float]:
        """The time, and the control's value on the interior's side of it."""
        time = self.t[sample]
        outside = sample - direction
        step = abs(self.u[outside] - bound) if self.t[outside] == time else 0.0
        # At a break of the schedule, even a small step is real.
        if step and self._has_break(time, time):
            return time, float(self.u[outside])
        crossing = self._minimiser_crossing(sample, bound, direction)
        if crossing is not None and crossing != time:
            return crossing, bound
        value = float(self.u[outside])
        if step <= _NEAR_BOUND * self.range:
            time = self.approach(sample, bound, direction).time
            value = bound
        if self.is_pointwise and not self.follows_minimiser(interior):
            return self._sharpened(time, value, bound, direction, interior)
        return time, value

    def _mean_of_chatter(self, time: float, interior: slice) -> float:
        """For an `interior` arc that is on a bound at its end, `time`: its mean over twice the length of that stay."""
        u = self.u[interior]
        distances = np.abs(self.t[interior] - time)
        has_left = np.abs(u - u[distances.argmin()]) > ON_BOUND * self.range
        reach = max(2 * distances[has_left].min(initial=self.span), LONGEST_SMEAR * self.span)
        is_near = distances <= reach
        return float(np.average(u[is_near], weights=self.weights[interior][is_near]))

    def _has_break(self, start: float, end: float) -> bool:
        breaks = self._schedule.breaks
        slack = self._schedule.slack
        return bool(((breaks >= min(start, end) - slack) & (breaks <= max(start, end) + slack)).any())

    def _sharpened(
        self, time: float, value: float, bound: float, direction: int, interior: slice
    ) -> tuple[float, float]:
        """A jump to a singular or a boundary arc may be smeared, and ring. Then that arc is continued up to the jump.

        The time is that which keeps the control's mean.
        """
        width = LONGEST_SMEAR * self.span
        clear = time - direction * width * np.arange(1, 4)
        if not self.t[interior][0] < clear[-1] < self.t[interior][-1] or self._has_break(time, clear[-1]):
            return time, value
        near, middle, far = self._at(clear)
        continued = np.clip(2 * near - middle, self.lower, self.upper)
        jump = abs(continued - bound)
        is_straight = abs(near - 2 * middle + far) <= _LARGEST_BEND * jump
        is_jump = jump > _LARGEST_MESH_STEP * self.range
        if not is_straight or not is_jump or abs(continued - value) <= 2 * _NEAR_BOUND * self.range:
            return time, value
        mean = self._at(np.linspace(clear[0], time, _SMEAR_SAMPLES)).mean()
        share_before_jump = (mean - bound) / ((near + continued) / 2 - bound)
        return clear[0] + direction * width * share_before_jump, float(continued)

    def _at(self, t: np.ndarray, inside: np.ndarray | None = None) -> np.ndarray:
        return self._all.solution.controls(t, inside)[:, self._column]

    def _time_within(self, distance: float, sample: int, bound: float, direction: int) -> float:
        """The last time before `sample`, in this direction, at which the control is that far from the bound."""
        earlier = np.arange(sample)[::-1] if direction > 0 else np.arange(sample + 1, len(self.t))
        beyond = earlier[np.abs(self.u[earlier] - bound) > distance]
        if not len(beyond):
            return float(self.t[earlier[-1]])

        def excess(t: np.ndarray, inside: np.ndarray) -> np.ndarray:
            return np.abs(self._at(t, inside) - bound) - distance

        return self._root(excess, min(beyond[0], beyond[0] + direction))

    def _minimiser_crossing(self, sample: int, bound: float, direction: int) -> float | None:
        """Where the minimiser of H passes the bound, if it does so plainly while the control is near.

        The costates place that better than the control does, whose polynomial may round the kink off.
        """
        is_near = np.abs(self.u - bound) <= _LARGEST_MESH_STEP * self.range
        far = np.flatnonzero(~is_near)
        around = slice(far[far < sample].max(initial=0), far[far > sample].min(initial=len(self.t) - 1) + 1)
        if not self.is_pointwise:
            return None
        outwards = -1 if bound == self.lower else 1
        curvature = np.where(self._curvature[around] > 0, self._curvature[around], np.nan)
        overshoots = outwards * (self.u[around] - self.switching[around] / curvature - bound)
        # Each crossing is the earlier of two samples, between which it passes in this direction.
        crossings = around.start + np.flatnonzero(direction * np.diff(np.sign(overshoots)) > 0)
        if not len(crossings) or np.nanmax(overshoots) <= _NEAR_BOUND * self.range:
            return None

        def overshoot(t: np.ndarray, inside: np.ndarray) -> np.ndarray:
            slope = self._all(t, inside)[:, self._column]
            curvature = self._all.hamiltonian.slopes(t, inside).second[:, self._column]
            return np.asarray(self._at(t, inside) - slope / curvature - bound)

        return self._root(overshoot, crossings[np.abs(crossings - sample).argmin()])

    def _root(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray], sample: int) -> float:
        """Of a function of `t` and `inside` that changes sign between this sample and the next."""
        inside = self._inside[sample : sample + 1]

        def at(time: float) -> float:
            return float(function(np.array([time]), inside)[0])

        start, end = self.t[sample : sample + 2]
        if start == end or not at(start) * at(end) < 0:  # it jumps, or is 0 at a sample but for rounding
            return float(start if abs(at(start)) <= abs(at(end)) else end)
        return float(brentq(at, start, end, xtol=self._schedule.slack))
