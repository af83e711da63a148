"""The bytes of a path, a URL or an open stream, as a file that can be read from its start any number of times.

Whatever is opened here is put on an `ExitStack`, which `open_file` closes.
"""

from __future__ import annotations

import gzip
import http.client
import os
import re
import string
import tempfile
import urllib.parse
import urllib.request
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, NamedTuple

from ...._errors import DataError

_MEGABYTE = 1_000_000
# Larger files are refused, so that a wrong address or an archive cannot fill the memory or the disk.
MAX_BYTES = 500 * _MEGABYTE
# Bytes read at a time. A copy of a stream stays in memory up to this size, and then moves to the disk.
_CHUNK_BYTES = 2 * _MEGABYTE
# A server that is silent for this long is taken to be down.
_TIMEOUT_SECONDS = 30
_GZIP_SIGNATURE = b"\x1f\x8b"

# "https://" or "ftp://". It has two letters or more, so that the drive of C://cases.csv is not one.
_URL_SCHEME = re.compile(r"[A-Za-z][\w+.-]+://")
# "bytes 0-99/250": the header of a partial response that begins at the start of a file of 250 bytes.
_RANGE_FROM_START = re.compile(r"bytes 0-\d+/(\d+)")


class OpenFile(NamedTuple):
    content: IO[bytes]
    # The encoding that a server named, which may be only its default.
    declared_encoding: str | None = None
    # The source was a stream of text, and `content` has that in UTF-8.
    was_text: bool = False


@contextmanager
def open_file(source: Any) -> Iterator[OpenFile]:
    """A path, a URL or a stream, unpacked if it is a gzip file."""
    with ExitStack() as stack:
        if isinstance(source, str) and _URL_SCHEME.match(source):
            file = _download(source, stack)
        elif hasattr(source, "read"):
            file = _open_stream(source, stack)
        else:
            file = _open_path(source, stack)
        if starts_with(file.content, _GZIP_SIGNATURE):
            file = file._replace(content=_unpack_gzip(file.content, stack))
        yield file


def first_bytes(content: IO[bytes], size: int) -> bytes:
    """The start of a file, which is left rewound."""
    content.seek(0)
    start = content.read(size)
    content.seek(0)
    return start


def starts_with(content: IO[bytes], signature: bytes) -> bool:
    return first_bytes(content, len(signature)) == signature


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise DataError(
            f"It is larger than the limit of {MAX_BYTES / _MEGABYTE:g} MB. Cut it down to the rows that you need, "
            "or read it with pandas and pass the frame to ep.fit."
        )


def _open_path(path: str | os.PathLike[str], stack: ExitStack) -> OpenFile:
    try:
        content = stack.enter_context(open(os.path.expanduser(path), "rb"))  # noqa: SIM115
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        advice = " To read text, wrap it in io.StringIO." if "\n" in os.fspath(path) else ""
        raise DataError(f"It cannot be opened: {reason}.{advice}") from None
    if not os.path.isfile(content.name):
        # A pipe has no size, and can be read only once.
        return _open_stream(content, stack)
    check_size(os.fstat(content.fileno()).st_size)
    return OpenFile(content)


def _open_stream(stream: Any, stack: ExitStack) -> OpenFile:
    try:
        return _copy(stream, stack)
    except UnicodeError:
        raise DataError("The stream is not in the encoding that it was opened with. Give the path.") from None


def _unpack_gzip(content: IO[bytes], stack: ExitStack) -> IO[bytes]:
    try:
        return _copy(gzip.GzipFile(fileobj=content, mode="rb"), stack).content
    except (OSError, EOFError, zlib.error):
        raise DataError("It is a damaged gzip file. Download it again.") from None


def _copy(stream: Any, stack: ExitStack) -> OpenFile:
    """What is left of a stream of bytes or text, in a temporary file."""
    content = stack.enter_context(tempfile.SpooledTemporaryFile(max_size=_CHUNK_BYTES))  # noqa: SIM115
    was_text = False
    while chunk := stream.read(_CHUNK_BYTES):
        was_text = isinstance(chunk, str)
        content.write(chunk.encode(errors="replace") if was_text else chunk)
        check_size(content.tell())
    return OpenFile(content, was_text=was_text)


def _download(url: str, stack: ExitStack) -> OpenFile:
    if not url.lower().startswith(("http://", "https://")):
        raise DataError("A URL must begin with http:// or https://. For a file on this computer, give its path.")
    try:
        request = urllib.request.Request(_ascii_url(url), headers={"User-Agent": "epiocp"})
        with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
            announced_size = _announced_size(response)
            check_size(announced_size)
            content = _copy(response, stack).content
            declared_encoding = response.headers.get_content_charset()
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise DataError(
            f"The download failed: {error}. Check the address, or save the file and give its path."
        ) from None
    if content.tell() < announced_size:
        raise DataError(f"The download broke off after {content.tell():,} of {announced_size:,} bytes. Try again.")
    return OpenFile(content, declared_encoding)


def _ascii_url(url: str) -> str:
    """The address as a browser sends it (RFC 3987, section 3.1). What is escaped already stays as it is."""
    parts = urllib.parse.urlsplit(url)
    if not parts.netloc.isascii():
        parts = parts._replace(netloc=parts.netloc.encode("idna").decode())
    return urllib.parse.quote(parts.geturl(), safe=string.punctuation)


def _announced_size(response: http.client.HTTPResponse) -> int:
    """The size of the whole file in bytes, or 0 if the server does not say."""
    if response.status != http.HTTPStatus.PARTIAL_CONTENT:
        return response.length or 0
    match = _RANGE_FROM_START.fullmatch(response.headers.get("Content-Range", ""))
    if not match:
        raise DataError("The server sent only a part of the file (status 206). Try again.")
    return int(match[1])
