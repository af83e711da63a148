"""The model as it stands when the data end."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._calendar import as_time, is_date
from ...modeling._definition import Definition
from ...modeling._delays import delays
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr
from ...modeling._model_data import Impulse, ModelData
from ...modeling._values import MAX_PHASES, Free, positive
from ._course import Course


def _is_multiple(course: Course, period: float) -> bool:
    schedule = course.definition.schedule
    return abs(math.remainder(course.times[-1] - schedule.start, period)) <= schedule.slack


def final_states(course: Course, names: list[str], points: np.ndarray) -> np.ndarray:
    """(points, names). An impulse due at that very time is applied here, as no problem applies one at its start."""
    definition = course.definition
    end = course.times[-1]
    states = replace(course, observed=[definition.model.symbols[name] for name in names])(points)[:, -1]
    before = {**dict(zip(definition.slots, course.numbers(points).T, strict=True)), "t": end}
    before |= dict(zip(names, states.T.copy(), strict=True))
    for impulse in definition.impulses:
        due: Any = impulse.every is not None and _is_multiple(course, impulse.every)
        for date in evaluate(impulse.at, before) if impulse.dated else impulse.at:
            due = due | (np.abs(date - end) <= definition.schedule.slack)
        for name, value in zip(impulse.jumps, evaluate(list(impulse.jumps.values()), before), strict=True):
            states[:, names.index(name)] = np.where(due, value, states[:, names.index(name)])
    compartments = definition.nonnegative[[definition.states.index(name) for name in names]]
    return np.where(compartments, np.maximum(states, 0), states)


def remembers(model: ModelData) -> bool:
    """Whether its state at one time is not enough to go on from."""
    return bool(delays(model.rates().values()))


def check_history(definition: Definition) -> None:
    """Refuse a delay that would take the state at the end of the data for all of its past."""
    for node in delays(definition.expressions):
        if len(node.args) < 4:
            raise ModelError(
                f"`{node}` needs the course before the end of the data, which a problem that starts there does not "
                "have. Give it a `history`, or state ep.Problem(fit.model, ...) from the start of the data."
            )


def keeping_time(model: ModelData, course: Course) -> ModelData:
    """A problem counts `every` from its own start, so impulses that would lose their rhythm are given by date."""

    def continued(impulse: Impulse) -> Impulse:
        if impulse.every is None or _is_multiple(course, impulse.every):
            return impulse
        start = course.definition.start_time
        first = math.ceil((course.times[-1] - start) / impulse.every)
        # As many as any horizon may have, since `with_values` can lengthen it.
        return replace(
            impulse, every=None, at=tuple((start + impulse.every * (first + np.arange(MAX_PHASES))).tolist())
        )

    model = model.copy()
    model.impulses = [continued(impulse) for impulse in model.impulses]
    return model


def final_time(horizon: Any, start: float, calendar: pd.Timestamp | None) -> Any:
    """The time at which a horizon ends, given as a length, a range of lengths or a date."""
    if is_date(horizon):
        end = as_time(horizon, calendar, "The horizon")
        if end <= start:
            raise ModelError(f"The horizon, {horizon}, must come after the end of the data.")
        return end
    if isinstance(horizon, Free):
        return Free(start + horizon.lower, start + horizon.upper, horizon.off)
    return start + (horizon if isinstance(horizon, Expr) else positive(horizon, "The horizon"))
