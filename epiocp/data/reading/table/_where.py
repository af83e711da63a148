"""Which columns and cells the user means, though they be spelt a little differently in the file."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._errors import DataError, suggestion
from .._report import Report
from .._request import Request
from ..cells._numbers import number_readings
from ..cells._words import folded


@dataclass(frozen=True, eq=False)
class Condition:
    """One entry of `where`: a row must have one of the values in the column."""

    column: str
    values: list[Any]


def where_conditions(request: Request, names: Collection[str], report: Report) -> list[Condition]:
    conditions = []
    for key, given in request.where.items():
        is_several = np.iterable(given) and not isinstance(given, str)
        values = list(given) if is_several else [given]
        conditions.append(Condition(column_named(key, names, report), values))
    return conditions


def column_named(key: Any, names: Collection[str], report: Report) -> str:
    """The column that the user means, whatever the case of its name."""
    if key in names:
        return key
    for name in names:
        if folded(name) == folded(key):
            return name
    raise DataError(f"`{key}` is not a column{suggestion(key, names)}{report.encoding_advice}")


def matches(value: Any, texts: Collection[str]) -> list[str]:
    """Those of a column's cells that mean `value`.

    A number matches however it is written, 1 as 01. Text that spells a number does so only if it is not there as
    written, since 1 and 01 may be the codes of different places.
    """
    same_text = _same_text(value, texts)
    if same_text and not isinstance(value, numbers.Real):
        return same_text
    return same_text + _same_number(value, texts)


def possible_matches(value: Any, texts: Collection[str]) -> list[str]:
    """Those of some cells that may turn out to be `matches`, once the whole column is known."""
    return _same_text(value, texts) + _same_number(value, texts)


def _same_text(value: Any, texts: Collection[str]) -> list[str]:
    wanted = _as_cell(value)
    return [text for text in texts if folded(text) == wanted]


def _same_number(value: Any, texts: Collection[str]) -> list[str]:
    wanted = number_readings(_as_cell(value)).get(".")
    if wanted is None:
        return []
    return [text for text in texts if number_readings(text).get(".") == wanted]


def _as_cell(value: Any) -> str:
    """None and NaN stand for an empty cell."""
    is_nan = isinstance(value, float) and math.isnan(value)
    return "" if value is None or is_nan else folded(value)
