"""The figures of strategies and sweeps: every curve can be identified, and no text covers another."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from sweep_cases import regulator, regulator_cost

import epiocp as ep
from epiocp.studies.decisions._point_names import PointNames


def look(line):
    return to_hex(line.get_color()), str(line._unscaled_dash_pattern)


def legend_of(figure):
    """The text for each look of a line."""
    (legend,) = figure.legends
    entries = zip(legend.legend_handles, legend.texts, strict=True)
    return {look(handle): text.get_text() for handle, text in entries if handle.get_linestyle() != "None"}


def assert_apart_and_inside(texts, frame):
    boxes = [text.get_window_extent() for text in texts]
    assert all(frame.contains(*box.min) and frame.contains(*box.max) for box in boxes)
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


@pytest.fixture(scope="module")
def four_controls():
    """Two of the controls are almost alike, so that points of the plane nearly coincide."""
    model = ep.Model()
    S, I = model.compartments(S=10, I=0)
    a, b, c, d = (model.control(name) for name in "abcd")
    model.flow(S, I, 3 - a - b - c - d)
    model.infected(I)
    model.labels(a="Vaccination of the adults", b="Screening at the border")
    return ep.Problem(model, running_cost=a**2 + 1.001 * b**2 + 3 * c**2 + 7 * d**2, terminal_cost=I, final_time=1)


def test_the_legend_names_each_of_sixteen_curves(four_controls):
    study = ep.strategies(four_controls)
    figure = study.plot()
    figure.draw_without_rendering()
    bars, plane, curves = figure.axes
    legend = legend_of(figure)
    for line, (name, solution) in zip(curves.lines, study.solutions.items(), strict=True):
        text = " ".join(legend[look(line)].split())
        assert text.replace("Vaccination of the adults", "a").replace("Screening at the border", "b") == (
            name.replace("+", " + ")
        )
        assert line.get_ydata() == pytest.approx(solution.evaluate("3 - a - b - c - d").to_numpy())
    points = plane.lines[1:17]
    assert len({(to_hex(point.get_color()), point.get_marker()) for point in points}) == 16
    names = [text for text in plane.texts if text.get_visible()]
    assert_apart_and_inside([*names, *bars.get_yticklabels(), *figure.legends[0].texts], figure.bbox)


def test_chosen_strategies_go_by_their_names_and_controls(four_controls):
    study = ep.strategies(four_controls, choose={"_first": ["c"], "$2": ["c", "d"], "beta1": ["d"]})
    figure = study.plot()
    full = {"none", "\N{ZERO WIDTH SPACE}_first: c", r"\$2: c + d", "beta1: d"}
    assert {text.get_text() for text in figure.axes[0].get_yticklabels()} == full
    assert set(legend_of(figure).values()) == full | {"efficient frontier"}
    assert {text.get_text() for text in figure.axes[1].texts} == {name.partition(":")[0] for name in full}

    axes = Figure().subplots(3)
    study.plot([["S", "I"]], axes=axes)
    assert {text.get_text() for text in axes[2].get_legend().texts} >= full | {"S", "I"}
    drawn = [line for line in axes[2].lines if len(line.get_xdata())]
    assert len({(look(line), line.get_marker()) for line in drawn}) == 8


@pytest.mark.parametrize("size", [(3, 3), (8, 2.5)])
def test_names_of_points_that_coincide_stay_apart_at_any_size(size):
    points = np.array([[0, 0], [0.5, 0.5], [0.5, 0.5], [0.501, 0.5], [0.5, 0.502], [1, 1]])
    figure = Figure()
    ax = figure.subplots()
    ax.plot(*points.T, "o")
    ax.add_artist(PointNames(ax, [(f"strategy {k}", point) for k, point in enumerate(points)], points, points[:2]))
    figure.set_size_inches(size)
    figure.savefig(io.BytesIO(), format="pdf")
    assert all(text.get_visible() for text in ax.texts)
    assert_apart_and_inside(ax.texts, ax.bbox)


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("others", [{}, {"w": [1, 2], "x": [1, 2]}])
def test_a_point_with_no_solution_is_off_the_scale_of_costs(others, log):
    figure = ep.sweep(regulator(), {"final_time": [-1, 1, 2], **others}).plot(log=log)
    figure.draw_without_rendering()
    for ax in figure.axes[: 1 + len(others)]:
        (crosses,) = [line for line in ax.lines if line.get_label() == "no solution"]
        x, y = crosses.get_transform().transform(crosses.get_xydata()).T
        assert (ax.bbox.x0 < x).all() and (x < ax.bbox.x1).all()
        assert (ax.bbox.y1 < y).all() and (y < figure.bbox.y1).all()


@pytest.mark.parametrize(
    ("grid", "count"),
    [
        ({"w": [1, 2, 4], "x": [1, 3]}, 6),
        ({"w": np.arange(1.0, 9), "x": [1, 3]}, 16),
        ({"w": np.arange(1.0, 21), "x": [1, 3]}, 12),
        (pd.DataFrame({"w": [1, 2, 4, 4], "x": [3, 1, 2, 2]}), 4),
    ],
)
def test_the_legend_of_two_keys_gives_each_curves_own_values(grid, count):
    study = ep.sweep(regulator(), grid)
    figure = study.plot()
    figure.draw_without_rendering()
    legend = legend_of(figure)
    assert len(legend) == len(figure.axes[1].lines) == count
    for line in figure.axes[1].lines:
        w, x = (float(part.split()[2]) for part in legend[look(line)].split(", "))
        assert line.get_ydata()[0] == pytest.approx(-x * regulator_cost(w) / w, rel=1e-2)
    assert figure.legends[0].get_title().get_text() == ("" if count == len(study) else "12 of 40 solutions")
    assert_apart_and_inside(figure.legends[0].texts, figure.bbox)


def test_a_few_values_of_one_key_each_have_a_band_of_the_colour_bar():
    _, family, bar = ep.sweep(regulator(), {"w": [0.25, 3]}).plot().axes
    assert [text.get_text() for text in bar.get_yticklabels()] == ["0.25", "3"]
    bands = bar.collections[-1]
    assert [to_hex(bands.to_rgba(tick)) for tick in bar.get_yticks()] == [look(line)[0] for line in family.lines]
    assert len({look(line) for line in family.lines}) == 2
