"""Several rows for one date as their sum, with a warning wherever that sum would mislead."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .._errors import warn
from ._table import TOTAL

_WHOLE = re.compile(
    r"(all|both|tous|todos|ambos|tutti|alle)\b|(world(wide)?|global|overall|national|nacional)$", re.IGNORECASE
)
_MEASURES = [
    re.compile(rf"(?<![a-z])({words})(?![a-z])", re.IGNORECASE)
    for words in (
        "cases?|cas|casos|casi|fälle|confirmed|infected|positives?",
        "deaths?|dead|deceased|fatalities|décès|fallecidos|óbitos|deceduti|todesfälle",
        "recovered|recoveries|guéris|recuperados|guariti|genesene?",
        r"hospitali[sz]\w+|admissions",
        "tests|tested",
    )
]


def warn_of_repeats(rows: pd.DataFrame, keys: pd.DataFrame) -> None:
    """Rows that their `keys` do not tell apart may be one report given twice, or two tables."""
    if (repeated := rows.duplicated()).any():
        warn(f"Line {rows.index[repeated][0]} repeats an earlier line exactly, and both are counted in the sum.")
    elif (twice := keys.duplicated()).any():
        warn(
            f"Line {keys.index[twice][0]} is a second report on the same day, and is added to the first. "
            "If it is a correction, a cumulative count or part of another table, keep only one of them."
        )


def warn_of_gaps(values: pd.DataFrame, when: pd.DatetimeIndex, labels: pd.DataFrame) -> None:
    """A place with no row for a date may have had no new cases, but its cumulative count was not 0."""
    if labels.empty:
        return
    order = np.argsort(when, kind="stable")
    places = labels.groupby(list(labels)).ngroup().to_numpy()[order]
    dates = when.unique().sort_values()
    steps = pd.Series(dates.get_indexer(when)[order]).groupby(places).diff().to_numpy()
    if not (steps > 1).any():
        return
    changes = values.iloc[order].groupby(places).diff()
    cumulative = (changes > 0).sum() > 20 * (changes < 0).sum() + 2
    if cumulative.any():
        row = order[np.argmax(steps > 1)]
        warn(
            f"`{cumulative.idxmax()}` looks cumulative, but `{' '.join(labels.iloc[row])[:60]}` has no row for "
            f"{dates[dates.get_loc(when[row]) - 1]:%Y-%m-%d}, so that day's sum is too small. "
            "Read each place with `where=`, and fill its gaps before adding them."
        )


def _warn_of_measures(labels: pd.DataFrame) -> None:
    for name, column in labels.items():
        levels = [level for level in column.unique()[:50] if len(level) < 40]
        found = [next(filter(measure.search, levels), None) for measure in _MEASURES]
        kinds = list(dict.fromkeys(filter(None, found)))
        if len(kinds) > 1:
            warn(
                f"The rows whose `{name}` is `{kinds[0]}` and `{kinds[1]}` count different things, and are summed. "
                f"Pick one, as in where={{{name!r}: {kinds[0]!r}}}."
            )
            return


def _parts(values: pd.DataFrame, when: pd.DatetimeIndex, labels: pd.DataFrame) -> np.ndarray:
    """The rows to sum. A row for the whole would double every count: it is left out if certain, else named."""
    for name, column in labels.items():
        levels = column.unique()
        if not 1 < len(levels) < 500:
            continue
        suspects = [level for level in levels if TOTAL.match(level) or _WHOLE.match(level)]
        others = values.drop(columns=name, errors="ignore").sum(axis=1)
        whole = column.isin(suspects).to_numpy()
        if suspects and np.allclose((others * np.where(whole, -1, 1)).groupby(when).sum(), 0):
            return ~whole
        if not suspects and 2 < len(levels) <= len(column) / when.nunique():
            sums = others.groupby([when, column.to_numpy()]).sum().unstack()
            sums = sums[sums.sum(axis=1) > 0]
            half = (sums.div(sums.sum(axis=1), axis=0) - 0.5).abs() < 0.02
            suspects = list(sums.columns[half.all() & (len(sums) > 2)])
        if suspects:
            warn(
                f"The rows whose `{name}` is `{suspects[0]}` look like totals of the others, and are summed with "
                f"them. To count everybody once, pick rows, as in where={{{name!r}: {suspects[0]!r}}}."
            )
            break
    return np.ones(len(values), dtype=bool)


def summed(values: pd.DataFrame, when: pd.DatetimeIndex, labels: pd.DataFrame) -> pd.DataFrame:
    """One row per date. A sum that lacks a part is missing, not too small."""
    if not when.has_duplicates:
        return values.set_axis(when).sort_index()
    _warn_of_measures(labels)
    parts = _parts(values, when, labels)
    values, when = values[parts], when[parts]
    known = values.notna().groupby(when)
    partial = known.any() & ~known.all()
    if partial.any(axis=None):
        name = partial.any().idxmax()
        warn(
            f"`{name}` is missing in some of the rows summed for {partial[name].idxmax():%Y-%m-%d}, so that sum is "
            f"missing too ({partial.to_numpy().sum()} in all). Pick the rows that are complete with `where=`."
        )
    return values.groupby(when).sum().where(known.all())
