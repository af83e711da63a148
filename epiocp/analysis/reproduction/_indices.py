"""The normalised sensitivity indices of R0, as a Series that plots itself as bars."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ...modeling._definition import Definition
from ..autonomous._wording import listed
from ._gradient import r0_gradients
from ._next_generation import NextGeneration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ZERO_INDEX = 1e-12  # a smaller index is rounding
_SAME_INDEX = 1e-6  # those of tied strains that differ by less are one
_MOST_BARS = 30

# Of the figure, in inches.
_WIDTH = 6
_FRAME_HEIGHT = 1.3
_BAR_HEIGHT = 0.28


def normalised_indices(generation: NextGeneration) -> Indices:
    """(∂R0/∂θ)(θ/R0) for each parameter and control θ."""
    check_positive(generation.r0)
    system = generation.system
    parameter_count = len(system.definition.parameters)
    initial_values = np.arange(parameter_count, len(system.p))  # they follow the parameters in `p`
    levels = np.delete(np.concatenate([system.p, system.u]), initial_values)
    slopes = np.delete(r0_gradients(generation), initial_values, axis=1)
    slopes[:, levels == 0] = 0  # the index is 0 there even if the slope is not finite
    return common_indices(system.definition, slopes * levels / generation.r0)


def check_positive(r0: float) -> None:
    if r0 == 0:
        raise ModelError("R0 is 0 at these values, so its relative changes are not defined.")


def common_indices(definition: Definition, by_strain: np.ndarray) -> Indices:
    """The index of each parameter and control, from a row for each strain or separate group that ties for R0.

    R0 is the largest of theirs, so it has a derivative only by the values that move them all alike.
    """
    names = [*definition.parameters, *definition.controls]
    by_strain = np.where(np.abs(by_strain) < _ZERO_INDEX, 0.0, by_strain)
    differs = np.ptp(by_strain, axis=0) > _SAME_INDEX
    values = np.where(differs, np.nan, by_strain[0])
    if differs.any():
        tie = "Several strains or separate groups share the same R0, which has no derivative at such a tie"
        if not values[~differs].any():
            raise ModelError(f"{tie}. Analyse one of them, or change a value a little.")
        unshared = [names[j] for j in np.flatnonzero(differs)]
        warn(f"{tie} by a value that they do not share. So the index of {listed(unshared)} is NaN.")
    indices = Indices(values, index=names, name="sensitivity index")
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

    nonzero = indices[indices != 0].dropna()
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
