"""Large plans take other ways through the solver. Identical groups that mix evenly must cost what one does."""

import numpy as np
import pytest
from benchmarks import plan_models

import epiocp as ep


def groups(count, hold=None, each=False):
    """Under one control and a cap; or with a control for `each`, and a shared supply."""
    model = ep.Model()
    S, I = model.compartments(S=np.full(count, 0.99 / count), I=np.full(count, 0.01 / count))
    if each:
        v = model.control("v", upper=0.05, size=count, hold=hold)
        model.flow(S, None, v * S)
        u, effort, limit = 0, 20 * np.sum(v**2) / count, np.sum(v * S) <= 0.01
    else:
        u = model.control("u", upper=0.7, hold=hold)
        effort, limit = u**2, np.sum(I) <= 0.08
    prevalence = (I + I[np.roll(np.arange(count), 1).tolist()]) * count / 2
    model.flow(S, I, 0.4 * (1 - u) * S * prevalence)
    model.flow(I, None, 0.2 * I)
    return ep.Problem(model, running_cost=np.sum(I) + effort, final_time=56, constraints=[limit])


def programs(problem, capsys):
    solution = problem.solve(verbose=True)
    assert solution.status == "optimal"
    return solution, [line.split()[2] for line in capsys.readouterr().out.splitlines() if " program, " in line]


def test_many_states_under_a_few_decisions_are_always_eliminated(capsys):
    solution, forms = programs(groups(100, hold=14), capsys)
    assert set(forms) == {"reduced"}
    assert solution.cost == pytest.approx(groups(1, hold=14).solve(tol=1e-8).cost, rel=1e-6)


@pytest.mark.parametrize("tol", [1e-4, 1e-6])
def test_a_large_held_plan_keeps_the_low_degree_of_its_descent(tol):
    solution = groups(30, hold=4, each=True).solve(tol=tol)
    assert solution.status == "optimal"
    assert solution.stats["nodes"] < 5 * solution.stats["intervals"]
    assert solution.cost == pytest.approx(groups(1, hold=4, each=True).solve(tol=1e-8).cost, rel=tol)


def test_a_compartment_that_the_answer_leaves_empty_does_not_hold_up_a_pass():
    """Some groups get no second dose. Measured by that trace, their equations would never seem to be met."""
    plan = plan_models.two_doses(4, counted=False, beta=0.3, supply=8000, growth=0, days=175)
    solution = plan_models.problem(plan).solve()
    assert solution.status == "optimal"
    assert solution.stats["iterations"] < 180
