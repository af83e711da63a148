"""Strategies that the user names with `choose`."""

import io
import re

import numpy as np
import pytest
from sweep_cases import record_solves

import epiocp as ep


def imports(**values):
    """Infections arrive at the rate 3 less every control, and each costs 1. So a control with weight w is 1/2w."""
    model = ep.Model()
    S, I = model.compartments(S=10, I=0)
    c, d, beta = model.parameters(c=ep.Free(0, 1, off=0), d=ep.Free(0, 1), beta=3)
    a = model.control("a")
    b = model.control("b")
    v = model.control("v", size=2)
    model.flow(S, I, beta - a - b - c - v.sum())
    model.infected(I)
    effort = 2 * a**2 + 4 * b**2 + 5 * c**2 + v[0] ** 2 + 10 * v[1] ** 2 + (d - 0.5) ** 2
    return ep.Problem(model, running_cost=effort, terminal_cost=I, final_time=1).with_values(**values)


def test_only_those_chosen_are_solved_and_they_keep_their_names_and_order(monkeypatch):
    solves = record_solves(monkeypatch)
    study = ep.strategies(imports(), choose={"Z": ["b", "a"], "A": "b", "M": ("c",)}, spending="8*a + 40*b + c")
    frame = study.to_frame()
    assert len(solves) == 4
    assert frame.index.tolist() == list(study.solutions) == ["none", "Z", "A", "M"]
    assert frame.controls.tolist() == ["none", "a+b", "b", "c"]
    assert frame.infections_averted.tolist() == pytest.approx([0, 3 / 8, 1 / 8, 1 / 10], abs=1e-5)
    assert frame.dominance.tolist() == ["efficient", "efficient", "extended", "efficient"]
    assert frame.ICER.tolist() == pytest.approx([np.nan, 6.9 / 0.275, np.nan, 1], rel=1e-4, nan_ok=True)
    assert "Z (a+b)" in repr(study) and "Z (a+b)" in study._repr_html_()


def test_groups_and_members_by_name_or_by_symbol():
    problem = imports()
    model = problem.model
    v = model["v"]
    choose = {"first": ["v[0]"], "second": v[1], "all": v, "slice": [v[:1], model["c"]], "both": {"v[1]", "v[0]", "a"}}
    frame = ep.strategies(problem, choose=choose).to_frame()
    assert frame.controls.tolist() == ["none", "v[0]", "v[1]", "v", "v[0]+c", "a+v"]
    assert frame.infections_averted.tolist() == pytest.approx([0, 0.5, 0.05, 0.55, 0.6, 0.8], abs=1e-5)


def test_a_held_member_stays_where_it_is_when_its_group_is_chosen():
    problem = imports(**{"v[0]": 0.2})
    frame = ep.strategies(problem, choose={"A": "v", "B": [problem.model["v"], "a"]}).to_frame()
    assert frame.infections.tolist() == pytest.approx([2.8, 2.75, 2.5], abs=1e-5)


def test_any_number_of_controls():
    model = ep.Model()
    (x,) = model.states(x=0)
    controls = [model.control(f"u{k}") for k in range(12)]
    model.equations(x=-sum(controls))
    problem = ep.Problem(model, running_cost=sum(u**2 for u in controls), terminal_cost=x, final_time=1)
    with pytest.raises(ep.ModelError, match=r"4,096 strategies.*`choose`"):
        ep.strategies(problem)
    frame = ep.strategies(problem, choose={"two": controls[:2], "all": controls}, infections="x").to_frame()
    assert frame.cost.tolist() == pytest.approx([0, -2 / 4, -12 / 4], abs=1e-5)


def test_a_poor_optimum_is_solved_again_from_a_later_strategy_within_it(monkeypatch):
    from epiocp.studies.running._solver import FailedPoint, PointSolver

    solve_cold = PointSolver.solve_cold

    def fails_with_a(solver, definition):
        _, uppers = definition.bounds(definition.p)
        return FailedPoint("failed", "lost") if uppers[0] > 0 else solve_cold(solver, definition)

    monkeypatch.setattr(PointSolver, "solve_cold", fails_with_a)
    study = ep.strategies(imports(), choose={"large": ["a", "b", "v"], "small": ["b"]})
    assert study.solutions["large"].stats["origin"] == "improved"
    assert study.to_frame().infections_averted["large"] == pytest.approx(0.925, abs=1e-5)


def test_names_stay_text():
    names = [r"$\oops$", "<b>bold", "_hidden", "a+b", "beta1"]
    study = ep.strategies(imports(), choose=dict(zip(names, ["a", "b", "c", "v", "v[0]"], strict=True)))
    assert list(study.solutions) == ["none", *names]
    assert "<b>" not in study._repr_html_()
    study.plot().savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        ("a", "`choose` is a dict"),
        ([["a"], ["a", "b"]], "`choose` is a dict"),
        ({}, "`choose` is a dict"),
        ({1: ["a"]}, 'is text, such as "1"'),
        ({" ": ["a"]}, "needs a name"),
        ({"none": ["a"]}, "always included"),
        ({"A": []}, 'Strategy "A" has no controls'),
        ({"A": None}, "`None` is neither"),
        ({"A": [0]}, "`0` is neither"),
        ({"A": {"a": 0.5}}, "must list controls"),
        ({"A": ["a", "a"]}, "has `a` twice"),
        ({"A": ["v", "v[1]"]}, "has `v[1]` twice"),
        ({"A": ["v"], "B": ["v[1]", "v[0]"]}, '"A" and "B" have the same controls, v.'),
        ({"A": ["aa"]}, "did you mean `a`?"),
        ({"A": ["v[2]"]}, "runs from `v[0]` to `v[1]`"),
        ({"A": "a + v"}, "one by one: ['a', 'v']"),
        ({"A": ["beta"]}, "`beta`, which is not a control"),
        ({"A": ["b"]}, "holds at one level"),
        ({"A": ["d"]}, "a free value with no `off`"),
    ],
)
def test_mistakes_are_refused_before_any_solve(monkeypatch, choose, message):
    solves = record_solves(monkeypatch)
    with pytest.raises(ep.ModelError, match=re.escape(message)):
        ep.strategies(imports(b=0.1), choose=choose)
    assert not solves


def test_an_expression_and_another_models_symbol_are_refused():
    problem = imports()
    with pytest.raises(ep.ModelError, match=r"`a \+ b` is neither"):
        ep.strategies(problem, choose={"A": problem.model["a"] + problem.model["b"]})
    with pytest.raises(ep.ModelError, match="`a` from another model"):
        ep.strategies(problem, choose={"A": imports().model["a"]})
    with pytest.raises(ep.ModelError, match="did you mean `choose`"):
        ep.strategies(problem, chose={"A": "a"})
