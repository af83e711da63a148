"""Sparse matrices: gathered from arrays of entries, and products whose pattern is worked out once."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Entries:
    """Entries in one place are added. One whose row or column is -1 is dropped."""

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
        places = (np.concatenate(self._rows, dtype=np.int32), np.concatenate(self._columns, dtype=np.int32))
        return sparse.csr_array((np.concatenate(self._values), places), shape=(height, width))


def _in_rows(matrix: Any, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every entry in each of `rows`: its place in `rows`, and its place among the entries of a CSR `matrix`."""
    firsts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - firsts
    owners = np.repeat(np.arange(len(rows)), counts)
    return owners, np.arange(len(owners)) + (firsts + counts - np.cumsum(counts))[owners]


class Terms(NamedTuple):
    """Each adds its factor, times one entry of a matrix K, to one place of a product."""

    rows: np.ndarray
    columns: np.ndarray
    factors: np.ndarray
    entries: np.ndarray


def product_terms(left: Any, rows: np.ndarray, columns: np.ndarray, right: Any) -> Terms:
    """Those of leftᵀ K right, for a K with entries at `rows` and `columns`. Both sides are CSR."""
    entries, in_left = _in_rows(left, rows)
    pairs, in_right = _in_rows(right, columns[entries])
    in_left = in_left[pairs]
    factors = left.data[in_left] * right.data[in_right]
    return Terms(left.indices[in_left], right.indices[in_right], factors, entries[pairs])


class Pattern:
    """The places of a sparse matrix's entries, in order of column."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows = rows.astype(np.int32)
        self.columns = columns
        self.starts = np.searchsorted(columns, np.arange(shape[1] + 1)).astype(np.int32)
        self.shape = shape


class Product:
    """A constant sparse matrix plus `terms`, as a function of the entries of K."""

    def __init__(self, terms: Terms, constant: Any) -> None:
        constant = constant.tocoo()
        height = constant.shape[0]
        rows = np.append(terms.rows, constant.row)
        columns = np.append(terms.columns, constant.col).astype(np.int64)
        keys, places = np.unique(columns * height + rows, return_inverse=True)
        self.pattern = Pattern(keys % height, keys // height, constant.shape)
        self._terms = terms
        self._places = places[: len(terms.rows)]
        self._constant = np.bincount(places[len(terms.rows) :], constant.data, len(keys))

    def entries(self, given: np.ndarray) -> np.ndarray:
        terms = self._terms.factors * given[self._terms.entries]
        return self._constant + np.bincount(self._places, terms, len(self._constant))
