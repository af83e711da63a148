"""Free dates beside controls: what the search may skip, and what it must not lose."""

import math
import time
import warnings

import numpy as np
import pytest
from date_cases import closure_among_reviews
from scipy.optimize import minimize_scalar

import epiocp as ep
from epiocp.rewriting.dates import _attempts
from epiocp.rewriting.dates import _search as _date_search


def test_dates_that_cannot_win_are_not_refined(monkeypatch, capsys):
    def solved():
        solution = closure_among_reviews().solve(verbose=True)
        return solution.cost, capsys.readouterr().out.count("replay:")

    cost, verdicts = solved()
    monkeypatch.setattr(_attempts, "_CUTOFF_MARGIN", math.inf)
    thorough_cost, thorough_verdicts = solved()
    assert cost == pytest.approx(thorough_cost, rel=1e-6)
    assert verdicts < thorough_verdicts


def test_an_optimum_that_a_probe_has_beaten_is_not_returned_when_time_runs_out(monkeypatch):
    probed = _date_search.DateSearch._probe
    later = time.perf_counter() + 1e4

    def then_late(*arguments):
        probes = probed(*arguments)
        monkeypatch.setattr(time, "perf_counter", lambda: later)
        return probes

    problem = closure_among_reviews()
    at_once = problem.with_values(day=0).solve()
    monkeypatch.setattr(_date_search.DateSearch, "_probe", then_late)
    with pytest.raises(ep.SolveError, match="before the best dates were verified") as caught:
        problem.solve(time_limit=600)
    best = caught.value.solution
    assert best.status == "failed"
    assert best.cost < 0.95 * at_once.cost
    assert problem.with_values(day=best.values["day"]).simulate(**best.policy).cost == pytest.approx(best.cost)


def test_a_date_suits_the_control_that_is_published():
    """Treatment ends within the last piece of its spline. The minimiser of H hides that, but the date feels it."""
    model = ep.Model()
    n = np.array([0.7, 0.3])
    S, I = model.compartments(S=0.995 * n, I=0.005 * n)
    (day,) = model.parameters(day=ep.Free(0, 67.2))
    w = model.control("w", upper=0.239)
    season = 1 + 0.213 * np.cos(2 * np.pi * model.t / 365 + 4.19)
    beta = 0.293 * season * model.piecewise({-1: 1, day: 0.6, day + 30: 1})
    model.flow(S, I, beta * S * (np.array([[0.617, 0.337], [0.326, 0.713]]) @ (I / n)))
    model.flow(I, None, (0.16 + w) * I)
    effort = w / 0.239
    problem = ep.Problem(model, running_cost=I[0] + 4 * I[1] + 0.038 * effort * (1 + effort), final_time=84)
    solution = problem.solve()
    by_day = minimize_scalar(
        lambda day: problem.with_values(day=day).solve().cost, bounds=(8, 14), options={"xatol": 0.01}
    )
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(by_day.fun, rel=1e-6)


def an_early_campaign(price_of_waiting):
    model = ep.Model()
    n = np.array([7000, 3000])
    S, I, Z = model.compartments(S=0.995 * n, I=0.005 * n, Z=0.005)
    (day,) = model.parameters(day=ep.Free(0, 144))
    v = model.control("v", upper=0.0395, size=2)
    w = model.control("w", upper=0.166)
    treated = w * np.minimum(I, 0.0106 * n)
    model.equations(S=-(0.409 * Z + v) * S, I=0.409 * Z * S - 0.221 * I - treated, Z=(1 - Z) * I.sum() / 5e4 - 0.15 * Z)
    model.impulse({"I": I / 2}, at=[day])
    cost = I[0] + 4 * I[1] + 0.027 * np.sum(n * (v / 0.0395) ** 2) + 652 * (w / 0.166) ** 2
    return ep.Problem(
        model, running_cost=cost * np.exp(-model.t / 100), terminal_cost=price_of_waiting * day, final_time=180
    )


def test_a_date_leaves_the_start_if_its_phase_would_gain_under_better_controls():
    """From this guess, the first descent ends on day 0. There the cost falls by 73 a day."""
    problem = an_early_campaign(price_of_waiting=0)
    free = problem.solve(guess=problem.with_values(day=6).simulate())
    by_day = minimize_scalar(
        lambda day: problem.with_values(day=day).solve().cost, bounds=(2, 3.5), options={"xatol": 0.01}
    )
    assert free.cost == pytest.approx(by_day.fun, rel=1e-6)


def test_an_empty_phase_asks_for_no_finer_mesh():
    """H has no minimiser in it, and the controls there are never seen."""
    problem = an_early_campaign(price_of_waiting=100)
    free = problem.solve(guess=problem.with_values(day=6).simulate())
    fixed = problem.with_values(day=1e-5).solve()
    assert free.values["day"] == pytest.approx(0, abs=1e-6)
    assert free.cost == pytest.approx(fixed.cost, rel=2e-6)
    assert free.stats["intervals"] <= 2 * fixed.stats["intervals"]


def a_campaign_before_a_free_end():
    """Under economies of scale, a phase with poor controls does better to close than to mend them."""
    model = ep.Model()
    S, I = model.compartments(S=9990, I=10)
    (day,) = model.parameters(day=ep.Free(0, 96))
    v = model.control("v", upper=1)
    w = model.control("w", upper=1)
    model.flow(S, I, 4.86e-5 * S * I)
    model.flow(S, None, 0.0176 * v * S)
    model.flow(I, None, 0.214 * I + 0.131 * w * np.minimum(I, 236))
    model.impulse({"I": I / 2}, at=[day])
    return ep.Problem(
        model,
        running_cost=I + 153 * v * (1.5 - v / 2) + 198 * w * (1.5 - w / 2),
        terminal_cost=11_000 * (model.t / 120) ** 2,
        final_time=ep.Free(36, 180),
        constraints={"tail": ep.at_end(I <= 3)},
    )


def test_a_phase_that_has_closed_is_opened_again():
    """From no treatment, the first descent ends with the campaign on day 0. Any later day would be cheaper."""
    problem = a_campaign_before_a_free_end()
    solution = problem.solve(guess=problem.with_values(day=30, final_time=46).simulate(v=1, w=0))
    by_day = minimize_scalar(
        lambda day: problem.with_values(day=day).solve().cost, bounds=(19, 23), options={"xatol": 0.05}
    )
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(by_day.fun, rel=1e-6)


def test_no_start_takes_its_controls_from_an_empty_phase():
    """From this guess the last phase closes, at a cost of 16,628. With the campaign on day 40 it costs 16,611."""
    problem = a_campaign_before_a_free_end()
    late = problem.with_values(day=41, final_time=46)
    guess = late.simulate(v=lambda t: float(not 34 <= t <= 41), w=lambda t: float(t < 41))
    with warnings.catch_warnings(action="ignore", category=ep.AccuracyWarning):
        assert problem.solve(guess=guess).cost < problem.with_values(day=40).solve().cost
