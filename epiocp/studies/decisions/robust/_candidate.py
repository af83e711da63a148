"""A candidate for the robust plan: the solution of some stack, simulated under every draw."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....modeling._define import revalued
from ....modeling.expressions._expression import Expr
from ....results._solution_data import SolutionData
from ....results._trajectory_data import simulate
from ....results.ensemble._data import FEASIBLE, EnsembleData
from ....results.ensemble._simulate import simulate_ensemble
from ....rewriting._judging import negligible_cost
from ....rewriting._shared import p_by_name
from ....simulation.single._policy import read_policy
from ._scenarios import Scenarios
from ._settings import SCENARIO_SEARCH


@dataclass(frozen=True, eq=False)
class CandidatePlan:
    solution: SolutionData  # of the stack
    ensemble: EnsembleData  # of all the draws
    loss: float  # the mean or the worst cost, with the sign that makes less better
    error: float
    doubt: str = ""  # why it is not optimal


def free_values(scenarios: Scenarios, solution: SolutionData) -> dict[str, float]:
    """The user's own, as `with_values` takes them. A final time that follows from parameters is left to them."""
    common = scenarios.common
    values = {name: value for name, value in p_by_name(solution).items() if name in common.free}
    if isinstance(common.final_time, Expr):
        values.pop("final_time", None)
    return values


def simulate_all_draws(scenarios: Scenarios, solution: SolutionData) -> EnsembleData:
    definition = revalued(scenarios.stated, free_values(scenarios, solution))
    tolerance = SCENARIO_SEARCH.control_room * FEASIBLE
    return simulate_ensemble(definition, scenarios.draws, solution.policy, tolerance)


def losses_by_draw(scenarios: Scenarios, ensemble: EnsembleData) -> np.ndarray:
    return ensemble.costs * scenarios.sign


def with_replayed_worst(scenarios: Scenarios, plan: CandidatePlan, tol: float) -> CandidatePlan:
    """With the worst cost as an accurate simulation finds it, in place of the ceiling that the solver put on it."""
    values = free_values(scenarios, plan.solution)
    policy = plan.solution.policy
    replayed_losses = []
    for row in _tied_for_worst(scenarios, plan.ensemble):
        definition = revalued(scenarios.definitions[row], values)
        p, controls = read_policy(definition, policy)
        replayed_losses.append(scenarios.sign * simulate(definition, p, controls).cost)
    loss = max(replayed_losses)

    size = max(abs(loss), abs(plan.loss), negligible_cost(plan.solution)) or 1.0
    error = max(plan.error, abs(loss - plan.loss) / size)
    doubt = plan.doubt
    if not doubt and not error <= tol:
        doubt = f"its worst cost could be verified only to {error:.1e}, not to {tol:g}. Try a larger `tol`."
    return replace(plan, loss=loss, error=error, doubt=doubt)


def _tied_for_worst(scenarios: Scenarios, ensemble: EnsembleData) -> np.ndarray:
    """The rows whose cost an ensemble is too rough to tell from the worst, with the worst first."""
    losses = losses_by_draw(scenarios, ensemble)
    worst = np.nanmax(losses)
    rows = scenarios.distinct_rows
    tied = rows[losses[rows] >= worst - FEASIBLE * abs(worst)]
    return tied[np.argsort(-losses[tied])][: SCENARIO_SEARCH.most_replayed]
