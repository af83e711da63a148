"""The members of a solution's ZIP archive: JSON, and raw arrays. Reading them cannot fill the memory."""

from __future__ import annotations

import math
import zipfile
from typing import Any

import numpy as np

from ._files import Malformed, from_json, to_json

SIGNATURE = b"PK\x03\x04"  # with which every ZIP archive begins

_FLOAT = np.dtype("<f8")
_PERMISSIONS = 0o644 << 16  # rw-r--r--, where ZIP keeps a Unix mode
_ENCRYPTED = 0b1  # among a member's flags
_CHUNK_BYTES = 2**20

_LARGEST_JSON = 2**28  # bytes
_LARGEST_ARRAY = 2**31
# So that a small file cannot fill the memory, a member may need this many bytes, and so many more for each that it
# takes in the file. The document of a very large model needs under 100 for each.
_MEMORY_ALLOWED = 2**28
_MEMORY_PER_STORED_BYTE = 200
# Roughly the bytes that Python makes of each mark in JSON: a dict, a list, or a number or text with its place in one.
_MEMORY_PER_MARK = {b"{": 200, b"[": 80, b",": 40, b":": 60}


def write_json(archive: zipfile.ZipFile, name: str, document: Any) -> None:
    archive.writestr(_undated_member(name), to_json(document), zipfile.ZIP_DEFLATED)


def write_array(archive: zipfile.ZipFile, name: str, array: np.ndarray) -> None:
    archive.writestr(_undated_member(name), array.astype(_FLOAT).tobytes())


def _undated_member(name: str) -> zipfile.ZipInfo:
    """It has no date, so that one solution always gives the same bytes."""
    info = zipfile.ZipInfo(name)
    info.external_attr = _PERMISSIONS
    return info


def read_json(archive: zipfile.ZipFile, name: str) -> Any:
    return from_json(_content(archive, name, _LARGEST_JSON, is_json=True))


def read_array(archive: zipfile.ZipFile, name: str, shape: list[int]) -> np.ndarray:
    size = _FLOAT.itemsize * math.prod(shape)
    content = _content(archive, name, min(size, _LARGEST_ARRAY), is_json=False)
    if len(content) != size:
        raise Malformed(f"`{name}` does not have the shape {shape}")
    return np.frombuffer(content, _FLOAT).astype(float).reshape(shape)


def _content(archive: zipfile.ZipFile, name: str, largest: int, *, is_json: bool) -> bytes:
    if name not in archive.namelist():
        raise Malformed(f"`{name}` is missing")
    info = archive.getinfo(name)
    if info.flag_bits & _ENCRYPTED or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise Malformed(f"`{name}` is encrypted, or compressed in an unknown way")
    if info.file_size > largest:
        raise Malformed(f"`{name}` is too large")

    stored_size = min(info.compress_size, archive.start_dir)  # the size that it claims may be false
    memory_left = _MEMORY_ALLOWED + _MEMORY_PER_STORED_BYTE * stored_size
    chunks = []
    with archive.open(info) as member:
        while chunk := member.read(_CHUNK_BYTES):
            chunks.append(chunk)
            memory_left -= 2 * len(chunk)  # once as a chunk, and once more when they are joined
            if is_json:
                memory_left -= sum(chunk.count(mark) * size for mark, size in _MEMORY_PER_MARK.items())
            if memory_left < 0:
                raise Malformed(f"`{name}` is too large for a file of this size")
    return b"".join(chunks)
