"""Many solutions over time, as the figures of sweeps and strategies draw them, and the legend that names them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..modeling.expressions._graph import symbols
from ..results._solution_data import SolutionData
from ..results.figures._curves import Curves
from ..results.figures._framing import CAP_STYLE, fit_view
from ..results.figures._legend import entries_of, legend_by_panel, legend_entries, shared_legend
from ..results.figures._panels import Panel, Sheet, axis_times, grouped, time_axis, time_label
from ..results.figures._view import finite

# Colour and dashes say which solution a line belongs to, so these say which of a panel's quantities it is.
_MARKERS = ("*", "+", ".", "2", "d")
_MARKER_STYLE: dict[str, Any] = {"markersize": 6, "markeredgewidth": 0.9}
_MARKER_SPACING = 0.2  # of the panel's diagonal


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
        shown = [Curves.of(course.solution, panel) for course in courses]
        if is_averaged:
            shown = [replace(curves, values=curves.values.mean(axis=1, keepdims=True)) for curves in shown]
        for course, curves in zip(courses, shown, strict=True):
            for values, mark in zip(curves.values.T, marks, strict=True):
                ax.plot(axis_times(curves.t, definition.calendar), values, **course.style, **mark)
        caps = [] if is_averaged else _draw_caps(ax, courses, shown)
        extent = finite(*(curves.extent() for curves in shown))
        is_log = log and not shown[0].controls
        note = fit_view(ax, extent, bounds=np.zeros(0), caps=caps, baseline=np.zeros(0), log=is_log)
        ax.set_xlabel(time_label(definition.model.labels, definition.calendar))
        time_axis(ax, definition.calendar)
        title = f"{panel.title}, mean of {len(panel.curves)} groups" if is_averaged else panel.title
        titles.append(title + note)
    return titles


def _draw_caps(ax: Any, courses: Sequence[Course], shown: Sequence[Curves]) -> list[np.ndarray]:
    """Each distinct cap once. One that holds only for the courses of one colour has it. Returns their values."""
    holders = defaultdict(list)
    for course, curves in zip(courses, shown, strict=True):
        for cap in curves.caps():
            parameters = [curves.result.values[symbol.name] for symbol in symbols([cap]) if symbol.kind == "parameter"]
            holders[str(cap), *parameters].append((course, cap))
    drawn = []
    for sharing in holders.values():
        longest, cap = max(sharing, key=lambda pair: pair[0].solution.final_time)
        colours = {course.style["color"] for course, _ in sharing}
        is_own = len(colours) == 1 and len(sharing) < len(courses)
        style = CAP_STYLE | {"color": colours.pop()} if is_own else CAP_STYLE
        limit = longest.solution.frame_of([cap]).iloc[:, 0]
        ax.plot(axis_times(limit.index, longest.solution.definition.calendar), limit, **style)
        drawn.append(limit.to_numpy())
    if drawn:
        ax.plot([], [], label="constraint", **CAP_STYLE)  # for the legend
    return drawn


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
    """Add a legend of `handles`, and of whatever else has a label."""
    if not handles:
        return sheet.finish()
    entries = entries_of(handles)
    named = {(entry.text, entry.colour) for entry in entries}  # a course's lines may have other markers than its handle
    for entry, handle in legend_entries(sheet.axes).items():
        if (entry.text, entry.colour) not in named:
            entries[entry] = handle
    if sheet.owns_figure:
        shared_legend(sheet.figure, entries, title)
    else:
        legend_by_panel(sheet.axes[-1], entries, title)
    return sheet.figure
