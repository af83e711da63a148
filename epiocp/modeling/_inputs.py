"""Inputs that vary with time alone: piecewise expressions and series of data."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ModelError
from ._evaluate import evaluate
from ._expression import Expr, ExprArray, Table, as_expr, boxed
from ._graph import symbols
from ._values import MAX_PHASES, Free, number


def date(value: Any, what: str, own: Callable[..., Expr]) -> float | Expr:
    """A time at which something happens: a number, or an expression of parameters."""
    if isinstance(value, Free):
        raise ModelError(
            f"{what} needs a name to be free. Declare `day, = model.parameters(day=ep.{value})`, and use `day`."
        )
    if not isinstance(value, Expr):
        return number(value, what)
    return own(value, what, ("parameter",)) if symbols([value]) else number(evaluate([value], {})[0], what)


def known_dates(dates: Sequence[Expr], known: Mapping[str, float], slack: float) -> np.ndarray:
    """The values of those that `known` settles."""
    dates = [date for date in dates if all(symbol.name in known for symbol in symbols([date]))]
    values = np.array(
        [number(value, f"The date `{date}`") for date, value in zip(dates, evaluate(dates, known), strict=True)]
    )
    for k in np.flatnonzero(np.diff(values) < -slack):
        early, late = (f"`{dates[i]}`" + f" (t = {values[i]:.10g})" * (dates[i].op != "number") for i in (k, k + 1))
        raise ModelError(
            f"The date {late} comes before {early}, but dates must keep the order in which they are written."
        )
    return values


def piecewise_node(time: Expr, pieces: Any, own: Callable[..., Expr]) -> Any:
    if not isinstance(pieces, Mapping) or not pieces:
        raise ModelError("`piecewise` needs a dict from times to values, such as {0: a, 14: b}.")
    by_time = {date(start, "A time in `piecewise`", own): piece for start, piece in pieces.items()}
    dated = any(isinstance(start, Expr) for start in by_time)
    starts = tuple(by_time if dated else sorted(by_time))
    dates = [as_expr(start) for start in starts]

    def node(*values: Any) -> Expr:
        args = (own(value, f"The piece from t = {at}") for at, value in zip(dates, values, strict=True))
        return Expr("dated", (time, *args, *dates)) if dated else Expr("piecewise", (time, *args), starts)

    arrays = [boxed(by_time[start]) for start in starts]
    try:
        result = np.empty(np.broadcast_shapes(*{array.shape for array in arrays}), dtype=object)
    except ValueError:
        raise ModelError("The pieces of `piecewise` are groups of unequal size.") from None
    for index in np.ndindex(result.shape):
        result[index] = node(*(np.broadcast_to(array, result.shape)[index] for array in arrays))
    return result.view(ExprArray) if result.ndim else result.item()


def table(data: Any, kind: str, what: str) -> Table:
    """A Series indexed by time as sorted, finite numbers. Dates count in days from the first."""
    if not isinstance(data, pd.Series):
        raise ModelError(f"{what} must be a pandas Series indexed by time, not a {type(data).__name__}.")
    if kind not in ("linear", "step"):
        raise ModelError(f'The kind of a series is "linear" or "step", not {kind!r}.')
    if not 0 < len(data) <= MAX_PHASES:
        raise ModelError(f"{what} has {len(data):,} values; it needs between 1 and {MAX_PHASES:,}.")
    if data.dtype.kind in "mMc":
        raise ModelError(f"{what} must hold real numbers, not {data.dtype}.")
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type == "date":
        index = pd.to_datetime(index)
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None) - index.tz_localize(None).min()
    if isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(days=1)
    try:
        times = np.asarray(index, dtype=float)
        values = data.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must hold numbers, and be indexed by time or by date.") from None
    missing = ~np.isfinite(times + values)
    if missing.any():
        raise ModelError(
            f"{what} has no finite value at {data.index[missing][0]}. Use .dropna() or .interpolate() first."
        )
    order = np.argsort(times, kind="stable")
    repeated = np.flatnonzero(np.diff(times[order]) == 0)
    if len(repeated):
        raise ModelError(f"{what} has more than one value at {data.index[order[repeated[0]]]}.")
    name = "series" if data.name is None else str(data.name)
    return Table(name, kind, tuple(times[order].tolist()), tuple(values[order].tolist()))


def series_node(time: Expr, data: Any, kind: str) -> Expr:
    name = getattr(data, "name", None)
    return Expr("series", (time,), table(data, kind, "The series" if name is None else f"The series `{name}`"))


def check_covers(data: Table, what: str, start: float, end: float, slack: float) -> None:
    """Refuse to extrapolate. The last value of a step series holds from its time on."""
    if data.times[0] > start + slack or (data.kind == "linear" and data.times[-1] < end - slack):
        raise ModelError(
            f"{what} covers t = {data.times[0]:g} to {data.times[-1]:g}, "
            f"but is needed from {start:g} to {end:g}. Extend it, or shorten the horizon."
        )
