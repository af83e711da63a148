"""The derivatives of a program by its decisions alone, with the states eliminated.

Split the unknowns into states x and decisions w, and the rows into the equations e(x, w) = 0 and the others, r. The
equations determine x(w), and then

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

from ..collocation._nlp import Nlp
from ..simulation._segment import check_time
from ._factors import Factors, SingularEquations, of_states

_LARGEST_RESPONSE = 2**23  # numbers held at once. A larger response is worked through some columns at a time.


class Linearisation:
    """Of `nlp` at `z`. "Limits" are the rows between the equations and the objective."""

    def __init__(self, nlp: Nlp, z: np.ndarray, like: Linearisation | None = None) -> None:
        """If another is `like` it, the two have the same eₓ, and share its factors."""
        self.nlp = nlp
        self.z = z
        jacobian = nlp.jacobian_matrix(z)
        if not np.isfinite(jacobian.data).all():
            raise SingularEquations
        states = nlp.states
        self.others = jacobian[states:]  # r_z
        self.equations = jacobian[:states, :states], jacobian[:states, states:]  # eₓ and e_w
        self._factors: Factors = like._factors if like else of_states(self.equations[0], nlp.stage)

    def correction(self, defects: np.ndarray) -> np.ndarray:
        """Newton's step in the states, from the values of the equations."""
        return -self._factors.solve(defects)

    @cached_property
    def _transposed(self) -> tuple[Any, Any]:
        """e_w and r_z."""
        return self.equations[1].T, self.others.T

    def adjoint(self, limits: np.ndarray, objective: float = 1.0) -> np.ndarray:
        """The multipliers of all the rows, from those of the limits and the objective."""
        others = np.append(limits, objective)
        return np.append(-self._factors.solve((self._transposed[1] @ others)[: self.nlp.states], "T"), others)

    def gradient(self, multipliers: np.ndarray) -> np.ndarray:
        """Of the Lagrangian by the decisions. `multipliers` are from `adjoint`."""
        states = self.nlp.states
        equations, others = self._transposed
        return equations @ multipliers[:states] + (others @ multipliers[states:])[states:]

    def response(self, changes: np.ndarray) -> np.ndarray:
        """Z `changes`: how all the unknowns follow one change of the decisions, or each of some columns of them."""
        return np.concatenate([-self._factors.solve(self.equations[1] @ changes), changes])

    def slopes(self, response: np.ndarray) -> np.ndarray:
        """Of the limits and then the objective, along a response."""
        return self.others @ response

    def hessian(self, multipliers: np.ndarray) -> Any:
        """∇² of the Lagrangian by all the unknowns."""
        return self.nlp.hessian_matrix(self.z, multipliers)

    def reduced(self, gradients: np.ndarray) -> np.ndarray:
        """Zᵀ `gradients`: from derivatives by all the unknowns to those by the decisions."""
        states = self.nlp.states
        return gradients[states:] - self._transposed[0] @ self._factors.solve(gradients[:states], "T")

    def along(self, directions: Any, hessian: Any, rows: np.ndarray, deadline: float) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of some `rows`, and the curvature, along each column of the sparse `directions`."""
        count = directions.shape[1]
        width = max(_LARGEST_RESPONSE // len(self.z), 1)
        if count <= width:
            response = self.response(directions.toarray())
            return self.slopes(response)[rows], response.T @ (hessian @ response)
        slopes = np.empty((len(rows), count))
        curvature = np.empty((count, count))
        for first in range(0, count, width):
            check_time(deadline)
            some = slice(first, first + width)
            response = self.response(directions[:, some].toarray())
            slopes[:, some] = self.slopes(response)[rows]
            curvature[:, some] = directions.T @ self.reduced(hessian @ response)
        return slopes, curvature
