"""What the figures of studies say: users' names and labels, caps, and the numbers on logarithmic axes."""

import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

import epiocp as ep
from epiocp.modeling.expressions._latex_names import _GREEK, _SHORT_FOR
from epiocp.results.figures._labels import typeset


def sir(**labels):
    model = ep.Model()
    S, I, R = model.compartments(S=0.99, I=0.01, R=0)
    beta, eps, beds, w = model.parameters(beta=0.5, eps=0.25, beds=0.05, w=1)
    u = model.control("u", upper=0.6)
    model.flow(S, I, beta * (1 - u) * S * I)
    model.flow(I, R, eps * I)
    model.infected(I)
    model.labels(**labels)
    return ep.Problem(model, running_cost=I + w * u**2, final_time=40, constraints=[I <= beds])


def colours_named(legend, text):
    entries = zip(legend.legend_handles, legend.texts, strict=True)
    return [to_hex(handle.get_color()) for handle, shown in entries if shown.get_text() == text]


def caps(axes):
    lines = [line for line in axes.lines if line.get_linestyle() == "-." and len(line.get_ydata())]
    return {line.get_ydata()[0]: to_hex(line.get_color()) for line in lines}


@pytest.mark.parametrize("name", ["bounds", "constraint", "S"])
def test_a_result_or_a_draw_keeps_a_name_that_the_legend_has_already(name):
    problem = sir()
    run = problem.simulate(u=0.2)
    runs = ep.ensemble(problem, pd.DataFrame({"beta": [0.4, 0.6]}, index=[name, "other"]), u=0.2)
    show = ["I", "u", ["S", "R"], ["S", "I"]]
    for figure in (ep.plot({name: run, "other": run}, show), runs.plot(show, each=True)):
        assert "#0072b2" in colours_named(figure.legends[0], name)
    axes = Figure().subplots(4)
    ep.plot({name: run, "other": run}, show, axes=axes)
    assert "#0072b2" in colours_named(axes[0].get_legend(), name)


def test_curves_keep_labels_that_are_ours_or_each_others():
    solution = sir(S="without control", I="People", R="People").solve()
    (legend,) = solution.plot([["S", "I", "R"]]).legends
    assert len(colours_named(legend, "without control")) == len(colours_named(legend, "People")) == 2


def test_strategies_have_the_cap_beside_a_strategy_of_its_name():
    figure = ep.strategies(sir(u="constraint")).plot("I")
    assert caps(figure.axes[-1]) == {0.05: "#000000"}
    assert len(colours_named(figure.legends[0], "constraint")) == 2


def test_a_sweep_draws_a_shared_cap_once_and_each_other_in_its_solutions_colour():
    figure = ep.sweep(sir(), {"beta": [0.45, 0.5]}).plot("I")
    assert caps(figure.axes[1]) == {0.05: "#000000"}
    assert colours_named(figure.legends[0], "constraint") == ["#000000"]

    axes = ep.sweep(sir(), {"beds": [0.05, 0.08]}).plot("I").axes[1]
    assert caps(axes) == {round(max(line.get_ydata()), 3): to_hex(line.get_color()) for line in axes.lines[:2]}

    axes = ep.sweep(sir().with_values(beds=5), {"beta": [0.45, 0.5]}).plot("I").axes[1]
    assert axes.get_title() == "I  (≤ 5)" and axes.get_ylim()[1] < 1


def assert_readable_logarithmic(axes):
    axes.figure.draw_without_rendering()
    assert axes.get_xscale() == "log"
    low, high = axes.get_xlim()
    texts = [text for text in axes.get_xticklabels(which="both") if low <= text.get_position()[0] <= high]
    boxes = [text.get_window_extent() for text in texts if text.get_text()]
    assert len(boxes) >= 2
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_the_ticks_of_a_sweep_stay_apart():
    axes = ep.sweep(sir().with_values(beds=1), {"w": [20, 50, 200, 400, 800]}).plot().axes[0]
    assert_readable_logarithmic(axes)
    assert [text.get_text() for text in axes.get_xticklabels()] == ["20", "50", "100", "200", "500"]


@pytest.mark.parametrize("span", [(2, 21), (2e-5, 8e-4), (2e4, 8e5), (1.5, 900), (1e-6, 1e3)])
@pytest.mark.parametrize("width", [2.5, 6])
def test_the_ticks_of_a_map_stay_apart(span, width):
    axes = Figure(figsize=(width, 2)).subplots()
    ep.r0_map(sir().model, {"beta": np.geomspace(*span, 5)}).plot(axes=axes)
    assert_readable_logarithmic(axes)


def test_the_ticks_of_a_bifurcation_diagram_stay_apart():
    model = ep.Model()
    S, I = model.compartments(S=0.9, I=0.1)
    (beta,) = model.parameters(beta=2)
    model.flow(S, I, beta * S * I)
    model.flow(I, S, I)
    model.infected(I)
    assert_readable_logarithmic(ep.bifurcation(model, "beta", (0.15, 90)).plot().axes[0])


def test_every_word_that_is_a_greek_letter_in_latex_is_one_in_a_figure():
    assert all(len(typeset(word)) == 1 for word in [*_GREEK, *_SHORT_FOR])
    assert typeset("eps1*steps") == "ε₁*steps"


def test_a_prcc_has_the_labels_of_the_ensembles_model():
    draws = ep.sample({"beta": (0.4, 0.6), "eps": (0.2, 0.3)}, 12)
    runs = ep.ensemble(sir(t="Days", beta="Transmission"), draws)
    for output in (runs.peak("I"), runs.total("I").dropna(), 2 * runs.cost, runs.to_frame()["cost"]):
        (axes,) = ep.prcc(draws, output).plot().axes
        assert {text.get_text() for text in axes.get_yticklabels()} == {"Transmission", "ε"}
    figure = ep.prcc(draws, runs.evaluate("I", [10, 20])).plot()
    assert [text.get_text() for text in figure.legends[0].texts][:2] == ["Transmission", "ε"]
    assert figure.axes[0].get_xlabel() == "Days"
