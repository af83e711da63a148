"""A curve for each draw of an ensemble, against the closed form of a decay."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import epiocp as ep


def decay(start=100, *, capped=False, **arguments):
    model = ep.Model("Decay")
    beta, _, cap, _, _ = model.parameters(beta=0.5, gamma=1, cap=120, a=1, b=1)
    (I,) = model.compartments(I=start)
    model.flow(I, None, beta * I)
    return ep.Problem(model, final_time=4, constraints=[I <= cap] if capped else [], **arguments)


def each(draws, problem=None, **arguments):
    figure = ep.ensemble(problem or decay(), draws).plot(each=True, **arguments)
    figure.draw_without_rendering()
    return figure


def legend(figure):
    return [text.get_text() for legend in figure.legends for text in legend.texts]


def curves(ax):
    return [line for line in ax.lines if len(line.get_xdata())]


def test_each_curve_is_that_of_its_label():
    figure = each({"beta": [0.5, 0.2, 0.1 + 0.2], "final_time": [4, 2, 3], "gamma": 2})
    assert legend(figure) == ["β = 0.5, final time = 4", "β = 0.2, final time = 2", "β = 0.3, final time = 3"]
    for line, beta, end in zip(figure.axes[0].lines, [0.5, 0.2, 0.3], [4, 2, 3], strict=True):
        t, values = line.get_data()
        assert t[-1] == end
        assert values == pytest.approx(100 * np.exp(-beta * t), rel=1e-5)


@pytest.mark.parametrize(
    ("draws", "labels"),
    [
        ({"beta": [0.3]}, ["β = 0.3"]),
        ({"beta": [1 / 3, 2 / 3]}, ["β = 0.333", "β = 0.667"]),
        ({"beta": [1 / 3, 1 / 3 + 1e-4]}, ["β = 0.3333", "β = 0.3334"]),
        ({"beta": [0.3125, 4e-5, 0]}, ["β = 0.3125", "β = 0.00004", "β = 0"]),
        ({"gamma": [-0.5, 1e-9]}, ["γ = −0.5", "γ = 1e−09"]),
        ({"I": [1500.5, 2e6]}, ["initial I = 1,500.5", "initial I = 2,000,000"]),
        ({"I": [10, -1]}, ["initial I = 10", "initial I = −1 (failed)"]),
        ({"beta": [1, 1, 2]}, ["β = 1 (draw 0)", "β = 1 (draw 1)", "β = 2"]),
        ({name: [1, 2] for name in ("beta", "gamma", "cap", "a", "b")}, ["draw 0", "draw 1"]),
        (pd.DataFrame({"beta": [1, 2]}, [7, 3]), ["β = 1", "β = 2"]),
        (pd.DataFrame({"beta": [1, 2]}, ["mild", "$5 or $6"]), ["mild", r"\$5 or \$6"]),
        (pd.DataFrame({"beta": [1, 2]}, pd.Index([1.5, 3], name="R0")), ["R₀ = 1.5", "R₀ = 3"]),
        (pd.DataFrame({"beta": [1, 2]}, pd.Index([2020, 2021], name="year")), ["year = 2020", "year = 2021"]),
        (pd.DataFrame({"beta": [1, 2]}, [["town", "town"], ["wet", "dry"]]), ["town, wet", "town, dry"]),
    ],
)
def test_labels(draws, labels):
    assert legend(each(draws)) == labels


def test_a_group_has_a_key_to_its_members():
    figure = each({"I": [[1, 2], [3, 4]]}, decay([1, 1]))
    assert legend(figure) == ["initial I = (1, 2)", "initial I = (3, 4)", "group 0", "group 1"]
    assert [line.get_ydata()[0] for line in curves(figure.axes[0])] == pytest.approx([1, 2, 3, 4])


def test_a_cap_is_black_if_it_is_shared_and_otherwise_has_its_draws_colour():
    *_, shared = curves(each({"beta": [1, 2], "cap": 110}, decay(capped=True)).axes[0])
    assert (shared.get_color(), set(shared.get_ydata())) == ("black", {110})
    figure = each({"cap": [110, 150]}, decay(capped=True))
    first, second, *caps = curves(figure.axes[0])
    assert [(cap.get_color(), cap.get_ydata()[0]) for cap in caps] == [
        (first.get_color(), 110),
        (second.get_color(), 150),
    ]
    assert figure.axes[0].get_ylim()[1] > 150
    assert legend(figure)[-1] == "constraint"


def test_each_draw_jumps_at_its_own_date():
    model = ep.Model()
    (day,) = model.parameters(day=1)
    (I,) = model.compartments(I=1)
    model.flow(I, None, I)
    model.impulse({"I": I + 1}, at=[day])
    figure = each({"day": [0.333, 0.777]}, ep.Problem(model, final_time=1))
    for line, date in zip(figure.axes[0].lines, [0.333, 0.777], strict=True):
        assert line.get_ydata().max() == pytest.approx(1 + np.exp(-date), rel=1e-5)


def test_many_values_of_one_parameter_get_a_colour_bar():
    figure = each({"beta": np.random.default_rng(0).permutation(np.linspace(0.2, 0.6, 40))})
    ax, bar = figure.axes
    assert (bar.get_ylabel(), bar.get_ylim(), legend(figure)) == ("β", (0.2, 0.6), [])
    scale = bar.collections[-1]
    for line in ax.lines:
        beta = np.log(100 / line.get_ydata()[-1]) / 4
        assert line.get_color() == pytest.approx(scale.to_rgba(beta), abs=0.02)
    assert len(ax.lines) == 40


def test_the_legend_counts_the_draws_that_are_not_shown():
    figure = each({"beta": np.linspace(0.1, 1, 1102), "I": [-1, -1, *range(1, 1101)]})
    assert len(curves(figure.axes[0])) == 1000
    assert legend(figure) == ["1,000 of the draws are shown", "2 draws failed"]


@pytest.mark.parametrize("start", [100, [1, 2], list(range(1, 11))], ids=["one", "group", "large group"])
@pytest.mark.parametrize(("count", "names"), [(3, ["beta"]), (30, ["beta"]), (30, ["beta", "gamma"])])
def test_a_calendar_a_logarithmic_scale_and_ones_own_axes(start, count, names):
    ax = Figure().subplots()
    draws = {name: np.linspace(1, 2, count) for name in names}
    assert each(draws, decay(start, calendar="2020-03-01"), axes=ax, log=True) is ax.figure
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "date")
    assert len(curves(ax)) == count * np.size(start)
    assert curves(ax)[0].get_xdata()[-1] == np.datetime64("2020-03-05")


def test_refusals():
    with pytest.raises(ep.ModelError, match="`each` is True or False"):
        ep.ensemble(decay(), {"beta": [1]}).plot(each="beta")
