"""The figure of a trajectory or a solution, and of several together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._errors import ModelError
from .._interrupts import interruptible
from ..modeling._evaluate import evaluate
from ..modeling._graph import symbols
from ._panels import Panel, Sheet, check_log, grouped, log_scale, read_panel, read_show, show_items, when
from ._solution import Solution
from ._solution_data import SolutionData
from ._style import BLUE, GREY, OWN_LEGEND, PALETTE, VERMILION, colours, plain
from ._trajectory import Trajectory, trajectory_data
from ._view import finite, resting_level, view

__all__ = ["grouped", "plot", "plot_trajectory"]

_DASHES = ("-", "--", "-.", ":")
_BELOW = 100  # how far under a curve a logarithmic axis follows its baseline
_MOST_DASHED_JUMPS = 8  # dashes would hide a saw of more


class _Curves(NamedTuple):
    """One panel of one trajectory."""

    trajectory: Trajectory
    panel: Panel
    t: np.ndarray
    values: np.ndarray  # (time, curve)

    @classmethod
    def of(cls, trajectory: Trajectory, panel: Panel) -> _Curves:
        frame = trajectory.evaluate(np.array(panel.curves, dtype=object))
        return cls(trajectory, panel, frame.index.to_numpy(), frame.to_numpy())

    @property
    def controls(self) -> list[str]:
        """The controls that the panel shows, if it shows nothing else."""
        names = [name for name in self.panel.names if name in trajectory_data(self.trajectory).definition.controls]
        return names if len(names) == len(self.panel.curves) else []

    @property
    def bounds(self) -> np.ndarray:
        definition = trajectory_data(self.trajectory).definition
        chosen = np.isin(definition.controls, self.controls)
        return np.unique(finite(np.array(definition.bounds(trajectory_data(self.trajectory).p))[:, chosen]))

    def limits(self) -> Iterator[Any]:
        """The constraints that bound one of the curves itself at all times, each as a Series."""
        shown = {str(curve) for curve in self.panel.curves}
        for constraint in trajectory_data(self.trajectory).definition.constraints.values():
            for side, limit in ((constraint.left, constraint.right), (constraint.right, constraint.left)):
                fixed = constraint.kind == "path" and all(s.kind in ("parameter", "time") for s in symbols([limit]))
                if fixed and str(side) in shown:
                    yield self.trajectory.evaluate(limit)

    def extent(self) -> np.ndarray:
        """The values that the panel must make readable."""
        values = finite(self.values)
        level = resting_level(self.trajectory, self.controls, values, self.bounds)
        return values if level is None else np.array([level])


def _number(value: float) -> str:
    return (f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}").replace("-", "−")


def _frame(axes: Any, runs: list[_Curves], baseline: np.ndarray, calendar: list[Any], log: bool) -> None:
    """Add the bounds and the caps, choose the range, and say in words what lies outside it."""
    bounds = np.unique(finite(*(run.bounds for run in runs)))
    for level in bounds:
        axes.axhline(level, color=GREY, linestyle=":", linewidth=1, label="bounds")
    caps = []
    for run, zero in zip(runs, calendar, strict=True):
        for limit in run.limits():
            caps.append(limit.to_numpy())
            axes.plot(when(limit.index, zero), limit, color="black", linestyle="-.", linewidth=0.9, label="constraint")
    values = finite(*(run.extent() for run in runs))
    levels = finite(bounds, *caps)
    if len(values):
        low, high = view(finite(values, baseline) if log else values, levels, baseline)
        near = levels[(levels > max(low, 0)) & (levels < high)]
        # A baseline that dies away would flatten the curve from below.
        floor = values[values > 0].min(initial=np.inf) / _BELOW if (values > 0).any() else 0
        if not (log and log_scale(axes, finite(values, np.maximum(baseline[baseline > 0], floor), near))):
            axes.set_ylim(view(values, levels, baseline))
            _note_overflow(axes, baseline)
    low, high = axes.get_ylim()
    steady = finite(bounds, *(cap[:1] for cap in caps if np.ptp(cap) == 0))
    below = steady[(steady < low) & ((steady != 0) | (axes.get_yscale() != "log"))]
    above = steady[steady > high]
    beyond = [f"≥ {_number(level)}" for level in np.sort(below)[-1:]]
    beyond += [f"≤ {_number(level)}" for level in np.sort(above)[:1]]
    axes.set_title(runs[0].panel.title + (f"  ({', '.join(beyond)})" if beyond else ""), fontsize=10)


def _note_overflow(axes: Any, baseline: np.ndarray) -> None:
    low, high = axes.get_ylim()
    style = {"transform": axes.transAxes, "ha": "right", "fontsize": 8, "color": GREY, "zorder": 5}
    style["bbox"] = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1}
    if baseline.max(initial=high) > high:
        axes.text(0.99, 0.98, f"↑ {_number(baseline.max())} without control", va="top", **style)
    if baseline.min(initial=low) < low:
        axes.text(0.99, 0.02, f"↓ {_number(baseline.min())} without control", va="bottom", **style)


def _draw(axes: Any, run: _Curves, before: _Curves | None, calendar: Any) -> None:
    count = len(run.panel.curves)
    many = count > len(PALETTE)
    keys = run.panel.keys
    if count == 1:
        palette = [VERMILION if run.controls else BLUE]
        keys = ["control" if run.controls else "with control" if before else ""]
    else:
        palette = colours(count)
    for values, colour, key in zip(run.values.T, palette, [""] * count if _scaled(run.panel) else keys, strict=True):
        axes.plot(when(run.t, calendar), values, color=colour, linewidth=1.1 if many else 1.7, label=key, zorder=3)
    if before is not None:
        saw = (np.diff(before.t) == 0).sum() > _MOST_DASHED_JUMPS
        # It is drawn on top, so that it shows where control changes nothing.
        style = {"linestyle": "-" if saw else "--", "linewidth": 0.7 if saw else 1.0, "zorder": 2 if many else 4}
        axes.plot([], [], color=GREY, label="without control", **style)
        for values, colour in zip(before.values.T, palette if count > 1 and not many else cycle([GREY]), strict=False):
            axes.plot(when(before.t, calendar), values, color=colour, **style)


def _numbered(panel: Panel) -> bool:
    return all(key.startswith("group ") for key in panel.keys)


def _scaled(panel: Panel) -> bool:
    """Whether a colour bar tells the curves apart: they are many, and have only their numbers."""
    return len(panel.keys) > len(PALETTE) and _numbered(panel)


def _keys(sheet: Sheet, wanted: list[Panel]) -> None:
    """Colour bars for large groups, and legends within panels whose colours mean different things."""
    pairs = list(zip(sheet.axes, wanted, strict=True))
    named = [(axes, panel) for axes, panel in pairs if len(panel.keys) > 1 and not _numbered(panel)]
    if len({tuple(panel.keys) for panel in wanted}) > 1:
        for axes, panel in named:
            lines = [line for line in axes.lines if line.get_label() in panel.keys]
            axes.legend(handles=lines, frameon=False, fontsize=8).set_gid(OWN_LEGEND)
    for size in {len(panel.keys) for panel in wanted if _scaled(panel)}:
        owners = [axes for axes, panel in pairs if _scaled(panel) and len(panel.keys) == size]
        mappable = ScalarMappable(Normalize(-0.5, size - 0.5), ListedColormap(colours(size)))
        owners[0].figure.colorbar(
            mappable, ax=owners, label="group", ticks=MaxNLocator(integer=True), aspect=40, pad=0.02
        )


def _logarithmic(log: Any, runs: list[_Curves]) -> list[bool]:
    """By panel. Controls reach 0, so they stay linear unless the figure has nothing else."""
    return [check_log(log) and (not run.controls or all(other.controls for other in runs)) for run in runs]


def _chosen_dates(trajectory: Trajectory) -> np.ndarray:
    """The dates within the horizon that the solver chose, which no control's panel shows."""
    definition = trajectory_data(trajectory).definition
    dates = [date for dates in definition.dates for date in dates]
    free = [date for date in dates if any(symbol.name in definition.free for symbol in symbols([date]))]
    times = np.unique(finite(*evaluate(free, trajectory.values)))
    return times[(times >= definition.start_time) & (times <= trajectory.final_time)]


@interruptible()
def plot_trajectory(
    trajectory: Trajectory, baseline: Trajectory | None = None, show: Any = None, *, axes: Any = None, log: bool = False
) -> Figure:
    """A panel per item of `show`, or per state and control. The default grid draws jumps as jumps."""
    definition = trajectory_data(trajectory).definition
    wanted = read_show(
        show, definition, definition.states + definition.controls, trajectory_data(trajectory).expressions
    )
    runs = [_Curves.of(trajectory, panel) for panel in wanted]
    scales = _logarithmic(log, runs)
    calendar = definition.calendar
    sheet = Sheet(len(wanted), axes, definition.model.name)
    for panel, run, scale in zip(sheet.axes, runs, scales, strict=True):
        before = None if baseline is None or run.controls else _Curves.of(_by_name(baseline), run.panel)
        _draw(panel, run, before, calendar)
        for date in when(_chosen_dates(trajectory), calendar):
            panel.axvline(date, color=VERMILION, linewidth=0.8, label="chosen dates", zorder=2)
        _frame(panel, [run], finite(before.values if before else ()), [calendar], scale)
    sheet.time_axis(definition.model.labels, calendar)
    _keys(sheet, wanted)
    return sheet.finish()


def _by_name(trajectory: Trajectory) -> Trajectory:
    """The same trajectory, taking another model's symbols for its own of those names."""
    data = replace(trajectory_data(trajectory), by_name=True)
    return Solution(data) if isinstance(data, SolutionData) else Trajectory(data)


def _in_each(results: dict[str, Trajectory], title: str | None, item: Any) -> dict[str, _Curves]:
    """One item of `show`, in each result whose model has it."""
    found = {}
    errors = []
    for name, result in results.items():
        try:
            panel = read_panel(title, item, trajectory_data(result).definition, trajectory_data(result).expressions)
        except ModelError as error:
            errors.append(error)
        else:
            found[name] = _Curves.of(result, panel)
    if not found:
        raise errors[0]
    return found


def _read_results(results: Any) -> dict[str, Trajectory]:
    if not isinstance(results, Mapping) or not results:
        raise ModelError('ep.plot needs a dict of results by name, as in ep.plot({"weekly": a, "daily": b}).')
    for name, result in results.items():
        if not isinstance(result, Trajectory):
            raise ModelError(
                f"`{name}` in ep.plot must be the result of problem.simulate() or .solve(), "
                f"not {'None' if result is None else f'a {type(result).__name__}'}."
            )
    return {plain(name): _by_name(result) for name, result in results.items()}


@interruptible()
def plot(results: Mapping[Any, Trajectory], show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
    """Draw several trajectories or solutions in one figure, each in its own colour.

    Args:
        results: The trajectories or solutions, by the names that the legend gives them. Their models may differ:
            symbols are matched by name, and a panel shows the results that have what it asks for.
        show: Names, expressions or their text, a panel each. By default, every state and control.
        axes: Your own Matplotlib axes to draw on, one for each panel.
        log: Whether the vertical axes are logarithmic.

    Returns:
        The Matplotlib figure.

    Example:
        ep.plot({"optimal": solution, "constant": problem.simulate(u=0.3)}, show=["I", "u"])
    """
    named = _read_results(results)
    definitions = [trajectory_data(result).definition for result in named.values()]
    if show is None:
        show = list(grouped(name for kind in ("states", "controls") for d in definitions for name in getattr(d, kind)))
    rows = [_in_each(named, title, item) for title, item in show_items(show)]
    scales = _logarithmic(log, [next(iter(row.values())) for row in rows])
    dated = all(definition.calendar is not None for definition in definitions)
    calendars = {name: trajectory_data(result).definition.calendar if dated else None for name, result in named.items()}
    colour = dict(zip(named, colours(len(named)), strict=True))
    titles = {definition.model.name for definition in definitions}
    sheet = Sheet(len(rows), axes, titles.pop() if len(titles) == 1 else "")
    for panel, row, scale in zip(sheet.axes, rows, scales, strict=True):
        _overlay(panel, row, colour, calendars)
        _frame(panel, list(row.values()), finite(), [calendars[name] for name in row], scale)
    sheet.time_axis(definitions[0].model.labels, definitions[0].calendar if dated else None)
    return sheet.finish()


def _overlay(axes: Any, row: dict[str, _Curves], colour: dict[str, Any], calendars: dict[str, Any]) -> None:
    """Colours tell the results apart, and dashes the curves of one result, while there are dashes enough."""
    dashed: dict[str, str] = {}
    for name, run in row.items():
        count = len(run.panel.keys)
        dashes = _DASHES[:count] if count <= len(_DASHES) else ("-",) * count
        for k, dash in enumerate(dashes):
            style = {"color": colour[name], "linestyle": dash, "linewidth": 1.5 if count <= len(_DASHES) else 0.8}
            axes.plot(when(run.t, calendars[name]), run.values[:, k], label="" if k else name, zorder=3, **style)
        if 1 < count <= len(_DASHES):
            dashed |= dict(zip(run.panel.keys, dashes, strict=True))
    for key, dash in dashed.items():
        axes.plot([], [], color="black", linestyle=dash, linewidth=1.2, label=key)
