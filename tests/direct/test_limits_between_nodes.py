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
