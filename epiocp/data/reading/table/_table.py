"""The table in a text, and which of its columns hold numbers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ...._interrupts import check_interrupt
from .._report import Report, listed
from .._request import Request
from ..cells._distinct import distinct_texts, is_integer_column
from ..cells._numbers import is_missing, is_number, is_withheld
from ..layout._layout import TableLayout, find_layout
from ..layout._rows import Row, parse_rows
from ._gather import RowGatherer
from ._where import where_conditions

# A code such as 01. No count is written so.
ZERO_PADDED = re.compile(r"0\d+")
# A number with a stray mark or two beside it: 12* or ~1,200.
_NEARLY_A_NUMBER = re.compile(r"[^\w]{0,2}\d[\d\s.,]*[^\w]{0,2}")


@dataclass(frozen=True, eq=False)
class Table:
    # Indexed by line number. A column is integers, or text as categories. There is every row that `where` selects,
    # and a sample of the others.
    cells: pd.DataFrame
    layout: TableLayout

    @cached_property
    def texts(self) -> dict[str, dict[str, int]]:
        """By column, its `distinct_texts`."""
        return {name: distinct_texts(column) for name, column in self.cells.items()}

    @cached_property
    def numeric_columns(self) -> list[str]:
        return [name for name, texts in self.texts.items() if holds_numbers(self.cells[name], texts)]

    @cached_property
    def text_columns(self) -> list[str]:
        """The columns that hold neither numbers nor dates."""
        others = {*self.numeric_columns, *self.layout.date_column_names}
        return [name for name in self.texts if name not in others]


def find_table(blocks: Iterator[str], separator: str | None, request: Request, report: Report) -> Table:
    """The table that begins in the first block. The lines round it are noted."""
    first_block = next(blocks, "")
    layout = find_layout(first_block, separator, request)
    gatherer = RowGatherer(layout, where_conditions(request, layout.undated_headings, report))
    body, line = _below_header(first_block, layout)
    for block in itertools.chain([body], blocks):
        check_interrupt()
        gatherer.add_block(block, line)
        line += block.count("\n")
    cells = gatherer.cells()
    if _begins_with_row_numbers(cells, layout):
        report.note("The first column has no heading and numbers the rows, so it was left out.")
        cells = cells.iloc[:, 1:]
    _note_skipped(layout.rows_above + gatherer.skipped_rows, report)
    return Table(cells, layout)


def _below_header(text: str, layout: TableLayout) -> tuple[str, int]:
    """The text below the header, which may have line ends inside its cells, and the line on which that begins."""
    for row in parse_rows(text, layout.separator):
        if row.line > layout.header.line:
            return text.split("\n", maxsplit=row.line - 1)[-1], row.line
    return "", 0


def _begins_with_row_numbers(cells: pd.DataFrame, layout: TableLayout) -> bool:
    name = layout.names[0]
    if layout.header.cells[0] or name in layout.date_column_names:
        return False
    column = cells[name]
    return is_integer_column(column) or all(map(str.isdecimal, column.cat.categories))


def _note_skipped(rows: list[Row], report: Report) -> None:
    if rows:
        shown = [f"{row.line}: {' '.join(filter(None, row.cells))}" for row in rows]
        report.note(f"These lines are not data, and were skipped: {listed(shown)}.")


def holds_numbers(column: pd.Series, texts: Collection[str]) -> bool:
    """Whether a column holds quantities, though some be mistyped or withheld, rather than names or codes.

    `texts` are its distinct cells.
    """
    if is_integer_column(column):
        return True
    filled = [text for text in texts if not is_missing(text)]
    numbers = {text for text in filled if text.isdecimal() or is_number(text)}
    if len(numbers) == len(filled):
        return bool(filled)
    if any(map(ZERO_PADDED.fullmatch, numbers)):
        return False
    others = [text for text in filled if text not in numbers]
    if numbers and all(map(is_withheld, others)):
        return True
    # Otherwise half must be numbers, either of the distinct cells or of the rows.
    mistyped = [text for text in others if _NEARLY_A_NUMBER.fullmatch(text)]
    if len(numbers) + len(mistyped) >= len(filled) / 2:
        return True
    return bool(column.isin(numbers).sum() >= column.isin(filled).sum() / 2)
