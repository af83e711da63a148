"""The figure of a comparison of strategies."""

from __future__ import annotations

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ..modeling._expression import Expr
from ..results._solution import Solution
from ..results._style import GREY, PALETTE, Ticks, colours, new_figure, plain, shared_legend, tidy

_MOST_BARS = 32


def _costs(axes: Any, frame: pd.DataFrame, colour: dict[str, Any]) -> None:
    shown = frame.sort_values("cost", kind="stable").head(_MOST_BARS)
    axes.barh(range(len(shown)), shown.cost.fillna(0), color=[colour[name] for name in shown.index], height=0.7)
    labels = [plain(name if status == "optimal" else f"{name} ({status})") for name, status in shown.status.items()]
    axes.set_yticks(range(len(shown)), labels)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.set_xlabel("optimal cost" if len(shown) == len(frame) else f"optimal cost, the lowest {len(shown)}")


def _plane(axes: Any, frame: pd.DataFrame, colour: dict[str, Any]) -> None:
    frontier = frame[frame.dominance == "efficient"].sort_values("spending")
    axes.plot(frontier.infections_averted, frontier.spending, color="black", linewidth=0.9, label="efficient frontier")
    for name, row in frame[frame.dominance != ""].iterrows():
        style = {"fillstyle": "full" if row.dominance == "efficient" else "none", "markeredgewidth": 1.4}
        axes.plot(row.infections_averted, row.spending, "o", color=colour[name], **style)
    if frame.dominance.isin(["strong", "extended"]).any():
        axes.plot([], [], "o", color="black", fillstyle="none", label="dominated")
    # A label that would land on the one before is left out; the colours still tell them apart.
    size, last = frame[["infections_averted", "spending"]].agg(lambda column: column.max() - column.min()), None
    for name, row in frontier[size.index].iterrows():
        if last is None or ((row - last).abs() > [0.2, 0.05] * size).any():
            offset = {"xytext": (-5, 5), "textcoords": "offset points", "ha": "right", "fontsize": 8}
            axes.annotate(plain(name), (row.infections_averted, row.spending), **offset)
            last = row
    axes.margins(0.15, 0.1)
    axes.set(xlabel="infections averted", ylabel="spending")


def plot_strategies(
    title: str, frame: pd.DataFrame, solutions: dict[str, Solution | None], infections: Expr | None
) -> Figure:
    # With many strategies the colours are a scale, which should then follow the cost.
    others = frame.index[1:] if len(frame) <= len(PALETTE) + 1 else frame.iloc[1:].sort_values("cost").index
    colour = {"none": GREY} | dict(zip(others, colours(len(others)), strict=True))
    ranked = bool((frame.dominance != "").any())
    count = 1 + ranked + (infections is not None)
    figure = new_figure(3.8 * count + 0.6, max(3.6, 0.2 * min(len(frame), _MOST_BARS) + 1.4))
    figure.suptitle(plain(title))
    panels = [figure.add_subplot(1, count, index + 1) for index in range(count)]
    for axes in panels:
        tidy(axes)
        axes.xaxis.set_major_formatter(Ticks())
        axes.locator_params("x", nbins=5)
    _costs(panels[0], frame, colour)
    if ranked:
        _plane(panels[1], frame, colour)
    if infections is not None:
        for name, solution in solutions.items():
            if solution is not None:
                rate = solution.evaluate(infections)
                panels[-1].plot(rate.index, rate, "--" if name == "none" else "-", color=colour[name], linewidth=1.4)
        panels[-1].set(xlabel="time", ylabel="infections per unit time")
        panels[-1].margins(x=0)
    shared_legend(figure)
    return figure
