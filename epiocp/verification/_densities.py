"""The multiplier of a limit on a control that may change at any time, as the density that it really is.

A program has it as masses at its checks. Only their first few moments on each piece of the policy mean anything.
Taken as they are, they would give the Lagrangian a curvature that changes sign from one check to the next.

The density also follows from the costates. At each instant, minimising H under the limit is a linear program in the
controls, and the density is its multiplier: Hartl, Sethi and Vickson (1995).
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander

from ..collocation._checks import Multipliers, at_points
from ..collocation._mesh import Mesh
from ..collocation._spline import pointwise_controls
from ..collocation._transcription import Transcription
from ..modeling._structure import structure
from ..sensitivity._lagrangian import Lagrangian
from ..sensitivity._linearisation import Linearisation
from ._expansion import Expansion
from ._settings import EXPANDING


def _legendre(pieces: Mesh, times: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """At each time, the polynomials that are orthonormal on the piece that owns it."""
    widths = pieces.widths[owners]
    degrees = np.arange(EXPANDING.density_degree + 1)
    values = legvander(2 * (times - pieces.middles[owners]) / widths, EXPANDING.density_degree)
    return np.asarray(values * np.sqrt((2 * degrees + 1) / widths[..., None]))


def as_densities(expansion: Expansion, limits: np.ndarray) -> np.ndarray:
    """These multipliers of the limits, with such masses spread over the nodes."""
    transcription = expansion.transcription
    definition = transcription.definition
    p, controls = expansion.replay.policy
    checks = transcription.choices.checks
    rows = transcription.check_rows - transcription.x.size
    mixed = np.asarray(structure(definition).path_controls[:, pointwise_controls(definition, p)].any(axis=1))
    spread = mixed[checks.constraints]
    if not limits[rows[spread]].any():
        return limits

    mesh = expansion.mesh
    pieces = Mesh(controls.edges, 1)
    piece_of = pieces.containing(mesh.middles)
    owners = piece_of[transcription.check_intervals]
    moments = np.zeros((len(pieces), len(mixed), EXPANDING.density_degree + 1))
    np.add.at(moments, (owners, checks.constraints), limits[rows, None] * _legendre(pieces, checks.times, owners))
    densities = _legendre(pieces, mesh.times, piece_of[:, None]) @ moments[piece_of].transpose(0, 2, 1)

    nodes = (mesh.weights > 0)[..., None] & mixed
    masses = (mesh.weights[..., None] * densities)[nodes]
    result = limits.copy()
    result[rows[spread]] = Multipliers(np.zeros(0), at_points(mesh, nodes), masses).masses_at(definition, checks)[
        spread
    ]
    return np.where(transcription.equality, result, result.clip(min=0))


def _least_gap(slopes: np.ndarray, normals: np.ndarray, room: np.ndarray, ways: np.ndarray) -> np.ndarray:
    """By check, the mass m ≥ 0 that leaves the least to be gained: Σ |slope + m normal| × way, plus m × room.

    That is piecewise linear in m, so its least is at 0 or where one of the slopes changes sign. `ways` says how far
    each control can fall, and how far it can rise.
    """
    turning = np.nan_to_num(-slopes / normals, posinf=0).clip(min=0)
    candidates = np.pad(turning, ((0, 0), (1, 0)))
    after = slopes[:, None] + candidates[..., None] * normals[:, None]
    gains = (np.abs(after) * np.where(after > 0, ways[0, :, None], ways[1, :, None])).sum(axis=2)
    best = (gains + candidates * room[:, None]).argmin(axis=1)
    return np.asarray(candidates[np.arange(len(best)), best])


def _checks_at_nodes(transcription: Transcription, constraint: int) -> np.ndarray:
    checks = transcription.choices.checks
    own = np.flatnonzero((checks.constraints == constraint) & ~checks.after)
    own = own[np.argsort(checks.times[own])]
    nodes = transcription.mesh.times[:, 1:].ravel() - transcription.definition.schedule.slack
    return np.asarray(own[np.searchsorted(checks.times[own], nodes).clip(max=len(own) - 1)])


def by_pontryagin(expansion: Expansion, linearisation: Linearisation, room: np.ndarray) -> Lagrangian | None:
    """With the densities that minimising H at each node gives. `room` is by limit.

    It is None unless every path constraint that has a price is a ceiling on bounded controls that change freely,
    and no corner is lifted.
    """
    transcription = expansion.transcription
    definition = transcription.definition
    p = expansion.replay.policy.p
    checks = transcription.choices.checks
    rows = transcription.check_rows - transcription.x.size
    limits = as_densities(expansion, expansion.lagrangian.limits)
    priced = np.unique(checks.constraints[limits[rows] != 0])
    lower, upper = definition.bounds(p)
    free = pointwise_controls(definition, p) & np.isfinite(upper - lower)
    contained = structure(definition).path_controls[priced]
    on_free_controls = contained.any(axis=1).all() and not contained[:, ~free].any()
    if (
        not len(priced)
        or not on_free_controls
        or transcription.equality[rows].any()
        or (transcription.lifts >= 0).any()
    ):
        return None

    places = transcription.u[:, 1:].reshape(-1, len(lower))
    u = transcription.z[places]
    ways = np.where(free, np.array([u - lower, upper - u]), 0).clip(min=0)
    at_nodes = np.array([rows[_checks_at_nodes(transcription, constraint)] for constraint in priced])
    # Of a floor and a ceiling on one sum, the far one must get no mass, or the two would only cancel.
    shares = room[at_nodes] / transcription.limit_scales(expansion.replay.constraint_scales)[at_nodes]
    nearest = shares <= np.maximum(shares.min(axis=0), EXPANDING.near)
    for index in np.tile(np.arange(len(priced)), EXPANDING.density_rounds):
        own = at_nodes[index]
        normals = linearisation.others[own[:, None], places].toarray()
        slopes = linearisation.gradient(linearisation.adjoint(limits))[places - transcription.x.size]
        masses = _least_gap(slopes - limits[own, None] * normals, normals, room[own], ways)
        limits[rows[checks.constraints == priced[index]]] = 0
        limits[own] = masses * nearest[index]
    return Lagrangian(transcription, transcription.z, linearisation.adjoint(limits))
