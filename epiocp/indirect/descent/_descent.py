"""Sweeps with fixed multipliers: a projected limited-memory BFGS descent on the merit.

The textbook sweep moves each control part of the way to the minimiser of H, with a relaxation that must be tuned. Here
that move is only the first guess at the inverse Hessian. L-BFGS corrects it from the last few sweeps, and a
backtracking search along the result keeps the merit from rising. Free times and values move with the controls.

The residual is the fall that the model predicts, relative to the merit's size. For the controls it is ∫ (H - min H) dt.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..._errors import UnboundedError
from .._progress import Progress
from .._reasons import why_unbounded
from .._settings import QUASI_NEWTON
from ..passes._sweep import PontryaginSweep
from ._unknowns import DiagonalModel, Unknowns


class _Position(NamedTuple):
    """One point of the descent."""

    vector: np.ndarray
    sweep: PontryaginSweep
    merit_size: float
    model: DiagonalModel


class _SecantPair(NamedTuple):
    s: np.ndarray  # a step
    y: np.ndarray  # the change in the gradient over it
    sy: float  # s·y


def descend(sweep: PontryaginSweep, goal: float, progress: Progress) -> tuple[PontryaginSweep, float]:
    """Sweep until the residual is below `goal`, or these steps allow no better. The last sweep, and its residual."""
    unknowns = Unknowns(sweep.definition, sweep.iterate)
    memory: deque[_SecantPair] = deque(maxlen=QUASI_NEWTON.memory)
    stagnation = _Stagnation()
    here = _position(unknowns, unknowns.start, sweep, progress)
    for count in range(QUASI_NEWTON.most_sweeps + 1):
        residual = float(unknowns.predicted_falls(here.vector, here.model).sum()) / here.merit_size
        progress.record(here.sweep, residual)
        progress.check_clock()
        _check_bounded(here.sweep, progress)
        stagnation.record(here, residual)
        out_of_sweeps = count == QUASI_NEWTON.most_sweeps or progress.exhausted
        if residual <= goal or stagnation.has_set_in or out_of_sweeps or here.sweep.needs_cutting:
            break

        there = _line_search(unknowns, here, _direction(unknowns, here, memory), progress)
        if there is None and memory:
            # Start again from the textbook move.
            memory.clear()
            there = _line_search(unknowns, here, _direction(unknowns, here, memory), progress)
        if there is None:
            break

        pair = _secant_pair(there.vector - here.vector, there.model.gradient - here.model.gradient)
        if _is_convex(pair, here.model.curvature):
            memory.append(pair)
        here = there
    return here.sweep, residual


def _position(unknowns: Unknowns, vector: np.ndarray, sweep: PontryaginSweep, progress: Progress) -> _Position:
    merit_size = progress.cost_size(sweep) + abs(sweep.merit - sweep.cost)
    return _Position(vector, sweep, merit_size, unknowns.model(sweep, merit_size))


def _check_bounded(sweep: PontryaginSweep, progress: Progress) -> None:
    cost_has_run_away = sweep.cost < -QUASI_NEWTON.unbounded_cost * progress.negligible_cost
    if cost_has_run_away and np.abs(sweep.iterate.u).max(initial=0.0) > QUASI_NEWTON.unbounded_control:
        raise UnboundedError(why_unbounded(sweep))


class _Stagnation:
    """Counts the sweeps since one last halved the residual or lowered the merit."""

    def __init__(self) -> None:
        self._least_residual = math.inf
        self._least_merit = math.inf
        self._idle_sweeps = 0

    def record(self, here: _Position, residual: float) -> None:
        merit = here.sweep.merit
        merit_fell = merit < self._least_merit - QUASI_NEWTON.least_fall * here.merit_size
        if residual < self._least_residual / 2 or merit_fell:
            self._least_residual = min(self._least_residual, residual)
            self._least_merit = min(self._least_merit, merit)
            self._idle_sweeps = 0
        else:
            self._idle_sweeps += 1

    @property
    def has_set_in(self) -> bool:
        return self._idle_sweeps > QUASI_NEWTON.most_idle


# The search direction


def _direction(unknowns: Unknowns, here: _Position, memory: deque[_SecantPair]) -> np.ndarray:
    """Unknowns that the relaxed textbook move takes to a bound go there. The others get the L-BFGS direction."""
    gradient, curvature = here.model
    least = unknowns.lower - here.vector
    most = unknowns.upper - here.vector
    relaxation = _relaxation(memory[-1], curvature) if memory else 1.0
    textbook_move = -relaxation * gradient / curvature
    direction = np.clip(textbook_move, least, most)

    free = np.flatnonzero((textbook_move > least) & (textbook_move < most))
    free_curvature = curvature[free]
    free_pairs = [_secant_pair(pair.s[free], pair.y[free]) for pair in memory]
    convex_pairs = [pair for pair in free_pairs if _is_convex(pair, free_curvature)]
    direction[free] = _two_loop_recursion(gradient[free], relaxation / free_curvature, convex_pairs)
    return direction


def _relaxation(latest: _SecantPair, curvature: np.ndarray) -> float:
    """The usual scaling of L-BFGS's first matrix, s·y / y·D⁻¹y for the model's curvatures D, but at most 1."""
    moved = latest.s != 0
    return min(1.0, latest.sy / (latest.y[moved] ** 2 / curvature[moved]).sum())


def _secant_pair(s: np.ndarray, y: np.ndarray) -> _SecantPair:
    return _SecantPair(s, y, s @ y)


def _is_convex(pair: _SecantPair, curvature: np.ndarray) -> bool:
    """Only such a pair keeps the BFGS matrix positive definite."""
    return pair.sy > (QUASI_NEWTON.least_secant_curvature * (pair.s * pair.s)) @ curvature


def _two_loop_recursion(gradient: np.ndarray, inverse_curvature: np.ndarray, pairs: list[_SecantPair]) -> np.ndarray:
    """-B⁻¹ gradient, where B⁻¹ is the diagonal `inverse_curvature` after a BFGS update by each pair, oldest first."""
    direction = -gradient
    alphas = []
    for s, y, sy in reversed(pairs):
        alpha = s @ direction / sy
        direction -= alpha * y
        alphas.append(alpha)
    direction *= inverse_curvature
    for (s, y, sy), alpha in zip(pairs, reversed(alphas), strict=True):
        beta = y @ direction / sy
        direction += (alpha - beta) * s
    return direction


# The line search


def _line_search(unknowns: Unknowns, here: _Position, direction: np.ndarray, progress: Progress) -> _Position | None:
    """Backtrack along the direction, projected on to the box. None if no point on it is acceptable."""
    length = 1.0
    for _ in range(QUASI_NEWTON.trials):
        progress.check_clock()
        vector = np.clip(here.vector + length * direction, unknowns.lower, unknowns.upper)
        slope = here.model.gradient @ (vector - here.vector)
        trial = _trusted_sweep(unknowns, here, vector) if slope < 0 else None
        if trial is None:
            length *= QUASI_NEWTON.shrink_invalid
            continue
        rise = trial.merit - here.sweep.merit
        if rise < QUASI_NEWTON.noise * here.merit_size:
            there = _position(unknowns, vector, trial, progress)
            if _is_acceptable(here, there, slope, rise):
                return there
        length *= _shrink_factor(slope, rise)
    return None


def _trusted_sweep(unknowns: Unknowns, here: _Position, vector: np.ndarray) -> PontryaginSweep | None:
    """The sweep at `vector`, unless its knots are out of order, its merit is no number or its steps are too rough."""
    iterate = unknowns.iterate(vector)
    if iterate is None:
        return None
    trial = PontryaginSweep(here.sweep.definition, iterate)
    if math.isfinite(trial.merit - here.sweep.merit) and trial.is_trusted:
        return trial
    return None


def _is_acceptable(here: _Position, there: _Position, slope: float, rise: float) -> bool:
    """Armijo's condition, or else the same in terms of the slope at the far end.

    Near the optimum, changes in the merit drown in the error of the steps, but slopes still tell.
    """
    if not np.isfinite(there.model.gradient).all():
        return False
    if rise < QUASI_NEWTON.sufficient_decrease * slope:
        return True
    far_slope = there.model.gradient @ (there.vector - here.vector)
    return far_slope < -QUASI_NEWTON.overshoot * slope


def _shrink_factor(slope: float, rise: float) -> float:
    """Towards the minimum of the parabola with this first slope and this rise over the step, within safe limits."""
    least, most = QUASI_NEWTON.shrink_range
    if rise > slope:
        return float(np.clip(slope / (2 * (slope - rise)), least, most))
    return most
