"""The built-in problems against their reference optima and their papers' figures."""

from functools import cache

import numpy as np
import pytest
from references import AGE_GROUPS_COST, CATALOG, DOSE_SHARING_COSTS, FIXED_TIME, FREE_TIME, LATE_VACCINE_COST

import epiocp as ep


@cache
def solved(name):
    return ep.load(name).solve()


def test_the_catalogue_lists_every_problem():
    assert set(ep.catalog().index) == {*CATALOG, "seir_age_groups", "dose_sharing", "late_vaccine"}


@pytest.mark.parametrize("name", CATALOG)
def test_cost(name):
    solution = solved(name)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(CATALOG[name]["cost"], rel=1e-6)
    assert abs(solution.cost / CATALOG[name]["cost"] - 1) <= 2 * solution.error <= 2e-6


@pytest.mark.parametrize("name", CATALOG)
def test_the_policy_replays(name):
    solution = solved(name)
    assert ep.load(name).simulate(**solution.policy).cost == pytest.approx(solution.cost, rel=1e-7)


@pytest.mark.parametrize("name", FREE_TIME)
def test_free_final_time(name):
    solution = solved(name)
    assert solution.final_time == pytest.approx(CATALOG[name]["final_time"], abs=2e-3)
    assert solution.evaluate("E + I + A").iloc[-1] == pytest.approx(1, abs=2e-5)


@pytest.mark.parametrize("name", FIXED_TIME)
def test_baseline_and_costates(name):
    solution, reference = solved(name), CATALOG[name]
    assert solution.baseline.cost == pytest.approx(reference["uncontrolled_cost"], rel=1e-7)
    largest = max(map(abs, reference["costates_at_start"].values()))
    found = solution.costates([0]).iloc[0].to_dict()
    assert found == pytest.approx(reference["costates_at_start"], abs=1e-3 * largest)


def test_costates_jump_at_an_impulse():
    costates = solved("sqeiar_impulsive").costates()
    for day in (1, 7, 20):
        before, after = costates.loc[day, ["S", "E", "I", "A"]].to_numpy()
        assert before == pytest.approx(1.15 * after, rel=1e-4)


def test_the_same_policy_in_head_counts_and_in_fractions():
    counts, times = solved("sqeiar"), np.linspace(0, 35, 141)
    shares = {"S": 0.8, "E": 0.1, "I": 0.05, "A": 0.05}
    fractions = ep.load("sqeiar").with_values(**shares, beta=1, A5=0.01, A6=0.01).solve()
    assert fractions.cost * 1e4 == pytest.approx(counts.cost, rel=1e-7)
    for name in ("U", "lam"):
        assert fractions.policy[name](times) == pytest.approx(counts.policy[name](times), abs=1e-4)


def test_the_same_policy_in_days_and_in_hours():
    days, rates = solved("sqeiar"), ("beta", "kappa", "alpha", "eta")
    slower = {name: days.values[name] / 24 for name in rates} | {"U.upper": 1 / 24, "lam.upper": 1 / 24}
    hours = ep.load("sqeiar").with_values(**slower, A5=100 * 24**2, A6=100 * 24**2, final_time=35 * 24).solve()
    times = np.linspace(0, 35, 141)
    assert hours.cost / 24 == pytest.approx(days.cost, rel=1e-7)
    assert 24 * hours.policy["U"](24 * times) == pytest.approx(days.policy["U"](times), abs=1e-4)


def test_seiqrs_figures():
    """The paper prints 0.107 and 0.062."""
    solution = solved("seiqrs")
    assert solution.baseline.to_frame([14])["I"].item() == pytest.approx(0.107, abs=0.0015)
    assert solution.to_frame([14])["I"].item() == pytest.approx(0.062, abs=0.003)


def test_sqeiar_figures():
    """Each figure is the paper's, read from its text; each gap is what our choice of unprinted values leaves."""
    controlled, uncontrolled = solved("sqeiar").to_frame(), solved("sqeiar").baseline.to_frame()
    alive = [frame.iloc[-1][list("SQEIAR")].sum() for frame in (uncontrolled, controlled)]
    assert uncontrolled["I"].max() == pytest.approx(2200, abs=16)
    assert uncontrolled["I"].idxmax() == pytest.approx(10, abs=0.4)
    assert alive[0] == pytest.approx(9660, abs=1)
    assert alive[1] == pytest.approx(9970, abs=8)
    assert alive[1] - alive[0] == pytest.approx(315, abs=3)
    assert controlled["Q"].iloc[-1] == pytest.approx(7200, abs=165)
    assert solved("sqeiar_impulsive").to_frame()["Q"].iloc[-1] == pytest.approx(8000, abs=110)


def test_reference_prices_and_sensitivities():
    assert solved("sqeiar_free_time").shadow_prices == pytest.approx({"eradication": 214.9}, rel=5e-4)
    assert solved("sqeiar").sensitivities["beta"] == pytest.approx(2.95784e7, rel=1e-4)
    assert solved("sqeiar").sensitivities["A5"] == pytest.approx(5.70555, rel=2e-4)


def test_a_control_that_is_useless_rests_on_its_bound():
    """Contacts have all but stopped by day 50."""
    assert solved("seir_unreported").policy["u"](np.linspace(50, 90, 200)).max() < 1e-5


def test_age_groups():
    solution = solved("seir_age_groups")
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(AGE_GROUPS_COST, rel=1e-6)
    frame = solution.to_frame([0, 180])
    assert frame.loc[0, "S[15]"] == 999_000
    assert frame.filter(regex=r"^[SEIR]\[").sum(axis=1).to_numpy() == pytest.approx(16e6, rel=1e-8)


@pytest.mark.parametrize(("beta", "first_served"), [(0.024, [0, 1]), (0.04, [3])])
def test_doses_go_to_the_spreaders_of_a_slow_epidemic_and_to_the_old_in_a_fast_one(beta, first_served):
    solution = ep.load("dose_sharing").with_values(beta=beta).solve()
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(DOSE_SHARING_COSTS[beta], rel=1e-6)
    frame = solution.to_frame(np.arange(0, 140, 7) + 1e-6)
    doses = np.transpose([frame[f"v[{i}]"] * frame[f"S[{i}]"] for i in range(4)])
    assert doses[0, first_served].sum() == pytest.approx(50_000, rel=1e-3)
    assert doses[:10].sum(axis=1) == pytest.approx(50_000, rel=1e-4)
    assert doses.sum(axis=1).max() <= 50_000 * (1 + 5e-5)


def test_late_vaccine():
    solution = solved("late_vaccine")
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(LATE_VACCINE_COST, rel=1e-6)
    assert solution.total("v*S") == pytest.approx(400_000, rel=1e-5)
    frame = solution.to_frame(np.linspace(0, 150, 31))
    assert frame[list("SWEIR")].sum(axis=1).to_numpy() == pytest.approx(1e6, rel=1e-7)
    assert frame["W"].iloc[-1] < 1  # the survival factor lets out just those who are left
