"""The final time: a number, a free value, or an expression of parameters."""

from __future__ import annotations

import difflib
import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ModelError
from .expressions._calendar import as_time
from .expressions._evaluate import evaluate
from .expressions._expression import Constraint, Expr
from .expressions._graph import symbols
from .expressions._values import Free, number
from .models._model_data import ModelData

_MOST_FREE_PARAMETERS = 16  # in one final time: every corner of their box is tried
_INNER_SAMPLES = 256  # points within that box, at which to check that the extremes are at its corners
_ROUNDING = 1e-12  # relative: by so much a point within the box may pass the corners
_SHORTEST_HORIZON = 1e-6  # as a share of the longest: a horizon of no length has no mesh
_NEAR_SPELLING = 0.8  # difflib's similarity, from 0 to 1


def _extremes(end: Expr, parameters: dict[str, float | Free]) -> tuple[float, float]:
    """The least and the greatest final time, over the bounds of the free parameters in it."""
    values: dict[str, Any] = {symbol.name: parameters[symbol.name] for symbol in symbols([end])}
    box = {name: (value.lower, value.upper) for name, value in values.items() if isinstance(value, Free)}
    if not box:
        fixed = float(evaluate([end], values)[0])
        return fixed, fixed
    if len(box) > _MOST_FREE_PARAMETERS:
        raise ModelError(f"The final time depends on {len(box)} free parameters; the limit is {_MOST_FREE_PARAMETERS}.")

    def end_at(points: Any) -> np.ndarray:
        free_values = dict(zip(box, np.transpose(points), strict=True))
        return evaluate([end], values | free_values)[0]

    at_corners = end_at(list(itertools.product(*box.values())))
    earliest = float(np.min(at_corners))
    latest = float(np.max(at_corners))
    lower, upper = np.array(list(box.values())).T
    if not np.isfinite([earliest, latest, *lower, *upper]).all():
        return earliest, latest

    inner_points = np.random.default_rng(0).uniform(lower, upper, (_INNER_SAMPLES, len(box)))
    within = end_at(inner_points)
    slack = _ROUNDING * max(abs(earliest), abs(latest))
    if not ((within >= earliest - slack) & (within <= latest + slack)).all():
        raise ModelError(
            f"The final time `{end}` must be earliest and latest at the bounds of {', '.join(box)}. "
            "Make the final time itself ep.Free, and tie it to them with ep.at_end(model.t == ...)."
        )
    return earliest, latest


def read_final_time(model: ModelData, value: Any, calendar: pd.Timestamp | None) -> float | Free | Expr:
    """What a user gave as the final time, checked."""
    if isinstance(value, Free):
        if value.off is not None:
            raise ModelError("The final time cannot have an `off`: a baseline runs as long as its solution.")
        return value.lower if value.lower == value.upper else value
    if isinstance(value, Expr):
        return model.checked_expr(value, "The final time", ("parameter",))
    if isinstance(value, tuple | list) and len(value) == 2:
        raise ModelError(f"For a free final time, write final_time=ep.Free({value[0]}, {value[1]}).")
    return number(as_time(value, calendar, "The final time"), "The final time")


def horizon(
    end: float | Free | Expr, parameters: dict[str, float | Free], start: float, constraints: Mapping[str, Constraint]
) -> tuple[float, float]:
    """The earliest and the latest final time. It cannot come before a constraint that holds at a given time."""
    if isinstance(end, Expr):
        earliest, latest = _extremes(end, parameters)
    elif isinstance(end, Free):
        earliest = end.lower
        latest = end.upper
    else:
        earliest = latest = end
    if not math.isfinite(earliest + latest):
        raise ModelError(f"The final time `{end}` must be finite; a free one needs both its bounds.")
    if earliest < start or latest <= start:
        raise ModelError(f"The final time ({end}) must come after the start time ({start:g}).")
    for name, constraint in constraints.items():
        if constraint.time is None:
            continue
        if not start <= constraint.time <= latest:
            raise ModelError(
                f"The constraint `{name}` is at t = {constraint.time:g}, "
                f"outside the horizon from {start:g} to {latest:g}."
            )
        earliest = max(earliest, constraint.time)
    earliest = max(earliest, start + _SHORTEST_HORIZON * (latest - start))
    return earliest, latest


def explain_time_names(unknown: Iterable[str]) -> None:
    """Of the names that a model does not know, explain those that seem meant for the start or the final time."""
    for name in unknown:
        if name == "start_time":
            raise ModelError("`start_time` cannot be changed with the other values. State a new ep.Problem.")
        letters = name.lower().replace("_", "")
        abbreviated = letters in ("t", "tf", "tfinal", "tend")
        if abbreviated or difflib.get_close_matches(letters, ["finaltime"], cutoff=_NEAR_SPELLING):
            raise ModelError(f"`{name}` is not a parameter, state or control; did you mean `final_time`?")
