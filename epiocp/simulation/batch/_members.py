"""What differs from one member of a batch to the next: its policy, its dates and its brief events.

Members that are alike in one of these share the work on it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from ...modeling._definition import Definition
from .._events import event_edges, events, has_no_events
from .._piecewise import Piecewise, missing


class Kinds(NamedTuple):
    """Members that are alike are of one kind."""

    representatives: np.ndarray  # by kind, its first member
    of_member: np.ndarray  # by member, its kind


def kinds_by(numbers: np.ndarray) -> Kinds:
    """Members are alike if their rows of `numbers` are equal."""
    _, representatives, of_member = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
    return Kinds(representatives, of_member.ravel())


def kinds_by_dates(definition: Definition, p: np.ndarray) -> Kinds:
    """Members are alike if they have the same dates and lags."""
    columns = [index for index, name in enumerate(definition.slots) if name in definition.date_parameters]
    return kinds_by(p[:, columns])


def by_policy(controls: Sequence[Piecewise], convert: Callable[[Piecewise], np.ndarray]) -> np.ndarray:
    """`convert(policy)` by member; just one if all have the same policy."""
    if all(policy is controls[0] for policy in controls):
        return convert(controls[0])[None]
    return np.array([convert(policy) for policy in controls])


def sampled_controls(controls: Sequence[Piecewise], edges: np.ndarray) -> np.ndarray:
    """The controls at the samples: (members or 1, segments, samples, controls)."""
    return by_policy(controls, lambda policy: policy.on(edges))


class Firing(NamedTuple):
    fires: np.ndarray  # (members or 1, edges, impulses)
    off_edges: np.ndarray  # the members whose dates are not all among the edges, and so cannot share the segments


def firing(definition: Definition, p: np.ndarray, edges: np.ndarray) -> Firing:
    """Which impulses each member has at each of the shared `edges`."""
    if not definition.dates:
        return Firing(definition.schedule.firing(edges)[None], off_edges=np.zeros(0, dtype=int))
    kinds = kinds_by_dates(definition, p)
    fires = np.zeros((len(kinds.representatives), len(edges), len(definition.impulses)), dtype=bool)
    off_edges = np.ones(len(kinds.representatives), dtype=bool)
    for kind, member in enumerate(kinds.representatives):
        try:
            schedule = definition.dated_at(p[member]).schedule
        except ModelError:  # it is told why when it is integrated alone
            continue
        fires[kind] = schedule.firing(edges)
        off_edges[kind] = len(missing(schedule.breaks, edges)) > 0
    return Firing(fires[kinds.of_member], np.flatnonzero(off_edges[kinds.of_member]))


def event_stops(definition: Definition, p: np.ndarray, end: float) -> np.ndarray:
    """(stops, members): the times at which steps must end, for no brief event to be missed. `end` pads them."""
    no_stops = np.zeros((0, len(p)))
    candidates = events(definition)
    if not candidates.shapes:
        return no_stops

    numbers = p[:, candidates.slots]
    if (numbers == numbers[0]).all():
        times = _event_times(definition, p[0], end)
        return np.broadcast_to(times[:, None], (len(times), len(p)))

    kinds = kinds_by(numbers)
    if has_no_events(definition, p[kinds.representatives], end):
        return no_stops
    times_by_kind = [_event_times(definition, p[member], end) for member in kinds.representatives]
    stops = np.full((max(map(len, times_by_kind)), len(times_by_kind)), end)
    for kind, times in enumerate(times_by_kind):
        stops[: len(times), kind] = times
    return stops[:, kinds.of_member]


def _event_times(definition: Definition, p: np.ndarray, end: float) -> np.ndarray:
    try:
        return event_edges(definition, np.append(p[:-1], end))
    except ModelError:  # its dates are out of order, so it has no run
        return np.zeros(0)
