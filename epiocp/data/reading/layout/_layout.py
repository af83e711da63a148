"""How the table in a file is laid out, from its first rows."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ...._errors import DataError, suggestion
from .._request import Request
from ..cells._stamps import DateColumns, may_be_dated
from ..cells._words import DATE_HEADING
from ._header import SAMPLE_ROWS, Header, column_names
from ._long_header import long_header
from ._no_dates import no_dates_error
from ._rows import Row, find_separator, parse_rows
from ._wide_header import possible_wide_header, sure_wide_header

# Rows parsed to find the layout. They are more than a sample, so that one can be drawn from several dates or places.
_ROWS_PARSED = 10 * SAMPLE_ROWS

# The start of "<!DOCTYPE html>", "<?xml …", '{"date": …' or "[{…".
_MARKUP_OR_JSON = re.compile(r"\s*(<!doctype|<html|<\?xml|\{\s*\"|\[\s*\{)", re.IGNORECASE)
# "sep=;", a first line by which Excel is told the separator.
_SEPARATOR_HINT = re.compile(r'\s*"?sep=(.)"?[,;\t]*\n')
# 0, 987 or -3, but not 01, nor more digits than a float holds: a cell that loses nothing by being held as an integer.
_PLAIN_INTEGER = re.compile(r"0|-?[1-9]\d{0,14}")


@dataclass(frozen=True, eq=False)
class TableLayout:
    separator: str
    # Titles and the like, which are skipped.
    rows_above: list[Row]
    # The header as written, and the name of each of its columns.
    header: Row
    names: list[str]
    # The ways in which columns date the rows, the likeliest first. A wide table has one, which reads its headings.
    date_candidates: list[DateColumns]
    # The headings that are dates. Only a wide table has any.
    date_headings: list[str]
    # The columns whose first cells are all plain integers.
    integer_columns: list[str]
    # Each row is one case, and so needs no numbers.
    is_line_list: bool

    @property
    def is_wide(self) -> bool:
        return bool(self.date_headings)

    @cached_property
    def undated_headings(self) -> list[str]:
        """The names of the columns that are not headed by a date. In a long table, that is all of them."""
        dates = set(self.date_headings)
        return [name for name in self.names if name not in dates]

    @cached_property
    def date_column_names(self) -> list[str]:
        """The columns that hold dates or their parts."""
        if self.is_wide:
            return []
        return list(dict.fromkeys(name for candidate in self.date_candidates for name in candidate.names))

    @cached_property
    def date_positions(self) -> list[int]:
        """The positions of the headings that are dates, or else of the likeliest columns of dates."""
        positions = {name: position for position, name in enumerate(self.names)}
        return [positions[name] for name in self.date_headings or self.date_candidates[0].names]


def find_layout(text: str, separator: str | None, request: Request) -> TableLayout:
    """The layout of the table that begins in `text`. Its separator is found too, unless that is given."""
    if _MARKUP_OR_JSON.match(text):
        raise DataError("It is a web page, XML or JSON, not a table. Use the address of the raw CSV file.")
    hint = _SEPARATOR_HINT.match(text)
    if separator is None:
        separator = hint[1] if hint else find_separator(text)
    rows = list(itertools.islice(parse_rows(text, separator), _ROWS_PARSED))
    if hint:
        rows = rows[1:]
    if _has_unheaded_row_names(rows, text, separator):
        rows[0] = Row(rows[0].line, ["", *rows[0].cells])

    header = _find_header(rows, request)
    names = column_names(rows[header.index].cells)
    layout = TableLayout(
        separator=separator,
        rows_above=rows[: header.index],
        header=rows[header.index],
        names=names,
        date_candidates=header.date_candidates,
        date_headings=header.date_headings,
        integer_columns=_integer_columns(names, rows[header.index + 1 : header.index + SAMPLE_ROWS]),
        is_line_list=request.count,
    )
    _check_names_differ(layout)
    _check_requested_date(layout, request.date)
    return layout


def _find_header(rows: Sequence[Row], request: Request) -> Header:
    """The header, and where the dates are. Surer readings are tried first."""
    if not rows:
        raise no_dates_error(rows)
    header = sure_wide_header(rows, request) or long_header(rows, request) or possible_wide_header(rows, request)
    if header is None:
        raise no_dates_error(rows)
    return header


def _has_unheaded_row_names(rows: Sequence[Row], text: str, separator: str) -> bool:
    """Whether the table is as R writes it, with a name before each row, and no heading over the names."""
    if len(rows) < 2:
        return False
    header = rows[0].cells
    below = [row.cells for row in rows[1:SAMPLE_ROWS]]
    has_one_more_cell = all(len(cells) == len(header) + 1 for cells in below)
    ends_in_separator = not any(cells[-1] for cells in below)
    if not has_one_more_cell or ends_in_separator:
        return False
    row_names = [cells[0] for cells in below]
    if len(set(row_names)) < len(row_names):
        return False
    # A separator inside every row's last cell looks the same, but then the first heading is over its own column.
    if DATE_HEADING.search(header[0]) and any(map(may_be_dated, row_names)):
        return False
    # R quotes its names, parts cells by spaces or tabs, and names the rows by number, unless it is told otherwise.
    if text.lstrip().startswith('"') and f'\n"{row_names[0]}"' in text:
        return True
    return len(header) > 1 and (separator in " \t" or all(map(str.isdecimal, row_names)))


def _integer_columns(names: list[str], body: Sequence[Row]) -> list[str]:
    full_rows = [row.cells for row in body if len(row.cells) >= len(names)]
    if not full_rows:
        return []
    return [name for j, name in enumerate(names) if all(_PLAIN_INTEGER.fullmatch(cells[j]) for cells in full_rows)]


def _check_names_differ(layout: TableLayout) -> None:
    for name, times in Counter(layout.names).items():
        if times > 1:
            raise DataError(
                f"The header on line {layout.header.line} has `{name}` {times} times. Give each column its own name."
            )


def _check_requested_date(layout: TableLayout, name: str | None) -> None:
    if name is None or layout.is_wide:
        return
    if name not in layout.date_candidates[0].names:
        raise DataError(f"`{name}` is not a column of dates{suggestion(name, layout.date_column_names)}")
