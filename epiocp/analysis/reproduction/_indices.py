"""The normalised sensitivity indices of R0, as a Series that plots itself as bars."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ._gradient import r0_gradient
from ._next_generation import NextGeneration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ZERO_INDEX = 1e-12  # a smaller index is rounding
_MOST_BARS = 30

# Of the figure, in inches.
_WIDTH = 6
_FRAME_HEIGHT = 1.3
_BAR_HEIGHT = 0.28


def normalised_indices(generation: NextGeneration) -> Indices:
    """(∂R0/∂θ)(θ/R0) for each parameter and control θ."""
    if generation.r0 == 0:
        raise ModelError("R0 is 0 at these values, so its relative changes are not defined.")
    system = generation.system
    definition = system.definition
    by_p, by_u = r0_gradient(generation)
    parameter_count = len(definition.parameters)  # the initial values follow them in `p`
    levels = np.concatenate([system.p[:parameter_count], system.u])
    slopes = np.concatenate([by_p[:parameter_count], by_u])
    slopes[levels == 0] = 0  # the index is 0 there even if the slope is not finite
    values = slopes * levels / generation.r0
    values[np.abs(values) < _ZERO_INDEX] = 0
    indices = Indices(values, index=[*definition.parameters, *definition.controls], name="sensitivity index")
    indices.attrs["labels"] = dict(definition.model.labels)
    return indices


class Indices(pd.Series):
    """A Series whose `plot()` returns a bar chart's figure. With arguments other than `axes`, it is pandas' own."""

    @property
    def _constructor(self) -> type[Indices]:
        return Indices

    @property
    def plot(self) -> _BarChartAccessor:
        """Call it for a bar chart of the indices, the largest first, in a new figure or on `axes=`."""
        return _BarChartAccessor(self)


class _BarChartAccessor(pd.plotting.PlotAccessor):
    def __call__(self, *args: Any, **options: Any) -> Any:
        if args or options.keys() - {"axes"}:
            return super().__call__(*args, **options)
        return _bar_chart(self._parent, options.get("axes"))


def _bar_chart(indices: pd.Series, given_axes: Any) -> Figure:
    from ...results.figures._labels import label
    from ...results.figures._panels import Sheet
    from ...results.figures._style import BLUE, VERMILION

    nonzero = indices[indices != 0]
    shown = nonzero.sort_values(key=abs, kind="stable").tail(_MOST_BARS)
    positions = range(len(shown))
    colours = [VERMILION if value > 0 else BLUE for value in shown]
    numbers = [f"{value:+.3g}".replace("-", "−") for value in shown]
    names = [label(str(name), indices.attrs.get("labels", {})) for name in shown.index]
    title = "Sensitivity indices of $R_0$"
    if len(shown) < len(nonzero):
        title += f" (the largest {len(shown)} of {len(nonzero)})"

    sheet = Sheet.single(given_axes, _WIDTH, _FRAME_HEIGHT + _BAR_HEIGHT * max(len(shown), 2))
    (axes,) = sheet.axes
    bars = axes.barh(positions, shown.to_numpy(), color=colours)
    axes.bar_label(bars, numbers, padding=3, fontsize=8.5)
    axes.set_yticks(positions, names)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.18)  # room for the numbers
    axes.set_xlabel("% change in $R_0$ for a rise of 1%")
    axes.set_title(title, fontsize=11)
    return sheet.figure
