"""What every rewriting needs: a start for the new problem, and the way back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import EquationError, ModelError, SolveError
from .._options import Options
from ..modeling._definition import Definition
from ..results._solution_data import SolutionData
from ..results._trajectory_data import TrajectoryData, simulate
from ..simulation._piecewise import Piecewise

Solver = Callable[[Definition, TrajectoryData | None, Options], SolutionData]


class Rewritten(NamedTuple):
    """The `restart` of a solution that was mapped back: the solution that it came from."""

    solution: SolutionData


def origin(guess: TrajectoryData | None, rewritten: Definition) -> SolutionData | None:
    """What `guess` was mapped back from, if that solves `rewritten` with other numbers."""
    restart = getattr(guess, "restart", None)
    if isinstance(restart, Rewritten) and restart.solution.definition.compiled is rewritten.compiled:
        return restart.solution
    return None


def plain_solution(solution: SolutionData) -> SolutionData:
    """The solution as the solver gave it. A saved solution has forgotten that, and stands for itself."""
    while isinstance(solution.restart, Rewritten):
        solution = solution.restart.solution
    return solution


def vector(definition: Definition, values: dict[str, float]) -> np.ndarray:
    """`definition.p`, with those of `values` that are free in it, each within its bounds."""
    free = definition.free
    return np.array(
        [
            min(max(values[name], free[name].lower), free[name].upper) if name in free and name in values else value
            for name, value in zip(definition.slots, definition.p, strict=True)
        ]
    )


def named(trajectory: TrajectoryData) -> dict[str, float]:
    return trajectory.values | {"final_time": trajectory.final_time}


def replayed(definition: Definition, p: np.ndarray, policy: Piecewise) -> TrajectoryData | None:
    """The course of `policy`, cut or prolonged to the horizon of `p`. None if it has none."""
    start = definition.start_time
    end = p[-1]
    edges = np.unique(np.clip([start, *policy.edges, end], start, end))
    controls = Piecewise(edges, policy.on(edges, policy.values.shape[1], clip=False), definition.bounds(p))
    try:
        return simulate(definition, p, controls)
    except (EquationError, ModelError):
        return None


def adopted(definition: Definition, guess: TrajectoryData) -> TrajectoryData | None:
    """The policy and the free values of any earlier result, matched by name, as a trajectory of `definition`."""
    p = vector(definition, named(guess))
    old = guess.controls
    values = np.tile(definition.off(p), (*old.values.shape[:2], 1))
    for j, name in enumerate(definition.controls):
        if name in guess.definition.controls:
            values[:, :, j] = old.values[:, :, guess.definition.controls.index(name)]
    return replayed(definition, p, Piecewise(old.edges, values))


def restated(stated: Definition, solution: SolutionData, **changes: Any) -> SolutionData:
    """`solution` of a rewritten problem as one of `stated`. `changes` replace its parts, and those of its evidence."""
    parts = {"p": vector(stated, named(solution)), "states": solution.states, "controls": solution.controls}
    parts = {name: changes.pop(name, value) for name, value in (parts | {"cost": solution.cost}).items()}
    evidence = replace(solution.evidence, **changes)
    evidence = replace(
        evidence,
        shadow_prices={name: value for name, value in evidence.shadow_prices.items() if name in stated.constraints},
        sensitivities={name: value for name, value in evidence.sensitivities.items() if name in stated.parameters},
    )
    return SolutionData(stated, **parts, evidence=evidence, restart=Rewritten(solution))  # type: ignore[arg-type]


def through(solve: Callable[[], SolutionData], back: Callable[[SolutionData], SolutionData]) -> SolutionData:
    """`back(solve())`. The last iterate that an error carries goes back too."""
    try:
        solution = solve()
    except SolveError as error:
        if error.solution is not None:
            error.solution = back(error.solution)
        raise
    return back(solution)
