"""The LU factors of eₓ, the derivative of the collocation equations by the states.

A state depends only on the past, so eₓ is block triangular, with a block for each interval. Factors of the whole fill
in between the blocks. With many states, only the blocks are factorised, and a solve goes through them in turn.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from scipy.sparse.linalg import spilu, splu

_SMALL_SYSTEM = 5000  # unknowns: to reorder fewer would take longer than it saves
_LARGE_BLOCK = 150  # unknowns: with fewer in an interval, a loop over the intervals would take longer than it saves


class SingularEquations(ArithmeticError):
    """The collocation equations do not determine the states here, or have no finite derivatives."""


class Factors(Protocol):
    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        """For one column or several; of the transposed equations if `trans` is "T"."""


def _by_superlu(driver: Callable[..., Any], matrix: Any, order: str, **more: Any) -> Any:
    """With the diagonal as the pivots. That is the same in any units of the unknowns."""
    options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
    try:
        return driver(matrix, permc_spec=order, diag_pivot_thresh=0, panel_size=1, relax=1, options=options, **more)
    except RuntimeError:
        raise SingularEquations from None


def factorised(matrix: Any, in_order: bool = False) -> Any:
    """In the order given, the states of an interval fill its whole block. With many that is worth avoiding."""
    return _by_superlu(splu, matrix, "NATURAL" if in_order or matrix.shape[0] < _SMALL_SYSTEM else "COLAMD")


def _of_block(matrix: Any) -> Any:
    """Nothing is dropped, so these factors are complete. But `splu` would reserve ten times the memory for each."""
    return _by_superlu(spilu, matrix.tocsc(), "MMD_AT_PLUS_A", drop_tol=0, drop_rule="basic", fill_factor=3)


class _ByInterval:
    """`matrix` is CSR, with `size` unknowns in each interval."""

    def __init__(self, matrix: Any, size: int) -> None:
        self._stages = []
        for first in range(0, matrix.shape[0], size):
            rows = matrix[first : first + size]
            past = slice(rows.indices.min(), first)
            own = slice(first, first + size)
            coupling = rows[:, past]
            self._stages.append((own, past, coupling, coupling.T, _of_block(rows[:, own])))

    def _forwards(self, x: np.ndarray) -> None:
        """A column is 0 until the first interval in which it acts."""
        begun = np.zeros(x.shape[1], dtype=bool)
        for own, past, coupling, _, factors in self._stages:
            begun |= x[own].any(axis=0)
            x[own, begun] = factors.solve((x[own] - coupling @ x[past])[:, begun])

    def _backwards(self, x: np.ndarray) -> None:
        for own, past, _, transposed, factors in reversed(self._stages):
            x[own] = factors.solve(x[own], "T")
            x[past] -= transposed @ x[own]

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        x = np.array(right.reshape(len(right), -1), order="C")
        (self._backwards if trans == "T" else self._forwards)(x)
        return x.reshape(right.shape)


def of_states(matrix: Any, size: int) -> Factors:
    """`matrix` is eₓ, with `size` unknowns in each interval."""
    return _ByInterval(matrix, size) if size >= _LARGE_BLOCK else factorised(matrix.tocsc())
