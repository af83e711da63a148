"""The march through given segments: at each, apply the impulses that fire, and then let the stepper cross it.

Here a vector `x` holds the states and then the cost so far, and samples are (segments, samples, states + 1).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._errors import EquationError
from ..._interrupts import check_time
from ..._message import Message, Time
from ...modeling._definition import Definition
from ...modeling._functions import call
from .._faults import check_sign
from .._piecewise import SAMPLES, Piecewise
from .._segment import POWERS, REGIME, START, coefficients, jump_function, timing
from ._stall import explain_stall
from ._stepper import Stepper, StepperMode

_LEAST_TERMS = 7  # controls are padded to this many, so that one compiled segment serves most policies


@dataclass(frozen=True, eq=False)
class Run:
    """An integrated policy. `accrued[k, i]` is the running cost so far, at each sample of `states`."""

    states: Piecewise
    accrued: np.ndarray

    @staticmethod
    def of_samples(edges: np.ndarray, samples: np.ndarray) -> Run:
        return Run(Piecewise(edges, samples[:, :, :-1]), samples[:, :, -1])

    @property
    def joined(self) -> Piecewise:
        """The states, and then the cost so far."""
        return Piecewise(self.states.edges, np.dstack([self.states.values, self.accrued]))


class InitialValueProblem(NamedTuple):
    """What is to be integrated, and how well. The definition has no delays, but may have delayed inputs."""

    definition: Definition
    p: np.ndarray
    controls: Piecewise
    rtol: float
    deadline: float = math.inf
    mode: StepperMode = StepperMode.FOLLOW_TROUGHS

    def stepper(self, terms: int) -> Stepper:
        return Stepper(self.definition, self.p, terms, self.rtol, self.deadline, self.mode)

    def initial_vector(self, start: float) -> np.ndarray:
        x = np.append(self.definition.initial_state(self.p), 0.0)
        self._check_finite(x, "initial value of", start)
        return x

    def apply_impulses(self, x: np.ndarray, timing_row: np.ndarray, fires: np.ndarray) -> None:
        """Change `x` by the impulses that fire at the start of a segment."""
        numbers = np.concatenate([[timing_row[START]], timing_row[REGIME], fires, self.p])
        x[:-1] = call(jump_function(self.definition), x[:-1], numbers)[0]
        self._check_finite(x, "impulse on", timing_row[START])

    def _check_finite(self, x: np.ndarray, cause: str, t: float) -> None:
        finite = np.isfinite(x)
        if not finite.all():
            name = self.definition.states[finite.argmin()]
            raise EquationError(Message(f"The {cause} `{name}` is not a number at t = ", Time(t), "."))


class Feedback(NamedTuple):
    """Controls that are constant on each segment, and are decided as it begins.

    For a march, `decide` must also write them into the policy: delays and error messages read them there.
    """

    columns: list[int]
    decide: Callable[[int, np.ndarray], np.ndarray]  # from a segment's index and its first states, to their values


def march(
    ivp: InitialValueProblem, edges: np.ndarray, earlier: Run | None = None, feedback: Feedback | None = None
) -> Run:
    """Integrate on these segments, none of which may hide a brief event. Those that `earlier` has are copied."""
    definition = ivp.definition
    terms = max(ivp.controls.terms, _LEAST_TERMS)
    timing_rows = timing(definition, edges)
    coefficient_rows = coefficients(ivp.controls, edges, terms)
    stepper = ivp.stepper(terms)
    fires = definition.schedule.firing(edges)
    has_impulse = np.asarray(fires.any(axis=1))

    samples = np.empty((len(edges) - 1, SAMPLES, len(definition.states) + 1))
    is_known = np.zeros(len(samples), dtype=bool)
    if earlier is not None:
        is_known, earlier_segment = earlier.states.matching_segments(edges)
        samples[is_known] = earlier.joined.values[earlier_segment[is_known]]

    with np.errstate(all="ignore"):
        for k in np.flatnonzero(~is_known).tolist():
            check_time(ivp.deadline)
            samples[k, 0] = samples[k - 1, -1] if k else ivp.initial_vector(edges[0])
            x = samples[k, 0]  # a view: the first sample is to be the state after any impulse
            if has_impulse[k]:
                ivp.apply_impulses(x, timing_rows[k], fires[k])
            if feedback is not None:  # its controls are constant, so only the power 0 has a coefficient
                coefficient_rows[k, POWERS, feedback.columns] = 0.0
                coefficient_rows[k, 0, feedback.columns] = feedback.decide(k, x[:-1])
            later_samples = stepper.cross(x, timing_rows[k], coefficient_rows[k], past=samples[:k])
            if later_samples is None:
                # A compartment that has gone negative is the likelier cause, and the more useful to report.
                check_sign(definition, ivp.p, ivp.controls, Piecewise(edges[: k + 1], samples[:k, :, :-1]))
                raise explain_stall(stepper.stall, definition, ivp.p, ivp.controls, x, edges[k], edges[k + 1])
            samples[k, 1:] = later_samples
    return Run.of_samples(edges, samples)
