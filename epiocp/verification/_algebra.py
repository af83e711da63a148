"""The linear algebra of the quadratic program: its Hessian H, its rows A, and Newton's matrix H + Aᵀ W A + D.

With few changes, H and A are dense. With many that would cost their cube, so the states that link one interval to
the next stay among the unknowns. Eliminating backwards in time is then Riccati's recursion, whose cost grows only
with the number of intervals: Rao, Wright and Rawlings (1998), Application of interior-point methods to model
predictive control.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ..collocation._sparse import product_terms
from ..sensitivity._factors import SingularEquations, factorised
from ._settings import BARRIER

Solver = Callable[[np.ndarray], np.ndarray]


class Algebra(Protocol):
    def bend(self, x: np.ndarray) -> np.ndarray:
        """H x."""

    def rows(self, x: np.ndarray) -> np.ndarray:
        """A x."""

    def pressure(self, y: np.ndarray) -> np.ndarray:
        """Aᵀ y."""

    def newton(self, weights: np.ndarray) -> Callable[[np.ndarray], Solver | None]:
        """Given W, a function from D to the solver of Newton's matrix, or to None if that is not positive definite."""


class Dense:
    def __init__(self, hessian: np.ndarray, normals: np.ndarray) -> None:
        self._hessian = (hessian + hessian.T) / 2
        # A limit on the controls alone reads only a few changes.
        self._short = np.count_nonzero(normals, axis=1) ** 2 < len(hessian)
        self._long_rows = normals[~self._short]
        self._short_rows = sparse.csr_array(normals[self._short])
        self._short_columns = self._short_rows.T.tocsr()
        each = np.arange(self._short.sum())
        self._pairs = product_terms(self._short_rows, each, each, self._short_rows)

    def bend(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._hessian @ x)

    def rows(self, x: np.ndarray) -> np.ndarray:
        rows = np.empty(len(self._short))
        rows[self._short] = self._short_rows @ x
        rows[~self._short] = self._long_rows @ x
        return rows

    def pressure(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(self._short_columns @ y[self._short] + y[~self._short] @ self._long_rows)

    def newton(self, weights: np.ndarray) -> Callable[[np.ndarray], Solver | None]:
        weighted = self._long_rows * np.sqrt(weights[~self._short])[:, None]
        matrix = self._hessian + weighted.T @ weighted
        pairs = self._pairs
        np.add.at(matrix, (pairs.rows, pairs.columns), pairs.factors * weights[self._short][pairs.entries])

        def solver(diagonal: np.ndarray) -> Solver | None:
            shifted = matrix.copy()
            shifted.flat[:: len(matrix) + 1] += diagonal + BARRIER.rounding * np.abs(matrix.diagonal())
            try:
                factors = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
            except LinAlgError:
                return None
            return lambda right: cho_solve(factors, right, check_finite=False)

        return solver


class Staged:
    """The sparse `hessian` and `normals` are by the linking states s and then the changes x.

    s = `transition` @ (s, x), and `stages` gives the first interval that each of those unknowns decides. A row that
    is `long` spans many intervals. It gets a multiplier of its own in Newton's equations, which keeps them sparse.
    """

    def __init__(self, hessian: Any, normals: Any, transition: Any, stages: np.ndarray, long: np.ndarray) -> None:
        count, width = transition.shape
        self._count = count
        self._hessian = hessian
        self._normals = normals
        self._long = long
        equations = sparse.eye_array(count, width) - transition
        self._forwards = factorised(equations[:, :count].tocsc(), in_order=True)
        self._by_change = transition[:, count:]
        self._transposed = {"normals": normals.T.tocsr(), "by_change": self._by_change.T.tocsr()}

        # The unknowns are s, x, the costates and the long rows' multipliers. Each state is solved for from its own
        # equation, and each costate from its state's row, so those two rows change places.
        total = width + count + long.sum()
        kinds = np.repeat([0, 2, 1, 3], [count, width - count, count, long.sum()])
        stages = np.concatenate([stages, stages[:count], np.full(long.sum(), -1)])
        self._columns = np.lexsort((kinds, -stages))
        swapped = np.concatenate([width + np.arange(count), np.arange(count, width), np.arange(count)])
        self._rows = np.append(swapped, np.arange(width + count, total))[self._columns]
        blocks = [[hessian, equations.T, normals[long].T], [equations, None, None], [normals[long], None, None]]
        self._matrix = sparse.block_array(blocks, format="csr")[self._rows][:, self._columns].tocsc()
        short = sparse.hstack([normals[~long], sparse.csr_array((len(long) - long.sum(), total - width))], format="csc")
        self._short = short[:, self._columns].tocsc()
        self._short_transposed = short[:, self._rows].T.tocsc()
        self._changes = np.argsort(self._columns)[count:width]

    def _response(self, x: np.ndarray) -> np.ndarray:
        return np.append(self._forwards.solve(self._by_change @ x), x)

    def _reduced(self, gradient: np.ndarray) -> np.ndarray:
        costates = self._forwards.solve(gradient[: self._count], "T")
        return np.asarray(gradient[self._count :] + self._transposed["by_change"] @ costates)

    def bend(self, x: np.ndarray) -> np.ndarray:
        return self._reduced(self._hessian @ self._response(x))

    def rows(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._normals @ self._response(x))

    def pressure(self, y: np.ndarray) -> np.ndarray:
        return self._reduced(self._transposed["normals"] @ y)

    def newton(self, weights: np.ndarray) -> Callable[[np.ndarray], Solver | None]:
        weighted = self._short.copy()
        weighted.data *= weights[~self._long][weighted.indices]
        matrix = self._matrix + self._short_transposed @ weighted
        size = matrix.shape[0]
        borders = self._long.sum()

        def solver(diagonal: np.ndarray) -> Solver | None:
            added = np.zeros(size)
            added[self._changes] = diagonal + BARRIER.rounding * np.abs(matrix.diagonal()[self._changes])
            added[size - borders :] = -1 / weights[self._long]
            try:
                factors = factorised(matrix + sparse.diags_array(added, format="csc"), in_order=True)
            except SingularEquations:
                return None
            # The pivots of the states and the costates are 1. By Sylvester's law, each border has a negative one.
            if (factors.U.diagonal() > 0).sum() != size - borders:
                return None

            def solve(right: np.ndarray) -> np.ndarray:
                padded = np.zeros(size)
                padded[self._changes] = right
                return np.asarray(factors.solve(padded)[self._changes])

            return solve

        return solver
