"""The optimal cost over a sweep's grid. A point with no solution has no cost, so it has no place on that scale."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.transforms import blended_transform_factory

from ...modeling._definition import Definition
from ...results._solution_data import SolutionData
from ...results.figures._panels import log_scale
from ...results.figures._style import BLUE, TICK_FONT_SIZE, VERMILION
from ._grid_axis import GridAxis, is_lattice

_MOST_MARKERS = 100  # on the curve of the cost
_MOST_TICKS = 5  # a heat map with no more levels than this has a tick at each
_LEAST_TICK_GAP = 0.15  # of the range of those levels
_STRIP = (0, 1.04, 1, 0.08)  # left, bottom, width and height, in those of the panel that it lies above

_MISSING = "no solution"
_MISSING_GREY = "#E4E4E4"
_COST_STYLE = {"color": BLUE, "markersize": 3}
_SCATTER_STYLE = {"cmap": "viridis", "s": 28}
_MISSING_STYLE = {"marker": "x", "color": VERMILION, "linestyle": "", "label": _MISSING}
_INACCURATE_STYLE = {"marker": "o", "color": VERMILION, "linestyle": "", "fillstyle": "none", "label": "inaccurate"}
_SHADE_STYLE = {"color": _MISSING_GREY, "linewidth": 0, "zorder": 0}


class Costs(NamedTuple):
    """Each array is by point."""

    title: str
    values: np.ndarray
    is_missing: np.ndarray
    is_inaccurate: np.ndarray

    @classmethod
    def of(cls, definition: Definition, solutions: list[SolutionData | None]) -> Costs:
        statuses = [None if solution is None else solution.evidence.status for solution in solutions]
        return cls(
            title="optimal objective" if definition.maximize else "optimal cost",
            values=np.array([math.nan if solution is None else solution.cost for solution in solutions]),
            is_missing=np.array([solution is None for solution in solutions]),
            is_inaccurate=np.array([status == "inaccurate" for status in statuses]),
        )

    def as_axis(self, *, log: bool) -> GridAxis:
        all_positive = bool((self.values[~self.is_missing] > 0).all())
        return GridAxis(self.title, self.values, ticks={}, log=log and all_positive)


def draw_cost_curve(ax: Any, axis: GridAxis, costs: Costs, *, is_only_key: bool, log: bool) -> None:
    """The cost against one key: a curve if no other varies, and otherwise a scatter."""
    x = axis.positions
    order = np.argsort(x, kind="stable")
    has_line = is_only_key and not axis.ticks
    line = "-" if has_line else ""
    marked = _isolated(~costs.is_missing[order]) if has_line and len(x) > _MOST_MARKERS else None
    ax.plot(x[order], costs.values[order], linestyle=line, marker="o", markevery=marked, **_COST_STYLE)
    if costs.is_missing.any():
        _mark_above(ax, x[costs.is_missing])
    _mark(ax, x, costs.values, costs.is_inaccurate, **_INACCURATE_STYLE)
    axis.label_side(ax, "x")
    ax.set_ylabel(costs.title)
    if costs.is_missing.all():
        ax.set_yticks([])
    if is_only_key:
        _shade_gaps(ax, axis, costs)
    if log:
        log_scale(ax, costs.values)


def _isolated(is_solved: np.ndarray) -> np.ndarray:
    """Which solved points have no solved neighbour, so that no line shows them."""
    padded = np.pad(is_solved, 1)
    return is_solved & ~padded[:-2] & ~padded[2:]


def _mark_above(ax: Any, x: np.ndarray) -> None:
    """Crosses at `x`, in a named strip of their own outside the panel."""
    strip = ax.inset_axes(_STRIP, zorder=0, facecolor=_MISSING_GREY, xticks=[])
    strip.spines[:].set_visible(False)
    strip.set_yticks([0.5], [_MISSING.replace(" ", "\n")], fontsize=TICK_FONT_SIZE, color=VERMILION, linespacing=0.9)
    strip.tick_params(length=0)
    strip.grid(visible=False)
    in_strip = blended_transform_factory(ax.transData, strip.transAxes)
    (crosses,) = ax.plot(x, np.full(len(x), 0.5), transform=in_strip, **_MISSING_STYLE)
    crosses.set_clip_box(strip.bbox)
    # Matplotlib does not fit its view to a line that is partly in another panel's coordinates.
    ax.update_datalim(np.column_stack([x, x]), updatey=False)


def _shade_gaps(ax: Any, axis: GridAxis, costs: Costs) -> None:
    """Shade each stretch of the key that has no solution, halfway to the solved points on either side."""
    levels = np.unique(axis.positions)
    if len(levels) == 1:
        return
    edges = _cell_edges(levels, log=axis.log)
    is_gap = ~np.isin(levels, axis.positions[~costs.is_missing])
    changes = np.flatnonzero(np.diff(np.pad(is_gap, 1)))
    left, right = ax.get_xlim()
    edges[0] = left
    edges[-1] = right
    for start, end in edges[changes].reshape(-1, 2):
        ax.axvspan(start, end, **_SHADE_STYLE)
    ax.set_xlim(left, right, auto=None)


def draw_heat_map(ax: Any, across: GridAxis, up: GridAxis, costs: Costs) -> Any:
    """Returns what was drawn, for the colour bar. Scattered points are drawn as such."""
    x_levels, columns = np.unique(across.positions, return_inverse=True)
    y_levels, rows = np.unique(up.positions, return_inverse=True)
    if is_lattice(across, up):
        edges = (_cell_edges(x_levels, log=across.log), _cell_edges(y_levels, log=up.log))
        cells = np.full((len(y_levels), len(x_levels)), np.nan)
        gaps = cells.copy()
        cells[rows, columns] = costs.values
        drawn = ax.pcolormesh(*edges, cells, cmap="viridis")
        if costs.is_missing.any():
            gaps[rows[costs.is_missing], columns[costs.is_missing]] = 1
            ax.pcolormesh(*edges, gaps, cmap=ListedColormap([_MISSING_GREY]))
        ax.grid(visible=False)
    else:
        drawn = ax.scatter(across.positions, up.positions, c=costs.values, **_SCATTER_STYLE)
    _mark(ax, across.positions, up.positions, costs.is_missing, **_MISSING_STYLE)
    _mark(ax, across.positions, up.positions, costs.is_inaccurate, **_INACCURATE_STYLE)
    across.label_side(ax, "x")
    up.label_side(ax, "y")
    if is_lattice(across, up):
        _tick_each_level(ax.xaxis, across, x_levels)
        _tick_each_level(ax.yaxis, up, y_levels)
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


def _tick_each_level(side: Any, axis: GridAxis, levels: np.ndarray) -> None:
    """Round ticks would misname a few wide cells. Levels that lie close together have no room for a tick each."""
    places = np.log(levels) if axis.log else levels
    are_apart = np.diff(places).min() >= _LEAST_TICK_GAP * np.ptp(places)
    if len(levels) <= _MOST_TICKS and are_apart and not axis.ticks:
        side.set_ticks(levels, [axis.text_at(level) for level in levels])
        side.set_ticks([], minor=True)
