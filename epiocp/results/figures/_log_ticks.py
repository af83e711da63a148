"""Ticks for a logarithmic axis of a few decades, where Matplotlib would label too few, or so many that they collide."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter

from ._style import Ticks

_FEW_DECADES = (1, 3)  # over fewer, round numbers are too sparse; over more, the powers of ten are enough
_STEPS = ((1, 2, 5), (1, 3), (1,))  # in each decade, from the most to the fewest
_POINTS_IN_INCH = 72
_CHARACTER_WIDTH = 0.64  # in font sizes, as is the next
_LABEL_GAP = 0.6


def log_ticks(axis: Any, values: Any) -> None:
    """For a logarithmic `axis` that shows these positive `values`."""
    least, most = _FEW_DECADES
    if least <= math.log10(np.max(values) / np.min(values)) <= most:
        axis.set(major_locator=_RoundNumbers(), major_formatter=Ticks(), minor_formatter=NullFormatter())


class _RoundNumbers(LogLocator):
    """As many as the axis has room for, at the size at which it is drawn."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        choices = [np.outer(decades, steps).ravel() for steps in _STEPS]
        choices = [ticks[(ticks >= low) & (ticks <= high)] for ticks in choices]
        for ticks in choices:
            if len(ticks) > 1 and _have_room(self.axis, ticks, math.log10(high / low)):
                return ticks
        finest = choices[0]
        return finest[[0, -1]] if len(finest) > 1 else np.array([low, high])  # a scale needs two


def _have_room(axis: Any, ticks: np.ndarray, decade_count: float) -> bool:
    axes = axis.axes
    if axis is axes.xaxis:
        length = axes.bbox.width
        sizes = _CHARACTER_WIDTH * np.array([len(axis.get_major_formatter()(tick)) for tick in ticks])
    else:
        length = axes.bbox.height
        sizes = np.ones(len(ticks))
    font_size = axis.majorTicks[0].label1.get_fontsize() * axes.figure.dpi / _POINTS_IN_INCH
    gaps = np.diff(np.log10(ticks)) * length / decade_count
    return bool((gaps >= font_size * ((sizes[:-1] + sizes[1:]) / 2 + _LABEL_GAP)).all())
