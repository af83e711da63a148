"""The figure of an ensemble: a median and bands."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure

from ...modeling._expression import Expr
from ...modeling._graph import symbols
from .._panels import Sheet, read_show, when
from .._plot import _Curves, _frame, _keys, _logarithmic, _scaled
from .._style import BLUE, GREY, PALETTE, VERMILION, colours
from .._trajectory import trajectory_data
from .._view import finite

if TYPE_CHECKING:
    from .._ensemble import Ensemble

_BANDS = ((0, 4, 0.16), (1, 3, 0.3))  # each one's two levels, and its opacity


class _Bands(_Curves):
    """One panel's quantiles, as (time, curve × level). A bound or a cap is drawn only if all draws share it."""

    ensemble: Ensemble

    @property
    def bounds(self) -> np.ndarray:
        definition = trajectory_data(self.trajectory).definition
        controls = [definition.model.controls[name] for name in self.controls]
        roots = [bound for control in controls for bound in (control.lower, control.upper) if bound is not None]
        return (
            super().bounds
            if self._certain([*roots, *map(definition.model.symbols.__getitem__, self.controls)])
            else np.zeros(0)
        )

    def limits(self) -> Iterator[Any]:
        constraints = trajectory_data(self.trajectory).definition.constraints.values()
        sides = {str(side): side for constraint in constraints for side in (constraint.left, constraint.right)}
        return (limit for limit in super().limits() if self._certain([sides[limit.name]]))

    def _certain(self, roots: list[Expr]) -> bool:
        drawn = {name.partition(".")[0] for name in self.ensemble._draws.columns}
        return all(drawn.isdisjoint((symbol.name, symbol.name.partition("[")[0])) for symbol in symbols(roots))


def plot_ensemble(ensemble: Ensemble, show: Any, axes: Any, log: bool, outer: float = 0.95) -> Figure:
    """`outer` is the share of the draws that the outer band holds."""
    levels = ((1 - outer) / 2, 0.25, 0.5, 0.75, (1 + outer) / 2)
    names = ("all draws" if outer == 1 else f"{outer:.0%} of draws", "50% of draws")
    guide = ensemble._guide
    definition = trajectory_data(guide).definition
    calendar = trajectory_data(guide).definition.calendar
    wanted = read_show(show, definition, definition.states + definition.controls, trajectory_data(guide).expressions)
    runs: list[Any] = []
    for panel in wanted:
        frames = [ensemble.quantiles(curve, levels) for curve in panel.curves]
        runs.append(run := _Bands(guide, panel, frames[0].index.to_numpy(), np.hstack(frames)))
        run.ensemble = ensemble
    scales = _logarithmic(log, runs)
    sheet = Sheet(len(wanted), axes, f"{definition.model.name}, {ensemble.cost.count():,} draws")
    for own, run, scale in zip(sheet.axes, runs, scales, strict=True):
        _draw(own, run, when(run.t, calendar), names)
        _frame(own, [run], finite(), [calendar], scale)
    sheet.time_axis(definition.model.labels, calendar)
    _keys(sheet, wanted)
    return sheet.finish()


def _draw(axes: Any, run: _Curves, t: np.ndarray, names: tuple[str, str]) -> None:
    count = len(run.panel.curves)
    palette = colours(count) if count > 1 else [VERMILION if run.controls else BLUE]
    keys = run.panel.keys if count > 1 and not _scaled(run.panel) else [""] * count
    # Bands of several colours hide each other, so a group has only the outer one, and a large group none.
    bands = _BANDS[: 2 if count == 1 else 1 if count <= len(PALETTE) else 0]
    axes.plot([], [], color=GREY, linewidth=1.7, label="median")
    for name, (_, _, alpha) in zip(names, bands, strict=False):
        axes.fill_between(t[:0], [], [], color=GREY, alpha=alpha, linewidth=0, label=name)
    for levels, colour, key in zip(np.hsplit(run.values, count), palette, keys, strict=True):
        axes.plot(t, levels[:, 2], color=colour, linewidth=1.7 if bands else 1.1, label=key, zorder=3)
        for low, high, alpha in bands:
            axes.fill_between(t, levels[:, low], levels[:, high], color=colour, alpha=alpha, linewidth=0)
