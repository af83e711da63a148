"""The years of dates that have none, and the centuries of years that have two digits.

Missing years follow from `year=` and the order of the rows: in rows that run forward, a long step back in the day of
the year is a New Year. Rows may run backward too. Rows in no order are taken to lie within twelve months.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...._errors import DataError
from .._report import Report, listed
from .._request import Request
from ..cells._dates import CENTURY, DAYS_IN_LEAP_YEAR, date_from_parts, is_date
from ..cells._distinct import first_lines
from ..cells._stamps import LEAP_YEAR, NO_YEAR, in_leap_year
from ._order import read_in_one_order
from ._weeks import WEEK_SYSTEMS_ADVICE, week_starts
from ._written import WrittenDates

_HALF_A_YEAR = DAYS_IN_LEAP_YEAR // 2
# A step of more days than this may be a short one the other way, over New Year.
_NEARLY_A_YEAR = 300
# Projections reach a little way ahead, but a year of two digits that lies further off is of the last century.
_MAX_YEARS_AHEAD = 2


class _Sequence(NamedTuple):
    """Days of the year that are in order."""

    # For each, how many years it lies after the first. They are negative if the days run backward.
    years: np.ndarray
    # Two neighbours were put nearly a year apart, though they might be a few days apart and out of order.
    has_long_step: bool


def stamps_with_years(written: WrittenDates, request: Request, report: Report) -> pd.Series:
    """The stamps with a year in place of each `NO_YEAR`."""
    if request.year is None:
        raise _no_year_error(written, request)
    stamps = written.stamps.astype(object)
    day_of_year = _days_of_year(first_lines(stamps), written.columns.unit, request)
    elapsed = _years_elapsed(stamps, day_of_year, request.year, report)
    if not request.count:
        elapsed = _with_later_rounds(elapsed, stamps, written.series, day_of_year, report)
    years = request.year + (elapsed - elapsed.min())
    report.note(f"The dates have no year, and were taken to run from {years.min()} to {years.max()}.")

    texts = [stamp.replace(NO_YEAR, str(year)) for stamp, year in zip(stamps, years, strict=True)]
    completed = pd.Series(texts, stamps.index)
    if written.columns.unit != "week":
        _check_dates_exist(completed, request.year)
    return completed


def _no_year_error(written: WrittenDates, request: Request) -> DataError:
    advice = "Pass the year of the first, as in year=2020"
    if written.columns.unit == "week" and not request.weeks:
        advice += f", and {WEEK_SYSTEMS_ADVICE}"
    return DataError(
        f"The dates under {listed(written.columns.names)}, such as `{written.example}`, have no year. {advice}. "
        "For a table indexed by time, use pandas.read_csv."
    )


def _days_of_year(lines: Mapping[str, int], unit: str, request: Request) -> dict[str, int]:
    """For each distinct stamp, its days after 1 January in a leap year."""
    for stamp, line in lines.items():
        if NO_YEAR not in stamp:
            raise DataError(f"The date on line {line} has a year, and others have none. Write them all one way.")
    leap_lines = {in_leap_year(stamp): line for stamp, line in lines.items()}
    # Only the order of the weeks matters here, so either system serves.
    dates = week_starts(leap_lines, "iso") if unit == "week" else read_in_one_order(leap_lines, request.dayfirst)
    new_year = dt.date(int(LEAP_YEAR), 1, 1)
    # Week 1 may begin in December.
    return {stamp: max((dates[in_leap_year(stamp)] - new_year).days, 0) for stamp in lines}


def _years_elapsed(stamps: pd.Series, day_of_year: Mapping[str, int], year: int, report: Report) -> np.ndarray:
    """For each row, its year counted from some origin, with equal stamps in the same year."""
    distinct = stamps.drop_duplicates()
    days = distinct.map(day_of_year).to_numpy()
    sequence = _as_sequence(days)
    if sequence is None:
        elapsed = _years_of_unordered_days(days, year, report)
    else:
        elapsed = sequence.years
        if sequence.has_long_step:
            report.warn(
                f"The dates have no year, and were all put in {year}, though two rows are then nearly a year "
                "apart. If they run over a New Year, sort the rows by date or write the years in."
            )
    return stamps.map(dict(zip(distinct, elapsed, strict=True))).to_numpy()


def _as_sequence(days: np.ndarray) -> _Sequence | None:
    """Days of the year as a sequence that runs forward or backward, or None if they are in no order."""
    steps = np.diff(days)
    # Each step by the shorter way round the year. The way that most of them take is the direction of the rows.
    shortest_steps = (steps + _HALF_A_YEAR) % DAYS_IN_LEAP_YEAR - _HALF_A_YEAR
    direction = -1 if np.sign(shortest_steps).sum() < 0 else 1
    goes_back = steps * direction < 0
    # A short step back is a row out of place. Only a long one is a New Year.
    is_out_of_place = goes_back & (shortest_steps * direction < 0)
    has_long_step = bool((steps * direction > _NEARLY_A_YEAR).any())
    # A New Year together with a long step is rows that cross it both ways.
    if is_out_of_place.any() or (goes_back.any() and has_long_step):
        return None
    new_years_passed = np.concatenate([[0], np.cumsum(goes_back)])
    return _Sequence(direction * new_years_passed, has_long_step)


def _years_of_unordered_days(days: np.ndarray, year: int, report: Report) -> np.ndarray:
    """0 or 1 for each day. Their twelve months begin after the longest gap, if that is over half a year."""
    ordered = np.sort(days)
    gaps = np.diff(ordered, append=ordered[0] + DAYS_IN_LEAP_YEAR)
    if gaps.max() > _HALF_A_YEAR:
        first_day = ordered[(gaps.argmax() + 1) % len(days)]
        return np.where(days < first_day, 1, 0)
    report.warn(
        f"The dates have no year and are not in order, so all were put in {year}. "
        "If they run over a New Year, sort the rows by date or write the years in."
    )
    return np.zeros(len(days), dtype=int)


def _with_later_rounds(
    elapsed: np.ndarray, stamps: pd.Series, series: np.ndarray, day_of_year: Mapping[str, int], report: Report
) -> np.ndarray:
    """`elapsed`, corrected for each series that comes back to a date, and so has run for more than a year."""
    corrected = elapsed.copy()
    for rows in pd.Series(series).groupby(series).indices.values():
        series_stamps = stamps.iloc[rows]
        changes = series_stamps[series_stamps != series_stamps.shift()]
        if not changes.duplicated().any():
            continue
        sequence = _as_sequence(series_stamps.map(day_of_year).to_numpy())
        if sequence is None:
            continue
        corrected[rows] = elapsed[rows[0]] + sequence.years
        report.warn(
            "The dates have no year and some come round again, so each return was taken as a year later. "
            "If the rows are of several places instead, pick one with `where=`."
        )
    return corrected


def _check_dates_exist(stamps: pd.Series, year: int) -> None:
    """29 February may have fallen in a year that has none."""
    for stamp, line in first_lines(stamps).items():
        if not is_date(stamp):
            raise DataError(f"With year={year}, line {line} has `{stamp}`, which is not a date.")


def having_short_years(dates: Mapping[str, dt.date]) -> dict[str, dt.date]:
    """Those of the dates whose text does not have the year in full."""
    return {text: date for text, date in dates.items() if str(date.year) not in text}


def with_centuries(dates: Mapping[str, dt.date]) -> dict[str, dt.date]:
    """The dates, with years of two digits put in the latest century that keeps them together and out of the future."""
    short = having_short_years(dates)
    settled = dict(dates)
    if not short:
        return settled
    last_digits = _last_of_short_years({date.year % CENTURY for date in short.values()})
    last_year = _latest_year_ending_in(last_digits, up_to=dt.date.today().year + _MAX_YEARS_AHEAD)
    for text, date in short.items():
        year = _latest_year_ending_in(date.year % CENTURY, up_to=last_year)
        # A 29 February stays where it was if the other century has none.
        settled[text] = date_from_parts(str(year), date.month, date.day) or date
    return settled


def _last_of_short_years(years: set[int]) -> int:
    """A series ends before the longest run of years that it does not have: 98, 99, 00 and 01 end in 01."""
    ordered = sorted(years)
    gaps = np.diff(ordered, append=ordered[0] + CENTURY)
    return ordered[gaps.argmax()]


def _latest_year_ending_in(digits: int, *, up_to: int) -> int:
    return up_to - (up_to - digits) % CENTURY
