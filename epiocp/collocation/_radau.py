"""Radau IIA collocation on [0, 1].

At degree d, a state is the polynomial through its values X₀, …, X_d at d + 1 points: the start, and d nodes of which
the last is the end. On an interval of width h, the equation x' = f becomes

    h f(Xᵢ) − Σⱼ Dᵢⱼ Xⱼ = 0,  for each node i.

The method is L-stable and of order 2d − 1. See Hairer and Wanner, Solving Ordinary Differential Equations II.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..simulation._piecewise import lobatto


class Radau(NamedTuple):
    """The tables of the scheme at one degree."""

    points: np.ndarray  # the start, and then the nodes
    weights: np.ndarray  # of the quadrature, by point; the start has none
    derivative: np.ndarray  # D: from the values at the points to the slopes there
    to_samples: np.ndarray  # from the values at the points to the samples of a `Piecewise`
    from_nodes: np.ndarray  # from the values at the nodes alone to those at the points
    integral: np.ndarray  # from the values at the nodes to their integral from the start to each point


@cache
def radau(degree: int) -> Radau:
    nodes = _nodes(degree)
    points = np.append(0.0, nodes)
    # Legendre series live on [−1, 1], which is twice as long as the interval.
    antiderivatives = legendre.legint(_lagrange_series(nodes), lbnd=-1, scl=1 / 2)
    derivatives = legendre.legder(_lagrange_series(points), scl=2)
    integral = _evaluate_series(antiderivatives, points)
    return Radau(
        points=points,
        weights=np.append(0.0, integral[-1]),
        derivative=_evaluate_series(derivatives, points),
        to_samples=lagrange(points, lobatto(degree + 1)),
        from_nodes=lagrange(nodes, points),
        integral=integral,
    )


def lagrange(knots: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The weights, on a new last axis, that interpolate values at `knots` to `places`. At a knot they are exact."""
    off_diagonal = ~np.eye(len(knots), dtype=bool)
    spacings = np.where(off_diagonal, knots[:, None] - knots, 1)
    factors = (places[..., None, None] - knots) / spacings
    return np.where(off_diagonal, factors, 1).prod(axis=-1)


def _nodes(degree: int) -> np.ndarray:
    """The roots of the Legendre polynomials' difference P_d − P_(d−1), moved to [0, 1]. The last is exactly 1."""
    difference = [0] * (degree - 1) + [-1, 1]
    roots = np.sort(legendre.legroots(difference).real)
    return np.append((roots[:-1] + 1) / 2, 1.0)


def _lagrange_series(knots: np.ndarray) -> np.ndarray:
    """A column of Legendre coefficients for each Lagrange polynomial."""
    return np.linalg.inv(legendre.legvander(2 * knots - 1, len(knots) - 1))


def _evaluate_series(series: np.ndarray, places: np.ndarray) -> np.ndarray:
    return legendre.legvander(2 * places - 1, len(series) - 1) @ series
