"""The figure of a trajectory or a solution."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..modeling._expression import symbols
from ._style import BLUE, GREY, PALETTE, VERMILION, colours, panels, plain, shared_legend

if TYPE_CHECKING:
    from ._trajectory import Trajectory


def grouped(names: Iterable[str]) -> dict[str, list[str]]:
    """Names by the panel that they share: `S[0]` and `S[1]` under `S`."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(name.partition("[")[0], []).append(name)
    return groups


def _limits(trajectory: Trajectory, members: list[str], axes: Any) -> None:
    """Draw the constraints that bound one of `members` itself at all times."""
    for constraint in trajectory._definition.constraints.values():
        for side, limit in ((constraint.left, constraint.right), (constraint.right, constraint.left)):
            bounded = constraint.kind == "path" and side.op == "symbol" and side.data.name in members
            if bounded and all(symbol.kind in ("parameter", "time") for symbol in symbols([limit])):
                line = trajectory.evaluate(limit)
                axes.plot(line.index, line, color="black", linestyle="-.", linewidth=0.9, label="constraint")


def plot_trajectory(trajectory: Trajectory, baseline: Trajectory | None = None) -> Figure:
    """A panel per state and control, or per group of them. The default grid draws jumps as jumps."""
    definition, frame = trajectory._definition, trajectory.to_frame()
    before = None if baseline is None else baseline.to_frame()
    groups = grouped(frame.columns)
    figure, axes = panels(len(groups), definition.model.name)
    bounds = dict(zip(definition.controls, np.transpose(definition.control_bounds(trajectory._p)), strict=True))
    for panel, (title, members) in zip(axes, groups.items(), strict=True):
        control = members[0] in bounds
        palette = colours(len(members)) if len(members) > 1 else [VERMILION if control else BLUE]
        for index, (name, colour) in enumerate(zip(members, palette, strict=True)):
            if before is not None and not control:
                style = {
                    "color": GREY if len(members) == 1 else colour,
                    "linewidth": 1.1 if len(members) == 1 else 0.6,
                }
                panel.plot(before.index, before[name], linestyle="--", label="without control", **style)
            label = "control" if control else "with control" if before is not None else None
            if len(members) > 1:
                label = f"group {name.partition('[')[2][:-1]}" if len(members) <= len(PALETTE) else None
            panel.plot(frame.index, frame[name], color=colour, linewidth=1.7, label=label, zorder=3 + index / 1e4)
        for level in {level for name in members for level in bounds.get(name, ()) if np.isfinite(level)}:
            panel.axhline(level, color=GREY, linestyle=":", linewidth=1, label="bounds")
        _limits(trajectory, members, panel)
        panel.set_title(plain(title), fontsize=10)
        panel.set_xlim(frame.index[0], frame.index[-1])
    shared_legend(figure)
    sizes = {len(members) for members in groups.values() if len(members) > len(PALETTE)}
    for size in sizes:
        scale = ListedColormap(colormaps["viridis"](np.linspace(0, 0.92, size)))
        owners = [panel for panel, members in zip(axes, groups.values(), strict=True) if len(members) == size]
        mappable = ScalarMappable(Normalize(-0.5, size - 0.5), scale)
        figure.colorbar(mappable, ax=owners, label="group", ticks=MaxNLocator(integer=True), aspect=40)
    return figure
