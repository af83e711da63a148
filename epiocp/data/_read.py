"""`read_cases`: counts by date, from a file as its publisher or a spreadsheet wrote it."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .._errors import DataError, warn
from ._periods import record_period
from .reading._report import Report
from .reading._request import checked_request
from .reading.counts._checks import check_counts
from .reading.counts._read import read_counts
from .reading.counts._sums import sum_by_date
from .reading.dates._find import find_dates
from .reading.source._open import open_text
from .reading.table._selection import select_rows
from .reading.table._table import find_table

# Messages cut a name to this many characters, as it may be a whole table that was passed in place of a path.
_LONGEST_NAME_SHOWN = 200
# From here on, a float cannot hold every integer.
_EXACT_INTEGER_LIMIT = 2**53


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
    request = checked_request(
        where=where,
        dayfirst=dayfirst,
        date=date,
        decimal=decimal,
        encoding=encoding,
        columns=columns,
        sheet=sheet,
        weeks=weeks,
        year=year,
        count=count,
    )
    report = Report()
    try:
        with open_text(source, request, report) as text:
            table = find_table(text.blocks, text.separator, request, report)
        selection = select_rows(table, request, report)
        dates = find_dates(table, selection, request, report)
        counts = read_counts(table, selection, dates, request, report)
        check_counts(counts, table, selection, request, report)
        sums = sum_by_date(counts, report)
    except DataError as error:
        raise DataError(f"Cannot read `{_name_of(source)}`. {error}") from None
    frame = _finished_frame(sums, dates.period, report)
    for message in report.warnings:
        warn(message)
    return frame


def _name_of(source: Any) -> str:
    name = getattr(source, "name", "the stream") if hasattr(source, "read") else source
    return str(name)[:_LONGEST_NAME_SHOWN]


def _finished_frame(sums: pd.DataFrame, period: str | None, report: Report) -> pd.DataFrame:
    """The frame as users get it: with integers where they lose nothing, and with its period and notes."""
    if report.encoding_advice and not "".join(sums.columns).isascii():
        report.warn(f"Check the names of the columns.{report.encoding_advice}")
    integer_types = {name: "int64" for name, column in sums.items() if _holds_integers(column)}
    # By way of text, so that the index has the resolution that pandas gives any other dates.
    index = pd.to_datetime(sums.index.strftime("%Y-%m-%d")).rename("date")
    frame = sums.astype(integer_types).set_axis(index)
    if period:
        record_period(frame, period)
        report.note("Each date is the first day of its period, and ep.fit counts a total over that period.")
    frame.attrs["notes"] = report.notes
    return frame


def _holds_integers(column: pd.Series) -> bool:
    is_whole = column % 1 == 0
    is_exact = column.abs() < _EXACT_INTEGER_LIMIT
    return bool((is_whole & is_exact).all())
