"""The figure of a trajectory or a solution."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..modeling._expression import symbols
from ._style import BLUE, GREY, PALETTE, VERMILION, colours, panels, plain, shared_legend

if TYPE_CHECKING:
    from ._trajectory import Trajectory

# A bound further than this from a curve, as a multiple of the curve's range, goes in the title instead.
_REACH = 3


def grouped(names: Iterable[str]) -> dict[str, list[str]]:
    """Names by the panel that they share: `S[0]` and `S[1]` under `S`."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.partition("[")[0], []).append(name)
    return groups


def _limits(trajectory: Trajectory, members: list[str]) -> Iterator[pd.Series]:
    """The constraints that bound one of `members` itself at all times."""
    for constraint in trajectory._definition.constraints.values():
        for side, limit in ((constraint.left, constraint.right), (constraint.right, constraint.left)):
            bounded = constraint.kind == "path" and side.op == "symbol" and side.data.name in members
            if bounded and all(symbol.kind in ("parameter", "time") for symbol in symbols([limit])):
                yield trajectory.evaluate(limit)


def _view(curves: np.ndarray, levels: np.ndarray, least: float) -> tuple[float, float]:
    """The range to show, at least `least` high: the curves, and those `levels` that would not flatten them."""
    low, high = curves.min(), curves.max()
    rounding = 1e-6 * max(-low, high)
    reach = np.inf if high - low <= max(rounding, least / 10) else _REACH * (high - low)
    near = levels[(levels >= low - reach) & (levels <= high + reach)]
    low, high = near.min(initial=low), near.max(initial=high)
    high = max(high, low + least)
    margin = 0.05 * (high - low if high - low > rounding else max(-low, high) or 1.0)
    return low - margin, high + margin


def _curves(axes: Any, frame: pd.DataFrame, label: str | None, colour: str) -> None:
    palette = colours(frame.shape[1]) if frame.shape[1] > 1 else [colour]
    for name, colour in zip(frame, palette, strict=True):
        if len(palette) > 1:
            label = f"group {name.partition('[')[2][:-1]}" if len(palette) <= len(PALETTE) else None
        width = 1.7 if len(palette) <= len(PALETTE) else 1.1
        axes.plot(frame.index, frame[name], color=colour, linewidth=width, label=label, zorder=3)


def _uncontrolled(axes: Any, frame: pd.DataFrame) -> None:
    # Dashes would hide a saw of jumps. It is drawn on top, so that it shows where control changes nothing.
    line = {"linestyle": "-", "linewidth": 0.7} if frame.index.duplicated().sum() > 8 else {"linestyle": "--"}
    style = {"linewidth": 1.0, "zorder": 4, **line}
    axes.plot([], [], color=GREY, label="without control", **style)
    count = frame.shape[1]
    for name, colour in zip(frame, colours(count) if 1 < count <= len(PALETTE) else [GREY] * count, strict=True):
        axes.plot(frame.index, frame[name], color=colour, **style | ({"zorder": 2} if count > len(PALETTE) else {}))


def plot_trajectory(trajectory: Trajectory, baseline: Trajectory | None = None) -> Figure:
    """A panel per state and control, or per group of them. The default grid draws jumps as jumps."""
    definition, frame = trajectory._definition, trajectory.to_frame()
    before = None if baseline is None else baseline.to_frame()
    groups = grouped(frame.columns)
    figure, axes = panels(len(groups), definition.model.name)
    bounds = dict(zip(definition.controls, np.transpose(definition.control_bounds(trajectory._p)), strict=True))
    for panel, (title, members) in zip(axes, groups.items(), strict=True):
        shown = [frame[members]]
        if members[0] in bounds:
            _curves(panel, frame[members], "control", VERMILION)
        else:
            _curves(panel, frame[members], None if before is None else "with control", BLUE)
            if before is not None:
                shown.append(before[members])
                _uncontrolled(panel, before[members])
        levels = sorted({float(level) for name in members for level in bounds.get(name, ()) if np.isfinite(level)})
        for level in levels:
            panel.axhline(level, color=GREY, linestyle=":", linewidth=1, label="bounds")
        limits = list(_limits(trajectory, members))
        for limit in limits:
            panel.plot(limit.index, limit, color="black", linestyle="-.", linewidth=0.9, label="constraint")
        values = np.concatenate([part.to_numpy().ravel() for part in shown])
        marks = np.concatenate([levels, *(limit.unique() for limit in limits)])
        if np.isfinite(values).any():
            # A control that only hovers at a bound, by the solver's tolerance, must look as if it rests there.
            least = 0.01 * min(levels[-1] - levels[0], 1) if levels else 0.0
            panel.set_ylim(_view(values[np.isfinite(values)], marks[np.isfinite(marks)], least))
        low, high = panel.get_ylim()
        beyond = [f"≥ {level:g}" for level in levels[:1] if level < low]
        beyond += [f"≤ {level:g}" for level in levels[-1:] if level > high]
        panel.set_title(plain(title) + (f"  ({', '.join(beyond)})" if beyond else ""), fontsize=10)
        panel.set_xlim(frame.index[0], frame.index[-1])
    shared_legend(figure)
    sizes = {len(members) for members in groups.values() if len(members) > len(PALETTE)}
    for size in sizes:
        owners = [panel for panel, members in zip(axes, groups.values(), strict=True) if len(members) == size]
        mappable = ScalarMappable(Normalize(-0.5, size - 0.5), ListedColormap(colours(size)))
        figure.colorbar(mappable, ax=owners, label="group", ticks=MaxNLocator(integer=True), aspect=40, pad=0.02)
    return figure
