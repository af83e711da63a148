"""Strategies: the subsets' optima, their averted infections and spending, and their ranking."""

import io
import itertools

import numpy as np
import pytest

import epiocp as ep
from epiocp.studies.decisions._ranking import rank


@pytest.fixture(scope="module")
def seqirs():
    return ep.strategies(ep.load("seqirs"))


def imports(**problem):
    """Infections arrive at the rate 1 - a - b for a unit of time, and each costs 1. So a = 1/4 and b = 1/8."""
    model = ep.Model(r"<i>$\oops$")
    S, I = model.compartments(S=10, I=0)
    a, b = model.control("a", upper=0.3), model.control("b", upper=0.3)
    model.flow(S, I, 1 - a - b)
    model.infected(I)
    stated = {"running_cost": 2 * a**2 + 4 * b**2, "terminal_cost": I, "final_time": 1}
    return ep.Problem(model, **stated | {name: make(model) for name, make in problem.items()})


def test_the_textbook_ranking_in_any_order():
    options = [(5000, 1), (12000, 1.5), (10000, 2), (25000, 3), (35000, 4), (55000, 5)]
    expected = ["efficient", "strong", "efficient", "extended", "efficient", "efficient"]
    ratios = np.array([np.nan, np.nan, 5000, np.nan, 12500, 20000])
    for order in itertools.permutations(range(6)):
        icer, dominance = rank(*zip(*(options[k] for k in order), strict=True))
        assert dominance == [expected[k] for k in order]
        np.testing.assert_array_equal(icer, ratios[list(order)])


def test_dominance_agrees_with_its_definition():
    random = np.random.default_rng(0)
    for _ in range(100):
        spending, effects = random.random((2, 8))
        _, dominance = rank(spending.tolist(), effects.tolist())
        for k in range(8):
            mixed = [
                np.interp(effects[k], effects[[a, b]], spending[[a, b]])
                for a, b in itertools.permutations(range(8), 2)
                if effects[a] < effects[k] < effects[b]
            ]
            strong = ((spending < spending[k]) & (effects > effects[k])).any()
            extended = min(mixed, default=np.inf) < spending[k]
            assert dominance[k] == ("strong" if strong else "extended" if extended else "efficient")


def test_ties_give_no_ratio_of_rounding_errors():
    icer, dominance = rank([0, 5, 5 + 1e-7, 9, np.nan], [0, 1, 1 + 1e-9, 1, 2], noise=1e-4)
    assert dominance == ["efficient", "efficient", "equivalent", "strong", ""]
    np.testing.assert_array_equal(icer, [np.nan, 5, np.nan, np.nan, np.nan])


def test_the_seqirs_papers_four_strategies(seqirs):
    frame = seqirs.to_frame()
    assert frame.index.tolist() == list(seqirs.solutions) == ["none", "u1", "u2", "u1+u2"]
    assert frame.cost.tolist() == pytest.approx([6.247271342, 5.297650945, 5.495490259, 4.807975021], rel=1e-6)
    assert (seqirs.solutions["u1"].to_frame().u2 == 0).all()
    # Those who entered E are those in it now and those who left, less those in it at first.
    for name, solution in seqirs.solutions.items():
        entered = solution.evaluate("E", 12).item() - 0.06 + solution.total("(u1 + sigma + mu) * E")
        assert frame.infections[name] == pytest.approx(entered, rel=1e-6)
        assert frame.spending[name] == pytest.approx(solution.cost - solution.total("S + E + I"), abs=1e-6)


def test_every_column_against_a_closed_form():
    frame = ep.strategies(imports()).to_frame()
    assert frame.infections_averted.tolist() == pytest.approx([0, 1 / 4, 1 / 8, 3 / 8], abs=1e-5)
    assert frame.spending.tolist() == pytest.approx([0, 1 / 8, 1 / 16, 3 / 16], abs=1e-5)
    assert frame.ACER.tolist() == pytest.approx([np.nan, 0.5, 0.5, 0.5], rel=1e-4, nan_ok=True)
    # All lie on one line, so none is dominated, however the rounding falls.
    assert (frame.dominance == "efficient").all()
    assert frame.ICER.tolist() == pytest.approx([np.nan, 0.5, 0.5, 0.5], rel=1e-4, nan_ok=True)


def test_the_users_own_expressions():
    problem = imports()
    frame = ep.strategies(problem, infections=problem.model["I"], spending="8*a + 40*b").to_frame()
    assert frame.infections_averted.tolist() == pytest.approx([0, 1 / 8, 1 / 16, 3 / 16], abs=1e-5)
    assert frame.dominance.tolist() == ["efficient", "efficient", "strong", "efficient"]
    assert frame.ICER.tolist() == pytest.approx([np.nan, 16, np.nan, 80], rel=1e-4, nan_ok=True)


def test_an_infeasible_strategy_is_a_row_and_is_not_ranked():
    study = ep.strategies(imports(constraints=lambda model: {"target": ep.at_end(model["I"] <= 0.5)}))
    frame = study.to_frame()
    assert frame.status.tolist() == 3 * ["infeasible"] + ["optimal"]
    assert frame.dominance.tolist() == ["", "", "", "efficient"]
    assert frame.infections_averted["a+b"] == pytest.approx(0.5, rel=1e-5)
    assert "`target`" in frame.reason["a"] and study.solutions["a"] is None
    assert "a (infeasible)" in [label.get_text() for label in study.plot().axes[0].get_yticklabels()]


def test_off_is_the_bound_nearest_to_zero_and_a_held_control_is_no_choice():
    frame = ep.strategies(imports().with_values(b=0.2, **{"a.lower": 0.1})).to_frame()
    assert frame.index.tolist() == ["none", "a"]
    assert frame.infections.tolist() == pytest.approx([0.7, 0.55], rel=1e-5)
    assert frame.spending.tolist() == pytest.approx([0, 2 * (0.25**2 - 0.1**2)], abs=1e-5)


def test_a_group_is_one_control():
    model = ep.Model()
    S, I = model.compartments(S=np.full(2, 9), I=np.zeros(2))
    v = model.control("v", size=2)
    model.flow(S, I, 1 - v)
    model.infected(I)
    frame = ep.strategies(ep.Problem(model, running_cost=(v**2).sum(), terminal_cost=I.sum(), final_time=1)).to_frame()
    assert frame.infections_averted.to_dict() == pytest.approx({"none": 0, "v": 1}, abs=1e-5)


def test_what_cannot_be_counted_is_said_and_not_ranked():
    with pytest.warns(UserWarning, match='does not charge for the controls.*spending="a"'):
        frame = ep.strategies(imports(running_cost=lambda model: model["I"])).to_frame()
    assert frame.spending.isna().all() and (frame.dominance == "").all()
    model = ep.Model()
    (x,) = model.states(x=1)
    model.equations(x=-(u := model.control("u")))
    with pytest.warns(UserWarning, match="Infections averted cannot be counted"):
        study = ep.strategies(ep.Problem(model, running_cost=x + u**2, final_time=1))
    assert study.to_frame().cost.tolist() == pytest.approx([1, 11 / 12], rel=1e-6)
    assert len(study.plot().axes) == 1


def test_mistakes_are_refused():
    model = ep.Model()
    (x,) = model.states(x=1)
    model.equations(x=sum(model.control(f"u{k}") for k in range(11)))
    for problem, options, message in [
        (imports().model, {}, "needs an ep.Problem"),
        (imports().with_values(a=0, b=0), {}, "no control to choose"),
        (imports(), {"spending": "aa"}, "did you mean `a`"),
        (imports(), {"infections": x}, "`x`"),
        (imports(), {"spend": "a"}, "did you mean `spending`"),
        (ep.Problem(model, running_cost=x, final_time=1), {}, "2,048 strategies"),
    ]:
        with pytest.raises(ep.ModelError, match=message):
            ep.strategies(problem, **options)


def test_the_plot_shows_costs_and_the_frontier(seqirs):
    frame = seqirs.to_frame()
    bars, plane, curves = seqirs.plot().axes
    assert [bar.get_width() for bar in bars.patches] == sorted(frame.cost)
    frontier = frame.loc[["none", "u1+u2"], ["infections_averted", "spending"]]
    assert plane.lines[0].get_xydata().tolist() == frontier.values.tolist()
    assert len(curves.lines) == 4


def test_a_users_text_stays_text():
    study = ep.strategies(imports())
    assert "<i>" not in study._repr_html_()
    study.plot().savefig(io.BytesIO())
