"""The figure of an ensemble: a median and bands."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..figures._curves import Curves, add_keys, logarithmic_panels
from ..figures._framing import frame_panel
from ..figures._panels import Panel, Sheet, axis_times, read_show
from ..figures._style import FEW, GREY
from ._curves import DrawCurves, curve_styles, drawn_names, figure_title
from ._data import EnsembleData
from ._evaluate import quantiles_over_draws

# A curve has five quantiles: the outer band's lower one, the three quartiles, and the outer band's upper one.
_QUARTILES = (0.25, 0.5, 0.75)
_MEDIAN_COLUMN = 2
_MEDIAN_WIDTH = 1.7
_CROWDED_WIDTH = 1.1  # of each median of a large group
_ABOVE_BANDS = 3  # Matplotlib's order of drawing


class _Band(NamedTuple):
    """The area between two of a curve's five quantiles."""

    lower_column: int
    upper_column: int
    opacity: float


_OUTER_BAND = _Band(lower_column=0, upper_column=4, opacity=0.16)
_INNER_BAND = _Band(lower_column=1, upper_column=3, opacity=0.3)


def plot_ensemble(ensemble: EnsembleData, show: Any, *, axes: Any, log: bool, outer_share: float = 0.95) -> Figure:
    """`outer_share` is the share of the draws that the outer band holds."""
    longest = ensemble.longest
    definition = longest.definition
    calendar = definition.calendar
    levels = ((1 - outer_share) / 2, *_QUARTILES, (1 + outer_share) / 2)
    outer_label = "all draws" if outer_share == 1 else f"{outer_share:.0%} of draws"
    band_labels = {_OUTER_BAND: outer_label, _INNER_BAND: "50% of draws"}

    panels = read_show(show, definition, definition.states + definition.controls, longest.expressions)
    curves_by_panel = [_quantile_curves(ensemble, panel, levels) for panel in panels]
    log_by_panel = logarithmic_panels(log, curves_by_panel)
    sheet = Sheet(len(panels), axes, figure_title(ensemble))
    for ax, curves, is_log in zip(sheet.axes, curves_by_panel, log_by_panel, strict=True):
        _draw_bands(ax, curves, axis_times(curves.t, calendar), band_labels)
        frame_panel(ax, [curves], baseline=np.zeros(0), calendars=[calendar], log=is_log)
    sheet.time_axis(definition.model.labels, calendar)
    add_keys(sheet, panels)
    return sheet.finish()


def _quantile_curves(ensemble: EnsembleData, panel: Panel, levels: tuple[float, ...]) -> Curves:
    """Its values are (time, curve × level)."""
    frames = [quantiles_over_draws(ensemble, curve, levels) for curve in panel.curves]
    t = frames[0].index.to_numpy()
    return DrawCurves(ensemble.longest, panel, t, np.hstack(frames), drawn_names(ensemble))


def _bands_for(curve_count: int) -> list[_Band]:
    """Bands of several colours hide each other, so a group has only the outer one, and a large group has none."""
    if curve_count == 1:
        return [_OUTER_BAND, _INNER_BAND]
    return [_OUTER_BAND] if curve_count <= FEW else []


def _draw_bands(ax: Any, curves: Curves, t: np.ndarray, band_labels: dict[_Band, str]) -> None:
    count = len(curves.panel.curves)
    bands = _bands_for(count)

    # The legend's entries are grey and hold no data, since they stand for the curves of every colour.
    ax.plot([], [], color=GREY, linewidth=_MEDIAN_WIDTH, label="median")
    for band in bands:
        ax.fill_between(t[:0], [], [], color=GREY, alpha=band.opacity, linewidth=0, label=band_labels[band])

    width = _MEDIAN_WIDTH if bands else _CROWDED_WIDTH
    for quantiles, style in zip(np.hsplit(curves.values, count), curve_styles(curves), strict=True):
        ax.plot(t, quantiles[:, _MEDIAN_COLUMN], linewidth=width, zorder=_ABOVE_BANDS, **style)
        for band in bands:
            lower = quantiles[:, band.lower_column]
            upper = quantiles[:, band.upper_column]
            ax.fill_between(t, lower, upper, color=style["color"], alpha=band.opacity, linewidth=0)
