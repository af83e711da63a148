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
from ._adjoints import with_adjoints
from ._close_up import add_close_up
from ._curves import Curves, add_keys, clear_own_legends, curve_styles, logarithmic_panels
from ._framing import frame_panel
from ._panels import Sheet, axis_times, read_show
from ._room import lay_out
from ._style import BLUE, FEW, GREEN, GREY, VERMILION, colours
from ._view import finite, is_dwarfed, vertical_range

_CURVE_STYLE = {"linewidth": 1.7, "zorder": 3}
_CROWDED_CURVE_STYLE = {"linewidth": 1.1, "zorder": 3}  # in a panel with more than a few curves
_DATE_STYLE = {"color": VERMILION, "linewidth": 0.8, "zorder": 2}
_BASELINE_STYLE = {"linestyle": "--", "linewidth": 1.0}
_SAWTOOTH_BASELINE_STYLE = {"linestyle": "-", "linewidth": 0.7}
_MOST_DASHED_JUMPS = 8  # dashes would hide a sawtooth of more
_TALLER_FOR_INSETS = 1.2
_UNDER_CURVES = 2  # as a zorder
_OVER_CURVES = 4


@interruptible()
def plot_trajectory(trajectory: TrajectoryData, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
    """A panel for each item of `show`, or else for each state and control."""
    definition = trajectory.definition
    calendar = definition.calendar
    baseline = _baseline_to_draw(trajectory)
    if isinstance(trajectory, SolutionData):
        show = with_adjoints(show, [definition])
    panels = read_show(show, definition, definition.states + definition.controls, trajectory.expressions)
    all_curves = [Curves.of(trajectory, panel) for panel in panels]
    logarithmic = logarithmic_panels(log, all_curves)
    chosen_dates = axis_times(_chosen_dates(trajectory), calendar)

    sheet = Sheet(len(panels), axes, definition.model.name)
    close_ups = []
    for panel_axes, curves, is_log in zip(sheet.axes, all_curves, logarithmic, strict=True):
        if baseline is None or curves.controls or curves.has_adjoints:
            lines = _draw_curves(panel_axes, curves, calendar, has_baseline=False)
            baseline_values = np.zeros(0)
        else:
            uncontrolled = Curves.of(baseline, curves.panel)
            lines = _draw_curves(panel_axes, curves, calendar, has_baseline=True)
            _draw_baseline(panel_axes, uncontrolled, calendar)
            baseline_values = finite(uncontrolled.values)
        for date in chosen_dates:
            panel_axes.axvline(date, label="chosen dates", **_DATE_STYLE)
        caps = frame_panel(panel_axes, [curves], baseline_values, [calendar], log=is_log)
        if panel_axes.get_yscale() == "linear" and is_dwarfed(finite(curves.values), baseline_values):
            close_ups.append((panel_axes, curves, lines, caps))
    sheet.time_axis(definition.model.labels, calendar)
    add_keys(sheet, panels)
    figure = sheet.finish()
    if close_ups:  # last, since they go where the legends leave room
        if sheet.owns_figure:
            figure.set_figheight(_TALLER_FOR_INSETS * figure.get_figheight())
        lay_out(figure)
        for panel_axes, curves, lines, caps in close_ups:
            _add_close_up(panel_axes, curves, lines, caps)
    clear_own_legends(sheet)
    return figure


def _add_close_up(axes: Any, curves: Curves, lines: list[Any], caps: list[Any]) -> None:
    """Of the controlled curves, with any cap that is near them."""
    levels = finite(*(cap.get_ydata() for cap in caps))
    limits = vertical_range(finite(curves.values), levels, baseline=np.zeros(0))
    add_close_up(axes, caps + lines, limits, dated=curves.result.definition.calendar is not None)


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


def _draw_curves(axes: Any, curves: Curves, calendar: Any, *, has_baseline: bool) -> list[Any]:
    """Returns their lines."""
    count = len(curves.panel.curves)
    if count > 1:
        styles = curve_styles(curves.panel)
    elif curves.controls:
        styles = [{"color": VERMILION, "label": "control"}]
    elif curves.has_adjoints:
        styles = [{"color": GREEN, "label": ""}]
    else:
        styles = [{"color": BLUE, "label": "with control" if has_baseline else ""}]
    shared_style = _CROWDED_CURVE_STYLE if count > FEW else _CURVE_STYLE
    t = axis_times(curves.t, calendar)
    lines = []
    for values, style in zip(curves.values.T, styles, strict=True):
        lines += axes.plot(t, values, **style, **shared_style)
    return lines


def _draw_baseline(axes: Any, baseline: Curves, calendar: Any) -> None:
    """It is drawn on top, so that it shows where control changes nothing, unless the panel is crowded."""
    count = len(baseline.panel.curves)
    is_crowded = count > FEW
    palette = [GREY] * count if count == 1 or is_crowded else colours(count)
    jump_count = (np.diff(baseline.t) == 0).sum()
    line_style = _SAWTOOTH_BASELINE_STYLE if jump_count > _MOST_DASHED_JUMPS else _BASELINE_STYLE
    style = {**line_style, "zorder": _UNDER_CURVES if is_crowded else _OVER_CURVES}
    axes.plot([], [], color=GREY, label="without control", **style)  # for the legend
    t = axis_times(baseline.t, calendar)
    for values, colour in zip(baseline.values.T, palette, strict=True):
        axes.plot(t, values, color=colour, **style)
