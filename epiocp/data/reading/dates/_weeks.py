"""Numbered weeks, in the two systems that publishers use: ISO's, and that of the US reports (MMWR).

In both, week 1 is the one that has 4 January. They differ in the day on which a week begins.
"""

from __future__ import annotations

import calendar
import datetime as dt
import re
from collections.abc import Collection, Mapping

from ...._errors import DataError
from .._report import Report, listed
from .._request import Request
from ..cells._dates import MONTHS_IN_YEAR, PLAUSIBLE_YEARS
from ..cells._stamps import NO_YEAR
from ..cells._words import mentions_unit, spaced_words
from ..layout._date_columns import YEAR_DASH_NUMBER
from ._written import WrittenDates

DAYS_IN_WEEK = 7
FIRST_WEEKDAY = {"iso": calendar.MONDAY, "mmwr": calendar.SUNDAY}
WEEK_SYSTEMS_ADVICE = (
    'weeks="iso" for weeks that begin on Monday, or weeks="mmwr" for the US weeks that begin on Sunday'
)

_JANUARY_DAY_IN_WEEK_ONE = 4

# "mmwrweek" or "cdcweek": a heading in lower case, without its spaces.
_MMWR_HEADING = re.compile("mmwr|cdc")
# "iso week", or the German "kw" and "meldewoche".
_ISO_HEADING = re.compile(r"\biso|\bkw\b|woche")
# 2021-w03 or "kw 3". The W and the German KW are the ISO standard's own notation.
_ISO_NOTATION = re.compile(r"\d{4}-?w\d\d?|.*kw.*")


def week_starts(lines: Mapping[str, int], system: str) -> dict[str, dt.date]:
    """The first day of each stamp such as 2021-W03, given the line on which it first appears."""
    starts = {}
    for stamp, line in lines.items():
        year, week = _year_and_week(stamp)
        start = _week_start(year, week, system)
        if start is None:
            raise _no_such_week_error(year, week, system, line)
        starts[stamp] = start
    return starts


def possible_week_starts(stamp: str) -> set[dt.date]:
    """The first day of a week in each system that has it."""
    if NO_YEAR in stamp:
        return set()
    year, week = _year_and_week(stamp)
    starts = [_week_start(year, week, system) for system in FIRST_WEEKDAY]
    return {start for start in starts if start is not None}


def _year_and_week(stamp: str) -> tuple[int, int]:
    year, week = stamp.split("-W")
    return int(year), int(week)


def _week_start(year: int, week: int, system: str) -> dt.date | None:
    if year not in PLAUSIBLE_YEARS:
        return None
    start = _start_of_week_one(year, system) + dt.timedelta(weeks=week - 1)
    return start if start < _start_of_week_one(year + 1, system) else None


def _start_of_week_one(year: int, system: str) -> dt.date:
    day = dt.date(year, 1, _JANUARY_DAY_IN_WEEK_ONE)
    days_into_week = (day.weekday() - FIRST_WEEKDAY[system]) % DAYS_IN_WEEK
    return day - dt.timedelta(days=days_into_week)


def _no_such_week_error(year: int, week: int, system: str, line: int) -> DataError:
    other_system = "mmwr" if system == "iso" else "iso"
    if _week_start(year, week, other_system):
        advice = f'It has in the other system: pass weeks="{other_system}".'
    else:
        advice = "Check the year."
    return DataError(f"Line {line} has week {week} of {year}, but {year} has no {system.upper()} week {week}. {advice}")


def find_week_system(written: WrittenDates, stamps: Collection[str], request: Request, report: Report) -> str:
    """Whose week numbers these are, "iso" or "mmwr". `stamps` are the distinct ones, with their years."""
    if request.weeks:
        return request.weeks
    heading = spaced_words(" ".join(written.columns.names))
    if system := _system_shown(heading, written.example):
        report.note(f"The weeks were read as {system.upper()} weeks, and are dated by their first day.")
        return system
    # 2021-03 under `week` is so near to ISO's notation that a warning is enough.
    is_nearly_iso = YEAR_DASH_NUMBER.fullmatch(written.example) and mentions_unit(heading, "week")
    if written.are_headings or not is_nearly_iso:
        raise _unknown_system_error(written, stamps)
    report.warn(
        f"The file does not say whose weeks {listed(written.columns.names)} has, and they were read as ISO weeks. "
        f"Pass {WEEK_SYSTEMS_ADVICE}."
    )
    return "iso"


def _system_shown(heading: str, example: str) -> str | None:
    if _MMWR_HEADING.search(heading.replace(" ", "")):
        return "mmwr"
    if _ISO_HEADING.search(heading) or _ISO_NOTATION.fullmatch(example.lower()):
        return "iso"
    return None


def _unknown_system_error(written: WrittenDates, stamps: Collection[str]) -> DataError:
    weeks = [week for _, week in map(_year_and_week, stamps)]
    may_be_months = "-" in written.example and max(weeks) <= MONTHS_IN_YEAR
    units = "weeks or months" if may_be_months else "weeks"
    if written.are_headings:
        subject = f"The headings such as `{written.example}`"
    else:
        subject = f"The dates under {listed(written.columns.names)}"
    message = f"{subject} are numbers of {units}, which can be counted in two ways. Pass {WEEK_SYSTEMS_ADVICE}."
    if may_be_months and written.are_headings:
        message += " If they are months, write `month` in the first cell of the header."
    return DataError(message)
