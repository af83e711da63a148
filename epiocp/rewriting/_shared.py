"""What every rewriting needs: a guess for the new problem, and the way back from its solution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError, SolveError
from .._options import Options
from ..modeling._definition import Definition
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData, simulate
from ..simulation._piecewise import Piecewise

# From a problem, a guess and the options to a solution.
Solver = Callable[[Definition, TrajectoryData | None, Options], SolutionData]


class Rewritten(NamedTuple):
    """The `restart` of a solution that was mapped back: the solution that it came from."""

    solution: SolutionData


# Numbers pass from one problem to another by name


def p_by_name(trajectory: TrajectoryData) -> dict[str, float]:
    """Its `p` by name."""
    return trajectory.values | {"final_time": trajectory.final_time}


def p_from_names(definition: Definition, values: dict[str, float]) -> np.ndarray:
    """`definition.p`, with those of `values` that are free in it, each within its bounds."""
    p = definition.p.copy()
    for index, name in enumerate(definition.slots):
        if name in definition.free and name in values:
            free = definition.free[name]
            p[index] = min(max(values[name], free.lower), free.upper)
    return p


# A guess


def origin(guess: TrajectoryData | None, rewritten: Definition) -> SolutionData | None:
    """What `guess` was mapped back from, if that solves `rewritten` with other numbers."""
    if not isinstance(guess, SolutionData) or not isinstance(guess.restart, Rewritten):
        return None
    solution = guess.restart.solution
    return solution if solution.definition.compiled is rewritten.compiled else None


def adopted(definition: Definition, guess: TrajectoryData) -> TrajectoryData | None:
    """The policy and the free values of any earlier result, matched by name, as a trajectory of `definition`."""
    p = p_from_names(definition, p_by_name(guess))
    old_names = guess.definition.controls
    old_values = guess.controls.values
    values = np.tile(definition.off(p), (*old_values.shape[:2], 1))
    for column, name in enumerate(definition.controls):
        if name in old_names:
            values[:, :, column] = old_values[:, :, old_names.index(name)]
    return replayed(definition, p, Piecewise(guess.controls.edges, values))


def replayed(definition: Definition, p: np.ndarray, policy: Piecewise) -> TrajectoryData | None:
    """The trajectory under `policy`, cut or prolonged to the horizon of `p`. None if it cannot be simulated."""
    controls = replace(policy.between(definition.start_time, p[-1]), bounds=definition.bounds(p))
    try:
        return simulate(definition, p, controls)
    except ModelError:
        return None


# The way back


def solve_and_map_back(
    solve: Solver,
    rewritten: Definition,
    guess: TrajectoryData | None,
    options: Options,
    map_back: Callable[[SolutionData], SolutionData],
) -> SolutionData:
    """The last iterate that an error carries is mapped back too."""
    try:
        solution = solve(rewritten, guess, options)
    except SolveError as error:
        if error.solution is not None:
            error.solution = map_back(error.solution)
        raise
    return map_back(solution)


def as_stated(stated: Definition, solution: SolutionData, **changes: Any) -> SolutionData:
    """`solution` of a rewritten problem as one of `stated`. `changes` replace its parts, and those of its evidence.

    The constraints and parameters that the rewriting added are dropped from the evidence.
    """
    p = changes.pop("p", p_from_names(stated, p_by_name(solution)))
    states = changes.pop("states", solution.states)
    controls = changes.pop("controls", solution.controls)
    cost = changes.pop("cost", solution.cost)
    evidence = replace(solution.evidence, **changes)
    shadow_prices = {name: value for name, value in evidence.shadow_prices.items() if name in stated.constraints}
    sensitivities = {name: value for name, value in evidence.sensitivities.items() if name in stated.parameters}
    evidence = replace(evidence, shadow_prices=shadow_prices, sensitivities=sensitivities)
    return SolutionData(stated, p, states, controls, cost, evidence, restart=Rewritten(solution))


def plain_solution(solution: SolutionData) -> SolutionData:
    """The solution as the solver gave it. A saved solution has forgotten that, and stands for itself."""
    while isinstance(solution.restart, Rewritten):
        solution = solution.restart.solution
    return solution
