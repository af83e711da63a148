"""What a change of the unknowns does to the equations, the costs and the constraints, with the states left as they are.

A *channel* is an expression g on which an unknown can act. With v0 the origin, the effect on it of the point v is

    weight × mean over t of |g(t, x(t), v) - g(t, x(t), v0)|,

where x is the course at the origin. The weight makes that a share of the size of a state or of a constraint.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....modeling._definition import Definition
from ....modeling._structure import structure
from ....modeling.expressions._evaluate import evaluate
from ....modeling.expressions._expression import Expr
from ....simulation._piecewise import sample_times
from ._candidates import Candidate
from ._delays import instant_values

_INSTANTS = 16  # at which the channels are read
_ROUNDING = 1e-12  # of a channel's value: a smaller change is no effect
HUGE = 1e300  # stands for an effect that overflows or is undefined


class Effects(NamedTuple):
    """The last axis of each array runs over the points."""

    on_states: np.ndarray  # (channels, points)
    on_objectives: np.ndarray  # (channels, points): on each constraint, and on the cost if its size is known
    direct_costs: np.ndarray  # in the cost's own units
    room_taken: np.ndarray  # (path constraints, points): the largest share of the room at the origin that is used up

    def at(self, points: slice) -> Effects:
        return Effects(*(array[..., points] for array in self))


class _Channel(NamedTuple):
    expr: Expr
    weight: float


def free_value_names(definition: Definition) -> list[str]:
    """The unknowns that follow the inputs."""
    return [name for name in definition.free if name != "final_time"]


def _reference_course(
    definition: Definition, p: np.ndarray, baseline: Candidate | None
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the states at them. With no simulation, it is the initial state at the middle of the horizon."""
    if baseline is None:
        span = p[-1] - definition.start_time
        return np.array([definition.start_time + span / 2]), definition.initial_state(p)[None]
    states = baseline.run.states
    return sample_times(states.edges).ravel(), states.values.reshape(-1, len(definition.states))


def _state_channels(definition: Definition, x: np.ndarray, span: float) -> list[_Channel]:
    """The rates of the needed states; and their initial values and jumps, on which only a free value can act."""
    sizes = dict(zip(definition.states, np.abs(x).max(axis=0), strict=True))
    largest = max(sizes.values())
    needed = [definition.states[index] for index in structure(definition).needed]
    channels = [_Channel(definition.rates[name], span / sizes[name]) for name in needed if sizes[name]]
    if not definition.free or not largest:
        return channels

    for name in needed:
        weight = 1 / (sizes[name] or largest)
        jumps = [impulse.jumps[name] for impulse in definition.impulses if name in impulse.jumps]
        for value in (definition.initial[name], *jumps):
            if isinstance(value, Expr):
                channels.append(_Channel(value, weight))
    return channels


def _constraint_channels(definition: Definition, baseline: Candidate | None, span: float) -> list[_Channel]:
    channels = []
    for index, constraint in enumerate(definition.constraints.values()):
        scale = 1.0 if baseline is None else baseline.breaches[index].scale
        duration = span if constraint.kind == "total" else 1
        channels.append(_Channel(constraint.excess, duration / scale))
    return channels


def _read_channels(
    definition: Definition, channels: list[_Channel], p: np.ndarray, t: np.ndarray, x: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The channels' values, (channels, points, instants), and their weights.

    A free initial state is a channel by itself. Those come first, before the `channels` that are given.
    """
    input_count = len(definition.inputs)
    values = instant_values(definition, p, t, x, points[:, None, :input_count])
    sizes = np.abs(x).max(axis=0)
    rows = []
    weights = []
    for column, name in enumerate(free_value_names(definition), start=input_count):
        scanned = points[:, column, None]
        if name in definition.initial:
            size = sizes[definition.states.index(name)] or sizes.max() or 1.0
            rows.append(scanned)
            weights.append(1 / size)
        else:
            values[name] = scanned

    rows += evaluate([channel.expr for channel in channels], values)
    weights += [channel.weight for channel in channels]
    readings = np.empty((len(rows), len(points), len(t)))
    for reading, row in zip(readings, rows, strict=True):
        reading[...] = row
    return readings, np.array(weights)


def _mean_changes(readings: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The effects, (channels, points). An instant at which a channel is undefined at the origin adds nothing."""
    at_origin = readings[:, :1]
    with np.errstate(all="ignore"):
        changes = np.where(np.isfinite(at_origin), np.abs(readings - at_origin), 0)
        changes[changes < _ROUNDING * np.abs(at_origin)] = 0
        return np.nan_to_num(changes.mean(axis=2) * weights[:, None], nan=HUGE)


def _room_taken(excess: np.ndarray) -> np.ndarray:
    """From the path constraints' excesses, (constraints, points, instants). Instants with no room are left out."""
    at_origin = excess[:, :1]
    with np.errstate(all="ignore"):
        return np.asarray(np.where(at_origin < 0, 1 - excess / at_origin, 0).max(axis=2))


def effects_of(definition: Definition, p: np.ndarray, baseline: Candidate | None, points: np.ndarray) -> Effects:
    """`points` is (points, unknowns). The first is the origin, and `baseline` is its simulation if there is one."""
    span = p[-1] - definition.start_time
    t, x = _reference_course(definition, p, baseline)
    of_costs = [_Channel(definition.running_cost, span), _Channel(definition.terminal_cost, 1.0)]
    of_constraints = _constraint_channels(definition, baseline, span)
    channels = [*_state_channels(definition, x, span), *of_costs, *of_constraints]

    even_times = np.linspace(t[0], t[-1], _INSTANTS)
    instants = np.unique(np.searchsorted(t, even_times).clip(max=len(t) - 1))
    readings, weights = _read_channels(definition, channels, p, t[instants], x[instants], points)

    first_constraint = len(readings) - len(of_constraints)
    first_cost = first_constraint - len(of_costs)
    on_states, on_costs, on_objectives = np.split(_mean_changes(readings, weights), [first_cost, first_constraint])
    direct_costs = np.minimum(on_costs, HUGE).sum(axis=0)
    if baseline is not None and baseline.cost_size:
        on_objectives = np.vstack([on_objectives, direct_costs / baseline.cost_size])
    path_excess = readings[first_constraint + structure(definition).kinds["path"]]
    return Effects(on_states, on_objectives, direct_costs, _room_taken(path_excess))
