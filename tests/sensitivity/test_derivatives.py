"""The derivatives along a trajectory, against differences of simulations."""

import numpy as np
import pytest
from scipy import sparse

import epiocp as ep
from epiocp.collocation._checks import Checks
from epiocp.collocation._discretisation import Discretisation
from epiocp.collocation._mesh import Mesh
from epiocp.collocation._motion import motion
from epiocp.collocation._transcription import Transcription
from epiocp.sensitivity._condensing import Condensation
from epiocp.sensitivity._linearisation import Linearisation
from epiocp.sensitivity._response import Response
from epiocp.simulation._piecewise import Piecewise
from epiocp.verification._replay import Policy, Standard, replay

EDGES = np.array([0.0, 20, 40, 60])


def outbreaks(count):
    """They never meet, so condensation finds a block for each in every interval."""
    model = ep.Model()
    S, I = model.compartments(S=np.linspace(0.99, 0.8, count), I=np.linspace(0.01, 0.03, count))
    u = model.control("u")
    model.flow(S, I, (0.4 + 0.1 * np.cos(model.t / 9)) * (1 - u) * S * I)
    model.flow(I, None, I / 6)
    model.impulse({"S": 0.9 * S}, at=[30])
    return ep.Problem(
        model, running_cost=I.sum() + u**2 / 10, terminal_cost=50 * I.sum() ** 2, final_time=60
    )._definition


def replayed(definition, levels):
    return replay(definition, Policy(definition.p, Piecewise(EDGES, levels[:, None, None])), Standard(1e-10))


@pytest.mark.parametrize(
    ("count", "condensed"), [(2, True), (25, True), (2, False)], ids=["condensed", "wide", "dense"]
)
def test_the_gradient_and_the_hessian_by_the_levels_of_a_control(count, condensed):
    definition = outbreaks(count)
    levels = np.array([0.2, 0.5, 0.3])
    mesh = Mesh(np.linspace(0, 60, 25), 5)
    choices = Discretisation(mesh, motion(definition, mesh, np.zeros(0)), Checks(), np.zeros(0, dtype=bool), ())
    transcription = Transcription(definition, choices, replayed(definition, levels).course)
    linearisation = Linearisation(transcription.nlp, transcription.z)
    directions = np.repeat(np.eye(3), transcription.u.size // 3, axis=0)
    columns = sparse.csc_array(directions)
    response = Response(linearisation, columns, Condensation(linearisation, columns, len(mesh)) if condensed else None)
    costates = linearisation.adjoint(np.zeros(0))

    def cost(change):
        return replayed(definition, levels + change).cost

    steps = 1e-3 * np.eye(3)
    gradient = [(cost(a) - cost(-a)) / 2e-3 for a in steps]
    hessian = [[(cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b)) / 4e-6 for b in steps] for a in steps]
    assert response.slopes()[-1] == pytest.approx(gradient, rel=1e-4)
    assert linearisation.gradient(costates) @ directions == pytest.approx(gradient, rel=1e-4)
    assert response.curvature(linearisation.hessian(costates)) == pytest.approx(np.array(hessian), rel=1e-3)
