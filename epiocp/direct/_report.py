"""From a verified iterate to a `Solution`."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from .._errors import EquationError, SolveError
from ..modeling._definition import Definition
from ..modeling._expression import Expr, as_expr, symbols
from ..modeling._functions import call
from ..results._solution import Evidence, Solution
from ..results._trajectory import Trajectory, run_cost, simulate
from ..simulation._faults import check_sign
from ..simulation._integrate import OutOfTime
from ..simulation._piecewise import Piecewise
from ..verification._experiments import Candidate
from ..verification._replay import breaches_of, replayed
from ._job import Job
from ._outcome import Outcome
from ._restated import Restated
from ._resume import Restart
from .collocation._mesh import Iterate, with_all_states
from .collocation._scaling import Sizes

_IDLE = -1e-3  # of its scale: a constraint with more room than this has no price
_SMALL_PROGRAM = 1_000  # unknowns. A rival valley of such a program is cheap to verify.
_LAST_REPLAY_SECONDS = 1.0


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


def _stats(job: Job, iterate: Iterate | None) -> dict[str, Any]:
    tally, mesh = job.tally, iterate and iterate.mesh
    return {
        "method": "direct",
        "iterations": tally.iterations,
        "passes": tally.passes,
        "intervals": len(mesh.degrees) if mesh else 0,
        "nodes": len(mesh.times) if mesh else 0,
        "mesh": mesh.edges.tolist() if mesh else [],
        "recoveries": list(tally.recoveries),
        "seconds": time.perf_counter() - tally.began,
    }


def rivals_finished(outcomes: list[Outcome]) -> list[Outcome]:
    """With the valleys that lost verified too, where that is cheap."""

    def cheap(outcome: Outcome) -> bool:
        mesh = outcome.iterate.mesh
        return len(mesh.times) * outcome.iterate.states.values.shape[2] < _SMALL_PROGRAM and not mesh.stepwise.any()

    with suppress(OutOfTime):
        return [outcome.advanced(cheap) for outcome in outcomes]
    return outcomes


def _optima(job: Job, best: Outcome, outcomes: list[Outcome]) -> list[float]:
    """The costs of the distinct optima that were met. One that was left rough has only the digits that are known."""
    costs = [best.cost] * (best.status == "optimal")
    for outcome in sorted(outcomes, key=lambda outcome: outcome.cost):
        error = max(outcome.error, job.tol)
        if (
            costs
            and outcome.status in ("optimal", "rough")
            and outcome.cost - costs[-1] > 10 * error * abs(outcome.cost)
        ):
            digits = 17 if outcome.status == "optimal" else max(2, int(-math.log10(error)) + 1)
            costs.append(float(f"{outcome.cost:.{digits}g}"))
    return costs


def _costates(definition: Definition, outcome: Outcome) -> Piecewise:
    """The replay's, where they are smooth and its gap vouches for them; else the program's."""
    iterate, verdict, known = outcome.iterate, outcome.verdict, outcome.iterate.multipliers
    assert verdict is not None and known is not None
    conditions, lagrangian = verdict.conditions, verdict.conditions.lagrangian
    own = lagrangian.definition is definition and not known.claim.masses.any()
    # Where the open loop is unstable the replay's costates are the less accurate.
    if own and conditions.gap[conditions.firm].sum() <= 10 * verdict.error * verdict.scale:
        with np.errstate(all="ignore"):
            adjoint = lagrangian.adjoint(lagrangian.density, True) if lagrangian.absent.any() else conditions.adjoint
        if np.isfinite(adjoint.costates).all():
            return Piecewise(lagrangian.edges, adjoint.costates)
    # The program does not know what seeding an absent infection would cost.
    unknown = np.isin(np.arange(known.costates.values.shape[2]), iterate.mesh.logs.absent)
    return replace(known.costates, values=np.where(unknown, np.nan, known.costates.values))


def solution(job: Job, restated: Restated, best: Outcome, outcomes: list[Outcome], sizes: Sizes) -> Solution:
    iterate, verdict, known, stated = best.iterate, best.verdict, best.iterate.multipliers, restated.stated
    assert verdict is not None and known is not None
    pairs = zip(verdict.breaches, known.claim.prices, strict=True)
    prices = {breach.name: 0.0 if breach.relative < _IDLE else float(price) for breach, price in pairs}
    prices |= restated.prices(iterate.p, known.gradient[len(iterate.p) :].reshape(2, -1))
    stats = _stats(job, iterate) | {"collocation_cost": iterate.cost, "optima": _optima(job, best, outcomes)}
    if best.status != "optimal":
        advice = "Try a larger `tol`, a small quadratic cost on each control, or a shorter horizon."
        stats["message"] = f"{'; '.join(verdict.shortcomings(job.tol))}. {advice}"
    costates = with_all_states(job.definition, _costates(job.definition, best))
    prices = {name: prices[name] for name in stated.constraints}
    evidence = Evidence(best.status, best.error, costates, prices, _sensitivities(job, iterate), stats)
    controls = verdict.controls
    restart = Restart(job.definition, iterate, sizes, job.dormant)
    return Solution(stated, iterate.p, verdict.run.states, controls, verdict.cost, evidence, restart)


def _failed(job: Job, stated: Definition, trajectory: Trajectory, costates: Piecewise | None = None) -> Solution:
    states = trajectory._states
    costates = Piecewise(states.edges, np.nan * states.values) if costates is None else costates
    evidence = Evidence("failed", np.inf, costates, stats=_stats(job, job.latest))
    return Solution(stated, trajectory._p, states, trajectory._controls, trajectory.cost, evidence)


def last_iterate(job: Job, stated: Definition) -> Solution | None:
    """What a `SolveError` carries: the last policy tried, simulated if it can be."""
    iterate = job.latest
    if iterate is None or not np.isfinite(iterate.controls.values).all():
        return None
    controls = replace(iterate.controls, bounds=stated.control_bounds(iterate.p))
    try:
        trajectory = simulate(stated, iterate.p, controls, time.perf_counter() + _LAST_REPLAY_SECONDS / 4)
    except (EquationError, OutOfTime):
        trajectory = Trajectory(
            stated, iterate.p, with_all_states(job.definition, iterate.states), controls, iterate.cost
        )
    known = iterate.multipliers
    return _failed(job, stated, trajectory, None if known is None else with_all_states(job.definition, known.costates))


def out_of_time(job: Job, stated: Definition, time_limit: float | None) -> SolveError:
    """With the best feasible policy that was met, or else the last iterate."""
    message = (
        f"The time limit of {time_limit:g} s ran out before a solution was verified. "
        "Raise `time_limit` or `tol`, or give the controls a `hold`. The error's .solution is "
    )
    latest, found = job.latest, list[Trajectory]()
    # A replay checks the constraints of these, but not that they keep a `hold` or a `max_change`.
    unsure = [job.guessed] if job.guessed and not stated.held.any() else []
    if latest is not None and np.isfinite(latest.controls.values).all():
        unsure.append(Candidate(latest.p, latest.controls))
    deadline = time.perf_counter() + _LAST_REPLAY_SECONDS
    for p, controls in job.best_feasible(2) + unsure * bool(np.isinf(stated.max_changes).all()):
        with suppress(EquationError, OutOfTime):
            run = replayed(job.definition, p, controls, np.zeros(0), job.tol, deadline)
            check_sign(stated, p, controls, run.states)
            if all(b.relative <= job.feasibility for b in breaches_of(job.definition, p, run, controls, job.tol)):
                found.append(Trajectory(stated, p, run.states, controls, run_cost(stated, p, run)))
    if not found:
        return SolveError(
            f"{message}the last iterate; no policy so far keeps the constraints.", last_iterate(job, stated)
        )
    best = min(found, key=lambda trajectory: trajectory.cost)
    return SolveError(
        f"{message}the best feasible policy so far, which costs {best.cost:,.8g}.", _failed(job, stated, best)
    )
