"""Any source as text."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

from ...._errors import DataError
from .._report import Report
from .._request import Request
from ._files import open_file
from ._text import find_encoding, text_blocks
from ._workbook import SHEET_SEPARATOR, is_workbook, sheet_blocks

# Digits and separators are the same in every legacy encoding, so a wrong guess spoils only names.
_GUESSED_ENCODING = "cp1252"
_GUESS_NOTE = 'The file is not UTF-8, and was read as Windows-1252; if it is not, pass `encoding=`, such as "cp1251".'


class SourceText(NamedTuple):
    blocks: Iterator[str]
    # What parts the cells of a row, if that is known already.
    separator: str | None


@contextmanager
def open_text(source: Any, request: Request, report: Report) -> Iterator[SourceText]:
    """The text of a path, a URL or a stream. That of a workbook is one of its sheets."""
    with open_file(source) as file:
        if is_workbook(file.content):
            yield SourceText(sheet_blocks(file.content, request, report), SHEET_SEPARATOR)
            return
        if request.sheet is not None:
            raise DataError("It is a text file, which has no sheets. Leave out `sheet=`.")
        encoding = find_encoding(file, request.encoding)
        if encoding is None:
            report.encoding_advice = f" {_GUESS_NOTE}"
            report.note(_GUESS_NOTE)
            blocks = text_blocks(file.content, _GUESSED_ENCODING, errors="replace")
        else:
            blocks = text_blocks(file.content, encoding, errors="strict")
        with closing(blocks):
            yield SourceText(blocks, separator=None)
