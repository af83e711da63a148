"""A shared limit: a supply that many controls share at every instant.

They have freedom enough to exceed it between any checks, and more checks than coefficients leave IPOPT crawling among
rows that all but repeat each other. So a program keeps such a limit at its nodes only, as it does an equality. The
controls act on it at once, so its policy can be projected on to the limit afterwards. An error in the program's states
then adds only its square to the cost.

The projection repeats three steps, until the states have settled:

1. At each point, take Newton's step in the controls on to the limits that bind.
2. Draw the controls back in each interval where a limit is still exceeded between the points.
3. Simulate. The states respond, which moves the limits again.
"""

from __future__ import annotations

import numpy as np

from ...collocation._checks import Checks, Multipliers, at_points, densely
from ...collocation._discretisation import Discretisation
from ...collocation._mesh import Mesh
from ...collocation._motion import motion
from ...collocation._spline import pointwise_controls
from ...collocation._transcription import Transcription
from ...modeling._definition import Definition
from ...modeling._structure import structure
from ...simulation._audit import Breach, audit
from ...simulation._piecewise import Piecewise
from ...simulation.single._integrate import integrate
from ...verification._replay import Policy, Standard, course_of
from .._settings import SHARING
from ..programs._layout import Iterate, shared_limits


def projected_controls(definition: Definition, iterate: Iterate, controls: Piecewise, standard: Standard) -> Piecewise:
    """`controls`, on each shared limit wherever that binds, and within it elsewhere."""
    shared = shared_limits(definition)
    if not shared.any():
        return controls
    p = iterate.course.p
    layout = iterate.layout
    path = structure(definition).kinds["path"]
    mesh = Mesh(layout.mesh.edges, SHARING.degree)
    no_switches = motion(definition, mesh, np.zeros(0))
    discretisation = Discretisation(mesh, no_switches, Checks(), layout.imposed)
    transcription = Transcription(definition, discretisation, iterate.course._replace(controls=controls))
    binding = binding_shared_limits(definition, iterate)[layout.pieces.containing(mesh.middles)]
    projector = _Projector(transcription, binding)

    on_limits = transcription.z.copy()
    ceilings = np.zeros(binding.shape)
    for _ in range(SHARING.max_rounds):
        on_limits[transcription.u] = projector.newton_step(on_limits)
        within_limits = on_limits.copy()
        within_limits[transcription.u] = projector.drawn_back(on_limits, ceilings)
        controls = mesh.curve(within_limits[transcription.u], definition.bounds(p))
        expected_excess = transcription.excess(within_limits)

        run = integrate(definition, p, controls, standard.rtol, mesh.edges, standard.deadline)
        states = mesh.sample(course_of(definition, Policy(p, controls), run).states)
        on_limits[transcription.x] = states
        within_limits[transcription.x] = states
        excess = transcription.excess(within_limits)

        breaches = audit(definition, p, run.states, controls)
        worst = worst_excess(definition, breaches, run.states.edges, mesh)
        allowed = standard.feasibility * np.array([breach.scale for breach in breaches])[path]
        has_settled = np.abs(excess - expected_excess) < SHARING.settled_change * allowed
        is_kept = worst < allowed
        if has_settled[..., shared].all() and is_kept[:, shared].all():
            break
        # The polynomial through the excess misses a little of it.
        unseen = (worst - densely(mesh, excess).max(axis=1)).clip(min=0)
        ceilings = allowed / 2 - unseen
    return controls


class _Projector:
    """The first two steps of the projection. `binding` is by interval of `transcription` and path constraint.

    The normals of the limits, and the arrays made of them, are (intervals, points, path constraints, controls).
    """

    def __init__(self, transcription: Transcription, binding: np.ndarray) -> None:
        definition = transcription.definition
        p = transcription.guess.p
        self._transcription = transcription
        self._binding = binding[:, None, :, None]
        self._lower, self._upper = definition.bounds(p)
        self._control_sizes = np.abs(transcription.z[transcription.u]).max(axis=(0, 1))
        self._adjustable = shared_limits(definition)[:, None] & pointwise_controls(definition, p)

    def newton_step(self, z: np.ndarray) -> np.ndarray:
        """The controls after Newton's step on to each limit that binds.

        A control's share of the step fades as it nears a bound, so that its curve stays smooth. It does not quite
        vanish at the bound that loads the limit, where that control may be the only one in use.
        """
        transcription = self._transcription
        u = z[transcription.u]
        normals = transcription.normals(z) * self._adjustable * self._binding
        loading_signs = np.sign(normals.mean(axis=1, keepdims=True))
        room_to_relieve = self._room(u[:, :, None], -loading_signs)
        room_to_load = self._room(u[:, :, None], loading_signs)
        room_to_load += SHARING.room_on_bound * room_to_load.mean(axis=1, keepdims=True)
        directions = loading_signs / (1 / room_to_relieve + 1 / room_to_load)

        jacobian = normals @ directions.swapaxes(2, 3)
        lengths = np.linalg.pinv(jacobian) @ transcription.excess(z)[..., None]
        step = (directions * lengths).sum(axis=2)
        return np.clip(u - step, self._lower, self._upper)

    def drawn_back(self, z: np.ndarray, ceilings: np.ndarray) -> np.ndarray:
        """The controls, drawn towards their bounds throughout each interval in which an excess passes its ceiling."""
        transcription = self._transcription
        mesh = transcription.mesh
        u = z[transcription.u]
        normals = transcription.normals(z) * self._adjustable
        overshoot = densely(mesh, transcription.excess(z)) - ceilings[:, None]
        is_broken = overshoot.max(axis=1, keepdims=True) > 0

        loading_signs = np.sign(normals.mean(axis=1, keepdims=True))
        relieving_signs = -np.sign((loading_signs * is_broken[..., None]).sum(axis=2))
        to_bounds = relieving_signs * self._room(u, relieving_signs)
        relief = densely(mesh, -(normals @ to_bounds[..., None])[..., 0])
        needed_shares = np.where(relief > 0, overshoot / relief, 0)
        shares = needed_shares.max(axis=(1, 2)).clip(0, 1)
        return np.asarray(u + shares[:, None, None] * to_bounds)

    def _room(self, u: np.ndarray, signs: np.ndarray) -> np.ndarray:
        """How far each control can go the way of its sign, up to its own size."""
        to_bound = np.where(signs > 0, self._upper - u, u - self._lower)
        return np.where(signs != 0, to_bound.clip(0, self._control_sizes), 0)


def worst_excess(definition: Definition, breaches: list[Breach], edges: np.ndarray, mesh: Mesh) -> np.ndarray:
    """By interval of `mesh` and path constraint, from an audit of the segments between `edges`."""
    path = structure(definition).kinds["path"]
    by_segment = np.array([breaches[constraint].by_segment for constraint in path]).T
    first_segments = Mesh(edges, degree=1).nearest_edge(mesh.edges[:-1])
    return np.maximum.reduceat(by_segment, first_segments)


def _checked_points(mesh: Mesh, shared: np.ndarray) -> np.ndarray:
    """By point and path constraint: whether a shared limit is checked there."""
    is_node = mesh.weights > 0
    return np.asarray(is_node[..., None] & shared)


def _node_multipliers(definition: Definition, iterate: Iterate) -> np.ndarray:
    """Of the shared limits: (pieces, nodes, path constraints)."""
    pieces = iterate.layout.pieces
    checked = _checked_points(pieces, shared_limits(definition))
    by_point = np.zeros(checked.shape)
    by_point[checked] = iterate.multipliers.masses_at(definition, at_points(pieces, checked))
    return by_point[:, 1:]


def binding_shared_limits(definition: Definition, iterate: Iterate) -> np.ndarray:
    """By piece and path constraint: whether it is a shared limit that has a multiplier at every node."""
    shared = shared_limits(definition)
    if not shared.any():
        return np.zeros((len(iterate.layout.pieces), len(shared)), dtype=bool)
    return np.asarray(_node_multipliers(definition, iterate).min(axis=1) > 0)


def transferred_multipliers(definition: Definition, iterate: Iterate, pieces: Mesh) -> Multipliers:
    """The iterate's, with those of each shared limit spread over the nodes of other `pieces` as a density in time."""
    shared = shared_limits(definition)
    multipliers = iterate.multipliers
    if not shared.any():
        return multipliers
    old = iterate.layout.pieces
    at_old_nodes = _node_multipliers(definition, iterate) / old.weights[:, 1:, None]
    density = old.curve(old.scheme.from_nodes @ at_old_nodes)
    checked = _checked_points(pieces, shared)
    masses = (pieces.sample(density) * pieces.weights[..., None]).clip(min=0)[checked]

    of_others = ~shared[multipliers.checks.constraints]
    checks = multipliers.checks.only(of_others).joined(at_points(pieces, checked))
    return Multipliers(multipliers.prices, checks, np.append(multipliers.masses[of_others], masses))
