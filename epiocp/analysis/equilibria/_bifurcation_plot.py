"""The figure of a bifurcation diagram."""

from __future__ import annotations

from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..._errors import ModelError
from ...modeling.expressions._algebra import add_all
from ...modeling.expressions._evaluate import evaluate
from ...results.figures._labels import label
from ...results.figures._panels import Panel, Sheet, check_log, log_scale, number_axis, read_show
from ...results.figures._style import BLUE, PALETTE, VERMILION, distinct_styles
from ..autonomous._parametrised import ParametrisedSystem
from ..autonomous._system import AutonomousSystem
from ..reproduction._r0_plot import R0_LABEL
from ._bifurcation_points import FOLD, HOPF, TRANSCRITICAL
from ._branch_equations import LOG_RATIO
from ._multistart import DISEASE_FREE, ENDEMIC

_MARKERS_AND_LABELS = {TRANSCRITICAL: ("o", "transcritical"), FOLD: ("s", "fold"), HOPF: ("D", "Hopf")}
_MARKER_STYLE = {"color": "black", "markerfacecolor": "white", "markersize": 5}
_STABLE_STYLE = {"linestyle": "-", "linewidth": 1.8}
_UNSTABLE_STYLE = {"linestyle": "--", "linewidth": 1.3}
_CURVE_MARKERS = "^vxP*<>"  # unlike those of the bifurcation points
_CURVE_MARKER_STYLE = {"markersize": 4, "markevery": 0.15}
_SINGLE_PANEL_INCHES = (5.5, 3.2)
_PANEL_INCHES = (3.6, 3.2)

_LEAST_R0_CHANGE = 1e-9  # over the range, for R0 to serve as an axis
_LOG_DEPTH = 1e-6  # of the highest branch: a logarithmic axis would follow the others down for ever
_LOG_MARGIN = 10  # but it reaches this factor below every bifurcation point


def plot_bifurcation(
    family: ParametrisedSystem, name: str, table: pd.DataFrame, *, show: Any, against: str | None, axes: Any, log: bool
) -> Figure:
    """`table` has the value that is varied, `name`, as its first column."""
    system = family.system
    log = check_log(log)
    x, x_title = _horizontal_axis(system, name, table, against)
    panels = read_show(_all_infected(system) if show is None else show, system.definition, ())
    values = _symbol_values(family, table)
    x_is_logarithmic = bool(0 < LOG_RATIO * np.nanmin(x) <= np.nanmax(x))

    sheet = Sheet(len(panels), axes, system.model.name)
    width, height = _SINGLE_PANEL_INCHES if len(panels) == 1 else _PANEL_INCHES
    sheet.resize(width, height)
    for panel_axes, panel in zip(sheet.axes, panels, strict=True):
        curves = [np.broadcast_to(curve, len(table)) for curve in evaluate(panel.curves, values)]
        _draw_panel(panel_axes, panel, table, x, curves)
        if log:
            log_scale(panel_axes, _levels_for_log_axis(table, curves))
        number_axis(panel_axes, "x", x_title, x[np.isfinite(x)], log=x_is_logarithmic)
    return sheet.finish()


def _horizontal_axis(
    system: AutonomousSystem, name: str, table: pd.DataFrame, against: str | None
) -> tuple[np.ndarray, str]:
    """Its value in each row of the table, and its title."""
    if against not in (None, name, "R0"):
        raise ModelError(f'`against` is "{name}" or "R0", not `{against!r}`.')
    if against != "R0":
        return table.iloc[:, 0].to_numpy(), label(name, system.model.labels)
    r0 = table["R0"].to_numpy()
    defined = r0[np.isfinite(r0)]
    if not len(defined) or np.ptp(defined) <= _LEAST_R0_CHANGE:
        raise ModelError(f"R0 is not defined here, or does not change with `{name}`. Draw against `{name}`.")
    return r0, R0_LABEL


def _all_infected(system: AutonomousSystem) -> Any:
    """What is shown by default: the one infected compartment, or the total of several."""
    names = list(system.model.infected)
    if len(names) == 1:
        return names
    return {"infected": add_all(system.model.symbols[name] for name in names)}


def _symbol_values(family: ParametrisedSystem, table: pd.DataFrame) -> dict[str, Any]:
    """The value of each of the model's symbols in each row of the table."""
    system = family.system
    varied = table.iloc[:, 0].to_numpy()
    numbers = family.numbers(np.repeat(varied[:, None], len(family.names), axis=1))
    values: dict[str, Any] = dict(zip(system.definition.slots, numbers.p.T, strict=True))
    values.update(zip(system.definition.controls, numbers.u.T, strict=True))
    for state in system.states:
        values[state] = table[state].to_numpy()
    values["t"] = system.fixed_time.t
    return values


def _draw_panel(axes: Any, panel: Panel, table: pd.DataFrame, x: np.ndarray, curves: list[np.ndarray]) -> None:
    """Several curves are told apart by colour. A single one has a colour for each kind of equilibrium."""
    stable = table["stable"].to_numpy()
    is_endemic = (table["kind"] == ENDEMIC).to_numpy()
    for y, key, look in zip(curves, panel.keys, _looks(len(curves)), strict=True):
        for rows in table.groupby("branch").indices.values():
            if len(curves) > 1:
                _draw_branch(axes, x[rows], y[rows], stable[rows], look, key)
            elif is_endemic[rows].any():
                _draw_branch(axes, x[rows], y[rows], stable[rows], {"color": VERMILION}, ENDEMIC)
            else:
                _draw_branch(axes, x[rows], y[rows], stable[rows], {"color": BLUE}, DISEASE_FREE)
        for point_type, (marker, words) in _MARKERS_AND_LABELS.items():
            marked = (table["type"] == point_type).to_numpy()
            if marked.any():
                axes.plot(x[marked], y[marked], marker, label=words, **_MARKER_STYLE)
    axes.set_ylabel(panel.title)


def _looks(count: int) -> list[dict[str, Any]]:
    """Dashes mean that a branch is unstable, so markers tell apart the curves that share a colour."""
    looks = [{"color": style["color"]} for style in distinct_styles(count)]
    for index, look in enumerate(looks[len(PALETTE) :]):
        marker = _CURVE_MARKERS[index // len(PALETTE) % len(_CURVE_MARKERS)]
        look.update(marker=marker, **_CURVE_MARKER_STYLE)
    return looks


def _draw_branch(axes: Any, x: np.ndarray, y: np.ndarray, stable: np.ndarray, look: dict[str, Any], name: str) -> None:
    # A bifurcation point is not stable itself, so a segment is stable if either of its ends is.
    stable_segments = stable[:-1] | stable[1:]
    first = 0
    for is_stable, segments in groupby(stable_segments):
        last = first + len(list(segments))
        stretch = slice(first, last + 1)
        if is_stable:
            axes.plot(x[stretch], y[stretch], label=f"{name}, stable", **look, **_STABLE_STYLE)
        else:
            axes.plot(x[stretch], y[stretch], label=f"{name}, unstable", **look, **_UNSTABLE_STYLE)
        first = last


def _levels_for_log_axis(table: pd.DataFrame, curves: list[np.ndarray]) -> np.ndarray:
    """The values that the axis must show: all but the faintest."""
    levels = np.array(curves)
    at_bifurcations = levels[:, table["type"] != ""]
    lowest_marked = at_bifurcations[at_bifurcations > 0].min(initial=np.inf)
    floor = min(_LOG_DEPTH * np.nanmax(levels), lowest_marked / _LOG_MARGIN)
    return levels[(levels >= floor) | (levels < 0)]
