"""LSODA across one segment, with Radau in reserve: watched, so that it stops in good time and can say where."""

from __future__ import annotations

import math
import warnings
from functools import cache, partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...modeling._definition import Definition
from .._piecewise import SAMPLES, lobatto
from .._segment import Call, check_time, rates_function

HUGE = 1e250
_MARGIN = 30  # its error is about this many times that of the one-step methods, at the same tolerance
_GLANCE = 5_000  # calls between two looks for rounding
_WATCH, _MOST_CALLS = 50_000, 20_000_000  # its pace is checked this often, against this many calls a segment
_CANCELLED = 1e-6  # a rate this much smaller than its terms is their difference
_EPSILON = float(np.finfo(float).eps)
_NOISE = 1e3 * _EPSILON  # with room for LSODA's margin, and for the rounding of several terms
_FAINT = 1e-6  # a coupling that moves a state by less than this share of itself, in a whole segment
_LEAST_ERROR = 1e-296  # it divides by this, and must then not overflow
_RESTARTS = 3
_STIFF = 1e5  # e-folds in one segment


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

    return definition.compiled.get(("rates jacobian", terms), build)


def _without_faint_couplings(jacobian: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Newton's iteration converges as fast without them.

    Pivoting knows nothing of the states' sizes. It would solve for a tiny state from the row of a large one that it
    feeds, and so drown it in that one's rounding.
    """
    least = (_FAINT + _NOISE * np.abs(jacobian.diagonal())) * sizes
    return np.where(np.abs(jacobian) * sizes < least[:, None], 0.0, jacobian)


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
        self._rtol = rtol
        self._deadline = deadline
        self.noisy = False  # whether `rounding` has been needed

    def _rates(self, x: np.ndarray, share: float) -> np.ndarray:
        self._point[:-1] = x
        self._point[-1] = share
        self._call.unchecked()
        return self._slopes[:-1].copy()

    def _slopes_of_rates(self, x: np.ndarray, share: float) -> np.ndarray:
        self._point[:-1] = x
        self._point[-1] = share
        self._derivative.unchecked()
        return np.where(np.isfinite(self._matrix), self._matrix, 0.0)  # a root has no slope at 0

    def _damping(self, x: np.ndarray, share: float) -> np.ndarray:
        return -np.diag(self._slopes_of_rates(x, share))

    def _creeping(self, before: tuple[float, np.ndarray], share: float, x: np.ndarray) -> bool:
        """Whether the calls since `before` took steps as short as the fastest state's time, though that had settled."""
        damping = self._damping(x, share)
        j = damping.argmax()
        efolds = damping[j] * (share - before[0])
        settled = abs(np.log(x[j] / before[1][j])) < 1e-3 * efolds
        return bool(damping[j] > _STIFF and settled and efolds < 2 * _GLANCE)

    def rounding(self, x: np.ndarray, share: float) -> np.ndarray:
        """The floor of each state whose rate is the difference of far larger terms, and 0 for the others."""
        rates = self._rates(x, share)
        slopes = np.abs(self._slopes_of_rates(x, share))
        sizes = np.abs(x) @ slopes
        damping = np.maximum(np.diag(slopes), 1.0)
        # A window such as tanh - tanh cancels too, but is exactly 0, and harmless, until it is about to open.
        self._sizes().unchecked()
        terms = self._slopes[:-1].copy()
        later = np.abs([self._rates(x, min(share + ahead, 1.0)) - rates for ahead in (1e-3, 1e-2, 1e-1)]).max(axis=0)
        sizes = np.where(later > _EPSILON / 8 * terms, np.maximum(sizes, terms), sizes)
        cancelled = np.maximum(np.abs(rates), damping * np.abs(x)) < _CANCELLED * sizes
        return np.where(cancelled, _NOISE * sizes / (damping * self._rtol), 0.0)

    def cross(self, x: np.ndarray, floor: np.ndarray, least: np.ndarray | None) -> np.ndarray | Stall:
        """The rates see no state below `least`, where a root or a quotient of it might have no value."""
        for _ in range(_RESTARTS):
            result = self._run(x, floor, least)
            if (
                not isinstance(result, Stall)
                or not ((noise := self.rounding(result.x, result.share)) > 2 * floor).any()
            ):
                break
            floor = np.maximum(floor, noise)
            self.noisy = True
        # LSODA starts as if nothing were stiff. On a very stiff course that is already settled it never learns better.
        if isinstance(result, Stall) and self._damping(result.x, result.share).max() > _STIFF:
            second = self._run(x, floor, least, implicit=True)
            result = result if isinstance(second, Stall) else second
        return result

    def _run(
        self, x: np.ndarray, floor: np.ndarray, least: np.ndarray | None, implicit: bool = False
    ) -> np.ndarray | Stall:
        from scipy.integrate import ODEintWarning, odeint, solve_ivp

        finite = (0.0, x, np.zeros(len(x)))
        undefined: tuple[float, np.ndarray] | None = None
        calls = 0
        mark = 0.0
        glanced = (0.0, x)

        def rates(y: np.ndarray, share: float) -> np.ndarray:
            nonlocal calls, mark, glanced, finite, undefined
            state = y.copy() if least is None else np.maximum(y, least)
            result = self._rates(state, share)
            calls = calls + 1
            if abs(sum(result.tolist())) < math.inf:
                finite = (share, state, result)
                if calls % _GLANCE == 0:
                    check_time(self._deadline)
                    slow = calls % _WATCH == 0 and share - mark < _WATCH / _MOST_CALLS
                    slow = slow or (calls > _WATCH if implicit else self._creeping(glanced, share, state))
                    if slow or (self.rounding(state, share) > 2 * floor).any():
                        raise _Stalled
                    mark = mark if calls % _WATCH else share
                    glanced = (share, state)
                return result
            if not np.isfinite(state).all():
                raise _Stalled
            undefined = (share, state)
            if calls == 1 or np.abs(finite[1]).max() > HUGE or abs(share - finite[0]) < 1e-12:
                raise _Stalled
            return np.append(1e30 * (np.abs(finite[1]) + floor)[:-1], 0.0)  # so wrong that the step is rejected

        def slopes(y: np.ndarray, share: float) -> np.ndarray:
            jacobian = self._slopes_of_rates(y if least is None else np.maximum(y, least), share).T
            return _without_faint_couplings(jacobian, np.abs(y) + floor)

        rtol = max(self._rtol / _MARGIN, 1e-13)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", ODEintWarning)
                # Its own first step is worked out from squares, which overflow under so low a floor.
                pace = np.abs(rates(x, 0.0)) / (np.abs(x) + floor)
                first = math.sqrt(rtol) / np.clip(pace.max(), 1.0, HUGE)
                atol = np.maximum(rtol * floor, _LEAST_ERROR)
                if implicit:
                    options: Any = {
                        "jac": lambda t, y: slopes(y, t),
                        "rtol": self._rtol,
                        "atol": atol,
                        "first_step": first,
                    }
                    run = solve_ivp(lambda t, y: rates(y, t), (0, 1), x, "Radau", lobatto(SAMPLES), **options)
                    samples = run.y.T[1:] if run.success else np.array(np.nan)
                else:
                    options = {"Dfun": slopes, "rtol": rtol, "atol": atol, "h0": first, "mxstep": _MOST_CALLS}
                    samples = odeint(rates, x, lobatto(SAMPLES), tcrit=[1.0], **options)[1:]
            if np.isfinite(samples).all():
                return samples
        except (_Stalled, ODEintWarning, ValueError):  # the last is Radau's, for a matrix that is not finite
            pass
        near = undefined is not None and abs(undefined[0] - finite[0]) < 1e-3
        return Stall(*finite, undefined if near else None)
