"""`read_cases`: counts by date, from a file as its publisher or a spreadsheet wrote it."""

from __future__ import annotations

import numbers
import os
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, suggestion, warn
from . import _dates, _numbers
from ._source import read_text
from ._sums import summed, warn_of_gaps, warn_of_repeats
from ._table import Table, read_table

_ASSUMED = 'The file is not UTF-8, and was read as Windows-1252; if it is not, pass `encoding=`, such as "cp1251".'
_PLACE = re.compile(r"lat(itude)?|lon(g|gitude)?_?|lng|fips|uid|id", re.IGNORECASE)


def read_cases(
    source: Any,
    where: Mapping[str, Any] | None = None,
    dayfirst: bool | None = None,
    *,
    date: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Counts from a CSV file (a path, a URL or an open file) as a frame indexed by date.

    A file with a row per date gives a column for each column of numbers; one with dates as columns
    gives the single column `cases`. `where={"Country": "Spain"}` picks rows, by a value or a list of
    values. Several rows per date are summed. Missing values are NaN.

    A file that could be read in two ways raises `DataError`, naming the argument that settles it:
    `dayfirst`, `date` (which column has the dates), `decimal` ("." or ",") or `encoding`.
    """
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise DataError(f"ep.read_cases needs a path, a URL or an open file, not a {type(source).__name__}.")
    if where is not None and not isinstance(where, Mapping):
        raise DataError(f'`where` must be a dict such as {{"Country": "Spain"}}, not `{where!r}`.')
    if dayfirst is not None and not isinstance(dayfirst, bool | np.bool_):
        raise DataError(f"`dayfirst` is True, False or None, not `{dayfirst!r}`.")
    if decimal not in (None, ".", ","):
        raise DataError(f'`decimal` is "." or ",", not `{decimal!r}`.')
    try:
        text, assumed = read_text(source, encoding)
        table = read_table(text, date)
        chosen, keys = _select(table, where or {}, assumed)
        frame = (
            _wide(table, chosen, dayfirst, decimal)
            if table.wide
            else _long(table, chosen, keys, dayfirst, date, decimal)
        )
    except DataError as error:
        name = str(getattr(source, "name", "the stream") if hasattr(source, "read") else source)
        raise DataError(f"Cannot read `{name[:200]}`. {error}") from None
    if assumed and not "".join(frame.columns).isascii():
        warn(f"Check the names of the columns. {_ASSUMED}")
    whole = [name for name, column in frame.items() if ((column % 1 == 0) & (column.abs() < 2**53)).all()]
    # By way of text, so that the index has the resolution that pandas gives any other dates.
    index = pd.to_datetime(frame.index.strftime("%Y-%m-%d")).rename("date")
    return frame.astype(dict.fromkeys(whole, "int64")).set_axis(index)


def _folded(text: object) -> str:
    return " ".join(unicodedata.normalize("NFC", str(text)).casefold().replace("’", "'").split())


def _matching(name: str, texts: list[str], value: Any, advice: str) -> list[str]:
    """The spellings of `value` in a column. A number matches however it is written, 1 as 01."""
    if value is None or (isinstance(value, float) and np.isnan(value)):
        value = ""
    found = [text for text in texts if _folded(text) == _folded(value)]
    if isinstance(value, numbers.Real) or not found:
        wanted = _numbers.readings(str(value)).get(".")
        found += [text for text in texts if wanted is not None and _numbers.readings(text).get(".") == wanted]
    if not found:
        raise DataError(f"No row has `{value}` as its `{name}`{suggestion(value, filter(None, texts))}{advice}")
    return found


def _select(table: Table, where: Mapping[str, Any], assumed: bool) -> tuple[pd.DataFrame, list[str]]:
    """The rows that `where` picks, and the columns that it names."""
    cells, keys = table.cells, []
    labels = [name for name in cells if not (table.wide and name in table.dates)]
    keep = np.ones(len(cells), dtype=bool)
    advice = f" {_ASSUMED}" * assumed
    for key, wanted in where.items():
        name = key if key in labels else next((name for name in labels if _folded(name) == _folded(key)), None)
        if name is None:
            raise DataError(f"`{key}` is not a column{suggestion(key, labels)}{advice}")
        texts = list(cells[name].unique())
        values = wanted if np.iterable(wanted) and not isinstance(wanted, str) else [wanted]
        keep &= cells[name].isin([text for v in values for text in _matching(name, texts, v, advice)]).to_numpy()
        keys.append(name)
    if not keep.any():
        raise DataError(f"No row matches all of {dict(where)} at once.")
    return cells[keep], keys


def _first_lines(cells: pd.Series) -> dict[str, int]:
    firsts = cells.drop_duplicates()
    return dict(zip(firsts.tolist(), firsts.index.tolist(), strict=True))


def _values(name: str, cells: pd.Series, meaning: Mapping[str, float], decimal: str | None) -> pd.Series:
    for text, line in _first_lines(cells).items():
        if text not in meaning:
            given = f' with decimal="{decimal}"' if decimal else ""
            raise DataError(
                f"{name} has `{text[:60]}` on line {line}, which is not a number{given}. "
                "Correct it, or leave the cell empty if the value is not known."
            )
    return cells.map(meaning).astype(float)


def _stacked(cells: pd.DataFrame) -> pd.Series:
    return pd.Series(cells.to_numpy().ravel(), cells.index.repeat(cells.shape[1]), dtype=object)


def _wide(table: Table, chosen: pd.DataFrame, dayfirst: bool | None, decimal: str | None) -> pd.DataFrame:
    dates = _dates.settle(dict.fromkeys(table.dates, table.header_line), dayfirst)
    index = pd.DatetimeIndex([pd.Timestamp(dates[name]) for name in table.dates])
    if index.has_duplicates:
        raise DataError(f"The header has more than one column for {index[index.duplicated()][0]:%Y-%m-%d}.")
    labels = chosen.drop(columns=table.dates)
    marks = _numbers.evidence(_stacked(table.cells.drop(columns=table.dates)).unique())
    lines = _first_lines(_stacked(table.cells[table.dates]))
    meaning = _numbers.settle("The table", lines, decimal, marks, table.separator)
    counts = _values("The table", _stacked(chosen[table.dates]), meaning, decimal)
    rows = np.repeat(np.arange(len(chosen)), len(index))
    when = index[np.tile(np.arange(len(index)), len(chosen))]
    warn_of_repeats(chosen, labels)
    return summed(counts.to_frame("cases"), when, labels.iloc[rows])


def _row_dates(table: Table, chosen: pd.DataFrame, dayfirst: bool | None, date: str | None) -> pd.DatetimeIndex:
    """The date of each chosen row. Two columns of the same dates settle each other's order."""
    first = table.dates[0]
    for text, line in _first_lines(chosen[first]).items():
        if not _dates.readings(text):
            shown = f"`{text[:60]}`, which is not a date," if text else "nothing"
            raise DataError(f"Line {line} has {shown} in the column `{first}`. Give it a date, or remove the row.")

    def settled(name: str, order: bool | None) -> pd.Series:
        lines = {text: line for text, line in _first_lines(table.cells[name]).items() if _dates.readings(text)}
        return chosen[name].map(_dates.settle(lines, order))

    twins = table.dates[1:] if date is None else []
    for name in twins:
        pairs = chosen[[first, name]].drop_duplicates().to_numpy()
        options = [(set(_dates.readings(a).values()), set(_dates.readings(b).values())) for a, b in pairs]
        if not all(a & b for a, b in options if b):
            raise DataError(
                f"The columns `{first}` and `{name}` hold different dates. Say which the counts belong to, "
                f'as in date="{first}".'
            )
        if dayfirst is None and all(len(b) == 1 for _, b in options):
            return pd.DatetimeIndex(pd.to_datetime(settled(name, None)))
    return pd.DatetimeIndex(pd.to_datetime(settled(first, dayfirst)))


def _is_counts(lines: Mapping[str, int], cells: pd.Series) -> bool:
    """Whether a column holds quantities, though some be mistyped, rather than names or codes such as 01."""
    filled = [text for text in lines if not _numbers.is_missing(text)]
    numeric = [text for text in filled if _numbers.readings(text)]
    if len(numeric) == len(filled):
        return bool(filled)
    if any(re.fullmatch(r"0\d+", text) for text in numeric):
        return False
    nearly = [text for text in filled if re.fullmatch(r"[^\w]{0,2}\d[\d\s.,]*[^\w]{0,2}", text)]
    return 2 * len({*numeric, *nearly}) >= len(filled) or 2 * cells.isin(numeric).sum() >= cells.isin(filled).sum()


def _long(
    table: Table, chosen: pd.DataFrame, keys: list[str], dayfirst: bool | None, date: str | None, decimal: str | None
) -> pd.DataFrame:
    when = _row_dates(table, chosen, dayfirst, date)
    lines = {name: _first_lines(column) for name, column in table.cells.items() if name not in table.dates}
    counted = [name for name in lines if name not in keys and _is_counts(lines[name], table.cells[name])]
    marks = _numbers.evidence(text for name in counted for text in lines[name])
    if when.has_duplicates:
        counted = [name for name in counted if not _PLACE.fullmatch(name)]
    values = {}
    for name in counted:
        title = f"The column `{name}`"
        meaning = _numbers.settle(title, lines[name], decimal, marks, table.separator)
        values[name] = _values(title, chosen[name], meaning, decimal)
    frame = pd.DataFrame(values)
    if not frame.notna().any(axis=None):
        raise DataError(f"No column has numbers in the rows chosen. The columns are {', '.join(table.cells)}.")
    if when.has_duplicates:
        codes = [name for name in counted if len(counted) > 1 and _is_code(chosen[name], when)]
        labels = [name for name in lines if name not in counted or name in codes]
        warn_of_repeats(chosen, chosen[[*labels, *table.dates[1:]]].assign(**{table.dates[0]: when}))
        warn_of_gaps(frame, when, chosen[[name for name in lines if name not in counted]])
    return summed(frame, when, chosen[list(lines)])


def _is_code(cells: pd.Series, when: pd.DatetimeIndex) -> bool:
    """Whether a column of numbers may name groups: its values recur, as far as there are dates to show it."""
    return when.nunique() == 1 or 3 * cells.nunique() <= 2 * len(cells)
