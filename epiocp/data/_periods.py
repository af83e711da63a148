"""How a frame remembers that its dates begin weeks or months, and how a fit tells whether that still holds.

`attrs["period"]` is the length of the period, as a pandas offset. That alone is not enough, because pandas carries
`attrs` through `shift`: dates that a user had moved to the ends of their periods would be moved a second time. So
`attrs["as_read"]` keeps the dates and counts as they were read, and a fit looks for where those counts now stand.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd

# Two ratios this close are the same factor, but for rounding.
_SAME_FACTOR_RTOL = 1e-9
# Any one count is a multiple of any other, so it takes two dates to show a common factor.
_MIN_MATCHING_DATES = 2


def record_period(frame: pd.DataFrame, period: str) -> None:
    dates = frame.index.strftime("%Y-%m-%d").tolist()
    columns = frame.to_numpy(float).T.tolist()
    frame.attrs["period"] = period
    # As text, which pandas neither copies at each step nor fails to compare or store.
    frame.attrs["as_read"] = json.dumps([dates, columns])


def period_ends(data: pd.DataFrame, names: list[Any]) -> pd.DatetimeIndex | None:
    """When the period of each row ends, if its date is that period's first day. `names` are columns of counts."""
    if isinstance(data.index, pd.PeriodIndex):
        return _ends_if_longer_than_a_day(data.index)
    if not isinstance(data.index, pd.DatetimeIndex) or not data.attrs.get("period"):
        return None
    dates = data.index.tz_localize(None)
    length = pd.tseries.frequencies.to_offset(data.attrs["period"])
    if "as_read" not in data.attrs:
        return dates + length
    counts = [_as_numbers(data[name], dates) for name in names]
    if _dates_still_begin_periods(dates, counts, data.attrs["as_read"], length):
        return dates + length
    return None


def _ends_if_longer_than_a_day(periods: pd.PeriodIndex) -> pd.DatetimeIndex | None:
    starts = periods.to_timestamp()
    ends = (periods + 1).to_timestamp()
    return ends if (ends - starts).min() > pd.Timedelta(days=1) else None


def _as_numbers(column: pd.Series, dates: pd.DatetimeIndex) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    return pd.Series(numbers.to_numpy(float, na_value=np.nan), dates)


def _dates_still_begin_periods(
    dates: pd.DatetimeIndex, counts: list[pd.Series], as_read: str, length: pd.DateOffset
) -> bool:
    """Whether the counts stand at the starts of their periods, as they were read, rather than at the ends."""
    labels, columns_read = json.loads(as_read)
    dates_read = pd.to_datetime(labels)
    matches_at_starts = _best_match(counts, columns_read, dates_read)
    matches_at_ends = _best_match(counts, columns_read, dates_read + length)
    starts = pd.date_range(dates_read[0], max(dates.max(), dates_read[-1]), freq=length)
    if matches_at_starts == matches_at_ends:
        # Counts that cannot be recognised, such as smoothed ones, are in place if their dates are all as read.
        return bool(dates.isin(starts[starts <= dates_read[-1]]).all())
    if matches_at_starts < matches_at_ends:
        return False
    return bool(dates[dates >= dates_read[0]].isin(starts).all())


def _best_match(counts: list[pd.Series], columns_read: list[list[float]], dates: pd.DatetimeIndex) -> int:
    """On how many dates one of `counts` matches a column that was read, or its increases, if that stood at `dates`."""
    best = 0
    for column in columns_read:
        original = pd.Series(column, dates)
        increases = original.diff()
        for current in counts:
            best = max(best, _dates_in_proportion(current, original), _dates_in_proportion(current, increases))
    return best


def _dates_in_proportion(current: pd.Series, original: pd.Series) -> int:
    """On how many dates two series are the same but for a common factor, such as a change of units."""
    ratios = (current / original.reindex(current.index)).to_numpy()
    ratios = ratios[np.isfinite(ratios) & (ratios != 0)]
    if len(ratios) < _MIN_MATCHING_DATES:
        return 0
    matching = int(np.isclose(ratios, np.median(ratios), rtol=_SAME_FACTOR_RTOL, atol=0).sum())
    return matching if matching >= _MIN_MATCHING_DATES else 0
