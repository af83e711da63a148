"""A supply that many controls share is imposed at the nodes alone. SciPy looks at what happens between them."""

import numpy as np
import pytest
from sharing_cases import replayed, vaccination, with_distancing

ALLOWED = 5e-5


def verified(problem, price=0, **options):
    solution = problem.solve(time_limit=120, **options)
    cost, times, doses = replayed(solution, price)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(cost, rel=1e-7)
    return solution, times, doses


def test_a_growing_supply_is_kept_at_every_instant_and_spent_while_the_outbreak_grows():
    _, times, doses = verified(vaccination(lambda doses, t: [np.sum(doses) <= 2000 + 60 * t]))
    unspent = 1 - doses.sum(axis=1) / (2000 + 60 * times)
    assert unspent.min() > -ALLOWED * 9200 / 2000
    assert np.abs(unspent[times < 30]).mean() < 1e-6


def test_a_second_limit_on_some_of_the_groups_is_kept_too():
    _, _, doses = verified(vaccination(lambda doses, t: [np.sum(doses) <= 5000, np.sum(doses[1:]) <= 3000]))
    assert doses.sum(axis=1).max() == pytest.approx(5000, rel=ALLOWED)
    assert doses[:, 1:].sum(axis=1).max() == pytest.approx(3000, rel=ALLOWED)


def test_a_floor_and_a_ceiling_on_the_same_sum():
    problem = vaccination(lambda doses, t: [np.sum(doses) <= 5000, np.sum(doses) >= 1000], price=6)
    _, _, doses = verified(problem, price=6)
    assert [doses.sum(axis=1).min(), doses.sum(axis=1).max()] == pytest.approx([1000, 5000], rel=ALLOWED)


def test_the_error_estimate_covers_what_a_tight_solve_gains():
    loose, tight = vaccination().solve(tol=1e-4), verified(vaccination(), tol=1e-8)[0]
    assert 0 <= loose.cost / tight.cost - 1 <= loose.error


def test_a_supply_beside_a_held_control_and_a_cap_needs_no_runaway_mesh():
    solution = with_distancing().solve(time_limit=120)
    assert solution.status == "optimal"
    assert solution.stats["intervals"] < 600
