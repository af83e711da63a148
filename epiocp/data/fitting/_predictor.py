"""What a model predicts at the times of the data, for many values of its unknowns in one batch of simulations."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from ..._interrupts import check_interrupt
from ...modeling._definition import Definition
from ...modeling._functions import symbol_values
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr
from ...modeling.models._delays import delays
from ...results._trajectory_data import TrajectoryData
from ...simulation._piecewise import SAMPLES, Piecewise, interpolation
from ...simulation.batch._batch import integrate_many
from ...simulation.single._integrate import resolve

_RTOL = 1e-9
_CURVE_RTOL = _RTOL / 10  # of a single simulation that is read at any time
_CURVE_SMOOTHNESS = 1e-8  # the error of interpolating it
_ROUGH_RTOL = 1e-4
_ROUGH_STRIDE = 8  # a rough simulation interpolates across up to so many times of the data
_ROUGH_SEGMENTS = 4  # but has about this many segments at least
_ROUGH_STEP_LIMIT = 40  # explicit steps in a segment: a rough simulation drops values that need more
_MOST_NUMBERS = 5e6  # in the samples of one batch
_MOST_DATES = 64  # in one batch: each is an edge for all its members, so the work grows as their square


class _Accuracy(NamedTuple):
    rtol: float
    stride: int  # every so-manyth time of the data is the edge of a segment, and the others are interpolated
    step_limit: float  # as for `integrate_many`


@dataclass(frozen=True, eq=False)
class Predictor:
    """The expressions `observed` at `times`, as a function of the `unknowns`, which are names of entries of `p`.

    Points, and their bounds `lower` and `upper`, are in units of `scales`. A date's scale is the span of the data.
    """

    definition: Definition
    controls: Piecewise
    observed: Sequence[Expr]
    times: np.ndarray
    unknowns: list[str]
    scales: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @cached_property
    def is_date(self) -> np.ndarray:
        """By unknown: whether it moves a break or an impulse. A lag does."""
        return np.isin(self.unknowns, self.definition.date_parameters)

    @cached_property
    def first_guess(self) -> np.ndarray:
        return self.definition.p[self._slots] / self.scales

    @cached_property
    def _slots(self) -> list[int]:
        """The place of each unknown in `p`."""
        names = list(self.definition.slots)
        return [names.index(name) for name in self.unknowns]

    def numbers(self, points: np.ndarray) -> np.ndarray:
        """`p` for each point: (points, slots)."""
        p = np.tile(self.definition.p, (len(points), 1))
        p[:, self._slots] = points * self.scales
        return p

    def predict(self, points: np.ndarray) -> np.ndarray:
        """(points, times, observed), with NaN for a point at which integration fails."""
        return self._in_batches(points, _Accuracy(_RTOL, stride=1, step_limit=math.inf))

    def predict_roughly(self, points: np.ndarray, *, allow_stiff: bool) -> np.ndarray:
        """Likewise, but quickly. Unless `allow_stiff`, a point that would take many steps counts as a failure."""
        stride = min(_ROUGH_STRIDE, math.ceil(len(self.times) / _ROUGH_SEGMENTS))
        step_limit = math.inf if allow_stiff else _ROUGH_STEP_LIMIT
        return self._in_batches(points, _Accuracy(_ROUGH_RTOL, stride, step_limit))

    def curves(self, z: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(times, observed) at any times, from one simulation that is accurate throughout."""
        p = self.numbers(z[None])
        states = resolve(self.definition, p[0], self.controls, _CURVE_RTOL, _CURVE_SMOOTHNESS).states
        return self._observe(p, states.edges, states.values[None], times)[0]

    def _in_batches(self, points: np.ndarray, accuracy: _Accuracy) -> np.ndarray:
        check_interrupt()
        numbers_per_point = SAMPLES * len(self.times) * len(self.definition.states)
        largest_batch = max(int(_MOST_NUMBERS / numbers_per_point), 1)
        date_count = len(np.unique(points[:, self.is_date]))
        batch_count = max(math.ceil(len(points) / largest_batch), math.ceil(date_count / _MOST_DATES))
        batches = np.array_split(points, min(len(points), batch_count))
        return np.concatenate([self._one_batch(batch, accuracy) for batch in batches])

    def _one_batch(self, points: np.ndarray, accuracy: _Accuracy) -> np.ndarray:
        p = self.numbers(points)
        policies = [self.controls] * len(p)
        edges = self._edges(p, accuracy.stride)
        batch = integrate_many(self.definition, p, policies, accuracy.rtol, edges, step_limit=accuracy.step_limit)
        return self._observe(p, batch.edges, batch.states, self.times)

    def _edges(self, p: np.ndarray, stride: int) -> np.ndarray:
        """The segments that the whole batch shares: cut at the data, at the controls' edges, and at every break."""
        schedule = self.definition.schedule
        times = np.unique(np.concatenate([self.times[::stride], self.controls.edges, *self._moved_breaks(p)]))
        is_apart = np.diff(times, prepend=-np.inf) > schedule.slack
        return schedule.merged(times[is_apart], p[0, -1])

    def _moved_breaks(self, p: np.ndarray) -> list[np.ndarray]:
        """The breaks under each distinct set of estimated dates."""
        if not self.is_date.any():
            return []
        dates = p[:, self._slots][:, self.is_date]
        _, members = np.unique(dates, axis=0, return_index=True)
        breaks = []
        for member in members:
            with contextlib.suppress(ModelError):  # its dates are out of order, so its simulation will fail
                breaks.append(self.definition.dated_at(p[member]).schedule.breaks)
        return breaks

    def _observe(self, p: np.ndarray, edges: np.ndarray, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(points, times, observed), from `states`, which is (points, segments, samples, states).

        At an edge the value is that just after it, except at the end.
        """
        slack = self.definition.schedule.slack
        inside = np.minimum(times + 2 * slack, edges[-1] - slack / 2)
        if self._observes_the_past:
            return self._observe_with_delays(p, edges, states, times, inside)

        segment = np.searchsorted(edges[1:-1], inside, side="right")
        shares = np.clip((times - edges[segment]) / np.diff(edges)[segment], 0, 1)
        x = np.einsum("ts,mtsx->mtx", interpolation(SAMPLES, shares), states[:, segment])
        values = symbol_values(self.definition, p.T[..., None], times, x, self.controls(times, inside))
        columns = [np.broadcast_to(column, x.shape[:2]) for column in evaluate(self.observed, values, inside)]
        failed = np.isnan(x[..., :1])
        return np.where(failed, np.nan, np.stack(columns, axis=-1))

    @cached_property
    def _observes_the_past(self) -> bool:
        return bool(delays(self.observed))

    def _observe_with_delays(
        self, p: np.ndarray, edges: np.ndarray, states: np.ndarray, times: np.ndarray, inside: np.ndarray
    ) -> np.ndarray:
        """One trajectory at a time, since each may have lags of its own."""
        observed = np.full((len(p), len(times), len(self.observed)), np.nan)
        for member in np.flatnonzero(np.isfinite(states).all(axis=(1, 2, 3))):
            member_states = Piecewise(edges, states[member])
            trajectory = TrajectoryData(self.definition, p[member], member_states, self.controls, math.nan)
            with contextlib.suppress(ModelError):  # an estimated lag is negative
                observed[member] = trajectory.along(self.observed, times, inside)
        return observed
