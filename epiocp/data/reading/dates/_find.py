"""The dates of the selected rows, or of the headings in a wide table."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import DataError
from .._report import Report, listed, quoted, where_example
from .._request import Request
from ..cells._dates import YEAR
from ..cells._distinct import distinct_rows
from ..cells._numbers import is_missing
from ..cells._stamps import NO_YEAR, DateColumns
from ..cells._words import mentions_unit
from ..layout._layout import TableLayout
from ..table._selection import Selection
from ..table._table import Table
from ._calendar import calendar_days
from ._choice import choose_date_columns
from ._period_length import period_from_spacing
from ._written import WrittenDates, row_stamps


class TableDates(NamedTuple):
    # The day of each selected row that has one, or of each heading in a wide table.
    days: pd.Series
    # The length of the period that each day begins, as a pandas offset. None if each date names one day.
    period: str | None
    # Where the dates were read from.
    columns: DateColumns


def find_dates(table: Table, selection: Selection, request: Request, report: Report) -> TableDates:
    if table.layout.is_wide:
        return _dates_of_headings(table.layout, selection.rows, request, report)
    return _dates_of_rows(table, selection, request, report)


def _dates_of_headings(layout: TableLayout, rows: pd.DataFrame, request: Request, report: Report) -> TableDates:
    (date_columns,) = layout.date_candidates
    stamps = [date_columns.stamp([heading]) for heading in layout.date_headings]
    if NO_YEAR in stamps[0] and (year := _year_of_rows(rows)):
        request = dataclasses.replace(request, year=year)
    written = WrittenDates(
        columns=date_columns,
        stamps=pd.Series(stamps, index=[layout.header.line] * len(stamps), dtype=object),
        series=np.zeros(len(stamps), dtype=int),
        example=layout.date_headings[0],
        are_headings=True,
    )
    days, period = calendar_days(written, request, report)
    repeated = days[days.duplicated()]
    if len(repeated):
        raise DataError(f"The header has more than one column for {repeated.iloc[0]:%Y-%m-%d}.")
    return TableDates(days, period, date_columns)


def _year_of_rows(rows: pd.DataFrame) -> int | None:
    """Months or weeks as headings may have their year in a column, and rows of two years must not be added."""
    for name in rows:
        if not mentions_unit(name, "year"):
            continue
        years = [str(year) for year in rows[name].unique()]
        if not all(map(YEAR.fullmatch, years)):
            continue
        if len(years) > 1:
            example = where_example(name, int(years[0]))
            raise DataError(f"It has a row for each `{name}`. Read one at a time, {example}.")
        return int(years[0])
    return None


def _dates_of_rows(table: Table, selection: Selection, request: Request, report: Report) -> TableDates:
    """The dates are read from all of the table's rows, since those not selected may show what the others mean."""
    rows = selection.rows
    is_whole_table = len(rows) == len(table.cells)
    date_columns, begins_periods = choose_date_columns(table.layout.date_candidates, rows, request, report)
    stamps = row_stamps(date_columns, table.cells)
    selected_stamps = stamps if is_whole_table else stamps[rows.index]
    _check_undated_rows(date_columns, rows, selected_stamps, request, report)

    is_dated = (stamps != "").to_numpy()
    written = WrittenDates(
        columns=date_columns,
        stamps=stamps[is_dated],
        series=_series_of_rows(table, selection, stamps)[is_dated],
        example=" ".join(table.cells[list(date_columns.names)].iloc[is_dated.argmax()]),
        are_headings=False,
    )
    days, period = calendar_days(written, request, report)
    if not is_whole_table:
        days = days[days.index.isin(rows.index)]
    if period is None and begins_periods:
        period = period_from_spacing(days.drop_duplicates().dt.date)
    return TableDates(days, period, date_columns)


def _series_of_rows(table: Table, selection: Selection, stamps: pd.Series) -> np.ndarray:
    """A number for the labels of each row. It is 0 for all if nothing needs it, or if each row is one case."""
    lacks_years = any(NO_YEAR in stamp for stamp in stamps.cat.categories)
    if not lacks_years or table.layout.is_line_list:
        return np.zeros(len(stamps), dtype=np.int64)
    labels = table.cells[[*table.text_columns, *selection.where_columns]]
    return distinct_rows(labels).codes


def _check_undated_rows(
    date_columns: DateColumns, rows: pd.DataFrame, stamps: pd.Series, request: Request, report: Report
) -> None:
    """A case whose date is missing is left out of a count, with a warning. Any other row must have a date."""
    names = list(date_columns.names)
    undated = rows.loc[stamps == "", names].astype(object)
    if undated.empty:
        return
    if not request.count:
        raise _undated_row_error(undated)
    is_unknown = undated.map(is_missing).any(axis=1)
    if not is_unknown.all():
        raise _undated_row_error(undated[~is_unknown])
    if len(undated) == len(rows):
        raise DataError(f"None of the rows chosen has a date under {listed(names)}.")
    report.warn(
        f"{len(undated):,} of the {len(rows):,} rows have no {listed(names)}, and are not counted. "
        f"The first is on line {undated.index[0]}."
    )


def _undated_row_error(date_cells: pd.DataFrame) -> DataError:
    """The error for the first of some rows."""
    text = " ".join(date_cells.iloc[0]).strip()
    shown = f"{quoted(text)}, which is not a date," if text else "nothing"
    noun = "columns" if len(date_cells.columns) > 1 else "column"
    return DataError(
        f"Line {date_cells.index[0]} has {shown} in the {noun} {listed(date_cells.columns)}. "
        "Give it a date, or remove the row."
    )
