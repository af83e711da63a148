"""The figure of an ensemble with a curve for each draw.

A legend names a few draws. Many are coloured by the value that differs if there is just one, and are otherwise alike.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from ..figures._curves import Curves, add_keys, logarithmic_panels
from ..figures._framing import CAP_STYLE, frame_panel
from ..figures._log_ticks import log_ticks
from ..figures._overlaid import Run, draw_runs
from ..figures._panels import Panel, Sheet, axis_times, read_show, spread_by_ratios
from ..figures._style import TICK_FONT_SIZE, Ticks, colours, distinct_styles
from ..figures._view import finite, vertical_range
from ._curves import DrawCurves, curve_styles, drawn_names, draws_text, figure_title
from ._data import EnsembleData
from ._draw_labels import are_named, draw_labels, value_title
from ._draws import varied_columns
from ._evaluate import evaluate_draws

_MOST_LABELLED = 24  # draws: a longer legend of values would not be read
_MOST_NAMED = 64  # draws that are labelled if the user named them, since nothing else could show those names
_MOST_DRAWN = 1000  # more would only make the figure slow and its file large

_THIN_STYLE = {"linewidth": 0.7, "zorder": 1.8}  # above the grid, and below bounds and caps
_INK = 3.0  # the opacity of each of n like curves is this over √n, so that their density shows
_SCALE_STEPS = 256
_BAR_PAD = 0.02
_BAR_ASPECT = 9  # for each inch of the figure's height, so that the bar has one width
_NO_BASELINE = np.zeros(0)


def plot_each_draw(ensemble: EnsembleData, show: Any, *, axes: Any, log: bool) -> Figure:
    longest = ensemble.longest
    definition = longest.definition
    panels = read_show(show, definition, definition.states + definition.controls, longest.expressions)
    most_labelled = _MOST_NAMED if are_named(ensemble.draws.index) else _MOST_LABELLED
    make_sheet = _sheet_of_few if len(ensemble) <= most_labelled else _sheet_of_many
    sheet = make_sheet(ensemble, panels, axes, log=log)
    sheet.time_axis(definition.model.labels, definition.calendar)
    return sheet.finish()


def _simulated_rows(ensemble: EnsembleData) -> list[int]:
    return [row for row in range(len(ensemble)) if row not in ensemble.failures]


def _add_note(sheet: Sheet, text: str) -> None:
    """Words that stand for no line, at the end of the legend."""
    sheet.axes[-1].plot([], [], label=text, linestyle="none")


# A few draws


def _sheet_of_few(ensemble: EnsembleData, panels: list[Panel], axes: Any, *, log: bool) -> Sheet:
    """Each draw is on its own grid of times, which has its own jumps and its own end."""
    calendar = ensemble.definition.calendar
    rows = _simulated_rows(ensemble)
    labels = draw_labels(ensemble.draws, ensemble.definition)
    styles = distinct_styles(len(ensemble))
    curves_by_panel = _curves_of_rows(ensemble, panels, rows)
    log_by_panel = logarithmic_panels(log, [by_row[rows[0]] for by_row in curves_by_panel])

    def run(row: int, curves: Curves) -> Run:
        return Run(labels[row], styles[row], axis_times(curves.t, calendar), curves.values, curves.panel.keys)

    sheet = Sheet(len(panels), axes, ensemble.definition.model.name)
    draw_runs(sheet.axes, [[run(row, curves) for row, curves in by_row.items()] for by_row in curves_by_panel])
    for ax, by_row, is_log in zip(sheet.axes, curves_by_panel, log_by_panel, strict=True):
        own_caps = _draw_own_caps(ax, by_row, styles, calendar)
        frame_panel(ax, [_together(list(by_row.values()), own_caps)], _NO_BASELINE, [calendar], log=is_log)
    for row in sorted(ensemble.failures):
        _add_note(sheet, f"{labels[row]} (failed)")
    return sheet


def _curves_of_rows(ensemble: EnsembleData, panels: list[Panel], rows: list[int]) -> list[dict[int, DrawCurves]]:
    """For each panel, its curves by row."""
    names = drawn_names(ensemble)
    curves_by_panel: list[dict[int, DrawCurves]] = [{} for _ in panels]
    for row in rows:
        trajectory = ensemble.trajectory(row)
        for panel, by_row in zip(panels, curves_by_panel, strict=True):
            curves = Curves.of(trajectory, panel)
            by_row[row] = DrawCurves(trajectory, panel, curves.t, curves.values, names)
    return curves_by_panel


def _draw_own_caps(ax: Any, by_row: dict[int, DrawCurves], styles: list[dict[str, Any]], calendar: Any) -> np.ndarray:
    """A cap that differs by draw is in each draw's colour. Returns their values."""
    caps = []
    for row, curves in by_row.items():
        for limit in curves.own_limits():
            ax.plot(axis_times(limit.index, calendar), limit, **CAP_STYLE | {"color": styles[row]["color"]})
            caps.append(limit)
    if caps:
        ax.plot([], [], label="constraint", **CAP_STYLE)  # for the legend
    return finite(*caps)


def _together(all_curves: list[DrawCurves], own_caps: np.ndarray) -> DrawCurves:
    """The longest draw, with every value that the panel must show: those of all draws, and the caps near them."""
    values = finite(*(curves.values for curves in all_curves))
    if len(values):
        low, high = vertical_range(values, own_caps, _NO_BASELINE)
        values = finite(values, own_caps[(own_caps >= low) & (own_caps <= high)])
    longest = max(all_curves, key=lambda curves: curves.result.final_time)
    return DrawCurves(longest.result, longest.panel, longest.t, values, longest.drawn_names)


# Many draws


def _sheet_of_many(ensemble: EnsembleData, panels: list[Panel], axes: Any, *, log: bool) -> Sheet:
    """The draws share one grid of times."""
    calendar = ensemble.definition.calendar
    simulated = np.array(_simulated_rows(ensemble))
    varied = _only_varied_number(ensemble.draws.iloc[simulated])
    if varied is not None:
        simulated = simulated[np.argsort(varied.to_numpy(), kind="stable")]
    rows = _evenly_chosen(simulated)
    curves_by_panel = [_curves_on_one_grid(ensemble, panel, rows) for panel in panels]
    log_by_panel = logarithmic_panels(log, curves_by_panel)

    sheet = Sheet(len(panels), axes, figure_title(ensemble))
    if varied is None:
        for ax, curves in zip(sheet.axes, curves_by_panel, strict=True):
            _draw_alike(ax, curves, calendar)
        add_keys(sheet, panels)
    else:
        values = ensemble.draws[varied.name].to_numpy()[rows]
        title = value_title(varied.name, ensemble.definition)
        scale = _add_colour_bar(sheet, values, title)
        runs = [_coloured_runs(curves, scale.to_rgba(values), calendar) for curves in curves_by_panel]
        draw_runs(sheet.axes, runs, markers=False)
    for ax, curves, is_log in zip(sheet.axes, curves_by_panel, log_by_panel, strict=True):
        frame_panel(ax, [curves], _NO_BASELINE, [calendar], log=is_log)
    if len(rows) < len(simulated):
        _add_note(sheet, f"{len(rows):,} of the draws are shown")
    if ensemble.failures:
        _add_note(sheet, f"{draws_text(len(ensemble.failures))} failed")
    return sheet


def _only_varied_number(draws: pd.DataFrame) -> pd.Series | None:
    """The column that differs between draws, if there is just one, and it holds no groups."""
    names = varied_columns(draws)
    return draws[names[0]] if len(names) == 1 and draws[names[0]].dtype == float else None


def _evenly_chosen(rows: np.ndarray) -> np.ndarray:
    places = np.linspace(0, len(rows) - 1, min(len(rows), _MOST_DRAWN))
    return rows[places.round().astype(int)]


def _curves_on_one_grid(ensemble: EnsembleData, panel: Panel, rows: np.ndarray) -> DrawCurves:
    """Its values are (time, curve, draw)."""
    frames = [evaluate_draws(ensemble, curve).iloc[:, rows] for curve in panel.curves]
    t = frames[0].index.to_numpy()
    return DrawCurves(ensemble.longest, panel, t, np.stack(frames, axis=1), drawn_names(ensemble))


def _draw_alike(ax: Any, curves: DrawCurves, calendar: Any) -> None:
    """Colour is free to tell the members of a group apart."""
    t = axis_times(curves.t, calendar)
    draw_count = curves.values.shape[-1]
    opacity = min(_INK / math.sqrt(draw_count), 1)
    for place, style in enumerate(curve_styles(curves)):
        ax.plot(t, curves.values[:, place], alpha=opacity, **_THIN_STYLE, **style | {"label": ""})
        if "label" in style:
            ax.plot([], [], **style)  # for the legend, where so pale a line would not be seen


def _add_colour_bar(sheet: Sheet, values: np.ndarray, title: str) -> ScalarMappable:
    is_log = spread_by_ratios(values)
    norm = LogNorm if is_log else Normalize
    scale = ScalarMappable(norm(values.min(), values.max()), ListedColormap(colours(_SCALE_STEPS)))
    aspect = _BAR_ASPECT * sheet.figure.get_figheight()
    bar = sheet.axes[0].figure.colorbar(scale, ax=sheet.axes, label=title, aspect=aspect, pad=_BAR_PAD)
    bar.ax.tick_params(labelsize=TICK_FONT_SIZE)
    if is_log:
        log_ticks(bar.ax.yaxis, values)
    else:
        bar.ax.yaxis.set_major_formatter(Ticks())
    return scale


def _coloured_runs(curves: DrawCurves, draw_colours: Any, calendar: Any) -> list[Run]:
    t = axis_times(curves.t, calendar)
    return [
        Run("", _THIN_STYLE | {"color": colour}, t, curves.values[..., place], curves.panel.keys)
        for place, colour in enumerate(draw_colours)
    ]
