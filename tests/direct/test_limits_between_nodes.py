"""Caps, peaks and limits on a control that are hard to keep between the nodes. Each answer is replayed by SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiocp as ep
from epiocp.direct.refinement import _refine


def optimum(problem):
    solution = problem.solve(time_limit=120)
    assert solution.status == "optimal"
    return solution


def seirh(state, u, beta):
    S, E, I, H = state
    new = beta * (1 - u) * S * I / 8.4e6
    return [-new, new - E / 3.5, E / 3.5 - I / 6, 0.005 * I - H / 9]


START = {"S": 8_394_000, "E": 4000, "I": 2000, "H": 50}


def distancing(beta, max_change):
    model = ep.Model()
    states = model.compartments(**START)
    u = model.control("u", upper=0.75, max_change=max_change)
    model.equations(**dict(zip(START, seirh(states, u, beta), strict=True)))
    return model, u


def replayed(solution, beta):
    """The states, ten times a day."""
    times = np.linspace(0, 300, 3001)
    u = solution.policy["u"]
    options = {"t_eval": times, "rtol": 1e-10, "atol": 1e-7, "max_step": 0.25}
    return solve_ivp(lambda t, x: seirh(x, u(t), beta), (0, 300), list(START.values()), **options).y


def steepest(solution):
    return np.abs(np.diff(solution.policy["u"](np.linspace(0, 300, 30_001)))).max() * 100


@pytest.mark.parametrize(
    ("beta", "max_change", "price", "days"), [(0.42, 0.03, 10, 40), (0.4, 0.05, 30, 40), (0.45, 0.02, 10, 50)]
)
def test_the_least_peak_under_a_gradual_plan_is_the_one_that_is_paid_for(beta, max_change, price, days):
    model, u = distancing(beta, max_change)
    peak = ep.peak(model["H"])
    solution = optimum(
        ep.Problem(
            model, running_cost=price * u**2, terminal_cost=peak, final_time=300, constraints=[ep.total(u) <= days]
        )
    )
    assert solution.cost == pytest.approx(replayed(solution, beta)[3].max() + price * solution.total(u**2))
    assert steepest(solution) <= 1.0001 * max_change


def test_a_kink_gains_nothing_by_sliding_the_checks_off_a_summit():
    model, u = distancing(0.4, 0.01)
    solution = optimum(ep.Problem(model, running_cost=u + u**2, final_time=300, constraints=[model["I"] <= 252_000]))
    assert replayed(solution, 0.4)[2].max() == pytest.approx(252_000, rel=1e-5)
    assert steepest(solution) <= 1.0001 * 0.01


def test_a_cost_that_is_steep_in_its_peak_is_verified_too():
    model, u = distancing(0.42, None)
    penalty = 10 * (ep.peak(model["H"]) / 16_800) ** 8
    solution = optimum(ep.Problem(model, running_cost=u**2, terminal_cost=penalty, final_time=300))
    replay = 10 * (replayed(solution, 0.42)[3].max() / 16_800) ** 8 + solution.total(u**2)
    assert solution.cost == pytest.approx(replay, rel=1e-6)


def test_a_limit_on_the_length_of_a_vector_of_controls():
    """Bryson and Ho's orbit raising, with their final radius."""
    model = ep.Model()
    r, radial, tangential = model.states(r=1, radial=0, tangential=1)
    out, along = model.control("out", -1, 1), model.control("along", -1, 1)
    thrust = 0.1405 / (1 - 0.0749 * model.t)
    model.equations(
        r=radial,
        radial=tangential**2 / r - 1 / r**2 + thrust * out,
        tangential=thrust * along - radial * tangential / r,
    )
    limits = [out**2 + along**2 <= 1, ep.at_end(radial == 0), ep.at_end(tangential == r**-0.5)]
    problem = ep.Problem(model, terminal_cost=r, maximize=True, final_time=3.32, constraints=limits)
    assert optimum(problem).cost == pytest.approx(1.5253, abs=1e-4)


def test_no_pass_overdraws_a_supply_that_many_groups_share(monkeypatch):
    """With checks at instants, each handover finds a gap between them."""
    model = ep.Model()
    S, I = model.compartments(S=[0.4, 0.3, 0.2, 0.1], I=[1e-3] * 4)
    v = model.control("v", upper=0.1, size=4)
    model.flow(S, I, np.array([0.3, 0.25, 0.2, 0.15]) * S * np.sum(I))
    model.flow(S, None, v * S)
    model.flow(I, None, I / 7)
    problem = ep.Problem(
        model, running_cost=np.array([1, 2, 4, 9]) @ I, final_time=120, constraints=[np.sum(v * S) <= 0.005]
    )
    excesses = []

    def recorded(*given, judged=_refine.judged):
        verdict = judged(*given)
        excesses.append(verdict.replay.breaches[0].excess)
        return verdict

    monkeypatch.setattr(_refine, "judged", recorded)
    assert problem.solve().status == "optimal"
    assert max(excesses) < 5e-5 * 0.005


@pytest.mark.parametrize("worth", [0.004, 0.008])
def test_a_control_gives_way_for_an_instant_so_that_a_held_one_can_rise(worth):
    """With `steady` at 1, the limit binds only at t = 1. To raise `held` by δ then costs δ + (1 − δ) ln(1 − δ)."""
    model = ep.Model()
    (x,) = model.states(x=0)
    held = model.control("held", upper=1.5, hold=1)
    steady = model.control("steady", upper=1)
    model.equations(x=worth * held + steady)
    load = held + steady * model.piecewise({0: 0, 1: 1}) * (2 - model.t)
    solution = ep.Problem(model, terminal_cost=-x, final_time=2, constraints=[load <= 1.5]).solve()
    rise = 1 - np.exp(-worth)
    assert solution.status == "optimal"
    assert -solution.cost == pytest.approx(2 + worth * (2 + rise) - rise + worth * (1 - rise), rel=1e-6)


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


def test_treatment_gives_way_for_a_day_so_that_a_month_of_spraying_can_rise():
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
