"""Work shared among other processes: local ones through joblib, or those of a Dask cluster.

A task is a string of pickled bytes, and the work is a module's function that takes one.
"""

from __future__ import annotations

import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, NamedTuple, TypeVar

from ..._errors import ModelError, SolveError
from ...modeling.expressions._values import count

T = TypeVar("T")

# CasADi's expressions and IPOPT's linear solver are not safe across threads, and a Dask worker may have several.
CASADI_LOCK = threading.Lock()

_ATTEMPTS = 3  # at the unfinished tasks, when a local process dies
_CLIENT_POLL_SECONDS = 0.5  # how soon a closed client is noticed
_PARENT_POLL_SECONDS = 0.1  # how soon a worker notices that its parent has died
_MEMORY_ADVICE = "It may have run out of memory: try fewer workers, and `checkpoint=` to keep what is finished."


class Workers(NamedTuple):
    """Where a study runs: on the cluster of a Dask `client` if there is one, and otherwise on local processes."""

    processes: int
    client: Any

    @property
    def on_cluster(self) -> bool:
        return self.client is not None

    def size(self) -> int:
        """How many processes will share the work."""
        if not self.on_cluster:
            return self.processes
        with _explaining_lost_cluster(self.client):
            return max(len(self.client.nthreads()), 1)

    def map_unordered(self, work: Callable[[bytes], T], tasks: list[bytes]) -> Iterator[T]:
        """`work(task)` for each task, in the order in which they finish."""
        if self.on_cluster:
            return _map_on_cluster(work, tasks, self.client)
        return _map_locally(work, tasks, self.processes)


def read_workers(workers: Any, client: Any) -> Workers:
    """From a study's arguments of those names."""
    if workers is not None:
        count(workers, "`workers`")
    if client is None:
        return Workers(workers or 1, client=None)
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise ModelError(f"`client` must be a dask.distributed.Client, not a {type(client).__name__}.")
    if workers is not None:
        raise ModelError("Give `workers` for local processes or `client` for a Dask cluster, not both.")
    if getattr(client, "asynchronous", False):
        raise ModelError("`client` is asynchronous. Give one made with dask.distributed.Client(asynchronous=False).")
    if getattr(client, "status", "running") in ("closing", "closed"):
        raise ModelError(
            "The Dask `client` is closed. Start another, and if it is made by `with Client(...) as client:`, "
            "use it inside that block."
        )
    return Workers(processes=1, client=client)


def _map_locally(work: Callable[[bytes], T], tasks: list[bytes], processes: int) -> Iterator[T]:
    # Loky starts fresh interpreters that do not import the user's script, so a notebook needs no main guard.
    from joblib import Parallel, delayed

    unfinished = dict(enumerate(tasks))
    for _ in range(_ATTEMPTS):
        pool = Parallel(processes, backend="loky", return_as="generator_unordered", batch_size=1)
        calls = [delayed(_run_task)(work, number, task, os.getpid()) for number, task in unfinished.items()]
        try:
            for number, result in pool(calls):
                del unfinished[number]
                yield result
        except BrokenProcessPool:
            continue
        return
    raise SolveError(f"A worker process died {_ATTEMPTS} times. {_MEMORY_ADVICE}")


def _run_task(work: Callable[[bytes], T], number: int, task: bytes, parent_id: int) -> tuple[int, T]:
    """What a local process runs. The number says which task has finished."""
    _exit_with_parent(parent_id)
    return number, work(task)


@cache
def _exit_with_parent(parent_id: int) -> None:
    """The workers of a killed sweep would run on, and write to a checkpoint that another has resumed."""

    def watch() -> None:
        while os.getppid() == parent_id:
            time.sleep(_PARENT_POLL_SECONDS)
        os._exit(1)

    # Joblib runs tasks in the caller where it cannot start processes, and Windows has no parent to watch.
    if os.name == "posix" and os.getpid() != parent_id:
        threading.Thread(target=watch, daemon=True).start()


def _map_on_cluster(work: Callable[[bytes], T], tasks: list[bytes], client: Any) -> Iterator[T]:
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    unfinished = {}
    try:
        with _explaining_lost_cluster(client):
            unfinished = {future.key: future for future in client.map(work, tasks, pure=False)}
            for future in unfinished.values():
                future.add_done_callback(finished.put)
            while unfinished:
                future = _next_finished(finished, client)
                yield future.result()
                unfinished.pop(future.key).release()
    finally:
        if unfinished and client.status == "running":
            with suppress(OSError, CancelledError):  # the cluster may go at any moment
                client.cancel(list(unfinished.values()))


def _next_finished(finished: queue.SimpleQueue[Any], client: Any) -> Any:
    while True:
        try:
            return finished.get(timeout=_CLIENT_POLL_SECONDS)
        except queue.Empty:
            # A client that closes stops its event loop, and then no future ever reports.
            if client.status != "running":
                raise CancelledError from None


@contextmanager
def _explaining_lost_cluster(client: Any) -> Iterator[None]:
    """Say that the cluster has gone, which Dask does with whichever error its timing gives."""
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    try:
        yield
    except KilledWorker as error:
        raise SolveError(f"One part of the study killed every Dask worker that took it. {_MEMORY_ADVICE}") from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
            raise
        raise SolveError(
            "The Dask cluster or its client closed or restarted before the study was done. Run it again with a "
            "client that is running; a sweep with `checkpoint=` resumes from what it has finished."
        ) from error
