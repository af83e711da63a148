"""The robust plan, from as few of the draws as will do.

A plan for some draws that also keeps the constraints of the rest, none of which costs more, is optimal for all. So
draws join the problem only when the plan fails them. A mean needs every draw: a weighted few stand in for it while
the plan is sought, and the verdict is then taken on the whole.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...._errors import ModelError, TimeLimitError, UnboundedError
from ...._options import Options
from ...._problem import solve_with
from ....direct._restated import Restated
from ....direct._warm import WarmStart
from ....modeling._capping import capped
from ....modeling._define import revalued
from ....modeling._definition import Definition
from ....modeling._expression import Expr
from ....results._ensemble import FEASIBLE, Ensemble, ensemble_of
from ....results._solution import Solution, solution_data
from ....results._solution_data import SolutionData
from ....results._trajectory import Trajectory, trajectory_data
from ....results._trajectory_data import simulate
from ....rewriting._delays import with_copies
from ....rewriting._shared import named, plain_solution, replayed, vector
from ....simulation._delays import widened
from ....simulation.single._integrate import OutOfTime
from ....simulation.single._policy import read_policy
from ....verification._replay import Policy, Standard
from ....verification._verdict import judge
from . import _stack as _robust_stack
from . import _weights as _robust_weights
from ._stack import Scenarios

_SMALL_STACK = 36  # states: so few are solved at once, sooner than in rounds
_ROUGH_TOL = 1e-3
_ROUGH = 1e-2  # the breach, the excess of cost and the misfit of the weights at which rough rounds stop
_NEAR = 2e-2  # of its scale: a draw that a rough plan brings so near a limit may reach it under the final plan
_NOISE = 1e-8  # what an ensemble cannot tell from nothing
_MISFIT = 1.5  # times the root of `tol`, since a plan loses by the square of its misfit
_REFITS = 4
_MOST_JOINING = 6  # draws in one round, for one constraint
_TIGHTER = (1e-1, 1e-2, 1e-3)  # a replay may pass the ceiling on the costs by several times `tol`
_LEAST_TOL = 1e-12


@dataclass(frozen=True, eq=False)
class Plan:
    """A solution of some stack, and its course under every draw. `loss` is the cost to minimise."""

    solution: Solution
    runs: Ensemble
    loss: float
    error: float
    fault: str = ""  # why it is not optimal


def free_values(common: Definition, solution: Trajectory) -> dict[str, float]:
    """As `with_values` takes them. A final time that follows from parameters is left to them."""
    derived = isinstance(common.final_time, Expr)
    return {
        name: value
        for name, value in named(trajectory_data(solution)).items()
        if name in common.free and not (derived and name == "final_time")
    }


def run_all(scenarios: Scenarios, solution: Solution) -> Ensemble:
    definition = revalued(scenarios.each[0], free_values(scenarios.common, solution))
    # The verdict gives a constraint that contains a control five times the usual room.
    return ensemble_of(definition, scenarios.draws, solution.policy, 5 * FEASIBLE)


def _negligible(solution: SolutionData) -> float:
    """A cost that the solver counted as 0."""
    restart = plain_solution(solution).restart
    return restart.sizes.negligible if isinstance(restart, WarmStart) else 0.0


class Search:
    """`watched` are the draws whose constraints are imposed. The cost is the sum by `weights`, or else, for the
    worst cost, the highest of `rivals`."""

    def __init__(self, scenarios: Scenarios, objective: str, guess: Trajectory | None, options: Options) -> None:
        self._scenarios = scenarios
        self._guess = guess
        self._options = options
        self._mean = objective == "mean" and scenarios.costs_differ
        self._worst = objective == "worst" and scenarios.costs_differ
        self._distinct = np.flatnonzero(scenarios.shares)
        ranks = scenarios.table[self._distinct].argsort(axis=0).argsort(axis=0)[:, 1:]
        central = int(self._distinct[np.abs(ranks - (len(ranks) - 1) / 2).sum(axis=1).argmin()])
        self.watched = [central]
        self._rivals = [central]
        self._weights = {central: 1.0}
        self._built: tuple[object, Definition] | None = None
        self._accurate = False  # whether the last solve is worth going on from
        self.solves = self.iterations = 0

    def run(self) -> Plan:
        if len(self._distinct) * len(self._scenarios.states) <= _SMALL_STACK:
            if not self._worst:
                return self._all_at_once()
            # One draw is usually the worst, and its own cost is far easier to minimise than a ceiling on several.
            self.watched = self._distinct.tolist()
        try:
            plan = self._rough()
        except UnboundedError:  # some draws alone may leave the plan unbounded where all of them do not
            return self._all_at_once()
        self._prune(plan)
        self._join(plan, -_NEAR)
        return self._mean_of_all(plan) if self._mean else self._tightened(self._settled(plan, self._options.tol))

    def _all_at_once(self) -> Plan:
        self.watched, self._weights = self._distinct.tolist(), self._shares() if self._mean else self._weights
        self._rivals = list(self.watched) if self._worst else self._rivals
        self._accurate = True
        return self._tightened(self._solve(self._options.tol))

    def _rough(self) -> Plan:
        """Find the draws that matter. Each round starts afresh, as more draws may favour another kind of plan, and so
        does the first accurate solve."""
        while True:
            plan = self._solve(max(self._options.tol, _ROUGH_TOL))
            # The first plan for a mean is that of one draw, which may be far from it.
            if not self._join(plan, _ROUGH) and (self.solves > 1 or not self._mean):
                return plan
            if self._mean:
                self._reweigh(plan, 10 * _ROUGH)

    def _settled(self, plan: Plan, tol: float) -> Plan:
        """Solve on from `plan` until no draw that is left out fares worse than those within."""
        while True:
            plan = self._solve(tol, plan if self._accurate else None)
            self._accurate = True
            if not self._join(plan, max(tol / 4, _NOISE)):
                return plan

    def _mean_of_all(self, plan: Plan) -> Plan:
        tol = self._options.tol
        misfit = min(_MISFIT * math.sqrt(self._options.tol), _ROUGH)
        for attempt in range(_REFITS if self._can_judge(plan) else 0):
            # The first two try the same draws, for which the second can go on from the first one's mesh.
            self._reweigh(plan, misfit * (1, 3, 0.3, 0.03)[attempt])
            plan = self._settled(plan, max(tol / 2 if attempt else tol, _LEAST_TOL))
            if (judged := self._judged(plan)) is not None:
                return judged
        self._weights = self._shares()
        return self._settled(plan, tol)

    def _can_judge(self, plan: Plan) -> bool:
        """Whether the solver's multipliers are those of the stack as it was stated."""
        stack = solution_data(plan.solution).definition
        rewritten = stack.peaks or (stack.dates and not stack.delayed)
        return not rewritten and isinstance(plain_solution(solution_data(plan.solution)).restart, WarmStart)

    def _judged(self, plan: Plan) -> Plan | None:
        """`plan` with the verdict on the mean of all the draws; None if better weights may yet improve it."""
        solution = plain_solution(solution_data(plan.solution))
        tol = self._options.tol
        stack = _robust_stack.weighted(self._scenarios, self.watched, self._shares())
        whole = Restated(with_copies(stack.lowered)[0] if stack.delayed else stack).definition
        controls = widened(solution_data(plan.solution).controls, len(whole.inputs))
        standard = Standard(tol, _negligible(solution), self._options.deadline)
        try:
            verdict = judge(
                whole,
                Policy(vector(whole, named(solution)), controls),
                solution.restart.guess.multipliers,
                standard,
            )
        except OutOfTime:
            raise TimeLimitError("The time limit ran out.", plan.solution) from None
        self._options.say(f"all the draws: cost {verdict.cost:.10g}, error {verdict.error:.1e}")
        if verdict.optimal:
            return replace(plan, loss=verdict.cost, error=verdict.error, fault="")
        if plan.fault and verdict.error <= 2 * plan.error:  # it is the solve that falls short, and not the weights
            fault = f"{verdict.shortcomings()}. Try a larger `tol`, or a `hold` on each control."
            return replace(plan, loss=verdict.cost, error=verdict.error, fault=fault)
        return None

    def _tightened(self, plan: Plan) -> Plan:
        """With the worst cost as replayed, and not the ceiling that the solver put on it."""
        if not self._worst:
            return plan
        tol = self._options.tol
        best = self._replayed(plan)
        for factor in _TIGHTER:
            if not best.fault or plan.fault or tol * factor < _LEAST_TOL:
                break
            plan = self._settled(plan, tol * factor)
            best = min(best, self._replayed(plan), key=lambda each: (bool(each.fault), each.error))
        return best

    def _replayed(self, plan: Plan) -> Plan:
        solution = plan.solution
        losses = self._losses(plan.runs)
        tol = self._options.tol
        near = self._distinct[losses[self._distinct] >= np.nanmax(losses) - FEASIBLE * abs(np.nanmax(losses))]
        values = free_values(self._scenarios.common, solution)
        sign = -1 if self._scenarios.each[0].maximize else 1
        each = [revalued(self._scenarios.each[row], values) for row in near[np.argsort(-losses[near])][:10]]
        loss = max(sign * simulate(one, *read_policy(one, solution.policy)).cost for one in each)
        error = max(
            plan.error,
            abs(loss - plan.loss) / (max(abs(loss), abs(plan.loss), _negligible(solution_data(solution))) or 1.0),
        )
        fault = f"its worst cost could be verified only to {error:.1e}, not to {tol:g}. Try a larger `tol`."
        return replace(plan, loss=loss, error=error, fault=plan.fault or fault * (not error <= tol))

    def _shares(self) -> dict[int, float]:
        return {row: float(self._scenarios.shares[row]) for row in self._distinct.tolist()}

    def _losses(self, runs: Ensemble) -> np.ndarray:
        return runs.cost.to_numpy() * (-1 if self._scenarios.each[0].maximize else 1)

    def _form(self) -> object:
        return tuple(self.watched), tuple(self._rivals), tuple(self._weights)

    def _stack(self) -> Definition:
        scenarios = self._scenarios
        if self._built is not None and self._built[0] == self._form():
            weights = {scenarios.weight_name(row): weight for row, weight in self._weights.items()}
            return revalued(self._built[1], weights) if len(weights) > 1 else self._built[1]
        if len(self._rivals) > 1:
            stack = _robust_stack.worst(scenarios, self.watched, self._rivals)
        else:
            stack = _robust_stack.weighted(
                scenarios, self.watched, self._weights if self._mean else {self._rivals[0]: 1.0}
            )
        self._built = self._form(), stack
        return stack

    def _start(self, stack: Definition, plan: Plan) -> Trajectory | None:
        """The last solution, with values for the ceilings that it may not have had."""
        scenarios = self._scenarios
        solution = plan.solution
        if len(self._rivals) == 1 or solution_data(solution).definition.compiled is stack.compiled:
            return solution
        values = named(solution_data(solution)) | {scenarios.worst_name: np.nanmax(self._losses(plan.runs))}
        caps = list(capped(scenarios.common).parameters)[len(scenarios.common.parameters) :]
        for cap, node in zip(caps, scenarios.common.peaks, strict=True):
            heights = plan.runs.peak(node.args[0]).fillna(0)
            values |= {scenarios.symbol_name(cap, row): heights.iloc[row] for row in self.watched}
        start = replayed(stack, vector(stack, values), solution_data(solution).controls)
        return None if start is None else Trajectory(start)

    def _solve(self, tol: float, earlier: Plan | None = None) -> Plan:
        options = self._options
        stack = self._stack()
        guess = self._guess if earlier is None else self._start(stack, earlier)
        starts = options.starts if earlier is None and (tol < _ROUGH_TOL or tol <= options.tol) else 1
        options.say(f"{len({*self.watched, *self._weights})} of {len(self._scenarios.draws)} draws, to {tol:g}")
        solution = solve_with(stack, guess, replace(options, tol=tol, starts=starts))
        self.solves, self.iterations = self.solves + 1, self.iterations + solution.stats["iterations"]
        runs = run_all(self._scenarios, solution)
        for row in runs._failed.keys() & self.watched:
            raise ModelError(f"Draw {self._scenarios.labels[row]} cannot be simulated. {runs._failed[row].reason}")
        fault = solution.stats["message"] if solution.status != "optimal" else ""
        return Plan(solution, runs, solution.cost, solution.error, fault)

    def _join(self, plan: Plan, margin: float) -> bool:
        """Bring in draws that fare worse, by this share, than any within. Returns whether there were some."""
        scenarios = self._scenarios
        runs = plan.runs
        before = self._form()
        constraints = runs._definition.constraints
        scales = runs._gathered("scale", (len(constraints),))
        breaches = runs.excess.to_numpy() / scales
        out = np.setdiff1d(self._distinct, self.watched)
        joining = [row for row in out.tolist() if row in runs._failed][:1]
        for j, (name, constraint) in enumerate(constraints.items()):
            level = max(breaches[self.watched, j].max(), 0) + margin
            broken = out[breaches[out, j] > level]
            if name in scenarios.constraints and len(broken):
                joining.append(int(broken[breaches[broken, j].argmax()]))
                if constraint.kind == "path":
                    over = runs.evaluate(constraint.excess).to_numpy() / scales[:, j]
                    joining += _in_turn(np.abs(over) if constraint.sense == "==" else over, broken, level)
        if self._worst:
            losses = self._losses(runs)
            highest = int(self._distinct[np.nanargmax(losses[self._distinct])])
            level = losses[self._rivals].max()
            size = max(abs(level), _negligible(solution_data(plan.solution)))
            if highest not in self._rivals and losses[highest] > level + max(margin, _NOISE) * size:
                # The first draw was only a place to start from.
                self._rivals = [*(self._rivals if self.solves > 1 else ()), highest]
                joining.append(highest)
        self.watched = list(dict.fromkeys([*self.watched, *joining]))
        return self._form() != before

    def _prune(self, plan: Plan) -> None:
        """Let go of the draws that have room in every constraint."""
        runs = plan.runs
        own = runs.excess.columns.isin(self._scenarios.constraints)
        near = (runs.excess.to_numpy() > -_NEAR * runs._gathered("scale", own.shape))[:, own].any(axis=1)
        kept = [row for row in self.watched if near[row] or (self._worst and row in self._rivals)]
        self.watched = kept or self.watched[:1]
        self._rivals = self._rivals if self._worst else self.watched[:1]

    def _reweigh(self, plan: Plan, misfit: float) -> None:
        responses = _robust_weights.responses(self._scenarios.common, plan.solution, plan.runs, misfit)
        self._weights = _robust_weights.fitted(responses, self.watched, self._distinct, misfit)
        self.watched = list(self._weights)


def _in_turn(over: np.ndarray, broken: np.ndarray, level: float) -> list[int]:
    """Some of the `broken` draws that are each the furthest over a limit at some time, given (times, draws)."""
    over = over[:, broken]
    leaders = list(dict.fromkeys(broken[over.argmax(axis=1)[over.max(axis=1) > level]].tolist()))
    places = np.linspace(0, len(leaders) - 1, min(len(leaders), _MOST_JOINING - 1))
    return [leaders[round(place)] for place in places]
