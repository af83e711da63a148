"""The quadratic model's step, and where in time its gain lies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...sensitivity._lagrangian import Lagrangian
from ._terms import ModelTerms


@dataclass(frozen=True, eq=False)
class ModelStep:
    change: np.ndarray  # of the transcription's unknowns
    length: float  # the largest change, as a multiple of its trust scale
    lagrangian: Lagrangian  # before the step, but with the multipliers that go with it
    slopes: np.ndarray  # of that Lagrangian after the step, as in `Lagrangian.slopes`
    gain: float  # G: by how much the model's cost falls
    gain_uncertainty: float  # what the model may gain beyond that
    gain_by_log_radius: float  # r dG/dr, for the trust radius r
    budget_gain: float  # U: the part of the gain that is slack in a budget or a target
    losses: np.ndarray  # by interval, about where the gain lies


def losses_by_interval(
    terms: ModelTerms, by_change: np.ndarray, by_limit: np.ndarray, by_switch: np.ndarray | None = None
) -> np.ndarray:
    """Where the policy loses, from what each change gains and from the priced slack that is taken from each limit.

    The changes are summed over each of the policy's own pieces. If it is the best on those pieces, whatever they can
    express cancels within each, and the rest is the detail that they miss. A change or a limit that acts at all times
    is put nowhere. So is a switch, unless `by_switch` is given, which goes to the intervals on either side of each.
    """
    expansion = terms.expansion
    mesh = expansion.mesh
    intervals = terms.changes.intervals
    local = intervals >= 0
    piece_of_interval = expansion.replay.policy.controls.segment(mesh.middles)
    by_piece = np.bincount(piece_of_interval[intervals[local]], by_change[local], minlength=piece_of_interval[-1] + 1)
    intervals_in_piece = np.bincount(piece_of_interval).clip(min=1)
    from_changes = (np.abs(by_piece) / intervals_in_piece)[piece_of_interval]

    # The scalar constraints, whose interval is -1, go to a first bin that is dropped.
    from_limits = np.bincount(expansion.transcription.limit_intervals + 1, by_limit, minlength=len(mesh) + 1)[1:]
    losses = np.asarray(from_changes + from_limits)

    if by_switch is not None:
        beside, widths = beside_switches(terms)
        np.add.at(losses, beside, by_switch[:, None] * widths / widths.sum(axis=1, keepdims=True))
    return losses


def beside_switches(terms: ModelTerms) -> tuple[np.ndarray, np.ndarray]:
    """The intervals before and after each switch, and the widths of their pieces. Both are (switches, 2)."""
    expansion = terms.expansion
    intervals = np.add.outer(expansion.transcription.discretisation.motion.switch_edges, [-1, 0])
    return intervals, expansion.pieces.widths[expansion.piece_of_interval[intervals]]
