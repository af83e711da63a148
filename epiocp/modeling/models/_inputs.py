"""Inputs that vary with time alone: piecewise expressions and series of data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ..expressions._evaluate import evaluate
from ..expressions._expression import Expr, ExprArray, TimeSeries, as_expr, boxed
from ..expressions._graph import symbols
from ..expressions._values import MAX_PHASES, Free, number
from ._model_data import ModelData


def read_date(model: ModelData, value: Any, what: str) -> float | Expr:
    """A time at which something happens: a number, or an expression of parameters."""
    if isinstance(value, Free):
        raise ModelError(
            f"{what} needs a name to be free. Declare `day, = model.parameters(day=ep.{value})`, and use `day`."
        )
    if not isinstance(value, Expr):
        return number(value, what)
    if not symbols([value]):
        return number(evaluate([value], {})[0], what)
    return model.checked_expr(value, what, ("parameter",))


def known_dates(dates: Sequence[Expr], known: Mapping[str, float], slack: float) -> np.ndarray:
    """The times of those `dates` that depend on `known` parameters alone. They must not fall by more than `slack`."""
    settled = [date for date in dates if all(symbol.name in known for symbol in symbols([date]))]
    values = evaluate(settled, known)
    times = np.array([number(value, f"The date `{date}`") for date, value in zip(settled, values, strict=True)])
    falls = np.flatnonzero(np.diff(times) < -slack)
    if falls.size:
        k = falls[0]
        first = _date_text(settled[k], times[k])
        second = _date_text(settled[k + 1], times[k + 1])
        raise ModelError(
            f"The date {second} comes before {first}, but dates must keep the order in which they are written."
        )
    return times


def _date_text(date: Expr, time: float) -> str:
    if date.op == "number":
        return f"`{date}`"
    return f"`{date}` (t = {time:.10g})"


def piecewise_node(model: ModelData, pieces: Any) -> Any:
    """What `Model.piecewise` returns: a "piecewise" node, or a "dated" one if any date is an expression."""
    if not isinstance(pieces, Mapping) or not pieces:
        raise ModelError("`piecewise` needs a dict from times to values, such as {0: a, 14: b}.")
    by_start = {read_date(model, start, "A time in `piecewise`"): piece for start, piece in pieces.items()}
    dated = any(isinstance(start, Expr) for start in by_start)
    starts = tuple(by_start if dated else sorted(by_start))
    dates = [as_expr(start) for start in starts]

    def member_node(values: list[Any]) -> Expr:
        checked = []
        for date, value in zip(dates, values, strict=True):
            checked.append(model.checked_expr(value, f"The piece from t = {date}"))
        if dated:
            return Expr("dated", (model.t, *checked, *dates))
        return Expr("piecewise", (model.t, *checked), starts)

    # NumPy's own loops take too few operands to serve here, so the groups are broadcast by hand.
    arrays = [boxed(by_start[start]) for start in starts]
    try:
        shape = np.broadcast_shapes(*{array.shape for array in arrays})
    except ValueError:
        raise ModelError("The pieces of `piecewise` are groups of unequal size.") from None
    arrays = [np.broadcast_to(array, shape) for array in arrays]
    group = np.empty(shape, dtype=object)
    for index in np.ndindex(shape):
        group[index] = member_node([array[index] for array in arrays])
    return group.view(ExprArray) if shape else group.item()


def table(data: Any, kind: str, what: str) -> TimeSeries:
    """A Series indexed by time as sorted, finite numbers. Dates count in days from the first."""
    if not isinstance(data, pd.Series):
        raise ModelError(f"{what} must be a pandas Series indexed by time, not a {type(data).__name__}.")
    if kind not in ("linear", "step"):
        raise ModelError(f'The kind of a series is "linear" or "step", not {kind!r}.')
    if not 0 < len(data) <= MAX_PHASES:
        raise ModelError(f"{what} has {len(data):,} values; it needs between 1 and {MAX_PHASES:,}.")
    if data.dtype.kind in "mMc":
        raise ModelError(f"{what} must hold real numbers, not {data.dtype}.")
    index = _in_days(data.index)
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
    return TimeSeries(name, kind, tuple(times[order].tolist()), tuple(values[order].tolist()))


def _in_days(index: pd.Index) -> pd.Index:
    """Durations as days, and dates as days from the earliest. Any other index is returned as it is."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type == "date":
        index = pd.to_datetime(index)
    if isinstance(index, pd.DatetimeIndex):
        local = index.tz_localize(None)
        index = local - local.min()
    if isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(days=1)
    return index


def series_node(time: Expr, data: Any, kind: str) -> Expr:
    """What `Model.series` returns."""
    name = getattr(data, "name", None)
    what = "The series" if name is None else f"The series `{name}`"
    return Expr("series", (time,), table(data, kind, what))


def check_covers(data: TimeSeries, what: str, start: float, end: float, slack: float) -> None:
    """Refuse to extrapolate. The last value of a step series holds from its time on."""
    begins_late = data.times[0] > start + slack
    ends_early = data.kind == "linear" and data.times[-1] < end - slack
    if begins_late or ends_early:
        raise ModelError(
            f"{what} covers t = {data.times[0]:g} to {data.times[-1]:g}, "
            f"but is needed from {start:g} to {end:g}. Extend it, or shorten the horizon."
        )
