"""What the figure of a solution shows."""

import numpy as np
import pytest
from hard_cases import sir

import epiocp as ep


def by_title(figure):
    return {axes.get_title().partition(" ")[0]: axes for axes in figure.axes}


def line(axes, label):
    return next(item for item in axes.lines if item.get_label() == label)


def drawn(axes):
    return [item.get_xydata() for item in axes.lines if len(item.get_xdata()) > 2]


@pytest.fixture(scope="module")
def weekly():
    return sir(hold=7).solve()


def test_states_are_drawn_with_and_without_control_under_their_cap(weekly):
    panels = by_title(weekly.plot())
    assert list(panels) == ["S", "I", "R", "u"]
    controlled, uncontrolled, cap = (points[:, 1] for points in drawn(panels["I"]))
    assert controlled.max() == pytest.approx(50_000, rel=1e-3) and set(cap) == {50_000}
    # The peak of an SIR epidemic, from its first integral.
    assert uncontrolled.max() == pytest.approx(1e6 - 5e5 * (1 + np.log(999_000 / 5e5)), rel=1e-3)
    assert panels["I"].get_ylim()[1] > uncontrolled.max()


def test_a_held_control_is_steps_between_its_bounds(weekly):
    panel = by_title(weekly.plot())["u"]
    steps = np.diff(line(panel, "control").get_xydata(), axis=0)
    assert ((steps[:, 0] == 0) | (np.abs(steps[:, 1]) < 1e-12)).all()
    assert [item.get_ydata()[0] for item in panel.lines if item.get_label() == "bounds"] == [0, 0.6]
    assert panel.get_ylim()[1] > 0.6


def test_the_legend_fits_the_figure(weekly):
    figure = weekly.plot()
    figure.draw_without_rendering()
    box = figure.legends[0].get_window_extent()
    assert len(figure.legends[0].texts) == 5 and 0 <= box.x0 < box.x1 <= figure.bbox.x1


def test_an_impulse_is_a_vertical_jump():
    solution = ep.load("sqeiar_impulsive").solve()
    for points in drawn(by_title(solution.plot())["E"]):
        before, after = points[points[:, 0] == 3, 1]
        assert after == pytest.approx(1.15 * before, rel=1e-8)


def test_a_far_bound_goes_in_the_title_and_does_not_flatten_the_control():
    panel = by_title(ep.load("seiqrs").solve().plot())["q"]
    assert panel.get_title() == "q  (≤ 1)"
    assert panel.get_ylim()[1] < 1.2 * line(panel, "control").get_ydata().max()


def test_rounding_is_not_magnified():
    model = ep.Model()
    x, y = model.states(x=5, y=0)
    u = model.control("u")
    model.equations(x=u, y=0)
    panels = by_title(ep.Problem(model, running_cost=x + u, final_time=1).solve().plot())
    assert np.ptp(panels["x"].get_ylim()) > 0.1 and np.ptp(panels["y"].get_ylim()) > 0
    assert panels["u"].get_ylim() == pytest.approx((-0.05, 1.05), abs=1e-3)


def test_a_control_that_hovers_at_its_bound_is_drawn_at_rest():
    assert by_title(ep.load("seir_unreported").solve().plot())["u"].get_ylim()[1] > 0.009


@pytest.mark.parametrize("size", [3, 16])
def test_a_group_shares_a_panel_with_a_key_to_its_colours(size):
    model = ep.Model(r"$\oops$")
    (I,) = model.compartments(I=np.arange(1.0, size + 1))
    v = model.control("v", size=size)
    model.flow(I, None, v * I)
    figure = ep.Problem(model, running_cost=(I + v**2).sum(), final_time=1).solve().plot()
    figure.draw_without_rendering()
    panel, labels = by_title(figure)["I"], [text.get_text() for text in figure.legends[0].texts]
    assert len(drawn(panel)) == 2 * size and "without control" in labels
    assert len({str(item.get_color()) for item in panel.lines[:size]}) == size
    assert "group 2" in labels if size == 3 else figure.axes[-1].get_ylabel() == "group"


@pytest.mark.parametrize(("top", "label"), [(2e-4, "0.00005"), (1, "1"), (1e6, "1,000,000"), (8e6, "8M"), (4e9, "4bn")])
def test_an_axis_has_one_unit(top, label):
    model = ep.Model()
    model.states(x=0)
    model.equations(x=top)
    figure = ep.Problem(model, final_time=1).simulate().plot()
    figure.draw_without_rendering()
    labels = [text.get_text() for text in figure.axes[0].get_yticklabels()]
    assert label in labels and len({text.strip("−0123456789.,") for text in labels if text != "0"}) == 1
