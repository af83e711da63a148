"""The reduced program: IPOPT sees only the decisions w, and the states x(w) are always those of a trajectory.

This is the sequential approach of Biegler, Nonlinear Programming, with the exact derivatives of `sensitivity`. Let
Z = d(x, w)/dw, and let λ solve the adjoint equations. For the limits c, compressed by φ and with multipliers ν,

    Jacobian   φ′ ∇c Z for the limits, and ∇f Z for the objective
    Hessian    Zᵀ ∇²(f + λᵀ e + (ν φ′)ᵀ c) Z  +  (∇c Z)ᵀ diag(ν φ″) (∇c Z)

`_trajectories.py` has the two ways to find x(w).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from ..._errors import EquationError
from ...collocation._sparse import Pattern
from ...sensitivity._condensing import Condensation
from ...sensitivity._factors import SingularEquations
from ...sensitivity._linearisation import Linearisation
from ...sensitivity._response import Response
from .._settings import SOLVING
from ._compression import Compression
from ._scaled import ScaledProgram


@dataclass(frozen=True, eq=False)
class ConsistentPoint:
    """The unknowns z = (x(w), w) of a program: some decisions, with the states that follow from them."""

    program: ScaledProgram
    z: np.ndarray

    @property
    def w(self) -> np.ndarray:
        return self.z[self.program.nlp.states :]

    @cached_property
    def _rows(self) -> np.ndarray:
        return self.program.nlp.rows(self.z)

    @property
    def limit_excess(self) -> np.ndarray:
        return self._rows[self.program.limit_rows]

    @property
    def objective(self) -> float:
        return float(self._rows[-1])


class Tangent(NamedTuple):
    """A point with its derivatives by the decisions."""

    point: ConsistentPoint
    linearisation: Linearisation
    response: Response  # Z
    slopes: np.ndarray  # (limits + 1, decisions): ∇c Z, and then ∇f Z


class StateSolver(Protocol):
    def __call__(self, w: np.ndarray, accepted: Tangent | None) -> ConsistentPoint | None:
        """Find x(w), or return None. `accepted` is at the latest point that IPOPT has accepted."""


def causal_pattern(program: ScaledProgram) -> np.ndarray:
    """(limits + 1, decisions): on which each limit can depend, and then the objective. None feels a later control."""
    transcription = program.transcription
    decisions = program.decisions
    spline = decisions.spline
    first_intervals = np.zeros(decisions.count, dtype=int)
    first_intervals[decisions.coefficients] = transcription.mesh.nearest_edge(spline.pieces.edges)[spline.owners]
    # The interval of a row that belongs to the whole horizon is -1.
    row_intervals = np.append(transcription.limit_intervals, -1)[:, None]
    return np.asarray((row_intervals < 0) | (row_intervals >= first_intervals))


class ReducedProgram:
    """The `NonlinearRows` of the reduced form. `dependence` is the pattern of its Jacobian. Its Hessian is dense."""

    def __init__(self, state_solver: StateSolver, compression: Compression, dependence: np.ndarray) -> None:
        height, width = dependence.shape
        self._state_solver = state_solver
        self._compression = compression
        self._directions = sparse.eye_array(width, format="csc")
        # A pattern lists its entries column by column.
        jacobian_columns, jacobian_rows = np.nonzero(dependence.T)
        self.jacobian_pattern = Pattern(jacobian_rows, jacobian_columns, (height, width))
        hessian_columns, hessian_rows = np.tril_indices(width)
        self.hessian_pattern = Pattern(hessian_rows, hessian_columns, (width, width))
        self._trial: ConsistentPoint | None = None
        self._accepted: Tangent | None = None  # IPOPT asks for derivatives only at a point that it accepts

    def rows(self, z: np.ndarray) -> np.ndarray:
        point = self._point(z)
        if point is None:
            return np.full(self.jacobian_pattern.shape[0], np.nan)
        return np.append(self._compression(point.limit_excess), point.objective)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        pattern = self.jacobian_pattern
        tangent = self.tangent(z)
        if tangent is None:
            return np.full(len(pattern.rows), np.nan)
        row_factors = np.append(self._compression.slopes(tangent.point.limit_excess), 1)
        return np.asarray(tangent.slopes[pattern.rows, pattern.columns] * row_factors[pattern.rows])

    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        pattern = self.hessian_pattern
        tangent = self.tangent(z)
        if tangent is None:
            return np.full(len(pattern.rows), np.nan)
        limit_excess = tangent.point.limit_excess
        nu = multipliers[:-1]
        objective_factor = multipliers[-1]

        all_multipliers = tangent.linearisation.adjoint(nu * self._compression.slopes(limit_excess), objective_factor)
        full_hessian = tangent.linearisation.hessian(all_multipliers)
        hessian = tangent.response.curvature(full_hessian)
        limit_slopes = tangent.slopes[:-1]
        hessian += limit_slopes.T * (nu * self._compression.curvatures(limit_excess)) @ limit_slopes
        return np.asarray(hessian[pattern.rows, pattern.columns])

    def tangent(self, w: np.ndarray) -> Tangent | None:
        """None if there is no trajectory at `w`, or if it has no derivatives."""
        if self._accepted is not None and np.array_equal(self._accepted.point.w, w):
            return self._accepted
        point = self._point(w)
        if point is None:
            return None
        try:
            linearisation = Linearisation(point.program.nlp, point.z)
            response = Response(linearisation, self._directions, self._condensation(point, linearisation))
        except SingularEquations:
            return None
        self._accepted = Tangent(point, linearisation, response, response.slopes())
        return self._accepted

    def _condensation(self, point: ConsistentPoint, linearisation: Linearisation) -> Condensation | None:
        """None if the decisions are too few to repay it."""
        interval_count, _, state_count = point.program.transcription.x.shape
        if len(point.w) < SOLVING.condensing_ratio * (state_count + SOLVING.condensing_ratio):
            return None
        return Condensation(linearisation, self._directions, interval_count)

    def _point(self, w: np.ndarray) -> ConsistentPoint | None:
        if self._trial is not None and np.array_equal(self._trial.w, w):
            return self._trial
        if self._is_too_far(w):
            return None
        try:
            self._trial = self._state_solver(w, self._accepted)
        except (SingularEquations, EquationError):
            self._trial = None
        return self._trial

    def _is_too_far(self, w: np.ndarray) -> bool:
        """A wild step may take long to simulate, and the line search would refuse it anyway."""
        if self._accepted is None:
            return False
        current = self._accepted.point.w
        return bool(np.abs(w - current).max() > SOLVING.max_step * np.abs(current).max(initial=1))
