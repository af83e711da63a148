"""The adjoint equation on one segment: linear, and solved by Chebyshev collocation backwards from its end."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from ..simulation._piecewise import SAMPLES, lobatto, to_chebyshev
from ._derivatives import Pattern

_DENSE_STATES = 10  # up to here, a dense solve is quicker than iterating
_MOST_ITERATIONS = 40  # of Picard's, which are enough for a change of e^8 within a segment
_DWINDLED = 1e-8  # of what a state has been
_ACCURACY = 1e-10
_NODES = SAMPLES - 1  # the last sample is the segment's end, where the costate is given


@cache
def _integration() -> np.ndarray:
    """From rates at the nodes to their integral from each node to the end. With no node there, it is L-stable."""
    slopes = chebyshev.chebder(to_chebyshev(SAMPLES), scl=2)
    differentiation = chebyshev.chebvander(2 * lobatto(SAMPLES) - 1, SAMPLES - 2) @ slopes
    return np.linalg.inv(-differentiation[:-1, :-1])


class Segments:
    """Solves λ(t) = λ(end) + ∫ (Aᵀλ + forcing) from t to the end of a segment.

    `entries` are those of A, (segments, samples, entries), and `sizes` those of the states, (segments, states).
    Each costate is solved for in units of the cost, so that pivots do not depend on the states' units.
    """

    def __init__(self, pattern: Pattern, entries: np.ndarray, widths: np.ndarray, sizes: np.ndarray) -> None:
        self._pattern, self._sizes, self._widths = pattern, sizes, widths
        ratios = widths[:, None] * sizes[:, pattern.columns] / sizes[:, pattern.rows]
        self._entries = entries[:, :_NODES] * ratios[:, None]
        self._largest, n = sizes.max(axis=0), pattern.width
        self._dwindled = np.asarray((sizes < _DWINDLED * np.maximum.accumulate(sizes)).any(axis=1))
        if n <= _DENSE_STATES:
            self._identity = np.eye(_NODES * n)
            self._blocks = np.zeros((len(widths), 1, n, _NODES, n))  # (segment, any node, column, node, row)
            self._blocks[:, 0, pattern.columns, :, pattern.rows] = self._entries.transpose(2, 0, 1)

    def solve(self, k: int, end: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        """The costates at the samples of segment k, but for the last: (nodes, states)."""
        known = end + self._widths[k] * (_integration() @ forcing[:_NODES])
        if self._dwindled[k]:
            self._rescale(k, np.abs(known).max(axis=0))
        size = self._sizes[k]
        known = known * size
        if self._pattern.width > _DENSE_STATES:
            return self._iterated(k, known) / size
        coupling = (_integration()[:, None, :, None] * self._blocks[k]).reshape(self._identity.shape)
        return np.linalg.solve(self._identity - coupling, known.ravel()).reshape(known.shape) / size

    def _rescale(self, k: int, costates: np.ndarray) -> None:
        """A state that has all but died out is measured by its costate instead, which rounding would else swamp."""
        old, pattern = self._sizes[k], self._pattern
        worth = (costates * old).max()
        if not 0 < worth < np.inf:
            return
        ratios = np.maximum(worth / np.maximum(costates, worth / self._largest) / old, 1)
        self._sizes[k], self._entries[k] = (
            old * ratios,
            self._entries[k] * ratios[pattern.columns] / ratios[pattern.rows],
        )
        if pattern.width <= _DENSE_STATES:
            self._blocks[k, 0, pattern.columns, :, pattern.rows] = self._entries[k].T

    def _iterated(self, k: int, known: np.ndarray) -> np.ndarray:
        pattern, entries, integration = self._pattern, self._entries[k], _integration()
        total, change, enough = known.copy(), known, _ACCURACY * np.abs(known).max()
        for _ in range(_MOST_ITERATIONS):
            change = integration @ pattern.gathered(entries * change.take(pattern.rows, axis=1))
            total += change
            if np.abs(change).max() <= enough:
                return total
        return self._factorised(k, known)

    def _factorised(self, k: int, known: np.ndarray) -> np.ndarray:
        """For a stiff segment of a large model."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        pattern, n = self._pattern, self._pattern.width
        if not np.isfinite(self._entries[k]).all():
            raise np.linalg.LinAlgError
        offsets, inverse = n * np.arange(_NODES)[:, None], np.linalg.inv(_integration())
        places = ((offsets + pattern.columns).ravel(), (offsets + pattern.rows).ravel())
        coupling = sparse.csc_matrix((self._entries[k].ravel(), places), shape=(known.size, known.size))
        try:
            factors = splu(sparse.kron(inverse, sparse.identity(n), format="csc") - coupling)
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        return np.asarray(factors.solve((inverse @ known).ravel())).reshape(known.shape)
