"""Tables of Radau collocation on [0, 1], for every degree, padded so that a whole mesh is one array.

Point 0 of an interval is its start; points 1 to d are its nodes, the last at its right end.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ...simulation._piecewise import SAMPLES, lobatto

MAX_DEGREE = 7

# A control's shape on an interval: a value at every node, or that many Bernstein coefficients, but no more than
# there are nodes. If those lie within the bounds, so does the whole polynomial.
NODAL, CONSTANT, LINEAR, FULL = 0, 1, 2, MAX_DEGREE


class Tables(NamedTuple):
    """Each is indexed first by degree; those of controls, next by shape."""

    points: np.ndarray  # (point)
    weights: np.ndarray  # (node)
    derivative: np.ndarray  # (node, point)
    integral: np.ndarray  # (sample, node): from the start to each sample
    state: np.ndarray  # (sample, point)
    spread: np.ndarray  # (sample, node): the polynomial through the nodes alone
    control: np.ndarray  # (point, coefficient)
    control_samples: np.ndarray  # (sample, coefficient), at the samples that a control is kept by
    projection: np.ndarray  # (coefficient, node): the nearest control of that shape
    differentiation: np.ndarray  # (sample, sample), the same for every degree


def _lagrange(knots: np.ndarray, at: np.ndarray, order: int = 0) -> np.ndarray:
    """Lagrange polynomials at `at`; their derivative for order 1, their integral from 0 for order -1."""
    series: np.ndarray = np.linalg.inv(legendre.legvander(2 * knots - 1, len(knots) - 1))
    if order:
        series = legendre.legder(series, scl=2) if order > 0 else legendre.legint(series, lbnd=-1, scl=0.5)
    return legendre.legvander(2 * at - 1, len(series) - 1) @ series


def interpolating(degrees: np.ndarray, places: np.ndarray, from_start: np.ndarray) -> np.ndarray:
    """Weights on the points of an interval, (places, points); on its nodes alone where not `from_start`."""
    weights = np.zeros((len(places), MAX_DEGREE + 1))
    for degree, first in set(zip(degrees.tolist(), (~from_start).tolist(), strict=True)):
        chosen, points = (degrees == degree) & (from_start != first), slice(int(first), degree + 1)
        weights[chosen, points] = _lagrange(tables().points[degree, points], places[chosen])
    return weights


def _shape(shape: int, nodes: np.ndarray, at: np.ndarray) -> np.ndarray:
    if shape == NODAL:
        values = _lagrange(nodes, at)
        return np.where(np.abs(values) < 1e-13, 0, values)
    last = shape - 1
    return np.column_stack([math.comb(last, r) * at**r * (1 - at) ** (last - r) for r in range(shape)])


@cache
def tables() -> Tables:
    top, samples = MAX_DEGREE, lobatto(SAMPLES)
    sizes = [(top + 1,), (top,), (top, top + 1), (SAMPLES, top), (SAMPLES, top + 1), (SAMPLES, top)]
    sizes += [(top + 1, top + 1, top), (top + 1, top, top), (top + 1, top, top)]
    result = Tables._make([*(np.zeros((top + 1, *size)) for size in sizes), _lagrange(samples, samples, 1)])
    for d in range(1, top + 1):
        nodes = (np.sort(legendre.legroots([0] * (d - 1) + [-1, 1]).real) + 1) / 2
        nodes[-1] = 1.0
        points = np.append(0.0, nodes)
        weights = _lagrange(nodes, np.ones(1), -1)[0]
        result.points[d] = np.append(points, np.ones(top - d))
        result.weights[d, :d] = weights
        result.derivative[d, :d, : d + 1] = _lagrange(points, nodes, 1)
        result.integral[d, :, :d] = _lagrange(nodes, samples, -1)
        result.state[d, :, : d + 1] = _lagrange(points, samples)
        result.spread[d, :, :d] = _lagrange(nodes, samples)
        for shape in (NODAL, CONSTANT, LINEAR, FULL):
            basis = _shape(min(shape, d), nodes, points)
            count, root = basis.shape[1], np.sqrt(weights)
            result.control[d, shape, : d + 1, :count] = basis
            result.control_samples[d, shape, :, :count] = _shape(min(shape, d), nodes, lobatto(top))
            result.projection[d, shape, :count, :d] = np.linalg.pinv(root[:, None] * basis[1:]) * root
    return result
