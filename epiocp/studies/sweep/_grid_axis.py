"""The keys of a sweep's grid, as the axes and the legend of its figure show them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...results.figures._labels import label
from ...results.figures._panels import number_axis, spread_by_ratios
from ...results.figures._style import plain
from ..running._route import ranks
from ..running._solver import Values
from ._grid import value_label

_MOST_CELLS = 1.5  # for each point: sparser ones are scattered, and make no heat map


class GridAxis(NamedTuple):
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

    def text_at(self, position: float) -> str:
        """The value that lies there."""
        if self.ticks:
            return self.ticks[int(position)]
        return f"{position:,.6g}".replace("-", "\N{MINUS SIGN}")


def varied_axes(definition: Definition, points: list[Values]) -> list[GridAxis]:
    """The keys that vary, or else the first."""
    titles = {"final_time": "final time", **definition.model.labels}
    grid_axes = [_grid_axis(label(name, titles), [values[name] for values in points]) for name in points[0]]
    varied = [axis for axis in grid_axes if np.ptp(axis.positions) > 0]
    return varied or grid_axes[:1]


def _grid_axis(title: str, values: list[Any]) -> GridAxis:
    if all(isinstance(value, float) and math.isfinite(value) for value in values):
        return GridAxis(title, np.array(values), ticks={}, log=spread_by_ratios(values))
    places = ranks(values)
    ticks = {int(place): plain(value_label(value)) for place, value in zip(places, values, strict=True)}
    return GridAxis(title, places, ticks, log=False)


def is_lattice(across: GridAxis, up: GridAxis) -> bool:
    """Whether the points fill most of the product of two keys' levels."""
    cell_count = len(np.unique(across.positions)) * len(np.unique(up.positions))
    return cell_count <= _MOST_CELLS * len(across.positions)
