"""Where a program checks the path constraints, which must hold at all times.

This is an exchange method. Each pass checks a constraint at the nodes wherever the last iterate came near its limit,
adds checks around each maximum that touched the limit, and keeps those that were active.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...collocation._checks import Checks, around_summits, at_points, evenly, independent_points
from ...collocation._mesh import Mesh
from ...collocation._spline import Spline, pointwise_controls
from ...modeling._definition import Definition
from ...modeling._structure import structure
from .._job import Sizes
from .._settings import REFINING
from ..programs._layout import Iterate, shared_limits
from ._outcome import Outcome
from ._sharing import binding_shared_limits


def tied_controls(definition: Definition, p: np.ndarray, imposed: np.ndarray) -> np.ndarray:
    """By control: whether it must keep an equality or a shared limit at every node, and so needs a value at each."""
    form = structure(definition)
    equalities = (form.equality & imposed)[form.kinds["path"]]
    by_equality = form.path_controls[equalities]
    # Any control may be what keeps an equality on the states alone.
    has_no_control = ~by_equality.any(axis=1, keepdims=True)
    keeps_equality = (by_equality | has_no_control).any(axis=0)
    shares_limit = form.path_controls[shared_limits(definition)].any(axis=0)
    return np.asarray((keeps_equality | shares_limit) & pointwise_controls(definition, p))


def at_nodes(
    definition: Definition, mesh: Mesh, spline: Spline, imposed: np.ndarray, may_bind: np.ndarray | None = None
) -> Checks:
    """The checks at the nodes. `may_bind` is by interval and path constraint, and by default true throughout.

    An equality or a shared limit is checked at the nodes of the controls' pieces, and any other at those of `mesh`.
    """
    form = structure(definition)
    path = form.kinds["path"]
    on_pieces = form.equality[path] | shared_limits(definition)

    wanted = independent_points(definition, mesh) & imposed[path] & ~on_pieces
    if may_bind is not None:
        # The last node of each interval stays, to keep the optimiser from running away where the guess has room.
        wanted[:, :-1] &= may_bind[:, None]
    return at_points(mesh, wanted).joined(_at_nodes_of_pieces(definition, spline, imposed[path] & on_pieces))


def _at_nodes_of_pieces(definition: Definition, spline: Spline, chosen: np.ndarray) -> Checks:
    """A `chosen` constraint gets no more checks than its controls have coefficients, or IPOPT would have no freedom."""
    path_controls = structure(definition).path_controls
    pieces = spline.pieces
    wanted = np.zeros((*pieces.times.shape, len(chosen)), dtype=bool)
    for constraint in np.flatnonzero(chosen):
        contained = path_controls[constraint]
        counts = spline.new[:, contained].max(axis=1) if contained.any() else np.full(len(pieces), pieces.degree)
        wanted[:, 1:, constraint] = np.arange(pieces.degree) < counts[:, None]
    return at_points(pieces, wanted)


class CarriedChecks(NamedTuple):
    """What the next pass takes over from an iterate."""

    kept: Checks  # these stay, in any interval that is not cut
    dense: np.ndarray  # by the iterate's interval and path constraint: whether it is to be checked densely


def carried_checks(definition: Definition, iterate: Iterate) -> CarriedChecks:
    """The active checks. Without them the excess would swing back over its limit."""
    shape = (len(iterate.layout.mesh), len(structure(definition).kinds["path"]))
    return CarriedChecks(kept=iterate.multipliers.checks, dense=np.zeros(shape, dtype=bool))


def carried_checks_after_stall(definition: Definition, outcome: Outcome, sizes: Sizes) -> CarriedChecks:
    """If the exchange may be cycling, all the checks, and dense ones wherever a limit is near.

    With no control that can follow a limit, it is touched only at maxima, and those move from pass to pass. Two passes
    can then each break a check that the other has.
    """
    iterate = outcome.iterate
    can_follow_limit = pointwise_controls(definition, iterate.course.p).any()
    if outcome.verdict.replay.violation > 1 and not can_follow_limit:
        scales = sizes.constraints[structure(definition).kinds["path"]]
        return CarriedChecks(kept=iterate.layout.checks, dense=_near_limit(_excess(iterate), scales))
    return carried_checks(definition, iterate)


def next_checks(
    definition: Definition,
    iterate: Iterate,
    mesh: Mesh,
    spline: Spline,
    imposed: np.ndarray,
    sizes: Sizes,
    target: float,
    carried: CarriedChecks,
) -> Checks:
    """For `mesh`: at its nodes where `iterate` is near a limit, and between them where it touches one."""
    form = structure(definition)
    path = form.kinds["path"]
    if not len(path):
        return Checks()
    old = iterate.layout.mesh
    excess = _excess(iterate)
    scales = sizes.constraints[path]
    has_control = form.path_controls.any(axis=1)

    # A control can take a constraint that contains it to its limit at once.
    may_bind = _near_limit(excess, scales) | has_control
    nodes = at_nodes(definition, mesh, spline, imposed, may_bind[old.containing(mesh.middles)])

    # The dearer a breach is, the less the excess may rise between two checks.
    with np.errstate(divide="ignore", invalid="ignore"):  # the cost is 0 if no control is needed
        relative_price = max(np.abs(iterate.multipliers.prices[path]) @ scales / iterate.cost_size, 1)
    allowed_rise = REFINING.state_share * target * scales / relative_price
    between = around_summits(old, excess, REFINING.active_slack * scales, allowed_rise)
    if old.degree == mesh.degree:
        # At a junction of a constraint that contains a control, the next maximum may be anywhere.
        dense = (_has_junction(excess, scales) & has_control) | carried.dense
        between = between.joined(evenly(old, dense, REFINING.dense_checks), _in_uncut(carried.kept, old, mesh))
    between = _needed_between_nodes(definition, iterate, between, imposed)
    return nodes.joined(between).distinct(definition)


def _excess(iterate: Iterate) -> np.ndarray:
    """By point and path constraint."""
    return iterate.lagrangian.transcription.excess(iterate.lagrangian.z)


def _near_limit(excess: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """By interval and path constraint: whether it has little slack there, or in a neighbouring interval."""
    is_near = excess.max(axis=1) > -REFINING.inactive_slack * scales
    padded = np.pad(is_near, ((1, 1), (0, 0)))
    return np.asarray(padded[:-2] | padded[1:-1] | padded[2:])


def _has_junction(excess: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """By interval and path constraint: whether it begins or ceases to bind there."""
    is_active = excess > -REFINING.active_slack * scales
    return np.asarray(is_active.any(axis=1) & ~is_active.all(axis=1))


def _in_uncut(checks: Checks, old: Mesh, new: Mesh) -> Checks:
    """Those in an interval of `old` that `new` leaves whole."""
    part_counts = np.bincount(old.containing(new.middles), minlength=len(old))
    return checks.only(part_counts[old.containing(checks.times)] == 1)


def _needed_between_nodes(definition: Definition, iterate: Iterate, checks: Checks, imposed: np.ndarray) -> Checks:
    """Those of imposed inequalities. Where a shared limit binds throughout a piece, a projection keeps it instead."""
    form = structure(definition)
    is_imposed_inequality = (imposed & ~form.equality)[form.kinds["path"]]
    of_inequalities = checks.only(is_imposed_inequality[checks.constraints])
    piece = iterate.layout.pieces.containing(of_inequalities.inside(definition))
    is_projected = binding_shared_limits(definition, iterate)[piece, of_inequalities.constraints]
    return of_inequalities.only(~is_projected)
