"""Newton's method for f(x) = 0 on one face of the orthant.

Each conservation law takes the place of its pivot's equation, which it makes redundant. The equations of the infected
are deflated: they are solved per infected person, so that the disease-free state is no root that draws every start.
"""

from __future__ import annotations

import numpy as np

from ..autonomous._conservation import ConservationLaws
from ..autonomous._numerics import solve_scaled
from ..autonomous._system import AutonomousSystem, LinearisedRates

EMPTY = 1e-14  # of its population: a smaller state counts as 0
_ITERATIONS = 70  # from one start: damped steps need many to cross several decades
_SMALLEST_SCALE = 1e-30  # of its population: the least size by which an unknown is scaled
_GREATEST_FALL = 30  # the factor by which a compartment may shrink in one step
_GREATEST_RISE = 1e3  # and that by which it may grow
_CONVERGED = 1e-9  # of each state: the size of the last step
_TOTAL_KEPT = 1e-10  # of a conserved total: how far a root may miss it
_SINGULAR = 1e-13  # the smallest singular value of the scaled Jacobian, below which a root is not isolated


class EquilibriumEquations:
    """The equations of rest, with the totals of `laws` at their initial values.

    `sizes` has, for each state, the size of the population that it belongs to. A `face` masks the unknown states.
    """

    def __init__(self, system: AutonomousSystem, laws: ConservationLaws, sizes: np.ndarray) -> None:
        self._system = system
        self._laws = laws
        self._sizes = sizes
        self._totals = laws.coefficients @ system.initial
        self._independent = laws.independent(system.active)

    def newton(self, start: np.ndarray, face: np.ndarray) -> np.ndarray | None:
        """A root near `start`, or None. Compartments stay positive on the way, and become 0 if they tend to it."""
        system = self._system
        x = start.copy()
        is_compartment = system.nonnegative[face]
        seeks_endemic = face[system.infected].any()
        smallest_scale = _SMALLEST_SCALE * self._sizes[face]
        for _ in range(_ITERATIONS):
            residuals, _, jacobian = self._linearise(x, face)
            if not np.isfinite(jacobian).all() or not np.isfinite(residuals).all():
                return None
            current = x[face]
            scale = np.maximum(np.abs(current), smallest_scale)
            step = solve_scaled(jacobian, -residuals, scale)
            undamped = current + step
            damped = np.clip(undamped, current / _GREATEST_FALL, _GREATEST_RISE * scale)
            x[face] = np.where(is_compartment, damped, undamped)

            if seeks_endemic and self.prevalence(x) < EMPTY:
                return None
            empty = np.abs(x) < EMPTY * self._sizes
            converged = (np.abs(step) <= _CONVERGED * scale) | empty[face]
            if converged.all():
                for candidate in (np.where(empty, 0.0, x), x):
                    if self._is_equilibrium(candidate):
                        return candidate
        return None

    def prevalence(self, x: np.ndarray) -> float:
        """The largest share of its population that any infected compartment holds."""
        return (x / self._sizes)[self._system.infected].max()

    def is_isolated(self, x: np.ndarray) -> bool:
        """Whether the Jacobian at the root `x` is regular. If not, `x` is taken to be one of a continuum."""
        face = self._system.active & (x != 0)
        _, term_sizes, jacobian = self._linearise(x, face)
        if not jacobian.size:
            return True
        row_sizes = np.where(term_sizes > 0, term_sizes, 1)
        scaled = jacobian * np.abs(x[face]) / row_sizes[:, None]
        is_singular = np.linalg.svd(scaled, compute_uv=False)[-1] < _SINGULAR
        return not is_singular

    def _is_equilibrium(self, x: np.ndarray) -> bool:
        coefficients = self._laws.coefficients
        totals_kept = np.abs(coefficients @ x - self._totals) <= _TOTAL_KEPT * np.abs(coefficients) @ np.abs(x)
        if not totals_kept.all():
            return False
        return not self._system.rates(x).moving()[self._independent].any()

    def _linearise(self, x: np.ndarray, face: np.ndarray) -> LinearisedRates:
        """The square system for the states of `face`."""
        infected = self._system.infected
        f, term_sizes, jacobian = self._system.linearise(x)
        cases = x[infected].sum()
        if cases > 0:
            # The Jacobian of f / cases, multiplied by cases again.
            jacobian[np.ix_(infected, infected)] -= f[infected, None] / cases

        coefficients = self._laws.coefficients
        pivots = self._laws.pivots
        f[pivots] = coefficients @ x - self._totals
        term_sizes[pivots] = np.abs(coefficients) @ np.abs(x)
        jacobian[pivots] = coefficients

        rows = self._equations_on(face)
        return LinearisedRates(f[rows], term_sizes[rows], jacobian[np.ix_(rows, face)])

    def _equations_on(self, face: np.ndarray) -> np.ndarray:
        """A mask of the equations to use. A law whose pivot is off the face replaces that of another of its states."""
        rows = face.copy()
        for coefficients, pivot in zip(self._laws.coefficients, self._laws.pivots, strict=True):
            if face[pivot]:
                continue
            replaceable = np.flatnonzero((coefficients != 0) & rows & self._independent)
            if len(replaceable):
                rows[replaceable[0]] = False
                rows[pivot] = True
        return rows
