"""What the user asked of a file, and the record of what was done to it."""

from __future__ import annotations

import numbers
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._errors import DataError, suggestion
from . import _numbers

ASSUMED = 'The file is not UTF-8, and was read as Windows-1252; if it is not, pass `encoding=`, such as "cp1251".'


@dataclass
class Request:
    """The arguments of `read_cases`. `notes` gathers what was skipped, summed and assumed; `doubts` also warn."""

    where: Mapping[str, Any]
    dayfirst: bool | None
    date: str | None
    decimal: str | None
    columns: list[str] | None
    weeks: str | None
    year: int | None
    count: bool
    advice: str = ""
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def note(self, message: str) -> None:
        if message not in self.notes:
            self.notes.append(message)

    def doubt(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)
        self.note(message)

    def column(self, key: Any, names: Collection[str]) -> str:
        """The column that the user means, whatever the case of its name."""
        name = key if key in names else next((name for name in names if folded(name) == folded(key)), None)
        if name is None:
            raise DataError(f"`{key}` is not a column{suggestion(key, names)}{self.advice}")
        return name

    def wanted(self, names: Collection[str]) -> list[tuple[str, list[Any]]]:
        """Each column of `where`, with the values that it may have."""
        return [
            (self.column(key, names), list(given) if np.iterable(given) and not isinstance(given, str) else [given])
            for key, given in self.where.items()
        ]


def folded(text: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(text)).casefold().replace("’", "'").split())


def spellings(value: Any, texts: Collection[str], *, every: bool = False) -> list[str]:
    """Those of `texts` that mean `value`. A number matches however it is written, 1 as 01.

    Text that spells a number does so only if it is not there as written, or with `every`.
    """
    plain = folded("" if value is None or (isinstance(value, float) and np.isnan(value)) else value)
    found = [text for text in texts if folded(text) == plain]
    number = _numbers.readings(plain).get(".")
    if number is not None and (every or isinstance(value, numbers.Real) or not found):
        found += [text for text in texts if _numbers.readings(text).get(".") == number]
    return found


def listed(items: Iterable[object], most: int = 6) -> str:
    """`a`, `b` and `c`, cut short if there are many."""
    shown = [f"`{str(item)[:60]}`" for item in items]
    if len(shown) > most:
        shown[most - 1 :] = [f"{len(shown) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
