"""A column of cells as numbers, with the decimal mark settled by the evidence of the file.

Throughout, `lines` has each distinct cell of a column, with the line on which it first appears. It includes rows that
were not selected, which are evidence too. `subject` is how a message names the column.
"""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import DataError
from .._report import Report, listed, quoted
from ..cells._distinct import first_lines, is_integer_column
from ..cells._numbers import is_missing, is_plain_count, is_withheld, number_readings
from ..layout._layout import TableLayout

# From here on, a count may be written with a thousands separator.
_THOUSAND = 1000

# -99 or -9999, which statistical packages use for a missing value.
_MISSING_VALUE_CODE = re.compile(r"-99+")


class NumberStyle(NamedTuple):
    """What is known of how a file writes its numbers, from outside the column that is being read."""

    requested_mark: str | None
    # The decimal marks for which the file's columns have evidence.
    marks_in_file: Collection[str]
    layout: TableLayout


def read_values(
    subject: str, column: pd.Series, lines: Mapping[str, int], style: NumberStyle, report: Report
) -> np.ndarray:
    """The numbers in the selected cells of a column, with NaN for those that are missing or withheld."""
    if is_integer_column(column):
        values = column.to_numpy(dtype=float)
    else:
        values = _parse(subject, column, lines, style, report)
    _check_missing_value_code(subject, values, column.index, report)
    return values


def decimal_mark_evidence(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, the first cell that can be read with no other."""
    evidence: dict[str, str] = {}
    for text in texts:
        if text.isdecimal():
            continue
        readings = number_readings(text)
        if len(readings) == 1:
            (mark,) = readings
            evidence.setdefault(mark, text)
    return evidence


def _parse(subject: str, column: pd.Series, lines: Mapping[str, int], style: NumberStyle, report: Report) -> np.ndarray:
    mark = style.requested_mark or _find_decimal_mark(subject, lines, style)
    value_of = {}
    for text in lines:
        readings = number_readings(text)
        if mark in readings:
            value_of[text] = readings[mark]
        elif is_missing(text):
            value_of[text] = math.nan

    unread = {text: line for text, line in first_lines(column).items() if text not in value_of}
    for text, line in unread.items():
        if not is_withheld(text):
            raise _not_a_number_error(subject, text, line, style)
    if unread:
        report.warn(
            f"{subject} has {listed(unread)} in place of {column.isin(list(unread)).sum():,} of its numbers, first on "
            f"line {min(unread.values())}. These were read as missing. Counts are often withheld for being small, so a "
            "fit to the rest may be too high."
        )
    category_values = np.array([value_of.get(text, math.nan) for text in column.cat.categories])
    return category_values[column.cat.codes]


def _not_a_number_error(subject: str, text: str, line: int, style: NumberStyle) -> DataError:
    fault = f"{subject} has {quoted(text)} on line {line}, which is not a number"
    if style.requested_mark:
        fault += f' with decimal="{style.requested_mark}"'
    advice = "Correct it, or leave the cell empty if the value is not known."
    if not style.layout.is_wide:
        advice += " If you do not need the column, name the others with `columns=`."
    return DataError(f"{fault}. {advice}")


def _find_decimal_mark(subject: str, lines: Mapping[str, int], style: NumberStyle) -> str:
    """The mark that the column's own cells show, or else the one that the rest of the file does."""
    evidence = decimal_mark_evidence(lines)
    if len(evidence) > 1:
        with_point = evidence["."]
        with_comma = evidence[","]
        raise DataError(
            f"{subject} has both `{with_point}` (line {lines[with_point]}) and `{with_comma}` "
            f"(line {lines[with_comma]}), which disagree on the decimal mark. Write its numbers one way."
        )
    if evidence:
        return next(iter(evidence))
    ambiguous = [text for text in lines if _is_ambiguous(text)]
    if not ambiguous:
        return "."
    mark = _mark_of_file(style)
    if mark is None or not _mark_suits_column(mark, ambiguous, lines):
        text = ambiguous[0]
        readings = number_readings(text)
        raise DataError(
            f'{subject} is ambiguous: `{text}` on line {lines[text]} is {readings["."]:g} with decimal=".", '
            f'and {readings[","]:g} with decimal=",". Pass one of the two.'
        )
    return mark


def _is_ambiguous(text: str) -> bool:
    """Whether a cell's value depends on the decimal mark, as that of 1.234 does."""
    return not text.isdecimal() and len(set(number_readings(text).values())) > 1


def _mark_of_file(style: NumberStyle) -> str | None:
    if len(style.marks_in_file) == 1:
        return next(iter(style.marks_in_file))
    # Those who write decimal commas part their cells by something else.
    if not style.marks_in_file and style.layout.separator == ",":
        return "."
    return None


def _mark_suits_column(mark: str, ambiguous: list[str], texts: Iterable[str]) -> bool:
    with_point = [text for text in ambiguous if "." in text]
    mixes_points_and_commas = 0 < len(with_point) < len(ambiguous)
    # 987 then 1.234 looks like counts with a thousands separator, whatever the other columns do.
    plain_counts = [int(text) for text in texts if is_plain_count(text)]
    may_be_thousands = mark in ambiguous[0] and bool(plain_counts) and max(plain_counts) < _THOUSAND
    return not mixes_points_and_commas and not may_be_thousands


def _check_missing_value_code(subject: str, values: np.ndarray, line_numbers: pd.Index, report: Report) -> None:
    is_negative = values < 0
    negatives = np.unique(values[is_negative])
    # A correction may be negative too, but is seldom all nines and the only one.
    if len(negatives) == 1 and _MISSING_VALUE_CODE.fullmatch(f"{negatives[0]:g}"):
        report.warn(
            f"{subject} has {negatives[0]:g} on line {line_numbers[is_negative.argmax()]}, which was read as that "
            "number. If it stands for a missing value, leave such cells empty."
        )
