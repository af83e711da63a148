"""The rows of a table that `where` selects."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import DataError, suggestion
from .._report import Report
from .._request import Request
from ._table import Table
from ._where import Condition, matches, where_conditions

# The only column in the result of a wide table or a line list.
CASES = "cases"


class Selection(NamedTuple):
    # Some or all of the table's cells, and never none.
    rows: pd.DataFrame
    where_columns: list[str]


def select_rows(table: Table, request: Request, report: Report) -> Selection:
    cells = table.cells
    names = [name for name in table.layout.undated_headings if name in cells]
    conditions = where_conditions(request, names, report)
    is_selected = np.ones(len(cells), dtype=bool)
    for condition in conditions:
        is_selected &= _meets(condition, cells[condition.column], report)
    if not is_selected.any():
        raise DataError(f"No row matches all of {dict(request.where)} at once.")
    _check_columns_can_be_chosen(table, request)
    # A table that is selected whole is not copied.
    rows = cells if is_selected.all() else cells[is_selected]
    return Selection(rows, [condition.column for condition in conditions])


def _meets(condition: Condition, column: pd.Series, report: Report) -> np.ndarray:
    """Which rows meet a condition. A value that no row has is a mistake."""
    texts = list(column.unique())
    accepted = []
    for value in condition.values:
        matching = matches(value, texts)
        if not matching:
            shown = "" if value is None else value
            choices = suggestion(value, filter(None, texts))
            raise DataError(f"No row has `{shown}` as its `{condition.column}`{choices}{report.encoding_advice}")
        accepted += matching
    return column.isin(accepted).to_numpy()


def _check_columns_can_be_chosen(table: Table, request: Request) -> None:
    if request.columns in (None, [CASES]):
        return
    if request.count:
        raise DataError("count=True gives the one column `cases`. Leave out `columns=`, and pick rows with `where=`.")
    if table.layout.is_wide:
        raise DataError("It has dates as columns, which give the one column `cases`. Pick rows with `where=` instead.")
