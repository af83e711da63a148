"""Kinds of problem that were once given a wrong "optimal", "infeasible" or "unbounded", or no answer."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import epiocp as ep


def optimum(problem, **options):
    solution = problem.solve(time_limit=60, **options)
    assert solution.status == "optimal"
    return solution


def sir(model, contacts, infected=0.01, N=1.0):
    S, I, R = model.compartments(S=N * (1 - infected), I=N * infected, R=0)
    model.flow(S, I, 0.5 * contacts * S * I / N)
    model.flow(I, R, I / 4)
    return S, I, R


@pytest.mark.parametrize("limit", [lambda u: u <= 6e6, lambda u: 1 - u / 1e7 >= 0.4, lambda u: u**2 <= 3.6e13])
def test_a_bound_stated_as_a_constraint_leaves_the_better_valley_in_reach(limit):
    model = ep.Model()
    u = model.control("u", upper=None)
    _, I, _ = sir(model, 1 - u / 1e7, 1e-3, 1e6)
    problem = ep.Problem(model, running_cost=I + 1e-9 * u**2, final_time=120, constraints=[I <= 5e4, limit(u)])
    assert optimum(problem).cost == pytest.approx(2_652_785.134, rel=1e-6)


@pytest.mark.parametrize("target", [lambda I: I == 0, lambda I: I <= 0, lambda I: I <= 1e-8])
def test_an_eradication_that_is_out_of_reach_is_named(target):
    """I only decays, and at full effort it is 7.9e-8 on day 100."""
    model = ep.Model()
    u = model.control("u", upper=0.5)
    _, I, _ = sir(model, 1 - u)
    problem = ep.Problem(model, running_cost=u**2, final_time=100, constraints={"eradicate": ep.at_end(target(I))})
    with pytest.raises(ep.InfeasibleError, match="eradicate"):
        problem.solve(time_limit=60)


def test_a_window_with_steep_edges_is_feasible():
    """The shortest lockdown puts both peaks on the cap; the dates are from LSODA and a root finder."""
    model = ep.Model()
    start, length = model.parameters(start=ep.Free(0, 90), length=ep.Free(0, 90))
    since = model.t - start
    _, I, _ = sir(model, 1 - (np.tanh(5 * since) - np.tanh(5 * (since - length))) / 4)
    solution = optimum(ep.Problem(model, terminal_cost=length, final_time=90, constraints=[I <= 0.08]))
    assert solution.cost == pytest.approx(10.02155, rel=1e-5)
    assert solution.values["start"] == pytest.approx(9.61777, abs=1e-3)


@pytest.mark.parametrize("upper", [None, 1e4, 1e7, 1e9, 1e20])
@pytest.mark.parametrize(("held", "cost"), [(False, 1.3536583), (True, 0.792865)])
def test_a_generous_bound_changes_nothing(held, cost, upper):
    model = ep.Model()
    v = model.control("v", upper=upper, hold=10) if held else model.parameters(v=ep.Free(0, upper))[0]
    S, I, R = sir(model, 1)
    model.flow(S, R, v * S)
    assert optimum(ep.Problem(model, running_cost=I + 5 * v**2, final_time=60)).cost == pytest.approx(cost, rel=2e-6)


@pytest.mark.parametrize("size", [1e-9, 1e6, 1e12])
def test_an_open_control_of_any_size_is_moved(size):
    model = ep.Model()
    (x,) = model.states(x=size)
    u = model.control("u", None, None)
    model.equations(x=u)
    cost = optimum(ep.Problem(model, running_cost=x**2 + u**2, final_time=1)).cost
    assert cost / size**2 == pytest.approx(np.tanh(1), rel=1e-6)


def spending(N, upper, hold):
    model = ep.Model()
    money = model.control("money", upper=upper, hold=hold)
    _, I, _ = sir(model, np.exp(-money / N), 1e-3, N)
    return ep.Problem(model, running_cost=I + 0.05 * money**2 / N, final_time=120)


def test_open_spending_on_a_billion_costs_what_it_does_a_head():
    """The sweep starts from suppression, which is the better valley."""
    problem = spending(1, 10, None)
    per_head = problem.solve("indirect", guess=problem.simulate(money=lambda t: 0.8 - t / 200)).cost
    assert optimum(spending(1e9, None, None)).cost / 1e9 == pytest.approx(per_head, rel=1e-6)


def test_open_spending_by_the_month_is_not_unbounded():
    def by_scipy(levels):
        y = [0.999, 0.001, 0]
        for level in levels:
            beta, price = 0.5 * np.exp(-level), 0.05 * level**2
            rates = lambda t, y, b, p: [-b * y[0] * y[1], (b * y[0] - 0.25) * y[1], y[1] + p]  # noqa: E731
            y = solve_ivp(rates, (0, 30), y, "DOP853", args=(beta, price), rtol=1e-10, atol=1e-14).y[:, -1]
        return y[2]

    best = minimize(by_scipy, [0.8, 0.6, 0.4, 0.2], options={"eps": 1e-6, "gtol": 1e-4}).fun
    assert optimum(spending(1e6, None, 30)).cost / 1e6 == pytest.approx(best, rel=1e-6)


def test_an_answer_is_never_dearer_than_a_constant_that_clears_the_infection():
    """With an Allee effect, a weak effort is wasted: doing little is a local optimum, and clearing is far cheaper."""
    model = ep.Model()
    (B,) = model.compartments(B=1)
    u = model.control("u", upper=0.3)
    model.equations(B=B * ((1 - B) * (B - 0.1) - u))
    problem = ep.Problem(model, running_cost=B + 8 * u, final_time=150)
    cleared = problem.simulate(u=lambda t: 0.3 * (t < 20)).cost
    assert cleared < 0.5 * problem.simulate().cost
    assert optimum(problem, tol=1e-3).cost < cleared


def test_a_state_that_only_the_control_seeds():
    """Phage therapy: none at all costs 15,860. The optimum is from RK4 with a discrete adjoint, replayed by LSODA."""
    model = ep.Model("phage therapy")
    sensitive, resistant, phage, immune = model.compartments(S=2.64752e8, R=13.4494, P=0, I=1.04437e7)
    dose, bacteria = model.control("dose"), sensitive + resistant
    load, space, adsorption, mutation = bacteria / 4.1e7, 1 - bacteria / 1e10, 3.38e-8, 2.85e-8
    lysed = adsorption * sensitive * phage / (1 + phage / 1.5e7)
    model.flow(None, sensitive, 0.75 * space * sensitive)
    model.flow(None, resistant, 0.675 * space * resistant)
    model.flow(sensitive, resistant, mutation * 0.75 * space * sensitive)
    model.flow(sensitive, None, lysed)
    for strain in (sensitive, resistant):
        model.flow(strain, None, 8.2e-8 * immune * strain / (1 + load))
    model.flow(None, phage, 100 * lysed + 1e9 * dose)
    model.flow(phage, None, (adsorption * sensitive + 0.07) * phage)
    model.flow(None, immune, 0.97 * immune * (1 - immune / 2.4e7) * bacteria / (bacteria + 1e7))
    problem = ep.Problem(model, running_cost=load + 5e4 * dose**2, terminal_cost=load, start_time=2, final_time=72)
    assert optimum(problem).cost == pytest.approx(185.79774, rel=1e-5)


@pytest.mark.parametrize("hold", [None, 7])
def test_a_redundant_equality_changes_nothing(hold):
    model = ep.Model()
    u = model.control("u", hold=hold)
    S, I, R = sir(model, 1 - u)
    plain, stated = (
        optimum(ep.Problem(model, running_cost=I + 0.1 * u**2, final_time=56, constraints=constraints)).cost
        for constraints in ([], [S + I + R == 1])
    )
    assert stated == pytest.approx(plain, rel=1e-6)


def test_a_budget_counts_in_the_search_for_a_final_time():
    """Full effort to the latest end is far cheaper, but spends ten times the budget. x falls by what is spent."""
    model = ep.Model()
    (x,) = model.states(x=11)
    u = model.control("u")
    model.equations(x=-u)
    cost, budget = x + (model.t - 4) ** 2 / 100, ep.total(u) <= 1
    solution = optimum(ep.Problem(model, terminal_cost=cost, final_time=ep.Free(0.1, 10), constraints=[budget]))
    assert solution.cost == pytest.approx(10, rel=1e-6)


def test_a_cap_on_each_of_several_draws_is_verified():
    """The binding draw hands over to the next along the arc. Only the draws that bind can matter to the plan."""
    model, quantile = ep.Model(), (np.arange(6) + 0.5) / 6
    S, I = model.compartments(S=np.full(6, 999e3), I=np.full(6, 1e3))
    u = model.control("u", upper=0.7)
    model.flow(S, I, (0.42 + 0.16 * quantile) * (1 - u) * S * I / 1e6)
    model.flow(I, None, (0.22 + 0.06 * (7 * quantile % 1)) * I)

    def planned(capped):
        return optimum(ep.Problem(model, running_cost=I.sum() / 6 + 5e5 * u**2, constraints=capped, final_time=150))

    whole = planned([I <= 6e4])
    binding = [I[k] <= 6e4 for k in range(6) if whole.peak(I[k]) > 5.99e4]
    assert 0 < len(binding) < 6
    assert planned(binding).cost == pytest.approx(whole.cost, rel=2e-6)
