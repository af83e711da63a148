"""The response Z of all the unknowns to many changes at once, and the slopes and the curvature along it.

Z is dense, and has a row for every point. With many changes it is kept as B (Y, I) instead. B is the sparse basis of
static condensation, and Y has rows only for the states that link one interval to the next.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ._condensing import Condensation
from ._factors import factorised
from ._linearisation import Linearisation

_MANY_LINKING_STATES = 40  # in an interval: with fewer, a loop over the intervals would take longer than it saves


class Response:
    """The response to each column of the sparse `directions`. A `condensation` must be along the same ones."""

    def __init__(self, linearisation: Linearisation, directions: Any, condensation: Condensation | None) -> None:
        self._linearisation = linearisation
        self._basis: Any = None  # B, if it is condensed
        if condensation is None:
            self._dense = linearisation.response(directions.toarray())  # Z
        else:
            self._basis = condensation.basis()
            transition = self._basis[condensation.linking]
            self._dense = _linking_response(transition, condensation.linking_intervals)  # Y

    def slopes(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The slopes of these `rows`, among the limits and then the objective."""
        if self._basis is None:
            return self._linearisation.slopes(self._dense)[rows]
        return self._times_condensed(self._linearisation.others_by_unknown[rows] @ self._basis)

    def curvature(self, hessian: Any) -> np.ndarray:
        """Zᵀ `hessian` Z."""
        if self._basis is None:
            return np.asarray(self._dense.T @ (hessian @ self._dense))
        linking_count = len(self._dense)
        condensed_hessian = (self._basis.T @ hessian @ self._basis).tocsr()
        product = self._times_condensed(condensed_hessian)
        return np.asarray(self._dense.T @ product[:linking_count] + product[linking_count:])

    def _times_condensed(self, matrix: Any) -> np.ndarray:
        """The sparse `matrix` times (Y, I)."""
        linking_count = len(self._dense)
        product = matrix[:, :linking_count] @ self._dense
        by_direction = matrix[:, linking_count:].tocoo()
        np.add.at(product, by_direction.coords, by_direction.data)
        return np.asarray(product)


def _linking_response(transition: Any, intervals: np.ndarray) -> np.ndarray:
    """The solution of Y = T Y + P, where `transition` is (T, P).

    `intervals` has the interval of each row, which reads only earlier ones.
    """
    linking_count = len(intervals)
    T = transition[:, :linking_count]
    P = transition[:, linking_count:].toarray()
    boundaries = np.flatnonzero(np.diff(intervals, prepend=-1, append=-1))
    if linking_count < _MANY_LINKING_STATES * len(boundaries):
        factors = factorised((sparse.eye_array(linking_count) - T).tocsc(), keep_order=True)
        return np.ascontiguousarray(factors.solve(P))

    Y = P  # forward substitution, in place
    for first, end in pairwise(boundaries):
        Y[first:end] += T[first:end] @ Y
    return np.asarray(Y)
