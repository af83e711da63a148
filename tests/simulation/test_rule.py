"""Feedback rules, against recurrences that can be written down."""

import math

import numpy as np
import pytest

import epiocp as ep


def growth(size=None, start=0, **bounds):
    """x' = (1/2 - u - v) x."""
    model = ep.Model()
    (x,) = model.compartments(x=1 if size is None else [1, 4][:size])
    u, v = model.control("u", size=size, **bounds), model.control("v")
    model.equations(x=(0.5 - u - v) * x)
    return model, ep.Problem(model, start_time=start, final_time=start + 10)


@pytest.mark.parametrize("start", [0, 2017.3])
def test_a_value_holds_from_each_review_to_the_next(start):
    seen = []

    def decide(t, state):
        seen.append((t - start, math.log(state["x"])))
        return state.x > 3

    run = growth(start=start)[1].simulate(u=ep.Rule(decide, every=3))
    np.testing.assert_allclose(seen, [(0, 0), (3, 1.5), (6, 0), (9, 1.5)], atol=1e-8)
    assert run.total("u") == pytest.approx(4)
    assert run.to_frame(start + np.array([2.9, 3, 10]))["u"].tolist() == [0, 1, 1]


def test_groups_two_periods_and_another_control():
    model, problem = growth(size=2)
    whole = problem.simulate(u=ep.Rule(lambda t, state: state["x"] > 3, 5), v=lambda t: t / 100)
    assert whole.total("u") == pytest.approx([5, 5])
    assert np.log(whole.evaluate("x", 10).iloc[0]).tolist() == pytest.approx([-0.5, math.log(4) - 0.5])
    rules = [ep.Rule(lambda t, state: t / 10, 4), ep.Rule(lambda t, state: state[model["x"]][1] > 5, 2.5)]
    apart = problem.simulate(u=rules, v=ep.Rule(lambda t, state: 0.1, 0.1))
    assert [*apart.total("u"), apart.total("v")] == pytest.approx([3.2, 5, 1])


def test_a_review_sees_the_state_after_an_impulse():
    model, _ = growth()
    model.impulse({"x": 0.01}, at=[5])
    run = ep.Problem(model, final_time=10).simulate(u=ep.Rule(lambda t, state: min(state["x"], 1), 5))
    assert run.to_frame(7)["u"].item() == pytest.approx(0.01)


def test_feedback_holds_a_system_that_is_unstable_without_it():
    model = ep.Model()
    (x,) = model.states(x=3)
    model.equations(x=x - model.control("u", None, None))
    run = ep.Problem(model, final_time=60).simulate(u=ep.Rule(lambda t, state: 1.1 * state["x"] - 0.1, 0.5))
    assert run.to_frame(60)["x"].item() == pytest.approx(1 + 2 * (1.1 - 0.1 * math.exp(0.5)) ** 120)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda: ep.Rule(0.5, 7), "needs a function"),
        (lambda: ep.Rule(lambda t: 0, 7), "two arguments"),
        (lambda: ep.Rule(lambda t, state: 0, 0), "`every`.*positive"),
        (lambda: ep.Rule(lambda t, state: 0, 1e-9), "limit"),
        (lambda: ep.Rule(lambda t, state: t / 2, 4), r"`u\[0\]` is 2 at t = 4, outside its bounds"),
        (lambda: ep.Rule(lambda t, state: None, 4), "`return`"),
        (lambda: ep.Rule(lambda t, state: math.nan, 4), "at t = 0 must be finite"),
        (lambda: ep.Rule(lambda t, state: [0, 0, 0], 4), "2 groups, but its rule returns 3"),
        (lambda: ep.Rule(lambda t, state: state["X"], 4), "did you mean `x`"),
        (lambda: lambda t, state: 0, "ep.Rule"),
    ],
)
def test_a_rule_that_will_not_do(rule, message):
    with pytest.raises(ep.ModelError, match=message):
        growth(size=2)[1].simulate(u=rule())


def test_a_failure_is_explained_by_what_the_rule_decided():
    model = ep.Model()
    (x,) = model.compartments(x=1)
    model.equations(x=-np.sqrt(1 - model.control("u", upper=2)) * x)
    with pytest.raises(ep.ModelError, match=r"at t = 3: `sqrt\(1 - u\)` is nan, where u = 1.5"):
        ep.Problem(model, final_time=5).simulate(u=ep.Rule(lambda t, state: 1.5 if t > 2.5 else 0, every=1))
