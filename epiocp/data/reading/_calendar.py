"""Stamps as days of the calendar, with the length of the period that each begins."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from ..._errors import DataError
from . import _dates
from ._cells import first_lines
from ._clocks import LEAP_YEAR, NO_YEAR, Clock, names_a, words
from ._request import Request, listed
from ._years import years_after_first

_SYSTEMS = 'weeks="iso" for weeks that begin on Monday, or weeks="mmwr" for the US weeks that begin on Sunday'
_STARTS = re.compile(r"start|begin|commenc|\bw ?c\b|début|inicio")
_ENDS = re.compile(r"\b(end|ending|ended|fin|w ?e|to)\b")
_FIRST_WEEKDAY: dict[str | None, int] = {"iso": 0, "mmwr": 6}
_WEEK_STAMP = re.compile(r"(\d{4})-W(\d\d)")


def week_start(year: int, week: int, system: str) -> dt.date | None:
    """In both systems, week 1 is the one that has 4 January. They differ in the day on which a week begins."""

    def first(year: int) -> dt.date:
        fourth = dt.date(year, 1, 4)
        return fourth - dt.timedelta((fourth.weekday() - _FIRST_WEEKDAY[system]) % 7)

    if not 1500 <= year < 2200:
        return None
    start = first(year) + dt.timedelta(weeks=week - 1)
    return start if start < first(year + 1) else None


def possible_days(clock: Clock, stamp: str) -> set[dt.date]:
    """Every day on which a stamp could begin, before anything is settled."""
    if clock.unit == "week" and (match := _WEEK_STAMP.fullmatch(stamp)):
        return set(filter(None, (week_start(int(match[1]), int(match[2]), system) for system in ("iso", "mmwr"))))
    return set(_dates.readings(stamp).values())


def _system(clock: Clock, example: str, stamps: Mapping[str, int], request: Request, across: bool) -> str:
    """Whose week numbers these are. `example` is a cell as written."""
    if request.weeks:
        return request.weeks
    heading = words(" ".join(clock.columns))
    name = listed(clock.columns)
    said = (
        "mmwr"
        if re.search("mmwr|cdc", heading.replace(" ", ""))
        else "iso"
        if re.search(r"\biso|\bkw\b|woche", heading)
        else None
    )
    # The W of 2021-W03 and the German KW are the ISO standard's own notation.
    if said or re.fullmatch(r"\d{4}-?w\d\d?|.*kw.*", example.lower()):
        request.note(f"The weeks were read as {(said or 'iso').upper()} weeks, and are dated by their first day.")
        return said or "iso"
    if across or not (re.fullmatch(r"\d{4}-\d\d", example) and names_a("week", heading)):
        months = " or months" * all(int(stamp[-2:]) <= 12 and "-" in example for stamp in stamps)
        what = f"The headings such as `{example}` are" if across else f"The dates under {name} are"
        advice = " If they are months, write `month` in the first cell of the header." * bool(months and across)
        raise DataError(f"{what} numbers of weeks{months}, which can be counted in two ways. Pass {_SYSTEMS}.{advice}")
    request.doubt(f"The file does not say whose weeks {name} has, and they were read as ISO weeks. Pass {_SYSTEMS}.")
    return "iso"


def _weeks(lines: Mapping[str, int], system: str) -> dict[str, dt.date]:
    dates = {}
    for stamp, line in lines.items():
        year = int(stamp[:4])
        week = int(stamp[-2:])
        start = week_start(year, week, system)
        if start is None:
            other = "mmwr" if system == "iso" else "iso"
            advice = f'It has in the other system: pass weeks="{other}".' if week_start(year, week, other) else ""
            raise DataError(
                f"Line {line} has week {week} of {year}, but {year} has no {system.upper()} week {week}. "
                + (advice or "Check the year.")
            )
        dates[stamp] = start
    return dates


def _with_years(clock: Clock, stamps: pd.Series, places: np.ndarray, example: str, request: Request) -> pd.Series:
    lines = first_lines(stamps)
    if request.year is None:
        weeks = f", and {_SYSTEMS}" * (clock.unit == "week" and not request.weeks)
        raise DataError(
            f"The dates under {listed(clock.columns)}, such as `{example}`, have no year. Pass the year of the first, "
            f"as in year=2020{weeks}. For a table indexed by time, use pandas.read_csv."
        )
    if not all(NO_YEAR in stamp for stamp in lines):
        line = next(line for stamp, line in lines.items() if NO_YEAR not in stamp)
        raise DataError(f"The date on line {line} has a year, and others have none. Write them all one way.")
    leap = {stamp.replace(NO_YEAR, LEAP_YEAR): line for stamp, line in lines.items()}
    dates = _weeks(leap, "iso") if clock.unit == "week" else _dates.settle(leap, request.dayfirst)
    first = dt.date(int(LEAP_YEAR), 1, 1)
    day = {stamp: max((dates[stamp.replace(NO_YEAR, LEAP_YEAR)] - first).days, 0) for stamp in lines}
    years = request.year + years_after_first(stamps, day, places, request)
    request.note(f"The dates have no year, and were taken to run from {years.min()} to {years.max()}.")
    whole = pd.Series([s.replace(NO_YEAR, str(year)) for s, year in zip(stamps, years, strict=True)], stamps.index)
    for stamp, line in first_lines(whole).items():
        if clock.unit != "week" and not _dates.readings(stamp):
            raise DataError(f"With year={request.year}, line {line} has `{stamp}`, which is not a date.")
    return whole


def _length(dates: Mapping[str, dt.date]) -> str | None:
    """The period that every stamp names, if they are months or ranges of one length."""
    ends = {}
    for text, date in dates.items():
        if (last := _dates.last_day(text)) is None:
            return None
        ends[date] = last
    if all(first.day == 1 and (last + dt.timedelta(1)).day == 1 for first, last in ends.items()):
        months = {(last - first).days // 31 + 1 for first, last in ends.items()}
        return f"{months.pop()}MS" if len(months) == 1 else None
    # A range that ends on the day when the next begins does not include that day.
    included = not any(last in ends for last in ends.values())
    lengths = pd.Series([(last - first).days + included for first, last in ends.items()])
    return f"{lengths.mode()[0]}D"


def spaced_by(dates: Iterable[dt.date]) -> str | None:
    """The period, if the dates are first days of months or lie whole weeks apart."""
    days = sorted(set(dates))
    steps = np.diff([day.toordinal() for day in days])
    if len(steps) and all(day.day == 1 for day in days) and steps.min() <= 31:
        return "1MS"
    return "7D" if len(steps) and steps.min() == 7 and not (steps % 7).any() else None


def _begun(name: str, dates: list[dt.date], request: Request) -> str | None:
    """The period that plain dates begin, where their heading or `weeks=` says that they do."""
    period = spaced_by(dates)
    heading = words(name)
    if period is None or _ENDS.search(heading):
        return None
    if _STARTS.search(heading) or (period == "1MS" and names_a("month", name)):
        return period
    # No week ends on a Monday, but a Sunday begins some and ends others.
    system = request.weeks or ("iso" if names_a("week", name) else None)
    if period == "7D" and dates[0].weekday() == _FIRST_WEEKDAY.get(system):
        return period
    request.note(
        "The dates are weeks or months apart, but the file does not say that they begin them, so ep.fit counts a "
        f'total up to each date. If they do begin them, set data.attrs["period"] = "{period}".'
    )
    return None


def _check_months(clock: Clock, dates: Mapping[str, dt.date], example: str, request: Request) -> None:
    """Numbers up to 12 beside a year may be weeks, unless 12 is followed by the next year's 1."""
    months = {(date.year, date.month) for date in dates.values()}
    if not any((year + 1, 1) in months for year, month in months if month == 12):
        request.doubt(
            f"The dates such as `{example}` were read as months, which the heading {listed(clock.columns)} does not "
            f"confirm. If they are weeks, pass {_SYSTEMS}."
        )


def calendar(
    clock: Clock, stamps: pd.Series, places: np.ndarray, example: str, request: Request, *, across: bool = False
) -> tuple[pd.Series, str | None]:
    """The day of each stamp, and the period that begins on it as a pandas offset, or None if it names one day.

    `places` numbers the series that the stamps are of. With `across` they are a row of headings.
    """
    if any(NO_YEAR in stamp for stamp in stamps.unique()):
        stamps = _with_years(clock, stamps.astype(object), places, example, request)
    elif request.year is not None:
        request.note(f"The dates have their own years, so year={request.year} was not used.")
    lines = first_lines(stamps)
    period: str | None
    if clock.unit == "week":
        dates = _weeks(lines, _system(clock, example, lines, request, across))
        period = "7D"
    else:
        written = _dates.settle(lines, request.dayfirst)
        dates = _dates.in_the_past(written)
        period = "1MS" if clock.unit == "month" else _length(written)
        if short := next((text for text, date in written.items() if str(date.year) not in text), None):
            request.note(f"Years of two digits were read as in `{example}`: the first is {dates[short].year}.")
        if clock.unsure:
            _check_months(clock, dates, example, request)
        period = period or _begun(clock.columns[-1], list(dates.values()), request)
    codes, distinct = pd.factorize(stamps)
    days = np.array([dates[stamp] for stamp in distinct], dtype="datetime64[D]").astype("datetime64[s]")
    return pd.Series(days[codes], stamps.index), period
