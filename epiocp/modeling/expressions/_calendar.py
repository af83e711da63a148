"""Calendar dates as times. A calendar is the date of t = 0, with time in days."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError

_DAY = pd.Timedelta(days=1)
_ISO_YEAR = re.compile(r"\d{4}-")


def is_date(value: Any) -> bool:
    """Whether `value` is a date, or text that begins as an ISO date does."""
    if isinstance(value, str):
        return _ISO_YEAR.match(value) is not None
    return isinstance(value, datetime.date | np.datetime64 | pd.Period)


def timestamp(value: Any, what: str) -> pd.Timestamp:
    """A date as the local clock shows it. Text must be ISO, since 01/02 has two readings."""
    date = _parsed(value) if is_date(value) else None
    if not isinstance(date, pd.Timestamp):  # pandas' missing date, NaT, is not one either
        raise ModelError(f'{what} must be a date such as "2020-03-01", not `{value!r}`.')
    return date.tz_localize(None)


def _parsed(value: Any) -> pd.Timestamp | None:
    try:
        return pd.Timestamp(value.start_time if isinstance(value, pd.Period) else value)
    except (ValueError, OverflowError):
        return None


def as_time(value: Any, calendar: pd.Timestamp | None, what: str) -> Any:
    """A date as a time. Anything else is returned as it is."""
    if not is_date(value):
        return value
    if calendar is None:
        raise ModelError(
            f"{what} must be a number, not the date `{value}`, unless the problem knows the date of t = 0: "
            'ep.Problem(..., calendar="2020-03-01").'
        )
    return (timestamp(value, what) - calendar) / _DAY


def as_dates(times: Any, calendar: pd.Timestamp | None) -> pd.DatetimeIndex:
    """The date of each of `times`, to the second."""
    if calendar is None:
        raise ModelError('Dates need the date of t = 0: ep.Problem(..., calendar="2020-03-01").')
    elapsed = pd.to_timedelta(np.asarray(times), unit="D").round("s")
    return pd.DatetimeIndex(calendar + elapsed, name="date")


def by_time(value: Any, calendar: pd.Timestamp | None) -> Any:
    """A Series indexed by date as one indexed by time, if there is a calendar. Anything else is returned as it is."""
    if calendar is None or not isinstance(value, pd.Series):
        return value
    if value.empty or not is_date(value.index[0]):
        return value
    times = [as_time(date, calendar, "The index of a series") for date in value.index]
    return value.set_axis(times)
