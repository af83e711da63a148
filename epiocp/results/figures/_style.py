"""What every figure shares: colours, ticks and panels. Lengths are in inches, and fonts in points."""

from __future__ import annotations

import io
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, ScalarFormatter

# Okabe and Ito's palette, which the colour-blind can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
# And four that stay apart from those, from each other, and from grey and black, for the colour-blind too.
_WINE = "#880033"
_INDIGO = "#442299"
_SAND = "#DDBB77"
_BROWN = "#774411"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, _WINE, _INDIGO, _BROWN, _SAND)
FEW = 6  # curves: more crowd a panel, and if they have an order, a scale of colours shows them better
GREY = "#707070"
_VIRIDIS_END = 0.92  # beyond it, the yellow is too pale to see on white

# Dashes, as lengths of ink and of gap in line widths, with the plainest first. None is Matplotlib's "--" or "-.",
# which mean "without control" and a constraint.
_DASH = (4.0, 1.3)
_LONG_DASH = (6.5, 1.6)
_DOT = (1.0, 1.3)
_SPACED_DOT = (1.0, 4.0)
_DASH_PATTERNS = (
    _LONG_DASH,
    _DOT,
    _DASH + _DOT + _DOT,
    (3.0, 4.0),
    _DOT + _SPACED_DOT,
    (9.0, 1.3, 2.5, 1.3),
    _SPACED_DOT,
    _DASH + _DASH + _DOT,
    _DOT + _DOT + _SPACED_DOT,
    (*_DASH, 4.0, 5.0),
)

TICK_FONT_SIZE = 8.5
_GRID_STYLE: dict[str, Any] = {"color": "#EBEBEB", "linewidth": 0.6}
_NOTEBOOK_DPI = 100

_PANEL_WIDTH = 3.1
_PANEL_HEIGHT = 2.3
_LEAST_WIDTH = 5.5
_TITLE_AND_LEGEND_HEIGHT = 0.8
_NARROW_ROW = 3  # panels
_WIDE_ROW = 4

# The range of an axis's largest number in which its ticks are written in each way.
_DECIMALS = (1e-5, 0.1)  # in full, and not as 1e-05
_MILLIONS = (2e6, 2e9)
_BILLIONS = (2e9, 1e15)
_MILLION = 1e6
_BILLION = 1e9
_ROUNDING = 1e-12  # of that number: a tick nearer to 0 is 0


class NotebookFigure(Figure):
    """A figure that a notebook shows once, whether or not it is the value of its cell."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        import matplotlib.pyplot as plt

        plt.close(self)  # or pyplot would show it again when the cell ends

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=_NOTEBOOK_DPI)
        return buffer.getvalue()


def plain(text: object) -> str:
    """A user's text as a label that Matplotlib will neither typeset nor hide from a legend."""
    label = str(text).replace("$", r"\$")
    if label.startswith("_"):
        return "\N{ZERO WIDTH SPACE}" + label
    return label


def colours(count: int) -> list[Any]:
    """For things in an order: distinct colours for a few, and a scale for many. Others take `distinct_styles`."""
    if count <= FEW:
        return list(PALETTE[:count])
    return list(colormaps["viridis"](np.linspace(0, _VIRIDIS_END, count)))


def distinct_styles(count: int) -> list[dict[str, Any]]:
    """A `color` and a `linestyle` for each of `count` lines in no order: the palette, and then again in dashes."""
    styles = ({"color": colour, "linestyle": dashes} for dashes in line_styles() for colour in PALETTE)
    return list(itertools.islice(styles, count))


def line_styles() -> Iterator[Any]:
    """A solid line, and then dashes without end, of which no two are alike."""
    yield "-"
    for pattern in _DASH_PATTERNS:
        yield (0, pattern)
    for dot_count in itertools.count(3):
        yield (0, _DASH + _DOT * dot_count)


def new_figure(width: float, height: float) -> Figure:
    """A figure that `plt.show()` shows in a script, and that appears just once in a notebook."""
    import matplotlib
    import matplotlib.pyplot as plt

    backend = matplotlib.get_backend().lower()
    size = (width, height)
    if backend == "agg":  # nothing can be shown, so pyplot would only keep it from being freed
        return NotebookFigure(figsize=size, layout="constrained")
    figure_class = NotebookFigure if "inline" in backend else Figure
    return plt.figure(figsize=size, layout="constrained", FigureClass=figure_class)


class Ticks(Formatter):
    """Numbers in full, with no offset; in millions or billions where the whole axis calls for that."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        ends = [x] if self.axis is None else self.axis.get_view_interval()
        largest = max(abs(end) for end in ends)
        if abs(x) <= _ROUNDING * largest:
            return "0"
        return _tick_text(x, largest).replace("-", "\N{MINUS SIGN}")


def _tick_text(x: float, largest: float) -> str:
    def axis_is_in(span: tuple[float, float]) -> bool:
        low, high = span
        return low <= largest < high

    if axis_is_in(_DECIMALS):
        return f"{x:.14f}".rstrip("0")
    if axis_is_in(_MILLIONS):
        return f"{x / _MILLION:,.10g}M"
    if axis_is_in(_BILLIONS):
        return f"{x / _BILLION:,.10g}bn"
    return f"{x:,.10g}"


def panels(count: int, title: str = "") -> tuple[Figure, list[Any]]:
    """A figure with a grid of `count` panels in our style, and their axes, row by row."""
    columns = _column_count(count)
    rows = math.ceil(count / columns)
    width = max(_PANEL_WIDTH * columns, _LEAST_WIDTH)
    height = _PANEL_HEIGHT * rows + _TITLE_AND_LEGEND_HEIGHT
    figure = new_figure(width, height)
    all_axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in all_axes:
        _apply_style(axes)
    for axes in all_axes[-columns:]:
        axes.set_xlabel("time")
    if title:
        figure.suptitle(plain(title))
    return figure, all_axes


def _column_count(count: int) -> int:
    """A few panels make one row, and four a square. More take the rows that leave the fewest gaps."""
    if count <= _NARROW_ROW:
        return count
    if count == _WIDE_ROW:
        return 2
    wide_gaps = -count % _WIDE_ROW
    narrow_gaps = -count % _NARROW_ROW
    return _WIDE_ROW if wide_gaps <= narrow_gaps else _NARROW_ROW


def _apply_style(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(**_GRID_STYLE)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=TICK_FONT_SIZE)
    axes.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    axes.yaxis.set_major_formatter(Ticks())
