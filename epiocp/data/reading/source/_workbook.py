"""A sheet of a workbook as text, so that it is read by the same rules as any other table."""

from __future__ import annotations

import csv
import dataclasses
import datetime as dt
import io
import itertools
import re
import string
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from ...._errors import DataError, suggestion
from .._report import LONG_LIST, Report, listed
from .._request import Request
from ..cells._words import folded
from ..layout._layout import find_layout
from ._files import check_size, starts_with
from ._text import BLOCK_SIZE

SHEET_SEPARATOR = "\t"

_ZIP_SIGNATURE = b"PK\x03\x04"  # .xlsx, .xlsb and .ods
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
# What python-calamine spends on each cell of a sheet's rectangle, filled or not.
_BYTES_PER_CELL = 32
# A sheet that would need more memory than this 2 GB is refused before it is loaded.
_MAX_SHEET_BYTES = 2**31
# The XML of a sheet states its extent within this many bytes of its start.
_SHEET_HEAD_BYTES = 4000

# The column and row of the last cell, D250, in <dimension ref="A1:D250"/>.
_LAST_CELL = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')
# The end of 1.234, which could be taken for a group of thousands.
_THREE_DECIMALS = re.compile(r"\.\d{3}$")


def is_workbook(content: IO[bytes]) -> bool:
    return starts_with(content, _ZIP_SIGNATURE) or starts_with(content, _XLS_SIGNATURE)


def sheet_blocks(content: IO[bytes], request: Request, report: Report) -> Iterator[str]:
    """The text of the sheet that was asked for, or else of the only one with dated counts."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_unpacked_size(content)
        content.seek(0)
        book = CalamineWorkbook.from_filelike(content)
        if request.sheet is None:
            name = _only_sheet_with_table(book, request)
        else:
            name = _requested_sheet(book.sheet_names, request.sheet)
        blocks = _blocks(book, name)
        # The first block loads the sheet, so any damage shows here.
        first_block = next(blocks)
    except (CalamineError, zipfile.BadZipFile, OSError, RuntimeError, EOFError) as error:
        raise DataError(
            f"It is a zip archive, or a spreadsheet that is damaged or has a password ({error}). "
            "Unzip it, or save the sheet as CSV."
        ) from None
    report.note(f"The sheet `{name}` was read.")
    return itertools.chain([first_block], blocks)


def _check_unpacked_size(content: IO[bytes]) -> None:
    """A small file can unpack to a huge one."""
    if not zipfile.is_zipfile(content):
        return
    with zipfile.ZipFile(content) as archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            with archive.open(name) as member:
                last_cell = _LAST_CELL.search(member.read(_SHEET_HEAD_BYTES))
            if last_cell:
                _check_extent(column=last_cell[1].decode(), row=last_cell[2].decode())


def _check_extent(column: str, row: str) -> None:
    """One stray cell in a far corner makes a huge sheet."""
    alphabet = string.ascii_uppercase
    width = 0
    for letter in column:
        width = width * len(alphabet) + alphabet.index(letter) + 1
    if width * int(row) * _BYTES_PER_CELL > _MAX_SHEET_BYTES:
        raise DataError(
            f"A sheet reaches to cell {column}{row}, which is too large. "
            "Delete any stray cells, or save the sheet as CSV."
        )


def _requested_sheet(names: list[str], sheet: str | int) -> str:
    # A number is a position, unless a sheet has it as its name, as a year may be.
    if isinstance(sheet, int) and str(sheet) not in names:
        if not 0 <= sheet < len(names):
            raise DataError(f"It has no sheet {sheet}, counting from 0. Its sheets are {listed(names, LONG_LIST)}.")
        return names[sheet]
    for name in names:
        if folded(name) == folded(sheet):
            return name
    raise DataError(f"It has no sheet `{sheet}`{suggestion(sheet, names)}")


def _only_sheet_with_table(book: Any, request: Request) -> str:
    names = book.sheet_names
    if len(names) == 1:
        return names[0]
    with_tables = [name for name in names if _has_table(book, name, request)]
    if len(with_tables) == 1:
        return with_tables[0]
    how_many = "Several" if with_tables else "None"
    choices = with_tables or names
    example = choices[0] if choices else ""
    raise DataError(
        f"{how_many} of its sheets have counts by date. Choose among "
        f'{listed(choices, LONG_LIST)}, as in sheet="{example}".'
    )


def _has_table(book: Any, name: str, request: Request) -> bool:
    # A mistyped `date=` has a message of its own, and must not hide the sheet.
    any_dates = dataclasses.replace(request, date=None)
    try:
        find_layout(next(_blocks(book, name)), SHEET_SEPARATOR, any_dates)
    except DataError:
        return False
    return True


def _blocks(book: Any, name: str) -> Iterator[str]:
    """A sheet as text, without its empty columns. Empty rows stay, so that lines are numbered as the rows are."""
    rows = _rows(book, name)
    width = len(rows[0]) if rows else 0
    filled_columns = [j for j in range(width) if any(row[j] != "" for row in rows)]
    block = io.StringIO()
    writer = csv.writer(block, delimiter=SHEET_SEPARATOR, lineterminator="\n")
    for row in rows:
        writer.writerow([_cell_text(row[j]) for j in filled_columns])
        if block.tell() > BLOCK_SIZE:
            yield block.getvalue()
            block.seek(0)
            block.truncate()
    yield block.getvalue()


def _rows(book: Any, name: str) -> list[list[Any]]:
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        merged_ranges = sheet.merged_cell_ranges
    except MergedCellsNotSupported:
        # The library cannot give the merged cells of an .ods file.
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        merged_ranges = []
    rows = sheet.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in merged_ranges:
        _repeat_merged_label(rows[top : bottom + 1], left)
    return rows


def _repeat_merged_label(rows: list[list[Any]], column: int) -> None:
    """A label merged over several rows belongs to each of them. A merged count must not be repeated."""
    if not rows or column >= len(rows[0]):
        return
    label = rows[0][column]
    if isinstance(label, float | int):
        return
    for row in rows[1:]:
        row[column] = label


def _cell_text(value: Any) -> str:
    if isinstance(value, dt.date):
        return value.isoformat()
    if not isinstance(value, float):
        return " ".join(str(value).split())
    if value.is_integer():
        return f"{value:.0f}"
    text = repr(value)
    # A fourth decimal keeps 1.234 from being taken for a thousand.
    return f"{text}0" if _THREE_DECIMALS.search(text) else text
