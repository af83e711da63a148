"""The rows of data in a file, gathered block by block so that memory follows the rows that are picked."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._errors import DataError
from ..._interrupts import check_interrupt
from ._cells import Row, combinations, rows, tidy_block, trimmed
from ._layout import Layout, find_layout
from ._request import Request, listed, spellings

# Rows that are not picked still show how the file writes its dates and numbers, and which values `where` could name.
# So the first block is kept whole, and of the others a few rows and the first with each new date or label.
_WITNESSES = 50
_MOST_DISTINCT = 50_000


@dataclass(frozen=True, eq=False)
class Table:
    """`cells` are by line number: text as categories, or integers. They include every row that `where` picks."""

    cells: pd.DataFrame
    layout: Layout


class _Gatherer:
    def __init__(self, layout: Layout, request: Request) -> None:
        self._layout = layout
        self._request = request
        headings = set(layout.headings)
        self._wanted = request.wanted([name for name in layout.names if name not in headings])
        self._watched = list(dict.fromkeys([*layout.dated, *(name for name, _ in self._wanted)]))
        whole = set(layout.whole) - set(self._watched)
        self._whole = [j for j, name in enumerate(layout.names) if name in whole]
        self._needed = max(j for j, cell in enumerate(layout.header) if cell) + 1
        self._seen: dict[str, set[str]] = defaultdict(set)
        self._matching: list[set[str]] = [set() for _ in self._wanted]
        self._parts: list[pd.DataFrame] = []
        self._other_header: int | None = None
        self._overhang: list[Row] = []  # the first row with cells past the last heading
        self._all_overhang = True
        self.skipped: list[Row] = []

    def add(self, text: str, line: int) -> None:
        """Take in a block that begins on `line`."""
        frame = self._quickly(text, line)
        if frame is None:
            frame = self._carefully(list(rows(text, self._layout.separator, line)))
        if len(frame):
            frame = self._sifted(frame) if self._wanted else frame
            self._parts.append(pd.DataFrame({name: trimmed(column) for name, column in frame.items()}))

    def _quickly(self, text: str, line: int) -> pd.DataFrame | None:
        """A block of nothing but data, or None."""
        layout = self._layout
        plain = self._needed == len(layout.names) and self._other_header is None
        frame = tidy_block(text, layout.separator, len(layout.names), self._whole) if plain else None
        if frame is None:
            return None
        frame = frame.set_axis(layout.names, axis=1).set_axis(pd.RangeIndex(line, line + len(frame)))
        for name in self._watched:
            frame[name] = trimmed(frame[name])
        if layout.headings:
            # A later header of dates such as 20200315 would pass for a row of counts.
            counts = (frame[layout.headings].dtypes == np.int64).all() and not layout.headings[0].isdecimal()
            return frame if counts else None
        dates = frame[list(layout.clocks[0].columns)]
        distinct = dates.iloc[combinations(dates)[1]].to_numpy()
        return frame if all(map(layout.clocks[0].stamp, distinct)) else None

    def _carefully(self, found: Sequence[Row]) -> pd.DataFrame:
        layout = self._layout
        data: list[Row] = []
        for line, cells in found:
            kept = layout.is_data(cells)
            if kept and self._other_header is not None:
                raise DataError(
                    f"A second table begins on line {self._other_header}, under another header. "
                    "Give it a file of its own."
                )
            if (data or self._parts) and (layout.headings or not kept) and layout.is_other_header(cells):
                self._other_header = self._other_header or line
                kept = False
            if not kept:
                self.skipped.append((line, cells[:4]))
                continue
            if len(cells) < self._needed or any(cells[len(layout.names) :]):
                raise self._wrong_width(line, cells)
            if not any(cells[self._needed :]):
                self._all_overhang = False
            elif not self._overhang:
                self._overhang.append((line, cells))
            data.append((line, (cells + [""] * len(layout.names))[: len(layout.names)]))
        return pd.DataFrame([cells for _, cells in data], [line for line, _ in data], layout.names, dtype=object)

    def _wrong_width(self, line: int, cells: list[str]) -> DataError:
        cause = f"Put quotation marks round any cell that contains `{self._layout.separator}`."
        cause = cause if len(cells) > self._needed else "Is the file cut short? Missing values need their separators."
        return DataError(
            f"Line {line} has {len(cells)} cells, but the header on line {self._layout.header_line} has "
            f"{self._needed}. {cause}"
        )

    def _sifted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows that `where` may pick, and the witnesses."""
        picked = np.ones(len(frame), dtype=bool)
        witness = np.zeros(len(frame), dtype=bool)
        witness[:: max(1, len(frame) // _WITNESSES) if self._parts else 1] = True
        for name in self._watched:
            column = frame[name] = trimmed(frame[name])
            new = [text for text in column.cat.categories.tolist() if text not in self._seen[name]]
            shown = new if len(self._seen[name]) < _MOST_DISTINCT else []
            self._seen[name].update(shown)
            for (key, values), matching in zip(self._wanted, self._matching, strict=True):
                if key == name:
                    found = [text for value in values for text in spellings(value, new, every=True)]
                    matching.update(found)
                    shown = shown + found
                    picked &= column.isin(matching).to_numpy()
            if shown:
                witness |= (column.isin(shown) & ~column.duplicated()).to_numpy()
        kept = frame[picked | witness]
        return kept.assign(**{name: kept[name].cat.remove_unused_categories() for name in self._watched})

    def cells(self) -> pd.DataFrame:
        if not self._parts:
            raise DataError("It has no rows of data.")
        names = self._layout.names
        # A header may end in a separator. Cells under that are data only if every row has them.
        if self._overhang and not self._all_overhang:
            raise self._wrong_width(*self._overhang[0])
        names = names if self._overhang else names[: self._needed]
        lines = np.concatenate([part.index for part in self._parts])
        frame = pd.DataFrame({name: _joined([part[name] for part in self._parts]) for name in names}).set_axis(lines)
        first = frame[names[0]]
        unnamed = not self._layout.header[0] and names[0] not in self._layout.dated
        if unnamed and (first.dtype == np.int64 or all(map(str.isdecimal, first.cat.categories))):
            self._request.note("The first column has no heading and numbers the rows, so it was left out.")
            return frame.iloc[:, 1:]
        return frame


def _joined(parts: Sequence[pd.Series]) -> np.ndarray | pd.Categorical:
    if all(part.dtype == np.int64 for part in parts):
        return np.concatenate(parts)
    texts = [trimmed(part.astype(str).astype(object)) if part.dtype == np.int64 else part for part in parts]
    return pd.api.types.union_categoricals(texts)


def _after_header(text: str, layout: Layout) -> tuple[str, int]:
    """The text below the header, which may have line ends inside its cells, and the line on which that begins."""
    following = next((line for line, _ in rows(text, layout.separator) if line > layout.header_line), None)
    return ("", 0) if following is None else (text.split("\n", following - 1)[-1], following)


def read_table(blocks: Iterator[str], request: Request, separator: str | None = None) -> Table:
    """The table in a text. What stands round it is noted."""
    first = next(blocks, "")
    layout, above = find_layout(first, request, separator)
    gatherer = _Gatherer(layout, request)
    body, line = _after_header(first, layout)
    for text in itertools.chain([body], blocks):
        check_interrupt()
        gatherer.add(text, line)
        line += text.count("\n")
    cells = gatherer.cells()
    if skipped := above + gatherer.skipped:
        shown = (f"{line}: {' '.join(filter(None, row))}" for line, row in skipped)
        request.note(f"These lines are not data, and were skipped: {listed(shown)}.")
    return Table(cells, layout)
