"""The least of a quadratic function near 0, under linear limits. It need not be convex.

    minimise  q(x) = g·x + ½ xᵀ H x  subject to  G x ≤ h,  where x = 0 is feasible

Here G is the matrix of the limits, and not the gain.

The method descends on the barrier function q(x) − μ Σ log sᵢ, in the slacks s = h − G x. With multipliers y, each step
solves the primal-dual Newton equations

    (H + Gᵀ diag(y / s) G + D) Δx = −∇q − Gᵀ (μ / s),    Δy = (μ + y G Δx) / s − y.

The diagonal D is 0 unless the barrier function is not convex, and the line search is exact: Forsgren, Gill and Wright
(2002), Interior methods for nonlinear optimization. μ is never more than a share of the gain, so the answer stays in
the valley of 0. Where no such step helps but D is needed, it follows the negative curvature.

The solvers that CasADi brings either need a convex function or would stop at such a saddle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._interrupts import check_time
from ...sensitivity._factors import SingularEquations
from .._settings import BARRIER
from ._algebra import Algebra, Factoriser, Solver

_TRIAL_LENGTHS = 2.0 ** np.arange(-12, 13)  # of the line search, as multiples of Newton's step


class QuadraticProgram(NamedTuple):
    """A x ≤ `slacks`, or = 0 in a row that is an `equality`. The `algebra` has H and A. Every bound is finite."""

    gradient: np.ndarray
    algebra: Algebra
    slacks: np.ndarray
    equality: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class QuadraticMinimum(NamedTuple):
    x: np.ndarray
    gain: float  # −q(x)
    gain_uncertainty: float  # by how much the true gain may be more
    multipliers: np.ndarray  # of the rows
    bound_multipliers: np.ndarray  # positive on an upper bound, and negative on a lower one


class _PrimalDual(NamedTuple):
    """One iterate."""

    x: np.ndarray
    s: np.ndarray
    y: np.ndarray
    gradient: np.ndarray  # ∇q(x)


class _LineMinimum(NamedTuple):
    """The first minimum of the barrier function along a direction d."""

    direction: np.ndarray
    gradient_change: np.ndarray  # H d
    slack_use: np.ndarray  # G d
    length: float  # as a multiple of d
    fall: float  # of the barrier function


def minimise(
    program: QuadraticProgram, multiplier_guess: np.ndarray, least_gain: float, deadline: float
) -> QuadraticMinimum:
    """The gain is found to a small share of itself, or else of `least_gain`. The guess is by row."""
    form = _InequalityForm(program, multiplier_guess)
    random = np.random.default_rng(0)
    row_sizes = _hessian_row_sizes(program, random) + least_gain
    convexifier = _Convexifier(row_sizes, deadline)

    # Each limit is relaxed by a trifle, so that 0 is inside it. What that gains is taken off again.
    relaxation = BARRIER.relaxation * least_gain
    limit_count = max(len(form.h), 1)
    mu = least_gain / limit_count
    point = _starting_point(program, form, multiplier_guess, relaxation, mu)

    gain = 0.0
    uncertainty = None
    for iteration in range(BARRIER.iterations):
        check_time(deadline)
        if iteration >= BARRIER.patience and gain > least_gain:
            break
        solve, shifted = convexifier.factorise(form.factoriser(point.y / point.s))
        newton_direction = -solve(point.gradient + form.transposed_times(mu / point.s))
        step = _line_search(form, point, newton_direction, mu)
        dy = (mu + point.y * step.slack_use) / point.s - point.y

        negligible_fall = BARRIER.centred * mu * limit_count
        if shifted and step.fall < negligible_fall:
            concave = _most_concave_direction(solve, row_sizes, start=random.normal(size=len(point.x)))
            escapes = [_line_search(form, point, direction, mu) for direction in (concave, -concave)]
            step = max([step, *escapes], key=lambda candidate: candidate.fall)
        point = _advanced(point, step, dy)
        gain = float(-(form.gradient + point.gradient) @ point.x / 2 - relaxation * point.y.sum())

        # μ falls only once the iterate is on the central path, where the duality gap is μ for each limit.
        final_mu = BARRIER.accuracy * max(gain, least_gain) / limit_count
        blocked = step.length < BARRIER.blocked and not shifted
        if blocked or step.fall > negligible_fall:
            mu = max(mu, step.fall / limit_count)
        elif mu > final_mu:
            mu = max(mu / BARRIER.lowering, final_mu / 2)
        else:
            uncertainty = point.s @ point.y + max(step.fall, 0)
            break

    if uncertainty is None:
        uncertainty = _unconverged_uncertainty(program, form, point, gain, least_gain)
    multipliers, bound_multipliers = form.multipliers(point)
    x = point.x.clip(program.lower, program.upper)
    return QuadraticMinimum(x, gain, float(uncertainty), multipliers, bound_multipliers)


class _InequalityForm:
    """The program as G x ≤ h. G has the inequality rows, then the upper bounds, then the lower ones.

    An equality is no part of G. It is kept by an augmented Lagrangian, with the multiplier that was guessed, and so is
    part of `gradient` and of H.
    """

    def __init__(self, program: QuadraticProgram, multiplier_guess: np.ndarray) -> None:
        self._algebra = program.algebra
        self._equality = program.equality
        self._inequality = ~program.equality
        self._equality_multipliers = np.where(program.equality, multiplier_guess, 0.0)
        self.gradient = program.gradient + program.algebra.rows_transposed_times(self._equality_multipliers)
        self.h = np.concatenate([program.slacks[self._inequality], program.upper, -program.lower])

        row_count = int(self._inequality.sum())
        self._rows = slice(0, row_count)
        self._upper = slice(row_count, row_count + len(program.gradient))
        self._lower = slice(self._upper.stop, None)

    def products(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """H x and G x."""
        Ax = self._algebra.rows_times(x)
        Hx = self._algebra.hessian_times(x)
        if self._equality.any():
            penalty_forces = np.where(self._equality, BARRIER.penalty * Ax, 0.0)
            Hx = Hx + self._algebra.rows_transposed_times(penalty_forces)
        return Hx, np.concatenate([Ax[self._inequality], x, -x])

    def transposed_times(self, y: np.ndarray) -> np.ndarray:
        """Gᵀ y."""
        from_rows = self._algebra.rows_transposed_times(self._by_row(y, for_equalities=0.0))
        return np.asarray(from_rows + y[self._upper] - y[self._lower])

    def factoriser(self, weights: np.ndarray) -> Factoriser:
        """That of H + Gᵀ diag(`weights`) G + D."""
        factorise = self._algebra.factoriser(self._by_row(weights, for_equalities=BARRIER.penalty))
        from_bounds = weights[self._upper] + weights[self._lower]
        return lambda diagonal: factorise(from_bounds + diagonal)

    def multipliers(self, point: _PrimalDual) -> tuple[np.ndarray, np.ndarray]:
        """Those of the program's rows, and those of its bounds."""
        updated = self._equality_multipliers + BARRIER.penalty * self._algebra.rows_times(point.x)
        return self._by_row(point.y, for_equalities=updated), point.y[self._upper] - point.y[self._lower]

    def _by_row(self, by_limit: np.ndarray, *, for_equalities: np.ndarray | float) -> np.ndarray:
        """A value for each row of A, from those for the rows of G."""
        by_row = np.where(self._equality, for_equalities, 0.0)
        by_row[self._inequality] = by_limit[self._rows]
        return by_row


class _Convexifier:
    """Inertia correction: D is as small a multiple of the rows' sizes as makes Newton's matrix positive definite.

    That multiple is the shift. The search for it begins near the one that the last iteration needed.
    """

    def __init__(self, row_sizes: np.ndarray, deadline: float) -> None:
        self._row_sizes = row_sizes
        self._deadline = deadline
        self._last_shift = 0.0
        self._first_trial = 0.0

    def factorise(self, factoriser: Factoriser) -> tuple[Solver, bool]:
        """The solver, and whether it needed a shift."""
        shift = self._first_trial
        solve = factoriser(shift * self._row_sizes)
        while solve is None:
            check_time(self._deadline)
            shift = self._next_trial(shift)
            solve = factoriser(shift * self._row_sizes)
        # Until the shift has fallen, it is no use to try without one.
        self._first_trial = 0.0 if shift < self._last_shift else shift / BARRIER.shift_growth
        self._last_shift = shift
        return solve, shift > 0

    def _next_trial(self, failed: float) -> float:
        if failed:
            shift = failed * BARRIER.shift_growth
        else:
            shift = max(self._last_shift / BARRIER.shift_growth, BARRIER.least_shift)
        if shift > 1 / BARRIER.least_shift:
            raise SingularEquations
        return shift


def _hessian_row_sizes(program: QuadraticProgram, random: np.random.Generator) -> np.ndarray:
    """The size of each row of H, as it shows in products with random signs."""
    probes = random.choice([-1.0, 1.0], (BARRIER.probes, len(program.gradient)))
    return np.abs([program.algebra.hessian_times(probe) for probe in probes]).max(axis=0)


def _starting_point(
    program: QuadraticProgram, form: _InequalityForm, multiplier_guess: np.ndarray, relaxation: float, mu: float
) -> _PrimalDual:
    """x = 0. The bounds' multipliers balance the gradient that the guess leaves, and all are kept near y s = μ."""
    s = form.h + relaxation
    unbalanced = program.gradient + program.algebra.rows_transposed_times(multiplier_guess)
    y = np.concatenate([multiplier_guess[~program.equality], -unbalanced, unbalanced])
    y = y.clip(min=mu / np.maximum(s, np.sqrt(mu)), max=mu / s)
    return _PrimalDual(np.zeros(len(program.gradient)), s, y, form.gradient)


def _line_search(form: _InequalityForm, point: _PrimalDual, direction: np.ndarray, mu: float) -> _LineMinimum:
    gradient_change, slack_use = form.products(direction)
    longest = _step_to_boundary(point.s, -slack_use)
    lengths = np.minimum(min(longest, 1) * _TRIAL_LENGTHS, longest)
    barrier_falls = mu * np.log1p(np.outer(lengths, -slack_use / point.s)).sum(axis=1)
    objective_rises = lengths * (point.gradient @ direction + lengths * (gradient_change @ direction) / 2)
    falls = barrier_falls - objective_rises
    next_is_worse = np.diff(falls, append=-np.inf) < 0
    best = int(np.argmax(next_is_worse))
    return _LineMinimum(direction, gradient_change, slack_use, float(lengths[best]), float(falls[best]))


def _advanced(point: _PrimalDual, step: _LineMinimum, dy: np.ndarray) -> _PrimalDual:
    dual_length = min(_step_to_boundary(point.y, dy), 1)
    return _PrimalDual(
        x=point.x + step.length * step.direction,
        s=point.s - step.length * step.slack_use,
        y=point.y + dual_length * dy,
        gradient=point.gradient + step.length * step.gradient_change,
    )


def _step_to_boundary(values: np.ndarray, changes: np.ndarray) -> float:
    """The multiple of `changes` that takes one of the positive `values` nearly to 0."""
    return float(BARRIER.to_boundary / np.max(-changes / values, initial=np.finfo(float).tiny))


def _most_concave_direction(solve: Solver, row_sizes: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The direction of least curvature, by inverse iteration."""
    direction = start
    for _ in range(BARRIER.inverse_iterations):
        direction = solve(row_sizes * direction)
        direction /= np.abs(direction).max()
    return direction


def _unconverged_uncertainty(
    program: QuadraticProgram, form: _InequalityForm, point: _PrimalDual, gain: float, least_gain: float
) -> float:
    """The duality gap, plus the most that the dual residual could gain within the bounds.

    A gain that matters already is taken to double at most.
    """
    dual_residual = np.abs(point.gradient + form.transposed_times(point.y))
    uncertainty = point.s @ point.y + dual_residual @ (program.upper - program.lower)
    return float(min(uncertainty, gain) if gain > least_gain else uncertainty)
