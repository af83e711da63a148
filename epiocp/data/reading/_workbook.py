"""A sheet of a workbook as text, so that it is read by the same rules as any other table."""

from __future__ import annotations

import csv
import dataclasses
import datetime as dt
import io
import itertools
import re
import zipfile
from collections.abc import Iterator
from typing import Any

from ..._errors import DataError, suggestion
from .._source import BLOCK, Source, check_size
from ._layout import find_layout
from ._request import Request, folded, listed

_CELL_BYTES = 32  # what the library spends on each cell of a sheet's rectangle, filled or not


def is_workbook(source: Source) -> bool:
    return source.start(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _check_unpacked(source: Source) -> None:
    """A small file can unpack to a huge one, and one stray cell in a far corner makes a huge sheet."""
    if zipfile.is_zipfile(source.file):
        with zipfile.ZipFile(source.file) as archive:
            check_size(sum(member.file_size for member in archive.infolist()))
            for name in archive.namelist():
                with archive.open(name) as member:
                    corner = re.search(rb'<dimension ref="\w+:([A-Z]+)(\d+)"', member.read(4000))
                if corner:
                    width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(corner[1])))
                    if width * int(corner[2]) * _CELL_BYTES > 2**31:
                        raise DataError(
                            f"A sheet reaches to cell {corner[1].decode()}{corner[2].decode()}, which is too large. "
                            "Delete any stray cells, or save the sheet as CSV."
                        )
    source.file.seek(0)


def _text(value: Any) -> str:
    if isinstance(value, float):
        text = f"{value:.0f}" if value.is_integer() else repr(value)
        # A fourth decimal keeps 1.234 from being taken for a thousand.
        return text + "0" * bool(re.search(r"\.\d{3}$", text))
    return value.isoformat() if isinstance(value, dt.date) else " ".join(str(value).split())


def _cells(book: Any, name: str) -> tuple[list[list[Any]], list[Any]]:
    """The rows of a sheet, and its merged ranges. The library cannot give those of an .ods file."""
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        merged = sheet.merged_cell_ranges
    except MergedCellsNotSupported:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        merged = []
    return sheet.to_python(skip_empty_area=False), merged


def _blocks(book: Any, name: str) -> Iterator[str]:
    rows, merged = _cells(book, name)
    # A label merged over several rows belongs to each of them. A merged count must not be repeated.
    for (top, left), (bottom, _) in merged:
        if top < len(rows) and left < len(rows[top]) and not isinstance(rows[top][left], float | int):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    filled = [j for j in range(len(rows[0]) if rows else 0) if any(row[j] != "" for row in rows)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in rows:
        writer.writerow([_text(row[j]) for j in filled])
        if text.tell() > BLOCK:
            yield text.getvalue()
            text.seek(0)
            text.truncate()
    yield text.getvalue()


def _has_table(blocks: Iterator[str], request: Request) -> bool:
    try:
        find_layout(next(blocks), dataclasses.replace(request, date=None), "\t")
    except DataError:
        return False
    return True


def sheet_blocks(source: Source, sheet: str | int | None, request: Request) -> Iterator[str]:
    """The sheet that was asked for, or else the only one with dated counts, with tabs between its cells."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_unpacked(source)
        book = CalamineWorkbook.from_filelike(source.file)
        names = book.sheet_names
        if sheet is None:
            tables = [name for name in names if len(names) == 1 or _has_table(_blocks(book, name), request)]
            if len(tables) != 1:
                raise DataError(
                    f"{'Several' if tables else 'None'} of its sheets have counts by date. Choose among "
                    f'{listed(tables or names, 20)}, as in sheet="{(tables or names or [""])[0]}".'
                )
            name = tables[0]
        elif isinstance(sheet, int) and str(sheet) not in names:
            if not 0 <= sheet < len(names):
                raise DataError(f"It has no sheet {sheet}, counting from 0. Its sheets are {listed(names, 20)}.")
            name = names[sheet]
        elif not (name := next((name for name in names if folded(name) == folded(sheet)), "")):
            raise DataError(f"It has no sheet `{sheet}`{suggestion(sheet, names)}")
        blocks = _blocks(book, name)
        request.note(f"The sheet `{name}` was read.")
        return itertools.chain([next(blocks)], blocks)
    except (CalamineError, zipfile.BadZipFile, OSError, RuntimeError, EOFError) as error:
        raise DataError(
            f"It is a zip archive, or a spreadsheet that is damaged or has a password ({error}). "
            "Unzip it, or save the sheet as CSV."
        ) from None
