"""The spectral radius of F V⁻¹, for one pair of matrices or for a stack of them."""

from __future__ import annotations

import numpy as np

from ..autonomous._numerics import components, in_any_row, reachable

_NO_EXIT = 1e-14  # of the fastest rate in V: with an eigenvalue no larger, the infected never leave


def next_generation_radius(F: np.ndarray, V: np.ndarray) -> float:
    """It is infinite if the infectious never cease to be so."""
    return float(next_generation_radii(F[None], V[None])[0])


def next_generation_radii(F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """`next_generation_radius` for each row of the stacks, which must be finite."""
    # The compartments that transmit in any row serve for all.
    radii = np.zeros(len(F))
    for block in irreducible_blocks(in_any_row(F), in_any_row(V)):
        block_V = V[:, block[:, None], block]
        slowest_exits = np.linalg.eigvals(block_V).real.min(axis=1)
        leave = slowest_exits > _NO_EXIT * np.abs(block_V).max(axis=(1, 2))
        eigenvalues = np.linalg.eigvals(np.linalg.solve(block_V[leave], F[leave][:, block[:, None], block]))
        radii[leave] = np.maximum(radii[leave], np.abs(eigenvalues).max(axis=1))
        radii[~leave] = np.inf

    # A compartment without an exit may not transmit in its own row.
    if len(F) > 1:
        for row in np.flatnonzero(np.isinf(radii)):
            radii[row] = next_generation_radius(F[row], V[row])
    return radii


def transmitting(F: np.ndarray, V: np.ndarray) -> np.ndarray:
    """By infected compartment: whether it infects, or leads to one that does.

    The others add only zero eigenvalues to F V⁻¹. They are left out, since one with no exit would make V singular.
    """
    return reachable(V.T != 0, F.any(axis=0))


def irreducible_blocks(F: np.ndarray, V: np.ndarray) -> list[np.ndarray]:
    """The sets of transmitting compartments that all lead to each other: strains, or groups that do not mix both ways.

    R0 is the largest of their own, each of which is a simple eigenvalue (Perron and Frobenius).
    """
    counted = np.flatnonzero(transmitting(F, V))
    leads_to = ((F != 0) | (V != 0))[np.ix_(counted, counted)]
    return [counted[block] for block in components(leads_to, connection="strong")]
