"""Corners, concave costs, saddles, singular arcs and rugged costs, against references that need no solver of ours."""

import numpy as np
import pytest
from delay_cases import tb_delays_l1
from hard_cases import lotka_volterra_fishing
from outside_cases import CASES as OUTSIDE

import epiocp as ep
from epiocp._options import Options
from epiocp._progress import Ticker
from epiocp.direct._job import Job, Log
from epiocp.direct.global_search._search import GlobalSearch
from epiocp.direct.global_search.screening._first_screen import first_screen


def optimum(problem, **options):
    solution = problem.solve(time_limit=120, **options)
    assert solution.status == "optimal"
    return solution


def test_a_treatment_capacity_is_used():
    """The cost is SciPy's, for the optimum with the corner rounded."""
    model = ep.Model()
    S, I = model.compartments(S=9950, I=50)
    treat = model.control("treat", upper=0.15, hold=14)
    vaccinate = model.control("vaccinate", upper=0.03, hold=14)
    model.equations(S=-(4.1e-5 * I + vaccinate) * S, I=(4.1e-5 * S - 0.15) * I - treat * np.minimum(I, 300))
    effort = treat / 0.15
    cost = I + 100 * effort * (1 + effort) + 500 * (vaccinate / 0.03) ** 2
    solution = optimum(ep.Problem(model, running_cost=cost, final_time=140))
    assert solution.cost == pytest.approx(19_208.02, rel=2e-6)


def test_a_treatment_capacity_beside_a_supply_of_doses():
    """Rounding the corner from below and from above gives two smooth problems whose optima enclose this one's."""

    def cost_with(treated):
        model = ep.Model()
        S, I = model.compartments(S=0.995, I=0.005)
        v = model.control("v", upper=0.02)
        w = model.control("w", upper=0.27)
        model.equations(S=-(0.26 * I + v) * S, I=(0.26 * S - 0.12) * I - w * treated(I))
        cost = I + (v / 2 + 25 * v**2) + (0.45 * w + 1.7 * w**2)
        return optimum(ep.Problem(model, running_cost=cost, final_time=100, constraints=[v * S <= 0.01])).cost

    def rounded(I):
        return I / (1 + (I / 0.015) ** 60) ** (1 / 60)

    dearer, cheaper = cost_with(rounded), cost_with(lambda I: 2 ** (1 / 60) * rounded(I))
    assert cheaper < cost_with(lambda I: np.minimum(I, 0.015)) <= dearer * (1 + 1e-6) < 1.01 * cheaper


def test_a_penalty_under_a_budget_has_a_better_day_for_its_closure_than_the_first():
    model = ep.Model()
    S, E, I = model.compartments(S=999_000, E=0, I=1000)
    (day,) = model.parameters(day=ep.Free(0, 144))
    u = model.control("u", upper=0.809)
    v = model.control("v", upper=0.0328)
    new = 0.352e-6 * (1 - u) * model.piecewise({-1: 1, day: 0.6, day + 30: 1}) * S * I
    model.equations(S=-new - v * S, E=new - 0.473 * E, I=0.473 * E - 0.125 * I)
    cost = I + 3 * np.maximum(I - 11_300, 0) + 48_000 * (u / 0.809) ** 2 + 361_000 * (v / 0.0328) ** 2
    problem = ep.Problem(model, running_cost=cost, final_time=180, constraints=[ep.total(v * S) <= 297_000])
    at_once = optimum(problem.with_values(day=0))
    best = optimum(problem)
    assert best.cost == pytest.approx(optimum(problem.with_values(day=best.values["day"])).cost, rel=1e-6)
    assert best.cost < 0.999 * at_once.cost


def test_a_capacity_that_is_far_off_changes_nothing():
    """The target is many decades below it."""

    def cost_with(treated):
        model = ep.Model()
        S, I = model.compartments(S=9950, I=50)
        v = model.control("v", upper=0.038)
        w = model.control("w", upper=0.15)
        model.equations(S=-(1.84e-5 * I + model.delayed(v, 14)) * S, I=(1.84e-5 * S - 0.108) * I - w * treated(I))
        cost = I + 263 * (v / 0.038) ** 2 + 184 * (w / 0.15) ** 2
        return optimum(ep.Problem(model, running_cost=cost, final_time=180, constraints=[ep.at_end(I <= 2e-13)])).cost

    assert cost_with(lambda I: np.minimum(I, 80)) == pytest.approx(cost_with(lambda I: I), rel=2e-6)


def test_a_capacity_is_felt_at_the_peak_though_a_deep_target_prices_the_tail():
    """Rounding the corner from below and from above gives two smooth problems whose optima enclose this one's."""

    def solved(treated, guess=None):
        model = ep.Model()
        S, I = model.compartments(S=0.999, I=0.001)
        (cut,) = model.parameters(cut=ep.Free(0, 0.5))
        v = model.control("v", upper=0.0141)
        w = model.control("w", upper=0.188)
        new = 0.6 * (1 - cut) * S * I
        model.equations(S=-new - v * S, I=new - 0.244 * I - w * treated(I))
        cost = I + v * (0.632 + 44.8 * v) + w * (0.015 + 0.0797 * w)
        limits = [v * S <= 0.0048, ep.at_end(I <= 1.1e-16)]
        terms = {"running_cost": cost, "terminal_cost": 17.7 * cut**2, "constraints": limits}
        return optimum(ep.Problem(model, final_time=180, **terms), guess=guess)

    def rounded(I):
        return I / (1 + (I / 0.0392) ** 60) ** (1 / 60)

    exact = solved(lambda I: np.minimum(I, 0.0392))
    dearer, cheaper = solved(rounded, exact), solved(lambda I: 2 ** (1 / 60) * rounded(I), exact)
    assert cheaper.cost < exact.cost <= dearer.cost * (1 + 1e-6)
    assert "the reduced program" not in exact.stats["recoveries"]


def test_a_weekly_plan_ripples_around_the_threshold_of_its_penalty():
    """At so many corners the first replay is out by more than `tol`, and must be made again."""
    model = ep.Model()
    S, E, I = model.compartments(S=0.9998, E=0, I=2e-4)
    u = model.control("u", upper=0.7, hold=7)
    model.equations(S=-0.45 * (1 - u) * S * I, E=0.45 * (1 - u) * S * I - E / 4, I=E / 4 - 0.18 * I)
    solution = optimum(ep.Problem(model, running_cost=u**2 + 150 * np.maximum(I - 0.04, 0), final_time=364))
    beds = solution.evaluate(I, np.linspace(0, 364, 36_401)).to_numpy()
    assert np.abs(np.diff(np.sign(beds - 0.04))).sum() / 2 > 10
    penalty = 150 * np.maximum(beds - 0.04, 0).sum() / 100
    assert solution.cost == pytest.approx(solution.total(u**2) + penalty, rel=1e-6)


def test_a_corner_that_is_crossed_just_after_a_review_is_seen():
    """At the optimum x = t, and the corner lies before the first node of its interval, and of its first half."""
    model = ep.Model()
    (x,) = model.states(x=ep.Free(-1, 1))
    u = model.control("u", upper=1, hold=7)
    model.equations(x=1)
    terms = {"running_cost": np.maximum(x - 7.05, 0) + u**2, "terminal_cost": (x - 14) * (10 * (x - 14) - 6.95)}
    assert optimum(ep.Problem(model, final_time=14, **terms)).cost == pytest.approx(6.95**2 / 2, rel=1e-6)


def test_a_closure_is_not_held_at_the_first_day_by_its_empty_phase():
    """On day 0 the phase before the closure has no length, so nothing there tells the controls what to be."""
    model = ep.Model()
    n = np.array([42e6, 18e6])
    S, I = model.compartments(S=0.995 * n, I=0.005 * n)
    (day,) = model.parameters(day=ep.Free(0, 80))
    u = model.control("u", upper=0.833)
    v = model.control("v", upper=0.0243, size=2)
    contacts = (1 - u) * model.piecewise({-1: 1, day: 0.6, day + 14: 1}) * np.array([[0.638, 0.388], [0.263, 0.718]])
    model.flow(S, I, 0.599 * S * (contacts @ (I / n)))
    model.flow(S, None, v * S)
    model.flow(I, None, 0.19 * I)
    cost = I[0] + 4 * I[1] + 6.62e6 * (u / 0.833) ** 2 + 3.32e6 * np.sum(n / 6e7 * (v / 0.0243) ** 2)
    problem = ep.Problem(model, running_cost=cost, final_time=100, constraints=[np.sum(v * S) <= 857_000])
    later = optimum(problem.with_values(day=4.5))
    assert optimum(problem).cost <= (1 + 1e-6) * later.cost < 0.998 * optimum(problem.with_values(day=0)).cost


def with_a_price(price, hold=None):
    model = ep.Model()
    S, I = model.compartments(S=9990, I=10)
    v = model.control("v", upper=0.02, hold=hold)
    w = model.control("w", upper=0.29, hold=hold)
    model.equations(S=-(4.9e-5 * I + v) * S, I=(4.9e-5 * S - 0.19 - w) * I)
    cost = I + 530 * price(v / 0.02) + 420 * price(w / 0.29)
    return ep.Problem(model, running_cost=np.exp(-model.t / 100) * cost, final_time=180)


def economies_of_scale(effort):
    return 1.5 * effort - effort**2 / 2


def test_a_concave_cost_comes_near_its_chord_and_says_why_it_is_no_nearer():
    """Ever faster switching between the bounds comes as near as one likes to the linear price."""
    infimum = optimum(with_a_price(lambda effort: effort)).cost
    with pytest.warns(ep.AccuracyWarning, match="concave in `w`.*`hold`"):
        solution = with_a_price(economies_of_scale).solve(time_limit=120)
    assert 0 < solution.cost / infimum - 1 < min(2e-3, solution.error)
    assert optimum(with_a_price(economies_of_scale, hold=10)).cost > infimum


def test_a_concave_cost_is_a_sign_of_lower_valleys():
    """Every first descent ends at 3,370.6. The cost here is that of a descent on a grid of days, from another start."""
    model = ep.Model()
    S, I, Z = model.compartments(S=9999, I=1, Z=1e-4)
    most = {"u": 0.787, "w": 0.118}
    u, w = (model.control(name, upper=upper, max_change=upper * 0.295 / 7) for name, upper in most.items())
    model.flow(S, I, 0.204 * (1 - model.delayed(u, 14)) * S * Z)
    model.flow(I, None, (0.118 + w) * I)
    model.equations(Z=2e-5 * (1 - Z) * I - 0.15 * Z)
    cost = I + 81.6 * economies_of_scale(u / most["u"]) + 46.2 * economies_of_scale(w / most["w"])
    problem = ep.Problem(model, running_cost=cost, final_time=100, constraints=[ep.total(u) <= 36.7])
    assert optimum(problem).cost <= 3303.42


def test_the_costate_counts_a_peak_at_the_start():
    model = ep.Model()
    S, I = model.compartments(S=995_000, I=5000)
    u = model.control("u", upper=0.8)
    model.flow(S, I, 4e-7 * (1 - u) * S * I)
    model.flow(I, None, I / 5)
    problem = ep.Problem(model, running_cost=I + 2e4 * u**2, terminal_cost=500 * ep.peak(I), final_time=60)
    more, fewer = (optimum(problem.with_values(I=5000 + step)).cost for step in (50, -50))
    assert optimum(problem).costates([0])["I"].item() == pytest.approx((more - fewer) / 100, rel=1e-3)


def test_an_all_but_flat_valley_has_an_error_of_at_least_the_true_one():
    """The cost is that of a descent on a grid of days."""
    model = ep.Model()
    S, I = model.compartments(S=999_900, I=100)
    u = model.control("u", upper=0.694)
    v = model.control("v", upper=0.0268)
    model.flow(S, I, 3.2e-7 * (1 - u) * S * I)
    model.flow(I, None, 0.194 * I)
    model.flow(S, None, v * S)
    solution = optimum(ep.Problem(model, running_cost=I + 5880 / 0.694 * u + 43800 / 0.0268 * v, final_time=180))
    assert solution.cost / 534_672.55 - 1 <= solution.error


def test_a_singular_arc_is_a_curve_and_no_staircase():
    """On the arc the prey and the predators both head for 1, and the fishing falls steadily."""
    w = optimum(lotka_volterra_fishing()).policy["w"](np.arange(4.5, 8, 0.01))
    steps = -np.diff(w)
    assert 0 < steps.min() <= steps.max() < 0.01


def test_max_change_without_a_hold_gives_a_ramp():
    """The switch at t = 1 becomes a ramp of width 1/2. Centred there, it loses ∫ |t − 1| |change| dt = 1/96."""
    model = ep.Model()
    (x,) = model.states(x=2)
    u = model.control("u", max_change=2)
    model.equations(x=-u)
    solution = optimum(ep.Problem(model, running_cost=x + u, final_time=2))
    times = np.linspace(0, 2, 401)
    assert 0 <= solution.cost / (7 / 2 + 1 / 96) - 1 + 1e-9 <= solution.error
    assert solution.policy["u"](times) == pytest.approx(np.clip(2.5 - 2 * times, 0, 1), abs=3e-3)


def test_two_gradual_controls_have_an_error_of_at_least_the_true_one():
    """The cost is that of a descent on a grid of days."""
    model = ep.Model()
    S, E, I, R = model.compartments(S=9990, E=0, I=10, R=0)
    most = {"u": 0.671, "w": 0.245}
    u, w = (model.control(name, upper=upper, max_change=upper * 0.26 / 7) for name, upper in most.items())
    model.flow(S, E, 0.292 * (1 - u) * S * I / (1e4 + 20 * I))
    model.flow(E, I, 0.251 * E)
    model.flow(I, R, (0.175 + w) * I)
    model.flow(R, S, R / 180)
    cost = I + 74.5 * (u / most["u"]) ** 2 + 43.3 * (w / most["w"]) ** 2
    solution = optimum(ep.Problem(model, running_cost=cost * np.exp(-0.03 / 365 * model.t), final_time=150))
    assert solution.cost - 1451.52915 <= solution.error * solution.cost
    for name, upper in most.items():
        assert np.abs(np.diff(solution.policy[name](np.arange(151)))).max() <= 1.0001 * upper * 0.26 / 7


def test_an_even_split_between_like_towns_is_a_saddle():
    model = ep.Model()
    east, west = model.parameters(east=ep.Free(0, 1), west=ep.Free(0, 1))
    S, I = model.compartments(S=[1e5 * (1 - east), 1e5 * (1 - west)], I=[10, 10])
    model.flow(S, I, 4e-6 * S * I)
    model.flow(I, None, I / 5)
    stock = ep.at_end(east + west <= 0.4)
    problem = ep.Problem(model, running_cost=I.sum() / 5, final_time=365, constraints=[stock])
    solution = optimum(problem)
    assert solution.cost == pytest.approx(problem.with_values(east=0.4, west=0).simulate().cost, rel=2e-6)
    assert sorted([solution.values["east"], solution.values["west"]]) == pytest.approx([0, 0.4], abs=1e-5)


def test_a_budget_that_few_policies_keep_is_feasible():
    model = ep.Model()
    S, E, I, H, C = model.compartments(S=57.2e6, E=9e4, I=7e4, H=4300, C=390)
    u = model.control("u", upper=0.6, hold=14)
    model.flow(S, E, 0.36 / 59.6e6 * (1 - u) * S * I)
    model.flow(E, I, E / 4)
    model.flow(I, H, 0.012 * I)
    model.flow(I, None, 0.188 * I)
    model.flow(H, C, 0.0117 * H)
    model.flow(H, None, (1 / 9.8 + 0.005) * H)
    model.flow(C, None, C / 12)
    limits = [C <= 3500, ep.total(u) <= 0.6 * 82]
    problem = ep.Problem(model, running_cost=0.005 * H + C / 30, final_time=168, constraints=limits)
    levels = np.array([0, 0.39479, 0.6, 0, 0.6, 0.6, 0.11803, 0.6, 0.6, 0, 0, 0, 0])
    known = problem.simulate(u=lambda t: levels[np.asarray(t // 14, dtype=int)])
    assert known.peak("C") < 3500.5
    assert optimum(problem).cost <= 1.0001 * known.cost


def test_a_drug_that_acts_only_above_a_threshold_is_given():
    """Martin's chemotherapy problem, whose optimum is known by quadrature."""
    model = ep.Model()
    killed, level = model.compartments(killed=np.log(100), level=0)
    dose = model.control("dose", upper=100)
    model.equations(killed=8.4e-3 * np.maximum(level - 10, 0) - 9.9e-4 * killed, level=dose - 0.27 * level)
    limits = [level <= 50, ep.total(level) <= 2100]
    problem = ep.Problem(model, terminal_cost=killed, maximize=True, final_time=84, constraints=limits)
    assert optimum(problem).cost == pytest.approx(18.043276, rel=5e-6)


@pytest.mark.filterwarnings("ignore::epiocp.AccuracyWarning")
def test_with_no_bound_on_that_dose_a_bolus_is_approached():
    """Only a bolus reaches the supremum, so either verdict is fair. Its last meshes are large."""
    model = ep.Model()
    killed, level, exposure = model.compartments(killed=np.log(100), level=0, exposure=0)
    dose = model.control("dose", upper=None)
    kill = 8.4e-3 * np.maximum(level - 10, 0)
    model.equations(killed=-9.9e-4 * killed + kill, level=dose - 0.27 * level, exposure=level)
    limits = [level <= 50, exposure <= 2100]
    problem = ep.Problem(model, terminal_cost=killed, maximize=True, final_time=84, constraints=limits)
    assert problem.solve().cost == pytest.approx(18.06033, rel=2e-5)


def test_a_plateau_is_no_evidence_that_a_target_cannot_be_met():
    """The doses that work lie between two of the decades that are tried."""
    model = ep.Model()
    killed, level = model.compartments(killed=1, level=0)
    dose = model.control("dose", upper=None, hold=7)
    model.equations(killed=np.maximum(level - 45, 0) / 100, level=dose - 0.27 * level)
    problem = ep.Problem(model, running_cost=dose, final_time=42, constraints=[level <= 50, ep.at(21, killed >= 1.2)])
    known = problem.simulate(dose=13.4)
    assert known.evaluate(killed, [21]).item() > 1.2
    with pytest.raises(ep.SolveError, match="because the controls have no effect there") as caught:
        problem.solve()
    assert not isinstance(caught.value, ep.InfeasibleError)
    assert optimum(problem, guess=known).cost < known.cost


def test_a_limit_that_no_simple_policy_breaks_is_imposed_once_a_descent_does():
    """Equal thrusts cancel, so no simple policy moves the cart. The first stage must still bring it to a stop."""
    model = ep.Model()
    x, speed = model.states(x=0, speed=0)
    thrust = model.control("thrust", upper=1, size=2)
    model.equations(x=speed, speed=thrust[0] - thrust[1])
    terms = {"running_cost": np.sum(thrust**2), "terminal_cost": -x, "constraints": [ep.at_end(speed == 0)]}
    job = Job(ep.Problem(model, final_time=2, **terms)._definition, Options(), Log(Ticker(hidden=True)))
    search = GlobalSearch(job, first_screen(job))
    search.descend_from_starts()
    assert search.multistart.least_cost == pytest.approx(-1 / 6, rel=1e-2)


def test_a_large_supply_at_a_quadratic_cost_is_judged_to_second_order():
    """The bound of first order, which is tried first at this size, falls only as the root of the loss."""
    model = ep.Model()
    n = np.array([0.7, 0.3])
    S, E, I, R = model.compartments(S=0.999 * n, E=0 * n, I=0.001 * n, R=0 * n)
    v = model.control("v", upper=0.0257, size=2)
    w = model.control("w", upper=0.173)
    model.flow(S, E, 0.5 * S * (np.array([[0.71, 0.4], [0.23, 0.685]]) @ (I / n)))
    model.flow(E, I, E / 2)
    model.flow(I, R, (0.148 + w) * I)
    model.flow(S, R, v * S)
    model.flow(R, S, R / 120)
    cost = I[0] + 4 * I[1] + 48 * np.sum(n * v**2) + 3.6 * w**2
    limits = [np.sum(v * S) <= 0.0114, ep.at(58, np.sum(I) <= 0.008)]
    problem = ep.Problem(model, running_cost=cost, final_time=180, constraints=limits)
    assert optimum(problem, tol=1e-7).cost == pytest.approx(optimum(problem, tol=1e-5).cost, rel=1e-5)


def test_a_switch_that_the_cost_hardly_feels_is_in_its_place():
    """The time is SciPy's, over the two switching times."""
    assert optimum(tb_delays_l1()).total("u1") == pytest.approx(3.10747, abs=2e-3)


QUICK = ["goddard", "wolbachia_release", "hanging_chain", "hang_glider", "robbins", "jackson_reactor"]


@pytest.mark.parametrize("name", [*QUICK, "final_size_two_rates", "shuttle_reentry"])
def test_a_problem_from_elsewhere_reaches_its_best_known_cost(name):
    build, best, rtol = OUTSIDE[name]
    assert optimum(build()).cost <= best + rtol * abs(best)
