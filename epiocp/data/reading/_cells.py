"""Text as rows of cells: the separator, the careful parser, and pandas' quick one for tidy blocks."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from ..._errors import DataError
from . import _dates, _numbers

Row = tuple[int, list[str]]


def is_date(cell: str) -> bool:
    return bool(_dates.readings(cell))


def has_numbers(cells: Sequence[str]) -> bool:
    # Plain counts first: trying each date and name as a number is slow.
    return any(map(str.isdecimal, cells)) or any(map(_numbers.readings, cells))


def first_lines(cells: pd.Series) -> dict[str, int]:
    """Each distinct cell, with the line on which it first appears."""
    firsts = cells.drop_duplicates()
    return dict(zip(firsts.tolist(), firsts.index.tolist(), strict=True))


def _trimmed(cell: str) -> str:
    return cell.strip().strip("\u200b")


def rows(text: str, separator: str, start: int = 1) -> Iterator[Row]:
    """The rows that are not empty, each with the number of its first line, counted from `start`."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = start
    try:
        for row in reader:
            if reader.line_num + start - 1 > line and any(_swallows_rows(cell, separator) for cell in row):
                raise csv.Error
            cells = list(map(_trimmed, row))
            if any(cells):
                yield line, cells
            line = reader.line_num + start
    except csv.Error:
        raise DataError(f"A quotation mark on line {line} is never closed, or a cell there is far too long.") from None


def _swallows_rows(cell: str, separator: str) -> bool:
    later = [part.split(separator) for part in cell.split("\n")[1:] if separator in part]
    return any(
        any(is_date(item.strip()) for item in parts) or sum(item.isdecimal() for item in parts) > 1 for parts in later
    )


def separator_of(text: str) -> str:
    """The one that sets most dates apart, and then gives most rows of one width."""

    def score(separator: str) -> tuple[int, int, int]:
        try:
            found = [cells for _, cells in itertools.islice(rows(text[:400_000], separator), 60) if len(cells) > 1]
        except DataError:
            found = [line.split(separator) for line in text[:400_000].split("\n")[:60] if separator in line]
        dated = sum(is_date(cell) for cells in found for cell in cells[:40])
        width, count = max(Counter(map(len, found)).items(), key=lambda item: item[::-1], default=(0, 0))
        return dated, count, width

    best = max(",;\t|", key=score)
    (dated, count, _), spaced = score(best), score(" ")
    lone_dates = sum(map(is_date, text[:4000].split("\n"))) > 1
    return " " if not dated and not lone_dates and (spaced[0] > 1 or (not count and spaced[1] > 1)) else best


def is_whole_number(cell: str) -> bool:
    """Whether a cell loses nothing by being held as an integer."""
    return bool(re.fullmatch(r"0|-?[1-9]\d{0,14}", cell))


def tidy_block(text: str, separator: str, width: int, whole: Collection[int]) -> pd.DataFrame | None:
    """A block in which every line is a row of `width` cells, as parsed by pandas; None for any other.

    The columns `whole` are integers if all their cells are. The rest are text that is yet to be `trimmed`.
    """
    content = text.encode()
    if not separator.isascii():
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO(content), sep=separator, header=None, names=range(width), index_col=False, na_filter=False,
                dtype={j: object for j in range(width) if j not in whole}, skipinitialspace=True,
                skip_blank_lines=False, low_memory=False,
            )  # fmt: skip
    except (ValueError, pd.errors.ParserWarning):
        return None
    kinds = frame.dtypes.tolist()
    if integers := [j for j in whole if kinds[j] == np.int64]:
        if len(integers) < len(whole):
            return tidy_block(text, separator, width, integers)
    elif whole:
        return tidy_block(text, separator, width, ())
    # pandas pads a short row in silence, so the separators outside quotation marks are counted.
    codes = np.frombuffer(content, dtype=np.uint8)
    separators = codes == ord(separator)
    if b'"' in content:
        separators &= ~np.logical_xor.accumulate(codes == ord('"'))
    lines = np.count_nonzero(codes == ord("\n")) + (not text.endswith("\n"))
    return frame if len(frame) == lines and np.count_nonzero(separators) == lines * (width - 1) else None


def trimmed(column: pd.Series) -> pd.Series:
    """Text without its spaces, with each distinct cell held once. Integers stay as they are."""
    if column.dtype != object:
        return column
    codes, distinct = pd.factorize(column.to_numpy())
    merged, texts = pd.factorize(np.array([_trimmed(cell) for cell in distinct], dtype=object))
    return pd.Series(pd.Categorical.from_codes(merged[codes], pd.Index(texts, dtype=object)), column.index)


def combinations(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """A number for each row's combination of cells, in order of appearance, and the first row that has each."""
    codes = np.zeros(len(frame), dtype=np.int64)
    for k, (_, column) in enumerate(frame.items()):
        own, distinct = pd.factorize(column, use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0] if k else own
    return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
