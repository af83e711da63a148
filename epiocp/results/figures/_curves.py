"""The curves that one panel shows of one trajectory, and the keys that tell them apart."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import symbols
from .._solution_data import SolutionData
from .._trajectory_data import TrajectoryData
from ._adjoints import SWITCHING, adjoint_values, kind_of
from ._legend import OWN_LEGEND, handle_length
from ._panels import Panel, Sheet, check_log
from ._room import lay_out, make_room
from ._style import FEW, colours, distinct_styles
from ._view import finite, resting_level

_OWN_LEGEND_STYLE = {"frameon": False, "fontsize": 8}
_LONGEST_COLUMN = 4  # of a panel's own legend, if its keys are so short that two columns fit
_SHORT_KEY = 10  # characters
_COLOUR_BAR_STYLE = {"aspect": 40, "pad": 0.02}


@dataclass(eq=False)
class Curves:
    """The values of one panel's curves in one result."""

    result: TrajectoryData
    panel: Panel
    t: np.ndarray
    values: np.ndarray  # (time, curve)
    flat_height: float = field(default=0.0, kw_only=True)  # a smaller variation is only the solver's error

    @classmethod
    def of(cls, result: TrajectoryData, panel: Panel) -> Curves:
        """On the default grid, which draws jumps as jumps. Only a solution has numbers for the adjoint curves."""
        t, inside = result.times(None)
        values = np.full((len(t), len(panel.curves)), np.nan)
        flat_height = 0.0
        for kind in {kind_of(curve) for curve in panel.curves}:
            columns = [column for column, curve in enumerate(panel.curves) if kind_of(curve) is kind]
            curves = [panel.curves[column] for column in columns]
            if kind is None:
                values[:, columns] = result.frame_of(curves).to_numpy()
            elif isinstance(result, SolutionData):
                values[:, columns], height = adjoint_values(result, curves, t, inside)
                flat_height = max(flat_height, height)
        return cls(result, panel, t, values, flat_height=flat_height)

    @property
    def has_adjoints(self) -> bool:
        return any(kind_of(curve) is not None for curve in self.panel.curves)

    @property
    def has_switching(self) -> bool:
        return any(kind_of(curve) is SWITCHING for curve in self.panel.curves)

    @property
    def controls(self) -> list[str]:
        """The controls that the panel shows, if it shows nothing else."""
        controls = [name for name in self.panel.names if name in self.result.definition.controls]
        return controls if len(controls) == len(self.panel.curves) else []

    @property
    def bounds(self) -> np.ndarray:
        """The distinct finite bounds of those controls."""
        definition = self.result.definition
        lower, upper = definition.bounds(self.result.p)
        is_shown = np.isin(definition.controls, self.controls)
        return np.unique(finite(lower[is_shown], upper[is_shown]))

    def limits(self) -> Iterator[pd.Series]:
        """Each of the `caps` over time, named by its text."""
        return (self.result.frame_of([cap]).iloc[:, 0] for cap in self.caps())

    def caps(self) -> Iterator[Expr]:
        """The limits that path constraints put on one of the curves itself."""
        shown = {str(curve) for curve in self.panel.curves}
        for constraint in self.result.definition.constraints.values():
            if constraint.kind != "path":
                continue
            for side, limit in ((constraint.left, constraint.right), (constraint.right, constraint.left)):
                if _is_known_in_advance(limit) and str(side) in shown:
                    yield limit

    def extent(self) -> np.ndarray:
        """The values that the panel must make readable. An optimiser's residue on a bound is not among them."""
        values = finite(self.values)
        if not isinstance(self.result, SolutionData):
            return values
        if self.has_adjoints:
            return self._adjoint_extent(values)
        level = resting_level(self.result, self.controls, values, self.bounds)
        return values if level is None else np.array([level])

    def _adjoint_extent(self, values: np.ndarray) -> np.ndarray:
        """With the 0 of a switching function, and so tall that what is constant but for errors looks constant."""
        if self.has_switching:
            values = np.append(values, 0.0)
        if not len(values) or np.ptp(values) >= self.flat_height:
            return values
        middle = (values.min() + values.max()) / 2
        return np.array([middle - self.flat_height / 2, middle + self.flat_height / 2])


def _is_known_in_advance(expr: Expr) -> bool:
    return all(symbol.kind in ("parameter", "time") for symbol in symbols([expr]))


def logarithmic_panels(log: Any, panels: Sequence[Curves]) -> list[bool]:
    """Which panels a user's `log` applies to.

    Controls reach 0, so they stay linear unless there is nothing else. A switching function is read by its sign.
    """
    log = check_log(log)
    if all(curves.controls for curves in panels):
        return [log] * len(panels)
    return [log and not curves.controls and not curves.has_switching for curves in panels]


def has_colour_bar(panel: Panel) -> bool:
    """Whether a colour bar tells the curves apart: they are many, and have only their numbers."""
    return len(panel.keys) > FEW and _is_numbered(panel)


def curve_styles(panel: Panel) -> list[dict[str, Any]]:
    """What tells a panel's curves apart, with each one's `label` for a legend."""
    if has_colour_bar(panel):
        return [{"color": colour, "label": ""} for colour in colours(len(panel.keys))]
    return [style | {"label": key} for style, key in zip(distinct_styles(len(panel.keys)), panel.keys, strict=True)]


def _is_numbered(panel: Panel) -> bool:
    return all(key.startswith("group ") for key in panel.keys)


def add_keys(sheet: Sheet, panels: list[Panel]) -> None:
    """Add what the figure's one legend cannot say."""
    keys_differ = len({tuple(panel.keys) for panel in panels}) > 1
    if keys_differ:
        _add_own_legends(sheet, panels)
    _add_colour_bars(sheet, panels)


def clear_own_legends(sheet: Sheet) -> None:
    """Move them off the curves, once the figure is finished. A panel with an inset has seen to its own."""
    legends = [axes.get_legend() for axes in sheet.axes if not axes.child_axes]
    crowded = [legend.axes for legend in legends if legend is not None and legend.get_gid() == OWN_LEGEND]
    if crowded and sheet.owns_figure:
        lay_out(sheet.figure)
        for axes in crowded:
            make_room(axes)


def _add_own_legends(sheet: Sheet, panels: list[Panel]) -> None:
    """One colour means different things in different panels, so each that names its curves explains them itself."""
    for axes, panel in zip(sheet.axes, panels, strict=True):
        if len(panel.keys) > 1 and not _is_numbered(panel):
            lines = [line for line in axes.lines if line.get_label() in panel.keys]
            columns = 2 if len(lines) > _LONGEST_COLUMN and max(map(len, panel.keys)) <= _SHORT_KEY else 1
            legend = axes.legend(handles=lines, ncols=columns, handlelength=handle_length(lines), **_OWN_LEGEND_STYLE)
            legend.set_gid(OWN_LEGEND)


def _add_colour_bars(sheet: Sheet, panels: list[Panel]) -> None:
    """Large groups of the same size share one."""
    large = [(axes, len(panel.keys)) for axes, panel in zip(sheet.axes, panels, strict=True) if has_colour_bar(panel)]
    for size in {size for _, size in large}:
        sharing = [axes for axes, own_size in large if own_size == size]
        centred_on_numbers = Normalize(-0.5, size - 0.5)
        scale = ScalarMappable(centred_on_numbers, ListedColormap(colours(size)))
        ticks = MaxNLocator(integer=True)
        sharing[0].figure.colorbar(scale, ax=sharing, label="group", ticks=ticks, **_COLOUR_BAR_STYLE)
