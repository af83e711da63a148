"""Lines that stand for unordered things can be told apart, by the colour-blind too."""

import itertools

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import epiocp as ep
from epiocp.results.figures._style import GREY, PALETTE, distinct_styles

XYZ_FROM_RGB = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
# Projections of linear RGB onto what is seen without the red, or the green, cones.
SIGHTS = {
    "full": np.eye(3),
    "protanopia": np.array([[0.1124, 0.8876, 0], [0.1124, 0.8876, 0], [0.004, -0.004, 1]]),
    "deuteranopia": np.array([[0.2928, 0.7072, 0], [0.2928, 0.7072, 0], [-0.0223, 0.0223, 1]]),
}
CLEARLY_DIFFERENT = 15  # a distance in CIELAB, where about 2 is just noticeable


def lab(colour, sight):
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    x, y, z = np.cbrt(XYZ_FROM_RGB @ np.clip(sight @ linear, 0, 1) / XYZ_FROM_RGB.sum(axis=1))
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def assert_distinct(looks):
    """Each look is a colour, and whatever else there is to see."""
    for (colour, *rest), (other_colour, *other_rest) in itertools.combinations(looks, 2):
        if rest == other_rest:
            for sight in SIGHTS.values():
                assert np.linalg.norm(lab(colour, sight) - lab(other_colour, sight)) > CLEARLY_DIFFERENT


def look(line):
    return line.get_color(), line._unscaled_dash_pattern, line.get_marker()


def decay():
    model = ep.Model()
    (rate,) = model.parameters(rate=1)
    states = model.compartments(A=7, B=6, C=5, D=4, F=3, G=2, H=1)
    for state in states:
        model.flow(state, None, rate * state)
    return ep.Problem(model, final_time=1)


@pytest.fixture(scope="module")
def run():
    return decay().simulate()


@pytest.mark.parametrize("count", [0, 1, 6, 7, 16, 64, 100])
def test_any_number_of_styles_differ(count):
    styles = distinct_styles(count)
    assert len(styles) == count
    assert_distinct([(style["color"], style["linestyle"]) for style in styles])
    assert not {"--", "-."} & {style["linestyle"] for style in styles}


def test_ten_results_differ_by_colour_alone_and_from_our_own_lines(run):
    lines = ep.plot({f"plan {k}": run for k in range(10)}, "A").axes[0].lines
    assert not any(line.is_dashed() for line in lines)
    assert_distinct([(line.get_color(),) for line in lines])
    for colour in PALETTE[6:]:
        assert_distinct([(colour,), (GREY,), ("black",)])


def test_a_legend_in_the_users_axes_shows_each_pattern_whole(run):
    axes = Figure().subplots()
    ep.plot({f"plan {k}": run for k in range(32)}, "A", axes=axes)
    assert axes.get_legend().get_window_extent().height <= axes.bbox.height
    for handle in axes.get_legend().legend_handles:
        _, pattern = handle._dash_pattern
        assert sum(pattern or []) < np.ptp(handle.get_xdata())


def test_the_curves_of_a_bifurcation_diagram_differ():
    model = ep.Model()
    S, I = model.compartments(S=0.9, I=0.1)
    (beta,) = model.parameters(beta=2)
    model.flow(S, I, beta * S * I)
    model.flow(I, S, I)
    model.infected(I)
    figure = ep.bifurcation(model, "beta", (0.5, 2)).plot([[k * I for k in range(1, 13)]])
    stable = [line for line in figure.legends[0].legend_handles if line.get_label().endswith(", stable")]
    assert len(stable) == 12
    assert_distinct(map(look, stable))


@pytest.mark.parametrize(("count", "show"), [(8, "A"), (16, "A"), (3, "ABCD"), (8, "AB"), (2, "ABCDFGH")])
def test_every_curve_of_named_results_has_its_own_look(run, count, show):
    figure = ep.plot({f"plan {k}": run for k in range(count)}, [list(show)])
    curves = [line for line in figure.axes[0].lines if len(line.get_xdata())]
    assert len(curves) == count * len(show)
    assert_distinct(map(look, curves))
    assert_distinct(map(look, figure.legends[0].legend_handles))


def test_panels_with_different_curves_explain_their_own_dashes(run):
    figure = ep.plot({"one": run, "two": run}, [["A", "B"], ["B", "C"]])
    assert [[text.get_text() for text in ax.get_legend().texts] for ax in figure.axes] == [["A", "B"], ["B", "C"]]
    assert [text.get_text() for text in figure.legends[0].texts] == ["one", "two"]


def test_the_medians_of_many_named_curves_differ():
    figure = ep.ensemble(decay(), {"rate": [1, 2]}).plot([list("ABCDFGH")])
    assert_distinct(look(line) for line in figure.axes[0].lines if len(line.get_xdata()))


@pytest.mark.parametrize(("count", "name"), [(64, "plan"), (9, "a rather long name for a plan"), (7, "wide " * 25)])
def test_a_long_legend_fits_and_shows_each_pattern_whole(run, count, name):
    figure = ep.plot({f"{name} {k}": run for k in range(count)}, "A")
    figure.draw_without_rendering()
    (legend,) = figure.legends
    box = legend.get_window_extent()
    assert box.x0 >= 0 and box.x1 <= figure.bbox.x1 and box.y0 >= 0
    assert box.y1 <= figure.axes[0].get_tightbbox().y0
    assert figure.axes[0].bbox.height > 1.5 * figure.dpi
    for handle in legend.legend_handles:
        _, pattern = handle._dash_pattern
        assert sum(pattern or []) < np.ptp(handle.get_xdata())
