"""Chains solved on workers: what is sent to each, and what comes back."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...results._solution_data import Evidence, SolutionData
from ...simulation._piecewise import Piecewise
from ._chain import ChainSolver
from ._checkpoint import Checkpoint
from ._route import Chain
from ._solver import PointSolver
from ._state import PointSolved, StudyEvent, StudyState
from ._workers import CASADI_LOCK, Workers

_MOST_CHAINS = 4  # in one task


class _ChainTask(NamedTuple):
    pickled_solver: bytes  # also the key under which a worker keeps what it has compiled
    chains: list[Chain]
    state: StudyState
    checkpoint: Checkpoint | None


class _BareSolution(NamedTuple):
    """A point's solution without its problem, which the caller has already."""

    point: int
    p: np.ndarray
    states: Piecewise
    controls: Piecewise
    cost: float
    evidence: Evidence

    def with_problem(self, definition: Definition) -> PointSolved:
        solution = SolutionData(definition, self.p, self.states, self.controls, self.cost, self.evidence)
        return PointSolved(self.point, solution)


class _ChainReport(NamedTuple):
    events: list[StudyEvent | _BareSolution]
    is_written: bool  # to the checkpoint


def solve_on_workers(
    solver: PointSolver,
    state: StudyState,
    definitions: dict[int, Definition],
    chains: list[Chain],
    workers: Workers,
    checkpoint: Checkpoint | None,
) -> Iterator[StudyEvent]:
    """Like `ChainSolver.solve`, with the events written to `checkpoint` too."""
    pickled_solver = pickle.dumps(solver)
    # Workers write as they go. Those of a cluster may not see the folder, so they hand back small parts to write here.
    most_chains = 1 if workers.on_cluster and checkpoint is not None else _MOST_CHAINS
    tasks = []
    for batch in _batches(chains, workers.size(), most_chains):
        task = _ChainTask(pickled_solver, batch, state.restricted_to(batch), checkpoint)
        tasks.append(pickle.dumps(task))

    for report in workers.map_unordered(solve_chains, tasks):
        for event in report.events:
            if isinstance(event, _BareSolution):
                event = event.with_problem(definitions[event.point])
            if checkpoint is not None and not report.is_written:
                checkpoint.write(event)
            state.record(event)
            yield event


def _batches(chains: list[Chain], worker_count: int, most_chains: int) -> Iterator[list[Chain]]:
    """Runs of chains. Each run repeats one cold solve, so they start long, and shorten so as to finish together."""
    done = 0
    while done < len(chains):
        half_share = (len(chains) - done) // (2 * worker_count)
        size = min(max(half_share, 1), most_chains)
        yield chains[done : done + size]
        done += size


def solve_chains(pickled_task: bytes) -> _ChainReport:
    """What a worker runs."""
    task: _ChainTask = pickle.loads(pickled_task)
    checkpoint = task.checkpoint
    if checkpoint is not None and not checkpoint.visible:
        checkpoint = None
    events = []
    with CASADI_LOCK:
        solver = _unpickled_solver(task.pickled_solver)
        for event in ChainSolver(solver, task.state).solve(task.chains):
            if checkpoint is not None:
                checkpoint.write(event)
            events.append(_without_problem(event))
    return _ChainReport(events, is_written=checkpoint is not None)


@lru_cache(maxsize=1)
def _unpickled_solver(pickled: bytes) -> PointSolver:
    return pickle.loads(pickled)


def _without_problem(event: StudyEvent) -> StudyEvent | _BareSolution:
    if not isinstance(event, PointSolved) or not isinstance(event.result, SolutionData):
        return event
    solution = event.result
    return _BareSolution(event.point, solution.p, solution.states, solution.controls, solution.cost, solution.evidence)
