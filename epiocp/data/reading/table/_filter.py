"""Which rows of each block to keep, when `where` selects only some.

The other rows still show how the file writes its dates and numbers, and which values `where` could have named. So
some are kept as examples: the whole first block, a few rows of each later one, and the first row with each new date
or label.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..cells._distinct import as_categories
from ._where import Condition, possible_matches

# Rows kept from all over each block, to show how its numbers are written at little cost in memory.
_EXAMPLES_PER_BLOCK = 50
# A column with more distinct cells than this, such as case numbers, gives no more examples, or all would be kept.
_MAX_DISTINCT_CELLS = 50_000


class RowFilter:
    """Takes the blocks in order. `key_columns` are those of the dates and of the conditions."""

    def __init__(self, conditions: list[Condition], key_columns: list[str]) -> None:
        self._conditions = conditions
        self._key_columns = key_columns
        # By column, the cells seen so far; and by condition, those of them that may meet it.
        self._seen: dict[str, set[str]] = {name: set() for name in key_columns}
        self._matches: dict[Condition, set[str]] = {condition: set() for condition in conditions}
        self._is_first_block = True

    def rows_to_keep(self, block: pd.DataFrame) -> pd.DataFrame:
        """The rows that `where` may select, and the examples."""
        is_example = self._evenly_spread(len(block))
        self._is_first_block = False
        for name in self._key_columns:
            column = as_categories(block[name])
            block[name] = column
            if new_cells := self._record_cells(name, column):
                is_example |= (column.isin(new_cells) & ~column.duplicated()).to_numpy()

        may_be_selected = np.ones(len(block), dtype=bool)
        for condition, matches in self._matches.items():
            may_be_selected &= block[condition.column].isin(matches).to_numpy()

        kept = block[may_be_selected | is_example]
        return kept.assign(**{name: kept[name].cat.remove_unused_categories() for name in self._key_columns})

    def _evenly_spread(self, rows: int) -> np.ndarray:
        stride = 1 if self._is_first_block else max(1, rows // _EXAMPLES_PER_BLOCK)
        is_example = np.zeros(rows, dtype=bool)
        is_example[::stride] = True
        return is_example

    def _record_cells(self, name: str, column: pd.Series) -> list[str]:
        """Remember a column's new cells and which of them match, and return those that need an example."""
        seen = self._seen[name]
        new_cells = [text for text in column.cat.categories.tolist() if text not in seen]
        examples = []
        if len(seen) < _MAX_DISTINCT_CELLS:
            seen.update(new_cells)
            examples += new_cells
        for condition in self._conditions:
            if condition.column == name:
                matches = [text for value in condition.values for text in possible_matches(value, new_cells)]
                self._matches[condition].update(matches)
                examples += matches
        return examples
