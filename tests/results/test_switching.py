"""Switching functions, against closed forms and against finite differences of the cost."""

import numpy as np
import pytest
from closed_forms import KNOWN

import epiocp as ep

T = np.array([0.1, 0.4, 0.7, 1.3, 1.6, 1.9])


def draining(size=None, **control):
    """With the running cost x and the final time 2, the costate is 2 - t."""
    model = ep.Model()
    (x,) = model.states(x=2)
    u = model.control("u", size=size, **control)
    model.equations(x=-u.sum() if size else -u)
    return model, x, u


def solved(model, cost, **arguments):
    return ep.Problem(model, running_cost=cost, final_time=2, **arguments).solve()


def assert_functions(solution, *expected, times=T, within=1e-4):
    np.testing.assert_allclose(solution.switching(times).to_numpy().T, expected, atol=within)


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_a_bang_bang_control_and_a_budget(method):
    times = np.array([0.5, 1.5, 2.5])
    exact = np.where(times < 2, np.exp(times) - np.exp(2), np.exp(2) * (times - 2))
    assert_functions(KNOWN["bang_bang"]().problem.solve(method=method), exact, times=times)
    assert_functions(KNOWN["smooth_with_a_budget"]().problem.solve(method=method), np.maximum(T - 1, 0))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "budget", [lambda u: ep.total(u) <= 1, lambda u: ep.total(-u) >= -1, lambda u: ep.total(u) == 1]
)
def test_each_sense_of_a_budget_and_of_the_objective(sign, budget):
    model, x, u = draining()
    assert_functions(solved(model, sign * x, constraints=[budget(u)], maximize=sign < 0), sign * (T - 1))


@pytest.mark.parametrize("hold", [None, 0.5])
def test_a_control_that_waits_for_a_shared_supply(hold, tmp_path):
    """The cheaper takes all of it while it pays. The other is dearer by 0.25, or by more once neither pays."""
    model, x, u = draining(size=2, hold=hold)
    solved(model, x + u[0] + 1.25 * u[1], constraints=[u.sum() <= 0.6]).save(tmp_path / "plan")
    t = T if hold is None else (T // hold + 0.5) * hold
    assert_functions(ep.Solution.load(tmp_path / "plan"), np.maximum(t - 1, 0), np.maximum(t - 1, 0) + 0.25)


def test_a_supply_that_the_bounds_use_up_exactly_has_its_least_price():
    model, x, u = draining(size=2)
    solution = solved(model, x - u[0] - 0.5 * u[1], constraints=[u.sum() <= 1])
    assert_functions(solution, np.full(6, -0.5), np.zeros(6))


def test_a_constraint_that_is_a_bound_is_not_adjoined():
    model, x, u = draining()
    assert_functions(solved(model, x + u, constraints=[u <= 0.3]), T - 1)


def test_the_peak_of_a_control():
    model, x, u = draining()
    assert_functions(solved(model, x + u, terminal_cost=ep.peak(u) ** 2), np.maximum(T - 1, 0))


def test_it_is_0_along_a_cap():
    times = np.linspace(0, 3, 300)
    exact = np.maximum(np.exp(-times) - np.exp(-1), 0)
    solution = KNOWN["linear_under_a_cap"]().problem.solve()
    assert_functions(solution, exact, times=times, within=2e-3)
    assert np.abs(solution.switching(times[times > 1])["u"]).max() < 1e-5


def test_limits_on_the_rate_of_change():
    model, x, u = draining(max_change=2)
    times = np.array([0.3, 0.7, 0.8, 1.2, 1.3])
    assert_functions(solved(model, x + u), [-0.7, -0.3, 0, 0, 0.3], times=times)
    model, x, u = draining(max_change=0.4, hold=0.5)
    # The levels are 1, 0.7, 0.3, 0, so only the middle step binds. The two periods beside it share its multiplier.
    solution = solved(model, x + u + 0.01 * (u - 0.5) ** 2)
    assert_functions(solution, [-0.74, 0, 0, 0.74], times=[0.1, 0.6, 1.2, 1.9])


def test_corners():
    model, x, u = draining(lower=-1, upper=1)
    assert_functions(solved(model, x + abs(u)), np.minimum(T - 1, 0))


@pytest.mark.filterwarnings("ignore::epiocp.AccuracyWarning")  # the verdict doubts a corner on a bound
def test_a_corner_on_a_bound_is_seen_from_within():
    model, x, u = draining()
    assert_functions(solved(model, x + abs(u)), T - 1)


def delayed():
    model = ep.Model()
    (x,) = model.states(x=2)
    u = model.control("u")
    late = model.delayed(u, 0.5, history=0)
    model.equations(x=-late)
    return model, x, u, late


def test_the_advanced_term():
    model, x, u, _ = delayed()
    assert_functions(solved(model, x + u), 1 - np.maximum(1.5 - T, 0))


def test_a_constraint_on_a_delayed_control_is_refused_only_if_it_binds():
    model, x, u, late = delayed()
    assert_functions(solved(model, x + u, constraints=[late * x <= 5]), 1 - np.maximum(1.5 - T, 0))
    solution = solved(model, x + u + u**2 / 10, constraints=[late * x <= 1])
    with pytest.raises(ep.ModelError, match=r"binds `u` as it was at t - 0\.5"):
        solution.switching()
    assert solution.switches()["enters"].tolist() == ["lower"]


def outbreak(**control):
    model = ep.Model()
    S, I = model.compartments(S=0.99, I=0.01)
    u = model.control("u", upper=0.3, **control)
    model.flow(S, I, (1 - model.delayed(u, 3, history=0)) * 0.5 * S * model.delayed(I, 1))
    model.flow(I, None, (0.2 + u / 10) * I)
    model.impulse({I: 1.2 * I}, at=[12])
    return ep.Problem(model, running_cost=I + 0.1 * u + 0.1 * u**2, terminal_cost=model.delayed(I, 2), final_time=40)


@pytest.mark.parametrize("hold", [None, 4])
def test_it_is_the_gradient_of_the_replayed_cost(hold):
    problem = outbreak(hold=hold)
    solution = problem.solve()
    wider = problem.with_values(**{"u.lower": -1, "u.upper": 1})
    policy = solution.policy["u"]
    for start in (0, 8, 24, 36):
        t = start + (np.arange(400) + 0.5) / 100

        def bump(time, start=start):
            within = start <= time < start + 4
            return float(within) if hold else within * np.sin(np.pi * (time - start) / 4) ** 2

        raised, lowered = (wider.simulate(u=lambda time, h=h: policy(time) + h * bump(time)) for h in (1e-3, -1e-3))
        predicted = 4 * np.mean(solution.switching(t)["u"] * [bump(time) for time in t])
        assert predicted == pytest.approx((raised.cost - lowered.cost) / 2e-3, abs=2e-4)


def test_its_integral_on_a_bound_is_the_derivative_of_the_optimal_cost_by_that_bound():
    """The supply binds only as each week begins."""
    problem = ep.load("dose_sharing")
    solution = problem.solve()
    weeks = np.arange(3.5, solution.final_time, 7)
    on_upper = np.minimum(solution.switching(weeks).to_numpy(), 0)
    higher, lower = (problem.with_values(**{"v.upper": upper}).solve(guess=solution) for upper in (0.102, 0.098))
    assert 7 * on_upper.sum() == pytest.approx((higher.cost - lower.cost) / 0.004, rel=0.02)


def test_times_dates_and_no_controls():
    model, x, u = draining()
    solution = solved(model, x + u, calendar="2020-03-01")
    assert solution.switching().index.equals(solution.costates().index)
    assert solution.switching(["2020-03-03"], dates=True).loc["2020-03-03", "u"] == pytest.approx(1)
    assert solution.switching([]).shape == (0, 1)
    with pytest.raises(ep.ModelError, match="outside the horizon"):
        solution.switching(3)
    assert KNOWN["free_rate"]().problem.solve().switching([0]).shape == (1, 0)


@pytest.mark.parametrize(("tol", "most"), [(1e-6, 0.2), (1e-8, 0.06)])
def test_the_costate_of_a_capped_state_ripples_about_its_true_value_as_the_manual_says(tol, most):
    """Along the cap, and under a linear cost, it is 1 / (γ × the cap)."""
    model = ep.Model()
    S, I, R = model.compartments(S=999e3, I=1e3, R=0)
    u = model.control("u", upper=0.6)
    model.flow(S, I, 0.5 * (1 - u) * S * I / 1e6)
    model.flow(I, R, 0.25 * I)
    solution = ep.Problem(model, running_cost=u, final_time=120, constraints=[I <= 3e4]).solve(tol=tol)
    errors = solution.costates(np.linspace(15, 70, 2000))["I"] * 0.25 * 3e4 - 1
    assert errors.abs().max() < most
    assert abs(errors.mean()) < 1e-3
