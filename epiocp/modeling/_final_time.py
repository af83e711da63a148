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
from ._calendar import as_time
from ._evaluate import evaluate
from ._expression import Constraint, Expr
from ._graph import symbols
from ._model_data import ModelData
from ._values import Free, number

_MOST_FREE_IN_END = 16  # every corner of their box is tried


def extremes(end: Expr, parameters: dict[str, float | Free]) -> tuple[float, float]:
    """The least and the greatest final time, over the bounds of the free parameters in it."""
    values: dict[str, Any] = {symbol.name: parameters[symbol.name] for symbol in symbols([end])}
    free = {name: (value.lower, value.upper) for name, value in values.items() if isinstance(value, Free)}
    if not free:
        return (float(evaluate([end], values)[0]),) * 2
    if len(free) > _MOST_FREE_IN_END:
        raise ModelError(f"The final time depends on {len(free)} free parameters; the limit is {_MOST_FREE_IN_END}.")

    def at(points: Any) -> np.ndarray:
        return evaluate([end], values | dict(zip(free, np.transpose(points), strict=True)))[0]

    ends = at(list(itertools.product(*free.values())))
    earliest = float(np.min(ends))
    latest = float(np.max(ends))
    lower, upper = np.array(list(free.values())).T
    if np.isfinite([earliest, latest, *lower, *upper]).all():
        inner = at(np.random.default_rng(0).uniform(lower, upper, (256, len(free))))
        slack = 1e-12 * max(abs(earliest), abs(latest))
        if not ((inner >= earliest - slack) & (inner <= latest + slack)).all():
            raise ModelError(
                f"The final time `{end}` must be earliest and latest at the bounds of {', '.join(free)}. "
                "Make the final time itself ep.Free, and tie it to them with ep.at_end(model.t == ...)."
            )
    return earliest, latest


def read_final_time(model: ModelData, value: Any, calendar: pd.Timestamp | None) -> float | Free | Expr:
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
    """The earliest and the latest final time."""
    if isinstance(end, Expr):
        earliest, latest = extremes(end, parameters)
    else:
        earliest, latest = (end.lower, end.upper) if isinstance(end, Free) else (end, end)
    if not math.isfinite(earliest + latest):
        raise ModelError(f"The final time `{end}` must be finite; a free one needs both its bounds.")
    if earliest < start or latest <= start:
        raise ModelError(f"The final time ({end}) must come after the start time ({start:g}).")
    for name, constraint in constraints.items():
        if constraint.time is not None:
            if not start <= constraint.time <= latest:
                raise ModelError(
                    f"The constraint `{name}` is at t = {constraint.time:g}, "
                    f"outside the horizon from {start:g} to {latest:g}."
                )
            earliest = max(earliest, constraint.time)
    # A horizon of no length has no mesh.
    return max(earliest, start + 1e-6 * (latest - start)), latest


def check_times(unknown: Iterable[str]) -> None:
    """Of the names that a model does not know, explain those that seem meant for the start or the final time."""
    for name in unknown:
        if name == "start_time":
            raise ModelError("`start_time` cannot be changed with the other values. State a new ep.Problem.")
        plain = name.lower().replace("_", "")
        if plain in ("t", "tf", "tfinal", "tend") or difflib.get_close_matches(plain, ["finaltime"], cutoff=0.8):
            raise ModelError(f"`{name}` is not a parameter, state or control; did you mean `final_time`?")
