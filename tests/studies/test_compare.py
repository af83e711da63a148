"""The cross-check passes on right answers, and fails on wrong ones."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hard_cases import sir
from references import CATALOG, FIXED_TIME

import epiocp as ep
from epiocp.results._solution_data import SolutionData
from epiocp.studies.crosscheck._compare import Comparison


@cache
def compared(name):
    return ep.compare(ep.load(name))


@pytest.mark.parametrize("name", CATALOG)
def test_the_methods_agree_on_the_catalogue(name):
    comparison, reference = compared(name), CATALOG[name]
    direct, indirect = comparison.direct, comparison.indirect
    assert comparison.agree is True
    assert (direct.stats["method"], indirect.stats["method"]) == ("direct", "indirect")
    assert indirect.cost == pytest.approx(reference["cost"], rel=1e-6)
    assert indirect.cost == pytest.approx(direct.cost, rel=1e-5)
    assert max(comparison.residuals.values()) < 1e-3
    if name in FIXED_TIME:
        start = reference["costates_at_start"]
        largest = max(map(abs, start.values()))
        assert indirect.costates(0).iloc[0].to_dict() == pytest.approx(start, abs=1e-4 * largest)
        t = np.linspace(0, direct.final_time, 201)
        ours, theirs = direct.costates(t).to_numpy(), indirect.costates(t).to_numpy()
        assert np.abs(ours - theirs).max() < 1e-3 * np.abs(theirs).max()
        assert comparison.gaps["costates"] < 1e-3
    else:
        assert indirect.final_time == pytest.approx(reference["final_time"], rel=1e-4)
        assert "final time" in comparison.residuals


def test_the_sweep_does_not_start_from_the_direct_answer():
    comparison = compared("seiqrs")
    assert comparison.indirect.stats["history"]["cost"][0] > 1.01 * comparison.direct.cost


def changed(solution, course=None, **evidence):
    """`solution` with another trajectory or other evidence."""
    course = course or solution
    parts = course._data.p, course._data.states, course._data.controls, course.cost
    return ep.Solution(SolutionData(solution._data.definition, *parts, replace(solution._data.evidence, **evidence)))


def test_a_perturbed_policy_does_not_agree():
    right = compared("seiqrs")
    policy = {name: lambda t, u=u: 0.9 * u(t) for name, u in right.direct.policy.items()}
    wrong = changed(right.direct, ep.load("seiqrs").simulate(**policy))
    comparison = Comparison(wrong, right.indirect, 1e-6)
    assert comparison.agree is False
    assert comparison.gaps["cost"] == pytest.approx(1 - right.direct.cost / wrong.cost, rel=1e-3)
    assert comparison.residuals["minimality"] > 1e-3
    assert "DISAGREE" in str(comparison)
    assert "The indirect solution is the cheaper" in " ".join(str(comparison).split())


@pytest.mark.parametrize(
    ("change", "residual"),
    [(lambda values: 1.05 * values, "adjoint equations"), (lambda values: values + 0.3, "transversality")],
)
def test_perturbed_costates_do_not_agree(change, residual):
    right = compared("sqeiar")
    costates = right.direct._data.evidence.costates
    wrong = changed(right.direct, costates=replace(costates, values=change(costates.values)))
    comparison = Comparison(wrong, right.indirect, 1e-6)
    assert comparison.agree is False
    assert comparison.gaps["cost"] < 1e-6
    assert comparison.residuals[residual] > 1e-2 > 100 * right.residuals[residual]


def test_a_wrong_final_time_shows_in_the_residuals():
    right = compared("sqeiar_free_time")
    late = ep.load("sqeiar_free_time").with_values(final_time=33).solve()
    comparison = Comparison(changed(right.direct, late, **vars(late._data.evidence)), right.indirect, 1e-6)
    assert comparison.agree is False
    assert comparison.residuals["final time"] > 100 * right.residuals["final time"]
    assert comparison.residuals["minimality"] < 1e-5


@pytest.mark.parametrize(("hold", "beds", "reason"), [(None, 50_000, "`beds`"), (7, None, "held control `u`")])
def test_without_a_sweep_there_are_still_residuals(hold, beds, reason):
    problem = sir(hold=hold)
    if beds is None:
        problem = ep.Problem(problem.model, running_cost=problem.running_cost, final_time=120)
    comparison = ep.compare(problem)
    assert comparison.indirect is None
    assert comparison.agree is None
    assert reason in comparison.reason
    assert reason in " ".join(str(comparison).split())
    assert comparison.residuals["minimality"] < 1e-4
    assert comparison.residuals["transversality"] < 1e-4
    frame = comparison.to_frame()
    assert frame["indirect"].isna().all()
    assert frame.loc["residual: minimality", "direct"] == comparison.residuals["minimality"]
    assert {line.get_label() for line in comparison.plot().axes[0].lines} == {"direct"}


def test_frame():
    comparison = compared("seiqrs")
    frame = comparison.to_frame()
    assert frame.loc["cost", ["direct", "indirect"]].tolist() == [comparison.direct.cost, comparison.indirect.cost]
    assert frame.loc[["cost", "states", "controls", "costates"], "gap"].between(0, 1e-3).all()
    assert (frame.loc[["iterations", "seconds"], ["direct", "indirect"]] > 0).all(axis=None)


def test_plot_overlays_states_controls_and_costates():
    comparison = compared("seqirs")
    panels = {axes.get_title(): axes for axes in comparison.plot().axes}
    assert len(panels) == 5 + 2 + 5
    assert [line.get_label() for line in panels["u₁"].lines] == ["direct", "indirect"]
    for line in panels["costate of S"].lines:
        assert line.get_ydata()[0] == pytest.approx(CATALOG["seqirs"]["costates_at_start"]["S"], rel=1e-3)


def test_names_stay_text():
    model = ep.Model(r"<b>$\oops$")
    (x,) = model.states(x=1)
    u = model.control("u", None, None)
    model.equations(x=u)
    comparison = ep.compare(ep.Problem(model, running_cost=x**2 + u**2, final_time=1))
    assert "&lt;b&gt;" in comparison._repr_html_()
    assert comparison.plot()._repr_png_().startswith(b"\x89PNG")


def test_bad_arguments():
    with pytest.raises(ep.ModelError, match=r"ep\.load"):
        ep.compare("sqeiar")
    with pytest.raises(ep.ModelError, match="`tol`"):
        ep.compare(ep.load("seiqrs"), tol=-1)
