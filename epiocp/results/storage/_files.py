"""What the stored formats share: atomic writes, strict JSON, and checks on what is read."""

from __future__ import annotations

import json
import math
import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import DataError

_KIND_NAMES = {dict: "an object", list: "a list", str: "text", bool: "true or false", int: "a whole number"}
_NAME_BYTES = 8  # random ones, in the name of a temporary file
_MOST_BITS = 999  # of a whole number that is read as a float, so that it cannot overflow


class Malformed(Exception):
    """A file breaks its format. The reader adds the file's name."""


def as_path(path: Any, what: str) -> Path:
    """A user's path, checked, with `~` expanded."""
    is_path = isinstance(path, str | os.PathLike)
    if not is_path or not os.fspath(path) or "\0" in str(path):
        raise DataError(f"{what} must be a path, not `{path!r}`.")
    return Path(path).expanduser()


def write_atomically(path: Path, content: bytes) -> None:
    """Whenever the process dies, `path` holds either what it held before or all of `content`."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise DataError(f"`{path}` cannot be written: it is a folder or a device. Give the name of a file.")
    # Renaming over a file needs no right to write to it, so that has to be asked.
    if target.exists() and not os.access(target, os.W_OK):
        raise DataError(f"`{path}` cannot be written: it is read-only. Give another name, or make it writable.")
    temporary = target.with_name(f".epiocp-{secrets.token_hex(_NAME_BYTES)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # a file that is replaced keeps its permissions; a new one has none to keep
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)
    except OSError as error:
        reason = error.strerror if target.parent.is_dir() else f"the folder `{path.parent}` does not exist"
        raise DataError(f"`{path}` cannot be written: {reason}.") from error
    finally:
        with suppress(OSError):  # it is gone if all went well
            temporary.unlink()


def to_json(document: Any) -> bytes:
    """JSON that any parser reads: infinities and NaN, which it lacks, become `{"$number": "inf"}`."""
    return json.dumps(_json_value(document), allow_nan=False, separators=(",", ":")).encode()


def _json_value(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$number": str(value)}
    if isinstance(value, Mapping):
        return {key: _json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(item) for item in value]
    return value


def from_json(content: bytes) -> Any:
    """The inverse of `to_json`."""
    try:
        return json.loads(content, object_hook=_number_or_object)
    except (ValueError, RecursionError):
        raise Malformed("its JSON cannot be parsed") from None


def _number_or_object(item: dict[str, Any]) -> Any:
    if len(item) == 1 and item.get("$number") in ("inf", "-inf", "nan"):
        return float(item["$number"])
    return item


def checked(value: Any, kind: type, what: str) -> Any:
    """`value`, if it is of that kind. Any number passes for a float."""
    if kind is float and type(value) is int and value.bit_length() <= _MOST_BITS:
        return float(value)
    if type(value) is not kind:
        raise Malformed(f"`{what}` is not {_KIND_NAMES.get(kind, 'a number')}")
    return value


def field(record: Any, name: str, kind: type | None = None) -> Any:
    """A field that must be there, and be of that `kind`, if one is given."""
    if not isinstance(record, dict) or name not in record:
        raise Malformed(f"`{name}` is missing")
    if kind is None:
        return record[name]
    return checked(record[name], kind, name)


def nullable(record: Any, name: str, kind: type) -> Any:
    """A field that must be there, but may be null."""
    if field(record, name) is None:
        return None
    return checked(record[name], kind, name)


def optional(record: Any, name: str, kind: type) -> Any:
    """A field that may be null or absent."""
    if record.get(name) is None:
        return None
    return checked(record[name], kind, name)


def listed(record: Any, name: str, kind: type) -> list[Any]:
    """A field that is a list, with every item of that `kind`."""
    items = field(record, name, list)
    return [checked(item, kind, f"{name}[{index}]") for index, item in enumerate(items)]


def check_version(document: Any, name: str, newest: int, path: Path) -> None:
    """Refuse a document of another format, or of a later version than `newest`."""
    if not isinstance(document, dict) or document.get("format") != name:
        raise DataError(f"`{path}` is not an {name} file.")
    version = field(document, "version", int)
    if version > newest:
        raise DataError(
            f"`{path}` is in version {version} of the {name} format, and this epiocp reads up to version {newest}. "
            "Upgrade to a newer epiocp to read it."
        )
    if version < 1:
        raise Malformed(f"there is no version {version}")
