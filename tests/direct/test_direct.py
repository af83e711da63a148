"""The direct method against closed forms and orders of convergence."""

import numpy as np
import pytest
from hard_cases import CASES, sir

import epiocp as ep
from epiocp._options import Options
from epiocp._progress import Ticker
from epiocp.collocation._checks import Checks
from epiocp.collocation._mesh import Mesh
from epiocp.direct._job import Job, Log
from epiocp.direct.global_search.screening._first_screen import first_screen
from epiocp.direct.global_search.screening._sizes import problem_sizes
from epiocp.direct.programs._layout import Guess, Layout
from epiocp.direct.programs._program import Form, solve


def integrator(x=1.0, lower=None, upper=None):
    model = ep.Model()
    (x,) = model.states(x=x)
    u = model.control("u", lower, upper)
    model.equations(x=u)
    return model, x, u


def regulator(end=2, start=0):
    """The cost is tanh(T), u = -sinh(T - t)/cosh(T), and the costate is -2u."""
    model, x, u = integrator()
    return ep.Problem(model, running_cost=x**2 + u**2, start_time=start, final_time=start + end)


@pytest.mark.parametrize("form", [Form.FULL, Form.REDUCED])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_of_convergence(degree, form):
    counts, errors = np.array([8, 16, 32]), []
    job = Job(regulator()._definition, Options(), Log(Ticker(hidden=True)))
    screen = first_screen(job)
    guess = Guess(screen.best.course, screen.best.cost_size)
    for count in counts:
        mesh = Mesh(np.linspace(0, 2, count + 1), degree)
        layout = Layout(mesh, mesh, np.full((count, 1), degree), Checks(), np.zeros(0, dtype=bool), (2, 2), 1e-10)
        errors.append(abs(solve(job, layout, guess, problem_sizes(screen), form, 50).cost - np.tanh(2)))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(2 * degree - 1, abs=0.2)


@pytest.mark.parametrize("start", [0, 2017, -5])
def test_closed_form_with_its_control_and_costate_at_both_ends(start):
    solution, t = regulator(start=start).solve(), np.array([0, 0.3, 1.7, 2])
    u = -np.sinh(2 - t) / np.cosh(2)
    assert solution.cost == pytest.approx(np.tanh(2), rel=1e-7)
    assert solution.policy["u"](start + t) == pytest.approx(u, abs=1e-5)
    assert solution.costates(start + t)["x"].to_numpy() == pytest.approx(-2 * u, abs=1e-5)


def test_a_bounded_control_at_both_ends_and_at_its_corner():
    solution, t = CASES["lenhart_bounded_payoff"][0]().solve(), np.linspace(0, 4, 81)
    assert solution.policy["u"](t) == pytest.approx(np.minimum(5, np.exp(4 - t) / 2), abs=2e-3)
    assert solution.costates(t)["x"].to_numpy() == pytest.approx(-np.exp(4 - t), rel=1e-5)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_the_tolerance_is_met(tol):
    solution = regulator(end=20).solve(tol=tol)
    assert solution.status == "optimal"
    assert abs(solution.cost - np.tanh(20)) <= tol


def test_a_free_final_time_with_a_cost_on_it():
    """Covering a unit distance in time T costs 1/T + T², which is least at T³ = 1/2."""
    model, x, u = integrator()
    problem = ep.Problem(
        model, running_cost=u**2, terminal_cost=model.t**2, final_time=ep.Free(0.1, 9), constraints=[ep.at_end(x == 0)]
    )
    solution, end = problem.solve(), 0.5 ** (1 / 3)
    assert solution.final_time == pytest.approx(end, rel=1e-5)
    assert solution.cost == pytest.approx(1 / end + end**2, rel=1e-6)


@pytest.mark.parametrize(("reward", "bound", "end"), [(0, "lower", 1), (-5, "upper", 3)])
def test_a_free_final_time_on_a_bound_warns(reward, bound, end):
    model, x, u = integrator()
    problem = ep.Problem(model, running_cost=x**2 + u**2 + reward, final_time=ep.Free(1, 3))
    with pytest.warns(UserWarning, match=f"{bound} bound.*That happens when"):
        assert problem.solve().final_time == pytest.approx(end)


def test_an_impulse_in_closed_form():
    """x doubles at t = 1, so the costate halves. With u = -λ/2 and λ(2) = 2 x(2), x(2) = 1/3."""
    model, x, u = integrator()
    model.impulse({"x": 2 * x}, at=[1])
    solution = ep.Problem(model, running_cost=u**2, terminal_cost=x**2, final_time=2).solve()
    assert solution.cost == pytest.approx(2 / 3, rel=1e-7)
    assert solution.costates().loc[1.0, "x"].to_numpy() == pytest.approx([4 / 3, 2 / 3], rel=1e-5)
    assert solution.to_frame().loc[1.0, "u"].to_numpy() == pytest.approx([-2 / 3, -1 / 3], rel=1e-5)


def test_a_start_on_a_saddle_is_left():
    """u = 0 is stationary, but past T = π/2 it is no minimum."""
    model, x, u = integrator(0, -1, 1)
    problem = ep.Problem(model, running_cost=u**2 - x**2, final_time=1.65)
    assert problem.solve().cost < problem.simulate(u=lambda t: np.cos(np.pi * t / 3.3)).cost < 0


def test_a_concave_cost_switches_where_it_should():
    """The bounds cost 0 and 1, and u = 1 earns 2 - t, so the switch is at t = 1 and the cost is -1/2."""
    model, x, u = integrator(0, 0, 1)
    solution = ep.Problem(model, running_cost=u * (2 - u) - x, final_time=2).solve()
    assert solution.cost == pytest.approx(-0.5, rel=1e-6)


@pytest.mark.parametrize("gap", [0.003, 0.02, 0.07])
def test_a_switch_just_after_a_phase_boundary(gap):
    model, x, u = integrator(0, 0, 1)
    model.impulse({"x": x + 0}, at=[1 - gap])
    assert ep.Problem(model, running_cost=u - x, final_time=2).solve().cost == pytest.approx(-0.5, rel=1e-6)


def test_problems_with_nothing_to_choose_or_nothing_to_gain():
    model = ep.Model()
    (x,) = model.compartments(x=1)
    model.flow(x, None, x)
    assert ep.Problem(model, running_cost=x, final_time=3).solve().cost == pytest.approx(1 - np.exp(-3), rel=1e-7)
    model = sir().model
    assert ep.Problem(model, running_cost=model["u"] ** 2, final_time=120).solve().cost == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("change", [{"beta": 1.1e-4}, {"final_time": 38}, {"S": 7000}, {"U": 0.5}])
def test_a_guess_changes_the_work_and_not_the_answer(change):
    problem = ep.load("sqeiar")
    guess, other = problem.solve(), problem.with_values(**change)
    assert other.solve(guess=guess).cost == pytest.approx(other.solve().cost, rel=1e-6)


def test_starts_lists_both_optima():
    solution = sir(w=1e5).solve(starts=4)
    assert solution.stats["optima"] == pytest.approx([2_652_785, 2_689_736], rel=1e-6)


def test_the_summary_says_why_doing_nothing_looks_cheaper():
    assert "3,188,613.5 (breaks beds)" in str(sir().solve())


def test_nothing_is_printed_unless_asked(capfd):
    regulator().solve()
    assert capfd.readouterr() == ("", "")
    regulator().solve(verbose=True)
    assert "replay" in capfd.readouterr().out


def test_a_corner_in_the_cost_that_the_optimum_runs_along():
    """Drive x from 1 to 0 as u = -(2 - t)/2 would, and stay: the cost is 2/3 + 2/3."""
    model, x, u = integrator()
    solution = ep.Problem(model, running_cost=abs(x) + u**2, final_time=5).solve()
    assert solution.cost == pytest.approx(4 / 3, rel=1e-6)


def test_a_saturating_flow_equals_its_constraint():
    """Ordering more doses than can be given gains nothing."""
    costs = []
    for saturating in (True, False):
        model = ep.Model()
        S, I, R = model.compartments(S=999e3, I=1e3, R=0)
        v = model.control("v", upper=0.05)
        model.flow(S, I, 0.5 * S * I / 1e6)
        model.flow(I, R, 0.25 * I)
        model.flow(S, R, np.minimum(v * S, 5000) if saturating else v * S)
        limits = [] if saturating else [v * S <= 5000]
        costs.append(ep.Problem(model, running_cost=I + 1e7 * v**2, final_time=120, constraints=limits).solve().cost)
    assert costs[0] == pytest.approx(costs[1], rel=2e-6)


def test_a_steep_enough_penalty_equals_its_cap():
    capped = sir(w=1e6, beds=4e4)
    I = capped.model["I"]
    penalised = ep.Problem(capped.model, running_cost=capped.running_cost + 20 * np.maximum(I - 4e4, 0), final_time=120)
    assert penalised.solve().cost == pytest.approx(capped.solve().cost, rel=2e-6)


def test_a_corner_in_the_terminal_cost():
    """The penalty is steep enough to be exact: x ends at 1/4, at a cost of (3/4)²."""
    model, x, u = integrator()
    problem = ep.Problem(model, running_cost=u**2, terminal_cost=3 * np.maximum(x - 0.25, 0), final_time=1)
    assert problem.solve().cost == pytest.approx(9 / 16, rel=1e-6)


def test_thirty_copies_of_a_capped_epidemic_have_its_optimum():
    model = ep.Model()
    S, I = model.compartments(S=np.full(30, 999e3), I=np.full(30, 1e3))
    u = model.control("u", upper=0.6)
    model.flow(S, I, 0.5 * (1 - u) * S * I / 1e6)
    model.flow(I, None, 0.25 * I)
    cost, caps = I.sum() / 30 + 5e5 * u**2, I <= np.linspace(5e4, 8e4, 30)
    solution, single = ep.Problem(model, running_cost=cost, constraints=[caps], final_time=120).solve(), sir().solve()
    assert solution.cost == pytest.approx(single.cost, rel=2e-6)
    assert sum(solution.shadow_prices.values()) == pytest.approx(single.shadow_prices["beds"], rel=1e-3)
