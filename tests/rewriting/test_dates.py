"""Dates that are expressions of parameters, free or fixed."""

import numpy as np
import pandas as pd
import pytest
from date_cases import CASES, three_valleys
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import epiocp as ep


def lockdown(season=lambda model: 1, control=None, **values):
    model = ep.Model("SIR")
    S, I = model.compartments(S=0.999, I=0.001)
    start, length, cut = model.parameters(**{"start": ep.Free(0, 60), "length": 20, "cut": 0.5} | values)
    closed = model.piecewise({0: 0, start: cut, start + length: 0})
    u = 0 if control is None else model.control("u", upper=0.5, **control)
    model.flow(S, I, (1 - closed) * (1 - u) * season(model) * 0.5 * S * I)
    model.flow(I, None, 0.25 * I)
    model.infected(I)
    return model, I, u, closed


def infections(*arguments, **options):
    model, I, u, _ = lockdown(*arguments, **options)
    return ep.Problem(model, running_cost=I + 0.5 * u**2, final_time=84)


def one_pulse(day, jump=1, **problem):
    """x' = 0, and x jumps on `day`."""
    model = ep.Model("pulse")
    (x,), (day,) = model.states(x=0), model.parameters(day=day)
    model.impulse({"x": x + (jump(model.t) if callable(jump) else jump)}, at=[day])
    return ep.Problem(model, **{"final_time": 10} | {key: value(x) for key, value in problem.items()})


@pytest.mark.parametrize(("build", "cost", "values", "within"), CASES, ids=[case[0].__name__ for case in CASES])
def test_known_optima(build, cost, values, within):
    problem = build()
    solution = problem.solve()
    found = {name: solution.values[name] for name in values}
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(cost, rel=1e-6)
    assert found == pytest.approx(values, abs=within)
    assert problem.with_values(**found).simulate().cost == pytest.approx(solution.cost, rel=1e-6)


def cost_of_three_valleys(start):
    """That problem's cost, without epiocp."""

    def rates(t, y, contacts):
        S, I, R, _ = y
        infections = contacts * 0.5 * (1 + 0.25 * np.cos(2 * np.pi * t / 365)) * S * I / 1e6
        return [R / 180 - infections, infections - 0.2 * I, 0.2 * I - R / 180, I]

    y = [450_000, 200, 549_800, 0]
    for span, contacts in (((0, start), 1), ((start, start + 30), 0.5), ((start + 30, 365), 1)):
        y = solve_ivp(rates, span, y, args=(contacts,), method="DOP853", rtol=1e-10, atol=1e-8).y[:, -1]
    return y[-1]


def test_other_valleys_are_reported_and_a_guess_stays_in_its_own():
    """The third valley is shallow, and dearer than a closure on the last day."""
    minima = [minimize_scalar(cost_of_three_valleys, bounds=days) for days in ((280, 310), (65, 85), (35, 55))]
    assert [minimum.x for minimum in minima] == pytest.approx([294.22, 75.23, 44.45], abs=0.01)
    problem = three_valleys()
    solution = problem.solve()
    assert solution.stats["optima"] == pytest.approx([minimum.fun for minimum in minima], rel=1e-6)
    assert "other local optima  5792611" in repr(solution)
    near = problem.solve(guess=problem.with_values(start=70).simulate())
    assert near.values["start"] == pytest.approx(75.23, abs=0.05)


@pytest.mark.parametrize(
    "season",
    [
        lambda model: model.series(pd.Series(1 + 0.1 * np.sin(np.arange(0, 85, 3) / 9), np.arange(0, 85, 3))),
        lambda model: 1 + np.maximum(model.t - 25, 0) / 200,
        lambda model: model.piecewise({0: 1, 22: 1.1, 41: 0.9}),
    ],
    ids=["series", "kink", "piecewise"],
)
def test_a_date_moves_among_fixed_breaks(season):
    problem = infections(season)
    solution = problem.solve()
    start = solution.values["start"]
    best = minimize_scalar(lambda day: problem.with_values(start=day).simulate().cost, bounds=(start - 4, start + 4))
    assert solution.cost == pytest.approx(best.fun, rel=1e-6)


def test_a_date_walks_across_holds_from_a_guess():
    problem = infections(control={"hold": 14})
    solution = problem.solve(guess=problem.with_values(start=3).simulate())
    start = solution.values["start"]
    assert start > 14
    fixed = [problem.with_values(start=start + shift).solve().cost for shift in (-0.5, 0, 0.5)]
    assert fixed[1] == pytest.approx(solution.cost, rel=2e-6)
    assert fixed[0] > solution.cost < fixed[2]
    assert np.ptp(solution.evaluate("u", np.linspace(14, 27.9, 30))) < 1e-9


def test_a_pulse_on_its_best_day_in_closed_form():
    """A jump of t on day t adds t (10 - t) to the integral."""
    problem = one_pulse(ep.Free(0, 10), lambda t: t, running_cost=lambda x: x, maximize=lambda x: True)
    for method in ("direct", "indirect"):
        solution = problem.solve(method)
        assert (solution.cost, solution.values["day"]) == pytest.approx((25, 5), rel=1e-3)
    assert solution.costates([1, 7])["x"].tolist() == pytest.approx([9, 3], rel=1e-5)
    assert solution.evaluate("x", [4.9, 5.1]).tolist() == pytest.approx([0, 5], abs=1e-2)


def test_a_pulse_that_is_best_at_once_still_happens():
    problem = one_pulse(ep.Free(0, 10), -1, running_cost=lambda x: x)
    solution = problem.solve()
    assert solution.cost == pytest.approx(-10, rel=1e-6)
    assert problem.with_values(day=solution.values["day"]).simulate().cost == pytest.approx(-10, rel=1e-6)


def test_a_date_beyond_the_horizon_never_comes():
    solution = one_pulse(ep.Free(2, 30), terminal_cost=lambda x: 1 + x).solve()
    assert solution.cost == pytest.approx(1)
    assert solution.values["day"] >= 10


def test_dates_that_meet_are_applied_in_turn():
    model = ep.Model("halved")
    (x,), days = model.states(x=8), model.parameters(first=3, second=3)
    model.impulse({"x": x / 2}, at=days)
    assert ep.Problem(model, running_cost=x, final_time=5).simulate().cost == pytest.approx(8 * 3 + 2 * 2)


def test_a_date_with_a_free_final_time():
    """Drain x = 1 at the rate 1, or 3 from a day on, which costs 2 a day. The cost is 1 - T + T²."""
    model = ep.Model("tank")
    (x,), (day,) = model.states(x=1), model.parameters(day=ep.Free(0, 2))
    fast = model.piecewise({0: 0, day: 1})
    model.equations(x=-1 - 2 * fast)
    options = {"running_cost": 2 * fast, "terminal_cost": model.t**2, "constraints": [ep.at_end(x <= 0)]}
    solution = ep.Problem(model, final_time=ep.Free(0.1, 2), **options).solve()
    assert solution.cost == pytest.approx(0.75, rel=1e-6)
    assert (solution.final_time, solution.values["day"]) == pytest.approx((0.5, 0.25), abs=2e-3)


def test_a_stiff_model_has_the_optimum_of_its_limit():
    model = ep.Model("SEIR")
    S, E, I = model.compartments(S=0.999, E=0, I=0.001)
    (start,) = model.parameters(start=ep.Free(0, 60))
    model.flow(S, E, model.piecewise({0: 0.5, start: 0.25, start + 20: 0.5}) * S * I)
    model.flow(E, I, 1e4 * E)
    model.flow(I, None, 0.25 * I)
    assert ep.Problem(model, running_cost=I, final_time=84).solve().cost == pytest.approx(
        infections().solve().cost, 1e-3
    )


@pytest.mark.parametrize(("start", "control"), [(17.3, {}), (14, {"hold": 7})], ids=["apart", "on a hold"])
def test_the_sensitivity_to_a_fixed_date(start, control):
    problem = infections(control=control, start=start, length=20.5)
    costs = [problem.with_values(start=start + shift).solve(tol=1e-8).cost for shift in (0.01, 0.02)]
    assert problem.solve().sensitivities["start"] == pytest.approx((costs[1] - costs[0]) / 0.01, rel=1e-2)


def test_a_sweep_over_a_date_matches_dates_written_as_numbers():
    days = np.linspace(10, 13, 4)
    swept = ep.sweep(infections(control={}, start=10), {"start": days}, workers=1)
    assert "warm" in [solution.stats["origin"] for solution in swept.solutions]
    model = ep.Model("SIR")
    (S, I), u = model.compartments(S=0.999, I=0.001), model.control("u", upper=0.5)
    model.flow(S, I, model.piecewise({0: 0.5, 12: 0.25, 32: 0.5}) * (1 - u) * S * I)
    model.flow(I, None, 0.25 * I)
    plain = ep.Problem(model, running_cost=I + 0.5 * u**2, final_time=84).solve()
    assert swept.solutions[2].cost == pytest.approx(plain.cost, rel=2e-6)


def test_the_two_methods_agree_on_a_date_with_a_control():
    comparison = ep.compare(infections(control={}))
    assert comparison.agree
    assert max(comparison.residuals.values()) < 1e-2


def test_a_solution_with_dates_is_read_like_any_other(tmp_path):
    model, I, _, closed = lockdown(length=ep.Free(0, None, off=0))
    problem = ep.Problem(model, running_cost=I, constraints={"days": ep.total(closed) <= 6}, final_time=84)
    solution = problem.solve()
    start = solution.values["start"]
    assert solution.total(closed) == pytest.approx(6, rel=1e-5)
    assert solution.evaluate(closed, [start - 1e-6, start, start + 12.01]).tolist() == [0, 0.5, 0]
    assert solution.baseline.cost == pytest.approx(problem.with_values(start=5, length=0).simulate().cost)
    assert list(solution.shadow_prices) == ["days"]
    more = ep.Problem(model, running_cost=I, constraints=[ep.total(closed) <= 6.01], final_time=84).solve(
        guess=solution
    )
    assert solution.shadow_prices["days"] == pytest.approx((solution.cost - more.cost) / 0.01, rel=1e-2)
    solution.save(tmp_path / "plan")
    loaded = ep.Solution.load(tmp_path / "plan")
    assert repr(loaded) == repr(solution)
    assert loaded.total(closed) == solution.total(closed)
    assert problem.solve(guess=loaded).cost == pytest.approx(solution.cost, rel=2e-6)
    assert loaded.plot().axes


def test_an_infeasible_window_is_told_in_real_time():
    model, I, *_ = lockdown()
    with pytest.raises(ep.InfeasibleError, match="beds") as caught:
        ep.Problem(model, running_cost=I, constraints={"beds": I <= 0.02}, final_time=150).solve()
    nearest = caught.value.solution
    when = float(str(caught.value).partition("at t = ")[2].partition(" ")[0].rstrip(".,"))
    assert nearest.evaluate(I, when).iloc[0] == pytest.approx(nearest.peak(I), rel=1e-2)


def test_dates_that_cannot_be_are_refused():
    with pytest.raises(ep.ModelError, match=r"`start \+ length` \(t = 5\) comes before `start` \(t = 10\)"):
        infections(start=10, length=-5)
    with pytest.raises(ep.ModelError, match="order in which they are written"):
        infections(length=ep.Free(-9, -1)).solve()
    with pytest.raises(ep.ModelError, match="`max_change` needs a `hold`"):
        infections(control={"max_change": 0.1}).solve()
    with pytest.raises(ep.ModelError, match="`start` is free"):
        infections().simulate()
    model, I, *_ = lockdown()
    with pytest.raises(ep.ModelError, match="no value before t = start"):
        ep.Problem(model, running_cost=model.piecewise({model["start"]: 1}), final_time=9)
    with pytest.raises(ep.ModelError, match="cannot depend on the state `I`"):
        model.piecewise({0: 0, I: 1})
    with pytest.raises(ep.ModelError, match="needs a name to be free"):
        model.impulse({"I": 0}, at=[ep.Free(0, 5)])


def test_the_time_limit_covers_the_scan():
    with pytest.raises(ep.SolveError, match=r"time limit of 1e-06 s"):
        infections().solve(time_limit=1e-6)


def test_the_optimality_system_names_the_dates():
    system = ep.optimality_system(infections(control={}))
    assert r"t < \mathrm{start}" in system.latex()
    assert r"H(\tau^-) - H(\tau^+)" in system.latex()
    assert not system.check({"S": "(1 - g_1)*(1 - u)*0.5*I*(p1 - p2)"})
    assert system.check({"S": "(1 - u)*0.5*I*(p1 - p2)"})
