"""The rows of data below a header, gathered block by block so that memory follows the rows that are selected.

A block of nothing but data is parsed by pandas. Any other is parsed row by row, which is far slower.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...._errors import DataError
from ..cells._distinct import as_categories, distinct_rows, is_integer_column
from ..layout._layout import TableLayout
from ..layout._row_kinds import is_data, is_other_header
from ..layout._rows import Row, parse_rows
from ._filter import RowFilter
from ._tidy import parse_tidy_block
from ._where import Condition

# So many cells of a skipped row are enough to show it in a note.
_CELLS_KEPT_OF_SKIPPED_ROW = 4


class RowGatherer:
    """Takes in the blocks of a table in order, and then gives its `cells`."""

    def __init__(self, layout: TableLayout, conditions: list[Condition]) -> None:
        self._layout = layout
        # Dates and the columns of `where` are always held as text, because their spelling matters.
        where_columns = [condition.column for condition in conditions]
        self._key_columns = list(dict.fromkeys([*layout.date_column_names, *where_columns]))
        integer_columns = set(layout.integer_columns) - set(self._key_columns)
        self._integer_positions = [j for j, name in enumerate(layout.names) if name in integer_columns]
        self._filter = RowFilter(conditions, self._key_columns) if conditions else None
        # The columns up to the last heading. A header that ends in a separator has unheaded ones after those.
        self._headed_width = max(j for j, cell in enumerate(layout.header.cells) if cell) + 1

        self._frames: list[pd.DataFrame] = []
        self._other_header_line: int | None = None
        self._first_row_with_unheaded_cells: Row | None = None
        self._all_rows_have_unheaded_cells = True
        self.skipped_rows: list[Row] = []

    def add_block(self, text: str, first_line: int) -> None:
        frame = self._parse_with_pandas(text, first_line)
        if frame is None:
            frame = self._parse_by_row(text, first_line)
        if len(frame) == 0:
            return
        if self._filter is not None:
            frame = self._filter.rows_to_keep(frame)
        self._frames.append(pd.DataFrame({name: as_categories(column) for name, column in frame.items()}))

    def cells(self) -> pd.DataFrame:
        """All the rows that were kept, by line number."""
        if not self._frames:
            raise DataError("It has no rows of data.")
        names = self._layout.names
        # Cells after the last heading are data only if every row has them.
        if self._first_row_with_unheaded_cells is None:
            names = names[: self._headed_width]
        elif not self._all_rows_have_unheaded_cells:
            raise self._wrong_width_error(self._first_row_with_unheaded_cells)
        lines = np.concatenate([frame.index for frame in self._frames])
        columns = {name: _concatenated([frame[name] for frame in self._frames]) for name in names}
        return pd.DataFrame(columns).set_axis(lines)

    def _parse_with_pandas(self, text: str, first_line: int) -> pd.DataFrame | None:
        """A block of nothing but data, or None."""
        layout = self._layout
        width = len(layout.names)
        if self._headed_width < width or self._other_header_line is not None:
            return None
        frame = parse_tidy_block(text, layout.separator, width, self._integer_positions)
        if frame is None:
            return None
        lines = pd.RangeIndex(first_line, first_line + len(frame))
        frame = frame.set_axis(layout.names, axis=1).set_axis(lines)
        for name in self._key_columns:
            frame[name] = as_categories(frame[name])
        return frame if _is_all_data(frame, layout) else None

    def _parse_by_row(self, text: str, first_line: int) -> pd.DataFrame:
        names = self._layout.names
        # The block is parsed whole, so that an unclosed quotation mark is reported before any fault that it causes.
        rows = list(parse_rows(text, self._layout.separator, first_line))
        lines: list[int] = []
        data = []
        for row in rows:
            if not self._admit(row, follows_data=bool(lines or self._frames)):
                self.skipped_rows.append(Row(row.line, row.cells[:_CELLS_KEPT_OF_SKIPPED_ROW]))
                continue
            self._check_width(row)
            padding = [""] * (len(names) - len(row.cells))
            data.append(row.cells[: len(names)] + padding)
            lines.append(row.line)
        return pd.DataFrame(data, index=lines, columns=names, dtype=object)

    def _admit(self, row: Row, *, follows_data: bool) -> bool:
        """Whether a row is data of this table. Another header is skipped, and is an error only if data follow it."""
        layout = self._layout
        looks_like_data = is_data(row.cells, layout)
        if looks_like_data and self._other_header_line is not None:
            raise DataError(
                f"A second table begins on line {self._other_header_line}, under another header. "
                "Give it a file of its own."
            )
        # The header of a wide table can pass for data, as its dates may also be numbers.
        may_be_header = follows_data and (layout.is_wide or not looks_like_data)
        if may_be_header and is_other_header(row.cells, layout):
            if self._other_header_line is None:
                self._other_header_line = row.line
            return False
        return looks_like_data

    def _check_width(self, row: Row) -> None:
        """Refuse a row that is too short or too long, and record whether it has cells after the last heading."""
        if len(row.cells) < self._headed_width or any(row.cells[len(self._layout.names) :]):
            raise self._wrong_width_error(row)
        if not any(row.cells[self._headed_width :]):
            self._all_rows_have_unheaded_cells = False
        elif self._first_row_with_unheaded_cells is None:
            self._first_row_with_unheaded_cells = row

    def _wrong_width_error(self, row: Row) -> DataError:
        if len(row.cells) > self._headed_width:
            advice = f"Put quotation marks round any cell that contains `{self._layout.separator}`."
        else:
            advice = "Is the file cut short? Missing values need their separators."
        return DataError(
            f"Line {row.line} has {len(row.cells)} cells, but the header on line {self._layout.header.line} has "
            f"{self._headed_width}. {advice}"
        )


def _is_all_data(frame: pd.DataFrame, layout: TableLayout) -> bool:
    """Whether every row has a date or, in a wide table, an integer under every date."""
    if layout.is_wide:
        # A later header of dates such as 20200315 would pass for a row of counts.
        if layout.date_headings[0].isdecimal():
            return False
        return bool((frame[layout.date_headings].dtypes == np.int64).all())
    date_columns = layout.date_candidates[0]
    dates = frame[list(date_columns.names)]
    distinct_dates = dates.iloc[distinct_rows(dates).firsts].to_numpy()
    return all(map(date_columns.stamp, distinct_dates))


def _concatenated(pieces: Sequence[pd.Series]) -> np.ndarray | pd.Categorical:
    """One column from its pieces in each block: integers if all of them are, and otherwise text."""
    if all(map(is_integer_column, pieces)):
        return np.concatenate(pieces)
    return pd.api.types.union_categoricals([_as_text(piece) for piece in pieces])


def _as_text(column: pd.Series) -> pd.Series:
    if is_integer_column(column):
        return as_categories(column.astype(str).astype(object))
    return column
