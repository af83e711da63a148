"""From the result of the search to a solution: the replayed policy, with its costates, prices and sensitivities."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from .._message import Message
from .._options import Options
from ..collocation._mesh import Mesh
from ..collocation._transcription import Transcription
from ..modeling._definition import Definition
from ..modeling._functions import call, functions
from ..modeling._structure import structure
from ..modeling.expressions._expression import Expr, as_expr
from ..modeling.expressions._graph import symbols
from ..results._solution_data import Evidence, SolutionData
from ..sensitivity._factors import SingularEquations
from ..sensitivity._lagrangian import Lagrangian, at_guess
from ..simulation._piecewise import Piecewise
from ..verification._verdict import Verdict
from ._job import Job
from ._restated import Restated
from ._warm import WarmStart
from .global_search._answers import SearchResult
from .refinement._outcome import Outcome

_INACTIVE = 1e-3  # of its scale: a constraint with more room than this has no price
_FIRST_INSTANT = 4  # times the distance within which the schedule takes two times as one: a segment just long enough


def solution_of(job: Job, restated: Restated, result: SearchResult) -> SolutionData:
    definition = job.definition
    outcome = result.best
    iterate = outcome.iterate
    verdict = outcome.verdict
    shadow_prices = _shadow_prices(restated, outcome)
    with np.errstate(all="ignore"):
        lagrangian = _with_absent_states(_finest_lagrangian(outcome))
        evidence = Evidence(
            status="optimal" if verdict.optimal else "inaccurate",
            error=verdict.error,
            costates=_costates(definition, lagrangian),
            shadow_prices=shadow_prices,
            sensitivities=sensitivities(definition, iterate.course.p, lagrangian.by_numbers(), iterate.by_bound),
            stats=job_stats(job, iterate.layout.mesh) | {"collocation_cost": iterate.cost, "optima": result.optima},
            coarse_cost=result.coarse_cost,
        )
    if not verdict.optimal:
        evidence = evidence.doubted(Message(verdict.shortcomings(), f". {_advice(verdict)}"))

    replay = verdict.replay
    p, controls = replay.policy
    warm_start = WarmStart(definition, iterate.layout, iterate.guess, outcome.sizes)
    return SolutionData(restated.stated, p, replay.run.states, controls, replay.cost, evidence, warm_start)


def stats_of(options: Options, mesh: Mesh | None) -> dict[str, Any]:
    """The statistics of a solve that has needed no program."""
    return {
        "method": "direct",
        "iterations": 0,
        "passes": 0,
        "intervals": len(mesh) if mesh else 0,
        "nodes": len(mesh) * mesh.degree if mesh else 0,
        "mesh": mesh.edges.tolist() if mesh else [],
        "recoveries": [],
        "seconds": options.seconds,
    }


def job_stats(job: Job, mesh: Mesh | None) -> dict[str, Any]:
    """The same, with the work in the job's log."""
    log = job.log
    recoveries = [remedy.value for remedy in log.remedies]
    return stats_of(job.options, mesh) | {"iterations": log.iterations, "passes": log.passes, "recoveries": recoveries}


def _shadow_prices(restated: Restated, outcome: Outcome) -> dict[str, float]:
    """Of the constraints as they were stated."""
    iterate = outcome.iterate
    replay = outcome.verdict.replay
    prices = {}
    for breach, price in zip(replay.breaches, iterate.multipliers.prices.tolist(), strict=True):
        prices[breach.name] = 0.0 if breach.relative < -_INACTIVE else price
    prices |= restated.prices(replay.policy.p, iterate.by_bound)
    return {name: prices[name] for name in restated.stated.constraints}


def _finest_lagrangian(outcome: Outcome) -> Lagrangian:
    """The verdict's, which is on a finer mesh than the program's.

    But the multipliers along a path constraint, or of a lifted corner, suit only the mesh that found them.
    """
    of_program = outcome.iterate.lagrangian
    evidence = outcome.verdict.evidence
    has_path_multipliers = outcome.iterate.multipliers.masses.size > 0
    if evidence is None or has_path_multipliers or of_program.transcription.has_lifts:
        return of_program
    return evidence.expansion.lagrangian


def _with_absent_states(lagrangian: Lagrangian) -> Lagrangian:
    """A program holds an absent infection at 0, and so does not know what seeding it would cost. Find that too."""
    transcription = lagrangian.transcription
    if not transcription.discretisation.absent:
        return lagrangian
    none_absent = replace(transcription.discretisation, absent=())
    whole = Transcription(transcription.definition, none_absent, transcription.guess)
    whole.z[:] = lagrangian.z
    try:
        return at_guess(whole, lagrangian.limit_multipliers)[0]
    except SingularEquations:
        return lagrangian


def with_all_states(definition: Definition, needed: Piecewise) -> Piecewise:
    """With zeros for the states that are left out of the program."""
    segments, samples, _ = needed.values.shape
    values = np.zeros((segments, samples, len(definition.states)))
    values[..., structure(definition).needed] = needed.values
    return Piecewise(needed.edges, values)


def _costates(definition: Definition, lagrangian: Lagrangian) -> Piecewise:
    transcription = lagrangian.transcription
    mesh = transcription.moved(lagrangian.z[transcription.shifts])
    costates = mesh.curve(lagrangian.costates)

    start = mesh.edges[0]
    rows_at_start = transcription.check_rows[transcription.discretisation.checks.times == start]
    if lagrangian.multipliers[rows_at_start].any():
        # A constraint that binds at the very start makes the costates jump there. A first, brief segment keeps that.
        edges = np.insert(mesh.edges, 1, start + _FIRST_INSTANT * definition.schedule.slack)
        before_jump = np.broadcast_to(lagrangian.initial_costates, costates.values[:1].shape)
        costates = Piecewise(edges, np.concatenate([before_jump, costates.values]))
    return with_all_states(definition, costates)


def sensitivities(
    definition: Definition, p: np.ndarray, gradient: np.ndarray, by_bound: np.ndarray
) -> dict[str, float]:
    """The derivative of the optimal cost by each parameter, by the envelope theorem.

    It is the Lagrangian's `gradient` by `p`, plus the chain rule through the final time and the controls' bounds, where
    those are expressions. `by_bound` has the derivatives by the lower bounds and by the upper ones, (2, inputs).
    """
    controls = definition.model.controls.values()
    final_time = None if "final_time" in definition.free else definition.final_time
    lowers = [control.lower for control in controls]
    uppers = [control.upper for control in controls]
    expressions = [value if isinstance(value, Expr) else as_expr(0) for value in (final_time, *lowers, *uppers)]
    if symbols(expressions):
        compiled = functions(definition)
        by_expression = ca.DM(np.append(gradient[-1], by_bound[:, definition.is_control]))
        chain = ca.gradient(ca.dot(compiled.compile(expressions), by_expression), compiled.p)
        chain_function = ca.Function("chain", [compiled.p], [ca.densify(chain)])
        gradient = gradient + call(chain_function, p)[0][0]
    # The parameters come first in `p`.
    return dict(zip(definition.parameters, gradient.tolist(), strict=False))


def control_list(definition: Definition, chosen: np.ndarray) -> str:
    """The names of the `chosen` inputs for a message, with the members of a group as one. It is empty if none is."""
    names = np.array(definition.inputs, dtype=str)[chosen].tolist()
    groups = dict.fromkeys(name.partition("[")[0] for name in names)
    return " and ".join(f"`{group}`" for group in groups)


def _advice(verdict: Verdict) -> str:
    """What to try, for an answer that is not verified."""
    definition = verdict.replay.definition
    evidence = verdict.evidence
    if evidence is not None and verdict.chatters:
        concave = control_list(definition, evidence.concave_gain > 0)
        cause = f"The cost is concave in {concave}, so ever faster switching would be cheaper still."
        return f"{cause} Give a `hold` to {concave}."

    # The controls that may switch at any time: they are not held, and the Hamiltonian is nowhere convex in them.
    lower, upper = definition.bounds(verdict.replay.policy.p)
    may_switch = ~definition.held & (lower < upper)
    if evidence is not None:
        is_convex = (evidence.expansion.lagrangian.curvatures > 0).any(axis=(0, 1))
        may_switch &= ~is_convex

    general = "Try a larger `tol`, or a shorter horizon."
    if unbounded := control_list(definition, may_switch & np.isinf(upper - lower)):
        return f"{general} The best use of {unbounded} may be all at once: bound it, or write an impulse."
    if switching := control_list(definition, may_switch):
        return f"{general} A `hold` or a small quadratic cost on {switching} would help."
    return general
