"""The members of a batch, taken through the segments together: any impulse, then the equations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr
from .._delays import lagged_samples
from .._method_of_steps import MethodOfSteps, PastSegments
from .._piecewise import SAMPLES, Piecewise
from .._segment import START, WIDTH, jump_function, rates_function, timing_size
from ._lanes import LaneFunction
from ._runge_kutta import BatchRungeKutta

_CACHED_VALUES = 10_000  # states times lanes: a step's arrays then stay in the processor's cache
_LEAST_GROUP_LIMIT = 64  # lanes that may go together, however many the states


class SegmentInputs(NamedTuple):
    """What the equations are given on each segment. In each array, one member may stand for all."""

    timing: np.ndarray  # (members, segments, numbers): the start, the width and the regime
    coefficients: np.ndarray  # (members, segments, terms + 2, inputs): the policy's powers, then its bounds
    fires: np.ndarray  # (members, segments, impulses): which are applied as the segment begins

    @property
    def terms(self) -> int:
        return self.coefficients.shape[2] - 2


class BatchIntegrator:
    """Integrates each row of `p` in a lane, up to `end`. A member that is dropped must be finished alone.

    The policies have `terms` coefficients on a segment. No step passes one of `stops`, (stops, members).
    `samples` is always (members, segments, samples, states + 1), with the cost so far last.
    """

    def __init__(
        self,
        definition: Definition,
        p: np.ndarray,
        terms: int,
        stops: np.ndarray,
        end: np.ndarray | float,
        rtol: float,
        deadline: float,
    ) -> None:
        self._definition = definition
        self._p = p
        self._stops = stops
        self._end = end
        self._rtol = rtol

        rates = LaneFunction(definition, rates_function(definition, terms), len(p))
        timing_end = timing_size(definition)
        coefficients_end = timing_end + (terms + 2) * len(definition.inputs)
        self._timing = rates.numbers[:timing_end]
        self._coefficients = rates.numbers[timing_end:coefficients_end]
        rates.numbers[coefficients_end:] = p.T

        self._method = BatchRungeKutta(rates, definition.nonnegative, rtol, deadline)
        self._states = self._method.y[:-2]
        self._states_and_cost = self._method.y[:-1]
        self._states[...] = initial_states(definition, p)

    @property
    def steps_needed(self) -> np.ndarray:
        """By member that was dropped, the steps that its next segment needs; 0 for the others."""
        return self._method.steps_needed

    def drop(self, members: np.ndarray) -> None:
        """Leave these to be integrated alone, although they are not stiff."""
        self._method.steps_needed[members] = 1.0  # any positive number marks a lane as dropped

    def run(self, segments: SegmentInputs, samples: np.ndarray) -> np.ndarray:
        """Fill `samples`, and return how many segments each member crossed."""
        crossed = np.zeros(len(self._p), dtype=int)
        for k in range(samples.shape[1]):
            timing = segments.timing[:, k].T
            if segments.fires[:, k].any():
                self._apply_impulses(timing, segments.fires[:, k].T)
            self._cross_segment(timing, segments.coefficients[:, k], samples[:, k].transpose(1, 2, 0))
            dropped = self._method.dropped
            crossed[~dropped] += 1
            if dropped.all():
                break
        return crossed

    def _apply_impulses(self, timing: np.ndarray, fires: np.ndarray) -> None:
        """`timing` and `fires` have the lanes last."""
        jump = self._jump
        time_and_regime = np.delete(timing, WIDTH, axis=0)
        slots = self._p.shape[1]
        jump.point[...] = self._states
        jump.numbers[: len(time_and_regime)] = time_and_regime
        jump.numbers[len(time_and_regime) : -slots] = fires
        jump.numbers[-slots:] = self._p.T
        self._states[...] = jump()

    @cached_property
    def _jump(self) -> LaneFunction:
        return LaneFunction(self._definition, jump_function(self._definition), len(self._p))

    def _cross_segment(self, timing: np.ndarray, coefficients: np.ndarray, samples: np.ndarray) -> None:
        """`timing` and `samples` have the lanes last, and `coefficients` has them first."""
        start = timing[START]
        width = timing[WIDTH]
        self._timing[...] = timing
        self._coefficients[...] = coefficients.reshape(len(coefficients), -1).T
        self._method.cross(width, self._end - start, self._stops_within(start, width), samples)

    def _stops_within(self, start: np.ndarray, width: np.ndarray) -> np.ndarray | None:
        """The rows of the stops that any member meets in a segment, in that segment's time."""
        if not len(self._stops):
            return None
        met = ((self._stops > start) & (self._stops < start + width)).any(axis=1)
        if not met.any():
            return None
        return (self._stops[met] - start) / width

    # With delayed inputs, the method of steps chooses the segments, and calls `jump` and `cross`.

    def run_with_delays(self, controls: Sequence[Piecewise], edges: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """As `run`. A member that is dropped has crossed no segment, since its past would be lost."""
        method_of_steps = MethodOfSteps(self._definition, controls, edges, self._rtol)
        past = method_of_steps.march(self._states_and_cost.T.copy(), self)
        # The method of steps may have cut the segments, so its samples are interpolated onto `edges`.
        on_edges = lagged_samples(past.edges, past.samples, edges, lag=0.0, slack=self._definition.schedule.slack)
        samples[...] = np.moveaxis(on_edges, 2, 0)
        return np.where(self._method.dropped, 0, len(edges) - 1)

    def jump(self, x: np.ndarray, timing_row: np.ndarray) -> np.ndarray:
        self._states_and_cost[...] = x.T
        fires = self._definition.schedule.firing_at(timing_row[START])
        self._apply_impulses(timing_row[:, None], fires[:, None])
        return self._states_and_cost.T.copy()

    def cross(
        self, x: np.ndarray, timing_row: np.ndarray, coefficient_row: np.ndarray, past: PastSegments
    ) -> np.ndarray:
        samples = np.zeros((SAMPLES, *x.T.shape))
        if not self._method.dropped.all():
            self._states_and_cost[...] = x.T
            self._cross_segment(timing_row[:, None], coefficient_row, samples)
            samples[..., self._method.dropped] = 0.0
        return samples.transpose(0, 2, 1)


def lane_groups(definition: Definition, members: int) -> list[slice]:
    """The members in groups of about equal size, each small enough for one `BatchIntegrator`."""
    largest = max(_CACHED_VALUES // (len(definition.states) + 1), _LEAST_GROUP_LIMIT)
    groups = math.ceil(members / largest)
    return [slice(k * members // groups, (k + 1) * members // groups) for k in range(groups)]


def empty_samples(definition: Definition, members: int, segments: int) -> np.ndarray:
    """(members, segments, samples, states + 1). The members are last in memory, where work on all is quickest."""
    samples = np.empty((segments, SAMPLES, len(definition.states) + 1, members))
    return np.moveaxis(samples, -1, 0)


def initial_states(definition: Definition, p: np.ndarray) -> np.ndarray:
    """(states, members)."""
    values = dict(zip(definition.slots, p.T, strict=True))
    derived = {name: value for name, value in definition.initial.items() if isinstance(value, Expr)}
    values.update(zip(derived, evaluate(list(derived.values()), values), strict=True))
    return np.array([np.broadcast_to(values[name], len(p)) for name in definition.states])
