"""Solving a problem whose dates depend on parameters: once if they are fixed, and by a search if any is free."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._errors import EpiocpError, InfeasibleError, ModelError
from ..._options import Options
from ...modeling._define import revalued
from ...modeling._definition import Definition
from ...modeling.expressions._graph import symbols
from ...results._solution_data import SolutionData
from ...results._trajectory_data import TrajectoryData
from .._shared import Solver, adopted, p_by_name, p_from_names
from ._attempts import ROUGH_SPREAD, Attempt, Attempts
from ._search import DateSearch
from ._timeline import DISTINCT_SLACKS, Timeline

_DISTINCT_OPTIMA = 10  # times the tolerance: costs that are further apart than this are reported as two optima
_ROUGH_DIGITS = 4  # those that a rough solve knows of its cost
_BESIDE_TIE = 1e3 * DISTINCT_SLACKS  # in the schedule's slacks: how far a date is moved off a tie


def solve_dates(inner: Solver, definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    """`inner` solves a problem whose phase boundaries are all fixed."""
    if not definition.dates or definition.delayed:  # with delays no date is free, and lowering fixes them
        return inner(definition, guess, options)
    definition = replace(definition, settled={})

    # Even a fixed date is best treated as moving, since the solver then gives the sensitivity to it. That needs a phase
    # on each side of it, and no limit per unit of time on a control, which would have to stretch with each phase.
    timeline = Timeline(definition)
    rate_limited = np.flatnonzero(np.isfinite(definition.max_changes) & ~definition.held)
    if not len(rate_limited) and not timeline.has_ties():
        return _solve_on(timeline, inner, guess, options)

    only_free = Timeline(definition, only_free=True)
    if len(rate_limited) and only_free.moving:
        control = definition.controls[rate_limited[0]]
        raise ModelError(
            f"With free dates, `max_change` needs a `hold`. Give `{control}` one, as in hold=7, "
            "and the most that it may change from one period to the next."
        )
    solution = _solve_on(only_free, inner, guess, options)

    fixed_dates = [date for date in timeline.moving if not timeline.is_free(date)]
    names = [symbol.name for symbol in symbols(fixed_dates) if symbol.name in definition.date_parameters]
    sensitivities = solution.evidence.sensitivities | dict.fromkeys(names, math.nan)
    if not len(rate_limited):
        sensitivities |= _sensitivities_beside_tie(inner, solution, names, options)
    return replace(solution, evidence=replace(solution.evidence, sensitivities=sensitivities))


def _solve_on(timeline: Timeline, inner: Solver, guess: TrajectoryData | None, options: Options) -> SolutionData:
    stated = timeline.stated
    start = None if guess is None else adopted(stated, guess)
    if not timeline.variables:
        attempts = Attempts(inner, timeline, options)
        return _answer(attempts, [attempts.solve(stated.p, start, earlier=guess)])

    attempts = Attempts(inner, timeline, replace(options, starts=1))  # further starts go to the dates
    from_guess = None if start is None else attempts.solve(start.p, start, earlier=guess)
    ranked = DateSearch(attempts).run(from_guess, options.starts)
    return _answer(attempts, ranked).with_stats(optima=_distinct_costs(ranked, options.tol))


def _answer(attempts: Attempts, ranked: list[Attempt]) -> SolutionData:
    """The solution of the best of `ranked`. Raises its error, if it has one."""
    best = ranked[0]
    attempts.check_unbeaten(best)
    if isinstance(best.error, InfeasibleError):
        # An order in which the solver failed may be feasible.
        failures = [attempt.error for attempt in ranked if attempt.failed and attempt.error is not None]
        if failures:
            raise failures[0]
    if best.error is not None:
        raise best.error
    return best.result.with_stats(iterations=attempts.iterations)


def _distinct_costs(ranked: list[Attempt], tol: float) -> list[float]:
    """The cost of the best, and those of the other local optima."""
    costs: list[float] = []
    for attempt in ranked:
        if attempt.error is not None:
            continue
        cost = attempt.result.cost
        apart = _DISTINCT_OPTIMA * tol
        if attempt.rough:
            cost = float(f"{cost:.{_ROUGH_DIGITS}g}")
            apart = ROUGH_SPREAD
        is_optimum = attempt.result.evidence.status == "optimal" or attempt.unrefined
        if not costs or (is_optimum and cost - costs[-1] > apart * abs(cost)):
            costs.append(cost)
    return costs


def _sensitivities_beside_tie(
    inner: Solver, solution: SolutionData, names: list[str], options: Options
) -> dict[str, float]:
    """Those to `names` just beside a tie, where each date has its own phase. Empty if neither side can be solved."""
    stated = solution.definition
    step = _BESIDE_TIE * stated.schedule.slack
    for sign in (1, -1):
        # Each moves by a different amount, so that ties among them open too.
        shifted = {name: solution.values[name] + sign * k * step for k, name in enumerate(names, start=1)}
        try:
            moved = revalued(stated, shifted)
            timeline = Timeline(moved)
            if timeline.has_ties():
                continue
            attempts = Attempts(inner, timeline, replace(options, starts=1))
            attempt = attempts.solve(p_from_names(moved, p_by_name(solution)), adopted(moved, solution))
        except EpiocpError:
            continue
        if attempt.error is None:
            return {name: attempt.result.evidence.sensitivities[name] for name in names}
    return {}
