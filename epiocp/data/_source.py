"""The bytes of a file, a URL or an open stream, and their text in blocks, whatever its encoding."""

from __future__ import annotations

import codecs
import gzip
import http.client
import io
import os
import re
import string
import tempfile
import unicodedata
import urllib.parse
import urllib.request
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from .._errors import DataError

MAX_BYTES = 500_000_000
# Large enough that pandas' cost per call is lost in the parsing, and small enough to cost little memory.
BLOCK = 2_000_000
_TIMEOUT = 30
# UTF-32's mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"It is larger than the limit of {MAX_BYTES / 1e6:g} MB. Cut it down to the rows that you need, "
            "or read it with pandas and pass the frame to ep.fit."
        )


def _copy(stream: Any, stack: ExitStack) -> tuple[IO[bytes], bool]:
    """What is left of a stream, as a file that can be read twice, and whether it came as text."""
    file, text = stack.enter_context(tempfile.SpooledTemporaryFile(BLOCK)), False  # noqa: SIM115
    while block := stream.read(BLOCK):
        text = isinstance(block, str)
        file.write(block.encode(errors="replace") if text else block)
        check_size(file.tell())
    return file, text


def _as_ascii(url: str) -> str:
    """The address as a browser sends it (RFC 3987, section 3.1). What is escaped already stays as it is."""
    parts = urllib.parse.urlsplit(url)
    host = parts.netloc if parts.netloc.isascii() else parts.netloc.encode("idna").decode()
    return urllib.parse.quote(parts._replace(netloc=host).geturl(), safe=string.punctuation)


def _download(url: str, stack: ExitStack) -> tuple[IO[bytes], str | None]:
    if not url.lower().startswith(("http://", "https://")):
        raise DataError("A URL must begin with http:// or https://. For a file on this computer, give its path.")
    try:
        request = urllib.request.Request(_as_ascii(url), headers={"User-Agent": "epiocp"})
        with urllib.request.urlopen(request, timeout=_TIMEOUT) as response:
            announced = response.length or 0
            if response.status == http.HTTPStatus.PARTIAL_CONTENT:
                whole = re.fullmatch(r"bytes 0-\d+/(\d+)", response.headers.get("Content-Range", ""))
                if not whole:
                    raise DataError("The server sent only a part of the file (status 206). Try again.")
                announced = int(whole[1])
            check_size(announced)
            file = _copy(response, stack)[0]
            charset = response.headers.get_content_charset()
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise DataError(
            f"The download failed: {error}. Check the address, or save the file and give its path."
        ) from None
    if file.tell() < announced:
        raise DataError(f"The download broke off after {file.tell():,} of {announced:,} bytes. Try again.")
    return file, charset


def _open(source: Any, stack: ExitStack) -> tuple[IO[bytes], str | None, bool]:
    """The file, the encoding that a server declared, and whether it was text already."""
    if isinstance(source, str) and re.match(r"[A-Za-z][\w+.-]+://", source):
        return *_download(source, stack), False
    if not hasattr(source, "read"):
        try:
            file = stack.enter_context(open(os.path.expanduser(source), "rb"))  # noqa: SIM115
        except (OSError, ValueError) as error:
            advice = " To read text, wrap it in io.StringIO." * ("\n" in os.fspath(source))
            raise DataError(f"It cannot be opened: {getattr(error, 'strerror', error)}.{advice}") from None
        if os.path.isfile(file.name):
            check_size(os.fstat(file.fileno()).st_size)
            return file, None, False
        source = file  # a pipe, which has no size and can be read only once
    try:
        copy, text = _copy(source, stack)
    except UnicodeError:
        raise DataError("The stream is not in the encoding that it was opened with. Give the path.") from None
    return copy, None, text


class Source:
    """A file that can be read from its start any number of times. `assumed` says that its encoding is a guess."""

    def __init__(self, file: IO[bytes], encoding: str | None, declared: str | None = None) -> None:
        self.file = file
        self._given = encoding
        self._declared = declared
        self.assumed = False

    def start(self, size: int) -> bytes:
        self.file.seek(0)
        content = self.file.read(size)
        self.file.seek(0)
        return content

    def _is_valid(self, encoding: str) -> bool:
        self.file.seek(0)
        try:
            decoder = codecs.getincrementaldecoder(encoding)()
            while block := self.file.read(BLOCK):
                decoder.decode(block)
            decoder.decode(b"", final=True)
        except (UnicodeError, LookupError):
            return False
        return True

    def encoding(self) -> str:
        start = self.start(2000)
        name = next((name for mark, name in _MARKS if start.startswith(mark)), self._given)
        even = start[::2].count(0)
        odd = start[1::2].count(0)
        if not name and max(even, odd) > len(start) / 5 > 2 * min(even, odd):
            name = "utf-16-be" if even > odd else "utf-16-le"
        if name:
            return name
        # Servers declare a legacy encoding by default, but other text is hardly ever valid UTF-8 by accident.
        name = next(filter(self._is_valid, filter(None, ("utf-8", self._declared))), None)
        self.assumed = name is None
        # Digits and separators are the same in every legacy encoding, so only names can come out wrong.
        return name or "cp1252"

    def blocks(self, name: str) -> Generator[str]:
        """The text in the encoding `name`, with plain line ends, cut between rows."""
        self.file.seek(0)
        try:
            "".encode(name)
        except (LookupError, TypeError):
            raise DataError(f'`{name}` is not an encoding. Examples are "cp1252", "cp1251" and "shift_jis".') from None
        stream = io.TextIOWrapper(self.file, name, "replace" if self.assumed else "strict", newline="")
        try:
            while block := stream.read(BLOCK):
                yield _plain(block + _rest_of_row(stream, block))
        except UnicodeError:
            raise DataError(f"It is not valid {name} text. Give the right `encoding=`, or save it as UTF-8.") from None
        finally:
            if not stream.closed:
                stream.detach()


def _rest_of_row(stream: IO[str], block: str) -> str:
    """Up to a line end outside quotation marks. After a stray mark there is none, so the search is bounded."""
    rest = [stream.readline()]
    marks = rest[0].count('"') + (block.count('"') if '"' in block else 0)
    while marks % 2 and len(rest) < 1000 and rest[-1]:
        rest.append(stream.readline())
        marks += rest[-1].count('"')
    return "".join(rest)


def _plain(text: str) -> str:
    text = text.replace("\ufeff", "").rstrip("\x00\x1a")
    if "\x00" in text:
        raise DataError("It is not a text file. Save the table as CSV.")
    if "\r" in text:
        text = re.sub(r"\r+\n?", "\n", text) if "\r\r" in text else text.replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


@contextmanager
def opened(source: Any, encoding: str | None) -> Iterator[Source]:
    """A path, a URL or a stream, unpacked if it is a gzip file."""
    with ExitStack() as stack:
        file, declared, text = _open(source, stack)
        found = Source(file, "utf-8" if text else encoding, declared)
        if found.start(2) == b"\x1f\x8b":
            try:
                found.file = _copy(gzip.GzipFile(fileobj=file, mode="rb"), stack)[0]
            except (OSError, EOFError, zlib.error):
                raise DataError("It is a damaged gzip file. Download it again.") from None
        yield found
