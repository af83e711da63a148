"""`read_cases`: counts by date, from a file as its publisher or a spreadsheet wrote it."""

from __future__ import annotations

import numbers
import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, warn
from . import _periods
from ._source import opened
from .reading._counts import counts_by_date
from .reading._request import ASSUMED, Request
from .reading._table import Table, read_table
from .reading._workbook import is_workbook, sheet_blocks


def read_cases(
    source: Any,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    *,
    date: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    weeks: str | None = None,
    year: int | None = None,
    count: bool = False,
) -> pd.DataFrame:
    """Read counts by date from a CSV file or a workbook.

    A file that could be read in two ways raises `DataError`, naming the argument that settles it.

    Args:
        source: A path, an `http(s)` URL or an open file.
        where: The rows to read, by a value or a list of values for each column. Several rows per date are summed.
        dayfirst: Whether 01/02/2020 is 1 February.
        date: The column that has the dates, or one of those that have their parts.
        decimal: The decimal mark, "." or ",".
        encoding: That of a text file that is not Unicode, such as "cp1251".
        columns: The columns to read. By default, all that hold numbers.
        sheet: A workbook's sheet, by name or by position from 0.
        weeks: Whose week numbers the file has: "iso" (from Monday) or "mmwr" (from Sunday).
        year: The year of the first date, where the file has none.
        count: Whether each row is one case, so that the rows are to be counted.

    Returns:
        A frame indexed by date, with NaN for missing values. A week or month is dated by its first day. Dates as
        columns and `count=True` give the single column `cases`. `attrs["notes"]` lists what was skipped, summed
        and assumed.

    Example:
        >>> spain = ep.read_cases("cases.csv", where={"Country": "Spain"}, columns=["Confirmed"])
    """
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise DataError(f"ep.read_cases needs a path, a URL or an open file, not a {type(source).__name__}.")
    columns = [columns] if isinstance(columns, str) else columns
    weeks = weeks.lower() if isinstance(weeks, str) else weeks
    is_year = isinstance(year, numbers.Integral) and 1500 <= int(year) < 2200
    for name, given, valid, expected in (
        ("where", where, isinstance(where, Mapping), 'a dict such as {"Country": "Spain"}'),
        ("dayfirst", dayfirst, isinstance(dayfirst, bool | np.bool_), "True, False or None"),
        ("date", date, isinstance(date, str), "the name of a column"),
        ("decimal", decimal, decimal in (".", ","), '"." or ","'),
        ("columns", columns, isinstance(columns, list | tuple | pd.Index) and len(columns) > 0, "a list of names"),
        ("sheet", sheet, isinstance(sheet, str | int), "a name, or a position from 0"),
        ("weeks", weeks, weeks in ("iso", "mmwr"), '"iso" or "mmwr"'),
        ("year", year, is_year, "a year such as 2020"),
        ("count", count, isinstance(count, bool | np.bool_), "True or False"),
    ):
        if given is not None and not valid:
            raise DataError(f"`{name}` must be {expected}, not `{given!r}`.")
    names = None if columns is None else [str(name) for name in columns]
    request = Request(where or {}, dayfirst, date, decimal, names, weeks, year, bool(count))
    try:
        frame, period = counts_by_date(_table(source, encoding, sheet, request), request)
    except DataError as error:
        name = str(getattr(source, "name", "the stream") if hasattr(source, "read") else source)
        raise DataError(f"Cannot read `{name[:200]}`. {error}") from None
    if request.advice and not "".join(frame.columns).isascii():
        request.doubt(f"Check the names of the columns. {ASSUMED}")
    whole = [name for name, column in frame.items() if ((column % 1 == 0) & (column.abs() < 2**53)).all()]
    # By way of text, so that the index has the resolution that pandas gives any other dates.
    index = pd.to_datetime(frame.index.strftime("%Y-%m-%d")).rename("date")
    frame = frame.astype(dict.fromkeys(whole, "int64")).set_axis(index)
    if period:
        _periods.mark(frame, period)
        request.note("Each date is the first day of its period, and ep.fit counts a total over that period.")
    frame.attrs["notes"] = request.notes
    for doubt in request.doubts:
        warn(doubt)
    return frame


def _table(source: Any, encoding: str | None, sheet: str | int | None, request: Request) -> Table:
    with opened(source, encoding) as file:
        if is_workbook(file):
            return read_table(sheet_blocks(file, sheet, request), request, "\t")
        if sheet is not None:
            raise DataError("It is a text file, which has no sheets. Leave out `sheet=`.")
        name = file.encoding()
        if file.assumed:
            request.advice = f" {ASSUMED}"
            request.note(ASSUMED)
        with closing(file.blocks(name)) as blocks:
            return read_table(blocks, request)
