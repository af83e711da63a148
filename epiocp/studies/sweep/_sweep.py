"""`ep.sweep`: one problem solved over a grid of values."""

from __future__ import annotations

import math
import os
from collections import Counter
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._errors import ModelError
from ..._interrupts import interruptible
from ..._problem import Problem, _warn_of_bound
from ...modeling._definition import Definition
from ...results import _summary
from ...results._solution import Solution, solution_data
from ..running._run import run, warn_of_inaccuracy
from ..running._solver import Result, Solver, definition_of, read_options, reason
from ._grid import label, read_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("cost", "status", "error", "reason")


def _column(name: str) -> str:
    """The column for a value of the model, which may be named like one of ours."""
    return f"{name} (value)" if name in _COLUMNS else name


class Sweep:
    """The results of `ep.sweep`, in the order of the grid."""

    def __init__(
        self, definition: Definition, points: list[dict[str, Any]], index: pd.Index, results: list[Result]
    ) -> None:
        self._definition = definition
        self._points = points
        self._index = index
        self._results = results

    @property
    def solutions(self) -> list[Solution | None]:
        """A solution per point; `None` where the point failed or is infeasible."""
        return [result if isinstance(result, Solution) else None for result in self._results]

    def __len__(self) -> int:
        return len(self._results)

    def to_frame(self) -> pd.DataFrame:
        """A row per point: its values, `cost`, `final_time`, `status`, the free values as solved, `error`, `reason`."""
        solutions = self.solutions

        def each(name: str) -> list[float]:
            return [math.nan if solution is None else getattr(solution, name) for solution in solutions]

        columns = {_column(name): [point[name] for point in self._points] for name in self._points[0]}
        columns["cost"] = each("cost")
        given = [point.get("final_time") for point in self._points]
        columns["final_time"] = [
            g if isinstance(g, float) else t for g, t in zip(given, each("final_time"), strict=True)
        ]
        columns["status"] = [result.status for result in self._results]
        free = dict.fromkeys(name for s in solutions if s is not None for name in solution_data(s).definition.free)
        free.pop("final_time", None)
        values = [{} if s is None else s.values for s in solutions] if free else []
        for name in free:
            solved = f"{name} (solved)" if name in self._points[0] else _column(name)
            columns[solved] = [row.get(name, math.nan) for row in values]
        columns |= {"error": each("error"), "reason": [reason(result) for result in self._results]}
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

        return plot_sweep(self._definition, self._points, self.solutions, show, axes, log)

    def _name(self, point: int) -> str:
        return ", ".join(f"{name}={label(value)}" for name, value in self._points[point].items())

    def _rows(self) -> list[tuple[str, str]]:
        statuses = Counter(result.status for result in self._results)
        rows = [("over", ", ".join(self._points[0])), ("points", ", ".join(f"{n:,} {s}" for s, n in statuses.items()))]
        costs = {point: s.cost for point, s in enumerate(self.solutions) if s is not None}
        for title, pick in (("least cost", min), ("greatest cost", max)) if costs else ():
            point = pick(costs, key=costs.__getitem__)
            rows.append((title, f"{costs[point]:,.8g} at {self._name(point)}"))
        for status in sorted(statuses.keys() - {"optimal"}):
            point = next(k for k, result in enumerate(self._results) if result.status == status)
            rows.append((f"first {status}", f"{self._name(point)}: {reason(self._results[point])}"))
        return rows

    def __repr__(self) -> str:
        return _summary.text(f"Sweep of {self._definition.model.name}", self._rows())

    def _repr_html_(self) -> str:
        return _summary.html(f"Sweep of {self._definition.model.name}", self._rows())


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
    solver = Solver(definition, read_options(solve_options, "sweep", ("workers", "client", "checkpoint")))
    points, index = read_grid(grid)
    for name in points[0]:
        if name in definition.constraints and name not in definition.model:
            raise ModelError(
                f"`{name}` is a constraint, not a value. To sweep its limit, declare the limit with model.parameters."
            )
    results = run(solver, points, workers, client, checkpoint)
    study = Sweep(definition, points, index, results)
    warn_of_inaccuracy(results, "points", study._name)
    timed = [s for s in study.solutions if s is not None and "final_time" in solution_data(s).definition.free]
    timed.sort(key=lambda solution: solution.final_time)
    for solution in {s.final_time: s for s in timed[:1] + timed[-1:]}.values():
        _warn_of_bound(solution_data(solution).definition, solution.final_time)
    return study
