"""Each step that a solve takes only after a first attempt has fallen short, on a problem that is lost without it."""

import combined_problems
import numpy as np
import pytest
from outside_cases import CASES as OUTSIDE

import epiocp as ep


def optimum(problem):
    solution = problem.solve(time_limit=120)
    assert solution.status == "optimal"
    return solution


def test_a_model_that_is_stiff_under_every_policy():
    """The drug is at its steady level at once, so the optimum is that of a regulator of first order."""
    model = ep.Model()
    x, level = model.states(x=1, level=1)
    u = model.control("u", upper=2)
    model.equations(x=-level, level=1e9 * (u - level))
    assert optimum(ep.Problem(model, running_cost=x**2 + u**2, final_time=1)).cost == pytest.approx(np.tanh(1))


def test_a_best_policy_among_those_that_are_too_stiff_for_a_quick_look():
    build, best, rtol = OUTSIDE["immunotherapy"]
    assert optimum(build()).cost <= (1 + rtol) * best


def test_a_course_that_blows_up_long_before_the_latest_end():
    """Left alone, x = 1 / (1 − t)."""
    model = ep.Model()
    (x,) = model.states(x=1)
    u = model.control("u", upper=0.5)
    model.equations(x=(1 - u) * x**2)
    problem = ep.Problem(model, running_cost=1 + u**2, constraints=[ep.at_end(x >= 2)], final_time=ep.Free(0.1, 10))
    assert optimum(problem).cost == pytest.approx(1 / 2)


def test_targets_are_met_though_every_weak_dose_does_nothing():
    """Martin's chemotherapy problem, in which the tumour must halve every three weeks."""
    model = ep.Model()
    killed, level = model.compartments(killed=np.log(100), level=0)
    dose = model.control("dose", upper=None, hold=7)
    model.equations(killed=8.4e-3 * np.maximum(level - 10, 0) - 9.9e-4 * killed, level=dose - 0.27 * level)
    limits = [level <= 50, ep.total(level) <= 2100]
    limits += [ep.at(21 * count, killed >= np.log(100 * 2**count)) for count in (1, 2, 3)]
    problem = ep.Problem(model, terminal_cost=killed, maximize=True, final_time=84, constraints=limits)
    assert optimum(problem).cost > problem.simulate(dose=7).cost


def test_a_target_that_is_only_just_out_of_reach_is_infeasible():
    model = ep.Model()
    (x,) = model.states(x=1)
    u = model.control("u")
    model.equations(x=-u * x)
    target = ep.at_end(x <= (1 - 5e-5) / np.e)
    with pytest.raises(ep.InfeasibleError):
        ep.Problem(model, running_cost=u**2, constraints=[target], final_time=1).solve()


def test_a_free_value_that_matters_only_in_a_narrow_range():
    model = ep.Model()
    (x,) = model.states(x=0)
    (day,) = model.parameters(day=ep.Free(0, 100))
    model.equations(x=np.exp(-16 * (day - 61.3) ** 2))
    problem = ep.Problem(model, running_cost=x, constraints=[ep.at_end(x >= 1 / 2)], final_time=1)
    assert optimum(problem).cost == pytest.approx(1 / 4)


def test_an_arc_that_the_program_misses_is_taken_from_the_verdicts_step():
    """Cases are imported every four weeks."""
    model = ep.Model()
    S, I, Z = model.compartments(S=9950, I=50, Z=0.005)
    vaccinate = model.control("vaccinate", upper=0.0206)
    treat = model.control("treat", upper=0.207)
    infection = 0.307 * S * Z
    model.equations(
        S=-infection - vaccinate * S,
        I=infection - (0.101 + treat) * I,
        Z=0.2 * (1 - Z) * I / 10_000 - 0.15 * Z,
    )
    model.impulse({"I": I + 50}, every=28)
    cost = (I + 291 * vaccinate / 0.0206 + 132 * treat / 0.207) * np.exp(-0.01 * model.t)
    assert optimum(ep.Problem(model, running_cost=cost, final_time=120)).cost == pytest.approx(16_025.253, rel=2e-6)


def test_a_problem_is_not_called_infeasible_while_a_good_simple_policy_is_untried():
    """Only a late, hard push meets the target on the budget. Every descent from an earlier one falls short."""
    problem = combined_problems.build(36)
    replay = problem.simulate(**optimum(problem).policy)
    budget, target = problem.constraints["budget"], problem.constraints["target"]
    assert replay.total(budget.left) <= 46.12523 * (1 + 1e-5)
    assert replay.evaluate(target.left, replay.final_time).item() <= 2.052968 * (1 + 1e-5)
