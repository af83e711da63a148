"""Stamps as days of the calendar, with the length of the period that each begins."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from .._report import Report, listed
from .._request import Request
from ..cells._dates import MONTHS_IN_YEAR
from ..cells._distinct import first_lines
from ..cells._stamps import NO_YEAR
from ._order import read_in_one_order
from ._period_length import ONE_MONTH, ONE_WEEK, period_from_heading, period_from_ranges
from ._weeks import WEEK_SYSTEMS_ADVICE, find_week_system, week_starts
from ._written import WrittenDates
from ._years import having_short_years, stamps_with_years, with_centuries


def calendar_days(written: WrittenDates, request: Request, report: Report) -> tuple[pd.Series, str | None]:
    """The day of each stamp, and the period that begins on it as a pandas offset, or None if it names one day."""
    stamps = written.stamps
    if any(NO_YEAR in stamp for stamp in stamps.unique()):
        stamps = stamps_with_years(written, request, report)
    elif request.year is not None:
        report.note(f"The dates have their own years, so year={request.year} was not used.")

    lines = first_lines(stamps)
    if written.columns.unit == "week":
        system = find_week_system(written, lines, request, report)
        return _day_of_each(stamps, week_starts(lines, system)), ONE_WEEK
    dates, period = _days_or_months(written, lines, request, report)
    return _day_of_each(stamps, dates), period


def _days_or_months(
    written: WrittenDates, lines: Mapping[str, int], request: Request, report: Report
) -> tuple[dict[str, dt.date], str | None]:
    """The date of each distinct stamp, given the line on which it first appears, and the period."""
    provisional = read_in_one_order(lines, request.dayfirst)
    dates = with_centuries(provisional)
    if short := having_short_years(provisional):
        first_year = dates[next(iter(short))].year
        report.note(f"Years of two digits were read as in `{written.example}`: the first is {first_year}.")
    if written.columns.may_be_weeks and not _run_over_a_new_year(dates.values()):
        report.warn(
            f"The dates such as `{written.example}` were read as months, which the heading "
            f"{listed(written.columns.names)} does not confirm. If they are weeks, pass {WEEK_SYSTEMS_ADVICE}."
        )
    if written.columns.unit == "month":
        return dates, ONE_MONTH
    period = period_from_ranges(provisional)
    if period is None:
        period = period_from_heading(written.columns.names[-1], list(dates.values()), request, report)
    return dates, period


def _run_over_a_new_year(dates: Iterable[dt.date]) -> bool:
    """Numbers up to 12 beside a year may be weeks, unless 12 is followed by the next year's 1."""
    months = {(date.year, date.month) for date in dates}
    return any((year + 1, 1) in months for year, month in months if month == MONTHS_IN_YEAR)


def _day_of_each(stamps: pd.Series, dates: Mapping[str, dt.date]) -> pd.Series:
    codes, distinct = pd.factorize(stamps)
    days = np.array([dates[stamp] for stamp in distinct], dtype="datetime64[D]")
    return pd.Series(days.astype("datetime64[s]")[codes], stamps.index)
