"""What every figure shares: colours, ticks, panels and the legend. Lengths are in inches, and fonts in points."""

from __future__ import annotations

import io
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import Formatter, ScalarFormatter

# Okabe and Ito's palette, which the colour-blind can tell apart.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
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

OWN_LEGEND = "key"  # the gid of a legend that holds for its panel alone
TICK_FONT_SIZE = 8.5
_GRID_STYLE: dict[str, Any] = {"color": "#EBEBEB", "linewidth": 0.6}
_NOTEBOOK_DPI = 100

_PANEL_WIDTH = 3.1
_PANEL_HEIGHT = 2.3
_LEAST_WIDTH = 5.5
_TITLE_AND_LEGEND_HEIGHT = 0.8
_NARROW_ROW = 3  # panels
_WIDE_ROW = 4

_LEGEND_FONT_SIZE = 9
_LEGEND_STYLE: dict[str, Any] = {"loc": "outside lower center", "frameon": False, "fontsize": _LEGEND_FONT_SIZE}
_HANDLE_LENGTH = 2.0  # in font sizes, as Matplotlib has it
_DASHED_HANDLE_LENGTH = 3.6  # which shows each of the dash patterns whole, and its next dash
_LEAST_ENTRY_WIDTH = 0.65  # a handle, one letter and their gaps
_LEGEND_HEIGHT = 0.45  # of two rows, for which every figure has room
_LEGEND_SHARE = 0.95  # of the figure's width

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
    if count <= len(PALETTE):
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


def handle_length(handles: Iterable[Any]) -> float:
    """The `handlelength` for a legend of these: longer, if dashes tell lines of the palette's colours apart."""
    lines = [handle for handle in handles if isinstance(handle, Line2D) and handle.is_dashed()]
    has_dashes = any(str(line.get_color()) in PALETTE for line in lines)
    return _DASHED_HANDLE_LENGTH if has_dashes else _HANDLE_LENGTH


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


def legend_entries(all_axes: Iterable[Any]) -> dict[str, Any]:
    """The handle for each label in these panels, but for those that a panel's own legend explains."""
    entries: dict[str, Any] = {}
    for axes in all_axes:
        explained = _own_legend_labels(axes)
        handles, labels = axes.get_legend_handles_labels()
        for handle, label in zip(handles, labels, strict=True):
            if label not in explained:
                entries[label] = handle
    return entries


def _own_legend_labels(axes: Any) -> list[str]:
    legend = axes.get_legend()
    if legend is None or legend.get_gid() != OWN_LEGEND:
        return []
    return [text.get_text() for text in legend.texts]


def shared_legend(figure: Figure) -> None:
    """One legend under the panels, with each label once, in as few rows as fit. The figure grows to hold a long one."""
    entries = legend_entries(figure.axes)
    if not entries:
        return
    room = _LEGEND_SHARE * figure.get_figwidth()
    length = handle_length(entries.values())
    for columns in _column_counts(len(entries), room):
        legend = figure.legend(entries.values(), entries, ncols=columns, handlelength=length, **_LEGEND_STYLE)
        width, height = legend.get_window_extent().transformed(figure.dpi_scale_trans.inverted()).size
        if width <= room or columns == 1:
            break
        legend.remove()
    if width > room:
        figure.set_figwidth(width / _LEGEND_SHARE)
    if height > _LEGEND_HEIGHT:
        figure.set_figheight(figure.get_figheight() + height - _LEGEND_HEIGHT)


def _column_counts(entry_count: int, room: float) -> list[int]:
    """The numbers of columns that give even rows and might fit in `room`, from the most to the fewest."""
    most = max(room / _LEAST_ENTRY_WIDTH, 1)
    counts = {math.ceil(entry_count / rows) for rows in range(1, entry_count + 1)}
    return sorted((count for count in counts if count <= most), reverse=True)
