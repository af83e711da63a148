"""Sensitivity indices as a Series that plots itself as bars."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_BARS = 30


class _Plot(pd.plotting.PlotAccessor):
    def __call__(self, *args: Any, **options: Any) -> Any:
        if args or options.keys() - {"axes"}:
            return super().__call__(*args, **options)
        return _bars(self._parent, options.get("axes"))


class Indices(pd.Series):
    """A Series whose `plot()` returns a bar chart's figure. With arguments other than `axes`, it is pandas' own."""

    @property
    def _constructor(self) -> type[Indices]:
        return Indices

    @property
    def plot(self) -> _Plot:
        """Call it for a bar chart of the indices, the largest first, in a new figure or on `axes=`."""
        return _Plot(self)


def _bars(indices: pd.Series, given: Any) -> Figure:
    from ...results._labels import label
    from ...results._panels import Sheet
    from ...results._style import BLUE, VERMILION

    acting = indices[indices != 0]
    shown = acting.sort_values(key=abs, kind="stable").tail(_MOST_BARS)
    sheet = Sheet.single(given, 6, 1.3 + 0.28 * max(len(shown), 2))
    (axes,) = sheet.axes
    bars = axes.barh(range(len(shown)), shown.to_numpy(), color=[VERMILION if v > 0 else BLUE for v in shown])
    axes.bar_label(bars, [f"{value:+.3g}".replace("-", "−") for value in shown], padding=3, fontsize=8.5)
    axes.set_yticks(range(len(shown)), [label(str(name), indices.attrs.get("labels", {})) for name in shown.index])
    axes.axvline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.18)
    axes.set_xlabel("% change in $R_0$ for a rise of 1%")
    part = f" (the largest {len(shown)} of {len(acting)})" if len(shown) < len(acting) else ""
    axes.set_title(f"Sensitivity indices of $R_0${part}", fontsize=11)
    return sheet.figure
