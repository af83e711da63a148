"""The years of dates that have none, from the year of the first and the order of the rows."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ._request import Request

_YEAR = 366
_NEARLY_A_YEAR = 300  # days: a step so long may be a short one back over New Year


def _walk(days: np.ndarray) -> tuple[np.ndarray, int] | None:
    """The New Years passed on the way to each day of the year, and the direction; None if they are in no order."""
    steps = np.diff(days)
    shortest = (steps + _YEAR // 2) % _YEAR - _YEAR // 2
    direction = -1 if np.sign(shortest).sum() < 0 else 1
    back = steps * direction < 0
    # A short step back is a row out of place. Only a long one is a New Year.
    if (back & (shortest * direction < 0)).any() or (back.any() and (steps * direction > _NEARLY_A_YEAR).any()):
        return None
    return direction * np.concatenate([[0], np.cumsum(back)]), direction


def _by_gap(days: np.ndarray, request: Request) -> np.ndarray:
    """Dates in no order are taken to lie within twelve months, which begin after the longest gap if it is long."""
    ordered = np.sort(days)
    gaps = np.diff(ordered, append=ordered[0] + _YEAR)
    if gaps.max() > _YEAR // 2:
        return (days < ordered[(gaps.argmax() + 1) % len(days)]).astype(int)
    request.doubt(
        f"The dates have no year and are not in order, so all were put in {request.year}. "
        "If they run over a New Year, sort the rows by date or write the years in."
    )
    return np.zeros(len(days), dtype=int)


def years_after_first(stamps: pd.Series, day: Mapping[str, int], places: np.ndarray, request: Request) -> pd.Series:
    """For each row, how many years it lies after the first date. `places` numbers the series that the rows are of."""
    distinct = stamps.drop_duplicates()
    days = distinct.map(day).to_numpy()
    walk = _walk(days)
    laps = _by_gap(days, request) if walk is None else walk[0]
    if walk is not None and (np.diff(days) * walk[1] > _NEARLY_A_YEAR).any():
        request.doubt(
            f"The dates have no year, and were all put in {request.year}, though two rows are then nearly a year "
            "apart. If they run over a New Year, sort the rows by date or write the years in."
        )
    years = stamps.map(dict(zip(distinct, laps, strict=True))).to_numpy(copy=True)
    if not request.count:
        # A series that comes back to a date has run for more than a year.
        for rows in pd.Series(places).groupby(places).indices.values():
            own = stamps.iloc[rows]
            if own[own != own.shift()].duplicated().any() and (walk := _walk(own.map(day).to_numpy())):
                years[rows] = years[rows[0]] + walk[0]
                request.doubt(
                    "The dates have no year and some come round again, so each return was taken as a year later. "
                    "If the rows are of several places instead, pick one with `where=`."
                )
    return pd.Series(years - years.min(), stamps.index)
