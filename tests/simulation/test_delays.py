"""Delay equations, against closed forms and against what must not change."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from delay_cases import sir_incubation_millions, two_awkward_lags, vaccine_after_14_days

import epiocp as ep
from epiocp.modeling._structure import structure, unseedable
from epiocp.simulation._delays import with_delayed_inputs
from epiocp.simulation._piecewise import Piecewise
from epiocp.simulation.batch._batch import integrate_many
from epiocp.simulation.single._integrate import integrate


def feedback(lag=1.0, history=None, end=8, **problem):
    """x' = a x(t - lag), from 1."""
    model = ep.Model()
    (x,) = model.states(x=1)
    a, tau = model.parameters(a=-1, tau=lag)
    model.equations(x=a * model.delayed(x, tau, history))
    return ep.Problem(model, final_time=end, **problem)


def by_steps(t, a, lag, first=0.0):
    """Its solution. `first` is when it begins to move: at once for a history of 1, and after a lag for one of 0."""
    return 1 + sum(a**k * np.maximum(t - first - (k - 1) * lag, 0) ** k / math.factorial(k) for k in range(1, 40))


@pytest.mark.parametrize(("lag", "history"), [(1, None), (0.37, 1), (1.3, 0), (20, None)])
def test_a_linear_equation_has_its_closed_form(lag, history):
    t = np.linspace(0, 8, 201)
    found = feedback(lag, history).simulate().to_frame(t)
    assert list(found) == ["x"]
    assert found["x"].to_numpy() == pytest.approx(by_steps(t, -1, lag, lag * (history == 0)), abs=2e-9)


def test_a_history_is_a_function_of_the_earlier_time():
    """sin solves x' = -x(t - pi/2), from whatever start."""
    model = ep.Model()
    (x,) = model.states(x=math.sin(2))
    model.equations(x=-model.delayed(x, math.pi / 2, np.sin(model.t)))
    t = np.linspace(2, 30, 57)
    run = ep.Problem(model, start_time=2, final_time=30).simulate()
    assert run.evaluate(x, t).to_numpy() == pytest.approx(np.sin(t), abs=1e-8)


def test_the_error_follows_the_tolerance_across_the_kinks():
    definition, errors = feedback(0.7, 0)._definition, []
    for rtol in (1e-4, 1e-7, 1e-10):
        run = integrate(definition, definition.p, Piecewise.constant(np.zeros(0), 0, 8), rtol)
        errors.append(abs(run.states.values[-1, -1, 0] - by_steps(8, -1, 0.7, 0.7)) / rtol)
    assert max(errors) < 3


def test_the_lag_going_to_zero_gives_the_ordinary_equation():
    ends = [feedback(lag, end=1).simulate().to_frame(1)["x"].item() for lag in (0.02, 0.01, 0)]
    assert ends[2] == pytest.approx(math.exp(-1), rel=1e-9)
    assert (ends[0] - ends[2]) / (ends[1] - ends[2]) == pytest.approx(2, rel=0.02)


def test_the_default_history_follows_the_initial_value_and_off():
    model = ep.Model()
    x, y = model.states(x=3, y=0)
    u = model.control("u", off=0.25)
    model.equations(x=0, y=model.delayed(x * u, 2))
    problem = ep.Problem(model, terminal_cost=y, final_time=5)
    assert problem.simulate(u=1).cost == pytest.approx(3 * (0.25 * 2 + 3))
    assert problem.with_values(u=1).simulate().cost == pytest.approx(3 * (0.25 * 2 + 3))
    assert problem.with_values(x=1, **{"u.off": 0.5}).simulate(u=1).cost == pytest.approx(0.5 * 2 + 3)


def test_inputs_and_delays_inside_a_delay_are_shifted():
    model = ep.Model()
    clock, a, b, c = model.states(clock=0, a=0, b=0, c=0)
    (day,) = model.parameters(day=1)
    ramp = model.series(pd.Series([0.0, 10.0], [0, 10]))
    model.equations(
        clock=1,
        a=model.delayed(model.piecewise({0: 1, day: 3}), 2, history=0),
        b=model.delayed(ramp + model.t, 2, history=model.series(pd.Series([1.0, 1.0], [-2, 0]))),
        c=model.delayed(model.delayed(clock, 1, history=7), 2, history=5),
    )
    problem = ep.Problem(model, final_time=10)
    assert problem.simulate().to_frame(10).iloc[0, 1:].tolist() == pytest.approx([1 + 21, 2 + 64, 10 + 7 + 24.5])
    assert problem.with_values(day=4).simulate().to_frame(10)["a"].item() == pytest.approx(4 + 12)


def test_groups_have_lags_of_their_own_and_impulses_come_back():
    model = ep.Model()
    x, y = model.states(x=0, y=[0, 0])
    model.equations(x=0, y=model.delayed(x, [1, 2.5]))
    model.impulse({"x": x + 1}, at=[3, 4])
    problem = ep.Problem(model, final_time=10)
    assert problem.simulate().to_frame(10).iloc[0].tolist() == pytest.approx([2, 6 + 5, 4.5 + 3.5])
    runs = ep.ensemble(problem, pd.DataFrame({"x": np.arange(6.0)}))
    assert runs.evaluate(y[0], [10]).iloc[0].tolist() == pytest.approx(11 + 10 * np.arange(6))


def test_those_incubating_are_those_infected_within_the_lag():
    """E is not in any equation, so this holds only if each jump of the policy comes back on time."""
    problem = sir_incubation_millions()
    rule = ep.Rule(lambda t, state: 0.7 * (state["I"] > 5e4), every=7)
    for u in (lambda t: 0.6 * (20.3 <= t < 20.4 or t > 41.1), rule):
        run = problem.simulate(u=u)
        t = np.linspace(5, 180, 71)
        S = run.evaluate("S", t - 5).to_numpy() - run.evaluate("S", t).to_numpy()
        assert run.evaluate("E", t).to_numpy() == pytest.approx(S, abs=0.05)
        assert 0 < run.total("u") < 0.7 * 180


def test_a_result_evaluates_any_delayed_expression():
    problem = feedback()
    model, run, t = problem.model, problem.simulate(), np.linspace(0, 8, 17)
    late = model.delayed(model["x"], 2.25, history=4)
    assert run.evaluate(late, t).to_numpy() == pytest.approx(np.where(t < 2.25, 4, by_steps(t - 2.25, -1, 1)), abs=1e-9)
    assert run.total(model.delayed(model["x"], 1)) == pytest.approx(1 - by_steps(8, -1, 1))
    assert run.peak(late) == 4
    assert pickle.loads(pickle.dumps(problem)).simulate().to_frame(t).equals(run.to_frame(t))


def test_a_batch_agrees_with_single_runs_whatever_the_link_columns_hold():
    definition = two_awkward_lags()._definition.lowered
    knots = np.array([0, 17.0, 44.0, 100])
    levels = np.random.default_rng(0).uniform(0, 1, (5, 3, 1, len(definition.inputs)))
    levels[..., :2] *= [0.6, 0.02]
    policies, edges = [Piecewise(knots, level) for level in levels], definition.schedule.merged(knots, 100)
    batch = integrate_many(definition, np.tile(definition.p, (5, 1)), policies, 1e-8, edges)
    for cost, policy in zip(batch.costs, policies, strict=True):
        run = integrate(definition, definition.p, policy, 1e-10)
        assert cost == pytest.approx(run.accrued[-1, -1], rel=1e-7)
    filled, t = with_delayed_inputs(definition, policy, run.states), np.linspace(14, 99, 50)
    for link in definition.delayed_inputs:
        source = (run.states if link.of_state else policy)(t - link.lag)[:, link.source]
        assert filled(t)[:, link.column] == pytest.approx(source, rel=1e-7)


def test_an_ensemble_over_the_lag_and_the_rate():
    draws = pd.DataFrame({"a": np.linspace(-1, -0.5, 12), "tau": [0.5] * 6 + [1.1] * 4 + [0, 2]})
    found = ep.ensemble(feedback(end=4), draws).evaluate("x", [4]).iloc[0]
    assert found.tolist() == pytest.approx([by_steps(4, a, tau) for a, tau in draws.to_numpy()], abs=1e-6)


def test_constraints_and_peaks_see_delayed_values():
    model = feedback().model
    late = model.delayed(-model["x"], 3, history=-2)
    problem = ep.Problem(model, terminal_cost=ep.peak(late), constraints={"cap": late <= 0.1}, final_time=8)
    assert problem.simulate().cost == pytest.approx(0.5)
    runs = ep.ensemble(problem, pd.DataFrame({"x": [1.0, 2, 3, 4, 5]}))
    assert runs.cost.tolist() == pytest.approx(0.5 * np.arange(1, 6), rel=1e-5)
    assert runs.excess["cap"].tolist() == pytest.approx(0.5 * np.arange(1, 6) - 0.1, rel=1e-4)


def test_a_delayed_value_at_a_single_time():
    model = feedback().model
    late = model.delayed(model["x"], 2.5)
    limits = {"then": ep.at(4, late <= 0), "early": ep.at(1, late <= 0), "last": ep.at_end(late <= 0)}
    problem = ep.Problem(model, terminal_cost=late, constraints=limits, final_time=8)
    assert problem.simulate().cost == pytest.approx(by_steps(5.5, -1, 1))
    runs, x = ep.ensemble(problem, pd.DataFrame({"x": np.arange(1.0, 6)})), np.arange(1, 6)
    assert runs.cost.tolist() == pytest.approx(x * by_steps(5.5, -1, 1), rel=1e-5)
    assert runs.excess.to_numpy() == pytest.approx(np.outer(x, by_steps(np.array([1.5, -1, 5.5]), -1, 1)), rel=1e-5)


def test_the_structure_sees_through_links():
    definition = vaccine_after_14_days()._definition.lowered
    assert [definition.states[j] for j in structure(definition).needed] == ["S", "W", "I", "H"]
    absent = sir_incubation_millions().with_values(I=0)._definition.lowered
    assert unseedable(absent, absent.p).tolist() == [False, True, True, True]
    present = sir_incubation_millions()._definition.lowered
    assert not unseedable(present, present.p).any()


def test_a_history_that_takes_out_too_much_is_named():
    model = ep.Model()
    S, E, I = model.compartments(S=0.99, E=0, I=0.01)
    model.flow(S, E, 0.5 * S * I * np.exp(-model.t))
    model.flow(E, I, model.delayed(0.5 * S * I, 5))
    with pytest.raises(ep.ModelError, match=r"`E` drives.*delayed\(0.5\*S\*I, 5\).*history"):
        ep.Problem(model, final_time=30).simulate()


def dated():
    model = feedback().model
    (day,) = model.parameters(day=ep.Free(1, 2))
    return ep.Problem(model, running_cost=model.piecewise({0: 0, day: 1}), final_time=3)


def within(build):
    model = feedback().model
    return build(model, model["x"])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: feedback(-1), "lag of `x` is negative"),
        (lambda: feedback().with_values(tau=-1), r"negative \(`tau` = -1\)"),
        (lambda: feedback(ep.Free(1, 2)), "cannot be free"),
        (lambda: feedback().with_values(tau=ep.Free(1, 2)), "cannot be free"),
        (lambda: feedback(end=ep.Free(1, 2)), "final time cannot be free"),
        (lambda: feedback().with_values(final_time=ep.Free(1, 2)), "final time cannot be free"),
        (lambda: within(lambda model, x: model.impulse({"x": model.delayed(x, 1)}, every=2)), "impulse cannot use"),
        (dated, "date `day` cannot be free"),
        (lambda: feedback(1e-6), "too short.*10,000 steps"),
        (lambda: within(lambda model, x: model.delayed(x, ep.Free(1, 2))), "cannot be free"),
        (lambda: within(lambda model, x: model.delayed(x, x)), "must be constant"),
        (lambda: within(lambda model, x: model.delayed(x, np.nan)), "must be finite"),
        (lambda: within(lambda model, x: model.delayed(x, 1, x)), "history of `x` cannot depend on the state"),
        (lambda: within(lambda model, x: model.control("u", upper=model.delayed(x, 1))), "bound"),
        (
            lambda: within(
                lambda model, x: ep.Problem(
                    model, running_cost=model.delayed(x, 2, model.piecewise({-1: 1})), final_time=3
                )
            ),
            "history needs it from -2",
        ),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ep.ModelError, match=message):
        build()
