"""The figure of a sweep: the optimal cost over the grid, and the family of optimal controls."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from ..modeling._definition import Definition
from ..results._plot import grouped
from ..results._solution import Solution
from ..results._style import BLUE, VERMILION, Ticks, new_figure, plain, shared_legend, tidy
from ._grid import label, ranks

_MOST_CURVES = 50
_MISSING: dict[str, Any] = {"marker": "x", "color": VERMILION, "linestyle": "", "label": "no solution"}
_UNVERIFIED: dict[str, Any] = {"marker": "o", "color": VERMILION, "linestyle": "", "fillstyle": "none"}


class _Axis(NamedTuple):
    """Where each point lies along one key of the grid. Values that are not numbers get `ticks`."""

    name: str
    at: np.ndarray
    ticks: dict[int, str]
    log: bool

    def dress(self, axes: Any, side: str) -> None:
        axes.set(**{f"{side}label": plain(self.name)})
        if self.log:
            axes.set(**{f"{side}scale": "log"})
        if self.ticks:
            getattr(axes, f"{side}axis").set_ticks(list(self.ticks), list(self.ticks.values()))
        elif not self.log:
            getattr(axes, f"{side}axis").set_major_formatter(Ticks())
            axes.locator_params(side, nbins=5)


def _axis(name: str, values: list[Any]) -> _Axis:
    if not all(isinstance(value, float) and math.isfinite(value) for value in values):
        places = ranks(values)
        return _Axis(name, places, {int(k): plain(label(v)) for k, v in zip(places, values, strict=True)}, False)
    levels = np.unique(values)
    # Logarithmic where that spreads the values more evenly.
    log = len(levels) > 2 and 0 < 10 * levels[0] <= levels[-1]
    if log:
        plain_gap, log_gap = (np.diff(x).max() / np.ptp(x) for x in (levels, np.log(levels)))
        log = log_gap < plain_gap
    return _Axis(name, np.array(values), {}, bool(log))


def _mark(axes: Any, x: np.ndarray, y: np.ndarray, status: np.ndarray, on_floor: bool) -> None:
    missing, unverified = status == "", status == "inaccurate"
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
    axes.set_ylabel("optimal cost")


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
    return drawn


def _families(panels: list[Any], groups: dict[str, list[str]], solved: list[tuple[Solution, Any]]) -> None:
    """Each control over time, a line per solution. A group is drawn as the mean of its members."""
    for solution, colour in solved:
        frame = solution.to_frame()
        for axes, members in zip(panels, groups.values(), strict=True):
            axes.plot(frame.index, frame[members].mean(axis=1), color=colour, linewidth=1.1)
    for axes, (name, members) in zip(panels, groups.items(), strict=True):
        axes.set_title(plain(name if len(members) == 1 else f"{name}, mean of {len(members)} groups"), fontsize=10)
        axes.set_xlabel("time")
        axes.margins(x=0)


def plot_sweep(definition: Definition, points: list[dict[str, Any]], solutions: list[Solution | None]) -> Figure:
    every = [_axis(name, [point[name] for point in points]) for name in points[0]]
    varied = [axis for axis in every if np.ptp(axis.at) > 0] or every[:1]
    costs = np.array([math.nan if s is None else s.cost for s in solutions])
    status = np.array(["" if s is None else s.status for s in solutions])
    found = np.flatnonzero(status != "")
    groups = grouped(definition.controls) if len(found) else {}
    above = len(varied) if len(varied) > 2 else 1
    count = above + len(groups)
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = new_figure(3.7 * columns + 1, 3 * rows + 0.6)
    figure.suptitle(plain(definition.model.name))
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        tidy(axes)

    if len(varied) == 2:
        drawn = _heat_map(panels[0], varied[0], varied[1], costs, status)
        panels[0].set_title("optimal cost", fontsize=10)
    else:
        for axes, axis in zip(panels, varied, strict=False):
            _curve(axes, axis, costs, status, joined=len(varied) == 1)
    key = varied[0] if len(varied) == 1 else _Axis("optimal cost", costs, {}, False)
    if groups or (len(varied) == 2 and len(found)):
        norm = (LogNorm if key.log else Normalize)(key.at[found].min(), key.at[found].max())
        scale = drawn if len(varied) == 2 else ScalarMappable(norm, colormaps["viridis"])
        bar = figure.colorbar(scale, ax=panels, label=plain(key.name), aspect=25 * rows, pad=0.02)
        bar.ax.tick_params(labelsize=8.5)
        if key.ticks:
            bar.set_ticks(list(key.ticks), labels=list(key.ticks.values()))
        elif not key.log:
            bar.ax.yaxis.set_major_formatter(Ticks())
        ordered = found[np.argsort(key.at[found], kind="stable")]
        shown = ordered[np.unique(np.linspace(0, len(ordered) - 1, _MOST_CURVES).round().astype(int))]
        _families(panels[above:], groups, [(solutions[k], scale.to_rgba(key.at[k])) for k in shown])
    shared_legend(figure)
    return figure
