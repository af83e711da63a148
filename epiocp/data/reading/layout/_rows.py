"""Text as rows of cells, and the separator that parts them."""

from __future__ import annotations

import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ...._errors import DataError
from ..cells._dates import is_date
from ..cells._distinct import trimmed

# In order of preference, should two fit equally well. Spaces are a last resort.
_SEPARATORS = ",;\t|"
# A separator is judged on the top left corner of a file: enough to get past a title, and quick on a wide table.
_SAMPLE_CHARACTERS = 400_000
_SAMPLE_ROWS = 60
_SAMPLE_COLUMNS = 40
# Enough of the start of a file to show that its lines are each a date and nothing else.
_LONE_DATE_CHARACTERS = 4000


class Row(NamedTuple):
    # The number of its first line in the file, from 1.
    line: int
    cells: list[str]


class _SeparatorScore(NamedTuple):
    """How well a separator fits. Scores compare in the order of these fields."""

    dates: int
    rows_of_commonest_width: int
    commonest_width: int


def parse_rows(text: str, separator: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = first_line
    try:
        for raw_cells in reader:
            next_line = first_line + reader.line_num
            spans_lines = next_line > line + 1
            if spans_lines and any(_has_swallowed_rows(cell, separator) for cell in raw_cells):
                raise _unclosed_quote_error(line)
            cells = list(map(trimmed, raw_cells))
            if any(cells):
                yield Row(line, cells)
            line = next_line
    except csv.Error:
        raise _unclosed_quote_error(line) from None


def _unclosed_quote_error(line: int) -> DataError:
    return DataError(f"A quotation mark on line {line} is never closed, or a cell there is far too long.")


def _has_swallowed_rows(cell: str, separator: str) -> bool:
    """Whether the later lines of a quoted cell are rows of data: ones with a date, or with several counts."""
    for line in cell.split("\n")[1:]:
        if separator not in line:
            continue
        pieces = line.split(separator)
        counts = [piece for piece in pieces if piece.isdecimal()]
        if len(counts) > 1 or any(is_date(piece.strip()) for piece in pieces):
            return True
    return False


def count_filled(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def commonest_width(rows: Iterable[Sequence[str]]) -> int:
    """The commonest number of cells in a row, and the larger in a tie. It is 0 if there are no rows."""
    widths = Counter(map(len, rows))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def find_separator(text: str) -> str:
    """The separator that sets most dates apart, and then gives most rows of one width."""
    sample = text[:_SAMPLE_CHARACTERS]
    scores = {separator: _score(sample, separator) for separator in _SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best].dates > 0 or _has_lone_dates(text):
        return best
    with_spaces = _score(sample, " ")
    if with_spaces.dates > 1:
        return " "
    if scores[best].rows_of_commonest_width == 0 and with_spaces.rows_of_commonest_width > 1:
        return " "
    return best


def _score(text: str, separator: str) -> _SeparatorScore:
    rows = _rows_split_by(text, separator)
    dates = sum(is_date(cell) for cells in rows for cell in cells[:_SAMPLE_COLUMNS])
    width = commonest_width(rows)
    rows_of_that_width = sum(len(cells) == width for cells in rows)
    return _SeparatorScore(dates, rows_of_that_width, width)


def _rows_split_by(text: str, separator: str) -> list[list[str]]:
    """Those of the first rows that have the separator."""
    try:
        rows = itertools.islice(parse_rows(text, separator), _SAMPLE_ROWS)
        return [row.cells for row in rows if len(row.cells) > 1]
    except DataError:
        # An unclosed quotation mark is reported later, once the separator is known.
        lines = text.split("\n")[:_SAMPLE_ROWS]
        return [line.split(separator) for line in lines if separator in line]


def _has_lone_dates(text: str) -> bool:
    """A single column of dates must not be split at the spaces inside them."""
    lines = text[:_LONE_DATE_CHARACTERS].split("\n")
    return sum(map(is_date, lines)) > 1
