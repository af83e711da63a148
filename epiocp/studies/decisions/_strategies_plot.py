"""The figure of a comparison of strategies.

A strategy has one colour throughout. Those that share a colour differ in their dashes and their marker.
"""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...results._solution_data import SolutionData
from ...results.figures._labels import label
from ...results.figures._panels import Sheet, check_log, read_show
from ...results.figures._style import GREY, PALETTE, Ticks, distinct_styles, plain
from .._courses import Course, draw_courses, evenly_chosen, finish
from ._choices import NONE
from ._point_names import PointNames

_MOST_BARS = 32
_MOST_IN_LEGEND = 64  # more lines could not be told apart
_MOST_NAMED = 12  # on the plane: among more strategies, only so many of the frontier are named
_MOST_MEMBERS = 4  # of a group, for each to have its curves
_MOST_TICKS = 4

_PANEL_WIDTH_INCHES = 3.9
_LEAST_HEIGHT_INCHES = 3.2
_LINE_INCHES = 0.17  # for each line of a bar's name
_AXIS_INCHES = 0.8  # under the bars
_LONGEST_LINE = 48  # characters, of a name beside a bar or in the legend
_LONGEST_LINE_ON_PLANE = 22

_BAR_THICKNESS = 0.7  # of the distance between two bars
_LINE_WIDTH = 1.4
_MARKERS = "os^Dvp<"  # one for each round of the palette
_FRONTIER_STYLE = {"color": "black", "linewidth": 0.9, "label": "efficient frontier"}
_UNNAMED_STYLE = {"color": "#BBBBBB", "linestyle": "", "marker": ".", "zorder": 1, "label": "other strategies"}
_PLANE_MARGINS = (0.18, 0.1)
_PLANE = ["infections_averted", "spending"]


class _Names(NamedTuple):
    """What the figure calls a strategy, ready for Matplotlib."""

    short: str
    full: str  # with its controls


def plot_strategies(
    title: str,
    frame: pd.DataFrame,
    solutions: dict[str, SolutionData | None],
    show: Any,
    *,
    axes: Any,
    log: bool,
) -> Figure:
    """The costs, the cost-effectiveness plane if any strategy is ranked, then a panel for each item of `show`."""
    solved = {name: solution for name, solution in solutions.items() if solution is not None}
    definition = next((solution.definition for solution in solved.values()), None)
    labels = {} if definition is None else definition.model.labels
    maximize = definition is not None and definition.maximize
    panels = [] if show is None or definition is None else read_show(show, definition, ())
    log = check_log(log)

    names = {strategy: _names(strategy, row.get("controls"), labels) for strategy, row in frame.iterrows()}
    best_first = frame.sort_values("cost", kind="stable", ascending=not maximize)
    lines = _line_styles(_in_legend(best_first, list(solved)))
    markers = _marker_styles(frame, lines)

    is_ranked = (frame.dominance != "").any()
    summary_count = 2 if is_ranked else 1
    sheet = Sheet(summary_count + len(panels), axes, title)
    for ax in sheet.axes[:summary_count]:
        ax.xaxis.set_major_formatter(Ticks())
        ax.locator_params("x", nbins=_MOST_TICKS)

    _draw_costs(sheet.axes[0], best_first, names, lines, maximize=maximize)
    _fit_to_bars(sheet)
    if is_ranked:
        _draw_plane(sheet.axes[1], frame[frame.dominance != ""], names, markers)
    if panels:
        courses = [Course(solved[name], style | {"label": names[name].full}) for name, style in lines.items()]
        time_axes = sheet.axes[summary_count:]
        titles = draw_courses(time_axes, panels, courses, most_members=_MOST_MEMBERS, log=log)
        for ax, panel_title in zip(time_axes, titles, strict=True):
            ax.set_ylabel(panel_title)

    handles = []
    for strategy in lines if panels else markers:
        line = lines[strategy] if panels else {"linestyle": ""}
        handles.append(Line2D([], [], label=names[strategy].full, **line | markers.get(strategy, {})))
    legend_title = f"{len(lines)} of {len(solved):,} strategies" if len(lines) < len(solved) else None
    return finish(sheet, handles, legend_title)


def _names(strategy: str, controls: str | None, labels: Mapping[str, str]) -> _Names:
    """One that the user has not named goes by its controls."""
    if strategy == NONE:
        return _Names(NONE, NONE)
    written = " + ".join(label(name, labels) for name in (controls or strategy).split("+"))
    if controls in (None, strategy):
        return _Names(_wrapped(written, _LONGEST_LINE_ON_PLANE), _wrapped(written, _LONGEST_LINE))
    name = plain(strategy)
    full = f"{name}: {written}"
    if len(full) > _LONGEST_LINE:
        full = f"{_wrapped(name, _LONGEST_LINE)}:\n{_wrapped(written, _LONGEST_LINE)}"
    return _Names(_wrapped(name, _LONGEST_LINE_ON_PLANE), full)


def _wrapped(text: str, width: int) -> str:
    """Words stay whole, since some are typeset."""
    return textwrap.fill(text, width, break_long_words=False, break_on_hyphens=False)


def _in_legend(best_first: pd.DataFrame, solved: list[str]) -> list[str]:
    """As many of the `solved` strategies as can be told apart, in their order."""
    efficient = best_first.index[best_first.dominance == "efficient"]
    by_claim = list(dict.fromkeys([NONE, *efficient, *best_first.index]))
    kept = sorted(solved, key=by_claim.index)[:_MOST_IN_LEGEND]
    return sorted(kept, key=solved.index)


def _line_styles(strategies: list[str]) -> dict[str, dict[str, Any]]:
    """By strategy. Doing nothing looks as it does in the figure of a solution."""
    styles = iter(distinct_styles(len(strategies)))
    lines = {}
    for strategy in strategies:
        style = {"color": GREY, "linestyle": "--"} if strategy == NONE else next(styles)
        lines[strategy] = style | {"linewidth": _LINE_WIDTH}
    return lines


def _marker_styles(frame: pd.DataFrame, lines: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
    """For each of those strategies that is ranked."""
    others = [strategy for strategy in lines if strategy != NONE]
    markers = {}
    for strategy, line in lines.items():
        dominance = frame.dominance[strategy]
        if not dominance:
            continue
        palette_round = 0 if strategy == NONE else others.index(strategy) // len(PALETTE)
        markers[strategy] = {
            "color": line["color"],
            "marker": _MARKERS[palette_round],
            "markerfacecolor": line["color"] if dominance == "efficient" else "none",
            "markeredgewidth": _LINE_WIDTH,
        }
    return markers


def _draw_costs(
    ax: Any, best_first: pd.DataFrame, names: dict[str, _Names], lines: dict[str, dict[str, Any]], *, maximize: bool
) -> None:
    """A bar for each strategy, with the best on top."""
    shown = best_first.head(_MOST_BARS)
    places = range(len(shown))
    bar_colours = [lines.get(strategy, _UNNAMED_STYLE)["color"] for strategy in shown.index]
    ax.barh(places, shown.cost.fillna(0), color=bar_colours, height=_BAR_THICKNESS)
    texts = []
    for strategy, status in shown.status.items():
        name = names[strategy].full
        texts.append(name if status == "optimal" else f"{name} ({status})")
    ax.set_yticks(places, texts)
    ax.set_ylim(len(shown) - 0.5, -0.5)
    ax.grid(visible=False, axis="y")
    title = "optimal objective" if maximize else "optimal cost"
    ax.set_xlabel(title if len(shown) == len(best_first) else f"{title}, the best {len(shown)}")


def _fit_to_bars(sheet: Sheet) -> None:
    """Make a figure of ours high and wide enough for the bars' names."""
    names = sheet.axes[0].get_yticklabels()
    most_lines = max(len(name.get_text().splitlines()) for name in names)
    height = _LINE_INCHES * most_lines * len(names) + _AXIS_INCHES
    widest = max(name.get_window_extent().width for name in names) / sheet.figure.dpi
    sheet.resize(_PANEL_WIDTH_INCHES, max(_LEAST_HEIGHT_INCHES, height), extra=widest)


def _draw_plane(ax: Any, ranked: pd.DataFrame, names: dict[str, _Names], markers: dict[str, dict[str, Any]]) -> None:
    """Spending against infections averted, with the efficient frontier."""
    points = ranked[_PLANE]
    frontier = points[ranked.dominance == "efficient"].sort_values("spending")
    ax.plot(frontier.infections_averted, frontier.spending, **_FRONTIER_STYLE)
    for strategy, style in markers.items():
        ax.plot(*points.loc[strategy], linestyle="", **style)
    unnamed = points.drop(index=list(markers))
    if len(unnamed):
        ax.plot(unnamed.infections_averted, unnamed.spending, **_UNNAMED_STYLE)
    if ranked.dominance.isin(["strong", "extended"]).any():
        ax.plot([], [], "o", color="black", fillstyle="none", label="dominated")

    # The dearest lie closest together, so they have the first choice of room.
    named = list(evenly_chosen(frontier.index[::-1], _MOST_NAMED))
    if len(points) <= _MOST_NAMED:
        named += list(points.index.drop(named))
    ax.add_artist(PointNames(ax, [(names[name].short, points.loc[name]) for name in named], points, frontier))
    # The origin is in view even if doing nothing is infeasible, or rounding alone might fill the plane.
    ax.update_datalim([(0, 0)])
    ax.margins(*_PLANE_MARGINS)
    ax.set(xlabel="infections averted", ylabel="spending")
