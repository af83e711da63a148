"""Several trajectories in one figure. Colours tell them apart, and dashes tell apart the curves of each."""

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
from ._panels import Sheet, axis_times, grouped, read_panel, show_items
from ._style import colours

_DASHES = ("-", "--", "-.", ":")
_CURVE_STYLE = {"linewidth": 1.5, "zorder": 3}
_CROWDED_CURVE_STYLE = {"linewidth": 0.8, "zorder": 3}  # where there are more curves than dashes
_DASH_KEY_STYLE = {"color": "black", "linewidth": 1.2}


def plot_overlay(results: Mapping[str, TrajectoryData], show: Any, *, axes: Any, log: bool) -> Figure:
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
    colour_of = dict(zip(results, colours(len(results)), strict=True))
    model_names = {definition.model.name for definition in definitions}
    title = model_names.pop() if len(model_names) == 1 else ""

    sheet = Sheet(len(panels), axes, title)
    no_baseline = np.zeros(0)
    for panel_axes, panel, is_log in zip(sheet.axes, panels, logarithmic, strict=True):
        _draw(panel_axes, panel, colour_of, calendars)
        frame_panel(panel_axes, list(panel.values()), no_baseline, [calendars[name] for name in panel], log=is_log)
    first_calendar = next(iter(calendars.values()))
    sheet.time_axis(definitions[0].model.labels, first_calendar)
    return sheet.finish()


def _curves_by_result(results: Mapping[str, TrajectoryData], title: str | None, item: Any) -> dict[str, Curves]:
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


def _draw(axes: Any, panel: dict[str, Curves], colour_of: dict[str, Any], calendars: dict[str, Any]) -> None:
    dash_by_key: dict[str, str] = {}
    for name, curves in panel.items():
        count = len(curves.panel.keys)
        is_crowded = count > len(_DASHES)
        dashes = ("-",) * count if is_crowded else _DASHES[:count]
        style = _CROWDED_CURVE_STYLE if is_crowded else _CURVE_STYLE
        t = axis_times(curves.t, calendars[name])
        for k, dash in enumerate(dashes):
            label = name if k == 0 else ""
            axes.plot(t, curves.values[:, k], label=label, color=colour_of[name], linestyle=dash, **style)
        if count > 1 and not is_crowded:
            dash_by_key.update(zip(curves.panel.keys, dashes, strict=True))
    for key, dash in dash_by_key.items():
        axes.plot([], [], linestyle=dash, label=key, **_DASH_KEY_STYLE)  # for the legend
