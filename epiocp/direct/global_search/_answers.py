"""The refined answers of a search: which is the best, which need no more work, and which optima they show."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._settings import DESCENDING
from ..refinement._outcome import Outcome
from ._settings import SEARCHING
from .descent._coarse_solution import same_valley


class SearchResult(NamedTuple):
    best: Outcome
    optima: list[float]  # the costs of the distinct local optima that were met, the best first
    coarse_cost: float = math.nan  # that of the lowest descent, before any refinement


class OtherOptimum(NamedTuple):
    cost: float
    rtol: float  # to which its cost is known


def merit(outcome: Outcome) -> tuple[int, float]:
    """Less is better. It is `Outcome.rank`, but an answer that is not verified must be clearly the cheaper."""
    verdict = outcome.verdict
    is_infeasible, value = outcome.rank
    if verdict.optimal or is_infeasible:
        return is_infeasible, value
    return is_infeasible, value + DESCENDING.max_mismatch * verdict.replay.scale


def refuting_cost(outcome: Outcome) -> float:
    """A feasible policy that costs less than this shows that `outcome` is not the optimum."""
    verdict = outcome.verdict
    return verdict.cost - max(verdict.replay.standard.tol, verdict.error) * verdict.replay.scale


def is_futile(outcome: Outcome, verified: list[Outcome], *, wants_all_optima: bool) -> bool:
    """Whether a refinement that has come to `outcome` can stop, given the optima that are already `verified`.

    It can if it is in the valley of one of them and does not refute it. Elsewhere it can if it has no chance to win.
    """
    if not verified:
        return False
    verdict = outcome.verdict
    to_beat = min(refuting_cost(optimum) for optimum in verified)
    if any(same_valley(outcome.iterate, optimum.iterate) for optimum in verified):
        refutes = verdict.replay.feasible and verdict.cost < to_beat
        return not refutes
    if wants_all_optima or verdict.optimal:
        return False
    cost_bound = verdict.cost - SEARCHING.pruning_margin * verdict.error * verdict.replay.scale
    return cost_bound > to_beat


def distinct_costs(best: float, others: list[OtherOptimum]) -> list[float]:
    """`best`, and each of the others that is above the one before by more than its own error."""
    costs = [best]
    for cost, rtol in sorted(others):
        if cost - costs[-1] > rtol * abs(cost):
            costs.append(cost)
    return costs
