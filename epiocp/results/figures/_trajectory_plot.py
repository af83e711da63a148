"""The figure of one trajectory. That of a solution also shows its baseline, and the dates that the solver chose."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._interrupts import interruptible
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._graph import symbols
from .._solution_data import SolutionData
from .._trajectory_data import TrajectoryData
from ._curves import Curves, add_keys, has_colour_bar, logarithmic_panels
from ._framing import frame_panel
from ._panels import Sheet, axis_times, read_show
from ._style import BLUE, GREY, PALETTE, VERMILION, colours
from ._view import finite

_CURVE_STYLE = {"linewidth": 1.7, "zorder": 3}
_CROWDED_CURVE_STYLE = {"linewidth": 1.1, "zorder": 3}  # in a panel with more curves than the palette has colours
_DATE_STYLE = {"color": VERMILION, "linewidth": 0.8, "zorder": 2}
_BASELINE_STYLE = {"linestyle": "--", "linewidth": 1.0}
_SAWTOOTH_BASELINE_STYLE = {"linestyle": "-", "linewidth": 0.7}
_MOST_DASHED_JUMPS = 8  # dashes would hide a sawtooth of more
_UNDER_CURVES = 2  # as a zorder
_OVER_CURVES = 4


@interruptible()
def plot_trajectory(trajectory: TrajectoryData, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
    """A panel for each item of `show`, or else for each state and control."""
    definition = trajectory.definition
    calendar = definition.calendar
    baseline = _baseline_to_draw(trajectory)
    panels = read_show(show, definition, definition.states + definition.controls, trajectory.expressions)
    all_curves = [Curves.of(trajectory, panel) for panel in panels]
    logarithmic = logarithmic_panels(log, all_curves)
    chosen_dates = axis_times(_chosen_dates(trajectory), calendar)

    sheet = Sheet(len(panels), axes, definition.model.name)
    for panel_axes, curves, is_log in zip(sheet.axes, all_curves, logarithmic, strict=True):
        if baseline is None or curves.controls:
            _draw_curves(panel_axes, curves, calendar, has_baseline=False)
            baseline_values = np.zeros(0)
        else:
            uncontrolled = Curves.of(baseline, curves.panel)
            _draw_curves(panel_axes, curves, calendar, has_baseline=True)
            _draw_baseline(panel_axes, uncontrolled, calendar)
            baseline_values = finite(uncontrolled.values)
        for date in chosen_dates:
            panel_axes.axvline(date, label="chosen dates", **_DATE_STYLE)
        frame_panel(panel_axes, [curves], baseline_values, [calendar], log=is_log)
    sheet.time_axis(definition.model.labels, calendar)
    add_keys(sheet, panels)
    return sheet.finish()


def _baseline_to_draw(trajectory: TrajectoryData) -> TrajectoryData | None:
    if isinstance(trajectory, SolutionData) and trajectory.has_interventions:
        return trajectory.baseline_if_defined()
    return None


def _chosen_dates(trajectory: TrajectoryData) -> np.ndarray:
    """The dates within the horizon that the solver chose, which no control's panel shows."""
    definition = trajectory.definition
    dates = [date for date_list in definition.dates for date in date_list]
    free = [date for date in dates if any(symbol.name in definition.free for symbol in symbols([date]))]
    times = np.unique(finite(*evaluate(free, trajectory.values)))
    return times[(times >= definition.start_time) & (times <= trajectory.final_time)]


def _draw_curves(axes: Any, curves: Curves, calendar: Any, *, has_baseline: bool) -> None:
    count = len(curves.panel.curves)
    if count > 1:
        palette = colours(count)
        keys = [""] * count if has_colour_bar(curves.panel) else curves.panel.keys
    elif curves.controls:
        palette = [VERMILION]
        keys = ["control"]
    else:
        palette = [BLUE]
        keys = ["with control" if has_baseline else ""]
    style = _CROWDED_CURVE_STYLE if count > len(PALETTE) else _CURVE_STYLE
    t = axis_times(curves.t, calendar)
    for values, colour, key in zip(curves.values.T, palette, keys, strict=True):
        axes.plot(t, values, color=colour, label=key, **style)


def _draw_baseline(axes: Any, baseline: Curves, calendar: Any) -> None:
    """It is drawn on top, so that it shows where control changes nothing, unless the panel is crowded."""
    count = len(baseline.panel.curves)
    is_crowded = count > len(PALETTE)
    palette = [GREY] * count if count == 1 or is_crowded else colours(count)
    jump_count = (np.diff(baseline.t) == 0).sum()
    line_style = _SAWTOOTH_BASELINE_STYLE if jump_count > _MOST_DASHED_JUMPS else _BASELINE_STYLE
    style = {**line_style, "zorder": _UNDER_CURVES if is_crowded else _OVER_CURVES}
    axes.plot([], [], color=GREY, label="without control", **style)  # for the legend
    t = axis_times(baseline.t, calendar)
    for values, colour in zip(baseline.values.T, palette, strict=True):
        axes.plot(t, values, color=colour, **style)
