"""The characteristic roots of a delay equation at rest: the λ at which λ - A - Σ B exp(-λ lag) is singular.

They are the eigenvalues of the operator that moves a history on in time, here collocated at Chebyshev points
(the method of Breda, Maset and Vermiglio). The points are enough to resolve every root that could be unstable.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import matrix_balance, null_space

from ..._errors import ModelError
from ...modeling._expression import Expr
from ...modeling._functions import Functions, call, stack
from ...modeling._graph import fold
from ...simulation._piecewise import interpolation, lobatto

_MOST_ROWS = 1500
_INSTANT = 1e-7  # a lag this short, in units of the fastest rate, moves no root by more than its collocation would
_PER_RADIAN, _SPARE = 0.75, 14  # points: two to a wavelength would be 0.32 a radian
_DECAYING = 10.0  # radians that are resolved even if no root can be unstable
_RUNGS = 2.0 ** -np.arange(0, 30, 0.5)


class Lagged:
    """The rates `roots`, as a function of the present state and of the state at each lag."""

    def __init__(self, fn: Functions, roots: Sequence[Expr]) -> None:
        lags, states = {(): ca.SX(0)}, {(): fn.x}  # by the lags that add up to it, as text

        def visit(node: Expr, args: list[Any]) -> Any:
            if node.op != "delayed":
                return fn.translate(node, args)
            inner = [key for key in states if ca.depends_on(args[1], states[key])]
            outer: list[Any] = [tuple(sorted((*key, str(node.args[2])))) for key in inner]
            for old, new in zip(inner, outer, strict=True):
                if new not in states:
                    lags[new], states[new] = lags[old] + args[2], ca.SX.sym("earlier", fn.x.numel())
            return ca.substitute(args[1], *(stack([states[key] for key in keys]) for keys in (inner, outer)))

        rates = stack(fold(roots, visit))
        every = ca.hcat(list(states.values()))
        inputs = [every, fn.u, fn.p]
        self._rates = ca.Function("lagged", inputs, [ca.densify(rates)])
        self._slopes = ca.Function("slopes", inputs, [ca.densify(ca.jacobian(rates, ca.vec(every)))])
        self.lags = ca.Function("lags", [fn.p], [ca.densify(stack(list(lags.values())))])
        self.count = len(states)

    def rates(self, states: np.ndarray, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """`states` is (lags, states), the present first. A lag of 0 gets the present."""
        return call(self._rates, np.where(call(self.lags, p)[0].T > 0, states, states[0]), u, p)[0][0]

    def linearised(self, x: np.ndarray, u: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobians by the state at each lag, (lags, rate, state), and the lags."""
        slopes = call(self._slopes, np.tile(x, (self.count, 1)), u, p)[0].reshape(self.count, len(x), len(x))
        return slopes.transpose(0, 2, 1), np.maximum(call(self.lags, p)[0][0], 0.0)


def _radius(matrix: np.ndarray) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


def _fastest(slopes: np.ndarray) -> tuple[float, float]:
    """Bounds on the size of any root that does not decay: a crude one, and one that is not fooled by stiffness."""
    damping = np.maximum(-np.diag(slopes[0]), 0)
    couplings = np.abs(slopes).sum(axis=0) - np.diag(damping)
    bound = crude = _radius(np.abs(slopes).sum(axis=0))
    for size in crude * _RUNGS if crude else ():
        if _radius(couplings / np.hypot(size, damping)[:, None]) >= 1:
            break
        bound = size
    return crude, bound


@cache
def _derivative(count: int) -> np.ndarray:
    """Of a polynomial by its values at `lobatto(count)`."""
    points = lobatto(count)
    signs = (-1.0) ** np.arange(count)
    signs[[0, -1]] /= 2
    matrix = signs / signs[:, None] / (points[:, None] - points + np.eye(count))
    return matrix - np.diag(matrix.sum(axis=1))


def roots(slopes: np.ndarray, lags: np.ndarray, queues: np.ndarray) -> np.ndarray:
    """The leading roots, and others that stand for those which decay faster.

    Each row of `queues` is a sum of states that is constant but for what is waiting in a delay. It makes a root at 0,
    which says only that a history may not match its state, and is left out.
    """
    size = slopes.shape[1]
    longest = float(lags.max())
    late = np.flatnonzero(slopes[1:].any(axis=(0, 1)))
    crude, bound = _fastest(slopes)
    matrix = slopes.sum(axis=0)
    sums = queues
    if len(late) and crude * longest > _INSTANT:
        radians = max(bound * longest, min(crude * longest, _DECAYING))
        count = 2 + math.ceil(_PER_RADIAN * radians + _SPARE * min(radians, 1) ** 0.25)
        if size + count * len(late) > _MOST_ROWS:
            raise ModelError(
                f"The stability cannot be found: with a lag of {longest:g} and rates up to {bound:.3g}, the "
                f"characteristic roots need a matrix of more than {_MOST_ROWS:,} rows. Simulate near the equilibrium."
            )
        # The present states, and then the `late` ones at each earlier point.
        matrix = np.zeros((size + (count - 1) * len(late),) * 2)
        course = np.append(late, np.arange(size, len(matrix)))
        reading = np.einsum("lj,lrs->rjs", interpolation(count, lags[1:] / longest), slopes[1:, :, late])
        matrix[:size, :size] = slopes[0]
        matrix[:size, course] += reading.reshape(size, -1)
        matrix[size:, course] = np.kron(-_derivative(count)[1:] / longest, np.eye(len(late)))
        if len(queues):
            sums = np.hstack([queues, -np.linalg.solve(matrix[size:, size:].T, (queues @ matrix[:size, size:]).T).T])
    if len(queues):
        matrix, (scales, _) = matrix_balance(matrix, permute=False, separate=True)
        kept = null_space(sums * scales)
        matrix = kept.T @ matrix @ kept
    found = np.linalg.eigvals(matrix)
    return found[(found.real <= 0) | (np.abs(found) <= 2 * bound)]
