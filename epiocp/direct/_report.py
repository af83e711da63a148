"""From a judged iterate to a `Solution`."""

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
from ..modeling._expression import Expr, as_expr
from ..modeling._functions import call, functions
from ..modeling._graph import symbols
from ..modeling._structure import structure
from ..results._solution_data import Evidence, SolutionData
from ..sensitivity._factors import SingularEquations
from ..sensitivity._lagrangian import Lagrangian, at_guess
from ..simulation._piecewise import Piecewise
from ..verification._verdict import Verdict
from ._job import Job
from ._restated import Restated
from ._warm import WarmStart
from .global_search._search import Found
from .refinement._refine import Outcome

_IDLE = 1e-3  # of its scale: a constraint with more room than this has no price


def with_all_states(definition: Definition, needed: Piecewise) -> Piecewise:
    """With zeros for the states that are left out of the program."""
    values = np.zeros((*needed.values.shape[:2], len(definition.states)))
    values[..., structure(definition).needed] = needed.values
    return Piecewise(needed.edges, values)


def stats_of(options: Options, mesh: Mesh | None) -> dict[str, Any]:
    """Of a solve that has needed no program."""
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


def stats(job: Job, mesh: Mesh | None) -> dict[str, Any]:
    log = job.log
    work = {"iterations": log.iterations, "passes": log.passes, "recoveries": [remedy.value for remedy in log.remedies]}
    return stats_of(job.options, mesh) | work


def _lagrangian(outcome: Outcome) -> Lagrangian:
    """The verdict's is on the finer mesh. But the masses along a path constraint suit only the mesh that found them."""
    evidence = outcome.verdict.evidence
    own = outcome.iterate.lagrangian
    smooth = not outcome.iterate.multipliers.masses.size and not (own.transcription.lifts >= 0).any()
    lagrangian = evidence.expansion.lagrangian if evidence is not None and smooth else own
    transcription = lagrangian.transcription
    if not transcription.choices.absent:
        return lagrangian
    # The program does not know what seeding an absent infection would cost.
    whole = Transcription(transcription.definition, replace(transcription.choices, absent=()), transcription.guess)
    whole.z[:] = lagrangian.z
    try:
        return at_guess(whole, lagrangian.limits)[0]
    except SingularEquations:
        return lagrangian


def _costates(definition: Definition, lagrangian: Lagrangian) -> Piecewise:
    transcription = lagrangian.transcription
    mesh = transcription.moved(lagrangian.z[transcription.shifts])
    costates = mesh.curve(lagrangian.costates)
    at_start = transcription.choices.checks.times == mesh.edges[0]
    if lagrangian.multipliers[transcription.check_rows[at_start]].any():
        # A constraint that binds at the very start makes the costates jump there. The first instant keeps that.
        edges = np.insert(mesh.edges, 1, mesh.edges[0] + 4 * definition.schedule.slack)
        first = np.broadcast_to(lagrangian.initial_costates, costates.values[:1].shape)
        costates = Piecewise(edges, np.concatenate([first, costates.values]))
    return with_all_states(definition, costates)


def sensitivities(
    definition: Definition, p: np.ndarray, gradient: np.ndarray, by_bound: np.ndarray
) -> dict[str, float]:
    """The Lagrangian's `gradient` by `p`, with what reaches it through the controls' bounds and the final time."""
    controls = definition.model.controls.values()
    end = None if "final_time" in definition.free else definition.final_time
    derived = [end, *(control.lower for control in controls), *(control.upper for control in controls)]
    expressions = [value if isinstance(value, Expr) else as_expr(0) for value in derived]
    if symbols(expressions):
        compiled = functions(definition)
        pulls = ca.DM(np.append(gradient[-1], by_bound[:, definition.is_control]))
        chain = ca.gradient(ca.dot(compiled.compile(expressions), pulls), compiled.p)
        gradient = gradient + call(ca.Function("chain", [compiled.p], [ca.densify(chain)]), p)[0][0]
    return dict(zip(definition.parameters, gradient.tolist(), strict=False))


def listed(names: list[str]) -> str:
    """Controls by name, with the members of a group as one."""
    return " and ".join(f"`{name}`" for name in dict.fromkeys(name.partition("[")[0] for name in names))


def _advice(verdict: Verdict) -> str:
    definition = verdict.replay.definition
    evidence = verdict.evidence
    names = np.array(definition.inputs, dtype=str)
    if evidence is not None and verdict.chatters:
        concave = listed(names[evidence.concave_gain > 0].tolist())
        cause = f"The cost is concave in {concave}, so ever faster switching would be cheaper still."
        return f"{cause} Give a `hold` to {concave}."
    advice = "Try a larger `tol`, or a shorter horizon."
    lower, upper = definition.bounds(verdict.replay.policy.p)
    linear = ~definition.held & (lower < upper)
    if evidence is not None:
        linear &= ~(evidence.expansion.lagrangian.curvatures > 0).any(axis=(0, 1))
    if unbounded := listed(names[linear & np.isinf(upper - lower)].tolist()):
        return f"{advice} The best use of {unbounded} may be all at once: bound it, or write an impulse."
    if linear.any():
        return f"{advice} A `hold` or a small quadratic cost on {listed(names[linear].tolist())} would help."
    return advice


def solution(job: Job, restated: Restated, found: Found) -> SolutionData:
    outcome = found.best
    definition = job.definition
    iterate = outcome.iterate
    verdict = outcome.verdict
    replay = outcome.verdict.replay
    pairs = zip(replay.breaches, iterate.multipliers.prices.tolist(), strict=True)
    prices = {breach.name: 0.0 if breach.relative < -_IDLE else price for breach, price in pairs}
    prices |= restated.prices(replay.policy.p, iterate.by_bound)
    with np.errstate(all="ignore"):
        lagrangian = _lagrangian(outcome)
        evidence = Evidence(
            status="optimal" if verdict.optimal else "inaccurate",
            error=verdict.error,
            costates=_costates(definition, lagrangian),
            shadow_prices={name: prices[name] for name in restated.stated.constraints},
            sensitivities=sensitivities(definition, iterate.course.p, lagrangian.by_numbers(), iterate.by_bound),
            stats=stats(job, iterate.layout.mesh) | {"collocation_cost": iterate.cost, "optima": found.optima},
            sketched=found.sketched,
        )
    if not verdict.optimal:
        evidence = evidence.doubted(Message(verdict.shortcomings(), f". {_advice(verdict)}"))
    warm = WarmStart(definition, iterate.layout, iterate.guess, outcome.sizes)
    return SolutionData(
        restated.stated, replay.policy.p, replay.run.states, replay.policy.controls, replay.cost, evidence, warm
    )
