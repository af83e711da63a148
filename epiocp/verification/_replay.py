"""The replay of a policy, forwards for the states and backwards for the costates, as accurately as `tol` needs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._structure import structure
from ..results._trajectory import run_cost
from ..simulation._audit import Breach, audit
from ..simulation._integrate import Run, integrate, resolve
from ..simulation._piecewise import Piecewise, bisect, roughness
from ._claim import Claim
from ._echoes import echoes
from ._lagrangian import Adjoint, Lagrangian
from ._placement import Placement

REPLAY_SHARE = 3e-2  # of `tol`, left for the integrator's error
_LOOSEST_FEASIBILITY = 5e-5
_MIXED_ROOM = 5  # at a corner, a constraint that contains a control is broken to first order, but only briefly
_MOST_ROUNDS, _MOST_SEGMENTS = 8, 4_000  # of cutting segments in which a costate is not resolved
_LAYERS = np.array([1 / 4, 1 / 16, 1 / 64])  # a costate's fast transient sits at the end of its segment


def feasibility(tol: float) -> float:
    """By what share of its scale a replay may break a constraint."""
    return min(max(10 * tol, 1e-9), _LOOSEST_FEASIBILITY)


def breaches_of(definition: Definition, p: np.ndarray, run: Run, controls: Piecewise, tol: float) -> list[Breach]:
    """Each constraint at its worst, with the scale against which `feasibility` holds."""
    form, breaches = structure(definition), audit(definition, p, run.states, controls)
    room = min(_LOOSEST_FEASIBILITY / feasibility(tol), _MIXED_ROOM)
    for index in form.kinds["path"][form.path_controls.any(axis=1)]:
        breaches[index] = breaches[index]._replace(scale=room * breaches[index].scale)
    return breaches


def _rtol(tol: float) -> float:
    return min(max(REPLAY_SHARE * tol, 1e-13), 1e-7)


def replayed(
    definition: Definition, p: np.ndarray, controls: Piecewise, marks: np.ndarray, tol: float, deadline: float
) -> Run:
    """With edges at `marks`, and wherever a control jumps or meets a bound."""
    edges = definition.schedule.merged(np.concatenate([controls.edges, controls.kinks(), marks]), p[-1])
    run = integrate(definition, p, controls, _rtol(tol), edges, deadline)
    return resolve(definition, p, controls, _rtol(tol), max(100 * _rtol(tol), 1e-6), run, deadline)


class Linearised(NamedTuple):
    lagrangian: Lagrangian
    adjoint: Adjoint
    cost: float
    scale: float  # what an error in the cost is measured against
    rtol: float
    resolved: bool  # whether the costates can be trusted


def _roughness(lagrangian: Lagrangian, costates: np.ndarray) -> np.ndarray:
    """By segment, the relative error of the costates. One that is worth little counts for as little."""
    own = np.abs(costates).max(axis=1)
    worth = (own * lagrangian.sizes).sum(axis=1, keepdims=True)
    worth = np.maximum(worth, 1e-2 * worth.max())
    others = np.where(lagrangian.sizes > 0, 1e-2 * worth / lagrangian.sizes, 1e-2 * own.max(axis=0))
    return np.asarray((roughness(costates) / (own + others + 1e-300)).max(axis=1))


def linearised(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    claim: Claim,
    tol: float,
    negligible: float,
    cancelled: float,
    deadline: float,
) -> Linearised:
    """The cost's scale is at least `negligible`, and at least the share `cancelled` of the size of its terms."""
    marks = (
        claim.times[Placement(definition, p, controls, claim).atoms.any(axis=1)] if claim.masses.any() else np.zeros(0)
    )
    marks = np.append(marks, [] if claim.edges is None else claim.edges)
    if definition.links:  # the advanced terms jump and bend a lag before the policy and the multipliers do
        own = np.concatenate([marks, controls.edges, controls.kinks(), definition.schedule.breaks])
        # No segment is longer than a lag, so that its costates depend only on those of later ones.
        steps = np.arange(definition.start_time, p[-1], min(link.lag for link in definition.links))
        marks = np.concatenate([marks, steps, *(own - lag for lag in echoes(definition).lags)])
    run, accuracy = replayed(definition, p, controls, marks, tol, deadline), tol
    # The gap is of second order in the costates.
    smooth, span = max(tol**0.5, 1e-5) / 10, p[-1] - definition.start_time
    for _ in range(_MOST_ROUNDS):
        lagrangian, cost = Lagrangian(definition, p, controls, run, claim), run_cost(definition, p, run)
        adjoint, edges, widths = lagrangian.adjoint(lagrangian.density), lagrangian.edges, lagrangian.widths
        size = float(np.abs(np.diff(run.accrued)).sum() + abs(cost - run.accrued[-1, -1]))
        scale = max(abs(cost), cancelled * size, negligible)
        errors = np.nan_to_num(_roughness(lagrangian, adjoint.costates), nan=np.inf)
        rough = (errors > smooth) & (errors * widths > smooth**2 * span) & (widths > 1e3 * definition.schedule.slack)
        # The costates say how far the cost magnifies the integrator's error.
        magnified = np.abs(adjoint.costates * lagrangian.x).sum(axis=2).max() / scale
        if np.isinf(errors).any() or len(edges) > _MOST_SEGMENTS + len(controls.edges) + len(marks):
            break
        if rough.any():
            layers = (edges[1:, None] - widths[:, None] * _LAYERS)[rough & (errors > 1e-2)]
            run = integrate(
                definition, p, controls, _rtol(accuracy), np.union1d(bisect(edges, rough), layers), deadline, run
            )
        elif magnified * _rtol(accuracy) > tol and _rtol(accuracy) > _rtol(0):
            accuracy *= 10.0 ** -np.ceil(np.log10(3 * magnified * _rtol(accuracy) / tol))
            run = integrate(definition, p, controls, _rtol(accuracy), edges, deadline)
        else:
            break
    resolved = bool(np.isfinite(errors).all() and widths @ (errors > 1e-1) < 1e-3 * span)
    return Linearised(lagrangian, adjoint, cost, scale, _rtol(accuracy), resolved)
