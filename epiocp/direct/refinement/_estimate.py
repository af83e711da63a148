"""Where an iterate's error lies. This guides the mesh, and has no part in the verdict.

The verdict says what finer controls could gain. The rest is the error of collocation. Between their nodes, the
iterate's polynomials leave a residual r = f(x, u) − x'. To first order, interval k then adds to an output J

    η_k(J) = | ∫_k λ·r dt + the error of the quadrature of J on k |,

where λ is the costate of J. This is the dual weighted residual of Becker and Rannacher (2001). The integrals are taken
on the mesh halved, and cut where a corner is crossed. With the constraints c and their multipliers ν,

    states_k   = η_k(ν·c) + η_k(cost + ν·c)
    breaches_k = Σ η_k(cᵢ) / allowanceᵢ over the broken constraints, plus the excess that the checks cannot see

The constraints are counted apart in the first, since at an optimum their error may cancel that of the cost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...collocation._checks import Checks, Multipliers
from ...collocation._discretisation import Discretisation
from ...collocation._mesh import Mesh
from ...collocation._motion import motion
from ...collocation._transcription import Transcription
from ...modeling._structure import structure
from ...sensitivity._linearisation import Linearisation
from ...simulation._delays import with_cuts
from ...verification._replay import Replay
from ...verification._verdict import Verdict
from .._settings import REFINING
from ..programs._layout import Iterate, shared_limits
from ._curves import hamiltonian_gap
from ._sharing import worst_excess

_HUGE = 1e30  # stands for an error that is not finite, so that errors can still be sorted and summed


class LocalErrors(NamedTuple):
    controls: np.ndarray  # by piece: what finer controls could gain
    states: np.ndarray  # by interval: what the residual costs
    breaches: np.ndarray  # by interval: what it adds to the broken constraints, as a multiple of what they allow


def locate_errors(iterate: Iterate, verdict: Verdict, *, stalled: bool) -> LocalErrors:
    """After a pass that has `stalled`, it also looks for causes that lie far from the loss."""
    replay = verdict.replay
    path = structure(replay.definition).kinds["path"]
    allowances = _allowances(iterate, replay)
    is_broken = np.array([breach.excess for breach in replay.breaches]) > allowances
    is_broken[path] &= ~shared_limits(replay.definition)
    worst_instants = _worst_instants(replay, is_broken)
    residual = _WeightedResidual(iterate, replay, worst_instants)

    in_constraints = residual.error_in(iterate.multipliers, cost_weight=0.0)
    in_lagrangian = residual.error_in(iterate.multipliers, cost_weight=1.0)
    states = in_constraints + in_lagrangian

    unseen = residual.by_interval(_unseen_breaches(iterate, residual.fine, replay))
    breaches = unseen + _shared_limit_breaches(iterate, replay)
    for constraint in np.flatnonzero(is_broken):
        weights = np.zeros(len(replay.breaches))
        weights[constraint] = 1 / allowances[constraint]
        this_alone = Multipliers(weights, worst_instants, masses=weights[path[worst_instants.constraints]])
        breaches += residual.error_in(this_alone, cost_weight=0.0)

    controls = _control_losses(iterate, verdict, states)
    if stalled:
        controls = _with_distant_causes(controls, iterate, verdict)
    return LocalErrors(_finite(controls), _finite(states), _finite(breaches))


class _WeightedResidual:
    """An iterate's residual on its mesh halved. `fine` is the transcription there."""

    def __init__(self, iterate: Iterate, replay: Replay, further_checks: Checks) -> None:
        layout = iterate.layout
        coarse = iterate.lagrangian.transcription
        coarse_z = iterate.lagrangian.z
        definition = coarse.definition

        edges = with_cuts(layout.mesh.split(2).edges, coarse.crossing_cuts(coarse_z), definition.schedule.slack)
        mesh = Mesh(edges, layout.mesh.degree)
        no_switches = motion(definition, mesh, np.zeros(0))
        checks = iterate.multipliers.checks.joined(further_checks)
        discretisation = Discretisation(mesh, no_switches, checks, layout.imposed, coarse.discretisation.absent)
        course = iterate.course
        if shared_limits(definition).any():
            # To project the controls on to a shared limit leaves a residual too.
            course = course._replace(controls=replay.policy.controls)
        fine = Transcription(definition, discretisation, course)

        self.fine = fine
        self._first_parts = mesh.nearest_edge(layout.mesh.edges[:-1])
        self._node_rows = fine.x[:, 1:]
        self._linearisation = Linearisation(fine.nlp, fine.z)
        self._residuals = fine.nlp.rows(fine.z)[self._node_rows]
        # By interval: of the running cost, and then of each total.
        self._quadrature_errors = self.by_interval(fine.integrals(fine.z)) - coarse.integrals(coarse_z)

    def by_interval(self, by_fine_interval: np.ndarray) -> np.ndarray:
        """The sums over each interval of the iterate's own mesh."""
        return np.add.reduceat(by_fine_interval, self._first_parts)

    def error_in(self, multipliers: Multipliers, *, cost_weight: float) -> np.ndarray:
        """η by interval, for the output `cost_weight` × cost + `multipliers` · constraints."""
        # The multiplier of a node is its costate times its weight in the quadrature.
        adjoint = self._linearisation.adjoint(self.fine.pack(multipliers), cost_weight)
        weighted_residuals = (adjoint[self._node_rows] * self._residuals).sum(axis=(1, 2))
        totals = structure(self.fine.definition).kinds["total"]
        integral_weights = np.append(cost_weight, multipliers.prices[totals])
        return np.abs(self.by_interval(weighted_residuals) + self._quadrature_errors @ integral_weights)


def _allowances(iterate: Iterate, replay: Replay) -> np.ndarray:
    """By constraint: how far it may be broken. A breach that is allowed still counts in the error, by its price."""
    allowed_cost = REFINING.state_share * replay.standard.tol * replay.scale
    affordable = allowed_cost / np.abs(iterate.multipliers.prices)
    return np.asarray(np.fmin(replay.allowances, affordable))


def _worst_instants(replay: Replay, is_broken: np.ndarray) -> Checks:
    """A check at the worst instant of each path constraint that is broken."""
    path = structure(replay.definition).kinds["path"]
    broken = np.flatnonzero(is_broken[path])
    times = np.array([replay.breaches[constraint].time for constraint in path[broken]])
    return Checks(times, after=times == replay.definition.start_time, constraints=broken)


def _unseen_breaches(iterate: Iterate, fine: Transcription, replay: Replay) -> np.ndarray:
    """By interval of `fine`, as a multiple of what is allowed. The checks see only a polynomial through the excess."""
    path = structure(replay.definition).kinds["path"]
    is_broken = (replay.violations[path] > 1) & ~shared_limits(replay.definition)
    if not is_broken.any():
        return np.zeros(len(fine.mesh))
    coarse_excess = iterate.lagrangian.transcription.excess(iterate.lagrangian.z)
    seen = fine.mesh.sample(iterate.layout.mesh.curve(coarse_excess))
    unseen = fine.excess(fine.z) - seen.clip(min=0)
    violations = unseen / replay.allowances[path]
    return np.asarray(violations[..., is_broken].max(axis=(1, 2), initial=0))


def _shared_limit_breaches(iterate: Iterate, replay: Replay) -> np.ndarray:
    """By interval: the breach of a shared limit that the projection has left, as a multiple of what is allowed."""
    definition = replay.definition
    mesh = iterate.layout.mesh
    shared = shared_limits(definition)
    if not shared.any():
        return np.zeros(len(mesh))
    worst = worst_excess(definition, replay.breaches, replay.run.states.edges, mesh)
    allowances = replay.allowances[structure(definition).kinds["path"]]
    violations = (worst / allowances)[:, shared].max(axis=1)
    return np.where(violations > 1, violations, 0)


def _control_losses(iterate: Iterate, verdict: Verdict, state_errors: np.ndarray) -> np.ndarray:
    """By piece. If the verdict has no evidence, the controls are taken to be in error where the states are."""
    layout = iterate.layout
    evidence = verdict.evidence
    if evidence is None:
        return _by_piece(layout.pieces, layout.mesh, state_errors)
    return _by_piece(layout.pieces, evidence.expansion.mesh, evidence.losses)


def _with_distant_causes(losses: np.ndarray, iterate: Iterate, verdict: Verdict) -> np.ndarray:
    """`losses` by piece, with blame added for the pieces that cause a loss elsewhere."""
    layout = iterate.layout
    gap = hamiltonian_gap(iterate)
    if gap is not None:
        # The verdict saw the minimiser of H. But the free values were chosen to suit the spline, with its errors.
        losses = losses + _by_piece(layout.pieces, layout.mesh, gap.gain.sum(axis=(1, 2)))
    return losses


def _by_piece(pieces: Mesh, mesh: Mesh, by_interval: np.ndarray) -> np.ndarray:
    return np.bincount(pieces.containing(mesh.middles), by_interval, len(pieces))


def _finite(errors: np.ndarray) -> np.ndarray:
    return np.nan_to_num(errors, nan=_HUGE, posinf=_HUGE)
