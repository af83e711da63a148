"""Whether the rows of one date count different things, such as cases and deaths, which must not be added."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .._report import where_example
from ..cells._words import spaced_words

# A table has few measures, with short names, so only the first labels are searched, and only those below this length.
_LABELS_SEARCHED = 50
_SENTENCE_LENGTH = 40
# Every pair of labels is tried as a running sum, which is quick only up to so many labels and rows.
_MAX_LABELS_FOR_RUNNING_SUM = 10
_ROW_LIMIT_FOR_RUNNING_SUM = 100_000
# Counts with fewer distinct values, such as zeros and ones, can be another's increases by chance.
_MIN_DISTINCT_INCREASES = 3


def _whole_word(alternatives: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z])({alternatives})(?![a-z])")


# Words for what is counted, as in "confirmed cases" and "deaths".
_OUTCOMES = [
    _whole_word("cases?|cas|casos|casi|fälle|confirmed|infected|positives?"),
    _whole_word("deaths?|dead|deceased|fatalities|décès|fallecidos|óbitos|deceduti|todesfälle"),
    _whole_word("recovered|recoveries|guéris|recuperados|guariti|genesene?"),
    _whole_word(r"hospitali[sz]\w+|admissions"),
    _whole_word("tests|tested"),
]
# Words for how it is counted, as in "new cases", "cumulative cases" and "cases per 100 000".
_STATISTICS = [
    _whole_word("^new|daily"),
    _whole_word(r"cum|cumul\w*"),
    _whole_word("rate|percent|per 100"),
]
# "indicator" or "variable": the heading of a column that says what another one counts.
_MEASURE_HEADING = re.compile(
    r"\b(variable|indi[ck]a\w+|metric|measure|measurement|statistic|series|parameter|unit)s?\b"
)
# "value" or "obs value": a heading that leaves it to another column to say what is counted.
_VALUE_HEADING = re.compile(r"(obs )?(value|valeur|valor|valore|wert)s?")
# "country" or "age group": the heading of a column that says who is counted.
_POPULATION_HEADING = re.compile(
    r"countr|state|provin|region|count[yi]|distri|area|place|loca|city|town|geo|age|sex|gender|code"
)


def mixed_measures_warning(values: pd.DataFrame, date_of_row: np.ndarray, labels: pd.Series) -> str | None:
    """The warning to give if `labels` tell measures apart, judged by their words, their counts and the headings."""
    names = [str(label) for label in labels.unique()]
    if len(names) < 2:
        return None
    measures = _named_as_different_measures(names)
    if not measures and len(names) <= _MAX_LABELS_FOR_RUNNING_SUM and len(values) < _ROW_LIMIT_FOR_RUNNING_SUM:
        measures = _increases_and_running_sum(values.iloc[:, -1], date_of_row, labels)
    if measures:
        return _warning(labels.name, measures, verb="count")
    if _headings_suggest_measures(str(labels.name), list(values)):
        return _warning(labels.name, names, verb="seem to count")
    return None


def _warning(column: object, measures: list[str], *, verb: str) -> str:
    return (
        f"The rows whose `{column}` is `{measures[0]}` and `{measures[1]}` {verb} different things, and are summed. "
        f"Pick one, {where_example(column, measures[0])}."
    )


def _named_as_different_measures(names: list[str]) -> list[str]:
    """The first label of each kind, if their words show two kinds or more."""
    words_of = {name: spaced_words(name) for name in names[:_LABELS_SEARCHED] if len(name) < _SENTENCE_LENGTH}
    for patterns in (_OUTCOMES, _STATISTICS):
        first_of_kind: dict[int, str] = {}
        for name, words in words_of.items():
            kinds = [kind for kind, pattern in enumerate(patterns) if pattern.search(words)]
            if kinds:
                # A label is of the last kind that it names: `confirmed deaths` are deaths.
                first_of_kind.setdefault(kinds[-1], name)
        if len(first_of_kind) > 1:
            return [first_of_kind[kind] for kind in sorted(first_of_kind)]
    return []


def _increases_and_running_sum(values: pd.Series, date_of_row: np.ndarray, labels: pd.Series) -> list[str]:
    """Two labels of which the first one's counts are the increases of the other's, if there are such."""
    by_date_and_label = values.groupby([date_of_row, labels.to_numpy()]).sum().unstack()
    all_increases = by_date_and_label.diff().iloc[1:]
    for label, counts in by_date_and_label.iloc[1:].items():
        if counts.nunique() < _MIN_DISTINCT_INCREASES:
            continue
        for other_label, increases in all_increases.items():
            if label != other_label and counts.equals(increases):
                return [str(label), str(other_label)]
    return []


def _headings_suggest_measures(label_heading: str, value_headings: list[str]) -> bool:
    words = spaced_words(label_heading)
    if _MEASURE_HEADING.search(words):
        return True
    values_are_unnamed = any(_VALUE_HEADING.fullmatch(spaced_words(heading)) for heading in value_headings)
    return values_are_unnamed and not _POPULATION_HEADING.search(words)
