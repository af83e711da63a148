"""LSODA across one segment, with Radau in reserve.

SciPy's integrators neither stop in good time nor say where they failed, so they get a right-hand side that monitors
them, and raises if they stall.

1. Run LSODA.
2. If it stalls where the rate of a state is mostly rounding, raise that state's floor to the rounding, and run again.
3. If it stalls where the equations are very stiff, run Radau. LSODA starts as if nothing were stiff, and on a very
   stiff trajectory that has already settled it never learns better.

A vector holds the states and then the cost so far. The time `tau` runs from 0 to 1 over the segment.
"""

from __future__ import annotations

import math
import warnings
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..._interrupts import check_time
from ...modeling._definition import Definition
from ...modeling._functions import Call
from .._piecewise import SAMPLES, lobatto
from .._segment import rates_function
from .._settings import CANCELLING, MONITORING
from ._stall import HUGE, SegmentPoint, Stall

_EPSILON = float(np.finfo(float).eps)
_NOISE = CANCELLING.noise * _EPSILON


class Lsoda:
    """For the segments of one run. `numbers` are those of the segment, and are read afresh at each call."""

    def __init__(self, definition: Definition, terms: int, numbers: np.ndarray, rtol: float, deadline: float) -> None:
        self._system = _System(definition, terms, numbers, rtol)
        self._rtol = rtol
        self._deadline = deadline
        self.met_rounding = False  # whether a floor has had to be raised to `rounding_floor`

    def rounding_floor(self, x: np.ndarray) -> np.ndarray:
        """The floors that rounding sets, at the start of the segment."""
        return self._system.rounding_floor(x, tau=0.0)

    def cross(self, x: np.ndarray, floor: np.ndarray, least: np.ndarray | None) -> np.ndarray | Stall:
        """The samples after the first. The rates see no state below `least`, where a root might have no value."""
        for _ in range(MONITORING.restarts):
            result = self._run(x, floor, least, radau=False)
            if not isinstance(result, Stall):
                return result
            stall = result
            rounding = self._system.rounding_floor(stall.x, stall.tau)
            if not _is_too_low(floor, rounding):
                break
            floor = np.maximum(floor, rounding)
            self.met_rounding = True
        if self._system.damping(stall.x, stall.tau).max() > MONITORING.stiff:
            by_radau = self._run(x, floor, least, radau=True)
            if not isinstance(by_radau, Stall):
                return by_radau
        return stall

    def _run(self, x: np.ndarray, floor: np.ndarray, least: np.ndarray | None, *, radau: bool) -> np.ndarray | Stall:
        monitor = _Monitor(self._system, x, floor, least, self._deadline, radau=radau)
        lsoda_rtol = max(self._rtol / MONITORING.error_ratio, MONITORING.least_rtol)
        atol = np.maximum(lsoda_rtol * floor, MONITORING.least_atol)
        try:
            # SciPy works out its first step from squares, which overflow under so low a floor.
            relative_rates = np.abs(monitor.rates(x, 0.0)) / (np.abs(x) + floor)
            first_step = math.sqrt(lsoda_rtol) / np.clip(relative_rates.max(), 1.0, HUGE)
            if radau:
                samples = _by_radau(monitor, x, self._rtol, atol, first_step)
            else:
                samples = _by_lsoda(monitor, x, lsoda_rtol, atol, first_step)
        except _Stalled:
            return monitor.stall()
        return samples if np.isfinite(samples).all() else monitor.stall()


class _Stalled(Exception):
    """The integrator has failed, or is to be stopped."""


def _by_lsoda(monitor: _Monitor, x: np.ndarray, rtol: float, atol: np.ndarray, first_step: float) -> np.ndarray:
    from scipy.integrate import ODEintWarning, odeint

    options: Any = {"rtol": rtol, "atol": atol, "h0": first_step, "mxstep": MONITORING.most_calls, "tcrit": [1.0]}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", ODEintWarning)
            return odeint(monitor.rates, x, lobatto(SAMPLES), Dfun=monitor.jacobian, **options)[1:]
    except ODEintWarning:
        raise _Stalled from None


def _by_radau(monitor: _Monitor, x: np.ndarray, rtol: float, atol: np.ndarray, first_step: float) -> np.ndarray:
    from scipy.integrate import solve_ivp

    def rates(tau: float, y: np.ndarray) -> np.ndarray:
        return monitor.rates(y, tau)

    def jacobian(tau: float, y: np.ndarray) -> np.ndarray:
        return monitor.jacobian(y, tau)

    try:
        run = solve_ivp(
            rates, (0, 1), x, "Radau", lobatto(SAMPLES), jac=jacobian, rtol=rtol, atol=atol, first_step=first_step
        )
    except ValueError:  # its matrix is not finite
        raise _Stalled from None
    if not run.success:
        raise _Stalled
    return run.y.T[1:]


def _is_too_low(floor: np.ndarray, rounding: np.ndarray) -> bool:
    return bool((rounding > 2 * floor).any())


class _Monitor:
    """The right-hand side and the Jacobian for one run of an integrator, which they stop by raising `_Stalled`."""

    def __init__(
        self,
        system: _System,
        x: np.ndarray,
        floor: np.ndarray,
        least: np.ndarray | None,
        deadline: float,
        *,
        radau: bool,
    ) -> None:
        self._system = system
        self._floor = floor
        self._least = least
        self._deadline = deadline
        self._radau = radau
        self._calls = 0
        # The last point with finite rates. It is set at every call, where making a record would take too long.
        self._tau = 0.0
        self._x = x
        self._rates = np.zeros(len(x))
        self._undefined: SegmentPoint | None = None  # the last point without them
        self._last_check = SegmentPoint(0.0, x)
        self._tau_at_pace_check = 0.0

    def rates(self, y: np.ndarray, tau: float) -> np.ndarray:
        x = y.copy() if self._least is None else np.maximum(y, self._least)
        rates = self._system.rates(x, tau)
        self._calls += 1
        if not math.isfinite(sum(rates.tolist())):  # quicker than NumPy, on so few numbers
            return self._rates_to_reject(SegmentPoint(tau, x))
        self._tau = tau
        self._x = x
        self._rates = rates
        if self._calls % MONITORING.check_calls == 0:
            self._check_progress(SegmentPoint(tau, x))
        return rates

    def jacobian(self, y: np.ndarray, tau: float) -> np.ndarray:
        """Without the couplings that are too weak to matter: Newton's iteration converges as fast without them.

        Pivoting knows nothing of the states' sizes. It would solve for a tiny state from the row of a large one that it
        feeds, and so drown it in that one's rounding.
        """
        x = y if self._least is None else np.maximum(y, self._least)
        jacobian = self._system.jacobian(x, tau)
        jacobian = np.where(y < x, 0.0, jacobian)  # the rates do not feel a state that is below its least value
        sizes = np.abs(y) + self._floor
        least_effect = (MONITORING.weak_coupling + _NOISE * np.abs(jacobian.diagonal())) * sizes
        return np.where(np.abs(jacobian) * sizes < least_effect[:, None], 0.0, jacobian)

    def stall(self) -> Stall:
        undefined = self._undefined
        is_near = undefined is not None and abs(undefined.tau - self._tau) < MONITORING.nearby
        return Stall(self._tau, self._x, self._rates, undefined if is_near else None)

    def _rates_to_reject(self, point: SegmentPoint) -> np.ndarray:
        """In place of rates that are not finite, ones that make the integrator try a shorter step, if that can help."""
        if not np.isfinite(point.x).all():
            raise _Stalled
        self._undefined = point
        at_the_start = self._calls == 1
        exploding = np.abs(self._x).max() > HUGE
        no_shorter_step = abs(point.tau - self._tau) < MONITORING.shortest_retry
        if at_the_start or exploding or no_shorter_step:
            raise _Stalled
        rates = MONITORING.rejected_rate * (np.abs(self._x) + self._floor)
        rates[-1] = 0.0
        return rates

    def _check_progress(self, point: SegmentPoint) -> None:
        check_time(self._deadline)
        if self._calls % MONITORING.pace_calls == 0:
            if point.tau - self._tau_at_pace_check < MONITORING.pace_calls / MONITORING.most_calls:
                raise _Stalled
            self._tau_at_pace_check = point.tau
        if self._radau and self._calls > MONITORING.pace_calls:
            raise _Stalled
        if not self._radau and self._misses_stiffness(point):
            raise _Stalled
        if _is_too_low(self._floor, self._system.rounding_floor(point.x, point.tau)):
            raise _Stalled
        self._last_check = point

    def _misses_stiffness(self, point: SegmentPoint) -> bool:
        """Whether the steps since the last check were as short as the fastest state's time, though that had settled."""
        damping = self._system.damping(point.x, point.tau)
        fastest = damping.argmax()
        efolds = damping[fastest] * (point.tau - self._last_check.tau)
        moved = abs(np.log(point.x[fastest] / self._last_check.x[fastest]))
        settled = moved < MONITORING.settled * efolds
        short_steps = efolds < 2 * MONITORING.check_calls
        return bool(damping[fastest] > MONITORING.stiff and settled and short_steps)


def _jacobian_function(definition: Definition, terms: int) -> Any:
    """Finite differences will not do: their steps underflow for a state that is nearly `TINY`."""

    def build() -> Any:
        rates = rates_function(definition, terms)
        point, numbers = rates.sx_in()
        without_time = ca.jacobian(rates(point, numbers), point)[:-1, :-1]
        return ca.Function("jacobian", [point, numbers], [ca.densify(without_time)])

    return definition.compiled.get(("rates jacobian", terms), build)


class _System:
    """The equations of the segment, on arrays."""

    def __init__(self, definition: Definition, terms: int, numbers: np.ndarray, rtol: float) -> None:
        self._definition = definition
        self._terms = terms
        self._rtol = rtol
        size = len(definition.states) + 1
        self._point = np.empty(size + 1)  # the vector, and then the time
        self._output = np.empty(size + 1)
        self._transposed_jacobian = np.empty((size, size))  # CasADi stores by column
        self._inputs = {0: self._point, 1: numbers}
        self._rates_call = Call(rates_function(definition, terms), self._inputs, self._output)
        self._jacobian_call = Call(_jacobian_function(definition, terms), self._inputs, self._transposed_jacobian)

    @cached_property
    def _magnitudes_call(self) -> Call:
        """It is seldom needed, and so is compiled late."""
        return Call(rates_function(self._definition, self._terms, as_magnitudes=True), self._inputs, self._output)

    def _evaluate(self, call: Call, x: np.ndarray, tau: float) -> None:
        self._point[:-1] = x
        self._point[-1] = tau
        call.unchecked()

    def rates(self, x: np.ndarray, tau: float) -> np.ndarray:
        self._evaluate(self._rates_call, x, tau)
        return self._output[:-1].copy()

    def magnitudes(self, x: np.ndarray, tau: float) -> np.ndarray:
        """How large the rates would be if nothing in them cancelled."""
        self._evaluate(self._magnitudes_call, x, tau)
        return self._output[:-1].copy()

    def jacobian(self, x: np.ndarray, tau: float) -> np.ndarray:
        self._evaluate(self._jacobian_call, x, tau)
        finite = np.isfinite(self._transposed_jacobian)  # a root has no slope at 0
        return np.where(finite, self._transposed_jacobian, 0.0).T

    def damping(self, x: np.ndarray, tau: float) -> np.ndarray:
        """The rate at which each state relaxes, in e-folds per segment."""
        return -np.diag(self.jacobian(x, tau))

    def rounding_floor(self, x: np.ndarray, tau: float) -> np.ndarray:
        """The floor of each state whose rate is the difference of far larger terms, and 0 for the others.

        Rounding in its rate moves such a state by noise × terms / damping, which is then the least absolute error.
        """
        rates = self.rates(x, tau)
        slopes = np.abs(self.jacobian(x, tau))
        damping = np.maximum(np.diag(slopes), 1.0)
        terms = np.abs(x) @ slopes.T  # the size of those that depend on the states

        # A window such as tanh - tanh cancels too, but is exactly 0, and harmless, until it is about to open.
        magnitudes = self.magnitudes(x, tau)
        later = np.array([self.rates(x, min(tau + ahead, 1.0)) for ahead in CANCELLING.look_ahead])
        will_change = np.abs(later - rates).max(axis=0) > CANCELLING.least_change * _EPSILON * magnitudes
        terms = np.where(will_change, np.maximum(terms, magnitudes), terms)

        cancels = np.maximum(np.abs(rates), damping * np.abs(x)) < CANCELLING.share * terms
        return np.where(cancels, _NOISE * terms / (damping * self._rtol), 0.0)
