"""Costates and switching functions in figures, and the inset of a controlled curve."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import epiocp as ep
from epiocp._problem import problem_definition
from epiocp.results.figures._panels import check_show


def outbreak(**arguments):
    model = ep.Model("SIR")
    S, I, R = model.compartments(S=999_000, I=1000, R=0)
    u1 = model.control("u1", upper=0.6)
    v = model.control("v", upper=0.05, size=2)
    model.flow(S, I, (1 - u1) * 0.5 * S * I / 1e6)
    model.flow(I, R, (0.25 + v.sum()) * I)
    cost = I + 3e3 * u1**2 + 1e4 * v[0] ** 2 + 3e4 * v[1] ** 2
    return ep.Problem(model, running_cost=cost, final_time=80, **arguments)


@pytest.fixture(scope="module")
def solution():
    return outbreak().solve()


def titles(figure):
    return [axes.get_title() for axes in figure.axes]


def has_zero_line(axes):
    return any(list(line.get_ydata()) == [0, 0] for line in axes.lines)


def test_the_curves_are_those_of_the_frames(solution):
    switching, costate, group = solution.plot(["switching of u1", "costate of I", "switching of v"], log=True).axes
    np.testing.assert_array_equal(switching.lines[0].get_ydata(), solution.switching()["u1"])
    np.testing.assert_array_equal(group.lines[1].get_ydata(), solution.switching()["v[1]"])
    assert [line.get_ydata().tolist() for line in costate.lines] == [solution.costates()["I"].tolist()]
    assert has_zero_line(switching) and has_zero_line(group) and switching.get_yscale() == "linear"


@pytest.mark.parametrize(
    ("show", "expected"),
    [
        ("costates", ["costate of S", "costate of I", "costate of R"]),
        (["u1", "Switching functions"], ["u₁", "switching function of u₁", "switching function of v"]),
        (["switching  function of v[1]", "adjoint of S"], ["switching function of v[1]", "costate of S"]),
        ([["costates"], ["I", "costate of I"]], ["costates", "I, costate of I"]),
        ({"All": "switching", "One": "co-state for R"}, ["All", "One"]),
    ],
)
def test_spellings(solution, show, expected):
    assert titles(solution.plot(show)) == expected
    assert titles(ep.plot({"optimal": solution, "none": solution.baseline}, show)) == expected
    check_show(show, problem_definition(outbreak()))


def test_a_models_own_name_comes_first():
    model = ep.Model()
    (x,) = model.states(switching=1)
    u = model.control("u", None, None)
    model.equations(switching=u)
    figure = ep.Problem(model, running_cost=x**2 + u**2, final_time=1).solve().plot(["switching", "switching of u"])
    assert titles(figure) == ["switching", "switching function of u"]
    # That function is 0 but for the solver's error, which is not magnified.
    assert np.ptp(figure.axes[1].lines[0].get_ydata()) < 0.01 * np.ptp(figure.axes[1].get_ylim())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.plot("switching of I"), "only a control has a switching function"),
        (lambda s: s.plot("costate of S + I"), "only a state has a costate"),
        (lambda s: s.plot("costate of i"), "did you mean `I`"),
        (lambda s: s.baseline.plot(["I", "costates"]), "belong to a solution"),
        (lambda s: ep.plot({"none": s.baseline}, "switching of u1"), "belong to a solution"),
    ],
)
def test_refusals(solution, call, message):
    with pytest.raises(ep.ModelError, match=message):
        call(solution)


def test_a_cross_check_draws_both_and_tells_a_groups_members_apart():
    comparison = ep.compare(outbreak())
    (axes,) = comparison.plot("switching of v").axes
    curves = [line for line in axes.lines if len(line.get_ydata()) > 2]
    assert len(curves) == 4 and curves[0].get_color() != curves[1].get_color() and has_zero_line(axes)
    np.testing.assert_array_equal(curves[3].get_ydata(), comparison.indirect.switching()["v[1]"])


@pytest.mark.parametrize("own_axes", [False, True])
@pytest.mark.parametrize("calendar", [None, "2020-03-01"])
def test_an_inset_covers_no_curve_and_no_legend(calendar, own_axes):
    solution = outbreak(calendar=calendar).solve()
    given = Figure(figsize=(6.5, 7)).subplots(3) if own_axes else None
    figure = solution.plot(["I", "R", ["I", "R"]], axes=given)
    figure.draw_without_rendering()
    for axes, name in zip(figure.axes, "IRR", strict=True):
        assert axes.get_ylim()[1] > solution.baseline.peak(name)
        (inset,) = axes.child_axes
        assert 0.8 * inset.get_ylim()[1] < solution.peak(name) < inset.get_ylim()[1]
        box = inset.get_tightbbox()
        assert axes.bbox.padded(3).count_contains(box.corners()) == 4
        assert not any(box.count_contains(axes.transData.transform(line.get_xydata())) for line in axes.lines)
        assert axes.get_legend() is None or not box.overlaps(axes.get_legend().get_window_extent())
