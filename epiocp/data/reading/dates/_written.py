"""The dates of a table as they are written, before their meaning is settled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..cells._distinct import categorical, distinct_rows
from ..cells._stamps import DateColumns


@dataclass(frozen=True, eq=False)
class WrittenDates:
    columns: DateColumns
    # The stamp of each dated row or heading, indexed by line.
    stamps: pd.Series
    # For each stamp, a number for the series that it is of, such as a place's. It serves to supply missing years.
    series: np.ndarray
    # The first date in the file's own spelling, for messages.
    example: str
    are_headings: bool


def row_stamps(date_columns: DateColumns, rows: pd.DataFrame) -> pd.Series:
    """The stamp of each row, as categories."""
    cells = rows[list(date_columns.names)]
    codes, firsts = distinct_rows(cells)
    stamps = [date_columns.stamp(texts) for texts in cells.iloc[firsts].to_numpy()]
    return categorical(stamps, codes, rows.index)
