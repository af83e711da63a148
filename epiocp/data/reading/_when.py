"""The date of each row, where several columns may claim to give it."""

from __future__ import annotations

import datetime as dt

import numpy as np
import pandas as pd

from ..._errors import DataError
from . import _dates, _numbers
from ._calendar import calendar, possible_days, spaced_by
from ._cells import combinations
from ._clocks import NO_YEAR, Clock
from ._request import Request, listed
from ._table import Table

# How long after the start of its period a day of it may lie. A week's end is often given as the next week's first day.
_DAYS_IN = {"day": 0, "week": 7, "month": 31}


def _stamps(clock: Clock, cells: pd.DataFrame) -> pd.Series:
    columns = cells[list(clock.columns)]
    codes, firsts = combinations(columns)
    merged, stamps = pd.factorize(np.array([clock.stamp(row) for row in columns.iloc[firsts].to_numpy()], dtype=object))
    return pd.Series(pd.Categorical.from_codes(merged[codes], pd.Index(stamps, dtype=object)), cells.index)


def _pairs(first: pd.Series, second: pd.Series) -> list[tuple[str, str]]:
    """The distinct pairs of stamps, where a row has both."""
    both = pd.DataFrame({"first": first, "second": second})
    return [(a, b) for a, b in both.iloc[combinations(both)[1]].to_numpy() if a and b]


def _agree(clock: Clock, other: Clock, pairs: list[tuple[str, str]]) -> bool:
    """Whether each row's date can lie in the period that the other clock gives it."""
    if clock.unit != "day" and clock.unit != other.unit:
        return True  # a week may straddle two months

    def within(day: dt.date, start: dt.date) -> bool:
        return 0 <= (day - start).days <= _DAYS_IN[other.unit]

    return all(
        any(within(day, start) for day in possible_days(clock, a) for start in possible_days(other, b))
        for a, b in pairs
    )


def _instead(better: Clock, clock: Clock, request: Request) -> Clock:
    request.note(f"The rows are dated by {listed(better.columns)}, and not by {listed(clock.columns)}.")
    return better


def _choose(clocks: list[Clock], chosen: pd.DataFrame, request: Request) -> tuple[Clock, bool]:
    """The clock that the counts belong to, and whether its days begin the periods that another clock names."""
    clock = clocks[0]
    begins = False
    for other in clocks[1:] if request.date is None else []:
        pairs = _pairs(_stamps(clock, chosen), _stamps(other, chosen))
        yearless = any(NO_YEAR in b for _, b in pairs)
        own = len({a for a, _ in pairs})
        others = len({b for _, b in pairs})
        # One date on every row is that of the report. Counts that come with dates of their own belong to those.
        if own == 1 < others and (yearless or len(other.columns) > 1 or clock.unit == "day" != other.unit):
            return _instead(other, clock, request), False
        if not pairs or (yearless and len(pairs) == own and (request.year is None or other.unit == "day")):
            continue
        names = f"The columns {listed(clock.columns)} and {listed(other.columns)} hold different dates"
        advice = f'Say which the counts belong to, as in date="{clock.columns[-1]}" or date="{other.columns[-1]}".'
        agree = len(pairs) == own if yearless else _agree(clock, other, pairs)
        if clock.unit == other.unit:
            if not agree and len(other.columns) == 1 and not yearless:
                raise DataError(f"{names}. {advice}")
            if agree and request.dayfirst is None and all(len(_dates.readings(b)) == 1 for _, b in pairs):
                # Two columns of the same dates settle each other's order.
                clock = other if clock.unit == "day" and (_stamps(other, chosen) != "").all() else clock
        elif clock.unit != "day":
            continue
        elif request.weeks and other.unit == "week" and own == others == len(pairs):
            return _instead(other, clock, request), False
        elif not agree and len(pairs) > own and not yearless:
            raise DataError(f"{names}. {advice}")
        elif own == others == len(pairs) and not yearless:
            begins |= all(possible_days(clock, a) & possible_days(other, b) for a, b in pairs)
        if not agree:
            request.doubt(f"{names}, and {listed(clock.columns)} was used. {advice}")
    return clock, begins


def _undated(clock: Clock, chosen: pd.DataFrame, stamps: pd.Series, request: Request) -> None:
    """A case without a date is left out of a count, with a warning. Any other row must have one."""
    blank = chosen.loc[stamps == "", list(clock.columns)].astype(object)
    unknown = blank.map(_numbers.is_missing).any(axis=1) & request.count
    if not unknown.all():
        line = blank.index[~unknown][0]
        text = " ".join(blank.loc[line]).strip()
        shown = f"`{text[:60]}`, which is not a date," if text else "nothing"
        raise DataError(
            f"Line {line} has {shown} in the column{'s' * (len(clock.columns) > 1)} {listed(clock.columns)}. "
            "Give it a date, or remove the row."
        )
    if len(blank) == len(chosen):
        raise DataError(f"None of the rows chosen has a date under {listed(clock.columns)}.")
    if len(blank):
        request.doubt(
            f"{len(blank):,} of the {len(chosen):,} rows have no {listed(clock.columns)}, and are not counted. "
            f"The first is on line {blank.index[0]}."
        )


def row_dates(
    table: Table, chosen: pd.DataFrame, labels: list[str], request: Request
) -> tuple[pd.Series, str | None, Clock]:
    """The date of each chosen row that has one, the period that it begins, and the clock that gave it."""
    clock, begins = _choose(table.layout.clocks, chosen, request)
    stamps = _stamps(clock, table.cells)
    _undated(clock, chosen, stamps if len(chosen) == len(stamps) else stamps[chosen.index], request)
    dated = (stamps != "").to_numpy()
    example = " ".join(table.cells[list(clock.columns)].iloc[dated.argmax()])
    yearless = any(NO_YEAR in stamp for stamp in stamps.cat.categories)
    places = combinations(table.cells[labels if yearless else []])[0]
    days, period = calendar(clock, stamps[dated], places[dated], example, request)
    days = days if len(chosen) == len(stamps) else days[days.index.isin(chosen.index)]
    return days, period or (spaced_by(days.drop_duplicates().dt.date) if begins else None), clock
