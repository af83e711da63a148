"""The next-generation matrix F V⁻¹, with a term in each entry for each route of infection.

V⁻¹ holds the time that a new case spends in each compartment. It is found in the order in which cases move, so that
each time is the chance of getting there over the exit rate. Only where they move back and forth is there a determinant.
"""

from __future__ import annotations

import numpy as np
import sympy

from ...autonomous._numerics import components, mask_of, reachable
from .._radius import transmitting
from ._algebra import no_formula
from ._brackets import Brackets
from ._matrices import TooLarge, lumped, matrix_of, multiply, solved


def next_generation_matrix(F: np.ndarray, V: np.ndarray, brackets: Brackets) -> np.ndarray:
    """F V⁻¹ among the compartments that receive new infections. Its other rows are 0."""
    counted = transmitting(F.astype(bool), V.astype(bool))
    if not counted.any():
        return matrix_of([[sympy.S.Zero]])
    among = np.ix_(counted, counted)
    F, V = lumped([F[among], V[among]], brackets)
    receiving = F.astype(bool).any(axis=1)
    if not receiving.any():
        return matrix_of([[sympy.S.Zero]])
    new_cases = matrix_of(sympy.eye(len(V)).tolist())[:, receiving]
    return multiply(F[receiving], _times_spent(V, new_cases, brackets), brackets)


def _times_spent(V: np.ndarray, new_cases: np.ndarray, brackets: Brackets) -> np.ndarray:
    """V⁻¹ `new_cases`."""
    moves = V.astype(bool)

    def count_upstream(block: list[int]) -> int:
        return int(np.count_nonzero(reachable(moves.T, mask_of(block, len(V)))))

    times = np.full(new_cases.shape, sympy.S.Zero)
    for block in sorted(components(moves, connection="strong"), key=count_upstream):
        sources = np.hstack([new_cases[block], -V[block]])
        amounts = np.vstack([matrix_of(sympy.eye(new_cases.shape[1]).tolist()), times])
        arrivals = multiply(sources, amounts, brackets)
        try:
            times[block] = solved(V[np.ix_(block, block)], arrivals, brackets)
        except TooLarge:
            raise no_formula(f"the infected move back and forth among {len(block)} compartments") from None
    return times
