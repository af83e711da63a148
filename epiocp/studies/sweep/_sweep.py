"""`ep.sweep`: one problem solved over a grid of values."""

from __future__ import annotations

import math
import os
from collections import Counter
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._errors import ModelError
from ..._interrupts import interruptible
from ..._problem import Problem, warn_of_final_time_on_bound
from ...modeling._definition import Definition
from ...results._solution import Solution
from ...results._solution_data import SolutionData
from ...results._summary import Summarised
from .._arguments import definition_of, read_solve_arguments
from ..running._run import solve_points, warn_of_inaccuracy
from ..running._solver import PointSolver, Result, Values, reason_of, solution_or_none, status_of
from ..running._workers import read_workers
from ._grid import point_label, read_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESULT_COLUMNS = ("cost", "status", "error", "reason")


class Sweep(Summarised):
    """The results of `ep.sweep`, in the order of the grid."""

    def __init__(self, definition: Definition, points: list[Values], index: pd.Index, results: list[Result]) -> None:
        self._definition = definition
        self._points = points
        self._index = index
        self._results = results
        self._solutions = [solution_or_none(result) for result in results]
        self._fronts = [None if solution is None else Solution(solution) for solution in self._solutions]

    @property
    def solutions(self) -> list[Solution | None]:
        """A solution per point; `None` where the point failed or is infeasible."""
        return list(self._fronts)

    def __len__(self) -> int:
        return len(self._results)

    def to_frame(self) -> pd.DataFrame:
        """A row per point: its values, `cost`, `final_time`, `status`, the free values as solved, `error`, `reason`."""
        columns = {}
        for name in self._points[0]:
            columns[_column_name(name)] = [values[name] for values in self._points]
        columns["cost"] = [math.nan if solution is None else solution.cost for solution in self._solutions]
        columns["final_time"] = list(map(_final_time, self._points, self._solutions))
        columns["status"] = [status_of(result) for result in self._results]
        columns |= self._free_columns()
        columns["error"] = [math.nan if solution is None else solution.evidence.error for solution in self._solutions]
        columns["reason"] = [reason_of(result) for result in self._results]
        return pd.DataFrame(columns, index=self._index)

    @interruptible()
    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Draw the optimal cost, as a curve over one value or a heat map over two, and the family of solutions.

        Args:
            show: Names, expressions or their text, a panel each after the cost's. By default, the controls.
            axes: Your own Matplotlib axes to draw on, one for each panel, the cost's first.
            log: Whether the cost and the states are on logarithmic scales.

        Returns:
            The Matplotlib figure.
        """
        from ._plot import plot_sweep

        return plot_sweep(self._definition, self._points, self._solutions, show, axes=axes, log=log)

    def _free_columns(self) -> dict[str, list[float]]:
        """Each value that is free at some point, as solved. The final time has a column already."""
        names = dict.fromkeys(name for solution in _solved(self._results) for name in solution.definition.free)
        names.pop("final_time", None)
        if not names:
            return {}
        rows = [{} if solution is None else solution.values for solution in self._solutions]
        columns = {}
        for name in names:
            title = f"{name} (solved)" if name in self._points[0] else _column_name(name)
            columns[title] = [row.get(name, math.nan) for row in rows]
        return columns

    def _rows(self) -> list[tuple[str, str]]:
        statuses = [status_of(result) for result in self._results]
        counts = Counter(statuses)
        rows = [
            ("over", ", ".join(self._points[0])),
            ("points", ", ".join(f"{count:,} {status}" for status, count in counts.items())),
        ]
        costs = {point: solution.cost for point, solution in enumerate(self._solutions) if solution is not None}
        if costs:
            for title, extreme in (("least cost", min), ("greatest cost", max)):
                point = extreme(costs, key=costs.__getitem__)
                rows.append((title, f"{costs[point]:,.8g} at {point_label(self._points[point])}"))
        for status in sorted(counts.keys() - {"optimal"}):
            point = statuses.index(status)
            rows.append((f"first {status}", f"{point_label(self._points[point])}: {reason_of(self._results[point])}"))
        return rows

    def _title(self) -> str:
        return f"Sweep of {self._definition.model.name}"


@interruptible()
def sweep(
    problem: Problem,
    grid: Any,
    workers: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **solve_options: Any,
) -> Sweep:
    """Solve `problem` at every point of `grid`. A point that fails becomes a row with its reason.

    Args:
        problem: The problem to vary.
        grid: A dict of lists, for their product, or a frame with a row per point. The keys are whatever
            `Problem.with_values` takes.
        workers: The number of local processes to use.
        client: A `dask.distributed.Client`, to use its cluster instead.
        checkpoint: A folder that keeps finished points, from which the same call resumes.
        **solve_options: Passed to `Problem.solve` for each point.

    Returns:
        A result with `.to_frame()`, `.solutions` and `.plot()`.

    Example:
        ep.sweep(problem, {"beta": [0.3, 0.4, 0.5], "u.upper": [0.5, 0.9]}).to_frame()
    """
    definition = definition_of(problem, "sweep")
    arguments = read_solve_arguments(solve_options, "sweep", ("workers", "client", "checkpoint"))
    points, index = read_grid(grid)
    for name in points[0]:
        if name in definition.constraints and name not in definition.model:
            raise ModelError(
                f"`{name}` is a constraint, not a value. To sweep its limit, declare the limit with model.parameters."
            )
    solver = PointSolver(definition, arguments)
    results = solve_points(solver, points, read_workers(workers, client), folder=checkpoint)
    warn_of_inaccuracy(results, "points", lambda point: point_label(points[point]))
    _warn_of_final_times(results)
    return Sweep(definition, points, index, results)


def _solved(results: list[Result]) -> list[SolutionData]:
    return [result for result in results if isinstance(result, SolutionData)]


def _column_name(name: str) -> str:
    """The column for a value of the model, which may be named like one of the results."""
    return f"{name} (value)" if name in _RESULT_COLUMNS else name


def _final_time(values: Values, solution: SolutionData | None) -> float:
    """One that the grid gives as a number shows even where the point failed."""
    given = values.get("final_time")
    if isinstance(given, float):
        return given
    return math.nan if solution is None else solution.final_time


def _warn_of_final_times(results: list[Result]) -> None:
    """Only the earliest and the latest of the free final times are looked at, so there are two warnings at most."""
    solutions = [solution for solution in _solved(results) if "final_time" in solution.definition.free]
    if not solutions:
        return
    solutions.sort(key=lambda solution: solution.final_time)
    earliest = solutions[0]
    latest = solutions[-1]
    if earliest.final_time < latest.final_time:
        warn_of_final_time_on_bound(earliest.definition, earliest.final_time)
    warn_of_final_time_on_bound(latest.definition, latest.final_time)
