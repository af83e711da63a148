"""`ep.ensemble`: the draws shared among processes, with progress."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from ..._errors import ModelError
from ..._interrupts import interruptible
from ..._problem import Problem
from ...modeling._definition import Definition
from ...results._ensemble import Ensemble, read_arguments
from ...results.ensemble._simulate import Failed, Part, simulated
from ..running._run import _progress
from ..running._solver import definition_of
from ..running._workers import _ONE_AT_A_TIME, check_workers, distribute, worker_count

_TASKS_EACH = 4  # so that the workers finish together
_FEWEST, _MOST = 25, 5000  # draws in a task: enough to repay its set-up, and few enough to send back in one piece


def simulate_draws(pickled: bytes) -> list[Part | Failed]:
    """What a worker runs. The rows that it returns count among all the draws."""
    common, first, draws = pickle.loads(pickled)
    definition, controls = pickle.loads(common)
    with _ONE_AT_A_TIME:
        return [
            item._replace(row=item.row + first) if isinstance(item, Failed) else replace(item, rows=item.rows + first)
            for item in simulated(definition, draws, controls)
        ]


def _elsewhere(
    definition: Definition, draws: pd.DataFrame, controls: Mapping[str, Any], workers: int | None, client: Any
) -> Iterator[Part | Failed]:
    from joblib.externals.loky.backend.reduction import dumps  # unlike pickle's, it takes a lambda

    try:
        common = bytes(dumps((definition, controls)))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ModelError(f"A control cannot be sent to another process ({error}). Leave out the workers.") from None
    size = min(max(math.ceil(len(draws) / (_TASKS_EACH * worker_count(workers, client))), _FEWEST), _MOST)
    tasks = [pickle.dumps((common, first, draws.iloc[first : first + size])) for first in range(0, len(draws), size)]
    for results in distribute(simulate_draws, tasks, workers, client):
        yield from results


@interruptible()
def ensemble(
    problem: Problem, draws: Any, *, workers: int | None = None, client: Any = None, **controls: Any
) -> Ensemble:
    """Simulate every draw under one policy. A draw that fails is marked with its reason, and the rest go on.

    Args:
        problem: The problem to simulate.
        draws: A frame with a row per draw, such as `ep.sample` returns. Its columns are whatever
            `Problem.with_values` takes: parameters, initial values, bounds or `final_time`.
        workers: The number of local processes to use.
        client: A `dask.distributed.Client`, to use its cluster instead.
        **controls: As for `Problem.simulate`: numbers, functions of t, Series, an `ep.Rule` or a solution's policy.

    Returns:
        A result with `.to_frame()`, `.evaluate()`, `.quantiles()`, `.total()`, `.peak()` and `.plot()`.

    Example:
        ep.ensemble(problem, ep.sample({"beta": (0.4, 0.6)}, 1000), **solution.policy).to_frame().feasible.mean()
    """
    definition = definition_of(problem, "ensemble")
    check_workers(workers, client)
    frame, controls = read_arguments(definition, draws, controls)
    here = client is None and (workers or 1) == 1
    results = (
        simulated(definition, frame, controls) if here else _elsewhere(definition, frame, controls, workers, client)
    )

    def counted(bar: Any) -> Iterator[Part | Failed]:
        for result in results:
            bar.update(1 if isinstance(result, Failed) else len(result.rows))
            yield result

    with _progress(len(frame), 0, verbose=False) as bar:
        bar.unit = "draw"
        return Ensemble(definition, frame, counted(bar))
