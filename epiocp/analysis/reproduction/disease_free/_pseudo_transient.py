"""Pseudo-transient continuation: where the uninfected states come to rest, for many sets of numbers at once.

Each step is one of the linearly implicit Euler method, (I / h - J) Δx = f(x), with each conservation law in place of
the equation of one of its states, its pivot. Control of the local error keeps the steps close enough to the trajectory
to stay in the start's own basin. As the state comes to rest h grows, and they become Newton's steps.

Arrays have the axes (row, state), with a row for each set of numbers. Each row has its own h.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...._interrupts import check_interrupt
from ...autonomous._conservation import ConservationLaws
from ...autonomous._numerics import solve_scaled
from ...autonomous._system import AutonomousSystem, StateRates


@dataclass(frozen=True)
class PseudoTransientSettings:
    steps: int = 600  # the most
    controlled_steps: int = 400  # a cycle would be followed for ever, so later steps go straight for its centre
    local_error: float = 0.02  # of each state's size, in one step
    faded: float = 1e-3  # of its peak: a state that has fallen below this need not be followed closely any further

    first_step: float = 0.1  # over the fastest rate
    longest_step: float = 1e30  # over the fastest rate
    safety: float = 0.9  # of the step that would just meet the local error
    least_factor: float = 0.1  # on the step, from one to the next
    greatest_factor: float = 4
    overshoot_factor: float = 1 / 16  # on a step that made a compartment negative
    least_error: float = 1e-14  # stands in for an error of 0

    at_rest: float = 1e-14  # of its terms: a row is finished once all its rates are smaller
    nearly_at_rest: float = 1e-9  # and after the last step, this will do
    empty: float = 1e-13  # of the population: a state that is smaller, and does not breed, may be set to 0
    overshoot: float = 10  # times `empty`: a compartment that is less far below 0 is only set to 0
    unbounded: float = 1e30  # times the starting population: a row that grows past this is given up
    neutral: float = 1e-12  # of the fastest rate: an eigenvalue with a smaller real part neither grows nor decays


SETTINGS = PseudoTransientSettings()
_SEED = SETTINGS.unbounded**-2  # of the population: not 0, but far below what counts as `empty`


def pseudo_transient_continuation(
    system: AutonomousSystem, start: np.ndarray, u: np.ndarray, p: np.ndarray, laws: ConservationLaws
) -> tuple[np.ndarray, np.ndarray]:
    """The state reached from each row of `start`, keeping `laws`, and a mask of its entries that still move."""
    stepper = _PseudoTimeStepper(system, start, u, p, laws)
    rows = np.arange(len(start))
    for count in range(SETTINGS.steps):
        check_interrupt()
        unfinished = stepper.linearise_unfinished(rows)
        rows = unfinished.rows
        if not len(rows):
            break
        stepper.step(unfinished, control_error=count < SETTINGS.controlled_steps)
    return stepper.x, stepper.still_moving()


def grows_or_cycles(
    system: AutonomousSystem, x: np.ndarray, u: np.ndarray, p: np.ndarray, laws: ConservationLaws
) -> np.ndarray:
    """By row: whether the uninfected states that are present grow away from `x`, or circle it for ever."""
    among = system.active_uninfected
    f, _, jacobian = system.batch_linearise(x, u, p)
    jacobian = np.where(np.isfinite(jacobian) & among & among[:, None], jacobian, 0.0)
    present = _present(x, f, jacobian)
    jacobian = np.where(present[:, None] & present[..., None], jacobian, 0.0)
    eigenvalues = np.linalg.eigvals(laws.restrict(jacobian, among))

    neutral = SETTINGS.neutral * np.abs(eigenvalues).max(axis=1, initial=0, keepdims=True)
    # Rounding splits a double eigenvalue by its square root, so an imaginary part must be that much larger.
    rotating = np.abs(eigenvalues.imag) > neutral / np.sqrt(SETTINGS.neutral)
    growing = eigenvalues.real > neutral
    undamped = eigenvalues.real > -neutral
    return (growing | (undamped & rotating)).any(axis=1)


class _UnfinishedRows(NamedTuple):
    """The rows that take another step."""

    rows: np.ndarray  # their indices in the whole batch
    x: np.ndarray  # (row, state)
    f: np.ndarray  # (row, unknown)
    jacobian: np.ndarray  # (row, unknown, unknown)


class _PseudoTimeStepper:
    """The current state `x` of every row, and its step. The unknowns are the active uninfected states."""

    def __init__(
        self, system: AutonomousSystem, start: np.ndarray, u: np.ndarray, p: np.ndarray, laws: ConservationLaws
    ) -> None:
        self._system = system
        self._u = u
        self._p = p
        self._unknowns = np.flatnonzero(system.active_uninfected)
        self._independent = laws.independent(system.active_uninfected)
        self._law_equations = np.searchsorted(self._unknowns, laws.pivots)
        self._law_coefficients = laws.coefficients[:, self._unknowns]
        self._population = np.abs(start).max(axis=1, keepdims=True)
        self._population[self._population == 0] = 1

        self.x = self._with_defined_rates(start)
        self._peak = np.abs(self.x[:, self._unknowns])
        self._h = np.zeros(len(start))  # 0 before the first step
        # Linear equations that do not grow have one place to go, by whatever path.
        if system.nonlinear.any():
            self._path_matters = np.ones(len(start), dtype=bool)
        else:
            self._path_matters = grows_or_cycles(system, self.x, u, p, laws)

    def _with_defined_rates(self, start: np.ndarray) -> np.ndarray:
        """The shares of a group that is still empty are 0 / 0, so in such a row every empty unknown gets a seed."""
        f = self._system.batch_rates(start, self._u, self._p).f
        undefined = ~np.isfinite(f).all(axis=1, keepdims=True)
        needs_seed = undefined & self._system.active_uninfected & (start == 0)
        return np.where(needs_seed, _SEED * self._population, start)

    def _rates(self, x: np.ndarray, rows: np.ndarray) -> StateRates:
        return self._system.batch_rates(x, self._u[rows], self._p[rows])

    def _is_at_rest(self, rates: StateRates) -> np.ndarray:
        return ~(rates.moving(SETTINGS.at_rest) & self._independent).any(axis=1)

    def still_moving(self) -> np.ndarray:
        rates = self._system.batch_rates(self.x, self._u, self._p)
        return rates.moving(SETTINGS.nearly_at_rest) & self._independent

    def linearise_unfinished(self, rows: np.ndarray) -> _UnfinishedRows:
        """Those of `rows` that are not at rest, and that can go on because they are finite and bounded."""
        x = self.x[rows]
        f, term_sizes, jacobian = self._system.batch_linearise(x, self._u[rows], self._p[rows])
        at_rest = self._is_at_rest(StateRates(f, term_sizes))
        at_rest |= self._finish_by_emptying(rows, x, jacobian)

        f = f[:, self._unknowns]
        jacobian = jacobian[:, self._unknowns[:, None], self._unknowns]
        finite = np.isfinite(f).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
        bounded = np.abs(x).max(axis=1) <= SETTINGS.unbounded * self._population[rows, 0]
        go_on = ~at_rest & finite & bounded
        return _UnfinishedRows(rows[go_on], x[go_on], f[go_on], jacobian[go_on])

    def _finish_by_emptying(self, rows: np.ndarray, x: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Set the states that are dying out to 0, in the rows that are then at rest. Returns a mask of those rows."""
        population = np.maximum(self._population[rows], np.abs(x).max(axis=1, keepdims=True))
        dying = (np.abs(x) < SETTINGS.empty * population) & ~_breeds(jacobian)
        tried = (dying & (x != 0)).any(axis=1)
        finished = np.zeros(len(rows), dtype=bool)
        if tried.any():
            emptied = np.where(dying, 0.0, x)
            finished[tried] = self._is_at_rest(self._rates(emptied[tried], rows[tried]))
            self.x[rows[finished]] = emptied[finished]
        return finished

    def step(self, unfinished: _UnfinishedRows, *, control_error: bool) -> None:
        """Try one step in each row, keep those that are accurate and stay non-negative, and choose the next h."""
        rows, x, f, jacobian = unfinished
        nonnegative = self._system.nonnegative
        h = self._step_sizes(rows, jacobian)
        matrices = np.eye(len(self._unknowns)) / h[:, None, None] - jacobian
        matrices[:, self._law_equations] = self._law_coefficients
        change = self._solve(matrices, f)
        trial = x.copy()
        trial[:, self._unknowns] += np.where(_present(x[:, self._unknowns], f, jacobian), change, 0.0)

        lowest_allowed = -SETTINGS.overshoot * SETTINGS.empty * np.abs(x).max(axis=1, keepdims=True)
        overshot = ((trial < lowest_allowed) & nonnegative).any(axis=1)
        error = np.zeros(len(rows))
        if control_error and self._path_matters[rows].any():
            error = np.where(self._path_matters[rows], self._local_error(unfinished, matrices, trial), 0.0)

        accepted = ~overshot & (error <= 1)
        self.x[rows[accepted]] = np.where(nonnegative, np.maximum(trial, 0), trial)[accepted]
        self._peak[rows] = np.maximum(self._peak[rows], np.abs(self.x[rows][:, self._unknowns]))

        # The local error is of second order in h.
        factor = SETTINGS.safety / np.sqrt(np.maximum(error, SETTINGS.least_error))
        factor = np.clip(factor, SETTINGS.least_factor, SETTINGS.greatest_factor)
        self._h[rows] = h * np.where(overshot, SETTINGS.overshoot_factor, factor)

    def _step_sizes(self, rows: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        fastest_rate = np.abs(jacobian).max(axis=(1, 2))
        fastest_rate[fastest_rate == 0] = 1
        h = self._h[rows]
        return np.where(h == 0, SETTINGS.first_step / fastest_rate, np.minimum(h, SETTINGS.longest_step / fastest_rate))

    def _local_error(self, unfinished: _UnfinishedRows, matrices: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """By row, as a multiple of what is allowed. The estimate is (I / h - J)⁻¹ (f(trial) - f(x)) / 2."""
        rows, x, f, jacobian = unfinished
        trial_f = self._rates(trial, rows).f[:, self._unknowns]
        errors = np.abs(self._solve(matrices, np.nan_to_num((trial_f - f) / 2)))

        floor = SETTINGS.faded * np.maximum(self._peak[rows], SETTINGS.faded * self._population[rows])
        # A species that breeds from next to nothing must be followed however small it is.
        floor[_breeds(jacobian)] = 0
        sizes = np.maximum(np.abs(x), np.abs(trial))[:, self._unknowns] + floor
        relative_errors = np.divide(errors, sizes, out=np.zeros_like(f), where=sizes > 0)
        return relative_errors.max(axis=1) / SETTINGS.local_error

    def _solve(self, matrices: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """The change in the unknowns that `rates` bring about. It leaves the conserved totals as they are."""
        rhs = rates.copy()
        rhs[:, self._law_equations] = 0
        row_sizes = np.abs(matrices).max(axis=2)
        row_sizes[row_sizes == 0] = 1
        try:
            return np.linalg.solve(matrices / row_sizes[..., None], (rhs / row_sizes)[..., None])[..., 0]
        except np.linalg.LinAlgError:  # one singular matrix fails the whole stack
            unscaled = np.ones(len(self._unknowns))
            return np.array([solve_scaled(matrix, side, unscaled) for matrix, side in zip(matrices, rhs, strict=True)])


def _breeds(jacobian: np.ndarray) -> np.ndarray:
    """By row and state: whether its rate grows with itself."""
    return jacobian.diagonal(axis1=1, axis2=2) > 0


def _present(x: np.ndarray, f: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
    """The states that hold something or are being filled. Rounding must not bring any other species to life."""
    present = (x != 0) | (f != 0)
    while not present.all():
        fed_by_present = ((jacobian != 0) & present[:, None]).any(axis=2)
        if not (fed_by_present & ~present).any():
            break
        present |= fed_by_present
    return present
