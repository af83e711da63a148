"""A user's table as numbers to fit: times, values, and the weight of each."""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion, warn
from ...modeling._values import MAX_PHASES, number
from .._periods import period_ends


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` and `weights` are (rows, names). `origin` is the date of t = 0, if the data have dates.

    A level is seen at its row's time. The columns `totals` count from `opens` to `closes`, where `opens` is not NaN.
    """

    names: list[Any]
    index: pd.Index
    times: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    start: float
    origin: pd.Timestamp | None
    totals: np.ndarray
    opens: np.ndarray
    closes: np.ndarray

    @cached_property
    def moments(self) -> np.ndarray:
        """Every time at which the model is read. The last is the end of the data."""
        return np.unique(np.concatenate([self.times, self.closes, self.opens[~np.isnan(self.opens)]]))

    @cached_property
    def used(self) -> np.ndarray:
        """Which of `values` are fitted."""
        return ~np.isnan(self.values) & (self.weights > 0) & ~(np.isnan(self.opens)[:, None] & self.totals)

    def measured(self, course: np.ndarray) -> np.ndarray:
        """From (..., moments, names), with totals as running counts, to what each row reports: (..., rows, names)."""
        level, closing, opening = (
            course[..., np.searchsorted(self.moments, np.nan_to_num(times, nan=self.start)), :]
            for times in (self.times, self.closes, self.opens)
        )
        return np.where(self.totals, np.where(np.isnan(self.opens)[:, None], np.nan, closing - opening), level)


def _times(data: pd.DataFrame, start: Any) -> tuple[np.ndarray, float, pd.Timestamp | None]:
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    if isinstance(index, pd.DatetimeIndex):
        index = index.tz_localize(None)
        if index.has_duplicates:
            raise DataError(f"The data have several rows for {index[index.duplicated()][0]}. Pick or sum them first.")
        if start is not None and not isinstance(start, str | dt.date | np.datetime64):
            raise DataError(f"The data are indexed by date, so `start_time` must be a date, not `{start!r}`.")
        try:
            origin = index.min() if start is None else pd.Timestamp(start).tz_localize(None)
        except ValueError:
            raise DataError(f"`start_time` is not a date: `{start}`.") from None
        return np.asarray((index - origin) / pd.Timedelta(days=1), dtype=float), 0.0, origin
    if isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(days=1)
    if not pd.api.types.is_numeric_dtype(index.dtype):
        raise DataError(
            f"The data must be indexed by time or by date, not by labels such as `{index[0]!r}`. "
            "Use ep.read_cases, or pandas.to_datetime on the index."
        )
    if index.name is None and pd.api.types.is_integer_dtype(index.dtype):
        for name, column in data.items():
            clock = str(name).lower() in ("t", "time", "date", "day", "days", "week") or column.dtype.kind == "M"
            if clock and column.tolist() != index.tolist():
                raise DataError(
                    f"The data are indexed by row number, and `{name}` looks like their time. "
                    f"Use data.set_index({name!r})."
                )
    times = index.to_numpy(dtype=float, na_value=np.nan)
    if start is None and 1500 <= times.min() <= times.max() < 2200:
        raise DataError(
            f"The data seem to be indexed by year, from {times.min():g}, but the model would start at t = 0. "
            f"Pass start_time={times.min():g}, or start_time=0 if that is meant."
        )
    return times, 0.0 if start is None else number(start, "`start_time`"), None


def _numbers(column: Any, what: str) -> np.ndarray:
    if isinstance(column, pd.DataFrame):
        raise DataError(f"{what} appears more than once in the data.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    bad = ~np.isfinite(values) & column.notna().to_numpy() | (column.dtype.kind in "mM")
    if bad.any():
        raise DataError(f"{what} has `{column[bad].iloc[0]}` at {column.index[bad][0]}, which is not a finite number.")
    return values


def _weights(data: pd.DataFrame, names: Sequence[Any], values: np.ndarray, given: Any) -> np.ndarray:
    """By default each column counts relative to its own size, so that deaths are not lost beside cases."""
    if given is None:
        sizes = np.sqrt(np.nanmean(values**2, axis=0))
        return np.ones_like(values) / np.where(sizes > 0, sizes, sizes.max() or 1.0)
    if not isinstance(given, Mapping) or set(given) != set(names):
        raise DataError(f"`weights` must be a dict with an entry for each of {', '.join(map(str, names))}.")
    weights = np.empty_like(values)
    for j, name in enumerate(names):
        entry = given[name]
        try:
            aligned = isinstance(entry, pd.Series) and not entry.index.equals(data.index)
            weights[:, j] = np.asarray(entry.reindex(data.index) if aligned else entry, dtype=float)
        except (TypeError, ValueError):
            raise DataError(f"The weight of `{name}` must be a number, or one per row of the data.") from None
        bad = ~(np.isfinite(weights[:, j]) & (weights[:, j] >= 0)) & ~np.isnan(values[:, j])
        if bad.any():
            raise DataError(
                f"The weight of `{name}` at {data.index[bad][0]} is {weights[bad, j][0]}; "
                "it must be finite, and 0 or more."
            )
    return weights


def _since_the_row_before(times: np.ndarray, start: float | None) -> np.ndarray:
    """When each row's count began. That of the first is not known, unless the start is given and lies before it."""
    if len(np.unique(times)) < len(times):
        raise DataError("ep.total counts from one row to the next, so the data cannot have two rows for one time.")
    if start is None or times[0] == start:
        return np.append(np.nan, times[:-1])
    if len(times) > 2 and times[0] - start > 2 * np.diff(times).max():
        warn(
            f"The first row is fitted as the count since `start_time`, over {times[0] - start:g} units of time, far "
            "longer than any other row. If it is an ordinary report, set it to NaN."
        )
    return np.append(start, times[:-1])


def observations(data: Any, names: Sequence[Any], totals: np.ndarray, weights: Any, given_start: Any) -> Observations:
    """The columns `names` of `data` in order of time, of which `totals` are counts over an interval."""
    if isinstance(data, pd.Series):
        data = data.to_frame(names[0] if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"The data must be a pandas DataFrame, as from ep.read_cases, not a {type(data).__name__}.")
    if not 0 < len(data) <= MAX_PHASES:
        raise DataError(f"The data have {len(data):,} rows; a fit takes between 1 and {MAX_PHASES:,}.")
    for name in names:
        if name not in data.columns:
            raise DataError(f"`{name}` is not a column of the data{suggestion(name, map(str, data.columns))}")
    times, start, origin = _times(data, given_start)
    if not np.isfinite(times).all():
        raise DataError(f"Row {np.argmin(np.isfinite(times)) + 1} of the data has no time or date.")
    values = np.column_stack([_numbers(data[name], f"The column `{name}`") for name in names])
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise DataError(f"The column `{name}` has no values.")
    order = np.argsort(times, kind="stable")
    order = order[(times[order] >= start) | ~np.isnan(values[order]).all(axis=1)]
    if times[order[0]] < start:
        raise DataError(f"The data begin at {data.index[order[0]]}, before the model starts. Set `start_time`.")
    ends = period_ends(data, list(itertools.compress(names, totals))) if totals.any() else None
    times = closes = opens = times[order]
    if ends is not None:
        closes = np.asarray((ends[order] - origin) / pd.Timedelta(days=1), dtype=float)
    elif totals.any():
        opens = _since_the_row_before(times, None if given_start is None else start)
    if closes[-1] == start:
        raise DataError("The data have nothing after the start, so they say nothing about the model's course.")
    factors = _weights(data, names, values, weights)[order]
    return Observations(
        list(names), data.index[order], times, values[order], factors, start, origin, totals, opens, closes
    )
