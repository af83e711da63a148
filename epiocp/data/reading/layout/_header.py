"""What the headers of long and wide tables have in common."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..cells._dates import is_date
from ..cells._numbers import has_numbers
from ..cells._stamps import DateColumns
from ..cells._words import DATE_HEADING

# Rows in which to look for the header, and from which to tell what a column holds. No title is longer.
SAMPLE_ROWS = 300


@dataclass(frozen=True)
class Header:
    # Its place among the rows that are not empty.
    index: int
    # These two are described in `Layout`.
    date_candidates: list[DateColumns]
    date_headings: list[str]


def column_names(header_cells: Sequence[str]) -> list[str]:
    """The headings with plain spaces, and a name for each column that has none."""
    return [" ".join(cell.split()) or f"column {number}" for number, cell in enumerate(header_cells, start=1)]


def is_row_of_names(cells: Sequence[str]) -> bool:
    """Groups may be named by numbers, but a row that has them beside a broken date is not a header."""
    if any(map(is_date, cells)):
        return False
    return not has_numbers(cells) or any(map(DATE_HEADING.search, cells))
