"""Rows that are sums of other rows, found by arithmetic. A name such as `Total` only lowers the proof needed."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ._layout import TOTAL
from ._request import Request, listed

_WHOLE = re.compile(
    r"(all|both|tous|todos|ambos|tutti|alle)\b|(world(wide)?|global|overall|national|nacional)$", re.IGNORECASE
)
# The chance of a coincidence below which a row is left out as a total, and that below which it is only named.
_CERTAIN, _LIKELY = 1e-3, 2e-2
# A total that leaves out the unknown cases, or was rounded, is still within this share of half of the sum.
_NEARLY = 0.02
# Among so few rows every subset is tried as the parts of a subtotal. Among more, only rows that stand together.
_FEW, _MANY = 12, 600
_MOST_LAYERS = 5  # ways of dividing the same people


@dataclass(frozen=True, eq=False)
class _Levels:
    """The sum of one column by label and date. Arrays are (labels, dates), with labels in the file's order."""

    sums: np.ndarray
    present: np.ndarray
    complete: np.ndarray  # by date: no cell is missing


def _levels(values: np.ndarray, level: np.ndarray, day: np.ndarray) -> _Levels:
    shape = (level.max() + 1, day.max() + 1)
    cell = level * shape[1] + day
    missing = np.isnan(values)
    sums = np.bincount(cell, np.where(missing, 0, values), shape[0] * shape[1]).reshape(shape)
    present = np.bincount(cell, minlength=sums.size).reshape(shape) > 0
    return _Levels(sums, present, np.bincount(day, missing) == 0)


def _chance(parts: np.ndarray) -> float:
    """Roughly, the chance that a row matches the sum of `parts` by accident: one in its size, on each date.

    Dates on which the parts keep their proportions count once, and dates with a single part not at all.
    """
    parts = parts[:, np.count_nonzero(parts, axis=0) > 1][:, -50:]
    sizes = np.abs(parts).sum(axis=0)
    firsts = np.unique(np.round(parts / sizes, 9), axis=1, return_index=True)[1]
    return float(np.exp(-np.log1p(sizes[firsts]).sum()))


def _grand_total(levels: _Levels, named: np.ndarray) -> tuple[int, int, float] | None:
    """The row that all others add up to, once or in several layers: its number, the layers, and the chance."""
    top = int(np.lexsort((named[: len(levels.sums)], np.abs(levels.sums).sum(axis=1)))[-1])
    sums = levels.sums[:, levels.present[top] & levels.complete & (levels.present.sum(axis=0) > 1)]
    total = sums[top]
    others = np.delete(sums, top, axis=0)
    if not total.any():
        # Where parts are withheld on every date, a name is enough if the known ones do not exceed it.
        covers = not levels.complete.any() and (2 * levels.sums[top] >= levels.sums.sum(axis=0)).all()
        return (top, 1, 0.0) if named[top] and covers and levels.sums[top].any() else None
    layers = round(np.abs(others.sum(axis=0)).sum() / np.abs(total).sum())
    if layers < 1 or not np.allclose(others.sum(axis=0), layers * total, rtol=1e-9):
        return None
    smaller = others[(others != total).any(axis=1)]
    return top, layers, 0.0 if named[top] and layers == 1 else _chance(smaller) * layers


def _marks(sums: np.ndarray) -> np.ndarray:
    """Integers that add as their rows do, so that a sum over all dates is checked by one comparison."""
    weights = np.random.default_rng(0).integers(1, 2**62, sums.shape[1])
    return np.asarray(np.round(sums * 1000).astype(np.int64) @ weights)


def _breakdown(levels: _Levels) -> list[int]:
    """Some rows that count everybody, where the others do so again: by sex, say, and then by age."""
    sums = levels.sums[:, levels.complete]
    rows = np.flatnonzero(sums.any(axis=1))
    if not 3 < len(rows) <= _MANY:
        return []
    marks = _marks(sums[rows])
    places = np.arange(len(rows))
    # Each subset has the first row. Among many, its rows stand together.
    few = (np.arange(1, 2 ** min(len(rows), _FEW), 2)[:, None] >> np.minimum(places, _FEW)) & 1
    subsets = few if len(rows) <= _FEW else (places <= places[:, None]).astype(int)
    for layers in range(2, _MOST_LAYERS + 1):
        for subset in subsets[layers * (subsets @ marks) == marks.sum()][:3]:
            part = sums[rows[subset > 0]]
            rest = sums[rows[subset == 0]]
            # Rows that merely repeat others, as in made-up data, are no evidence.
            copies = {*marks[subset > 0].tolist()} <= {*marks[subset == 0].tolist()}
            if not copies and len(subsets) * max(_chance(part), _chance(rest)) < _CERTAIN:
                return rows[subset > 0].tolist()
    return []


def _subtotals(levels: _Levels) -> dict[int, float]:
    """Each row that is the sum of two or more smaller ones, with the chance of a coincidence."""
    sums = levels.sums[:, levels.complete]
    if not 2 < len(sums) <= _MANY or not sums.size:
        return {}
    marks = _marks(sums)
    found: dict[int, float] = {}
    sizes = np.abs(sums).sum(axis=1)
    for row in np.argsort(sizes, kind="stable"):
        parts = np.array([k for k in np.flatnonzero((sizes > 0) & (sizes < sizes[row])) if k not in found], dtype=int)
        if len(parts) <= _FEW:
            subsets = (np.arange(2 ** len(parts))[:, None] >> np.arange(len(parts))) & 1
            tried = len(subsets)
            matches = [parts[each > 0] for each in subsets[subsets @ marks[parts] == marks[row]]]
        else:
            running = np.concatenate([[0], np.cumsum(marks[parts])])
            starts = np.flatnonzero(np.isin(running + marks[row], running))
            ends = [np.flatnonzero(running == end)[0] for end in (running + marks[row])[starts]]
            tried = len(parts) ** 2
            matches = [parts[start:end] for start, end in zip(starts, ends, strict=True)]
        chance = min((tried * _chance(sums[match]) for match in matches[:3] if len(match) > 1), default=1.0)
        if chance < _LIKELY:
            found[int(row)] = chance
    return found


def _nearly_half(levels: _Levels) -> list[int]:
    sums = levels.sums[:, levels.sums.sum(axis=0) > 0]
    if len(sums) < 3 or sums.shape[1] < 3:
        return []
    return np.flatnonzero((np.abs(sums / sums.sum(axis=0) - 0.5) < _NEARLY).all(axis=1)).tolist()


def _respelt(values: np.ndarray, level: np.ndarray, day: np.ndarray) -> np.ndarray:
    """`level`, with one number for labels that take turns as the largest row and never meet, as `Total` and `TOTAL`."""
    levels = _levels(values, level, day)
    tops = np.unique(levels.sums.argmax(axis=0)[levels.sums.any(axis=0)])
    if len(tops) < 2 or levels.present[tops].sum(axis=0).max() > 1:
        return level
    return np.where(np.isin(level, tops), tops[levels.present[tops].sum(axis=1).argmax()], level)


def _telling(values: pd.DataFrame) -> list[str]:
    """The columns that can show a total. Rates do not add up, so counts are preferred."""
    return [name for name, column in values.items() if not (column.to_numpy() % 1 > 0).any()] or list(values)


def without_totals(values: pd.DataFrame, day: np.ndarray, label: pd.Series, request: Request) -> np.ndarray | None:
    """Which cells of `values` to add so that the rows told apart by `label` count once; None for all of them."""
    level, texts = pd.factorize(label)
    # A label of each row's own, such as a case number, has no totals, and its table by date would be huge.
    if len(texts) < 2 or len(texts) * (day.max() + 1) > max(20 * len(day), 10**5):
        return None
    names = [str(text) for text in texts]
    name = label.name
    named = np.array([bool(TOTAL.match(text) or _WHOLE.match(text)) for text in names])
    columns = {column: values[column].to_numpy() for column in _telling(values) if column != name}
    if not columns:
        return None
    level = _respelt(next(iter(columns.values())), level, day)
    tables = {column: _levels(cells, level, day) for column, cells in columns.items()}
    grand = {column: found for column, table in tables.items() if (found := _grand_total(table, named))}
    top, layers, chance = min(grand.values(), key=lambda found: found[2], default=(0, 0, 1.0))
    if chance < _CERTAIN:
        message = f"The rows whose `{name}` is `{names[top]}` are the total of the others, and were not added to them."
        (request.note if named[top] else request.doubt)(
            message + f" To choose for yourself, pick rows, {_pick(name, names[top])}." * (not named[top])
        )
        keep = np.empty(values.shape, dtype=bool)
        for j, (_, column) in enumerate(values.items()):
            # The total's own row also has the right rates. Where it has no value, a single layer of parts stands in.
            given = np.bincount(day, (level == top) & column.notna().to_numpy()) > 0
            keep[:, j] = np.where(given[day] | (layers > 1), level == top, level != top)
        return keep
    first = max(tables.values(), key=lambda table: np.abs(table.sums).sum())
    subtotals = _subtotals(first)
    if certain := [row for row, chance in subtotals.items() if chance < _CERTAIN]:
        request.doubt(
            f"The rows whose `{name}` is {listed(names[row] for row in certain)} are totals of some of the others, and "
            f"were left out of the sum. To choose for yourself, pick rows, {_pick(name, names[certain[-1]])}."
        )
    if not subtotals and (part := [names[row] for row in _breakdown(first)]):
        request.doubt(
            f"The rows whose `{name}` is {listed(part)} add up to as many as other rows do, so the sum seems to count "
            f"the same people more than once. To count everybody once, pick rows, {_pick(name, part[:6])}."
        )
    suspects = [*np.flatnonzero(named), *([top] if chance < _LIKELY else []), *subtotals]
    suspects = [row for row in suspects or _nearly_half(first) if row not in certain]
    if suspects:
        request.doubt(
            f"The rows whose `{name}` is {listed(names[row] for row in dict.fromkeys(suspects))} look like totals of "
            f"the others, and are summed with them. To count everybody once, pick rows, "
            f"{_pick(name, names[suspects[0]])}."
        )
    return np.repeat(~np.isin(level, certain)[:, None], values.shape[1], axis=1) if certain else None


def _pick(name: object, level: str | list[str]) -> str:
    return f"as in where={{{name!r}: {level!r}}}"
