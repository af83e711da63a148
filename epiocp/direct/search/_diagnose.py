"""Why a problem has no solution, in the user's own names and times."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ..._errors import EquationError, InfeasibleError, ModelError, SolveError
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Constraint, Expr, as_expr, symbols
from ...modeling._values import Free
from ...simulation._audit import Breach
from ...simulation._faults import labelled, point, undefined
from ...simulation._piecewise import sample_times
from .._job import Job
from ..collocation._mesh import MAX_UNKNOWNS, Iterate
from ._trials import Trial, simulate

SLACK = "_slack"


def check_size(definition: Definition) -> None:
    """Refuse a problem whose coarsest mesh is already too large."""
    phases = len(definition.schedule.edges(definition.horizon[1])) - 1
    width = len(definition.states) + len(definition.controls)
    if 3 * phases * width > MAX_UNKNOWNS:
        raise ModelError(
            f"{width:,} states and controls over {phases:,} phases need {3 * phases * width:,} unknowns or more; "
            f"the limit is {MAX_UNKNOWNS:,}. Use fewer groups, or fewer impulses, hold periods or points in a series."
        )


def check_start(job: Job, trial: Trial) -> None:
    """Refuse a problem whose initial state breaks a constraint that no choice can mend."""
    definition, model = job.definition, job.definition.model
    values = None
    for (name, constraint), breach in zip(definition.constraints.items(), trial.breaches, strict=True):
        if constraint.kind != "path" and constraint.time != definition.start_time:
            continue
        used = symbols([constraint.excess])
        initial = [model._initial[symbol.name] for symbol in used if symbol.kind == "state"]
        used += symbols([value for value in initial if isinstance(value, Expr)])
        if any(symbol.kind == "control" or symbol.name in definition.free for symbol in used):
            continue
        values = values or definition.values(trial.p) | {"t": definition.start_time}
        left, right, excess = map(float, evaluate([constraint.left, constraint.right, constraint.excess], values))
        excess = abs(excess) if constraint.sense == "==" else excess
        if excess > 1e-9 * breach.scale:
            raise InfeasibleError(
                f"The initial state already breaks the constraint {_title(name, constraint)}: at t = "
                f"{definition.start_time:g} its sides are {left:,.8g} and {right:,.8g}, a violation of {excess:,.6g}. "
                "Loosen it, or let it start later with a model.piecewise limit."
            )


def check_policy(job: Job, iterate: Iterate) -> None:
    """Raise if the negative people in an optimum come from the equations, and not from their collocation."""
    try:
        trial = simulate(job, iterate.p, iterate.controls, 1e-6)
    except EquationError:
        return
    lowest = trial.run.states.values.min(axis=(0, 1)) / (np.abs(trial.run.states.values).max(axis=(0, 1)) + 1e-300)
    guarded = {s.name for c in job.definition.constraints.values() if c.kind == "path" for s in symbols([c.excess])}
    names = np.array(job.definition.states)[(lowest < -1e-3) & job.definition.nonnegative]
    if trial.fault is not None and len(names) and guarded.isdisjoint(names):
        raise trial.fault


def _title(name: str, constraint: Constraint) -> str:
    return f"`{name}`" if name == repr(constraint) else f"`{name}` ({constraint!r})"


def elastic(definition: Definition, scales: dict[str, float], loosened: Collection[str]) -> Definition:
    """The problem of breaking the `loosened` constraints by the least share of their scales."""
    model = definition.model._copy()
    name = SLACK
    while name in model:
        name += "_"
    (slack,) = model.parameters(**{name: Free(0, None)})
    constraints = {}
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
    return Definition(model, as_expr(0), 1 + slack, constraints, definition.start_time, definition.final_time)


def infeasible(definition: Definition, breaches: list[Breach], others_kept: bool) -> str:
    parts = []
    for breach in breaches:
        constraint = definition.constraints[breach.name]
        when = "over the horizon, to" if constraint.kind == "total" else "at"
        parts.append(
            f"{_title(breach.name, constraint)} is still broken by {breach.excess:,.6g} {when} t = {breach.time:.6g}"
        )
    kept = " that keeps the other constraints" if others_kept and len(definition.constraints) > 1 else ""
    return (
        f"The problem is infeasible. Under the policy of least violation{kept}, {', and '.join(parts)}. "
        f"Loosen {'it by at least that much' if len(parts) == 1 else 'them'}, or allow stronger controls."
    )


def _not_a_number(job: Job, iterate: Iterate, trials: list[Trial]) -> str | None:
    definition = job.definition
    parts = labelled(definition)
    for trial in trials:
        states = trial.run.states
        times, u = sample_times(states.edges), trial.controls.on(states.edges)
        # A trouble at the very start alone is harmless: no node lies there.
        for k, i in ((0, 6), (len(times) // 2, 6), (-1, -1)):
            if undefined(parts, point(definition, trial.p, times[k, i], states.values[k, i], u[k, i]), slopes=True):
                first = undefined(parts, point(definition, trial.p, times[0, 0], states.values[0, 0], u[0, 0]), True)
                return first or undefined(
                    parts, point(definition, trial.p, times[k, i], states.values[k, i], u[k, i]), True
                )
    return None


def _runaway(job: Job, iterate: Iterate, trials: list[Trial]) -> list[str]:
    """The controls and free values, among those with an open bound, that have run off."""
    definition = job.definition
    lower, upper = job.box(iterate.p)
    reach = np.abs(np.nan_to_num(iterate.controls.values, nan=np.inf)).max(axis=(0, 1))
    names = [name for j, name in enumerate(definition.controls) if np.isinf(upper[j] - lower[j]) and reach[j] > 1e6]
    for index, name in enumerate(definition.slots):
        free = definition.free.get(name)
        if free and np.isinf(free.upper - free.lower) and abs(iterate.p[index]) > 1e6 * (1 + abs(trials[0].p[index])):
            names.append(name)
    return names


def unbounded(job: Job, iterate: Iterate, trials: list[Trial]) -> SolveError | None:
    names = _runaway(job, iterate, trials)
    if not names or iterate.cost > min(trial.cost - 1e3 * trial.size for trial in trials):
        return None
    return SolveError(
        f"The problem is unbounded: the cost falls without limit (past {iterate.cost:.3g}) as "
        f"{', '.join(f'`{name}`' for name in names)} runs off to infinity. "
        "Give it a bound, or a cost that grows with it."
    )


def failure(job: Job, status: str, iterate: Iterate, trials: list[Trial]) -> SolveError:
    """The best account of why every attempt failed."""
    faults = [trial.fault for trial in trials if trial.fault is not None]
    if faults:
        return faults[0]
    why = _not_a_number(job, iterate, trials)
    if why:
        return EquationError(why)
    tried = f" Also tried: {'; '.join(dict.fromkeys(job.recoveries))}." if job.recoveries else ""
    return SolveError(
        f'No optimum was found: the last attempt ended with "{status.replace("_", " ").lower()}".{tried} '
        "Look at the last iterate (the error's .solution) for a state or control that runs away. Then try "
        'method="indirect", a shorter horizon, guess= a solution of an easier problem, or, where a control '
        "lacks them, bounds, a quadratic cost or a `hold`."
    )
