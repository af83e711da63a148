"""A bifurcation diagram."""

from __future__ import annotations

from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..._errors import ModelError
from ...modeling._evaluate import evaluate
from ...modeling._expression import add_all
from ...results._labels import label
from ...results._panels import Panel, Sheet, check_log, log_scale, number_axis, read_show
from ...results._style import BLUE, VERMILION, colours
from ..reproduction._r0_batch import Varied
from ..reproduction._r0_plot import R0

_MARKS = {"transcritical": ("o", "transcritical"), "fold": ("s", "fold"), "hopf": ("D", "Hopf")}
_FAINTEST = 1e-6  # of the highest branch: a logarithmic axis would follow the others down for ever


def _branch(axes: Any, x: np.ndarray, y: np.ndarray, stable: np.ndarray, colour: Any, name: str) -> None:
    """A bifurcation point is not stable itself, so a stretch is stable if either of its ends is."""
    first = 0
    for solid, run in groupby(stable[:-1] | stable[1:]):
        last = first + len(list(run))
        words = f"{name}, {'stable' if solid else 'unstable'}"
        style = {"linestyle": "-" if solid else "--", "linewidth": 1.8 if solid else 1.3, "label": words}
        axes.plot(x[first : last + 1], y[first : last + 1], color=colour, **style)
        first = last


def _panel(axes: Any, panel: Panel, table: pd.DataFrame, x: np.ndarray, values: dict[str, Any], log: bool) -> None:
    curves = [np.broadcast_to(curve, len(table)) for curve in evaluate(panel.curves, values)]
    for y, key, colour in zip(curves, panel.keys, colours(len(curves)), strict=True):
        for rows in table.groupby("branch").indices.values():
            kind = "endemic" if (table["kind"].iloc[rows] == "endemic").any() else "disease-free"
            look = (colour, key) if curves[1:] else (VERMILION if kind == "endemic" else BLUE, kind)
            _branch(axes, x[rows], y[rows], table["stable"].to_numpy()[rows], *look)
        for kind, (marker, words) in _MARKS.items():
            if (rows := (table["type"] == kind).to_numpy()).any():
                axes.plot(x[rows], y[rows], marker, color="black", markerfacecolor="white", markersize=5, label=words)
    axes.set_ylabel(panel.title)
    if log:
        levels = np.array(curves)
        marked = levels[:, table["type"] != ""]
        floor = min(_FAINTEST * np.nanmax(levels), marked[marked > 0].min(initial=np.inf) / 10)
        log_scale(axes, levels[(levels >= floor) | (levels < 0)])


def plot_bifurcation(
    varied: Varied, name: str, table: pd.DataFrame, show: Any, against: str | None, axes: Any, log: bool
) -> Figure:
    """`table` has the value that is varied as its first column."""
    system = varied.system
    log = check_log(log)
    definition = system.definition
    if against not in (None, name, "R0"):
        raise ModelError(f'`against` is "{name}" or "R0", not `{against!r}`.')
    if against == "R0" and not np.ptp(table["R0"][np.isfinite(table["R0"])].to_numpy().tolist() or [0]) > 1e-9:
        raise ModelError(f"R0 is not defined here, or does not change with `{name}`. Draw against `{name}`.")
    infected = [system.states[k] for k in system.infected]
    if show is None:
        show = {"infected": add_all(map(definition.model.symbols.__getitem__, infected))} if infected[1:] else infected
    wanted = read_show(show, definition, ())
    levels = table.iloc[:, 0].to_numpy()
    rows = varied.rows(np.repeat(levels[:, None], len(varied.names), axis=1))
    values: dict[str, Any] = dict(zip([*definition.slots, *definition.controls], [*rows.p.T, *rows.u.T], strict=True))
    values |= {state: table[state].to_numpy() for state in system.states} | {"t": system.time or 0.0}
    x, title = (table["R0"].to_numpy(), R0) if against == "R0" else (levels, label(name, definition.model.labels))
    sheet = Sheet(len(wanted), axes, system.original.name)
    sheet.resize(5.5 if len(wanted) == 1 else 3.6, 3.2)
    for panel, item in zip(sheet.axes, wanted, strict=True):
        _panel(panel, item, table, x, values, log)
        number_axis(panel, "x", title, x[np.isfinite(x)], log=bool(0 < 100 * np.nanmin(x) <= np.nanmax(x)))
    return sheet.finish()
