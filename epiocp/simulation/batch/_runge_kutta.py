"""An adaptive, explicit Runge-Kutta method for many members at once, each in a lane with steps of its own.

The pair is Dormand and Prince's of order 5, or of order 8 at tight tolerances (`_tableaux.py`). A segment's time runs
from 0 to 1. Every lane tries a step of its own size h, and accepts it if

    error = max |local error| / (rtol (|y| + floor)) <= 1.

Its next step is h · safety · error^(-1/order), within limits. As in a single run, the error is relative to each state's
own value, and the floor is all but 0 unless the state starts from 0.

Steps are taken in rounds. After each, the samples that were passed are interpolated, and a member that would hold the
others up is dropped, for the caller to integrate alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._interrupts import check_time
from .._segment import SOON, TINY, floors_from_inflow
from ._lanes import LaneFunction
from ._step import DenseOutput, TrialStep
from ._tableaux import EIGHTH, FIFTH


@dataclass(frozen=True)
class _StepControl:
    high_order_rtol: float = 1e-5  # below this tolerance the eighth order is the cheaper
    high_order_margin: float = 4  # its steps are held this much tighter, for the sake of the samples inside them
    safety: float = 0.9
    least_factor: float = 0.1  # from one step's size to the next
    most_factor: float = 10.0
    first_step: float = 0.5  # of the first segment: the longest first step
    arrived: float = 1e-13  # of a segment: what may be left of it
    round_stages: int = 144  # between two looks at the lanes' progress
    slow_segments: float = 4.0  # a lane that is slow in one segment is taken to stay so for up to this many


@dataclass(frozen=True)
class _RunTimes:
    """Seconds, as measured on small models. Only their ratios matter."""

    alone: float = 1e-3  # for one member alone, times a power of the tolerance
    alone_power: float = -0.15
    stage: float = 1.5e-5  # for a stage in all the lanes, whatever their number
    stage_value: float = 1e-8  # and for each value in each lane


_STEP_CONTROL = _StepControl()
_RUN_TIMES = _RunTimes()


class BatchRungeKutta:
    """Crosses segments in turn. `y` is (states + 2, lanes): the states, the cost so far, and the segment's time.

    `steps_needed` is, for each dropped lane, the steps that its segment seemed to need, and 0 for the others.
    """

    def __init__(self, rates: LaneFunction, nonnegative: np.ndarray, rtol: float, deadline: float) -> None:
        size, lanes = rates.point.shape
        self._rates = rates
        self._nonnegative = nonnegative[:, None]
        self._deadline = deadline
        if rtol < _STEP_CONTROL.high_order_rtol:
            self._pair = EIGHTH
            self._rtol = rtol / _STEP_CONTROL.high_order_margin
        else:
            self._pair = FIFTH
            self._rtol = rtol

        self._trial = TrialStep(rates, self._pair)
        self._round_steps = _STEP_CONTROL.round_stages // (self._pair.end_stage + 1)
        self._dense = DenseOutput(self._pair, self._round_steps, size - 1, lanes)
        self._carried_h = np.full(lanes, np.inf)  # the next step, in the model's time; infinite before the first
        self.y = self._trial.y
        self.steps_needed = np.zeros(lanes)

        seconds_alone = _RUN_TIMES.alone * rtol**_RUN_TIMES.alone_power
        seconds_a_stage = _RUN_TIMES.stage + _RUN_TIMES.stage_value * size * lanes
        # The time that it takes to integrate one member alone, counted in steps of all the lanes.
        self._steps_for_one_alone = seconds_alone / (len(self._pair.stages) * seconds_a_stage)

    @property
    def dropped(self) -> np.ndarray:
        return self.steps_needed > 0

    def cross(self, width: np.ndarray, time_left: np.ndarray, stops: np.ndarray | None, samples: np.ndarray) -> None:
        """Cross one segment, and fill `samples`, (samples, states + 1, lanes).

        `width` and `time_left`, up to the end of the horizon, are in the model's time, by lane or one for all.
        A width may be 0. No step passes one of `stops`, (stops, lanes), which are in the segment's time.
        """
        y = self.y
        now = y[-1]
        y[np.abs(y) < TINY] = 0.0
        now[...] = 0.0
        samples[0] = y[:-1]
        self._rates.point[...] = y
        slopes = self._rates().copy()

        fewest_steps = self._fewest_steps(slopes)
        self._drop_slowest(fewest_steps)
        h = self._first_step(width, fewest_steps)
        floor = floors_from_inflow(y[:-1], self._rates_soon)

        while True:
            check_time(self._deadline)
            # A dropped lane waits at the end, in a state that is quick to compute with.
            np.copyto(y, 1.0, where=self.dropped)
            before = now.copy()
            taken = self._round(slopes, h, floor, stops)
            self._dense.interpolate(taken, before, now, samples)
            remaining = 1 - now
            going = remaining > _STEP_CONTROL.arrived
            if not going.any():
                break
            steps_left = np.where(going, remaining * taken / (now - before), 0.0)
            self._drop_slowest(steps_left, segments=np.fmin(time_left / width, _STEP_CONTROL.slow_segments))

        np.copyto(self._carried_h, h * width, where=width > 0)
        samples[-1] = y[:-1]

    def _fewest_steps(self, slopes: np.ndarray) -> np.ndarray:
        """By lane, the steps for this segment, if its compartments go on being emptied as fast as at the start."""
        x = self.y[:-2]
        filled = self._nonnegative & (x > 0)
        decay_rate = np.where(filled, -slopes[:-2] / x, 0.0).max(axis=0)
        defined = np.isfinite(slopes.sum(axis=0) + self.y.sum(axis=0))
        return np.where(defined, decay_rate / self._pair.efolds(self._rtol), np.inf)

    def _first_step(self, width: np.ndarray, fewest_steps: np.ndarray) -> np.ndarray:
        h = np.minimum(self._carried_h / width, 1 / np.maximum(fewest_steps, 1))
        h[np.isinf(self._carried_h)] *= min(self._pair.efolds(self._rtol), _STEP_CONTROL.first_step)
        return h

    def _rates_soon(self, x: np.ndarray) -> np.ndarray:
        self._rates.point[:-1] = x
        self._rates.point[-1] = SOON
        return self._rates()[:-1]

    def _drop_slowest(self, steps: np.ndarray, segments: np.ndarray | float = 1.0) -> None:
        """Drop as many lanes as makes the whole quickest, if each needs `steps` in each of so many `segments`."""
        steps = np.where(self.dropped, 0.0, steps)
        all_steps = steps * segments
        if all_steps.max() > self._steps_for_one_alone:
            slowest_first = np.argsort(-all_steps)
            # By the number that are dropped. The rest take as long as the slowest among them.
            time_together = np.append(all_steps[slowest_first], 0.0)
            time_alone = self._steps_for_one_alone * np.arange(len(steps) + 1)
            dropped = slowest_first[: (time_together + time_alone).argmin()]
            self.steps_needed[dropped] = steps[dropped]

    def _round(self, slopes: np.ndarray, next_h: np.ndarray, floor: np.ndarray, stops: np.ndarray | None) -> int:
        """Try a round of steps in every lane, and return how many. Updates `slopes`, `next_h` and `floor`."""
        trial = self._trial
        dense = self._dense
        now = self.y[-1]
        exponent = -1 / self._pair.order

        for count in range(self._round_steps):
            room = 1 - now
            going = room > _STEP_CONTROL.arrived
            going_count = np.count_nonzero(going)
            if not going_count:
                return count
            if stops is not None:
                next_stop = np.where(stops > now + _STEP_CONTROL.arrived, stops, 1.0).min(axis=0)
                room = np.minimum(room, next_stop - now)
            h = np.where(going, np.minimum(next_h, room), 0.0)

            trial.take(h, slopes, dense.terms[count])
            error = trial.error(floor, self._rtol)
            accepted = going & (error <= 1)
            accepted_count = np.count_nonzero(accepted)
            if accepted_count < going_count:
                self._raise_floor_at_kinks(floor, short=going & (h < SOON))

            mask = True if accepted_count == len(accepted) else accepted  # a copy with no mask is quicker
            np.copyto(self.y, trial.new_y, where=mask)
            np.copyto(slopes, trial.new_slopes, where=mask)
            dense.sizes[count] = h
            dense.ends[count] = now

            factor = np.fmax(_STEP_CONTROL.safety * error**exponent, _STEP_CONTROL.least_factor)
            proposed = h * np.fmin(factor, _STEP_CONTROL.most_factor)
            # A step that was cut short says nothing against a longer one.
            cut_short = accepted & (np.maximum(h, proposed) < next_h)
            np.copyto(next_h, proposed, where=going & ~cut_short)
        return self._round_steps

    def _raise_floor_at_kinks(self, floor: np.ndarray, short: np.ndarray) -> None:
        """A state that leaves 0 at a kink has the same relative error after any step, and would never be accepted.

        So its floor becomes what it reaches in a step that is `short`.
        """
        if not np.count_nonzero(short):
            return
        leaving_zero = (self.y[:-1] == 0) & (self._trial.relative_errors[0] < 1) & (floor == TINY)
        np.maximum(floor, np.abs(self._trial.new_y[:-1]), out=floor, where=short & leaving_zero)
