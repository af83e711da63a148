"""Two random problems of each family. tests/benchmarks/random_counts.py runs hundreds."""

from dataclasses import replace

import pytest
from random_models import FAMILIES
from random_problems import SOUND, build, draw, outcome, with_small_changes

# A cap that is dear to keep; a target far below the peak; a free value that a constraint bounds; an all but linear H;
# a shallow valley that a high barrier would leave; a cap that is touched while the control rests on its bound;
# a cap whose price magnifies the verdict's own error ninefold; switches that break a cap each time that they move;
# a first descent that needs the simulator's states, and ends in a valley that is three times as dear;
# a target out of reach, that a rough simulation seems to come nearer to; summits that swing between a cap's checks;
# a first descent that needs the simulator's states, and fails; a misplaced pulse that seems to chatter.
AWKWARD = (50, 186, 362, 476, 5083, 13194, 14134, 20756, 15015, 16157, 16166, 17127, 18038)


@pytest.mark.parametrize("seed", [*range(2 * len(FAMILIES)), *AWKWARD])
def test_scipy_confirms_the_answer(seed):
    kind, particulars = outcome(seed, time_limit=60)
    assert kind in SOUND, f"{draw(seed)}: {particulars}"


@pytest.mark.parametrize("seed", [1, 8, 10])
def test_the_small_changes_expose_the_answer_to_another_price(seed):
    drawn = draw(seed)
    costs = with_small_changes(drawn, build(replace(drawn, price=1.2 * drawn.price)).solve(), seed).cost
    assert costs.min() < costs[0] * (1 - 2e-6)


@pytest.mark.parametrize("level", [1.65, 4.4])
def test_the_descent_from_a_better_policy_is_seen_through(level):
    """The guess leads to a valley that is three times as dear. The way out of it outgrows the mesh of a descent."""
    problem = build(draw(186))
    solution = problem.solve(guess=problem.simulate(u=level))
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(125_154.2, rel=2e-6)
