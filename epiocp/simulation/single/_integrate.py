"""Adaptive integration of a policy, segment by segment.

There are two errors. `integrate` holds that of the samples to `rtol`, on the segments that it is told to use.
`resolve` also holds that of the polynomials between the samples to `interpolation_tol`, by choosing the segments:

1. Begin with a few even segments, cut at every break, edge of a control, and brief event.
2. Integrate, and estimate each polynomial's error from its last two Chebyshev coefficients.
3. Halve the segments where that is too large, integrate the new halves, and repeat.

Every solution is verified by this integration, so it knows nothing of how policies are found.
"""

from __future__ import annotations

import math

import numpy as np

from ...modeling._definition import Definition
from .._delays import lowered_with_policy, with_delayed_kinks
from .._events import event_edges
from .._piecewise import Piecewise, bisect, missing, roughness, sample_times
from .._segment import TINY
from .._settings import RESOLVING
from ._delayed import march_with_delays
from ._march import InitialValueProblem, Run, march
from ._stepper import StepperMode
from ._underflow import warn_of_underflow


def integrate(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    rtol: float,
    edges: np.ndarray | None = None,
    deadline: float = math.inf,
    earlier: Run | None = None,
    mode: StepperMode = StepperMode.FOLLOW_TROUGHS,
) -> Run:
    """Integrate from the start to `p[-1]`. `edges` must contain the phase boundaries and the controls' edges.

    Each state's error is relative to its own value. Segments that an `earlier` run of the same policy has are
    copied from it.

    With delays, the run has more edges than `edges`, and what `controls` holds for delayed inputs is ignored.
    """
    definition, p, controls = lowered_with_policy(definition.dated_at(p), p, controls)
    ivp = InitialValueProblem(definition, p, controls, rtol, deadline, mode)
    if edges is None:
        edges = definition.schedule.merged(controls.edges, p[-1])
    stops = _stops_inside_segments(definition, p, edges)
    if definition.delayed_inputs:
        return march_with_delays(ivp, np.union1d(edges, stops), earlier)
    if len(stops):
        return _march_with_stops(ivp, edges, stops, earlier)
    return march(ivp, edges, earlier)


def resolve(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    rtol: float,
    interpolation_tol: float,
    run: Run | None = None,
    deadline: float = math.inf,
    mode: StepperMode = StepperMode.FOLLOW_TROUGHS,
    *,
    troughs: bool = True,
) -> Run:
    """Integrate, halving segments until interpolation between the samples is accurate to `interpolation_tol`.

    A caller may bring a `run` of this policy to begin from. `mode` does not apply to a first run that is made here.

    The solvers need no `troughs` to be resolved or warned of: the samples in them are accurate anyway, and so are
    the cost and the constraints.
    """
    definition, p, controls = lowered_with_policy(definition.dated_at(p), p, controls)
    if run is None:
        run = integrate(definition, p, controls, rtol, first_edges(definition, p, controls), deadline)
    at_events = event_edges(definition, p)  # a caller's run may lack them
    for _ in range(RESOLVING.rounds):
        edges = refined(definition, run.states.edges, run.states.values, interpolation_tol, troughs=troughs)
        edges = np.union1d(edges, missing(at_events, edges))
        if len(edges) == len(run.states.edges) or run.states.values.size > RESOLVING.most_samples:
            break
        run = integrate(definition, p, controls, rtol, edges, deadline, earlier=run, mode=mode)
    if troughs:
        warn_of_underflow(definition, p, controls, run.states)
    return run


# Times that no step may pass over


def _stops_inside_segments(definition: Definition, p: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The edges of brief events, and the dates that `p` has moved, where `edges` lack them."""
    stops = event_edges(definition, np.append(p[:-1], edges[-1]))
    if definition.dates:
        stops = np.append(stops, definition.schedule.breaks)
    return missing(stops, edges)


def _march_with_stops(ivp: InitialValueProblem, edges: np.ndarray, stops: np.ndarray, earlier: Run | None) -> Run:
    """A run on `edges`, by a march that also ends a segment at each of `stops`.

    The samples of a segment with a stop in it become edges of the march too, so that none is interpolated.
    """
    with_stop = np.unique(np.searchsorted(edges, stops) - 1)  # indices of segments
    times = sample_times(edges)[with_stop]
    fine_edges = np.unique(np.concatenate([edges, stops, times.ravel()]))
    fine = march(ivp, fine_edges, earlier).joined.values
    # A segment with no stop is one of the fine ones. In the others, each later sample is the end of a fine one.
    samples = fine[np.searchsorted(fine_edges, edges[:-1])]
    ending_at_sample = np.searchsorted(fine_edges, times[:, 1:]) - 1
    samples[with_stop, 1:] = fine[ending_at_sample, -1]
    return Run.of_samples(edges, samples)


# The choice of segments


def first_edges(definition: Definition, p: np.ndarray, controls: Piecewise, *, events: bool = True) -> np.ndarray:
    """The segments on which to begin resolving a policy: a few even ones, cut wherever anything is not smooth."""
    even = np.linspace(definition.start_time, p[-1], RESOLVING.first_segments + 1)
    times = [even, controls.edges, controls.kinks()]
    if events:
        times.append(event_edges(definition, p))
    edges = definition.schedule.merged(np.concatenate(times), p[-1])
    return with_delayed_kinks(definition, edges, [controls])


def refined(
    definition: Definition, edges: np.ndarray, samples: np.ndarray, interpolation_tol: float, *, troughs: bool
) -> np.ndarray:
    """`edges`, cut where `samples` are `unresolved`. Those may be of several runs."""
    by_run = unresolved(definition, samples, interpolation_tol, troughs=troughs).reshape(-1, len(edges) - 1)
    error = by_run.max(axis=0)
    widths = np.diff(edges)
    rough = (error > 1) & (widths > RESOLVING.shortest * definition.schedule.slack)
    if not rough.any():
        return edges
    # A fast transient sits at the start of its segment, where halving alone would take many rounds to reach it.
    has_transient = rough & (error * interpolation_tol > RESOLVING.transient_error)
    near_start = edges[:-1, None] + widths[:, None] * np.array(RESOLVING.transient_cuts)
    return np.union1d(bisect(edges, rough), near_start[has_transient])


def unresolved(definition: Definition, samples: np.ndarray, interpolation_tol: float, *, troughs: bool) -> np.ndarray:
    """The error of interpolation in each segment, over `interpolation_tol`. Above 1, the segment is unresolved.

    `samples` is (..., segments, samples, states), and the result is (..., segments). A compartment's error is relative
    to its size in the segment, unless that is negligible beside its largest. Any other state's is relative to its
    largest. With `troughs`, a compartment in a trough must also meet `RESOLVING.trough_error`, relative to itself.
    """
    size = np.abs(samples).max(axis=-2)
    largest = size.max(axis=-2, keepdims=True)
    floor = np.where(definition.nonnegative, RESOLVING.negligible * largest, largest)
    errors = roughness(samples)
    relative = errors / (interpolation_tol * np.maximum(size, floor) + TINY)
    if troughs:
        lowest = samples.min(axis=-2)
        if (lowest < floor).any():
            rough = _in_trough(definition, samples, lowest) & (errors > RESOLVING.trough_error * lowest)
            relative[rough & (relative < 2)] = 2  # enough to be halved
    return relative.max(axis=-1)


def _in_trough(definition: Definition, samples: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Whether each compartment's `lowest` in each segment is negligible beside both an earlier and a later value."""
    highest_before = np.maximum.accumulate(samples[..., 0, :], axis=-2)
    ends_backwards = np.flip(samples[..., -1, :], axis=-2)
    highest_after = np.flip(np.maximum.accumulate(ends_backwards, axis=-2), axis=-2)
    negligible = lowest < RESOLVING.negligible * np.minimum(highest_before, highest_after)
    return definition.nonnegative & (lowest > TINY) & negligible
