"""A policy that keeps the constraints, or the evidence that none does."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from ..._errors import InfeasibleError, SolveError
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Constraint, Expr, as_expr, symbols
from ...modeling._values import Free
from ...simulation._audit import Breach
from ...verification._experiments import Candidate
from ...verification._impossible import never_empties
from .._job import Job
from .._outcome import Outcome
from ..refinement._first_mesh import first_iterate
from ._screen import Screen, moving_values
from ._trials import ROUGH, Trial, simulate

Solver = Callable[[Job], Outcome]

_SLACK = "_slack"
_TOLERANCES = (1e-3, 2e-5)  # only a small violation needs more than three digits
_CLOSER_LOOK = 512  # further policies, where the violation has no slope


def _title(name: str, constraint: Constraint) -> str:
    return f"`{name}`" if name == repr(constraint) else f"`{name}` ({constraint!r})"


def check_start(job: Job, screen: Screen) -> None:
    """Refuse a problem whose initial state breaks a constraint that no choice can mend."""
    definition, trial = job.definition, screen.best
    for (name, constraint), breach in zip(definition.constraints.items(), trial.breaches, strict=True):
        if breach.excess <= 0 or (constraint.kind != "path" and constraint.time != definition.start_time):
            continue
        used = symbols([constraint.excess])
        initial = [definition.initial[symbol.name] for symbol in used if symbol.kind == "state"]
        used += symbols([value for value in initial if isinstance(value, Expr)])
        if any(symbol.kind == "control" or symbol.name in definition.free for symbol in used):
            continue
        values = definition.values(trial.p) | {"t": definition.start_time}
        left, right, excess = map(float, evaluate([constraint.left, constraint.right, constraint.excess], values))
        excess = abs(excess) if constraint.sense == "==" else excess
        if excess > 1e-9 * breach.scale:
            raise InfeasibleError(
                f"The initial state already breaks the constraint {_title(name, constraint)}: at t = "
                f"{definition.start_time:g} its sides are {left:,.8g} and {right:,.8g}, a violation of {excess:,.6g}. "
                "Loosen it, or let it start later with a model.piecewise limit."
            )


def check_eradication(job: Job, screen: Screen) -> None:
    """Refuse to empty a compartment that only decays. The policy that comes nearest says what could be asked."""
    definition, best = job.definition, screen.best
    for i, (name, constraint) in enumerate(definition.constraints.items()):
        if constraint.kind in ("at", "end") and never_empties(
            definition, constraint, Candidate(best.p, best.controls), best.run
        ):
            nearest = screen.sound[np.argmin(screen.excess[screen.sound, i])]
            trial = simulate(job, screen.p[nearest], screen.policies[nearest], 1e-8, 16)
            breach, job.latest = trial.breaches[i], first_iterate(job, trial, screen.units())
            raise InfeasibleError(
                f"The problem is infeasible. {_title(name, constraint)} asks for exactly 0, but what leaves a "
                f"compartment shrinks with it, so it never empties. Under the best of the simple policies it is "
                f"still broken by {breach.excess:,.6g} at t = {breach.time:.6g}. Ask for a small number instead, "
                "such as less than one person."
            )


def _elastic(definition: Definition, scales: dict[str, float], loosened: Collection[str]) -> Definition:
    """The problem of breaking the `loosened` constraints by the least share of their scales."""
    name = _SLACK
    while name in definition.slots or name in definition.controls:
        name += "_"
    wider = definition.with_parameter(name, Free(0, None))
    slack, constraints = wider.symbol(name), {}
    for key, constraint in definition.constraints.items():
        if key not in loosened:
            constraints[key] = constraint
            continue
        for sense in ("<=", ">=") if constraint.sense == "==" else (constraint.sense,):
            room = slack * (scales[key] if sense == "<=" else -scales[key])
            sides = (
                {"right": constraint.right + room} if constraint.kind == "total" else {"left": constraint.left - room}
            )
            constraints[f"{key}\n{sense}"] = replace(constraint, sense=sense, **sides)
    # The 1 makes the relative tolerance on the cost an absolute one on the slack.
    return wider.restated(running_cost=as_expr(0), terminal_cost=1 + slack, constraints=constraints)


def _least_violation(job: Job, screen: Screen, loosened: list[str], solve: Solver) -> tuple[Trial, list[str]] | None:
    """The policy that least breaks the `loosened` constraints, and those that bind it, the tightest first."""
    scales = {breach.name: breach.scale for breach in screen.best.breaches}
    elastic = _elastic(job.definition, scales, loosened)
    for tol in _TOLERANCES:
        inner = job.for_another(elastic, tol)
        inner.feasibility = tol
        outcome = solve(inner)
        if not 1 + 1e-6 < outcome.cost < 1.1:
            break
    known, verdict = outcome.iterate.multipliers, outcome.verdict
    if verdict is None or known is None or outcome.error > 0.1:
        return None
    weights = dict.fromkeys(loosened, 0.0)
    for key, multiplier in zip(elastic.constraints, known.claim.prices, strict=True):
        name = key.rpartition("\n")[0]
        if name in weights:
            weights[name] += multiplier * scales[name]
    p = np.delete(outcome.iterate.p, len(job.definition.parameters))
    certain = outcome.cost * (1 - 3 * outcome.error) > 1 + _TOLERANCES[-1]
    binding = sorted((name for name in weights if certain and weights[name] > ROUGH), key=lambda name: -weights[name])
    return simulate(job, p, verdict.controls, 1e-8), binding


def _account(definition: Definition, breaches: list[Breach]) -> str:
    parts = []
    for breach in breaches:
        constraint = definition.constraints[breach.name]
        when = "over the horizon, to" if constraint.kind == "total" else "at"
        title = _title(breach.name, constraint)
        parts.append(f"{title} is still broken by {breach.excess:,.6g} {when} t = {breach.time:.6g}")
    return ", and ".join(parts)


def feasible_start(job: Job, screen: Screen, solve: Solver) -> Trial | None:
    """Raises `InfeasibleError` if the least violation is a verified optimum above 0, that no policy met has beaten."""
    job.recover("a search for any feasible policy")
    definition, names = job.definition, list(job.definition.constraints)
    found = _least_violation(job, screen, names, solve)
    if found is None:
        return None
    trial, binding = found
    if trial.violation <= 1e-4 or not binding:
        return trial
    level = np.abs(screen.violations[screen.order] / trial.violation - 1) < 10 * ROUGH
    if moving_values(definition).any():
        # A free value, such as a date, may matter only in a narrow range. From outside it nothing shows the way.
        closer = screen.more(_CLOSER_LOOK).best
        if closer.violation < trial.violation * (1 - 10 * ROUGH):
            return closer
        if level.mean() > 0.5:
            job.latest = first_iterate(job, trial, screen.units())
            account = _account(definition, [breach for breach in trial.breaches if breach.name in binding])
            raise SolveError(
                f"No policy was found that keeps the constraints: {account}. "
                "That does not show that there is none, because the free values have no effect there. "
                "Narrow their bounds, or give guess= a simulation that comes near."
            )
    alone = len(names) == 1
    for name in binding[:3] if len(binding) > 1 else ():
        single = _least_violation(job, screen, [name], solve)
        if single is not None and single[1]:
            trial, binding, alone = single[0], [name], True
            break
    breaches = [breach for breach in trial.breaches if breach.name in binding]
    kept = " that keeps the other constraints" if alone and len(names) > 1 else ""
    job.latest = first_iterate(job, trial, screen.units())
    raise InfeasibleError(
        f"The problem is infeasible. Under the policy of least violation{kept}, {_account(definition, breaches)}. "
        f"Loosen {'it by at least that much' if len(breaches) == 1 else 'them'}, or allow stronger controls."
    )
