"""The figure of a cross-check: the two methods' solutions, one over the other."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..._errors import ModelError
from ...results._solution import Solution, solution_data
from ...results._solution_data import SolutionData
from ...results.figures._panels import Panel, Sheet, axis_times, check_log, grouped, log_scale, read_panel, show_items
from ...results.figures._style import SKY, VERMILION
from ._gaps import least_control_sizes

_COSTATE_PREFIX = "costate of "
_LINE_STYLES = {
    "direct": {"color": SKY, "linewidth": 3.0},
    "indirect": {"color": VERMILION, "linewidth": 1.2, "linestyle": "--"},
}
_TITLE_STYLE = {"fontsize": 10}
_FLAT_COSTATE = 1e-4  # of the largest costate: one that varies by less is drawn flat


class _ComparedPanel(NamedTuple):
    panel: Panel
    of_costates: bool  # whether it shows the costates of its curves


def plot_comparison(title: str, solutions: dict[str, Solution], show: Any, *, axes: Any, log: bool) -> Figure:
    """A panel for each item of `show`. `solutions` are by method."""
    log = check_log(log)
    direct = solution_data(solutions["direct"])
    definition = direct.definition
    if show is None:
        costates = [_COSTATE_PREFIX + name for name in grouped(definition.states)]
        show = [*grouped(definition.states + definition.controls), *costates]
    panels = [_read_item(panel_title, item, direct) for panel_title, item in show_items(show)]

    control_sizes: dict[Any, float] = dict(zip(definition.controls, least_control_sizes(direct), strict=True))
    shows_controls = [set(panel.names) <= set(definition.controls) for panel, _ in panels]
    flat_costate = _FLAT_COSTATE * np.abs(solutions["direct"].costates().to_numpy()).max()

    sheet = Sheet(len(panels), axes, title)
    for ax, compared, of_controls in zip(sheet.axes, panels, shows_controls, strict=True):
        values = _draw(ax, compared, solutions, definition.calendar)
        # Controls reach 0, so they stay linear unless the figure has nothing else.
        wants_log = log and (not of_controls or all(shows_controls))
        if wants_log and log_scale(ax, values):
            continue
        control_size = control_sizes.get(compared.panel.names[0], 0)
        _widen(ax, values.mean(), flat_costate if compared.of_costates else control_size / 2)
    sheet.time_axis(definition.model.labels, definition.calendar)
    return sheet.finish()


def _read_item(title: str | None, item: Any, solution: SolutionData) -> _ComparedPanel:
    """The panel for one item of `show`."""
    if not (isinstance(item, str) and item.startswith(_COSTATE_PREFIX)):
        return _ComparedPanel(read_panel(title, item, solution.definition, solution.expressions), of_costates=False)
    panel = read_panel(title, item.removeprefix(_COSTATE_PREFIX), solution.definition, solution.expressions)
    if not set(panel.names) <= set(solution.definition.states):
        raise ModelError(f"`show` asks for the {item}, but only a state has a costate.")
    return _ComparedPanel(panel._replace(title=title or _COSTATE_PREFIX + panel.title), of_costates=True)


def _draw(ax: Any, compared: _ComparedPanel, solutions: dict[str, Solution], calendar: Any) -> np.ndarray:
    """Returns all the values that were drawn."""
    panel = compared.panel
    drawn = []
    for method, solution in solutions.items():
        if compared.of_costates:
            frame = solution.costates()[panel.names]
        else:
            frame = solution.evaluate(np.array(panel.curves, dtype=object))
        lines = ax.plot(axis_times(frame.index, calendar), frame.to_numpy(), **_LINE_STYLES[method])
        lines[0].set_label(method)
        drawn.append(frame.to_numpy())
    ax.set_title(panel.title, **_TITLE_STYLE)
    return np.concatenate(drawn)


def _widen(ax: Any, middle: float, half_range: float) -> None:
    """Show at least this range, so that a control or a costate that is 0 but for rounding looks like 0."""
    if half_range:
        ax.update_datalim([(0, middle - half_range), (0, middle + half_range)], updatex=False)
        ax.autoscale_view()
