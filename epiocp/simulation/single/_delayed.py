"""The march of one policy with delayed inputs: the method of steps, for a batch of one."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..._interrupts import check_time
from .._faults import check_sign
from .._method_of_steps import History, MethodOfSteps
from .._piecewise import SAMPLES, Piecewise, lobatto
from .._segment import LOWER, POWERS, START, UPPER, WIDTH
from ._march import Feedback, InitialValueProblem, Run
from ._stall import explain_stall


def march_with_delays(
    ivp: InitialValueProblem, edges: np.ndarray, earlier: Run | None = None, feedback: Feedback | None = None
) -> Run:
    """As `march`, on `edges` and as many more as the method of steps needs."""

    def review(k: int, x: np.ndarray) -> None:
        if feedback is not None:
            feedback.decide(k, x[0, :-1])

    x = ivp.initial_vector(edges[0])
    known = None if earlier is None else earlier.joined
    with np.errstate(all="ignore"):
        steps = MethodOfSteps(ivp.definition, [ivp.controls], edges, ivp.rtol)
        past = steps.march(x[None], _SingleMember(ivp), known, review=None if feedback is None else review)
    samples = past.samples[:, :, 0]
    return Run(Piecewise(past.edges.copy(), samples[..., :-1].copy()), samples[..., -1].copy())


class _SingleMember:
    """The stepper, as a `SegmentIntegrator`. Its arrays have an axis for the members, of length 1."""

    def __init__(self, ivp: InitialValueProblem) -> None:
        self._ivp = ivp
        self._stepper = ivp.stepper(terms=SAMPLES)

    def jump(self, x: np.ndarray, time: np.ndarray) -> np.ndarray:
        fires = self._ivp.definition.schedule.firing_at(time[START])
        self._ivp.apply_impulses(x[0], time, fires)
        return x

    def cross(self, x: np.ndarray, time: np.ndarray, powers: np.ndarray, past: History) -> np.ndarray:
        ivp = self._ivp
        check_time(ivp.deadline)
        history = past.samples[:, :, 0]
        later = self._stepper.cross(x[0], time, powers[0], history)
        if later is not None:
            return np.concatenate([x, later])[:, None]

        check_sign(ivp.definition, ivp.p, ivp.controls, Piecewise(past.edges, history[..., :-1]))
        start = time[START]
        end = start + time[WIDTH]
        inputs = _as_piecewise(powers[0], start, end)
        raise explain_stall(self._stepper.stall, ivp.definition, ivp.p, inputs, x[0], start, end)


def _as_piecewise(powers: np.ndarray, start: float, end: float) -> Piecewise:
    """The inputs on one segment, from its `coefficients`."""
    samples = polyval(2 * lobatto(SAMPLES) - 1, powers[POWERS]).T
    return Piecewise(np.array([start, end]), np.clip(samples, powers[LOWER], powers[UPPER])[None])
