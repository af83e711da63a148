"""The figure of a comparison of strategies."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...modeling._expression import Expr
from ...results._labels import label
from ...results._panels import Panel, Sheet, check_log, log_scale, read_show, time_axis, time_label, when
from ...results._solution import Solution, solution_data
from ...results._style import GREY, PALETTE, Ticks, colours

_MOST_BARS = 32


def _title(strategy: str, labels: Mapping[str, str]) -> str:
    """A strategy is named after its controls."""
    return " + ".join(label(name.strip(), labels) for name in strategy.split("+"))


def _costs(axes: Any, frame: pd.DataFrame, colour: dict[str, Any], labels: Mapping[str, str], maximize: bool) -> None:
    shown = frame.sort_values("cost", kind="stable", ascending=not maximize).head(_MOST_BARS)
    axes.barh(range(len(shown)), shown.cost.fillna(0), color=[colour[name] for name in shown.index], height=0.7)
    ticks = [_title(name, labels) + f" ({status})" * (status != "optimal") for name, status in shown.status.items()]
    axes.set_yticks(range(len(shown)), ticks)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    part = f", the best {len(shown)}" * (len(shown) < len(frame))
    axes.set_xlabel(f"optimal {'objective' if maximize else 'cost'}{part}")


def _plane(axes: Any, frame: pd.DataFrame, colour: dict[str, Any], labels: Mapping[str, str]) -> None:
    frontier = frame[frame.dominance == "efficient"].sort_values("spending")
    axes.plot(frontier.infections_averted, frontier.spending, color="black", linewidth=0.9, label="efficient frontier")
    for name, row in frame[frame.dominance != ""].iterrows():
        style = {"fillstyle": "full" if row.dominance == "efficient" else "none", "markeredgewidth": 1.4}
        axes.plot(row.infections_averted, row.spending, "o", color=colour[name], **style)
    if frame.dominance.isin(["strong", "extended"]).any():
        axes.plot([], [], "o", color="black", fillstyle="none", label="dominated")
    # A label that would land on the one before is left out; the colours still tell them apart.
    size = frame[["infections_averted", "spending"]].agg(lambda column: column.max() - column.min())
    last = None
    for name, row in frontier[size.index].iterrows():
        if last is None or ((row - last).abs() > [0.2, 0.05] * size).any():
            offset = {"xytext": (-5, 5), "textcoords": "offset points", "ha": "right", "fontsize": 8}
            axes.annotate(_title(name, labels), (row.infections_averted, row.spending), **offset)
            last = row
    axes.margins(0.15, 0.1)
    axes.set(xlabel="infections averted", ylabel="spending")


def _over_time(axes: Any, panel: Panel, solved: dict[str, Solution], colour: dict[str, Any], log: bool) -> None:
    definition = solution_data(next(iter(solved.values()))).definition
    drawn = []
    for name, solution in solved.items():
        frame = solution.evaluate(np.array(panel.curves, dtype=object))
        drawn.append(frame.to_numpy())
        style = {"linestyle": "--" if name == "none" else "-", "color": colour[name], "linewidth": 1.4}
        axes.plot(when(frame.index, definition.calendar), drawn[-1], **style)
    if log and not set(panel.names) <= set(definition.controls):
        log_scale(axes, np.concatenate(drawn))
    axes.set(xlabel=time_label(definition.model.labels, definition.calendar), ylabel=panel.title)
    time_axis(axes, definition.calendar)


def plot_strategies(
    title: str,
    frame: pd.DataFrame,
    solutions: dict[str, Solution | None],
    infections: Expr | None,
    show: Any = None,
    axes: Any = None,
    log: bool = False,
) -> Figure:
    """The costs, the cost-effectiveness plane, then a panel for each item of `show`: by default, the infections."""
    # With many strategies the colours are a scale, which should then follow the cost.
    others = frame.index[1:] if len(frame) <= len(PALETTE) + 1 else frame.iloc[1:].sort_values("cost").index
    colour = {"none": GREY} | dict(zip(others, colours(len(others)), strict=True))
    solved = {name: solution for name, solution in solutions.items() if solution is not None}
    definition = next((solution_data(solution).definition for solution in solved.values()), None)
    labels = {} if definition is None else definition.model.labels
    if show is None and infections is not None:
        show = {"infections per unit time": infections}
    wanted = [] if show is None or definition is None else read_show(show, definition, ())
    ranked = bool((frame.dominance != "").any())
    log = check_log(log)
    sheet = Sheet(1 + ranked + len(wanted), axes, title)
    sheet.resize(3.8, max(3.0, 0.2 * min(len(frame), _MOST_BARS) + 0.8), extra=0.6)
    for panel in sheet.axes[: 1 + ranked]:
        panel.xaxis.set_major_formatter(Ticks())
        panel.locator_params("x", nbins=5)
    _costs(sheet.axes[0], frame, colour, labels, definition is not None and definition.maximize)
    if ranked:
        _plane(sheet.axes[1], frame, colour, labels)
    for panel, item in zip(sheet.axes[1 + ranked :], wanted, strict=True):
        _over_time(panel, item, solved, colour, log)
    return sheet.finish()
