"""The header of a wide table: a row of dates, with counts under them.

`rows` are the first rows of the file that are not empty, and a header is known by its index among them.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from ...._errors import DataError
from .._request import Request
from ..cells._dates import is_date
from ..cells._numbers import has_numbers, is_missing, is_number, is_withheld
from ..cells._stamps import is_surely_dated, may_be_dated
from ._date_columns import as_date_column
from ._header import SAMPLE_ROWS, Header, column_names, is_row_of_names
from ._rows import Row

# Rows under a row of dates that must hold counts: enough to get past a row of units.
_ROWS_CHECKED_FOR_COUNTS = 5
# So few dates side by side may be a title's "from … to …".
_MAX_DATES_IN_A_TITLE = 3
# Bare numbers of weeks look like any row of counts, so they are a header only this near the top.
_ROWS_CHECKED_FOR_BARE_WEEKS = 6

# Part of 3/32/20: a heading that was meant to be a date.
_LOOKS_LIKE_A_DATE = re.compile(r"\d[-/.]\d")


def sure_wide_header(rows: Sequence[Row], request: Request) -> Header | None:
    if request.count:
        return None
    index = _row_of_dates(rows, is_surely_dated)
    if index is None:
        return None
    return _wide_header(rows, index, is_surely_dated, request)


def possible_wide_header(rows: Sequence[Row], request: Request) -> Header | None:
    """A header of dates that lack a year, or of bare numbers if `weeks=` says that they are weeks."""

    def is_heading(text: str) -> bool:
        return may_be_dated(text) or (request.weeks is not None and _is_bare_week(text))

    index = _row_of_dates(rows, may_be_dated)
    if index is None and request.weeks:
        index = _row_of_bare_weeks(rows)
    if index is None:
        return None
    header = _wide_header(rows, index, is_heading, request)
    if header is not None and request.count:
        raise DataError("It has dates as columns, so its rows are not cases. Leave out count=True.")
    return header


def _is_bare_week(text: str) -> bool:
    return text.isdecimal() and len(text) <= 2


def _row_of_bare_weeks(rows: Sequence[Row]) -> int | None:
    if has_numbers(rows[0].cells[:1]):
        return None
    index = _row_of_dates(rows[:_ROWS_CHECKED_FOR_BARE_WEEKS], _is_bare_week)
    if index is None:
        return None
    # Under a row of names, small numbers are counts.
    has_names_above = any(len(row.cells) > 1 and is_row_of_names(row.cells) for row in rows[:index])
    return None if has_names_above else index


def _row_of_dates(rows: Sequence[Row], is_heading: Callable[[str], bool]) -> int | None:
    """The first row with dates side by side, no number before them, and counts under them."""
    for index, row in enumerate(rows[:SAMPLE_ROWS]):
        positions = [j for j, cell in enumerate(row.cells) if is_heading(cell)]
        if not _are_side_by_side(positions) or has_numbers(row.cells[: positions[0]]):
            continue
        below = [row.cells for row in rows[index + 1 : index + 1 + _ROWS_CHECKED_FOR_COUNTS]]
        if _has_counts_at(positions, below) and not _is_title(positions, below):
            return index
    return None


def _are_side_by_side(positions: list[int]) -> bool:
    """Whether there are several, which fill more than half of the stretch from the first to the last."""
    if len(positions) < 2:
        return False
    stretch = positions[-1] - positions[0] + 1
    return len(positions) > stretch / 2


def _has_counts_at(positions: list[int], below: list[list[str]]) -> bool:
    filled = [cells[j] for cells in below for j in positions if j < len(cells) and cells[j]]
    undated = [cell for cell in filled if not is_date(cell)]
    counts = [cell for cell in undated if is_number(cell) or is_missing(cell) or is_withheld(cell)]
    return len(counts) > len(filled) / 2


def _is_title(positions: list[int], below: list[list[str]]) -> bool:
    """Whether a row has only a few dates, over a table that has dates of its own."""
    if len(positions) > _MAX_DATES_IN_A_TITLE:
        return False
    dated_rows = [cells for cells in below if any(map(is_date, cells))]
    return len(dated_rows) >= len(below) / 2


def _wide_header(rows: Sequence[Row], index: int, is_heading: Callable[[str], bool], request: Request) -> Header | None:
    """The row at `index` as the header, if the cells that pass `is_heading` are dates of one kind."""
    row = rows[index]
    names = column_names(row.cells)
    possible_dates = [name for name in names if is_heading(name)]
    first = names.index(possible_dates[0])
    corner = " ".join(row.cells[:first]) or "the header"
    date_columns = as_date_column(corner, possible_dates, request, wide=True)
    if date_columns is None:
        return None
    date_headings = [name for name in names[first:] if date_columns.stamp([name])]
    last = names.index(date_headings[-1])
    for position, name in enumerate(names[first:], start=first):
        if not row.cells[position] or date_columns.stamp([name]):
            continue
        # After the last date there may be other columns, such as a total.
        if position < last or _LOOKS_LIKE_A_DATE.search(name):
            raise DataError(f"`{name}` stands among the dates on line {row.line}, but is not a date.")
    return Header(index, [date_columns], date_headings)
