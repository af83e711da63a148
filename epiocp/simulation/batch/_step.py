"""One trial step of an embedded Runge-Kutta pair in every lane, and the dense output of a round of such steps.

With few lanes the time goes on NumPy's calls. So every array and view is made once, and results are written in place.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._piecewise import SAMPLES, lobatto
from .._segment import TINY
from ._lanes import LaneFunction
from ._tableaux import Tableau

_INNER_TIMES = lobatto(SAMPLES)[1:-1, None]  # of the samples between a segment's ends
_LOW_ORDER_WEIGHT = 0.1  # of the third-order estimate, in Hairer's blend


class _Stage(NamedTuple):
    weights: np.ndarray
    earlier: np.ndarray  # y and the increments before this one, each flattened
    increment: np.ndarray  # where its own h k goes


class TrialStep:
    """A step from `y`, which is (states + 2, lanes): the states, the cost so far, and the segment's time.

    `take` leaves `y` as it is. It fills `new_y` and `new_slopes`, for the caller to accept or not.
    """

    def __init__(self, rates: LaneFunction, pair: Tableau) -> None:
        self._rates = rates
        self._pair = pair
        self._point = rates.point.reshape(-1)

        table = np.zeros((len(pair.stages) + 2, *rates.point.shape))  # y, h k₁, h k₂, ...
        flat = table.reshape(len(table), -1)
        self.y = table[0]
        self._first_increment = table[1]
        stages = [_Stage(weights, flat[: k + 2], table[k + 2]) for k, weights in enumerate(pair.stages)]
        self._main_stages = stages[: pair.end_stage + 1]
        self._extension_stages = stages[pair.end_stage + 1 :]
        self._error_terms = flat[: pair.errors.shape[1]]
        self._extension_terms = flat[:, : self.y[:-1].size].T

        # The last main stage is evaluated at the step's end. Its arrays will do, unless later stages overwrite them.
        self.new_y = np.empty_like(self.y) if self._extension_stages else rates.point
        self.new_slopes = np.empty_like(self.y) if self._extension_stages else rates.result

        estimates = np.empty((len(pair.errors), *self.y.shape))
        self._flat_estimates = estimates.reshape(len(estimates), -1)
        self.relative_errors = estimates[:, :-1]  # (estimates, states + 1, lanes), once `error` has been called

    def take(self, h: np.ndarray, slopes: np.ndarray, extension: np.ndarray) -> None:
        """Step by `h`, (lanes), from where the rates are `slopes`. The terms of the dense output go in `extension`."""
        np.multiply(slopes, h, self._first_increment)
        self._evaluate(self._main_stages, h)
        if self._extension_stages:
            self.new_y[...] = self._rates.point
            self.new_slopes[...] = self._rates.result
            self._evaluate(self._extension_stages, h)
        np.matmul(self._extension_terms, self._pair.extension.T, extension)

    def _evaluate(self, stages: list[_Stage], h: np.ndarray) -> None:
        rates = self._rates
        for weights, earlier, increment in stages:
            weights.dot(earlier, self._point)
            rates.run()
            np.multiply(rates.result, h, increment)

    def error(self, floor: np.ndarray, rtol: float) -> np.ndarray:
        """By lane, the largest local error, in units of rtol (|y| + floor)."""
        self._pair.errors.dot(self._error_terms, self._flat_estimates)
        relative = self.relative_errors
        np.abs(relative, relative)
        relative /= np.maximum(np.abs(self.y[:-1]), np.abs(self.new_y[:-1])) + floor
        worst = np.maximum.reduce(relative, axis=1) / rtol
        if len(worst) == 1:
            return worst[0]
        # Hairer's blend of two estimates falls as the eighth power of the step.
        fifth_order, third_order = worst
        return fifth_order**2 / np.hypot(fifth_order, _LOW_ORDER_WEIGHT * third_order + TINY)


class DenseOutput:
    """The record of a round of steps, from which the samples that they passed are interpolated."""

    def __init__(self, pair: Tableau, steps: int, values: int, lanes: int) -> None:
        self.terms = np.empty((steps, values * lanes, len(pair.extension)))
        self.sizes = np.empty((steps, lanes))
        self.ends = np.empty((steps, lanes))  # each lane's time after the step, whether that was accepted or not

    def interpolate(self, taken: int, before: np.ndarray, after: np.ndarray, samples: np.ndarray) -> None:
        """Fill those `samples`, (samples, values, lanes), that `taken` steps have passed from `before` to `after`."""
        passed = (before < _INNER_TIMES) & (after >= _INNER_TIMES)  # (inner samples, lanes)
        wanted = np.flatnonzero(passed.any(axis=1))
        if not len(wanted):
            return
        span = slice(wanted[0], wanted[-1] + 1)
        times = _INNER_TIMES[span]
        count, lanes = samples.shape[1:]

        # A rejected step ends where the one before it did, so the first to reach a sample was accepted.
        step = (self.ends[: taken - 1, None] < times).sum(axis=0, dtype=np.uint8).astype(np.intp)
        flat_index = step * lanes + np.arange(lanes)
        rest = (self.ends.take(flat_index) - times) / self.sizes.take(flat_index)
        basis = self._basis(rest)

        rows = (step * (count * lanes))[:, None] + np.arange(count * lanes).reshape(count, lanes)
        terms = self.terms.reshape(-1, basis.shape[-1]).take(rows, axis=0)  # (samples, values, lanes, terms)
        values = np.einsum("sjlp,slp->sjl", terms, basis)
        mask = True if passed.all() else passed[span, None]  # a copy with no mask is quicker
        np.copyto(samples[1:-1][span], values, where=mask)

    def _basis(self, rest: np.ndarray) -> np.ndarray:
        """1, s, s(1 - s), s²(1 - s), and so on, on a new last axis. `rest` is 1 - s."""
        basis = np.ones((self.terms.shape[-1], *rest.shape))
        for degree in range(1, len(basis)):
            factor = 1 - rest if degree % 2 else rest
            np.multiply(basis[degree - 1], factor, out=basis[degree])
        return np.ascontiguousarray(basis.transpose(1, 2, 0))
