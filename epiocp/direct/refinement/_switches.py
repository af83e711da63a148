"""The switches of an iterate: where they are, whether they may move, and how the pieces close in on those that do not.

A jump that falls inside a piece is smeared over it. It is found, and made sharp again at a new edge.
Throughout, `switching` is by control, as `switching_controls` gives it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...collocation._arcs import Arc, arcs, jumps, switching_edges
from ...collocation._delays import switches_can_move
from ...collocation._mesh import LAYERS, Mesh
from ...collocation._spline import gradual_controls, pointwise_controls
from ...modeling._definition import Definition
from ...modeling._structure import structure
from ...simulation._delays import with_cuts
from ...simulation._piecewise import Piecewise
from ...verification._hamiltonian import regular_controls
from ...verification._verdict import Verdict
from .._settings import REFINING
from ..programs._layout import Iterate
from ._path_checks import tied_controls

_ON_AN_EDGE = 1e-3  # of a piece: a jump that is nearer than this to an edge is on that edge


def switching_controls(definition: Definition, iterate: Iterate) -> np.ndarray:
    """By control: whether it may change at any time, and neither H nor a constraint determines it by itself."""
    p = iterate.course.p
    lower, upper = definition.bounds(p)
    with np.errstate(all="ignore"):
        regular = regular_controls(iterate.lagrangian, iterate.cost_size)
    tied = tied_controls(definition, p, iterate.layout.imposed)
    return np.asarray(~regular & ~tied & ~definition.held & (lower < upper))


def arc_kinds(definition: Definition, mesh: Mesh, controls: Piecewise) -> np.ndarray:
    """The `Arc` of each interval and control."""
    assert controls.bounds is not None
    return arcs(definition, mesh, mesh.sample(controls), controls.bounds)


def switch_times(definition: Definition, controls: Piecewise, degree: int, switching: np.ndarray) -> np.ndarray:
    """The edges at which a switching control goes on to another arc, or jumps."""
    assert controls.bounds is not None
    mesh = Mesh(controls.edges, degree)
    by_control = switching_edges(definition, mesh, mesh.sample(controls), controls.bounds)
    is_switch = by_control[:, switching].any(axis=1)
    return np.asarray(mesh.edges[1:-1][is_switch])


class _SmearedJumps(NamedTuple):
    """Each array has one entry for each jump."""

    pieces: np.ndarray
    controls: np.ndarray
    times: np.ndarray
    before: np.ndarray  # the control's value
    after: np.ndarray


def _smeared_jumps(definition: Definition, iterate: Iterate, switching: np.ndarray) -> _SmearedJumps:
    """The jumps that hide inside a piece. The time of each is that which keeps the control's mean.

    Between two bounds any polynomial may hide a jump. Beside a free arc only a constant does, since a polynomial can
    be the start of that arc.
    """
    pieces = iterate.layout.pieces
    controls = iterate.course.controls
    assert controls.bounds is not None
    u = pieces.sample(controls)
    before, after = _neighbouring_values(u, controls.bounds)
    means = pieces.scheme.weights @ u
    with np.errstate(all="ignore"):
        places = (means - after) / (before - after)
    is_inside = (places > _ON_AN_EDGE) & (places < 1 - _ON_AN_EDGE)

    on_bound = np.isin(arc_kinds(definition, pieces, controls), (Arc.LOWER, Arc.UPPER))
    padded = np.pad(on_bound, ((1, 1), (0, 0)), mode="reflect")
    follows_bound = padded[:-2]
    precedes_bound = padded[2:]
    between_bounds = follows_bound & precedes_bound
    constant_beside_bound = (follows_bound | precedes_bound) & (iterate.layout.orders == 1)
    hides_jump = ~on_bound & (between_bounds | constant_beside_bound) & is_inside

    may_jump = switching & pointwise_controls(definition, iterate.course.p)
    piece, control = np.nonzero(hides_jump & may_jump)
    times = pieces.edges[piece] + pieces.widths[piece] * places[piece, control]
    return _SmearedJumps(piece, control, times, before[piece, control], after[piece, control])


def _neighbouring_values(u: np.ndarray, bounds: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """By piece and control, the values just before it and just after it. `u` is by point.

    Beyond each end of the horizon is the bound that the piece next to the end piece is not on.
    """
    lower, upper = bounds
    second = min(1, len(u) - 1)
    last_but_one = max(len(u) - 2, 0)
    before_start = np.where(u[second, 0] == lower, upper, lower)
    after_end = np.where(u[last_but_one, 0] == lower, upper, lower)
    before = np.vstack([before_start, u[:-1, -1]])
    after = np.vstack([u[1:, 0], after_end])
    return before, after


def sharpened_controls(definition: Definition, iterate: Iterate, switching: np.ndarray) -> Piecewise:
    """The iterate's controls, with each smeared jump made sharp."""
    controls = iterate.course.controls
    old = iterate.layout.pieces
    smeared = _smeared_jumps(definition, iterate, switching)
    pieces = Mesh(np.union1d(old.edges, smeared.times), old.degree)
    values = controls.on(pieces.edges, controls.values.shape[1]).copy()
    parents = old.containing(pieces.middles)
    for piece, control, time, before, after in zip(*smeared, strict=True):
        parts = parents == piece
        levels = np.where(pieces.middles[parts] < time, before, after)
        values[parts, :, control] = levels[:, None]
    return Piecewise(pieces.edges, values, controls.bounds)


def moving_switches(
    definition: Definition, pieces: Mesh, controls: Piecewise, switches: np.ndarray, switching: np.ndarray
) -> np.ndarray:
    """Those of the times `switches` that are worth making unknowns: the jumps, and the kinks of a gradual control.

    Elsewhere, moving the edge would gain little, and Newton's method could not tell it from a new shape.
    """
    by_inner_edge = jumps(pieces.sample(controls)) | gradual_controls(definition)
    by_switch = by_inner_edge[pieces.nearest_edge(switches) - 1]
    return np.asarray(switches[by_switch[:, switching].any(axis=1)])


def should_freeze_switches(iterate: Iterate, verdict: Verdict) -> bool:
    """Whether switches that could move had better stay where they are.

    The checks of a path constraint move with the mesh, so a switch can gain by sliding them off a maximum. That matters
    once little else is left to gain. A gradual control has many kinks that could serve no other end.
    """
    replay = verdict.replay
    definition = replay.definition
    is_nearly_optimal = verdict.error < REFINING.freezing_error * replay.standard.tol
    if not (is_nearly_optimal and switches_can_move(definition)):
        return False
    form = structure(definition)
    path = form.kinds["path"]
    if (replay.violations[path] > 1).any():
        return True
    state_constraints = path[form.path_uncontrolled]
    return bool(gradual_controls(definition).any() and iterate.multipliers.prices[state_constraints].any())


def _is_wide(pieces: Mesh) -> np.ndarray:
    """By piece: whether it is too wide to place a switch by."""
    return np.asarray(pieces.widths > REFINING.switch_accuracy * pieces.widths.sum())


def graded_towards(pieces: Mesh, switches: np.ndarray, slack: float) -> Mesh:
    """`pieces`, with cuts that close in on each of the `switches`, so that the pieces can do what moving it would."""
    is_wide = _is_wide(pieces)
    after = pieces.nearest_edge(switches)
    before = after - 1
    cuts_after = pieces.at(LAYERS)[after[is_wide[after]]]
    cuts_before = pieces.at(1 - LAYERS)[before[is_wide[before]]]
    return Mesh(with_cuts(pieces.edges, np.append(cuts_after, cuts_before), slack), pieces.degree)


def wide_pieces_at_fixed_jumps(
    definition: Definition, pieces: Mesh, controls: Piecewise, switching: np.ndarray
) -> np.ndarray:
    """By piece: whether it is wide, and beside a jump that can never move, but only be smeared over it."""
    if switches_can_move(definition):
        return np.zeros(len(pieces), dtype=bool)
    jumping = switching & ~gradual_controls(definition)
    times = switch_times(definition, controls, pieces.degree, jumping)
    after = pieces.nearest_edge(np.setdiff1d(times, definition.schedule.breaks))
    is_beside = np.isin(np.arange(len(pieces)), np.append(after - 1, after))
    return np.asarray(is_beside & _is_wide(pieces))


def has_unresolved_switch(definition: Definition, iterate: Iterate) -> bool:
    """Whether a switch is smeared, or may be out of place. The cost hardly feels that, but a table of times does."""
    pieces = iterate.layout.pieces
    switching = switching_controls(definition, iterate)
    smeared = _smeared_jumps(definition, iterate, switching)
    if _is_wide(pieces)[smeared.pieces].any():
        return True
    return bool(wide_pieces_at_fixed_jumps(definition, pieces, iterate.course.controls, switching).any())
