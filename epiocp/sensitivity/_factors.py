"""The LU factors of eₓ, the derivative of the collocation equations by the states.

A state depends only on the past, so eₓ is block triangular, with a block for each interval. Factors of the whole fill
in between the blocks. With many states, only the blocks are factorised, and a solve is a block substitution.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.sparse.linalg import spilu, splu

_SMALL_SYSTEM = 5000  # unknowns: to reorder fewer would take longer than it saves
_LARGE_BLOCK = 150  # unknowns: with fewer in an interval, a loop over the intervals would take longer than it saves
_BLOCK_FILL = 3  # times a block's entries: the memory that is first reserved for its factors


class SingularEquations(ArithmeticError):
    """The collocation equations do not determine the states here, or have no finite derivatives."""


class Factors(Protocol):
    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        """The solution for one column or several; of the transposed equations if `trans` is "T"."""


def factorise_states(matrix: Any, size: int) -> Factors:
    """The factors of `matrix`, which is eₓ, with `size` unknowns in each interval."""
    if size >= _LARGE_BLOCK:
        return _BlockTriangularFactors(matrix, size)
    return factorised(matrix.tocsc())


def factorised(matrix: Any, *, keep_order: bool = False) -> Any:
    """SuperLU's factors of a CSC matrix.

    In the order given, the states of an interval fill its whole block. With many, that is worth a reordering.
    """
    natural = keep_order or matrix.shape[0] < _SMALL_SYSTEM
    return _superlu(splu, matrix, ordering="NATURAL" if natural else "COLAMD")


def _factorised_block(matrix: Any) -> Any:
    """Nothing is dropped, so these factors are complete. But `splu` would reserve ten times the memory for each."""
    return _superlu(
        spilu, matrix.tocsc(), ordering="MMD_AT_PLUS_A", drop_tol=0, drop_rule="basic", fill_factor=_BLOCK_FILL
    )


def _superlu(driver: Callable[..., Any], matrix: Any, ordering: str, **more: Any) -> Any:
    """Factors with the diagonal as the pivots. That choice is the same in any units of the unknowns."""
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    try:
        return driver(matrix, permc_spec=ordering, diag_pivot_thresh=0, panel_size=1, relax=1, options=options, **more)
    except RuntimeError:
        raise SingularEquations from None


class _BlockRow(NamedTuple):
    """The equations of one interval."""

    states: slice  # its own
    past: slice  # the earlier states that it may read
    coupling: Any  # the derivative by those
    coupling_transposed: Any
    factors: Any  # of the derivative by its own


class _BlockTriangularFactors:
    """`matrix` is CSR, with `size` unknowns in each interval."""

    def __init__(self, matrix: Any, size: int) -> None:
        self._block_rows = []
        for first in range(0, matrix.shape[0], size):
            states = slice(first, first + size)
            equations = matrix[states]
            past = slice(equations.indices.min(), first)
            coupling = equations[:, past]
            factors = _factorised_block(equations[:, states])
            self._block_rows.append(_BlockRow(states, past, coupling, coupling.T, factors))

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        x = np.array(right.reshape(len(right), -1), order="C")
        if trans == "T":
            self._substitute_backwards(x)
        else:
            self._substitute_forwards(x)
        return x.reshape(right.shape)

    def _substitute_forwards(self, x: np.ndarray) -> None:
        # A column is 0 until the first interval in which it acts, and is skipped until then.
        begun = np.zeros(x.shape[1], dtype=bool)
        for row in self._block_rows:
            begun |= x[row.states].any(axis=0)
            right = x[row.states] - row.coupling @ x[row.past]
            x[row.states, begun] = row.factors.solve(right[:, begun])

    def _substitute_backwards(self, x: np.ndarray) -> None:
        for row in reversed(self._block_rows):
            x[row.states] = row.factors.solve(x[row.states], trans="T")
            x[row.past] -= row.coupling_transposed @ x[row.states]
