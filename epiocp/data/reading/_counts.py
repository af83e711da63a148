"""The rows that the user picked, as numbers by date: from dates as columns, a row per date, or a row per case."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from ..._errors import DataError, suggestion
from . import _numbers
from ._calendar import calendar
from ._cells import combinations, first_lines, trimmed
from ._clocks import NO_YEAR, names_a, words
from ._request import Request, listed, spellings
from ._sums import LINE_LIST, check_gaps, check_repeats, summed
from ._table import Table
from ._when import row_dates

# Numbers that say where a row is from, and mean nothing once added up.
_PLACE = re.compile(r"lat(itude)?|lon(g|gitude)?|lng|(.* )?(fips|uid|id|code)")
_AGE = re.compile(r"(age|âge|edad|idade|età|alter)( (in )?years)?")
_PERSON = re.compile(r"(case|patient|person|record|subject) ?(id|no|number)|id")


def _select(table: Table, request: Request) -> tuple[pd.DataFrame, list[str]]:
    """The rows that `where` picks, and the columns that it names."""
    cells = table.cells
    wanted = request.wanted([name for name in cells if name not in table.layout.headings])
    keep = np.ones(len(cells), dtype=bool)
    for name, values in wanted:
        texts = list(cells[name].unique())
        found = []
        for value in values:
            if not (matches := spellings(value, texts)):
                choices = suggestion(value, filter(None, texts))
                raise DataError(
                    f"No row has `{'' if value is None else value}` as its `{name}`{choices}{request.advice}"
                )
            found += matches
        keep &= cells[name].isin(found).to_numpy()
    if not keep.any():
        raise DataError(f"No row matches all of {dict(request.where)} at once.")
    return cells if keep.all() else cells[keep], [name for name, _ in wanted]


def _texts(column: pd.Series) -> dict[str, int]:
    """The distinct cells that need reading, by first line. A column of integers has none."""
    return {} if column.dtype == np.int64 else first_lines(column)


def _values(
    title: str, column: pd.Series, lines: Mapping[str, int], marks: Collection[str], table: Table, request: Request
) -> np.ndarray:
    """The numbers in `column`, which is a part of the one that has the cells `lines`."""
    values = _parsed(title, column, lines, marks, table, request)
    negative = np.unique(values[values < 0])
    # A correction may be negative too, but is seldom all nines and the only one.
    if len(negative) == 1 and re.fullmatch(r"-99+", f"{negative[0]:g}"):
        request.doubt(
            f"{title} has {negative[0]:g} on line {column.index[(values < 0).argmax()]}, which was read as that "
            "number. If it stands for a missing value, leave such cells empty."
        )
    return values


def _parsed(
    title: str, column: pd.Series, lines: Mapping[str, int], marks: Collection[str], table: Table, request: Request
) -> np.ndarray:
    if column.dtype == np.int64:
        return column.to_numpy(dtype=float)
    meaning = _numbers.settle(title, lines, request.decimal, marks, table.layout.separator)
    odd = {text: line for text, line in first_lines(column).items() if text not in meaning}
    for text, line in odd.items():
        if not _numbers.is_withheld(text):
            given = f' with decimal="{request.decimal}"' if request.decimal else ""
            others = " If you do not need the column, name the others with `columns=`." * (not table.layout.headings)
            raise DataError(
                f"{title} has `{text[:60]}` on line {line}, which is not a number{given}. "
                f"Correct it, or leave the cell empty if the value is not known.{others}"
            )
    if odd:
        request.doubt(
            f"{title} has {listed(odd)} in place of {column.isin(list(odd)).sum():,} of its numbers, first on line "
            f"{min(odd.values())}. These were read as missing. Counts are often withheld for being small, so a fit "
            "to the rest may be too high."
        )
    return np.array([meaning.get(text, math.nan) for text in column.cat.categories])[column.cat.codes]


def _stacked(cells: pd.DataFrame) -> pd.Series:
    """Row after row, by line."""
    whole = (cells.dtypes == np.int64).all()
    flat = (cells if whole else cells.astype(str)).to_numpy(dtype=np.int64 if whole else object).ravel()
    return trimmed(pd.Series(flat, cells.index.repeat(cells.shape[1]), dtype=flat.dtype))


def _with_year_of_rows(chosen: pd.DataFrame, request: Request) -> Request:
    """Months or weeks as columns may have their year beside them, and rows of two years must not be added."""
    for name in chosen:
        years = [str(year) for year in chosen[name].unique()] if names_a("year", name) else []
        if years and all(re.fullmatch(r"(1[5-9]|2[01])\d\d", year) for year in years):
            if len(years) > 1:
                raise DataError(
                    f"It has a row for each `{name}`. Read one at a time, as in where={{{name!r}: {years[0]}}}."
                )
            return dataclasses.replace(request, year=int(years[0]))
    return request


def _wide(table: Table, chosen: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, str | None]:
    layout = table.layout
    (clock,) = layout.clocks
    headings = layout.headings
    if request.columns not in (None, ["cases"]):
        raise DataError("It has dates as columns, which give the one column `cases`. Pick rows with `where=` instead.")
    stamps = pd.Series([clock.stamp([name]) for name in headings], [layout.header_line] * len(headings), dtype=object)
    dated = _with_year_of_rows(chosen, request) if NO_YEAR in stamps.iloc[0] else request
    days, period = calendar(clock, stamps, np.zeros(len(stamps), dtype=int), headings[0], dated, across=True)
    index = pd.DatetimeIndex(days)
    if index.has_duplicates:
        raise DataError(f"The header has more than one column for {index[index.duplicated()][0]:%Y-%m-%d}.")
    labels = chosen.drop(columns=headings)
    marks = _numbers.evidence(text for name in labels for text in _texts(table.cells[name]))
    lines = _texts(_stacked(table.cells[headings]))
    counts = _values("The table", _stacked(chosen[headings]), lines, marks, table, request)
    if numeric := [name for name, column in labels.items() if _is_counts(_texts(column), column)]:
        request.note(f"The numbers under {listed(numeric)} are not headed by a date, and were left out.")
    check_repeats(chosen, labels, request)
    when = index[np.tile(np.arange(len(index)), len(chosen))]
    rows = labels.iloc[np.repeat(np.arange(len(chosen)), len(index))]
    return summed(pd.DataFrame({"cases": counts}), when, rows, request), period


def _is_counts(lines: Mapping[str, int], cells: pd.Series) -> bool:
    """Whether a column holds quantities, though some be mistyped or withheld, rather than names or codes such as 01."""
    if cells.dtype == np.int64:
        return True
    filled = [text for text in lines if not _numbers.is_missing(text)]
    numeric = {text for text in filled if text.isdecimal() or _numbers.readings(text)}
    if len(numeric) == len(filled):
        return bool(filled)
    if any(re.fullmatch(r"0\d+", text) for text in numeric):
        return False
    others = [text for text in filled if text not in numeric]
    if numeric and all(map(_numbers.is_withheld, others)):
        return True
    nearly = [text for text in others if re.fullmatch(r"[^\w]{0,2}\d[\d\s.,]*[^\w]{0,2}", text)]
    return 2 * (len(numeric) + len(nearly)) >= len(filled) or 2 * cells.isin(numeric).sum() >= cells.isin(filled).sum()


def _is_code(cells: pd.Series, dates: int) -> bool:
    """Whether a column of numbers may name groups: its values recur, as far as there are dates to show it."""
    return dates == 1 or 3 * cells.nunique() <= 2 * len(cells)


def _tells_rows_apart(cells: pd.Series, when: pd.DatetimeIndex) -> bool:
    """Whether a column has the same few values on every date, as groups do and counts do not."""
    dates = when.nunique()
    levels = cells.nunique()
    if dates < 2 or not 1 < levels <= len(cells) / dates:
        return False
    return len(combinations(pd.DataFrame({"cell": cells.array, "date": when}))[1]) == levels * dates


def _wanted_columns(
    table: Table, chosen: pd.DataFrame, counts: list[str], when: pd.DatetimeIndex, request: Request
) -> list[str]:
    """Those of the columns of numbers that go into the result."""
    if request.columns is not None:
        return list(dict.fromkeys(request.column(name, list(chosen)) for name in request.columns))
    if not when.has_duplicates:
        return counts
    names = [name for name in counts if _PLACE.fullmatch(words(name)) or name in table.layout.dated]
    # Groups such as M, F and 9 look like a count among marks for withheld ones.
    mixed = [name for name in counts if any(map(_numbers.is_withheld, _texts(chosen[name])))]
    names += [name for name in mixed if _tells_rows_apart(chosen[name], when)]
    if names:
        request.note(f"The numbers under {listed(names)} are labels, which cannot be summed, and were left out.")
    return [name for name in counts if name not in names]


def _check_text(columns: pd.DataFrame, when: pd.DatetimeIndex, request: Request) -> None:
    """Text is dropped, but not in silence if it has numbers in it and does not name groups."""
    for name, column in columns.items():
        texts = _texts(column)
        groups = len(texts) == 1 or (when.has_duplicates and _is_code(column, when.nunique()))
        if groups or any(re.fullmatch(r"0\d+", text) for text in texts):
            continue
        if number := next(filter(_numbers.readings, texts), None):
            request.doubt(
                f"The column `{name}` was left out as text, though it has `{number}` on line {texts[number]}. "
                "Correct its other cells, or name the columns that you need with `columns=`."
            )
    if len(columns.columns):
        request.note(f"These columns are text or empty, and were left out: {listed(columns, 20)}.")


def _check_people(
    chosen: pd.DataFrame, labels: list[str], numeric: list[str], when: pd.DatetimeIndex, request: Request
) -> None:
    """In a table of counts the same places come back on each date. In a list of cases nobody does."""
    if when.nunique() < 2 or (when.is_unique and when.sort_values().diff().nunique() == 1):
        return
    for name in chosen:
        if _AGE.fullmatch(words(name)) and name in numeric and not _tells_rows_apart(chosen[name], when):
            request.doubt(f"The column `{name}` was read as a count, which an age is not. {LINE_LIST}")
            return
        if (name in labels or _PERSON.fullmatch(words(name))) and not chosen[name].duplicated().any():
            request.doubt(f"Every row has its own `{name}`, so the numbers read may not be counts. {LINE_LIST}")
            return


def _long(table: Table, chosen: pd.DataFrame, keys: list[str], request: Request) -> tuple[pd.DataFrame, str | None]:
    layout = table.layout
    lines = {name: _texts(column) for name, column in table.cells.items()}
    numeric = [name for name in lines if _is_counts(lines[name], table.cells[name])]
    text = [name for name in lines if name not in numeric and name not in layout.dated]
    days, period, clock = row_dates(table, chosen, [*text, *keys], request)
    when = pd.DatetimeIndex(days)
    # The year or the week's number beside a date is a column of numbers like any other. A second date is not.
    dates = {*clock.columns} | {each.columns[0] for each in layout.clocks if each.roles == ("date",)}
    counts = [name for name in numeric if name not in keys and name not in dates]
    marks = _numbers.evidence(text for name in counts for text in lines[name])
    wanted = _wanted_columns(table, chosen, counts, when, request)
    frame = pd.DataFrame(
        {name: _values(f"The column `{name}`", chosen[name], lines[name], marks, table, request) for name in wanted}
    )
    if not frame.notna().any(axis=None):
        raise DataError(f"No column has numbers in the rows chosen. The columns are {', '.join(lines)}. {LINE_LIST}")
    repeated = when.has_duplicates
    if request.columns is None:
        _check_text(chosen[[name for name in text if name not in keys]], when, request)
    others = [name for name in lines if name not in dates and (name not in counts or name not in wanted)]
    if not repeated:
        _check_people(chosen, [], wanted, when, request)
        return summed(frame, when, chosen[[]], request), period
    labels = [name for name in others if name not in counts or _is_code(chosen[name], when.nunique())]
    labels += [name for name in layout.dated if name not in clock.columns and name not in labels]
    apart = chosen[labels].assign(**{clock.columns[0]: when})
    codes = []
    if len(counts) > 1 and len(combinations(apart)[1]) < len(apart):
        codes = [name for name in counts if name not in labels and _is_code(chosen[name], when.nunique())]
    if not check_repeats(chosen, pd.concat([apart, chosen[codes]], axis=1), request):
        _check_people(chosen, text, wanted, when, request)
    check_gaps(frame, when, chosen[[name for name in others if name in text or name in keys]], request)
    groups = [name for name in labels if name not in counts or name not in wanted]
    groups = [name for name in groups if name not in counts or _tells_rows_apart(chosen[name], when)]
    return summed(frame, when, chosen[[*groups, *codes]], request), period


def _cases(table: Table, chosen: pd.DataFrame, request: Request) -> tuple[pd.DataFrame, str | None]:
    if request.columns not in (None, ["cases"]):
        raise DataError("count=True gives the one column `cases`. Leave out `columns=`, and pick rows with `where=`.")
    days, period, _ = row_dates(table, chosen, [], request)
    counts = days.value_counts().sort_index()
    step = period or ("7D" if len(counts) > 5 and len(set(counts.index.weekday)) == 1 else "1D")
    every = pd.date_range(counts.index[0], counts.index[-1], freq=step).union(counts.index)
    request.note(f"{len(days):,} rows were counted as one case each. A date between them that has no row has 0.")
    return counts.reindex(every, fill_value=0).to_frame("cases"), period


def counts_by_date(table: Table, request: Request) -> tuple[pd.DataFrame, str | None]:
    """The frame, and the period that each of its dates begins, if they are weeks or months."""
    chosen, keys = _select(table, request)
    if request.count:
        return _cases(table, chosen, request)
    return _wide(table, chosen, request) if table.layout.headings else _long(table, chosen, keys, request)
