"""Which columns say when a row is from: a date, a week, a month, or their parts side by side.

Each way gives a row a stamp: a date as written, `2021-W03` for a week, or `2021-03` for a month.
A stamp with no year has `NO_YEAR` in its place.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from . import _dates, _numbers
from ._request import Request

NO_YEAR = "????"
LEAP_YEAR = "2020"  # which has a 29 February and, in both systems, a week 53
DATE_NAME = re.compile(r"date|datum|^data$|fecha|jour|^day$|^dia$|^tag$|week|month|^time", re.IGNORECASE)
_WORDS = {
    "year": "year|yr|jahr|année|annee|año|anio|ano|anno|jaar",
    "month": "month|monat|mois|mes|mês|mese|maand",
    "week": "week|wk|kw|woche|semaine|semana|settimana",
    "day": "day|date|tag|jour|día|dia|giorno|dag",
}
_QUALIFIER = "(?:mmwr|iso|cdc|epi[a-z]*|calendar|kalender|melde|report(?:ing)?|year|jahr)?"
_PARTS = {part: re.compile(rf"\b{_QUALIFIER}(?:{words})s?(?:num|nummer|no)?\b") for part, words in _WORDS.items()}
_COUNTED = re.compile(
    r"\d|\b(per|this|last|past|prev\w*|since|in|new|total|count|rate|cases|deaths|weeks|months|days)\b"
)
_WEEK_MARK = r"(?:week|wk|kw|ew|se|w|s|woche|semaine|semana)\.? ?"
_YEAR_AND_NUMBER = re.compile(r"(?P<y>(?:19|20)\d\d)(?:[-/_. ](?=\d)|(?=\d\d$))(?P<n>\d\d?)")
_NUMBER_AND_YEAR = re.compile(r"(?P<n>\d\d?)[-/. ](?P<y>(?:19|20)\d\d)")
_MARKED_WEEKS = (
    re.compile(rf"(?P<y>\d{{4}})[-/_,]? ?{_WEEK_MARK}(?P<n>\d\d?)"),
    re.compile(rf"{_WEEK_MARK}(?P<n>\d\d?)(?:(?:[-/_,] ?| )(?P<y>\d{{4}}))?"),
)


def words(heading: str) -> str:
    """A heading in lower case, with its words apart: `ConfirmedCases` and `confirmed_cases` alike."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})|[\W_]+", " ", heading)
    return apart.lower().strip()


def names_a(part: str, heading: str) -> bool:
    return any(_PARTS[part].search(text) for text in (words(heading), words(heading.lower())))


def _numbers_a(part: str, heading: str) -> bool:
    """Whether small numbers under a heading are its weeks or months, and not what was counted in them."""
    return names_a(part, heading) and not _COUNTED.search(words(heading))


def _numbered(text: str) -> tuple[str, int] | None:
    """The year and the number in 2021-03, 202103 or 3/2021, which only a heading makes a week or a month."""
    match = _YEAR_AND_NUMBER.fullmatch(text) or _NUMBER_AND_YEAR.fullmatch(text)
    return (match["y"], int(match["n"])) if match and 1 <= int(match["n"]) <= 53 else None


def _small(text: str, most: int) -> int | None:
    """A whole number from 1 to `most`, also as pandas writes it in a column with gaps."""
    match = re.fullmatch(r"(\d\d?)(?:\.0)?", text)
    return int(match[1]) if match and 1 <= int(match[1]) <= most else None


def _marked_week(text: str) -> tuple[str, int] | None:
    match = next(filter(None, (pattern.fullmatch(text.lower()) for pattern in _MARKED_WEEKS)), None)
    return (match["y"] or NO_YEAR, int(match["n"])) if match and 1 <= int(match["n"]) <= 53 else None


def _week(text: str) -> str:
    number = _small(text, 53)
    found = (NO_YEAR, number) if number else _numbered(text) or _marked_week(text)
    return f"{found[0]}-W{found[1]:02}" if found else ""


def _month(text: str) -> str:
    if number := _small(text, 12) or _dates.month_named(text.lower().rstrip(".")):
        return f"{NO_YEAR}-{number:02}"
    if found := _numbered(text):
        return f"{found[0]}-{found[1]:02}" if found[1] <= 12 else ""
    if match := re.fullmatch(r"([^\W\d]+)\.?[-/ ']+(\d\d)", text):
        number = _dates.month_named(match[1].lower())
        return f"{match[1]} 1 {match[2]}" if number else ""
    return text if _dates.readings(text) and _dates.last_day(text) else ""


def _day_and_month(text: str) -> str:
    mark = next((mark for mark in "/.-" if mark in text and not re.search(r"[^\W\d]", text)), " ")
    whole = f"{text.rstrip('.')}{mark}{NO_YEAR}"
    return whole if re.search(r"\d", text) and _dates.readings(whole.replace(NO_YEAR, LEAP_YEAR)) else ""


@lru_cache(maxsize=65_536)
def _stamp(roles: tuple[str, ...], texts: tuple[str, ...]) -> str:
    if roles[0] == "year":
        year = texts[0].removesuffix(".0")
        rest = _stamp(roles[1:], texts[1:])
        if NO_YEAR not in rest or not re.fullmatch(r"(1[5-9]|2[01])\d\d", year):
            return ""
        stamp = rest.replace(NO_YEAR, year)
        return stamp if roles[1] == "week" or _dates.readings(stamp) else ""
    if roles == ("month", "day"):
        month = _month(texts[0])
        day = _small(texts[1], 31)
        stamp = f"{month}-{day:02}" if month and day else ""
        return stamp if _dates.readings(stamp.replace(NO_YEAR, LEAP_YEAR)) else ""
    if roles == ("date",):
        return texts[0] if _dates.readings(texts[0]) else ""
    return {"week": _week, "month": _month, "day and month": _day_and_month}[roles[0]](texts[0])


@dataclass(frozen=True)
class Clock:
    """The `columns` that date a row, with what each holds. `unsure` says that its months could be weeks."""

    columns: tuple[str, ...]
    roles: tuple[str, ...]
    unsure: bool = False

    def stamp(self, texts: Sequence[str]) -> str:
        """Empty if the cells are no date."""
        return _stamp(self.roles, tuple(texts))

    @property
    def unit(self) -> str:
        return self.roles[-1] if self.roles[-1] in ("week", "month") else "day"


def may_be_period(text: str) -> bool:
    """Whether a heading is a date, or a year and a number that could be a week."""
    return bool(_dates.readings(text) or (not text.isdecimal() and _numbered(text)))


def may_be_stamp(text: str) -> bool:
    """Whether a heading could be a date, a week or a month, given what it lacks."""
    named = re.search(r"[^\W\d]|/|^\d\d\.\d\d\.$", text) and (_month(text) or _day_and_month(text))
    return bool(may_be_period(text) or _numbered(text) or _marked_week(text) or named)


def _most(found: Sequence[object], texts: Sequence[str]) -> bool:
    # A count of twenty million can spell a date, but a whole column of them hardly does.
    return sum(map(bool, found)) >= max(1, len(texts) * (0.9 if all(map(str.isdecimal, texts)) else 0.5))


def _is_season(texts: Sequence[str]) -> bool:
    """2009-10 and 2010-11 are winters, though they spell October and November."""
    pairs = [re.fullmatch(r"(\d{4})[-/](\d\d)", text) for text in texts]
    return all(pair and (int(pair[1]) + 1) % 100 == int(pair[2]) for pair in pairs)


def _may_be_season(name: str, texts: Sequence[str]) -> bool:
    return _is_season(texts) and not names_a("week", name) and not names_a("month", name)


def clock_of(name: str, texts: Sequence[str], request: Request, *, across: bool = False) -> Clock | None:
    """How one column gives dates, if it does, from its filled cells. With `across` they are a row of headings."""

    def clock(role: str, unsure: bool = False) -> Clock:
        return Clock((name,), (role,), unsure)

    weekly = names_a("week", name)
    monthly = names_a("month", name)
    named = across or weekly or monthly or name == request.date or bool(DATE_NAME.search(name))
    numbered = [_numbered(text) for text in texts]
    if _most(numbered, texts) and (
        named or request.weeks or _most([re.fullmatch(r"\d{4}-\d\d", text) for text in texts], texts)
    ):
        if _is_season(texts) and (len(set(texts)) > 1 or "season" in words(name)):
            return None
        months = all(found[1] <= 12 for found in numbered if found)
        if request.weeks or not months or (weekly and not monthly):
            # One 13 among months is a slip, which is refused as such.
            return clock("month" if monthly and not weekly and not months and not request.weeks else "week")
        return clock("month", unsure=weekly or not monthly)
    marked = [_marked_week(text) for text in texts]
    if _most(marked, texts) and (named or all(found[0] != NO_YEAR for found in marked if found)):
        return clock("week")
    if _most([_dates.readings(text) for text in texts], texts):
        return clock("date")
    if (across or _numbers_a("week", name)) and 2 * sum(bool(_week(text)) for text in texts) > len(texts):
        return clock("week")
    months_found = [_month(text) for text in texts]
    if _most(months_found, texts) and (_numbers_a("month", name) or not any(map(_numbers.readings, texts))):
        # Jan-21 is a month beside Feb-21, and a day beside Jan-22.
        order = [text[:3] for text in dict.fromkeys(texts)]
        stepping = len(order) > 1 and all(map(str.__ne__, order, order[1:]))
        if monthly or (named and stepping and (request.year is None or all(map(str.isalpha, texts)))):
            return clock("month")
    spelt = not any(map(_numbers.readings, texts))
    days = [_day_and_month(text) for text in texts]
    if _most(days, texts) and (named or (spelt and any(re.search(r"[^\W\d]", text) for text in texts))):
        return clock("day and month") if spelt or request.year is not None or texts[0].endswith(".") else None
    return None


def _joined(singles: Sequence[Clock], columns: dict[str, list[str]]) -> Iterator[Clock]:
    """Clocks of several columns: a day beside its month, and a year beside whatever lacks one."""

    def holding(part: str, pattern: str) -> list[str]:
        return [
            name
            for name, texts in columns.items()
            if _numbers_a(part, name) and _most([re.fullmatch(pattern, text) for text in texts], texts)
        ]

    def likeness(name: str, clock: Clock) -> tuple[int, int]:
        """`MMWR Year` belongs with `MMWR Week`, and otherwise the nearest column does."""
        shared = set(words(name).split()) & set(words(clock.columns[-1]).split())
        return len(shared), -abs(list(columns).index(name) - list(columns).index(clock.columns[0]))

    for clock in singles:
        partial = any(NO_YEAR in clock.stamp([text]) for text in columns[clock.columns[0]])
        # `Day of week` and `first day ill` are not days of the month beside `month`.
        days = [name for name in holding("day", r"(0?[1-9]|[12]\d|3[01])(\.0)?") if not names_a("week", name)]
        days = [name for name in days if len(words(name).split()) <= len(words(clock.columns[0]).split())]
        if clock.unit == "month" and days:
            day = max(days, key=lambda name: likeness(name, clock))
            clock = Clock((*clock.columns, day), ("month", "day"))
        years = holding("year", r"(1[5-9]|2[01])\d\d(\.0)?")
        if partial and years:
            year = max(years, key=lambda name: likeness(name, clock))
            clock = Clock((year, *clock.columns), ("year", *clock.roles))
        yield clock


def find_clocks(names: Sequence[str], rows: Sequence[Sequence[str]], request: Request) -> list[Clock]:
    """Every way in which the columns date `rows`, the likeliest first."""
    columns = {
        name: [cells[j] for cells in rows if j < len(cells) and not _numbers.is_missing(cells[j])]
        for j, name in enumerate(names)
    }
    singles = [clock for name, texts in columns.items() if texts and (clock := clock_of(name, texts, request))]
    # A lone season spells a month, and says less than any other clock does.
    others = [clock for clock in singles if not _may_be_season(clock.columns[0], columns[clock.columns[0]])]
    stamps = {}
    for clock in _joined(others or singles, columns):
        places = [names.index(name) for name in clock.columns]
        stamps[clock] = [clock.stamp([cells[j] for j in places]) for cells in rows if max(places) < len(cells)]

    def rank(clock: Clock) -> tuple[bool, bool, bool, int, int]:
        found = list(filter(None, stamps[clock]))
        yearless = any(NO_YEAR in stamp for stamp in found)
        fineness = ("day", "week", "month").index(clock.unit)
        return request.date not in clock.columns, yearless, clock.roles != ("date",), fineness, -len(found)

    return sorted((clock for clock in stamps if any(stamps[clock])), key=rank)
