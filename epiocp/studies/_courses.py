"""Many solutions over time, as the figures of sweeps and strategies draw them, and the legend that names them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..results._solution_data import SolutionData
from ..results.figures._panels import Panel, Sheet, axis_times, grouped, log_scale, time_axis, time_label
from ..results.figures._style import legend_entries

# Colour and dashes say which solution a line belongs to, so these say which of a panel's quantities it is.
_MARKERS = ("*", "+", ".", "2", "d")
_MARKER_STYLE: dict[str, Any] = {"markersize": 6, "markeredgewidth": 0.9}
_MARKER_SPACING = 0.2  # of the panel's diagonal

_HANDLE_LENGTH = 4.5  # in font sizes: a whole pattern of dashes shows beside a marker
_LEGEND_STYLE: dict[str, Any] = {"fontsize": 8.5, "title_fontsize": 8.5, "handlelength": _HANDLE_LENGTH}
_BESIDE_STYLE = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
_COMPACT_STYLE = {"fontsize": 6.5, "labelspacing": 0.25, "markerscale": 0.7, "columnspacing": 1}
_LEGEND_SHARE = 0.98  # of the figure's width
_MOST_INSIDE = 6  # entries: a longer legend would hide the curves of a panel


class Course(NamedTuple):
    """A solution, and the Matplotlib keywords of its lines."""

    solution: SolutionData
    style: dict[str, Any]


def evenly_chosen(ordered: Any, most: int) -> Any:
    """Both ends of an array, and others evenly between them."""
    places = np.linspace(0, len(ordered) - 1, most).round().astype(int)
    return ordered[np.unique(places)]


def draw_courses(
    axes: Sequence[Any], panels: Sequence[Panel], courses: Sequence[Course], *, most_members: int, log: bool
) -> list[str]:
    """Draw each panel, and return their titles. A group of more than `most_members` is drawn as their mean."""
    definition = courses[0].solution.definition
    markers: dict[str, str] = {}
    titles = []
    for ax, panel in zip(axes, panels, strict=True):
        is_averaged = len(panel.curves) > most_members and _is_group(panel)
        marks: list[dict[str, Any]] = [{}]
        if len(panel.curves) > 1 and not is_averaged:
            marks = [_mark(ax, key, markers) for key in panel.keys]
        drawn = []
        for solution, style in courses:
            frame = solution.frame_of(panel.curves)
            curves = [frame.mean(axis=1).to_numpy()] if is_averaged else list(frame.to_numpy().T)
            for curve, mark in zip(curves, marks, strict=True):
                ax.plot(axis_times(frame.index, definition.calendar), curve, **style, **mark)
            drawn += curves
        only_controls = set(panel.names) <= set(definition.controls)
        if log and not only_controls:
            log_scale(ax, np.concatenate(drawn))
        ax.set_xlabel(time_label(definition.model.labels, definition.calendar))
        time_axis(ax, definition.calendar)
        titles.append(f"{panel.title}, mean of {len(panel.curves)} groups" if is_averaged else panel.title)
    return titles


def _is_group(panel: Panel) -> bool:
    """Whether its curves are the members of one group of symbols, or of one expression."""
    if None in panel.names:
        return all(key.startswith("group ") for key in panel.keys)
    return len(grouped(map(str, panel.names))) == 1


def _mark(ax: Any, key: str, markers: dict[str, str]) -> dict[str, Any]:
    """The keywords that mark a quantity. At its first appearance it joins `markers`, and the legend."""
    if key not in markers:
        count = len(markers)
        markers[key] = _MARKERS[count] if count < len(_MARKERS) else f"${count + 1}$"
        ax.plot([], [], color="black", linestyle="", marker=markers[key], label=key, **_MARKER_STYLE)
    return {"marker": markers[key], "markevery": (_MARKER_SPACING / 2, _MARKER_SPACING), **_MARKER_STYLE}


def finish(sheet: Sheet, handles: list[Line2D], title: str | None = None) -> Figure:
    """Add a legend of `handles`, and of whatever else has a label. It takes no room from a figure of ours."""
    if not handles:
        return sheet.finish()
    named = {handle.get_label() for handle in handles}
    others = [handle for text, handle in legend_entries(sheet.axes).items() if text not in named]
    if sheet.owns_figure:
        _legend_below(sheet.figure, handles + others, title)
    else:
        _legend_by_panel(sheet.axes[-1], handles + others, title)
    return sheet.figure


def _legend_below(figure: Figure, handles: list[Any], title: str | None) -> None:
    """In as few rows as fit, for which the figure grows."""
    style = {"handles": handles, "title": title, "loc": "outside lower center", "frameon": False, **_LEGEND_STYLE}
    room = _LEGEND_SHARE * figure.bbox.width
    columns = len(handles)
    while True:
        legend = figure.legend(ncols=columns, **style)
        box = legend.get_window_extent()
        if box.width <= room or columns == 1:
            break
        legend.remove()
        most_columns = min(columns - 1, math.ceil(columns * room / box.width))
        rows = math.ceil(len(handles) / most_columns)
        columns = math.ceil(len(handles) / rows)
    width = max(figure.get_figwidth(), box.width / _LEGEND_SHARE / figure.dpi)
    figure.set_size_inches(width, figure.get_figheight() + box.height / figure.dpi)


def _legend_by_panel(ax: Any, handles: list[Any], title: str | None) -> None:
    """A long one goes beside the user's panel, if their figure has a layout that will make room for it."""
    style = {"handles": handles, "title": title, "edgecolor": "none", **_LEGEND_STYLE}
    if len(handles) > _MOST_INSIDE:
        has_layout = ax.figure.figure.get_layout_engine() is not None
        style |= _BESIDE_STYLE if has_layout else _COMPACT_STYLE
    height = ax.legend(**style).get_window_extent().height
    ax.legend(ncols=math.ceil(height / ax.bbox.height), **style)
