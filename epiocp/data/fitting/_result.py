"""The result of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...modeling._model import Model
from ...results import _summary
from ._observations import Observations

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """Estimates, their standard errors, and the model that has them."""

    def __init__(
        self,
        model: Model,
        values: dict[str, float],
        errors: dict[str, float],
        data: Observations,
        fitted: np.ndarray,
        curves: list[pd.Series],
    ) -> None:
        self._model, self._values, self._errors = model, values, errors
        self._data, self._fitted, self._curves = data, fitted, curves

    @property
    def values(self) -> dict[str, float]:
        """The estimates by name."""
        return dict(self._values)

    @property
    def standard_errors(self) -> dict[str, float]:
        """By name; infinite where the data cannot determine an estimate."""
        return dict(self._errors)

    @property
    def model(self) -> Model:
        """The model with the estimates in place, and the same symbols."""
        return self._model._copy()

    @property
    def residuals(self) -> pd.DataFrame:
        """The data less the model, with a column for each that was observed."""
        return pd.DataFrame(self._data.values - self._fitted, self._data.index, self._data.names)

    def plot(self) -> Figure:
        """Plot the model over the data, a panel per column, and return the Matplotlib figure."""
        from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

        from ..results._style import BLUE, panels, plain, shared_legend

        data = self._data

        def shown(t: Any) -> Any:
            return t if data.origin is None else data.origin + pd.to_timedelta(t, unit="D")

        figure, axes = panels(len(data.names), f"Fit of {self._model.name}")
        for panel, name, values, curve in zip(axes, data.names, data.values.T, self._curves, strict=True):
            panel.plot(shown(curve.index), curve.to_numpy(), color=BLUE, linewidth=1.7, label="model", zorder=3)
            size = 4 if len(values) < 60 else 2
            panel.plot(shown(data.times), values, "o", color="black", markersize=size, label="data")
            panel.set_title(plain(name), fontsize=10)
            if data.origin is not None:
                locator = AutoDateLocator(minticks=3, maxticks=5)
                formatter = ConciseDateFormatter(locator)
                # By default a bare day of January would stand over the label of February.
                formatter.formats[2], formatter.zero_formats[2], formatter.offset_formats[2] = "%d %b", "%d %b", "%Y"
                panel.xaxis.set(major_locator=locator, major_formatter=formatter)
                panel.set_xlabel("")
        shared_legend(figure)
        return figure

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        count = int(self.residuals.count().sum())
        rows = [(name, f"{value:,.6g} ± {self._errors[name]:,.3g}") for name, value in self._values.items()]
        return f"Fit of {self._model.name} to {count:,} observations", rows

    def __repr__(self) -> str:
        return _summary.text(*self._summary())

    def _repr_html_(self) -> str:
        return _summary.html(*self._summary())
