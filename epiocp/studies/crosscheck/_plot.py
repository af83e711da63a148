"""The figure of a cross-check: the two methods' solutions, one over the other."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ...results._solution import Solution, solution_data
from ...results.figures._adjoints import COSTATE, Adjoint, with_adjoints
from ...results.figures._curves import Curves, add_keys, clear_own_legends, curve_styles, logarithmic_panels
from ...results.figures._framing import draw_zero_line
from ...results.figures._panels import Sheet, axis_times, grouped, log_scale, read_show
from ...results.figures._style import SKY
from ._gaps import least_control_sizes

# Curves that share a panel each have a colour for the direct method, and black shows over any of those.
_LINE_STYLES = {
    "direct": {"color": SKY, "linewidth": 3.0},
    "indirect": {"color": "black", "linewidth": 1.0, "linestyle": "--"},
}
_TITLE_STYLE = {"fontsize": 10}


def plot_comparison(title: str, solutions: dict[str, Solution], show: Any, *, axes: Any, log: bool) -> Figure:
    """A panel for each item of `show`. `solutions` are by method."""
    by_method = {method: solution_data(solution) for method, solution in solutions.items()}
    direct = by_method["direct"]
    definition = direct.definition
    if show is None:
        costates = [Adjoint(COSTATE, name) for name in grouped(definition.states)]
        show = [*grouped(definition.states + definition.controls), *costates]
    else:
        show = with_adjoints(show, [definition])
    panels = read_show(show, definition, (), direct.expressions)
    compared = [{method: Curves.of(solution, panel) for method, solution in by_method.items()} for panel in panels]
    logarithmic = logarithmic_panels(log, [curves["direct"] for curves in compared])
    control_sizes: dict[Any, float] = dict(zip(definition.controls, least_control_sizes(direct), strict=True))

    sheet = Sheet(len(panels), axes, title)
    for ax, panel, curves, is_log in zip(sheet.axes, panels, compared, logarithmic, strict=True):
        values = _draw(ax, curves, definition.calendar)
        ax.set_title(panel.title, **_TITLE_STYLE)
        if is_log and log_scale(ax, values):
            continue
        least_range = max(curves["direct"].flat_height, control_sizes.get(panel.names[0], 0))
        _widen(ax, values.mean(), least_range / 2)
    sheet.time_axis(definition.model.labels, definition.calendar)
    add_keys(sheet, panels)
    figure = sheet.finish()
    clear_own_legends(sheet)
    return figure


def _draw(ax: Any, by_method: dict[str, Curves], calendar: Any) -> np.ndarray:
    """Returns all the values that were drawn."""
    for method, curves in by_method.items():
        lines = ax.plot(axis_times(curves.t, calendar), curves.values, **_LINE_STYLES[method])
        if method == "direct" and len(lines) > 1:
            for line, style in zip(lines, curve_styles(curves.panel), strict=True):
                line.set(**style)
            ax.plot([], [], label=method, **_LINE_STYLES[method])  # for the legend
        else:
            lines[0].set_label(method)
    if by_method["direct"].has_switching:
        draw_zero_line(ax)
    return np.concatenate([curves.values for curves in by_method.values()])


def _widen(ax: Any, middle: float, half_range: float) -> None:
    """Show at least this range, so that a control or a costate that is 0 but for rounding looks like 0."""
    if half_range:
        ax.update_datalim([(0, middle - half_range), (0, middle + half_range)], updatex=False)
        ax.autoscale_view()
