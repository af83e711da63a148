"""The distinct cells of a column. A large file repeats few dates and labels, so each is held and read only once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

_ZERO_WIDTH_SPACE = "\u200b"


class DistinctRows(NamedTuple):
    # (rows,): for each row, the number of its combination of cells. They are numbered in order of appearance.
    codes: np.ndarray
    # (combinations,): the position of the first row that has each.
    firsts: np.ndarray


def distinct_rows(frame: pd.DataFrame) -> DistinctRows:
    codes = np.zeros(len(frame), dtype=np.int64)
    for position, (_, column) in enumerate(frame.items()):
        cell_codes, cells = pd.factorize(column, use_na_sentinel=False)
        if position == 0:
            codes = cell_codes
        else:
            codes, _ = pd.factorize(codes * len(cells) + cell_codes)
    # A combination is new wherever the largest code so far rises.
    rises = np.diff(np.maximum.accumulate(codes), prepend=-1)
    return DistinctRows(codes, np.flatnonzero(rises))


def count_distinct_rows(frame: pd.DataFrame) -> int:
    return len(distinct_rows(frame).firsts)


def first_lines(column: pd.Series) -> dict[str, int]:
    """Each distinct cell of a column that is indexed by line, with the line on which it first appears."""
    firsts = column.drop_duplicates()
    return dict(zip(firsts.tolist(), firsts.index.tolist(), strict=True))


def is_integer_column(column: pd.Series) -> bool:
    return column.dtype == np.int64


def distinct_texts(column: pd.Series) -> dict[str, int]:
    """The `first_lines` of the cells that are yet to be read. A column of integers has none."""
    return {} if is_integer_column(column) else first_lines(column)


def trimmed(cell: str) -> str:
    return cell.strip().strip(_ZERO_WIDTH_SPACE)


def as_categories(column: pd.Series) -> pd.Series:
    """A column of raw text as categories, without the spaces round its cells. Any other stays as it is."""
    if column.dtype != object:
        return column
    codes, cells = pd.factorize(column.to_numpy())
    return categorical([trimmed(cell) for cell in cells], codes, column.index)


def categorical(texts: Sequence[str], codes: np.ndarray, index: pd.Index) -> pd.Series:
    """The column whose row `i` has `texts[codes[i]]`. The texts need not differ."""
    merged_codes, categories = pd.factorize(np.array(texts, dtype=object))
    return pd.Series(pd.Categorical.from_codes(merged_codes[codes], pd.Index(categories, dtype=object)), index)
