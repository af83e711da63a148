"""Several runs in the same panels. Each has its own line, and dashes or markers tell apart its curves in one panel."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ._legend import OWN_LEGEND
from ._style import line_styles

_MOST_DASHED = 4  # curves of one run in a panel
_MARKERS = "os^DvXP*"
_MARKER_STYLE = {"markersize": 4.5, "markerfacecolor": "white", "markeredgewidth": 0.9}
_MARKER_SPACING = 0.2  # as a share of the panel's diagonal
_CURVE_STYLE = {"linewidth": 1.5, "zorder": 3}
_CROWDED_WIDTH = 0.8  # where a run has more curves than can be told apart
_KEY_STYLE = {"color": "black", "linewidth": 1.2}
_OWN_LEGEND_STYLE = {"edgecolor": "none", "fontsize": 8}


class Run(NamedTuple):
    """What one panel shows of one run. `label` and `keys`, a word for each curve, are ready for Matplotlib."""

    label: str
    style: dict[str, Any]
    t: np.ndarray  # as the time axis takes them
    values: np.ndarray  # (time, curve)
    keys: list[str]


def draw_runs(all_axes: Sequence[Any], runs_by_panel: Sequence[Sequence[Run]], *, markers: bool = True) -> None:
    """Draw each panel's runs, with entries for the legend. `markers` is whether they are few enough to bear any."""
    dashes_are_taken = any(run.style.get("linestyle", "-") != "-" for runs in runs_by_panel for run in runs)
    marks_by_panel = [_marks(_keys(runs), dashes=not dashes_are_taken, markers=markers) for runs in runs_by_panel]
    marked = [marks for marks in marks_by_panel if marks]
    share_a_key = all(marks == marked[0] for marks in marked)
    for axes, runs, marks in zip(all_axes, runs_by_panel, marks_by_panel, strict=True):
        for place, run in enumerate(runs):
            _draw_run(axes, run, marks, stagger=place / len(runs))
        key_lines = [axes.plot([], [], label=key, **_KEY_STYLE, **mark)[0] for key, mark in marks.items()]
        if key_lines and not share_a_key:  # one mark means different things in different panels
            legend = axes.legend(handles=key_lines, **_OWN_LEGEND_STYLE)
            legend.set_gid(OWN_LEGEND)


def _keys(runs: Sequence[Run]) -> list[str]:
    """The curves that a panel must tell apart."""
    return list(dict.fromkeys(key for run in runs if len(run.keys) > 1 for key in run.keys))


def _marks(keys: list[str], *, dashes: bool, markers: bool) -> dict[str, dict[str, Any]]:
    """The dashes or the marker for each key; or nothing, if they are too many for what may be used."""
    if dashes and len(keys) <= _MOST_DASHED:
        patterns = itertools.islice(line_styles(), len(keys))
        return {key: {"linestyle": pattern} for key, pattern in zip(keys, patterns, strict=True)}
    if markers and len(keys) <= len(_MARKERS):
        return {key: {"marker": marker, **_MARKER_STYLE} for key, marker in zip(keys, _MARKERS, strict=False)}
    return {}


def _draw_run(axes: Any, run: Run, marks: dict[str, dict[str, Any]], stagger: float) -> None:
    """`stagger` shifts its markers by that share of their spacing, so that those of close runs do not coincide."""
    style = _CURVE_STYLE | run.style
    if len(run.keys) == 1:
        axes.plot(run.t, run.values[:, 0], label=run.label, **style)
        return
    if not marks:
        style["linewidth"] = min(style["linewidth"], _CROWDED_WIDTH)
    spacing = (stagger * _MARKER_SPACING, _MARKER_SPACING)
    for key, values in zip(run.keys, run.values.T, strict=True):
        axes.plot(run.t, values, markevery=spacing, **style | marks.get(key, {}))
    if run.label:
        axes.plot([], [], label=run.label, **_CURVE_STYLE | run.style)  # for the legend, with no curve's mark
