"""The verdict on its own: no solver makes the policies that it judges here."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from closed_forms import KNOWN, adding
from scipy.optimize import brentq

import epiocp as ep
from epiocp.collocation._checks import Multipliers
from epiocp.results._trajectory_data import simulate
from epiocp.simulation._piecewise import Piecewise, sample_times
from epiocp.verification._replay import Policy, Standard
from epiocp.verification._settings import APPROXIMATING
from epiocp.verification._verdict import judge, judge_against_rivals
from epiocp.verification.quadratic import _quadratic_model, _working_set

TOL = 1e-6
CASES = {name: build() for name, build in KNOWN.items()}
MOVES = [(name, move) for name, case in CASES.items() for move in case.moves]
UNCONSTRAINED = [(name, move) for name, move in MOVES if not CASES[name].problem.constraints]


def candidate(problem, terms, free=None):
    definition, free = problem._definition, free or {}
    p = np.array([free.get(name, value) for name, value in zip(definition.slots, definition.p, strict=True)])
    cuts = [np.linspace(start, end, 17 if callable(level) else 2) for start, end, level in terms]
    edges = np.unique(np.round(np.concatenate([[0, p[-1]], *cuts]), 14))
    edges[-1] = p[-1]
    times = sample_times(edges)
    values = np.zeros((*times.shape, len(definition.controls)))
    for start, end, level in terms:
        inside = (start < times[:, 6:7]) & (times[:, 6:7] < end)
        values[..., 0] += inside * (level(times) if callable(level) else level)
    return Policy(p, Piecewise(edges, values, definition.bounds(p)))


def moved(case, move, size):
    result = case.moves[move](size)
    return candidate(case.problem, *(result if isinstance(result, tuple) else (result, case.free)))


def loss(case, policy):
    """The share by which a policy costs more than the closed form."""
    return (simulate(case.problem._definition, *policy).cost - case.cost) / abs(case.cost)


@cache
def spoilt(name, move, share):
    """The policy that a move has taken just far enough to cost `share` more."""
    case = CASES[name]

    def miss(log_size):
        return np.log(max(loss(case, moved(case, move, np.exp(log_size))), 1e-3 * share) / share)

    return moved(case, move, np.exp(brentq(miss, np.log(share / 100), np.log(0.5), xtol=0.01)))


def verdict_on(case, policy, tol=TOL, claim=None):
    return judge(case.problem._definition, policy, claim or case.claim, Standard(tol))


@pytest.mark.parametrize("name", CASES)
def test_an_optimum_is_accepted(name):
    case = CASES[name]
    verdict = verdict_on(case, candidate(case.problem, case.policy, case.free))
    assert str(verdict.shortcomings()) == ""
    assert verdict.optimal
    assert verdict.better is None
    assert verdict.cost == pytest.approx(case.cost, rel=verdict.error)


@pytest.mark.parametrize(("name", "move"), MOVES)
def test_a_loss_of_ten_tolerances_is_refused(name, move):
    verdict = verdict_on(CASES[name], spoilt(name, move, 10 * TOL))
    assert all(breach.relative < TOL for breach in verdict.replay.breaches)  # so the cost is what it is refused for
    assert not verdict.optimal
    assert "could be verified only to" in str(verdict.shortcomings())


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
@pytest.mark.parametrize("name", ["smooth", "bang_bang", "singular", "held", "free_rate", "free_final_time"])
def test_the_line_moves_with_the_tolerance(name, tol):
    case = CASES[name]
    assert verdict_on(case, candidate(case.problem, case.policy, case.free), tol).optimal
    assert not verdict_on(case, spoilt(name, next(iter(case.moves)), 10 * tol), tol).optimal


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith(("smooth", "bounded", "held", "free"))])
def test_a_loss_far_within_the_tolerance_is_accepted(name):
    case = CASES[name]
    assert verdict_on(case, spoilt(name, next(iter(case.moves)), 10 * TOL), 300 * TOL).optimal


@pytest.mark.parametrize(("name", "move"), UNCONSTRAINED)
def test_a_refutation_carries_a_cheaper_policy(name, move):
    case, policy = CASES[name], moved(CASES[name], move, 0.4)
    better = verdict_on(case, policy).better
    assert better is not None
    assert -1e-9 < loss(case, better) < loss(case, policy) - TOL / 2
    definition = case.problem._definition
    values = dict(zip(definition.slots, better.p, strict=True))
    assert all(free.lower <= values[name] <= free.upper for name, free in definition.free.items())
    if definition.held.any():
        levels = better.controls(np.array([[0.1, 0.5, 0.9], [1.1, 1.5, 1.9]]))
        assert np.ptp(levels, axis=1) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("factor", [-1, 0, 0.5, 0.999, 1.001, 2, 1e6])
@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.problem.constraints])
def test_false_multipliers_cannot_pass_a_worse_policy(name, factor):
    case = CASES[name]
    claim = replace(case.claim, prices=factor * case.claim.prices, masses=factor * case.claim.masses)
    assert not verdict_on(case, spoilt(name, next(iter(case.moves)), 10 * TOL), claim=claim).optimal


def test_the_optimum_of_a_smaller_budget_is_refused_at_its_own_price():
    """It is stationary for that price: only the unspent budget gives it away."""
    case, price = CASES["smooth_with_a_budget"], 1.001
    policy = candidate(case.problem, [(0, 2 - price, lambda t: 2 - price - t)])
    verdict = verdict_on(case, policy, claim=Multipliers(np.array([price])))
    assert not verdict.optimal
    assert verdict.error == pytest.approx(loss(case, policy), rel=0.01)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("smooth_under_a_cap", (0, 1, 1)),
        ("linear_under_a_cap", (2.9, 3, -10)),
        ("under_a_daily_supply", (0.3, 0.3001, 1)),
        ("smooth_with_a_budget", (0, 1, 1)),
    ],
)
def test_a_policy_that_saves_by_breaking_a_constraint_is_refused_by_its_name(name, change):
    case = CASES[name]
    verdict = verdict_on(case, candidate(case.problem, adding(case.policy, *change)(1e-3)))
    assert not verdict.optimal
    assert f"breaks `{next(iter(case.problem.constraints))}`" in str(verdict.shortcomings())


def test_doing_nothing_is_refuted_when_the_control_seeds_a_state():
    """P rests at 0, yet a trace of it would grow and clear the infection."""
    model = ep.Model()
    B, P = model.compartments(B=1, P=0)
    u = model.control("u")
    model.equations(B=-P * B, P=3 * P * B - 0.1 * P + u)
    problem = ep.Problem(model, running_cost=B + 1e3 * u**2, final_time=20)
    verdict = judge(problem._definition, candidate(problem, []), Multipliers(np.zeros(0)), Standard(TOL))
    assert not verdict.optimal
    assert simulate(problem._definition, *verdict.better).cost < 20 * (1 - TOL)


def test_a_saddle_is_refuted_though_it_has_no_slope():
    """x y is 0 along each axis, and falls between them."""
    model = ep.Model()
    x, y = model.states(x=0, y=0)
    a, b = model.parameters(a=ep.Free(-1, 1), b=ep.Free(-1, 1))
    model.equations(x=a, y=b)
    problem = ep.Problem(model, terminal_cost=1 + x * y, final_time=1)
    saddle = candidate(problem, [], {"a": 0, "b": 0})
    verdict = judge(problem._definition, saddle, Multipliers(np.zeros(0)), Standard(TOL))
    assert not verdict.optimal
    assert simulate(problem._definition, *verdict.better).cost < 1 - TOL


@pytest.mark.parametrize(("name", "move"), MOVES)
def test_the_error_is_at_least_the_true_loss(name, move):
    policy = spoilt(name, move, 10 * TOL)
    assert verdict_on(CASES[name], policy).error >= 0.999 * loss(CASES[name], policy)


@pytest.mark.parametrize("name", ["singular", "linear_under_a_cap", "bang_bang_with_a_budget"])
def test_riccatis_recursion_finds_the_error_that_dense_algebra_does(name, monkeypatch):
    policy = spoilt(name, next(iter(CASES[name].moves)), 10 * TOL)
    errors = []
    for columns in (0, 10**6):
        settings = replace(APPROXIMATING, dense_columns=columns, condensing_ratio=2)
        monkeypatch.setattr(_working_set, "APPROXIMATING", settings)
        errors.append(verdict_on(CASES[name], policy).error)
    assert errors[0] == pytest.approx(errors[1], rel=0.02)


@pytest.mark.parametrize(
    "name", ["held", "held_with_a_linear_price", "bang_bang_with_a_budget", "under_a_daily_supply"]
)
def test_a_model_that_is_too_large_to_bend_still_refuses_a_loss(name, monkeypatch):
    monkeypatch.setattr(_quadratic_model, "APPROXIMATING", replace(APPROXIMATING, largest_model=0))
    case = CASES[name]
    assert verdict_on(case, candidate(case.problem, case.policy, case.free)).optimal
    assert all(verdict_on(case, spoilt(name, move, 10 * TOL)).error > 9.9 * TOL for move in case.moves)


def test_only_a_rival_that_is_feasible_and_cheaper_refutes_a_local_optimum():
    """The cost of a constant u is its double well, tilted so that u = -1 is the deeper."""
    model = ep.Model()
    (x,) = model.states(x=0)
    u = model.control("u", -2, 2, hold=1)
    model.equations(x=u)

    def refuted(level, floor):
        well = 1 + (x**2 - 1) ** 2 + 0.1 * (3 * x - x**3)
        problem = ep.Problem(model, terminal_cost=well, final_time=1, constraints=[x >= floor])
        verdict = judge(problem._definition, candidate(problem, [(0, 1, 1)]), Multipliers(np.zeros(1)), Standard(TOL))
        assert verdict.optimal
        return judge_against_rivals(verdict, [candidate(problem, [(0, 1, level)])])

    beaten = refuted(-1, floor=-2)
    assert not beaten.optimal
    assert beaten.error == pytest.approx(0.4 / 1.2)
    assert beaten.better.controls(np.array(0.5)) == -1
    assert refuted(-1, floor=-0.5).optimal
    assert refuted(0.5, floor=-2).optimal


def test_costates_are_right_through_the_collapse_of_a_state():
    """Kirschner and Panetta's tumour falls by hundreds of decades within a day."""
    model = ep.Model()
    X, Y, Z = model.compartments(X=1, Y=1, Z=1)
    model.equations(
        X=8.5e-5 * Y - 0.03 * X + 0.1245 * X * Z / (2e7 + Z),
        Y=0.18 * Y * (1 - 1e-9 * Y) - X * Y / (1e5 + Y),
        Z=5 * X * Y / (1e3 + Y) - 10 * Z + 1e8 * model.control("v"),
    )
    problem = ep.Problem(model, running_cost=Y - X, final_time=260)
    verdict = judge(problem._definition, candidate(problem, [(0, 260, 1)]), Multipliers(np.zeros(0)), Standard(1e-3))
    more, less = (problem.with_values(Y=1 + step).simulate(v=1).cost for step in (0.01, -0.01))
    assert verdict.evidence.expansion.lagrangian.initial_costates[1] == pytest.approx((more - less) / 0.02, rel=0.01)
