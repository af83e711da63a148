"""The derivatives of a program by its decisions alone, with the states eliminated.

Split the unknowns z into states x and decisions w, and the rows into the equations e(x, w) = 0 and the others, r: the
limits and then the objective. The equations determine x(w), and then

    the response   Z = dz/dw = (−eₓ⁻¹ e_w, I)
    the slopes     dr/dw = r_z Z
    the adjoint    λ = −eₓ⁻ᵀ rₓᵀ μ,  for multipliers μ of r
    the curvature  d²(μ·r)/dw² = Zᵀ ∇²(λ·e + μ·r) Z.

This is the reduced Hessian of Nocedal and Wright, Numerical Optimization. The factors of eₓ cost about as much as a
simulation.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from .._interrupts import check_time
from ..collocation._nlp import Nlp
from ._factors import Factors, SingularEquations, factorise_states

_LARGEST_RESPONSE = 2**23  # numbers held at once. A larger response is worked through some columns at a time.


class Linearisation:
    """The linearisation of `nlp` at `z`. Raises `SingularEquations` if there is none.

    To spare a factorisation, give as `factors_of` another that has the same eₓ.
    """

    def __init__(self, nlp: Nlp, z: np.ndarray, *, factors_of: Linearisation | None = None) -> None:
        self.nlp = nlp
        self.z = z
        jacobian = nlp.jacobian_matrix(z)
        if not np.isfinite(jacobian.data).all():
            raise SingularEquations
        states = nlp.states
        self.equations_by_state = jacobian[:states, :states]  # eₓ
        self.equations_by_decision = jacobian[:states, states:]  # e_w
        self.others_by_unknown = jacobian[states:]  # r_z
        if factors_of is None:
            self.factors: Factors = factorise_states(self.equations_by_state, nlp.states_per_interval)
        else:
            self.factors = factors_of.factors

    @property
    def limits_by_decision(self) -> Any:
        """The partial derivatives of the limits by the decisions, with the states held fixed."""
        return self.others_by_unknown[:-1, self.nlp.states :]

    def correction(self, defects: np.ndarray) -> np.ndarray:
        """Newton's step in the states, −eₓ⁻¹ e, from the values of the equations."""
        return -self.factors.solve(defects)

    def adjoint(self, limit_multipliers: np.ndarray, objective: float = 1.0) -> np.ndarray:
        """The multipliers (λ, μ) of all the rows, from those of the limits and the objective."""
        mu = np.append(limit_multipliers, objective)
        by_state = (self._others_transposed @ mu)[: self.nlp.states]
        lam = -self.factors.solve(by_state, trans="T")
        return np.append(lam, mu)

    def gradient(self, multipliers: np.ndarray) -> np.ndarray:
        """The gradient of the Lagrangian by the decisions. `multipliers` are from `adjoint`."""
        states = self.nlp.states
        lam = multipliers[:states]
        mu = multipliers[states:]
        return self._equations_by_decision_transposed @ lam + (self._others_transposed @ mu)[states:]

    def response(self, changes: np.ndarray) -> np.ndarray:
        """Z `changes`: how all the unknowns follow one change of the decisions, or each of some columns of them."""
        state_changes = -self.factors.solve(self.equations_by_decision @ changes)
        return np.concatenate([state_changes, changes])

    def slopes(self, response: np.ndarray) -> np.ndarray:
        """The slopes of the limits and then of the objective, along a response."""
        return self.others_by_unknown @ response

    def hessian(self, multipliers: np.ndarray) -> Any:
        """The Hessian of the Lagrangian by all the unknowns."""
        return self.nlp.hessian_matrix(self.z, multipliers)

    def reduced(self, gradients: np.ndarray) -> np.ndarray:
        """Zᵀ `gradients`: from derivatives by all the unknowns to those by the decisions."""
        states = self.nlp.states
        adjoints = self.factors.solve(gradients[:states], trans="T")
        return gradients[states:] - self._equations_by_decision_transposed @ adjoints

    def slopes_and_curvature(
        self, directions: Any, hessian: Any, rows: np.ndarray, deadline: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of some `rows` of r, and Zᵀ `hessian` Z, along the columns of the sparse `directions`."""
        count = directions.shape[1]
        batch_size = max(_LARGEST_RESPONSE // len(self.z), 1)
        if count <= batch_size:
            response = self.response(directions.toarray())
            return self.slopes(response)[rows], response.T @ (hessian @ response)

        slopes = np.empty((len(rows), count))
        curvature = np.empty((count, count))
        for first in range(0, count, batch_size):
            check_time(deadline)
            batch = slice(first, first + batch_size)
            response = self.response(directions[:, batch].toarray())
            slopes[:, batch] = self.slopes(response)[rows]
            curvature[:, batch] = directions.T @ self.reduced(hessian @ response)
        return slopes, curvature

    @cached_property
    def _equations_by_decision_transposed(self) -> Any:
        return self.equations_by_decision.T

    @cached_property
    def _others_transposed(self) -> Any:
        return self.others_by_unknown.T
