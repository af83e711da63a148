"""The link columns of a policy: earlier values of the states and controls, as inputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..modeling._definition import Definition
from ..modeling._delays import initial_name
from ..modeling._model_data import DelayedInput
from ._piecewise import SAMPLES, Piecewise, interpolation, missing, sample_times

_WIDE = 64  # so many functions are quicker by a loop over the segments than by a copy of one for each time


def lowered_run(definition: Definition, p: np.ndarray, controls: Piecewise) -> tuple[Definition, np.ndarray, Piecewise]:
    """A problem that may be `delayed`, its numbers and its policy, as the integrators take them."""
    if not definition.delayed:
        return definition, p, controls
    definition = definition.dated_at(p)
    return definition.lowered, lowered_p(definition, p), widened(controls, len(definition.lowered.inputs))


def lowered_p(stated: Definition, p: np.ndarray) -> np.ndarray:
    """`p`, or rows of them, for `stated.lowered`. Its lags and dates must be those of `stated`: see `dated_at`."""
    places = {name: index for index, name in enumerate(stated.slots)}
    places |= {initial_name(name): places[name] for name in stated.states}
    return p[..., [places[name] for name in stated.lowered.slots]]


def widened(controls: Piecewise, count: int) -> Piecewise:
    """With empty columns added, up to `count`."""
    extra = count - controls.values.shape[2]
    values = np.pad(controls.values, ((0, 0), (0, 0), (0, extra)))
    bounds = controls.bounds
    if bounds is not None:
        bounds = np.append(bounds[0], np.full(extra, -np.inf)), np.append(bounds[1], np.full(extra, np.inf))
    return Piecewise(controls.edges, values, bounds)


def narrowed(controls: Piecewise, count: int) -> Piecewise:
    """The first `count` columns."""
    bounds = controls.bounds and (controls.bounds[0][:count], controls.bounds[1][:count])
    return Piecewise(controls.edges, controls.values[..., :count], bounds)


def with_cuts(edges: np.ndarray, times: np.ndarray, slack: float) -> np.ndarray:
    """`edges`, and those of `times` that are distinct from them and from each other."""
    times = np.unique(missing(times, edges))
    return np.union1d(edges, times[np.diff(times, prepend=-np.inf) > slack])


def carried(links: Sequence[DelayedInput], controls: Piecewise) -> np.ndarray:
    """The times to which links of controls carry the policy's edges, and its meetings with a bound."""
    times = [np.zeros(0)]
    for link in links:
        if not link.of_state:
            times += [controls.edges + link.lag, controls.column(link.source).kinks() + link.lag]
    return np.concatenate(times)


def by_lag(links: Sequence[DelayedInput], of_state: bool) -> dict[float, tuple[list[int], list[int]]]:
    """The columns of the links of one kind, and their sources."""
    groups: dict[float, tuple[list[int], list[int]]] = {}
    for link in links:
        if link.of_state == of_state:
            columns, sources = groups.setdefault(link.lag, ([], []))
            columns.append(link.column)
            sources.append(link.source)
    return groups


def undelayed(links: Sequence[DelayedInput], x: np.ndarray, u: np.ndarray) -> np.ndarray:
    """`u` with each link at its source's present value, for a rough look at single instants. `x` has every state."""
    if links:
        u = u + 0 * x[..., :1]
        for link in links:
            u[..., link.column] = (x if link.of_state else u)[..., link.source]
    return u


def earlier(
    own: np.ndarray, values: np.ndarray, edges: np.ndarray, lag: float, slack: float, count: int = SAMPLES
) -> np.ndarray:
    """The polynomials `values`, (segments, samples, ...) between the edges `own`, `lag` before the samples of `edges`.

    Before they begin, they keep their first value. The ends of a segment are seen from inside it.
    """
    times = sample_times(edges, count) - lag
    margin = np.minimum(2 * slack, np.diff(edges) / 2)[:, None]
    inside = np.minimum(np.maximum(times, times[:, :1] + margin), times[:, -1:] - margin)
    segment = np.searchsorted(own[1:-1], inside, side="right")
    left = own[segment]
    weights = interpolation(values.shape[1], np.minimum(np.maximum((times - left) / (own[segment + 1] - left), 0), 1))
    # Interpolating differences keeps a constant exactly constant.
    if values[0, 0].size < _WIDE:
        samples = values[segment].reshape(*weights.shape, -1)
        result = samples[:, :, :1] + weights[:, :, None] @ (samples - samples[:, :, :1])
    else:
        result = np.empty((*times.shape, values[0, 0].size))
        for k in np.unique(segment).tolist():
            samples = values[k].reshape(values.shape[1], -1)
            inner = segment == k
            result[inner] = samples[0] + weights[inner] @ (samples - samples[0])
    return result.reshape(*times.shape, *values.shape[2:])


def linked(definition: Definition, controls: Piecewise, states: Piecewise) -> Piecewise:
    """`controls` with the link columns filled, on the edges of `states` and whichever others that takes.

    `states` has every state. Until its lag has passed, a link holds its source's first value, which nothing reads.
    """
    if not definition.delayed_inputs:
        return controls
    slack = definition.schedule.slack
    edges = with_cuts(states.edges, np.append(definition.schedule.breaks, controls.edges), slack)
    edges = with_cuts(edges, carried(definition.delayed_inputs, controls), slack)
    values = controls.on(edges, clip=False).copy()
    bounds = None if controls.bounds is None else np.array(controls.bounds)
    for of_state, source in ((True, states), (False, controls)):
        for lag, (columns, sources) in by_lag(definition.delayed_inputs, of_state).items():
            values[..., columns] = earlier(source.edges, source.values[..., sources], edges, lag, slack)
            if bounds is not None:
                bounds[:, columns] = [[-np.inf], [np.inf]] if of_state else bounds[:, sources]
    return Piecewise(edges, values, None if bounds is None else (bounds[0], bounds[1]))
