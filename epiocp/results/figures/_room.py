"""Room in a panel for its legend and its inset, clear of its curves.

If no place is empty, the panel's range is stretched upwards. Boxes and points are in shares of the panel.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.transforms import Bbox

_HEADROOMS = (1.0, 1.2, 1.4, 1.6, 1.85, 2.15, 2.5)  # factors by which the range may be stretched
_PLACES = 13  # that are tried along each side
_POINTS_IN_STEP = 6  # of a line, so that no box slips between two of its points
_LEGEND_GAP = 0.04  # which Matplotlib leaves between a legend and its corner
_CORNERS = {"upper right": (1, 1), "upper left": (0, 1), "lower right": (1, 0), "lower left": (0, 0)}


def lay_out(figure: Any) -> None:
    """Give the panels their sizes, which a layout engine otherwise leaves until the figure is drawn."""
    if engine := figure.get_layout_engine():
        engine.execute(figure)


def make_room(axes: Any, sizes: Sequence[np.ndarray] = ()) -> Bbox | None:
    """Put the legend, if there is one, in an empty corner. Returns an empty box of the first of `sizes` that fits.

    If there is no room even so, the panel stays as it was.
    """
    limits = axes.get_ylim()
    for _ in _stretching(axes):
        points = _occupied_points(axes)
        for corner, legend_box in _legend_places(axes, points):
            boxes = (_empty_place(points, size, legend_box) for size in sizes)
            box = next((box for box in boxes if box is not None), None)
            if box is not None or not sizes:
                if corner:
                    axes.get_legend().set_loc(corner)
                return box
    axes.set_ylim(limits)
    return None


def _stretching(axes: Any) -> Iterator[None]:
    """Gives the panel ever more room above its curves."""
    to_data = (axes.transScale + axes.transLimits).inverted()
    bottom, _ = axes.get_ylim()
    tops = [to_data.transform((0, headroom))[1] for headroom in _HEADROOMS]
    for top in tops:
        axes.set_ylim(bottom, top)
        yield


def _occupied_points(axes: Any) -> np.ndarray:
    """Points along all that is drawn, the user's own lines and dots too. A line across the panel may be covered."""
    to_shares = (axes.transScale + axes.transLimits).transform
    paths = [to_shares(line.get_xydata()) for line in axes.lines if line.get_transform() == axes.transData]
    along = [np.linspace(path[:-1], path[1:], _POINTS_IN_STEP).reshape(-1, 2) for path in paths]
    dots = [to_shares(collection.get_offsets()) for collection in axes.collections]
    points = np.concatenate([*along, *dots])
    return np.asarray(points[np.isfinite(points).all(axis=1)])


def _legend_places(axes: Any, points: np.ndarray) -> Iterator[tuple[str, Bbox | None]]:
    """Each empty corner, with the legend's box there. A panel with no legend in it has one place, with no name."""
    legend = axes.get_legend()
    if legend is None or legend.get_window_extent().x0 >= axes.bbox.x1:
        yield "", None
        return
    size = legend.get_window_extent().size / axes.bbox.size + _LEGEND_GAP
    for corner, sides in _CORNERS.items():
        origin = np.multiply(sides, 1 - size)
        is_covered = ((points > origin) & (points < origin + size)).all(axis=1)
        if not is_covered.any():
            yield corner, Bbox([origin, origin + size])


def _empty_place(points: np.ndarray, size: np.ndarray, taken: Bbox | None) -> Bbox | None:
    """The box of this size that is furthest from the `points`. None if each would cover one, or what is `taken`."""
    if (size > 1).any():
        return None
    width, height = size
    lefts, bottoms = np.linspace(1 - size, 0, _PLACES).T  # so that a tie goes to the upper right
    x, y = points.T
    sideways = np.maximum(lefts[:, None] - x, x - lefts[:, None] - width)
    upwards = np.maximum(bottoms[:, None] - y, y - bottoms[:, None] - height)
    clearances = np.array([np.maximum(row, upwards).min(axis=1, initial=1) for row in sideways])  # (left, bottom)
    if taken is not None:
        beside = (lefts < taken.x1) & (lefts + width > taken.x0)
        level = (bottoms < taken.y1) & (bottoms + height > taken.y0)
        clearances[np.ix_(beside, level)] = 0
    if clearances.max() <= 0:
        return None
    column, row = np.unravel_index(clearances.argmax(), clearances.shape)
    return Bbox.from_bounds(lefts[column], bottoms[row], width, height)
