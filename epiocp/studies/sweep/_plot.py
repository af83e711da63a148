"""The figure of a sweep: the optimal cost over the grid, and the family of optimal controls.

The cost is a curve if one key of the grid varies, a heat map if two do, and a scatter against each key if more do.
The family is coloured by the key that varies if there is one, and otherwise by the cost.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ...modeling._definition import Definition
from ...results._solution_data import SolutionData
from ...results.figures._labels import label
from ...results.figures._panels import (
    Panel,
    Sheet,
    axis_times,
    check_log,
    grouped,
    log_scale,
    number_axis,
    read_show,
    spread_by_ratios,
    time_axis,
    time_label,
)
from ...results.figures._style import BLUE, VERMILION, Ticks, plain
from ..running._route import ranks
from ..running._solver import Values
from ._grid import value_label

_MOST_CURVES = 50  # of the family
_MOST_MARKERS = 100  # on the curve of the cost
_MOST_TICKS = 5  # a heat map with no more levels than this has a tick at each
_MOST_CELLS = 1.5  # for each point: a sparser heat map is drawn as a scatter
_FLOOR = 0.03  # of a panel's height: where a point with no cost is marked

_PANEL_INCHES = (3.7, 3)
_TITLE_STYLE = {"fontsize": 10}
_COST_STYLE = {"color": BLUE, "markersize": 3}
_SCATTER_STYLE = {"cmap": "viridis", "s": 28}
_FAMILY_STYLE = {"linewidth": 1.1}
_MISSING_STYLE = {"marker": "x", "color": VERMILION, "linestyle": "", "label": "no solution"}
_INACCURATE_STYLE = {"marker": "o", "color": VERMILION, "linestyle": "", "fillstyle": "none", "label": "inaccurate"}
_BAR_ASPECT = 25  # for each row of panels
_BAR_PAD = 0.02
_BAR_FONT_SIZE = 8.5


class _GridAxis(NamedTuple):
    """Where each point lies along one key of the grid. Values that are not numbers lie at ranks, and get `ticks`."""

    title: str
    positions: np.ndarray
    ticks: dict[int, str]
    log: bool

    def label_side(self, ax: Any, side: str) -> None:
        """Make it the "x" or the "y" axis of `ax`."""
        number_axis(ax, side, self.title, self.positions, self.log)
        if self.ticks:
            getattr(ax, f"{side}axis").set_ticks(list(self.ticks), list(self.ticks.values()))


class _Costs(NamedTuple):
    """Each array is by point."""

    title: str
    values: np.ndarray
    is_missing: np.ndarray
    is_inaccurate: np.ndarray


def plot_sweep(
    definition: Definition,
    points: list[Values],
    solutions: list[SolutionData | None],
    show: Any,
    *,
    axes: Any,
    log: bool,
) -> Figure:
    """The cost over the grid, then a panel for each item of `show`, which is by default the controls."""
    log = check_log(log)
    varied = _varied_axes(definition, points)
    costs = _costs(definition, solutions)
    solved = np.flatnonzero(~costs.is_missing)
    panels = []
    if len(solved) and (show is not None or definition.controls):
        panels = read_show(show, definition, definition.controls)

    is_heat_map = len(varied) == 2
    cost_panel_count = 1 if is_heat_map else len(varied)
    sheet = Sheet(cost_panel_count + len(panels), axes, definition.model.name)
    row_count = sheet.resize(*_PANEL_INCHES, extra=1)
    for ax in sheet.axes:
        ax.set_xlabel("")

    if is_heat_map:
        colour_scale = _draw_heat_map(sheet.axes[0], varied[0], varied[1], costs)
    else:
        colour_scale = ScalarMappable(cmap=colormaps["viridis"])
        for ax, axis in zip(sheet.axes, varied, strict=False):
            _draw_cost_curve(ax, axis, costs, joined=len(varied) == 1, log=log)

    if len(solved) and (panels or is_heat_map):
        colour_axis = varied[0] if len(varied) == 1 else _cost_axis(costs, log=log)
        _add_colour_bar(sheet.axes, colour_scale, colour_axis, solved, row_count)
        shown = _evenly_chosen(solved, colour_axis)
        family = [(solutions[point], colour_scale.to_rgba(colour_axis.positions[point])) for point in shown]
        for ax, panel in zip(sheet.axes[cost_panel_count:], panels, strict=True):
            _draw_family(ax, panel, family, log=log)
    return sheet.finish()


def _varied_axes(definition: Definition, points: list[Values]) -> list[_GridAxis]:
    """The keys that vary, or else the first."""
    titles = {"final_time": "final time", **definition.model.labels}
    grid_axes = [_grid_axis(label(name, titles), [values[name] for values in points]) for name in points[0]]
    varied = [axis for axis in grid_axes if np.ptp(axis.positions) > 0]
    return varied or grid_axes[:1]


def _grid_axis(title: str, values: list[Any]) -> _GridAxis:
    if all(isinstance(value, float) and math.isfinite(value) for value in values):
        return _GridAxis(title, np.array(values), ticks={}, log=spread_by_ratios(values))
    places = ranks(values)
    ticks = {int(place): plain(value_label(value)) for place, value in zip(places, values, strict=True)}
    return _GridAxis(title, places, ticks, log=False)


def _costs(definition: Definition, solutions: list[SolutionData | None]) -> _Costs:
    statuses = [None if solution is None else solution.evidence.status for solution in solutions]
    return _Costs(
        title="optimal objective" if definition.maximize else "optimal cost",
        values=np.array([math.nan if solution is None else solution.cost for solution in solutions]),
        is_missing=np.array([solution is None for solution in solutions]),
        is_inaccurate=np.array([status == "inaccurate" for status in statuses]),
    )


def _cost_axis(costs: _Costs, *, log: bool) -> _GridAxis:
    all_positive = bool((costs.values[~costs.is_missing] > 0).all())
    return _GridAxis(costs.title, costs.values, ticks={}, log=log and all_positive)


def _draw_cost_curve(ax: Any, axis: _GridAxis, costs: _Costs, *, joined: bool, log: bool) -> None:
    x = axis.positions
    order = np.argsort(x, kind="stable")
    has_line = joined and not axis.ticks
    line = "-" if has_line else ""
    marker = "" if has_line and len(x) > _MOST_MARKERS else "o"
    ax.plot(x[order], costs.values[order], linestyle=line, marker=marker, **_COST_STYLE)
    _mark(ax, x, np.full(len(x), _FLOOR), costs.is_missing, transform=ax.get_xaxis_transform(), **_MISSING_STYLE)
    _mark(ax, x, costs.values, costs.is_inaccurate, **_INACCURATE_STYLE)
    axis.label_side(ax, "x")
    ax.set_ylabel(costs.title)
    if log:
        log_scale(ax, costs.values)


def _draw_heat_map(ax: Any, across: _GridAxis, up: _GridAxis, costs: _Costs) -> Any:
    """Returns what was drawn, for the colour bar."""
    x_levels, columns = np.unique(across.positions, return_inverse=True)
    y_levels, rows = np.unique(up.positions, return_inverse=True)
    if len(x_levels) * len(y_levels) <= _MOST_CELLS * len(costs.values):
        cells = np.full((len(y_levels), len(x_levels)), np.nan)
        cells[rows, columns] = costs.values
        x_edges = _cell_edges(x_levels, log=across.log)
        y_edges = _cell_edges(y_levels, log=up.log)
        drawn = ax.pcolormesh(x_edges, y_edges, cells, cmap="viridis")
        ax.grid(visible=False)
    else:
        drawn = ax.scatter(across.positions, up.positions, c=costs.values, **_SCATTER_STYLE)
    _mark(ax, across.positions, up.positions, costs.is_missing, **_MISSING_STYLE)
    _mark(ax, across.positions, up.positions, costs.is_inaccurate, **_INACCURATE_STYLE)
    across.label_side(ax, "x")
    up.label_side(ax, "y")
    _tick_each_level(ax.xaxis, across, x_levels)
    _tick_each_level(ax.yaxis, up, y_levels)
    ax.set_title(costs.title, **_TITLE_STYLE)
    return drawn


def _mark(ax: Any, x: np.ndarray, y: np.ndarray, chosen: np.ndarray, **style: Any) -> None:
    if chosen.any():
        ax.plot(x[chosen], y[chosen], **style)


def _cell_edges(levels: np.ndarray, *, log: bool) -> np.ndarray:
    """Halfway between the levels, and as far again beyond the outer two."""
    x = np.log(levels) if log else levels
    first = 1.5 * x[0] - 0.5 * x[1]
    last = 1.5 * x[-1] - 0.5 * x[-2]
    edges = np.concatenate([[first], (x[1:] + x[:-1]) / 2, [last]])
    return np.exp(edges) if log else edges


def _tick_each_level(side: Any, axis: _GridAxis, levels: np.ndarray) -> None:
    """Round ticks would misname a few wide cells."""
    if len(levels) <= _MOST_TICKS and not axis.ticks:
        side.set_ticks(levels, [f"{level:,.6g}".replace("-", "−") for level in levels])
        side.set_ticks([], minor=True)


def _add_colour_bar(axes: list[Any], scale: Any, axis: _GridAxis, solved: np.ndarray, row_count: int) -> None:
    """Fit `scale` to the solved points along `axis`, and show it."""
    positions = axis.positions[solved]
    norm = LogNorm if axis.log else Normalize
    scale.set_norm(norm(positions.min(), positions.max()))
    bar = axes[0].figure.colorbar(scale, ax=axes, label=axis.title, aspect=_BAR_ASPECT * row_count, pad=_BAR_PAD)
    bar.ax.tick_params(labelsize=_BAR_FONT_SIZE)
    if axis.ticks:
        bar.set_ticks(list(axis.ticks), labels=list(axis.ticks.values()))
    elif not axis.log:
        bar.ax.yaxis.set_major_formatter(Ticks())


def _evenly_chosen(points: np.ndarray, axis: _GridAxis) -> np.ndarray:
    """As many of `points` as a panel can show, in order along `axis`."""
    ordered = points[np.argsort(axis.positions[points], kind="stable")]
    places = np.linspace(0, len(ordered) - 1, _MOST_CURVES).round().astype(int)
    return ordered[np.unique(places)]


def _draw_family(ax: Any, panel: Panel, family: list[tuple[Any, Any]], *, log: bool) -> None:
    """One panel over time, with a line for each solution and its colour. A group is drawn as its members' mean."""
    first_solution, _ = family[0]
    definition = first_solution.definition
    is_group = len(panel.curves) > 1 and len(grouped(name or "" for name in panel.names)) == 1
    drawn = []
    for solution, colour in family:
        frame = solution.frame_of(panel.curves)
        values = frame.mean(axis=1).to_numpy() if is_group else frame.to_numpy()
        ax.plot(axis_times(frame.index, definition.calendar), values, color=colour, **_FAMILY_STYLE)
        drawn.append(values)
    only_controls = set(panel.names) <= set(definition.controls)
    if log and not only_controls:
        log_scale(ax, np.concatenate(drawn))
    title = f"{panel.title}, mean of {len(panel.curves)} groups" if is_group else panel.title
    ax.set_title(title, **_TITLE_STYLE)
    ax.set_xlabel(time_label(definition.model.labels, definition.calendar))
    time_axis(ax, definition.calendar)
