"""The table inside a file: its separator, its header, and which rows are data."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pandas as pd

from .._errors import DataError, suggestion
from . import _dates, _numbers

Row = tuple[int, list[str]]

TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|ensemble)\b", re.IGNORECASE)
DATE_NAME = re.compile(r"date|datum|^data$|fecha|jour|^day$|^dia$|^tag$|week|month|^time", re.IGNORECASE)
_NOTE = re.compile(r"[#*†(\[]|(sources?|notes?|data|updated|last|copyright)\b|©|[^\d]*:", re.IGNORECASE)
_WEEK = re.compile(r"week(?!ly)|semaine|semana|settimana|woche", re.IGNORECASE)
_YEAR_AND_NUMBER = re.compile(r"\d{4}-\d\d")
_SAMPLE = 300


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` holds text, by line number. `dates` are its columns of dates, or if `wide` those headed by one."""

    cells: pd.DataFrame
    dates: list[str]
    wide: bool
    separator: str
    header_line: int


def _rows(text: str, separator: str) -> Iterator[Row]:
    """The rows that are not empty, each with its first line's number."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if reader.line_num > line and any(_swallows_rows(cell, separator) for cell in row):
                raise csv.Error
            cells = [cell.strip().strip("\u200b") for cell in row]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise DataError(f"A quotation mark on line {line} is never closed, or a cell there is far too long.") from None


def _swallows_rows(cell: str, separator: str) -> bool:
    later = [part.split(separator) for part in cell.split("\n")[1:] if separator in part]
    return any(
        any(_dates.readings(item.strip()) for item in parts) or sum(item.isdecimal() for item in parts) > 1
        for parts in later
    )


def _separator(text: str) -> str:
    """The one that sets most dates apart, and then gives most rows of one width."""

    def score(separator: str) -> tuple[int, int, int]:
        try:
            rows = [cells for _, cells in itertools.islice(_rows(text[:400_000], separator), 60) if len(cells) > 1]
        except DataError:
            rows = [line.split(separator) for line in text[:400_000].split("\n")[:60] if separator in line]
        dated = sum(bool(_dates.readings(cell)) for cells in rows for cell in cells[:40])
        width, count = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(0, 0))
        return dated, count, width

    best = max(",;\t|", key=score)
    return " " if not score(best)[0] and score(" ")[0] > 1 else best


def _is_date(cell: str) -> bool:
    return bool(_dates.readings(cell))


def _has_numbers(cells: Sequence[str]) -> bool:
    # Plain counts first: trying each date and name as a number is most of the time on a large file.
    return any(map(str.isdecimal, cells)) or any(map(_numbers.readings, cells))


def _wide_header(rows: Sequence[Row]) -> int | None:
    """The first row with dates side by side, and numbers under them."""
    for index, (_, cells) in enumerate(rows[:_SAMPLE]):
        places = [j for j, cell in enumerate(cells) if _is_date(cell)]
        if len(places) < 2 or 2 * len(places) <= places[-1] - places[0] + 1 or _has_numbers(cells[: places[0]]):
            continue
        below = [row for _, row in rows[index + 1 : index + 6]]
        under = [row[j] for row in below for j in places if j < len(row) and row[j]]
        counts = [
            cell for cell in under if not _is_date(cell) and (_numbers.readings(cell) or _numbers.is_missing(cell))
        ]
        # Two or three dates may be a title's "from … to …", over a table that has dates of its own.
        titled = len(places) < 4 and 2 * sum(any(map(_is_date, row)) for row in below) >= len(below)
        if 2 * len(counts) > len(under) and not titled:
            return index
    return None


def _long_header(rows: Sequence[Row]) -> int:
    """The fullest row of names above the first row of data."""
    sample = [cells for _, cells in rows[:_SAMPLE]]
    dated = Counter(j for cells in sample for j, cell in enumerate(cells) if _is_date(cell) and len(cells) > 1)
    if not dated or len(rows) < 2:
        raise _no_dates(rows)
    column = max(dated, key=lambda j: (dated[j], -j))
    data = [k for k, cells in enumerate(sample) if len(cells) > max(column, 1) and _is_date(cells[column])]
    names = [k for k, cells in enumerate(sample) if not any(map(_is_date, cells)) and not _mostly_numbers(cells)]
    # A date with a label beside it, such as the day of the last update, is part of the title.
    first = next((k for k in data if _has_numbers(sample[k])), data[0])

    def fitness(k: int) -> tuple[int, bool, int]:
        cells = sample[k]
        named = len(cells) > column and len(cells[column]) < 30 and bool(DATE_NAME.search(cells[column]))
        return sum(map(bool, cells[: len(sample[first])])) - (len(cells) > len(sample[first])), named, k

    above = [k for k in names if k < first and len(sample[k]) > 1]
    if not above:
        raise DataError(
            f"There is no row of column names above the data, which begin on line {rows[first][0]}. Add one."
        )
    return max(above, key=fitness)


def _mostly_numbers(cells: Sequence[str]) -> bool:
    """Groups may be named by numbers, but a row that has them beside a broken date is not a header."""
    return _has_numbers(cells) and not any(DATE_NAME.search(cell) for cell in cells)


def _no_dates(rows: Sequence[Row]) -> DataError:
    if len(rows) < 2:
        return DataError("It has no rows of data.")
    line, cells = rows[min(len(rows) - 1, 5)]
    serial = any(re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", cell) for cell in cells)
    return DataError(
        f"No dates were found beside counts, in a column or in the header. Line {line} has "
        f"`{' | '.join(cells)[:80]}`. Dates need a year, as in 2020-03-31 or 31/03/2020. "
        + "If a spreadsheet saved them as serial numbers, format the column as dates and save again. " * serial
        + "For a table indexed by time, use pandas.read_csv."
    )


def _names(line: int, cells: Sequence[str]) -> list[str]:
    names = [" ".join(cell.split()) or f"column {j + 1}" for j, cell in enumerate(cells)]
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"The header on line {line} has `{name}` {count} times. Give each column its own name.")
    return names


def _mark_weeks(rows: Sequence[Row]) -> None:
    """Under a heading such as `year_week`, 2021-03 is the third week and not March."""
    for index, ((_, names), (_, cells)) in enumerate(itertools.pairwise(rows[:_SAMPLE])):
        for j, (name, cell) in enumerate(zip(names, cells, strict=False)):
            if _YEAR_AND_NUMBER.fullmatch(cell) and _WEEK.search(name):
                if not any(map(_is_date, cells[:j] + cells[j + 1 :])):
                    for _, row in rows[index + 1 :]:
                        if j < len(row) and _YEAR_AND_NUMBER.fullmatch(row[j]):
                            row[j] = row[j].replace("-", "-W")
                return


def _check_one_table(body: Sequence[Row], data: Sequence[Row], header: list[str], dates: list[int], wide: bool) -> None:
    """Another header among the data would put its rows under the wrong names or dates."""

    def is_header(cells: list[str]) -> bool:
        under = [cells[j] for j in dates if j < len(cells) and cells[j]]
        if wide:
            spelt = not all(map(str.isdecimal, under)) or cells[: dates[0]] == header[: dates[0]]
            return len(under) > 1 and spelt and all(map(_is_date, under))
        named = bool(under) and (under[0] == header[dates[0]] or bool(DATE_NAME.search(under[0])))
        return named and sum(map(bool, cells)) > 1 and not _has_numbers(cells) and not _is_note(cells, len(header))

    same = "".join(header).casefold()
    for line, cells in body:
        if data[0][0] < line < data[-1][0] and is_header(cells) and "".join(cells).casefold() != same:
            raise DataError(f"A second table begins on line {line}, under another header. Give it a file of its own.")


def read_table(text: str, date: str | None) -> Table:
    hint = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text)
    separator = hint[1] if hint else _separator(text)
    rows = list(_rows(text, separator))[bool(hint) :]
    _mark_weeks(rows)
    top = _wide_header(rows)
    wide = top is not None
    top = _long_header(rows) if top is None else top
    header_line, header = rows[top]
    names = _names(header_line, header)
    body = below = [row for row in rows[top + 1 :] if row[1] != header]
    if wide:
        dates = [name for name in names if _is_date(name)]
        first, last = names.index(dates[0]), names.index(dates[-1])
        for name, cell in zip(names[first:], header[first:], strict=True):
            if name not in dates and cell and (names.index(name) < last or re.search(r"\d[-/.]\d", name)):
                raise DataError(f"`{name}` stands among the dates on line {header_line}, but is not a date.")
        body = [(line, cells) for line, cells in body if _is_wide_data(cells, first, len(names))]
    else:
        dates = _date_columns(names, body, date)
        column = names.index(dates[0])
        body = [row for row in body if _is_data(row[1], column, len(names))]
    if not body:
        raise DataError("It has no rows of data.")
    places = set(dates if wide else dates[:1])
    _check_one_table(below, body, header, [j for j, name in enumerate(names) if name in places], wide)
    needed = max(j for j, cell in enumerate(header) if cell) + 1
    # A header may end in a separator. Cells under that are data only if every row has them.
    if not all(any(cells[needed:]) for _, cells in body):
        names = names[:needed]
    for line, cells in body:
        if len(cells) < needed or any(cells[len(names) :]):
            cause = f"Put quotation marks round any cell that contains `{separator}`."
            cause = cause if len(cells) > needed else "Is the file cut short? Missing values need their separators."
            raise DataError(
                f"Line {line} has {len(cells)} cells, but the header on line {header_line} has {needed}. {cause}"
            )
    frame = pd.DataFrame([cells[: len(names)] for _, cells in body], [line for line, _ in body], names, dtype=object)
    if not header[0] and names[0] not in dates and frame.iloc[:, 0].str.isdecimal().all():
        frame = frame.iloc[:, 1:]  # the row numbers that R and pandas write
    return Table(frame, dates, wide, separator, header_line)


def _is_note(cells: Sequence[str], width: int) -> bool:
    """A comment or a source, which may well have a year or a date in it."""
    text = next(filter(None, cells))
    return bool(_NOTE.match(text)) and (len(cells) != width or text[0] == "#" or ":" in text)


def _is_wide_data(cells: Sequence[str], first: int, width: int) -> bool:
    """A row with counts, or a place whose counts are all missing; not a row of units or a footnote."""
    if _has_numbers(cells[first:]):
        return 2 * len(cells) > width or not _is_note(cells, width)
    labels = [cell for cell in cells[:first] if cell == "NA" or not _numbers.is_missing(cell)]
    blank = len(cells) >= width and all(map(_numbers.is_missing, cells[first:]))
    return blank and bool(labels) and any(cells[1:]) and not any(map(_NOTE.match, labels))


def _is_data(cells: Sequence[str], column: int, width: int) -> bool:
    """Rows with numbers are data, dated or not, unless they are plainly a note or the sum of the others."""
    if len(cells) > column and _is_date(cells[column]):
        return _has_numbers(cells) or not _is_note(cells, width)
    return _has_numbers(cells) and not _is_note(cells, width) and not any(map(TOTAL.match, cells))


def _date_columns(names: list[str], body: Sequence[Row], date: str | None) -> list[str]:
    """The columns of dates, with the one that was asked for, or else the likeliest, first."""
    sample = [cells for _, cells in body[:: max(1, len(body) // _SAMPLE)] if any(map(_is_date, cells))]
    found = []
    for j, name in enumerate(names):
        filled = [cells[j] for cells in sample if j < len(cells) and not _numbers.is_missing(cells[j])]
        dated = sum(map(_is_date, filled))
        # A count of twenty million can spell a date, but a whole column of them hardly does.
        if dated and dated >= len(filled) * (0.9 if all(map(str.isdecimal, filled)) else 0.5):
            found.append((-dated, j, name))
    dates = [name for *_, name in sorted(found)]
    if not dates:
        raise _no_dates(body)
    if date is not None and date not in dates:
        raise DataError(f"`{date}` is not a column of dates{suggestion(date, dates)}")
    return sorted(dates, key=lambda name: name != date)
