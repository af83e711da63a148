"""Which columns say when a row is from: a date, a week, a month, or their parts side by side.

Each column is first judged alone, from its heading and a sample of its cells. A month is then joined to a column of
days, and whatever lacks a year to a column of years. Throughout, `texts` are the filled cells of one column.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .._request import Request
from ..cells._dates import CENTURY, LETTERS, MONTH_ABBREVIATION, MONTHS_IN_YEAR, YEAR, is_date
from ..cells._numbers import is_missing, is_number
from ..cells._stamps import (
    NO_YEAR,
    DateColumns,
    day_and_month_stamp,
    marked_week,
    month_stamp,
    week_stamp,
    year_and_number,
)
from ..cells._words import DATE_HEADING, heads_unit_numbers, mentions_unit, spaced_words

# The share of a column's cells that must be of a kind. It is low, so that mistyped dates are reported as such.
_MIN_SHARE = 0.5
# The same for a column of bare digits. A count of twenty million can spell a date, but a column of them hardly does.
_MIN_SHARE_OF_DIGITS = 0.9
_UNITS_FINEST_FIRST = ("day", "week", "month")

# 2021-03, which is a week or a month under any heading.
YEAR_DASH_NUMBER = re.compile(r"\d{4}-\d\d")
# 2009-10 or 2009/10
_SEASON = re.compile(r"(\d{4})[-/](\d\d)")
# 7, 07 or 31, and 2020. pandas writes them as 7.0 and 2020.0 in a column with gaps.
_DAY_CELL = re.compile(r"(0?[1-9]|[12]\d|3[01])(\.0)?")
_YEAR_CELL = re.compile(rf"{YEAR.pattern}(\.0)?")

# By name, the filled cells of each column.
_Columns = Mapping[str, Sequence[str]]


class _Rank(NamedTuple):
    """How unlikely some columns are to be the dates of the counts. Ranks compare in the order of these fields."""

    is_not_requested: bool
    lacks_year: bool
    is_not_whole_dates: bool
    coarseness: int
    undated_rows: int


def find_date_columns(names: Sequence[str], rows: Sequence[Sequence[str]], request: Request) -> list[DateColumns]:
    """Every way in which the columns date `rows`, the likeliest first."""
    columns = {name: _filled_cells(rows, position) for position, name in enumerate(names)}
    ranks = {}
    for single in _single_date_columns(columns, request):
        candidate = _joined_to_other_parts(single, columns)
        stamps = _stamps(candidate, names, rows)
        if stamps:
            ranks[candidate] = _Rank(
                is_not_requested=request.date not in candidate.names,
                lacks_year=any(NO_YEAR in stamp for stamp in stamps),
                is_not_whole_dates=not candidate.has_whole_dates,
                coarseness=_UNITS_FINEST_FIRST.index(candidate.unit),
                undated_rows=len(rows) - len(stamps),
            )
    return sorted(ranks, key=lambda candidate: ranks[candidate])


def _filled_cells(rows: Sequence[Sequence[str]], position: int) -> list[str]:
    return [cells[position] for cells in rows if position < len(cells) and not is_missing(cells[position])]


def _stamps(candidate: DateColumns, names: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """The stamps of the rows that have one."""
    positions = [names.index(name) for name in candidate.names]
    long_enough = [cells for cells in rows if max(positions) < len(cells)]
    stamps = [candidate.stamp([cells[j] for j in positions]) for cells in long_enough]
    return [stamp for stamp in stamps if stamp]


def _single_date_columns(columns: _Columns, request: Request) -> list[DateColumns]:
    singles = []
    seasons = []
    for name, texts in columns.items():
        single = as_date_column(name, texts, request) if texts else None
        if single is None:
            continue
        if _are_seasons(texts) and not mentions_unit(name, "week") and not mentions_unit(name, "month"):
            seasons.append(single)
        else:
            singles.append(single)
    # A lone season spells a month, and says less than any other column of dates does.
    return singles or seasons


def as_date_column(name: str, texts: Sequence[str], request: Request, *, wide: bool = False) -> DateColumns | None:
    """How one column gives dates, if it does. With `wide`, the texts are a row of headings, and `name` precedes them.

    Spellings that could be something else count only where dates are expected, as under the heading `Week`.
    """
    expects_dates = wide or name == request.date or _is_date_heading(name)
    if _mostly(year_and_number, texts) and (
        expects_dates or request.weeks or _mostly(YEAR_DASH_NUMBER.fullmatch, texts)
    ):
        return _as_weeks_or_months(name, texts, request)
    if _holds_marked_weeks(texts, expects_dates=expects_dates):
        return DateColumns((name,), ("week",))
    if _mostly(is_date, texts):
        return DateColumns((name,), ("date",))
    if (wide or heads_unit_numbers(name, "week")) and _holds_week_numbers(texts):
        return DateColumns((name,), ("week",))
    if _holds_months(name, texts, request, expects_dates=expects_dates):
        return DateColumns((name,), ("month",))
    if _holds_days_without_year(texts, request, expects_dates=expects_dates):
        return DateColumns((name,), ("day and month",))
    return None


def _is_date_heading(name: str) -> bool:
    return mentions_unit(name, "week") or mentions_unit(name, "month") or bool(DATE_HEADING.search(name))


def _mostly(is_of_kind: Callable[[str], object], texts: Sequence[str]) -> bool:
    share = _MIN_SHARE_OF_DIGITS if all(map(str.isdecimal, texts)) else _MIN_SHARE
    matching = [text for text in texts if is_of_kind(text)]
    return len(matching) >= max(1, len(texts) * share)


def _are_seasons(texts: Sequence[str]) -> bool:
    """2009-10 and 2010-11 are winters, though they spell October and November."""
    matches = map(_SEASON.fullmatch, texts)
    return all(match and (int(match[1]) + 1) % CENTURY == int(match[2]) for match in matches)


def _as_weeks_or_months(name: str, texts: Sequence[str], request: Request) -> DateColumns | None:
    """A column of cells such as 2021-03."""
    if _are_seasons(texts) and (len(set(texts)) > 1 or "season" in spaced_words(name)):
        return None
    says_week = mentions_unit(name, "week")
    says_month = mentions_unit(name, "month")
    if request.weeks or (says_week and not says_month):
        return DateColumns((name,), ("week",))
    if says_month and not says_week:
        # One 13 among months is a slip, which is later refused as such.
        return DateColumns((name,), ("month",))
    periods = filter(None, map(year_and_number, texts))
    if any(period.number > MONTHS_IN_YEAR for period in periods):
        return DateColumns((name,), ("week",))
    return DateColumns((name,), ("month",), may_be_weeks=True)


def _holds_marked_weeks(texts: Sequence[str], *, expects_dates: bool) -> bool:
    if not _mostly(marked_week, texts):
        return False
    # Without a year, W1 or S2 could as well be a ward or a site.
    weeks = filter(None, map(marked_week, texts))
    return expects_dates or all(week.year != NO_YEAR for week in weeks)


def _holds_week_numbers(texts: Sequence[str]) -> bool:
    weeks = [text for text in texts if week_stamp(text)]
    return len(weeks) > len(texts) / 2


def _holds_months(name: str, texts: Sequence[str], request: Request, *, expects_dates: bool) -> bool:
    if not _mostly(month_stamp, texts):
        return False
    if any(map(is_number, texts)) and not heads_unit_numbers(name, "month"):
        return False
    if mentions_unit(name, "month"):
        return True
    # Jan-21 is a month beside Feb-21, but a day beside Jan-22, or if the user had to give the year.
    months = [text[:MONTH_ABBREVIATION] for text in dict.fromkeys(texts)]
    month_always_changes = len(months) > 1 and all(a != b for a, b in itertools.pairwise(months))
    may_be_days = request.year is not None and not all(map(str.isalpha, texts))
    return expects_dates and month_always_changes and not may_be_days


def _holds_days_without_year(texts: Sequence[str], request: Request, *, expects_dates: bool) -> bool:
    if not _mostly(day_and_month_stamp, texts):
        return False
    if any(map(is_number, texts)):
        # 30.12 is also a number, so it takes `year=` or the closing point of 30.12. to make it a date.
        return expects_dates and (request.year is not None or texts[0].endswith("."))
    return expects_dates or any(map(LETTERS.search, texts))


def _joined_to_other_parts(single: DateColumns, columns: _Columns) -> DateColumns:
    """A column of dates with the columns that complete it: the days of its months, and the years that it lacks."""
    (name,) = single.names
    joined = single
    if single.unit == "month" and (days := _day_columns(name, columns)):
        day = _best_partner(days, single, columns)
        joined = DateColumns((name, day), ("month", "day"))
    lacks_year = any(NO_YEAR in single.stamp([text]) for text in columns[name])
    if lacks_year and (years := _columns_of_unit("year", _YEAR_CELL, columns)):
        year = _best_partner(years, joined, columns)
        joined = DateColumns((year, *joined.names), ("year", *joined.roles))
    return joined


def _columns_of_unit(unit: str, cell: re.Pattern[str], columns: _Columns) -> list[str]:
    return [
        name for name, texts in columns.items() if heads_unit_numbers(name, unit) and _mostly(cell.fullmatch, texts)
    ]


def _day_columns(month_name: str, columns: _Columns) -> list[str]:
    """The columns that may hold days of the month. Beside `month`, `Day of week` and `first day ill` do not."""
    longest = len(spaced_words(month_name).split())
    return [
        name
        for name in _columns_of_unit("day", _DAY_CELL, columns)
        if not mentions_unit(name, "week") and len(spaced_words(name).split()) <= longest
    ]


def _best_partner(candidates: list[str], partial: DateColumns, columns: _Columns) -> str:
    """`MMWR Year` belongs with `MMWR Week`, and otherwise the nearest column does."""
    names = list(columns)
    words = set(spaced_words(partial.names[-1]).split())
    position = names.index(partial.names[0])

    def likeness(name: str) -> tuple[int, int]:
        shared_words = words.intersection(spaced_words(name).split())
        distance = abs(names.index(name) - position)
        return len(shared_words), -distance

    return max(candidates, key=likeness)
