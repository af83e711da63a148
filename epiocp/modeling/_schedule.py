"""The phases of a problem: every time at which something breaks, jumps or is decided."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import ModelError
from ._evaluate import evaluate
from ._expression import KINKS, Expr
from ._graph import fold, pieces_and_dates, symbols, walk
from ._inputs import check_covers, known_dates
from ._model_data import Impulse, ModelData
from ._values import MAX_PHASES, Free

_MOST_ECHOES = 16  # of one order, beyond those that are jumps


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
        return np.concatenate([[self.start], self.breaks[self.breaks < end - self.slack], [end]])

    def firing(self, edges: np.ndarray) -> np.ndarray:
        """Which impulses are applied at each of `edges`: (len(edges), impulses). None is at either end."""
        if self.unsettled:
            raise ModelError(f"The date `{self.unsettled[0]}` is free, and needs a value here. Use with_values.")
        result = np.zeros((len(edges), self.fires.shape[1]), dtype=bool)
        jumps = self.fires.any(axis=1) & (self.breaks < edges[-1] - self.slack) & (self.breaks > edges[0])
        result[np.searchsorted(edges, self.breaks[jumps] - self.slack / 4)] = self.fires[jumps]
        return result

    def firing_at(self, time: float) -> np.ndarray:
        """Which impulses are applied at one of `jump_times`."""
        return self.fires[np.searchsorted(self.breaks, time - self.slack)]

    def jump_times(self, end: float) -> np.ndarray:
        return self.breaks[self.fires.any(axis=1) & (self.breaks < end - self.slack)]

    def merged(self, times: np.ndarray, end: float) -> np.ndarray:
        """The phase boundaries up to `end`, and those of `times` that are distinct from them."""
        edges = self.edges(end)
        times = np.unique(times[(times > self.start) & (times < end)])
        after = np.searchsorted(edges, times)
        times = times[np.minimum(edges[after] - times, times - edges[after - 1]) > self.slack]
        return np.sort(np.concatenate([edges, times]))


def time_slack(start: float, end: float) -> float:
    return 1e-11 * (end - start) + 16 * float(np.spacing(max(abs(start), abs(end))))


def _echoes(breaks: np.ndarray, lags: np.ndarray, start: float, end: float, slack: float) -> np.ndarray:
    """The times to which lags carry the start and the breaks forwards, and the end and the breaks backwards.

    The first echo forwards is a jump in the equations. The first backwards is one in the costates' equations, and so
    perhaps in the optimal control. Each later one is smoother, and is left to refinement where there are many.
    """

    def moved(times: np.ndarray, sign: int) -> np.ndarray:
        times = np.unique(np.add.outer(times, sign * lags))
        return times[(times > start + slack) & (times < end - slack) & (np.diff(times, prepend=-np.inf) > slack)]

    ahead, behind = moved(np.append(breaks, start), 1), moved(np.array([end]), -1)
    found = np.concatenate([ahead, behind])
    for times, sign in ((breaks, -1), (behind, -1), (ahead, 1), (behind, 1)):
        if len(times) * len(lags) <= _MOST_ECHOES**2:
            more = np.concatenate([found, moved(times, sign)])
            before, after = ((np.diff(np.sort(np.append(breaks, part))) > slack).sum() for part in (found, more))
            found = more if after - before <= _MOST_ECHOES else found
    return found


def _multiples(period: float, start: float, end: float, what: str) -> np.ndarray:
    phases = (end - start) / period
    if phases > MAX_PHASES:
        many = f"{phases:,.0f}" if phases < 1e15 else "countless"
        raise ModelError(
            f"{what} cuts the horizon into {many} phases; the limit is {MAX_PHASES:,}. "
            "Use a longer period, or a continuous rate."
        )
    return start + period * np.arange(1, math.ceil(phases) + 1)


def _kinks(roots: Sequence[Expr], known: Mapping[str, float], start: float, end: float) -> list[float]:
    """Where a minimum, maximum or absolute value of time and parameters changes branch."""
    switches: list[Expr] = []

    def visit(node: Expr, args: list[int]) -> int:  # 0: constant, 1: of time alone, 2: anything else
        if node.op == "symbol":
            return 0 if node.data.name in known else 1 if node.data.kind == "time" else 2
        level = max(args, default=0)
        if node.op in KINKS and level == 1:
            switches.append(node.args[0] if len(args) == 1 else node.args[0] - node.args[1])
        return level

    fold(roots, visit)
    found: list[float] = []
    for switch in switches:
        grid = np.linspace(start, end, 4097)
        above = evaluate([switch], {**known, "t": grid})[0] > 0
        cells = np.flatnonzero(above[1:] != above[:-1])
        low = grid[cells]
        high = grid[cells + 1]
        for _ in range(7):  # each round narrows every bracket 64 times
            grid = np.linspace(low, high, 65)
            changed = (evaluate([switch], {**known, "t": grid})[0] > 0) != above[cells]
            first = np.maximum(changed.argmax(axis=0), 1)
            column = np.arange(len(cells))
            low = grid[first - 1, column]
            high = grid[first, column]
        found.extend(high)
    return found


def date_lists(model: ModelData, roots: Sequence[Expr]) -> list[Sequence[Expr]]:
    """Each list of dates that depends on parameters, in the order that it must keep."""
    lists = [pieces_and_dates(node.args)[1] for node in walk(roots) if node.op == "dated"]
    return lists + [impulse.at for impulse in model.impulses if impulse.dated]


def _pulses(impulse: Impulse, known: Mapping[str, float], start: float, end: float, slack: float) -> np.ndarray:
    if impulse.every is not None:
        return _multiples(impulse.every, start, end, f"The impulse every {impulse.every:g}")
    return pulse_times(known_dates(impulse.at, known, slack), start, slack) if impulse.dated else np.array(impulse.at)


def pulse_times(times: np.ndarray, start: float, slack: float) -> np.ndarray:
    """Dates of one impulse that meet are applied one after the other, as they are just before they meet."""
    times = times.copy()
    for k in range(1, len(times)):
        if times[k - 1] > start + slack:
            times[k] = max(times[k], times[k - 1] + 4 * slack)
    return times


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
    known = {name: value for name, value in model.parameters.items() if not isinstance(value, Free)}
    known = {name: value for name, value in (known | dict(settled or {})).items() if name not in hidden}
    pulses = [_pulses(impulse, known, start, end, slack) for impulse in model.impulses]
    times = [*pulses, np.array(list(marks))]
    for name, control in model.controls.items():
        if control.hold is not None:
            times.append(_multiples(control.hold, start, end, f"Holding `{name}` for {control.hold:g}"))
    kinked = False
    for node in walk(roots):
        kinked = kinked or node.op in KINKS
        if node.op == "piecewise":
            if node.data[0] > start + slack:
                raise ModelError(f"`{node}` has no value before t = {node.data[0]:g}; time starts at {start:g}.")
            times.append(np.array(node.data))
        elif node.op == "dated":
            dates = pieces_and_dates(node.args)[1]
            free = any(isinstance(model.parameters[symbol.name], Free) for symbol in symbols(dates[:1]))
            if free or (known_dates(dates[:1], known, slack) > start + slack).any():
                raise ModelError(f"`{node}` has no value before t = {dates[0]}. Begin it with a piece at {start:g}.")
            times.append(known_dates(dates, known, slack))
        elif node.op == "series":
            check_covers(node.data, f"The series `{node.data.name}`", start, end, slack)
            times.append(np.array(node.data.times))
    if kinked:
        times.append(np.array(_kinks(roots, known, start, end)))

    # Where several times are the same, the earliest in the list stands for them: an impulse first.
    every = np.concatenate(times)
    every = every[(every > start + slack) & (every < end - slack)]
    if model.delayed_inputs:
        lags = np.unique([delayed.lag for delayed in model.delayed_inputs])
        every = np.append(every, _echoes(np.unique(every), lags, start, end, slack))
    order = np.argsort(every, kind="stable")
    firsts = np.flatnonzero(np.diff(every[order], prepend=-np.inf) > slack)
    breaks = every[np.minimum.reduceat(order, firsts)] if len(every) else every
    if len(breaks) >= MAX_PHASES:
        raise ModelError(f"The problem has {len(breaks) + 1:,} phases; the limit is {MAX_PHASES:,}.")
    fires = np.zeros((len(breaks), len(pulses)), dtype=bool)
    for column, pulse in enumerate(pulses):
        inside = pulse[(pulse > start + slack) & (pulse < end - slack)]
        rows = np.searchsorted(breaks, inside - slack).clip(max=len(breaks) - 1)
        if (same := np.flatnonzero(np.diff(rows) == 0)).size:
            name = next(iter(model.impulses[column].jumps))
            raise ModelError(f"The impulse on `{name}` lists t = {inside[same[0]]:.12g} twice, but for rounding.")
        fires[rows, column] = True
    _check_clashes(model, breaks, fires)
    used = symbols(date for dates in date_lists(model, roots) for date in dates)
    return Schedule(start, breaks, fires, slack, tuple(symbol.name for symbol in used if symbol.name not in known))


def _check_clashes(model: ModelData, breaks: np.ndarray, fires: np.ndarray) -> None:
    for row in np.flatnonzero(fires.sum(axis=1) > 1):
        names = [name for j in np.flatnonzero(fires[row]) for name in model.impulses[j].jumps]
        for name in names:
            if names.count(name) > 1:
                raise ModelError(
                    f"Two impulses set `{name}` at t = {breaks[row]:g}, so its value after the jump is "
                    "ambiguous. Write one impulse with their joint effect for such times."
                )
