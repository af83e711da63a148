"""Solving many variants of one problem: here or elsewhere, with progress, and resuming from a checkpoint."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from ..._errors import AccuracyWarning, ModelError, warn
from ..._interrupts import check_interrupt, interruptible
from ..._progress import progress_bar
from ...modeling._definition import Definition
from ._chain import Event, Ledger, Solved, Walker
from ._checkpoint import Checkpoint
from ._route import Chain, route, singly
from ._solver import Failure, Result, Solver, reason
from ._workers import check_workers, elsewhere

_QUIET_SECONDS = 1.0


def _progress(total: int, done: int, verbose: bool) -> Any:
    return progress_bar(verbose, total=total, initial=done, unit="point", delay=_QUIET_SECONDS)


def _worth_chaining(solver: Solver, definitions: dict[int, Definition]) -> bool:
    # Several starts ask for a search at every point. A free final time among breaks has a local optimum in
    # many of the windows between them, and its search takes as long from a neighbour as from cold.
    windows = any("final_time" in item.free and len(item.schedule.breaks) for item in definitions.values())
    return solver.options["starts"] == 1 and not windows


@interruptible()
def run(
    solver: Solver,
    points: list[dict[str, Any]],
    workers: int | None = None,
    client: Any = None,
    folder: Any = None,
    chained: bool = True,
) -> list[Result]:
    """The result at each point, in order. A point's values are arguments of `with_values`."""
    check_workers(workers, client)
    ledger = Ledger(dict(enumerate(points)))
    definitions: dict[int, Definition] = {}
    errors: list[ModelError] = []
    for point, values in ledger.values.items():
        try:
            definitions[point] = solver.at(values)
        except ModelError as error:
            errors = errors or [error]
            ledger.results[point] = Failure("failed", str(error))
    if not definitions:
        raise errors[0]
    chained = chained and _worth_chaining(solver, definitions)
    chains: list[Chain] = route({point: points[point] for point in definitions}) if chained else singly(definitions)
    checkpoint = None if folder is None else Checkpoint(folder, solver, points)
    if checkpoint is not None:
        checkpoint.restore(ledger, chains, definitions)
        if checkpoint.complete and len(ledger.results) == len(points):
            return [ledger.results[point] for point in range(len(points))]
        checkpoint.mark(complete=False)
    pending = [chain for chain in chains if ledger.unsettled(chain)]

    def written(events: Iterator[Event]) -> Iterator[Event]:
        for event in events:
            check_interrupt()  # a point that a signal's handler broke off has not failed
            if checkpoint is not None:
                checkpoint.write(event)
            yield event

    def events() -> Iterator[Event]:
        walker = Walker(solver, ledger, definitions)
        if pending and (client is not None or (min(workers or 1, len(pending)) > 1)):
            yield from elsewhere(solver, ledger, pending, definitions, workers, client, checkpoint)
        else:
            yield from written(walker.walk(pending))
        yield from written(walker.spread(chains))
        if checkpoint is not None:
            checkpoint.mark(complete=True)

    with _progress(len(points), len(ledger.results), solver.options["verbose"]) as bar:
        for event in events():
            if isinstance(event, Solved) and not bar.disable:
                bar.update(len(ledger.results) - bar.n)
    return [ledger.results[point] for point in range(len(points))]


def warn_of_inaccuracy(results: list[Result], what: str, name: Callable[[int], str]) -> None:
    """One warning for a whole study."""
    inaccurate = [point for point, result in enumerate(results) if result.status == "inaccurate"]
    if inaccurate:
        first = inaccurate[0]
        message = f"Inaccurate: {len(inaccurate)} of {len(results)} {what}. At {name(first)}, {reason(results[first])}"
        warn(message, AccuracyWarning)
