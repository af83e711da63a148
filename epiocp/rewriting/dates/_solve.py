"""Dates that depend on parameters, as phase boundaries that move. One solve takes them in one order."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..._errors import EpiocpError, InfeasibleError, ModelError
from ..._options import Options
from ...modeling._define import revalued
from ...modeling._definition import Definition
from ...modeling._graph import symbols
from ...results._solution_data import SolutionData
from ...results._trajectory_data import TrajectoryData
from .._shared import Solver, adopted, named, vector
from ._attempts import ROUGH, Attempt, Attempts
from ._scan import Space
from ._search import Search
from ._timeline import APART, Timeline


def _distinct(attempts: list[Attempt], tol: float) -> list[float]:
    costs: list[float] = []
    for attempt in attempts:
        solution = attempt.solution
        if solution is None or attempt.error is not None:
            continue
        # A rough one has only the digits that are known.
        cost = float(f"{solution.cost:.4g}") if attempt.rough else solution.cost
        apart = 3 * ROUGH if attempt.rough else 10 * tol
        settled = solution.evidence.status == "optimal" or attempt.unrefined
        if not costs or (settled and cost - costs[-1] > apart * abs(cost)):
            costs.append(cost)
    return costs


def _solve(inner: Solver, timeline: Timeline, guess: TrajectoryData | None, options: Options) -> SolutionData:
    stated = timeline.stated
    free = bool(timeline.variables)
    made = Attempts(inner, timeline, replace(options, starts=1) if free else options)
    start = None if guess is None else adopted(stated, guess)
    if not free:
        attempts = [made.solve(stated.p, start, guess)]
    else:
        space = Space(timeline)
        search = Search(made)
        attempts = [] if start is None else [search.walk(space, made.solve(start.p, start, guess))]
        if options.starts > 1 or not attempts or attempts[0].error is not None:
            attempts = search.everywhere(space, options.starts, attempts)
        attempts.sort(key=lambda attempt: attempt.rank)
        attempts[0] = search.reopened(space, attempts[0])
    best = attempts[0]
    made.check_unbeaten(best)
    if isinstance(best.error, InfeasibleError):
        # An order in which the solver failed may be feasible.
        raise next((attempt.error for attempt in attempts if attempt.rank[0] == 3 and attempt.error), best.error)
    if best.error is not None:
        raise best.error
    assert best.solution is not None
    optima = {"optima": _distinct(attempts, options.tol)} if free else {}
    return best.solution.with_stats(iterations=made.iterations, **optima)


def _beside(inner: Solver, solution: SolutionData, names: list[str], options: Options) -> dict[str, float]:
    """The sensitivities to `names` just beside a tie, where each date has a phase of its own to move."""
    stated = solution.definition
    values = solution.values
    step = 1e3 * APART * stated.schedule.slack
    for sign in (1, -1):
        try:
            moved = revalued(stated, {name: values[name] + sign * k * step for k, name in enumerate(names, 1)})
            timeline = Timeline(moved)
            if not timeline.has_ties():
                p = vector(moved, named(solution))
                attempt = Attempts(inner, timeline, replace(options, starts=1)).solve(p, adopted(moved, solution))
                if attempt.solution is not None and attempt.error is None:
                    return {name: attempt.solution.evidence.sensitivities[name] for name in names}
        except EpiocpError:
            continue
    return {}


def solve_dates(inner: Solver, definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    if not definition.dates or definition.delayed:  # with delays no date is free, and lowering fixes them
        return inner(definition, guess, options)
    definition = replace(definition, settled={})
    timeline = Timeline(definition)
    # A limit per unit of time would have to stretch with each phase.
    paced = np.flatnonzero(np.isfinite(definition.max_changes) & ~definition.held)
    if not len(paced) and not timeline.has_ties():
        return _solve(inner, timeline, guess, options)
    pinned = Timeline(definition, pinned=True)
    if len(paced) and pinned.moving:
        raise ModelError(
            f"With free dates, `max_change` needs a `hold`. Give `{definition.controls[paced[0]]}` one, as in hold=7, "
            "and the most that it may change from one period to the next."
        )
    solution = _solve(inner, pinned, guess, options)
    still = symbols(date for date in timeline.moving if not timeline.is_free(date))
    names = [symbol.name for symbol in still if symbol.name in definition.date_parameters]
    known = dict.fromkeys(names, math.nan) | ({} if len(paced) else _beside(inner, solution, names, options))
    return replace(solution, evidence=replace(solution.evidence, sensitivities=solution.evidence.sensitivities | known))
