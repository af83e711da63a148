"""Linear conservation laws: the sums c·x that never change, because c·f(x) = 0 at every x.

They are found numerically. The rates f are sampled at random states, and the vectors c are the null space of those
samples, by the SVD. QR with column pivoting then picks a state for each law, its pivot, and elimination leaves that
state in no other law.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

_SAMPLES_PER_STATE = 3
_SPARE_SAMPLES = 24
_DECADES = (2, 8, 16)  # over which the samples spread in turn, so that a slow leak shows beside a fast exchange
_ZERO_SINGULAR_VALUE = 1e-12  # of the samples, each scaled by the size of its terms
_ZERO_COEFFICIENT = 1e-11  # in a null vector of length 1
_NEARLY_WHOLE = 1e-7  # a coefficient this near to a whole number is that number
_CONSERVED = 1e-9  # of the size of its terms: a sum that changes more slowly is constant
_LEAST_PIVOT_WEIGHT = 1e-2  # large states are preferred as pivots, but an empty one can serve

# The rates at a state, and the size of the terms in each.
RateFunction = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class ConservationLaws:
    """`coefficients @ x` is constant. Its axes are (law, state). Each law's pivot has the coefficient 1."""

    coefficients: np.ndarray
    pivots: np.ndarray  # for each law, the index of a state that no other law contains

    @classmethod
    def none(cls, states: int) -> ConservationLaws:
        return cls(np.zeros((0, states)), np.zeros(0, dtype=int))

    @property
    def count(self) -> int:
        return len(self.pivots)

    @property
    def involved(self) -> np.ndarray:
        """By state: whether any law contains it."""
        return np.count_nonzero(self.coefficients, axis=0) > 0

    def broken_by(self, f: np.ndarray, term_sizes: np.ndarray) -> np.ndarray:
        """By law, for one state or for each row: whether the rates `f` change its sum by more than rounding."""
        by_law = self.coefficients.T
        return np.abs(f @ by_law) > _CONSERVED * term_sizes @ np.abs(by_law)

    def with_totals_of(self, reference: np.ndarray, x: np.ndarray) -> np.ndarray:
        """One state `x`, or each row of them, with its pivots moved so that it has the totals of `reference`."""
        by_law = self.coefficients.T
        totals = reference @ by_law
        totals[np.abs(totals) < _CONSERVED * np.abs(reference) @ np.abs(by_law)] = 0
        x = x.copy()
        x[..., self.pivots] = 0
        x[..., self.pivots] = totals - x @ by_law
        return x

    def independent(self, among: np.ndarray) -> np.ndarray:
        """The mask `among` without the pivots, which follow from the other states."""
        mask = among.copy()
        mask[self.pivots] = False
        return mask

    def eliminate_pivots(self, forms: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Linear forms in a disturbance that keeps the laws, rewritten in its independent states alone."""
        kept = np.flatnonzero(self.independent(among))
        return forms[..., kept] - forms[..., self.pivots] @ self.coefficients[:, kept]

    def restrict(self, jacobian: np.ndarray, among: np.ndarray) -> np.ndarray:
        """A Jacobian, or a stack of them, for the disturbances of the states `among` that keep the laws."""
        kept = np.flatnonzero(self.independent(among))
        return self.eliminate_pivots(jacobian[..., kept, :], among)


def find_conservation_laws(
    rates: RateFunction, among: np.ndarray, x: np.ndarray, scale: float, random: np.random.Generator
) -> ConservationLaws:
    """The sums of the states `among` that never change while the others stay as in `x`. States go up to `scale`."""
    columns = np.flatnonzero(among)
    samples, term_sizes = _sample_rates(rates, columns, x, scale, random)
    basis = _null_space(samples, term_sizes) if len(samples) else np.eye(len(columns))
    if not len(basis):
        return ConservationLaws.none(len(x))

    weights = _LEAST_PIVOT_WEIGHT + np.abs(x[columns]) / scale
    orthonormal = np.linalg.qr(basis.T)[0].T
    _, column_order = qr(orthonormal * weights, mode="r", pivoting=True)
    pivots = column_order[: len(basis)]

    echelon = np.linalg.solve(basis[:, pivots], basis)
    whole = echelon.round()
    coefficients = np.zeros((len(basis), len(x)))
    coefficients[:, columns] = np.where(np.abs(echelon - whole) < _NEARLY_WHOLE, whole, echelon)
    return ConservationLaws(coefficients, columns[pivots])


def _sample_rates(
    rates: RateFunction, columns: np.ndarray, x: np.ndarray, scale: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rates of the states `columns` and the sizes of their terms, (sample, column), relative to the largest."""
    samples = []
    term_sizes = []
    for index in range(_SAMPLES_PER_STATE * len(columns) + _SPARE_SAMPLES):
        decades = _DECADES[index % len(_DECADES)]
        point = x.copy()
        point[columns] = scale * 10 ** random.uniform(-decades, 0, len(columns))
        f, all_sizes = rates(point)
        sizes = all_sizes[columns]
        if np.isfinite(sizes).all() and sizes.any():
            samples.append(f[columns] / sizes.max())
            term_sizes.append(sizes / sizes.max())
    return np.array(samples), np.array(term_sizes)


def _null_space(samples: np.ndarray, term_sizes: np.ndarray) -> np.ndarray:
    """A row for each independent c with `samples @ c` = 0, to within the rounding of the terms."""
    sample_count, column_count = samples.shape
    column_sizes = term_sizes.max(axis=0)
    column_sizes[column_sizes == 0] = 1
    _, singular_values, vectors = np.linalg.svd(samples / column_sizes, full_matrices=sample_count < column_count)
    rank = np.count_nonzero(singular_values > _ZERO_SINGULAR_VALUE)
    basis = vectors[rank:]
    return np.where(np.abs(basis) > _ZERO_COEFFICIENT, basis, 0) / column_sizes
