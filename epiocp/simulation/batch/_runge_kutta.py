"""An explicit Runge-Kutta pair for many members at once, each in a lane with steps of its own.

A member that would hold the others up is dropped, for the caller to integrate alone. Errors are relative to each
state's own value, as in `_stepper`.
"""

from __future__ import annotations

import numpy as np

from .._piecewise import SAMPLES, lobatto
from .._segment import SOON, TINY, check_time, first_values
from ._lanes import Lanes
from ._tableaux import EIGHTH, FIFTH

_HIGH_ORDER = 1e-5  # below this tolerance the eighth order is the cheaper
_EXTENSION = 4  # its steps are held this much tighter, for the sake of the samples inside them
_INNER = lobatto(SAMPLES)[1:-1, None]
_ROUND = 144  # stages between two looks at the lanes' progress
_ARRIVED = 1e-13
_SAFETY, _SHRINK, _GROW = 0.9, 0.1, 10.0


class Lockstep:
    """Crosses segments in turn. `y` is (states + 2, lanes): the states, the cost so far, and the segment's time.

    `needed` is, for each dropped lane, the steps that the segment seemed to need, and 0 for the others.
    """

    def __init__(self, rates: Lanes, nonnegative: np.ndarray, rtol: float, deadline: float) -> None:
        self._rates = rates
        self._nonnegative = nonnegative[:, None]
        self._deadline = deadline
        size, lanes = rates.point.shape
        self._pair = pair = EIGHTH if rtol < _HIGH_ORDER else FIFTH
        self._rtol = rtol / _EXTENSION if pair is EIGHTH else rtol
        self._stages = np.zeros((len(pair.stages) + 2, size, lanes))
        self.y = self._stages[0]
        steps = _ROUND // (pair.end + 1)
        self._history = np.empty((steps, (size - 1) * lanes, len(pair.extension)))
        self._steps, self._ends = np.empty((2, steps, lanes))
        self._wanted = np.full(lanes, np.inf)  # in the model's time
        self.needed = np.zeros(lanes)
        # What integrating one member alone costs, in steps of all the lanes, as measured on small models.
        self._alone = 1e-3 * rtol**-0.15 / (len(pair.stages) * (1.5e-5 + 1e-8 * size * lanes))

    def cross(self, width: float, ahead: float, stops: np.ndarray | None, samples: np.ndarray) -> None:
        """Fill `samples`, (samples, states + 1, lanes). `ahead` is the rest of the horizon, in such widths.

        No step passes one of `stops`, (stops, lanes), which are in the segment's time.
        """
        y = self.y
        rates = self._rates
        efolds = self._pair.efolds(self._rtol)
        y[np.abs(y) < TINY] = 0.0
        y[-1] = 0.0
        samples[0] = y[:-1]
        rates.point[...] = y
        slopes = rates().copy()
        # A compartment that is being emptied takes this many steps for as long as that lasts.
        emptying = np.where(self._nonnegative & (y[:-2] > 0), -slopes[:-2] / y[:-2], 0.0).max(axis=0)
        steps = np.where(np.isfinite(slopes.sum(axis=0) + y.sum(axis=0)), emptying / efolds, np.inf)
        self._drop(steps)
        wanted = np.minimum(np.minimum(self._wanted / width, 1 / np.maximum(steps, 1)), 1.0)
        wanted[np.isinf(self._wanted)] *= min(efolds, 0.5)
        floor = first_values(y[:-1], self._soon)
        while True:
            check_time(self._deadline)
            # A dropped lane waits at the end, in a state that is quick to compute with.
            np.copyto(y, 1.0, where=self.needed > 0)
            before = y[-1].copy()
            taken = self._round(slopes, wanted, floor, stops)
            self._sample(taken, before, samples)
            left = 1 - y[-1]
            if not (left > _ARRIVED).any():
                break
            self._drop(np.where(left > _ARRIVED, left * taken / (y[-1] - before), 0.0), min(ahead, 4.0))
        self._wanted = wanted * width
        samples[-1] = y[:-1]

    def _soon(self, x: np.ndarray) -> np.ndarray:
        self._rates.point[:-1] = x
        self._rates.point[-1] = SOON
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
        """Try a round of steps in every lane, and return how many. Updates its arguments but `stops`."""
        pair = self._pair
        rates = self._rates
        y = self.y
        now = self.y[-1]
        flat = self._stages.reshape(len(self._stages), -1)
        point = rates.point.reshape(-1)
        found = rates.result
        # With few lanes the time goes on NumPy's calls, so every view is made once, here.
        plan = [(weights, flat[: k + 2], self._stages[k + 2]) for k, weights in enumerate(pair.stages)]
        inner = plan[: pair.end + 1]
        outer = plan[pair.end + 1 :]
        new, latest = np.empty((2, *y.shape)) if outer else (rates.point, found)
        estimates = np.empty((len(pair.errors), *y.shape))
        shares = estimates[:, :-1]
        old = y[:-1]
        ahead = new[:-1]
        first = self._stages[1]
        used = flat[: pair.end + 3]
        own = flat[:, : old.size].T
        power = -1 / pair.order

        def take(stages: list[tuple[np.ndarray, np.ndarray, np.ndarray]], step: np.ndarray) -> None:
            for weights, earlier, stage in stages:
                weights.dot(earlier, point)
                rates.run()
                np.multiply(found, step, stage)

        for count, (history, step) in enumerate(zip(self._history, self._steps, strict=True)):
            left = 1 - now
            going = left > _ARRIVED
            if not (active := np.count_nonzero(going)):
                return count
            if stops is not None:
                left = np.minimum(left, np.where(stops > now + _ARRIVED, stops, 1.0).min(axis=0) - now)
            np.multiply(np.minimum(wanted, left), going, step)
            np.multiply(slopes, step, first)
            take(inner, step)
            if outer:
                new[...] = rates.point
                latest[...] = found
                take(outer, step)
            np.matmul(own, pair.extension.T, history)
            pair.errors.dot(used, estimates.reshape(len(estimates), -1))
            reached = np.abs(ahead)
            np.abs(shares, shares)
            shares /= np.maximum(np.abs(old), reached) + floor  # (estimates, states + 1, lanes)
            worst = np.maximum.reduce(shares, 1) / self._rtol
            # Hairer's blend of two estimates falls as the eighth power of the step.
            error = worst[0] ** 2 / np.hypot(worst[0], 0.1 * worst[1] + TINY) if outer else worst[0]
            good = going & (error <= 1)
            accepted = np.count_nonzero(good)
            # A state that leaves 0 at a kink has the same relative error after any step, so its floor is what
            # it reaches in a short one.
            if accepted < active and np.count_nonzero(short := going & (step < SOON)):
                np.maximum(floor, reached, out=floor, where=short & (old == 0) & (shares[0] < 1) & (floor == TINY))
            where = True if accepted == len(good) else good
            np.copyto(y, new, where=where)
            np.copyto(slopes, latest, where=where)
            self._ends[count] = now
            proposed = step * np.fmin(np.fmax(_SAFETY * error**power, _SHRINK), _GROW)
            # A step that was cut short says nothing against a longer one.
            np.copyto(wanted, proposed, where=going & ~(good & (np.maximum(step, proposed) < wanted)))
        return len(self._history)

    def _sample(self, taken: int, before: np.ndarray, samples: np.ndarray) -> None:
        """Interpolate the samples that the last `taken` steps, from the times `before`, have passed."""
        passed = (before < _INNER) & (self.y[-1] >= _INNER)  # (samples, lanes)
        if not len(some := np.flatnonzero(passed.any(axis=1))):
            return
        first = some[0]
        last = some[-1] + 1
        times = _INNER[first:last]
        count, lanes = samples.shape[1:]
        # A rejected step ends where the one before it did, so the first to reach a sample was accepted.
        step = (self._ends[: taken - 1, None] < times).sum(axis=0, dtype=np.uint8).astype(np.intp)
        place = step * lanes + np.arange(lanes)
        rest = (self._ends.take(place) - times) / self._steps.take(place)
        basis = np.ones((self._history.shape[2], *rest.shape))
        for power in range(1, len(basis)):
            np.multiply(basis[power - 1], 1 - rest if power % 2 else rest, out=basis[power])
        rows = (step * (count * lanes))[:, None] + np.arange(count * lanes).reshape(count, lanes)
        terms = self._history.reshape(-1, len(basis)).take(rows, axis=0)  # (samples, states + 1, lanes, powers)
        values = np.einsum("sjlp,slp->sjl", terms, np.ascontiguousarray(basis.transpose(1, 2, 0)))
        np.copyto(samples[first + 1 : last + 1], values, where=True if passed.all() else passed[first:last, None])
