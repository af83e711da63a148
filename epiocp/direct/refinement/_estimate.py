"""Where an iterate's error lies. This guides the mesh, and has no part in the verdict.

The verdict says what finer controls could gain. The rest is the error of collocation: the iterate's polynomials
leave a residual r = f(x, u) − x' between their nodes, and that changes the Lagrangian by ∫ λ·r dt. This is the dual
weighted residual of Becker and Rannacher (2001). The integral is taken on the mesh halved, and cut where a corner is
crossed.

What it does to the constraints is counted apart too, since at an optimum that may cancel what it does to the cost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...collocation._checks import Checks, Multipliers
from ...collocation._mesh import Mesh
from ...collocation._motion import motion
from ...collocation._transcription import Discretisation, Transcription
from ...modeling._structure import structure
from ...sensitivity._linearisation import Linearisation
from ...simulation._delays import with_cuts
from ...verification._replay import Replay
from ...verification._verdict import Verdict
from .._settings import REFINING
from ..programs._layout import Iterate, shared_limits
from ._curves import own_gap
from ._sharing import disputed, worst_excess


class Estimate(NamedTuple):
    """The first is by piece of the iterate's controls, and the others by interval of its mesh."""

    controls: np.ndarray  # what finer controls could gain
    states: np.ndarray  # what the residual costs
    breaches: np.ndarray  # what it adds to the constraints that are broken, as a multiple of what they allow


def _allowances(iterate: Iterate, replay: Replay) -> np.ndarray:
    """By constraint. A breach that is allowed still counts in the error, by its price."""
    affordable = REFINING.state_aim * replay.standard.tol * replay.scale / np.abs(iterate.multipliers.prices)
    return np.asarray(np.fmin(replay.allowances, affordable))


def _worst_instants(replay: Replay, violated: np.ndarray) -> Checks:
    """Of the path constraints that are broken."""
    path = structure(replay.definition).kinds["path"]
    broken = np.flatnonzero(violated[path])
    times = np.array([replay.breaches[index].time for index in path[broken]])
    return Checks(times, times == replay.definition.start_time, broken)


def _unseen_breaches(iterate: Iterate, fine: Transcription, replay: Replay) -> np.ndarray:
    """By interval of `fine`, as a multiple of what is allowed. The checks see only a polynomial through the excess."""
    path = structure(replay.definition).kinds["path"]
    broken = (replay.violations[path] > 1) & ~shared_limits(replay.definition)
    if not broken.any():
        return np.zeros(len(fine.mesh))
    coarse = iterate.lagrangian.transcription
    seen = fine.mesh.sample(iterate.layout.mesh.curve(coarse.excess(iterate.lagrangian.z)))
    unseen = fine.excess(fine.z) - seen.clip(min=0)
    return np.asarray((unseen / replay.allowances[path])[..., broken].max(axis=(1, 2), initial=0))


def _unmended(iterate: Iterate, replay: Replay) -> np.ndarray:
    """By interval, what is left of the breaches of the shared limits, as a multiple of what is allowed."""
    definition = replay.definition
    shared = shared_limits(definition)
    if not shared.any():
        return np.zeros(len(iterate.layout.mesh))
    worst = worst_excess(definition, replay.breaches, replay.run.states.edges, iterate.layout.mesh)
    violations = (worst / replay.allowances[structure(definition).kinds["path"]])[:, shared].max(axis=1)
    return np.where(violations > 1, violations, 0)


def estimate(iterate: Iterate, verdict: Verdict, stalled: bool) -> Estimate:
    """If the verdict has no evidence, the controls are taken to be in error where the states are."""
    replay = verdict.replay
    evidence = verdict.evidence
    layout = iterate.layout
    coarse = iterate.lagrangian.transcription
    definition = coarse.definition
    crossings = coarse.crossing_cuts(iterate.lagrangian.z)
    halved = Mesh(with_cuts(layout.mesh.split(2).edges, crossings, definition.schedule.slack), layout.mesh.degree)
    firsts = halved.nearest_edge(layout.mesh.edges[:-1])
    allowances = _allowances(iterate, replay)
    violated = np.array([breach.excess for breach in replay.breaches]) > allowances
    path = structure(definition).kinds["path"]
    violated[path] &= ~shared_limits(definition)
    worst = _worst_instants(replay, violated)
    checks = iterate.multipliers.checks.joined(worst)
    choices = Discretisation(
        halved, motion(definition, halved, np.zeros(0)), checks, layout.imposed, coarse.choices.absent
    )
    # To put the controls back on a shared limit leaves a residual too.
    controls = replay.policy.controls if shared_limits(definition).any() else iterate.course.controls
    fine = Transcription(definition, choices, iterate.course._replace(controls=controls))
    linearisation = Linearisation(fine.nlp, fine.z)

    def gathered(by_part: np.ndarray) -> np.ndarray:
        return np.add.reduceat(by_part, firsts)

    residuals = fine.nlp.rows(fine.z)[fine.x[:, 1:]]
    quadrature = gathered(fine.integrals(fine.z)) - coarse.integrals(iterate.lagrangian.z)

    def weighted(multipliers: Multipliers, objective: float) -> np.ndarray:
        costates = linearisation.adjoint(fine.pack(multipliers), objective)[fine.x[:, 1:]]
        prices = np.append(objective, multipliers.prices[structure(definition).kinds["total"]])
        return np.abs(gathered((costates * residuals).sum(axis=(1, 2))) + quadrature @ prices)

    states = weighted(iterate.multipliers, 0.0) + weighted(iterate.multipliers, 1.0)
    breaches = gathered(_unseen_breaches(iterate, fine, replay)) + _unmended(iterate, replay)
    for index in np.flatnonzero(violated):
        weights = np.zeros(len(replay.breaches))
        weights[index] = 1 / allowances[index]
        breaches += weighted(Multipliers(weights, worst, weights[path[worst.constraints]]), 0.0)
    mesh, losses = (layout.mesh, states) if evidence is None else (evidence.expansion.mesh, evidence.losses)
    gains = np.bincount(layout.pieces.containing(mesh.middles), losses, len(layout.pieces))
    if stalled and evidence is not None and shared_limits(definition).any():
        gains += gains.sum() * disputed(evidence, layout.pieces)
    if stalled and (gap := own_gap(iterate)) is not None:
        # The verdict saw the minimiser of H. But the free values were chosen to suit the spline, with its errors.
        gains += np.bincount(layout.pieces.containing(layout.mesh.middles), gap.gain.sum(axis=(1, 2)))
    return Estimate(*(np.nan_to_num(part, nan=1e30, posinf=1e30) for part in (gains, states, breaches)))
