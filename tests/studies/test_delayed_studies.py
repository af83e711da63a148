"""What is done with a solved problem that has delays."""

import json
import zipfile

import numpy as np
import pytest
from delay_cases import two_awkward_lags, vaccine_after_14_days

import epiocp as ep

METHODS = ["direct", "indirect"]


def late(maximize=False):
    """x' = u(t - tau) from 1, at a cost of x² + u²: the least is tau + tanh(3 - tau)."""
    model = ep.Model("late")
    (x,) = model.states(x=1)
    (tau,) = model.parameters(tau=1)
    u = model.control("u", None, None)
    model.equations(x=model.delayed(u, tau))
    cost = x**2 + u**2
    return ep.Problem(model, running_cost=-cost if maximize else cost, final_time=3, maximize=maximize)


@pytest.mark.parametrize("method", METHODS)
def test_a_sweep_over_the_lag(method):
    lags = np.array([0, 0.4, 1, 2.2, 3])
    frame = ep.sweep(late(), {"tau": lags}, method=method, workers=1).to_frame()
    assert frame["cost"].tolist() == pytest.approx(lags + np.tanh(3 - lags), rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_solution_shows_only_what_was_stated(method, tmp_path):
    problem = late(maximize=True)
    solution = problem.solve(method)
    assert solution.cost == pytest.approx(-1 - np.tanh(2), rel=1e-6)
    assert list(solution.sensitivities) == ["tau"]
    assert np.isnan(solution.sensitivities["tau"])
    solution.save(tmp_path / "late.epiocp")
    with zipfile.ZipFile(tmp_path / "late.epiocp") as archive:
        assert json.loads(archive.read("solution.json"))["version"] == 2
    for result in (solution, ep.Solution.load(tmp_path / "late.epiocp")):
        assert (list(result.to_frame()), list(result.policy), list(result.values)) == (["x", "u"], ["u"], ["tau", "x"])
        assert "t - " not in repr(result) + repr(result.model)
        assert [axes.get_title() for axes in result.plot().axes] == ["x", "u"]
        assert result.baseline.cost == pytest.approx(-3)
        assert problem.simulate(**result.policy).cost == pytest.approx(solution.cost, rel=1e-7)
        assert problem.with_values(tau=2).solve(method, guess=result).cost == pytest.approx(-2 - np.tanh(1), rel=1e-6)


def test_a_held_control_keeps_its_history_in_a_file(tmp_path):
    solution = late().with_values(u=1).solve("indirect")
    solution.save(tmp_path / "held.epiocp")
    assert ep.Solution.load(tmp_path / "held.epiocp").baseline.cost == pytest.approx(3 + 1 + 26 / 3)


def test_the_two_methods_agree():
    comparison = ep.compare(vaccine_after_14_days())
    assert comparison.agree
    assert comparison.gaps["cost"] < 1e-6
    assert comparison.residuals["minimality"] < 1e-5
    assert comparison.residuals["adjoint equations"] < 1e-2


def test_strategies():
    problem = two_awkward_lags()
    model = problem.model
    arriving = model.delayed((1 - model["u"]) * model["beta"] * model["S"] * model["I"], 5.3, 0)
    found = ep.strategies(problem, infections=arriving, workers=1)
    frame, both = found.to_frame(), found.solutions["u+v"]
    assert frame["cost"].iloc[[0, -1]].tolist() == pytest.approx([problem.simulate().cost, 2.23186777], rel=1e-6)
    # Whoever arrives in I is either there at the end, or has left it.
    cases = [run.evaluate("I", 100).item() + run.total("gamma*I") for run in (both.baseline, both)]
    assert frame.loc["u+v", "infections_averted"] == pytest.approx(cases[0] - cases[1], rel=1e-5)
    assert "delayed(" in repr(found)
