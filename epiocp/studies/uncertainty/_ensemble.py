"""`ep.ensemble`: the draws shared among processes, with progress."""

from __future__ import annotations

import math
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from ..._errors import ModelError
from ..._interrupts import interruptible
from ..._problem import Problem
from ...modeling._definition import Definition
from ...results.ensemble._data import DrawOutcome, FailedDraw, collect_outcomes
from ...results.ensemble._ensemble import Ensemble
from ...results.ensemble._prepare import read_arguments
from ...results.ensemble._simulate import simulate_draws
from .._arguments import definition_of
from ..running._run import study_progress
from ..running._workers import CASADI_LOCK, Workers, read_workers

_TASKS_PER_WORKER = 4  # so that the workers finish together
_FEWEST_DRAWS = 25  # in a task: enough to repay its set-up
_MOST_DRAWS = 5000  # in a task: few enough to send back in one piece


class _DrawsTask(NamedTuple):
    problem_and_controls: bytes  # pickled once for all the tasks
    first_row: int  # the place of `draws` among all the draws
    draws: pd.DataFrame


@interruptible()
def ensemble(
    problem: Problem, draws: Any, *, workers: int | None = None, client: Any = None, **controls: Any
) -> Ensemble:
    """Simulate every draw under one policy. A draw that fails is marked with its reason, and the rest go on.

    Args:
        problem: The problem to simulate.
        draws: A frame with a row per draw, such as `ep.sample` returns, or a dict of lists. Its columns are
            whatever `Problem.with_values` takes: parameters, initial values, bounds or `final_time`.
        workers: The number of local processes to use.
        client: A `dask.distributed.Client`, to use its cluster instead.
        **controls: As for `Problem.simulate`: numbers, functions of t, Series, an `ep.Rule` or a solution's policy.

    Returns:
        A result with `.to_frame()`, `.evaluate()`, `.quantiles()`, `.total()`, `.peak()` and `.plot()`.

    Example:
        ep.ensemble(problem, ep.sample({"beta": (0.4, 0.6)}, 1000), **solution.policy).to_frame().feasible.mean()
    """
    definition = definition_of(problem, "ensemble")
    pool = read_workers(workers, client)
    frame, controls_by_time = read_arguments(definition, draws, controls)
    if pool.on_cluster or pool.processes > 1:
        outcomes = _simulate_on_workers(definition, frame, controls_by_time, pool)
    else:
        outcomes = simulate_draws(definition, frame, controls_by_time)
    with study_progress(len(frame), "draw") as bar:
        return Ensemble(collect_outcomes(definition, frame, _counted(outcomes, bar)))


def _counted(outcomes: Iterator[DrawOutcome], bar: Any) -> Iterator[DrawOutcome]:
    for outcome in outcomes:
        bar.update(1 if isinstance(outcome, FailedDraw) else len(outcome))
        yield outcome


def _simulate_on_workers(
    definition: Definition, draws: pd.DataFrame, controls: Mapping[str, Any], workers: Workers
) -> Iterator[DrawOutcome]:
    from joblib.externals.loky.backend.reduction import dumps  # unlike pickle's, it takes a lambda

    try:
        problem_and_controls = bytes(dumps((definition, controls)))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise ModelError(f"A control cannot be sent to another process ({error}). Leave out the workers.") from None

    even_share = math.ceil(len(draws) / (_TASKS_PER_WORKER * workers.size()))
    size = min(max(even_share, _FEWEST_DRAWS), _MOST_DRAWS)
    tasks = []
    for first_row in range(0, len(draws), size):
        task = _DrawsTask(problem_and_controls, first_row, draws.iloc[first_row : first_row + size])
        tasks.append(pickle.dumps(task))
    for outcomes in workers.map_unordered(simulate_task, tasks):
        yield from outcomes


def simulate_task(pickled_task: bytes) -> list[DrawOutcome]:
    """What a worker runs. The rows that it returns count among all the draws."""
    task: _DrawsTask = pickle.loads(pickled_task)
    definition, controls = pickle.loads(task.problem_and_controls)
    with CASADI_LOCK:
        return [_shifted(outcome, task.first_row) for outcome in simulate_draws(definition, task.draws, controls)]


def _shifted(outcome: DrawOutcome, offset: int) -> DrawOutcome:
    if isinstance(outcome, FailedDraw):
        return outcome._replace(row=outcome.row + offset)
    return replace(outcome, rows=outcome.rows + offset)
