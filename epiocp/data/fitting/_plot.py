"""The figure of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from ..._errors import ModelError, suggestion
from ...modeling.models._model_data import ModelData
from ...results.figures._panels import Sheet, axis_times, check_log, log_scale
from ...results.figures._style import BLUE, plain
from ._observations import Observations

_MANY_ROWS = 60  # from which the points are drawn smaller
_DAY_LEVEL = 2  # the place of days in the lists of a `ConciseDateFormatter`


def plot_fit(model: ModelData, data: Observations, curves: list[pd.Series], show: Any, axes: Any, log: Any) -> Figure:
    """`curves` has the model's values for each column of the data, by time."""
    names = _shown_columns(data, show)
    logarithmic = check_log(log)
    sheet = Sheet(len(names), axes, f"Fit of {model.name}")
    marker_size = 4 if len(data.times) < _MANY_ROWS else 2
    for panel, name in zip(sheet.axes, names, strict=True):
        column = data.names.index(name)
        values = data.values[:, column]
        curve = curves[column]
        panel.plot(
            axis_times(curve.index, data.origin), curve.to_numpy(), color=BLUE, linewidth=1.7, label="model", zorder=3
        )
        panel.plot(
            axis_times(data.times, data.origin), values, "o", color="black", markersize=marker_size, label="data"
        )
        panel.set_title(plain(name), fontsize=10)
        if logarithmic:
            log_scale(panel, np.concatenate([values, curve]))
    sheet.time_axis(model.labels, data.origin)
    for panel in sheet.axes:
        panel.margins(x=0.02)
        _name_the_month_of_each_day(panel)
    return sheet.finish()


def _shown_columns(data: Observations, show: Any) -> list[Any]:
    if show is None:
        return data.names
    names = list(show) if isinstance(show, list | tuple) else [show]
    if not names:
        raise ModelError("`show` needs at least one column of the data.")
    for name in names:
        # Only scalars are compared, since `==` on an expression or an array gives no truth value.
        is_fitted = any(name is fitted or (np.isscalar(name) and name == fitted) for fitted in data.names)
        if not is_fitted:
            raise ModelError(f"`{name}` is not a column that was fitted{suggestion(name, map(str, data.names))}")
    return names


def _name_the_month_of_each_day(panel: Any) -> None:
    """By default a bare day of January would stand over the label of February."""
    formatter = panel.xaxis.get_major_formatter()
    if isinstance(formatter, ConciseDateFormatter):
        formatter.formats[_DAY_LEVEL] = "%d %b"
        formatter.zero_formats[_DAY_LEVEL] = "%d %b"
        formatter.offset_formats[_DAY_LEVEL] = "%Y"
