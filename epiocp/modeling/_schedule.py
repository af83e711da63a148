"""The phases of a problem: every time at which something breaks, jumps or is decided.

Within a phase the equations are smooth in time, so integrators and meshes stop at each break. Breaks come from
impulses, hold periods, constraints at given times, piecewise inputs, series, kinks in time, and delays.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import ModelError
from ._breaks import kink_times, propagated_breaks
from .expressions._expression import KINKS, Expr
from .expressions._graph import pieces_and_dates, symbols, walk
from .expressions._values import MAX_PHASES, Free
from .models._inputs import check_covers, known_dates
from .models._model_data import Impulse, ModelData

_RELATIVE_SLACK = 1e-11  # of the horizon's length
_ROUNDING_STEPS = 16  # spacings of floats, which matter where the times are large beside the horizon's length
_PULSE_GAP = 4  # slacks between two jumps whose dates meet, so that they stay distinct
_EDGE_TOLERANCE = 0.25  # slacks by which a mesh's edge may lie before the break that it stands for
_COUNTLESS = 1e15  # a message does not spell out a larger number of phases


@dataclass(frozen=True, eq=False)
class Schedule:
    """Phase boundaries strictly between the start and the latest final time.

    `fires[k, j]` says whether the model's impulse j is applied at `breaks[k]`.
    Times closer than `slack` are the same time. Dates that depend on the free parameters in `unsettled` are left
    out, so such a schedule cannot be integrated: see `Definition.dated_at`.
    """

    start: float
    breaks: np.ndarray
    fires: np.ndarray
    slack: float
    unsettled: tuple[str, ...] = ()

    def edges(self, end: float) -> np.ndarray:
        """The boundaries of the phases of a horizon that ends at `end`, both ends included."""
        inner = self.breaks[self.breaks < end - self.slack]
        return np.concatenate([[self.start], inner, [end]])

    def firing(self, edges: np.ndarray) -> np.ndarray:
        """Which impulses are applied at each of `edges`: (len(edges), impulses). None is at either end."""
        if self.unsettled:
            raise ModelError(f"The date `{self.unsettled[0]}` is free, and needs a value here. Use with_values.")
        is_jump = self._is_jump_before(edges[-1]) & (self.breaks > edges[0])
        rows = np.searchsorted(edges, self.breaks[is_jump] - _EDGE_TOLERANCE * self.slack)
        firing = np.zeros((len(edges), self.fires.shape[1]), dtype=bool)
        firing[rows] = self.fires[is_jump]
        return firing

    def firing_at(self, time: float) -> np.ndarray:
        """Which impulses are applied at one of `jump_times`."""
        return self.fires[np.searchsorted(self.breaks, time - self.slack)]

    def jump_times(self, end: float) -> np.ndarray:
        """The breaks before `end` at which any impulse is applied."""
        return self.breaks[self._is_jump_before(end)]

    def _is_jump_before(self, end: float) -> np.ndarray:
        return self.fires.any(axis=1) & (self.breaks < end - self.slack)

    def merged(self, times: np.ndarray, end: float) -> np.ndarray:
        """The phase boundaries up to `end`, and those of `times` that are distinct from them."""
        edges = self.edges(end)
        inner = np.unique(times[(times > self.start) & (times < end)])
        following = np.searchsorted(edges, inner)
        distances = np.minimum(edges[following] - inner, inner - edges[following - 1])
        return np.sort(np.concatenate([edges, inner[distances > self.slack]]))


def time_slack(start: float, end: float) -> float:
    """Two times of this horizon that are closer than this are the same time."""
    spacing = float(np.spacing(max(abs(start), abs(end))))
    return _RELATIVE_SLACK * (end - start) + _ROUNDING_STEPS * spacing


@dataclass(frozen=True)
class _Horizon:
    start: float
    end: float
    slack: float

    def interior(self, times: np.ndarray) -> np.ndarray:
        """Those of `times` that lie strictly between the start and the end."""
        return times[(times > self.start + self.slack) & (times < self.end - self.slack)]

    def multiples(self, period: float, what: str) -> np.ndarray:
        """The end of each period from the start, up to the first that reaches the end."""
        phases = (self.end - self.start) / period
        if phases > MAX_PHASES:
            many = f"{phases:,.0f}" if phases < _COUNTLESS else "countless"
            raise ModelError(
                f"{what} cuts the horizon into {many} phases; the limit is {MAX_PHASES:,}. "
                "Use a longer period, or a continuous rate."
            )
        return self.start + period * np.arange(1, math.ceil(phases) + 1)


def build_schedule(
    model: ModelData,
    roots: Sequence[Expr],
    marks: Iterable[float],
    start: float,
    end: float,
    settled: Mapping[str, float] | None = None,
    hidden: Collection[str] = (),
) -> Schedule:
    """The schedule of `model` and the expressions `roots`, with boundaries at `marks` too.

    `settled` gives values of parameters, in place of the model's own. Breaks that depend on those in `hidden`
    are left out.
    """
    slack = time_slack(start, end)
    horizon = _Horizon(start, end, slack)
    known = _known_parameters(model, settled or {}, hidden)

    # Where several times are the same, the earliest in this list stands for them: an impulse's before any other.
    pulses = [_impulse_times(impulse, known, horizon) for impulse in model.impulses]
    times = [*pulses, np.array(list(marks)), *_hold_times(model, horizon), *_input_times(model, roots, known, horizon)]
    candidates = horizon.interior(np.concatenate(times))
    if model.delayed_inputs:
        lags = np.unique([delayed.lag for delayed in model.delayed_inputs])
        candidates = np.append(candidates, propagated_breaks(np.unique(candidates), lags, start, end, slack))
    breaks = _distinct(candidates, slack)
    if len(breaks) >= MAX_PHASES:
        raise ModelError(f"The problem has {len(breaks) + 1:,} phases; the limit is {MAX_PHASES:,}.")

    fires = _firing_table(model, pulses, breaks, horizon)
    _check_clashes(model, breaks, fires)
    dates = [date for date_list in date_lists(model, roots) for date in date_list]
    unsettled = tuple(symbol.name for symbol in symbols(dates) if symbol.name not in known)
    return Schedule(start, breaks, fires, slack, unsettled)


def date_lists(model: ModelData, roots: Sequence[Expr]) -> list[Sequence[Expr]]:
    """Each list of dates that depends on parameters, in the order that it must keep."""
    lists = []
    for node in walk(roots):
        if node.op == "dated":
            _, dates = pieces_and_dates(node.args)
            lists.append(dates)
    return lists + [impulse.at for impulse in model.impulses if impulse.dated]


def pulse_times(times: np.ndarray, start: float, slack: float) -> np.ndarray:
    """The dates of one impulse, with any that meet moved just apart.

    They are then applied one after the other, as they are just before they meet.
    """
    times = times.copy()
    for k in range(1, len(times)):
        if times[k - 1] > start + slack:
            times[k] = max(times[k], times[k - 1] + _PULSE_GAP * slack)
    return times


def _known_parameters(model: ModelData, settled: Mapping[str, float], hidden: Collection[str]) -> dict[str, float]:
    fixed = {name: value for name, value in model.parameters.items() if not isinstance(value, Free)}
    fixed.update(settled)
    return {name: value for name, value in fixed.items() if name not in hidden}


def _impulse_times(impulse: Impulse, known: Mapping[str, float], horizon: _Horizon) -> np.ndarray:
    if impulse.every is not None:
        return horizon.multiples(impulse.every, f"The impulse every {impulse.every:g}")
    if not impulse.dated:
        return np.array(impulse.at)
    dates = known_dates(impulse.at, known, horizon.slack)
    return pulse_times(dates, horizon.start, horizon.slack)


def _hold_times(model: ModelData, horizon: _Horizon) -> list[np.ndarray]:
    times = []
    for name, control in model.controls.items():
        if control.hold is not None:
            times.append(horizon.multiples(control.hold, f"Holding `{name}` for {control.hold:g}"))
    return times


def _input_times(
    model: ModelData, roots: Sequence[Expr], known: Mapping[str, float], horizon: _Horizon
) -> list[np.ndarray]:
    """The breaks of each piecewise input and series in `roots`, which must cover the horizon; and then their kinks."""
    start = horizon.start
    times = []
    has_kinks = False
    for node in walk(roots):
        if node.op in KINKS:
            has_kinks = True
        elif node.op == "piecewise":
            if node.data[0] > start + horizon.slack:
                raise ModelError(f"`{node}` has no value before t = {node.data[0]:g}; time starts at {start:g}.")
            times.append(np.array(node.data))
        elif node.op == "dated":
            times.append(_dated_times(model, node, known, horizon))
        elif node.op == "series":
            check_covers(node.data, f"The series `{node.data.name}`", start, horizon.end, horizon.slack)
            times.append(np.array(node.data.times))
    if has_kinks:
        times.append(np.array(kink_times(roots, known, start, horizon.end)))
    return times


def _dated_times(model: ModelData, node: Expr, known: Mapping[str, float], horizon: _Horizon) -> np.ndarray:
    """The known dates of a "dated" node. Its first must be fixed, and no later than the start."""
    _, dates = pieces_and_dates(node.args)
    first = dates[0]
    first_is_free = any(isinstance(model.parameters[symbol.name], Free) for symbol in symbols([first]))
    if first_is_free or (known_dates([first], known, horizon.slack) > horizon.start + horizon.slack).any():
        raise ModelError(f"`{node}` has no value before t = {first}. Begin it with a piece at {horizon.start:g}.")
    return known_dates(dates, known, horizon.slack)


def _distinct(times: np.ndarray, slack: float) -> np.ndarray:
    """`times` in rising order. Of a cluster that are within `slack` of each other, the first listed is kept."""
    if not len(times):
        return times
    order = np.argsort(times, kind="stable")
    cluster_starts = np.flatnonzero(np.diff(times[order], prepend=-np.inf) > slack)
    first_listed = np.minimum.reduceat(order, cluster_starts)
    return times[first_listed]


def _firing_table(model: ModelData, pulses: list[np.ndarray], breaks: np.ndarray, horizon: _Horizon) -> np.ndarray:
    """`Schedule.fires`, from the times of each impulse."""
    fires = np.zeros((len(breaks), len(pulses)), dtype=bool)
    for column, pulse in enumerate(pulses):
        times = horizon.interior(pulse)
        rows = np.searchsorted(breaks, times - horizon.slack).clip(max=len(breaks) - 1)
        repeats = np.flatnonzero(np.diff(rows) == 0)
        if repeats.size:
            name = next(iter(model.impulses[column].jumps))
            raise ModelError(f"The impulse on `{name}` lists t = {times[repeats[0]]:.12g} twice, but for rounding.")
        fires[rows, column] = True
    return fires


def _check_clashes(model: ModelData, breaks: np.ndarray, fires: np.ndarray) -> None:
    """Two impulses at one time may not set the same state."""
    for row in np.flatnonzero(fires.sum(axis=1) > 1):
        names = [name for j in np.flatnonzero(fires[row]) for name in model.impulses[j].jumps]
        for name in names:
            if names.count(name) > 1:
                raise ModelError(
                    f"Two impulses set `{name}` at t = {breaks[row]:g}, so its value after the jump is "
                    "ambiguous. Write one impulse with their joint effect for such times."
                )
