"""The shape of the table in a file, from its first rows: its header, its dates, and which rows are data."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from ..._errors import DataError, suggestion
from . import _numbers
from ._cells import Row, has_numbers, is_date, is_whole_number, rows, separator_of
from ._clocks import DATE_NAME, Clock, clock_of, find_clocks, may_be_period, may_be_stamp, names_a
from ._request import Request

TOTAL = re.compile(r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|gesamt|insgesamt|ensemble)\b", re.IGNORECASE)
_NOTE = re.compile(r"[#*†(\[]|(sources?|notes?|data|updated|last|copyright)\b|©|[^\d]*:", re.IGNORECASE)
_SAMPLE = 300  # rows in which to look for the header, and from which to tell what a column holds


@dataclass(frozen=True, eq=False)
class Layout:
    """`clocks` are the ways in which columns give dates. With dates as `headings`, the one clock reads those."""

    separator: str
    header_line: int
    header: list[str]
    names: list[str]
    clocks: list[Clock]
    headings: list[str]
    whole: list[str]  # the columns that begin with plain integers
    cases: bool  # whether a row is one case, and so needs no numbers

    @cached_property
    def dated(self) -> list[str]:
        """The columns that hold dates or their parts."""
        return [] if self.headings else list(dict.fromkeys(name for clock in self.clocks for name in clock.columns))

    @cached_property
    def places(self) -> list[int]:
        """Where the dates are: under which headings, or in which columns of the first clock."""
        place = {name: j for j, name in enumerate(self.names)}
        return [place[name] for name in self.headings or self.clocks[0].columns]

    def is_data(self, cells: list[str]) -> bool:
        """Rows with numbers are data, dated or not, unless they are plainly a note or the sum of the others."""
        width = len(self.names)
        if cells == self.header[-len(cells) :] and len(cells) >= width - 1:
            return False
        if self.headings:
            return _is_wide_data(cells, self.places[0], width)
        if max(self.places) < len(cells) and self.clocks[0].stamp([cells[j] for j in self.places]):
            return has_numbers(cells) or not _is_note(cells, width)
        filled = has_numbers(cells) or (self.cases and len(cells) == width and 2 * sum(map(bool, cells)) >= width)
        return filled and not _is_note(cells, width) and not any(map(TOTAL.match, cells))

    def is_other_header(self, cells: list[str]) -> bool:
        """Another header among the data would put its rows under the wrong names or dates."""
        under = [cells[j] for j in self.places if j < len(cells) and cells[j]]
        first = self.places[0]
        if "".join(cells).casefold() == "".join(self.header).casefold():
            return False
        if self.headings:
            spelt = not all(map(str.isdecimal, under)) or cells[:first] == self.header[:first]
            return len(under) > 1 and spelt and all(map(may_be_stamp, under))
        named = bool(under) and (under[0] == self.header[first] or bool(DATE_NAME.search(under[0])))
        return named and sum(map(bool, cells)) > 1 and not has_numbers(cells) and not _is_note(cells, len(self.names))


def _is_note(cells: Sequence[str], width: int) -> bool:
    """A comment or a source, which may well have a year or a date in it."""
    text = next(filter(None, cells))
    return bool(_NOTE.match(text)) and (len(cells) != width or text[0] == "#" or ":" in text)


def _is_wide_data(cells: Sequence[str], first: int, width: int) -> bool:
    """A row with counts, or a place whose counts are all missing; not a row of units or a footnote."""
    if has_numbers(cells[first:]):
        return 2 * len(cells) > width or not _is_note(cells, width)
    labels = [cell for cell in cells[:first] if cell == "NA" or not _numbers.is_missing(cell)]
    blank = len(cells) >= width and all(map(_is_blank, cells[first:]))
    return blank and bool(labels) and any(cells[1:]) and not any(map(_NOTE.match, labels))


def _is_blank(cell: str) -> bool:
    return _numbers.is_missing(cell) or _numbers.is_withheld(cell)


def _wide_header(sample: Sequence[Row], is_heading: Callable[[str], bool]) -> int | None:
    """The first row with dates side by side, and numbers under them."""
    for index, (_, cells) in enumerate(sample[:_SAMPLE]):
        places = [j for j, cell in enumerate(cells) if is_heading(cell)]
        if len(places) < 2 or 2 * len(places) <= places[-1] - places[0] + 1 or has_numbers(cells[: places[0]]):
            continue
        below = [row for _, row in sample[index + 1 : index + 6]]
        under = [row[j] for row in below for j in places if j < len(row) and row[j]]
        counts = [cell for cell in under if not is_date(cell) and (_numbers.readings(cell) or _is_blank(cell))]
        # Two or three dates may be a title's "from … to …", over a table that has dates of its own.
        titled = len(places) < 4 and 2 * sum(any(map(is_date, row)) for row in below) >= len(below)
        if 2 * len(counts) > len(under) and not titled:
            return index
    return None


def _is_names(cells: Sequence[str]) -> bool:
    """Groups may be named by numbers, but a row that has them beside a broken date is not a header."""
    return not any(map(is_date, cells)) and (not has_numbers(cells) or any(map(DATE_NAME.search, cells)))


def _dated_header(found: Sequence[Row], least: int) -> int | None:
    """The fullest row of names above the first row with a date. A row has `least` cells or more."""
    sample = [cells for _, cells in found[:_SAMPLE]]
    dated = Counter(j for cells in sample for j, cell in enumerate(cells) if is_date(cell) and len(cells) >= least)
    if not dated or len(found) < 2:
        return None
    column = max(dated, key=lambda j: (dated[j], -j))
    data = [k for k, cells in enumerate(sample) if len(cells) >= max(column + 1, least) and is_date(cells[column])]
    # A date with a label beside it, such as the day of the last update, is part of the title.
    first = next((k for k in data if has_numbers(sample[k])), data[0])

    def fitness(k: int) -> tuple[int, bool, int]:
        cells = sample[k]
        named = len(cells) > column and len(cells[column]) < 30 and bool(DATE_NAME.search(cells[column]))
        return sum(map(bool, cells[: len(sample[first])])) - (len(cells) > len(sample[first])), named, k

    above = [k for k in range(first) if _is_names(sample[k]) and len(sample[k]) >= least]
    return max(above, key=fitness, default=None)


def _undated_header(found: Sequence[Row]) -> int | None:
    """The fullest row of names above the first rows of numbers."""
    sample = [cells for _, cells in found[:_SAMPLE]]
    numeric = [k for k, cells in enumerate(sample) if has_numbers(cells) and not _is_names(cells)]
    width = max(Counter(len(sample[k]) for k in numeric).items(), key=lambda item: item[::-1], default=(0, 0))[0]
    first = next((k for k in numeric if len(sample[k]) == width and _is_names(sample[k - 1]) and k), 1)
    above = [k for k in range(min(first, len(sample))) if _is_names(sample[k])]
    return max(above, key=lambda k: (sum(map(bool, sample[k])), k), default=None)


def _names(cells: Sequence[str]) -> list[str]:
    return [" ".join(cell.split()) or f"column {j + 1}" for j, cell in enumerate(cells)]


def _spread(body: Sequence[Row], header: list[str], cases: bool) -> list[list[str]]:
    """Rows from all over the table, without its titles and notes."""
    spread = [cells for _, cells in body[:: max(1, len(body) // _SAMPLE)] if cells != header]
    data = [cells for cells in spread if cases or has_numbers(cells) or any(map(may_be_stamp, cells))]
    data = [cells for cells in data if not _is_note(cells, len(header))] or data
    return [cells for cells in data if not any(map(TOTAL.match, cells))] or data


def _long(found: Sequence[Row], request: Request) -> tuple[int, list[Clock]] | None:
    for top in dict.fromkeys([_dated_header(found, 2 - request.count), _undated_header(found)]):
        if top is not None:
            header = found[top][1]
            sample = _spread(found[top + 1 :], header, request.count)
            # Many undated rows, such as footnotes, must not outvote the dated ones.
            dated = [cells for cells in sample if any(map(may_be_period, cells))]
            for part in (dated, sample) if 2 * len(dated) > len(sample) else (sample, dated):
                if clocks := find_clocks(_names(header), part, request):
                    return top, clocks
    return None


def _no_dates(found: Sequence[Row]) -> DataError:
    if len(found) < 2:
        return DataError("It has no rows of data.")
    if any(map(is_date, found[0][1])) and any(map(is_date, found[1][1])) and len(found[1][1]) > 1:
        return DataError(f"There is no row of column names above the data, which begin on line {found[0][0]}. Add one.")
    line, cells = found[min(len(found) - 1, 5)]
    shown = f"Line {line} has `{' | '.join(cells)[:80]}`. Dates are written as in 2020-03-31 or 31/03/2020."
    top = _undated_header(found)
    for j, name in enumerate([] if top is None else found[top][1]):
        under = [row[j] for _, row in found[(top or 0) + 1 :][:3] if j < len(row)]
        unit = next((unit for unit in ("day", "week", "month", "year") if names_a(unit, name)), None)
        if unit and under and all(re.fullmatch(r"-?\d{1,4}", cell) for cell in under):
            shown = f"`{name}` holds {unit} numbers ({', '.join(under)}), and no dates."
    serial = any(re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", cell) for cell in cells)
    return DataError(
        f"No dates were found beside counts, in a column or in the header. {shown} "
        + "If a spreadsheet saved them as serial numbers, format the column as dates and save again. " * serial
        + "For a table indexed by time, use pandas.read_csv."
    )


def _with_row_names(found: list[Row], text: str, separator: str) -> list[Row]:
    """R writes a name before each row, and no heading over them."""
    if len(found) < 2:
        return found
    line, header = found[0]
    below = [cells for _, cells in found[1:_SAMPLE]]
    firsts = [cells[0] for cells in below]
    if any(len(cells) != len(header) + 1 for cells in below) or not any(cells[-1] for cells in below):
        return found
    # A separator inside every row's last cell looks the same, but then the first heading is over its own column.
    if len(set(firsts)) < len(firsts) or (DATE_NAME.search(header[0]) and any(map(may_be_stamp, firsts))):
        return found
    quoted = text.lstrip().startswith('"') and f'\n"{firsts[0]}"' in text
    if quoted or (len(header) > 1 and (separator in " \t" or all(map(str.isdecimal, firsts)))):
        return [(line, ["", *header]), *found[1:]]
    return found


def _wide(found: Sequence[Row], top: int, request: Request, strict: bool) -> tuple[Clock, list[str]] | None:
    line, header = found[top]
    names = _names(header)
    bare = not strict and request.weeks is not None
    headings = [name for name in names if (may_be_period if strict else may_be_stamp)(name) or (bare and _bare(name))]
    first = names.index(headings[0])
    corner = " ".join(header[:first]) or "the header"
    clock = clock_of(corner, headings, request, across=True)
    if clock is None:
        return None
    headings = [name for name in names[first:] if clock.stamp([name])]
    last = names.index(headings[-1])
    for j, (name, cell) in enumerate(zip(names, header, strict=True)):
        if j >= first and cell and not clock.stamp([name]) and (j < last or re.search(r"\d[-/.]\d", name)):
            raise DataError(f"`{name}` stands among the dates on line {line}, but is not a date.")
    return clock, headings


def _bare(cell: str) -> bool:
    return cell.isdecimal() and len(cell) <= 2


def _shape(found: Sequence[Row], request: Request) -> tuple[int, list[Clock], list[str]]:
    """The header's row, the clocks, and the headings that are dates. Surer readings are tried first."""
    top = None if request.count else _wide_header(found, may_be_period)
    if top is not None and (wide := _wide(found, top, request, strict=True)):
        return top, [wide[0]], wide[1]
    if long := _long(found, request):
        return *long, []
    top = _wide_header(found, may_be_stamp)
    if top is None and request.weeks:
        top = _wide_header(found[:6], _bare) if not has_numbers(found[0][1][:1]) else None
        top = top if top is not None and not any(_is_names(cells) and cells[1:] for _, cells in found[:top]) else None
    if top is not None and (wide := _wide(found, top, request, strict=False)):
        if request.count:
            raise DataError("It has dates as columns, so its rows are not cases. Leave out count=True.")
        return top, [wide[0]], wide[1]
    raise _no_dates(found)


def find_layout(text: str, request: Request, separator: str | None) -> tuple[Layout, list[Row]]:
    """The layout of the table that begins in `text`, and the rows above its header."""
    if re.match(r"\s*(<!doctype|<html|<\?xml|\{\s*\"|\[\s*\{)", text, re.IGNORECASE):
        raise DataError("It is a web page, XML or JSON, not a table. Use the address of the raw CSV file.")
    hint = re.match(r'\s*"?sep=(.)"?[,;\t]*\n', text)
    separator = separator or (hint[1] if hint else separator_of(text))
    found = _with_row_names(list(itertools.islice(rows(text, separator), bool(hint), 10 * _SAMPLE)), text, separator)
    if not found:
        raise _no_dates(found)
    top, clocks, headings = _shape(found, request)
    line, header = found[top]
    names = _names(header)
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(f"The header on line {line} has `{name}` {count} times. Give each column its own name.")
    if request.date is not None and not headings and request.date not in clocks[0].columns:
        dated = dict.fromkeys(name for clock in clocks for name in clock.columns)
        raise DataError(f"`{request.date}` is not a column of dates{suggestion(request.date, dated)}")
    sample = [cells for _, cells in found[top + 1 : top + _SAMPLE] if len(cells) >= len(names)]
    whole = [name for j, name in enumerate(names) if sample and all(is_whole_number(cells[j]) for cells in sample)]
    return Layout(separator, line, header, names, clocks, headings, whole, request.count), found[:top]
