"""The figure of a map of R0."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from ..._errors import ModelError, suggestion
from ...modeling._model_data import ModelData
from ...results._labels import label
from ...results._panels import Sheet, check_log, log_scale, number_axis, show_items
from ...results._style import BLUE, VERMILION

R0 = "R₀"
_THRESHOLD: dict[str, Any] = {"color": "black", "linewidth": 1.2, "label": f"{R0} = 1"}
_MOST_PANELS = 16


def _curve(axes: Any, x: np.ndarray, r0: np.ndarray, joined: bool, log: bool) -> None:
    order = np.argsort(x, kind="stable")
    if joined:
        axes.plot(x[order], r0[order], color=BLUE, linewidth=1.7, marker="o" if len(x) < 15 else "", markersize=3)
    else:
        axes.scatter(x, r0, s=8, c=np.where(r0 > 1, VERMILION, BLUE), alpha=0.6, linewidths=0, rasterized=True)
    axes.axhline(1, linestyle="--", **_THRESHOLD)
    axes.set_ylabel(R0)
    if log:
        log_scale(axes, np.append(r0, 1))


def _levels(r0: np.ndarray, log: bool) -> np.ndarray:
    """Round contour levels, of which 1 is one if R0 crosses it."""
    low = r0.min()
    high = r0.max()
    if log and high > 10 * (least := max(r0[r0 > 0].min(initial=high), 1e-4 * high)):
        decades = 10.0 ** np.arange(np.floor(np.log10(least)), np.log10(high) + 1)
        levels = np.outer(decades, [1, 2, 5]).ravel()
        return np.append(0, levels[(levels > least) & (levels < 2.5 * high)])
    levels = np.array(MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    return np.union1d(levels[~np.isclose(levels, 1)], [1]) if low < 1 < high else levels


def _contours(axes: Any, x: np.ndarray, y: np.ndarray, r0: np.ndarray, log: bool) -> None:
    known = np.isfinite(r0)
    levels = _levels(r0[known], log)
    below = int((levels[1:] <= 1).sum())
    # Blue below the threshold and red above it, each paler towards it.
    shades = [
        *np.linspace(0.42, max(0.5 - 0.1 * below, 0.1), below)[::-1],
        *np.linspace(0.58, 0.95, len(levels) - 1 - below),
    ]
    colours = ListedColormap(colormaps["RdBu_r"](shades))
    style = {"levels": levels, "cmap": colours, "norm": BoundaryNorm(levels, colours.N)}
    (xs, columns), (ys, rows) = (np.unique(values, return_inverse=True) for values in (x, y))
    if len(xs) * len(ys) <= len(r0):
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[rows, columns] = np.where(known, r0, np.nan)
        data = (xs, ys, cells)
        fill = axes.contourf
        trace = axes.contour
    else:
        # The triangles are found in the unit square, since the two values may differ in size by many decades.
        triangles = Triangulation((x - x.min()) / np.ptp(x), (y - y.min()) / np.ptp(y)).triangles
        mesh = Triangulation(x, y, triangles, mask=~known[triangles].all(axis=1))
        data, fill, trace = (mesh, np.where(known, r0, 0)), axes.tricontourf, axes.tricontour  # type: ignore[assignment]
    filled = fill(*data, **style)
    if r0[known].min() < 1 < r0[known].max():
        trace(*data, levels=[1], colors=_THRESHOLD["color"], linewidths=_THRESHOLD["linewidth"])
        axes.plot([], [], **_THRESHOLD)
    axes.grid(False)
    bar = axes.figure.colorbar(filled, ax=axes, label=R0, ticks=levels, format="%.6g")
    bar.ax.tick_params(labelsize=8.5)


def _spans_a_plane(x: np.ndarray, y: np.ndarray) -> bool:
    return len(x) > 2 and np.ptp(x) > 0 and np.ptp(y) > 0 and abs(np.corrcoef(x, y)[0, 1]) < 1 - 1e-9


def plot_map(
    model: ModelData, values: dict[str, np.ndarray], r0: np.ndarray, show: Any, axes: Any, log: bool
) -> Figure:
    """`values` has, by key, an array with the axes (point, member). A group is placed at its mean."""
    log = check_log(log)
    places = {key: levels.mean(axis=1) for key, levels in values.items()}
    varied = [key for key in places if np.ptp(places[key]) > 0] or list(places)[:1]
    keys = varied if show is None else [str(item) for _, item in show_items(show)]
    for key in keys:
        if key not in places:
            raise ModelError(f"`{key}` in `show` is not a value of the map{suggestion(key, places)}")
    if show is None and len(keys) > _MOST_PANELS:
        raise ModelError(f"The map varies {len(keys)} values. Choose those to draw, as in show=[{keys[0]!r}].")
    titles = {key: label(key, model.labels) + ", mean" * (values[key].shape[1] > 1) for key in keys}
    known = np.isfinite(r0)
    plane = show is None and len(keys) == 2 and _spans_a_plane(*(places[key][known] for key in keys))
    sheet = Sheet(1 if plane else len(keys), axes, model.name)
    if plane:
        sheet.resize(5.5, 3.8)
        _contours(sheet.axes[0], places[keys[0]], places[keys[1]], r0, log)
        for side, key in zip("xy", keys, strict=True):
            number_axis(sheet.axes[0], side, titles[key], places[key])
    else:
        for panel, key in zip(sheet.axes, keys, strict=True):
            _curve(panel, places[key], np.where(known, r0, np.nan), len(varied) == 1, log)
            number_axis(panel, "x", titles[key], places[key])
    return sheet.finish()
