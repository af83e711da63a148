"""SciPy's LSODA across one segment, watched, so that it stops in good time and can say where."""

from __future__ import annotations

import math
import warnings
from functools import cache, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..modeling._definition import Definition
from ._piecewise import SAMPLES, lobatto
from ._segment import Call, check_time, rates_function

HUGE = 1e250
_MARGIN = 30  # its error is about this many times that of the one-step methods, at the same tolerance
_GLANCE = 5_000  # calls between two looks for rounding
_WATCH, _MOST_CALLS = 50_000, 20_000_000  # its pace is checked this often, against this many calls a segment
_CANCELLED = 1e-6  # a rate this much smaller than its terms is their difference
_EPSILON = float(np.finfo(float).eps)
_NOISE = 1e3 * _EPSILON  # with room for LSODA's margin, and for the rounding of several terms
_LEAST_ERROR = 1e-296  # it divides by this, and must then not overflow
_RESTARTS = 3


class Stall(NamedTuple):
    """Where it gave up: its last finite point and, if it met one there, a point without finite rates."""

    share: float  # of the segment
    x: np.ndarray
    rates: np.ndarray  # per segment
    undefined: tuple[float, np.ndarray] | None


class _Stalled(Exception):
    pass


def _jacobian(definition: Definition, terms: int) -> Any:
    """Finite differences will not do: their steps underflow for a state that is nearly `TINY`."""

    def build() -> Any:
        rates = rates_function(definition, terms)
        point, numbers = rates.sx_in()
        return ca.Function(
            "jacobian", [point, numbers], [ca.densify(ca.jacobian(rates(point, numbers), point)[:-1, :-1])]
        )

    return definition.cached(("rates jacobian", terms), build)


def _sizes(definition: Definition, terms: int, inputs: dict[int, np.ndarray], output: np.ndarray) -> Call:
    return Call(rates_function(definition, terms, sizes=True), inputs, output)


class Lsoda:
    """A vector holds the states and then the cost so far. `numbers` is read afresh at each call."""

    def __init__(self, definition: Definition, terms: int, numbers: np.ndarray, rtol: float, deadline: float) -> None:
        nonnegative = definition.nonnegative
        self._point, self._slopes = np.empty((2, len(nonnegative) + 2))
        self._matrix = np.empty((len(nonnegative) + 1,) * 2)  # (by which state, of whose rate)
        inputs = {0: self._point, 1: numbers}
        self._call = Call(rates_function(definition, terms), inputs, self._slopes)
        self._derivative = Call(_jacobian(definition, terms), inputs, self._matrix)
        self._sizes = cache(partial(_sizes, definition, terms, inputs, self._slopes))  # seldom needed
        self._least = np.where(np.append(nonnegative, False), 0.0, -np.inf)
        self._rtol, self._deadline = rtol, deadline
        self.noisy = False  # whether `rounding` has been needed

    def _rates(self, x: np.ndarray, share: float) -> np.ndarray:
        self._point[:-1], self._point[-1] = x, share
        self._call.unchecked()
        return self._slopes[:-1].copy()

    def _slopes_of_rates(self, x: np.ndarray, share: float) -> np.ndarray:
        self._point[:-1], self._point[-1] = x, share
        self._derivative.unchecked()
        return np.where(np.isfinite(self._matrix), self._matrix, 0.0)  # a root has no slope at 0

    def rounding(self, x: np.ndarray, share: float) -> np.ndarray:
        """The floor of each state whose rate is the difference of far larger terms, and 0 for the others."""
        rates, slopes = self._rates(x, share), np.abs(self._slopes_of_rates(x, share))
        sizes, damping = np.abs(x) @ slopes, np.maximum(np.diag(slopes), 1.0)
        # A window such as tanh - tanh cancels too, but is exactly 0, and harmless, until it is about to open.
        self._sizes().unchecked()
        terms = self._slopes[:-1].copy()
        later = np.abs([self._rates(x, min(share + ahead, 1.0)) - rates for ahead in (1e-3, 1e-2, 1e-1)]).max(axis=0)
        sizes = np.where(later > _EPSILON / 8 * terms, np.maximum(sizes, terms), sizes)
        cancelled = np.maximum(np.abs(rates), damping * np.abs(x)) < _CANCELLED * sizes
        return np.where(cancelled, _NOISE * sizes / (damping * self._rtol), 0.0)

    def cross(self, x: np.ndarray, floor: np.ndarray, clip: bool) -> np.ndarray | Stall:
        """With `clip`, the rates see no compartment below zero, where a root of it would have no value."""
        for _ in range(_RESTARTS):
            result = self._run(x, floor, clip)
            if (
                not isinstance(result, Stall)
                or not ((noise := self.rounding(result.x, result.share)) > 2 * floor).any()
            ):
                break
            floor, self.noisy = np.maximum(floor, noise), True
        return result

    def _run(self, x: np.ndarray, floor: np.ndarray, clip: bool) -> np.ndarray | Stall:
        from scipy.integrate import ODEintWarning, odeint

        finite = (0.0, x, np.zeros(len(x)))
        undefined: tuple[float, np.ndarray] | None = None
        calls, mark = 0, 0.0

        def rates(y: np.ndarray, share: float) -> np.ndarray:
            nonlocal calls, mark, finite, undefined
            state = np.maximum(y, self._least) if clip else y.copy()
            result, calls = self._rates(state, share), calls + 1
            if abs(sum(result.tolist())) < math.inf:
                finite = (share, state, result)
                if calls % _GLANCE == 0:
                    check_time(self._deadline)
                    slow = calls % _WATCH == 0 and share - mark < _WATCH / _MOST_CALLS
                    if slow or (self.rounding(state, share) > 2 * floor).any():
                        raise _Stalled
                    mark = mark if calls % _WATCH else share
                return result
            if not np.isfinite(state).all():
                raise _Stalled
            undefined = (share, state)
            if calls == 1 or np.abs(finite[1]).max() > HUGE or abs(share - finite[0]) < 1e-12:
                raise _Stalled
            return np.append(1e30 * (np.abs(finite[1]) + floor)[:-1], 0.0)  # so wrong that the step is rejected

        def slopes(y: np.ndarray, share: float) -> np.ndarray:
            return self._slopes_of_rates(np.maximum(y, self._least) if clip else y, share).T

        rtol = max(self._rtol / _MARGIN, 1e-13)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", ODEintWarning)
                # Its own first step is worked out from squares, which overflow under so low a floor.
                pace = np.abs(rates(x, 0.0)) / (np.abs(x) + floor)
                limits = {"tcrit": [1.0], "h0": math.sqrt(rtol) / np.clip(pace.max(), 1.0, HUGE), "mxstep": _MOST_CALLS}
                atol = np.maximum(rtol * floor, _LEAST_ERROR)
                samples = odeint(rates, x, lobatto(SAMPLES), Dfun=slopes, rtol=rtol, atol=atol, **limits)[1:]
            if np.isfinite(samples).all():
                return samples
        except (_Stalled, ODEintWarning):
            pass
        near = undefined is not None and abs(undefined[0] - finite[0]) < 1e-3
        return Stall(*finite, undefined if near else None)
