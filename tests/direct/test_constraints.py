"""Constraints, held controls, inputs and free values; prices and sensitivities against finite differences."""

import numpy as np
import pandas as pd
import pytest
from hard_cases import sir
from scipy.integrate import solve_ivp
from scipy.optimize import minimize, minimize_scalar

import epiocp as ep

DENSE = np.linspace(0, 120, 12_001)


def vaccination(**parameters):
    model = ep.Model()
    S, I, R = model.compartments(S=999e3, I=1e3, R=0)
    (beta,) = model.parameters(beta=0.5)
    model.flow(S, I, beta * S * I / 1e6)
    model.flow(I, R, 0.25 * I)
    return model, S, I, R, *model.parameters(**parameters)


def slope(problem, name, value, step=1e-2):
    up, down = (problem.with_values(**{name: value * (1 + s)}).solve(tol=1e-7).cost for s in (step, -step))
    return (up - down) / (2 * step * value)


def doses():
    model, S, I, R, daily, stock = vaccination(daily=8000, stock=2.2e5)
    v = model.control("v", upper=0.05)
    model.flow(S, R, v * S)
    constraints = {"daily": v * S <= daily, "stock": ep.total(v * S) <= stock, "idle": I <= 9e5}
    return ep.Problem(model, running_cost=I + 1e8 * v**2, final_time=120, constraints=constraints)


def deadlines():
    model = sir().model
    soon, late = model.parameters(soon=5000, late=4e5)
    I, S, u = model["I"], model["S"], model["u"]
    constraints = {"soon": ep.at(30, I == soon), "late": ep.at_end(S >= late)}
    return ep.Problem(model, running_cost=I + 1e6 * u**2, final_time=120, constraints=constraints)


def test_a_daily_limit_and_a_stock_are_both_kept():
    solution = doses().solve()
    assert solution.evaluate("v * S", DENSE).max() == pytest.approx(8000, rel=5e-5)
    assert solution.total("v * S") == pytest.approx(2.2e5, rel=1e-5)
    assert solution.shadow_prices["idle"] == 0


def test_constraints_at_given_times():
    frame = deadlines().solve().to_frame([30, 120])
    assert frame.loc[30, "I"] == pytest.approx(5000, rel=1e-5)
    assert frame.loc[120, "S"] == pytest.approx(4e5, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "name", "loosening"),
    [(sir, "beds", 1), (doses, "daily", 1), (doses, "stock", 1), (deadlines, "soon", 1), (deadlines, "late", -1)],
)
def test_shadow_prices(build, name, loosening):
    problem = build()
    solution = problem.solve()
    expected = slope(problem, name, solution.values[name], 3e-3)
    assert solution.shadow_prices[name] == pytest.approx(-loosening * expected, rel=5e-3)
    assert solution.sensitivities[name] == pytest.approx(expected, rel=5e-3)


def test_sensitivities_through_bounds_initial_values_impulses_and_the_horizon():
    model = ep.Model()
    beta, seed, most, leak, end = model.parameters(beta=0.5, seed=1e-3, most=0.2, leak=1e-3, end=50)
    S, I = model.compartments(S=1 - seed, I=seed)
    u = model.control("u", upper=most)
    model.flow(S, I, (1 - u) * beta * S * I)
    model.flow(I, None, 0.25 * I)
    model.impulse({"I": I + leak}, at=[10, 20])
    problem = ep.Problem(model, running_cost=I + 0.1 * u**2, final_time=end)
    solution = problem.solve()
    expected = {name: slope(problem, name, solution.values[name], 2e-3) for name in solution.sensitivities}
    assert solution.sensitivities == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("equality", [False, True])
def test_two_controls_share_a_budget(equality):
    """Split 1 between u and v, at u = (2 + sin t)/3 clipped to 0.9, to minimise the integrand."""
    model = ep.Model()
    (x,) = model.states(x=0)
    u, v = model.control("u", upper=0.9), model.control("v")
    model.equations(x=(u - 1 - np.sin(model.t)) ** 2 + 2 * (v - 0.5) ** 2)
    problem = ep.Problem(model, terminal_cost=x, final_time=3, constraints=[u + v == 1 if equality else u + v <= 1])
    t = np.linspace(0, 3, 30_001)
    best = np.minimum((2 + np.sin(t)) / 3, 0.9)
    solution = problem.solve()
    assert solution.cost == pytest.approx(
        np.trapezoid((best - 1 - np.sin(t)) ** 2 + 2 * (0.5 - best) ** 2, t), rel=1e-6
    )
    assert solution.evaluate(u + v, t).to_numpy() == pytest.approx(1, abs=1e-4)


def test_a_held_control_is_the_best_of_its_kind():
    """Against a search over the three levels, by simulation alone."""
    model = sir(hold=40).model
    problem = ep.Problem(model, running_cost=model["I"] + 5e5 * model["u"] ** 2, final_time=110)
    solution = problem.solve()
    levels = solution.policy["u"](np.array([0, 40, 80]))
    assert solution.policy["u"](np.array([39.999, 79.999, 110])) == pytest.approx(levels, abs=1e-12)

    def cost(values):
        return problem.simulate(u=lambda t: values[min(int(t // 40), 2)]).cost / solution.cost

    for change in 2e-3 * np.vstack([np.eye(3), -np.eye(3)]):
        assert cost(np.clip(levels + change, 0, 0.6)) >= 1 - 1e-8


def test_weekly_decisions_keep_the_cap_and_cost_a_little_more():
    weekly = sir(hold=7).solve()
    assert weekly.evaluate("I", DENSE).max() == pytest.approx(50_000, rel=2e-5)
    assert 1 < weekly.cost / 3_956_970 < 1.02


@pytest.mark.parametrize("kind", ["linear", "step"])
def test_a_series_in_calendar_years(kind):
    """The control follows the data where its bound lets it."""
    data = pd.Series([0.2, 2.0, 0.5, 0.1], [2017, 2019, 2022, 2026])
    model = ep.Model()
    (x,) = model.states(x=0)
    u = model.control("u")
    model.equations(x=(u - model.series(data, kind)) ** 2)
    solution = ep.Problem(model, terminal_cost=x, start_time=2017, final_time=2026).solve()
    assert solution.cost == pytest.approx(3.0 if kind == "step" else (2 / 1.8 + 2) / 3, rel=1e-6)


def test_peak_minimisation():
    """With distancing free, the least peak is that of full distancing, which is known in closed form."""
    model = sir().model.with_values(beta=0.9)
    (cap,) = model.parameters(cap=ep.Free(0, None))
    solution = ep.Problem(model, terminal_cost=cap, final_time=120, constraints={"peak": model["I"] <= cap}).solve()
    herd = 0.25 / (0.4 * 0.9) * 1e6
    assert solution.values["cap"] == pytest.approx(1e6 - herd - herd * np.log(999e3 / herd), rel=1e-5)


def test_pulse_vaccination():
    """Against SciPy's search over the pulse sizes, with SciPy's integrator."""
    model, S, I, R, *sizes = vaccination(first=ep.Free(0, 0.5), second=ep.Free(0, 0.5))
    for day, size in zip((10, 30), sizes, strict=True):
        model.impulse({"S": (1 - size) * S, "R": R + size * S}, at=[day])
    problem = ep.Problem(model, running_cost=I, terminal_cost=5e6 * (sizes[0] ** 2 + sizes[1] ** 2), final_time=120)

    def cost(shares):
        y = np.array([0.999, 0.001, 0])
        for span, share in zip([(0, 10), (10, 30), (30, 120)], [*shares, 0], strict=True):
            run = solve_ivp(
                lambda t, y: np.array([-y[0] / 2, y[0] / 2 - 0.25, 1]) * y[1], span, y, rtol=1e-9, atol=1e-12
            )
            y = run.y[:, -1] * [1 - share, 1, 1]
        return y[2] + 5 * shares @ shares

    search, solution = minimize(cost, [0.2, 0.2], bounds=[(0, 0.5)] * 2, tol=1e-12), problem.solve()
    assert solution.cost == pytest.approx(1e6 * search.fun, rel=1e-6)
    assert [solution.values["first"], solution.values["second"]] == pytest.approx(search.x, abs=1e-3)


def test_a_free_initial_value():
    """Tracking x = t from the best start costs 1 - 2 tanh(1/2)."""
    model = ep.Model()
    (x,) = model.states(x=ep.Free(-5, 5))
    u = model.control("u", None, None)
    model.equations(x=u)
    solution = ep.Problem(model, running_cost=u**2 + (x - model.t) ** 2, final_time=1).solve()
    assert solution.cost == pytest.approx(1 - 2 * np.tanh(0.5), rel=1e-6)
    assert solution.values["x"] == pytest.approx(np.tanh(0.5), rel=1e-4)


def test_a_bound_that_is_itself_chosen():
    model = sir(w=1e5).model
    (most,) = model.parameters(most=ep.Free(0, 0.6))
    model = model.with_values(**{"u.upper": most})
    cost = model["I"] + 1e5 * model["u"] ** 2
    problem = ep.Problem(model, running_cost=cost, terminal_cost=1e6 * most, final_time=120)
    search = minimize_scalar(lambda value: problem.with_values(most=value).solve().cost, bounds=(0.2, 0.35))
    assert problem.solve().cost == pytest.approx(search.fun, rel=2e-6)


def test_groups_share_a_daily_supply_and_a_hospital():
    """Identical groups that mix evenly are one population, so they must cost just as much."""

    def problem(groups):
        model, share = ep.Model(), np.full(groups, 1 / groups)
        S, I = model.compartments(S=999e3 * share, I=1e3 * share)
        v = model.control("v", upper=0.02, size=groups)
        model.flow(S, I, 0.5e-6 * S * I.sum())
        model.flow(I, None, 0.25 * I)
        model.flow(S, None, v * S)
        constraints = {"doses": (v * S).sum() <= 4000, "beds": I.sum() <= 1.16e5}
        return ep.Problem(model, running_cost=(I + 1e9 * share * v**2).sum(), final_time=120, constraints=constraints)

    one, three = problem(1).solve(), problem(3).solve()
    assert three.cost == pytest.approx(one.cost, rel=2e-6)
    # The cap may be passed by a trifle, but what that saves counts as error.
    for solution in (one, three):
        assert solution.cost == pytest.approx(problem(1).solve(tol=1e-9).cost, rel=solution.error)
    assert problem(3).solve(tol=1e-8).cost == pytest.approx(one.cost, rel=1e-6)
    assert one.shadow_prices["doses"] > 0
    assert three.shadow_prices == pytest.approx(one.shadow_prices, rel=1e-2)


def test_a_switch_that_cannot_move_is_closed_in_on():
    """Three groups share a supply, which fixes every switch. That of the treatment lies between two long pieces."""
    sizes = np.array([250_000, 550_000, 200_000])
    contacts = np.array([[0.527, 0.277, 0.286], [0.284, 0.542, 0.266], [0.16, 0.266, 0.362]])
    model = ep.Model()
    S, I = model.compartments(S=0.995 * sizes, I=0.005 * sizes)
    vaccinate = model.control("vaccinate", upper=0.0148, size=3)
    treat = model.control("treat", upper=0.217)
    model.flow(S, I, 0.582 * S * (contacts @ (I / sizes)))
    model.flow(S, None, vaccinate * S)
    model.flow(I, None, (0.2 + treat) * I)
    spent = 31_900 * np.sum(vaccinate * sizes / 1e6) / 0.0148 + 32_700 * treat / 0.217
    cost = (np.sum(I * np.array([1, 4, 10])) + spent) * np.exp(-0.002 * model.t)
    solution = ep.Problem(model, running_cost=cost, final_time=180, constraints=[np.sum(vaccinate * S) <= 8000]).solve()
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(5_464_501.6, rel=1e-6)
