"""The bar chart of partial rank correlations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..._errors import ModelError, suggestion
from ...results.figures._labels import label, typeset
from ...results.figures._panels import Sheet, show_items
from ...results.figures._style import BLUE, GREY, VERMILION

_WIDTH_INCHES = 5.5
_MARGIN_INCHES = 1.4  # for the title and the axis
_BAR_INCHES = 0.3
_BAR_THICKNESS = 0.65  # of the distance between two bars
_PALE = 0.35  # the opacity of a bar that is not significant
_VALUE_STYLE = {"padding": 3, "fontsize": 8}
_ZERO_LINE_STYLE = {"color": GREY, "linewidth": 0.8}
_TITLE_STYLE = {"fontsize": 10}
_X_AXIS = {"xlim": (-1.2, 1.2), "xticks": np.linspace(-1, 1, 5)}  # with room for the value beside a full bar


def plot_prcc(frame: pd.DataFrame, title: str, show: Any, *, axes: Any, significance: float) -> Figure:
    """A bar for each row of `frame` that `show` names, with the strongest on top."""
    shown = _chosen_rows(frame, show).sort_values("prcc", key=np.abs)
    is_insignificant = shown["p_value"].to_numpy() >= significance
    sheet = Sheet.single(axes, _WIDTH_INCHES, _MARGIN_INCHES + _BAR_INCHES * len(shown))
    ax = sheet.axes[0]
    _draw_bars(ax, shown["prcc"].to_numpy(), is_insignificant)

    ax.axvline(0, **_ZERO_LINE_STYLE)
    ax.set_yticks(range(len(shown)), [label(name, {}) for name in shown.index])
    ax.grid(visible=False, axis="y")
    ax.set(**_X_AXIS)
    key = f" (n.s.: p ≥ {significance:g})" if is_insignificant.any() else ""
    ax.set_xlabel(f"partial rank correlation{key}")
    ax.set_title(typeset(title), **_TITLE_STYLE)
    return sheet.finish()


def _chosen_rows(frame: pd.DataFrame, show: Any) -> pd.DataFrame:
    if show is None:
        return frame
    names = [str(item) for _, item in show_items(show)]
    for name in names:
        if name not in frame.index:
            raise ModelError(f"`{name}` is not a column of the draws{suggestion(name, frame.index)}")
    return frame.loc[names]


def _draw_bars(ax: Any, values: np.ndarray, is_insignificant: np.ndarray) -> None:
    colours = np.where(values > 0, VERMILION, BLUE)
    bars = ax.barh(range(len(values)), values, height=_BAR_THICKNESS, color=colours)
    texts = []
    for bar, value, is_pale in zip(bars, values, is_insignificant, strict=True):
        bar.set_alpha(_PALE if is_pale else 1.0)
        text = f"{value:.2f}".replace("-", "−")
        texts.append(f"{text} (n.s.)" if is_pale else text)
    ax.bar_label(bars, texts, **_VALUE_STYLE)
