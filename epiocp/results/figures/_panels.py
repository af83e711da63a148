"""The arguments `show`, `axes` and `log`, and the calendar, for every figure of curves over time.

A figure is made like this:

    panels = read_show(show, definition, definition.states)
    sheet = Sheet(len(panels), axes, definition.model.name)
    for panel, ax in zip(panels, sheet.axes):
        ax.plot(when(times, definition.calendar), values_of(panel.curves))
        ax.set_title(panel.title)
    sheet.time_axis(definition.model.labels, definition.calendar)
    figure = sheet.finish()
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ..._errors import ModelError
from ...modeling._definition import Definition
from ...modeling.expressions._calendar import as_dates
from ...modeling.expressions._expression import Expr, boxed
from ...modeling.expressions._parse import parse
from ...modeling.models._model_data import ModelData
from ._adjoints import Adjoint, asks_for_adjoints, shared_kind, with_adjoints
from ._labels import label, member_labels, typeset
from ._legend import legend_entries, legends_in_axes, shared_legend
from ._log_ticks import log_ticks
from ._style import TICK_FONT_SIZE, Ticks, panels, plain

_LONGEST_TITLE = 40  # characters, which fill a panel's width
_LONGEST_LINE = 32  # of a title that can be broken, so that it stays clear of its neighbours
_TITLE_HEIGHT = 0.6  # inches, for a figure's title and legend
_DATE_TICKS = {"minticks": 3, "maxticks": 7}
_NUMBER_BINS = 5  # the most gaps between the ticks of an axis of numbers

_LEAST_LOG_RATIO = 10  # of the largest value to the least, for an axis to be logarithmic unasked
_LOG_FLOOR = 1e-12  # of a curve's top: what lies below is the integrator's rounding
_LOG_MARGIN = 0.05  # of the axis's length, above and below
_FLAT_RATIO = 1.001  # a curve whose top is within this factor of its bottom gets a margin of a factor of 2 instead


# `show`


class Panel(NamedTuple):
    """What one panel draws. `title` and `keys`, the legend's word for each curve, are ready for Matplotlib."""

    title: str
    curves: list[Expr]
    keys: list[str]

    @property
    def names(self) -> list[str | None]:
        """For each curve, the name of the symbol that it is, if it is one."""
        return [curve.data.name if curve.op == "symbol" else None for curve in self.curves]


def grouped(names: Iterable[str]) -> dict[str, list[str]]:
    """Names by the panel that they share: `S[0]` and `S[1]` under `S`."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.partition("[")[0], []).append(name)
    return groups


def read_show(
    show: Any, definition: Definition, default: Iterable[str], resolve: Callable[[Any], Any] | None = None
) -> list[Panel]:
    """The panels that `show` asks for; if it is None, one for each symbol or group among the names `default`."""
    if show is None:
        show = list(grouped(default))
    if resolve is None:
        resolve = partial(_checked_expressions, definition.model)
    return [read_panel(title, item, definition, resolve) for title, item in show_items(show)]


def check_show(show: Any, definition: Definition) -> None:
    """Refuse what the figure of a solution of this problem would, before it is solved."""
    read_show(with_adjoints(show, [definition]), definition, ())


def _checked_expressions(model: ModelData, item: Any) -> Any:
    if isinstance(item, str):
        item = parse(item, model.namespace())
    check_each = np.frompyfunc(lambda member: model.checked_expr(member, "`show`"), 1, 1)
    return check_each(boxed(item))


def show_items(show: Any) -> list[tuple[str | None, Any]]:
    """For each panel that `show` asks for: its title, if it is given one, and what it is to draw."""
    is_group = isinstance(show, np.ndarray) and show.dtype == object
    items: list[tuple[str | None, Any]] = []
    if isinstance(show, Mapping):
        items = [(plain(title), item) for title, item in show.items()]
    elif isinstance(show, str | Expr) or is_group:
        items = [(None, show)]
    elif np.iterable(show):
        items = [(None, item) for item in show]
    if not items:
        raise ModelError(f'`show` must list names or expressions, as in show=["I", "u"], not `{show!r}`.')
    return items


def read_panel(title: str | None, item: Any, definition: Definition, resolve: Callable[[Any], Any]) -> Panel:
    """The panel for one item of `show`. `resolve` turns text or expressions into the model's expressions."""
    if asks_for_adjoints(item, [definition]):
        raise ModelError(
            f"This figure cannot show `{item}`: costates and switching functions belong to a solution. They are drawn "
            "by the `plot` of what problem.solve() or ep.compare returns, and by ep.plot of solutions."
        )
    if isinstance(item, Adjoint):
        panel = _panel_of_adjoints(item, definition, resolve)
    elif isinstance(item, list) and len(item) > 1 and (kind := shared_kind(item)):
        # The title says what they all are, so that the keys need only say whose.
        owners = _joined([read_panel(None, part.of, definition, resolve) for part in item])
        curves = [curve for part in item for curve in _panel_of_adjoints(part, definition, resolve).curves]
        panel = Panel(f"{kind.name}s", curves, owners.keys)
    elif isinstance(item, list | tuple) and item:
        panel = _joined([read_panel(None, part, definition, resolve) for part in item])
    elif isinstance(item, str | Expr | np.ndarray) and boxed(item).size:
        group = boxed(resolve(item))
        panel = _panel_of_symbols(group, definition.model.labels) or _panel_of_expressions(group, item)
    else:
        raise ModelError(f"`show` takes names, expressions or their text, not `{item!r}`.")
    return panel._replace(title=title) if title else panel


def _panel_of_adjoints(item: Adjoint, definition: Definition, resolve: Callable[[Any], Any]) -> Panel:
    owners = read_panel(None, item.of, definition, resolve)
    title = f"{item.kind.name} of {owners.title}"
    if len(title) > _LONGEST_LINE:
        title = f"{item.kind.name} of\n{owners.title}"
    return Panel(title, item.curves(owners.names, definition), owners.keys if len(owners.keys) > 1 else [title])


def _joined(parts: list[Panel]) -> Panel:
    """Several panels' curves in one. It has no title if theirs are too long together."""
    curves = []
    keys = []
    for part in parts:
        curves += part.curves
        if len(part.keys) > 1:
            keys += [f"{part.title}, {key}" for key in part.keys]
        else:
            keys.append(part.title)
    title = ", ".join(part.title for part in parts)
    return Panel(title if len(title) <= _LONGEST_TITLE else "", curves, keys)


def _panel_of_symbols(group: np.ndarray, labels: Mapping[str, str]) -> Panel | None:
    """None, unless `group` is a single symbol, or has members of one declared group alone."""
    curves = list(group.flat)
    if any(curve.op != "symbol" for curve in curves):
        return None
    names = [curve.data.name for curve in curves]
    if len(names) == 1:
        title = label(names[0], labels)
        return Panel(title, curves, [title])
    groups = list(grouped(names))
    if len(groups) == 1 and "[" in names[0]:
        return Panel(label(groups[0], labels), curves, member_labels(names, labels))
    return None


def _panel_of_expressions(group: np.ndarray, given: Any) -> Panel:
    """Its title is the text that the user has `given`, or else that of the first two expressions."""
    curves = list(group.flat)
    if isinstance(given, str):
        text = given
    else:
        text = ", ".join(map(str, curves[:2]))
        if len(curves) > 2:
            text += ", …"
    title = textwrap.shorten(text, _LONGEST_TITLE, placeholder=" …") if " " in text else text[:_LONGEST_TITLE]
    keys = [f"group {','.join(map(str, index))}" for index in np.ndindex(group.shape)]
    return Panel(typeset(title), curves, keys)


# The calendar


def axis_times(times: Any, calendar: Any) -> np.ndarray:
    """Times as the time axis takes them: dates, if there is a calendar."""
    return np.asarray(times if calendar is None else as_dates(times, calendar))


def time_axis(axes: Any, calendar: Any) -> None:
    """Give its ticks to a horizontal axis whose values are from `axis_times`."""
    if calendar is not None:
        locator = AutoDateLocator(**_DATE_TICKS)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        axes.xaxis.get_offset_text().set_fontsize(TICK_FONT_SIZE)
    axes.margins(x=0)


def time_label(labels: Mapping[str, str], calendar: Any) -> str:
    default = "time" if calendar is None else "date"
    return plain(labels.get("t", default))


# `log`


def spread_by_ratios(values: Any) -> bool:
    """Whether these values lie more evenly on a logarithmic axis."""
    levels = np.unique(values)
    if len(levels) <= 2 or not 0 < _LEAST_LOG_RATIO * levels[0] <= levels[-1]:
        return False
    return bool(_widest_gap(np.log(levels)) < _widest_gap(levels))


def _widest_gap(levels: np.ndarray) -> float:
    """As a share of their whole range."""
    return np.diff(levels).max() / np.ptp(levels)


def number_axis(axes: Any, side: str, title: str, values: Any, log: bool | None = None) -> None:
    """Name the "x" or "y" axis of `values`. Unless `log` says, it is logarithmic if that spreads them better."""
    axes.set(**{f"{side}label": title})
    if log is None:
        log = spread_by_ratios(values)
    axis = axes.xaxis if side == "x" else axes.yaxis
    if log:
        axes.set(**{f"{side}scale": "log"})
        log_ticks(axis, values)
        return
    axis.set_major_formatter(Ticks())
    axes.locator_params(side, nbins=_NUMBER_BINS)


def check_log(log: Any) -> bool:
    if not isinstance(log, bool | np.bool_):
        raise ModelError(f"`log` is True or False, not `{log!r}`.")
    return bool(log)


def log_scale(axes: Any, values: Any) -> bool:
    """Make the vertical axis logarithmic for `values`, unless they are negative or all zero. Returns whether it is."""
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    top = values.max(initial=0)
    floor = top * _LOG_FLOOR
    if top <= 0 or values.min() < -floor:
        return False
    bottom = max(values[values > 0].min(), floor)
    margin = (top / bottom) ** _LOG_MARGIN if top > _FLAT_RATIO * bottom else 2
    axes.set_yscale("log")
    axes.set_ylim(bottom / margin, top * margin)
    axes.tick_params(which="minor", labelsize=TICK_FONT_SIZE)
    return True


# `axes`


def _given_axes(axes: Any, count: int) -> list[Any]:
    """The user's own axes, as a list of one for each of `count` panels. Any further ones are left alone."""
    given = list(axes.values() if isinstance(axes, Mapping) else np.asarray(axes, dtype=object).flat)
    if not all(isinstance(item, Axes) for item in given):
        raise ModelError("`axes` must be Matplotlib axes or a list of them, as in `figure, axes = plt.subplots(2)`.")
    if len(given) < count:
        noun = "panels" if count > 1 else "panel"
        raise ModelError(
            f"The figure has {count} {noun}, but `axes` has only {len(given)}. "
            "Give one for each, or choose fewer panels with `show`."
        )
    return given[:count]


class Sheet:
    """`count` panels, in a new figure under `title` or on the user's own `axes`, whose style is left alone."""

    def __init__(self, count: int, axes: Any = None, title: str = "") -> None:
        self.owns_figure = axes is None
        if self.owns_figure:
            self.figure, self.axes = panels(count, title)
        else:
            self.axes = _given_axes(axes, count)
            self.figure = self.axes[0].figure.figure  # the whole figure, if they lie in a subfigure

    @classmethod
    def single(cls, axes: Any, width: float, height: float) -> Sheet:
        """One panel of this size, in inches, for a figure that is not over time."""
        sheet = cls(1, axes)
        if sheet.owns_figure:
            sheet.figure.set_size_inches(width, height)
            sheet.axes[0].set_xlabel("")
        return sheet

    def resize(self, width: float, height: float, extra: float = 0) -> int:
        """Give each panel of our own figure this size, in inches, and the figure `extra` width. Returns its rows."""
        if not self.owns_figure:
            return 1
        rows, columns = self.axes[0].get_gridspec().get_geometry()
        self.figure.set_size_inches(width * columns + extra, height * rows + _TITLE_HEIGHT)
        return rows

    def time_axis(self, labels: Mapping[str, str], calendar: Any) -> None:
        """Name the time axis under the lowest panels, and give it dates if there is a calendar."""
        for axes in self.axes:
            time_axis(axes, calendar)
            if self._needs_time_label(axes):
                axes.set_xlabel(time_label(labels, calendar))

    def _needs_time_label(self, axes: Any) -> bool:
        has_label = bool(axes.get_xlabel())
        if self.owns_figure:
            return has_label  # `panels` has put one on each of the lowest
        shows_ticks = axes.xaxis.get_tick_params().get("labelbottom", True)
        return shows_ticks and not has_label

    def finish(self) -> Figure:
        """Add the legend: under a figure of ours, or else in the user's axes."""
        if self.owns_figure:
            shared_legend(self.figure, legend_entries(self.figure.axes))
        else:
            legends_in_axes(self.axes)
        return self.figure
