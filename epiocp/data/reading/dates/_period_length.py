"""Whether dates begin weeks, months or other periods, and how long those are, as a pandas offset."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from .._report import Report
from .._request import Request
from ..cells._dates import DAYS_IN_LONGEST_MONTH, last_day
from ..cells._words import mentions_unit, spaced_words
from ._weeks import DAYS_IN_WEEK, FIRST_WEEKDAY

ONE_DAY = "1D"
ONE_WEEK = "7D"
ONE_MONTH = "1MS"

# "week starting", or "w c" for week commencing.
_START_HEADING = re.compile(r"start|begin|commenc|\bw ?c\b|début|inicio")
# "week ending", or "w e" for the same.
_END_HEADING = re.compile(r"\b(end|ending|ended|fin|w ?e|to)\b")


def period_from_ranges(dates: Mapping[str, dt.date]) -> str | None:
    """The period, if every text names a range of days or of whole months. `dates` has the first day of each."""
    last_days = {}
    for text, first in dates.items():
        last = last_day(text)
        if last is None:
            return None
        last_days[first] = last
    if all(_are_whole_months(first, last) for first, last in last_days.items()):
        months = {(last - first).days // DAYS_IN_LONGEST_MONTH + 1 for first, last in last_days.items()}
        return f"{months.pop()}MS" if len(months) == 1 else None
    days_apart = pd.Series([(last - first).days for first, last in last_days.items()])
    commonest = days_apart.mode()[0]
    # A range that ends on the day when the next begins does not include that day.
    excludes_last_day = any(last in last_days for last in last_days.values())
    return f"{commonest}D" if excludes_last_day else f"{commonest + 1}D"


def _are_whole_months(first: dt.date, last: dt.date) -> bool:
    day_after = last + dt.timedelta(days=1)
    return first.day == 1 and day_after.day == 1


def period_from_spacing(dates: Iterable[dt.date]) -> str | None:
    """The period, if the dates are first days of months or lie whole weeks apart. Some may be absent."""
    days = sorted(set(dates))
    if len(days) < 2:
        return None
    steps = np.diff([day.toordinal() for day in days])
    if all(day.day == 1 for day in days) and steps.min() <= DAYS_IN_LONGEST_MONTH:
        return ONE_MONTH
    if steps.min() == DAYS_IN_WEEK and (steps % DAYS_IN_WEEK == 0).all():
        return ONE_WEEK
    return None


def period_from_heading(heading: str, dates: list[dt.date], request: Request, report: Report) -> str | None:
    """The period that plain dates begin, where their heading or `weeks=` says that they do."""
    period = period_from_spacing(dates)
    words = spaced_words(heading)
    if period is None or _END_HEADING.search(words):
        return None
    if _START_HEADING.search(words):
        return period
    if period == ONE_MONTH and mentions_unit(heading, "month"):
        return period
    if period == ONE_WEEK and _begins_a_week(dates[0], heading, request):
        return period
    report.note(
        "The dates are weeks or months apart, but the file does not say that they begin them, so ep.fit counts a "
        f'total up to each date. If they do begin them, set data.attrs["period"] = "{period}".'
    )
    return None


def _begins_a_week(date: dt.date, heading: str, request: Request) -> bool:
    if request.weeks:
        return date.weekday() == FIRST_WEEKDAY[request.weeks]
    # No week ends on a Monday, but a Sunday begins some and ends others.
    return mentions_unit(heading, "week") and date.weekday() == FIRST_WEEKDAY["iso"]
