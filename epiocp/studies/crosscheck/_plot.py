"""The figure of a cross-check: the two methods' solutions, one over the other."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..._errors import ModelError
from ...results._panels import Panel, Sheet, check_log, grouped, log_scale, read_panel, show_items, when
from ...results._solution import Solution, solution_data
from ...results._style import SKY, VERMILION

_COSTATE = "costate of "
_STYLES = {
    "direct": {"color": SKY, "linewidth": 3.0},
    "indirect": {"color": VERMILION, "linewidth": 1.2, "linestyle": "--"},
}
_ROUNDING = 1e-4  # of the largest costate: one that varies by less is drawn flat


def _read(title: str | None, item: Any, solution: Solution) -> tuple[Panel, bool]:
    """The panel for one item of `show`, and whether it is of the costates of its curves."""
    costate = isinstance(item, str) and item.startswith(_COSTATE)
    panel = read_panel(
        title,
        item.removeprefix(_COSTATE) if costate else item,
        solution_data(solution).definition,
        solution_data(solution).expressions,
    )
    if costate and not set(panel.names) <= set(solution_data(solution).definition.states):
        raise ModelError(f"`show` asks for the {item}, but only a state has a costate.")
    return panel._replace(title=title or _COSTATE * costate + panel.title), costate


def _curves(solution: Solution, panel: Panel, costate: bool) -> pd.DataFrame:
    return solution.costates()[panel.names] if costate else solution.evaluate(np.array(panel.curves, dtype=object))


def plot_comparison(
    title: str, solutions: dict[str, Solution], control_sizes: np.ndarray, show: Any, axes: Any, log: bool
) -> Figure:
    """A panel for each item of `show`. A control is drawn on a scale of at least its size in `control_sizes`."""
    direct = solutions["direct"]
    log = check_log(log)
    definition = solution_data(direct).definition
    calendar = solution_data(direct).definition.calendar
    if show is None:
        show = [*grouped(definition.states + definition.controls), *(_COSTATE + x for x in grouped(definition.states))]
    wanted = [_read(name, item, direct) for name, item in show_items(show)]
    sizes: dict[Any, float] = dict(zip(definition.controls, control_sizes, strict=True))
    only_controls = all(set(panel.names) <= set(sizes) for panel, _ in wanted)
    flat = _ROUNDING * np.abs(direct.costates().to_numpy()).max()
    sheet = Sheet(len(wanted), axes, title)
    for ax, (panel, costate) in zip(sheet.axes, wanted, strict=True):
        frames = {method: _curves(solution, panel, costate) for method, solution in solutions.items()}
        for method, frame in frames.items():
            ax.plot(when(frame.index, calendar), frame.to_numpy(), **_STYLES[method])[0].set_label(method)
        ax.set_title(panel.title, fontsize=10)
        values = np.concatenate([frame.to_numpy() for frame in frames.values()])
        if log and (only_controls or not set(panel.names) <= set(sizes)) and log_scale(ax, values):
            continue
        # A control or a costate that is 0 but for rounding must look like 0.
        if least := flat if costate else sizes.get(panel.names[0], 0) / 2:
            ax.update_datalim([(0, values.mean() - least), (0, values.mean() + least)], updatex=False)
            ax.autoscale_view()
    sheet.time_axis(definition.model.labels, calendar)
    return sheet.finish()
