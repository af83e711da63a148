"""The indirect method: the best extremal over the starts and the final times, as a solution."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np

from .._errors import InfeasibleError, SolveError, TimeLimitError, message_of
from .._message import Message, Time
from .._options import Options
from ..modeling._definition import Definition
from ..modeling._expression import Expr, as_expr
from ..modeling._functions import call, functions
from ..results._solution_data import Evidence, SolutionData
from ..results._trajectory_data import TrajectoryData
from ..simulation._piecewise import Piecewise
from ..simulation.single._integrate import OutOfTime
from ._descent import Progress, Unreachable
from ._hamiltonian import function
from ._passes import Sweep
from ._reasons import refusal, why_infeasible
from ._refine import Extremal, Unsettled, converge
from ._starts import first_sweep, spread
from ._switching import bang_bang_controls, converge_switching

Outcome = Extremal | Unreachable | SolveError

_MOST_SWEEPS = 4_000
_SCANNED = 12  # windows that are tried before giving up


def _windows(definition: Definition) -> list[tuple[float, float]]:
    """The ranges of the final time over which the phases stay the same."""
    earliest, latest = definition.horizon
    schedule = definition.schedule
    if earliest == latest:
        return [(earliest, latest)]
    breaks = schedule.breaks
    margin = 1e4 * schedule.slack
    ends = [*breaks[breaks >= earliest - schedule.slack].tolist(), latest]
    starts = [earliest, *(end + margin for end in ends[:-1])]
    return [(min(start, end), end) for start, end in zip(starts, ends, strict=True)]


def _rank(outcome: Outcome) -> tuple[float, float]:
    if isinstance(outcome, Extremal):
        return 0.0, outcome.sweep.cost
    return (float(np.abs(outcome.sweep.unmet).max()) if isinstance(outcome, Unreachable) else math.inf), 0.0


def _from_start(
    definition: Definition, tol: float, guess: TrajectoryData | None, start: int, progress: Progress
) -> Outcome:
    """The extremal from one initial policy. The cost is not smooth in T across a break, so windows are compared."""
    windows = _windows(definition)

    @cache
    def within(index: int) -> Outcome:
        sweep = first_sweep(definition, windows[index], guess, start, progress)
        linear = bang_bang_controls(sweep)
        try:
            with progress.at_most(_MOST_SWEEPS):
                if linear.any():
                    return converge_switching(definition, sweep.iterate, linear, tol, progress)
                if len(windows) > 1:
                    return converge(definition, sweep.iterate, max(tol, 1e-4), progress, verify=False)
                return converge(definition, sweep.iterate, tol, progress)
        except (Unreachable, SolveError) as error:
            return error

    @cache
    def finished(index: int) -> Outcome:
        rough = within(index)
        if not isinstance(rough, Extremal) or rough.trajectory is not None:
            return rough
        try:
            with progress.at_most(_MOST_SWEEPS):
                return converge(definition, rough.source.iterate, tol, progress)
        except (Unreachable, SolveError) as error:
            return error

    def downhill(low: int, high: int) -> int:
        while high - low > 3:
            middle = (low + high) // 2
            low, high = (low, middle) if _rank(within(middle)) < _rank(within(middle + 1)) else (middle + 1, high)
        return min(range(low, high + 1), key=lambda k: _rank(within(k)))

    last = len(windows) - 1
    if guess is not None and not start:
        first = min(int(np.searchsorted([end for _, end in windows], guess.final_time)), last)
    else:
        # Each further start keeps to its own part of the range.
        reach = 0.5 ** (start + 1).bit_length()
        first = downhill(math.floor((spread(start) - reach) * last), math.ceil((spread(start) + reach) * last))
    if not isinstance(within(first), Extremal):
        marks = np.unique(np.linspace(0, last, _SCANNED).round().astype(int)).tolist()
        k = min(range(len(marks)), key=lambda k: _rank(within(marks[k])))
        near = downhill(marks[max(k - 1, 0)], marks[min(k + 1, len(marks) - 1)])
        first = min(first, marks[k], near, key=lambda k: _rank(within(k)))
    index, best = first, finished(first)
    # The windows were compared roughly, so go on to any neighbour that might be better.
    for way in (-1, 1):
        other = first + way
        while 0 <= other < len(windows) and isinstance(rival := within(other), Extremal):
            hope = 0.0, rival.sweep.cost - 2 * rival.error * rival.scale
            if hope >= _rank(best) or _rank(finished(other)) >= _rank(best):
                break
            index, best, other = other, finished(other), other + way
    if not isinstance(best, Extremal):
        return best
    end = best.sweep.iterate.p[-1]
    for other, edge in zip((index - 1, index + 1), windows[index], strict=True):
        if 0 <= other < len(windows) and end == edge and isinstance(within(other), SolveError):
            doubt = Message("the sweep did not converge for final times on the other side of ", Time(end), ".")
            return replace(best, doubt=doubt)
    return best


def _sensitivities(sweep: Sweep) -> dict[str, float]:
    """By the envelope theorem, with the terms from parameters in the bounds and in the final time."""
    definition = sweep.definition
    iterate = sweep.iterate
    fn = functions(sweep.definition)

    def build() -> ca.Function:
        controls = definition.model.controls.values()
        moved = [*(c.lower for c in controls), *(c.upper for c in controls), definition.final_time]
        values = fn.compile([item if isinstance(item, Expr) else as_expr(0) for item in moved])
        weights = ca.SX.sym("weights", len(moved))
        return function("limits", [fn.p, weights], [ca.gradient(ca.dot(weights, values), fn.p)])

    slope = sweep.backward.slopes.by_control
    u = sweep.backward.points.u
    weights = iterate.grid.weights
    near = 1e-9 * np.abs(u).max(axis=0)
    on_lower = weights @ np.where((u <= iterate.bounds[0] + near) & (slope > 0), slope, 0.0)
    on_upper = weights @ np.where((u >= iterate.bounds[1] - near) & (slope < 0), slope, 0.0)
    pulls = np.concatenate([on_lower[definition.is_control], on_upper[definition.is_control], sweep.by_knot()[-1:]])
    total = sweep.by_parameter() + call(definition.compiled.get("sweep limits", build), iterate.p, pulls)[0][0]
    return dict(zip(definition.parameters, total.tolist(), strict=False))


def solve_indirect(definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    """Solve Pontryagin's conditions by forward-backward sweeps."""
    tol = options.tol
    starts = options.starts
    if reason := refusal(definition):
        raise SolveError(reason)
    progress = Progress(options.deadline, options.verbose)

    def solution(
        sweep: Sweep, trajectory: TrajectoryData, status: str, error: float, doubt: Message | None, **more: object
    ) -> SolutionData:
        stats = {"method": "indirect", "iterations": progress.iterations, "steps": len(sweep.states), **more}
        stats |= {"history": progress.history, "seconds": options.seconds}
        prices = dict(zip(sweep.hamiltonian.constraints, sweep.multipliers.tolist(), strict=True))
        costates = Piecewise(sweep.iterate.grid.edges, sweep.backward.costates)
        evidence = Evidence(status, float(error), costates, prices, _sensitivities(sweep), stats)
        evidence = evidence if doubt is None else evidence.doubted(doubt)
        return SolutionData(definition, trajectory.p, trajectory.states, trajectory.controls, trajectory.cost, evidence)

    def failed(sweep: Sweep | None, message: str | Message) -> tuple[str | Message, SolutionData | None]:
        if sweep is None:
            return message, None
        iterate = sweep.iterate
        states = Piecewise(iterate.grid.edges, sweep.states)
        last = TrajectoryData(definition, iterate.p, states, iterate.policy, sweep.cost)
        return message, solution(sweep, last, "failed", math.inf, Message(message))

    outcomes = []
    late = f"The sweep reached its time limit of {options.time_limit or 0:g} s"
    with np.errstate(all="ignore"):
        try:
            for start in range(starts):
                outcomes.append(_from_start(definition, tol, guess, start, progress))
            # A constraint that is out of reach from one start may not be from another.
            while len(outcomes) < 3 and all(isinstance(outcome, Unreachable) for outcome in outcomes):
                outcomes.append(_from_start(definition, tol, guess, len(outcomes), progress))
        except OutOfTime:
            if not any(isinstance(outcome, Extremal) for outcome in outcomes):
                raise TimeLimitError(
                    *failed(progress.latest, f"{late} before it converged. Raise `time_limit`.")
                ) from None
        best = min(outcomes, key=_rank)
        if isinstance(best, Unreachable):
            raise InfeasibleError(*failed(best.sweep, why_infeasible(best.sweep)))
        if isinstance(best, SolveError):
            kind = SolveError if isinstance(best, Unsettled) else type(best)
            raise kind(*failed(progress.latest, message_of(best)))
        assert best.trajectory is not None
        more: dict[str, object] = {"residual": best.residual}
        if starts > 1:
            more |= {"starts": len(outcomes), "optima": _distinct(outcomes, tol)}
        if best.doubt is None:
            return solution(best.sweep, best.trajectory, "optimal", best.error, None, **more)
        doubt = Message(best.doubt, " Loosen `tol`, or use the direct method.")
        return solution(best.sweep, best.trajectory, "inaccurate", best.error, doubt, **more)


def _distinct(outcomes: list[Outcome], tol: float) -> list[float]:
    costs: list[float] = []
    for cost in sorted(item.trajectory.cost for item in outcomes if isinstance(item, Extremal) and item.trajectory):
        if not costs or cost - costs[-1] > 10 * tol * abs(cost):
            costs.append(cost)
    return costs
