"""The equations G(z) = 0 of a branch of equilibria, and the corrector that solves them.

A branch lies on a face: the states that are not zero along it. Its coordinates z are those states, and last the
position of the varied value in its range, from 0 to 1. Compartments go by their logarithms and their equations per
head, so a branch cannot slip on to the disease-free one where the two meet, and a fold at a prevalence of 1e-9 is as
plain as one at 0.1. Signed states go by their share of the population.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..autonomous._conservation import ConservationLaws
from ..autonomous._parametrised import ParametrisedSystem, SystemNumbers
from ..autonomous._system import AutonomousSystem
from ..reproduction.disease_free._susceptibles import all_susceptible

E_FOLDS = 20  # a compartment's growth by this many counts as long as the whole range
LOG_RATIO = 100  # a range whose ends differ by this factor is followed in equal ratios
_NEARLY_ZERO = 1e-6  # of the upper end: where a range begins in place of 0, if the equations are singular there
_RESOLUTION = 1e-8  # of a value: a hundredth of the 1e-6 to which values are promised
_SMALLEST_RESOLVED = 1e-4  # of the range: a value nearer to 0 is resolved no more finely than this one

# The slope by the position is a forward difference. It steers Newton's method, but does not move its root.
_DIFFERENCE = 1e-7  # of the range, and less where the resolution is finer
_SMALLEST_DIFFERENCE = 1e-10  # a smaller one would be lost in rounding

_CANCELLING = 1e-2  # of its terms: a smaller rate is their difference
_ITERATIONS = 10  # of the corrector: a step that needs more is too long
_CONVERGED = 1e-12  # each residual, as a share of its terms


class ParameterRange:
    """The values from `lower` to `upper`, by their position from 0 to 1, and the system at each."""

    def __init__(self, family: ParametrisedSystem, lower: float, upper: float) -> None:
        self.family = family
        self._is_logarithmic = 0 < LOG_RATIO * lower <= upper
        if lower == 0 and not family.system.singular_at_zero.isdisjoint(family.names):
            lower = _NEARLY_ZERO * upper
        self._lower = lower
        self._upper = upper

    def value(self, position: float) -> float:
        # The linear form gives the upper end exactly, and cannot overflow where a corrector strays far outside.
        if self._is_logarithmic and 0 < abs(position - 1) < 2:
            return self._lower * (self._upper / self._lower) ** position
        return self._lower * (1 - position) + self._upper * position

    def values(self, positions: Sequence[float]) -> np.ndarray:
        """With the axes (position, varied symbol). The members of a group have the same value."""
        column = [[self.value(position)] for position in positions]
        return np.repeat(column, len(self.family.names), axis=1)

    def numbers(self, positions: Sequence[float]) -> SystemNumbers:
        return self.family.numbers(self.values(positions))

    def system_at(self, position: float) -> AutonomousSystem:
        return self.family.system_at(self.numbers([position]), row=0)

    def describe(self, position: float) -> str:
        return self.family.describe(self.values([position])[0])

    def resolution(self, position: float) -> float:
        """The least change of position that counts."""
        if self._is_logarithmic:
            return _RESOLUTION
        share_of_range = abs(self.value(position)) / (self._upper - self._lower)
        return _RESOLUTION * min(max(share_of_range, _SMALLEST_RESOLVED), 1)


@dataclass(frozen=True, eq=False)
class ConservedTotals:
    """What all the equilibria of one `kind`, disease-free or endemic, conserve."""

    kind: str
    laws: ConservationLaws
    to_susceptible: np.ndarray | None = None  # given if the totals are those with everybody made susceptible

    def at(self, initial: np.ndarray) -> np.ndarray:
        """The totals for each row of initial states, with the axes (row, law)."""
        start = initial if self.to_susceptible is None else all_susceptible(self.to_susceptible, initial)
        return start @ self.laws.coefficients.T


class CurvePoint(NamedTuple):
    """A solution of G(z) = 0, and the unit tangent of the branch there."""

    z: np.ndarray
    tangent: np.ndarray

    @property
    def position(self) -> float:
        return self.z[-1]

    def turned_round(self) -> CurvePoint:
        return CurvePoint(self.z, -self.tangent)


class BranchEquations:
    """G for the states that `face` masks, with the others at 0. `sizes` has each state's population."""

    def __init__(self, span: ParameterRange, totals: ConservedTotals, face: np.ndarray, sizes: np.ndarray) -> None:
        self.span = span
        self.totals = totals
        self.face = face
        self.sizes = sizes
        self._system = span.family.system
        self.is_logarithm = self._system.nonnegative[face]  # for each coordinate but the position

    def state(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            shares = np.where(self.is_logarithm, np.exp(E_FOLDS * z[:-1]), z[:-1])
            x = np.zeros(len(self.face))
            x[self.face] = self.sizes[self.face] * shares
        return x

    def coordinates(self, x: np.ndarray, position: float) -> np.ndarray:
        shares = (x / self.sizes)[self.face]
        logarithms = np.log(np.where(self.is_logarithm, shares, 1))
        return np.append(np.where(self.is_logarithm, logarithms / E_FOLDS, shares), position)

    def has_cancelling_terms(self, z: np.ndarray, vanishing: np.ndarray) -> bool:
        """Whether the rate of an infected state is a difference of terms that stay as the coordinates `vanishing` go.

        So it is with r (1 - S - I), or 1 - exp(-β I). Rounding then hides the rate long before the state is `FAINT`.
        """
        x = self.state(z)
        gone = np.flatnonzero(self.face)[vanishing]
        x[gone] = 0
        f, term_sizes = self.span.system_at(z[-1]).rates(x)
        infected = np.intersect1d(gone, self._system.infected)
        return bool((np.abs(f) < _CANCELLING * term_sizes)[infected].any())

    def correct(self, guess: np.ndarray, normal: np.ndarray) -> CurvePoint | None:
        """The solution in the plane through `guess` with this `normal`. Its tangent points to the normal's side.

        Each iteration solves [G'; normal] [step, tangent] = [-G, 0; 0, 1]. Conservation laws make some equations
        redundant, so that is by least squares. The result is None if the iterations do not converge.
        """
        z = guess.copy()
        with np.errstate(all="ignore"):
            for _ in range(_ITERATIONS):
                residuals, jacobian = self._linearise(z)
                if not np.isfinite(jacobian).all() or not np.isfinite(residuals).all():
                    return None
                rhs = np.zeros((len(residuals) + 1, 2))
                rhs[:-1, 0] = -residuals
                rhs[-1, 1] = 1
                step, tangent = np.linalg.lstsq(np.vstack([jacobian, normal]), rhs)[0].T
                z += step
                if np.abs(residuals).max(initial=0) <= _CONVERGED:
                    return CurvePoint(z, tangent / np.linalg.norm(tangent))
        return None

    def correct_at_position(self, guess: np.ndarray) -> CurvePoint | None:
        """The solution at exactly the position of `guess`. Its tangent points up the range."""
        along_range = np.eye(len(guess))[-1]
        point = self.correct(guess, along_range)
        if point is not None:
            point.z[-1] = guess[-1]
        return point

    def _linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """G and its Jacobian by z, with each equation divided by the size of its terms.

        The equations are the rates of the face's states, and then the conservation laws.
        """
        face = self.face
        laws = self.totals.laws.coefficients
        x = self.state(z)
        position = z[-1]
        shift = self._difference_step(position)
        numbers = self.span.numbers([position, position + shift])
        f, term_sizes, jacobians = self._system.batch_linearise(np.array([x, x]), numbers.u, numbers.p)
        residuals, shifted_residuals = np.column_stack([f[:, face], laws @ x - self.totals.at(numbers.initial)])

        dx_dz = np.where(self.is_logarithm, E_FOLDS * x[face], self.sizes[face])
        # A compartment's equation is f / x = 0. Its slopes are multiplied by x again, which leaves this term.
        per_head = np.diag(np.where(self.is_logarithm, E_FOLDS * f[0, face], 0.0))
        rates_by_state = jacobians[0][face][:, face] * dx_dz - per_head
        by_state = np.vstack([rates_by_state, laws[:, face] * dx_dz])
        by_position = (shifted_residuals - residuals) / shift
        jacobian = np.column_stack([by_state, by_position])

        row_sizes = np.append(term_sizes[0, face], np.abs(laws) @ np.abs(x))
        # A signed state may rest at 0, where its terms vanish.
        row_sizes += np.abs(by_state[:, ~self.is_logarithm]).sum(axis=1)
        row_sizes[row_sizes == 0] = 1
        return residuals / row_sizes, jacobian / row_sizes[:, None]

    def _difference_step(self, position: float) -> float:
        """It goes towards the middle of the range, since the model may not allow values beyond its ends."""
        size = max(_DIFFERENCE * self.span.resolution(position) / _RESOLUTION, _SMALLEST_DIFFERENCE)
        return math.copysign(size, 0.5 - position)
