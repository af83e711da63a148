"""Which draws are in the stack, and which should join or leave it in the light of a plan.

A `margin` is a share: of a constraint's scale, or of the worst cost.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....modeling.expressions._expression import Constraint
from ....results.ensemble._data import EnsembleData
from ....results.ensemble._evaluate import evaluate_draws
from ....rewriting._judging import negligible_cost
from ._candidate import CandidatePlan, losses_by_draw
from ._scenarios import Scenarios
from ._settings import SCENARIO_SEARCH


@dataclass(frozen=True)
class WorkingDraws:
    """The working set, by row. The cost is the sum by `weights` for a mean, or else the highest of the `costliest`."""

    imposed: tuple[int, ...]  # those whose constraints are in the stack
    costliest: tuple[int, ...]  # those that may have the worst cost; they are among the imposed
    weights: dict[int, float]

    @classmethod
    def of_one(cls, row: int) -> WorkingDraws:
        return cls(imposed=(row,), costliest=(row,), weights={row: 1.0})

    def has_same_draws(self, other: WorkingDraws) -> bool:
        """Whether their stacks differ at most in the values of the weights."""
        same_weighted = list(self.weights) == list(other.weights)
        return self.imposed == other.imposed and self.costliest == other.costliest and same_weighted

    def imposing(self, rows: list[int]) -> WorkingDraws:
        """With these draws imposed too."""
        return replace(self, imposed=tuple(dict.fromkeys([*self.imposed, *rows])))


def violating_draws(scenarios: Scenarios, working: WorkingDraws, ensemble: EnsembleData, margin: float) -> list[int]:
    """Some of the draws left out that break a constraint by `margin` more than any imposed one does.

    A draw that cannot be simulated counts too, but only one in a round.
    """
    scales = ensemble.scales
    breaches = ensemble.excess / scales  # (draws, constraints)
    left_out = np.setdiff1d(scenarios.distinct_rows, working.imposed)
    failed = [row for row in left_out.tolist() if row in ensemble.failures]
    joining = failed[:1]
    for j, (name, constraint) in enumerate(ensemble.definition.constraints.items()):
        if name not in scenarios.uncertain_constraints:
            continue
        threshold = max(breaches[list(working.imposed), j].max(), 0) + margin
        violators = left_out[breaches[left_out, j] > threshold]
        if not len(violators):
            continue
        joining.append(int(violators[breaches[violators, j].argmax()]))
        if constraint.kind == "path":
            over_time = _breaches_over_time(ensemble, constraint, scales[:, j])
            joining += _worst_at_some_time(over_time, violators, threshold)
    return joining


def _breaches_over_time(ensemble: EnsembleData, constraint: Constraint, scales: np.ndarray) -> np.ndarray:
    """(times, draws)"""
    breaches = evaluate_draws(ensemble, constraint.excess).to_numpy() / scales
    return np.abs(breaches) if constraint.sense == "==" else breaches


def _worst_at_some_time(over_time: np.ndarray, violators: np.ndarray, threshold: float) -> list[int]:
    """A few of the `violators` that are each the furthest over the limit at some time, spread across the horizon."""
    breaches = over_time[:, violators]
    is_broken = breaches.max(axis=1) > threshold
    worst_by_time = violators[breaches.argmax(axis=1)[is_broken]]
    rows = list(dict.fromkeys(worst_by_time.tolist()))
    count = min(len(rows), SCENARIO_SEARCH.most_joining - 1)  # the worst of all has joined already
    return [rows[round(place)] for place in np.linspace(0, len(rows) - 1, count)]


def costlier_draw(scenarios: Scenarios, working: WorkingDraws, plan: CandidatePlan, margin: float) -> int | None:
    """The draw with the worst cost, if that is worse by `margin` than all those that were thought the costliest."""
    losses = losses_by_draw(scenarios, plan.ensemble)
    rows = scenarios.distinct_rows
    worst_row = int(rows[np.nanargmax(losses[rows])])
    if worst_row in working.costliest:
        return None
    ceiling = losses[list(working.costliest)].max()
    size = max(abs(ceiling), negligible_cost(plan.solution))
    threshold = ceiling + max(margin, SCENARIO_SEARCH.noise) * size
    return worst_row if losses[worst_row] > threshold else None


def is_near_a_limit(scenarios: Scenarios, ensemble: EnsembleData) -> np.ndarray:
    """(draws): whether some constraint that differs by draw has little room."""
    is_near = ensemble.excess > -SCENARIO_SEARCH.near_limit * ensemble.scales
    is_uncertain = [name in scenarios.uncertain_constraints for name in ensemble.definition.constraints]
    return is_near[:, np.array(is_uncertain, dtype=bool)].any(axis=1)
