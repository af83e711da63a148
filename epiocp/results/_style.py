"""What every figure shares: colours, ticks, panels and the legend."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, ScalarFormatter

# Okabe and Ito's palette, which the colour-blind can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
GREY = "#707070"
OWN_LEGEND = "key"  # the gid of a legend that holds for its panel alone


class NotebookFigure(Figure):
    """A figure that a notebook shows once, whether or not it is the value of its cell."""

    def _repr_mimebundle_(self, **_: Any) -> None:
        import matplotlib.pyplot as plt

        plt.close(self)  # or pyplot would show it again when the cell ends

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def plain(text: object) -> str:
    """A user's text as a label that Matplotlib will neither typeset nor hide from a legend."""
    label = str(text).replace("$", r"\$")
    return "\u200b" + label if label.startswith("_") else label


def colours(count: int) -> list[Any]:
    """Distinct colours for a few lines; an ordered scale for many."""
    if count <= len(PALETTE):
        return list(PALETTE[:count])
    return list(colormaps["viridis"](np.linspace(0, 0.92, count)))


def new_figure(width: float, height: float) -> Figure:
    """A figure that `plt.show()` shows in a script, and that appears just once in a notebook."""
    import matplotlib
    import matplotlib.pyplot as plt

    backend = matplotlib.get_backend().lower()
    size = (width, height)
    if backend == "agg":  # nothing can be shown, so pyplot would only keep it from being freed
        return NotebookFigure(figsize=size, layout="constrained")
    return plt.figure(figsize=size, layout="constrained", FigureClass=NotebookFigure if "inline" in backend else Figure)


class Ticks(Formatter):
    """Numbers in full, with no offset; in millions or billions where the whole axis calls for that."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        ends = [x] if self.axis is None else self.axis.get_view_interval()
        largest = max(abs(end) for end in ends)
        size, suffix = (1e9, "bn") if 2e9 <= largest < 1e15 else (1e6, "M") if 2e6 <= largest < 2e9 else (1, "")
        text = f"{x:.14f}".rstrip("0") if 1e-5 <= largest < 0.1 else f"{x / size:,.10g}{suffix}"
        return "0" if abs(x) <= 1e-12 * largest else text.replace("-", "−")


def tidy(axes: Any) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#EBEBEB", linewidth=0.6)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=8.5)
    axes.xaxis.set_major_formatter(ScalarFormatter(useOffset=False))
    axes.yaxis.set_major_formatter(Ticks())


def panels(count: int, title: str = "") -> tuple[Figure, list[Any]]:
    """A grid of `count` tidy panels, row by row."""
    columns = count if count <= 3 else min((4, 3) if count > 4 else (2,), key=lambda n: -count % n)
    rows = math.ceil(count / columns)
    figure = new_figure(max(3.1 * columns, 5.5), 2.3 * rows + 0.8)
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        tidy(panel)
    for panel in axes[-columns:]:
        panel.set_xlabel("time")
    if title:
        figure.suptitle(plain(title))
    return figure, axes


def legend_entries(panels: Iterable[Any]) -> dict[str, Any]:
    """The handle for each label in `panels`, but for those that a panel's own legend explains."""
    entries: dict[str, Any] = {}
    for axes in panels:
        own = axes.get_legend()
        explained = [text.get_text() for text in own.texts] if own and own.get_gid() == OWN_LEGEND else []
        pairs = zip(*axes.get_legend_handles_labels(), strict=True)
        entries |= {label: handle for handle, label in pairs if label not in explained}
    return entries


def shared_legend(figure: Figure) -> None:
    """One legend under the panels, with each label once."""
    entries = legend_entries(figure.axes)
    if entries:
        inches = sum(0.6 + 0.07 * len(label) for label in entries)
        columns = math.ceil(len(entries) / math.ceil(inches / (0.95 * figure.get_figwidth())))
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
