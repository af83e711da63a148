"""From a verified iterate to a `Solution`."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from .._errors import EquationError
from ..modeling._definition import Definition
from ..modeling._expression import Expr, as_expr, symbols
from ..modeling._functions import call
from ..results._solution import Evidence, Solution
from ..results._trajectory import simulate
from ..simulation._integrate import OutOfTime
from ._job import Job
from .collocation._kernels import kernels
from .collocation._mesh import Iterate
from .collocation._scaling import Sizes
from .refinement._adapt import Outcome


class Restart(NamedTuple):
    """What a later solve of the same problem, with other numbers, can start from."""

    iterate: Iterate
    sizes: Sizes


def _sensitivities(job: Job, iterate: Iterate) -> dict[str, float]:
    """The envelope theorem: the Lagrangian's derivative, with what reaches it through bounds and the final time."""
    definition, known, count = job.definition, iterate.multipliers, len(iterate.p)
    assert known is not None
    gradient = known.gradient[:count].copy()
    controls = definition.declared_controls.values()
    derived: list[Any] = [definition.final_time, *(c.lower for c in controls), *(c.upper for c in controls)]
    derived = [value if isinstance(value, Expr) else as_expr(0) for value in derived]
    if "final_time" in definition.free:
        derived[0] = as_expr(0)
    if symbols(derived):
        fn = definition.functions
        chain = ca.gradient(ca.dot(fn.compile(derived), ca.DM(known.gradient[count - 1 :])), fn.p)
        gradient += call(ca.Function("chain", [fn.p], [ca.densify(chain)]), iterate.p)[0][0]
    return dict(zip(definition.parameters, gradient.tolist(), strict=False))


def _stats(job: Job, iterate: Iterate) -> dict[str, Any]:
    mesh = iterate.mesh
    return {
        "method": "direct",
        "iterations": job.iterations,
        "passes": job.passes,
        "intervals": len(mesh.degrees),
        "nodes": len(mesh.times),
        "mesh": mesh.edges.tolist(),
        "recoveries": list(job.recoveries),
        "seconds": time.perf_counter() - job.began,
    }


def _shortcoming(job: Job, outcome: Outcome) -> str:
    assert outcome.replay is not None
    faults = []
    if outcome.error > job.tol:
        faults.append(f"its cost could be verified only to {outcome.error:.1e}, not to {job.tol:g}")
    for breach in outcome.replay.breaches:
        if breach.relative > job.feasibility:
            faults.append(f"replayed, it breaks `{breach.name}` by {breach.excess:.3g} at t = {breach.time:.6g}")
    advice = "Try a larger `tol`, a small quadratic cost on each control, or a shorter horizon."
    return f"{'; '.join(faults)}. {advice}"


def solution(job: Job, stated: Definition, outcome: Outcome, sizes: Sizes, **extra: Any) -> Solution:
    """`stated` is the problem as the user gave it."""
    iterate, check, known = outcome.iterate, outcome.replay, outcome.iterate.multipliers
    assert check is not None and known is not None
    prices = {
        breach.name: 0.0 if breach.relative < -1e-3 else float(price)
        for breach, price in zip(check.breaches, known.others, strict=True)
        if breach.name in stated.constraints
    }
    sensitivities = _sensitivities(job, iterate)
    stats = _stats(job, iterate) | {"collocation_cost": iterate.cost} | extra
    if outcome.status != "optimal":
        stats.setdefault("message", _shortcoming(job, outcome))
    evidence = Evidence(
        outcome.status,
        outcome.error,
        kernels(job.definition).with_all_states(check.costates),
        prices,
        sensitivities,
        stats,
    )
    return Solution(stated, iterate.p, check.run.states, check.controls, check.cost, evidence, Restart(iterate, sizes))


def last_iterate(job: Job, stated: Definition, iterate: Iterate | None) -> Solution | None:
    """What a `SolveError` carries: the last policy tried, simulated if it can be."""
    if iterate is None or not np.isfinite(iterate.controls.values).all():
        return None
    controls = replace(iterate.controls, bounds=stated.control_bounds(iterate.p))
    try:
        trajectory = simulate(stated, iterate.p, controls, time.perf_counter() + 0.25)
        states, cost = trajectory._states, trajectory.cost
    except (EquationError, OutOfTime):
        states, cost = kernels(job.definition).with_all_states(iterate.states), iterate.cost
    known = iterate.multipliers
    costates = kernels(job.definition).with_all_states(
        replace(iterate.states, values=np.nan * iterate.states.values) if known is None else known.costates
    )
    return Solution(
        stated, iterate.p, states, controls, cost, Evidence("failed", np.inf, costates, stats=_stats(job, iterate))
    )
