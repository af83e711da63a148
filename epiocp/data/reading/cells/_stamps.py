"""The cells that date a row, as one piece of text: its stamp.

| The row is of | Its stamp is |
|---|---|
| a day or a range of days | the date as written, such as `11/03/2020` |
| a week | `2021-W03`, in whichever system of weeks |
| a month | `2021-03`, or the month as written |

A stamp with no year has `NO_YEAR` in its place, and cells that are no date have the empty stamp. What a stamp means,
such as whether its day comes first, is settled later and for the whole column.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple

from ._dates import (
    CACHED_CELLS,
    DAYS_IN_LONGEST_MONTH,
    DIGITS,
    LETTERS,
    MONTHS_IN_YEAR,
    YEAR,
    is_date,
    last_day,
    month_named,
)

# What a column holds. A "date" is complete, and a "week" or a "month" may have its year with it.
Role = Literal["date", "year", "month", "week", "day", "day and month"]

NO_YEAR = "????"
# It stands in for a missing year, as it has a 29 February and, in both systems, a week 53.
LEAP_YEAR = "2020"
_MAX_WEEK = 53

# 2021-03 or 202103
_YEAR_THEN_NUMBER = re.compile(r"(?P<year>(?:19|20)\d\d)(?:[-/_. ](?=\d)|(?=\d\d$))(?P<number>\d\d?)")
# 3/2021
_NUMBER_THEN_YEAR = re.compile(r"(?P<number>\d\d?)[-/. ](?P<year>(?:19|20)\d\d)")
_WEEK_WORD = r"(?:week|wk|kw|ew|se|w|s|woche|semaine|semana)\.? ?"
# 2021-w03 or "2021 week 3"
_YEAR_THEN_WEEK = re.compile(rf"(?P<year>\d{{4}})[-/_,]? ?{_WEEK_WORD}(?P<number>\d\d?)")
# w3 or "week 3, 2021"
_WEEK_THEN_ANY_YEAR = re.compile(rf"{_WEEK_WORD}(?P<number>\d\d?)(?:(?:[-/_,] ?| )(?P<year>\d{{4}}))?")
# 3, or 3.0 as pandas writes it in a column with gaps.
_SMALL_NUMBER = re.compile(r"(\d\d?)(?:\.0)?")
# Nov-21 or Nov '21
_MONTH_AND_SHORT_YEAR = re.compile(r"([^\W\d]+)\.?[-/ ']+(\d\d)")
# What sets "30 Dec", 12/30 and 30.12. apart from a number: a letter, a slash or a closing point.
_UNLIKE_A_NUMBER = re.compile(r"[^\W\d]|/|^\d\d\.\d\d\.$")


@dataclass(frozen=True)
class DateColumns:
    """The columns that together date a row, such as `Year` and `Week`, and what each holds.

    For the headings of a wide table, the one name is the text that stands before them in the header.
    """

    names: tuple[str, ...]
    roles: tuple[Role, ...]
    # The cells are read as months, but nothing rules out their being weeks.
    may_be_weeks: bool = False

    def stamp(self, texts: Sequence[str]) -> str:
        """The stamp of a row that has `texts` in these columns."""
        return _stamp(self.roles, tuple(texts))

    @property
    def unit(self) -> str:
        """What a stamp names: a "day", a "week" or a "month"."""
        finest = self.roles[-1]
        return finest if finest in ("week", "month") else "day"

    @property
    def has_whole_dates(self) -> bool:
        return self.roles == ("date",)


class NumberInYear(NamedTuple):
    """The number of a week or a month, with its year or `NO_YEAR`."""

    year: str
    number: int


def year_and_number(text: str) -> NumberInYear | None:
    """The parts of 2021-03, 202103 or 3/2021, which only a heading makes a week or a month."""
    return _number_in_year(_YEAR_THEN_NUMBER.fullmatch(text) or _NUMBER_THEN_YEAR.fullmatch(text))


def marked_week(text: str) -> NumberInYear | None:
    """The parts of a week that says it is one, such as 2021-W03 or "Week 3"."""
    lower = text.lower()
    return _number_in_year(_YEAR_THEN_WEEK.fullmatch(lower) or _WEEK_THEN_ANY_YEAR.fullmatch(lower))


def _number_in_year(match: re.Match[str] | None) -> NumberInYear | None:
    if match is None:
        return None
    number = int(match["number"])
    return NumberInYear(match["year"] or NO_YEAR, number) if 1 <= number <= _MAX_WEEK else None


def _number_up_to(largest: int, text: str) -> int | None:
    match = _SMALL_NUMBER.fullmatch(text)
    if match is None:
        return None
    number = int(match[1])
    return number if 1 <= number <= largest else None


def week_stamp(text: str) -> str:
    if number := _number_up_to(_MAX_WEEK, text):
        return f"{NO_YEAR}-W{number:02}"
    if week := year_and_number(text) or marked_week(text):
        return f"{week.year}-W{week.number:02}"
    return ""


def month_stamp(text: str) -> str:
    if number := _number_up_to(MONTHS_IN_YEAR, text) or month_named(text.lower().rstrip(".")):
        return f"{NO_YEAR}-{number:02}"
    if month := year_and_number(text):
        return f"{month.year}-{month.number:02}" if month.number <= MONTHS_IN_YEAR else ""
    if match := _MONTH_AND_SHORT_YEAR.fullmatch(text):
        name, year = match.groups()
        # As a date, so that its century is settled like that of any other.
        return f"{name} 1 {year}" if month_named(name.lower()) else ""
    return text if is_date(text) and last_day(text) else ""


def day_and_month_stamp(text: str) -> str:
    """The stamp of "30 Dec" or 12/30, which is the same text with `NO_YEAR` after it."""
    if not DIGITS.search(text):
        return ""
    mark = " "
    if not LETTERS.search(text):
        mark = next((mark for mark in "/.-" if mark in text), " ")
    stamp = f"{text.rstrip('.')}{mark}{NO_YEAR}"
    return stamp if is_date(in_leap_year(stamp)) else ""


def in_leap_year(stamp: str) -> str:
    """A stamp that can be read as a date, whether or not it had a year."""
    return stamp.replace(NO_YEAR, LEAP_YEAR)


@lru_cache(maxsize=CACHED_CELLS)
def _stamp(roles: tuple[Role, ...], texts: tuple[str, ...]) -> str:
    match roles:
        case ("date",):
            return texts[0] if is_date(texts[0]) else ""
        case ("week",):
            return week_stamp(texts[0])
        case ("month",):
            return month_stamp(texts[0])
        case ("day and month",):
            return day_and_month_stamp(texts[0])
        case ("month", "day"):
            return _month_then_day_stamp(*texts)
        case _:
            return _year_then_rest_stamp(texts[0], roles[1:], texts[1:])


def _month_then_day_stamp(month_text: str, day_text: str) -> str:
    month = month_stamp(month_text)
    day = _number_up_to(DAYS_IN_LONGEST_MONTH, day_text)
    if not month or not day:
        return ""
    stamp = f"{month}-{day:02}"
    return stamp if is_date(in_leap_year(stamp)) else ""


def _year_then_rest_stamp(year_text: str, other_roles: tuple[Role, ...], other_texts: tuple[str, ...]) -> str:
    year = year_text.removesuffix(".0")
    yearless = _stamp(other_roles, other_texts)
    if NO_YEAR not in yearless or not YEAR.fullmatch(year):
        return ""
    stamp = yearless.replace(NO_YEAR, year)
    # Whether a year has a week 53 depends on the system of weeks, which is settled later.
    return stamp if other_roles == ("week",) or is_date(stamp) else ""


def is_surely_dated(text: str) -> bool:
    """Whether a cell is a date, or a year and a number with a mark between them, such as 2021-14."""
    if is_date(text):
        return True
    return not text.isdecimal() and year_and_number(text) is not None


def may_be_dated(text: str) -> bool:
    """Whether a cell could be a date, a week or a month, given a fitting heading or the year that it lacks."""
    if is_date(text) or year_and_number(text) or marked_week(text):
        return True
    if not _UNLIKE_A_NUMBER.search(text):
        return False
    return bool(month_stamp(text) or day_and_month_stamp(text))
