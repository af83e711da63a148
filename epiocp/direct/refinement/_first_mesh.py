"""The first mesh of a stage, placed by how fast a trajectory changes.

Collocation's error on an interval is set by the e-folds that the fastest state goes through in it. So the edges
divide a monitor function evenly, which is de Boor's equidistribution:

    M(t) = (the e-folds up to t) / (those allowed in one interval) + (the uniform intervals) × (t − t₀) / (T − t₀)

The second term is for what happens where the states change little.
"""

from __future__ import annotations

import numpy as np

from ...collocation._discretisation import Course
from ...collocation._mesh import Mesh
from ...modeling._definition import Definition
from ...modeling._structure import structure
from ...simulation._events import event_edges
from ...simulation._piecewise import sample_times

_DECAYED = 1e-4  # of its peak so far: a compartment below this has no more e-folds that count
_NEAR_ZERO = 0.3  # of its largest value: the same for a state that starts at 0, or may cross it


class MonitorFunction:
    """The monitor function M. It grows by 1 for each `folds` e-folds, and by `uniform_intervals` over the horizon.

    However far a compartment has decayed, its e-folds count down to the size that is `significant`, if that is known.
    """

    def __init__(
        self,
        definition: Definition,
        course: Course,
        folds: float,
        uniform_intervals: float,
        significant: np.ndarray | float = np.inf,
    ) -> None:
        self._definition = definition
        self._p = course.p
        self._times, e_folds = _cumulative_e_folds(definition, course, significant)
        elapsed = self._times - self._times[0]
        self._values = e_folds / folds + uniform_intervals * elapsed / np.ptp(self._times)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.interp(times, self._times, self._values)

    @property
    def total(self) -> float:
        return float(self._values[-1])

    def mesh(self, degree: int, cuts: np.ndarray) -> Mesh:
        """With about 1 of M in each interval, and with edges at the phase boundaries, at brief events and at `cuts`."""
        events = event_edges(self._definition, self._p)
        required = self._definition.schedule.merged(np.append(cuts, events), self._p[-1])
        at_required = self(required)
        counts = np.round(np.diff(at_required)).astype(int).clip(min=1)
        levels = Mesh(at_required, degree).split(counts).edges
        edges = np.interp(levels, self._values, self._times)
        # Inverting M returns the required edges only to within rounding.
        edges[np.append(0, np.cumsum(counts))] = required
        return Mesh(edges, degree)


def _cumulative_e_folds(
    definition: Definition, course: Course, significant: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the e-folds that the fastest state at each moment has gone through by then."""
    x = course.states.values
    sizes = np.maximum(np.abs(x), _size_floors(definition, x, significant)) + np.finfo(float).tiny
    relative_changes = 2 * np.abs(np.diff(x, axis=1)) / (sizes[:, 1:] + sizes[:, :-1])
    fastest = relative_changes.max(axis=2)
    times = sample_times(course.states.edges, x.shape[1])
    return np.append(times[0, 0], times[:, 1:]), np.append(0, np.cumsum(fastest))


def _size_floors(definition: Definition, x: np.ndarray, significant: np.ndarray | float) -> np.ndarray:
    """Like `x`, which is (segments, samples, states): the size below which a change counts as an absolute one."""
    in_time_order = np.abs(x).reshape(-1, x.shape[2])
    # Growth from a seed counts in full, since its errors grow with it.
    is_seeded = definition.nonnegative[structure(definition).needed] & (in_time_order[0] > 0)
    peaks_so_far = np.maximum.accumulate(in_time_order).reshape(x.shape)
    if_seeded = np.fmin(_DECAYED * peaks_so_far, significant)
    return np.where(is_seeded, if_seeded, _NEAR_ZERO * in_time_order.max(axis=0))
