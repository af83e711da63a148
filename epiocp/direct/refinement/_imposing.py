"""Where a program imposes the constraints that hold at all times."""

from __future__ import annotations

import numpy as np

from ...collocation._checks import Checks, around_summits, at_points, evenly, independent_points
from ...collocation._mesh import Mesh
from ...collocation._spline import Spline, pointwise_controls
from ...modeling._definition import Definition
from ...modeling._structure import structure
from .._job import Sizes
from .._settings import REFINING
from ..programs._layout import Iterate, shared_limits
from ._sharing import binding


def tied_controls(definition: Definition, p: np.ndarray, imposed: np.ndarray) -> np.ndarray:
    """Those that must keep an equality or a shared limit at every node, and so need a value at each."""
    form = structure(definition)
    contained = form.path_controls[(form.equality & imposed)[form.kinds["path"]]]
    # Any control may be what keeps one on the states alone.
    involved = contained | ~contained.any(axis=1, keepdims=True)
    sharing = form.path_controls[shared_limits(definition)]
    return np.asarray((involved.any(axis=0) | sharing.any(axis=0)) & pointwise_controls(definition, p))


def _nodal(definition: Definition) -> np.ndarray:
    """By path constraint: whether it is checked at the nodes of the controls' pieces, and not at the states'."""
    form = structure(definition)
    return np.asarray(form.equality[form.kinds["path"]] | shared_limits(definition))


def at_nodes(
    definition: Definition, mesh: Mesh, spline: Spline, imposed: np.ndarray, watched: np.ndarray | bool = True
) -> Checks:
    """`watched` is by interval and path constraint.

    One that is `_nodal` has no more rows than its controls have coefficients, or IPOPT would have no freedom left.
    """
    form = structure(definition)
    pieces = spline.pieces
    path = form.kinds["path"]
    anywhere = independent_points(definition, mesh) & imposed[path] & ~_nodal(definition)
    # One check in each interval keeps the optimiser from running away where the guess has room.
    anywhere[:, :-1] &= np.expand_dims(watched, -2) if np.ndim(watched) else watched
    nodal = np.zeros((*pieces.times.shape, len(path)), dtype=bool)
    for index in np.flatnonzero(imposed[path] & _nodal(definition)):
        contained = form.path_controls[index]
        counts = spline.new[:, contained].max(axis=1) if contained.any() else np.full(len(pieces), pieces.degree)
        nodal[:, 1:, index] = np.arange(pieces.degree) < counts[:, None]
    return at_points(mesh, anywhere).joined(at_points(pieces, nodal))


def _still_needed(iterate: Iterate, mesh: Mesh, swinging: bool) -> Checks:
    """Those that bind in an interval that `mesh` leaves whole. Without them the excess would swing back over.

    If it is `swinging` all the same, the others stay too: two passes can each break a check that the other has.
    """
    old = iterate.layout.mesh
    checks = iterate.layout.checks if swinging else iterate.multipliers.checks
    whole = np.bincount(old.containing(mesh.middles), minlength=len(old)) == 1
    return checks.only(whole[old.containing(checks.times)] & (old.degree == mesh.degree))


def next_checks(
    definition: Definition,
    iterate: Iterate,
    mesh: Mesh,
    spline: Spline,
    imposed: np.ndarray,
    sizes: Sizes,
    aim: float,
    swinging: bool,
) -> Checks:
    """For `mesh`: at its nodes where `iterate` is near a limit, and between them where it touches one."""
    form = structure(definition)
    old = iterate.layout.mesh
    path = form.kinds["path"]
    if not len(path):
        return Checks()
    excess = iterate.lagrangian.transcription.excess(iterate.lagrangian.z)
    scales = sizes.constraints[path]
    near = np.pad(excess.max(axis=1) > -REFINING.watched * scales, ((1, 1), (0, 0)))
    near = near[:-2] | near[1:-1] | near[2:]
    # A control can take a constraint that contains it to its limit at once.
    watched = near | form.path_controls.any(axis=1)

    worth = max(np.abs(iterate.multipliers.prices[path]) @ scales / iterate.size, 1)
    summits = around_summits(old, excess, REFINING.touched * scales, REFINING.state_aim * aim * scales / worth)
    # Where one that contains a control begins or ceases to bind, the next summit may be anywhere. So too if it swings.
    touching = excess > -REFINING.touched * scales
    turning = touching.any(axis=1) & ~touching.all(axis=1) & form.path_controls.any(axis=1)
    anywhere = (turning | (near & swinging)) & (old.degree == mesh.degree)
    between = summits.joined(evenly(old, anywhere, REFINING.junction_checks), _still_needed(iterate, mesh, swinging))
    between = between.only((imposed & ~form.equality)[path][between.constraints])
    # Where a shared limit binds throughout a piece, the policy is put back on it instead.
    piece = iterate.layout.pieces.containing(between.inside(definition))
    between = between.only(~binding(definition, iterate)[piece, between.constraints])
    nodes = at_nodes(definition, mesh, spline, imposed, watched[old.containing(mesh.middles)])
    return nodes.joined(between).distinct(definition)
