"""The figure of a sweep: the optimal cost over the grid, and the family of optimal controls."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ...modeling._definition import Definition
from ...results import _labels
from ...results._panels import (
    Panel,
    Sheet,
    check_log,
    grouped,
    log_scale,
    number_axis,
    read_show,
    spread_by_ratios,
    time_axis,
    time_label,
    when,
)
from ...results._solution import Solution, solution_data
from ...results._style import BLUE, VERMILION, Ticks, plain
from ._grid import label, ranks

_MOST_CURVES = 50
_MOST_TICKS = 5
_MISSING: dict[str, Any] = {"marker": "x", "color": VERMILION, "linestyle": "", "label": "no solution"}
_UNVERIFIED: dict[str, Any] = {"marker": "o", "color": VERMILION, "linestyle": "", "fillstyle": "none"}


class _Axis(NamedTuple):
    """Where each point lies along one key of the grid. Values that are not numbers get `ticks`."""

    title: str
    at: np.ndarray
    ticks: dict[int, str]
    log: bool

    def dress(self, axes: Any, side: str) -> None:
        number_axis(axes, side, self.title, self.at, self.log)
        if self.ticks:
            getattr(axes, f"{side}axis").set_ticks(list(self.ticks), list(self.ticks.values()))


def _axis(title: str, values: list[Any]) -> _Axis:
    if not all(isinstance(value, float) and math.isfinite(value) for value in values):
        places = ranks(values)
        return _Axis(title, places, {int(k): plain(label(v)) for k, v in zip(places, values, strict=True)}, False)
    return _Axis(title, np.array(values), {}, spread_by_ratios(values))


def _mark(axes: Any, x: np.ndarray, y: np.ndarray, status: np.ndarray, on_floor: bool) -> None:
    missing = status == ""
    unverified = status == "inaccurate"
    if missing.any() and on_floor:
        axes.plot(x[missing], np.full(missing.sum(), 0.03), transform=axes.get_xaxis_transform(), **_MISSING)
    elif missing.any():
        axes.plot(x[missing], y[missing], **_MISSING)
    if unverified.any():
        axes.plot(x[unverified], y[unverified], label="inaccurate", **_UNVERIFIED)


def _curve(axes: Any, axis: _Axis, costs: np.ndarray, status: np.ndarray, joined: bool) -> None:
    order = np.argsort(axis.at, kind="stable")
    line = "-" if joined and not axis.ticks else ""
    marker = "" if line and len(costs) > 100 else "o"
    axes.plot(axis.at[order], costs[order], color=BLUE, linestyle=line, marker=marker, markersize=3)
    _mark(axes, axis.at, costs, status, on_floor=True)
    axis.dress(axes, "x")


def _cell_edges(levels: np.ndarray, log: bool) -> np.ndarray:
    x = np.log(levels) if log else levels
    edges = np.concatenate([[1.5 * x[0] - 0.5 * x[1]], (x[1:] + x[:-1]) / 2, [1.5 * x[-1] - 0.5 * x[-2]]])
    return np.exp(edges) if log else edges


def _heat_map(axes: Any, across: _Axis, up: _Axis, costs: np.ndarray, status: np.ndarray) -> Any:
    (xs, column), (ys, row) = (np.unique(axis.at, return_inverse=True) for axis in (across, up))
    if len(xs) * len(ys) <= 1.5 * len(costs):
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[row, column] = costs
        drawn = axes.pcolormesh(_cell_edges(xs, across.log), _cell_edges(ys, up.log), cells, cmap="viridis")
        axes.grid(False)
    else:
        drawn = axes.scatter(across.at, up.at, c=costs, cmap="viridis", s=28)
    _mark(axes, across.at, up.at, status, on_floor=False)
    across.dress(axes, "x")
    up.dress(axes, "y")
    for side, axis, levels in ((axes.xaxis, across, xs), (axes.yaxis, up, ys)):
        # Round ticks would misname a few wide cells.
        if len(levels) <= _MOST_TICKS and not axis.ticks:
            side.set_ticks(levels, [f"{level:,.6g}".replace("-", "−") for level in levels])
            side.set_ticks([], minor=True)
    return drawn


def _family(axes: Any, panel: Panel, solved: list[tuple[Solution, Any]], log: bool) -> None:
    """One panel over time, a line per solution. A group is drawn as the mean of its members."""
    definition = solution_data(solved[0][0]).definition
    drawn = []
    mean = len(panel.curves) > 1 and len(grouped(name or "" for name in panel.names)) == 1
    for solution, colour in solved:
        frame = solution.evaluate(np.array(panel.curves, dtype=object))
        drawn.append(frame.mean(axis=1).to_numpy() if mean else frame.to_numpy())
        axes.plot(when(frame.index, definition.calendar), drawn[-1], color=colour, linewidth=1.1)
    if log and not set(panel.names) <= set(definition.controls):
        log_scale(axes, np.concatenate(drawn))
    axes.set_title(panel.title + f", mean of {len(panel.curves)} groups" * mean, fontsize=10)
    axes.set_xlabel(time_label(definition.model.labels, definition.calendar))
    time_axis(axes, definition.calendar)


def _colour_bar(panels: list[Any], scale: Any, key: _Axis, rows: int) -> None:
    bar = panels[0].figure.colorbar(scale, ax=panels, label=key.title, aspect=25 * rows, pad=0.02)
    bar.ax.tick_params(labelsize=8.5)
    if key.ticks:
        bar.set_ticks(list(key.ticks), labels=list(key.ticks.values()))
    elif not key.log:
        bar.ax.yaxis.set_major_formatter(Ticks())


def plot_sweep(
    definition: Definition,
    points: list[dict[str, Any]],
    solutions: list[Solution | None],
    show: Any = None,
    axes: Any = None,
    log: bool = False,
) -> Figure:
    """The cost over the grid, then a panel for each item of `show`, which is by default the controls."""
    log = check_log(log)
    titles = {"final_time": "final time", **definition.model.labels}
    every = [_axis(_labels.label(name, titles), [point[name] for point in points]) for name in points[0]]
    varied = [axis for axis in every if np.ptp(axis.at) > 0] or every[:1]
    costs = np.array([math.nan if s is None else s.cost for s in solutions])
    status = np.array(["" if s is None else s.status for s in solutions])
    found = np.flatnonzero(status != "")
    asked = show is not None or definition.controls
    wanted = read_show(show, definition, definition.controls) if asked and len(found) else []
    above = len(varied) if len(varied) > 2 else 1
    sheet = Sheet(above + len(wanted), axes, definition.model.name)
    panels = sheet.axes
    rows = sheet.resize(3.7, 3, extra=1)
    for panel in panels:
        panel.set_xlabel("")

    objective = "optimal objective" if definition.maximize else "optimal cost"
    if len(varied) == 2:
        drawn = _heat_map(panels[0], varied[0], varied[1], costs, status)
        panels[0].set_title(objective, fontsize=10)
    else:
        for panel, axis in zip(panels, varied, strict=False):
            _curve(panel, axis, costs, status, joined=len(varied) == 1)
            panel.set_ylabel(objective)
            if log:
                log_scale(panel, costs)
    key = varied[0] if len(varied) == 1 else _Axis(objective, costs, {}, log and bool((costs[found] > 0).all()))
    if wanted or (len(varied) == 2 and len(found)):
        norm = (LogNorm if key.log else Normalize)(key.at[found].min(), key.at[found].max())
        scale = drawn if len(varied) == 2 else ScalarMappable(cmap=colormaps["viridis"])
        scale.set_norm(norm)
        _colour_bar(panels, scale, key, rows)
        ordered = found[np.argsort(key.at[found], kind="stable")]
        shown = ordered[np.unique(np.linspace(0, len(ordered) - 1, _MOST_CURVES).round().astype(int))]
        for panel, item in zip(panels[above:], wanted, strict=True):
            _family(panel, item, [(solutions[k], scale.to_rgba(key.at[k])) for k in shown], log)
    return sheet.finish()
