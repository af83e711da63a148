"""Dates and ranges of dates as people write them."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Literal, NamedTuple

# Which part of a date such as 01/02/03 is read first. "any" is for a date whose spelling leaves no choice.
Order = Literal["any", "day", "month", "year"]

# Outside these, four digits are more likely a count or a code than a year.
PLAUSIBLE_YEARS = range(1500, 2200)
# The same years as text: 1854 or 2020.
YEAR = re.compile(r"(1[5-9]|2[01])\d\d")

CENTURY = 100
DAYS_IN_LEAP_YEAR = 366
DAYS_IN_LONGEST_MONTH = 31
MONTHS_IN_YEAR = 12
# Results kept for each cached parser: enough for 179 years of daily dates.
CACHED_CELLS = 65_536

_YEAR_DIGITS = 4
# A year of two digits is first put in the hundred years from this one, as `strptime` does.
_EARLIEST_SHORT_YEAR = 1969
# No date is shorter than 1/2/20. Longer cells than the limit are prose, and not worth parsing.
_SHORTEST_DATE = 6
_LONGEST_DATE = 48
# Day, month and year.
_PARTS_OF_A_DATE = 3
# Two days and a year, as in 2-8 March 2020.
_MIN_NUMBERS_IN_A_RANGE = 3
# So many letters of a month's name stand for it, as in "Mar".
MONTH_ABBREVIATION = 3

# English, French, Spanish, Portuguese, Italian and German.
_MONTH_NAMES = (
    ("january", "janvier", "enero", "janeiro", "gennaio", "januar"),
    ("february", "février", "fevrier", "febrero", "fevereiro", "febbraio", "februar"),
    ("march", "mars", "marzo", "março", "märz", "mrz"),
    ("april", "avril", "abril", "aprile"),
    ("may", "mai", "mayo", "maio", "maggio"),
    ("june", "juin", "junio", "junho", "giugno", "juni"),
    ("july", "juillet", "julio", "julho", "luglio", "juli"),
    ("august", "août", "aout", "agosto"),
    ("september", "septembre", "septiembre", "setembro", "settembre"),
    ("october", "octobre", "octubre", "outubro", "ottobre", "oktober"),
    ("november", "novembre", "noviembre", "novembro"),
    ("december", "décembre", "decembre", "diciembre", "dezembro", "dicembre", "dezember"),
)

# The patterns are matched against lower case.
# The end of "2020-03-11t23:30:00-05:00" or of "3/11/2020 at 6:00 pm".
_TIME_OF_DAY = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)"  # what parts it from the date
    r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?"  # 23:30:00.5
    r"\s*(?:[ap]\.?m\.?)?"  # p.m.
    r"\s*(?:z|utc|gmt)?(?:[+-]\d\d(?::?\d\d)?)?$"  # utc-05:00
)
# The dash in 11–17, and others that typesetters use.
_TYPOGRAPHIC_DASH = re.compile("[‐‑–—−]")
# The x of x2020.03.11, as R writes a heading that begins with a digit.
_R_PREFIX = re.compile(r"^x(?=\d+\.\d+\.\d+$)")
# 2020-03-11, 3/11/20 or 11. 03. 2020.
_THREE_NUMBERS = re.compile(r"(\d{1,4})\s?([-/.])\s?(\d{1,2})\s?\2\s?(\d{1,4})\.?")
# 20200311
_EIGHT_DIGITS = re.compile(r"(\d{4})(\d\d)(\d\d)")
# 2020年3月11日
_EAST_ASIAN_DATE = re.compile(r"(\d{4})年(\d+)月(\d+)日")
# 2020-w11
_ISO_WEEK = re.compile(r"(\d{4})-?w(\d\d?)")
# 2020-03 or 2020m03
_YEAR_AND_MONTH = re.compile(r"(\d{4})[-m](\d\d)")
# 2020-03 or march 2020: among dates, those that have no day.
_WHOLE_MONTH = re.compile(r"\D*\d{4}([-m]\d\d|\D*)")
# The "wed", "th" and "of" in "wed 11th of march 2020".
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b")
# The bracket in "11 march (2020)": punctuation that no date has.
_OTHER_PUNCTUATION = re.compile(r"[^\w\s,./-]")
# What may part the two ends of a range: " to " in "2 to 8 march 2020", or any dash or slash.
_RANGE_SEPARATOR = re.compile(r"\s+(?:-|to|au|al|bis)\s+|[-/]")
# In "11 march 2020": "march"; "11" and "2020"; and all three.
LETTERS = re.compile(r"[^\W\d]+")
DIGITS = re.compile(r"\d+")
_LETTERS_OR_DIGITS = re.compile(r"\w+")


class _DateRange(NamedTuple):
    first: dt.date
    last: dt.date

    @property
    def length(self) -> dt.timedelta:
        return self.last - self.first


@lru_cache(maxsize=CACHED_CELLS)
def date_readings(text: str) -> dict[Order, dt.date]:
    """The date that a cell means in each order. Empty if it is no date. A week, month or range gives its first day."""
    if not _SHORTEST_DATE <= len(text) <= _LONGEST_DATE:
        return {}
    plain = _normalised(text)
    if dates := _single_dates(plain):
        return dates
    return {order: days.first for order, days in _ranges(plain).items()}


def is_date(text: str) -> bool:
    return bool(date_readings(text))


def last_day(text: str) -> dt.date | None:
    """Where a cell names a range of days or a whole month, the last of them."""
    plain = _normalised(text)
    dates = _single_dates(plain)
    if not dates:
        return next((days.last for days in _ranges(plain).values()), None)
    if not _WHOLE_MONTH.fullmatch(plain):
        return None
    in_next_month = dates["any"] + dt.timedelta(days=DAYS_IN_LONGEST_MONTH)
    return in_next_month.replace(day=1) - dt.timedelta(days=1)


def month_named(word: str) -> int | None:
    """The number of the only month whose name begins with `word`, which is in lower case."""
    if len(word) < MONTH_ABBREVIATION:
        return None
    months = [
        month for month, names in enumerate(_MONTH_NAMES, start=1) if any(name.startswith(word) for name in names)
    ]
    return months[0] if len(months) == 1 else None


def date_from_parts(year: str, month: str | int, day: str | int) -> dt.date | None:
    """The date, if there is one. The year has two digits or four."""
    if len(year) == _YEAR_DIGITS:
        full_year = int(year)
    elif len(year) == 2:
        full_year = _EARLIEST_SHORT_YEAR + (int(year) - _EARLIEST_SHORT_YEAR) % CENTURY
    else:
        return None
    if full_year not in PLAUSIBLE_YEARS:
        return None
    try:
        return dt.date(full_year, int(month), int(day))
    except (ValueError, OverflowError):
        return None


def _normalised(text: str) -> str:
    """In lower case, with plain dashes, and without a time of day or a spreadsheet's leading apostrophe."""
    lower = text.lower().lstrip("'")
    return _TIME_OF_DAY.sub("", _TYPOGRAPHIC_DASH.sub("-", lower))


def _single_dates(text: str) -> dict[Order, dt.date]:
    return {order: date for order, date in _dates_by_order(text).items() if date}


def _dates_by_order(text: str) -> Mapping[Order, dt.date | None]:
    text = _R_PREFIX.sub("", text)
    match = _THREE_NUMBERS.fullmatch(text)
    if not match:
        return {"any": _date_in_fixed_order(text)}
    first, _, second, third = match.groups()
    if len(first) == _YEAR_DIGITS:
        return {"any": date_from_parts(year=first, month=second, day=third)}
    return {
        "day": date_from_parts(day=first, month=second, year=third),
        "month": date_from_parts(month=first, day=second, year=third),
        "year": date_from_parts(year=first, month=second, day=third),
    }


def _date_in_fixed_order(text: str) -> dt.date | None:
    if match := _EIGHT_DIGITS.fullmatch(text) or _EAST_ASIAN_DATE.fullmatch(text):
        return date_from_parts(*match.groups())
    if match := _ISO_WEEK.fullmatch(text):
        try:
            return dt.date.fromisocalendar(year=int(match[1]), week=int(match[2]), day=1)
        except ValueError:
            return None
    if match := _YEAR_AND_MONTH.fullmatch(text):
        return date_from_parts(year=match[1], month=match[2], day=1)
    return _date_with_month_name(_FILLER.sub(" ", text))


def _date_with_month_name(text: str) -> dt.date | None:
    """A date such as "11 march 2020", "mar 11, 20", "2020 mar 11" or "march 2020"."""
    words = LETTERS.findall(text)
    if len(words) != 1 or _OTHER_PUNCTUATION.search(text):
        return None
    month = month_named(words[0])
    numbers = DIGITS.findall(text)
    if month is None or len(numbers) not in (1, 2):
        return None
    year_is_first = len(numbers[0]) == _YEAR_DIGITS
    if len(numbers) == 1:
        return date_from_parts(year=numbers[0], month=month, day=1) if year_is_first else None
    if year_is_first:
        return date_from_parts(year=numbers[0], month=month, day=numbers[1])
    return date_from_parts(year=numbers[1], month=month, day=numbers[0])


def _ranges(text: str) -> dict[Order, _DateRange]:
    """The readings of "2020-03-02 - 2020-03-08", or of "2-8 march 2020", which gives its month and year once."""
    if len(DIGITS.findall(text)) < _MIN_NUMBERS_IN_A_RANGE:
        return {}
    for separator in _RANGE_SEPARATOR.finditer(text):
        left = text[: separator.start()].strip()
        right = text[separator.end() :].strip()
        if ranges := _ranges_between(left, right):
            # Read in the wrong order, a week lasts for months.
            shortest = min(days.length for days in ranges.values())
            return {order: days for order, days in ranges.items() if days.length == shortest}
    return {}


def _ranges_between(left: str, right: str) -> dict[Order, _DateRange]:
    """The ranges of up to a year that end on the date `right`, which must be written in full."""
    if len(_LETTERS_OR_DIGITS.findall(right)) < _PARTS_OF_A_DATE:
        return {}
    ranges = {}
    for order, last in _single_dates(right).items():
        for first in _possible_first_days(left, right, order, last):
            if first and 0 < (last - first).days <= DAYS_IN_LEAP_YEAR:
                ranges[order] = _DateRange(first, last)
                break
    return ranges


def _possible_first_days(left: str, right: str, order: Order, last: dt.date) -> list[dt.date | None]:
    """What `left` may mean, taking any parts that it lacks from `last`, the date that `right` spells."""
    if left.isdecimal():
        # A bare day begins a range only before a year that stands apart, as in "2-8 march 2020".
        year_stands_apart = right[:-_YEAR_DIGITS].endswith(" ")
        return [date_from_parts(str(last.year), last.month, left)] if year_stands_apart else []
    mark = next((mark for mark in "./" if mark in left), " ")
    before_year = left.rstrip(".") + mark
    spellings = [left, f"{before_year}{last.year}", f"{before_year}{last.year - 1}"]
    return [_single_dates(spelling).get(order) for spelling in spellings]
