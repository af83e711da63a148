"""What a model predicts for many values of its unknowns at once, by the simulator that everything else uses."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._errors import ModelError
from ..._interrupts import check_interrupt
from ...modeling._definition import Definition
from ...modeling._delays import delays
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr
from ...results._trajectory_data import TrajectoryData
from ...simulation._faults import point
from ...simulation._piecewise import SAMPLES, Piecewise, interpolation
from ...simulation.batch._batch import integrate_many
from ...simulation.single._integrate import resolve

_RTOL, _SMOOTH = 1e-9, 1e-8
# A rough look interpolates between this many times, and drops values at which the model needs more steps between them.
_ROUGH_RTOL, _ROUGH_SPAN, _ROUGH_EFFORT = 1e-4, 8, 40
_STEP = 1e-4  # of central differences, whose error is then its square, beside `_RTOL`
_BATCH_NUMBERS = 5e6


@dataclass(frozen=True, eq=False)
class Course:
    """The expressions `observed` at `times`, given the entries `unknown` of `p`. Points are in units of `scales`."""

    definition: Definition
    controls: Piecewise
    observed: Sequence[Expr]
    times: np.ndarray
    unknown: list[int]
    scales: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @cached_property
    def dates(self) -> np.ndarray:
        """Which unknowns move a break or an impulse."""
        return np.isin(np.array(list(self.definition.slots))[self.unknown], self.definition.date_parameters)

    def numbers(self, points: np.ndarray) -> np.ndarray:
        """`p` for each point: (points, slots)."""
        p = np.tile(self.definition.p, (len(points), 1))
        p[:, self.unknown] = points * self.scales
        return p

    def _edges(self, p: np.ndarray, rough: bool) -> np.ndarray:
        schedule = self.definition.schedule
        end = p[0, -1]
        span = min(_ROUGH_SPAN, math.ceil(len(self.times) / 4)) if rough else 1
        times = [self.times[::span], self.controls.edges]
        for member in (
            np.unique(p[:, self.unknown][:, self.dates], axis=0, return_index=True)[1] if self.dates.any() else ()
        ):
            with contextlib.suppress(ModelError):  # its dates are out of order, so it will fail
                times.append(self.definition.dated_at(p[member]).schedule.breaks)
        distinct = np.unique(np.concatenate(times))
        return schedule.merged(distinct[np.diff(distinct, prepend=-np.inf) > schedule.slack], end)

    def __call__(self, points: np.ndarray, rough: bool = False, stiff: bool = True) -> np.ndarray:
        """Shape (points, times, observed), with NaN where integration fails or, unless `stiff`, is laborious."""
        check_interrupt()
        # Each date is an edge for the whole batch, so the work grows as the square of a batch with many.
        most = max(int(_BATCH_NUMBERS / (SAMPLES * len(self.times) * len(self.definition.states))), 1)
        dates = len(np.unique(points[:, self.dates])) if self.dates.any() else 0
        parts = min(len(points), max(math.ceil(len(points) / most), math.ceil(dates / 64)))
        return np.concatenate([self._batch(part, rough, stiff) for part in np.array_split(points, parts)])

    def resolved(self, z: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(times, observed) at any times, from one simulation that is accurate throughout."""
        p = self.numbers(z[None])
        states = resolve(self.definition, p[0], self.controls, _RTOL / 10, _SMOOTH).states
        return self._observe(p, states.edges, states.values[None], times)[0]

    def _batch(self, points: np.ndarray, rough: bool, stiff: bool) -> np.ndarray:
        p = self.numbers(points)
        rtol = _ROUGH_RTOL if rough else _RTOL
        effort = math.inf if stiff else _ROUGH_EFFORT
        batch = integrate_many(self.definition, p, [self.controls] * len(p), rtol, self._edges(p, rough), effort=effort)
        return self._observe(p, batch.edges, batch.states, self.times)

    def _observe(self, p: np.ndarray, edges: np.ndarray, states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """From `states`, (points, segments, samples, states). At an edge, the value is that just after it."""
        definition = self.definition
        slack = self.definition.schedule.slack
        inside = np.minimum(times + 2 * slack, edges[-1] - slack / 2)
        if delays(self.observed):
            result = np.full((len(p), len(times), len(self.observed)), np.nan)
            for k in np.flatnonzero(np.isfinite(states).all(axis=(1, 2, 3))):
                trajectory = TrajectoryData(definition, p[k], Piecewise(edges, states[k]), self.controls, math.nan)
                with contextlib.suppress(ModelError):  # an estimated lag is negative
                    result[k] = trajectory.along(self.observed, times, inside)
            return result
        segment = np.searchsorted(edges[1:-1], inside, side="right")
        weights = interpolation(SAMPLES, np.clip((times - edges[segment]) / np.diff(edges)[segment], 0, 1))
        x = np.einsum("ts,mtsx->mtx", weights, states[:, segment])
        values = point(definition, p.T[..., None], times, x, self.controls(times, inside))
        columns = [np.broadcast_to(column, x.shape[:2]) for column in evaluate(self.observed, values, inside)]
        return np.where(np.isnan(x[..., :1]), np.nan, np.stack(columns, axis=-1))

    def with_slopes(self, z: np.ndarray) -> np.ndarray | None:
        """Shape (times, 1 + unknowns, observed): the values, then their derivatives. None if integration fails."""
        steps = np.diag(_STEP * np.where(self.dates, 1.0, np.maximum(np.abs(z), _STEP)))
        points = np.clip(z + np.vstack([0 * z, steps, -steps]), self.lower, self.upper)
        values = self(points)
        failed = np.isnan(values).all(axis=(1, 2))
        if failed[0]:
            return None
        # Next to values that fail, as where two dates meet, the difference is taken on the other side alone.
        points[failed] = z
        values[failed] = values[0]
        ahead, behind = np.split(points[1:], 2)
        above, below = np.split(values[1:], 2)
        widths = np.diag(ahead - behind)
        slopes = (above - below) / np.where(widths > 0, widths, 1.0)[:, None, None]
        return np.concatenate([values[:1], slopes]).transpose(1, 0, 2)
