"""A user's table as numbers to fit: times, values, and the weight of each."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion, warn
from ...modeling.expressions._values import MAX_PHASES, number
from .._periods import period_ends

_TIME_COLUMNS = ("t", "time", "date", "day", "days", "week")
# An index between these looks like calendar years.
_FIRST_YEAR = 1500
_LAST_YEAR = 2200


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows in order of time. A level is seen at its row's time, and a total is counted over its row's period."""

    names: list[Any]  # of the columns
    is_total: np.ndarray  # by column
    index: pd.Index  # the user's label of each row
    times: np.ndarray
    period_starts: np.ndarray  # NaN where it is not known
    period_ends: np.ndarray
    values: np.ndarray  # (rows, columns)
    weights: np.ndarray  # (rows, columns)
    start: float  # the time of the initial state
    origin: pd.Timestamp | None  # the date of t = 0, if the data have dates

    @cached_property
    def read_times(self) -> np.ndarray:
        """Every time at which the model is read. The last is the end of the data."""
        known_starts = self.period_starts[~np.isnan(self.period_starts)]
        return np.unique(np.concatenate([self.times, self.period_ends, known_starts]))

    @cached_property
    def used(self) -> np.ndarray:
        """Which of `values` are fitted. In the order of the rows, these are the observations."""
        return ~np.isnan(self.values) & (self.weights > 0) & ~self._lacks_period

    @cached_property
    def _lacks_period(self) -> np.ndarray:
        """(rows, columns): the totals of which nobody knows when the count began."""
        return np.isnan(self.period_starts)[:, None] & self.is_total

    def reported(self, predictions: np.ndarray) -> np.ndarray:
        """What each row would report: (..., rows, columns).

        `predictions` is (..., read times, columns), and has each total as a running count.
        """

        def at(times: np.ndarray) -> np.ndarray:
            return predictions[..., np.searchsorted(self.read_times, times), :]

        increases = at(self.period_ends) - at(np.nan_to_num(self.period_starts, nan=self.start))
        totals = np.where(self._lacks_period, np.nan, increases)
        return np.where(self.is_total, totals, at(self.times))

    def means(self, predictions: np.ndarray) -> np.ndarray:
        """The mean of each observation, (points, observations), from (points, read times, columns)."""
        return self.reported(predictions)[:, self.used]


class _TimeAxis(NamedTuple):
    times: np.ndarray  # of the rows, in the user's order
    start: float
    origin: pd.Timestamp | None


def read_observations(
    data: Any, names: Sequence[Any], is_total: np.ndarray, weights: Any, start_time: Any
) -> Observations:
    """The columns `names` of `data`. The other arguments are as the user gave them to `fit`."""
    frame = _as_frame(data, names)
    axis = _time_axis(frame, start_time)
    values = _values(frame, names)
    order = _rows_in_order(frame, axis, values)

    times = axis.times[order]
    starts = times
    ends = times
    if is_total.any():
        end_dates = period_ends(frame, list(itertools.compress(names, is_total)))
        if end_dates is None:
            starts = _since_the_row_before(times, None if start_time is None else axis.start)
        else:
            ends = _in_days(end_dates[order] - axis.origin)
    if ends[-1] == axis.start:
        raise DataError("The data have nothing after the start, so they say nothing about the model's course.")

    row_weights = _default_weights(values) if weights is None else _given_weights(frame, names, values, weights)
    return Observations(
        names=list(names),
        is_total=is_total,
        index=frame.index[order],
        times=times,
        period_starts=starts,
        period_ends=ends,
        values=values[order],
        weights=row_weights[order],
        start=axis.start,
        origin=axis.origin,
    )


def _as_frame(data: Any, names: Sequence[Any]) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        data = data.to_frame(names[0] if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"The data must be a pandas DataFrame, as from ep.read_cases, not a {type(data).__name__}.")
    if not 0 < len(data) <= MAX_PHASES:
        raise DataError(f"The data have {len(data):,} rows; a fit takes between 1 and {MAX_PHASES:,}.")
    for name in names:
        if name not in data.columns:
            raise DataError(f"`{name}` is not a column of the data{suggestion(name, map(str, data.columns))}")
    return data


def _in_days(durations: Any) -> np.ndarray:
    return np.asarray(durations / pd.Timedelta(days=1), dtype=float)


def _time_axis(frame: pd.DataFrame, start_time: Any) -> _TimeAxis:
    index = frame.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)

    if isinstance(index, pd.DatetimeIndex):
        axis = _axis_of_dates(index.tz_localize(None), start_time)
    else:
        axis = _axis_of_numbers(frame, start_time)
    has_time = np.isfinite(axis.times)
    if not has_time.all():
        raise DataError(f"Row {np.argmin(has_time) + 1} of the data has no time or date.")
    return axis


def _axis_of_dates(dates: pd.DatetimeIndex, start_time: Any) -> _TimeAxis:
    if dates.has_duplicates:
        raise DataError(f"The data have several rows for {dates[dates.duplicated()][0]}. Pick or sum them first.")
    if start_time is not None and not isinstance(start_time, str | dt.date | np.datetime64):
        raise DataError(f"The data are indexed by date, so `start_time` must be a date, not `{start_time!r}`.")
    try:
        origin = dates.min() if start_time is None else pd.Timestamp(start_time).tz_localize(None)
    except ValueError:
        raise DataError(f"`start_time` is not a date: `{start_time}`.") from None
    return _TimeAxis(_in_days(dates - origin), start=0.0, origin=origin)


def _axis_of_numbers(frame: pd.DataFrame, start_time: Any) -> _TimeAxis:
    index = frame.index
    if isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(days=1)
    if not pd.api.types.is_numeric_dtype(index.dtype):
        raise DataError(
            f"The data must be indexed by time or by date, not by labels such as `{index[0]!r}`. "
            "Use ep.read_cases, or pandas.to_datetime on the index."
        )
    if index.name is None and pd.api.types.is_integer_dtype(index.dtype):
        _check_no_time_column(frame)

    times = index.to_numpy(dtype=float, na_value=np.nan)
    if start_time is not None:
        return _TimeAxis(times, start=number(start_time, "`start_time`"), origin=None)
    if _FIRST_YEAR <= times.min() <= times.max() < _LAST_YEAR:
        raise DataError(
            f"The data seem to be indexed by year, from {times.min():g}, but the model would start at t = 0. "
            f"Pass start_time={times.min():g}, or start_time=0 if that is meant."
        )
    return _TimeAxis(times, start=0.0, origin=None)


def _check_no_time_column(frame: pd.DataFrame) -> None:
    """Row numbers must not pass for times while the true times are in a column."""
    for name, column in frame.items():
        looks_like_time = str(name).lower() in _TIME_COLUMNS or column.dtype.kind == "M"
        if looks_like_time and column.tolist() != frame.index.tolist():
            raise DataError(
                f"The data are indexed by row number, and `{name}` looks like their time. Use data.set_index({name!r})."
            )


def _values(frame: pd.DataFrame, names: Sequence[Any]) -> np.ndarray:
    """(rows, columns), with NaN for what is missing."""
    values = np.column_stack([_column_values(frame[name], f"The column `{name}`") for name in names])
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise DataError(f"The column `{name}` has no values.")
    return values


def _column_values(column: Any, what: str) -> np.ndarray:
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{what} appears more than once in the data.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    holds_times = column.dtype.kind in "mM"  # pandas would turn those into numbers
    bad = (~np.isfinite(values) & column.notna().to_numpy()) | holds_times
    if bad.any():
        raise DataError(f"{what} has `{column[bad].iloc[0]}` at {column.index[bad][0]}, which is not a finite number.")
    return values


def _rows_in_order(frame: pd.DataFrame, axis: _TimeAxis, values: np.ndarray) -> np.ndarray:
    """By time, without the blank rows before the start."""
    is_kept = (axis.times >= axis.start) | ~np.isnan(values).all(axis=1)
    by_time = np.argsort(axis.times, kind="stable")
    order = by_time[is_kept[by_time]]
    if axis.times[order[0]] < axis.start:
        raise DataError(f"The data begin at {frame.index[order[0]]}, before the model starts. Set `start_time`.")
    return order


def _since_the_row_before(times: np.ndarray, start: float | None) -> np.ndarray:
    """When each row's count began. That of the first is not known, unless the start is given and lies before it."""
    if len(np.unique(times)) < len(times):
        raise DataError("ep.total counts from one row to the next, so the data cannot have two rows for one time.")
    if start is None or times[0] == start:
        return np.append(np.nan, times[:-1])
    first_period = times[0] - start
    if len(times) > 2 and first_period > 2 * np.diff(times).max():
        warn(
            f"The first row is fitted as the count since `start_time`, over {first_period:g} units of time, far "
            "longer than any other row. If it is an ordinary report, set it to NaN."
        )
    return np.append(start, times[:-1])


def _default_weights(values: np.ndarray) -> np.ndarray:
    """Each column counts relative to its own size, so that deaths are not lost beside cases."""
    sizes = np.sqrt(np.nanmean(values**2, axis=0))
    return np.ones_like(values) / np.where(sizes > 0, sizes, sizes.max() or 1.0)


def _given_weights(frame: pd.DataFrame, names: Sequence[Any], values: np.ndarray, given: Any) -> np.ndarray:
    if not isinstance(given, Mapping) or set(given) != set(names):
        raise DataError(f"`weights` must be a dict with an entry for each of {', '.join(map(str, names))}.")
    weights = np.empty_like(values)
    for column, name in enumerate(names):
        entry = given[name]
        try:
            if isinstance(entry, pd.Series) and not entry.index.equals(frame.index):
                entry = entry.reindex(frame.index)
            weights[:, column] = np.asarray(entry, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"The weight of `{name}` must be a number, or one per row of the data.") from None
        is_valid = np.isfinite(weights[:, column]) & (weights[:, column] >= 0)
        bad = ~is_valid & ~np.isnan(values[:, column])
        if bad.any():
            raise DataError(
                f"The weight of `{name}` at {frame.index[bad][0]} is {weights[bad, column][0]}; "
                "it must be finite, and 0 or more."
            )
    return weights
