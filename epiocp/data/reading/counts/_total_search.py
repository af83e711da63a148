"""The arithmetic that finds totals: labels whose counts equal the sum of others' on every date.

A match may be a coincidence, so each comes with a rough chance of that. A count equals a sum of size n by accident
about once in 1 + n times, so

    chance = (sums tried) × product over the dates of 1 / (1 + n).

Subtotals are a subset-sum problem. To compare all dates at once, each label's counts are reduced to one integer by a
linear hash, so that the hash of a sum is the sum of the hashes.

Arrays of sums are (labels, dates), with the labels numbered in the file's order.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# The chance of a coincidence below which a row is left out as a total, and that below which it is only named.
CERTAIN = 1e-3
LIKELY = 2e-2

# Among so few labels, every subset is tried as the parts of a total. Among more, only labels that stand together.
_MAX_LABELS_FOR_ALL_SUBSETS = 12
# Among more labels than this, the search for subsets would be slow, and only a grand total is sought.
_MAX_LABELS_FOR_SUBSETS = 600
# A total takes two parts and itself. Two ways of dividing people take two parts each.
_MIN_LABELS_FOR_TOTAL = 3
_MIN_LABELS_FOR_BREAKDOWN = 4
# The most ways of dividing the same people that are sought, such as by sex, by age and by region.
_MAX_LAYERS = 5
# Made-up data can have very many matching subsets, so only the first few are weighed.
_MATCHES_WEIGHED = 3
# The last so many dates settle a chance, and more would only take longer.
_DATES_WEIGHED = 50
# Sums and proportions that agree this closely differ only by rounding.
_SUM_RTOL = 1e-9
_PROPORTION_DECIMALS = 9
# A total that leaves out the unknown cases, or was rounded, still has a share of the sum within this of a half.
_NEAR_HALF = 0.02
# On fewer dates, a share near a half is too often chance.
_MIN_DATES_NEAR_HALF = 3
# Values are hashed to three decimals. The weights fill most of an int64, whose overflow keeps the hash linear.
_HASH_SCALE = 1000
_HASH_WEIGHT_LIMIT = 2**62


@dataclass(frozen=True, eq=False)
class LabelSums:
    """One column of counts, summed by label and date."""

    # (labels, dates), with 0 for what is missing.
    sums: np.ndarray
    # (labels, dates)
    has_row: np.ndarray
    # (dates,): no value is missing.
    is_complete: np.ndarray


class GrandTotal(NamedTuple):
    label: int
    # How many times the other labels count everybody: twice, say, if they are by sex and also by age.
    layers: int
    chance: float


class _Matches(NamedTuple):
    """The sets of labels that add up to a given one, and how many sets were tried."""

    subsets: list[np.ndarray]
    tried: int


def sum_by_label(values: np.ndarray, label_of_row: np.ndarray, date_of_row: np.ndarray) -> LabelSums:
    labels = label_of_row.max() + 1
    dates = date_of_row.max() + 1
    cell_of_row = label_of_row * dates + date_of_row
    is_missing = np.isnan(values)
    sums = np.bincount(cell_of_row, weights=np.where(is_missing, 0, values), minlength=labels * dates)
    rows = np.bincount(cell_of_row, minlength=labels * dates)
    return LabelSums(
        sums=sums.reshape(labels, dates),
        has_row=rows.reshape(labels, dates) > 0,
        is_complete=np.bincount(date_of_row, weights=is_missing) == 0,
    )


def find_grand_total(table: LabelSums, is_named_total: np.ndarray) -> GrandTotal | None:
    """The label that all others add up to, once or in several layers."""
    sizes = np.abs(table.sums).sum(axis=1)
    # Only the largest can be it. In a tie, a name such as `Total` decides.
    label = int(np.lexsort((is_named_total[: len(sizes)], sizes))[-1])
    has_other_rows = table.has_row.sum(axis=0) > 1
    sums = table.sums[:, table.has_row[label] & has_other_rows & table.is_complete]
    total = sums[label]
    if not total.any():
        if is_named_total[label] and _covers_withheld_parts(table, label):
            return GrandTotal(label, layers=1, chance=0.0)
        return None

    parts = np.delete(sums, label, axis=0)
    sum_of_parts = parts.sum(axis=0)
    layers = round(np.abs(sum_of_parts).sum() / np.abs(total).sum())
    if layers < 1 or not np.allclose(sum_of_parts, layers * total, rtol=_SUM_RTOL):
        return None
    if is_named_total[label] and layers == 1:
        return GrandTotal(label, layers, chance=0.0)
    # A mere copy of the total is no evidence.
    smaller_parts = parts[(parts != total).any(axis=1)]
    return GrandTotal(label, layers, _chance_of_match(smaller_parts) * layers)


def _covers_withheld_parts(table: LabelSums, label: int) -> bool:
    """Whether parts are withheld on every date, and the known ones never add up to more than the label's count."""
    total = table.sums[label]
    if table.is_complete.any() or not total.any():
        return False
    return bool((2 * total >= table.sums.sum(axis=0)).all())


def find_subtotals(table: LabelSums) -> dict[int, float]:
    """Each label that is likely the sum of two or more smaller ones, with its chance. The smallest come first."""
    sums = table.sums[:, table.is_complete]
    if not _MIN_LABELS_FOR_TOTAL <= len(sums) <= _MAX_LABELS_FOR_SUBSETS or sums.size == 0:
        return {}
    hashes = _linear_hashes(sums)
    sizes = np.abs(sums).sum(axis=1)
    may_be_part = sizes > 0
    subtotals = {}
    for label in np.argsort(sizes, kind="stable"):
        parts = np.flatnonzero(may_be_part & (sizes < sizes[label]))
        if len(parts) <= _MAX_LABELS_FOR_ALL_SUBSETS:
            matches = _subsets_adding_to(hashes[label], parts, hashes[parts])
        else:
            matches = _runs_adding_to(hashes[label], parts, hashes[parts])
        weighed = [subset for subset in matches.subsets[:_MATCHES_WEIGHED] if len(subset) > 1]
        chance = min((matches.tried * _chance_of_match(sums[subset]) for subset in weighed), default=1.0)
        if chance < LIKELY:
            subtotals[int(label)] = chance
            may_be_part[label] = False
    return subtotals


def _subsets_adding_to(target: np.int64, labels: np.ndarray, hashes: np.ndarray) -> _Matches:
    subsets = _all_subsets(len(labels))
    matching = subsets[subsets @ hashes == target]
    return _Matches([labels[subset == 1] for subset in matching], tried=len(subsets))


def _runs_adding_to(target: np.int64, labels: np.ndarray, hashes: np.ndarray) -> _Matches:
    """A run of neighbours adds up to the target where two running sums differ by it."""
    running_sums = np.concatenate([[0], np.cumsum(hashes)])
    needed_sums = running_sums + target
    runs = []
    for start in np.flatnonzero(np.isin(needed_sums, running_sums)):
        end = np.flatnonzero(running_sums == needed_sums[start])[0]
        runs.append(labels[start:end])
    return _Matches(runs, tried=len(labels) ** 2)


def find_breakdown(table: LabelSums) -> list[int]:
    """Some labels that count everybody, where the others do so again: by sex, say, and then by age."""
    sums = table.sums[:, table.is_complete]
    labels = np.flatnonzero(sums.any(axis=1))
    if not _MIN_LABELS_FOR_BREAKDOWN <= len(labels) <= _MAX_LABELS_FOR_SUBSETS:
        return []
    hashes = _linear_hashes(sums[labels])
    subsets = _subsets_with_first(len(labels))
    subset_hashes = subsets @ hashes
    for layers in range(2, _MAX_LAYERS + 1):
        matching = subsets[layers * subset_hashes == hashes.sum()]
        for subset in matching[:_MATCHES_WEIGHED]:
            inside = subset == 1
            # Labels that merely repeat the counts of others, as in made-up data, are no evidence.
            if np.isin(hashes[inside], hashes[~inside]).all():
                continue
            chance = max(_chance_of_match(sums[labels[inside]]), _chance_of_match(sums[labels[~inside]]))
            if len(subsets) * chance < CERTAIN:
                return labels[inside].tolist()
    return []


def find_near_totals(table: LabelSums) -> list[int]:
    """The labels that have nearly half of the sum on every date, and so nearly equal the rest."""
    sums = table.sums[:, table.sums.sum(axis=0) > 0]
    labels, dates = sums.shape
    if labels < _MIN_LABELS_FOR_TOTAL or dates < _MIN_DATES_NEAR_HALF:
        return []
    shares = sums / sums.sum(axis=0)
    is_near_half = np.abs(shares - 1 / 2) < _NEAR_HALF
    return np.flatnonzero(is_near_half.all(axis=1)).tolist()


def _all_subsets(size: int) -> np.ndarray:
    """(subsets, size), with 1 for a member. Row k has the binary digits of k, the lowest first."""
    return (np.arange(2**size)[:, None] >> np.arange(size)) & 1


def _subsets_with_first(size: int) -> np.ndarray:
    """As `_all_subsets`, those that have the first member. Among many, only those whose members stand together."""
    if size <= _MAX_LABELS_FOR_ALL_SUBSETS:
        return _all_subsets(size)[1::2]
    return np.tri(size, dtype=int)


def _linear_hashes(sums: np.ndarray) -> np.ndarray:
    """(labels,): integers that add as the labels' counts do."""
    weights = np.random.default_rng(seed=0).integers(1, _HASH_WEIGHT_LIMIT, size=sums.shape[1])
    scaled = np.round(sums * _HASH_SCALE).astype(np.int64)
    return np.asarray(scaled @ weights)


def _chance_of_match(parts: np.ndarray) -> float:
    """Roughly, the chance that some label's counts equal the sum of `parts` by accident.

    Dates on which the parts keep their proportions count once, and dates with a single part not at all.
    """
    has_several_parts = np.count_nonzero(parts, axis=0) > 1
    evidence = parts[:, has_several_parts][:, -_DATES_WEIGHED:]
    sizes = np.abs(evidence).sum(axis=0)
    proportions = np.round(evidence / sizes, _PROPORTION_DECIMALS)
    _, distinct_dates = np.unique(proportions, axis=1, return_index=True)
    return float(np.exp(-np.log1p(sizes[distinct_dates]).sum()))
