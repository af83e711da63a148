"""One control as a function of time: the form that solutions hand out, and the forms that users hand in."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._definition import Definition
from ...modeling.expressions._values import number
from ...modeling.models._inputs import check_covers, table
from .._piecewise import Piecewise, roughness, sample_times
from .._settings import READING_CONTROLS
from ._rule import control_value, takes


class ControlData(NamedTuple):
    """What is behind a `ControlFunction`."""

    name: str
    pieces: Piecewise
    free: dict[str, float]  # the solution's free values, which a simulation of it needs


class ControlFunction:
    """One control of a solution, as a function of a time or an array of times.

    Outside the horizon it keeps its first or last value.
    """

    def __init__(self, name: str, pieces: Piecewise, free: dict[str, float]) -> None:
        self._data = ControlData(name, pieces, free)

    def __call__(self, t: Any) -> Any:
        values = self._data.pieces(np.asarray(t, dtype=float))[..., 0]
        return values if values.ndim else float(values)

    def __repr__(self) -> str:
        edges = self._data.pieces.edges
        return f"<{self._data.name}(t) for t from {edges[0]:g} to {edges[-1]:g}>"


def control_data(control: ControlFunction) -> ControlData:
    return control._data  # noqa: SLF001


def read_control(definition: Definition, name: str, given: Any, end: float) -> Piecewise:
    """What a user gives for the control `name`, as one column up to the time `end`."""
    if isinstance(given, ControlFunction):
        return control_data(given).pieces.between(definition.start_time, end)
    if isinstance(given, pd.Series):
        return _from_series(definition, name, given, end)
    if callable(given):
        return _from_function(definition, name, given, end)
    level = number(given, f"The control `{name}`, if not a function of t, a pandas Series or an ep.Rule,")
    return Piecewise.constant(np.array([level]), definition.start_time, end)


def _from_series(definition: Definition, name: str, given: pd.Series, end: float) -> Piecewise:
    """Lines between the points, or steps for a held control. A time given twice is a jump."""
    start = definition.start_time
    what = f"The series for `{name}`"
    kind = "linear" if definition.model.controls[name].hold is None else "step"
    after_jumps = table(given[~given.index.duplicated(keep="last")], kind, what)
    before_jumps = table(given[~given.index.duplicated(keep="first")], kind, what)
    check_covers(after_jumps, what, start, end, definition.schedule.slack)
    times = np.array(after_jumps.times)
    first_values = np.array(after_jumps.values)
    if kind == "step":
        beyond_the_end = max(times[-1], end) + 1
        whole = Piecewise(np.append(times, beyond_the_end), first_values[:, None, None])
    else:
        both_ends = np.column_stack([first_values[:-1], before_jumps.values[1:]])
        whole = Piecewise(times, both_ends[:, :, None])
    edges = np.unique(np.clip([start, *times, end], start, end))
    return Piecewise(edges, whole.on(edges, count=2))


def _from_function(definition: Definition, name: str, function: Callable[[float], Any], end: float) -> Piecewise:
    """Polynomials that match a user's function. Rough segments are halved, down to each of its jumps."""
    if takes(function, 2) and not takes(function, 1):
        raise ModelError(
            f"A function given for `{name}` takes the time alone. For one of the time and the state, "
            "write ep.Rule(decide, every=...)."
        )
    start = definition.start_time
    slack = definition.schedule.slack
    even = np.linspace(start, end, READING_CONTROLS.first_segments + 1)
    pending = np.array(list(pairwise(definition.schedule.merged(even, end))))  # (segments, 2): the ends of each
    size = 0.0
    starts: list[float] = []
    matched: list[np.ndarray] = []
    while len(pending):
        if len(starts) + len(pending) > READING_CONTROLS.most_segments:
            raise ModelError(f"The function given for `{name}` is too irregular to integrate. Is it random?")
        samples = _sampled(name, function, pending, slack)
        size = max(size, np.abs(samples).max())
        rough = roughness(samples[:, :, None])[:, 0] > READING_CONTROLS.accuracy * size
        widths = pending[:, 1] - pending[:, 0]
        narrow = widths / (end - start) < READING_CONTROLS.jump_share
        narrow |= widths < READING_CONTROLS.jump_slacks * slack
        has_jump = rough & narrow
        samples[has_jump] = samples[has_jump, -1:]  # the jump moves to the start of its segment
        done = ~rough | narrow
        starts.extend(pending[done, 0].tolist())
        matched.extend(samples[done])
        pending = _halves(pending[~done])
    order = np.argsort(starts)
    return _with_constants_merged(np.array(starts)[order], np.array(matched)[order], end)


def _sampled(name: str, function: Callable[[float], Any], segments: np.ndarray, slack: float) -> np.ndarray:
    """(segments, samples). The ends are sampled just inside, so that a jump at an edge belongs to neither segment."""

    def value(t: float) -> float:
        return control_value(function(t), f"The control `{name}` at t = {t:.6g}")

    times = np.concatenate([sample_times(ends) for ends in segments])
    times[:, 0] += READING_CONTROLS.inset * slack
    times[:, -1] -= READING_CONTROLS.inset * slack
    return np.array([[value(t) for t in row] for row in times.tolist()])


def _halves(segments: np.ndarray) -> np.ndarray:
    left, right = segments.T
    middle = (left + right) / 2
    return np.column_stack([left, middle, middle, right]).reshape(-1, 2)


def _with_constants_merged(starts: np.ndarray, samples: np.ndarray, end: float) -> Piecewise:
    """One column from consecutive segments. Neighbours that are the same constant become one."""
    constant = np.ptp(samples, axis=1) == 0
    continues = constant[1:] & constant[:-1] & (samples[1:, 0] == samples[:-1, 0])
    kept = np.append(True, ~continues)
    return Piecewise(np.append(starts[kept], end), samples[kept][:, :, None])
