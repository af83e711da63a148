"""The header of a long table or a line list. Titles may stand above it, and rows of units below it.

`rows` are the first rows of the file that are not empty, and a header is known by its index among them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from .._request import Request
from ..cells._dates import is_date
from ..cells._numbers import has_numbers
from ..cells._stamps import DateColumns, is_surely_dated, may_be_dated
from ..cells._words import DATE_HEADING, TOTAL_LABEL
from ._date_columns import find_date_columns
from ._header import SAMPLE_ROWS, Header, column_names, is_row_of_names
from ._notes import is_note
from ._rows import Row, commonest_width, count_filled

# A cell this long is a sentence that mentions dates, and not their heading.
_SENTENCE_LENGTH = 30


def long_header(rows: Sequence[Row], request: Request) -> Header | None:
    # A row of a line list may be a date and nothing else.
    min_width = 1 if request.count else 2
    guesses = [_names_above_dates(rows, min_width), names_above_numbers(rows)]
    for index in dict.fromkeys(guesses):
        if index is None:
            continue
        if candidates := _date_candidates(rows[index].cells, rows[index + 1 :], request):
            return Header(index, candidates, date_headings=[])
    return None


def _names_above_dates(rows: Sequence[Row], min_width: int) -> int | None:
    """The fullest row of names above the first row with a date. Rows of fewer than `min_width` cells are ignored."""
    if len(rows) < 2:
        return None
    sample = {index: row.cells for index, row in enumerate(rows[:SAMPLE_ROWS]) if len(row.cells) >= min_width}
    dates_by_column = Counter(j for cells in sample.values() for j, cell in enumerate(cells) if is_date(cell))
    if not dates_by_column:
        return None
    column = max(sorted(dates_by_column), key=lambda j: dates_by_column[j])
    dated = [index for index, cells in sample.items() if column < len(cells) and is_date(cells[column])]
    # A date with a label beside it, such as the day of the last update, is part of the title.
    first_data = next((index for index in dated if has_numbers(sample[index])), dated[0])
    width = len(sample[first_data])

    def merit(index: int) -> tuple[int, bool]:
        cells = sample[index]
        fullness = count_filled(cells[:width])
        if len(cells) > width:
            fullness -= 1
        heading = cells[column] if column < len(cells) else ""
        names_the_dates = len(heading) < _SENTENCE_LENGTH and bool(DATE_HEADING.search(heading))
        return fullness, names_the_dates

    above = [index for index, cells in sample.items() if index < first_data and is_row_of_names(cells)]
    # In a tie, the row nearest to the data wins.
    return max(reversed(above), key=merit, default=None)


def names_above_numbers(rows: Sequence[Row]) -> int | None:
    """The fullest row of names above the first rows of numbers. It finds tables whose dates are in parts."""
    sample = [row.cells for row in rows[:SAMPLE_ROWS]]
    is_names = [is_row_of_names(cells) for cells in sample]
    numeric = [index for index, cells in enumerate(sample) if has_numbers(cells) and not is_names[index]]
    width = commonest_width(sample[index] for index in numeric)
    under_names = [index for index in numeric if index > 0 and is_names[index - 1]]
    first_data = next((index for index in under_names if len(sample[index]) == width), 1)
    above = [index for index in range(first_data) if is_names[index]]
    # In a tie, the row nearest to the data wins.
    return max(reversed(above), key=lambda index: count_filled(sample[index]), default=None)


def _date_candidates(header_cells: list[str], body: Sequence[Row], request: Request) -> list[DateColumns]:
    names = column_names(header_cells)
    sample = _sample_of_data(header_cells, body, request)
    # Many undated rows, such as footnotes, must not outvote the dated ones.
    dated = [cells for cells in sample if any(map(is_surely_dated, cells))]
    if len(dated) > len(sample) / 2:
        return find_date_columns(names, dated, request) or find_date_columns(names, sample, request)
    return find_date_columns(names, sample, request) or find_date_columns(names, dated, request)


def _sample_of_data(header_cells: list[str], body: Sequence[Row], request: Request) -> list[list[str]]:
    """Rows from all over the body, without its titles. Notes and totals are left out too, unless all rows are such."""
    stride = max(1, len(body) // SAMPLE_ROWS)
    sample = [row.cells for row in body[::stride] if row.cells != header_cells]
    if not request.count:
        sample = [cells for cells in sample if has_numbers(cells) or any(map(may_be_dated, cells))]
    sample = [cells for cells in sample if not is_note(cells, len(header_cells))] or sample
    return [cells for cells in sample if not any(map(TOTAL_LABEL.match, cells))] or sample
