"""Figures for a paper: `show`, `axes`, `log`, labels, dates, and several results together."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sweep_cases import regulator

import epiocp as ep
from epiocp.results.figures._labels import typeset


def outbreak(cap=5000, **arguments):
    model = ep.Model("SIR")
    S, I, R = model.compartments(S=999_000, I=1000, R=0)
    beta, gamma = model.parameters(beta=0.5, gamma=0.25)
    u = model.control("u", upper=0.8)
    model.flow(S, I, (1 - u) * beta * S * I / 1e6)
    model.flow(I, R, gamma * I)
    model.labels(I="Infected ($)", u="_Distancing", t="Days")
    return ep.Problem(model, running_cost=u**2, final_time=60, constraints=[I <= cap], **arguments)


@pytest.fixture(scope="module")
def capped():
    return outbreak().solve()


def titles(figure):
    figure.draw_without_rendering()
    return [axes.get_title() for axes in figure.axes]


def share(axes, values):
    return np.ptp(values) / np.ptp(axes.get_ylim())


def test_show_takes_names_expressions_text_and_lists(capped):
    model = capped.model
    figure = capped.plot(["I", model["gamma"] * model["I"], "beta*S", ["S", "R"], model["u"]])
    assert titles(figure) == [r"Infected (\$)", "γ*I", "β*S", "S, R", "\u200b_Distancing"]
    np.testing.assert_allclose(figure.axes[1].lines[0].get_ydata(), 0.25 * capped.to_frame()["I"])
    assert titles(capped.plot({"Immune": "R"})) == ["Immune"] and titles(capped.plot("S")) == ["S"]
    assert figure.axes[-1].get_xlabel() == "Days"


def test_the_uncontrolled_peak_is_whole_and_an_inset_has_the_curve_and_its_cap(capped):
    (axes,) = capped.plot("I").axes
    assert axes.get_ylim()[1] > 153_000 and share(axes, [0, 153_000]) > 0.6 and not axes.texts
    (inset,) = axes.child_axes
    assert share(inset, [1000, 5000]) > 0.6 and inset.get_ylim()[1] > 5000
    (axes,) = capped.plot("I", log=True).axes
    assert axes.get_yscale() == "log" and axes.get_ylim()[1] > 153_000 and not axes.child_axes


@pytest.mark.parametrize("upper", [1, 1e20, None])
def test_a_small_control_fills_its_panel(upper):
    problem = regulator().with_values(w=1e4, x=-1, **{"u.lower": 0, "u.upper": upper})
    for result in (problem.with_values(**{"u.upper": 1}).solve(), problem.simulate(u=lambda t: 1e-9 * t)):
        (axes,) = result.plot("u").axes
        assert share(axes, result.to_frame()["u"]) > 0.8
    assert axes.get_title() == "u" + {1: "  (≤ 1)", 1e20: "  (≤ 1e+20)", None: ""}[upper]
    assert problem.simulate(u=1e-4).plot("u").axes[0].get_ylim()[1] < 1e-3
    assert problem.simulate().plot("u").axes[0].get_ylim()[1] < 2


def test_the_users_axes_are_drawn_on_and_no_others(capped):
    figure = Figure()
    axes = figure.subplots(2, 2)
    axes[0, 1].set_xlabel("mine")
    assert capped.plot(["I", "u"], axes=axes, log=True) is figure
    assert [bool(item.lines) for item in figure.axes] == [True, True, False, False]
    assert [(item.get_xlabel(), item.get_yscale()) for item in axes[0]] == [("Days", "log"), ("mine", "linear")]
    assert not figure.legends and [len(item.get_legend().texts) for item in axes[0]] == [3, 2]


def test_a_calendar_puts_dates_on_the_axis():
    run = outbreak(calendar="2020-03-01").simulate()
    for figure in (run.plot("I"), ep.plot({"one": run}, "I")):
        dates = pd.to_datetime(figure.axes[0].lines[0].get_xdata())
        assert (dates[0], dates[-1]) == (pd.Timestamp("2020-03-01"), pd.Timestamp("2020-04-30"))
        figure.draw_without_rendering()
        assert "Apr" in [text.get_text() for text in figure.axes[0].get_xticklabels()]


def test_several_results_are_matched_by_name(capped, tmp_path):
    capped.save(tmp_path / "plan")
    results = {
        "optimal": ep.Solution.load(tmp_path / "plan"),
        "$1": outbreak().simulate(u=0.3),
        "x": regulator().simulate(),
    }
    figure = ep.plot(results, [capped.model["I"], "u", "x"])
    counts = [sum(line.get_label() in ("optimal", r"\$1", "x") for line in axes.lines) for axes in figure.axes]
    assert counts == [2, 3, 1] and set(figure.axes[1].lines[1].get_ydata()) == {0.3}
    assert len(titles(ep.plot(results))) == 5


def test_groups_take_their_labels():
    model = ep.Model()
    (I,) = model.compartments(I=[1, 2])
    (J,) = model.compartments(J=[0, 0])
    model.flow(I, J, I)
    model.labels(I=["Children", "Adults"], J="Cured")
    figure = ep.Problem(model, final_time=1).simulate().plot()
    assert titles(figure) == ["I", "Cured"]
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["Children", "Adults"]


def test_a_sweep_takes_the_labels_and_show():
    problem = regulator()
    model = problem.model
    model.labels(w="Weight", x="Gap")
    study = ep.sweep(ep.Problem(model, running_cost=problem.running_cost, final_time=1), {"w": [1, 2]})
    cost, gap, bar = study.plot("x", log=True).axes
    assert (cost.get_xlabel(), gap.get_title(), gap.get_yscale(), bar.get_ylabel()) == (
        "Weight",
        "Gap",
        "log",
        "Weight",
    )


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("beta1", "β₁"),
        ("I_h", "Iₕ"),
        ("Lambda", "Λ"),
        ("lambda_", "λ"),
        ("beta_c", r"β$_\mathregular{c}$"),
        *((name, name) for name in ("Sh", "beds", "omicron", "cost_2", "I_severe", "metal", "S[2]")),
    ],
)
def test_names_get_greek_letters_and_subscripts_where_they_plainly_have_them(name, shown):
    assert typeset(name) == shown


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.plot(["i"]), "did you mean `I`"),
        (lambda s: s.plot([]), "must list"),
        (lambda s: s.plot([3]), "takes names"),
        (lambda s: s.plot(axes=Figure().subplots(2)), "4 panels, but `axes` has only 2"),
        (lambda s: s.plot(axes=Figure()), "Matplotlib axes"),
        (lambda s: s.plot(log="I"), "True or False"),
        (lambda s: ep.plot([s]), "dict of results"),
        (lambda s: ep.plot({"a": None}), "`a` in ep.plot"),
        (lambda s: ep.plot({"a": s}, "J"), "`J`"),
    ],
)
def test_bad_arguments(capped, call, message):
    with pytest.raises(ep.ModelError, match=message):
        call(capped)


def test_a_comparison_takes_show_axes_and_log():
    comparison = ep.compare(ep.load("seqirs"))
    axes = Figure().subplots(3)
    assert (
        comparison.plot({"Infected": "I", "Vaccine": "u2", "λ": "costate of S"}, axes=axes, log=True) is axes[0].figure
    )
    assert [(ax.get_title(), ax.get_yscale()) for ax in axes[:2]] == [("Infected", "log"), ("Vaccine", "linear")]
    for line, solution in zip(axes[2].lines, (comparison.direct, comparison.indirect), strict=True):
        assert line.get_ydata() == pytest.approx(solution.costates()["S"].to_numpy())
    with pytest.raises(ep.ModelError, match="only a state has a costate"):
        comparison.plot("costate of u1")


def test_strategies_take_show_axes_and_log():
    study = ep.strategies(ep.load("seqirs"))
    axes = Figure().subplots(4)
    assert study.plot(["E + I", "u2"], axes=axes, log=True) is axes[0].figure
    assert [ax.get_yscale() for ax in axes] == ["linear", "linear", "log", "linear"]
    for line, solution in zip(axes[2].lines, study.solutions.values(), strict=True):
        assert line.get_ydata() == pytest.approx(solution.evaluate("E + I").to_numpy())
    with pytest.raises(ep.ModelError, match="4 panels, but `axes` has only 2"):
        study.plot(["I", "u1"], axes=axes[:2])


def test_a_few_wide_cells_are_named_by_their_own_values():
    panel = ep.sweep(regulator(), {"w": [0.1, 1], "final_time": [1, 2, 30]}).plot().axes[0]
    assert [[text.get_text() for text in axis.get_ticklabels()] for axis in (panel.xaxis, panel.yaxis)] == [
        ["0.1", "1"],
        ["1", "2", "30"],
    ]
