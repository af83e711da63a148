"""Delays together with caps, mixed constraints and holds, which only the direct method takes."""

import numpy as np
import pytest
from scipy.optimize import minimize

import epiocp as ep


def optimum(problem):
    solution = problem.solve(time_limit=60)
    assert solution.status == "optimal"
    return solution


def late_steering(hold=None):
    """x follows the control a unit of time late, from 0."""
    model = ep.Model()
    (x,) = model.states(x=0)
    u = model.control("u", None, None, hold=hold)
    model.equations(x=model.delayed(u, 1, history=0))
    return model, x, u


@pytest.mark.parametrize("lag", [0, 0.5])
def test_a_cap_on_a_state_or_on_its_past(lag):
    """x rises to the cap as u = 1 - t/2 would take it, by t = 3, and stays. The cost is 2/3 - 4/3 - 3."""
    model, x, u = late_steering()
    cost = u**2 - model.piecewise({0: x, 6: 0})
    solution = optimum(ep.Problem(model, running_cost=cost, constraints=[model.delayed(x, lag) <= 1], final_time=7))
    assert solution.cost == pytest.approx(-11 / 3, rel=1e-6)
    assert solution.policy["u"](np.array([0.5, 1.5, 3])) == pytest.approx([0.75, 0.25, 0], abs=5e-3)


def test_a_mixed_constraint():
    """The most growth is u = 1 + x, so that x(t) = t - 1 + (t - 2)²/2 + (t - 3)³/6, each term from its own time on."""
    model, x, u = late_steering()
    problem = ep.Problem(model, running_cost=1e-3 * u**2, terminal_cost=-x, constraints=[u <= 1 + x], final_time=4)
    assert optimum(problem).to_frame([4])["x"].item() == pytest.approx(3 + 2 + 1 / 6, rel=1e-5)


def test_a_held_control_whose_period_is_no_multiple_of_the_lag():
    model, x, u = late_steering(hold=0.7)
    problem = ep.Problem(model, running_cost=u**2 + (x - 1) ** 2, final_time=2.8)
    t = np.linspace(0, 2.8, 28_001)

    def cost(levels):
        x = np.clip(t[:, None] - 1 - 0.7 * np.arange(4), 0, 0.7) @ levels
        return 0.7 * levels @ levels + np.trapezoid((x - 1) ** 2, t)

    assert optimum(problem).cost == pytest.approx(minimize(cost, np.zeros(4), tol=1e-10).fun, rel=1e-6)


def test_an_epidemic_under_a_cap_is_replayed_within_it():
    model = ep.Model()
    S, I = model.compartments(S=0.995, I=0.005)
    u = model.control("u", upper=0.7)
    new = 0.6 * (1 - u) * S * I
    model.equations(S=-new, I=model.delayed(new, 3.3, history=0) - I / 5)
    problem = ep.Problem(model, running_cost=I + 2 * u**2, constraints={"beds": I <= 0.08}, final_time=120)
    solution = optimum(problem)
    replay = problem.simulate(**solution.policy)
    assert replay.peak(I) == pytest.approx(0.08, rel=2e-5)
    looser = optimum(ep.Problem(model, running_cost=I + 2 * u**2, constraints=[I <= 0.081], final_time=120))
    assert (solution.cost - looser.cost) / 0.001 == pytest.approx(solution.shadow_prices["beds"], rel=0.03)
