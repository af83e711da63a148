"""How a frame remembers that its dates begin weeks or months, and how a fit tells whether that still holds.

pandas carries `attrs` through `shift`, so the length alone would move data twice that their user had moved to the
ends of the periods. The record therefore has the counts as they were read.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd


def mark(frame: pd.DataFrame, period: str) -> None:
    frame.attrs["period"] = period
    # As text, which pandas neither copies at each step nor fails to compare or store.
    frame.attrs["as_read"] = json.dumps([frame.index.strftime("%Y-%m-%d").tolist(), frame.to_numpy(float).T.tolist()])


def _agreement(now: pd.Series, read: pd.Series) -> int:
    """On how many dates a column is one that was read, or its increases, but for a common factor."""
    best = 0
    for candidate in (read, read.diff()):
        ratios = (now / candidate.reindex(now.index)).to_numpy()
        ratios = ratios[np.isfinite(ratios) & (ratios != 0)]
        if len(ratios) > 1:
            best = max(best, int(np.isclose(ratios, np.median(ratios), rtol=1e-9, atol=0).sum()))
    return best if best > 1 else 0


def period_ends(data: pd.DataFrame, names: list[Any]) -> pd.DatetimeIndex | None:
    """When the period of each row ends, if its date is that period's first day. `names` are columns of counts."""
    index = data.index
    if isinstance(index, pd.PeriodIndex):
        ends = (index + 1).to_timestamp()
        return ends if (ends - index.to_timestamp()).min() > pd.Timedelta(days=1) else None
    if not isinstance(index, pd.DatetimeIndex) or not data.attrs.get("period"):
        return None
    index = index.tz_localize(None)
    length = pd.tseries.frequencies.to_offset(data.attrs["period"])
    if "as_read" not in data.attrs:
        return index + length
    labels, columns = json.loads(data.attrs["as_read"])
    dates = pd.to_datetime(labels)
    now = [
        pd.Series(pd.to_numeric(data[name], errors="coerce").to_numpy(float, na_value=np.nan), index) for name in names
    ]
    in_place, moved = (
        max((_agreement(series, pd.Series(column, at)) for series in now for column in columns), default=0)
        for at in (dates, dates + length)
    )
    every = pd.date_range(dates[0], max(index.max(), dates[-1]), freq=length)
    # Counts that are no longer recognised, such as smoothed ones, are in place if their dates are all as read.
    if in_place == moved:
        return index + length if index.isin(every[every <= dates[-1]]).all() else None
    return index + length if in_place > moved and index[index >= dates[0]].isin(every).all() else None
