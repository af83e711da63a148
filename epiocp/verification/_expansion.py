"""The problem as written, transcribed along a replay on a mesh finer than the policy's own.

The states are the replay's, so nothing is solved here. The transcription only gives the derivatives.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..collocation._arcs import Arc, arcs, jumps, switches
from ..collocation._checks import Checks, Multipliers, around_summits, at_points, densely, independent_points
from ..collocation._mesh import LAYERS, Mesh
from ..collocation._motion import motion
from ..collocation._spline import gradual_controls, pointwise_controls
from ..collocation._transcription import Discretisation, Transcription, absent_states
from ..modeling._structure import structure
from ..sensitivity._lagrangian import Lagrangian, at_guess, with_lifts
from ..sensitivity._linearisation import Linearisation
from ..simulation._delays import with_cuts
from ..simulation._piecewise import missing
from ._hamiltonian import regular_controls
from ._replay import Replay
from ._settings import EXPANDING, REPLAYING


@dataclass(frozen=True, eq=False)
class Expansion:
    """A control may change by a polynomial on each of the `pieces`.

    `separable` marks the controls for which the gap in H says all that a brief change could gain.

    It is `resolved` if the mesh could follow the costates.
    """

    replay: Replay
    lagrangian: Lagrangian
    pieces: Mesh
    separable: np.ndarray
    resolved: bool

    @property
    def transcription(self) -> Transcription:
        return self.lagrangian.transcription

    @property
    def mesh(self) -> Mesh:
        return self.transcription.mesh


def halved(replay: Replay) -> Mesh:
    """The policy's own pieces, halved at least.

    They close in on each end of the horizon, on each jump that cannot move, and on each end of a ramp that lies on a
    break. A brief arc may be missing there.
    """
    definition = replay.definition
    (p, controls) = replay.policy
    mesh = Mesh(definition.schedule.merged(np.append(controls.edges, controls.kinks()), p[-1]), EXPANDING.degree)
    parts = np.ceil(EXPANDING.fewest_intervals * mesh.widths / mesh.widths.sum())
    mesh = mesh.split(parts.astype(int).clip(min=2))
    pointwise = pointwise_controls(definition, p)
    u = mesh.sample(controls)
    on_breaks = np.isin(mesh.edges[1:-1], definition.schedule.breaks)
    jumping = jumps(u)[:, pointwise].any(axis=1) & (on_breaks | bool(definition.delayed_inputs))
    turning = switches(arcs(definition, mesh, u, definition.bounds(p)), u)[:, gradual_controls(definition)]
    closed = np.pad(jumping | (turning.any(axis=1) & on_breaks), 1, constant_values=pointwise.any())
    return _with_cuts(replay, mesh, np.append(mesh.at(LAYERS)[closed[:-1]], mesh.at(1 - LAYERS)[closed[1:]]))


def _around_touches(replay: Replay, claim: Multipliers, pieces: Mesh) -> np.ndarray:
    """Cuts that close in on each instant at which a limit has a price, while the controls in it rest on their bounds.

    One of those may be able to give way for just that instant, at next to no cost.
    """
    definition = replay.definition
    p, controls = replay.policy
    form = structure(definition)
    checks = claim.checks
    contained = form.path_controls[checks.constraints] & pointwise_controls(definition, p)
    worth = claim.masses * replay.constraint_scales[form.kinds["path"][checks.constraints]]
    priced = contained.any(axis=1) & (worth > replay.standard.tol * replay.scale)
    if not priced.any():
        return np.zeros(0)
    free = arcs(definition, pieces, pieces.sample(controls), definition.bounds(p)) == Arc.FREE
    owners = pieces.containing(checks.inside(definition))
    touching = np.flatnonzero(priced & ~(contained & free[owners]).any(axis=1))
    dearest_first = touching[np.argsort(-worth[touching])]
    chosen = dearest_first[np.unique(owners[dearest_first], return_index=True)[1]]
    own = owners[chosen, None]
    cuts = checks.times[chosen, None] + pieces.widths[own] * np.append(-LAYERS, LAYERS)
    return np.asarray(cuts[(pieces.edges[own] < cuts) & (cuts < pieces.edges[own + 1])])


def _with_cuts(replay: Replay, mesh: Mesh, cuts: np.ndarray) -> Mesh:
    return Mesh(with_cuts(mesh.edges, cuts, replay.definition.schedule.slack), mesh.degree)


def _plain(replay: Replay, mesh: Mesh, claim: Multipliers) -> Transcription:
    """With no moving switch and no lift, and with only the claim's checks."""
    definition = replay.definition
    imposed = np.ones(len(definition.constraints), dtype=bool)
    absent = absent_states(definition, replay.policy.p)
    choices = Discretisation(mesh, motion(definition, mesh, np.zeros(0)), claim.checks, imposed, absent)
    return Transcription(definition, choices, replay.course)


def rough_intervals(lagrangian: Lagrangian) -> np.ndarray:
    """Those on which the costates are no polynomial: their two forms disagree at its end.

    Each costate counts by its state's size. One that jumps at a path constraint's multiplier is not rough.
    """
    transcription = lagrangian.transcription
    sizes = np.abs(lagrangian.z[transcription.x]).max(axis=1)
    errors = (np.abs(lagrangian.costates[:, -1] - lagrangian.node_costates[:, -1]) * sizes).sum(axis=1)
    worth = (np.abs(lagrangian.costates).max(axis=1) * sizes).sum(axis=1)
    rough = ~(errors <= EXPANDING.costate_error * np.maximum(worth, EXPANDING.costate_error * worth.max()))
    definition = transcription.definition
    mesh = transcription.mesh
    # A constraint on the past acts on every interval that its own interval reads.
    checked = np.unique(transcription.check_intervals)
    for lag in {0.0, *(link.lag for link in definition.delayed_inputs)}:
        spread = mesh.widths[checked] / 2 if lag else 0
        firsts = mesh.containing(mesh.middles[checked] - lag - spread)
        lasts = mesh.containing(mesh.middles[checked] - lag + spread)
        for first, last in zip(firsts, lasts, strict=True):
            rough[first : last + 1] = False
    return rough & (mesh.widths * LAYERS[-1] > 4 * definition.schedule.slack)


def _worth(replay: Replay, claim: Multipliers) -> float:
    """By how much the prices of the path constraints magnify a relative error in those, as one in the cost."""
    path = structure(replay.definition).kinds["path"]
    return max(float(np.abs(claim.prices[path]) @ replay.constraint_scales[path]) / replay.scale, 1)


def state_cuts(replay: Replay, claim: Multipliers, plain: Transcription) -> np.ndarray:
    """Those that make the states polynomials: roughly everywhere, and to a share of `tol` near a path constraint."""
    mesh = plain.mesh
    x = plain.z[plain.x]
    errors = np.abs(mesh.curve(x)(mesh.middles) - plain.guess.states(mesh.middles))
    largest = np.abs(x).max(axis=(0, 1)) + np.finfo(float).tiny
    allowed = EXPANDING.state_error * np.maximum(np.abs(x).max(axis=1), EXPANDING.state_error * largest)
    scales = replay.constraint_scales[structure(replay.definition).kinds["path"]]
    near = (densely(mesh, plain.excess(plain.z)) > -EXPANDING.near * scales).any(axis=(1, 2))
    share = REPLAYING.inexact * max(replay.standard.tol, REPLAYING.best_interpolation)
    allowed[near] = share * largest / _worth(replay, claim)
    parts = np.ceil((errors / allowed).max(axis=1) ** (1 / (mesh.degree + 1)))
    return missing(mesh.split(parts.astype(int).clip(min=1)).edges, mesh.edges)


def _resolving(replay: Replay, claim: Multipliers, pieces: Mesh) -> tuple[Lagrangian, Linearisation, Mesh, bool]:
    """On a mesh that follows the states, their corners and the costates. Where a costate is fast the pieces are too."""
    plain = _plain(replay, _with_cuts(replay, pieces, replay.run.states.edges), claim)
    if len(cuts := np.append(plain.crossing_cuts(plain.z), state_cuts(replay, claim, plain))):
        plain = _plain(replay, _with_cuts(replay, plain.mesh, cuts), claim)
    lagrangian, linearisation = at_guess(plain, plain.pack(claim))
    for _ in range(EXPANDING.costate_rounds):
        rough = rough_intervals(lagrangian)
        if not rough.any():
            return lagrangian, linearisation, pieces, True
        layers = plain.mesh.at(np.append(1 / 2, 1 - LAYERS))[rough]  # a costate's fast transient is at the end
        mesh = _with_cuts(replay, plain.mesh, layers)
        pieces = _with_cuts(replay, pieces, mesh.edges[mesh.nearest_edge(layers)])
        plain = _plain(replay, mesh, claim)
        lagrangian, linearisation = at_guess(plain, plain.pack(claim))
    return lagrangian, linearisation, pieces, False


def _all_checks(replay: Replay, claim: Multipliers, plain: Transcription) -> Checks:
    """The claim's, every point, and enough around each summit that a step gains nothing by slipping between them."""
    definition = replay.definition
    mesh = plain.mesh
    path = structure(definition).kinds["path"]
    scales = replay.constraint_scales[path]
    allowed = replay.standard.rtol * scales / _worth(replay, claim)
    summits = around_summits(mesh, plain.excess(plain.z), EXPANDING.binding * scales, allowed)
    return claim.checks.joined(at_points(mesh, independent_points(definition, mesh)), summits).distinct(definition)


def expand(replay: Replay, claim: Multipliers) -> tuple[Expansion, Linearisation]:
    """And its derivatives, which are too large to keep. Raises `SingularEquations` if they are not finite."""
    definition = replay.definition
    p = replay.policy.p
    pieces = halved(replay)
    pieces = _with_cuts(replay, pieces, _around_touches(replay, claim, pieces))
    lagrangian, linearisation, pieces, resolved = _resolving(replay, claim, pieces)
    plain = lagrangian.transcription
    room = -np.array([breach.relative for breach in replay.breaches])[structure(definition).kinds["path"]]
    regular = regular_controls(lagrangian, replay.scale)
    separable = regular & ~((room < EXPANDING.binding).any() | lagrangian.rests_on_a_corner)

    # Every other control may move its switches.
    u = pieces.sample(replay.policy.controls)
    lower, upper = definition.bounds(p)
    switching = (lower < upper) & ~regular & (pointwise_controls(definition, p) | ~definition.held)
    found = switches(arcs(definition, pieces, u, (lower, upper)), u)[:, switching].any(axis=1)
    times = pieces.edges[1:-1][found]
    if not (len(times) or plain.kernels.corner_count or (room < 1).any()):
        return Expansion(replay, lagrangian, pieces, separable, resolved), linearisation

    moving = motion(definition, plain.mesh, times)
    choices = replace(plain.choices, motion=moving, checks=_all_checks(replay, claim, plain))
    whole, limits = with_lifts(lagrangian, choices, claim, EXPANDING.trust)
    lagrangian, linearisation = at_guess(whole, limits, like=None if (whole.lifts >= 0).any() else linearisation)
    return Expansion(replay, lagrangian, pieces, separable, resolved), linearisation
