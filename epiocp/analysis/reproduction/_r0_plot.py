"""The figure of a map of R0: a curve over one value, contours over two, or a scatter against each of more."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from ..._errors import ModelError, suggestion
from ...modeling.models._model_data import ModelData
from ...results.figures._labels import label
from ...results.figures._panels import Sheet, check_log, log_scale, number_axis, show_items
from ...results.figures._style import BLUE, VERMILION

R0_LABEL = "R₀"
_THRESHOLD_STYLE: dict[str, Any] = {"color": "black", "linewidth": 1.2, "label": f"{R0_LABEL} = 1"}
_CURVE_STYLE = {"color": BLUE, "linewidth": 1.7, "markersize": 3}
_SCATTER_STYLE = {"s": 8, "alpha": 0.6, "linewidths": 0, "rasterized": True}
_CONTOUR_INCHES = (5.5, 3.8)
_MOST_PANELS = 16
_MOST_MARKED_POINTS = 14  # on a curve
_COLLINEAR = 1 - 1e-9  # points with a stronger correlation lie on a line, and have no contours

_LINEAR_BANDS = 10  # the most
_LINEAR_STEPS = (1, 2, 2.5, 5, 10)
_LOG_STEPS = (1, 2, 5)
_LOG_HEADROOM = 2.5  # the largest ratio between those steps, so that one level lies above every R0
_LOG_DEPTH = 1e-4  # of the highest R0: no logarithmic level is lower

# Places in the colour map, which runs from dark blue at 0 through white to dark red at 1.
_PALEST_BLUE = 0.42
_DARKEST_BLUE = 0.1
_BLUE_PER_BAND = 0.1  # a few bands do not go all the way to the darkest
_PALEST_RED = 0.58
_DARKEST_RED = 0.95


def plot_map(
    model: ModelData, values: dict[str, np.ndarray], r0: np.ndarray, *, show: Any, axes: Any, log: bool
) -> Figure:
    """`values` has, by key, an array with the axes (point, member). A group is placed at its mean."""
    log = check_log(log)
    coordinates = {key: levels.mean(axis=1) for key, levels in values.items()}
    varying = [key for key in coordinates if np.ptp(coordinates[key]) > 0] or list(coordinates)[:1]
    keys = _keys_to_draw(show, coordinates, varying)
    titles = {key: _axis_title(model, key, values[key]) for key in keys}
    finite = np.isfinite(r0)

    if show is None and len(keys) == 2:
        x_key, y_key = keys
        x = coordinates[x_key]
        y = coordinates[y_key]
        if _spans_a_plane(x[finite], y[finite]):
            sheet = Sheet(1, axes, model.name)
            sheet.resize(*_CONTOUR_INCHES)
            panel = sheet.axes[0]
            _draw_contours(panel, x, y, r0, log=log)
            number_axis(panel, "x", titles[x_key], x)
            number_axis(panel, "y", titles[y_key], y)
            return sheet.finish()

    sheet = Sheet(len(keys), axes, model.name)
    drawn_r0 = np.where(finite, r0, np.nan)
    draw = _draw_curve if len(varying) == 1 else _draw_scatter
    for panel, key in zip(sheet.axes, keys, strict=True):
        draw(panel, coordinates[key], drawn_r0)
        panel.axhline(1, linestyle="--", **_THRESHOLD_STYLE)
        panel.set_ylabel(R0_LABEL)
        if log:
            log_scale(panel, np.append(drawn_r0, 1))
        number_axis(panel, "x", titles[key], coordinates[key])
    return sheet.finish()


def _keys_to_draw(show: Any, coordinates: dict[str, np.ndarray], varying: list[str]) -> list[str]:
    if show is None:
        if len(varying) > _MOST_PANELS:
            raise ModelError(
                f"The map varies {len(varying)} values. Choose those to draw, as in show=[{varying[0]!r}]."
            )
        return varying
    keys = [str(item) for _, item in show_items(show)]
    for key in keys:
        if key not in coordinates:
            raise ModelError(f"`{key}` in `show` is not a value of the map{suggestion(key, coordinates)}")
    return keys


def _axis_title(model: ModelData, key: str, levels: np.ndarray) -> str:
    title = label(key, model.labels)
    return f"{title}, mean" if levels.shape[1] > 1 else title


def _spans_a_plane(x: np.ndarray, y: np.ndarray) -> bool:
    if len(x) <= 2 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return False
    return abs(np.corrcoef(x, y)[0, 1]) < _COLLINEAR


def _draw_curve(axes: Any, x: np.ndarray, r0: np.ndarray) -> None:
    order = np.argsort(x, kind="stable")
    marker = "o" if len(x) <= _MOST_MARKED_POINTS else ""
    axes.plot(x[order], r0[order], marker=marker, **_CURVE_STYLE)


def _draw_scatter(axes: Any, x: np.ndarray, r0: np.ndarray) -> None:
    axes.scatter(x, r0, c=np.where(r0 > 1, VERMILION, BLUE), **_SCATTER_STYLE)


def _draw_contours(axes: Any, x: np.ndarray, y: np.ndarray, r0: np.ndarray, *, log: bool) -> None:
    finite = np.isfinite(r0)
    surface: tuple[Any, ...]
    x_levels, columns = np.unique(x, return_inverse=True)
    y_levels, rows = np.unique(y, return_inverse=True)
    is_grid = len(x_levels) * len(y_levels) <= len(r0)
    if is_grid:
        cells = np.full((len(y_levels), len(x_levels)), np.nan)
        cells[rows, columns] = np.where(finite, r0, np.nan)
        surface = (x_levels, y_levels, cells)
        draw_bands = axes.contourf
        draw_lines = axes.contour
    else:
        surface = (_triangulation(x, y, finite), np.where(finite, r0, 0))
        draw_bands = axes.tricontourf
        draw_lines = axes.tricontour

    levels = _contour_levels(r0[finite], log=log)
    colours = _band_colours(levels)
    bands = draw_bands(*surface, levels=levels, cmap=colours, norm=BoundaryNorm(levels, colours.N))
    if r0[finite].min() < 1 < r0[finite].max():
        draw_lines(*surface, levels=[1], colors=_THRESHOLD_STYLE["color"], linewidths=_THRESHOLD_STYLE["linewidth"])
        axes.plot([], [], **_THRESHOLD_STYLE)  # for the legend
    axes.grid(visible=False)
    colour_bar = axes.figure.colorbar(bands, ax=axes, label=R0_LABEL, ticks=levels, format="%.6g")
    colour_bar.ax.tick_params(labelsize=8.5)


def _triangulation(x: np.ndarray, y: np.ndarray, finite: np.ndarray) -> Triangulation:
    """The triangles are found in the unit square, since the two values may differ in size by many decades."""
    unit_x = (x - x.min()) / np.ptp(x)
    unit_y = (y - y.min()) / np.ptp(y)
    triangles = Triangulation(unit_x, unit_y).triangles
    return Triangulation(x, y, triangles, mask=~finite[triangles].all(axis=1))


def _contour_levels(r0: np.ndarray, *, log: bool) -> np.ndarray:
    """Round levels, of which 1 is one if R0 crosses it. They are logarithmic only over more than a decade."""
    lowest = r0.min()
    highest = r0.max()
    lowest_positive = max(r0[r0 > 0].min(initial=highest), _LOG_DEPTH * highest)
    if log and highest > 10 * lowest_positive:
        decades = 10.0 ** np.arange(np.floor(np.log10(lowest_positive)), np.log10(highest) + 1)
        levels = np.outer(decades, _LOG_STEPS).ravel()
        in_range = (levels > lowest_positive) & (levels < _LOG_HEADROOM * highest)
        return np.append(0, levels[in_range])
    levels = np.array(MaxNLocator(_LINEAR_BANDS, steps=_LINEAR_STEPS).tick_values(lowest, highest))
    if lowest < 1 < highest:
        return np.union1d(levels[~np.isclose(levels, 1)], [1])
    return levels


def _band_colours(levels: np.ndarray) -> ListedColormap:
    """Blue below the threshold and red above it, each paler towards it."""
    bands_below = int(np.count_nonzero(levels[1:] <= 1))
    bands_above = len(levels) - 1 - bands_below
    darkest_blue = max(0.5 - _BLUE_PER_BAND * bands_below, _DARKEST_BLUE)
    blues = np.linspace(_PALEST_BLUE, darkest_blue, bands_below)[::-1]
    reds = np.linspace(_PALEST_RED, _DARKEST_RED, bands_above)
    return ListedColormap(colormaps["RdBu_r"]([*blues, *reds]))
