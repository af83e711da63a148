"""The robust plan by scenario generation, from as few of the draws as will do.

A plan for some draws that also keeps the constraints of the rest, none of which costs more, is optimal for all. So:

1. Solve a stack of the draws in a working set, at first only the central one.
2. Simulate its plan under every draw. Those in which it breaks a constraint, or costs the most, join the set.
3. Repeat until none joins: first to a rough tolerance, which finds the draws that matter, and then to `tol`.

A mean needs every draw. A weighted few stand in for it while the plan is sought, and the verdict is then taken on the
stack of them all. If that fails, the weights are fitted again. A worst cost is verified by replaying the worst draws.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...._errors import ModelError, UnboundedError
from ...._options import Options
from ...._problem import solve
from ....modeling._define import revalued
from ....modeling._definition import Definition
from ....results._trajectory_data import TrajectoryData
from ....results.ensemble._reduce import peaks
from ....rewriting._judging import can_judge_on_another, judge_on_another
from ....rewriting._shared import p_by_name, p_from_names, replayed
from ._candidate import CandidatePlan, losses_by_draw, simulate_all_draws, with_replayed_worst
from ._scenarios import Scenarios
from ._settings import SCENARIO_SEARCH
from ._stack import cap_names, weighted_stack, worst_case_stack
from ._weights import cost_responses, fit_weights
from ._working_set import WorkingDraws, costlier_draw, is_near_a_limit, violating_draws


class _BuiltStack(NamedTuple):
    working: WorkingDraws
    definition: Definition


class ScenarioGeneration:
    """One search. It keeps the working set and the counts, which `stats` reports even after `run` has raised."""

    def __init__(self, scenarios: Scenarios, objective: str, guess: TrajectoryData | None, options: Options) -> None:
        self._scenarios = scenarios
        self._guess = guess
        self._options = options
        # If no draw changes the cost, it is neither: any one draw's cost will do.
        self._is_mean = objective == "mean" and scenarios.has_uncertain_cost
        self._is_worst = objective == "worst" and scenarios.has_uncertain_cost

        self._working = WorkingDraws.of_one(scenarios.central_row)
        self._latest_stack: _BuiltStack | None = None
        self._solves = 0
        self._iterations = 0

    def run(self) -> CandidatePlan:
        if self._scenarios.stacked_state_count <= SCENARIO_SEARCH.small_stack:
            if not self._is_worst:
                return self._solve_all_at_once()
            # One draw is usually the worst, and its own cost is far easier to minimise than a ceiling on several.
            self._working = replace(self._working, imposed=self._all_rows())

        try:
            rough_plan = self._find_draws_that_matter()
        except UnboundedError:  # some draws alone may leave the plan unbounded where all of them do not
            return self._solve_all_at_once()
        self._drop_draws_with_room(rough_plan)
        self._add_draws(rough_plan, margin=-SCENARIO_SEARCH.near_limit)

        if self._is_mean:
            return self._minimise_mean(rough_plan)
        plan = self._solve_until_none_joins(self._options.tol, start=None)
        return self._verify_worst_cost(plan) if self._is_worst else plan

    def stats(self) -> dict[str, Any]:
        return {
            "method": self._options.method,
            "imposed": self._scenarios.draws.index[sorted(self._working.imposed)].tolist(),
            "solves": self._solves,
            "iterations": self._iterations,
            "seconds": self._options.seconds,
        }

    # The stages.

    def _solve_all_at_once(self) -> CandidatePlan:
        self._working = replace(self._working, imposed=self._all_rows())
        if self._is_mean:
            self._working = replace(self._working, weights=self._scenarios.mean_weights)
        if self._is_worst:
            self._working = replace(self._working, costliest=self._all_rows())
        plan = self._solve(self._options.tol, start=None)
        return self._verify_worst_cost(plan) if self._is_worst else plan

    def _find_draws_that_matter(self) -> CandidatePlan:
        """The rough rounds. None of their plans is a start for a later solve: more draws may favour another kind."""
        tol = max(self._options.tol, SCENARIO_SEARCH.rough_tol)
        while True:
            plan = self._solve(tol, start=None)
            some_joined = self._add_draws(plan, SCENARIO_SEARCH.rough_margin)
            # The first plan for a mean is that of one draw, which may be far from the mean's.
            needs_weights = self._is_mean and self._solves == 1
            if not some_joined and not needs_weights:
                return plan
            if self._is_mean:
                self._refit_weights(plan, SCENARIO_SEARCH.rough_misfit)

    def _solve_until_none_joins(self, tol: float, start: CandidatePlan | None) -> CandidatePlan:
        """The accurate rounds, each from the last, until no draw that is left out fares worse than those within."""
        margin = max(SCENARIO_SEARCH.margin_per_tol * tol, SCENARIO_SEARCH.noise)
        plan = self._solve(tol, start)
        while self._add_draws(plan, margin):
            plan = self._solve(tol, start=plan)
        return plan

    def _minimise_mean(self, rough_plan: CandidatePlan) -> CandidatePlan:
        """With a few weighted draws, if the verdict can be taken without solving the whole; and else with them all."""
        tol = self._options.tol
        plan = None
        if can_judge_on_another(rough_plan.solution):
            misfit = min(SCENARIO_SEARCH.misfit_per_root_tol * math.sqrt(tol), SCENARIO_SEARCH.largest_misfit)
            for factor in SCENARIO_SEARCH.refits:
                self._refit_weights(plan or rough_plan, misfit * factor)
                # After a first failure, the solve leaves half of the tolerance to the weights.
                solve_tol = tol if plan is None else max(tol / 2, SCENARIO_SEARCH.least_tol)
                plan = self._solve_until_none_joins(solve_tol, start=plan)
                judged = self._judge_on_all_draws(plan)
                if judged is not None:
                    return judged
        self._working = replace(self._working, weights=self._scenarios.mean_weights)
        return self._solve_until_none_joins(tol, start=plan)

    def _judge_on_all_draws(self, plan: CandidatePlan) -> CandidatePlan | None:
        """`plan` with the verdict on the exact mean. None if better weights may yet improve it."""
        stack = weighted_stack(self._scenarios, self._working.imposed, self._scenarios.mean_weights)
        verdict = judge_on_another(stack, plan.solution, self._options)
        self._options.say(f"all the draws: cost {verdict.cost:.10g}, error {verdict.error:.1e}")
        if verdict.optimal:
            return replace(plan, loss=verdict.cost, error=verdict.error, doubt="")
        if plan.doubt and verdict.error <= 2 * plan.error:  # it is the solve that falls short, and not the weights
            doubt = f"{verdict.shortcomings()}. Try a larger `tol`, or a `hold` on each control."
            return replace(plan, loss=verdict.cost, error=verdict.error, doubt=doubt)
        return None

    def _verify_worst_cost(self, plan: CandidatePlan) -> CandidatePlan:
        """Solve to ever tighter tolerances until the replayed worst cost meets `tol`. Returns the best attempt."""
        tol = self._options.tol
        best = with_replayed_worst(self._scenarios, plan, tol)
        for factor in SCENARIO_SEARCH.tightenings:
            can_tighten = not plan.doubt and tol * factor >= SCENARIO_SEARCH.least_tol
            if not best.doubt or not can_tighten:
                break
            plan = self._solve_until_none_joins(tol * factor, start=plan)
            attempt = with_replayed_worst(self._scenarios, plan, tol)
            best = min(best, attempt, key=lambda candidate: (bool(candidate.doubt), candidate.error))
        return best

    # The changes of the working set.

    def _all_rows(self) -> tuple[int, ...]:
        return tuple(self._scenarios.distinct_rows.tolist())

    def _add_draws(self, plan: CandidatePlan, margin: float) -> bool:
        """Bring in draws that fare worse, by `margin`, than any within. Returns whether there were some."""
        before = self._working
        working = before.imposing(violating_draws(self._scenarios, before, plan.ensemble, margin))
        costlier = costlier_draw(self._scenarios, before, plan, margin) if self._is_worst else None
        if costlier is not None:
            # The central draw was only a place to start from.
            earlier = before.costliest if self._solves > 1 else ()
            working = replace(working.imposing([costlier]), costliest=(*earlier, costlier))
        self._working = working
        return not working.has_same_draws(before)

    def _drop_draws_with_room(self, plan: CandidatePlan) -> None:
        """Those that have room in every constraint, and cannot have the worst cost. At least one draw stays."""
        working = self._working
        is_near = is_near_a_limit(self._scenarios, plan.ensemble)
        needed_for_cost = working.costliest if self._is_worst else ()
        kept = tuple(row for row in working.imposed if is_near[row] or row in needed_for_cost)
        imposed = kept or working.imposed[:1]
        costliest = working.costliest if self._is_worst else imposed[:1]
        self._working = replace(working, imposed=imposed, costliest=costliest)

    def _refit_weights(self, plan: CandidatePlan, misfit: float) -> None:
        responses = cost_responses(self._scenarios.common, plan, misfit)
        weights = fit_weights(responses, self._working.imposed, self._scenarios.distinct_rows, misfit)
        self._working = replace(self._working, imposed=tuple(weights), weights=weights)

    # One solve.

    def _solve(self, tol: float, start: CandidatePlan | None) -> CandidatePlan:
        """The stack of the working set: from the plan `start`, or else afresh."""
        scenarios = self._scenarios
        options = self._options
        working = self._working
        stack = self._stack()
        guess = self._guess if start is None else self._guess_from(start, stack)
        # Several starts are spent only on the first accurate solve.
        is_accurate = tol < SCENARIO_SEARCH.rough_tol or tol <= options.tol
        starts = options.starts if start is None and is_accurate else 1

        stacked_rows = {*working.imposed, *working.weights}
        options.say(f"{len(stacked_rows)} of {len(scenarios.draws)} draws, to {tol:g}")
        solution = solve(stack, guess, replace(options, tol=tol, starts=starts))
        evidence = solution.evidence
        self._solves += 1
        self._iterations += evidence.stats["iterations"]

        ensemble = simulate_all_draws(scenarios, solution)
        failed_rows = ensemble.failures.keys() & working.imposed
        if failed_rows:
            row = failed_rows.pop()
            raise ModelError(f"Draw {scenarios.labels[row]} cannot be simulated. {ensemble.failures[row].reason}")
        doubt = "" if evidence.status == "optimal" else evidence.stats["message"]
        return CandidatePlan(solution, ensemble, solution.cost, evidence.error, doubt)

    def _stack(self) -> Definition:
        """That of the working set. If only the weights have changed, it shares what was compiled for the last."""
        scenarios = self._scenarios
        working = self._working
        latest = self._latest_stack
        if latest is not None and latest.working.has_same_draws(working):
            if len(working.weights) == 1:
                return latest.definition
            weights = {scenarios.weight_name(row): weight for row, weight in working.weights.items()}
            return revalued(latest.definition, weights)

        if len(working.costliest) > 1:
            stack = worst_case_stack(scenarios, working.imposed, working.costliest)
        elif self._is_mean:
            stack = weighted_stack(scenarios, working.imposed, working.weights)
        else:
            stack = weighted_stack(scenarios, working.imposed, {working.costliest[0]: 1.0})
        self._latest_stack = _BuiltStack(working, stack)
        return stack

    def _guess_from(self, plan: CandidatePlan, stack: Definition) -> TrajectoryData | None:
        """An earlier solution, with values for the ceiling and the caps that a new worst-case stack adds."""
        scenarios = self._scenarios
        solution = plan.solution
        if len(self._working.costliest) == 1 or solution.definition.compiled is stack.compiled:
            return solution
        values = p_by_name(solution)
        values[scenarios.worst_cost_name] = np.nanmax(losses_by_draw(scenarios, plan.ensemble))
        for cap, peak in zip(cap_names(scenarios), scenarios.common.peaks, strict=True):
            heights = peaks(plan.ensemble, peak.args[0]).fillna(0)
            for row in self._working.imposed:
                values[scenarios.symbol_name(cap, row)] = heights.iloc[row]
        return replayed(stack, p_from_names(stack, values), solution.controls)
