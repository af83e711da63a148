"""Several trajectories in one figure. Each has a line of its own, the same in every panel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..._errors import ModelError
from .._trajectory_data import TrajectoryData
from ._curves import Curves, logarithmic_panels
from ._framing import frame_panel
from ._overlaid import Run, draw_runs
from ._panels import Sheet, axis_times, grouped, read_panel, show_items
from ._style import distinct_styles, plain


def plot_overlay(results: Mapping[Any, TrajectoryData], show: Any, *, axes: Any, log: bool) -> Figure:
    """`results` are under their names for the legend. Their models may differ, so symbols are matched by name."""
    results = {name: replace(result, by_name=True) for name, result in results.items()}
    definitions = [result.definition for result in results.values()]
    if show is None:
        states = [name for definition in definitions for name in definition.states]
        controls = [name for definition in definitions for name in definition.controls]
        show = list(grouped(states + controls))
    panels = [_curves_by_result(results, title, item) for title, item in show_items(show)]
    first_of_each = [next(iter(panel.values())) for panel in panels]
    logarithmic = logarithmic_panels(log, first_of_each)

    calendars = {name: result.definition.calendar for name, result in results.items()}
    if any(calendar is None for calendar in calendars.values()):  # dates and plain times cannot share an axis
        calendars = dict.fromkeys(results)
    styles = dict(zip(results, distinct_styles(len(results)), strict=True))
    model_names = {definition.model.name for definition in definitions}
    title = model_names.pop() if len(model_names) == 1 else ""

    sheet = Sheet(len(panels), axes, title)
    draw_runs(sheet.axes, [_runs(panel, styles, calendars) for panel in panels])
    no_baseline = np.zeros(0)
    for panel_axes, panel, is_log in zip(sheet.axes, panels, logarithmic, strict=True):
        frame_panel(panel_axes, list(panel.values()), no_baseline, [calendars[name] for name in panel], log=is_log)
    first_calendar = next(iter(calendars.values()))
    sheet.time_axis(definitions[0].model.labels, first_calendar)
    return sheet.finish()


def _curves_by_result(results: Mapping[Any, TrajectoryData], title: str | None, item: Any) -> dict[str, Curves]:
    """One item of `show`, in each result whose model has it. It is an error only if none has."""
    curves = {}
    errors = []
    for name, result in results.items():
        try:
            panel = read_panel(title, item, result.definition, result.expressions)
        except ModelError as error:
            errors.append(error)
        else:
            curves[name] = Curves.of(result, panel)
    if not curves:
        raise errors[0]
    return curves


def _runs(panel: dict[str, Curves], styles: dict[str, Any], calendars: dict[str, Any]) -> list[Run]:
    return [
        Run(plain(name), styles[name], axis_times(curves.t, calendars[name]), curves.values, curves.panel.keys)
        for name, curves in panel.items()
    ]
