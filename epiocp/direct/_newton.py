"""Newton's method on the optimality conditions, for a smooth program whose answer is nearly known.

After a finer mesh or a small change of the numbers, it needs two or three factorisations, and leaves no barrier in
the answer. The bounds that bind are guessed afresh at each step (Hintermüller, Ito and Kunisch's active set method).
It gives up at the first sign of trouble, and IPOPT takes over.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ._ipopt import SOLVED
from .collocation._nlp import Answer, Nlp

_MOST_STEPS = 10
_LARGEST = 20_000  # unknowns and rows. Beyond that, IPOPT's symmetric factorisation is the quicker.
_CONTRACTION = 0.1  # while the residual falls by this much in a step, the old factors will do
_LONGEST_STEP = 1.0  # in the program's units: a longer one has left the neighbourhood of the guess


class _Matrix:
    """The pattern of [[H, Jᵀ], [J, 0]], with a whole diagonal."""

    def __init__(self, nlp: Nlp) -> None:
        h, j, size = nlp.hessian, nlp.jacobian, nlp.width + nlp.height
        self.off, self.constraints, every = h.rows < h.columns, j.rows < nlp.height, np.arange(size)
        below, across = nlp.width + j.rows[self.constraints], j.columns[self.constraints]
        rows = np.concatenate([h.rows[self.off], h.columns[self.off], below, across, every])
        columns = np.concatenate([h.columns[self.off], h.rows[self.off], across, below, every])
        self.order = np.argsort(columns * size + rows)
        self.rows, self.columns = rows[self.order].astype(np.int32), columns[self.order]
        self.starts = np.searchsorted(self.columns, np.arange(size + 1)).astype(np.int32)
        self.diagonal, self.size = h.rows[~self.off], size

    def curvatures(self, second: np.ndarray) -> np.ndarray:
        return np.bincount(self.diagonal, second[~self.off], self.size)

    def entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        parts = [second[self.off]] * 2 + [first[self.constraints]] * 2
        return np.concatenate([*parts, self.curvatures(second)])[self.order]

    def factorised(self, entries: np.ndarray, fixed: np.ndarray) -> Any:
        """With the rows of `fixed` unknowns and multipliers replaced by those of the identity."""
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        values = np.where(fixed[self.rows], self.rows == self.columns, entries)
        return splu(csc_array((values, self.rows, self.starts), (self.size, self.size)), panel_size=1, relax=1)


def _is_minimum(factors: Any, rows: int) -> bool:
    """At a minimum the matrix has a negative eigenvalue for each binding row. Past a fold it has one more."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    order = np.argsort(factors.perm_c)[factors.perm_r]
    size = len(order)
    cycles = connected_components(csr_array((np.ones(size), order, np.arange(size + 1))), directed=False)[0]
    return bool(((factors.U.diagonal() < 0).sum() + size - cycles + rows) % 2 == 0)


def correct(nlp: Nlp, start: Answer, p: np.ndarray, bounds: tuple[np.ndarray, ...], tol: float) -> Answer | None:
    """`bounds` are the lower and upper ones of the unknowns, then of the rows. A row is fixed, or has a ceiling."""
    lower, upper, floors, ceilings = bounds
    if nlp.width + nlp.height > _LARGEST:
        return None
    if "newton" not in nlp.solvers:
        nlp.solvers["newton"] = _Matrix(nlp)
    matrix, z, multipliers = nlp.solvers["newton"], np.clip(start.z, lower, upper), start.multipliers
    # In a sweep, the factors of the last point make the first step: they are the tangent of its path.
    factors, was_fixed, stiffness = nlp.solvers.pop("factors", (None, None, None))
    last, inherited = np.inf, factors
    for step in range(_MOST_STEPS):
        gradient, rows = nlp.residuals(z, multipliers, p)
        if factors is None:
            first, second = nlp.derivatives(z, multipliers, p)
            stiffness = matrix.curvatures(second)[: len(z)]
            stiffness = np.where(stiffness > 0, stiffness, 1.0)
        wish = z - gradient / stiffness
        held, idle = (
            (wish < lower) | (wish > upper) | (lower == upper),
            (floors < ceilings) & (multipliers + rows - ceilings <= 0),
        )
        if inherited is not None and not step:  # the gradient is that of the new numbers at the old answer
            held, idle = was_fixed[: len(z)], was_fixed[len(z) :]
            wish = np.where(held, z, wish)
        fixed = np.append(held, idle)
        residual = np.append(
            np.where(held, z - np.clip(wish, lower, upper), gradient), np.where(idle, multipliers, rows - ceilings)
        )
        size = np.abs(residual).max()
        if not size < 10 * last and step:
            return None
        if size <= min(max(tol * 1e-2, 1e-12), 1e-7) and step:
            if factors is not inherited and not _is_minimum(factors, int((~was_fixed[len(z) :]).sum())):
                return None
            nlp.solvers["factors"] = factors, was_fixed, stiffness
            return Answer(
                SOLVED, step, np.clip(z, lower, upper), np.where(idle, 0, multipliers), np.where(held, -gradient, 0)
            )
        if factors is None or size > _CONTRACTION * last or not np.array_equal(fixed, was_fixed):
            if factors is not None:
                first, second = nlp.derivatives(z, multipliers, p)
            try:
                factors, was_fixed = matrix.factorised(matrix.entries(first, second), fixed), fixed
            except RuntimeError:
                return None
        change, last = factors.solve(-residual), size
        if not np.abs(change[: len(z)]).max() < _LONGEST_STEP:
            return None
        z, multipliers = z + change[: len(z)], multipliers + change[len(z) :]
    return None
