"""Solving many variants of one problem: here or on workers, with progress, and resuming from a checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..._errors import AccuracyWarning, ModelError, warn
from ..._interrupts import check_interrupt, interruptible
from ..._progress import progress_bar
from ...modeling._definition import Definition
from ._branches import extend_branches
from ._chain import ChainSolver
from ._checkpoint import Checkpoint
from ._remote import solve_on_workers
from ._route import Chain, route, unchained
from ._solver import FailedPoint, PointSolver, Result, Values, reason_of, status_of
from ._state import PointSolved, StudyEvent, StudyState
from ._workers import Workers

_QUIET_SECONDS = 1.0  # a study that is quicker than this shows no progress bar


@interruptible()
def solve_points(
    solver: PointSolver, points: list[Values], workers: Workers, *, folder: Any = None, warm_starts: bool = True
) -> list[Result]:
    """The result at each point, in order. `folder` is that of a checkpoint."""
    definitions, refused = _define_points(solver, points)
    state = StudyState(dict(enumerate(points)), results=refused)
    if warm_starts and _is_worth_chaining(solver, definitions.values()):
        chains = route({point: points[point] for point in definitions})
    else:
        chains = unchained(definitions)

    checkpoint = None
    if folder is not None:
        checkpoint = Checkpoint(folder, solver, points)
        checkpoint.restore(state, chains, definitions)
        if checkpoint.is_complete and len(state.results) == len(points):
            return state.results_in_order()
        checkpoint.mark_incomplete()

    with study_progress(len(points), "point", done=len(state.results), hidden=solver.arguments.verbose) as bar:
        for event in _solve_chains(solver, state, definitions, chains, workers, checkpoint):
            if isinstance(event, PointSolved) and not bar.disable:
                bar.update(len(state.results) - bar.n)
        if checkpoint is not None:
            checkpoint.mark_complete()
    return state.results_in_order()


def _define_points(solver: PointSolver, points: list[Values]) -> tuple[dict[int, Definition], dict[int, Result]]:
    """The problem at each valid point, and a failure for each other. If none is valid, the first one's error."""
    definitions = {}
    refused: dict[int, Result] = {}
    first_error = None
    for point, values in enumerate(points):
        try:
            definitions[point] = solver.definition_at(values)
        except ModelError as error:
            first_error = first_error or error
            refused[point] = FailedPoint("failed", str(error))
    if first_error is not None and not definitions:
        raise first_error
    return definitions, refused


def _is_worth_chaining(solver: PointSolver, definitions: Iterable[Definition]) -> bool:
    if solver.arguments.starts > 1:  # which asks for a search at every point
        return False
    # A free final time among breaks has a local optimum in many of the windows between them, and its search takes as
    # long from a neighbour as from cold.
    return not any("final_time" in definition.free and len(definition.schedule.breaks) for definition in definitions)


def _solve_chains(
    solver: PointSolver,
    state: StudyState,
    definitions: dict[int, Definition],
    chains: list[Chain],
    workers: Workers,
    checkpoint: Checkpoint | None,
) -> Iterator[StudyEvent]:
    """The chains that are unfinished, and then the branches of any that failed its checks."""
    unfinished = [chain for chain in chains if state.unsettled_points(chain)]
    busy_processes = min(workers.processes, len(unfinished))
    if unfinished and (workers.on_cluster or busy_processes > 1):
        yield from solve_on_workers(solver, state, definitions, unfinished, workers, checkpoint)
    else:
        yield from _written(ChainSolver(solver, state, definitions).solve(unfinished), checkpoint)
    yield from _written(extend_branches(solver, state, definitions, chains), checkpoint)


def _written(events: Iterator[StudyEvent], checkpoint: Checkpoint | None) -> Iterator[StudyEvent]:
    for event in events:
        check_interrupt()  # a point that a signal's handler broke off has not failed
        if checkpoint is not None:
            checkpoint.write(event)
        yield event


def study_progress(total: int, unit: str, *, done: int = 0, hidden: bool = False) -> Any:
    """A study's progress bar."""
    return progress_bar(hidden, total=total, initial=done, unit=unit, delay=_QUIET_SECONDS)


def warn_of_inaccuracy(results: list[Result], plural: str, name_of: Callable[[int], str]) -> None:
    """One warning for a whole study. `plural` is its word for its points."""
    inaccurate = [point for point, result in enumerate(results) if status_of(result) == "inaccurate"]
    if not inaccurate:
        return
    first = inaccurate[0]
    example = f"At {name_of(first)}, {reason_of(results[first])}"
    warn(f"Inaccurate: {len(inaccurate)} of {len(results)} {plural}. {example}", AccuracyWarning)
