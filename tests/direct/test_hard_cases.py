"""Problems on which general solvers report success on wrong answers."""

from functools import cache

import numpy as np
import pytest
from hard_cases import CASES

import epiocp as ep


@cache
def solved(name):
    build, _, _, options = CASES[name]
    problem = build()
    return problem, problem.solve(**options)


def variation(solution, name, start=0, end=None):
    times = np.linspace(start, end or solution.final_time, 200_001)
    return np.abs(np.diff(solution.policy[name](times))).sum()


@pytest.mark.parametrize("name", CASES)
def test_cost_and_replay(name):
    (problem, solution), (_, cost, rtol, _) = solved(name), CASES[name]
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(cost, rel=rtol)
    replay = problem.simulate(**solution.policy)
    assert replay.cost == pytest.approx(solution.cost, rel=1e-6)
    times = np.linspace(0, solution.final_time, 20_001)
    for constraint in problem.constraints.values():
        left, right = (replay.evaluate(side, times).to_numpy() for side in (constraint.left, constraint.right))
        scale = np.abs(right).max() or np.abs(left).max()
        if constraint.kind != "path":
            left, right = replay.total(constraint.left) if constraint.kind == "total" else left[-1], right[-1]
        excess = {"<=": left - right, ">=": right - left, "==": abs(left - right)}[constraint.sense]
        assert np.max(excess) <= 1e-5 * scale


def test_the_lockdown_is_one_clean_pulse():
    solution = solved("sir_lockdown_budget")[1]
    times = np.linspace(0, 100, 100_001)
    locked = times[solution.policy["u"](times) > 0.25]
    assert variation(solution, "u") == pytest.approx(1, abs=1e-4)
    assert locked[-1] - locked[0] == pytest.approx(20, abs=0.005)
    assert locked[0] == pytest.approx(14.18, abs=0.02)


def test_the_singular_arc_does_not_chatter():
    """Off, on, then down along the arc to 0."""
    assert variation(solved("lotka_volterra_fishing")[1], "w") < 2.02


def test_the_arc_along_the_cap_does_not_chatter():
    """The arc falls steadily. A pulse to 0.8 lies at each end of it. A briefer one beside each costs nothing."""
    solution = solved("seir_capacity")[1]
    u = solution.policy["u"]
    assert variation(solution, "u", 56, 126) == pytest.approx(u(56) - u(126), abs=0.01)
    assert variation(solution, "u") < 3 + 2 * 1.6


def test_the_switch_of_the_double_integrator():
    policy = solved("double_integrator_min_time")[1].policy["u"]
    assert policy(np.array([0, 0.9999, 1.0001, 1.9999])) == pytest.approx([1, 1, -1, -1], abs=1e-5)


def test_an_infection_held_near_extinction_for_long():
    """Kirschner, Lenhart and Serbin's HIV model over 500 days. The cost is the Pontryagin sweep's."""
    model = ep.Model()
    T, infected, V = model.compartments(T=806.4, infected=0.04, V=1.5)
    u = model.control("u")
    infection = (1 - u) * 2.4e-5 * V * T
    growth = 10 / (1 + V) - 0.02 * T + 0.03 * T * (1 - (T + infected) / 1500)
    model.equations(T=growth - infection, infected=infection - 0.5 * infected, V=150 * infected - 4.4 * V)
    solution = ep.Problem(model, running_cost=u**2 - 0.05 * T, final_time=500).solve()
    assert solution.cost == pytest.approx(-24_535.8717, rel=1e-6)


def test_growth_over_ten_decades_with_an_impulse_and_an_empty_start():
    model = ep.Model()
    S, E, I = model.compartments(S=1, E=0, I=1e-10)
    (beta,) = model.parameters(beta=1.5)
    u = model.control("u", upper=0.5)
    model.flow(S, E, (1 - u) * beta * S * I)
    model.flow(E, I, 0.5 * E)
    model.flow(I, None, 0.25 * I)
    model.impulse({"I": 0.5 * I}, at=[20])
    comparison = ep.compare(ep.Problem(model, running_cost=I + u**2, final_time=70))
    assert comparison.agree
    assert comparison.direct.sensitivities == pytest.approx(comparison.indirect.sensitivities, rel=1e-3)


def test_a_shared_limit_that_equals_each_bound():
    """All goes to the dearer group until it is empty at t = 1, then to the other: 3/2 + 3/2."""
    model = ep.Model()
    (x,) = model.compartments(x=[1, 1])
    d = model.control("d", size=2)
    model.flow(x, None, d)
    solution = ep.Problem(model, running_cost=x @ [1, 3], final_time=3, constraints=[d.sum() <= 1, x >= 0]).solve()
    assert solution.cost == pytest.approx(3, rel=1e-6)
    assert solution.stats["nodes"] < 500


def outbreak(seed):
    model = ep.Model()
    S, E, I = model.compartments(S=1e8, E=0, I=seed)
    u = model.control("u", upper=0.6)
    model.flow(S, E, (1 - u) * 0.8 * S * I / 1e8)
    model.flow(E, I, E / 4)
    model.flow(I, None, I / 5)
    return ep.Problem(model, running_cost=I + 1e8 * u**2, final_time=200)


def test_the_costate_of_a_tiny_seed():
    problem = outbreak(10)
    expected = problem.solve("indirect", tol=1e-9).costates([0]).to_numpy()
    assert problem.solve().costates([0]).to_numpy() == pytest.approx(expected, rel=0.04)


def test_an_outbreak_that_never_starts_is_not_seeded_by_rounding():
    problem = outbreak(0)
    solution = problem.solve()
    assert solution.cost == pytest.approx(0, abs=1e-6)
    assert solution.stats["recoveries"] == []
    woken = problem.with_values(I=10).solve(guess=solution)
    assert woken.cost == pytest.approx(outbreak(10).solve().cost, rel=1e-6)
