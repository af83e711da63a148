"""Chains solved in other processes: local ones through joblib, or those of a Dask cluster."""

from __future__ import annotations

import os
import pickle
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any, NamedTuple, TypeVar

from ..._errors import ModelError, SolveError
from ...modeling._definition import Definition
from ...modeling._values import count
from ...results._solution import Solution, solution_data
from ...results._solution_data import SolutionData
from ._chain import Event, Ledger, Solved, Walker
from ._checkpoint import Checkpoint
from ._route import Chain
from ._solver import Solver

T = TypeVar("T")

# CasADi's expressions and IPOPT's linear solver are not safe across threads, and a Dask worker may have several.
_ONE_AT_A_TIME = threading.Lock()
_ATTEMPTS = 3
_POLL_SECONDS = 0.5  # how soon a closed client is noticed
_ADVICE = "It may have run out of memory: try fewer workers, and `checkpoint=` to keep what is finished."


class Task(NamedTuple):
    solver: bytes  # pickled once by the caller, and the key under which a worker keeps what it has compiled
    chains: list[Chain]
    ledger: Ledger
    checkpoint: Checkpoint | None


class Bare(NamedTuple):
    """A solution without its problem, which the caller has already."""

    point: int
    parts: tuple[Any, ...]


class Report(NamedTuple):
    events: list[Event | Bare]
    written: bool  # to the checkpoint


def check_workers(workers: Any, client: Any) -> None:
    if workers is not None:
        count(workers, "`workers`")
    if client is not None and not all(hasattr(client, name) for name in ("submit", "nthreads")):
        raise ModelError(f"`client` must be a dask.distributed.Client, not a {type(client).__name__}.")
    if workers is not None and client is not None:
        raise ModelError("Give `workers` for local processes or `client` for a Dask cluster, not both.")
    if client is not None and getattr(client, "asynchronous", False):
        raise ModelError("`client` is asynchronous. Give one made with dask.distributed.Client(asynchronous=False).")
    if client is not None and getattr(client, "status", "running") in ("closing", "closed"):
        raise ModelError(
            "The Dask `client` is closed. Start another, and if it is made by `with Client(...) as client:`, "
            "use it inside that block."
        )


@lru_cache(maxsize=1)
def _solver(pickled: bytes) -> Solver:
    return pickle.loads(pickled)


def solve_chains(pickled: bytes) -> Report:
    """What a worker runs."""
    task: Task = pickle.loads(pickled)
    checkpoint = task.checkpoint if task.checkpoint is not None and task.checkpoint.visible else None
    events: list[Event | Bare] = []
    with _ONE_AT_A_TIME:
        for event in Walker(_solver(task.solver), task.ledger).walk(task.chains):
            if checkpoint is not None:
                checkpoint.write(event)
            if isinstance(event, Solved) and isinstance(s := event.result, Solution):
                events.append(
                    Bare(
                        event.point,
                        (
                            solution_data(s).p,
                            solution_data(s).states,
                            solution_data(s).controls,
                            s.cost,
                            solution_data(s).evidence,
                        ),
                    )
                )
            else:
                events.append(event)
    return Report(events, written=checkpoint is not None)


@cache
def _die_with(parent: int) -> None:
    """The workers of a killed sweep would run on, and write to a checkpoint that another has resumed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    # Joblib runs tasks in the caller where it cannot start processes, and Windows has no parent to watch.
    if os.name == "posix" and os.getpid() != parent:
        threading.Thread(target=watch, daemon=True).start()


def _numbered(work: Callable[[bytes], T], number: int, pickled: bytes, parent: int) -> tuple[int, T]:
    _die_with(parent)
    return number, work(pickled)


def _locally(work: Callable[[bytes], T], tasks: list[bytes], workers: int) -> Iterator[T]:
    # Loky starts fresh interpreters that do not import the user's script, so a notebook needs no main guard.
    from joblib import Parallel, delayed

    pending = dict(enumerate(tasks))
    for _ in range(_ATTEMPTS):
        pool = Parallel(workers, backend="loky", return_as="generator_unordered", batch_size=1)
        try:
            for number, report in pool([delayed(_numbered)(work, *item, os.getpid()) for item in pending.items()]):
                del pending[number]
                yield report
        except BrokenProcessPool:
            continue
        return
    raise SolveError(f"A worker process died {_ATTEMPTS} times. {_ADVICE}")


@contextmanager
def _connected(client: Any) -> Iterator[None]:
    """Say that the cluster has gone, which Dask does with whichever error its timing gives."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise SolveError(f"One part of the study killed every Dask worker that took it. {_ADVICE}") from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise SolveError(
            "The Dask cluster or its client closed or restarted before the study was done. Run it again with a "
            "client that is running; a sweep with `checkpoint=` resumes from what it has finished."
        ) from error


def _on_cluster(work: Callable[[bytes], T], tasks: list[bytes], client: Any) -> Iterator[T]:
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    futures = {}
    try:
        with _connected(client):
            futures = {future.key: future for future in client.map(work, tasks, pure=False)}
            for future in futures.values():
                future.add_done_callback(finished.put)
            while futures:
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    # A client that closes stops its event loop, and then no future ever reports.
                    if client.status != "running":
                        raise CancelledError from None
                    continue
                yield future.result()
                futures.pop(future.key).release()
    finally:
        if futures and client.status == "running":
            with suppress(OSError, CancelledError):
                client.cancel(list(futures.values()))


def worker_count(workers: int | None, client: Any) -> int:
    """How many processes will share the work."""
    if client is None:
        return workers or 1
    with _connected(client):
        return max(len(client.nthreads()), 1)


def distribute(work: Callable[[bytes], T], tasks: list[bytes], workers: int | None, client: Any) -> Iterator[T]:
    """`work(task)` for each task, in the order in which they finish, on local processes or on the cluster."""
    return _locally(work, tasks, workers or 1) if client is None else _on_cluster(work, tasks, client)


def _batches(chains: list[Chain], workers: int, largest: int) -> Iterator[list[Chain]]:
    """Runs of chains. Each run repeats one cold solve, so they start long and shorten to finish together."""
    done = 0
    while done < len(chains):
        size = min(max((len(chains) - done) // (2 * workers), 1), largest)
        yield chains[done : done + size]
        done += size


def elsewhere(
    solver: Solver,
    ledger: Ledger,
    chains: list[Chain],
    definitions: dict[int, Definition],
    workers: int | None,
    client: Any,
    checkpoint: Checkpoint | None,
) -> Iterator[Event]:
    """Like `Walker.walk`, with the events written to `checkpoint` too."""
    local = client is None
    pickled = pickle.dumps(solver)
    # Workers write as they go. Those of a cluster may not see the folder, and hand back small parts to write here.
    batches = _batches(chains, worker_count(workers, client), 4 if local or checkpoint is None else 1)
    tasks = [pickle.dumps(Task(pickled, batch, ledger.part(batch), checkpoint)) for batch in batches]
    for report in distribute(solve_chains, tasks, workers, client):
        for item in report.events:
            event = (
                Solved(item.point, Solution(SolutionData(definitions[item.point], *item.parts)))
                if isinstance(item, Bare)
                else item
            )
            if checkpoint is not None and not report.written:
                checkpoint.write(event)
            ledger.note(event)
            yield event
