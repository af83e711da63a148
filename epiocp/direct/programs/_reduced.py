"""The reduced program: IPOPT sees only the decisions w, and the states are always those of a trajectory.

This is the sequential approach of Biegler, Nonlinear Programming, with the exact derivatives of `sensitivity`. The
trajectory at each w comes from one of the sources in `_trajectories`.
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
from ._scaled import Scaled


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The states and then the decisions, as unknowns of a program."""

    program: Scaled
    z: np.ndarray

    @property
    def w(self) -> np.ndarray:
        return self.z[self.program.nlp.states :]

    @cached_property
    def _rows(self) -> np.ndarray:
        return self.program.nlp.rows(self.z)

    @property
    def limits(self) -> np.ndarray:
        return self._rows[self.program.nlp.states : -1]

    @property
    def objective(self) -> float:
        return float(self._rows[-1])


class Tangent(NamedTuple):
    """A trajectory with its derivatives by each decision.

    `response` is that of all the unknowns, and `slopes` are those of the limits and the objective.
    """

    trajectory: Trajectory
    linearisation: Linearisation
    response: Response
    slopes: np.ndarray


class Source(Protocol):
    def __call__(self, w: np.ndarray, last: Tangent | None) -> Trajectory | None:
        """`last` is at the latest point that IPOPT has accepted."""


def causal(program: Scaled) -> np.ndarray:
    """Which decisions each limit can feel, and then the objective. No limit feels a later control."""
    transcription = program.transcription
    decisions = program.decisions
    spline = decisions.spline
    begins = np.zeros(decisions.count, dtype=int)
    begins[decisions.coefficients] = transcription.mesh.nearest_edge(spline.pieces.edges)[spline.owners]
    intervals = np.append(transcription.limit_intervals, -1)[:, None]
    return np.asarray((intervals < 0) | (intervals >= begins))


class Reduced:
    """`felt` says which decisions each limit can feel, and then the objective. The Hessian is dense."""

    def __init__(self, source: Source, compression: Compression, felt: np.ndarray) -> None:
        height, width = felt.shape
        self._compression = compression
        self._source = source
        self._directions = sparse.eye_array(width, format="csc")
        columns, rows = np.nonzero(felt.T)
        self.jacobian_pattern = Pattern(rows, columns, (height, width))
        columns, rows = np.tril_indices(width)
        self.hessian_pattern = Pattern(rows, columns, (width, width))
        self._tried: Trajectory | None = None
        self._accepted: Tangent | None = None

    def _trajectory(self, w: np.ndarray) -> Trajectory | None:
        if self._tried is not None and np.array_equal(self._tried.w, w):
            return self._tried
        if self._accepted is not None:
            # A wild step may take long to simulate, and would be refused anyway.
            here = self._accepted.trajectory.w
            if np.abs(w - here).max() > SOLVING.longest_step * np.abs(here).max(initial=1):
                return None
        try:
            self._tried = self._source(w, self._accepted)
        except (SingularEquations, EquationError):
            self._tried = None
        return self._tried

    def tangent(self, w: np.ndarray) -> Tangent | None:
        if self._accepted is not None and np.array_equal(self._accepted.trajectory.w, w):
            return self._accepted
        if (trajectory := self._trajectory(w)) is None:
            return None
        try:
            linearisation = Linearisation(trajectory.program.nlp, trajectory.z)
            intervals, _, states = trajectory.program.transcription.x.shape
            many = len(w) >= SOLVING.condensing * (states + SOLVING.condensing)
            condensation = Condensation(linearisation, self._directions, intervals) if many else None
            response = Response(linearisation, self._directions, condensation)
        except SingularEquations:
            return None
        self._accepted = Tangent(trajectory, linearisation, response, response.slopes())
        return self._accepted

    def rows(self, z: np.ndarray) -> np.ndarray:
        if (trajectory := self._trajectory(z)) is None:
            return np.full(self.jacobian_pattern.shape[0], np.nan)
        return np.append(self._compression(trajectory.limits), trajectory.objective)

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        if (tangent := self.tangent(z)) is None:
            return np.full(len(self.jacobian_pattern.rows), np.nan)
        rows = self.jacobian_pattern.rows
        columns = self.jacobian_pattern.columns
        factors = np.append(self._compression.slopes(tangent.trajectory.limits), 1)
        return np.asarray(tangent.slopes[rows, columns] * factors[rows])

    def hessian(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        if (tangent := self.tangent(z)) is None:
            return np.full(len(self.hessian_pattern.rows), np.nan)
        trajectory, linearisation, response, slopes = tangent
        prices = multipliers[:-1] * self._compression.slopes(trajectory.limits)
        hessian = linearisation.hessian(linearisation.adjoint(prices, multipliers[-1]))
        curvature = response.curvature(hessian)
        curvature += slopes[:-1].T * (multipliers[:-1] * self._compression.bends(trajectory.limits)) @ slopes[:-1]
        return np.asarray(curvature[self.hessian_pattern.rows, self.hessian_pattern.columns])
