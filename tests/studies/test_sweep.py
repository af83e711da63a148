"""Sweeps in one process: their answers, their failures and their checks on warm starts."""

import io
import sys

import numpy as np
import pandas as pd
import pytest
from hard_cases import sir
from sweep_cases import double_well, record_solves, regulator, regulator_cost

import epiocp as ep
from epiocp import _problem
from epiocp.modeling._functions import Functions
from epiocp.studies.running import _run
from epiocp.studies.running._route import route


def test_a_product_is_in_order_and_matches_the_closed_form():
    grid = {"w": [4, 1, 2, 3, 0.5], "x": [1, 3], "final_time": [2, 1]}
    study = ep.sweep(regulator(), grid)
    frame = study.to_frame()
    expected = pd.MultiIndex.from_product(grid.values(), names=list(grid)).to_frame(index=False)
    assert np.array_equal(frame[list(grid)], expected)
    assert (frame.status == "optimal").all()
    assert frame.cost.to_numpy() == pytest.approx(regulator_cost(frame.w, frame.x, frame.final_time), rel=1e-6)
    assert [(s.values["w"], s.cost) for s in study.solutions] == list(zip(frame.w, frame.cost, strict=True))


def test_a_frame_of_scattered_points_keeps_its_index():
    points = pd.DataFrame(np.random.default_rng(0).uniform(1, 2, (24, 2)), columns=["w", "x"]).rename("p{}".format)
    frame = ep.sweep(regulator(), points).to_frame()
    assert frame[["w", "x"]].equals(points)
    assert frame.cost.to_numpy() == pytest.approx(regulator_cost(points.w, points.x), rel=1e-6)


def test_a_bound_is_swept_and_a_control_is_held():
    model = ep.Model()
    (x,) = model.states(x=0)
    model.equations(x=(u := model.control("u")))
    problem = ep.Problem(model, running_cost=u**2, terminal_cost=-x, final_time=1)
    levels = np.linspace(0.1, 0.9, 9)
    best = np.minimum(levels, 0.5)
    assert ep.sweep(problem, {"u.upper": levels}).to_frame().cost.tolist() == pytest.approx(best**2 - best, rel=1e-6)
    assert ep.sweep(problem, {"u": levels}).to_frame().cost.tolist() == pytest.approx(levels**2 - levels, rel=1e-6)


def test_free_values_and_a_free_final_time_are_columns():
    model = ep.Model()
    (x,) = model.states(x=0)
    far, k = model.parameters(far=1, k=ep.Free(0, 9))
    model.equations(x=(u := model.control("u", None, None)))
    ending = {"terminal_cost": model.t + (k - far) ** 2, "constraints": [ep.at_end(x == far)]}
    problem = ep.Problem(model, running_cost=u**2, final_time=ep.Free(0.1, 10), **ending)
    frame = ep.sweep(problem, {"far": [1, 2, 3, 4]}).to_frame()
    assert frame.cost.tolist() == pytest.approx(2 * frame.far, rel=1e-6)
    assert frame.final_time.tolist() == pytest.approx(frame.far, rel=1e-3)
    assert frame.k.tolist() == pytest.approx(frame.far, rel=1e-3)
    with pytest.warns(UserWarning, match="upper bound"):
        ep.sweep(problem, {"far": [1, 12]})


def test_a_group_is_swept_whole_or_by_member():
    model = ep.Model()
    (x,) = model.states(x=np.ones(2))
    model.equations(x=(u := model.control("u", None, None, size=2)))
    problem = ep.Problem(model, running_cost=(x**2 + u**2).sum(), final_time=1)
    whole = ep.sweep(problem, {"x": [[1, 2], [3, 4]]})
    assert whole.to_frame().cost.tolist() == pytest.approx(np.tanh(1) * np.array([5, 25]), rel=1e-6)
    assert whole.plot().axes[1].get_title() == "u, mean of 2 groups"
    assert ep.sweep(problem, {"x[1]": [3]}).solutions[0].cost == pytest.approx(10 * np.tanh(1), rel=1e-6)


def test_options_reach_every_point():
    study = ep.sweep(regulator(), {"w": [1, 2, 3, 4]}, method="indirect")
    assert {solution.stats["method"] for solution in study.solutions} == {"indirect"}
    assert study.to_frame().cost.tolist() == pytest.approx(regulator_cost(np.arange(1, 5)), rel=1e-6)
    frame = ep.sweep(regulator(), {"w": [1, 2]}, time_limit=1e-9).to_frame()
    assert (frame.status == "failed").all() and frame.reason.str.contains("time limit").all()


@pytest.mark.parametrize("name", ["w", "x"])
def test_it_compiles_once(monkeypatch, name):
    """Even where the numbers replace an initial value that was an expression."""
    model = ep.Model()
    (w,) = model.parameters(w=1)
    (x,) = model.states(x=2 * w)
    model.equations(x=(u := model.control("u", None, None)))
    built, build = [], Functions.__init__
    monkeypatch.setattr(Functions, "__init__", lambda self, *args: built.append(build(self, *args)))
    frame = ep.sweep(ep.Problem(model, running_cost=x**2 + u**2, final_time=1), {name: [1, 2, 3, 4, 5]}).to_frame()
    assert len(built) == 1
    assert frame.cost.tolist() == pytest.approx(regulator_cost(1, frame[name] * (2 if name == "w" else 1)), rel=1e-6)


def test_most_points_start_warm_and_take_fewer_iterations(monkeypatch):
    solves = record_solves(monkeypatch)
    study = ep.sweep(ep.load("sqeiar"), {"beta": np.linspace(0.5e-4, 2e-4, 50)})
    assert sum(guess is None for _, guess in solves) <= 5 and len(solves) <= 56
    stats = pd.DataFrame([solution.stats for solution in study.solutions])
    iterations = stats.groupby("origin").iterations.mean()
    assert iterations["warm"] < iterations["cold"] / 2


def test_failed_and_infeasible_points_become_rows():
    model = ep.Model()
    (x,) = model.compartments(x=1)
    (target,) = model.parameters(target=0)
    model.equations(x=(u := model.control("u")))
    problem = ep.Problem(model, running_cost=u**2, final_time=1, constraints={"reach": ep.at_end(x >= target)})
    points = pd.DataFrame({"target": [1.2, 1.4, 1.6, 1.8, 2.5, 1.5], "x": [1, 1, 1, 1, 1, -1]})
    study = ep.sweep(problem, points)
    frame = study.to_frame()
    assert frame.status.tolist() == 4 * ["optimal"] + ["infeasible", "failed"]
    assert frame.cost[:4].tolist() == pytest.approx([0.04, 0.16, 0.36, 0.64], rel=1e-6)
    assert frame.cost[4:].isna().all() and study.solutions[4:] == [None, None]
    assert "`reach`" in frame.reason[4] and "`x`" in frame.reason[5] and frame.reason[0] == ""
    assert "4 optimal, 1 infeasible, 1 failed" in repr(study)


def test_inaccurate_points_are_marked_and_warned_of_once(monkeypatch):
    def doubtful(definition, guess, options):
        solution = solve(definition, guess, options)
        if solution.values["w"] > 2:
            vars(solution.evidence)["status"] = "inaccurate"
            solution.evidence.stats["message"] = "it was not verified"
        return solution

    solve = _problem.solve
    monkeypatch.setattr(_problem, "solve", doubtful)
    with pytest.warns(ep.AccuracyWarning, match="2 of 4 points. At w=3, it was not verified") as caught:
        study = ep.sweep(regulator(), {"w": [1, 2, 3, 4]})
    assert len(caught) == 1
    assert study.to_frame().status.tolist() == 2 * ["optimal"] + 2 * ["inaccurate"]


@pytest.mark.parametrize("sign", [1, -1], ids=["rising", "falling"])
def test_it_leaves_the_worse_of_two_optima(sign):
    """Suppression is the better up to about w = 1.02e5, and mitigation beyond; each is a local optimum past that.

    A sweep goes up its axis, so it is the negative of w that crosses the other way.
    """
    base = sir()
    model = base.model
    cost = model["I"] + sign * model["w"] * model["u"] ** 2
    problem = ep.Problem(model, running_cost=cost, final_time=120, constraints=base.constraints)
    weights = np.array([0.6, 0.75, 0.9, 1.0, 1.05, 1.2, 1.5]) * 1e5
    study = ep.sweep(problem, {"w": sign * weights})
    assert [solution.total("I") < 1e6 for solution in study.solutions] == 4 * [True] + 3 * [False]
    assert study.solutions[3].cost == pytest.approx(2_652_785.134, rel=1e-6)


@pytest.mark.parametrize("tilts", [np.linspace(-0.3, 0.5, 20), np.linspace(-2, 2.5, 9), np.linspace(-0.05, 3, 8)])
@pytest.mark.parametrize("sign", [1, -1])
def test_it_finds_the_deeper_of_two_wells(tilts, sign):
    """The shallower well lasts until the tilt is 1.5, so some chains fall out of it."""
    problem = double_well()
    ends = [np.roots([4, 0, -3.8, value]) for value in sign * tilts]
    ends = [roots[np.isreal(roots)].real for roots in ends]
    least = [min(z**2 / 10 + (z**2 - 1) ** 2 + value * z) for z, value in zip(ends, sign * tilts, strict=True)]
    assert ep.sweep(problem, {"tilt": sign * tilts}).to_frame().cost.tolist() == pytest.approx(least, rel=2e-6)


@pytest.mark.parametrize("shape", [(1,), (2,), (3,), (50,), (1000,), (3, 3), (2, 40), (7, 1, 9)])
def test_a_route_reports_each_point_once_and_steps_between_neighbours(shape):
    places = np.random.default_rng(0).permutation(list(np.ndindex(shape)))
    chains = route({k: dict(zip("abc", map(float, place), strict=False)) for k, place in enumerate(places)})
    assert sorted(point for chain in chains for point in chain.points[chain.continues :]) == list(range(len(places)))
    for chain in chains:
        assert len(chain.points) <= 17
        assert len(chain.points) < 3 or (np.abs(np.diff(places[list(chain.points)], axis=0)).sum(axis=1) == 1).all()


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"ww": [1]}, {}, "did you mean `w`"),
        ({"tf": [1]}, {}, "did you mean `final_time`"),
        ({"beds": [1]}, {}, "`beds` is a constraint"),
        ({"w": 1}, {}, "a list of values for `w`"),
        ({"w": []}, {}, "no values for `w`"),
        ({"w": [1, float("nan")]}, {}, "must be finite"),
        ({"w": ["1"]}, {}, "must be a number"),
        ([1, 2], {}, "dict of lists"),
        ({}, {}, "dict of lists"),
        (pd.DataFrame([[1, 2]], columns=["w", "w"]), {}, "two columns named `w`"),
        ({"w": range(2000), "x": range(2000)}, {}, "more than 1,000,000 points"),
        ({"w": [1]}, {"worker": 2}, "did you mean `workers`"),
        ({"w": [1]}, {"workers": 0}, "`workers` must be a whole number"),
        ({"w": [1]}, {"client": 2}, "dask.distributed.Client"),
        ({"w": [1]}, {"tol": -1}, "`tol` must be positive"),
    ],
)
def test_a_mistake_is_refused_before_any_solve(monkeypatch, grid, options, message):
    solves = record_solves(monkeypatch)
    base = regulator()
    problem = ep.Problem(base.model, final_time=1, constraints={"beds": base.model["x"] <= 9})
    with pytest.raises(ep.ModelError, match=message):
        ep.sweep(problem, grid, **options)
    assert not solves


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_in_a_terminal_but_not_in_a_log(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_run, "_QUIET_SECONDS", 0)
    ep.sweep(regulator(), {"w": [1, 2, 3]})
    assert "/3" in stream.getvalue() if terminal else stream.getvalue() == ""


def test_one_value_plots_a_curve_and_the_family_of_controls():
    study = ep.sweep(regulator(), {"w": [100, 1, 10, 1000]})
    curve, family, bar = study.plot().axes
    assert curve.lines[0].get_xydata().tolist() == study.to_frame()[["w", "cost"]].sort_values("w").values.tolist()
    assert curve.get_xscale() == "log" and bar.get_ylabel() == "w"
    starts = [line.get_ydata()[0] for line in family.lines]
    weights = np.array([1, 10, 100, 1000])
    assert starts == pytest.approx(-regulator_cost(weights) / weights, rel=1e-2)


def test_two_values_plot_a_heat_map_with_its_gaps_marked():
    study = ep.sweep(regulator(), {"x": [1, 2, 3], "final_time": [-1, 1]})
    axes = study.plot().axes[0]
    cells = axes.collections[0].get_array()
    assert cells.mask[0].all() and cells[1].tolist() == pytest.approx(regulator_cost(1, np.arange(1, 4)), rel=1e-6)
    assert axes.lines[0].get_label() == "no solution" and len(axes.lines[0].get_xdata()) == 3


def test_a_users_text_stays_text():
    study = ep.sweep(regulator(r"<b>$\oops$"), {"w": [1, 2], "x": [1, 2], "final_time": [1, 2]})
    assert "<b>" not in study._repr_html_()
    study.plot().savefig(io.BytesIO())
    failed = ep.sweep(regulator(), {"w": [1]}, time_limit=1e-9).plot()
    assert [text.get_text() for text in failed.legends[0].texts] == ["no solution"]
