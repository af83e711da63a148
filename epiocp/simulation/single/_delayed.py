"""The march of one policy with delayed inputs: the method of steps, for a batch of one."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyval

from ..._interrupts import check_time
from .._faults import check_sign
from .._method_of_steps import MethodOfSteps, PastSegments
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

    def jump(self, x: np.ndarray, timing_row: np.ndarray) -> np.ndarray:
        fires = self._ivp.definition.schedule.firing_at(timing_row[START])
        self._ivp.apply_impulses(x[0], timing_row, fires)
        return x

    def cross(
        self, x: np.ndarray, timing_row: np.ndarray, coefficient_row: np.ndarray, past: PastSegments
    ) -> np.ndarray:
        ivp = self._ivp
        check_time(ivp.deadline)
        past_samples = past.samples[:, :, 0]
        later_samples = self._stepper.cross(x[0], timing_row, coefficient_row[0], past_samples)
        if later_samples is not None:
            return np.concatenate([x, later_samples])[:, None]

        check_sign(ivp.definition, ivp.p, ivp.controls, Piecewise(past.edges, past_samples[..., :-1]))
        start = timing_row[START]
        end = start + timing_row[WIDTH]
        inputs = _as_piecewise(coefficient_row[0], start, end)
        raise explain_stall(self._stepper.stall, ivp.definition, ivp.p, inputs, x[0], start, end)


def _as_piecewise(coefficient_row: np.ndarray, start: float, end: float) -> Piecewise:
    """The inputs on one segment, from its `coefficients`."""
    samples = polyval(2 * lobatto(SAMPLES) - 1, coefficient_row[POWERS]).T
    return Piecewise(np.array([start, end]), np.clip(samples, coefficient_row[LOWER], coefficient_row[UPPER])[None])
