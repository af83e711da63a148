"""The response Z of all the unknowns to many changes at once, and the slopes and the curvature along it.

Z is dense, and has a row for every point. With many changes it is kept as B Y instead. B is the sparse basis of static
condensation, and Y has rows only for the states that link one interval to the next.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ._condensing import Condensation
from ._factors import factorised
from ._linearisation import Linearisation


class Response:
    """To each column of the sparse `directions`. A `condensation` must be along the same ones."""

    def __init__(self, linearisation: Linearisation, directions: Any, condensation: Condensation | None) -> None:
        self._linearisation = linearisation
        self._basis = None
        if condensation is None:
            self._dense = linearisation.response(directions.toarray())
            return
        self._basis = condensation.basis()
        linking = len(condensation.kept)
        transition = self._basis[condensation.kept]
        forwards = factorised((sparse.eye_array(linking) - transition[:, :linking]).tocsc(), in_order=True)
        self._dense = np.ascontiguousarray(forwards.solve(transition[:, linking:].toarray()))

    def slopes(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Of these `rows` among the limits and then the objective."""
        if self._basis is None:
            return self._linearisation.slopes(self._dense)[rows]
        return self._along(self._linearisation.others[rows] @ self._basis)

    def _along(self, matrix: Any) -> np.ndarray:
        """`matrix` times Y. Its lower rows are the identity."""
        linking = len(self._dense)
        return np.asarray(matrix[:, :linking] @ self._dense + matrix[:, linking:].toarray())

    def curvature(self, hessian: Any) -> np.ndarray:
        """Zᵀ `hessian` Z."""
        if self._basis is None:
            return np.asarray(self._dense.T @ (hessian @ self._dense))
        linking = len(self._dense)
        bends = self._along((self._basis.T @ hessian @ self._basis).tocsr())
        return np.asarray(self._dense.T @ bends[:linking] + bends[linking:])
