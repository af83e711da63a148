"""Where the expansion around a policy cuts time.

Its pieces, on which the controls may change, are cut wherever a brief arc may be missing. Its mesh has their edges, and
is cut further until the states and the costates are polynomials on it.
"""

from __future__ import annotations

import numpy as np

from ..collocation._arcs import Arc, arcs, jumps, switching_edges
from ..collocation._checks import Multipliers, densely
from ..collocation._delays import intervals_read, switches_can_move
from ..collocation._mesh import LAYERS, Mesh
from ..collocation._spline import gradual_controls, pointwise_controls
from ..collocation._transcription import Transcription
from ..modeling._structure import structure
from ..sensitivity._lagrangian import Lagrangian
from ..simulation._delays import with_cuts
from ..simulation._piecewise import missing
from ._replay import Replay, smooth_edges
from ._settings import EXPANDING, REPLAYING


def cut(replay: Replay, mesh: Mesh, times: np.ndarray) -> Mesh:
    """The mesh with further edges at those `times` that are distinct from its own."""
    return Mesh(with_cuts(mesh.edges, times, replay.definition.schedule.slack), mesh.degree)


def finer_pieces(replay: Replay) -> Mesh:
    """The policy's own pieces, halved at least, and graded towards the edges beside which an arc may be missing."""
    policy_pieces = Mesh(smooth_edges(replay.definition, replay.policy), EXPANDING.degree)
    parts = np.ceil(EXPANDING.fewest_intervals * policy_pieces.widths / policy_pieces.widths.sum())
    pieces = policy_pieces.split(parts.astype(int).clip(min=2))

    graded = _edges_that_may_hide_an_arc(replay, pieces)
    after_edges = pieces.at(LAYERS)[graded[:-1]]
    before_edges = pieces.at(1 - LAYERS)[graded[1:]]
    return cut(replay, pieces, np.append(after_edges, before_edges))


def _edges_that_may_hide_an_arc(replay: Replay, pieces: Mesh) -> np.ndarray:
    """By edge: each end of the horizon, each jump that cannot move, and each end of a ramp that lies on a break."""
    definition = replay.definition
    p, controls = replay.policy
    u = pieces.sample(controls)
    pointwise = pointwise_controls(definition, p)
    on_a_break = np.isin(pieces.edges[1:-1], definition.schedule.breaks)

    jumping = jumps(u)[:, pointwise].any(axis=1)
    fixed_jumps = jumping & on_a_break if switches_can_move(definition) else jumping
    switching = switching_edges(definition, pieces, u, definition.bounds(p))
    fixed_ends_of_ramps = switching[:, gradual_controls(definition)].any(axis=1) & on_a_break
    return np.pad(fixed_jumps | fixed_ends_of_ramps, 1, constant_values=pointwise.any())


def cuts_around_touches(replay: Replay, estimate: Multipliers, pieces: Mesh) -> np.ndarray:
    """Cuts that close in on each instant at which a limit has a price, while the controls in it rest on their bounds.

    One of those may be able to give way for just that instant, at next to no cost.
    """
    definition = replay.definition
    p, controls = replay.policy
    checks = estimate.checks
    contained = structure(definition).path_controls[checks.constraints] & pointwise_controls(definition, p)
    mass_costs = replay.mass_costs(checks, estimate.masses)
    priced = contained.any(axis=1) & (mass_costs > replay.cost_tolerance)
    if not priced.any():
        return np.zeros(0)

    off_bounds = arcs(definition, pieces, pieces.sample(controls), definition.bounds(p)) == Arc.FREE
    piece_of_check = pieces.containing(checks.inside(definition))
    has_a_free_control = (contained & off_bounds[piece_of_check]).any(axis=1)
    touches = np.flatnonzero(priced & ~has_a_free_control)

    # Each piece is cut around its dearest touch only.
    dearest_first = touches[np.argsort(-mass_costs[touches])]
    _, first_in_piece = np.unique(piece_of_check[dearest_first], return_index=True)
    chosen = dearest_first[first_in_piece]
    piece = piece_of_check[chosen, None]
    cuts = checks.times[chosen, None] + pieces.widths[piece] * np.append(-LAYERS, LAYERS)
    within_piece = (pieces.edges[piece] < cuts) & (cuts < pieces.edges[piece + 1])
    return np.asarray(cuts[within_piece])


def path_magnification(replay: Replay, estimate: Multipliers) -> float:
    """The relative error in the cost for a unit of relative error in the path constraints. At least 1."""
    prices = estimate.prices[structure(replay.definition).kinds["path"]]
    return max(float(np.abs(prices) @ replay.path_scales) / replay.scale, 1)


def state_cuts(replay: Replay, estimate: Multipliers, transcription: Transcription) -> np.ndarray:
    """Cuts that make the states polynomials: roughly everywhere, and to a share of `tol` near a path constraint."""
    mesh = transcription.mesh
    x = transcription.z[transcription.x]
    errors = np.abs(mesh.curve(x)(mesh.middles) - transcription.guess.states(mesh.middles))  # by interval and state

    largest = np.abs(x).max(axis=(0, 1)) + np.finfo(float).tiny
    local_sizes = np.maximum(np.abs(x).max(axis=1), EXPANDING.state_error * largest)
    allowed = EXPANDING.state_error * local_sizes

    excess = densely(mesh, transcription.excess(transcription.z))
    near_a_limit = (excess > -EXPANDING.near * replay.path_scales).any(axis=(1, 2))
    share = REPLAYING.allowed_error * max(replay.standard.tol, REPLAYING.best_interpolation)
    allowed[near_a_limit] = share * largest / path_magnification(replay, estimate)

    # The error of interpolation falls as the width to the power degree + 1.
    parts = np.ceil((errors / allowed).max(axis=1) ** (1 / (mesh.degree + 1)))
    return missing(mesh.split(parts.astype(int).clip(min=1)).edges, mesh.edges)


def rough_intervals(lagrangian: Lagrangian) -> np.ndarray:
    """By interval: whether the costates are no polynomial on it.

    Then those that the multipliers give disagree, at its end, with those that are integrated from its start.
    Each costate counts by its state's size. An interval that is too short to cut is not rough.
    """
    transcription = lagrangian.transcription
    definition = transcription.definition
    mesh = transcription.mesh
    state_sizes = np.abs(lagrangian.z[transcription.x]).max(axis=1)
    disagreements = np.abs(lagrangian.costates[:, -1] - lagrangian.node_costates[:, -1])
    errors = (disagreements * state_sizes).sum(axis=1)
    sizes = (np.abs(lagrangian.costates).max(axis=1) * state_sizes).sum(axis=1)
    smooth = errors <= EXPANDING.costate_error * np.maximum(sizes, EXPANDING.costate_error * sizes.max())

    # A check's mass makes the costates jump in every interval that it reads, and no cut would mend that.
    jumping = intervals_read(definition, mesh, np.unique(transcription.check_intervals))
    can_be_cut = mesh.widths * LAYERS[-1] > EXPANDING.shortest_layer * definition.schedule.slack
    return np.asarray(~smooth & ~jumping & can_be_cut)
