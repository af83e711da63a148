"""The text of a file, a URL or an open stream, whatever its encoding."""

from __future__ import annotations

import codecs
import gzip
import http.client
import io
import os
import re
import unicodedata
import urllib.request
import zlib
from pathlib import Path
from typing import Any

from .._errors import DataError

MAX_BYTES = 50_000_000
_TIMEOUT = 30
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"It is larger than the limit of {MAX_BYTES / 1e6:g} MB. Cut it down to the rows that you need, "
            "or read it with pandas and pass the frame to ep.fit."
        )


def _download(url: str) -> bytes:
    if not url.lower().startswith(("http://", "https://")):
        raise DataError("A URL must begin with http:// or https://. For a file on this computer, give its path.")
    try:
        request = urllib.request.Request(url.replace(" ", "%20"), headers={"User-Agent": "epiocp"})
        with urllib.request.urlopen(request, timeout=_TIMEOUT) as response:
            announced = response.length or 0
            _check_size(announced)
            content = response.read(MAX_BYTES + 1)
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise DataError(
            f"The download failed: {error}. Check the address, or save the file and give its path."
        ) from None
    if len(content) < announced:
        raise DataError(f"The download broke off after {len(content):,} of {announced:,} bytes. Try again.")
    return content


def _content(source: Any) -> bytes | str:
    if hasattr(source, "read"):
        try:
            return source.read(MAX_BYTES + 1)
        except UnicodeError:
            raise DataError("The stream is not in the encoding that it was opened with. Give the path.") from None
    if isinstance(source, str) and re.match(r"[A-Za-z][\w+.-]+://", source):
        return _download(source)
    try:
        path = Path(source).expanduser()
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            return file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        advice = " To read text, wrap it in io.StringIO." * ("\n" in os.fspath(source))
        raise DataError(f"It cannot be opened: {getattr(error, 'strerror', error)}.{advice}") from None


def _decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if not marked and not encoding and max(even, odd) > len(content[:2000]) / 5 > 2 * min(even, odd):
        marked = "utf-16-be" if even > odd else "utf-16-le"
    name = marked or encoding or "utf-8"
    try:
        return content.decode(name), False
    except (LookupError, TypeError):
        raise DataError(f'`{name}` is not an encoding. Examples are "cp1252", "cp1251" and "shift_jis".') from None
    except UnicodeError:
        if marked or encoding:
            raise DataError(f"It is not valid {name} text. Give the right `encoding=`, or save it as UTF-8.") from None
    # Digits and separators are the same in every legacy encoding, so only names can come out wrong.
    return content.decode("cp1252", errors="replace"), True


def read_text(source: Any, encoding: str | None) -> tuple[str, bool]:
    """The text, with plain line ends, and whether its encoding had to be assumed."""
    content, assumed = _content(source), False
    _check_size(len(content))
    if isinstance(content, bytes):
        if content.startswith(b"\x1f\x8b"):
            try:
                content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_BYTES + 1)
            except (OSError, EOFError, zlib.error):
                raise DataError("It is a damaged gzip file. Download it again.") from None
            _check_size(len(content))
        if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise DataError("It is a spreadsheet or a zip archive, not text. Save the sheet as CSV, or unzip it.")
        content, assumed = _decode(content, encoding)
    text = content.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise DataError("It is not a text file. Save the table as CSV.")
    if re.match(r"\s*(<!doctype|<html|<\?xml|\{\s*\"|\[\s*\{)", text, re.IGNORECASE):
        raise DataError("It is a web page, XML or JSON, not a table. Use the address of the raw CSV file.")
    return unicodedata.normalize("NFC", re.sub(r"\r+\n?", "\n", text)), assumed
