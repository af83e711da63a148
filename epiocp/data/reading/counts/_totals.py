"""Rows that are totals of other rows, and must not be added to them.

Totals are found by arithmetic, in `_total_search.py`. A name such as `Total` only lowers the proof needed. Here it is
decided what to do about them: those that are certain are left out, and those that are likely are named in a warning.

Labels are numbered in the file's order. `label_of_row` and `date_of_row` (rows,) have each row's label and date.
"""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._report import SHORT_LIST, Report, listed, where_example
from ..cells._words import TOTAL_LABEL
from ._total_search import (
    CERTAIN,
    LIKELY,
    GrandTotal,
    LabelSums,
    find_breakdown,
    find_grand_total,
    find_near_totals,
    find_subtotals,
    sum_by_label,
)

# Labels of each row's own, such as case numbers, have no totals, and their table by date would be huge. A table is
# made only if it has at most so many cells for each row, or else is small.
_MAX_TABLE_CELLS_PER_ROW = 20
_SMALL_TABLE_CELLS = 100_000

# "All ages", "Both sexes" or "World".
_EVERYBODY_LABEL = re.compile(
    r"(all|both|tous|todos|ambos|tutti|alle)\b|(world(wide)?|global|overall|national|nacional)$", re.IGNORECASE
)


class _Labels(NamedTuple):
    column: object
    names: list[str]
    # (labels,): whether its name says that it is a total.
    is_named_total: np.ndarray


def cells_without_totals(
    values: pd.DataFrame, date_of_row: np.ndarray, row_labels: pd.Series, report: Report
) -> np.ndarray | None:
    """Which cells of `values` to add, so that the groups in `row_labels` count once. None stands for all of them."""
    label_of_row, distinct = pd.factorize(row_labels)
    table_cells = len(distinct) * (date_of_row.max() + 1)
    if len(distinct) < 2 or table_cells > max(_MAX_TABLE_CELLS_PER_ROW * len(values), _SMALL_TABLE_CELLS):
        return None
    columns = [values[name].to_numpy() for name in _additive_columns(values) if name != row_labels.name]
    if not columns:
        return None
    names = [str(label) for label in distinct]
    labels = _Labels(row_labels.name, names, np.array([_names_a_total(name) for name in names]))
    label_of_row = _merge_respelt_totals(columns[0], label_of_row, date_of_row)
    tables = [sum_by_label(column, label_of_row, date_of_row) for column in columns]

    grand_total = _surest_grand_total(tables, labels)
    if grand_total is not None and grand_total.chance < CERTAIN:
        _report_grand_total(grand_total.label, labels, report)
        return _cells_given_grand_total(values, date_of_row, label_of_row == grand_total.label, grand_total.layers)

    # The column with the largest counts leaves the least room for coincidence.
    largest = max(tables, key=lambda table: np.abs(table.sums).sum())
    subtotals = _certain_subtotals(largest, grand_total, labels, report)
    if not subtotals:
        return None
    is_part = ~np.isin(label_of_row, subtotals)
    return np.repeat(is_part[:, None], values.shape[1], axis=1)


def has_fractions(column: pd.Series) -> bool:
    return bool((column.to_numpy() % 1 > 0).any())


def _additive_columns(values: pd.DataFrame) -> list[str]:
    """The columns that can show a total. Rates do not add up, so whole counts are preferred."""
    whole = [name for name, column in values.items() if not has_fractions(column)]
    return whole or list(values)


def _names_a_total(name: str) -> bool:
    return bool(TOTAL_LABEL.match(name) or _EVERYBODY_LABEL.match(name))


def _merge_respelt_totals(values: np.ndarray, label_of_row: np.ndarray, date_of_row: np.ndarray) -> np.ndarray:
    """`label_of_row`, with one number for labels that take turns as the largest and never meet: `Total` and `TOTAL`."""
    table = sum_by_label(values, label_of_row, date_of_row)
    has_counts = table.sums.any(axis=0)
    largest = np.unique(table.sums.argmax(axis=0)[has_counts])
    if len(largest) < 2:
        return label_of_row
    has_row = table.has_row[largest]
    ever_meet = (has_row.sum(axis=0) > 1).any()
    if ever_meet:
        return label_of_row
    commonest = largest[has_row.sum(axis=1).argmax()]
    return np.where(np.isin(label_of_row, largest), commonest, label_of_row)


def _surest_grand_total(tables: list[LabelSums], labels: _Labels) -> GrandTotal | None:
    totals = [find_grand_total(table, labels.is_named_total) for table in tables]
    return min((total for total in totals if total is not None), key=lambda total: total.chance, default=None)


def _report_grand_total(label: int, labels: _Labels, report: Report) -> None:
    name = labels.names[label]
    message = f"The rows whose `{labels.column}` is `{name}` are the total of the others, and were not added to them."
    if labels.is_named_total[label]:
        report.note(message)
    else:
        report.warn(f"{message} To choose for yourself, pick rows, {where_example(labels.column, name)}.")


def _cells_given_grand_total(
    values: pd.DataFrame, date_of_row: np.ndarray, is_total: np.ndarray, layers: int
) -> np.ndarray:
    """The total's own row, which also has the right rates. Where it has no value, a single layer of parts stands in."""
    is_counted = np.empty(values.shape, dtype=bool)
    for j, (_, column) in enumerate(values.items()):
        if layers > 1:
            is_counted[:, j] = is_total
            continue
        is_known_total = is_total & column.notna().to_numpy()
        date_has_total = np.bincount(date_of_row, weights=is_known_total) > 0
        is_counted[:, j] = np.where(date_has_total[date_of_row], is_total, ~is_total)
    return is_counted


def _certain_subtotals(table: LabelSums, grand_total: GrandTotal | None, labels: _Labels, report: Report) -> list[int]:
    """The labels to leave out, where no grand total is certain. Any other sign of double counting gets a warning."""
    subtotals = find_subtotals(table)
    certain = [label for label, chance in subtotals.items() if chance < CERTAIN]
    if certain:
        _warn_of_subtotals(certain, labels, report)
    if not subtotals and (breakdown := find_breakdown(table)):
        _warn_of_breakdown(breakdown, labels, report)

    suspects = np.flatnonzero(labels.is_named_total).tolist()
    if grand_total is not None and grand_total.chance < LIKELY:
        suspects.append(grand_total.label)
    suspects.extend(subtotals)
    if not suspects:
        suspects = find_near_totals(table)
    if still_summed := [label for label in dict.fromkeys(suspects) if label not in certain]:
        _warn_of_suspects(still_summed, labels, report)
    return certain


def _warn_of_subtotals(subtotals: list[int], labels: _Labels, report: Report) -> None:
    names = [labels.names[label] for label in subtotals]
    report.warn(
        f"The rows whose `{labels.column}` is {listed(names)} are totals of some of the others, and were left out of "
        f"the sum. To choose for yourself, pick rows, {where_example(labels.column, names[-1])}."
    )


def _warn_of_breakdown(breakdown: list[int], labels: _Labels, report: Report) -> None:
    names = [labels.names[label] for label in breakdown]
    report.warn(
        f"The rows whose `{labels.column}` is {listed(names)} add up to as many as other rows do, so the sum seems to "
        "count the same people more than once. To count everybody once, pick rows, "
        f"{where_example(labels.column, names[:SHORT_LIST])}."
    )


def _warn_of_suspects(suspects: list[int], labels: _Labels, report: Report) -> None:
    names = [labels.names[label] for label in suspects]
    report.warn(
        f"The rows whose `{labels.column}` is {listed(names)} look like totals of the others, and are summed with "
        f"them. To count everybody once, pick rows, {where_example(labels.column, names[0])}."
    )
