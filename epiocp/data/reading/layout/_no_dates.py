"""The message for a file in which no dated table was found, with the likeliest cause."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ...._errors import DataError
from ..cells._dates import is_date
from ..cells._words import mentions_unit
from ._long_header import names_above_numbers
from ._rows import Row

# When no dates are found, the message shows the row of this index, which is past most titles, cut to this length.
_EXAMPLE_ROW = 5
_EXAMPLE_ROW_LENGTH = 80
# It shows this many cells of a column that numbers its days or weeks.
_EXAMPLE_CELLS = 3

# 0, -3 or 2020: the number of a day, a week or a year.
_TIME_NUMBER = re.compile(r"-?\d{1,4}")
# 43901 or 43901.5: a spreadsheet's number for a day between 1954 and 2064.
_SERIAL_DATE = re.compile(r"[2-5]\d{4}([.,]\d+)?")


def no_dates_error(rows: Sequence[Row]) -> DataError:
    if len(rows) < 2:
        return DataError("It has no rows of data.")
    first, second = rows[:2]
    if any(map(is_date, first.cells)) and any(map(is_date, second.cells)) and len(second.cells) > 1:
        return DataError(f"There is no row of column names above the data, which begin on line {first.line}. Add one.")
    example = rows[min(len(rows) - 1, _EXAMPLE_ROW)]
    sentences = [
        "No dates were found beside counts, in a column or in the header.",
        _describe_time_numbers(rows) or _describe_row(example),
    ]
    if any(map(_SERIAL_DATE.fullmatch, example.cells)):
        sentences.append("If a spreadsheet saved them as serial numbers, format the column as dates and save again.")
    sentences.append("For a table indexed by time, use pandas.read_csv.")
    return DataError(" ".join(sentences))


def _describe_row(row: Row) -> str:
    shown = " | ".join(row.cells)[:_EXAMPLE_ROW_LENGTH]
    return f"Line {row.line} has `{shown}`. Dates are written as in 2020-03-31 or 31/03/2020."


def _describe_time_numbers(rows: Sequence[Row]) -> str | None:
    """A sentence on the last column that counts days, weeks, months or years, if there is one."""
    index = names_above_numbers(rows)
    if index is None:
        return None
    below = rows[index + 1 : index + 1 + _EXAMPLE_CELLS]
    sentence = None
    for position, name in enumerate(rows[index].cells):
        cells = [row.cells[position] for row in below if position < len(row.cells)]
        units = [unit for unit in ("day", "week", "month", "year") if mentions_unit(name, unit)]
        if units and cells and all(map(_TIME_NUMBER.fullmatch, cells)):
            sentence = f"`{name}` holds {units[0]} numbers ({', '.join(cells)}), and no dates."
    return sentence
