"""The table of switches, against junctions that are known in closed form."""

from dataclasses import replace
from math import log
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from closed_forms import KNOWN
from hard_cases import seir_capacity, sir_hospital_cap

import epiocp as ep
from epiocp.results._solution import solution_data
from epiocp.simulation._piecewise import Piecewise

COLUMNS = ["control", "t", "before", "after", "leaves", "enters"]


def assert_rows(solution, *rows, within=1e-5):
    """Each row is (t, before, after, leaves, enters)."""
    table = solution.switches()
    assert list(table.columns[:6]) == COLUMNS
    assert table[["leaves", "enters"]].to_numpy().tolist() == [list(row[3:]) for row in rows]
    for found, row in zip(table.itertuples(), rows, strict=True):
        assert found.t == pytest.approx(row[0], abs=within)
        for value, expected, place in zip((found.before, found.after), row[1:3], row[3:], strict=True):
            assert value == (pytest.approx(expected, abs=2e-3) if place == "interior" else expected)


def draining(cost, final_time=2, *, problem=(), **control):
    """A unit of u at t saves final_time - t."""
    model = ep.Model()
    (x,) = model.states(x=2)
    u = model.control("u", **control)
    model.equations(x=-u)
    return ep.Problem(model, running_cost=x + cost(u), final_time=final_time, **dict(problem))


@pytest.mark.parametrize("method", ["direct", "indirect"])
@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("bang_bang", (2, 1, 0, "upper", "lower")),
        ("bounded", (4 - log(10), 5, 5, "upper", "interior")),
        ("smooth_with_a_budget", (1, 0, 0, "interior", "lower")),
    ],
)
def test_by_either_method(name, row, method):
    assert_rows(KNOWN[name]().problem.solve(method=method), row, within=5e-5)


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("singular", (log(3), 0, 0.25, "lower", "interior")),
        ("singular_with_an_open_bound", (log(3), 0, 0.25, "lower", "interior")),
        ("linear_under_a_cap", (1, 0, 1, "lower", "interior")),
        ("bang_bang_with_a_budget", (1, 1, 0, "upper", "lower")),
        ("held_with_a_linear_price", (1, 2, 0, "interior", "lower")),
        ("least_time", (1, 1, -1, "upper", "lower")),
    ],
)
def test_one_jump(name, row):
    assert_rows(KNOWN[name]().problem.solve(), row, within=4e-4)


@pytest.mark.parametrize("name", ["smooth", "smooth_within_generous_bounds", "under_a_daily_supply", "free_rate"])
def test_no_switches(name):
    table = KNOWN[name]().problem.solve().switches()
    assert table.empty and list(table.columns) == COLUMNS and table["t"].dtype == float


def test_a_clipped_control_has_two_junctions_and_their_dates():
    solution = draining(lambda u: u / 2 + u**2 / 2, problem={"calendar": "2020-03-01"}).solve()
    assert_rows(solution, (0.5, 1, 1, "upper", "interior"), (1.5, 0, 0, "interior", "lower"))
    assert solution.switches()["date"].tolist() == [pd.Timestamp("2020-03-01 12:00"), pd.Timestamp("2020-03-02 12:00")]


def test_a_steep_ramp_that_the_cost_explains_keeps_both_ends():
    rows = (0.995, 1, 1, "upper", "interior"), (1, 0, 0, "interior", "lower")
    assert_rows(draining(lambda u: u + 0.0025 * u**2).solve(tol=1e-9), *rows, within=2e-4)


@pytest.mark.parametrize("power", [2, 1.5, 4 / 3])
def test_a_control_that_tends_to_0_at_the_end_does_not_switch(power):
    assert_rows(draining(lambda u: (u + 1e-12) ** power, upper=None).solve())


def test_a_fading_control_and_residue_make_no_rows():
    assert_rows(sir_hospital_cap().solve())
    assert set(ep.load("seir_unreported").solve().switches()["control"]) == {"v"}


def test_a_ramp_at_the_largest_rate_of_change():
    """It is centred on the time at which the control stops paying."""
    rows = (0.75, 1, 1, "upper", "interior"), (1.25, 0, 0, "interior", "lower")
    assert_rows(draining(lambda u: u, max_change=2).solve(), *rows, within=1e-3)


def test_a_held_control_switches_as_a_period_begins():
    rows = (0.5, 1, 0.75, "upper", "interior"), (1.5, 0.25, 0, "interior", "lower")
    assert_rows(draining(lambda u: u / 2 + u**2 / 2, hold=0.5).solve(), *rows, within=0)


def test_groups_a_maximum_and_bounds_from_parameters_and_constraints():
    model = ep.Model()
    (x,) = model.states(x=0)
    (most,) = model.parameters(most=0.4)
    v = model.control("v", upper=2 * most, size=2)
    model.equations(x=v.sum())
    gain = x - 0.5 * v[0] - 1.5 * v[1]
    problem = ep.Problem(model, running_cost=gain, final_time=2, maximize=True, constraints=[v[1] <= 0.3])
    solution = problem.solve()
    assert_rows(solution, (0.5, 0.3, 0, "upper", "lower"), (1.5, 0.8, 0, "upper", "lower"))
    assert solution.switches()["control"].tolist() == ["v[1]", "v[0]"]


@pytest.mark.parametrize(
    ("cost", "rows"), [(1, [(0.5, 1, 0, "upper", "lower")]), (2, [(1.5, 0, 0, "interior", "lower")])]
)
def test_a_delayed_control(cost, rows):
    model = ep.Model()
    (x,) = model.states(x=2)
    u = model.control("u")
    model.equations(x=-model.delayed(u, 0.5, history=0))
    assert_rows(ep.Problem(model, running_cost=x + u**cost, final_time=2).solve(), *rows, within=2e-3)


def test_an_impulse_makes_a_continuous_control_jump():
    """The costate is 1.5 - t before half of x is removed, and 2 - t after."""
    model = ep.Model()
    (x,) = model.states(x=2)
    u = model.control("u", upper=0.8)
    model.equations(x=-u)
    model.impulse({x: x / 2}, at=[1])
    rows = [
        (0.7, 0.8, 0.8, "upper", "interior"),
        (1, 0.5, 0.8, "interior", "upper"),
        (1.2, 0.8, 0.8, "upper", "interior"),
    ]
    assert_rows(ep.Problem(model, running_cost=x + u**2 / 2, final_time=2).solve(), *rows)


def test_a_free_date():
    """The control acts from a date s, and pays until t = 1."""
    model = ep.Model()
    (x,) = model.states(x=2)
    (s,) = model.parameters(s=ep.Free(0.1, 0.9))
    u = model.control("u")
    model.equations(x=-u * model.piecewise({0: 0, s: 1}))
    solution = ep.Problem(model, running_cost=x + u, terminal_cost=(s - 0.75) ** 2, final_time=2).solve()
    # The cost is (s - 0.75)² - (1 - s)²/2 and a constant, which is least at s = 0.5.
    assert_rows(solution, (0.5, 0, 1, "lower", "upper"), (1, 1, 0, "upper", "lower"), within=2e-3)


def test_pulses_around_a_cap_are_listed_without_their_ringing():
    table = seir_capacity().solve().switches()
    assert table["enters"].tolist() == ["upper", "interior", "upper", "lower"]
    # Along the cap, u = 1 - γ/(β s), and s is still about 0.92 as that begins.
    assert table["after"][1] == pytest.approx(1 - 0.303 / (0.727 * 0.92), abs=0.01)


def with_policy(solution, edges, levels):
    data = solution_data(solution)
    controls = Piecewise(
        np.array(edges, dtype=float), np.reshape(levels, (-1, 1, 1)).astype(float), data.controls.bounds
    )
    return ep.Solution(replace(data, controls=controls))


def test_offsets_and_a_smeared_jump_are_one_switch():
    solution = KNOWN["bang_bang"]().problem.solve()
    smeared = with_policy(solution, [0, 1, 1.997, 2.001, 2.5, 2.6, 3], [1 - 1e-7, 1 - 2e-5, 0.75, 1e-6, 5e-4, 1e-8])
    assert_rows(smeared, (2, 1, 0, "upper", "lower"))


def test_chatter_on_a_singular_arc_makes_no_rows():
    solution = KNOWN["singular"]().problem.solve()
    chattering = with_policy(solution, [0, log(3), 2, 2.03, 2.04, 2.07, 2.08, 4], [0, 0.25, 0, 1, 0, 1, 0.25])
    assert_rows(chattering, (log(3), 0, 0.25, "lower", "interior"))


def test_a_brief_weak_stay_before_an_impulse_is_listed():
    model = ep.Model()
    S, I, R = model.compartments(S=0.95, I=0.05, R=0)
    v = model.control("v", upper=0.15)
    u = model.control("u", upper=0.4)
    for flow in [(S, I, 0.5 * (1 - u) * S * I), (I, R, 0.15 * I), (R, S, 0.03 * R), (S, R, v * S)]:
        model.flow(*flow)
    model.impulse({I: I + 0.05 * S, S: 0.95 * S}, every=30)
    solution = ep.Problem(model, running_cost=I + 0.5 * v + 0.15 * u, final_time=100).solve()
    reaches, leaves = solution.switches().tail(2).itertuples()
    assert (reaches.leaves, reaches.enters) == ("interior", "upper") and 89.2 < reaches.t < 89.6
    assert reaches.before < 0.02
    assert (leaves.t, leaves.before, leaves.after, leaves.leaves, leaves.enters) == (90, 0.15, 0, "upper", "lower")


def test_no_row_contradicts_itself_or_the_one_before_whatever_the_policy():
    solution = KNOWN["singular"]().problem.solve()
    bounds = {"lower": 0, "upper": 1}
    random = np.random.default_rng(0)
    for _ in range(40):
        widths = random.choice([0.002, 0.02, 0.1, 1], size=9)
        edges = 4 * np.append(0, widths.cumsum()) / widths.sum()
        table = with_policy(solution, edges, random.choice([0, 0.25, 1], size=9)).switches()
        assert table["leaves"].tolist()[1:] == table["enters"].tolist()[:-1]
        for row in table.itertuples():
            assert row.leaves != row.enters
            for value, place in ((row.before, row.leaves), (row.after, row.enters)):
                assert value == bounds[place] if place in bounds else 0 < value < 1 or row.before == row.after


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("upper", [0.6, None])
def test_rounding_is_no_switch_and_is_not_drawn_when_the_optimal_cost_is_0(upper):
    model = ep.Model()
    S, I, R = model.compartments(S=999e3, I=1e3, R=0)
    u = model.control("u", upper=upper)
    model.flow(S, I, 0.5 * (1 - u) * S * I / 1e6)
    model.flow(I, R, 0.25 * I)
    solution = ep.Problem(model, running_cost=u**2, final_time=120, constraints=[I <= 3e5]).solve()
    assert_rows(solution)
    for axes in solution.plot(["u", "switching of u"]).axes:
        assert np.ptp(axes.get_ylim()) > 0.01


@pytest.mark.parametrize("version", [1, 2])
def test_files_of_earlier_releases(version):
    solution = ep.Solution.load(Path(__file__).parents[1] / "fixtures" / f"solution-v{version}.epiocp")
    assert list(solution.switches().columns[:6]) == COLUMNS
    assert np.isfinite(solution.switching().to_numpy()).all()
