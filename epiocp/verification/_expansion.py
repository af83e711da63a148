"""The expansion around a policy: the problem, transcribed along its replay on a finer mesh.

The states are the replay's, so nothing is solved here. The transcription only gives the derivatives. It is made in two
stages. The first has only the estimate's checks, and finds a mesh that resolves the states and the costates. The second
adds what else a better policy could use or meet: switches that move, lifted corners, and checks everywhere.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..collocation._arcs import switching_edges
from ..collocation._checks import Checks, Multipliers, around_summits, at_points, independent_points
from ..collocation._discretisation import Discretisation, absent_states
from ..collocation._mesh import LAYERS, Mesh
from ..collocation._motion import motion
from ..collocation._transcription import Transcription
from ..modeling._structure import structure
from ..sensitivity._lagrangian import Lagrangian, at_guess, with_lifts
from ..sensitivity._linearisation import Linearisation
from ._expansion_mesh import cut, cuts_around_touches, finer_pieces, path_magnification, rough_intervals, state_cuts
from ._hamiltonian import regular_controls
from ._replay import Policy, Replay
from ._settings import EXPANDING


@dataclass(frozen=True, eq=False)
class Expansion:
    replay: Replay
    lagrangian: Lagrangian  # with the estimated multipliers of the limits, and the costates that follow from them
    pieces: Mesh  # a control may change by a polynomial on each
    # By control: whether it is regular and nothing binds, so that the gap in H says all that a brief change could gain.
    separable: np.ndarray
    resolved: bool  # whether the mesh could follow the costates

    @property
    def transcription(self) -> Transcription:
        return self.lagrangian.transcription

    @property
    def mesh(self) -> Mesh:
        return self.transcription.mesh

    @property
    def piece_of_interval(self) -> np.ndarray:
        """By interval of the mesh, the piece that it lies in."""
        return self.pieces.containing(self.mesh.middles)

    def policy_after(self, change: np.ndarray) -> Policy:
        """The policy after this change of the transcription's unknowns."""
        transcription = self.transcription
        z = transcription.z + change
        p = transcription.numbers(z)
        mesh = transcription.moved(z[transcription.shifts])
        return Policy(p, mesh.curve(z[transcription.u], transcription.definition.bounds(p)))


@dataclass(frozen=True, eq=False)
class _FirstStage:
    lagrangian: Lagrangian
    linearisation: Linearisation
    pieces: Mesh
    resolved: bool


def expand(replay: Replay, estimate: Multipliers) -> tuple[Expansion, Linearisation]:
    """The expansion, and its derivatives, which are too large to keep in it.

    Raises `SingularEquations` if they are not finite.
    """
    pieces = finer_pieces(replay)
    pieces = cut(replay, pieces, cuts_around_touches(replay, estimate, pieces))
    first = _first_stage(replay, estimate, pieces)

    path = structure(replay.definition).kinds["path"]
    path_slacks = -np.array([breach.relative for breach in replay.breaches])[path]
    regular = regular_controls(first.lagrangian, replay.scale)
    # A path constraint or a corner that binds ties the instants together.
    something_binds = (path_slacks < EXPANDING.binding).any() or first.lagrangian.rests_on_a_corner
    separable = np.zeros_like(regular) if something_binds else regular

    switch_times = _switch_times(replay, first.pieces, regular)
    has_corners = first.lagrangian.transcription.kernels.corner_count > 0
    within_reach_of_a_limit = (path_slacks < 1).any()  # its slack is less than its whole scale
    if len(switch_times) or has_corners or within_reach_of_a_limit:
        lagrangian, linearisation = _second_stage(replay, estimate, first, switch_times)
    else:
        lagrangian = first.lagrangian
        linearisation = first.linearisation
    return Expansion(replay, lagrangian, first.pieces, separable, first.resolved), linearisation


def _first_stage(replay: Replay, estimate: Multipliers, pieces: Mesh) -> _FirstStage:
    """The derivatives on a mesh that follows the states, their corners and the costates.

    Where a costate is fast, the pieces are cut too.
    """
    transcription = _transcribe(replay, estimate, cut(replay, pieces, replay.run.states.edges))
    cuts = np.append(transcription.crossing_cuts(transcription.z), state_cuts(replay, estimate, transcription))
    if len(cuts):
        transcription = _transcribe(replay, estimate, cut(replay, transcription.mesh, cuts))
    lagrangian, linearisation = at_guess(transcription, transcription.pack(estimate))

    for _ in range(EXPANDING.costate_rounds):
        rough = rough_intervals(lagrangian)
        if not rough.any():
            return _FirstStage(lagrangian, linearisation, pieces, resolved=True)
        # The costates run backwards in time, so their fast transients are at the end of an interval.
        layers = transcription.mesh.at(np.append(1 / 2, 1 - LAYERS))[rough]
        mesh = cut(replay, transcription.mesh, layers)
        pieces = cut(replay, pieces, mesh.edges[mesh.nearest_edge(layers)])
        transcription = _transcribe(replay, estimate, mesh)
        lagrangian, linearisation = at_guess(transcription, transcription.pack(estimate))
    return _FirstStage(lagrangian, linearisation, pieces, resolved=False)


def _transcribe(replay: Replay, estimate: Multipliers, mesh: Mesh) -> Transcription:
    """The transcription with no moving switch, no lift, and only the estimate's checks."""
    definition = replay.definition
    discretisation = Discretisation(
        mesh=mesh,
        motion=motion(definition, mesh, switches=np.zeros(0)),
        checks=estimate.checks,
        imposed=np.ones(len(definition.constraints), dtype=bool),
        absent=absent_states(definition, replay.policy.p),
    )
    return Transcription(definition, discretisation, replay.course)


def _switch_times(replay: Replay, pieces: Mesh, regular: np.ndarray) -> np.ndarray:
    """The switches that may move: those of every control that is neither `regular`, held, nor fixed by its bounds."""
    definition = replay.definition
    lower, upper = definition.bounds(replay.policy.p)
    may_move = ~regular & ~definition.held & (lower < upper)
    switching = switching_edges(definition, pieces, pieces.sample(replay.policy.controls), (lower, upper))
    return np.asarray(pieces.edges[1:-1][switching[:, may_move].any(axis=1)])


def _second_stage(
    replay: Replay, estimate: Multipliers, first: _FirstStage, switch_times: np.ndarray
) -> tuple[Lagrangian, Linearisation]:
    """The derivatives on the same mesh, with moving switches, lifted corners and all the checks."""
    first_transcription = first.lagrangian.transcription
    discretisation = replace(
        first_transcription.discretisation,
        motion=motion(replay.definition, first_transcription.mesh, switch_times),
        checks=_all_checks(replay, estimate, first_transcription),
    )
    transcription, limit_multipliers = with_lifts(
        first.lagrangian, discretisation, estimate, within=EXPANDING.lifted_within
    )
    # Only a lift changes the equations' derivative by the states.
    factors_of = None if transcription.has_lifts else first.linearisation
    return at_guess(transcription, limit_multipliers, factors_of=factors_of)


def _all_checks(replay: Replay, estimate: Multipliers, transcription: Transcription) -> Checks:
    """The estimate's, every point, and enough around each summit that a step gains nothing by slipping between them."""
    definition = replay.definition
    mesh = transcription.mesh
    scales = replay.path_scales
    allowed = replay.standard.rtol * scales / path_magnification(replay, estimate)
    excess = transcription.excess(transcription.z)
    summits = around_summits(mesh, excess, near=EXPANDING.binding * scales, allowed=allowed)
    points = at_points(mesh, independent_points(definition, mesh))
    return estimate.checks.joined(points, summits).distinct(definition)
