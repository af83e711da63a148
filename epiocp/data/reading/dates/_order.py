"""The order of day and month in dates such as 01/02/2020, settled for a whole column at once.

Throughout, `lines` has each distinct date as written, with the line on which it first appears, in the file's order.
"""

from __future__ import annotations

import datetime as dt
import itertools
from collections.abc import Iterable, Mapping

from ...._errors import DataError
from ..cells._dates import MONTHS_IN_YEAR, Order, date_readings

# 20/03/11, 20/03/12 and so on are days apart with the year first, and years apart otherwise. Dates that lie this many
# times closer together with the year first seem to be written so.
_YEAR_FIRST_CLOSENESS = 20
_USUAL_ORDERS: tuple[Order, ...] = ("day", "month")


def read_in_one_order(lines: Mapping[str, int], dayfirst: bool | None) -> dict[str, dt.date]:
    """The date of each text. Those whose spelling leaves a choice are all read in the same order."""
    fixed = {text: date_readings(text)["any"] for text in lines if "any" in date_readings(text)}
    undecided = {text: line for text, line in lines.items() if text not in fixed}
    if not undecided:
        return fixed
    order = _only_possible_order(undecided) if dayfirst is None else _requested_order(undecided, dayfirst=dayfirst)
    dates = fixed | {text: date_readings(text)[order] for text in undecided}
    _check_not_swapped(lines, dates, fixed)
    return dates


def _requested_order(lines: Mapping[str, int], *, dayfirst: bool) -> Order:
    order: Order = "day" if dayfirst else "month"
    if misfit := _first_misfit(lines, order):
        raise DataError(f"With dayfirst={dayfirst}, {_located(misfit, lines)} is not a date.")
    return order


def _only_possible_order(lines: Mapping[str, int]) -> Order:
    misfits = {order: _first_misfit(lines, order) for order in _USUAL_ORDERS}
    possible = [order for order in _USUAL_ORDERS if not misfits[order]]
    if _seem_to_begin_with_year(lines, possible):
        raise DataError(
            f"{_located(next(iter(lines)), lines)} seems to begin with a year of two digits. Write the year in full, "
            "or pass `dayfirst=` if the year is at the end."
        )
    if not possible:
        raise DataError(
            f"The dates are in two orders: {_located(misfits['month'], lines)} cannot have the month first, and "
            f"{_located(misfits['day'], lines)} cannot have the day first. Write them all one way, best as 2020-03-31."
        )
    if len(possible) > 1:
        _check_orders_agree(lines)
    return possible[0]


def _first_misfit(texts: Iterable[str], order: Order) -> str:
    """The first text that is no date in this order, or "" if all are."""
    return next((text for text in texts if order not in date_readings(text)), "")


def _located(text: str, lines: Mapping[str, int]) -> str:
    return f"`{text}` on line {lines[text]}"


def _seem_to_begin_with_year(lines: Mapping[str, int], other_orders: list[Order]) -> bool:
    if _first_misfit(lines, "year"):
        return False
    span = _span(lines, "year")
    return all(span < _span(lines, order) / _YEAR_FIRST_CLOSENESS for order in other_orders)


def _span(texts: Iterable[str], order: Order) -> dt.timedelta:
    dates = [date_readings(text)[order] for text in texts]
    return max(dates) - min(dates)


def _check_orders_agree(lines: Mapping[str, int]) -> None:
    for text in lines:
        readings = date_readings(text)
        if readings["day"] != readings["month"]:
            raise DataError(
                f"The order of day and month is ambiguous, because every day is 12 or less: {_located(text, lines)} is "
                f"{readings['day']} with dayfirst=True, and {readings['month']} with dayfirst=False. "
                "Pass one of the two."
            )


def _check_not_swapped(lines: Mapping[str, int], dates: Mapping[str, dt.date], fixed: Mapping[str, dt.date]) -> None:
    """A spreadsheet set to the other order converts days up to 12, wrongly, and leaves the later ones as text.

    The signs are that just those days are in a `fixed` spelling, and that swapping them back makes the dates jump less.
    """
    early_days = {text for text, date in dates.items() if date.day <= MONTHS_IN_YEAR}
    if not fixed or early_days != set(fixed):
        return
    swapped = {text: date.replace(month=date.day, day=date.month) for text, date in fixed.items()}
    if _total_jump(lines, {**dates, **swapped}) < _total_jump(lines, dates):
        text = next(text for text in fixed if swapped[text] != fixed[text])
        raise DataError(
            f"{_located(text, lines)} seems to stand for {swapped[text]}: the days up to 12 are written "
            "differently from the rest, as when a spreadsheet has swapped day and month. Use the original file."
        )


def _total_jump(texts: Iterable[str], dates: Mapping[str, dt.date]) -> int:
    """The days from each date to the next, added up."""
    return sum(abs((dates[later] - dates[earlier]).days) for earlier, later in itertools.pairwise(texts))
