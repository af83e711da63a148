"""`simulate` and what is read from a trajectory, against closed forms."""

import datetime
import math

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import epiocp as ep


def close(value):
    return pytest.approx(value, rel=1e-7)


def decay(rate=lambda model: 0, start=0, length=10, x0=100, **control):
    """x' = -(rate + u) x, so that log x falls by the integral of rate + u."""
    model = ep.Model()
    (x,) = model.compartments(x=x0)
    u = model.control("u", **control)
    model.flow(x, None, (rate(model) + u) * x)
    return ep.Problem(model, start_time=start, final_time=start + length, running_cost=u)


def fall(run, t=None):
    return -math.log(run.to_frame(run.final_time if t is None else t)["x"].item() / run.values["x"])


def growth(start=0, length=3, **when):
    """x' = -x / 2, and x doubles at each impulse."""
    model = ep.Model()
    (x,) = model.compartments(x=1)
    model.flow(x, None, x / 2)
    model.impulse({"x": 2 * x}, **when)
    return ep.Problem(model, start_time=start, final_time=start + length, running_cost=x)


@pytest.mark.parametrize("N", [1, 1e3, 1.4e9])
def test_logistic_growth_at_any_scale(N):
    model = ep.Model()
    size, seed = model.parameters(N=N, seed=1e-6)
    S, I = model.compartments(S=size * (1 - seed), I=size * seed)
    model.flow(S, I, 0.8 * S * I / size)
    run = ep.Problem(model, running_cost=I, terminal_cost=S + N * model.t, final_time=30).simulate()
    frame = run.to_frame()
    boost = 1e-6 * np.exp(0.8 * frame.index.to_numpy())
    np.testing.assert_allclose(frame["I"], N * boost / (1 - 1e-6 + boost), rtol=1e-6)
    burden = N * math.log(1 - 1e-6 + boost[-1]) / 0.8
    assert run.total(I) == close(burden)
    assert run.cost == close(burden + N / (1 + boost[-1]) + 30 * N)
    assert (frame.index.name, frame.index[0], frame.index[-1]) == ("t", 0, 30)


def test_sir_keeps_its_invariant():
    model = ep.Model()
    S, I, R = model.compartments(S=0.999, I=0.001, R=0)
    model.flow(S, I, 0.6 * S * I)
    model.equations(I=-0.2 * I, R=0.2 * I)  # added to the flow
    run = ep.Problem(model, final_time=200).simulate()
    np.testing.assert_allclose(run.evaluate(S * np.exp(3 * R)), 0.999, rtol=1e-7)
    np.testing.assert_allclose(run.evaluate("S + I + R"), 1, rtol=1e-8)


def test_states_of_either_sign_and_a_stiff_one():
    model = ep.Model()
    x, v, z = model.states(x=0, v=-1, z=5)
    model.equations(x=v, v=-x, z=1e6 * (x - z))
    t = np.linspace(0.5, 10, 20)
    frame = ep.Problem(model, final_time=10).simulate().to_frame(t)
    np.testing.assert_allclose(frame[["x", "z"]].T, [-np.sin(t), -np.sin(t) + 1e-6 * np.cos(t)], atol=1e-7)


def test_groups_follow_the_matrix_exponential():
    mixing = np.array([[0.1, 0.3, 0], [0.05, 0.2, 0.1], [0, 0.4, 0.1]])
    model = ep.Model()
    I, R = model.compartments(I=[1, 0, 2], R=0)
    (C,) = model.parameters(C=mixing)
    v = model.control("v", size=3)
    model.flow(None, I, C @ I)
    model.flow(I, R, v * I)  # many into one
    levels = np.array([0.1, 0.5, 0.9])
    run = ep.Problem(model, final_time=4).simulate(v=[0.1, lambda t: 0.5, pd.Series(0.9, [0, 4])])
    A = mixing - np.diag(levels)
    end = expm(4 * A) @ [1, 0, 2]
    totals = np.linalg.solve(A, end - [1, 0, 2])
    assert run.evaluate(I, 4).iloc[0].tolist() == close(end)
    assert run.total(I) == close(totals)
    assert run.to_frame(4)["R"].item() == close(levels @ totals)


@pytest.mark.parametrize("start", [0, 2017, -5])
@pytest.mark.parametrize(
    ("policy", "integral"),
    [
        (lambda start: 0.3, 3),
        (lambda start: lambda t: math.sin(t - start) ** 2, 5 - math.sin(20) / 4),
        (lambda start: lambda t: 0.5 if t - start > math.pi else 0, (10 - math.pi) / 2),
        (lambda start: lambda t: 1.01 < t - start < 1.11, 0.1),
        (lambda start: lambda t: int(t - start) % 2, 5),
        (lambda start: lambda t: abs(t - start - 10 / 3) / 10, 25 / 9),
        (lambda start: pd.Series([0, 1, 0], start + np.array([0, 4, 10])), 5),
        (lambda start: pd.Series([1, 0], start + np.array([30, -10])), 3.75),
        (lambda start: pd.Series([0, 0, 1, 1], start + np.array([0, 4, 4, 10])), 6),
    ],
    ids=["number", "smooth", "step", "pulse", "square wave", "kink", "series", "wide series", "series that jumps"],
)
def test_each_kind_of_control(policy, integral, start):
    run = decay(start=start).simulate(u=policy(start))
    assert [fall(run), run.cost, run.total("u")] == pytest.approx([integral] * 3, rel=2e-7)


@pytest.mark.parametrize(("bounds", "level"), [((0, 1), 0), ((0.2, 1), 0.2), ((-1, -0.1), -0.1), ((None, None), 0)])
def test_a_control_that_is_not_given_is_off(bounds, level):
    assert fall(decay(lower=bounds[0], upper=bounds[1]).simulate()) == pytest.approx(10 * level, abs=1e-7)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (2, r"`u` is 2 .*outside its bounds \[0, 1\]"),
        (lambda t: t / 5, "`u` is 2 at t = 10"),
        (math.nan, "`u`.*finite"),
        (lambda t: math.nan if t > 5 else 0, "`u` at t = 5.*finite"),
        (lambda t: None, "`u` at t = .*must be a number"),
        ([0, 1], "`u`.*must be a number"),
        (pd.Series([0, 1], [0, 5]), "`u` covers t = 0 to 5"),
        (pd.Series([0, None], [0, 10]), "`u` has no finite value at 10"),
    ],
)
def test_a_control_that_will_not_do(policy, message):
    with pytest.raises(ep.ModelError, match=message):
        decay().simulate(u=policy)


def test_a_series_for_a_held_control_is_held():
    run = decay(hold=4).simulate(u=pd.Series([0.1, 0.5, 0.2], [0, 4, 8]))
    assert fall(run) == close(0.4 + 2 + 0.4)
    assert run.to_frame([3.9, 4, 10])["u"].tolist() == close([0.1, 0.5, 0.2])
    assert run.to_frame().loc[4, "u"].tolist() == close([0.1, 0.5])


def test_a_held_control_is_the_mean_of_its_target_over_each_period():
    model = ep.Model()
    model.states(x=0)
    u = model.control("u", None, None, hold=0.4)
    model.equations(x=u)
    problem = ep.Problem(model, running_cost=(u - (model.t - 2017)) ** 2, start_time=2017, final_time=2018)
    levels = problem.solve().to_frame(2017 + np.array([0, 0.39, 0.4, 0.79, 0.8, 1]))["u"]
    assert levels.tolist() == pytest.approx([0.2, 0.2, 0.6, 0.6, 0.9, 0.9], abs=1e-5)


DAYS = pd.date_range("2020-03-28", periods=3, freq="5D")


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda m: m.piecewise({3.3: 0.2, 0: 0.1, 50: 9}), 0.33 + 1.34),
        (lambda m: m.piecewise({-9: 9, -1: 0.5, 4: np.exp(4 - m.t)}), 3 - math.exp(-6)),
        (lambda m: m.piecewise({0: m.piecewise({0: 1, 1: 0}), 9: 2}), 3),
        (lambda m: m.piecewise({0: [1, 0], 2: 0.5})[1], 4),
        (lambda m: np.maximum(m.t - math.e, 0) / 10, (10 - math.e) ** 2 / 20),
        (lambda m: m.series(pd.Series([0, 1, 0.5], [0, 2, 10])), 7),
        (lambda m: m.series(pd.Series([0.5, 0.1], [2, 0]), kind="step"), 4.2),
        (lambda m: m.series(pd.Series([1, 1], [0, 10])) - m.series(pd.Series([0, 1], [0, 10])), 5),
        (lambda m: m.series(pd.Series([0, 1, 1], DAYS)), 7.5),
        (lambda m: m.series(pd.Series([0, 1, 1], DAYS.tz_localize("Europe/Madrid"))), 7.5),  # the clocks change
        (lambda m: m.series(pd.Series([0, 1, 1], DAYS.to_period("D"))), 7.5),
        (lambda m: m.series(pd.Series([0, 1], [datetime.date(2020, 1, day) for day in (1, 11)])), 5),
    ],
)
def test_inputs_that_change_with_time(rate, integral):
    assert fall(decay(rate).simulate()) == close(integral)


def test_time_in_calendar_years():
    def rate(model):
        data = model.series(pd.Series([0, 2], [2017, 2019]))
        return model.piecewise({2017: 1 + np.sin(2 * np.pi * model.t), 2018.5: data})

    run = decay(rate, start=2017, length=2).simulate()
    assert [fall(run, 2018), fall(run)] == close([1, 1.5 + 1 / math.pi + 0.875])
    assert run.total("t - 2017") == close(2)


@pytest.mark.parametrize(
    ("problem", "jumps"),
    [
        (growth(every=1), 2),  # not at the start, nor at the end
        (growth(every=5), 0),
        (growth(every=0.1), 29),  # 30 * 0.1 is the end, but for rounding
        (growth(at=[-1, 0, 2.5, 0.5, 3, 7]), 2),
        (growth(at=1.5), 1),
        (growth(2017.3, every=1 / 12), 35),
        (growth(every=1).with_values(final_time=3 + 1e-6), 3),
    ],
)
def test_impulses_fall_strictly_inside_the_horizon(problem, jumps):
    run = problem.simulate()
    assert fall(run) == close((run.final_time - problem.start_time) / 2 - jumps * math.log(2))
    assert run.to_frame().index.duplicated().sum() == jumps


@pytest.mark.parametrize("start", [0, 2017])
def test_frames_at_a_jump(start):
    run, kept = growth(start, every=1).simulate(), math.exp(-0.5)
    frame = run.to_frame()
    assert frame.index.is_monotonic_increasing
    assert frame.loc[start + 1, "x"].tolist() == close([kept, 2 * kept])
    assert run.evaluate("x").tolist() == frame["x"].tolist()
    asked = start + np.array([3, 1, 0, 1 - 1e-8, 1])
    assert run.to_frame(asked)["x"].tolist() == close([4 * kept**3, 2 * kept, 1, kept, 2 * kept])
    assert [run.cost, run.total("x")] == close([2 * (1 - kept) * (1 + 2 * kept + 4 * kept**2)] * 2)


def test_a_jump_takes_all_its_values_from_just_before():
    model = ep.Model()
    a, b, c = model.states(a=1, b=2, c=0)
    model.impulse({a: b}, at=[2])
    model.impulse({"b": a, "c": c + model.t * model.piecewise({0: 1, 4: 10})}, every=2)
    frame = ep.Problem(model, final_time=5).simulate().to_frame([2, 4])
    assert frame.to_numpy().tolist() == [close([2, 1, 2]), close([2, 2, 42])]


def test_evaluate_and_total_take_inputs_that_the_problem_never_saw():
    problem = decay(lambda model: 0.1)
    run, model = problem.simulate(), problem.model
    window = model.piecewise({0: 0, 1.234: model["x"], 5: 0})
    assert run.evaluate(window, [1, 1.234, 5]).tolist() == close([0, 100 * math.exp(-0.1234), 0])
    assert run.total(window) == close(1000 * (math.exp(-0.1234) - math.exp(-0.5)))
    assert run.total(np.minimum(model["x"], 50)) == close(500 * math.log(2) + 1000 * (0.5 - math.exp(-1)))
    assert run.total(np.sin(40 * model.t) ** 2) == close(5 - math.sin(800) / 160)
    assert (run.total(2), run.evaluate(2, [0, 1]).tolist()) == (close(20), [2, 2])


@pytest.mark.parametrize("times", [11, [-1], [math.nan], "soon", [[1, 2]], DAYS])
def test_times_that_will_not_do(times):
    with pytest.raises(ep.ModelError, match=r"outside the horizon|`times` must be"):
        decay().simulate().to_frame(times)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda x: -1, "`x` drives that compartment negative at t = 2:"),
        (lambda x: x**2, "`x` grows without bound near t = 0.[45]"),
        (lambda x: 1 / (x - 2), "equation of `x`.*t = 0.*divides by zero"),
    ],
)
def test_equations_with_no_solution_are_named(rate, message):
    model = ep.Model()
    (x,) = model.compartments(x=2)
    model.equations(x=rate(x))
    with pytest.raises(ep.ModelError, match=message):
        ep.Problem(model, final_time=5).simulate()


def test_an_expression_that_is_undefined_along_a_trajectory_is_refused():
    problem = ep.load("sqeiar")
    model, run = problem.model, problem.simulate()
    with pytest.raises(ep.ModelError, match="series"):
        run.evaluate(model.series(pd.Series([1, 2], [0, 1])))
    with pytest.raises(ep.ModelError, match=r"`log\(-I\)` has no integral"):
        run.total(np.log(-model["I"]))
