"""A supply that many controls share at every instant.

They have freedom enough to pass it between any checks, and more checks than coefficients leave IPOPT crawling among
rows that all but repeat each other. So a program keeps such a limit at its nodes only, as it does an equality. The
controls act on it at once, so its policy can be put back on the limit afterwards. What the program's states are out
by then costs only its square.
"""

from __future__ import annotations

import numpy as np

from ...collocation._checks import Checks, Multipliers, at_points, densely
from ...collocation._mesh import Mesh
from ...collocation._motion import motion
from ...collocation._spline import pointwise_controls
from ...collocation._transcription import Discretisation, Transcription
from ...modeling._definition import Definition
from ...modeling._structure import structure
from ...simulation._audit import Breach, audit
from ...simulation._piecewise import Piecewise
from ...simulation.single._integrate import integrate
from ...verification._replay import Policy, Standard, course_of
from ...verification._verdict import Evidence
from .._settings import SHARING
from ..programs._layout import Iterate, shared_limits


def _nodes(mesh: Mesh, shared: np.ndarray) -> np.ndarray:
    """By point and path constraint, where a shared limit is checked."""
    return np.asarray((mesh.weights > 0)[..., None] & shared)


def _masses(definition: Definition, iterate: Iterate) -> np.ndarray:
    """Of the shared limits, by point of the iterate's pieces and path constraint."""
    pieces = iterate.layout.pieces
    nodes = _nodes(pieces, shared_limits(definition))
    masses = np.zeros(nodes.shape)
    masses[nodes] = iterate.multipliers.masses_at(definition, at_points(pieces, nodes))
    return masses


def binding(definition: Definition, iterate: Iterate) -> np.ndarray:
    """By piece and path constraint: whether it is a shared limit that has a price at every node."""
    return np.asarray(_masses(definition, iterate)[:, 1:].min(axis=1) > 0)


def respread(definition: Definition, iterate: Iterate, pieces: Mesh) -> Multipliers:
    """The multipliers, with those of each shared limit spread over the nodes of other `pieces` as a density."""
    shared = shared_limits(definition)
    multipliers = iterate.multipliers
    if not shared.any():
        return multipliers
    old = iterate.layout.pieces
    densities = old.curve(old.scheme.from_nodes @ (_masses(definition, iterate)[:, 1:] / old.weights[:, 1:, None]))
    nodes = _nodes(pieces, shared)
    masses = (pieces.sample(densities) * pieces.weights[..., None]).clip(min=0)[nodes]
    others = ~shared[multipliers.checks.constraints]
    checks = multipliers.checks.only(others).joined(at_points(pieces, nodes))
    return Multipliers(multipliers.prices, checks, np.append(multipliers.masses[others], masses))


def disputed(evidence: Evidence, pieces: Mesh) -> np.ndarray:
    """By piece, its share of the difference between the verdict's multipliers and the program's.

    The price of a supply jumps where one control is sated and the next takes over. A mesh that blurs that jump puts
    every earlier slope out, so the verdict finds its gains far from their cause.
    """
    expansion = evidence.expansion
    transcription = expansion.transcription
    scales = transcription.limit_scales(expansion.replay.constraint_scales)
    differences = (evidence.step.lagrangian.limits - expansion.lagrangian.limits) * scales
    owners = pieces.containing(expansion.mesh.middles)[transcription.check_intervals]
    by_piece = np.abs(np.bincount(owners, differences[transcription.check_rows - transcription.x.size], len(pieces)))
    return np.asarray(by_piece / (by_piece.sum() or 1))


def worst_excess(definition: Definition, breaches: list[Breach], edges: np.ndarray, mesh: Mesh) -> np.ndarray:
    """By interval and path constraint, from an audit of the segments between `edges`."""
    by_segment = np.array([breaches[index].by_segment for index in structure(definition).kinds["path"]])
    return np.maximum.reduceat(by_segment.T, Mesh(edges, 1).nearest_edge(mesh.edges[:-1]))


class _Mender:
    """`transcription` is on a mesh of a high degree, and `along` says which limits bind in each of its intervals.

    Arrays are by point, then by limit, then by control.
    """

    def __init__(self, transcription: Transcription, along: np.ndarray) -> None:
        definition = transcription.definition
        p = transcription.guess.p
        self._transcription = transcription
        self._along = along[:, None, :, None]
        self._lower, self._upper = definition.bounds(p)
        self._sizes = np.abs(transcription.z[transcription.u]).max(axis=(0, 1))
        self._adjustable = shared_limits(definition)[:, None] & pointwise_controls(definition, p)

    def _room(self, u: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """How far each control can go the way of its sign."""
        return np.where(signs > 0, self._upper - u, u - self._lower).clip(0, self._sizes) * (signs != 0)

    def on_to_the_limits(self, z: np.ndarray) -> np.ndarray:
        """The controls after Newton's step on to each limit that binds.

        A control's share fades as it nears a bound, so that its curve stays smooth. It does not quite vanish at the
        bound that loads the limit, where that control may be the only one in use.
        """
        transcription = self._transcription
        u = z[transcription.u]
        normals = transcription.normals(z) * self._adjustable * self._along
        signs = np.sign(normals.mean(axis=1, keepdims=True))
        relieving = self._room(u[:, :, None], -signs)
        loading = self._room(u[:, :, None], signs)
        loading += SHARING.slack_share * loading.mean(axis=1, keepdims=True)
        ways = signs / (1 / relieving + 1 / loading)
        steps = np.linalg.pinv(normals @ ways.swapaxes(2, 3)) @ transcription.excess(z)[..., None]
        return np.clip(u - (ways * steps).sum(axis=2), self._lower, self._upper)

    def held_back(self, z: np.ndarray, ceilings: np.ndarray) -> np.ndarray:
        """The controls, drawn towards their bounds throughout each interval in which an excess passes its ceiling."""
        transcription = self._transcription
        mesh = transcription.mesh
        u = z[transcription.u]
        normals = transcription.normals(z) * self._adjustable
        over = densely(mesh, transcription.excess(z)) - ceilings[:, None]
        broken = over.max(axis=1, keepdims=True) > 0
        signs = -np.sign((np.sign(normals.mean(axis=1, keepdims=True)) * broken[..., None]).sum(axis=2))
        way = signs * self._room(u, signs)
        relief = densely(mesh, -(normals @ way[..., None])[..., 0])
        shares = np.where(relief > 0, over / relief, 0).max(axis=(1, 2)).clip(0, 1)
        return np.asarray(u + shares[:, None, None] * way)


def mended(definition: Definition, iterate: Iterate, controls: Piecewise, standard: Standard) -> Piecewise:
    """`controls`, on each shared limit wherever that binds, and within it elsewhere.

    The states respond to each mending, which moves the limit again. So it is repeated until they have settled.
    """
    shared = shared_limits(definition)
    if not shared.any():
        return controls
    p = iterate.course.p
    layout = iterate.layout
    mesh = Mesh(layout.mesh.edges, SHARING.degree)
    choices = Discretisation(mesh, motion(definition, mesh, np.zeros(0)), Checks(), layout.imposed)
    transcription = Transcription(definition, choices, iterate.course._replace(controls=controls))
    along = binding(definition, iterate)[layout.pieces.containing(mesh.middles)]
    mender = _Mender(transcription, along)

    z = transcription.z.copy()
    ceilings = np.zeros(along.shape)
    for _ in range(SHARING.rounds):
        z[transcription.u] = mender.on_to_the_limits(z)
        kept = z.copy()
        kept[transcription.u] = mender.held_back(z, ceilings)
        controls = mesh.curve(kept[transcription.u], definition.bounds(p))
        expected = transcription.excess(kept)

        run = integrate(definition, p, controls, standard.rtol, mesh.edges, standard.deadline)
        z[transcription.x] = kept[transcription.x] = mesh.sample(course_of(definition, Policy(p, controls), run).states)
        breaches = audit(definition, p, run.states, controls)
        scales = np.array([breach.scale for breach in breaches])[structure(definition).kinds["path"]]
        excess = transcription.excess(kept)
        worst = worst_excess(definition, breaches, run.states.edges, mesh)
        allowed = standard.feasibility * scales
        settled = np.abs(excess - expected) < SHARING.settled * allowed
        if settled[..., shared].all() and (worst < allowed)[:, shared].all():
            break
        # The polynomial through the excess misses a little of it.
        ceilings = allowed / 2 - (worst - densely(mesh, excess).max(axis=1)).clip(min=0)
    return controls
