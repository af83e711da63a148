"""The figure of a sweep: the optimal cost over the grid, and the family of optimal controls.

The cost (`_cost_plot.py`) is a curve if one key of the grid varies, a heat map if two do, and a scatter against each
key if more do. The family (`_family.py`) has a colour bar if one key varies, and otherwise a legend. Only a cloud of
points that is too large for a legend is coloured by its cost.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...modeling._definition import Definition
from ...results._solution_data import SolutionData
from ...results.figures._log_ticks import log_ticks
from ...results.figures._panels import Sheet, check_log, read_show
from ...results.figures._style import TICK_FONT_SIZE, Ticks
from .._courses import Course, draw_courses, finish
from ..running._solver import Values
from ._cost_plot import Costs, draw_cost_curve, draw_heat_map
from ._family import MOST_NAMED, ColourScale, Styles, by_two_keys, on_scale, one_by_one, scale_of_key, smooth_scale
from ._grid_axis import GridAxis, is_lattice, varied_axes

_PANEL_INCHES = (3.7, 3)
_TITLE_STYLE = {"fontsize": 10}
_FAMILY_STYLE = {"linewidth": 1.2}
_BAR_ASPECT = 25  # for each row of panels
_BAR_PAD = 0.02


def plot_sweep(
    definition: Definition,
    points: list[Values],
    solutions: list[SolutionData | None],
    show: Any,
    *,
    axes: Any,
    log: bool,
) -> Figure:
    """The cost over the grid, then a panel for each item of `show`, which is by default the controls."""
    log = check_log(log)
    varied = varied_axes(definition, points)
    costs = Costs.of(definition, solutions)
    solved = {point: solution for point, solution in enumerate(solutions) if solution is not None}
    solved_points = np.array(list(solved))
    panels = []
    if solved and (show is not None or definition.controls):
        panels = read_show(show, definition, definition.controls)

    is_heat_map = len(varied) == 2
    cost_panel_count = 1 if is_heat_map else len(varied)
    sheet = Sheet(cost_panel_count + len(panels), axes, definition.model.name)
    row_count = sheet.resize(*_PANEL_INCHES, extra=1)

    if is_heat_map:
        heat_map = draw_heat_map(sheet.axes[0], varied[0], varied[1], costs)
        sheet.axes[0].set_title(costs.title, **_TITLE_STYLE)
    else:
        for ax, axis in zip(sheet.axes, varied, strict=False):
            draw_cost_curve(ax, axis, costs, is_only_key=len(varied) == 1, log=log)
    if not solved:
        return sheet.finish()

    cost_scale = smooth_scale(costs.as_axis(log=log), solved_points)
    styles, family_scale = _family(varied, solved_points, cost_scale)
    if panels and family_scale is not None:
        _add_colour_bar(sheet.axes, family_scale, family_scale.axis.title, row_count)
    elif is_heat_map:
        # The heat map's title names this bar. A label of its own would seem to be the next panel's.
        _add_colour_bar(sheet.axes[:1], cost_scale, "", row_count=1)
    if is_heat_map:
        heat_map.set(cmap=cost_scale.colours.cmap, norm=cost_scale.colours.norm)
    if not panels:
        return sheet.finish()

    courses = [Course(solved[point], style | _FAMILY_STYLE) for point, style in styles.items()]
    time_axes = sheet.axes[cost_panel_count:]
    titles = draw_courses(time_axes, panels, courses, most_members=1, log=log)
    for ax, title in zip(time_axes, titles, strict=True):
        ax.set_title(title, **_TITLE_STYLE)
    handles = [Line2D([], [], **course.style) for course in courses if "label" in course.style]
    legend_title = f"{len(courses)} of {len(solved):,} solutions" if len(courses) < len(solved) else None
    return finish(sheet, handles, legend_title)


def _family(varied: list[GridAxis], solved: np.ndarray, cost_scale: ColourScale) -> tuple[Styles, ColourScale | None]:
    """The styles of the points that are drawn, and the scale that explains them if they have no labels."""
    if len(varied) == 1:
        scale = scale_of_key(varied[0], solved)
        return on_scale(scale, solved), scale
    on_lattice = by_two_keys(varied, solved) if len(varied) == 2 and is_lattice(*varied) else {}
    if len(solved) <= MOST_NAMED and len(on_lattice) < len(solved):  # which would leave some out for no need
        return one_by_one(varied, solved), None
    if on_lattice:
        return on_lattice, None
    return on_scale(cost_scale, solved), cost_scale


def _add_colour_bar(axes: list[Any], scale: ColourScale, title: str, row_count: int) -> None:
    axis = scale.axis
    aspect = _BAR_ASPECT * row_count
    bar = axes[0].figure.colorbar(scale.colours, ax=axes, label=title, aspect=aspect, pad=_BAR_PAD)
    bar.ax.tick_params(which="both", labelsize=TICK_FONT_SIZE)
    if scale.levels is not None:
        bar.set_ticks(range(len(scale.levels)), labels=[axis.text_at(level) for level in scale.levels])
        bar.minorticks_off()
    elif axis.ticks:
        bar.set_ticks(list(axis.ticks), labels=list(axis.ticks.values()))
    elif axis.log:
        log_ticks(bar.ax.yaxis, bar.ax.get_ylim())
    else:
        bar.ax.yaxis.set_major_formatter(Ticks())
