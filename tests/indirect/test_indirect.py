"""The Pontryagin sweep, against closed forms, published optima and finite differences."""

import _thread
import ast
import signal
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hard_cases import CASES
from references import AGE_GROUPS_COST
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar

import epiocp as ep


def sweep(problem, **options):
    solution = problem.solve(method="indirect", **options)
    assert solution.status == "optimal"
    return solution


def integrator(x=1.0, lower=None, upper=None, **options):
    model = ep.Model("integrator")
    (x,) = model.states(x=x)
    u = model.control("u", lower, upper, **options)
    model.equations(x=u)
    return model, x, u


def sir(N=1e6):
    model = ep.Model("SIR")
    S, I, R = model.compartments(S=0.999 * N, I=0.001 * N, R=0)
    beta, gamma = model.parameters(beta=0.5, gamma=0.25)
    u = model.control("u", upper=0.6)
    model.flow(S, I, (1 - u) * beta * S * I / N)
    model.flow(I, R, gamma * I)
    return model, S, I, u


@cache
def catalogue(name):
    return sweep(ep.load(name))


@pytest.mark.parametrize("start", [0, 2017])
def test_regulator_has_its_closed_form(start):
    model, x, u = integrator()
    solution = sweep(ep.Problem(model, running_cost=x**2 + u**2, start_time=start, final_time=start + 2))
    t = np.linspace(0, 2, 11)
    costate = 2 * np.sinh(2 - t) / np.cosh(2)
    assert solution.cost == pytest.approx(np.tanh(2), rel=1e-7)
    assert solution.costates(start + t)["x"].to_numpy() == pytest.approx(costate, abs=1e-5)
    assert solution.policy["u"](start + t) == pytest.approx(-costate / 2, abs=1e-5)


@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_the_cost_is_within_tol(tol):
    model, x, u = integrator(lower=-0.5, upper=0.5)
    solution = sweep(ep.Problem(model, running_cost=u**2, terminal_cost=x**2, final_time=3), tol=tol)
    assert solution.error <= tol
    assert solution.cost == pytest.approx(1 / 4, rel=tol)
    solution = sweep(CASES["lenhart_bounded_payoff"][0](), tol=tol)
    switch = 4 - np.log(10)
    exact = 25 * switch + 99 / 8 - 5 * (np.exp(4) - 10) - 99 / 4
    assert solution.cost == pytest.approx(exact, rel=tol)


# Each moves x from 0 by a constant u for a time of 2, so the optimum is that of one number.
EFFORTS = {
    "quartic": lambda u: u**4,
    "power 1.5": lambda u: u**1.5,
    "exponential": lambda u: np.exp(3 * u) / 5,
    "logarithm": lambda u: -np.log(1 - u) / 2,
    "at a corner": lambda u: 5 * abs(u - 0.2) + u**2,
    "past a corner": lambda u: abs(u - 0.2) / 5 + u**2,
    "free at first": lambda u: np.maximum(u - 0.2, 0) ** 2 + u**2 / 10,
}


@pytest.mark.parametrize("effort", EFFORTS.values(), ids=EFFORTS)
def test_costs_that_are_not_quadratic(effort):
    model, x, u = integrator(0, 0, 0.9)
    solution = sweep(ep.Problem(model, running_cost=effort(u), terminal_cost=(x - 1) ** 2, final_time=2))
    best = minimize_scalar(lambda u: 2 * effort(u) + (2 * u - 1) ** 2, bounds=(0, 0.9), options={"xatol": 1e-12})
    assert solution.cost == pytest.approx(best.fun, rel=1e-6)
    assert solution.policy["u"](1.0) == pytest.approx(best.x, abs=1e-3)


def test_a_control_that_rests_on_a_corner_of_its_cost_is_found_exactly():
    model, S, I, u = sir()
    problem = ep.Problem(model, running_cost=I + 5e5 * (abs(u - 0.2) + u**2), final_time=120)
    assert sweep(problem).cost == pytest.approx(problem.simulate(u=0.2).cost, rel=1e-7)


def test_coupled_controls():
    model = ep.Model("coupled")
    (x,) = model.states(x=0)
    u, v = model.control("u", -5, 5), model.control("v", -5, 5)
    model.equations(x=u)
    solution = sweep(ep.Problem(model, running_cost=u**2 + u * v + v**2, terminal_cost=-3 * x, final_time=1))
    assert solution.cost == pytest.approx(-3, rel=1e-6)
    assert solution.to_frame(0.5).iloc[0][["u", "v"]].to_numpy() == pytest.approx([2, -1], abs=1e-4)


@pytest.mark.parametrize(
    ("constraint", "cost", "price"),
    [
        (lambda x, u: ep.at_end(x >= 3), 2, 2),
        (lambda x, u: ep.at_end(x == 3), 2, -2),
        (lambda x, u: ep.at_end(x <= -1), 2, 2),
        (lambda x, u: ep.at(0.5, x >= 3), 8, 8),
        (lambda x, u: ep.total(u) >= 2, 2, 2),
        (lambda x, u: ep.total(x) <= 1, 3 / 8, 3 / 4),
        (lambda x, u: ep.total(x) == 1, 3 / 8, 3 / 4),
        (lambda x, u: ep.total(x) <= 5, 0, 0),
    ],
)
def test_constraints_and_their_prices(constraint, cost, price):
    model, x, u = integrator()
    solution = sweep(ep.Problem(model, running_cost=1 + u**2, final_time=2, constraints={"c": constraint(x, u)}))
    assert solution.cost == pytest.approx(2 + cost, rel=1e-6)
    assert solution.shadow_prices["c"] == pytest.approx(price, abs=1e-4)


@pytest.mark.parametrize("start", [0, 2017])
def test_free_final_time(start):
    """The cost is 9/T + T², so T³ = 9/2."""
    model, x, u = integrator(0)
    problem = ep.Problem(
        model,
        running_cost=u**2,
        terminal_cost=(model.t - start) ** 2,
        start_time=start,
        final_time=ep.Free(start + 0.1, start + 10),
        constraints=[ep.at_end(x == 3)],
    )
    solution, T = sweep(problem), 4.5 ** (1 / 3)
    assert solution.final_time - start == pytest.approx(T, rel=1e-4)
    assert solution.cost == pytest.approx(9 / T + T**2, rel=1e-6)


def test_free_final_time_stops_just_before_a_jump():
    """Without the setback at t = 2 the best time would be 3, at a cost of 6."""
    model, x, u = integrator(0)
    model.impulse({"x": x - 1}, every=2)
    problem = ep.Problem(model, running_cost=1 + u**2, final_time=ep.Free(0.5, 9), constraints=[ep.at_end(x >= 3)])
    solution = sweep(problem)
    assert (solution.final_time, solution.cost) == pytest.approx((2, 6.5), rel=1e-6)


def test_starts_find_a_better_final_time():
    model, x, u = integrator(0, -1, 1)
    model.impulse({"x": x}, every=1)
    dips = -2 * np.exp(-((model.t - 3.4) ** 2)) - np.exp(-((model.t - 15.5) ** 2) / 10)
    solution = sweep(ep.Problem(model, running_cost=u**2, terminal_cost=dips, final_time=ep.Free(0.5, 20)), starts=3)
    assert solution.final_time == pytest.approx(3.4, abs=1e-3)
    assert solution.stats["optima"] == pytest.approx([-2, -1], abs=1e-5)


def test_a_free_pulse_size():
    """The cost is u² + q² + (1 + u - q)² for a constant u."""
    model, x, u = integrator()
    (q,) = model.parameters(q=ep.Free(0, 5))
    model.impulse({"x": x - q}, at=[0.5])
    solution = sweep(ep.Problem(model, running_cost=u**2, terminal_cost=x**2 + q**2, final_time=1))
    assert (solution.cost, solution.values["q"]) == pytest.approx((1 / 3, 1 / 3), rel=1e-4)


@pytest.mark.parametrize("kind", ["piecewise", "step", "linear"])
def test_inputs_that_vary_with_time(kind):
    """With the weight w, the cost of moving x by 1 is 1 / ∫ dt/w."""
    model, x, u = integrator(0)
    data = pd.Series([1.0, 4.0, 4.0], [2017, 2017.7, 2019])
    w = model.piecewise({2017: 1, 2017.7: 4}) if kind == "piecewise" else model.series(data, kind)
    problem = ep.Problem(
        model, running_cost=w * u**2, start_time=2017, final_time=2019, constraints=[ep.at_end(x == 1)]
    )
    first = 0.7 * np.log(4) / 3 if kind == "linear" else 0.7
    assert sweep(problem).cost == pytest.approx(1 / (first + 1.3 / 4), rel=1e-6)


def test_costates_jump_at_an_impulse():
    costates = catalogue("sqeiar_impulsive").costates([5 - 1e-8, 5])
    assert (costates.iloc[0] / costates.iloc[1])[["S", "E", "I", "A"]].to_numpy() == pytest.approx(1.15, rel=1e-6)


def test_head_counts_and_fractions_give_one_policy():
    def solved(N):
        model, S, I, u = sir(N)
        limits = [ep.at_end(S >= 0.4 * N), ep.total(u * I) <= N]
        return sweep(ep.Problem(model, running_cost=I + N * u**2, final_time=80, constraints=limits))

    small, large, t = solved(1), solved(1e9), np.linspace(0, 80, 41)
    assert large.cost == pytest.approx(1e9 * small.cost, rel=1e-6)
    assert large.policy["u"](t) == pytest.approx(small.policy["u"](t), abs=1e-3)


def test_the_costate_of_a_tiny_seed_is_the_derivative_of_the_cost():
    model, S, I, u = sir(1e9)
    problem = ep.Problem(model, running_cost=I + 5e8 * u**2, final_time=150).with_values(I=1_000)
    more, less = (sweep(problem.with_values(I=seed), tol=1e-10).cost for seed in (1_050, 950))
    assert sweep(problem).costates(0)["I"].iloc[0] == pytest.approx((more - less) / 100, rel=0.03)


def test_sensitivities_match_the_references():
    sensitivities = catalogue("sqeiar").sensitivities
    assert (sensitivities["beta"], sensitivities["A5"]) == pytest.approx((2.95784e7, 5.70555), rel=1e-4)
    assert catalogue("sqeiar_free_time").shadow_prices["eradication"] == pytest.approx(214.9, rel=1e-3)


def test_groups():
    solution = catalogue("seir_age_groups")
    assert solution.cost == pytest.approx(AGE_GROUPS_COST, rel=1e-6)
    assert solution.costates(180).to_numpy() == pytest.approx(np.zeros((1, 64)))


def test_a_symmetric_start_does_not_end_on_a_saddle():
    """u = 0 meets Pontryagin's conditions and beats every constant, but past T = π/2 it is no minimum."""
    model, x, u = integrator(0, -1, 1)
    problem = ep.Problem(model, running_cost=u**2 - x**2, final_time=1.65)
    wave = problem.simulate(u=lambda t: np.cos(np.pi * t / 3.3))
    assert sweep(problem).cost < wave.cost < -0.05


REFUSED = {
    "sir_hospital_cap": "path constraint `beds`",
    "sir_two_optima": "path constraint `beds`",
    "seir_capacity": "path constraint `cap`",
    "tumour_antiangiogenesis": "path constraint `p >= 0.1`",
    "bryson_denham": "path constraint `wall`",
    "hypersensitive": "path constraint `y >= 0`",
    "lotka_volterra_fishing": r"`w` .* singular arc from about t = [34]\.",
    "seir_saturated_persons": "too stiff",
}


@pytest.mark.parametrize("name", CASES)
def test_hard_cases_are_solved_or_refused(name):
    build, cost, rtol, options = CASES[name]
    if name in REFUSED:
        with pytest.raises(ep.SolveError, match=REFUSED[name]):
            build().solve(method="indirect", **options)
    else:
        assert sweep(build(), **options).cost == pytest.approx(cost, rel=rtol)


def test_a_bang_bang_lockdown_starts_on_the_best_day():
    def infections(first):
        def rates(t, y, u):
            return [-0.5 * (1 - u) * y[0] * y[1], (0.5 * (1 - u) * y[0] - 0.25) * y[1]]

        y = [0.99, 0.01]
        for span, u in (((0, first), 0), ((first, first + 20), 0.5), ((first + 20, 100), 0)):
            y = solve_ivp(rates, span, y, "DOP853", args=(u,), rtol=1e-11, atol=1e-13).y[:, -1]
        return 0.99 - y[0]

    best, solution = minimize_scalar(infections, (10, 20), tol=1e-5), sweep(CASES["sir_lockdown_budget"][0]())
    assert solution.cost == pytest.approx(best.fun, rel=1e-6)
    assert solution.policy["u"](best.x + np.array([-0.01, 0.01, 19.99, 20.01])).tolist() == [0, 0.5, 0.5, 0]


def test_a_held_control_is_refused():
    model, x, u = integrator(hold=1)
    with pytest.raises(ep.SolveError, match="held control `u`"):
        ep.Problem(model, running_cost=x**2 + u**2, final_time=3).solve(method="indirect")


@pytest.mark.parametrize(
    ("bounds", "running", "terminal", "reason"),
    [
        ((None, None), lambda x, u: u**2 - x**2, lambda x: 0, "unbounded.*`u`"),
        ((0, None), lambda x, u: -x, lambda x: 0, "`u`, which lacks a bound"),
        ((-1, 1), lambda x, u: x**2, lambda x: 0, r"singular arc from about t = (0\.9|1)"),
        ((-1, 1), lambda x, u: u**2, lambda x: 10 * abs(x), r"t = 5 .* corner of `abs\(x\)`"),
    ],
)
def test_what_does_not_converge_is_an_error_with_its_reason(bounds, running, terminal, reason):
    model, x, u = integrator(1, *bounds)
    with pytest.raises(ep.SolveError, match=reason) as caught:
        ep.Problem(model, running_cost=running(x, u), terminal_cost=terminal(x), final_time=5).solve("indirect")
    assert caught.value.solution.status == "failed"


def test_a_control_that_follows_a_moving_corner_is_refused():
    """It minimises H, but the cap acts as a constraint whose multiplier is missing from the costates."""
    model = ep.Model("capped removal")
    (x,) = model.compartments(x=1)
    u = model.control("u")
    model.flow(x, None, np.minimum(u * x, 0.1))
    with pytest.raises(ep.SolveError, match=r"corner of `minimum\(u\*x, 0.1\)`"):
        ep.Problem(model, running_cost=x + u**2 / 10, final_time=4).solve(method="indirect")


def test_a_limit_far_below_the_states_is_kept():
    """x(T) = exp(-∫u), so a limit of exp(-32) needs u = 4 throughout."""
    model = ep.Model("decay")
    (x,) = model.compartments(x=1)
    u = model.control("u", upper=10)
    model.flow(x, None, u * x)
    problem = ep.Problem(model, running_cost=u**2, final_time=8, constraints=[ep.at_end(x <= np.exp(-32))])
    assert sweep(problem).cost == pytest.approx(128, rel=1e-6)


def test_an_unreachable_target_is_named_with_its_miss():
    model, x, u = integrator(0, 0, 1)
    problem = ep.Problem(model, running_cost=u**2, final_time=2, constraints={"target": ep.at_end(x >= 5)})
    with pytest.raises(ep.InfeasibleError, match=r"`target`.* by 3\."):
        problem.solve(method="indirect")


def test_history_and_replay():
    solution = catalogue("sqeiar")
    stats, history = solution.stats, pd.DataFrame(solution.stats["history"])
    assert stats["method"] == "indirect"
    assert len(history) == stats["iterations"] < 60
    assert history["residual"].iloc[-1] < 1e-9 * history["residual"].iloc[0]
    assert ep.load("sqeiar").simulate(**solution.policy).cost == pytest.approx(solution.cost, rel=1e-8)


def test_a_guess_saves_sweeps():
    problem = ep.load("sqeiar").with_values(beta=1.01e-4)
    cold, warm = sweep(problem), sweep(problem, guess=catalogue("sqeiar"))
    assert warm.cost == pytest.approx(cold.cost, rel=1e-6)
    assert warm.stats["history"]["residual"][0] < 1e-2 * cold.stats["history"]["residual"][0]


def test_time_limit():
    with pytest.raises(ep.SolveError, match="time limit"):
        ep.load("sqeiar").solve(method="indirect", time_limit=1e-6)


def test_ctrl_c_stops_the_sweep(monkeypatch, request):
    # A shell's background job begins with the signal ignored.
    lines, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))

    def interrupt_at_the_third(line):
        lines.append(line)
        if len(lines) == 3:
            _thread.interrupt_main()

    monkeypatch.setattr("builtins.print", interrupt_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        ep.load("sqeiar").solve(method="indirect", verbose=True)
    assert len(lines) == 3


def test_the_sweep_imports_nothing_of_the_direct_method():
    files = list((Path(ep.__file__).parent / "indirect").rglob("*.py"))
    nodes = [node for file in files for node in ast.walk(ast.parse(file.read_text("utf-8")))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    assert "modeling._definition" in modules
    assert not [module for module in modules if "direct" in (module or "").split(".")]
