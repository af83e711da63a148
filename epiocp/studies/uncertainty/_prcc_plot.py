"""The bar chart of partial rank correlations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..._errors import ModelError, suggestion
from ...results._labels import label, typeset
from ...results._panels import Sheet, show_items
from ...results._style import BLUE, GREY, VERMILION


def plot_prcc(frame: pd.DataFrame, title: str, significant: float, show: Any, axes: Any) -> Figure:
    if show is not None:
        names = [str(item) for _, item in show_items(show)]
        for name in names:
            if name not in frame.index:
                raise ModelError(f"`{name}` is not a column of the draws{suggestion(name, frame.index)}")
        frame = frame.loc[names]
    frame = frame.sort_values("prcc", key=np.abs)
    sheet = Sheet.single(axes, 5.5, 1.4 + 0.3 * len(frame))
    panel = sheet.axes[0]
    values = frame["prcc"].to_numpy()
    weak = frame["p_value"].to_numpy() >= significant
    bars = panel.barh(range(len(frame)), values, height=0.65, color=np.where(values > 0, VERMILION, BLUE))
    for bar, pale in zip(bars, weak, strict=True):
        bar.set_alpha(0.35 if pale else 1.0)
    texts = [
        f"{value:.2f}".replace("-", "−") + " (n.s.)" * bool(pale) for value, pale in zip(values, weak, strict=True)
    ]
    panel.bar_label(bars, texts, padding=3, fontsize=8)
    panel.axvline(0, color=GREY, linewidth=0.8)
    panel.set_yticks(range(len(frame)), [label(name, {}) for name in frame.index])
    panel.grid(False, axis="y")
    panel.set(xlim=(-1.2, 1.2), xticks=np.linspace(-1, 1, 5))
    panel.set_xlabel("partial rank correlation" + f" (n.s.: p ≥ {significant:g})" * bool(weak.any()))
    panel.set_title(typeset(title), fontsize=10)
    return sheet.finish()
