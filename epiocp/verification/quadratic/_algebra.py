"""The linear algebra of the quadratic program: its Hessian H, its rows A, and Newton's matrix H + Aᵀ W A + D.

W and D are diagonal. With few changes, H and A are dense. With many that would cost their cube, so the states that link
one interval to the next stay among the unknowns. Eliminating backwards in time is then Riccati's recursion, whose cost
grows only with the number of intervals: Rao, Wright and Rawlings (1998), Application of interior-point methods to
model predictive control.
"""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from ...collocation._sparse import product_terms
from ...sensitivity._factors import SingularEquations, factorised
from .._settings import BARRIER

# From a right-hand side to the solution of Newton's equations.
Solver = Callable[[np.ndarray], np.ndarray]
# From the diagonal D to that solver, or to None if Newton's matrix is not positive definite.
Factoriser = Callable[[np.ndarray], Solver | None]


class Algebra(Protocol):
    def hessian_times(self, x: np.ndarray) -> np.ndarray:
        """H x."""

    def rows_times(self, x: np.ndarray) -> np.ndarray:
        """A x."""

    def rows_transposed_times(self, y: np.ndarray) -> np.ndarray:
        """Aᵀ y."""

    def factoriser(self, weights: np.ndarray) -> Factoriser:
        """That of Newton's matrix with these weights W."""


class DenseAlgebra:
    """H and A as arrays, with Cholesky's factors."""

    def __init__(self, hessian: np.ndarray, rows: np.ndarray) -> None:
        self._hessian = (hessian + hessian.T) / 2
        # A limit on the controls alone reads only a few changes. Such short rows are kept sparse.
        self._short = np.count_nonzero(rows, axis=1) ** 2 < len(hessian)
        self._long_rows = rows[~self._short]
        self._short_rows = sparse.csr_array(rows[self._short])
        self._short_rows_transposed = self._short_rows.T.tocsr()
        diagonal = np.arange(self._short.sum())
        self._short_terms = product_terms(self._short_rows, diagonal, diagonal, self._short_rows)  # of Aᵀ W A

    def hessian_times(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._hessian @ x)

    def rows_times(self, x: np.ndarray) -> np.ndarray:
        product = np.empty(len(self._short))
        product[self._short] = self._short_rows @ x
        product[~self._short] = self._long_rows @ x
        return product

    def rows_transposed_times(self, y: np.ndarray) -> np.ndarray:
        return np.asarray(self._short_rows_transposed @ y[self._short] + y[~self._short] @ self._long_rows)

    def factoriser(self, weights: np.ndarray) -> Factoriser:
        weighted_rows = self._long_rows * np.sqrt(weights[~self._short])[:, None]
        matrix = self._hessian + weighted_rows.T @ weighted_rows
        terms = self._short_terms
        np.add.at(matrix, (terms.rows, terms.columns), terms.factors * weights[self._short][terms.entries])

        def factorise(diagonal: np.ndarray) -> Solver | None:
            shifted = matrix.copy()
            on_diagonal = slice(None, None, len(matrix) + 1)
            shifted.flat[on_diagonal] += diagonal + BARRIER.rounding * np.abs(matrix.diagonal())
            try:
                # The transpose is in Fortran's order, so it is factorised in place.
                factors = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
            except LinAlgError:
                return None
            return lambda right: cho_solve(factors, right, check_finite=False)

        return factorise


class _EliminationOrder(IntEnum):
    """Of the unknowns of Newton's equations, within one stage."""

    STATE = 0
    COSTATE = 1
    CHANGE = 2
    LONG_ROW = 3


class RiccatiAlgebra:
    """The sparse `hessian` and `rows` are by the linking states s and then the changes x.

    s = `transition` @ (s, x), or E (s, x) = 0. `stages` gives the first interval that each of those unknowns decides.
    A row that is `long` spans many intervals. Those rows L get multipliers of their own, which keeps Newton's
    equations sparse. With S for the other rows, their matrix is

        H + Sᵀ W S + D   Eᵀ   Lᵀ        by s and x
        E                0    0         by the costates
        L                0    −W⁻¹      by the long rows' multipliers

    Its unknowns are ordered from the last stage to the first, so that its LU factors are Riccati's recursion.
    """

    def __init__(self, hessian: Any, rows: Any, transition: Any, stages: np.ndarray, long: np.ndarray) -> None:
        state_count, primal_count = transition.shape
        self._state_count = state_count
        self._hessian = hessian
        self._rows = rows
        self._rows_transposed = rows.T.tocsr()
        self._long = long

        E = sparse.eye_array(state_count, primal_count) - transition
        self._state_factors = factorised(E[:, :state_count].tocsc(), keep_order=True)
        self._states_by_change = transition[:, state_count:]
        self._states_by_change_transposed = self._states_by_change.T.tocsr()

        row_order, column_order = _riccati_order(stages, state_count, long_count=long.sum())
        self._change_places = np.argsort(column_order)[state_count:primal_count]
        L = rows[long]
        matrix = sparse.block_array([[hessian, E.T, L.T], [E, None, None], [L, None, None]], format="csr")
        self._matrix = matrix[row_order][:, column_order].tocsc()

        no_multipliers = sparse.csr_array((len(long) - long.sum(), len(column_order) - primal_count))
        S = sparse.hstack([rows[~long], no_multipliers], format="csc")
        self._short_rows = S[:, column_order].tocsc()
        self._short_rows_transposed = S[:, row_order].T.tocsc()

    def hessian_times(self, x: np.ndarray) -> np.ndarray:
        return self._reduced(self._hessian @ self._response(x))

    def rows_times(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self._rows @ self._response(x))

    def rows_transposed_times(self, y: np.ndarray) -> np.ndarray:
        return self._reduced(self._rows_transposed @ y)

    def factoriser(self, weights: np.ndarray) -> Factoriser:
        weighted_rows = self._short_rows.copy()
        weighted_rows.data *= weights[~self._long][weighted_rows.indices]
        matrix = self._matrix + self._short_rows_transposed @ weighted_rows
        size = matrix.shape[0]
        first_long_row = size - self._long.sum()
        changes = self._change_places

        def factorise(diagonal: np.ndarray) -> Solver | None:
            added = np.zeros(size)
            added[changes] = diagonal + BARRIER.rounding * np.abs(matrix.diagonal()[changes])
            added[first_long_row:] = -1 / weights[self._long]
            try:
                factors = factorised(matrix + sparse.diags_array(added, format="csc"), keep_order=True)
            except SingularEquations:
                return None
            # The pivots of the states and the costates are 1. By Sylvester's law of inertia, Newton's matrix is
            # positive definite only if there is one negative pivot for each long row, and no other.
            if (factors.U.diagonal() > 0).sum() != first_long_row:
                return None

            def solve(right: np.ndarray) -> np.ndarray:
                padded = np.zeros(size)
                padded[changes] = right
                return np.asarray(factors.solve(padded)[changes])

            return solve

        return factorise

    def _response(self, x: np.ndarray) -> np.ndarray:
        """(s, x), from x."""
        return np.append(self._state_factors.solve(self._states_by_change @ x), x)

    def _reduced(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient by x alone, from one by (s, x)."""
        costates = self._state_factors.solve(gradient[: self._state_count], trans="T")
        return np.asarray(gradient[self._state_count :] + self._states_by_change_transposed @ costates)


def _riccati_order(stages: np.ndarray, state_count: int, long_count: int) -> tuple[np.ndarray, np.ndarray]:
    """The order of the rows and that of the columns of Newton's equations."""
    change_count = len(stages) - state_count
    counts = {
        _EliminationOrder.STATE: state_count,
        _EliminationOrder.CHANGE: change_count,
        _EliminationOrder.COSTATE: state_count,
        _EliminationOrder.LONG_ROW: long_count,
    }
    kinds = np.repeat(list(counts), list(counts.values()))
    all_stages = np.concatenate([stages, stages[:state_count], np.full(long_count, -1)])
    column_order = np.lexsort((kinds, -all_stages))

    # Each state is solved for from its own equation, and each costate from its state's row, so those rows are swapped.
    ends = np.cumsum([state_count, change_count, state_count])
    states, changes, costates, long_rows = np.split(np.arange(len(kinds)), ends)
    pivot_rows = np.concatenate([costates, changes, states, long_rows])
    return pivot_rows[column_order], column_order
