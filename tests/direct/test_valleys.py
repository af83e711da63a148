"""Problems whose first descent ends in a dear valley. Each reference is an enumeration, or a plain simulation."""

import itertools

import numpy as np
import pandas as pd
import pytest
from benchmarks import plan_models
from date_cases import closure_among_reviews, closure_and_a_budget, with_a_closure
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import epiocp as ep
from epiocp.direct.global_search import _search
from epiocp.direct.global_search.multistart._rearranging import rearrangements
from epiocp.rewriting.dates import _search as _date_search
from epiocp.rewriting.dates._probes import Probe, least_explored
from epiocp.rewriting.dates._scan import Valley


def optimum(problem):
    solution = problem.solve(time_limit=120)
    assert solution.status == "optimal"
    return solution


def test_a_closure_is_tried_at_each_review_with_the_controls_chosen_anew():
    """Under the controls that suit a closure at once, every later one looks dearer."""
    problem = closure_among_reviews()
    by_review = [optimum(problem.with_values(day=day)).cost for day in (0, 30, 60)]
    assert by_review[2] < 0.95 * by_review[0]
    assert optimum(problem).cost <= min(by_review) * (1 + 1e-6)


def test_a_closure_may_come_after_the_budget_is_spent():
    problem = closure_and_a_budget()
    before, after = (optimum(problem.with_values(day=day)).cost for day in (14, 40))
    assert after < 0.995 * before
    assert optimum(problem).cost <= after


def test_a_probe_does_not_leap_out_of_its_valley(monkeypatch):
    """The best closure is on day 39. Unbounded descents from these days fall back to the dearer one on day 14."""
    problem = closure_and_a_budget()
    after = optimum(problem.with_values(day=40)).cost
    for day in (42, 46):
        site = problem.with_values(day=day).simulate()._data.p
        monkeypatch.setattr(_date_search.DateSearch, "_probe_sites", lambda *_, site=site: [site])
        assert optimum(problem).cost <= after


def test_a_probe_finds_feasible_dates_that_the_scan_has_missed(monkeypatch):
    model, u = with_a_closure(0.4, 0.2, length=30, upper=0.15, hold=28)
    problem = ep.Problem(model, running_cost=u**2, final_time=84, constraints=[ep.at(30, model["I"] <= 0.012)])
    late = problem.with_values(day=70)
    with pytest.raises(ep.InfeasibleError):
        late.solve()
    course = late.simulate()
    monkeypatch.setattr(
        _date_search, "valleys", lambda *_: [Valley(course._data.p, course._data.controls, promising=False)]
    )
    assert optimum(problem).cost == pytest.approx(optimum(problem.with_values(day=0)).cost, rel=1e-5)


def test_probes_bracket_the_best_tooth_of_a_saw():
    """A descent from anywhere ends at the break before it."""
    places = np.linspace(0, 1, 201)[:, None]
    for teeth, lowest in itertools.product((6, 12), (0.0, 0.3, 0.55, 0.8)):

        def descent(start, teeth=teeth, lowest=lowest):
            end = np.floor(start * teeth) / teeth
            return Probe(start, end, 1 + (end.item() - lowest) ** 2)

        probes = [descent(places[0])]
        while (chosen := least_explored(places, probes)) is not None:
            probes.append(descent(places[chosen]))
        assert min(probe.cost for probe in probes) == min(descent(place).cost for place in places)
        assert len(probes) <= 12


def test_a_late_end_beyond_many_reviews_is_found():
    """All simple policies are best ended early, and so is each window beside that end."""
    model = ep.Model()
    S, E, I = model.compartments(S=0.999, E=0, I=0.001)
    v = model.control("v", upper=0.028, hold=7)
    w = model.control("w", upper=0.144, hold=7)
    model.equations(S=-(0.301 * I + v) * S, E=0.301 * S * I - 0.233 * E, I=0.233 * E - (0.11 + w) * I)
    model.impulse({"S": 0.92 * S}, every=45)
    terms = {
        "running_cost": I + 0.83 * v + 0.85 * w,
        "terminal_cost": 1.24 * (model.t / 100) ** 2,
        "constraints": [ep.at_end(I <= 3e-4)],
    }
    early, late = (optimum(ep.Problem(model, final_time=end, **terms)).cost for end in (35, 105))
    assert late < 0.8 * early
    assert optimum(ep.Problem(model, final_time=ep.Free(30, 150), **terms)).cost <= late * (1 + 1e-6)


def every_plan_of_fortnights(rates, state, periods):
    """The least of the last state, over all plans that are on or off in each period, by Runge and Kutta's method."""
    plans = np.array(list(itertools.product([0.0, 1.0], repeat=periods)))
    x = np.outer(state, np.ones(len(plans)))
    h = 0.25
    for on in plans.T.repeat(int(14 / h), axis=0):
        k1 = rates(*x, on)
        k2 = rates(*(x + h / 2 * k1), on)
        k3 = rates(*(x + h / 2 * k2), on)
        k4 = rates(*(x + h * k3), on)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x[-1].min()


@pytest.mark.parametrize("seed", [0, 1, 2, 31])
def test_economies_of_scale_are_no_dearer_than_any_plan_that_is_on_or_off(seed):
    beta, strength, price = np.random.default_rng(seed).uniform([0.25, 0.5, 0.01], [0.4, 0.8, 0.05])

    def rates(S, I, _, on):
        new = beta * (1 - strength * on) * S * I
        return np.array([(1 - S - I) / 120 - new, new - 0.15 * I, I + price * on * (1.5 - on / 2)])

    model = ep.Model()
    states = model.compartments(S=0.999, I=0.001)
    of_S, of_I, cost = rates(*states, None, model.control("on", upper=1, hold=14))
    model.equations(S=of_S, I=of_I)
    solution = optimum(ep.Problem(model, running_cost=cost, final_time=12 * 14))
    assert solution.cost <= every_plan_of_fortnights(rates, [0.999, 0.001, 0], 12) * (1 + 1e-6)


def test_economies_of_scale_with_no_hold_have_an_optimum_if_one_campaign_is_best():
    def rates(_, x, on):
        S, I, _ = x
        return [-4.9e-5 * I * S, (4.9e-5 * S - 0.19 - 0.29 * on) * I, I + 420 * on * (1.5 - on / 2)]

    def cost_of_a_campaign(days):
        x = [9990, 10, 0]
        for on, span in zip((0, 1, 0), itertools.pairwise([0, *days, 120]), strict=True):
            x = solve_ivp(rates, span, x, "DOP853", args=(on,), rtol=1e-10).y[:, -1]
        return x[-1]

    model = ep.Model()
    of_S, of_I, cost = rates(None, [*model.compartments(S=9990, I=10), None], model.control("on", upper=1))
    model.equations(S=of_S, I=of_I)
    solution = optimum(ep.Problem(model, running_cost=cost, final_time=120))
    assert solution.cost == pytest.approx(minimize(cost_of_a_campaign, [15, 45], method="Nelder-Mead").fun, rel=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_a_control_that_chatters_keeps_its_limit_and_is_as_cheap_as_a_held_one():
    def problem(hold):
        model = ep.Model()
        S, I = model.compartments(S=9990, I=10)
        u = model.control("u", upper=1, hold=hold)
        w = model.control("w", upper=1, hold=hold)
        season = model.series(pd.Series([0.91, 0.83, 1.28, 0.94, 0.71], range(0, 113, 28)))
        model.flow(S, I, 6.7e-5 * (1 - 0.679 * u) * season * S * I)
        model.flow(I, None, 0.236 * I + 0.214 * w * np.minimum(I, 308))
        cost = I + 302 * u * (3 - u) + 53 * w * (3 - w)
        return ep.Problem(model, running_cost=cost, final_time=100, constraints=[ep.at(44, I <= 150)])

    solution = problem(hold=None).solve()
    assert solution.to_frame([44])["I"].item() <= 150 * (1 + 1e-4)
    assert solution.cost <= optimum(problem(hold=20)).cost


def test_a_descent_is_the_answer_if_it_refutes_all_that_could_be_refined(monkeypatch):
    model = ep.Model()
    (x,) = model.states(x=0)
    model.equations(x=model.control("u", -2, 2, hold=1))
    problem = ep.Problem(model, terminal_cost=1 + (x**2 - 1) ** 2 + 0.3 * (3 * x - x**3), final_time=1)
    only_once = iter([_search.refine])
    monkeypatch.setattr(_search, "refine", lambda *given: next(only_once, lambda *_: None)(*given))
    assert problem.solve(guess=problem.simulate(u=1)).cost == pytest.approx(0.4, rel=1e-3)


def test_a_valley_in_which_no_descent_converges_is_not_lost():
    """Suppression converges at once, and costs 371. Mitigation needs more steps than a descent has, and costs half."""
    plan = plan_models.intensive_care(beds=2_500)
    assert optimum(plan_models.problem(plan)).cost == pytest.approx(178.4, rel=0.01)


def test_nor_is_one_from_which_the_full_program_strays():
    plan = plan_models.intensive_care(beds=1_200, days=1092)
    assert optimum(plan_models.problem(plan)).cost == pytest.approx(440.3, rel=0.01)


def test_rearrangements_are_distinct_and_keep_a_max_change():
    values = np.array([[0, 0, 1, 2, 2, 1, 0, 0.0]]).T
    plans = rearrangements(values, np.array([1.0]), count=200)[..., 0]
    assert np.abs(np.diff(plans)).max() == 1
    assert len(np.unique([*plans, values[:, 0]], axis=0)) == len(plans) + 1
    assert {(0, 0, 0, 1, 2, 2, 1, 0), (0, 1, 2, 2, 1, 0, 0, 0), (0, 0, 1, 2, 1, 1, 0, 0)} <= set(map(tuple, plans))
