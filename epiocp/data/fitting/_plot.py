"""The figure of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from ..._errors import ModelError, suggestion
from ...modeling._model_data import ModelData
from ...results._panels import Sheet, check_log, log_scale, when
from ...results._style import BLUE, plain
from ._observations import Observations


def plot_fit(model: ModelData, data: Observations, curves: list[pd.Series], show: Any, axes: Any, log: Any) -> Figure:
    names = data.names if show is None else list(show) if isinstance(show, list | tuple) else [show]
    for name in names:
        if not any(name is known or (np.isscalar(name) and name == known) for known in data.names):
            raise ModelError(f"`{name}` is not a column that was fitted{suggestion(name, map(str, data.names))}")
    if not names:
        raise ModelError("`show` needs at least one column of the data.")
    log = check_log(log)
    sheet = Sheet(len(names), axes, f"Fit of {model.name}")
    for panel, name in zip(sheet.axes, names, strict=True):
        j = data.names.index(name)
        values = data.values[:, j]
        curve = curves[j]
        panel.plot(when(curve.index, data.origin), curve.to_numpy(), color=BLUE, linewidth=1.7, label="model", zorder=3)
        size = 4 if len(values) < 60 else 2
        panel.plot(when(data.times, data.origin), values, "o", color="black", markersize=size, label="data")
        panel.set_title(plain(name), fontsize=10)
        if log:
            log_scale(panel, np.concatenate([values, curve]))
    sheet.time_axis(model.labels, data.origin)
    for panel in sheet.axes:
        panel.margins(x=0.02)
        if isinstance(formatter := panel.xaxis.get_major_formatter(), ConciseDateFormatter):
            # By default a bare day of January would stand over the label of February.
            formatter.formats[2] = "%d %b"
            formatter.zero_formats[2] = "%d %b"
            formatter.offset_formats[2] = "%Y"
    return sheet.finish()
