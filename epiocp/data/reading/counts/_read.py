"""The selected rows as numbers, in each of the three forms of table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._report import Report, listed
from .._request import Request
from ..cells._distinct import as_categories, distinct_texts
from ..dates._find import TableDates
from ..dates._period_length import ONE_DAY, ONE_WEEK
from ..table._selection import CASES, Selection
from ..table._table import Table, holds_numbers
from ._counts import Counts
from ._long import read_long_table
from ._values import NumberStyle, decimal_mark_evidence, read_values

# So many dates on one day of the week are hardly chance: the cases were recorded weekly.
_MIN_DATES_TO_BE_WEEKLY = 6


def read_counts(table: Table, selection: Selection, dates: TableDates, request: Request, report: Report) -> Counts:
    if request.count:
        return _count_cases(dates, report)
    if table.layout.is_wide:
        return _read_wide_table(table, selection.rows, dates, request, report)
    return read_long_table(table, selection, dates, request, report)


def _count_cases(dates: TableDates, report: Report) -> Counts:
    """The number of rows on each date, from the first to the last."""
    cases = dates.days.value_counts().sort_index()
    days = cases.index
    step = dates.period or _step_between(days)
    all_days = pd.date_range(days[0], days[-1], freq=step).union(days)
    report.note(f"{len(dates.days):,} rows were counted as one case each. A date between them that has no row has 0.")
    return Counts(cases.reindex(all_days, fill_value=0).to_frame(CASES), all_days)


def _step_between(days: pd.DatetimeIndex) -> str:
    is_weekly = len(days) >= _MIN_DATES_TO_BE_WEEKLY and len(set(days.day_of_week)) == 1
    return ONE_WEEK if is_weekly else ONE_DAY


def _read_wide_table(table: Table, rows: pd.DataFrame, dates: TableDates, request: Request, report: Report) -> Counts:
    headings = table.layout.date_headings
    labels = rows.drop(columns=headings)
    label_texts = (text for name in labels for text in distinct_texts(table.cells[name]))
    style = NumberStyle(request.decimal, decimal_mark_evidence(label_texts), table.layout)
    all_texts = distinct_texts(_stacked(table.cells[headings]))
    values = read_values("The table", _stacked(rows[headings]), all_texts, style, report)

    numeric_labels = [name for name, column in labels.items() if holds_numbers(column, distinct_texts(column))]
    if numeric_labels:
        report.note(f"The numbers under {listed(numeric_labels)} are not headed by a date, and were left out.")

    heading_of_value = np.tile(np.arange(len(headings)), len(rows))
    row_of_value = np.repeat(np.arange(len(rows)), len(headings))
    return Counts(
        values=pd.DataFrame({CASES: values}),
        dates=pd.DatetimeIndex(dates.days)[heading_of_value],
        groups=labels.iloc[row_of_value],
        row_keys=labels,
    )


def _stacked(cells: pd.DataFrame) -> pd.Series:
    """The cells as one column, row after row, and still indexed by line."""
    lines = cells.index.repeat(cells.shape[1])
    if (cells.dtypes == np.int64).all():
        return pd.Series(cells.to_numpy(dtype=np.int64).ravel(), lines)
    texts = cells.astype(str).to_numpy(dtype=object).ravel()
    return as_categories(pd.Series(texts, lines, dtype=object))
