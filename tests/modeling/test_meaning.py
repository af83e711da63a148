"""Saying what is meant: maxima, peaks, what is off, labels, calendars, and first attempts."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epiocp as ep


def sir(**control):
    model = ep.Model("SIR")
    S, I = model.compartments(S=0.99, I=0.01)
    (beta,) = model.parameters(beta=0.5)
    u = model.control("u", **{"upper": 0.5} | control)
    model.flow(S, I, (1 - u) * beta * S * I)
    model.flow(I, None, 0.25 * I)
    model.infected(I)
    return model, S, I, u


def harvest(limit=1):
    """Maximise a x(2) - ∫u², with x' = u and ∫u <= limit: u = limit/2, and J = a limit - limit²/2."""
    model = ep.Model("harvest")
    (x,), (a,), u = model.states(x=0), model.parameters(a=3), model.control("u", None, None)
    model.equations(x=u)
    constraints = {"budget": ep.total(u) <= limit}
    return ep.Problem(
        model, running_cost=-(u**2), terminal_cost=a * x, constraints=constraints, final_time=2, maximize=True
    )


def document(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("solution.json"))


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_a_maximum_is_reported_as_written(method):
    solution = harvest().solve(method)
    assert solution.cost == pytest.approx(2.5, rel=1e-6)
    assert solution.costates([0])["x"].iloc[0] == pytest.approx(3, rel=1e-4)
    assert solution.sensitivities["a"] == pytest.approx(1, rel=1e-4)
    assert solution.shadow_prices["budget"] == pytest.approx(2, rel=1e-3)
    assert harvest().simulate(**solution.policy).cost == pytest.approx(2.5, rel=1e-6)
    assert "(maximised)" in repr(solution)


def test_a_maximum_in_the_cross_check_and_the_optimality_system():
    comparison = ep.compare(harvest())
    assert comparison.agree
    assert max(comparison.residuals.values()) < 1e-4
    system = ep.optimality_system(harvest())
    assert not system.check({"u": "(lambda_x - nu)/2"})
    assert not system.switching_functions
    assert "maximise $H$" in system.latex()
    model, S, _, u = sir()
    linear = ep.optimality_system(ep.Problem(model, running_cost=S - u, final_time=9, maximize=True))
    assert not linear.check({"u": "1 - beta*S*I*(lambda_S - lambda_I)"})


def test_the_last_iterate_of_a_maximum_has_its_sign():
    model, S, I, _ = sir()
    with pytest.raises(ep.InfeasibleError) as caught:
        ep.Problem(model, running_cost=S, constraints=[I <= 0.001 + 0.01 * S**9], final_time=50, maximize=True).solve()
    assert caught.value.solution.cost == pytest.approx(caught.value.solution.total(S), rel=1e-2)


def test_the_peak_of_a_trajectory_is_found_between_samples():
    model, S, I, _ = sir()
    course = ep.Problem(model, terminal_cost=2 * ep.peak(I), final_time=100).simulate()
    exact = 1 - 0.5 * (1 + np.log(2 * 0.99))
    assert course.peak(I) == pytest.approx(exact, rel=1e-8)
    assert course.cost == pytest.approx(2 * exact, rel=1e-8)
    assert course.peak([S, -abs(model.t - np.pi)]) == pytest.approx([0.99, 0], abs=1e-8)
    assert course.peak(model.piecewise({0: model.t, 7: 0})) == pytest.approx(7)
    with pytest.raises(ep.ModelError, match="has no peak"):
        course.peak("sqrt(I - 0.1)")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_least_peak(sign):
    model, _, I, u = sir()
    budget = {"budget": ep.total(u) <= 10}
    problem = ep.Problem(model, terminal_cost=sign * ep.peak(I), constraints=budget, final_time=100, maximize=sign < 0)
    solution = problem.solve()
    assert solution.status == "optimal"
    assert sign * solution.cost == pytest.approx(0.0452719, abs=1e-7)
    assert sign * solution.cost == pytest.approx(solution.peak(I), rel=1e-12)
    assert list(solution.values) == ["beta", "S", "I"]
    assert list(solution.shadow_prices) == ["budget"]
    assert solution.shadow_prices["budget"] > 0
    moved = problem.with_values(beta=0.501).solve(guess=solution)
    assert solution.sensitivities["beta"] == pytest.approx((moved.cost - solution.cost) / 0.001, rel=1e-2)


def test_the_peak_of_a_control_in_closed_form():
    """To move 1 in 2 time units with the least peak speed, keep to 1/2."""
    model = ep.Model("move")
    (x,), u = model.states(x=0), model.control("u", None, None)
    model.equations(x=u)
    problem = ep.Problem(model, terminal_cost=ep.peak(u), constraints=[ep.at_end(x == 1)], final_time=2)
    assert problem.solve().cost == pytest.approx(0.5, rel=1e-6)
    assert r"\int_{0}^{T} \nu_{2}(t) \, dt &= 1" in ep.optimality_system(problem).latex()
    assert "`peak(u)`" in ep.compare(problem).reason


def test_a_peak_is_refused_where_it_cannot_be_pressed_down():
    model, _, I, u = sir()
    for options in ({"terminal_cost": -ep.peak(I)}, {"terminal_cost": 1 / ep.peak(I)}):
        with pytest.raises(ep.ModelError, match=r"rewards a higher `peak\(I\)`"):
            ep.Problem(model, final_time=50, **options)
    with pytest.raises(ep.ModelError, match="rewards"):
        ep.Problem(model, terminal_cost=ep.peak(I), final_time=50, maximize=True)
    with pytest.raises(ep.ModelError, match="rewards"):
        ep.Problem(model, terminal_cost=(ep.peak(I) - 0.5) ** 2 + 1, running_cost=u**2, final_time=50).solve()
    for options in ({"running_cost": ep.peak(I)}, {"constraints": [ep.peak(I) <= 0.1]}):
        with pytest.raises(ep.ModelError, match="is for the terminal cost"):
            ep.Problem(model, final_time=50, **options)


@pytest.mark.parametrize("reduce", [np.max, np.min, np.mean, np.median, np.sum, np.nanmax, lambda x: x.max()])
def test_reductions_of_one_symbol_point_to_peak(reduce):
    with pytest.raises(ep.ModelError, match=r"ep\.peak"):
        reduce(2 * sir()[2])


def test_groups_still_reduce_in_any_number_of_dimensions():
    model = ep.Model("regions")
    (I,) = model.compartments(I=[[1, 2], [3, 4]])
    model.flow(I, None, I)
    course = ep.Problem(model, final_time=1).simulate()
    found = [
        course.evaluate(expr, 0).iloc[0] for expr in (I.sum(), np.max(I), I.mean(), I.prod(), np.sum([I[0, 0], 1]))
    ]
    assert found == pytest.approx([10, 4, 2.5, 24, 2])


def test_a_control_says_what_off_is():
    model = ep.Model("contacts")
    s, i = model.compartments(s=0.9628571428571429, i=0.037142857142857144)
    (beta,) = model.parameters(beta=2.8 / 18)
    u = model.control("u", lower=0.4 * beta, upper=beta, off=beta)
    model.flow(s, i, u * s * i)
    model.flow(i, None, i / 18)
    model.infected(i)
    problem = ep.Problem(model, running_cost=0.5 * i + (beta - u) ** 2, terminal_cost=9 * i, final_time=80)
    assert problem.solve().baseline.cost == pytest.approx(8.1044, abs=1e-4)
    assert problem.with_values(beta=0.2).simulate().evaluate(u, 5).iloc[0] == 0.2
    table = ep.strategies(problem, workers=1).to_frame()
    assert table.cost["none"] == pytest.approx(8.1044, abs=1e-4)
    assert table.infections_averted["u"] > 0 < table.spending["u"]
    with pytest.raises(ep.ModelError, match="`v` is off at 2, outside its bounds"):
        model.control("v", off=2)


def test_a_control_that_is_cheapest_at_full_asks_what_off_is():
    model, S, I, u = sir()
    doubtful = ep.Problem(model, running_cost=I + (0.5 - u) ** 2, final_time=9).solve()
    assert "it costs least at 0.5" in repr(doubtful)
    with pytest.warns(UserWarning, match="takes u = 0 as doing nothing"):
        assert doubtful.baseline.cost > doubtful.cost
    assert "off=" not in repr(ep.Problem(model, running_cost=(1 - u) * S * I, final_time=9).solve())


def cut_from_day_15(cut):
    model = ep.Model("SIR")
    S, I = model.compartments(S=0.99, I=0.01)
    (cut,) = model.parameters(cut=cut)
    incidence = (1 - model.piecewise({0: 0, 15: cut})) * 0.5 * S * I
    model.flow(S, I, incidence)
    model.flow(I, None, 0.25 * I)
    model.infected(I)
    return ep.Problem(model, terminal_cost=cut, final_time=50, constraints=[ep.at(30, I <= 0.02)]), incidence


def test_a_free_value_says_what_off_is():
    problem, incidence = cut_from_day_15(ep.Free(0, 1, off=0))
    solution = problem.solve()
    assert solution.baseline.total(incidence) - solution.total(incidence) == pytest.approx(0.27233, abs=1e-5)
    assert "baseline keeps" not in repr(solution)
    table = ep.strategies(problem, workers=1).to_frame()
    assert table.infections_averted["cut"] == pytest.approx(0.27233, abs=1e-5)
    assert table.spending["cut"] == pytest.approx(solution.values["cut"], rel=1e-5)


def test_a_baseline_that_keeps_the_intervention_says_so():
    solution = cut_from_day_15(ep.Free(0, 1))[0].solve()
    assert "cut as solved" in repr(solution)
    with pytest.warns(UserWarning, match="off=0"):
        assert solution.baseline.cost == pytest.approx(solution.cost)


def test_strategies_of_a_maximum_are_those_of_its_negative():
    model, _, I, u = sir()
    least, most = (
        ep.strategies(
            ep.Problem(model, running_cost=s * (I + u**2), final_time=50, maximize=s < 0), workers=1
        ).to_frame()
        for s in (1, -1)
    )
    pd.testing.assert_frame_equal(most.assign(cost=-most.cost), least, rtol=1e-4)


@pytest.mark.parametrize(
    ("bounds", "target", "note"),
    [
        ({}, 2, "default upper bound"),
        ({"upper": 1}, 2, None),
        ({}, 0.5, None),
        ({}, -1, "default lower bound"),
        ({}, 0, None),
        ({"upper": 0.5}, -1, None),
    ],
)
def test_the_summary_says_when_a_default_bound_binds(bounds, target, note, tmp_path):
    model = ep.Model("track")
    (x,), u = model.states(x=1), model.control("u", **bounds)
    model.equations(x=-x)
    solution = ep.Problem(model, running_cost=x + (u - target) ** 2, final_time=1).solve()
    assert note in repr(solution) if note else "default" not in repr(solution)
    solution.save(tmp_path / "plan")
    assert repr(ep.Solution.load(tmp_path / "plan")) == repr(solution)


@pytest.mark.parametrize(
    "levels",
    [
        lambda u, S: u * (u - 0.25) * (u - 0.5) == 0,
        lambda u, S: u * (0.5 - u) <= 0,
        lambda u, S: S * np.sin(10 * np.pi * u) == 0,
        lambda u, S: (u - 0.1) ** 2 * (u - 0.3) ** 2 == 0,
        lambda u, S: ep.total(u * (0.5 - u)) == 0,
    ],
)
def test_discrete_levels_are_refused(levels):
    model, S, I, u = sir(hold=10)
    with pytest.raises(ep.ModelError, match="Discrete levels are not supported"):
        ep.Problem(model, running_cost=I + 0.2 * u**2, final_time=100, constraints=[levels(u, S)]).solve()


def test_an_equality_with_one_root_is_not_a_set_of_levels():
    model, _, I, u = sir()
    solution = ep.Problem(model, running_cost=I, final_time=10, constraints=[u**2 == 0.04]).solve()
    assert solution.evaluate(u, 5).iloc[0] == pytest.approx(0.2, rel=1e-4)


@pytest.mark.parametrize(
    ("attempt", "advice"),
    [
        (lambda model, I: I(model.t - 5), r"model\.delayed\(I, lag\)"),
        (lambda model, I: model.control("v", levels=[0, 0.5]), "Discrete levels"),
        (lambda model, I: model.control("v", integer=True), "Discrete levels"),
        (lambda model, I: model.simulate(100), r"ep\.Problem\(model, final_time=100\)\.simulate"),
        (lambda model, I: 0.5 if I > 0.1 else 1, r"ep\.Rule"),
        (lambda model, I: ep.Problem(model, final_time=1).simulate(u=I), r"ep\.Rule"),
        (lambda model, I: ep.Problem(model, final_time=1, maximize=I), "True or False"),
        (lambda model, I: ep.Problem(model, final_time="2020-05-01"), "calendar="),
        (lambda model, I: ep.Problem(model, final_time=1, calendar="01/02/2020"), "such as"),
        (lambda model, I: model.control("v", max_change=-1), "must be positive"),
        (lambda model, I: model.labels(J="Ill"), "not in the model"),
        (lambda model, I: model.labels(I=["a", "b"]), "must be text"),
    ],
)
def test_first_attempts_are_told_what_to_write(attempt, advice):
    model, _, I, _ = sir()
    with pytest.raises(ep.ModelError, match=advice):
        attempt(model, I)


def test_the_sweep_refuses_a_limit_on_changes_and_the_optimality_system_states_it():
    model, _, I, u = sir(max_change=0.01)
    problem = ep.Problem(model, running_cost=I + u**2, final_time=30)
    with pytest.raises(ep.SolveError, match="max_change"):
        problem.solve("indirect")
    assert r"|\dot{u}| \le" in ep.optimality_system(problem).latex()


def test_a_calendar_turns_dates_into_times_and_back():
    model, _, I, u = sir(hold=7)
    limit = ep.at("2020-03-11", I <= 0.05)
    problem = ep.Problem(
        model, constraints=[limit], start_time="2020-03-03", final_time="2020-03-31", calendar="2020-03-01"
    )
    assert (problem.start_time, problem.final_time) == (2, 30)
    assert [constraint.time for constraint in problem.constraints.values()] == [10]
    assert problem.with_values(final_time=pd.Timestamp("2020-04-02")).final_time == 32
    course = problem.simulate(u=pd.Series([0, 0.4], pd.to_datetime(["2020-03-03", "2020-03-10"])))
    frame = course.to_frame(["2020-03-09", "2020-03-10"], dates=True)
    assert frame.index.equals(pd.to_datetime(["2020-03-09", "2020-03-10"]))
    assert frame.u.tolist() == course.evaluate(u, [8, 9]).tolist() == [0, 0.4]


def test_a_file_is_of_version_2_only_if_it_needs_to_be(tmp_path):
    model, _, I, u = sir()
    model.labels(I="Ill", t="Days")
    ep.Problem(model, running_cost=I + u**2, final_time=9).solve().save(tmp_path / "old")
    assert document(tmp_path / "old")["version"] == 1
    assert ep.Solution.load(tmp_path / "old")._data.definition.model.labels == {"I": "Ill", "t": "Days"}
    model, _, I, u = sir(off=0.1, hold=3, max_change=0.2)
    problem = ep.Problem(model, terminal_cost=-ep.peak(I), final_time=9, maximize=True, calendar="2021-01-04")
    solution = problem.solve()
    solution.save(tmp_path / "new")
    loaded = ep.Solution.load(tmp_path / "new")
    assert document(tmp_path / "new")["version"] == 2
    assert repr(loaded) == repr(solution)
    assert loaded.baseline.evaluate("u", "2021-01-05").iloc[0] == 0.1
    assert loaded._data.definition.max_changes.tolist() == [0.2]


@pytest.mark.parametrize("item", [b"[],", b"{},", b"0.5,"])
def test_a_small_file_cannot_fill_the_memory(item, tmp_path):
    with zipfile.ZipFile(tmp_path / "plan", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("solution.json", b'{"notes":[' + item * 8_000_000 + b"0]}")
    with pytest.raises(ep.DataError, match="too large for a file of this size"):
        ep.Solution.load(tmp_path / "plan")


def test_a_read_only_file_is_not_replaced(tmp_path, monkeypatch):
    path, solution = tmp_path / "kept", harvest().solve()
    path.write_text("mine")
    path.chmod(0o444)
    if os.access(path, os.W_OK):  # an administrator may write to anything
        monkeypatch.setattr(os, "access", lambda name, _: bool(os.stat(name).st_mode & 0o200))
    with pytest.raises(ep.DataError, match="read-only"):
        solution.save(path)
    assert path.read_text() == "mine"


def test_names_in_other_scripts_stay_readable_in_latex():
    model = ep.Model("r")
    (x,), (rate,), v = model.compartments(Больные=10), model.parameters(βγ=1), model.control("v")
    model.flow(x, None, rate * v * x)
    text = ep.optimality_system(ep.Problem(model, running_cost=x + v**2, final_time=1)).latex()
    assert r"\lambda_{\text{Больные}}" in text
    assert r"\beta \gamma" in text


def test_a_long_control_law_is_broken_into_lines():
    model = ep.Model("ages")
    S, I = model.compartments(S=np.ones(6), I=np.ones(6))
    (beta, N, w), u = model.parameters(beta=np.ones(6), N=6, w=1), model.control("u")
    model.flow(S, I, (1 - u) * beta * S * I / N)
    text = ep.optimality_system(ep.Problem(model, running_cost=I.sum() + w * u**2, final_time=1)).latex()
    law = text.partition("u^{*} &= ")[2].partition(r"\end{align*}")[0].split("\\\\\n")
    assert len(law) > 1
    for line in law:
        assert line.count(r"\beta") <= 4
        assert line.count(r"\left") == line.count(r"\right")
    assert text.count(r"\biggl") == text.count(r"\biggr")


def with_every_addition():
    """The problem of the version 2 file. It must stay as it is."""
    model = ep.Model("SIR")
    S, I = model.compartments(S=0.99, I=0.01)
    start, cut, day = model.parameters(start=ep.Free(0, 20), cut=ep.Free(0, 0.6, off=0), day=4.5)
    u = model.control("u", lower=0.8, off=1, hold=10, max_change=0.5)
    model.flow(S, I, u * model.piecewise({0: 1, start: 1 - cut, start + 10: 1}) * 0.5 * S * I)
    model.flow(I, None, 0.25 * I)
    model.impulse({"S": 0.95 * S}, at=[day, day + 20])
    model.labels(I="Infectious")
    costs = {"running_cost": -0.02 * (1 - u) ** 2, "terminal_cost": S - ep.peak(I) - 0.5 * cut**2}
    return ep.Problem(model, **costs, final_time=40, maximize=True, calendar="2020-03-01")


def test_a_version_2_file_opens():
    loaded, problem = (
        ep.Solution.load(Path(__file__).parents[1] / "fixtures" / "solution-v2.epiocp"),
        with_every_addition(),
    )
    assert (loaded.status, loaded.cost) == ("optimal", 0.4466344825893664)
    assert problem.simulate(**loaded.policy).cost == pytest.approx(loaded.cost, rel=1e-6)
    assert loaded.baseline.cost == pytest.approx(problem.with_values(start=0, cut=0).simulate().cost, rel=1e-7)
    assert loaded.to_frame(40, dates=True).index[0] == pd.Timestamp("2020-04-10")
    assert "(maximised)" in repr(loaded)
