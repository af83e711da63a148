"""The figures of partial rank correlations: bars for one output, and curves over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..._errors import ModelError, suggestion
from ...results.figures._labels import label, typeset
from ...results.figures._legend import handle_length
from ...results.figures._panels import Sheet, grouped, show_items
from ...results.figures._style import BLUE, GREY, VERMILION, distinct_styles
from ._prcc_output import TIME_NAMES
from ._rank_correlation import SIGNIFICANCE, Correlations

_WIDTH_INCHES = 5.5
_MARGIN_INCHES = 1.4  # for the title and the axis
_BAR_INCHES = 0.3
_BAR_THICKNESS = 0.65  # of the distance between two bars
_PALE = 0.35  # the opacity of a bar that is not significant
_VALUE_STYLE = {"padding": 3, "fontsize": 8}
_ZERO_LINE_STYLE = {"color": GREY, "linewidth": 0.8}
_TITLE_STYLE = {"fontsize": 10}
_X_AXIS = {"xlim": (-1.2, 1.2), "xticks": np.linspace(-1, 1, 5)}  # with room for the value beside a full bar

_CURVES_INCHES = (6.4, 4.0)
_CURVE_STYLE = {"linewidth": 1.5, "zorder": 3}
_POINT_STYLE = {"marker": "o", "markersize": 4, "clip_on": False}
_BAND_STYLE = {"color": GREY, "alpha": 0.2, "linewidth": 0, "label": f"n.s. (p ≥ {SIGNIFICANCE:g})"}
_SIDE_LEGEND_STYLE = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False, "fontsize": "small"}
_Y_AXIS = {"ylim": (-1.05, 1.05), "yticks": np.linspace(-1, 1, 5), "ylabel": "partial rank correlation"}


def plot_bars(frame: pd.DataFrame, title: str, labels: Mapping[str, str], show: Any, *, axes: Any) -> Figure:
    """A bar for each row of `frame` that `show` names, with the strongest on top."""
    shown = frame.loc[_chosen_names(frame.index, show)].sort_values("prcc", key=np.abs)
    is_insignificant = shown["p_value"].to_numpy() >= SIGNIFICANCE
    sheet = Sheet.single(axes, _WIDTH_INCHES, _MARGIN_INCHES + _BAR_INCHES * len(shown))
    ax = sheet.axes[0]
    _draw_bars(ax, shown["prcc"].to_numpy(), is_insignificant)

    ax.axvline(0, **_ZERO_LINE_STYLE)
    ax.set_yticks(range(len(shown)), [label(name, labels) for name in shown.index])
    ax.grid(visible=False, axis="y")
    ax.set(**_X_AXIS)
    key = f" (n.s.: p ≥ {SIGNIFICANCE:g})" if is_insignificant.any() else ""
    ax.set_xlabel(f"partial rank correlation{key}")
    ax.set_title(typeset(title), **_TITLE_STYLE)
    return sheet.finish()


def plot_curves(correlations: Correlations, title: str, labels: Mapping[str, str], show: Any, *, axes: Any) -> Figure:
    """A curve over time for each value that `show` names."""
    coefficients = correlations.coefficients.sort_index(kind="stable")
    names = _chosen_names(coefficients.columns, show)
    times = _axis_index(coefficients.index)
    sheet = Sheet.single(axes, *_CURVES_INCHES)
    ax = sheet.axes[0]
    for name, style in zip(names, distinct_styles(len(names)), strict=True):
        _draw_curve(ax, times.to_numpy(), coefficients[name], label=label(name, labels), **style)
    ax.axhspan(-correlations.least_significant, correlations.least_significant, **_BAND_STYLE)

    ax.set(**_Y_AXIS)
    if times[0] < times[-1]:  # the axis covers the times that have no coefficient too
        ax.set_xlim(times[0], times[-1])
    ax.set_title(typeset(title), **_TITLE_STYLE)
    if sheet.owns_figure:
        ax.set_xlabel("time")  # which tells the sheet to name this axis
    time_labels = labels if coefficients.index.name in (None, *TIME_NAMES) else {"t": coefficients.index.name}
    first_date = times[0] if isinstance(times, pd.DatetimeIndex) else None
    sheet.time_axis(time_labels, first_date)
    if sheet.owns_figure or sheet.figure.get_layout_engine() is None:
        return sheet.finish()
    # The curves fill the panel, and the user's layout will make room beside it.
    ax.legend(handlelength=handle_length(ax.lines), **_SIDE_LEGEND_STYLE)
    return sheet.figure


def _chosen_names(columns: pd.Index, show: Any) -> list[str]:
    if show is None:
        return list(columns)
    known = grouped(columns) | {name: [name] for name in columns}
    names: list[str] = []
    for _, item in show_items(show):
        for name in map(str, np.ravel(np.asarray(item, dtype=object))):
            if name not in known:
                raise ModelError(f"`{name}` is not a column of the draws{suggestion(name, known)}")
            names += known[name]
    return list(dict.fromkeys(names))


def _axis_index(index: pd.Index) -> pd.Index:
    """Numbers, or dates as the local clock shows them."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type.startswith("date"):
        return pd.DatetimeIndex(index).tz_localize(None)
    return index.astype(float)


def _draw_curve(ax: Any, times: np.ndarray, values: pd.Series, **style: Any) -> None:
    """A value with no neighbour makes no line, so it gets a point."""
    is_known = values.notna()
    has_neighbour = is_known.shift(1, fill_value=False) | is_known.shift(-1, fill_value=False)
    is_alone = (is_known & ~has_neighbour).to_numpy()
    if is_alone.any():
        style |= {"markevery": is_alone, **_POINT_STYLE}
    ax.plot(times, values.to_numpy(), **_CURVE_STYLE, **style)


def _draw_bars(ax: Any, values: np.ndarray, is_insignificant: np.ndarray) -> None:
    colours = np.where(values > 0, VERMILION, BLUE)
    bars = ax.barh(range(len(values)), values, height=_BAR_THICKNESS, color=colours)
    texts = []
    for bar, value, is_pale in zip(bars, values, is_insignificant, strict=True):
        bar.set_alpha(_PALE if is_pale else 1.0)
        text = f"{value:.2f}".replace("-", "−")
        texts.append(f"{text} (n.s.)" if is_pale else text)
    ax.bar_label(bars, texts, **_VALUE_STYLE)
