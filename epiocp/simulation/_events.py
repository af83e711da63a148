"""Brief smooth events, found before integrating: an adaptive method at rest would step over them.

An event is made by a sharp function of time, such as exp, tanh or a quotient, and lies where that function's
argument passes through zero or turns. The argument varies slowly however brief the event, so a grid finds it.

1. Find the sharp functions in the expressions. The outermost ones are the shapes.
2. Find the zeros and turning points of their arguments, which are the centres of events.
3. Probe the shapes at many distances from each centre.
4. Halve the phases until each shape is a polynomial on each segment, and its samples agree with the probes.
5. Keep the edges beside which some shape changes. These are the event edges.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np

from ..modeling._definition import Definition
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._expression import Expr
from ..modeling.expressions._graph import fold, symbols, walk
from ._delays import lowered_problem
from ._piecewise import bisect, midpoints, roughness, sample_times
from ._settings import LOCATING_EVENTS

_GENTLE_OPS = {"add", "subtract", "multiply", "negative", "sin", "cos", "piecewise", "dated", "series"}
_GENTLE_POWERS = (1, 2, 3, 4)
_UNIT_SCALE_OPS = ("exp", "expm1", "tanh", "arctan", "sinh", "cosh")  # they change as their argument changes by 1


class _Dependence(IntEnum):
    """What an expression depends on. That of an operation is the greatest of its operands'."""

    PARAMETERS = 0
    TIME = 1
    TRAJECTORY = 2


_OF_SYMBOL = {"parameter": _Dependence.PARAMETERS, "time": _Dependence.TIME}


@dataclass(frozen=True, eq=False)
class Events:
    """The parts of some expressions that could make a brief event."""

    shapes: list[Expr]  # the outermost sharp functions of time and parameters
    arguments: list[Expr]  # the arguments of all the sharp ones
    parameters: list[str]  # those in them
    slots: list[int]  # and their places in `p`


def event_edges(definition: Definition, p: np.ndarray) -> np.ndarray:
    """The times, besides the phase boundaries, that must be segment edges for every brief event to be seen.

    They are sorted and strictly inside the horizon, which ends at `p[-1]`.
    """
    definition, p = lowered_problem(definition, p)
    candidates = events(definition)
    if not candidates.shapes:
        return np.zeros(0)
    schedule = definition.dated_at(p).schedule
    phases = schedule.edges(p[-1])
    numbers = p[candidates.slots]
    return _locate(candidates, tuple(numbers.tolist()), tuple(phases.tolist()), schedule.slack)


def has_no_events(definition: Definition, p: np.ndarray, end: float) -> bool:
    """A quick test that no row of `p` has event edges, as with a discount or a slow trend.

    That is so if each argument is that of a function like exp or tanh, whose own scale is 1, and none changes by much
    between two points of a coarse grid.
    """
    candidates = events(definition)
    of_unit_scale = {id(node.args[0]) for node in walk(candidates.shapes) if node.op in _UNIT_SCALE_OPS}
    if not all(id(argument) in of_unit_scale for argument in candidates.arguments):
        return False
    values = dict(zip(definition.slots, p.T[..., None], strict=True))
    values["t"] = np.linspace(definition.start_time, end, LOCATING_EVENTS.coarse_grid)
    arguments = evaluate(candidates.arguments, values)
    return all(np.abs(np.diff(argument)).max() <= LOCATING_EVENTS.slow for argument in arguments)


# The sharp functions


def events(definition: Definition, roots: Sequence[Expr] | None = None) -> Events:
    """The candidates in `roots`; by default in the equations, costs and constraints."""
    if roots is None:
        return definition.compiled.get("events", lambda: events(definition, definition.expressions))
    sharp: list[Expr] = []
    arguments: dict[int, Expr] = {}

    def visit(node: Expr, operands: list[_Dependence]) -> _Dependence:
        dependence = _dependence(node, operands)
        if dependence is _Dependence.TIME and _is_sharp(node, operands):
            sharp.append(node)
            for argument, operand in zip(node.args, operands, strict=True):
                if operand is _Dependence.TIME:
                    arguments[id(argument)] = argument
        return dependence

    fold(roots, visit)
    inner = {id(node) for node in walk(list(arguments.values()))}
    names = {symbol.name for symbol in symbols(sharp)}
    slots = {name: index for index, name in enumerate(definition.slots) if name in names}
    return Events(
        shapes=[node for node in sharp if id(node) not in inner],
        arguments=list(arguments.values()),
        parameters=list(slots),
        slots=list(slots.values()),
    )


def _dependence(node: Expr, operands: list[_Dependence]) -> _Dependence:
    if node.op == "symbol":
        return _OF_SYMBOL.get(node.data.kind, _Dependence.TRAJECTORY)
    if node.op in ("peak", "delayed"):
        return _Dependence.TRAJECTORY
    return max(operands, default=_Dependence.PARAMETERS)


def _is_sharp(node: Expr, operands: list[_Dependence]) -> bool:
    """Whether this function of time can change much faster than its operands do."""
    if node.op == "symbol" or node.op in _GENTLE_OPS:
        return False
    if node.op == "divide":
        return operands[1] is not _Dependence.PARAMETERS
    if node.op == "power" and node.args[1].op == "number":
        return node.args[1].data not in _GENTLE_POWERS
    return True


# Their events


@lru_cache(maxsize=1)  # every integration and audit of a solve asks again, mostly with the same numbers
def _locate(candidates: Events, numbers: tuple[float, ...], phases: tuple[float, ...], slack: float) -> np.ndarray:
    """The event edges, given the values of `candidates.parameters` and the edges of the phases."""
    values = dict(zip(candidates.parameters, numbers, strict=True))
    with np.errstate(all="ignore"):
        probes = _probe_times(candidates.arguments, values, phases[0], phases[-1])
        shapes = _Shapes(candidates.shapes, values, probes)
        edges = np.array(phases)
        while True:
            samples = shapes.sampled(edges)
            rough = shapes.unresolved(edges, samples)
            rough &= np.diff(edges) > LOCATING_EVENTS.shortest * slack
            if not rough.any() or len(edges) > LOCATING_EVENTS.most_edges:
                break
            edges = bisect(edges, rough)
        changing = shapes.changing(edges, samples)
    beside_a_change = changing[:-1] | changing[1:]
    times = np.setdiff1d(edges[1:-1][beside_a_change], phases)
    times.setflags(write=False)  # callers share it
    return times


def _probe_times(arguments: list[Expr], values: Mapping[str, Any], start: float, end: float) -> np.ndarray:
    """Times around the centre of every possible event, and a sparse grid."""
    grid = np.linspace(start, end, LOCATING_EVENTS.grid)
    by_argument = [_centres(argument, values, grid) for argument in arguments]
    centres = np.unique(np.concatenate([[start, end], *by_argument]))
    # A shape may be zero at its very centre, so look at every distance from it too.
    distances = (end - start) * np.array(LOCATING_EVENTS.probe_distances)
    probes = np.add.outer(centres, np.concatenate([[0], distances, -distances])).ravel()
    inside = (probes > start) & (probes < end)
    return np.append(probes[inside], grid[1 : -1 : LOCATING_EVENTS.probe_stride])


def _centres(argument: Expr, values: Mapping[str, Any], grid: np.ndarray) -> np.ndarray:
    """The times at which `argument` passes through zero or turns."""

    def at(times: np.ndarray) -> np.ndarray:
        return evaluate([argument], {**values, "t": times})[0]

    on_grid = at(grid)
    reaches_zero = (on_grid[1:-1] == 0) & (on_grid[:-2] != 0)
    zeros_on_grid = grid[1:-1][reaches_zero]

    # Bracket each change of sign, and each change of direction. A flat stretch has no direction.
    crossings = np.flatnonzero(np.sign(on_grid[:-1]) * np.sign(on_grid[1:]) < 0)
    direction = np.sign(np.diff(on_grid))
    moving = np.flatnonzero(np.abs(direction) == 1)
    turns = np.flatnonzero(np.diff(direction[moving]))
    low = grid[np.append(crossings, moving[turns])]
    high = grid[np.append(crossings + 1, moving[turns + 1] + 1)]
    if not len(low):
        return zeros_on_grid
    # By bracket: 0 for a zero, 1 for a maximum and -1 for a minimum.
    kind = np.append(np.zeros(len(crossings)), direction[moving[turns]])[:, None]

    brackets = np.arange(len(low))
    shares = np.linspace(0, 1, LOCATING_EVENTS.zoom_points)
    for _ in range(LOCATING_EVENTS.zooms):
        times = low[:, None] + (high - low)[:, None] * shares
        in_bracket = at(times)
        to_minimise = np.where(kind == 0, np.abs(in_bracket), -kind * in_bracket)
        best = to_minimise.argmin(axis=1).clip(1, len(shares) - 2)
        low = times[brackets, best - 1]
        high = times[brackets, best + 1]
    return np.append((low + high) / 2, zeros_on_grid)


class _Shapes:
    """The shapes at one set of numbers, and what the probes show of them. Samples are (segments, samples, shapes)."""

    def __init__(self, shapes: list[Expr], values: Mapping[str, Any], probe_times: np.ndarray) -> None:
        self._shapes = shapes
        self._values = values
        self._probe_times = probe_times
        self._probes = self._at(probe_times)  # (probes, shapes)
        top = np.fmax.reduce(self._probes)
        bottom = np.fmin.reduce(self._probes)
        self._height = top - bottom
        self._rounding = LOCATING_EVENTS.rounding * np.fmax(top, -bottom)

    def sampled(self, edges: np.ndarray) -> np.ndarray:
        return self._at(sample_times(edges), midpoints(edges)[:, None])

    def unresolved(self, edges: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """By segment: whether a shape is no polynomial there, or a probe shows what the samples miss."""
        low = samples.min(axis=1)
        high = samples.max(axis=1)
        negligible = self._negligible(edges, high - low, span=np.diff(edges)[:, None])
        rough = np.asarray((roughness(samples) > negligible).any(axis=1))
        segment = np.searchsorted(edges[1:-1], self._probe_times, side="right")
        from_middle = np.abs(self._probes - (low + high)[segment] / 2)
        missed = from_middle > (high - low + negligible)[segment]
        rough[segment[missed.any(axis=1)]] = True
        return rough

    def changing(self, edges: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """By segment: whether a shape changes there by enough to matter, were it to last for the whole horizon."""
        change = np.ptp(samples, axis=1)
        return np.asarray((change > self._negligible(edges, change, span=edges[-1] - edges[0])).any(axis=1))

    def _negligible(self, edges: np.ndarray, change: np.ndarray, span: np.ndarray | float) -> np.ndarray:
        """How much of each shape may go unseen for the time `span`, given its `change` in each segment.

        A low tail still has an integral, if it is far longer than the event.
        """
        in_core = change > self._height / LOCATING_EVENTS.core_parts
        core_width = np.where(in_core, np.diff(edges)[:, None], np.inf).min(axis=0)
        shortness = np.minimum(LOCATING_EVENTS.core_widths * core_width / span, 1)
        return LOCATING_EVENTS.tail * self._height * shortness + self._rounding

    def _at(self, times: np.ndarray, inside: np.ndarray | None = None) -> np.ndarray:
        values = np.stack(evaluate(self._shapes, {**self._values, "t": times}, inside), axis=-1)
        return np.where(np.isfinite(values), values, np.nan)
