"""The times at which a trajectory is reported.

A quantity has two values at a jump. So each time `t` comes with a time `inside`, which lies just before or just after
it, on the side from which it is seen.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._errors import ModelError
from ..modeling._definition import Definition
from ..modeling.expressions._calendar import as_time, is_date
from ..simulation._piecewise import Piecewise

_EVEN_POINTS = 401
_SHORT_SEGMENT = 4  # steps of the even grid
_POINTS_IN_SHORT_SEGMENT = 5
_SMALLEST_JUMP = 0.02  # of a control's range: a smaller step between two of its segments is not shown as a jump
_ROUNDING = 1e-9  # of a control's size, for one that has no range
_OVERSHOOT = 100  # slacks by which a user's time may lie outside the horizon


def jump_times(definition: Definition, controls: Piecewise, end: float) -> np.ndarray:
    """The times at which an impulse is applied, or a control jumps."""
    ends = controls.on(controls.edges, 2)  # (segment, its two ends, control)
    before = ends[:-1, 1]
    after = ends[1:, 0]
    ranges = np.ptp(ends, axis=(0, 1))
    sizes = np.abs(ends).max(axis=(0, 1))
    jumps = np.abs(after - before) > _SMALLEST_JUMP * ranges + _ROUNDING * sizes
    jumps |= definition.held & (after != before)
    control_jumps = controls.edges[1:-1][jumps.any(axis=1)]
    return np.union1d(definition.schedule.jump_times(end), control_jumps)


def default_times(
    definition: Definition, edges: np.ndarray, jumps: np.ndarray, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """`t` and `inside` for a fine grid, which has both sides of each of `jumps`. `edges` are the integrator's."""
    slack = definition.schedule.slack
    grid = _fine_grid(edges, definition.start_time, end)
    grid = grid[_distance_to_nearest(grid, jumps) > slack]
    t = np.concatenate([grid, jumps, jumps])
    inside = np.concatenate([grid + slack / 2, jumps - slack / 2, jumps + slack / 2])
    order = np.argsort(inside)
    return t[order], np.minimum(inside[order], end - slack / 2)


def _fine_grid(edges: np.ndarray, start: float, end: float) -> np.ndarray:
    """An even grid, with more points in short segments: they mark fast changes, which it would step over."""
    even = np.linspace(start, end, _EVEN_POINTS)
    is_short = np.diff(edges) < _SHORT_SEGMENT * (end - start) / _EVEN_POINTS
    if is_short.sum() >= _EVEN_POINTS:
        return np.unique(even)
    detail = np.linspace(edges[:-1][is_short], edges[1:][is_short], _POINTS_IN_SHORT_SEGMENT)
    return np.union1d(even, detail)


def _distance_to_nearest(times: np.ndarray, marks: np.ndarray) -> np.ndarray:
    padded = np.concatenate([[-np.inf], marks, [np.inf]])
    following = np.searchsorted(padded, times)
    return np.minimum(padded[following] - times, times - padded[following - 1])


def requested_times(definition: Definition, times: Any, end: float) -> tuple[np.ndarray, np.ndarray]:
    """`t` and `inside` for a user's times or dates. One at a jump is seen from after it."""
    t = _as_numbers(times, definition)
    start = definition.start_time
    slack = definition.schedule.slack
    within = (t >= start - _OVERSHOOT * slack) & (t <= end + _OVERSHOOT * slack)
    if not within.all():
        raise ModelError(f"t = {t[~within][0]:.10g} is outside the horizon, {start:.10g} to {end:.10g}.")
    return t, np.minimum(t + slack / 2, end - slack / 2)


def _as_numbers(times: Any, definition: Definition) -> np.ndarray:
    is_list = np.iterable(times) and not isinstance(times, str)
    listed = list(times) if is_list else [times]
    if definition.calendar is not None and any(map(is_date, listed)):
        times = [as_time(time, definition.calendar, "Each of `times`") for time in listed]
    try:
        given = np.asarray(times)
        t = np.atleast_1d(given.astype(float))
    except (TypeError, ValueError):
        raise _not_times_error() from None
    if t.ndim != 1 or given.dtype.kind in "mM":  # dates and durations would pass for counts of their units
        raise _not_times_error()
    return t


def _not_times_error() -> ModelError:
    return ModelError(
        "`times` must be a number or a list of numbers, in the model's unit of time. "
        "Dates need a problem with a `calendar`."
    )
