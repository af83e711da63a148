"""The points of a chain that are predicted from its ends, and judged together."""

import numpy as np
import pytest
from sweep_cases import record_solves, regulator, regulator_cost

import epiocp as ep
from epiocp.collocation._checks import Multipliers
from epiocp.simulation._piecewise import Piecewise, sample_times
from epiocp.verification._replay import Policy, Standard, replay
from epiocp.verification._together import can_join, judge_together
from epiocp.verification._verdict import judge_replay


def test_a_smooth_chain_needs_no_solve_but_those_of_its_ends(monkeypatch):
    solves = record_solves(monkeypatch)
    weights = np.geomspace(1, 2, 9)
    frame = ep.sweep(regulator(), {"w": weights}).to_frame()
    assert [values["w"] for values, _ in solves] == [1, 2]
    assert frame.cost.tolist() == pytest.approx(regulator_cost(weights), rel=1e-6)


def bounded(maximize=False):
    """The bound binds, and is a parameter. An impulse and a break make phases."""
    model = ep.Model()
    S, I = model.compartments(S=0.99, I=0.01)
    beta, most = model.parameters(beta=0.4, most=0.05)
    v = model.control("v", upper=most)
    model.flow(S, I, model.piecewise({0: beta, 12: 0.8 * beta}) * S * I)
    model.flow(S, None, v * S)
    model.flow(I, None, 0.2 * I)
    model.impulse({"I": I + 0.01}, at=[20])
    sign = -1 if maximize else 1
    costs = {"running_cost": sign * (I + 10 * v**2), "terminal_cost": sign * beta * I}
    return ep.Problem(model, final_time=40, maximize=maximize, **costs)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize(("name", "values"), [("beta", (0.38, 0.46)), ("I", (0.01, 0.015))])
def test_each_point_is_what_a_solve_of_its_own_gives(name, values, maximize):
    values = np.linspace(*values, 6)
    together = ep.sweep(bounded(maximize), {name: values}).solutions[2]
    alone = bounded(maximize).with_values(**{name: values[2]}).solve(tol=1e-9)
    assert (together.status, together.stats["origin"], together.stats["passes"]) == ("optimal", "warm", 0)
    assert together.cost == pytest.approx(alone.cost, rel=together.error)
    assert together.sensitivities == pytest.approx(alone.sensitivities, rel=1e-3)
    times = np.linspace(0.1, 39.9, 50)
    assert together.policy["v"](times) == pytest.approx(alone.policy["v"](times), abs=5e-5)
    assert together._data.evidence.costates(times) == pytest.approx(
        alone._data.evidence.costates(times), rel=1e-3, abs=1e-4
    )


def test_a_point_is_saved_and_is_a_guess_like_any_other(tmp_path):
    point = ep.sweep(bounded(), {"beta": np.linspace(0.38, 0.46, 6)}).solutions[2]
    point.save(tmp_path / "point.epiocp")
    assert ep.Solution.load(tmp_path / "point.epiocp").cost == point.cost
    assert bounded().solve(guess=point).cost == pytest.approx(bounded().solve().cost, rel=1e-6)


def test_members_with_other_bounds_or_phases_or_with_limits_are_not_joined():
    problem = bounded()
    variants = [problem.with_values(**values)._definition for values in ({"beta": 1}, {"most": 1}, {"final_time": 9})]
    assert [can_join([problem._definition, other]) for other in variants] == [True, False, False]
    limited = ep.Problem(
        problem.model, running_cost=problem.running_cost, final_time=40, constraints=[problem.model["I"] <= 1]
    )
    assert not can_join([limited._definition] * 2)


def test_a_spoilt_member_has_the_error_that_its_own_verdict_gives_and_spoils_no_other():
    problem, standard = bounded(), Standard(1e-6)
    replays, losses = [], []
    for beta, ripple in [(0.38, 0), (0.4, 1e-3), (0.42, 0), (0.44, 2e-4)]:
        solution = problem.with_values(beta=beta).solve(tol=1e-8)
        edges = np.union1d(solution._data.controls.edges, np.arange(41))
        values = (
            solution._data.controls.on(edges, 6, clip=False) + ripple * np.sin(sample_times(edges, 6) / 2)[..., None]
        )
        replays.append(replay(solution._data.definition, Policy(solution._data.p, Piecewise(edges, values)), standard))
        losses.append(replays[-1].cost / solution.cost - 1)
    errors = np.array([finding.error for finding in judge_together(replays)])
    assert errors == pytest.approx([judge_replay(own, Multipliers(np.zeros(0))).error for own in replays], rel=0.05)
    assert (errors >= losses).all()
    assert (errors <= 1e-6).tolist() == [True, False, True, False]


def test_a_saddle_gets_no_verdict():
    """At u = 0, H is convex and the slope is 0. But a slow push gains more at the end than it costs, if w > 1."""
    model = ep.Model()
    (x,) = model.states(x=0)
    (w,) = model.parameters(w=0)
    model.equations(x=(u := model.control("u", -1, 1)))
    problem = ep.Problem(model, running_cost=1 + u**2, terminal_cost=-w * x**2, final_time=1)
    definitions = [problem.with_values(w=value)._definition for value in (0.8, 1.2)]
    rest = Piecewise.constant([0.0], 0, 1)
    minimum, saddle = judge_together([replay(own, Policy(own.p, rest), Standard(1e-6)) for own in definitions])
    assert minimum.error <= 1e-6
    assert saddle.error == np.inf


@pytest.mark.parametrize("count", [4, 7, 8])
def test_ends_in_different_valleys_are_not_joined(count):
    model = ep.Model()
    (x,) = model.states(x=0)
    (tilt,) = model.parameters(tilt=0)
    model.equations(x=(u := model.control("u", -3, 3)))
    problem = ep.Problem(model, running_cost=u**2 / 10, terminal_cost=1 + (x**2 - 1) ** 2 + tilt * x, final_time=1)
    tilts = np.linspace(-0.05, 0.4, count)
    ends = np.linspace(-2, 2, 400_001)
    least = [(ends**2 / 10 + 1 + (ends**2 - 1) ** 2 + value * ends).min() for value in tilts]
    assert ep.sweep(problem, {"tilt": tilts}).to_frame().cost.tolist() == pytest.approx(least, rel=2e-6)


def test_a_point_between_two_good_ends_that_cannot_be_simulated_is_a_row():
    model = ep.Model()
    (x,) = model.states(x=1)
    (w,) = model.parameters(w=1)
    model.equations(x=(u := model.control("u", -5, 5)))
    problem = ep.Problem(model, running_cost=x**2 + u**2 + np.sqrt(w**2 - 0.1) * x**4, final_time=1)
    frame = ep.sweep(problem, {"w": np.linspace(-1, 1, 5)}).to_frame()
    assert frame.status.tolist() == ["optimal", "optimal", "failed", "optimal", "optimal"]
