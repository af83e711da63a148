"""The response Z of all the unknowns to many changes at once, and the slopes and the curvature along it.

Z is dense, and has a row for every point. With many changes it is kept as B Y instead. B is the sparse basis of static
condensation, and Y has rows only for the states that link one interval to the next.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ._condensing import Condensation
from ._factors import factorised
from ._linearisation import Linearisation

_MANY_LINKS = 40  # in an interval: with fewer, a loop over the intervals would take longer than it saves


def _carried(transition: Any, intervals: np.ndarray) -> np.ndarray:
    """Y = T Y + P, where `transition` is (T, P). `intervals` has that of each row, which reads only earlier ones."""
    linking = len(intervals)
    by_state = transition[:, :linking]
    pushes = transition[:, linking:].toarray()
    edges = np.flatnonzero(np.diff(intervals, prepend=-1, append=-1))
    if linking < _MANY_LINKS * len(edges):
        factors = factorised((sparse.eye_array(linking) - by_state).tocsc(), in_order=True)
        return np.ascontiguousarray(factors.solve(pushes))
    for first, last in pairwise(edges):
        pushes[first:last] += by_state[first:last] @ pushes
    return np.asarray(pushes)


class Response:
    """To each column of the sparse `directions`. A `condensation` must be along the same ones."""

    def __init__(self, linearisation: Linearisation, directions: Any, condensation: Condensation | None) -> None:
        self._linearisation = linearisation
        self._basis = None
        if condensation is None:
            self._dense = linearisation.response(directions.toarray())
            return
        self._basis = condensation.basis()
        self._dense = _carried(self._basis[condensation.kept], condensation.kept_intervals)

    def slopes(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Of these `rows` among the limits and then the objective."""
        if self._basis is None:
            return self._linearisation.slopes(self._dense)[rows]
        return self._along(self._linearisation.others[rows] @ self._basis)

    def _along(self, matrix: Any) -> np.ndarray:
        """`matrix` times Y. Its lower rows are the identity."""
        linking = len(self._dense)
        product = matrix[:, :linking] @ self._dense
        direct = matrix[:, linking:].tocoo()
        np.add.at(product, direct.coords, direct.data)
        return np.asarray(product)

    def curvature(self, hessian: Any) -> np.ndarray:
        """Zᵀ `hessian` Z."""
        if self._basis is None:
            return np.asarray(self._dense.T @ (hessian @ self._dense))
        linking = len(self._dense)
        bends = self._along((self._basis.T @ hessian @ self._basis).tocsr())
        return np.asarray(self._dense.T @ bends[:linking] + bends[linking:])
