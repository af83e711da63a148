"""The least of a quadratic function near 0, under linear limits. It need not be convex.

    minimise  q(x) = g·x + ½ xᵀ H x  subject to  G x ≤ h,  where x = 0 is feasible

The method descends on the barrier function q(x) − μ Σ log sᵢ, in the slacks s = h − G x. Its steps are primal-dual
Newton steps, with the diagonal shifted where that function is not convex, and with an exact line search: Forsgren,
Gill and Wright (2002), Interior methods for nonlinear optimization. μ is never more than a share of the gain, so the
answer stays in the valley of 0. Where no such step helps but a shift is needed, it follows the negative curvature.

The solvers that CasADi brings either need a convex function or would stop at such a saddle.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..sensitivity._factors import SingularEquations
from ..simulation._segment import check_time
from ._algebra import Algebra, Solver
from ._settings import BARRIER

_LENGTHS = 2.0 ** np.arange(-12, 13)  # that are tried, as multiples of Newton's step


class Quadratic(NamedTuple):
    """A x ≤ `room`, or = 0 in a row that is an `equality`. Every bound is finite."""

    gradient: np.ndarray
    algebra: Algebra
    room: np.ndarray
    equality: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Minimum(NamedTuple):
    """The true gain may be more by `doubt`. The bounds' multipliers are positive on an upper one."""

    x: np.ndarray
    gain: float
    doubt: float
    multipliers: np.ndarray
    bound_multipliers: np.ndarray


class _Terms:
    """The program in the form above. G has the rows, then the upper bounds, then the lower ones.

    An equality is no part of G. It is kept by an augmented Lagrangian, with the multiplier that was guessed.
    """

    def __init__(self, problem: Quadratic, guess: np.ndarray) -> None:
        self._algebra = problem.algebra
        self._equality = problem.equality
        self._guess = guess * problem.equality
        self._ends = np.cumsum([(~problem.equality).sum(), len(problem.gradient)])
        self.gradient = problem.gradient + problem.algebra.pressure(self._guess)
        self.room = np.concatenate([problem.room[~problem.equality], problem.upper, -problem.lower])

    def split(self, by_limit: np.ndarray, by_equality: np.ndarray | float = 0.0) -> tuple[np.ndarray, ...]:
        """By row, with the equalities put in; by upper bound; and by lower bound."""
        by_inequality, upper, lower = np.split(by_limit, self._ends)
        by_row = self._equality * by_equality + 0.0
        by_row[~self._equality] = by_inequality
        return by_row, upper, lower

    def along(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """H x and G x."""
        rows = self._algebra.rows(x)
        bend = self._algebra.bend(x)
        if self._equality.any():
            bend = bend + self._algebra.pressure(BARRIER.stiffness * rows * self._equality)
        return bend, np.concatenate([rows[~self._equality], x, -x])

    def pressure(self, y: np.ndarray) -> np.ndarray:
        """Gᵀ y."""
        by_row, upper, lower = self.split(y)
        return np.asarray(self._algebra.pressure(by_row) + upper - lower)

    def newton(self, weights: np.ndarray) -> Callable[[np.ndarray], Solver | None]:
        """From a diagonal D to the solver of H + Gᵀ diag(`weights`) G + D."""
        by_row, upper, lower = self.split(weights, BARRIER.stiffness)
        solver = self._algebra.newton(by_row)
        return lambda diagonal: solver(upper + lower + diagonal)

    def multipliers(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the rows, and of the bounds."""
        by_row, upper, lower = self.split(y, self._guess + BARRIER.stiffness * self._algebra.rows(x))
        return by_row, upper - lower


def _convexified(
    newton: Callable[[np.ndarray], Solver | None], sizes: np.ndarray, first: float, last: float, deadline: float
) -> tuple[Solver, float]:
    """With as small a multiple of `sizes` on the diagonal as will do, from `first` up; and that multiple."""
    shift = first
    while (solve := newton(shift * sizes)) is None:
        check_time(deadline)
        shift = shift * BARRIER.shift_growth or max(last / BARRIER.shift_growth, BARRIER.least_shift)
        if shift > 1 / BARRIER.least_shift:
            raise SingularEquations
    return solve, shift


def _most_concave(solve: Solver, sizes: np.ndarray, way: np.ndarray) -> np.ndarray:
    """The direction of least curvature, by inverse iteration from `way`."""
    for _ in range(BARRIER.inverse_iterations):
        way = solve(sizes * way)
        way /= np.abs(way).max()
    return way


def _to_boundary(values: np.ndarray, steps: np.ndarray) -> float:
    """The multiple of `steps` that takes one of `values` nearly to 0."""
    return float(BARRIER.to_boundary / np.max(-steps / values, initial=np.finfo(float).tiny))


class _Step(NamedTuple):
    """Along `way`, with H and G times it, the barrier function has its first minimum at `length`, after a `fall`."""

    way: np.ndarray
    bend: np.ndarray
    used: np.ndarray
    length: float
    fall: float


def _searched(terms: _Terms, way: np.ndarray, slopes: np.ndarray, s: np.ndarray, barrier: float) -> _Step:
    bend, used = terms.along(way)
    longest = _to_boundary(s, -used)
    lengths = np.minimum(min(longest, 1) * _LENGTHS, longest)
    falls = barrier * np.log1p(np.outer(lengths, -used / s)).sum(axis=1)
    falls -= lengths * (slopes @ way + lengths * (bend @ way) / 2)
    first = int(np.argmax(np.diff(falls, append=-np.inf) < 0))
    return _Step(way, bend, used, float(lengths[first]), float(falls[first]))


def minimise(problem: Quadratic, guess: np.ndarray, least_gain: float, deadline: float) -> Minimum:
    """`guess` has multipliers for the rows. A gain is found to a small share of itself, or else of `least_gain`."""
    terms = _Terms(problem, guess)
    # The size of each row of H shows in its products with random signs.
    random = np.random.default_rng(0)
    probes = random.choice([-1.0, 1.0], (BARRIER.probes, len(problem.gradient)))
    sizes = np.abs([problem.algebra.bend(probe) for probe in probes]).max(axis=0) + least_gain

    # Each limit is eased by a trifle, so that 0 is inside it. What that gains is taken off again.
    easing = BARRIER.easing * least_gain
    x = np.zeros(len(problem.gradient))
    s = terms.room + easing
    count = max(len(s), 1)
    barrier = least_gain / count
    pressure = problem.gradient + problem.algebra.pressure(guess)
    y = np.concatenate([guess[~problem.equality], -pressure, pressure])
    y = y.clip(barrier / np.maximum(s, np.sqrt(barrier)), barrier / s)

    slopes = terms.gradient
    gain = shift = first = 0.0
    doubt = None
    for iteration in range(BARRIER.iterations):
        check_time(deadline)
        if iteration >= BARRIER.patience and gain > least_gain:
            break
        last = shift
        solve, shift = _convexified(terms.newton(y / s), sizes, first, last, deadline)
        # Until the shift has fallen, it is no use to try without one.
        first = 0.0 if shift < last else shift / BARRIER.shift_growth
        step = _searched(terms, -solve(slopes + terms.pressure(barrier / s)), slopes, s, barrier)
        dy = (barrier + y * step.used) / s - y
        if shift and step.fall < BARRIER.centred * barrier * count:
            down = _most_concave(solve, sizes, random.normal(size=len(x)))
            others = [_searched(terms, way, slopes, s, barrier) for way in (down, -down)]
            step = max([step, *others], key=lambda step: step.fall)
        x += step.length * step.way
        s -= step.length * step.used
        y += min(_to_boundary(y, dy), 1) * dy
        slopes = slopes + step.length * step.bend

        gain = float(-(terms.gradient + slopes) @ x / 2 - easing * y.sum())
        enough = BARRIER.accuracy * max(gain, least_gain) / count
        blocked = step.length < BARRIER.blocked and not shift
        if blocked or step.fall > BARRIER.centred * barrier * count:
            barrier = max(barrier, step.fall / count)
        elif barrier > enough:
            barrier = max(barrier / BARRIER.lowering, enough / 2)
        else:
            doubt = s @ y + max(step.fall, 0)
            break
    if doubt is None:
        residual = np.abs(slopes + terms.pressure(y)) @ (problem.upper - problem.lower)
        doubt = min(s @ y + residual, gain if gain > least_gain else np.inf)
    return Minimum(x.clip(problem.lower, problem.upper), gain, float(doubt), *terms.multipliers(x, y))
