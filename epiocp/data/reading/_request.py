"""What the user asked of a file."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError
from .cells._dates import PLAUSIBLE_YEARS


@dataclass(frozen=True)
class Request:
    """The arguments of `read_cases`, which describes them."""

    where: Mapping[str, Any]
    dayfirst: bool | None
    date: str | None
    decimal: str | None
    encoding: str | None
    columns: list[str] | None
    sheet: str | int | None
    weeks: str | None
    year: int | None
    count: bool


def checked_request(
    *,
    where: Mapping[str, Any] | None,
    dayfirst: bool | None,
    date: str | None,
    decimal: str | None,
    encoding: str | None,
    columns: Sequence[str] | None,
    sheet: str | int | None,
    weeks: str | None,
    year: int | None,
    count: bool,
) -> Request:
    """The arguments in their plain forms. The encoding is checked only when it is used."""
    if isinstance(columns, str):
        columns = [columns]
    if isinstance(weeks, str):
        weeks = weeks.lower()
    has_names = isinstance(columns, list | tuple | pd.Index) and len(columns) > 0
    is_year = isinstance(year, numbers.Integral) and int(year) in PLAUSIBLE_YEARS

    _check("where", where, 'a dict such as {"Country": "Spain"}', valid=isinstance(where, Mapping))
    _check("dayfirst", dayfirst, "True, False or None", valid=isinstance(dayfirst, bool | np.bool_))
    _check("date", date, "the name of a column", valid=isinstance(date, str))
    _check("decimal", decimal, '"." or ","', valid=decimal in (".", ","))
    _check("columns", columns, "a list of names", valid=has_names)
    _check("sheet", sheet, "a name, or a position from 0", valid=isinstance(sheet, str | int))
    _check("weeks", weeks, '"iso" or "mmwr"', valid=weeks in ("iso", "mmwr"))
    _check("year", year, "a year such as 2020", valid=is_year)
    _check("count", count, "True or False", valid=isinstance(count, bool | np.bool_))

    return Request(
        where=where or {},
        dayfirst=dayfirst,
        date=date,
        decimal=decimal,
        encoding=encoding,
        columns=None if columns is None else [str(name) for name in columns],
        sheet=sheet,
        weeks=weeks,
        year=year,
        count=bool(count),
    )


def _check(name: str, given: object, expected: str, *, valid: bool) -> None:
    if given is not None and not valid:
        raise DataError(f"`{name}` must be {expected}, not `{given!r}`.")
