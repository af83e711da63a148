"""The multiplier of a limit on a control that may change at any time, as the density that it really is.

A program has it as masses at its checks. Only their first few moments on each piece of the policy mean anything.
Taken as they are, they would give the Lagrangian a curvature that changes sign from one check to the next.

The density also follows from the costates. At each instant, minimising the Hamiltonian under the limit is a linear
program in the controls, and the density is its multiplier: Hartl, Sethi and Vickson (1995).
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from ...collocation._checks import Multipliers, at_points
from ...collocation._mesh import Mesh
from ...collocation._spline import pointwise_controls
from ...collocation._transcription import Transcription
from ...modeling._structure import structure
from ...sensitivity._lagrangian import Lagrangian
from ...sensitivity._linearisation import Linearisation
from .._expansion import Expansion
from .._settings import APPROXIMATING, EXPANDING


def hessian_with_densities(expansion: Expansion, linearisation: Linearisation, limit_multipliers: np.ndarray) -> Any:
    """The Hessian of the Lagrangian by all the unknowns, with these multipliers of the limits taken as densities."""
    return linearisation.hessian(linearisation.adjoint(_as_densities(expansion, limit_multipliers)))


def _as_densities(expansion: Expansion, limit_multipliers: np.ndarray) -> np.ndarray:
    """These multipliers of the limits, with the masses of each such constraint spread over the nodes.

    The density on a piece is the polynomial that has the same first moments as the masses.
    """
    transcription = expansion.transcription
    definition = transcription.definition
    p, controls = expansion.replay.policy
    checks = transcription.discretisation.checks
    masses = limit_multipliers[transcription.check_limits]
    has_density = np.asarray(structure(definition).path_controls[:, pointwise_controls(definition, p)].any(axis=1))
    to_spread = has_density[checks.constraints]
    if not masses[to_spread].any():
        return limit_multipliers

    mesh = expansion.mesh
    pieces = Mesh(controls.edges, degree=1)
    piece_of_interval = pieces.containing(mesh.middles)
    piece_of_check = piece_of_interval[transcription.check_intervals]
    moments = np.zeros((len(pieces), len(has_density), APPROXIMATING.density_degree + 1))
    at_checks = _orthonormal_basis(pieces, checks.times, piece_of_check)
    np.add.at(moments, (piece_of_check, checks.constraints), masses[:, None] * at_checks)
    at_mesh = _orthonormal_basis(pieces, mesh.times, piece_of_interval[:, None])
    densities = at_mesh @ moments[piece_of_interval].transpose(0, 2, 1)  # by point and path constraint

    nodes = (mesh.weights > 0)[..., None] & has_density
    node_masses = (mesh.weights[..., None] * densities)[nodes]
    at_nodes = Multipliers(prices=np.zeros(0), checks=at_points(mesh, nodes), masses=node_masses)
    spread = limit_multipliers.copy()
    spread[transcription.check_limits[to_spread]] = at_nodes.masses_at(definition, checks)[to_spread]
    return transcription.with_valid_signs(spread)


def _orthonormal_basis(pieces: Mesh, times: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """At each time, the Legendre polynomials that are orthonormal on the piece that owns it."""
    widths = pieces.widths[owners]
    degrees = np.arange(APPROXIMATING.density_degree + 1)
    values = legvander(2 * (times - pieces.middles[owners]) / widths, APPROXIMATING.density_degree)
    return np.asarray(values * np.sqrt((2 * degrees + 1) / widths[..., None]))


def with_pontryagin_densities(
    expansion: Expansion, linearisation: Linearisation, slacks: np.ndarray
) -> Lagrangian | None:
    """The Lagrangian with the densities that minimising the Hamiltonian at each node gives. `slacks` are by limit.

    The densities and the costates depend on each other, so they are found by turns, one constraint at a time.

    It is None unless every path constraint that has a price is a ceiling on bounded controls that change freely,
    and no corner is lifted.
    """
    transcription = expansion.transcription
    definition = transcription.definition
    p = expansion.replay.policy.p
    checks = transcription.discretisation.checks
    check_limits = transcription.check_limits
    limit_multipliers = _as_densities(expansion, expansion.lagrangian.limit_multipliers)
    priced = np.unique(checks.constraints[limit_multipliers[check_limits] != 0])
    if not len(priced) or transcription.equality[check_limits].any() or transcription.has_lifts:
        return None

    lower, upper = definition.bounds(p)
    adjustable = pointwise_controls(definition, p) & np.isfinite(upper - lower)
    form = structure(definition)
    if np.asarray(form.path_uncontrolled)[priced].any() or form.path_controls[priced][:, ~adjustable].any():
        return None

    controls = transcription.u[:, 1:].reshape(-1, len(lower))  # (nodes, controls): their places among the unknowns
    u = transcription.z[controls]
    may_fall = np.where(adjustable, u - lower, 0).clip(min=0)
    may_rise = np.where(adjustable, upper - u, 0).clip(min=0)
    node_limits = np.array([check_limits[_checks_at_nodes(transcription, constraint)] for constraint in priced])

    # Of a floor and a ceiling on one sum, the far one must get no mass, or the two would only cancel.
    scales = transcription.limit_scales(expansion.replay.constraint_scales)
    relative_slacks = slacks[node_limits] / scales[node_limits]
    may_bind = relative_slacks <= np.maximum(relative_slacks.min(axis=0), EXPANDING.near)

    for _ in range(APPROXIMATING.density_rounds):
        for constraint, rows, binds in zip(priced, node_limits, may_bind, strict=True):
            normals = linearisation.others_by_unknown[rows[:, None], controls].toarray()
            slopes = linearisation.gradient(linearisation.adjoint(limit_multipliers))[controls - transcription.x.size]
            slopes_without_constraint = slopes - limit_multipliers[rows, None] * normals
            masses = _best_masses(slopes_without_constraint, normals, slacks[rows], may_fall, may_rise)
            limit_multipliers[check_limits[checks.constraints == constraint]] = 0
            limit_multipliers[rows] = np.where(binds, masses, 0)
    return Lagrangian(transcription, transcription.z, linearisation.adjoint(limit_multipliers))


def _checks_at_nodes(transcription: Transcription, constraint: int) -> np.ndarray:
    """For each node, the check of this path constraint that is there."""
    checks = transcription.discretisation.checks
    candidates = np.flatnonzero((checks.constraints == constraint) & ~checks.after)
    candidates = candidates[np.argsort(checks.times[candidates])]
    just_before_nodes = transcription.mesh.times[:, 1:].ravel() - transcription.definition.schedule.slack
    following = np.searchsorted(checks.times[candidates], just_before_nodes)
    return np.asarray(candidates[following.clip(max=len(candidates) - 1)])


def _best_masses(
    slopes: np.ndarray, normals: np.ndarray, slacks: np.ndarray, may_fall: np.ndarray, may_rise: np.ndarray
) -> np.ndarray:
    """By node, the mass m ≥ 0 that leaves the least to be gained. All but the `slacks` are (nodes, controls).

    What is left is Σ |slope + m normal| × (how far the control may go downhill) + m × slack. That is piecewise linear
    in m, so its least is at 0 or where one of the slopes changes sign.
    """
    sign_changes = np.nan_to_num(-slopes / normals, posinf=0).clip(min=0)
    candidates = np.pad(sign_changes, ((0, 0), (1, 0)))  # (nodes, candidates), of which the first is 0
    new_slopes = slopes[:, None] + candidates[..., None] * normals[:, None]
    distances = np.where(new_slopes > 0, may_fall[:, None], may_rise[:, None])
    gains = (np.abs(new_slopes) * distances).sum(axis=2) + candidates * slacks[:, None]
    best = gains.argmin(axis=1)
    return np.asarray(candidates[np.arange(len(best)), best])
