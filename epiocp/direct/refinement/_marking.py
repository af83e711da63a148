"""Which intervals are cut, and into how many parts.

Intervals are marked from the worst down, until those that are left hold little of the error: Dörfler (1996). Each is
halved, or cut into `max_parts` if halving would not bring its error down to an equal share. The controls' pieces and
the states' mesh are marked apart, each for its own share of the target.
"""

from __future__ import annotations

import numpy as np

from ...collocation._mesh import LAYERS, Mesh
from ...collocation._spline import gradual_controls
from ...modeling._definition import Definition
from ...simulation._delays import with_cuts
from ...verification._settings import JUDGING
from ...verification._verdict import Verdict
from .._settings import REFINING
from ..programs._layout import shared_limits
from ._curves import polished_controls
from ._estimate import LocalErrors
from ._outcome import Outcome


def refined_pieces(outcome: Outcome, errors: LocalErrors, target: float) -> tuple[Mesh, np.ndarray]:
    """The controls' next pieces, and a time in each part of those that were cut."""
    verdict = outcome.verdict
    old = outcome.iterate.layout.pieces
    min_width = _min_width(verdict.replay.definition)

    parts = _part_counts(old, _control_indicators(verdict, errors, target), min_width)
    if verdict.optimal and polished_controls(verdict) is not None:
        # Only the shape is wrong. The cost hardly feels that, so it cannot say where the cause lies.
        parts = parts.clip(min=2)
    pieces = old.split(parts)
    marked_times = pieces.middles[np.repeat(parts > 1, parts)]

    if verdict.evidence is None:
        # An error too large for a verdict is mostly that of a boundary layer, at one end of its piece.
        near_both_ends = old.at(np.append(LAYERS, 1 - LAYERS))
        layers = near_both_ends[parts == REFINING.max_parts]
        pieces = Mesh(with_cuts(pieces.edges, layers, min_width), pieces.degree)
    return pieces, marked_times


def state_cuts(outcome: Outcome, errors: LocalErrors, target: float, *, stalled: bool) -> np.ndarray:
    """The edges that the states need. A marked interval in which they cross a corner is cut only there."""
    mesh = outcome.iterate.layout.mesh
    lagrangian = outcome.iterate.lagrangian
    indicators = _state_indicators(outcome.verdict, errors, target, stalled=stalled)
    parts = _part_counts(mesh, indicators, _min_width(outcome.verdict.replay.definition))

    crossings = lagrangian.transcription.crossing_cuts(lagrangian.z)
    crossed = mesh.containing(crossings)
    is_smooth = ~np.isin(np.arange(len(mesh)), crossed)
    even_cuts = mesh.split(np.where(is_smooth, parts, 1)).edges
    return np.append(even_cuts, crossings[parts[crossed] > 1])


def _min_width(definition: Definition) -> float:
    return REFINING.min_width * definition.schedule.slack


def _part_counts(mesh: Mesh, indicators: np.ndarray, min_width: float) -> np.ndarray:
    """Into how many parts each interval is cut. The `indicators` are its error, as a share of what all are allowed."""
    best_first = np.argsort(indicators)
    unmarked = np.zeros(len(indicators), dtype=bool)
    unmarked[best_first] = np.cumsum(indicators[best_first]) <= 1

    times_equal_share = indicators * np.count_nonzero(~unmarked)
    halving_gain = 2**REFINING.error_order
    parts = np.where(times_equal_share > halving_gain, REFINING.max_parts, 2)
    parts[unmarked | (mesh.widths < min_width)] = 1

    # The mesh may grow only so far, and the worst intervals come first.
    worst_first = best_first[::-1]
    max_added = (REFINING.max_growth - 1) * len(parts) + REFINING.extra_growth
    added = np.cumsum(parts[worst_first] - 1)
    parts[worst_first[added > max_added]] = 1
    return parts


def _control_indicators(verdict: Verdict, errors: LocalErrors, target: float) -> np.ndarray:
    """By piece: its error, as a share of what all the pieces are allowed."""
    definition = verdict.replay.definition
    relative_errors = errors.controls / verdict.replay.scale
    total = relative_errors.sum()
    if not _finer_pieces_would_help(verdict, total):
        return np.zeros(len(relative_errors))

    allowed = REFINING.control_share * target
    if gradual_controls(definition).any() or shared_limits(definition).any():
        # Straight pieces gain little by a cut, and so do those with a switch that cannot move.
        # So ask for no more than cutting every piece into `max_parts` could give, or all would be marked.
        allowed = max(allowed, total / REFINING.max_parts**REFINING.error_order)
    return np.asarray(relative_errors / allowed)


def _finer_pieces_would_help(verdict: Verdict, control_error: float) -> bool:
    replay = verdict.replay
    definition = replay.definition
    if (definition.held | ~definition.is_control).all():
        return False
    if verdict.chatters and not replay.feasible:
        return False
    is_acceptable = JUDGING.margin * control_error < REFINING.acceptable_control_error * replay.standard.tol
    cost_is_in_doubt = replay.feasible and not verdict.optimal
    return cost_is_in_doubt or not is_acceptable


def _state_indicators(verdict: Verdict, errors: LocalErrors, target: float, *, stalled: bool) -> np.ndarray:
    """By interval: its error, as a share of what collocation is allowed."""
    replay = verdict.replay
    relative_errors = errors.breaches * replay.standard.tol
    # A policy that is projected on to its shared limits hardly feels the errors of the program's states.
    projection_suffices = shared_limits(replay.definition).any() and verdict.evidence is not None and not stalled
    if not projection_suffices:
        relative_errors = errors.states / replay.scale + relative_errors
    return np.asarray(relative_errors / (REFINING.state_share * target))
