"""The numbers of a table, before the rows of each date are summed."""

from __future__ import annotations

from dataclasses import dataclass, field

import pandas as pd


@dataclass(frozen=True, eq=False)
class Counts:
    """A wide table gives a row of `values` for each of its cells, and a line list gives one for each date.

    The frames of labels matter only where a date has several rows, and may otherwise be empty.
    """

    # A column for each thing counted, with NaN for what is missing.
    values: pd.DataFrame
    # The date of each row of `values`.
    dates: pd.DatetimeIndex
    # For each row of `values`, the labels that are summed over, such as its region and its age group.
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)
    # For each selected row of the table, what should tell it from every other.
    row_keys: pd.DataFrame = field(default_factory=pd.DataFrame)
    # For each selected row of a long table, the names of its place, which should have a row for every date.
    places: pd.DataFrame = field(default_factory=pd.DataFrame)
