"""Dormand and Prince's pair of order 5(4) for many members at once, each in a lane with steps of its own.

A member that would hold the others up is dropped, for the caller to integrate alone. Errors are relative to each
state's own value, as in `_stepper`.
"""

from __future__ import annotations

import numpy as np

from ._lanes import Lanes
from ._piecewise import SAMPLES, lobatto
from ._segment import SOON, TINY, check_time, first_values

# Each row weighs the state at the start of the step, and then the stages. The last gives the state at its end.
_STAGES = [
    np.array(row)
    for row in (
        (1, 1 / 5),
        (1, 3 / 40, 9 / 40),
        (1, 44 / 45, -56 / 15, 32 / 9),
        (1, 19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
        (1, 9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
        (1, 35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
    )
]


def _summaries() -> np.ndarray:
    """Weights, as in `_STAGES`, for the five coefficients of the quartic across a step, and for its error."""
    start, first, *_, last = np.eye(8)
    rise = np.append(_STAGES[-1], 0) - start
    bulge = np.array(
        [0, -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
         701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423]
    )  # fmt: skip
    error = np.array([0, 71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
    return np.array(
        [start, first, 3 * rise - 2 * first - last + bulge, first + last - 2 * (rise + bulge), bulge, error]
    )


_SUMMARIES = _summaries()
_INNER = lobatto(SAMPLES)[1:-1, None]
_ROUND = 24  # steps between two looks at the lanes' progress
_ARRIVED = 1e-13
_SAFETY, _SHRINK, _GROW = 0.9, 0.1, 10.0


class Lockstep:
    """Crosses segments in turn. `y` is (states + 2, lanes): the states, the cost so far, and the segment's time.

    `needed` is, for each dropped lane, the steps that the segment seemed to need, and 0 for the others.
    """

    def __init__(self, rates: Lanes, nonnegative: np.ndarray, rtol: float, deadline: float) -> None:
        self._rates, self._nonnegative, self._rtol, self._deadline = rates, nonnegative[:, None], rtol, deadline
        size, lanes = rates.point.shape
        self._stages = np.zeros((8, size, lanes))
        self.y = self._stages[0]
        self._history = np.empty((_ROUND, len(_SUMMARIES), size, lanes))
        self._steps, self._ends = np.empty((2, _ROUND, lanes))
        self._wanted = np.full(lanes, np.inf)  # in the model's time
        self.needed = np.zeros(lanes)
        # What integrating one member alone costs, in steps of all the lanes, as measured on small models.
        self._alone = 1e-3 * rtol**-0.15 / (1e-4 + 5e-8 * size * lanes)

    def cross(self, width: float, ahead: float, stops: np.ndarray | None, samples: np.ndarray) -> None:
        """Fill `samples`, (lanes, samples, states + 1). `ahead` is the rest of the horizon, in such widths.

        No step passes one of `stops`, (stops, lanes), which are in the segment's time.
        """
        y, rates = self.y, self._rates
        y[np.abs(y) < TINY], y[-1] = 0.0, 0.0
        samples[:, 0] = y[:-1].T
        rates.point[...] = y
        slopes = rates().copy()
        # A compartment that is being emptied takes this many steps for as long as that lasts.
        emptying = np.where(self._nonnegative & (y[:-2] > 0), -slopes[:-2] / y[:-2], 0.0).max(axis=0)
        steps = np.where(np.isfinite(slopes.sum(axis=0) + y.sum(axis=0)), emptying / (4 * self._rtol**0.2), np.inf)
        self._drop(steps)
        wanted = np.minimum(np.minimum(self._wanted / width, 1 / np.maximum(steps, 1)), 1.0)
        wanted[np.isinf(self._wanted)] *= min(10 * self._rtol**0.2, 0.5)
        floor = first_values(y[:-1], self._soon)
        while True:
            check_time(self._deadline)
            # A dropped lane waits at the end, in a state that is quick to compute with.
            y[:, self.needed > 0] = 1.0
            before = y[-1].copy()
            taken = self._round(slopes, wanted, floor, stops)
            self._sample(taken, before, samples)
            left = 1 - y[-1]
            if not (left > _ARRIVED).any():
                break
            self._drop(np.where(left > _ARRIVED, left * _ROUND / (y[-1] - before), 0.0), min(ahead, 4.0))
        self._wanted = wanted * width
        samples[:, -1] = y[:-1].T

    def _soon(self, x: np.ndarray) -> np.ndarray:
        self._rates.point[:-1], self._rates.point[-1] = x, SOON
        return self._rates()[:-1]

    def _drop(self, steps: np.ndarray, segments: float = 1.0) -> None:
        """Drop the slowest lanes, as many as makes the whole cheapest. Each needs `steps` for so many `segments`."""
        steps = np.where(self.needed > 0, 0.0, steps)
        if steps.max() * segments > self._alone:
            order = np.argsort(-steps)
            costs = np.append(steps[order] * segments, 0.0) + self._alone * np.arange(len(steps) + 1)
            dropped = order[: costs.argmin()]
            self.needed[dropped] = steps[dropped]

    def _round(self, slopes: np.ndarray, wanted: np.ndarray, floor: np.ndarray, stops: np.ndarray | None) -> int:
        """Try up to `_ROUND` steps in every lane, and return how many. Updates its arguments but `stops`."""
        stages, rates, y, now = self._stages, self._rates, self.y, self.y[-1]
        flat, new, point = stages.reshape(8, -1), rates.point, rates.point.reshape(-1)
        for count in range(_ROUND):
            left = 1 - now
            going = left > _ARRIVED
            if not going.any():
                return count
            if stops is not None:
                left = np.minimum(left, np.where(stops > now + _ARRIVED, stops, 1.0).min(axis=0) - now)
            step = np.multiply(np.minimum(wanted, left), going, out=self._steps[count])
            np.multiply(slopes, step, out=stages[1])
            for index, weights in enumerate(_STAGES, 2):
                np.dot(weights, flat[:index], out=point)
                latest = rates()
                np.multiply(latest, step, out=stages[index])
            summary = self._history[count]
            np.dot(_SUMMARIES, flat, out=summary.reshape(len(summary), -1))
            errors, reached = np.abs(summary[-1, :-1]), np.abs(new[:-1])
            shares = errors / (np.maximum(np.abs(y[:-1]), reached) + floor)
            error = shares.max(axis=0) / self._rtol
            good = going & (error <= 1)
            if good.all():
                y[...], slopes[...] = new, latest
            else:
                # A state that leaves 0 at a kink has the same relative error after any step, so its floor is
                # what it reaches in a short one.
                if (born := (y[:-1] == 0) & (shares < 1) & (step < SOON)).any():
                    np.maximum(floor, reached, out=floor, where=born & (floor == TINY))
                np.copyto(y, new, where=good)
                np.copyto(slopes, latest, where=good)
            self._ends[count] = now
            proposed = step * np.fmin(np.fmax(_SAFETY * error**-0.2, _SHRINK), _GROW)
            # A step that was cut short says nothing against a longer one.
            np.copyto(wanted, proposed, where=going & ~(good & (step < wanted) & (proposed < wanted)))
        return _ROUND

    def _sample(self, taken: int, before: np.ndarray, samples: np.ndarray) -> None:
        """Interpolate the samples that the last `taken` steps, from the times `before`, have passed."""
        sample, lane = np.nonzero((_INNER > before) & (_INNER <= self.y[-1]))
        if not len(lane):
            return
        # A rejected step ends where the one before it did, so the first to reach a sample was accepted.
        step = (self._ends[:taken, None] < _INNER).sum(axis=0, dtype=np.uint8)[sample, lane]
        share = 1 - (self._ends[step, lane] - _INNER[sample, 0]) / self._steps[step, lane]
        quartic = self._history[step, :5, :-1, lane]  # (samples passed, powers, states + 1)
        powers = np.vander(share, 5, increasing=True)
        samples[lane, sample + 1] = (powers[:, None] @ quartic)[:, 0]
