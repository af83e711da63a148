"""The conditions on a control with a `max_change`, which cannot move at one time without moving at the next."""

from __future__ import annotations

import numpy as np

from ._lagrangian import Lagrangian
from ._points import POINTS, WEIGHTS

_AT_LIMIT = 1 - 1e-4  # of `max_change`


def gradual(
    lagrangian: Lagrangian, j: int, first: np.ndarray, exact: np.ndarray, kicks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Control j's slope with the limits' multipliers, (segments, points), and what their slack costs by segment.

    `first` is its slope without them; `exact` is that before any smoothing, and `kicks` are its atoms.
    """
    definition, pieces, piece = lagrangian.definition, lagrangian.pieces, lagrangian.piece
    hold, limit = list(definition.declared_controls.values())[j].hold, definition.max_changes[j]
    ends = lagrangian.controls.on(pieces, 2)[..., j]
    if hold is not None:
        period = ((lagrangian.middles - definition.start_time) // hold).astype(int)
        firsts = np.flatnonzero(np.diff(period, prepend=-1))
        changes = np.diff(ends[piece[firsts], 0])
        prices = _prices(lagrangian, j, len(changes))
        pulls = -np.diff(prices, prepend=0, append=0) / np.add.reduceat(lagrangian.widths, firsts)
        slack = np.bincount(firsts[1:], np.abs(np.abs(prices) * limit - prices * changes), len(period))
        return first + pulls[np.searchsorted(period[firsts], period), None], slack

    # The policy is a line in each piece, so its unknowns are its values at the pieces' edges.
    widths, changes = np.diff(pieces), ends[:, 1] - ends[:, 0]
    prices = _prices(lagrangian, j, len(changes))
    points = np.concatenate([POINTS, [0, 1]])
    place = (lagrangian.edges[:-1, None] + lagrangian.widths[:, None] * points - pieces[piece, None]) / widths[
        piece, None
    ]
    terms = np.column_stack([exact * lagrangian.widths[:, None] * WEIGHTS, kicks])
    by_edge = np.bincount(piece, (terms * (1 - place)).sum(axis=1), len(pieces))
    by_edge += np.bincount(piece + 1, (terms * place).sum(axis=1), len(pieces)) - np.diff(prices, prepend=0, append=0)
    by_edge = by_edge / ((np.append(widths, 0) + np.append(0, widths)) / 2)
    lumped = by_edge[piece, None] * (1 - place[:, :-2]) + by_edge[piece + 1, None] * place[:, :-2]

    # A piece beside a ramp may cut its corner. It could bend, in its middle, by what its own slope leaves.
    ramp = np.abs(changes) >= _AT_LIMIT * limit * widths
    tied = ramp | np.append(ramp[1:], False) | np.append(False, ramp[:-1])
    by_bend = np.bincount(piece, (terms * (1 - np.abs(2 * place - 1))).sum(axis=1), len(widths))
    lower, upper = (side[j] for side in definition.control_bounds(lagrangian.p))
    room = np.where(by_bend > 0, ends.mean(axis=1) - lower, upper - ends.mean(axis=1))
    bend = np.clip(np.minimum(room, (limit * widths - np.abs(changes)) / 2), 0, None)
    slack = np.abs(np.abs(prices) * limit * widths - prices * changes) + tied * np.abs(by_bend) * bend
    return np.where(tied[piece, None], lumped, first), slack[piece] * lagrangian.widths / widths[piece]


def _prices(lagrangian: Lagrangian, j: int, count: int) -> np.ndarray:
    claimed = lagrangian.claim.changes.get(j, np.zeros(0))
    return claimed if len(claimed) == count else np.zeros(count)


def too_abrupt(lagrangian: Lagrangian) -> list[str]:
    """The controls that change by more than they may."""
    definition, names = lagrangian.definition, []
    for j in np.flatnonzero(np.isfinite(definition.max_changes)).tolist():
        u, limit = lagrangian.u[..., j], definition.max_changes[j] * (2 - _AT_LIMIT)
        jumps, rounding = np.abs(u[1:, 0] - u[:-1, -1]), 1e-7 * np.abs(u).max()
        if definition.held[j]:
            broken = (jumps > limit + rounding).any()
        else:
            broken = (jumps > rounding).any() or (np.ptp(u, axis=1) > limit * lagrangian.widths + rounding).any()
        names += [definition.controls[j]] * bool(broken)
    return names
