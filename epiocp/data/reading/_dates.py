"""Dates as people write them, with the order of day and month settled for a whole column at once."""

from __future__ import annotations

import datetime as dt
import itertools
import re
from collections.abc import Mapping
from functools import lru_cache

from ..._errors import DataError

# English, French, Spanish, Portuguese, Italian and German. Three letters or more of a name stand for it.
_MONTHS = (
    "january janvier enero janeiro gennaio januar", "february février fevrier febrero fevereiro febbraio februar",
    "march mars marzo março märz mrz", "april avril abril aprile", "may mai mayo maio maggio",
    "june juin junio junho giugno juni", "july juillet julio julho luglio juli", "august août aout agosto",
    "september septembre septiembre setembro settembre", "october octobre octubre outubro ottobre oktober",
    "november novembre noviembre novembro", "december décembre decembre diciembre dezembro dicembre dezember",
)  # fmt: skip
_CLOCK = re.compile(
    r"(?:t|,?\s+(?:at\s+)?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?\s*(?:z|utc|gmt)?(?:[+-]\d\d(?::?\d\d)?)?$"
)
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|de)\b")
_NUMERIC = re.compile(r"(\d{1,4})\s?([-/.])\s?(\d{1,2})\s?\2\s?(\d{1,4})\.?")
_DASH = re.compile(r"\s+(?:-|to|au|al|bis)\s+|[-/]")
# Projections reach a little way ahead, but a year of two digits that lies further off is of the last century.
_YEARS_AHEAD = 2


def _date(year: str, month: str | int, day: str | int) -> dt.date | None:
    if len(year) not in (2, 4):
        return None
    number = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
    try:
        return dt.date(number, int(month), int(day)) if 1500 <= number < 2200 else None
    except (ValueError, OverflowError):
        return None


def month_named(word: str) -> int | None:
    found = [k for k, names in enumerate(_MONTHS, 1) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(word) >= 3 and len(found) == 1 else None


def _orders(text: str) -> Mapping[str, dt.date | None]:
    text = re.sub(r"^x(?=\d+\.\d+\.\d+$)", "", text)  # as R writes a heading that begins with a digit
    if match := _NUMERIC.fullmatch(text):
        a, _, b, c = match.groups()
        if len(a) == 4:
            return {"any": _date(a, b, c)}
        return {"day": _date(c, b, a), "month": _date(c, a, b), "year": _date(a, b, c)}
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)|(\d{4})年(\d+)月(\d+)日", text):
        return {"any": _date(*filter(None, match.groups()))}
    if match := re.fullmatch(r"(\d{4})-?w(\d\d?)", text):
        try:
            return {"any": dt.date.fromisocalendar(int(match[1]), int(match[2]), 1)}
        except ValueError:
            return {}
    if match := re.fullmatch(r"(\d{4})[-m](\d\d)", text):
        return {"any": _date(match[1], match[2], 1)}
    text = _FILLER.sub(" ", text)
    words = re.findall(r"[^\W\d]+", text)
    numbers = re.findall(r"\d+", text)
    month = month_named(words[0]) if len(words) == 1 and not re.search(r"[^\w\s,./-]", text) else None
    if month and len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return {"any": _date(year, month, day)}
    return {"any": _date(numbers[0], month, 1)} if month and [len(n) for n in numbers] == [4] else {}


def _single(text: str) -> dict[str, dt.date]:
    return {order: date for order, date in _orders(text).items() if date}


def _plain(text: str) -> str:
    return _CLOCK.sub("", re.sub("[‐‑–—−]", "-", text.lower().lstrip("'")))


def _range(text: str) -> dict[str, tuple[dt.date, dt.date]]:
    """The first and last day of "2020-03-02 - 2020-03-08", or of "2-8 March 2020", which gives its year once."""
    if len(re.findall(r"\d+", text)) < 3:
        return {}
    for dash in _DASH.finditer(text):
        left = text[: dash.start()].strip()
        right = text[dash.end() :].strip()
        found = {}
        for order, last in _single(right).items() if len(re.findall(r"\w+", right)) > 2 else ():
            if left.isdecimal():
                starts = [_date(str(last.year), last.month, left)] if right[-5:-4] == " " else []
            else:
                mark = next((mark for mark in "./" if mark in left), " ")
                texts = [left, *(f"{left.rstrip('.')}{mark}{last.year - back}" for back in (0, 1))]
                starts = [day for item in texts for key, day in _single(item).items() if key == order]
            if first := next((day for day in starts if day and 0 < (last - day).days <= 366), None):
                found[order] = first, last
        if found:
            # Read in the wrong order, a week lasts for months.
            shortest = min(last - first for first, last in found.values())
            return {order: (first, last) for order, (first, last) in found.items() if last - first == shortest}
    return {}


@lru_cache(maxsize=65_536)
def readings(text: str) -> dict[str, dt.date]:
    """The dates that a cell could mean, by what comes first in it. Empty if it is no date. A range gives its start."""
    if not 6 <= len(text) <= 48:
        return {}
    plain = _plain(text)
    return _single(plain) or {order: first for order, (first, _) in _range(plain).items()}


def last_day(text: str) -> dt.date | None:
    """Where a cell names a range of days or a whole month, the last of them."""
    plain = _plain(text)
    if not (found := _single(plain)):
        return next((last for _, last in _range(plain).values()), None)
    if not re.fullmatch(r"\D*\d{4}([-m]\d\d|\D*)", plain):
        return None
    return (found["any"] + dt.timedelta(31)).replace(day=1) - dt.timedelta(1)


def in_the_past(dates: Mapping[str, dt.date]) -> dict[str, dt.date]:
    """Dates with years of two digits put in the latest century that keeps them together and out of the future."""
    short = {text: date for text, date in dates.items() if str(date.year) not in text}
    years = sorted({date.year % 100 for date in short.values()})
    if not years:
        return dict(dates)
    # The series ends before the longest run of years that it does not have.
    last = max(zip(years, [*years[1:], years[0] + 100], strict=True), key=lambda pair: pair[1] - pair[0])[0]
    limit = dt.date.today().year + _YEARS_AHEAD
    end = limit - (limit - last) % 100
    years_of = {text: end - (end - date.year) % 100 for text, date in short.items()}
    return dict(dates) | {
        text: _date(str(years_of[text]), date.month, date.day) or date for text, date in short.items()
    }


def _check_swaps(lines: Mapping[str, int], dates: Mapping[str, dt.date], fixed: Mapping[str, dt.date]) -> None:
    """A spreadsheet set to the other order converts days up to 12, wrongly, and leaves the later ones as text."""
    if not fixed or any((date.day <= 12) != (text in fixed) for text, date in dates.items()):
        return
    swapped = {text: date.replace(month=date.day, day=date.month) for text, date in fixed.items()}

    def travel(meaning: Mapping[str, dt.date]) -> int:
        return sum(abs((meaning[a] - meaning[b]).days) for a, b in itertools.pairwise(lines))

    if travel({**dates, **swapped}) < travel(dates):
        text = next(text for text in fixed if swapped[text] != fixed[text])
        raise DataError(
            f"`{text}` on line {lines[text]} seems to stand for {swapped[text]}: the days up to 12 are written "
            "differently from the rest, as when a spreadsheet has swapped day and month. Use the original file."
        )


def settle(lines: Mapping[str, int], dayfirst: bool | None) -> dict[str, dt.date]:
    """The date of each text, given the line on which it first appears."""
    fixed = {text: found["any"] for text in lines if "any" in (found := readings(text))}
    if len(fixed) == len(lines):
        return fixed
    dates = fixed | _ordered({text: line for text, line in lines.items() if text not in fixed}, dayfirst)
    _check_swaps(lines, dates, fixed)
    return dates


def _ordered(lines: Mapping[str, int], dayfirst: bool | None) -> dict[str, dt.date]:
    """Dates such as 01/02/2020, all read in one order."""
    options = {text: readings(text) for text in lines}
    open_ = list(lines)
    against = {order: [text for text in open_ if order not in options[text]] for order in ("day", "month", "year")}

    def where(text: str) -> str:
        return f"`{text}` on line {lines[text]}"

    def span(order: str) -> dt.timedelta:
        dates = [options[text][order] for text in open_]
        return max(dates) - min(dates)

    if dayfirst is not None:
        order = "day" if dayfirst else "month"
        if against[order]:
            raise DataError(f"With dayfirst={dayfirst}, {where(against[order][0])} is not a date.")
        return {text: options[text][order] for text in open_}
    possible = [order for order in ("day", "month") if not against[order]]
    if not against["year"] and all(span("year") < span(order) / 20 for order in possible):
        raise DataError(
            f"{where(open_[0])} seems to begin with a year of two digits. Write the year in full, "
            "or pass `dayfirst=` if the year is at the end."
        )
    if not possible:
        raise DataError(
            f"The dates are in two orders: {where(against['month'][0])} cannot have the month first, and "
            f"{where(against['day'][0])} cannot have the day first. Write them all one way, best as 2020-03-31."
        )
    for text in open_:
        day, month = (options[text][order] for order in (possible[0], possible[-1]))
        if day != month:
            raise DataError(
                f"The order of day and month is ambiguous, because every day is 12 or less: {where(text)} is "
                f"{day} with dayfirst=True, and {month} with dayfirst=False. Pass one of the two."
            )
    return {text: options[text][possible[0]] for text in open_}
