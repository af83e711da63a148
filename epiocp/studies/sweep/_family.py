"""Which of a sweep's solutions are drawn over time, and how each is told from the others."""

from __future__ import annotations

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize

from ...results.figures._style import FEW, PALETTE, colours, distinct_styles, line_styles
from .._courses import evenly_chosen
from ._grid_axis import GridAxis

MOST_NAMED = 36  # curves in a legend: a few colours, each in as many kinds of line
_MOST_CURVES = 50  # on a colour scale
_MOST_BANDS = 10  # up to so many values each have a band of the colour bar, with a tick
_MOST_KEYS_NAMED = 4  # with more, a point's values would not fit in a legend
_SHADE_COUNT = 256  # of a smooth scale

Styles = dict[int, dict[str, Any]]  # by point, the Matplotlib keywords of its lines


class ColourScale(NamedTuple):
    """Colours for the positions along `axis`. If it has `levels`, each of those has a band of its own."""

    axis: GridAxis
    colours: ScalarMappable
    levels: np.ndarray | None = None

    def colour_of(self, point: int) -> Any:
        position = self.axis.positions[point]
        if self.levels is not None:
            position = np.searchsorted(self.levels, position)
        return self.colours.to_rgba(position)


def smooth_scale(axis: GridAxis, solved: np.ndarray) -> ColourScale:
    """Fitted to the solved points."""
    positions = axis.positions[solved]
    norm = LogNorm if axis.log else Normalize
    shades = colours(_SHADE_COUNT)
    return ColourScale(axis, ScalarMappable(norm(positions.min(), positions.max()), ListedColormap(shades)))


def scale_of_key(axis: GridAxis, solved: np.ndarray) -> ColourScale:
    """A band for each of a few values, and a smooth scale for more."""
    levels = np.unique(axis.positions[solved])
    if len(levels) > _MOST_BANDS:
        return smooth_scale(axis, solved)
    shades = colours(len(levels))
    bands = BoundaryNorm(np.arange(len(levels) + 1) - 0.5, len(levels))
    return ColourScale(axis, ScalarMappable(bands, ListedColormap(shades)), levels)


def on_scale(scale: ColourScale, solved: np.ndarray) -> Styles:
    """As many points as a panel can show, in order along the scale."""
    ordered = solved[np.argsort(scale.axis.positions[solved], kind="stable")]
    return {point: {"color": scale.colour_of(point)} for point in evenly_chosen(ordered, _MOST_CURVES)}


def by_two_keys(varied: list[GridAxis], solved: np.ndarray) -> Styles:
    """A colour for each level of the key that has more, and a kind of line for each of the other's."""
    coloured, dashed = sorted(varied, key=lambda axis: -len(np.unique(axis.positions[solved])))
    colour_levels = evenly_chosen(np.unique(coloured.positions[solved]), FEW)
    colour_of = dict(zip(colour_levels, PALETTE, strict=False))
    candidates = solved[np.isin(coloured.positions[solved], colour_levels)]
    dash_levels = evenly_chosen(np.unique(dashed.positions[candidates]), MOST_NAMED // FEW)
    dashes_of = dict(zip(dash_levels, line_styles(), strict=False))
    styles: Styles = {}
    for point in candidates[np.isin(dashed.positions[candidates], dash_levels)]:
        style = {"color": colour_of[coloured.positions[point]], "linestyle": dashes_of[dashed.positions[point]]}
        if style not in styles.values():  # a frame may repeat a point
            styles[point] = style
    return _named(styles, varied)


def one_by_one(varied: list[GridAxis], solved: np.ndarray) -> Styles:
    """A style for each point, in the grid's order."""
    return _named(dict(zip(solved, distinct_styles(len(solved)), strict=True)), varied)


def _named(styles: Styles, varied: list[GridAxis]) -> Styles:
    """Each with its values as its label, and with its place in the grid where those do not tell."""
    if len(varied) > _MOST_KEYS_NAMED:
        return {point: style | {"label": f"point {point}"} for point, style in styles.items()}
    texts = {}
    for point in styles:
        texts[point] = ", ".join(f"{axis.title} = {axis.text_at(axis.positions[point])}" for axis in varied)
    counts = Counter(texts.values())
    named = {}
    for point, text in texts.items():
        named[point] = styles[point] | {"label": text if counts[text] == 1 else f"{text} (point {point})"}
    return named
