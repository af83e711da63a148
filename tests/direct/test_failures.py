"""Failures that explain themselves."""

import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hard_cases import CASES, sir

import epiocp as ep
from epiocp.direct._settings import REFINING
from epiocp.direct.refinement import _remesh, _stopping


def with_constraints(end=120, **constraints):
    model = sir().model
    named = {name: make(model["I"], model["u"]) for name, make in constraints.items()}
    return ep.Problem(model, running_cost=model["u"] ** 2, final_time=end, constraints=named)


def figures(error):
    found = re.search(r"broken by ([\d,.e+-]+) .*?t = ([\d.]+?)\.? ", str(error.value))
    return float(found[1].replace(",", "")), float(found[2])


def test_an_infeasible_cap_gives_the_least_violation_and_its_time():
    problem = sir(beds=20_000).with_values(beta=0.9)
    with pytest.raises(ep.InfeasibleError, match="`beds`") as error:
        problem.solve()
    infected = problem.simulate(u=0.6).evaluate("I", np.linspace(0, 120, 12_001))
    violation, time = figures(error)
    assert violation == pytest.approx(infected.max() - 20_000, rel=1e-3)
    assert time == pytest.approx(infected.idxmax(), abs=1)
    assert error.value.solution.status == "failed"


def test_only_the_constraint_at_fault_is_named():
    problem = with_constraints(20, roomy=lambda I, u: I <= 9e5, gone=lambda I, u: ep.at_end(I <= 1))
    with pytest.raises(ep.InfeasibleError, match="`gone`") as error:
        problem.solve()
    assert "roomy" not in str(error.value)
    assert figures(error) == pytest.approx((problem.simulate(u=0.6).to_frame([20])["I"].item() - 1, 20), rel=1e-3)


def test_constraints_that_conflict():
    with pytest.raises(ep.InfeasibleError, match=r"keeps the other constraints, `(beds|money)`"):
        with_constraints(beds=lambda I, u: I <= 2e4, money=lambda I, u: ep.total(u) <= 2).solve()
    with pytest.raises(ep.InfeasibleError, match=r"`strict`.*broken by 0\.2 "):
        with_constraints(strict=lambda I, u: u >= 0.8).solve()


def test_an_initial_state_that_breaks_a_constraint(capsys):
    with pytest.raises(ep.InfeasibleError, match=r"initial state already breaks.*`beds`.*violation of 500"):
        sir(beds=500).solve(verbose=True)
    assert "iterations" not in capsys.readouterr().out


def two_compartments(S, I, incidence):
    model = ep.Model()
    S, I = model.compartments(S=S, I=I)
    u = model.control("u")
    model.flow(S, I, incidence(S, I, u))
    model.flow(I, None, I)
    return ep.Problem(model, running_cost=I + u**2, final_time=10)


@pytest.mark.parametrize(
    ("S", "I", "incidence", "message"),
    [
        (1, 0, lambda S, I, u: (1 - u) * S * I**0.5, r"equation of `S`.*NaN.*t = 0: `I\*\*0.5`"),
        (0, 0, lambda S, I, u: (1 - u) * S * I / (S + I), r"equation of `S`.*NaN.*t = 0.*divides by zero"),
        (10, 1, lambda S, I, u: 2 + u, r"equation of `S` drives that compartment negative at t = [45].*modelling"),
    ],
)
def test_a_fault_in_the_equations_is_named(S, I, incidence, message):
    for kind in (ep.ModelError, ep.SolveError):
        with pytest.raises(kind, match=message):
            two_compartments(S, I, incidence).solve()


def test_an_optimum_that_empties_a_compartment_needs_a_constraint():
    """With one, the 10 are removed as fast as is worth it: u = (√40 - t)/2."""
    model = ep.Model()
    (S,) = model.compartments(S=10)
    u = model.control("u", upper=5)
    model.flow(S, None, u)
    with pytest.raises(ep.ModelError, match=r"negative.*`S >= 0`"):
        ep.Problem(model, running_cost=S + u**2, final_time=20).solve()
    solution = ep.Problem(model, running_cost=S + u**2, final_time=20, constraints=[S >= 0]).solve()
    assert solution.cost == pytest.approx(40**1.5 / 6, rel=1e-6)


@pytest.mark.parametrize("cost", [lambda x, u: -x, lambda x, u: x**2 - u**2])
def test_an_unbounded_problem_says_so(cost):
    model = ep.Model()
    (x,) = model.states(x=1)
    u = model.control("u", None, None)
    model.equations(x=u)
    with pytest.raises(ep.SolveError, match=r"unbounded.*`u`"):
        ep.Problem(model, running_cost=cost(x, u), final_time=1).solve()


def test_a_state_that_blows_up():
    model = ep.Model()
    (x,) = model.states(x=1)
    model.equations(x=x**2 + model.control("u"))
    with pytest.raises(ep.SolveError, match=r"`x` grows without bound near t = (0\.99|1)"):
        ep.Problem(model, running_cost=x, final_time=10).solve()


def test_a_mesh_that_could_not_fit_is_refused_at_once():
    model = ep.Model()
    (x,) = model.states(x=np.ones(500))
    model.equations(x=model.control("u", hold=0.001) - x)
    with pytest.raises(ep.ModelError, match=r"5,000 phases.*limit is 1,000,000"):
        ep.Problem(model, running_cost=x.sum(), final_time=5).solve()


@pytest.mark.parametrize("name", ["lotka_volterra_fishing", "bryson_denham", "seqirs_vaccination_only"])
def test_a_mesh_at_its_limit_is_inaccurate_and_its_error_is_at_least_the_true_one(name, monkeypatch):
    problem = CASES[name][0]()
    best = problem.solve(tol=1e-8).cost
    coarse = replace(REFINING, max_passes=1, degree=3, e_folds=10, uniform_intervals=3, switching_intervals=3)
    monkeypatch.setattr(_stopping, "REFINING", coarse)
    monkeypatch.setattr(_remesh, "REFINING", coarse)
    with pytest.warns(ep.AccuracyWarning, match="verified only to"):
        solution = problem.solve(tol=1e-9)
    assert solution.status == "inaccurate"
    assert 1e-7 < abs(solution.cost / best - 1) <= solution.error


@pytest.mark.parametrize(
    "options",
    [
        {"tol": 0},
        {"tol": float("nan")},
        {"starts": 0},
        {"starts": 10**9},
        {"time_limit": -1},
        {"guess": 1},
        {"method": "dirct"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ep.ModelError, match=r"`direct`" if "method" in options else next(iter(options))):
        sir().solve(**options)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals")
@pytest.mark.parametrize("delay", [0.05, 0.6])
def test_ctrl_c_is_a_keyboard_interrupt(delay):
    script = f"""
import os, signal, subprocess
from hard_cases import CASES, sir
signal.signal(signal.SIGINT, signal.default_int_handler)
sir().solve()
subprocess.Popen(["sh", "-c", f"sleep {delay}; kill -{signal.SIGINT.value} {{os.getpid()}}"])
try:
    CASES["seir_capacity"][0]().solve(tol=1e-10, starts=50)
except KeyboardInterrupt:
    print("stopped")
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True, text=True, timeout=100
    )
    assert run.stdout.endswith("stopped\n"), run.stderr


def test_a_warm_start_is_given_up_where_it_finds_no_feasible_policy(capsys):
    """Refining it would go on to ever finer meshes, on none of which there is one."""
    model = ep.Model()
    S, E, I, H = model.compartments(S=994_000, E=4000, I=2000, H=200)
    (beta,) = model.parameters(beta=0.5)
    u = model.control("u", upper=0.7)
    w = model.control("w", upper=0.3)
    for flow in [(S, E, (1 - u) * beta * S * I / 1e6), (E, I, 0.2 * E), (I, H, (0.02 + w) * I)]:
        model.flow(*flow)
    model.flow(I, None, 0.14 * I)
    model.flow(H, None, 0.1 * H)
    problem = ep.Problem(model, running_cost=u**2 + w**2, final_time=120, constraints=[H <= 1500])
    guess = problem.solve()
    with pytest.raises(ep.InfeasibleError):
        problem.with_values(beta=2.5).solve(guess=guess, verbose=True)
    before_the_search = capsys.readouterr().out.partition("simple policies")[0]
    assert len(set(re.findall(r"(\d+) intervals", before_the_search))) == 1
