"""A maximum, as the minimum of the objective's negative: max J = -min (-J)."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from .._errors import SolveError, message_of, retold
from .._message import Message
from .._options import Options
from ..modeling._definition import Definition
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData
from ._shared import Solver, as_stated, origin, solve_and_map_back


def solve_maximum(
    inner: Solver, definition: Definition, guess: TrajectoryData | None, options: Options
) -> SolutionData:
    if not definition.maximize:
        return inner(definition, guess, options)
    rewritten = negated(definition)
    guess = origin(guess, rewritten) or guess
    try:
        return solve_and_map_back(inner, rewritten, guess, options, partial(as_maximum, definition))
    except SolveError as error:
        if not message_of(error).has_costs:
            raise
        message = Message(message_of(error), " The objective is maximised, so the cost meant here is its negative.")
        raise retold(error, message, error.solution) from None


def negated(definition: Definition) -> Definition:
    """The minimisation that has the same optimal policy as a maximisation."""
    return replace(
        definition,
        running_cost=-definition.running_cost,
        terminal_cost=-definition.terminal_cost,
        maximize=False,
        compiled=definition.compiled.of_rewriting("negated"),
    )


def as_maximum(stated: Definition, solution: SolutionData) -> SolutionData:
    """Costs and their derivatives change sign. Shadow prices do not: what helps one problem helps the other."""
    evidence = solution.evidence
    stats = solution.copy_of_stats()
    if "optima" in stats:
        stats["optima"] = [-cost for cost in stats["optima"]]
    if "collocation_cost" in stats:
        stats["collocation_cost"] *= -1
    if "history" in stats:
        stats["history"]["cost"] = [-cost for cost in stats["history"]["cost"]]
    # Subtracting from 0 keeps a 0 from being shown as -0.
    return as_stated(
        stated,
        solution,
        cost=0.0 - solution.cost,
        costates=replace(evidence.costates, values=0.0 - evidence.costates.values),
        sensitivities={name: 0.0 - value for name, value in evidence.sensitivities.items()},
        stats=stats,
    )
