"""A policy that keeps the constraints, or the evidence that none does.

Both come from the elastic problem: loosen each constraint by a share s of its scale, and minimise s. A descent proves
nothing about other valleys, so the problem is called infeasible only if many descents agree on the least s, and the
verdict puts it clearly above 0.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._errors import InfeasibleError, SolveError
from ..._message import Message, Time
from ...modeling._definition import Definition
from ...modeling._expression import Constraint, as_expr
from ...modeling._restating import with_fields, with_parameter
from ...modeling._values import Free, unused
from ...simulation.single._integrate import OutOfTime
from .._job import Job
from ._diagnosis import title
from ._search import Search
from ._settings import RELAXING
from .screening._candidates import EXACT, ROUGH, Trial, simulate
from .screening._screen import Screen, moving_values, screened


class Nearest(NamedTuple):
    """The policy of least violation, and the constraints that bind it, the tightest first.

    It is `certain` if that violation is surely above 0, and several descents have ended at it.
    """

    trial: Trial
    binding: list[str]
    certain: bool


def _elastic(
    definition: Definition, scales: dict[str, float], loosened: Collection[str]
) -> tuple[Definition, list[str]]:
    """And the constraint from which each of its own comes."""
    name = unused("_slack", definition.model)
    wider = with_parameter(definition, name, Free(0, None))
    slack = wider.model.symbols[name]
    constraints: dict[str, Constraint] = {}
    origins = []
    for key, constraint in definition.constraints.items():
        split = key in loosened and constraint.sense == "=="
        for sense in ("<=", ">=") if split else (constraint.sense,):
            new = replace(constraint, sense=sense)
            room = slack * (scales[key] if sense == "<=" else -scales[key])
            if key in loosened and new.kind == "total":
                new = replace(new, right=new.right + room)
            elif key in loosened:
                new = replace(new, left=new.left - room)
            constraints[unused(key, constraints)] = new
            origins.append(key)
    # The 1 makes the relative tolerance on the cost an absolute one on the slack.
    return with_fields(wider, running_cost=as_expr(0), terminal_cost=1 + slack, constraints=constraints), origins


def _least_violation(job: Job, screen: Screen, loosened: list[str], thorough: bool) -> Nearest | None:
    scales = {breach.name: breach.scale for breach in screen.best.breaches}
    elastic, origins = _elastic(job.definition, scales, loosened)
    inner = job.derived(elastic, RELAXING.tol)
    search = Search(inner, screened(inner))
    explorer = search.explorer
    feasible = 1 + ROUGH**2

    def agreeing() -> int:
        """The descents that have ended at the least violation."""
        return sum(sketch.cost - 1 < (1 + RELAXING.level) * (explorer.least - 1) for sketch in explorer.sketches)

    def is_enough() -> bool:
        return explorer.least <= feasible or agreeing() == len(explorer.sketches) > RELAXING.repeats

    search.explore(enough=feasible)
    exhausted = not thorough or explorer.wander(RELAXING.repeats, is_enough)
    agreed = exhausted or agreeing() > RELAXING.repeats
    search.finish(rivals=False)
    if (best := search.best) is None:
        return None
    if EXACT < best.verdict.cost - 1 <= RELAXING.margin * best.verdict.error:
        search.tighten(RELAXING.tight_tol)
        best = search.best or best
    verdict = best.verdict
    slack = verdict.cost - 1

    weights = dict.fromkeys(loosened, 0.0)
    for name, price in zip(origins, best.iterate.multipliers.prices, strict=True):
        if name in weights:
            weights[name] += price * scales[name]
    binding = sorted((name for name in weights if weights[name] > ROUGH), key=lambda name: -weights[name])
    clear = slack > RELAXING.margin * verdict.error * verdict.replay.scale
    p, controls = verdict.replay.policy
    trial = simulate(job, np.delete(p, len(job.definition.parameters)), controls, EXACT)
    return Nearest(trial, binding if clear else [], clear and agreed)


def _account(definition: Definition, nearest: Nearest) -> Message:
    parts = []
    for breach in nearest.trial.breaches:
        if breach.name in nearest.binding:
            constraint = definition.constraints[breach.name]
            when = "over the horizon, to" if constraint.kind == "total" else "at"
            words = f"{title(breach.name, constraint)} is still broken by {breach.excess:,.6g} {when} t = "
            parts.append(Message(words, Time(breach.time)))
    return Message.joined(", and ", parts)


def _not_found(job: Job, nearest: Nearest, reason: str) -> SolveError:
    job.archive.latest = nearest.trial.course
    opening = "No policy was found that keeps the constraints: under the one that came nearest, "
    return SolveError(
        Message(opening, _account(job.definition, nearest), f". That does not show that there is none, {reason}")
    )


def _singled_out(job: Job, screen: Screen, nearest: Nearest) -> Nearest:
    """Where constraints conflict, loosen only the tightest that will do. In its valleys, none may be broken."""
    conflicting = nearest.binding if len(nearest.binding) > 1 else []
    for name in conflicting[: RELAXING.singled_out]:
        try:
            single = _least_violation(job, screen, [name], thorough=False)
        except OutOfTime:
            break
        if single is not None and (single.binding or single.trial.violation <= ROUGH):
            return single
    return nearest


def _infeasible(job: Job, nearest: Nearest, singled_out: bool) -> InfeasibleError:
    policy = "the policy of least violation" + " that keeps the other constraints" * singled_out
    job.archive.latest = nearest.trial.course
    remedy = "it by that much" if len(nearest.binding) == 1 else "them"
    account = _account(job.definition, nearest)
    advice = f". Loosen {remedy}, or allow stronger controls."
    return InfeasibleError(Message(f"The problem is infeasible. Under {policy}, ", account, advice))


def feasible_start(job: Job, screen: Screen) -> Trial | None:
    """Raises `InfeasibleError` on good evidence that there is none, and `SolveError` if none was found."""
    nearest = _least_violation(job, screen, list(job.definition.constraints), thorough=True)
    if nearest is None or not nearest.binding:
        return nearest and nearest.trial
    if moving_values(job.definition).any():
        # A free value, such as a date, may matter only in a narrow range. From outside it nothing shows the way.
        closer = simulate(job, *screen.more(RELAXING.closer_look).best.policy, EXACT)
        if closer.violation < (1 - RELAXING.level) * nearest.trial.violation:
            return closer
        level = np.abs(screen.violations[screen.order] / nearest.trial.violation - 1) < RELAXING.level
        if level.mean() > 1 / 2:
            advice = "Narrow their bounds, or give guess= a simulation that comes near."
            raise _not_found(job, nearest, f"because the free values have no effect there. {advice}")
    untried = any(lever.beyond > 1 for lever in screen.reach.levers)
    if untried and abs(nearest.trial.violation / screen.violations[0] - 1) < ROUGH:
        # The controls may act only above a threshold, in a range that no policy has fallen in.
        advice = "Narrow their bounds, or give guess= a simulation that comes near."
        raise _not_found(job, nearest, f"because the controls have no effect there. {advice}")
    if not nearest.certain:
        advice = "Try more `starts`, or give guess= a simulation that comes near."
        raise _not_found(job, nearest, f"because the descents ended in many different valleys. {advice}")
    single = _singled_out(job, screen, nearest)
    if not single.binding:
        return single.trial
    raise _infeasible(job, single, singled_out=single is not nearest)
