"""Delays, as inputs.

The `lowered` form of a problem has a delayed input in place of each delay: a column of u, after the controls, that
holds a state or a control as it was a lag before. Here those columns are added, filled from a trajectory, and removed.
A problem without delays passes through these functions unchanged, so that their callers need not ask.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling.expressions._graph import symbols
from ..modeling.models._delays import delays, initial_name
from ..modeling.models._model_data import DelayedInput
from ._piecewise import SAMPLES, Piecewise, interpolation, missing, sample_times

_MANY_FUNCTIONS = 64  # so many are quicker by a loop over the segments than by a copy of one for each time


class Lowered(NamedTuple):
    """A problem, its numbers and its policy, as the integrators take them."""

    definition: Definition
    p: np.ndarray
    inputs: Piecewise


class LagGroup(NamedTuple):
    """Delayed inputs that share a lag: their columns in u, and the states or controls that they read."""

    columns: list[int]
    sources: list[int]


# From a problem as stated to its lowered form


def lowered_p(stated: Definition, p: np.ndarray) -> np.ndarray:
    """`p`, or rows of them, for `stated.lowered`. Its lags and dates must be those of `stated`: see `dated_at`."""
    indices = {name: index for index, name in enumerate(stated.slots)}
    indices |= {initial_name(name): indices[name] for name in stated.states}
    return p[..., [indices[name] for name in stated.lowered.slots]]


def lowered_problem(definition: Definition, p: np.ndarray) -> tuple[Definition, np.ndarray]:
    """The lowered form with the lags that `p` gives it, and its own `p`."""
    if not definition.delayed:
        return definition, p
    dated = definition.dated_at(p)
    return dated.lowered, lowered_p(dated, p)


def lowered_with_policy(definition: Definition, p: np.ndarray, controls: Piecewise) -> Lowered:
    """What a run needs: the lowered form, and the policy with empty columns for the method of steps to fill."""
    if not definition.delayed:
        return Lowered(definition, p, controls)
    lowered, p = lowered_problem(definition, p)
    return Lowered(lowered, p, widened(controls, len(lowered.inputs)))


def lowered_along(definition: Definition, p: np.ndarray, controls: Piecewise, states: Piecewise) -> Lowered:
    """The lowered form, with its delayed inputs read from a trajectory. Its expressions can then be evaluated."""
    lowered, p, inputs = lowered_with_policy(definition, p, controls)
    return Lowered(lowered, p, with_delayed_inputs(lowered, inputs, states))


def widened(controls: Piecewise, count: int) -> Piecewise:
    """With empty, unbounded columns added, up to `count`."""
    extra = count - controls.values.shape[2]
    values = np.pad(controls.values, ((0, 0), (0, 0), (0, extra)))
    if controls.bounds is None:
        return Piecewise(controls.edges, values)
    lower, upper = controls.bounds
    unbounded = np.full(extra, np.inf)
    return Piecewise(controls.edges, values, (np.append(lower, -unbounded), np.append(upper, unbounded)))


def looks_back(definition: Definition) -> bool:
    """Whether a constraint has a delay or a delayed input in it."""
    if not definition.delayed and not definition.delayed_inputs:
        return False

    def build() -> bool:
        excesses = [constraint.excess for constraint in definition.constraints.values()]
        delayed_names = {delayed.name for delayed in definition.delayed_inputs}
        return bool(delays(excesses)) or any(symbol.name in delayed_names for symbol in symbols(excesses))

    return definition.compiled.get("looks back", build)


# The edges that delayed inputs need


def with_cuts(edges: np.ndarray, times: np.ndarray, slack: float) -> np.ndarray:
    """`edges`, and those of `times` that are distinct from them and from each other."""
    times = np.unique(missing(times, edges))
    distinct = np.diff(times, prepend=-np.inf) > slack
    return np.union1d(edges, times[distinct])


def with_delayed_kinks(definition: Definition, edges: np.ndarray, policies: Sequence[Piecewise]) -> np.ndarray:
    """`edges`, and the times at which a delayed control is not smooth: a lag after its edges, and after its kinks."""
    times = []
    for delayed in definition.lowered.delayed_inputs:
        if delayed.of_state:
            continue
        for policy in policies:
            times.append(policy.edges + delayed.lag)
            times.append(policy.column(delayed.source).kinks() + delayed.lag)
    if not times:
        return edges
    return with_cuts(edges, np.concatenate(times), definition.schedule.slack)


# Their values


def by_lag(delayed_inputs: Sequence[DelayedInput], *, of_state: bool) -> dict[float, LagGroup]:
    """Those that read states, or else those that read controls."""
    groups: dict[float, LagGroup] = {}
    for delayed in delayed_inputs:
        if delayed.of_state == of_state:
            group = groups.setdefault(delayed.lag, LagGroup(columns=[], sources=[]))
            group.columns.append(delayed.column)
            group.sources.append(delayed.source)
    return groups


def input_bounds(definition: Definition, bounds: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A policy's `bounds`, in which a delayed control has those of its source, and a delayed state has none."""
    lower, upper = np.array(bounds)
    for delayed in definition.delayed_inputs:
        lower[delayed.column] = -np.inf if delayed.of_state else lower[delayed.source]
        upper[delayed.column] = np.inf if delayed.of_state else upper[delayed.source]
    return lower, upper


def inputs_at_present(delayed_inputs: Sequence[DelayedInput], x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """`u` with each delayed input at its source's present value, for a rough look at single instants.

    `x` has every state.
    """
    if not delayed_inputs:
        return u
    u = u + 0 * x[..., :1]  # a copy, with a row for each of `x`
    for delayed in delayed_inputs:
        sources = x if delayed.of_state else u
        u[..., delayed.column] = sources[..., delayed.source]
    return u


def lagged_samples(
    value_edges: np.ndarray, values: np.ndarray, edges: np.ndarray, lag: float, slack: float, count: int = SAMPLES
) -> np.ndarray:
    """The polynomials `values`, (segments, samples, ...) on `value_edges`, a `lag` before the samples of `edges`.

    Before they begin, they keep their first value. The ends of a segment are seen from inside it.
    """
    times = sample_times(edges, count) - lag
    margin = np.minimum(2 * slack, np.diff(edges) / 2)[:, None]
    inside = np.minimum(np.maximum(times, times[:, :1] + margin), times[:, -1:] - margin)
    segments = np.searchsorted(value_edges[1:-1], inside, side="right")
    left = value_edges[segments]
    points = (times - left) / (value_edges[segments + 1] - left)
    weights = interpolation(values.shape[1], np.minimum(np.maximum(points, 0), 1))
    return _interpolated(values, segments, weights).reshape(*times.shape, *values.shape[2:])


def _interpolated(values: np.ndarray, segments: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each of `segments`, its samples in `values` under the `weights`. The functions are on one last axis."""
    functions = values[0, 0].size
    # Interpolating differences keeps a constant exactly constant.
    if functions < _MANY_FUNCTIONS:
        samples = values[segments].reshape(*weights.shape, -1)
        first = samples[:, :, :1]
        return first + weights[:, :, None] @ (samples - first)
    result = np.empty((*segments.shape, functions))
    for segment in np.unique(segments).tolist():
        samples = values[segment].reshape(values.shape[1], -1)
        here = segments == segment
        result[here] = samples[0] + weights[here] @ (samples - samples[0])
    return result


def with_delayed_inputs(definition: Definition, controls: Piecewise, states: Piecewise) -> Piecewise:
    """`controls` with the delayed inputs filled in, on the edges of `states` and whichever others that takes.

    `states` has every state. Until its lag has passed, a delayed input holds its source's first value, which nothing
    reads.
    """
    if not definition.delayed_inputs:
        return controls
    slack = definition.schedule.slack
    edges = with_cuts(states.edges, np.append(definition.schedule.breaks, controls.edges), slack)
    edges = with_delayed_kinks(definition, edges, [controls])
    values = controls.on(edges, clip=False).copy()
    for lag, group in by_lag(definition.delayed_inputs, of_state=True).items():
        values[..., group.columns] = lagged_samples(states.edges, states.values[..., group.sources], edges, lag, slack)
    for lag, group in by_lag(definition.delayed_inputs, of_state=False).items():
        values[..., group.columns] = lagged_samples(
            controls.edges, controls.values[..., group.sources], edges, lag, slack
        )
    bounds = None if controls.bounds is None else input_bounds(definition, controls.bounds)
    return Piecewise(edges, values, bounds)
