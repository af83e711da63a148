"""Brief smooth events, found before integrating: an adaptive method at rest would step over them.

An event is made by a sharp function of time, such as exp, tanh or a quotient, and lies where that function's
argument passes through zero or turns. The argument varies slowly however brief the event, so a grid finds it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr
from ..modeling._graph import fold, symbols, walk
from ._delays import lowered_p
from ._piecewise import bisect, roughness, sample_times

_GENTLE = {"add", "subtract", "multiply", "negative", "sin", "cos", "piecewise", "dated", "series"}
_GENTLE_POWERS = (1, 2, 3, 4)
_SEEN = 1e-5  # of an event's height: what is left beyond its edges, where the integrator's own control takes over
_ROUNDING = 1e-13
_GRID = 4097
_GLANCE, _SLOW = 257, 0.1  # an argument this slow needs a twentieth of the horizon to make an event
_ZOOM = np.linspace(0, 1, 65)
_ZOOMS = 5  # each narrows a bracket 32 times, so together they reach 1e-11 of the horizon
_MOST_EDGES = 20_000
_CONSTANT, _OF_TIME, _OTHER = range(3)


class Events(NamedTuple):
    """The parts of some expressions that could make a brief event."""

    shapes: list[Expr]  # the outermost sharp functions of time and parameters
    arguments: list[Expr]  # the arguments of all the sharp ones
    slots: list[int]  # the entries of `p` in them


def events(definition: Definition, roots: Sequence[Expr] | None = None) -> Events:
    """The candidates in `roots`; by default in the equations, costs and constraints."""
    if roots is None:
        return definition.compiled.get("events", lambda: events(definition, definition.expressions))
    sharp: list[Expr] = []
    arguments: dict[int, Expr] = {}

    def visit(node: Expr, kinds: list[int]) -> int:
        if node.op == "symbol":
            return {"parameter": _CONSTANT, "time": _OF_TIME}.get(node.data.kind, _OTHER)
        kind = _OTHER if node.op in ("peak", "delayed") else max(kinds, default=_CONSTANT)
        if kind != _OF_TIME or node.op in _GENTLE or (node.op == "divide" and kinds[1] == _CONSTANT):
            return kind
        if node.op != "power" or node.args[1].op != "number" or node.args[1].data not in _GENTLE_POWERS:
            sharp.append(node)
            arguments.update({id(arg): arg for arg, own in zip(node.args, kinds, strict=True) if own == _OF_TIME})
        return kind

    fold(roots, visit)
    inner: dict[int, None] = {}
    fold(list(arguments.values()), lambda node, _: None, inner)
    names = {symbol.name for symbol in symbols(sharp)}
    slots = [index for index, name in enumerate(definition.slots) if name in names]
    return Events([node for node in sharp if id(node) not in inner], list(arguments.values()), slots)


def features(definition: Definition, p: np.ndarray, roots: Sequence[Expr] | None = None) -> np.ndarray:
    """The times, besides the phase boundaries, that must be segment edges for every brief event to be seen.

    They are sorted and strictly inside the horizon, which ends at `p[-1]`. `roots` are the expressions
    to look at, if not the problem's own.
    """
    if roots is None and definition.delayed:
        definition = definition.dated_at(p)
        return features(definition.lowered, lowered_p(definition, p))
    found = events(definition, roots)
    if not found.shapes:
        return np.zeros(0)
    schedule = definition.dated_at(p).schedule
    phases = schedule.edges(p[-1])
    key = (p[found.slots].tobytes(), phases.tobytes())
    latest: dict[Any, np.ndarray] = definition.compiled.get("features", dict) if roots is None else {}
    times = latest.get(key)
    if times is None:
        with np.errstate(all="ignore"):
            times = _edges(found, dict(zip(definition.slots, p, strict=True)), phases, schedule.slack)
        latest.clear()
        latest[key] = times
    return times


def gentle(definition: Definition, p: np.ndarray, end: float) -> bool:
    """Whether it is plain at a glance that no row of `p` has features, as with a discount or a slow trend.

    That is so if no argument changes by much between two points of a coarse grid, and each is that of a function
    like exp or tanh, whose own scale is 1.
    """
    found = events(definition)
    values = dict(zip(definition.slots, p.T[..., None], strict=True))
    values["t"] = np.linspace(definition.start_time, end, _GLANCE)
    smooth = [node for node in walk(found.shapes) if node.op in ("exp", "expm1", "tanh", "arctan", "sinh", "cosh")]
    if len({id(node.args[0]) for node in smooth} & set(map(id, found.arguments))) < len(found.arguments):
        return False
    courses = evaluate(found.arguments, values)
    return all(np.abs(np.diff(course)).max() <= _SLOW for course in courses)


def _centres(argument: Expr, values: Mapping[str, Any], grid: np.ndarray) -> np.ndarray:
    """Where `argument` passes through zero or turns."""
    course = evaluate([argument], {**values, "t": grid})[0]
    slope = np.sign(np.diff(course))
    zeros = np.flatnonzero(np.sign(course[:-1]) * np.sign(course[1:]) < 0)
    moving = np.flatnonzero(np.abs(slope) == 1)
    turns = np.flatnonzero(np.diff(slope[moving]))
    low = grid[np.append(zeros, moving[turns])]
    high = grid[np.append(zeros + 1, moving[turns + 1] + 1)]
    rising = np.append(np.zeros(len(zeros)), slope[moving[turns]])[:, None]
    rows = np.arange(len(low))
    for _ in range(_ZOOMS if len(low) else 0):
        times = low[:, None] + (high - low)[:, None] * _ZOOM
        near = evaluate([argument], {**values, "t": times})[0]
        best = np.where(rising == 0, np.abs(near), -rising * near).argmin(axis=1).clip(1, len(_ZOOM) - 2)
        low = times[rows, best - 1]
        high = times[rows, best + 1]
    return np.append((low + high) / 2, grid[1:-1][(course[1:-1] == 0) & (course[:-2] != 0)])


def _edges(found: Events, values: Mapping[str, Any], phases: np.ndarray, slack: float) -> np.ndarray:
    """Halve the phases until each shape is a polynomial on each segment, and nothing hides between its samples."""

    def shapes(times: np.ndarray, inside: np.ndarray | None = None) -> np.ndarray:
        result = np.stack(evaluate(found.shapes, {**values, "t": times}, inside), axis=-1)
        return np.where(np.isfinite(result), result, np.nan)

    start = phases[0]
    end = phases[-1]
    grid = np.linspace(start, end, _GRID)
    centres = np.unique(np.concatenate([[start, end], *(_centres(item, values, grid) for item in found.arguments)]))
    # A shape may be zero at its very centre, so look at every distance from it too.
    distances = (end - start) * 4.0 ** -np.arange(3, 17)
    probes = (centres[:, None] + np.concatenate([[0], distances, -distances])).ravel()
    probes = np.append(probes[(probes > start) & (probes < end)], grid[1:-1:16])
    probed = shapes(probes)  # (probes, shapes)
    top = np.fmax.reduce(probed)
    bottom = np.fmin.reduce(probed)
    edges = phases
    rounding = _ROUNDING * np.fmax(top, -bottom)
    while True:
        samples = shapes(sample_times(edges), (edges[:-1, None] + edges[1:, None]) / 2)
        low, high = samples.min(axis=1), samples.max(axis=1)  # (segments, shapes)
        # A low tail still has an integral, if its segment is far longer than the event.
        widths = np.diff(edges)[:, None]
        brief = np.where(high - low > (top - bottom) / 10, widths, np.inf).min(axis=0)
        unseen = _SEEN * (top - bottom) * np.minimum(4 * brief / widths, 1) + rounding
        rough = (roughness(samples) > unseen).any(axis=1)
        home = np.searchsorted(edges[1:-1], probes, side="right")
        hidden = np.abs(probed - (low + high)[home] / 2) > (high - low + unseen)[home]
        rough[home[hidden.any(axis=1)]] = True
        rough &= np.diff(edges) > 1e3 * slack
        if not rough.any() or len(edges) > _MOST_EDGES:
            break
        edges = bisect(edges, rough)
    quiet = ~(high - low > _SEEN * (top - bottom) * np.minimum(4 * brief / (end - start), 1) + rounding).any(axis=1)
    return np.setdiff1d(edges[1:-1][~(quiet[:-1] & quiet[1:])], phases)
