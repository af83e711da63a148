"""The model as it stands when the data end."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._definition import Definition
from ...modeling.expressions._calendar import as_time, is_date
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._values import MAX_PHASES, Free, positive
from ...modeling.models._delays import delays
from ...modeling.models._model_data import Impulse, ModelData
from ._predictor import Predictor

_OPERANDS_WITH_HISTORY = 4  # of a "delayed" node: time, what is delayed, the lag, and the history


def final_states(predictor: Predictor, names: list[str], points: np.ndarray) -> np.ndarray:
    """(points, names). An impulse due at that very time is applied here, as no problem applies one at its start."""
    definition = predictor.definition
    of_states = replace(predictor, observed=[definition.model.symbols[name] for name in names])
    states = of_states.predict(points)[:, -1]

    before: dict[str, Any] = dict(zip(definition.slots, predictor.numbers(points).T, strict=True))
    before["t"] = predictor.times[-1]
    before.update(zip(names, states.T.copy(), strict=True))
    for impulse in definition.impulses:
        is_due = _is_due_at_end(predictor, impulse, before)
        jumps = evaluate(list(impulse.jumps.values()), before)
        for name, after in zip(impulse.jumps, jumps, strict=True):
            column = names.index(name)
            states[:, column] = np.where(is_due, after, states[:, column])

    is_compartment = np.isin(names, definition.model.compartments)
    return np.where(is_compartment, np.maximum(states, 0), states)


def _is_due_at_end(predictor: Predictor, impulse: Impulse, values: dict[str, Any]) -> Any:
    """One answer, or one for each point if the impulse's dates are estimated."""
    is_due: Any = impulse.every is not None and _ends_on_a_multiple(predictor, impulse.every)
    dates = evaluate(impulse.at, values) if impulse.dated else impulse.at
    for date in dates:
        is_due = is_due | (np.abs(date - predictor.times[-1]) <= predictor.definition.schedule.slack)
    return is_due


def _ends_on_a_multiple(predictor: Predictor, period: float) -> bool:
    schedule = predictor.definition.schedule
    return abs(math.remainder(predictor.times[-1] - schedule.start, period)) <= schedule.slack


def needs_its_past(model: ModelData) -> bool:
    """Whether it has delays, so that its state at one time is not enough to go on from."""
    return bool(delays(model.rates().values()))


def check_history(definition: Definition) -> None:
    """Refuse a delay that would take the state at the end of the data for all of its past."""
    for node in delays(definition.expressions):
        if len(node.args) < _OPERANDS_WITH_HISTORY:
            raise ModelError(
                f"`{node}` needs the course before the end of the data, which a problem that starts there does not "
                "have. Give it a `history`, or state ep.Problem(fit.model, ...) from the start of the data."
            )


def with_impulses_in_step(model: ModelData, predictor: Predictor) -> ModelData:
    """A problem counts `every` from its own start, so impulses that would lose their rhythm are given by date."""
    continued = model.copy()
    continued.impulses = [_in_step(impulse, predictor) for impulse in model.impulses]
    return continued


def _in_step(impulse: Impulse, predictor: Predictor) -> Impulse:
    if impulse.every is None or _ends_on_a_multiple(predictor, impulse.every):
        return impulse
    start = predictor.definition.start_time
    next_multiple = math.ceil((predictor.times[-1] - start) / impulse.every)
    # As many as any horizon may have, since `with_values` can lengthen it.
    dates = start + impulse.every * (next_multiple + np.arange(MAX_PHASES))
    return replace(impulse, every=None, at=tuple(dates.tolist()))


def final_time(horizon: Any, start: float, calendar: pd.Timestamp | None) -> Any:
    """The time at which a horizon ends, given as a length, a range of lengths or a date."""
    if is_date(horizon):
        end = as_time(horizon, calendar, "The horizon")
        if end <= start:
            raise ModelError(f"The horizon, {horizon}, must come after the end of the data.")
        return end
    if isinstance(horizon, Free):
        return Free(start + horizon.lower, start + horizon.upper, horizon.off)
    if isinstance(horizon, Expr):
        return start + horizon
    return start + positive(horizon, "The horizon")
