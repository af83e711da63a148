"""The derivatives of R0 by the parameters and the controls, θ = (p, u).

R0 is a simple eigenvalue of F v = R0 V v. With the left eigenvector w scaled so that wᵀ V v = 1,

    dR0 = wᵀ (dF - R0 dV) v.

F and V depend on θ directly, and through the disease-free equilibrium x(θ). The second part comes from the implicit
function theorem on the equations of rest, in adjoint form: one inverse serves all of θ.

A total may be conserved only because two values are equal, as births b N and deaths μ N are. Change one, and the
population drifts along its continuum of equilibria. The derivative leaves that drift out, and so is that of R0 at the
population's present size.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import eig

from ..._errors import ModelError
from ...modeling._functions import call
from ..autonomous._system import AutonomousSystem
from ._next_generation import NextGeneration
from ._radius import irreducible_blocks, next_generation_radius
from .disease_free._equilibrium import DiseaseFreeEquilibrium

_TIED = 1e-9  # of R0: a block whose own is nearer than this ties with it


def r0_gradients(generation: NextGeneration) -> np.ndarray:
    """The derivatives by θ, with a row for each strain or separate group whose own R0 is the model's."""
    gradients = []
    for block in irreducible_blocks(generation.F, generation.V):
        within = np.ix_(block, block)
        if next_generation_radius(generation.F[within], generation.V[within]) > (1 - _TIED) * generation.r0:
            gradients.append(_block_gradient(generation, block))
    return np.array(gradients)


def _block_gradient(generation: NextGeneration, block: np.ndarray) -> np.ndarray:
    system = generation.system
    fn = system.fn
    theta = ca.vertcat(fn.p, fn.u)

    w, v = _perron_vectors(generation, block)
    pencil = generation.splitting.symbolic_F - generation.r0 * generation.splitting.symbolic_V
    form = ca.bilin(pencil, ca.DM(w), ca.DM(v))
    by_theta = _gradient_at(system, form, theta, generation.x)

    if generation.equilibrium is not None:
        by_state = _gradient_at(system, form, fn.x, generation.x)
        by_state[~system.active_uninfected] = 0
        by_state[list(system.given_states)] = 0
        by_theta += _through_equilibrium(system, generation.equilibrium, by_state, theta)

    # A control that is off at a parameter's value moves with that parameter.
    by_u = by_theta[len(system.p) :]
    weighted_controls = ca.dot(ca.DM(by_u), system.control_expressions())
    return by_theta + _gradient_at(system, weighted_controls, theta, generation.x)


def _perron_vectors(generation: NextGeneration, block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """w and v of one irreducible block. They are 0 outside it."""
    F = generation.F[np.ix_(block, block)]
    V = generation.V[np.ix_(block, block)]
    eigenvalues, left_vectors, right_vectors = eig(np.linalg.solve(V, F), left=True)
    dominant = int(eigenvalues.real.argmax())
    left = left_vectors[:, dominant].real
    right = right_vectors[:, dominant].real
    w = np.zeros(len(generation.F))
    v = np.zeros(len(generation.F))
    w[block] = np.linalg.solve(V.T, left) / (left @ right)
    v[block] = right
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
        inverse = np.zeros_like(jacobian)
        try:
            inverse[np.ix_(unknowns, unknowns)] = np.linalg.inv(jacobian[np.ix_(unknowns, unknowns)])
        except np.linalg.LinAlgError:
            raise ModelError("The disease-free state is not unique. Choose one with at={...}.") from None
        rate_weights = -by_state @ inverse
        start_weights = -rate_weights[laws.pivots] @ laws.coefficients
        rate_weights[laws.pivots] = 0
        # The part of any change in the rates that goes into a drift gets no weight.
        along_continuum = inverse[:, laws.pivots]
        rate_weights -= rate_weights @ along_continuum @ laws.coefficients
    initial_weights = start_weights @ equilibrium.to_susceptible
    form = ca.dot(ca.DM(rate_weights), system.fn.f) + ca.dot(ca.DM(initial_weights), system.fn.initial)
    return _gradient_at(system, form, theta, equilibrium.x)


def _gradient_at(system: AutonomousSystem, scalar: Any, variables: Any, x: np.ndarray) -> np.ndarray:
    """The gradient of a CasADi expression, at the disease-free state `x`."""
    function = system.compile([ca.gradient(scalar, variables)])
    return call(function, system.with_trace(x), system.u, system.p)[0][0]
