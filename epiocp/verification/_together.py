"""The verdict on many variants of a smooth problem at once, as the members of one transcription.

It is that of `_verdict`, for the one case in which the model needs no limits: there is no constraint and nothing free,
and the Hamiltonian is strictly convex in every control. Newton's step then minimises the model. Its gain,
G = ½ gᵀ H⁻¹ g, is no less than that of a step in the trust region. A member that is not plainly of this kind gets no
verdict here.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..collocation._checks import Checks, Multipliers
from ..collocation._delays import has_delays
from ..collocation._discretisation import Course, Discretisation, absent_states
from ..collocation._kernels import kernels
from ..collocation._members import Members
from ..collocation._mesh import Mesh
from ..collocation._motion import motion
from ..collocation._transcription import Transcription
from ..modeling._definition import Definition
from ..modeling.expressions._expression import Expr
from ..sensitivity._lagrangian import Lagrangian, at_guess
from ..sensitivity._linearisation import Linearisation
from ._error import allowed_integrator_error, integrator_errors, relative_error
from ._expansion_mesh import cut, finer_pieces, rough_intervals, state_cuts
from ._hamiltonian import Gap, convex_gap, strictly_convex
from ._replay import Replay
from .quadratic._changes import slow_changes


class MemberVerdict(NamedTuple):
    """The verdict on one member."""

    error: float  # as in a `Verdict`, and infinite if the member gets none
    mesh: Mesh  # the next four are by its points
    u: np.ndarray
    best: np.ndarray  # the Hamiltonian's minimiser after Newton's step, with no bounds
    slopes: np.ndarray  # as in `Lagrangian`
    costates: np.ndarray
    by_number: np.ndarray  # the cost's derivative by each entry of `p`, for a fixed horizon


class _NewtonStep(NamedTuple):
    change: np.ndarray  # of all the unknowns
    gradient_change: np.ndarray  # the Hessian times `change`
    gains: np.ndarray  # by member; infinite if its model has no minimum


def can_join(definitions: Sequence[Definition]) -> bool:
    """Whether they are smooth variants of one minimisation, with the same phases and bounds."""
    first = definitions[0]
    if not _is_smooth_and_unconstrained(first):
        return False
    bounds_and_phases = _bounds_and_phases(first)
    return all(
        definition.compiled is first.compiled
        and _bounds_and_phases(definition) == bounds_and_phases
        and not absent_states(definition, definition.p)
        for definition in definitions
    )


def _is_smooth_and_unconstrained(definition: Definition) -> bool:
    if definition.constraints or definition.held.any() or np.isfinite(definition.max_changes).any():
        return False
    if definition.free or isinstance(definition.final_time, Expr) or not definition.inputs:
        return False
    needs_rewriting = definition.dates or has_delays(definition) or definition.peaks or definition.maximize
    if needs_rewriting:
        return False
    return not kernels(definition, moving=False, absent=()).corner_count


def _bounds_and_phases(definition: Definition) -> list[float]:
    p = definition.p
    return [*np.ravel(definition.bounds(p)), *definition.schedule.edges(p[-1])]


def judge_together(replays: Sequence[Replay]) -> list[MemberVerdict]:
    """Judge replays whose definitions `can_join`. Raises `SingularEquations` if any has no finite derivatives."""
    tol = replays[0].standard.tol
    scales = np.array([replay.scale for replay in replays])
    lower, upper = replays[0].definition.bounds(replays[0].policy.p)
    movable = lower < upper
    with np.errstate(all="ignore"):
        lagrangian, linearisation = _expand(replays)
        transcription = lagrangian.transcription
        members = transcription.members
        newton = _newton_step(lagrangian, linearisation, movable)

        u_after = np.clip((transcription.z + newton.change)[transcription.u], lower, upper)
        slope_changes = linearisation.reduced(newton.gradient_change)[transcription.u - transcription.x.size]
        gap = convex_gap(lagrangian, u_after, lagrangian.slopes + slope_changes, movable)
        gaps = members.totals(gap.gain)
        errors = relative_error(model_gain=newton.gains, hamiltonian_gap=gaps, scale=scales, tol=tol)

        by_member = zip(members.split(lagrangian.curvatures), scales, strict=True)
        convex = [strictly_convex(curvatures, (lower, upper), scale)[movable].all() for curvatures, scale in by_member]
        resolved = members.totals(rough_intervals(lagrangian)) == 0
        accurate = integrator_errors(lagrangian, linearisation, replays) <= allowed_integrator_error(errors / tol)
    has_verdict = np.array(convex) & resolved & accurate
    return _member_verdicts(lagrangian, gap, np.where(has_verdict, errors, np.inf))


def _expand(replays: Sequence[Replay]) -> tuple[Lagrangian, Linearisation]:
    """The derivatives, with each member on the mesh that its own verdict would begin with."""
    meshes = [cut(replay, finer_pieces(replay), replay.run.states.edges) for replay in replays]
    members = Members(meshes, np.array([replay.policy.p for replay in replays]))
    transcription = _transcribe(replays, members)
    cuts = state_cuts(replays[0], Multipliers(prices=np.zeros(0)), transcription)
    if len(cuts):
        transcription = _transcribe(replays, members.cut(cuts))
    return at_guess(transcription, limit_multipliers=np.zeros(0))


def _transcribe(replays: Sequence[Replay], members: Members) -> Transcription:
    definition = replays[0].definition
    courses = [replay.course for replay in replays]
    states = members.joined([course.states for course in courses])
    controls = members.joined([course.controls for course in courses])
    discretisation = Discretisation(
        mesh=members.mesh,
        motion=motion(definition, members.mesh, switches=np.zeros(0)),
        checks=Checks(),
        imposed=np.zeros(0, dtype=bool),
        members=members,
    )
    return Transcription(definition, discretisation, Course(courses[0].p, states, controls))


def _newton_step(lagrangian: Lagrangian, linearisation: Linearisation, chosen: np.ndarray) -> _NewtonStep:
    """The step in the slow changes of the `chosen` controls. No member feels another, so one response serves all."""
    transcription = lagrangian.transcription
    members = transcription.members
    directions, _ = slow_changes(lagrangian, chosen)
    Z = linearisation.response(directions.toarray())
    HZ = linearisation.hessian(lagrangian.multipliers) @ Z

    change = np.zeros(len(Z))
    gradient_change = np.zeros(len(Z))
    gains = np.full(len(members), np.inf)
    states = members.split(transcription.x)
    controls = members.split(transcription.u)
    slopes = members.split(lagrangian.slopes)
    for member in range(len(members)):
        control_response = Z[controls[member].ravel()]
        # A control that rests on a bound throughout a stretch has no slow change there.
        acting = control_response.any(axis=0)
        gradient = (slopes[member].ravel() @ control_response)[acting]
        unknowns = np.append(states[member], controls[member])
        member_Z = Z[unknowns][:, acting]
        member_HZ = HZ[unknowns][:, acting]
        try:
            factors = cho_factor(member_Z.T @ member_HZ)
        except ValueError:  # it is not convex, or not finite
            continue
        step = -cho_solve(factors, gradient)
        change[unknowns] = member_Z @ step
        gradient_change[unknowns] = member_HZ @ step
        gains[member] = -gradient @ step / 2
    return _NewtonStep(change, gradient_change, gains)


def _member_verdicts(lagrangian: Lagrangian, gap: Gap, errors: np.ndarray) -> list[MemberVerdict]:
    transcription = lagrangian.transcription
    members = transcription.members
    u = members.split(transcription.z[transcription.u])
    best = members.split(gap.best)
    slopes = members.split(lagrangian.slopes)
    costates = members.split(lagrangian.costates)
    by_number = lagrangian.by_numbers_of_members()
    return [
        MemberVerdict(float(errors[k]), mesh, u[k], best[k], slopes[k], costates[k], by_number[k])
        for k, mesh in enumerate(members.meshes)
    ]
