"""The policy of least violation, from the elastic problem:

    minimise 1 + s, with s >= 0, subject to excess <= s × scale for each constraint that is loosened.

The 1 makes the relative tolerance on the cost an absolute one on the slack s. It is solved by a search of its own.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...modeling._restating import with_fields, with_parameter
from ...modeling.expressions._expression import Constraint, Expr, as_expr
from ...modeling.expressions._values import Free, unused
from .._job import Job
from ._search import GlobalSearch
from ._settings import RELAXING
from .multistart._multistart import Multistart
from .screening._candidates import ROUGH_TOL, TIGHT_TOL, Candidate, simulate
from .screening._first_screen import first_screen
from .screening._screen import Screen

_FEASIBLE_COST = 1 + ROUGH_TOL**2  # a slack as small as this is 0


class LeastViolation(NamedTuple):
    candidate: Candidate
    binding: list[str]  # the constraints that it breaks, the tightest first; none unless the slack is clearly above 0
    is_certain: bool  # the slack is clearly above 0, and several descents have ended at it


class _ElasticProblem(NamedTuple):
    definition: Definition
    origins: list[str]  # for each of its constraints, the name of the one that it comes from


def _loosened(constraint: Constraint, slack: Expr, scale: float) -> list[Constraint]:
    """An equality becomes two inequalities."""
    senses = ("<=", ">=") if constraint.sense == "==" else (constraint.sense,)
    inequalities = []
    for sense in senses:
        room = slack * (scale if sense == "<=" else -scale)
        if constraint.kind == "total":  # its left side is a rate, which is integrated
            inequalities.append(replace(constraint, sense=sense, right=constraint.right + room))
        else:
            inequalities.append(replace(constraint, sense=sense, left=constraint.left - room))
    return inequalities


def _elastic_problem(definition: Definition, scales: dict[str, float], loosened: Collection[str]) -> _ElasticProblem:
    slack_name = unused("_slack", definition.model)
    with_slack = with_parameter(definition, slack_name, Free(lower=0, upper=None))
    slack = with_slack.model.symbols[slack_name]
    constraints: dict[str, Constraint] = {}
    origins = []
    for name, constraint in definition.constraints.items():
        replacements = _loosened(constraint, slack, scales[name]) if name in loosened else [constraint]
        for replacement in replacements:
            constraints[unused(name, constraints)] = replacement
            origins.append(name)
    elastic = with_fields(with_slack, running_cost=as_expr(0), terminal_cost=1 + slack, constraints=constraints)
    return _ElasticProblem(elastic, origins)


def _agreeing_descents(multistart: Multistart) -> int:
    """How many have ended at the least violation."""
    highest_slack = (1 + RELAXING.same_violation) * (multistart.least_cost - 1)
    return len([solution for solution in multistart.solutions if solution.cost - 1 < highest_slack])


def _confirm_by_hopping(multistart: Multistart) -> bool:
    """Look for a lower violation. True if enough descents agree that there is none."""

    def is_done() -> bool:
        count = len(multistart.solutions)
        is_unanimous = count > RELAXING.repeats and _agreeing_descents(multistart) == count
        return multistart.least_cost <= _FEASIBLE_COST or is_unanimous

    found_nothing_new = multistart.hop_basins(RELAXING.repeats, is_done)
    # Hops mostly return to the valley that they left. Where there are several, the screen may know of a lower one.
    multistart.descend_from_best_unused(RELAXING.repeats, is_done)
    return found_nothing_new or _agreeing_descents(multistart) > RELAXING.repeats


def _binding(origins: list[str], prices: np.ndarray, scales: dict[str, float], loosened: list[str]) -> list[str]:
    """The `loosened` constraints that hold the slack up, by their shares of its price, the largest first."""
    shares = dict.fromkeys(loosened, 0.0)
    for name, price in zip(origins, prices, strict=True):
        if name in shares:
            shares[name] += price * scales[name]
    binding = [name for name, share in shares.items() if share > ROUGH_TOL]
    return sorted(binding, key=lambda name: -shares[name])


def least_violation(job: Job, screen: Screen, loosened: list[str], *, confirm: bool) -> LeastViolation | None:
    """Of the `loosened` constraints, with the others kept. None if the elastic problem gets no answer.

    With `confirm`, basin hopping looks for other valleys. Without it, the first descents are believed.
    """
    scales = {breach.name: breach.scale for breach in screen.best.breaches}
    elastic = _elastic_problem(job.definition, scales, loosened)
    elastic_job = job.derived(elastic.definition, RELAXING.tol)
    search = GlobalSearch(elastic_job, first_screen(elastic_job))

    search.descend_from_starts(target_cost=_FEASIBLE_COST)
    descents_agree = _confirm_by_hopping(search.multistart) if confirm else True
    search.refine_lowest(RELAXING.tol)
    best = search.best
    if best is None:
        return None
    if TIGHT_TOL < best.verdict.cost - 1 <= RELAXING.margin * best.verdict.error:
        # At this tolerance the slack cannot be told from 0.
        search.refine_lowest(RELAXING.tight_tol)
        best = search.best or best

    verdict = best.verdict
    elastic_p, controls = verdict.replay.policy
    p = np.delete(elastic_p, len(job.definition.parameters))  # the slack is the last parameter
    candidate = simulate(job, p, controls, TIGHT_TOL)
    slack = verdict.cost - 1
    if slack > RELAXING.margin * verdict.error * verdict.replay.scale:
        binding = _binding(elastic.origins, best.iterate.multipliers.prices, scales, loosened)
        return LeastViolation(candidate, binding, is_certain=descents_agree)
    return LeastViolation(candidate, binding=[], is_certain=False)
