"""A free final time among breaks, against solves that have it fixed just beside the answer."""

import pytest

import epiocp as ep


def outbreak(beta, gamma, tops, prices, factors=None, every=14, hold=None, pulses=False, target=None, penalty=0):
    """`prices` are those of distancing, of treatment and of a day. Contacts change by `factors`, one in each period."""
    model = ep.Model()
    S, I = model.compartments(S=0.99, I=0.01)
    u = model.control("u", upper=tops[0], hold=hold)
    w = model.control("w", upper=tops[1], hold=hold)
    season = model.piecewise({every * k: factor for k, factor in enumerate(factors)}) if factors else 1
    model.flow(S, I, beta * season * (1 - u) * S * I)
    model.flow(I, None, (gamma + w) * I)
    if pulses:
        model.impulse({"S": 0.95 * S}, every=every)
    return ep.Problem(
        model,
        running_cost=I + prices[0] * u**2 + prices[1] * w**2 + prices[2],
        terminal_cost=penalty * I,
        final_time=ep.Free(5, 110),
        constraints=[ep.at_end(I <= target)] if target else [],
    )


def just_after_a_pulse():
    """The last phase closes on day 28 while its controls are still poor."""
    return outbreak(0.4045, 0.1409, (0.7383, 0.1243), (0.01408, 3.016, 0.03476), pulses=True, target=2.81e-4), None


def beyond_the_window_of_a_better_policy():
    """A simple policy that ends before day 14 refutes the guess's valley."""
    problem = outbreak(0.4078, 0.1821, (0.694, 0.2186), (0.1524, 2.296, 0.005333), hold=14, target=4.351e-4)
    return problem, 90


def after_two_answers_are_refuted():
    """The windows on each side of day 98 are both refined, and a simple policy beats them both."""
    factors = [0.9, 1.16, 1.05, 1.29, 1.21, 0.8, 0.89, 0.86, 1.2]
    return outbreak(0.4834, 0.1311, (0.6542, 0.2793), (0.1952, 1.89, 0.006919), factors, penalty=801.4), 90


def where_refinement_reaches_a_break():
    """The descent ends within its window, and the finer mesh takes it to day 84."""
    factors = [1.08, 0.81, 0.87, 1.2, 0.99, 1.25, 1.08, 0.73, 0.72, 0.78, 0.84, 1.14, 0.99, 0.71, 1.14, 0.76]
    return outbreak(0.445, 0.1886, (0.6332, 0.2353), (0.02075, 2.301, 0.005691), factors, every=7, penalty=790.6), 90


@pytest.mark.parametrize(
    "case",
    [
        just_after_a_pulse,
        beyond_the_window_of_a_better_policy,
        after_two_answers_are_refuted,
        where_refinement_reaches_a_break,
    ],
)
def test_no_end_beside_the_answer_is_cheaper(case):
    problem, guessed_end = case()
    guess = guessed_end and problem.with_values(final_time=guessed_end).simulate(u=0.3)
    solution = problem.solve(guess=guess)
    assert solution.status == "optimal"
    for step in (-0.1, 0.1):
        beside = problem.with_values(final_time=solution.final_time + step).solve(guess=solution)
        assert solution.cost <= beside.cost * (1 + 2e-6)
