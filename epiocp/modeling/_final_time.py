"""The final time: a number, a free value, or an expression of parameters."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ModelError
from ._calendar import as_time
from ._evaluate import evaluate
from ._expression import Expr, symbols
from ._model import Model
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
    earliest, latest = float(np.min(ends)), float(np.max(ends))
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


def read_final_time(model: Model, value: Any, calendar: pd.Timestamp | None) -> float | Free | Expr:
    if isinstance(value, Free):
        if value.off is not None:
            raise ModelError("The final time cannot have an `off`: a baseline runs as long as its solution.")
        return value.lower if value.lower == value.upper else value
    if isinstance(value, Expr):
        return model._own(value, "The final time", ("parameter",))
    if isinstance(value, tuple | list) and len(value) == 2:
        raise ModelError(f"For a free final time, write final_time=ep.Free({value[0]}, {value[1]}).")
    return number(as_time(value, calendar, "The final time"), "The final time")
