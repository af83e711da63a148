"""The figure of a comparison of strategies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...modeling._definition import Definition
from ...results._solution_data import SolutionData
from ...results.figures._labels import label
from ...results.figures._panels import Panel, Sheet, axis_times, check_log, log_scale, read_show, time_axis, time_label
from ...results.figures._style import GREY, PALETTE, Ticks, colours

_MOST_BARS = 32
_MOST_TICKS = 5

_PANEL_WIDTH_INCHES = 3.8
_LEAST_HEIGHT_INCHES = 3.0
_BAR_INCHES = 0.2
_AXIS_INCHES = 0.8  # under the bars
_NAMES_INCHES = 0.6  # beside the bars

_BAR_THICKNESS = 0.7  # of the distance between two bars
_LINE_WIDTH = 1.4
_FRONTIER_STYLE = {"color": "black", "linewidth": 0.9, "label": "efficient frontier"}
_NAME_STYLE = {"xytext": (-5, 5), "textcoords": "offset points", "ha": "right", "fontsize": 8}
_NAME_SIZE = [0.2, 0.05]  # the shares of the plane's width and height that a name covers
_PLANE_MARGINS = (0.15, 0.1)


def plot_strategies(
    title: str, frame: pd.DataFrame, solutions: dict[str, SolutionData | None], show: Any, *, axes: Any, log: bool
) -> Figure:
    """The costs, the cost-effectiveness plane if any strategy is ranked, then a panel for each item of `show`."""
    solved = {name: solution for name, solution in solutions.items() if solution is not None}
    definition = next((solution.definition for solution in solved.values()), None)
    labels = {} if definition is None else definition.model.labels
    maximize = definition is not None and definition.maximize
    panels = [] if show is None or definition is None else read_show(show, definition, ())
    log = check_log(log)
    colour_of = _colours(frame)

    is_ranked = (frame.dominance != "").any()
    summary_count = 2 if is_ranked else 1
    sheet = Sheet(summary_count + len(panels), axes, title)
    bars_height = _BAR_INCHES * min(len(frame), _MOST_BARS) + _AXIS_INCHES
    sheet.resize(_PANEL_WIDTH_INCHES, max(_LEAST_HEIGHT_INCHES, bars_height), extra=_NAMES_INCHES)
    for ax in sheet.axes[:summary_count]:
        ax.xaxis.set_major_formatter(Ticks())
        ax.locator_params("x", nbins=_MOST_TICKS)

    _draw_costs(sheet.axes[0], frame, colour_of, labels, maximize=maximize)
    if is_ranked:
        _draw_plane(sheet.axes[1], frame, colour_of, labels)
    if definition is not None:
        for ax, panel in zip(sheet.axes[summary_count:], panels, strict=True):
            _draw_over_time(ax, panel, definition, solved, colour_of, log=log)
    return sheet.finish()


def _colours(frame: pd.DataFrame) -> dict[str, Any]:
    """By strategy."""
    others = frame.iloc[1:]
    if len(others) > len(PALETTE):  # the colours are then a scale, which should follow the cost
        others = others.sort_values("cost")
    return {"none": GREY} | dict(zip(others.index, colours(len(others)), strict=True))


def _strategy_label(strategy: str, labels: Mapping[str, str]) -> str:
    """A strategy is named after its controls."""
    return " + ".join(label(name.strip(), labels) for name in strategy.split("+"))


def _draw_costs(
    ax: Any, frame: pd.DataFrame, colour_of: dict[str, Any], labels: Mapping[str, str], *, maximize: bool
) -> None:
    """A bar for each strategy, with the best on top."""
    shown = frame.sort_values("cost", kind="stable", ascending=not maximize).head(_MOST_BARS)
    places = range(len(shown))
    ax.barh(places, shown.cost.fillna(0), color=[colour_of[name] for name in shown.index], height=_BAR_THICKNESS)
    names = []
    for strategy, status in shown.status.items():
        name = _strategy_label(strategy, labels)
        names.append(name if status == "optimal" else f"{name} ({status})")
    ax.set_yticks(places, names)
    ax.invert_yaxis()
    ax.grid(visible=False, axis="y")
    title = "optimal objective" if maximize else "optimal cost"
    ax.set_xlabel(title if len(shown) == len(frame) else f"{title}, the best {len(shown)}")


def _draw_plane(ax: Any, frame: pd.DataFrame, colour_of: dict[str, Any], labels: Mapping[str, str]) -> None:
    """Spending against infections averted, with the efficient frontier."""
    frontier = frame[frame.dominance == "efficient"].sort_values("spending")
    ax.plot(frontier.infections_averted, frontier.spending, **_FRONTIER_STYLE)
    for strategy, row in frame[frame.dominance != ""].iterrows():
        fill = "full" if row.dominance == "efficient" else "none"
        style = {"color": colour_of[strategy], "fillstyle": fill, "markeredgewidth": _LINE_WIDTH}
        ax.plot(row.infections_averted, row.spending, "o", **style)
    if frame.dominance.isin(["strong", "extended"]).any():
        ax.plot([], [], "o", color="black", fillstyle="none", label="dominated")
    _name_frontier(ax, frame, frontier, labels)
    ax.margins(*_PLANE_MARGINS)
    ax.set(xlabel="infections averted", ylabel="spending")


def _name_frontier(ax: Any, frame: pd.DataFrame, frontier: pd.DataFrame, labels: Mapping[str, str]) -> None:
    """A name that would land on the one before is left out. The colours still tell the strategies apart."""
    coordinates = ["infections_averted", "spending"]
    extent = frame[coordinates].max() - frame[coordinates].min()
    name_size = _NAME_SIZE * extent
    last_named = None
    for strategy, position in frontier[coordinates].iterrows():
        if last_named is None or ((position - last_named).abs() > name_size).any():
            ax.annotate(_strategy_label(strategy, labels), tuple(position), **_NAME_STYLE)
            last_named = position


def _draw_over_time(
    ax: Any,
    panel: Panel,
    definition: Definition,
    solved: dict[str, SolutionData],
    colour_of: dict[str, Any],
    *,
    log: bool,
) -> None:
    drawn = []
    for strategy, solution in solved.items():
        frame = solution.frame_of(panel.curves)
        style = {"linestyle": "--" if strategy == "none" else "-", "color": colour_of[strategy]}
        ax.plot(axis_times(frame.index, definition.calendar), frame.to_numpy(), linewidth=_LINE_WIDTH, **style)
        drawn.append(frame.to_numpy())
    only_controls = set(panel.names) <= set(definition.controls)
    if log and not only_controls:
        log_scale(ax, np.concatenate(drawn))
    ax.set(xlabel=time_label(definition.model.labels, definition.calendar), ylabel=panel.title)
    time_axis(ax, definition.calendar)
