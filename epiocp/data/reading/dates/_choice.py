"""Which columns date the counts, where several could.

The likeliest columns are compared with each of the others in turn. They may give way to those, be confirmed by them,
or disagree with them. A disagreement is an error where either could be meant, and otherwise a warning.
"""

from __future__ import annotations

import datetime as dt
import itertools
from typing import NamedTuple

import pandas as pd

from ...._errors import DataError
from .._report import Report, listed
from .._request import Request
from ..cells._dates import date_readings
from ..cells._distinct import distinct_rows
from ..cells._stamps import NO_YEAR, DateColumns
from ._weeks import possible_week_starts
from ._written import row_stamps

# How long after the start of its period a day of it may lie. A period's end is often given as the next one's first day.
_MAX_DAYS_AFTER_START = {"day": 0, "week": 7, "month": 31}


class DateChoice(NamedTuple):
    columns: DateColumns
    # Each of their days is the first of a week or month that other columns name.
    begins_periods: bool


class _DateComparison:
    """The stamps that the `chosen` columns and some `other` ones give to the same rows."""

    def __init__(self, chosen: DateColumns, other: DateColumns, rows: pd.DataFrame) -> None:
        self.chosen = chosen
        self.other = other
        other_stamps = row_stamps(other, rows)
        self.other_dates_every_row = bool((other_stamps != "").all())
        stamps = pd.DataFrame({"chosen": row_stamps(chosen, rows), "other": other_stamps})
        distinct = stamps.iloc[distinct_rows(stamps).firsts].to_numpy()
        # The distinct pairs of stamps, where a row has both.
        self.pairs = [(first, second) for first, second in distinct if first and second]
        self.chosen_stamps = {first for first, _ in self.pairs}
        self.other_stamps = {second for _, second in self.pairs}
        self.other_lacks_year = any(NO_YEAR in stamp for stamp in self.other_stamps)
        # No stamp of the chosen columns is paired with two of the others.
        self.chosen_determines_other = len(self.pairs) == len(self.chosen_stamps)
        self.is_one_to_one = self.chosen_determines_other and len(self.pairs) == len(self.other_stamps)

    def agree(self) -> bool:
        """Whether each row's date can lie in the period that the other columns give it."""
        if self.other_lacks_year:
            return self.chosen_determines_other
        return all(self._can_lie_in(first, second) for first, second in self.pairs)

    def _can_lie_in(self, chosen_stamp: str, other_stamp: str) -> bool:
        days = _possible_days(self.chosen, chosen_stamp)
        starts = _possible_days(self.other, other_stamp)
        limit = _MAX_DAYS_AFTER_START[self.other.unit]
        return any(0 <= (day - start).days <= limit for day, start in itertools.product(days, starts))

    def chosen_days_begin_periods(self) -> bool:
        if not self.is_one_to_one or self.other_lacks_year:
            return False
        return all(
            _possible_days(self.chosen, first) & _possible_days(self.other, second) for first, second in self.pairs
        )


def choose_date_columns(
    candidates: list[DateColumns], rows: pd.DataFrame, request: Request, report: Report
) -> DateChoice:
    """`candidates` come with the likeliest first, which is the user's own if there is a `date=`."""
    chosen = candidates[0]
    if request.date is not None:
        return DateChoice(chosen, begins_periods=False)
    begins_periods = False
    for other in candidates[1:]:
        comparison = _DateComparison(chosen, other, rows)
        if _is_date_of_publication(comparison):
            return _give_way(comparison, report)
        if _other_adds_nothing(comparison, request):
            continue
        if chosen.unit == other.unit:
            chosen = _choose_within_unit(comparison, request, report)
        elif chosen.unit == "day":
            if request.weeks and other.unit == "week" and comparison.is_one_to_one:
                return _give_way(comparison, report)
            _check_days_lie_in_periods(comparison, report)
            begins_periods = begins_periods or comparison.chosen_days_begin_periods()
        # Weeks and months are not compared, since a week may straddle two months.
    return DateChoice(chosen, begins_periods)


def _possible_days(date_columns: DateColumns, stamp: str) -> set[dt.date]:
    """Every day on which a stamp could begin, before anything is settled."""
    if date_columns.unit == "week":
        return possible_week_starts(stamp)
    return set(date_readings(stamp).values())


def _is_date_of_publication(comparison: _DateComparison) -> bool:
    """One date on every row is that of the report. Counts that come with dates of their own belong to those."""
    if len(comparison.chosen_stamps) != 1 or len(comparison.other_stamps) < 2:
        return False
    other_is_in_parts = len(comparison.other.names) > 1
    other_is_coarser = comparison.chosen.unit == "day" and comparison.other.unit != "day"
    return comparison.other_lacks_year or other_is_in_parts or other_is_coarser


def _other_adds_nothing(comparison: _DateComparison, request: Request) -> bool:
    """Whether the other columns date no row, or only repeat a part of the date, as a week's number does."""
    if not comparison.pairs:
        return True
    repeats_a_part = comparison.other_lacks_year and comparison.chosen_determines_other
    # With `year=`, the user may mean those weeks or months to be the dates.
    may_be_meant = request.year is not None and comparison.other.unit != "day"
    return repeats_a_part and not may_be_meant


def _give_way(comparison: _DateComparison, report: Report) -> DateChoice:
    report.note(
        f"The rows are dated by {listed(comparison.other.names)}, and not by {listed(comparison.chosen.names)}."
    )
    return DateChoice(comparison.other, begins_periods=False)


def _choose_within_unit(comparison: _DateComparison, request: Request, report: Report) -> DateColumns:
    """The better of two ways to give a row's day, week or month."""
    chosen = comparison.chosen
    other = comparison.other
    if not comparison.agree():
        either_could_be_meant = len(other.names) == 1 and not comparison.other_lacks_year
        _report_disagreement(comparison, report, is_error=either_could_be_meant)
        return chosen
    # Two columns of the same dates settle each other's order of day and month.
    order_is_open = chosen.unit == "day" and request.dayfirst is None
    other_is_unambiguous = all(len(date_readings(stamp)) == 1 for stamp in comparison.other_stamps)
    if order_is_open and other_is_unambiguous and comparison.other_dates_every_row:
        return other
    return chosen


def _check_days_lie_in_periods(comparison: _DateComparison, report: Report) -> None:
    if not comparison.agree():
        # Where one day has the rows of several periods, the choice decides which rows are summed.
        either_could_be_meant = not comparison.chosen_determines_other and not comparison.other_lacks_year
        _report_disagreement(comparison, report, is_error=either_could_be_meant)


def _report_disagreement(comparison: _DateComparison, report: Report, *, is_error: bool) -> None:
    chosen_names = comparison.chosen.names
    other_names = comparison.other.names
    fault = f"The columns {listed(chosen_names)} and {listed(other_names)} hold different dates"
    advice = f'Say which the counts belong to, as in date="{chosen_names[-1]}" or date="{other_names[-1]}".'
    if is_error:
        raise DataError(f"{fault}. {advice}")
    report.warn(f"{fault}, and {listed(chosen_names)} was used. {advice}")
