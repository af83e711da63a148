"""The changes δ of a policy that the verdict considers: of its free values, its switching times and its controls.

A control changes by a spline on the expansion's pieces. One that is separable changes only slowly, since the gap in the
Hamiltonian covers the rest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...collocation._decisions import Decisions
from ...collocation._sparse import Entries
from ...collocation._spline import Spline
from ...sensitivity._lagrangian import Lagrangian
from .._expansion import Expansion
from .._settings import APPROXIMATING


class Changes(NamedTuple):
    """The changes of the `Decisions`, and then the slow ones, with `lower` ≤ δ ≤ `upper` and `rows` δ ≤ `slacks`."""

    directions: Any  # CSC, (the transcription's unknowns after the states, changes)
    lower: np.ndarray
    upper: np.ndarray
    rows: Any  # CSC: the limits that are linear in the changes, which are those of each `max_change`
    slacks: np.ndarray
    intervals: np.ndarray  # by change: the interval in which it acts, or -1 if it acts at all times
    arc_growth: np.ndarray  # by change: the share by which a unit of it lengthens an arc
    switches: np.ndarray  # the columns of the switches' shifts
    lifts: np.ndarray  # the columns of the corners' lifts

    @property
    def in_linear_rows(self) -> np.ndarray:
        """By change: whether any of `rows` contains it."""
        return np.diff(self.rows.indptr) > 0

    def distances_to_bounds(self, slopes: np.ndarray) -> np.ndarray:
        """How far each change may go against its slope."""
        return np.where(slopes > 0, -self.lower, self.upper)


def changes_around(expansion: Expansion) -> Changes:
    transcription = expansion.transcription
    motion = transcription.discretisation.motion
    mesh = expansion.mesh
    pieces = expansion.pieces
    # A separable control gets no spline, but only its slow changes.
    orders = np.where(expansion.separable, 0, mesh.degree - 1)
    spline = Spline(expansion.replay.definition, pieces, np.tile(orders, (len(pieces), 1)))
    decisions = Decisions(transcription, spline, _final_time_window(expansion), max_arc_growth=np.inf)

    slow_directions, slow_intervals = slow_changes(expansion.lagrangian, expansion.separable)
    slow_count = len(slow_intervals)
    unbounded = np.full(slow_count, np.inf)
    in_no_row = sparse.csr_array((len(decisions.ceilings), slow_count))

    arc_growth = np.zeros(decisions.count + slow_count)
    arc_growth[decisions.shifts] = np.abs(motion.growth(mesh)).max(axis=0)
    coefficient_intervals = mesh.containing(pieces.middles)[spline.owners]
    at_all_times = np.full(len(decisions.free) + len(decisions.shifts), -1)
    return Changes(
        directions=sparse.hstack([decisions.basis, slow_directions], format="csc"),
        lower=np.append(decisions.lower - decisions.values, -unbounded),
        upper=np.append(decisions.upper - decisions.values, unbounded),
        rows=sparse.hstack([decisions.rows, in_no_row], format="csc"),
        slacks=(decisions.ceilings - decisions.rows @ decisions.values).clip(min=0),
        intervals=np.concatenate([coefficient_intervals, at_all_times, transcription.lift_intervals, slow_intervals]),
        arc_growth=arc_growth,
        switches=decisions.shifts[: motion.switch_count],
        lifts=decisions.lifts,
    )


def _final_time_window(expansion: Expansion) -> tuple[float, float]:
    """The earliest and the latest final time. It stays within its phase, which it may shorten by half."""
    definition = expansion.replay.definition
    schedule = definition.schedule
    final_time = expansion.replay.policy.p[-1]
    earliest, latest = definition.horizon
    phase_start = schedule.edges(final_time)[-2]
    phase_middle = (phase_start + final_time) / 2
    next_break = schedule.breaks[schedule.breaks >= final_time - schedule.slack].min(initial=latest)
    return min(max(earliest, phase_middle), final_time), max(next_break, final_time)


def slow_changes(lagrangian: Lagrangian, chosen: np.ndarray) -> tuple[Any, np.ndarray]:
    """The directions that each raise a `chosen` control for one stretch of time; and the interval where each begins.

    A control is raised only where both it and the Hamiltonian's minimiser are off its bounds. Each change is made in
    every member at once.
    """
    transcription = lagrangian.transcription
    interval_counts = transcription.members.interval_counts
    controls = np.flatnonzero(chosen)
    share_of_each = APPROXIMATING.slow_changes // max(len(controls), 1)
    stretch_count = min(max(share_of_each, 2), interval_counts.min())
    stretches_by_member = [np.arange(count) * stretch_count // count for count in interval_counts]
    stretch_of_interval = np.concatenate(stretches_by_member)

    lower, upper = transcription.definition.bounds(transcription.guess.p)
    u = transcription.z[transcription.u]
    minimiser = u - lagrangian.slopes / lagrangian.curvatures
    minimiser[:, 0] = minimiser[:, 1]  # a start has no weight in time, and so no slope of its own
    off_bounds = (lower < np.minimum(u, minimiser)) & (np.maximum(u, minimiser) < upper)

    state_count = transcription.x.size
    rows = transcription.u[..., controls] - state_count
    columns = stretch_of_interval[:, None, None] + stretch_count * np.arange(len(controls))
    entries = Entries()
    entries.add(rows, columns, off_bounds[..., controls])
    directions = entries.matrix(len(transcription.z) - state_count, stretch_count * len(controls))
    first_intervals = np.searchsorted(stretches_by_member[0], np.arange(stretch_count))
    return directions, np.tile(first_intervals, len(controls))
