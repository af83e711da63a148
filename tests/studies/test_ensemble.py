"""Ensembles against single simulations and closed forms; samples and PRCC against their definitions."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epiocp as ep


def sir(extra=lambda model: 0, **arguments):
    model = ep.Model("SIR")
    beta, gamma, seed, _, _, cap, most = model.parameters(
        beta=0.5, gamma=0.25, seed=100, day=30, dose=0.2, cap=1e5, most=0.8
    )
    S, I, R = model.compartments(S=1e6 - seed, I=seed, R=0)
    u = model.control("u", upper=most)
    model.flow(S, I, beta * (1 - u) * (1 + extra(model)) * S * I / 1e6)
    model.flow(I, R, gamma * I)
    arguments = {"running_cost": I + 1e5 * u**2, "constraints": {"beds": I <= cap}, "final_time": 120} | arguments
    return ep.Problem(model, **arguments)


def impulses(model):
    S, R, dose = model["S"], model["R"], model["dose"]
    model.impulse({S: S * (1 - dose), R: R + dose * S}, at=[10, model["day"]])
    return 0


TRIGGER = ep.Rule(lambda t, state: 0.6 * (state["I"] > 2e4), every=7)
RATES = {"beta": (0.3, 0.9), "gamma": (0.2, 0.3)}
CASES = {
    "rates": (sir(), RATES, {}),
    "initial values": (sir(), {"seed": (1e-6, 1e3), "R": (0, 1e5)}, {"u": 0.1}),
    "a formula replaced": (sir(), {"I": (1, 1e3)}, {"u": lambda t: 0.5 * (20 < t < 51)}),
    "a limit": (sir(), {"cap": (1e5, 2e5)}, {"u": pd.Series([0, 0.2, 0], [0, 50, 120])}),
    "final time": (sir(), {"final_time": (20, 100), **RATES}, {}),
    "bounds": (sir(), {"u.lower": (0.1, 0.3), "most": (0.5, 0.9)}, {}),
    "a held control": (sir(), {"u": (0.1, 0.3)}, {}),
    "a kink": (sir(lambda m: np.minimum(m.t / m["day"], 1)), {"day": (10, 50)}, {}),
    "a kink in the state": (sir(lambda m: -np.minimum(m["I"] / m["cap"], 0.3)), RATES, {}),
    "a date": (sir(lambda m: m.piecewise({0: 0, m["day"]: -0.4})), {"day": (10, 50)}, {}),
    "a series": (sir(lambda m: m.series(pd.Series([0, 1, 0], [0, 33, 120]))), RATES, {}),
    "impulses": (sir(impulses), {"dose": (0, 0.3)}, {}),
    "impulse dates": (sir(impulses), {"dose": (0, 0.3), "day": (20, 50)}, {}),
    "an event": (sir(lambda m: 90 * np.exp(-(((m.t - m["day"]) / 0.05) ** 2))), {"day": (10, 50)}, {}),
    "a shared event": (sir(lambda m: 90 * np.exp(-(((m.t - 15) / 0.05) ** 2))), RATES, {}),
    "a discount": (sir(lambda m: np.exp(-m["dose"] * m.t)), {"dose": (0.01, 0.05)}, {}),
    "a rule": (sir(), RATES, {"u": TRIGGER}),
}


@pytest.mark.parametrize(("problem", "ranges", "controls"), CASES.values(), ids=CASES)
def test_each_draw_is_its_own_simulation(problem, ranges, controls):
    draws = ep.sample(ranges, 6).set_axis(list("abcdef"))
    runs = ep.ensemble(problem, draws, **controls)
    frame, curves = runs.to_frame(), runs.evaluate("I + 1e4*u", [0, 10, 19.5])
    above = np.maximum(problem.model["I"] - 3e3, 0)
    totals, peaks = runs.total(above), runs.peak("beta*S*I")
    assert list(frame) == [*draws, "cost", "feasible", "reason"]
    for draw in "acf":
        one = problem.with_values(**draws.loc[draw]).simulate(**controls)
        expected = [one.cost, one.total(above), one.peak("beta*S*I"), *one.evaluate("I + 1e4*u", [0, 10, 19.5])]
        assert [frame.cost[draw], totals[draw], peaks[draw], *curves[draw]] == pytest.approx(expected, rel=2e-6)
        assert frame.feasible[draw] == (one.peak("I - cap") <= 0)
        assert runs.trajectory(draw).total("I") == pytest.approx(one.total("I"), rel=1e-6)


def test_many_draws_have_the_peak_and_final_size_of_the_closed_form():
    draws = ep.sample({"beta": (0.5, 0.9), "gamma": (0.2, 0.3)}, 2100)
    runs = ep.ensemble(sir(running_cost=0), draws)
    threshold, start = 1e6 * draws.gamma / draws.beta, 1e6 - 100
    np.testing.assert_allclose(runs.peak("I"), 1e6 - threshold * (1 + np.log(start / threshold)), rtol=1e-6)
    end = runs.evaluate("S", 120).iloc[0]
    np.testing.assert_allclose(runs.total("gamma*I"), threshold * np.log(start / end), rtol=1e-6)
    np.testing.assert_allclose(runs.quantiles("I", 0.3, [50]).iloc[0], runs.evaluate("I", [50]).iloc[0].quantile(0.3))
    assert pickle.loads(pickle.dumps(runs)).cost.equals(runs.cost)
    with pytest.raises(ep.ModelError, match="another model"):
        runs.peak(sir().model["I"])


def test_a_peak_in_the_cost_and_a_solved_free_value():
    model = ep.Model()
    k, push = model.parameters(k=1, push=ep.Free(0, 3))
    (x,) = model.states(x=0)
    u = model.control("u")
    model.equations(x=push * np.cos(k * model.t))
    solution = ep.Problem(model, running_cost=u**2, terminal_cost=(push - 2) ** 2, final_time=3).solve()
    draws = ep.sample({"k": (1, 2)}, 5)
    runs = ep.ensemble(ep.Problem(model, terminal_cost=ep.peak(x), final_time=3), draws, **solution.policy)
    np.testing.assert_allclose(runs.cost, 2 / draws.k, rtol=1e-5)


def test_groups_by_member_and_as_a_whole():
    model = ep.Model()
    (x,) = model.compartments(x=[1, 2])
    (k,) = model.parameters(k=[1, 1])
    model.flow(x, None, k * x)
    problem, rates = ep.Problem(model, final_time=40), np.array([0.6, 1, 2, 3])
    for draws, second in [({"k": rates}, rates), ({"k[0]": rates}, 1), ({"k": [[r, 2 * r] for r in rates]}, 2 * rates)]:
        runs = ep.ensemble(problem, draws)
        np.testing.assert_allclose(runs.total(x).T, [1 / rates, 2 / second + 0 * rates], rtol=1e-6)
        np.testing.assert_allclose(runs.evaluate(x, [1])["x[0]"].iloc[0], np.exp(-rates), rtol=1e-6)


def test_draws_that_fail_are_marked_and_the_rest_are_right():
    model = ep.Model()
    a, b, c = model.parameters(a=0, b=0, c=1)
    (x,) = model.compartments(x=1)
    model.equations(x=a * x**2 - b - np.sqrt(c) * x)
    rows = [(0, 0, 1, -1), (0, 0, 1, 1), (5, 0, 1, 1), (0, 3, 1, 1), (0, 0, -1, 1), (0, 0, 1e16, 1), (0, 0, 4, 1)]
    runs = ep.ensemble(ep.Problem(model, running_cost=x, final_time=30), pd.DataFrame(rows, columns=list("abcx")))
    frame = runs.to_frame()
    for draw, words in {0: "negative", 2: "without bound", 3: "drives that compartment", 4: "sqrt(c)"}.items():
        assert words in frame.reason[draw]
    assert frame.feasible.tolist() == [False, True, False, False, False, True, True]
    np.testing.assert_allclose(runs.total(x), [np.nan, 1, np.nan, np.nan, np.nan, 1e-8, 0.5], rtol=1e-6)
    assert "failed" in repr(runs)
    with pytest.raises(ep.SolveError, match="Draw 2 failed"):
        runs.trajectory(2)


@pytest.mark.parametrize(
    ("draws", "controls", "message"),
    [
        ({"bta": [1.0]}, {}, "did you mean `beta`"),
        ({"beta": [1, math.nan]}, {}, "`beta` in draw 1 must be finite"),
        ({"beta": ["high"]}, {}, "`beta` in draw 0 must be a number"),
        ({"beta": (0.4, 0.6)}, {}, "ep.sample"),
        ({"beta": []}, {}, "empty"),
        (np.ones((3, 1)), {}, "must be a frame"),
        (pd.DataFrame({"beta": [1, 2]}, [0, 0]), {}, "labelled `0`"),
        (pd.DataFrame({"beta": np.ones(1_000_001)}), {}, "limit is 1,000,000"),
        ({"beta": [1, 2]}, {"v": 0}, "`v` is not a control"),
        ({"beta": [1, 2]}, {"u": 2}, "outside its bounds"),
        ({"beta": [1, 2]}, {"u": ep.Rule(lambda t, state: state["J"], 7)}, "`J`, which is not a state"),
        ({"beta": [1, 2]}, {"workers": 0}, "`workers`"),
    ],
)
def test_what_is_wrong_for_every_draw_is_refused(draws, controls, message):
    with pytest.raises(ep.ModelError, match=message):
        ep.ensemble(sir(), draws, **controls)


def test_an_ensemble_that_would_not_fit_is_refused_early(monkeypatch):
    monkeypatch.setattr("epiocp.results.ensemble._data.MAX_BYTES", 1e5)
    with pytest.raises(ep.ModelError, match="at a time"):
        ep.ensemble(sir(), ep.sample(RATES, 200))


def test_workers_and_a_cluster_agree_with_one_process():
    distributed = pytest.importorskip("distributed")
    problem, draws = sir(), ep.sample({**RATES, "seed": (-5, 100)}, 60)
    policy = {"u": lambda t: 0.3 * (t > 20)}
    here = ep.ensemble(problem, draws, **policy)
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        others = [ep.ensemble(problem, draws, **where, **policy) for where in ({"workers": 2}, {"client": client})]
    for other in others:
        pd.testing.assert_frame_equal(other.to_frame(), here.to_frame(), rtol=1e-6)
        np.testing.assert_allclose(other.peak(problem.model["I"]), here.peak("I"), rtol=1e-6)


def test_the_figure_draws_the_median_and_only_the_limits_that_are_certain():
    problem = sir(calendar="2021-01-01")
    runs = ep.ensemble(problem, ep.sample(RATES, 9))
    panel = runs.plot("I").axes[0]
    assert np.allclose(panel.lines[1].get_ydata(), runs.evaluate("I").median(axis=1))
    assert "constraint" in panel.get_legend_handles_labels()[1]
    assert runs.evaluate("I", ["2021-01-03"], dates=True).index[0] == pd.Timestamp("2021-01-03")
    figure = ep.ensemble(problem, ep.sample({"cap": (1e5, 2e5), "most": (0.5, 1)}, 4)).plot(log=True)
    assert not {"constraint", "bounds"} & {text.get_text() for text in figure.legends[0].texts}


def test_a_sample_has_one_value_in_each_stratum():
    law = stats.gamma(25, scale=0.01)
    ranges = {"a": (2, 4), "b": law, "c": [(0, 1), stats.norm()]}
    draws = ep.sample(ranges, 50)
    for shares in ((draws.a - 2) / 2, law.cdf(draws.b), draws["c[0]"], stats.norm.cdf(draws["c[1]"])):
        assert sorted(np.floor(50 * shares)) == list(range(50))
    assert draws.equals(ep.sample(ranges, 50))
    assert not draws.equals(ep.sample(ranges, 50, seed=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": (2, 1)}, 5), "`a` is crossed"),
        (({"a": (0, math.inf)}, 5), "`a` must be finite"),
        (({"a": 3}, 5), "`a` needs a range"),
        (({"a": stats.gamma}, 5), "distribution of `a`"),
        (({"a": stats.norm(0, -1)}, 5), "distribution of `a`"),
        (({}, 5), "needs a dict"),
        (({"a": (0, 1)}, 0), "whole number"),
        (({"a": (0, 1)}, 10**9), "limit"),
        (({"a": (0, 1)}, 5, -1), "`seed`"),
    ],
)
def test_a_sample_that_will_not_do(arguments, message):
    with pytest.raises(ep.ModelError, match=message):
        ep.sample(*arguments)


def test_prcc_is_the_correlation_of_residual_ranks():
    draws = ep.sample({"a": (0, 1), "b": (0, 1), "c": stats.poisson(3)}, 40)
    output = np.exp(draws.a) - draws.b**3 + np.random.default_rng(0).normal(0, 0.3, 40)
    result = ep.prcc(draws, output[::-1])
    for name, row in result.to_frame().iterrows():
        others = np.column_stack([np.ones(40), stats.rankdata(draws.drop(columns=name), axis=0)])
        ranks = stats.rankdata(np.column_stack([draws[name], output]), axis=0)
        r = np.corrcoef((ranks - others @ np.linalg.lstsq(others, ranks)[0]).T)[0, 1]
        assert row.tolist() == pytest.approx([r, 2 * stats.t.sf(abs(r) * math.sqrt(36 / (1 - r**2)), 36)])
    assert [bar.get_width() for bar in result.plot().axes[0].patches] == sorted(result.to_frame().prcc, key=abs)
    assert ep.prcc(draws, draws.a**2).to_frame().prcc.tolist() == pytest.approx([1, 0, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: (d[:3], d.a[:3]), "at least 4 draws"),
        (lambda d: (d.assign(b=2), d.a), "`b` is 2 in every draw"),
        (lambda d: (d.assign(b=d.a**2), d.b), "`a` and `b` determine each other"),
        (lambda d: (d, 0 * d.a), "output is 0"),
        (lambda d: (d, d.a.where(d.index != 4)), "nan in draw 4"),
        (lambda d: (d[:8], d.a), "label `8`"),
        (lambda d: (d, [1, 2]), "has 2 values"),
        (lambda d: (d, d), "not a DataFrame"),
    ],
)
def test_a_prcc_that_will_not_do(change, message):
    with pytest.raises(ep.ModelError, match=message):
        ep.prcc(*change(ep.sample({"a": (0, 1), "b": (0, 1)}, 10)))


@pytest.mark.parametrize("controls", [{}, {"u": ep.Rule(lambda t, state: 0, every=50)}], ids=["open loop", "rule"])
def test_a_trough_in_one_draw_alone_is_accurate_between_its_samples(controls):
    model = ep.Model()
    (I,) = model.compartments(I=1)
    (k,) = model.parameters(k=0)
    model.equations(I=(model.piecewise({0: -k, 100: k}) - model.control("u")) * I)
    runs = ep.ensemble(ep.Problem(model, final_time=200), pd.DataFrame({"k": [3.0, 0, 0, 0]}), **controls)
    times = np.linspace(0.3, 199.3, 57)
    exact = np.exp(-3 * (100 - np.abs(times - 100)))
    assert runs.trajectory(0).to_frame(times)["I"].to_numpy() == pytest.approx(exact, rel=1e-3, abs=0)
