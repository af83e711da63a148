"""`show`, `axes`, `log` and the calendar, for every figure of curves over time.

wanted = read_show(show, definition, definition.states)
sheet = Sheet(len(wanted), axes, definition.model.name)
for panel, ax in zip(wanted, sheet.axes):
    ax.plot(when(times, definition.calendar), values_of(panel.curves))
    ax.set_title(panel.title)
sheet.time_axis(definition.model.labels, definition.calendar)
figure = sheet.finish()
"""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from .._errors import ModelError
from ..modeling._calendar import as_dates
from ..modeling._definition import Definition
from ..modeling._expression import Expr, boxed
from ..modeling._parse import parse
from ._labels import label, member_labels, typeset
from ._style import Ticks, legend_entries, panels, plain, shared_legend

_LONGEST_TITLE = 40  # characters, which fill a panel's width
_DECADES = 12  # what lies further below a curve's top is the integrator's rounding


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


def show_items(show: Any) -> list[tuple[str | None, Any]]:
    """Each panel that `show` asks for, after its title if it is given one."""
    if isinstance(show, Mapping):
        items: list[tuple[str | None, Any]] = [(plain(title), item) for title, item in show.items()]
    elif isinstance(show, str | Expr) or (isinstance(show, np.ndarray) and show.dtype.kind == "O"):
        items = [(None, show)]
    else:
        items = [(None, item) for item in show] if np.iterable(show) else []
    if not items:
        raise ModelError(f'`show` must list names or expressions, as in show=["I", "u"], not `{show!r}`.')
    return items


def read_panel(title: str | None, item: Any, definition: Definition, resolve: Callable[[Any], Any]) -> Panel:
    """The panel for one item of `show`. `resolve` turns text or expressions into the model's expressions."""
    labels = definition.model.labels
    if isinstance(item, list | tuple) and item:
        parts = [read_panel(None, part, definition, resolve) for part in item]
        keys = [f"{part.title}, {key}" if part.keys[1:] else part.title for part in parts for key in part.keys]
        joined = ", ".join(part.title for part in parts)
        title = title or (joined if len(joined) <= _LONGEST_TITLE else "")
        return Panel(title, [curve for part in parts for curve in part.curves], keys)
    if not isinstance(item, str | Expr | np.ndarray) or not boxed(item).size:
        raise ModelError(f"`show` takes names, expressions or their text, not `{item!r}`.")
    group = boxed(resolve(item))
    panel = Panel("", list(group.flat), [])
    names = [name for name in panel.names if name is not None]
    if len(names) == group.size == 1:
        own = label(names[0], labels)
        return Panel(title or own, panel.curves, [own])
    if len(names) == group.size and len(groups := grouped(names)) == 1 and "[" in names[0]:
        return Panel(title or label(next(iter(groups)), labels), panel.curves, member_labels(names, labels))
    text = item if isinstance(item, str) else ", ".join(map(str, panel.curves[:2])) + ", …" * (group.size > 2)
    text = textwrap.shorten(text, _LONGEST_TITLE, placeholder=" …") if " " in text else text[:_LONGEST_TITLE]
    keys = [f"group {','.join(map(str, index))}" for index in np.ndindex(group.shape)]
    return Panel(title or typeset(text), panel.curves, keys)


def read_show(
    show: Any, definition: Definition, default: Iterable[str], resolve: Callable[[Any], Any] | None = None
) -> list[Panel]:
    """The panels that `show` asks for; if it is None, one for each symbol or group among the names `default`."""
    model = definition.model

    def own(item: Any) -> Any:
        if isinstance(item, str):
            item = parse(item, model.namespace())
        return np.frompyfunc(lambda part: model.checked_expr(part, "`show`"), 1, 1)(boxed(item))

    items = show_items(list(grouped(default)) if show is None else show)
    return [read_panel(title, item, definition, resolve or own) for title, item in items]


def when(times: Any, calendar: Any) -> np.ndarray:
    """Times as the time axis takes them: dates, if there is a calendar."""
    return np.asarray(times if calendar is None else as_dates(times, calendar))


def time_axis(axes: Any, calendar: Any) -> None:
    """Give an axis of `when` its ticks."""
    if calendar is not None:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
        axes.xaxis.get_offset_text().set_fontsize(8.5)
    axes.margins(x=0)


def time_label(labels: Mapping[str, str], calendar: Any) -> str:
    return plain(labels.get("t", "time" if calendar is None else "date"))


def spread_by_ratios(values: Any) -> bool:
    """Whether these values lie more evenly on a logarithmic axis."""
    levels = np.unique(values)
    if len(levels) <= 2 or not 0 < 10 * levels[0] <= levels[-1]:
        return False
    plain_gap, log_gap = (np.diff(x).max() / np.ptp(x) for x in (levels, np.log(levels)))
    return bool(log_gap < plain_gap)


def number_axis(axes: Any, side: str, title: str, values: Any, log: bool | None = None) -> None:
    """Name the "x" or "y" axis of `values`. Unless `log` says, it is logarithmic if that spreads them better."""
    axes.set(**{f"{side}label": title})
    if spread_by_ratios(values) if log is None else log:
        axes.set(**{f"{side}scale": "log"})
    else:
        getattr(axes, f"{side}axis").set_major_formatter(Ticks())
        axes.locator_params(side, nbins=5)


def check_log(log: Any) -> bool:
    if not isinstance(log, bool | np.bool_):
        raise ModelError(f"`log` is True or False, not `{log!r}`.")
    return bool(log)


def log_scale(axes: Any, values: Any) -> bool:
    """Make the vertical axis logarithmic for `values`, and say so, unless they are negative or all zero."""
    values = np.asarray(values, dtype=float)
    values = values[np.isfinite(values)]
    top = values.max(initial=0)
    floor = top * 10.0**-_DECADES
    if top <= 0 or values.min() < -floor:
        return False
    bottom = max(values[values > 0].min(), floor)
    margin = (top / bottom) ** 0.05 if top > 1.001 * bottom else 2
    axes.set_yscale("log")
    axes.set_ylim(bottom / margin, top * margin)
    axes.tick_params(which="minor", labelsize=8.5)
    return True


def given_axes(axes: Any, count: int) -> list[Any]:
    """The user's own axes, as a list of one for each of `count` panels. Any further ones are left alone."""
    found = list(np.asarray(axes, dtype=object).flat) if not isinstance(axes, Mapping) else list(axes.values())
    if not all(isinstance(item, Axes) for item in found):
        raise ModelError("`axes` must be Matplotlib axes or a list of them, as in `figure, axes = plt.subplots(2)`.")
    if len(found) < count:
        raise ModelError(
            f"The figure has {count} panel{'s' * (count > 1)}, but `axes` has only {len(found)}. "
            "Give one for each, or choose fewer panels with `show`."
        )
    return found[:count]


class Sheet:
    """`count` panels, in a new figure under `title` or on the user's own `axes`, whose style is left alone."""

    def __init__(self, count: int, axes: Any = None, title: str = "") -> None:
        self.own = axes is None
        if self.own:
            self.figure, self.axes = panels(count, title)
        else:
            self.axes = given_axes(axes, count)
            self.figure = self.axes[0].figure.figure  # the whole figure, if they lie in a subfigure

    @classmethod
    def single(cls, axes: Any, width: float, height: float) -> Sheet:
        """One panel of this size, in inches, for a figure that is not over time."""
        sheet = cls(1, axes)
        if sheet.own:
            sheet.figure.set_size_inches(width, height)
            sheet.axes[0].set_xlabel("")
        return sheet

    def resize(self, width: float, height: float, extra: float = 0) -> int:
        """Give each panel of our own figure this size, in inches, and the figure `extra` width. Returns its rows."""
        if not self.own:
            return 1
        rows, columns = self.axes[0].get_gridspec().get_geometry()
        self.figure.set_size_inches(width * columns + extra, height * rows + 0.6)
        return rows

    def time_axis(self, labels: Mapping[str, str], calendar: Any) -> None:
        """Name the time axis under the lowest panels, and give it dates if there is a calendar."""
        for axes in self.axes:
            time_axis(axes, calendar)
            # Ours have a label where they need one. The user's need one if they have none, and show their ticks.
            ticked = axes.xaxis.get_tick_params().get("labelbottom", True)
            if axes.get_xlabel() if self.own else ticked and not axes.get_xlabel():
                axes.set_xlabel(time_label(labels, calendar))

    def finish(self) -> Figure:
        """Add the legend: under a figure of ours, or else in the user's axes, with each entry where it is first met."""
        if self.own:
            shared_legend(self.figure)
            return self.figure
        explained: set[str] = set()
        for axes in self.axes:
            shared = legend_entries([axes])
            pairs = zip(*axes.get_legend_handles_labels(), strict=True)
            entries = {text: handle for handle, text in pairs if text not in explained or text not in shared}
            explained |= set(shared)
            if entries:
                axes.legend(entries.values(), entries, edgecolor="none", fontsize="small")
        return self.figure
