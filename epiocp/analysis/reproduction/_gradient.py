"""The derivatives of R0 by the parameters and the controls, θ = (p, u).

R0 is a simple eigenvalue of F v = R0 V v. With the left eigenvector w scaled so that wᵀ V v = 1,

    dR0 = wᵀ (dF - R0 dV) v.

F and V depend on θ directly, and through the disease-free equilibrium x(θ). The second part comes from the implicit
function theorem on the equations of rest, in adjoint form: one linear solve serves all of θ.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import eig

from ..._errors import ModelError
from ...modeling._functions import call
from ..autonomous._system import AutonomousSystem
from ._next_generation import NextGeneration, transmitting
from .disease_free._equilibrium import DiseaseFreeEquilibrium

_TIED = 1e-7  # of R0: a second eigenvalue that is nearer than this ties with it


def r0_gradient(generation: NextGeneration) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of R0 by `p` and by `u`, with the disease-free state moving too."""
    system = generation.system
    fn = system.fn
    theta = ca.vertcat(fn.p, fn.u)

    w, v = _perron_vectors(generation)
    pencil = generation.splitting.symbolic_F - generation.r0 * generation.splitting.symbolic_V
    form = ca.bilin(pencil, ca.DM(w), ca.DM(v))
    by_theta = _gradient_at(system, form, theta, generation.x)

    if generation.equilibrium is not None:
        by_state = _gradient_at(system, form, fn.x, generation.x)
        by_state[system.infected] = 0
        by_state[list(system.given_states)] = 0
        by_theta += _through_equilibrium(system, generation.equilibrium, by_state, theta)

    by_p = by_theta[: len(system.p)]
    by_u = by_theta[len(system.p) :]
    # A control that is off at a parameter's value moves with that parameter.
    weighted_controls = ca.dot(ca.DM(by_u), system.control_expressions())
    return by_p + _gradient_at(system, weighted_controls, fn.p, generation.x), by_u


def _perron_vectors(generation: NextGeneration) -> tuple[np.ndarray, np.ndarray]:
    """w and v. They are 0 in the compartments that do not transmit."""
    counted = np.flatnonzero(transmitting(generation.F, generation.V))
    F = generation.F[np.ix_(counted, counted)]
    V = generation.V[np.ix_(counted, counted)]
    eigenvalues, left_vectors, right_vectors = eig(np.linalg.solve(V, F), left=True)
    if np.count_nonzero(np.abs(eigenvalues - generation.r0) < _TIED * generation.r0) > 1:
        raise ModelError(
            "Several strains or separate groups share the same R0, which has no derivative at such a tie. "
            "Analyse one of them, or change a value a little."
        )
    dominant = int(eigenvalues.real.argmax())
    left = left_vectors[:, dominant].real
    right = right_vectors[:, dominant].real
    w = np.zeros(len(generation.F))
    v = np.zeros(len(generation.F))
    w[counted] = np.linalg.solve(V.T, left) / (left @ right)
    v[counted] = right
    return w, v


def _through_equilibrium(
    system: AutonomousSystem, equilibrium: DiseaseFreeEquilibrium, by_state: np.ndarray, theta: Any
) -> np.ndarray:
    """(∂R0/∂x)(dx/dθ), where `by_state` is ∂R0/∂x.

    x depends on θ through the rates f, and through the start, which sets the conserved totals. The adjoint gives a
    weight for each.
    """
    laws = equilibrium.laws
    rate_weights = np.zeros(len(by_state))
    if equilibrium.depleted:
        start_weights = by_state  # R0 is taken at the start itself
    else:
        # The equations of rest, with each conservation law in place of its pivot's rate.
        jacobian = system.linearise(equilibrium.x).jacobian
        jacobian[laws.pivots] = laws.coefficients
        unknowns = np.flatnonzero(system.active_uninfected)
        try:
            rate_weights[unknowns] = -np.linalg.solve(jacobian[np.ix_(unknowns, unknowns)].T, by_state[unknowns])
        except np.linalg.LinAlgError:
            raise ModelError("The disease-free state is not unique. Choose one with at={...}.") from None
        start_weights = -rate_weights[laws.pivots] @ laws.coefficients
        rate_weights[laws.pivots] = 0
    initial_weights = start_weights @ equilibrium.to_susceptible
    form = ca.dot(ca.DM(rate_weights), system.fn.f) + ca.dot(ca.DM(initial_weights), system.fn.initial)
    return _gradient_at(system, form, theta, equilibrium.x)


def _gradient_at(system: AutonomousSystem, scalar: Any, variables: Any, x: np.ndarray) -> np.ndarray:
    """The gradient of a CasADi expression, at the disease-free state `x`."""
    function = system.compile([ca.gradient(scalar, variables)])
    return call(function, system.with_trace(x), system.u, system.p)[0][0]
