"""Each step that a solve takes only after a first attempt has fallen short, on a problem that is lost without it."""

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


def test_a_breach_that_is_allowed_but_dear():
    """The cost here, and in the next test, is that of another transcription: the one of commit ef5d763."""
    model = ep.Model()
    S, E, I = model.compartments(S=0.9998, E=0, I=2e-4)
    u = model.control("u", upper=0.73522174)
    model.flow(S, E, 0.670614402028 * (1 - u) * S * I)
    model.flow(E, I, E / 3.18458254278)
    model.flow(I, None, 0.210516185307 * I)
    problem = ep.Problem(model, running_cost=u + u**2, final_time=200, constraints=[I <= 0.0512591046806])
    assert optimum(problem).cost == pytest.approx(33.04784, rel=2e-6)


def test_a_stall_is_ended_by_a_lower_aim():
    model = ep.Model()
    H, M, Z = model.compartments(H=15_000, M=400_000, Z=20_000)
    spray = model.control("spray", upper=0.1, hold=30)
    treat = model.control("treat", upper=0.05)
    births = 6e4 * (1 + 0.8 * np.sin(2 * np.pi * model.t / 365))
    bites = 0.3 * 0.15 * M * H / 100_000
    model.equations(
        H=0.3 * 0.1 * Z * (100_000 - H) / 100_000 - (1 / 150 + treat) * H,
        M=births - bites - (0.12 + spray) * M,
        Z=bites - (0.12 + spray) * Z,
    )
    spent = 40_000 * spray + 8 * treat * H
    terms = {"running_cost": 0.5 * H + spent, "terminal_cost": 30 * H, "constraints": [spent <= 4000]}
    assert optimum(ep.Problem(model, final_time=720, **terms)).cost == pytest.approx(8_100_604, rel=2e-6)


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
