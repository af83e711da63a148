"""Both methods on problems with delays, against closed forms, reference optima and finite differences."""

import numpy as np
import pytest
from delay_cases import CASES, gkm_unconstrained, tb_delays_l1, two_awkward_lags

import epiocp as ep


@pytest.fixture(params=["direct", "indirect"])
def solve(request):
    def optimal(problem, **options):
        solution = problem.solve(request.param, **options)
        assert solution.status == "optimal"
        return solution

    return optimal


@pytest.mark.parametrize(("build", "cost"), CASES, ids=[build.__name__ for build, _ in CASES])
def test_reference_optima(solve, build, cost):
    solution = solve(build())
    assert solution.cost == pytest.approx(cost, rel=1e-6)
    if build is tb_delays_l1:
        # The sweep moves the switches themselves. In collocation, one that is 0.03 out costs about `tol`.
        near = np.array([-1, 1]) * (1e-3 if solution.stats["method"] == "indirect" else 0.03)
        for name, switch in (("u1", 3.1075), ("u2", 4.5818)):
            assert solution.policy[name](switch + near) == pytest.approx([1, 0], abs=1e-6)


def test_a_control_that_acts_late_has_its_closed_form(solve):
    t = np.linspace(0, 3, 31)
    exact = np.where(t < 1, -np.sinh(1 - t) / np.cosh(1), 0)
    assert solve(gkm_unconstrained()).policy["u"](t) == pytest.approx(exact, abs=1e-4)


def regulator(lag):
    model = ep.Model()
    (x,) = model.states(x=1)
    u = model.control("u", None, None)
    model.equations(x=model.delayed(u, lag) - model.delayed(x, lag))
    return ep.Problem(model, running_cost=3 * x**2 + u**2, final_time=1)


def test_the_optimum_tends_to_the_undelayed_one(solve):
    exact = 3 / (1 + 2 / np.tanh(2))  # from Riccati's equation
    assert solve(regulator(0)).cost == pytest.approx(exact, rel=1e-6)
    far, near = (solve(regulator(lag)).cost - exact for lag in (0.02, 0.01))
    assert far / near == pytest.approx(2, rel=0.03)


def test_costates_and_sensitivities_are_derivatives(solve):
    problem = two_awkward_lags()
    solution = solve(problem)
    found = {"S": solution.costates(0)["S"].item(), "beta": solution.sensitivities["beta"]}
    for name, slope in found.items():
        more, less = (problem.with_values(**{name: solution.values[name] + step}) for step in (1e-5, -1e-5))
        rise = more.simulate(**solution.policy).cost - less.simulate(**solution.policy).cost
        assert slope == pytest.approx(rise / 2e-5, rel=1e-3)


def steered(x=1.0):
    model = ep.Model()
    (x,) = model.states(x=x)
    u = model.control("u", None, None)
    model.equations(x=u)
    return model, x, u


@pytest.mark.parametrize(("at", "start"), [(1, 3), (2, 1), (3, 1)])
def test_a_delayed_terminal_cost(solve, at, start):
    """It is that of x at t = 2, which an impulse at that very time does not reach, as none does at the end."""
    model, x, u = steered()
    model.impulse({"x": x + 2}, at=[at])
    problem = ep.Problem(model, running_cost=u**2, terminal_cost=model.delayed(x, 3) ** 2, final_time=5)
    solution = solve(problem)
    assert solution.cost == pytest.approx(start**2 / 3, rel=1e-6)
    assert solution.costates([0, 1.9, 2.1])["x"].tolist() == pytest.approx([2 * start / 3] * 2 + [0], abs=1e-5)
    assert list(solution.to_frame()) == ["x", "u"]
    assert problem.simulate(**solution.policy).cost == pytest.approx(solution.cost, rel=1e-7)
    with pytest.raises(ep.ModelError, match="does not cover `delayed"):
        ep.optimality_system(problem)


def test_a_free_initial_value_is_its_own_history(solve):
    """The cost is u² + x(0)² + (x(0) - 2)², with x(0) + u = 4."""
    model, x, u = steered(ep.Free(-5, 5))
    late = model.delayed(x, 2)
    limit = ep.at(3, late == 4)
    cost = u**2 + model.piecewise({0: late**2 + (late - 2) ** 2, 1: 0})
    solution = solve(ep.Problem(model, running_cost=cost, constraints=[limit], final_time=4))
    assert (solution.cost, solution.values["x"]) == pytest.approx((8, 2), rel=1e-4)
    assert list(solution.values) == ["x"]


def test_a_cost_that_is_convex_only_through_a_delay(solve):
    model, x, u = steered()
    problem = ep.Problem(model, running_cost=model.delayed(u, 1) ** 2, terminal_cost=x**2, final_time=2)
    solution = solve(problem.with_values(**{"u.lower": -0.25, "u.upper": 1}, x=0.6))
    assert solution.cost == pytest.approx(0.35**2 / 2, rel=1e-5)
