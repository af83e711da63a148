"""Legends: under a figure of ours, or in the user's axes. Lengths are in inches, and fonts in points."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ._style import PALETTE

OWN_LEGEND = "key"  # the gid of a legend that holds for its panel alone

_FONT_SIZE = 9
_BELOW_STYLE: dict[str, Any] = {
    "loc": "outside lower center",
    "frameon": False,
    "fontsize": _FONT_SIZE,
    "title_fontsize": _FONT_SIZE,
}
_INSIDE_STYLE = {"edgecolor": "none", "fontsize": "small", "title_fontsize": "small"}
_BESIDE_STYLE = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
_COMPACT_STYLE = {"fontsize": 6.5, "labelspacing": 0.25, "markerscale": 0.7, "columnspacing": 1}
_MOST_INSIDE = 6  # entries: a longer legend would hide the curves of a panel

_HANDLE_LENGTH = 2.0  # in font sizes, as Matplotlib has it
_DASHED_HANDLE_LENGTH = 3.6  # which shows each of the dash patterns whole, and its next dash
_MARKED_HANDLE_LENGTH = 4.5  # which shows one beside a marker
_LEAST_ENTRY_WIDTH = 0.65  # a handle, one letter and their gaps
_LEGEND_HEIGHT = 0.45  # of two rows, for which every figure has room
_LEGEND_SHARE = 0.95  # of the figure's width


class Entry(NamedTuple):
    """What a legend shows once. Its text is not enough, since a user may name a curve "bounds" too."""

    text: str
    colour: str = ""
    dashes: str = ""
    marker: str = ""

    @classmethod
    def of(cls, text: str, handle: Any) -> Entry:
        if not isinstance(handle, Line2D):
            return cls(text)
        return cls(text, to_hex(handle.get_color()), str(handle.get_linestyle()), str(handle.get_marker()))


Entries = dict[Entry, Any]  # with a handle for each


def entries_of(handles: Iterable[Any]) -> Entries:
    return {Entry.of(handle.get_label(), handle): handle for handle in handles}


def legend_entries(all_axes: Iterable[Any]) -> Entries:
    """What has a label in these panels, but for what a panel's own legend explains."""
    entries: Entries = {}
    for axes in all_axes:
        explained = _in_own_legend(axes)
        entries |= {entry: handle for entry, handle in _labelled(axes).items() if entry not in explained}
    return entries


def _labelled(axes: Any) -> Entries:
    handles, _ = axes.get_legend_handles_labels()
    return entries_of(handles)


def _in_own_legend(axes: Any) -> list[Entry]:
    legend = axes.get_legend()
    if legend is None or legend.get_gid() != OWN_LEGEND:
        return []
    return [Entry.of(text.get_text(), handle) for text, handle in zip(legend.texts, legend.legend_handles, strict=True)]


def handle_length(handles: Iterable[Any]) -> float:
    """The `handlelength` for a legend of these: longer, if dashes tell lines of the palette's colours apart."""
    lines = [handle for handle in handles if isinstance(handle, Line2D)]
    dashed = [line for line in lines if line.is_dashed() and str(line.get_color()) in PALETTE]
    if any(line.get_marker() != "None" for line in dashed):
        return _MARKED_HANDLE_LENGTH
    return _DASHED_HANDLE_LENGTH if dashed else _HANDLE_LENGTH


def _keywords(entries: Entries, title: str | None) -> dict[str, Any]:
    handles = list(entries.values())
    return {"handles": handles, "title": title, "handlelength": handle_length(handles)}


def shared_legend(figure: Figure, entries: Entries, title: str | None = None) -> None:
    """One legend under the panels, in as few rows as fit. The figure grows to hold a long one."""
    if not entries:
        return
    room = _LEGEND_SHARE * figure.get_figwidth()
    keywords = _keywords(entries, title) | _BELOW_STYLE
    for columns in _column_counts(len(entries), room):
        legend = figure.legend(ncols=columns, **keywords)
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


def legends_in_axes(all_axes: Sequence[Any]) -> None:
    """An entry that panels share is shown only in the first that has it."""
    explained: set[Entry] = set()
    for axes in all_axes:
        shared = set(legend_entries([axes]))
        repeated = shared & explained
        explained |= shared
        entries = {entry: handle for entry, handle in _labelled(axes).items() if entry not in repeated}
        if entries:
            legend_by_panel(axes, entries)


def legend_by_panel(axes: Any, entries: Entries, title: str | None = None) -> None:
    """A long one goes beside the user's panel, if their figure has a layout that will make room for it."""
    keywords = _keywords(entries, title) | _INSIDE_STYLE
    if len(entries) > _MOST_INSIDE:
        has_layout = axes.figure.figure.get_layout_engine() is not None
        keywords |= _BESIDE_STYLE if has_layout else _COMPACT_STYLE
    height = axes.legend(**keywords).get_window_extent().height
    axes.legend(ncols=math.ceil(height / axes.bbox.height), **keywords)
