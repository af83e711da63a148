"""The least-squares projection of a piecewise parabola on to the parabolas of other steps.

It keeps a function's first three moments on each step, even across a jump. Projecting after a shift back in time is
the adjoint of projecting after a shift forward.

The integrals are taken over each overlap of an old step with a new one, by three-point Gauss-Legendre quadrature,
which is exact for a product of two parabolas.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre

from ...simulation._piecewise import interpolation
from ._grid import NODE_COUNT

_STANDARD_POINTS, _STANDARD_WEIGHTS = legendre.leggauss(NODE_COUNT)  # on [-1, 1]
_POINTS = (_STANDARD_POINTS + 1) / 2
_WEIGHTS = _STANDARD_WEIGHTS / 2
_BASIS = interpolation(NODE_COUNT, _POINTS)
_INVERSE_MASS = np.linalg.inv(_BASIS.T * _WEIGHTS @ _BASIS)


class Projection:
    """From the steps with the edges `source`, moved `shift` later, to those of `target`. Where none arrives it is 0."""

    def __init__(self, source: np.ndarray, target: np.ndarray, shift: float = 0.0) -> None:
        shifted = source + shift
        first = max(shifted[0], target[0])
        last = min(shifted[-1], target[-1])
        cuts = np.unique(np.clip(np.append(shifted, target), first, last))  # the edges of the overlaps
        lengths = np.diff(cuts)[:, None]
        times = cuts[:-1, None] + lengths * _POINTS

        # By overlap, the step of each grid that it lies in.
        self._source_step = np.searchsorted(shifted, cuts[:-1], side="right") - 1
        self._target_step = np.searchsorted(target, cuts[:-1], side="right") - 1
        # By edge of the target, the first overlap after it.
        self._first_overlap = np.searchsorted(self._target_step, np.arange(len(target)))

        source_basis = _basis_at(times, shifted, self._source_step)
        target_basis = _basis_at(times, target, self._target_step)
        weights = lengths * _WEIGHTS / np.diff(target)[self._target_step, None]
        to_moments = target_basis.transpose(0, 2, 1) * weights[:, None]
        self._matrices = _INVERSE_MASS @ to_moments @ source_basis  # (overlaps, 3, 3)

    def __call__(self, values: np.ndarray, columns: list[int], steps: slice = slice(None)) -> np.ndarray:
        """Some `columns` of `values`, (steps, 3, columns), on some of the target's `steps`."""
        first, last, _ = steps.indices(len(self._first_overlap) - 1)
        overlaps = slice(self._first_overlap[first], self._first_overlap[last])
        sources = values[self._source_step[overlaps]][..., columns]
        result = np.zeros((last - first, NODE_COUNT, len(columns)))
        np.add.at(result, self._target_step[overlaps] - first, self._matrices[overlaps] @ sources)
        return result


def _basis_at(times: np.ndarray, edges: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The three Lagrange parabolas of each overlap's step, at its `times`: (overlaps, points, 3)."""
    shares = (times - edges[steps, None]) / np.diff(edges)[steps, None]
    return interpolation(NODE_COUNT, shares)
