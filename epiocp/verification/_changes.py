"""The changes of a policy that the verdict considers: of its free values, its switching times and its controls.

A control changes by a spline on the expansion's pieces. One that is separable changes only slowly, since the gap in H
covers the rest.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..collocation._decisions import Decisions
from ..collocation._sparse import Entries
from ..collocation._spline import Spline
from ..sensitivity._lagrangian import Lagrangian
from ._expansion import Expansion
from ._settings import EXPANDING


class Changes(NamedTuple):
    """A column of `directions` for each change, which may lie between `lower` and `upper`.

    `rows` @ δ ≤ `room` are the limits that are linear in the changes. `intervals` says where each acts, or is -1.
    """

    directions: Any
    lower: np.ndarray
    upper: np.ndarray
    rows: Any
    room: np.ndarray
    intervals: np.ndarray
    growth: np.ndarray  # by change: the share by which a unit of it lengthens an arc
    switches: np.ndarray  # the columns of the switches' shifts
    lifts: np.ndarray  # the columns of the corners that are unknowns


def _window(expansion: Expansion) -> tuple[float, float]:
    """A free final time stays within its phase."""
    definition = expansion.replay.definition
    end = expansion.replay.policy.p[-1]
    earliest, latest = definition.horizon
    breaks = definition.schedule.breaks
    opening = definition.schedule.edges(end)[-2]
    closing = breaks[breaks >= end - definition.schedule.slack].min(initial=latest)
    return min(max(earliest, (opening + end) / 2), end), max(closing, end)


def slow_changes(lagrangian: Lagrangian, chosen: np.ndarray) -> tuple[Any, np.ndarray]:
    """Each `chosen` control, raised for one stretch of time wherever it is off its bounds; and where those begin.

    Each change is made in every member at once.
    """
    transcription = lagrangian.transcription
    lengths = transcription.members.counts
    controls = np.flatnonzero(chosen)
    count = min(max(EXPANDING.coarse_changes // max(len(controls), 1), 2), lengths.min())
    stretches = np.concatenate([np.arange(length) * count // length for length in lengths])
    lower, upper = transcription.definition.bounds(transcription.guess.p)
    u = transcription.z[transcription.u]
    best = u - lagrangian.slopes / lagrangian.curvatures
    best[:, 0] = best[:, 1]
    inside = ((lower < np.minimum(u, best)) & (np.maximum(u, best) < upper))[..., controls]
    entries = Entries()
    columns = stretches[:, None, None] + count * np.arange(len(controls))
    entries.add(transcription.u[..., controls] - transcription.x.size, columns, inside)
    matrix = entries.matrix(len(transcription.z) - transcription.x.size, count * len(controls))
    return matrix, np.tile(np.searchsorted(stretches[: lengths[0]], np.arange(count)), len(controls))


def changes_around(expansion: Expansion) -> Changes:
    transcription = expansion.transcription
    mesh = expansion.mesh
    pieces = expansion.pieces
    orders = np.tile(np.where(expansion.separable, 0, mesh.degree - 1), (len(pieces), 1))
    spline = Spline(expansion.replay.definition, pieces, orders)
    decisions = Decisions(transcription, spline, _window(expansion), np.inf)
    slow, beginnings = slow_changes(expansion.lagrangian, expansion.separable)

    unbounded = np.full(len(beginnings), np.inf)
    no_rows = sparse.csr_array((len(decisions.ceilings), len(beginnings)))
    growth = np.zeros(decisions.count + len(beginnings))
    growth[decisions.shifts] = np.abs(transcription.choices.motion.growth(mesh)).max(axis=0)
    of_coefficients = mesh.containing(pieces.middles)[spline.owners]
    everywhere = np.full(len(decisions.free) + len(decisions.shifts), -1)
    of_lifts = np.nonzero(transcription.lifts >= 0)[0]
    return Changes(
        directions=sparse.hstack([decisions.basis, slow], format="csc"),
        lower=np.append(decisions.lower - decisions.values, -unbounded),
        upper=np.append(decisions.upper - decisions.values, unbounded),
        rows=sparse.hstack([decisions.rows, no_rows], format="csc"),
        room=(decisions.ceilings - decisions.rows @ decisions.values).clip(min=0),
        intervals=np.concatenate([of_coefficients, everywhere, of_lifts, beginnings]),
        growth=growth,
        switches=decisions.shifts[: transcription.choices.motion.switch_count],
        lifts=decisions.lifts,
    )
