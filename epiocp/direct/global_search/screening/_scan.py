"""How far each control and free value is worth moving. A bound says where a value may lie, not how large it is.

Each is scanned over decades, and its effect on the equations, costs and constraints is read off along the course
of doing nothing. That takes no further simulation, and knows no units.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...._errors import EquationError
from ....modeling._definition import Definition
from ....modeling._evaluate import evaluate
from ....modeling._expression import Expr
from ....modeling._structure import free_slots, structure
from ....modeling._values import middle
from ....simulation._delays import undelayed
from ....simulation._faults import point
from ....simulation._piecewise import Piecewise, sample_times
from ..._job import Job
from .._settings import SCREENING
from ._candidates import Trial, simulate

_WITHIN_BOUNDS = 10.0 ** np.arange(-48, 1)  # shares of the way to a bound
_OPEN = 10.0 ** np.arange(-36, 37)
_INSTANTS = 16


@dataclass(frozen=True, eq=False)
class Lever:
    """One way to move a group of controls, or a free value, from where it rests.

    `members` index the controls, and then the free values. `stride` moves them by the whole of their reach.
    The other numbers are shares of that: `least` is barely felt, `allowed` keeps the constraints that bound it, and
    `beyond` is as far as the bounds let it go.
    """

    members: np.ndarray
    stride: np.ndarray
    beyond: float
    least: float
    allowed: float
    shares: np.ndarray
    costs: np.ndarray  # what each of `shares` adds to the cost directly

    def longer(self, factor: float) -> Lever:
        """With a reach so many times as long, as far as its bounds allow."""
        factor = max(min(factor, self.beyond), 1.0)
        shares = {name: getattr(self, name) / factor for name in ("beyond", "least", "shares")}
        return replace(self, stride=self.stride * factor, **shares)

    def costing(self, cost: float) -> float:
        """The share that costs so much directly."""
        return _crossing(self.shares, self.costs, cost)


@dataclass(frozen=True, eq=False)
class Reach:
    """`rest` has the controls when they are off, and then the free values but for the final time."""

    p: np.ndarray
    rest: np.ndarray
    levers: list[Lever]
    size: float = 0.0  # of the cost at rest


def _crossing(levels: np.ndarray, effects: np.ndarray, height: float) -> float:
    """The first level at which `effects` reach `height`, taking them as proportional within a decade."""
    first = int(np.argmax(effects >= height))
    if effects[first] < height:
        return math.inf
    below = levels[first - 1] * height / effects[first - 1] if first and effects[first - 1] > 0 else math.inf
    return float(min(levels[first], below))


def _at_rest(job: Job) -> Trial | None:
    """The course of doing nothing; or, where that is undefined, of doing a little."""
    definition = job.definition
    slots = free_slots(job.definition)
    earliest, latest = definition.horizon
    nearest = definition.p.copy()
    neutral = definition.p.copy()
    nearest[slots] = [np.clip(0.0, free.lower, free.upper) for free in definition.free.values()]
    neutral[slots] = [middle(free.lower, free.upper) for free in definition.free.values()]
    for end in dict.fromkeys([(earliest + latest) / 2, earliest + (latest - earliest) / 20]):
        for p in (nearest, neutral)[: 1 + bool(len(slots))]:
            with suppress(EquationError):
                p = np.append(p[:-1], end)
                return simulate(
                    job, p, Piecewise(np.linspace(definition.start_time, end, 4), np.tile(definition.off(p), (3, 1, 1)))
                )
    return None


def _channels(definition: Definition, base: Trial | None, p: np.ndarray) -> tuple[list[Expr], np.ndarray, Any, Any]:
    """What an unknown can act on, the states first; what a unit of each is worth; and when and where to look."""
    span = p[-1] - definition.start_time
    needed = structure(definition).needed
    if base is None:
        t = np.array([definition.start_time + span / 2])
        x = definition.initial_state(p)[None]
    else:
        t = sample_times(base.run.states.edges).ravel()
        x = base.run.states.values.reshape(-1, len(definition.states))
    sizes = dict(zip(definition.states, np.abs(x).max(axis=0), strict=True))
    names = [definition.states[i] for i in needed]
    largest = max(sizes.values())
    pairs = [(definition.rates[name], span / sizes[name]) for name in names if sizes[name]]
    for name in names if definition.free and largest else ():
        jumps = [impulse.jumps[name] for impulse in definition.impulses if name in impulse.jumps]
        pairs += [
            (value, 1 / (sizes[name] or largest))
            for value in (definition.initial[name], *jumps)
            if isinstance(value, Expr)
        ]
    pairs += [(definition.running_cost, span), (definition.terminal_cost, 1.0)]
    scales = [1.0] * len(definition.constraints) if base is None else [breach.scale for breach in base.breaches]
    for constraint, scale in zip(definition.constraints.values(), scales, strict=True):
        pairs.append((constraint.excess, (span if constraint.kind == "total" else 1) / scale))
    chosen = np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], _INSTANTS)).clip(max=len(t) - 1))
    return [root for root, _ in pairs], np.array([worth for _, worth in pairs]), t[chosen], x[chosen]


def _ways(definition: Definition, p: np.ndarray, rest: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each group and side: the members that can move, the room of each, and the multiples of it to try."""
    free = [value for name, value in definition.free.items() if name != "final_time"]
    lower, upper = definition.bounds(p)
    lower = np.append(lower, [v.lower for v in free])
    upper = np.append(upper, [v.upper for v in free])
    names = np.array([name.partition("[")[0] for name in definition.inputs] + [*definition.free][: len(free)])
    ways = []
    for name in dict.fromkeys(names):
        for room in (upper - rest, lower - rest):
            for open_ in (False, True):
                members = np.flatnonzero((names == name) & (room != 0) & (np.isinf(room) == open_))
                if len(members):
                    ways.append(
                        (members, np.sign(room[members]), _OPEN) if open_ else (members, room[members], _WITHIN_BOUNDS)
                    )
    return ways


def _lever(
    way: tuple[np.ndarray, ...], effects: np.ndarray, costs: np.ndarray, others: np.ndarray, allowed: float
) -> Lever:
    """`effects` on the states and `others`, on the cost and constraints, are relative: (channels, levels)."""
    members, room, levels = way
    effects, others = (part[part.max(axis=1, initial=0) > 0] for part in (effects, others))

    def levels_at(part: np.ndarray, height: float, share: float) -> list[float]:
        return [_crossing(levels, row, min(height, share * row.max())) for row in part]

    # Most often it has done all that it can once it overwhelms every state that it acts on. The screen checks that.
    top = max(levels_at(effects if len(effects) else others, SCREENING.strong, SCREENING.saturated), default=1.0)
    top = 1.0 if levels is _WITHIN_BOUNDS and SCREENING.strong * top >= 1 else top
    least = min([top, *levels_at(np.vstack([effects, others]), SCREENING.faint, SCREENING.faint)])
    return Lever(
        members, room * top, min(levels[-1], allowed) / top, least / top, min(allowed / top, 1.0), levels / top, costs
    )


def reach(job: Job) -> Reach:
    definition = job.definition
    base = _at_rest(job)
    p = definition.p if base is None else base.p
    m = len(definition.inputs)
    free = [name for name in definition.free if name != "final_time"]
    rest = np.append(definition.off(p), p[free_slots(definition)[: len(free)]])
    ways = _ways(definition, p, rest)
    if not ways:
        return Reach(p, rest, [])
    starts = np.cumsum([1] + [len(levels) for _, _, levels in ways])
    settings = np.tile(rest, (starts[-1], 1))  # (settings, unknowns): the first is the rest itself
    for (members, room, levels), start in zip(ways, starts, strict=False):
        settings[start : start + len(levels), members] += levels[:, None] * room

    roots, worth, t, x = _channels(definition, base, p)
    u = undelayed(definition.delayed_inputs, x, settings[:, None, :m])
    values = point(definition, p, t, x, u)
    initial = {name: settings[:, m + i, None] for i, name in enumerate(free) if name in definition.initial}
    values |= {name: settings[:, m + i, None] for i, name in enumerate(free) if name not in initial}
    results = np.empty((len(roots) + len(initial), len(settings), len(t)))  # (channels, settings, instants)
    for row, value in zip(results, [*initial.values(), *evaluate(roots, values)], strict=True):
        row[...] = value
    sizes = np.abs(x).max(axis=0)
    worth = np.append([1 / (sizes[definition.states.index(name)] or sizes.max() or 1.0) for name in initial], worth)
    with np.errstate(all="ignore"):
        changes = np.where(np.isfinite(results[:, :1]), np.abs(results - results[:, :1]), 0)
        changes[changes < 1e-12 * np.abs(results[:, :1])] = 0
        effects = np.nan_to_num(changes.mean(axis=2) * worth[:, None], nan=1e300)
    count = len(definition.constraints)
    states, costs, limits = np.split(effects, [len(effects) - count - 2, len(effects) - count])
    costs = np.minimum(costs, 1e300).sum(axis=0)
    path = structure(definition).kinds["path"]
    others = np.vstack([limits, costs / base.size]) if base is not None and base.size else limits
    # The share of the room under each constraint that a setting takes.
    excess = results[len(effects) - count + path]
    form = structure(definition)
    with np.errstate(all="ignore"):
        taken = np.where(excess[:, :1] < 0, 1 - excess / excess[:, :1], 0).max(axis=2)
    levers = []
    for way, start, stop in zip(ways, starts, starts[1:], strict=False):
        own = slice(start, stop)
        bounding = form.path_controls.any(axis=1) if way[0][0] < m else ~form.path_states
        allowed = _crossing(way[2], np.nan_to_num(taken[bounding, own].max(axis=0, initial=0), nan=1e300), 1.0)
        levers.append(_lever(way, states[:, own], costs[own], others[:, own], allowed))
    return Reach(p, rest, levers, 0.0 if base is None else base.size)
