"""Several rows for one date as their sum, with a warning wherever that sum would mislead."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd

from ._cells import combinations
from ._clocks import words
from ._request import Request, listed
from ._totals import without_totals

LINE_LIST = "If each row is one person, pass count=True."
_MEASURES = [
    [re.compile(rf"(?<![a-z])({kind})(?![a-z])") for kind in kinds]
    for kinds in (
        (
            "cases?|cas|casos|casi|fälle|confirmed|infected|positives?",
            "deaths?|dead|deceased|fatalities|décès|fallecidos|óbitos|deceduti|todesfälle",
            "recovered|recoveries|guéris|recuperados|guariti|genesene?",
            r"hospitali[sz]\w+|admissions",
            "tests|tested",
        ),
        ("^new|daily", r"cum|cumul\w*", "rate|percent|per 100"),
    )
]
# Headings of a table in long form, in which one column says what another one counts.
_WHAT = re.compile(r"\b(variable|indi[ck]a\w+|metric|measure|measurement|statistic|series|parameter|unit)s?\b")
_HOW_MANY = re.compile(r"(obs )?(value|valeur|valor|valore|wert)s?")
_WHO = re.compile(r"countr|state|provin|region|count[yi]|distri|area|place|loca|city|town|geo|age|sex|gender|code")


def check_repeats(rows: pd.DataFrame, keys: pd.DataFrame, request: Request) -> bool:
    """Rows that their `keys` do not tell apart may be one report given twice, two tables, or single cases."""
    codes, firsts = combinations(keys)
    if len(firsts) == len(keys):
        return False
    if (repeated := rows.duplicated()).any():
        request.doubt(
            f"Line {rows.index[repeated][0]} repeats an earlier line exactly, and both are counted in the sum. "
            + LINE_LIST
        )
    else:
        request.doubt(
            f"Line {keys.index[pd.Series(codes).duplicated()][0]} is a second report on the same day, and is added to "
            "the first. If it is a correction, a cumulative count or part of another table, keep only one of them. "
            + LINE_LIST
        )
    return True


def check_gaps(values: pd.DataFrame, when: pd.DatetimeIndex, labels: pd.DataFrame, request: Request) -> None:
    """A place with no row for a date may have had no new cases, but its cumulative count was not 0."""
    if labels.empty:
        return
    places, firsts = combinations(labels)
    day, dates = pd.factorize(when, sort=True)
    if len(firsts) * len(dates) == len(day):
        return
    order = np.argsort(places * len(dates) + day, kind="stable")
    same = np.diff(places[order]) == 0
    gaps = same & (np.diff(day[order]) > 1)
    for name, column in values.items() if gaps.any() else ():
        changes = np.diff(column.to_numpy()[order])[same]
        # Corrections make even a cumulative count fall now and then.
        if (changes > 0).sum() > 20 * (changes < 0).sum() + 2:
            row = order[gaps.argmax() + 1]
            request.doubt(
                f"`{name}` looks cumulative, but `{' '.join(map(str, labels.iloc[row]))[:60]}` has no row for "
                f"{dates[day[row] - 1]:%Y-%m-%d}, so that day's sum is too small. "
                "Read each place with `where=`, and fill its gaps before adding them."
            )
            return


def _named_apart(levels: list[str]) -> list[str]:
    """Labels whose words say that they count different things."""
    short = {level: words(level) for level in levels[:50] if len(level) < 40}
    for kinds in _MEASURES:
        # A label is of the last kind that it names: `confirmed deaths` are deaths.
        found = {max((k for k, kind in enumerate(kinds) if kind.search(text)), default=-1): level
                 for level, text in reversed(short.items())}  # fmt: skip
        if len(found.keys() - {-1}) > 1:
            return [found[k] for k in sorted(found) if k >= 0]
    return []


def _running_sum(values: pd.Series, day: np.ndarray, label: pd.Series) -> list[str]:
    """Two labels of which one's counts are the increases of the other's."""
    table = values.groupby([day, label.to_numpy()]).sum().unstack()
    steps = table.diff().iloc[1:]
    for new, counts in table.iloc[1:].items():
        for total, increases in steps.items():
            if new != total and counts.nunique() > 2 and counts.equals(increases):
                return [str(new), str(total)]
    return []


def _check_measures(values: pd.DataFrame, day: np.ndarray, label: pd.Series, request: Request) -> bool:
    levels = [str(level) for level in label.unique()]
    heading = words(str(label.name))
    if len(levels) < 2:
        return False
    kinds = _named_apart(levels)
    if not kinds and len(levels) <= 10 and len(values) < 10**5:
        kinds = _running_sum(values.iloc[:, -1], day, label)
    unnamed = any(_HOW_MANY.fullmatch(words(name)) for name in values) and not _WHO.search(heading)
    if mixed := bool(kinds or _WHAT.search(heading) or unnamed):
        shown = kinds or levels
        request.doubt(
            f"The rows whose `{label.name}` is `{shown[0]}` and `{shown[1]}` {'seem to ' * (not kinds)}count different "
            f"things, and are summed. Pick one, as in where={{{label.name!r}: {shown[0]!r}}}."
        )
    return mixed


def _check_rates(values: pd.DataFrame, counted: np.ndarray, day: np.ndarray, request: Request) -> None:
    """Fractions beside whole counts are most often rates, whose sum means nothing."""
    fractions = [j for j, (_, column) in enumerate(values.items()) if (column.to_numpy() % 1 > 0).any()]
    rates = [values.columns[j] for j in fractions if np.bincount(day[counted[:, j]]).max(initial=0) > 1]
    if rates and len(fractions) < values.shape[1]:
        request.doubt(
            f"The fractions under {listed(rates)} were summed like the counts. If they are rates or means, their sum "
            "has no meaning: pick one row per date with `where=`, or leave them out with `columns=`."
        )


def summed(values: pd.DataFrame, when: pd.DatetimeIndex, labels: pd.DataFrame, request: Request) -> pd.DataFrame:
    """One row per date. A sum that lacks a part is missing, not too small."""
    day, dates = pd.factorize(when, sort=True)
    if len(dates) == len(day):
        return values.set_axis(when).sort_index()
    values, counted = values.reset_index(drop=True), np.ones(values.shape, dtype=bool)
    mixed = False
    # Names come before codes, which would tell of the same total less clearly.
    for name in sorted(labels, key=lambda name: bool(re.search(r"\d", str(labels[name].iloc[0])))):
        rows: Any = slice(None) if counted.all() else counted.any(axis=1)
        label = labels[name][rows]
        part = values[rows].where(counted[rows], 0)
        if len(part) > len(dates):
            mixed = mixed or _check_measures(part, day[rows], label, request)
            if (keep := without_totals(part, day[rows], label, request)) is not None:
                counted[rows] &= keep
    rows = counted.any(axis=1)
    over = {name: count for name, column in labels.items() if (count := column[rows].nunique()) > 1}
    if rows.sum() > len(dates):
        shown = " and ".join(f"the {count:,} values of `{name}`" for name, count in over.items())
        request.note(f"The rows of each date were summed{f', over {shown}' * bool(over)}.")
        _check_rates(values, counted, day, request)
    sums = {}
    for (name, column), keep in zip(values.items(), counted.T, strict=True):
        cells = column.to_numpy()[keep]
        days = day[keep]
        known = np.bincount(days, ~np.isnan(cells), len(dates))
        parts = np.bincount(days, minlength=len(dates))
        sums[name] = np.where(parts > 0, np.bincount(days, cells, len(dates)), np.nan)
        if (partial := (known > 0) & (known < parts)).any() and not any("sum is missing" in d for d in request.doubts):
            request.doubt(
                f"{listed([name])} is missing in some of the rows summed for {dates[partial.argmax()]:%Y-%m-%d}, so "
                f"that sum is missing too ({partial.sum()} in all). Pick the rows that are complete with `where=`."
            )
    return pd.DataFrame(sums, dates)
