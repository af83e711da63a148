"""Several rows for one date as their sum, with a warning wherever that sum would mislead.

Throughout, `date_of_row` (rows,) has the position of each row's date among the sorted dates, and `is_counted`
(rows, columns) says which values go into the sum.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._report import Report, listed
from ..cells._dates import DIGITS
from ._counts import Counts
from ._measures import mixed_measures_warning
from ._totals import cells_without_totals, has_fractions


def sum_by_date(counts: Counts, report: Report) -> pd.DataFrame:
    """One row per date, in order."""
    date_of_row, dates = pd.factorize(counts.dates, sort=True)
    if len(dates) == len(date_of_row):
        return counts.values.set_axis(counts.dates).sort_index()
    values = counts.values.reset_index(drop=True)
    is_counted = _cells_to_count(values, counts.groups, date_of_row, len(dates), report)
    is_row_counted = np.asarray(is_counted.any(axis=1))
    if is_row_counted.sum() > len(dates):
        _note_groups_summed(counts.groups, is_row_counted, report)
        _check_rates(values, is_counted, date_of_row, report)
    return _sums(values, is_counted, date_of_row, dates, report)


def _cells_to_count(
    values: pd.DataFrame, groups: pd.DataFrame, date_of_row: np.ndarray, date_count: int, report: Report
) -> np.ndarray:
    """`is_counted`. Each column of labels in turn takes its totals out of the rows that the earlier ones left."""
    is_counted = np.ones(values.shape, dtype=bool)
    measures_warning = None
    # Names come before codes, which would tell of the same total less clearly.
    for name in sorted(groups, key=lambda name: _looks_like_codes(groups[name])):
        # A slice spares a copy of a large table.
        rows = slice(None) if is_counted.all() else is_counted.any(axis=1)
        remaining = values[rows].where(is_counted[rows], 0)
        if len(remaining) <= date_count:
            continue
        labels = groups[name][rows]
        # Only the first column that mixes measures is reported.
        if measures_warning is None:
            measures_warning = mixed_measures_warning(remaining, date_of_row[rows], labels)
            if measures_warning is not None:
                report.warn(measures_warning)
        is_kept = cells_without_totals(remaining, date_of_row[rows], labels, report)
        if is_kept is not None:
            is_counted[rows] &= is_kept
    return is_counted


def _looks_like_codes(labels: pd.Series) -> bool:
    return bool(DIGITS.search(str(labels.iloc[0])))


def _note_groups_summed(groups: pd.DataFrame, is_row_counted: np.ndarray, report: Report) -> None:
    sizes = {name: labels[is_row_counted].nunique() for name, labels in groups.items()}
    summed_over = [f"the {size:,} values of `{name}`" for name, size in sizes.items() if size > 1]
    if summed_over:
        report.note(f"The rows of each date were summed, over {' and '.join(summed_over)}.")
    else:
        report.note("The rows of each date were summed.")


def _check_rates(values: pd.DataFrame, is_counted: np.ndarray, date_of_row: np.ndarray, report: Report) -> None:
    """Fractions beside whole counts are most often rates, whose sum means nothing."""
    fractional = [j for j, (_, column) in enumerate(values.items()) if has_fractions(column)]
    if len(fractional) == values.shape[1]:
        return
    summed_rates = []
    for j in fractional:
        terms_by_date = np.bincount(date_of_row[is_counted[:, j]])
        if (terms_by_date > 1).any():
            summed_rates.append(values.columns[j])
    if summed_rates:
        report.warn(
            f"The fractions under {listed(summed_rates)} were summed like the counts. If they are rates or means, "
            "their sum has no meaning: pick one row per date with `where=`, or leave them out with `columns=`."
        )


def _sums(
    values: pd.DataFrame, is_counted: np.ndarray, date_of_row: np.ndarray, dates: pd.DatetimeIndex, report: Report
) -> pd.DataFrame:
    """A sum that lacks a term is missing, not too small. The first column that has such a sum gets a warning."""
    sums = {}
    has_warned = False
    for j, (name, column) in enumerate(values.items()):
        terms = column.to_numpy()[is_counted[:, j]]
        date_of_term = date_of_row[is_counted[:, j]]
        terms_by_date = np.bincount(date_of_term, minlength=len(dates))
        totals = np.bincount(date_of_term, weights=terms, minlength=len(dates))
        sums[name] = np.where(terms_by_date > 0, totals, np.nan)

        known_by_date = np.bincount(date_of_term, weights=~np.isnan(terms), minlength=len(dates))
        is_partial = (known_by_date > 0) & (known_by_date < terms_by_date)
        if is_partial.any() and not has_warned:
            report.warn(
                f"{listed([name])} is missing in some of the rows summed for {dates[is_partial.argmax()]:%Y-%m-%d}, so "
                f"that sum is missing too ({is_partial.sum()} in all). Pick the rows that are complete with `where=`."
            )
            has_warned = True
    return pd.DataFrame(sums, dates)
