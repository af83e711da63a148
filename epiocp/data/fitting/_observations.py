"""A user's table as numbers to fit: times, values, and the weight of each."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion
from ...modeling._values import MAX_PHASES, number


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` and `weights` have a row per time and a column per name. `origin` is the date of `start`, if any."""

    names: list[Any]
    index: pd.Index
    times: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    start: float
    origin: pd.Timestamp | None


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


def observations(data: Any, names: Sequence[Any], weights: Any, start: Any) -> Observations:
    if isinstance(data, pd.Series):
        data = data.to_frame(names[0] if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise DataError(f"The data must be a pandas DataFrame, as from ep.read_cases, not a {type(data).__name__}.")
    if not 0 < len(data) <= MAX_PHASES:
        raise DataError(f"The data have {len(data):,} rows; a fit takes between 1 and {MAX_PHASES:,}.")
    for name in names:
        if name not in data.columns:
            raise DataError(f"`{name}` is not a column of the data{suggestion(name, map(str, data.columns))}")
    times, start, origin = _times(data, start)
    if not np.isfinite(times).all():
        raise DataError(f"Row {np.argmin(np.isfinite(times)) + 1} of the data has no time or date.")
    if times.min() < start:
        raise DataError(f"The data begin at {data.index[times.argmin()]}, before the model starts. Set `start_time`.")
    values = np.column_stack([_numbers(data[name], f"The column `{name}`") for name in names])
    for name, column in zip(names, values.T, strict=True):
        if np.isnan(column).all():
            raise DataError(f"The column `{name}` has no values.")
    if times.max() == start:
        raise DataError("The data have nothing after the start, so they say nothing about the model's course.")
    order = np.argsort(times, kind="stable")
    factors = _weights(data, names, values, weights)
    return Observations(list(names), data.index[order], times[order], values[order], factors[order], start, origin)
