"""The counts of a long table, and which of its columns are labels instead.

Numbers may be labels too, such as a district's code or a latitude. That matters only where a date has several rows,
since labels must not be summed.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import pandas as pd

from ...._errors import DataError
from .._report import LINE_LIST_ADVICE, LONG_LIST, Report, listed
from .._request import Request
from ..cells._distinct import count_distinct_rows, distinct_texts
from ..cells._numbers import is_number, is_withheld
from ..cells._stamps import DateColumns
from ..cells._words import spaced_words
from ..dates._find import TableDates
from ..table._selection import Selection
from ..table._table import ZERO_PADDED, Table
from ..table._where import column_named
from ._counts import Counts
from ._values import NumberStyle, decimal_mark_evidence, read_values

# Codes recur from date to date, and counts seldom do. A column of codes has at least this many rows for each value.
_MIN_ROWS_PER_CODE = 1.5

# "lat" or "county fips": numbers that say where a row is from, and mean nothing once added up.
_PLACE_HEADING = re.compile(r"lat(itude)?|lon(g|gitude)?|lng|(.* )?(fips|uid|id|code)")


class _ColumnRoles(NamedTuple):
    # The columns that date the rows.
    date_columns: DateColumns
    # Those, and any others of whole dates.
    dates: set[str]
    # The other columns of numbers, but for those that `where` names.
    numeric: list[str]
    # The columns that go into the result.
    wanted: list[str]


def read_long_table(table: Table, selection: Selection, dates: TableDates, request: Request, report: Report) -> Counts:
    rows = selection.rows
    days = pd.DatetimeIndex(dates.days)
    roles = _column_roles(table, selection, dates.columns, days, request, report)

    numeric_texts = (text for name in roles.numeric for text in table.texts[name])
    style = NumberStyle(request.decimal, decimal_mark_evidence(numeric_texts), table.layout)
    values = pd.DataFrame(
        {
            name: read_values(f"The column `{name}`", rows[name], table.texts[name], style, report)
            for name in roles.wanted
        }
    )
    if not values.notna().any(axis=None):
        names = ", ".join(table.cells)
        raise DataError(f"No column has numbers in the rows chosen. The columns are {names}. {LINE_LIST_ADVICE}")

    if request.columns is None:
        left_out = [name for name in table.text_columns if name not in selection.where_columns]
        _report_text_columns(rows[left_out], days, report)
    if days.is_unique:
        return Counts(values, days)
    return _labelled_counts(values, days, table, selection, roles)


def _column_roles(
    table: Table,
    selection: Selection,
    date_columns: DateColumns,
    days: pd.DatetimeIndex,
    request: Request,
    report: Report,
) -> _ColumnRoles:
    # The year or the week's number beside a date is a column of numbers like any other. A second date is not.
    whole_dates = [candidate.names[0] for candidate in table.layout.date_candidates if candidate.has_whole_dates]
    dates = {*date_columns.names, *whole_dates}
    numeric = [name for name in table.numeric_columns if name not in selection.where_columns and name not in dates]
    if request.columns is not None:
        named = [column_named(name, list(selection.rows), report) for name in request.columns]
        wanted = list(dict.fromkeys(named))
    elif days.is_unique:
        wanted = numeric
    else:
        wanted = _without_numeric_labels(numeric, table, selection.rows, days, report)
    return _ColumnRoles(date_columns, dates, numeric, wanted)


def _without_numeric_labels(
    numeric: list[str], table: Table, rows: pd.DataFrame, days: pd.DatetimeIndex, report: Report
) -> list[str]:
    date_parts = table.layout.date_column_names
    labels = [name for name in numeric if _PLACE_HEADING.fullmatch(spaced_words(name)) or name in date_parts]
    # Groups such as M, F and 9 look like a count among marks for withheld ones.
    with_marks = [name for name in numeric if any(map(is_withheld, distinct_texts(rows[name])))]
    labels += [name for name in with_marks if same_values_on_every_date(rows[name], days)]
    if labels:
        report.note(f"The numbers under {listed(labels)} are labels, which cannot be summed, and were left out.")
    return [name for name in numeric if name not in labels]


def same_values_on_every_date(column: pd.Series, days: pd.DatetimeIndex) -> bool:
    """Whether a column has the same few values on every date, as groups do and counts do not."""
    dates = days.nunique()
    values = column.nunique()
    if dates < 2 or not 1 < values <= len(column) / dates:
        return False
    pairs = pd.DataFrame({"cell": column.array, "date": days})
    return count_distinct_rows(pairs) == values * dates


def _may_be_codes(column: pd.Series, days: pd.DatetimeIndex) -> bool:
    """Whether a column may name groups: its values recur, as far as there are dates to show it."""
    return days.nunique() == 1 or len(column) >= _MIN_ROWS_PER_CODE * column.nunique()


def _report_text_columns(columns: pd.DataFrame, days: pd.DatetimeIndex, report: Report) -> None:
    """Text is left out with a note. It gets a warning too if it has numbers in it and does not name groups."""
    for name, column in columns.items():
        texts = distinct_texts(column)
        names_groups = len(texts) == 1 or (days.has_duplicates and _may_be_codes(column, days))
        if names_groups or any(map(ZERO_PADDED.fullmatch, texts)):
            continue
        if number := next(filter(is_number, texts), None):
            report.warn(
                f"The column `{name}` was left out as text, though it has `{number}` on line {texts[number]}. "
                "Correct its other cells, or name the columns that you need with `columns=`."
            )
    if len(columns.columns):
        report.note(f"These columns are text or empty, and were left out: {listed(columns, LONG_LIST)}.")


def _labelled_counts(
    values: pd.DataFrame, days: pd.DatetimeIndex, table: Table, selection: Selection, roles: _ColumnRoles
) -> Counts:
    """The counts of a table that has several rows for a date, with the columns that tell those rows apart."""
    rows = selection.rows
    summed = [name for name in roles.numeric if name in roles.wanted]
    not_summed = [name for name in rows if name not in roles.dates and name not in summed]

    labels = [name for name in not_summed if name not in roles.numeric or _may_be_codes(rows[name], days)]
    other_dates = [name for name in table.layout.date_column_names if name not in roles.date_columns.names]
    labels += [name for name in other_dates if name not in labels]
    row_keys = rows[labels].assign(**{roles.date_columns.names[0]: days})

    # If the labels do not tell the rows apart, a column that was taken for counts may be the code that does.
    codes = []
    if len(roles.numeric) > 1 and count_distinct_rows(row_keys) < len(row_keys):
        codes = [name for name in roles.numeric if name not in labels and _may_be_codes(rows[name], days)]

    def names_groups(name: str) -> bool:
        if name not in roles.numeric:
            return True
        return name not in summed and same_values_on_every_date(rows[name], days)

    groups = [name for name in labels if names_groups(name)]
    places = [name for name in not_summed if name in table.text_columns or name in selection.where_columns]
    return Counts(
        values=values,
        dates=days,
        groups=rows[[*groups, *codes]],
        row_keys=pd.concat([row_keys, rows[codes]], axis=1),
        places=rows[places],
    )
