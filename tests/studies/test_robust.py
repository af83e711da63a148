"""Robust plans against closed forms, and against the same problem written by hand as groups."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epiocp as ep
from epiocp.studies.decisions.robust import _search

THREE = pd.DataFrame({"beta": [0.45, 0.55, 0.5], "gamma": [0.22, 0.26, 0.25]}, index=["a", "b", "c"])


def never_stack_all_at_once(monkeypatch):
    monkeypatch.setattr(_search, "SCENARIO_SEARCH", replace(_search.SCENARIO_SEARCH, small_stack=0))


@pytest.fixture(params=["at once", "in rounds"])
def route(request, monkeypatch):
    if request.param == "in rounds":
        never_stack_all_at_once(monkeypatch)


def steering(constraints=lambda x, u: (), sign=1, **control):
    """x' = b·u from x0, at a cost of ∫u² + x(1)². The best u is a constant."""
    model = ep.Model("steering")
    (b,), (x,) = model.parameters(b=1.0), model.states(x=1.0)
    u = model.control("u", **{"lower": -5, "upper": 5} | control)
    model.equations(x=b * u)
    costs = {"running_cost": sign * u**2, "terminal_cost": sign * x**2}
    return ep.Problem(model, **costs, constraints=constraints(x, u), final_time=1, maximize=sign < 0)


def outbreak(write, **values):
    """An SIR model, for one draw or for a group of them. `write` adds the intervention and the problem."""
    model = ep.Model("SIR")
    given = {"beta": 0.5, "gamma": 0.25, "seed": 0.01, "day": 10.0} | values
    shape = np.broadcast_shapes(*map(np.shape, given.values()))
    beta, gamma, seed, _ = model.parameters(**{name: np.broadcast_to(value, shape) for name, value in given.items()})
    S, I = model.compartments(S=1 - seed, I=seed)
    u, arguments = write(model, S, I, np.mean if shape else lambda value: value)
    model.flow(S, I, (1 - u) * beta * S * I)
    model.flow(I, None, gamma * I)
    return ep.Problem(model, **{"final_time": 40} | arguments)


def weekly(model, S, I, mean):
    u = model.control("u", upper=0.8, hold=7, max_change=0.15)
    return u, {"running_cost": mean(I) + u**2, "constraints": {"beds": I <= 0.08}, "calendar": "2024-03-01"}


def budget(model, S, I, mean):
    u = model.control("u", upper=0.8, hold=10)
    constraints = {"budget": ep.total(u**2) <= 2, "late": ep.at(30, I <= 0.1)}
    return u, {"terminal_cost": mean(S), "constraints": constraints, "maximize": True}


def peak(model, S, I, mean):
    u = model.control("u", upper=0.8, hold=10)
    return u, {"running_cost": 0.02 * u**2, "terminal_cost": mean(ep.peak(I))}


def pulses(model, S, I, mean):
    (dose,) = model.parameters(dose=ep.Free(0, 0.5))
    model.impulse({"S": (1 - dose) * S}, every=15)
    return 0, {"running_cost": mean(I), "terminal_cost": 5 * dose**2}


def free_date(model, S, I, mean):
    (start,) = model.parameters(start=ep.Free(1, 25))
    return model.piecewise({0: 0, start: 0.6, start + 10: 0}), {"running_cost": mean(I**2)}


def free_end(model, S, I, mean):
    u = model.control("u", upper=0.9)
    arguments = {"running_cost": 0.05 + mean(I) + u**2, "constraints": {"over": ep.at_end(I <= 0.002)}}
    return u, arguments | {"final_time": ep.Free(5, 30)}


def drawn_date(model, S, I, mean):
    u = model.control("u", upper=0.8, hold=10)
    closed = np.array([model.piecewise({0: 0, day: 0.2}) for day in np.ravel(model["day"])]).reshape(np.shape(S))
    for state, day in zip(np.ravel(S), np.ravel(model["day"]), strict=True):
        model.impulse({state: 0.9 * state}, at=[day + 3])
    return u + closed[()], {"running_cost": mean(I) + u**2}


def late(model, S, I, mean):
    u = model.control("u", upper=0.8, hold=10)
    admitted = model.delayed(I, model["day"])
    return model.delayed(u, 5), {"running_cost": mean(I) + u**2, "constraints": {"beds": admitted <= 0.09}}


@pytest.mark.parametrize("write", [weekly, budget, peak, pulses, free_date, free_end, drawn_date, late])
def test_the_mean_is_that_of_the_draws_written_as_groups(write, monkeypatch):
    never_stack_all_at_once(monkeypatch)
    draws = THREE.assign(seed=[0.012, 0.008, 0.01], day=[8.0, 12.5, 11.0])
    plan = ep.robust(outbreak(write), draws)
    groups = outbreak(write, **{name: column.to_numpy() for name, column in draws.items()}).solve()
    assert plan.status == "optimal" and plan.error <= 1e-6
    assert plan.cost == pytest.approx(groups.cost, rel=1e-5)
    assert plan.ensemble.cost.mean() == pytest.approx(plan.cost, rel=1e-5)
    assert plan.ensemble.to_frame()["feasible"].all()
    for name, value in plan.values.items():
        assert value == pytest.approx((groups.values | {"final_time": groups.final_time})[name], rel=2e-2)
    again = ep.ensemble(outbreak(write).with_values(**plan.values), draws, **plan.policy)
    assert again.cost.to_numpy() == pytest.approx(plan.ensemble.cost.to_numpy())


@pytest.mark.parametrize(("sign", "count"), [(1, 100), (-1, 5)])
def test_the_mean_has_its_closed_form(sign, count):
    draws = ep.sample({"b": (0.5, 2), "x": (0, 3)}, count)
    b, x = draws["b"], draws["x"]
    level = -(b * x).mean() / (1 + (b**2).mean())
    plan = ep.robust(steering(sign=sign), draws)
    assert plan.cost == pytest.approx(sign * (level**2 + ((x + b * level) ** 2).mean()), rel=1e-6)
    assert plan.policy["u"](0.4) == pytest.approx(level, rel=2e-3)
    assert len(plan.stats["imposed"]) < 20


def test_weights_that_miss_the_mean_are_caught_by_the_verdict(monkeypatch):
    monkeypatch.setattr(_search, "fit_weights", lambda _, rows, *rest: {rows[0]: 1.0})
    draws = ep.sample({"x": (0, 3)}, 40) ** 2
    plan = ep.robust(steering(), draws)
    assert plan.policy["u"](0.4) == pytest.approx(-draws["x"].mean() / 2, rel=2e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_worst_cost_lies_where_two_draws_tie(sign, route):
    # u² + (1 + u)² falls and u² + (u − 0.6)² rises through u = −0.2, where both are 0.68.
    plan = ep.robust(steering(sign=sign), {"x": [0.3, 1.0, 0.0, -0.6, 0.5]}, "worst")
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(sign * 0.68, rel=1e-6)
    assert plan.policy["u"](0.5) == pytest.approx(-0.2, abs=1e-3)


def test_the_worst_peak_is_the_lowest_cap_that_all_can_keep(route):
    def lowest(model, S, I, mean):
        u = model.control("u", upper=0.8, hold=10)
        (cap,) = model.parameters(cap=ep.Free(0, 1) if np.ndim(I) else 1)
        costs = {"terminal_cost": cap, "constraints": [I <= cap]} if np.ndim(I) else {"terminal_cost": ep.peak(I)}
        return u, {"running_cost": 0.02 * u**2} | costs

    plan = ep.robust(outbreak(lowest), THREE, "worst")
    groups = outbreak(lowest, beta=THREE["beta"].to_numpy(), gamma=THREE["gamma"].to_numpy()).solve()
    assert plan.status == "optimal"
    assert plan.cost == pytest.approx(groups.cost, rel=1e-5)


def test_it_says_where_each_constraint_binds_and_at_what_price(route):
    problem = steering(lambda x, u: {"goal": ep.at_end(x <= 0.5), "budget": ep.total(u**2) <= 9})
    plan = ep.robust(problem, pd.DataFrame({"x": [1.0, 2.0, 0.0, 2.0]}, index=list("abcd")))
    # u = goal − 2, so the cost is u² + mean((x + u)²), and its slope is 4u + 2·mean(x).
    assert plan.cost == pytest.approx(2.25 + (0.25 + 0.25 + 2.25 + 0.25) / 4, rel=1e-6)
    assert plan.binding == {"goal": ["b", "d"], "budget": []}
    assert plan.shadow_prices == pytest.approx({"goal": 3.5, "budget": 0}, abs=1e-3)
    assert "binds in draws b, d" in repr(plan)
    assert plan.to_frame([0, 0.5]).to_dict("list") == {"u": pytest.approx([-1.5, -1.5], rel=1e-4)}
    assert pickle.loads(pickle.dumps(plan)).binding == plan.binding


def test_a_cost_that_no_draw_changes_needs_only_the_draws_that_bind():
    model = ep.Model()
    (b,), (x,), u = model.parameters(b=1.0), model.states(x=1.0), model.control("u", upper=5)
    model.equations(x=-b * u * x)
    draws = ep.sample({"b": (0.5, 2)}, 1000)
    plan = ep.robust(ep.Problem(model, running_cost=u**2, constraints=[ep.at_end(x <= 0.5)], final_time=1), draws)
    assert plan.cost == pytest.approx((math.log(2) / draws["b"].min()) ** 2, rel=1e-5)
    assert len(plan.stats["imposed"]) <= 3


def test_a_drawn_lag_acts_in_its_own_draw():
    model = ep.Model()
    (lag,), (x,), u = model.parameters(lag=0.5), model.states(x=1.0), model.control("u", lower=-5, upper=5)
    model.equations(x=model.delayed(u, lag))
    problem = ep.Problem(model, running_cost=u**2, constraints=[ep.at_end(x <= 0)], final_time=1)
    # The longest lag leaves the least time to act: u = −1/0.4 until then.
    assert ep.robust(problem, {"lag": [0.2, 0.6]}).cost == pytest.approx(1 / 0.4, rel=1e-5)
    with pytest.raises(ep.ModelError, match="its past in a delay"):
        ep.robust(problem, {"u.off": [0, 1]})


def test_one_draw_is_a_plain_solve_and_a_plan_is_a_guess():
    plan = ep.robust(steering(), {"b": [2.0]})
    assert plan.cost == pytest.approx(1 / 5, rel=1e-6)
    assert ep.robust(steering(), {"b": [1.0, 1.0]}, guess=plan).cost == pytest.approx(1 / 2, rel=1e-6)


def test_the_indirect_method_agrees():
    assert ep.robust(steering(), {"b": [1.0, 2.0]}, method="indirect").cost == pytest.approx(1 - 2.25 / 3.5, rel=1e-6)


def test_a_drawn_bound_holds_in_every_draw():
    plan = ep.robust(steering(), {"u.lower": [-0.4, -0.25], "x": [1.0, 2.0]})
    assert plan.cost == pytest.approx(0.25**2 + (0.75**2 + 1.75**2) / 2, rel=1e-6)


def test_groups_and_a_free_initial_value(route):
    model = ep.Model()
    (k,), (x, y) = model.parameters(k=[1.0, 1.0]), model.states(x=[ep.Free(-5, 5), 1.0], y=0)
    model.equations(x=k, y=1)
    problem = ep.Problem(model, terminal_cost=(x[0] - x[1]) ** 2 + y, final_time=1)
    plan = ep.robust(problem, {"k": [[1.0, 2.0], [0.0, 3.0], [0.0, 2.0]]})
    assert plan.values == {"x[0]": pytest.approx(3, abs=2e-3)}
    assert plan.cost == pytest.approx(1 + 2 / 3, rel=1e-6)


def test_an_impossible_plan_names_its_draws(route):
    problem = steering(lambda x, u: {"above": ep.at_end(x >= 0), "below": ep.at_end(x <= 1)})
    with pytest.raises(ep.InfeasibleError, match="No one policy") as caught:
        ep.robust(problem, pd.DataFrame({"x": [0.0, 0.9, 2.0]}, index=["low", "mid", "high"]))
    assert "draw high" in str(caught.value) or "draw low" in str(caught.value)
    assert "mid" not in str(caught.value).partition("That policy")[0]
    assert caught.value.solution.status == "failed"
    assert "broken in draw" in repr(caught.value.solution)


def test_a_draw_that_starts_over_its_cap_is_named(route):
    with pytest.raises(ep.InfeasibleError, match="`cap in draw 2`"):
        ep.robust(steering(lambda x, u: {"cap": x <= 2}), {"x": [0.0, 1.0, 3.0]})


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        ({"betta": [0.4]}, {}, "did you mean `beta`"),
        ({"beta": [0.4, np.nan]}, {}, "`beta` in draw 1"),
        ({"seed": [0.1, -0.1]}, {}, "Draw 1 is not valid"),
        ({"final_time": [30, 40]}, {}, "one plan has one horizon"),
        ({"u": [0.1, 0.2]}, {}, "No value of `u`"),
        ({"beta": [0.4]}, {"objective": "wurst"}, "did you mean `worst`"),
        ({"beta": [0.4]}, {"toll": 1e-3}, "did you mean `tol`"),
        ({"beta": np.linspace(0, 1, 10_001)}, {}, "the limit for ep.robust is 10,000"),
        ({"beta": np.linspace(0, 1, 2_001)}, {}, "Plan on 2,000 draws or fewer"),
    ],
)
def test_bad_input_is_refused(draws, options, message):
    with pytest.raises(ep.ModelError, match=message):
        ep.robust(outbreak(weekly), draws, **options)


def test_the_time_limit_is_the_users_own():
    with pytest.raises(ep.SolveError, match=r"limit of 0\.0001 s"):
        ep.robust(outbreak(weekly), THREE, time_limit=1e-4)


def test_the_figure_holds_every_draw():
    plan = ep.robust(outbreak(weekly), THREE, tol=1e-4)
    axes = plan.plot("I").axes[0]
    top = max(path.vertices[:, 1].max() for band in axes.collections for path in band.get_paths())
    assert top == pytest.approx(plan.ensemble.peak("I").max(), rel=1e-3)
    assert plan.to_frame(["2024-03-08"], dates=True).index[0] == pd.Timestamp("2024-03-08")


@pytest.mark.parametrize("objective", ["mean", "worst"])
def test_a_cost_of_nothing(objective, route):
    def idle(model, S, I, mean):
        u = model.control("u", upper=0.8, hold=10)
        return u, {"running_cost": u**2 * I}

    plan = ep.robust(outbreak(idle), THREE, objective)
    assert plan.status == "optimal" and plan.cost == pytest.approx(0, abs=1e-9)
    assert plan.stats["solves"] < 5
