"""Warnings for rows that were read as they stand, but may not be what they seem."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .._report import LINE_LIST_ADVICE, Report, quoted
from .._request import Request
from ..cells._distinct import distinct_rows
from ..cells._words import spaced_words
from ..table._selection import Selection
from ..table._table import Table
from ._counts import Counts
from ._long import same_values_on_every_date

# Corrections make even a cumulative count fall now and then, but it rises this many times for each fall.
_RISES_PER_FALL = 20
# Any short series can rise this many times by chance, so those are not counted.
_CHANCE_RISES = 2

# "age" or "age in years".
_AGE_HEADING = re.compile(r"(age|âge|edad|idade|età|alter)( (in )?years)?")
# "case no" or "id".
_PERSON_HEADING = re.compile(r"(case|patient|person|record|subject) ?(id|no|number)|id")


def check_counts(counts: Counts, table: Table, selection: Selection, request: Request, report: Report) -> None:
    rows = selection.rows
    if request.count:
        return
    if table.layout.is_wide:
        _check_repeats(rows, counts.row_keys, report)
    elif counts.dates.is_unique:
        _check_not_people(counts, rows, report, label_columns=[])
    else:
        has_repeats = _check_repeats(rows, counts.row_keys, report)
        # The warning of repeats has given the advice on line lists already.
        if not has_repeats:
            _check_not_people(counts, rows, report, label_columns=table.text_columns)
        _check_gaps(counts, report)


def _check_repeats(rows: pd.DataFrame, keys: pd.DataFrame, report: Report) -> bool:
    """Warn of rows that their `keys` do not tell apart, and return whether there are any.

    They may be one report given twice, two tables, or single cases.
    """
    codes, firsts = distinct_rows(keys)
    if len(firsts) == len(keys):
        return False
    is_copy = rows.duplicated()
    if is_copy.any():
        line = rows.index[is_copy][0]
        report.warn(f"Line {line} repeats an earlier line exactly, and both are counted in the sum. {LINE_LIST_ADVICE}")
    else:
        line = keys.index[pd.Series(codes).duplicated()][0]
        report.warn(
            f"Line {line} is a second report on the same day, and is added to the first. If it is a correction, a "
            f"cumulative count or part of another table, keep only one of them. {LINE_LIST_ADVICE}"
        )
    return True


def _check_not_people(counts: Counts, rows: pd.DataFrame, report: Report, *, label_columns: list[str]) -> None:
    """In a table of counts the same places come back on each date. In a list of cases nobody does."""
    dates = counts.dates
    if dates.nunique() < 2 or _are_evenly_spaced(dates):
        return
    for name, column in rows.items():
        heading = spaced_words(name)
        is_age_read_as_count = _AGE_HEADING.fullmatch(heading) and name in counts.values
        if is_age_read_as_count and not same_values_on_every_date(column, dates):
            report.warn(f"The column `{name}` was read as a count, which an age is not. {LINE_LIST_ADVICE}")
            return
        may_name_people = name in label_columns or _PERSON_HEADING.fullmatch(heading)
        if may_name_people and not column.duplicated().any():
            report.warn(f"Every row has its own `{name}`, so the numbers read may not be counts. {LINE_LIST_ADVICE}")
            return


def _are_evenly_spaced(dates: pd.DatetimeIndex) -> bool:
    return dates.is_unique and dates.sort_values().diff().nunique() == 1


def _check_gaps(counts: Counts, report: Report) -> None:
    """A place with no row for a date may have had no new cases, but its cumulative count was not 0."""
    if counts.places.empty:
        return
    place_of_row, first_rows = distinct_rows(counts.places)
    date_of_row, dates = pd.factorize(counts.dates, sort=True)
    if len(first_rows) * len(dates) == len(date_of_row):
        return
    # With the rows sorted by place and then by date, each is compared with the next.
    order = np.argsort(place_of_row * len(dates) + date_of_row, kind="stable")
    is_same_place = np.diff(place_of_row[order]) == 0
    is_gap = is_same_place & (np.diff(date_of_row[order]) > 1)
    if not is_gap.any():
        return
    for name, column in counts.values.items():
        changes = np.diff(column.to_numpy()[order])[is_same_place]
        if _look_cumulative(changes):
            row_after_gap = order[is_gap.argmax() + 1]
            place = " ".join(map(str, counts.places.iloc[row_after_gap]))
            absent_date = dates[date_of_row[row_after_gap] - 1]
            report.warn(
                f"`{name}` looks cumulative, but {quoted(place)} has no row for {absent_date:%Y-%m-%d}, so that day's "
                "sum is too small. Read each place with `where=`, and fill its gaps before adding them."
            )
            return


def _look_cumulative(changes: np.ndarray) -> bool:
    rises = np.count_nonzero(changes > 0)
    falls = np.count_nonzero(changes < 0)
    return bool(rises > _RISES_PER_FALL * falls + _CHANCE_RISES)
