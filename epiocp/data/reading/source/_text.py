"""The encoding of a file, and its text in blocks."""

from __future__ import annotations

import codecs
import io
import re
import unicodedata
from collections.abc import Generator
from typing import IO

from ...._errors import DataError
from ._files import OpenFile, first_bytes

# Characters or bytes read at a time: enough that the cost of a call to pandas is lost in the parsing, and few enough
# to cost little memory.
BLOCK_SIZE = 2_000_000
# A quoted cell may run over several lines. After a stray quotation mark it never ends, so the search stops here.
_MAX_LINES_IN_A_ROW = 1000
# Enough of the start of a file to show the zero bytes of UTF-16.
_SAMPLE_BYTES = 2000
# In UTF-16, each digit and separator has a zero byte, always on the same side. More than one byte in so many must be
# a zero on one side, and less than half of that on the other.
_BYTES_PER_UTF16_ZERO = 5

# UTF-32's mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECODED_BYTE_ORDER_MARK = "\ufeff"
# Zeros and DOS's end-of-file mark, which some programs leave after the text.
_END_PADDING = "\x00\x1a"
# "\r\r\n", as when Windows line ends are converted twice, and also "\r\n" and "\r".
_LINE_END_WITH_RETURNS = re.compile(r"\r+\n?")


def find_encoding(file: OpenFile, requested: str | None) -> str | None:
    """The encoding of a file, or None if nothing shows it. A byte-order mark overrules the user."""
    start = first_bytes(file.content, _SAMPLE_BYTES)
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if file.was_text:
        return "utf-8"
    if requested:
        return requested
    if utf16 := _unmarked_utf16(start):
        return utf16
    # Servers declare a legacy encoding by default, but other text is hardly ever valid UTF-8 by accident.
    if _is_valid(file.content, "utf-8"):
        return "utf-8"
    if file.declared_encoding and _is_valid(file.content, file.declared_encoding):
        return file.declared_encoding
    return None


def _unmarked_utf16(start: bytes) -> str | None:
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    threshold = len(start) / _BYTES_PER_UTF16_ZERO
    if even_zeros > threshold > 2 * odd_zeros:
        return "utf-16-be"
    if odd_zeros > threshold > 2 * even_zeros:
        return "utf-16-le"
    return None


def _is_valid(content: IO[bytes], encoding: str) -> bool:
    content.seek(0)
    try:
        decoder = codecs.getincrementaldecoder(encoding)()
        while chunk := content.read(BLOCK_SIZE):
            decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except (UnicodeError, LookupError):
        return False
    return True


def text_blocks(content: IO[bytes], encoding: str, *, errors: str) -> Generator[str]:
    """The text with plain line ends, cut between rows. `errors` is as in `open`."""
    _check_is_encoding(encoding)
    content.seek(0)
    stream = io.TextIOWrapper(content, encoding, errors, newline="")
    try:
        while block := stream.read(BLOCK_SIZE):
            yield _normalised(block + _rest_of_row(stream, block))
    except UnicodeError:
        raise DataError(f"It is not valid {encoding} text. Give the right `encoding=`, or save it as UTF-8.") from None
    finally:
        # Otherwise the wrapper would close a file that it does not own.
        if not stream.closed:
            stream.detach()


def _check_is_encoding(name: str) -> None:
    try:
        "".encode(name)
    except (LookupError, TypeError):
        raise DataError(f'`{name}` is not an encoding. Examples are "cp1252", "cp1251" and "shift_jis".') from None


def _rest_of_row(stream: IO[str], block: str) -> str:
    """The text after `block`, up to a line end outside quotation marks."""
    lines = [stream.readline()]
    quotes = lines[0].count('"')
    # Searching is quicker than counting, and many files have no quotation marks.
    if '"' in block:
        quotes += block.count('"')
    while quotes % 2 == 1 and lines[-1] and len(lines) < _MAX_LINES_IN_A_ROW:
        lines.append(stream.readline())
        quotes += lines[-1].count('"')
    return "".join(lines)


def _normalised(text: str) -> str:
    text = text.replace(_DECODED_BYTE_ORDER_MARK, "").rstrip(_END_PADDING)
    if "\x00" in text:
        raise DataError("It is not a text file. Save the table as CSV.")
    return unicodedata.normalize("NFC", _with_plain_line_ends(text))


def _with_plain_line_ends(text: str) -> str:
    # The pattern would serve for all three cases, but is the slowest.
    if "\r" not in text:
        return text
    if "\r\r" not in text:
        return text.replace("\r\n", "\n").replace("\r", "\n")
    return _LINE_END_WITH_RETURNS.sub("\n", text)
