"""Each remedy, on a problem that is solved with it and not without it."""

from dataclasses import replace

import pytest
import random_problems
import sharing_cases
from hard_cases import hypersensitive, sir
from outside_cases import CASES as OUTSIDE

import epiocp as ep
from epiocp._options import Options
from epiocp._problem import solve_with
from epiocp.direct._remedies import Branch, Remedy
from epiocp.direct._settings import REFINING
from epiocp.direct.refinement import _stopping


def solved(problem, guess=None, without=()):
    try:
        return solve_with(problem._definition, guess, Options(without=frozenset(without)))
    except ep.SolveError as error:
        return error


def a_tumour_that_collapses():
    """Kirschner and Panetta's model: it falls by hundreds of decades within a day, at a time that the dose moves."""
    model = ep.Model()
    X, Y, Z = model.compartments(X=1, Y=1, Z=1)
    given = 1e8 * model.control("dose", hold=50)
    model.equations(
        X=8.5e-5 * Y + (0.1245 * Z / (Z + 2e7) - 0.03) * X,
        Y=(0.18 * (1 - Y / 1e9) - X / (Y + 1e5)) * Y,
        Z=given + 5 * X * Y / (Y + 1e3) - 10 * Z,
    )
    return ep.Problem(model, running_cost=Y + given - X - Z, final_time=350), None


def an_unstable_way_to_a_target():
    return hypersensitive(), None


def economies_of_scale():
    model = ep.Model()
    S, I = model.compartments(S=9990, I=10)
    w = model.control("w", upper=0.1)
    model.equations(S=-4.9e-5 * I * S, I=(4.9e-5 * S - 0.19 - w) * I)
    price = 1.5 * (w / 0.1) - (w / 0.1) ** 2 / 2
    return ep.Problem(model, running_cost=I + 900 * price, final_time=120, constraints=[ep.at_end(I <= 3)]), None


def a_budget_of_fortnights(days=85):
    model = ep.Model()
    S, E, I, H, C = model.compartments(S=57.2e6, E=9e4, I=7e4, H=4300, C=390)
    u = model.control("u", upper=0.6, hold=14)
    new = 0.36 / 59.6e6 * (1 - u) * S * I
    model.equations(S=-new, E=new - E / 4, I=E / 4 - I / 5, H=0.012 * I - 0.11874 * H, C=0.0117 * H - C / 12)
    limits = [C <= 3500, ep.total(u) <= 0.6 * days]
    return ep.Problem(model, running_cost=0.005 * H + C / 30, final_time=168, constraints=limits), None


def a_guess_in_the_shallower_well():
    model = ep.Model()
    (x,) = model.states(x=0)
    model.equations(x=model.control("u", -2, 2, hold=1))
    problem = ep.Problem(model, terminal_cost=1 + (x**2 - 1) ** 2 + 0.3 * (3 * x - x**3), final_time=1)
    return problem, problem.simulate(u=1)


def suppression_within_a_shared_effort():
    """Every simple policy that suppresses the outbreak takes too much of it."""
    model = ep.Model()
    S, I = model.compartments(S=0.9999, I=1e-4)
    (clinics,) = model.parameters(clinics=ep.Free(0, 0.01))
    distancing, treatment = (model.control(name, upper=1) for name in ("distancing", "treatment"))
    model.flow(S, I, 0.55 * (1 - 0.67 * distancing) * S * I)
    model.flow(I, None, (0.22 + 0.11 * treatment + clinics) * I)
    cost = I + 0.018 * distancing**2 + 0.059 * treatment**2
    limits = [distancing + treatment <= 0.8, ep.at_end(I <= 9.5e-4)]
    terms = {"running_cost": cost, "terminal_cost": 10 * clinics + 1.8 * (model.t / 84) ** 2, "constraints": limits}
    return ep.Problem(model, final_time=ep.Free(25, 120), **terms), None


RESCUED = {
    Remedy.SIMULATOR: a_tumour_that_collapses,
    Remedy.STRAIGHT_LINES: an_unstable_way_to_a_target,
    Remedy.CHORD: economies_of_scale,
    Remedy.UNDERCUT: suppression_within_a_shared_effort,
    Remedy.HOPS: a_budget_of_fortnights,
    Remedy.BETTER: a_guess_in_the_shallower_well,
}


@pytest.mark.parametrize("remedy", RESCUED, ids=str)
def test_without_it_the_answer_is_worse_or_none(remedy, monkeypatch):
    problem, guess = RESCUED[remedy]()
    rescued = solved(problem, guess)
    assert rescued.status == "optimal"
    assert remedy.value in rescued.stats["recoveries"]
    # To fail in full would take minutes, so it gets three passes, and not the simulator's states.
    monkeypatch.setattr(_stopping, "REFINING", replace(REFINING, max_passes=3))
    bare = solved(problem, guess, without=[remedy, Remedy.SIMULATOR])
    if not isinstance(bare, ep.SolveError) and bare.status == "optimal":
        assert bare.cost > rescued.cost + 1e-4 * abs(rescued.cost)


@pytest.mark.filterwarnings("ignore")
def test_only_the_reduced_program_follows_a_hanging_chain(monkeypatch):
    """To fail in full would take minutes, so each gets three passes."""
    monkeypatch.setattr(_stopping, "REFINING", replace(REFINING, max_passes=3))
    build, best, _ = OUTSIDE["hanging_chain"]
    rescued = solved(build(), without=[Remedy.BETTER])
    assert Remedy.REDUCED.value in rescued.stats["recoveries"]
    assert rescued.cost == pytest.approx(best, rel=1e-4)
    assert abs(solved(build(), without=[Remedy.BETTER, Remedy.REDUCED]).cost) > 100 * best


def test_ipopts_own_cold_start_takes_a_pendulum_far_longer():
    build, best, rtol = OUTSIDE["pendulum_dae"]
    ours = solved(build())
    assert ours.cost == pytest.approx(best, rel=rtol)
    assert solved(build(), without=[Branch.COLD_START]).stats["iterations"] > 2 * ours.stats["iterations"]


def test_a_warm_start_saves_iterations():
    """The hops start cold either way, so they are left out of the count."""
    problem = ep.load("dose_sharing")
    warm = solved(problem, without=[Remedy.HOPS])
    cold = solved(problem, without=[Remedy.HOPS, Branch.WARM_START, Branch.LOW_MU_MAX])
    assert warm.stats["iterations"] < 0.8 * cold.stats["iterations"]


def test_a_central_start_saves_more():
    problem = sharing_cases.vaccination()
    central = solved(problem)
    plain = solved(problem, without=[Branch.MU_PROBING])
    assert central.cost == pytest.approx(plain.cost, rel=1e-6)
    assert central.stats["iterations"] < 0.9 * plain.stats["iterations"]


def test_a_low_barrier_keeps_to_the_valley_of_a_better_policy():
    """A constant dose costs 755,740. Under a free barrier, every descent from it ends at 767,870."""
    problem = random_problems.build(random_problems.draw(20798))
    assert solved(problem).cost == pytest.approx(723_408.794, rel=1e-6)
    assert solved(problem, without=[Branch.LOW_MU_MAX]).cost > 755_740


def test_the_branches_for_speed_leave_the_optimum_as_it_is():
    """The scoreboard times them."""
    problem = ep.load("seir_age_groups")
    plain = solved(problem, without=[Branch.NO_PIVOTING, Branch.METIS_ORDERING])
    assert solved(problem).cost == pytest.approx(plain.cost, rel=1e-7)


def test_so_do_those_for_limits_that_hold_at_all_times():
    problem = sharing_cases.vaccination()
    plain = solved(problem, without=[Branch.AFFINE_CORRECTOR, Branch.LOOSE_ACCEPTABLE_TOL])
    assert solved(problem).cost == pytest.approx(plain.cost, rel=1e-6)


def test_every_remedy_is_tried_here():
    assert {*RESCUED, Remedy.REDUCED, Remedy.FEASIBILITY} == set(Remedy)


def test_a_feasible_policy_is_used_though_it_turns_up_only_in_explaining_a_conflict():
    """`test_unseen_kinds.py` replays a plan that keeps this budget, at that cost."""
    assert solved(*a_budget_of_fortnights(days=82)).cost <= 27_435


def test_only_the_search_for_any_feasible_policy_shows_that_there_is_none():
    problem = sir(beds=20_000, hold=30).with_values(beta=0.9)
    assert isinstance(solved(problem), ep.InfeasibleError)
    assert not isinstance(solved(problem, without=[Remedy.FEASIBILITY]), ep.InfeasibleError)
