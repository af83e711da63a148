"""Sparse matrices: gathered from arrays of entries, and products whose pattern is worked out once."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Entries:
    """A sparse matrix as it is gathered. Entries in one place are added. One whose row or column is -1 is dropped."""

    def __init__(self) -> None:
        self._rows = [np.zeros(0, dtype=int)]
        self._columns = [np.zeros(0, dtype=int)]
        self._values = [np.zeros(0)]

    def add(self, rows: Any, columns: Any, values: Any = 1.0) -> None:
        """The three are broadcast against each other."""
        if not (np.size(rows) and np.size(columns)):
            return
        rows, columns, values = np.broadcast_arrays(rows, columns, values)
        kept = (rows >= 0) & (columns >= 0) & (values != 0)
        self._rows.append(rows[kept])
        self._columns.append(columns[kept])
        self._values.append(values[kept])

    def matrix(self, height: int, width: int) -> Any:
        """The matrix, as CSR."""
        rows = np.concatenate(self._rows, dtype=np.int32)
        columns = np.concatenate(self._columns, dtype=np.int32)
        values = np.concatenate(self._values)
        return sparse.csr_array((values, (rows, columns)), shape=(height, width))


class Pattern:
    """The places of a sparse matrix's entries, in order of column. `starts` has the first entry of each column."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows = rows.astype(np.int32)
        self.columns = columns
        self.starts = np.searchsorted(columns, np.arange(shape[1] + 1)).astype(np.int32)
        self.shape = shape


class Terms(NamedTuple):
    """A product that is linear in a matrix K. Each term adds its factor, times one entry of K, at a row and column."""

    rows: np.ndarray
    columns: np.ndarray
    factors: np.ndarray
    entries: np.ndarray  # places among the entries of K

    def only(self, chosen: np.ndarray) -> Terms:
        return Terms(self.rows[chosen], self.columns[chosen], self.factors[chosen], self.entries[chosen])


def product_terms(left: Any, rows: np.ndarray, columns: np.ndarray, right: Any) -> Terms:
    """The terms of leftᵀ K right, for a K with entries at `rows` and `columns`. Both sides are CSR."""
    # Pair each entry of K with the entries of `left` that it meets, and then each pair with those of `right`.
    entry_of_pair, left_of_pair = _entries_in_rows(left, rows)
    pair_of_term, right_of_term = _entries_in_rows(right, columns[entry_of_pair])
    left_of_term = left_of_pair[pair_of_term]
    return Terms(
        rows=left.indices[left_of_term],
        columns=right.indices[right_of_term],
        factors=left.data[left_of_term] * right.data[right_of_term],
        entries=entry_of_pair[pair_of_term],
    )


def _entries_in_rows(matrix: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every entry in each of `rows` of a CSR `matrix`: its row's place in `rows`, and its own in `matrix.data`."""
    starts_in_matrix = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts_in_matrix
    starts_in_result = np.cumsum(counts) - counts
    owners = np.repeat(np.arange(len(rows)), counts)
    return owners, np.arange(len(owners)) + (starts_in_matrix - starts_in_result)[owners]


class Product:
    """A constant sparse matrix plus `terms`, as a function of the entries of K."""

    def __init__(self, terms: Terms, constant: Any) -> None:
        constant = constant.tocoo()
        height = constant.shape[0]
        rows = np.append(terms.rows, constant.row)
        columns = np.append(terms.columns, constant.col).astype(np.int64)
        flat_places, places_in_pattern = np.unique(columns * height + rows, return_inverse=True)
        self.pattern = Pattern(flat_places % height, flat_places // height, constant.shape)

        term_count = len(terms.rows)
        self._terms = terms
        self._term_places = places_in_pattern[:term_count]
        self._constant = np.bincount(places_in_pattern[term_count:], constant.data, minlength=len(flat_places))

    def entries(self, given: np.ndarray) -> np.ndarray:
        """The entries in `pattern`, from the `given` entries of K."""
        values = self._terms.factors * given[self._terms.entries]
        return self._constant + np.bincount(self._term_places, values, minlength=len(self._constant))
