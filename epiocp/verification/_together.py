"""The verdict on many variants of a smooth problem at once.

It is that of `_verdict`, for the one case in which the model needs no limits: there is no constraint and nothing free,
and H is strictly convex in every control. Newton's step then minimises the model, which gains no less than a step
within the radius could. A member that is not plainly of this kind gets no verdict here.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..collocation._checks import Checks, Multipliers
from ..collocation._kernels import kernels
from ..collocation._members import Members
from ..collocation._mesh import Mesh
from ..collocation._motion import motion
from ..collocation._transcription import Course, Discretisation, Transcription, absent_states
from ..modeling._definition import Definition
from ..modeling._expression import Expr
from ..sensitivity._lagrangian import Lagrangian, at_guess
from ..sensitivity._linearisation import Linearisation
from ..simulation._delays import with_cuts
from ._changes import slow_changes
from ._expansion import halved, rough_intervals, state_cuts
from ._hamiltonian import convex_gap, firmly_convex
from ._replay import Replay
from ._settings import JUDGING, REPLAYING


class Finding(NamedTuple):
    """Of one member. `error` is as in a `Verdict`, and infinite if there is none. The others are by point of `mesh`."""

    error: float
    mesh: Mesh
    u: np.ndarray
    best: np.ndarray  # the minimiser of H after Newton's step, with no bounds
    slopes: np.ndarray  # as in `Lagrangian`
    costates: np.ndarray
    by_number: np.ndarray  # the cost's derivative by each entry of `p`, for a fixed horizon


def can_join(definitions: Sequence[Definition]) -> bool:
    """Whether they are smooth variants of one minimisation, with the same phases and bounds."""
    first = definitions[0]
    limited = first.constraints or first.held.any() or np.isfinite(first.max_changes).any()
    disguised = first.free or first.dates or first.delayed or first.delayed_inputs or first.peaks or first.maximize
    if limited or disguised or not first.inputs or isinstance(first.final_time, Expr):
        return False
    if kernels(first, moving=False, absent=()).corner_count:
        return False

    def form(definition: Definition) -> list[object]:
        p = definition.p
        return [
            *np.ravel(definition.bounds(p)),
            *definition.schedule.edges(p[-1]),
            absent_states(definition, p),
        ]

    alike = all(other.compiled is first.compiled and form(other) == form(first) for other in definitions)
    return alike and not absent_states(first, first.p)


def _transcribed(replays: Sequence[Replay], members: Members) -> Transcription:
    definition = replays[0].definition
    courses = [replay.course for replay in replays]
    states = members.joined([course.states for course in courses])
    controls = members.joined([course.controls for course in courses])
    still = motion(definition, members.mesh, np.zeros(0))
    choices = Discretisation(members.mesh, still, Checks(), np.zeros(0, dtype=bool), members=members)
    return Transcription(definition, choices, Course(courses[0].p, states, controls))


def _expanded(replays: Sequence[Replay]) -> tuple[Lagrangian, Linearisation]:
    """Each member on the mesh that its own verdict would begin with."""
    slack = replays[0].definition.schedule.slack
    pieces = [halved(replay) for replay in replays]
    pairs = zip(pieces, replays, strict=True)
    meshes = [Mesh(with_cuts(own.edges, replay.run.states.edges, slack), own.degree) for own, replay in pairs]
    members = Members(meshes, np.array([replay.policy.p for replay in replays]))
    transcription = _transcribed(replays, members)
    if len(cuts := state_cuts(replays[0], Multipliers(np.zeros(0)), transcription)):
        transcription = _transcribed(replays, members.cut(cuts))
    return at_guess(transcription, np.zeros(0))


@dataclass(frozen=True)
class _Newton:
    """The step of all the unknowns, and by member its gain. That is infinite if the model has no minimum."""

    change: np.ndarray
    bend: np.ndarray  # the Hessian times `change`
    gains: np.ndarray


def _newton(lagrangian: Lagrangian, linearisation: Linearisation, chosen: np.ndarray) -> _Newton:
    """In the slow changes of the `chosen` controls. No member feels another, so one response serves them all."""
    transcription = lagrangian.transcription
    members = transcription.members
    response = linearisation.response(slow_changes(lagrangian, chosen)[0].toarray())
    bends = linearisation.hessian(lagrangian.multipliers) @ response
    change = np.zeros(len(response))
    bend = np.zeros(len(response))
    gains = np.full(len(members), np.inf)
    parts = zip(*map(members.split, (transcription.x, transcription.u, lagrangian.slopes)), strict=True)
    for member, (x, u, slopes) in enumerate(parts):
        places = np.append(x, u)
        gradient = slopes.ravel() @ response[u.ravel()]
        # A control that rests on a bound throughout a stretch has no slow change there.
        acting = response[u.ravel()].any(axis=0)
        own = response[places][:, acting]
        own_bends = bends[places][:, acting]
        try:
            factors = cho_factor(own.T @ own_bends)
        except ValueError:  # it is not convex, or not finite
            continue
        step = -cho_solve(factors, gradient[acting])
        change[places] = own @ step
        bend[places] = own_bends @ step
        gains[member] = -gradient[acting] @ step / 2
    return _Newton(change, bend, gains)


def _integrator_errors(lagrangian: Lagrangian, replays: Sequence[Replay]) -> np.ndarray:
    """By member, in the cost. One Newton step on the transcription gives a second opinion of it."""
    transcription = lagrangian.transcription
    members = transcription.members
    x = transcription.x
    corrections = (lagrangian.multipliers * transcription.nlp.rows(transcription.z))[x]
    running = members.totals(transcription.integrals(transcription.z)[:, 0]) + members.totals(corrections)
    worths = [part.max() for part in members.split(np.abs(lagrangian.costates * transcription.z[x]).sum(axis=2))]
    most = np.array(worths) * replays[0].standard.rtol / REPLAYING.inexact
    return np.minimum(np.abs(running - [replay.run.accrued[-1, -1] for replay in replays]), most)


def judge_together(replays: Sequence[Replay]) -> list[Finding]:
    """Their definitions `can_join`. Raises `SingularEquations` if any has no finite derivatives."""
    tol = replays[0].standard.tol
    scales = np.array([replay.scale for replay in replays])
    bounds = replays[0].definition.bounds(replays[0].policy.p)
    chosen = bounds[0] < bounds[1]
    with np.errstate(all="ignore"):
        lagrangian, linearisation = _expanded(replays)
        transcription = lagrangian.transcription
        members = transcription.members
        newton = _newton(lagrangian, linearisation, chosen)
        stepped = np.clip((transcription.z + newton.change)[transcription.u], *bounds)
        slopes = lagrangian.slopes + linearisation.reduced(newton.bend)[transcription.u - transcription.x.size]
        gap = convex_gap(lagrangian, stepped, slopes, chosen)
        losses = JUDGING.margin * (newton.gains + members.totals(gap.gain))

        pairs = zip(members.split(lagrangian.curvatures), scales, strict=True)
        plain = np.array([firmly_convex(curvatures, bounds, scale)[chosen].all() for curvatures, scale in pairs])
        plain &= members.totals(rough_intervals(lagrangian)) == 0
        plain &= _integrator_errors(lagrangian, replays) <= REPLAYING.inexact * np.maximum(tol * scales, losses)
    errors = np.where(plain & (losses < np.inf), np.maximum(losses / scales, REPLAYING.share_of_tol * tol), np.inf)
    by_point = (transcription.z[transcription.u], gap.best, lagrangian.slopes, lagrangian.costates)
    parts = (errors.tolist(), members.meshes, *map(members.split, by_point), lagrangian.by_members())
    return [Finding(*own) for own in zip(*parts, strict=True)]
