"""An inset that shows a controlled curve on its own scale, where the uncontrolled one dwarfs it."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, ScalarFormatter
from matplotlib.transforms import Bbox

from ._room import make_room
from ._style import GREY, Ticks

# Its width and height as shares of the panel, from the best to the least that will do.
_SIZES = np.array([(0.48, 0.42), (0.40, 0.35), (0.34, 0.29)])

_FONT_SIZE = 7
_CHARACTER_WIDTH = 0.062  # inches, as are the next two
_TEXT_HEIGHT = 0.17  # of its title, and of the labels under it
_GAP = 0.08  # on either side
_LINE_WIDTH_SHARE = 0.75
_TICK_BINS = 3
_OVER_GRID = 0.6  # as a zorder, and under all that the user has drawn


def add_close_up(axes: Any, lines: list[Any], limits: tuple[float, float], *, dated: bool) -> None:
    """Draw the panel's `lines` again in an inset with these vertical `limits`. A panel that is too small gets none."""
    margins = _margins(axes, limits)
    outer = make_room(axes, list(_SIZES + margins[1] - margins[0]))
    if outer is None:
        return
    inset = axes.inset_axes(Bbox(outer.get_points() - margins).bounds)
    inset.set_in_layout(False)
    for line in lines:
        (copy,) = inset.plot(*line.get_data())
        copy.update_from(line)
        copy.set(transform=inset.transData, clip_box=inset.bbox, linewidth=_LINE_WIDTH_SHARE * line.get_linewidth())
    inset.set(xlim=axes.get_xlim(), ylim=limits)
    _style(inset, dated=dated)
    # This hides the panel's grid behind the labels.
    backing = Rectangle((outer.x0, outer.y0), outer.width, outer.height, facecolor=axes.get_facecolor(), linewidth=0)
    backing.set(transform=axes.transAxes, zorder=_OVER_GRID)
    axes.add_artist(backing)


def _margins(axes: Any, limits: tuple[float, float]) -> np.ndarray:
    """What its labels add to its corners, as shares of the panel: [[left, bottom], [right, top]]."""
    ticks = _round_ticks().tick_values(*limits)
    characters = max(len(Ticks()(tick)) for tick in ticks)
    inches = np.array([[-_CHARACTER_WIDTH * characters - _GAP, -_TEXT_HEIGHT], [_GAP, _TEXT_HEIGHT]])
    return np.asarray(inches * axes.figure.dpi / axes.bbox.size)


def _round_ticks() -> MaxNLocator:
    return MaxNLocator(_TICK_BINS, steps=[1, 2, 2.5, 5, 10], min_n_ticks=2)


def _style(inset: Any, *, dated: bool) -> None:
    inset.set_title("with control", fontsize=_FONT_SIZE, pad=2)
    inset.grid(visible=False)
    inset.spines[:].set(color=GREY, linewidth=0.6, visible=True)
    inset.tick_params(labelsize=_FONT_SIZE, length=2, pad=1.5, color=GREY)
    inset.yaxis.set(major_locator=_round_ticks(), major_formatter=Ticks())
    if dated:
        locator = AutoDateLocator(minticks=2, maxticks=_TICK_BINS + 1)
        inset.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator, show_offset=False))
    else:
        inset.xaxis.set(major_locator=MaxNLocator(_TICK_BINS), major_formatter=ScalarFormatter(useOffset=False))
