"""`ep.strategies`: the optimum with each subset of the controls, ranked by cost-effectiveness."""

from __future__ import annotations

import math
from itertools import combinations
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._errors import ModelError
from ..._interrupts import interruptible
from ..._problem import Problem
from ...modeling._definition import Definition
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.models._model_data import Control, ModelData, group_names
from ...results._solution import Solution
from ...results._summary import Summarised
from .._arguments import definition_of, read_solve_arguments
from ..running._run import solve_points, warn_of_inaccuracy
from ..running._solver import PointSolver, Result, Values, as_improved, is_optimal, solution_or_none
from ..running._workers import read_workers
from ._effectiveness import CountedInfections, effectiveness_table, read_infections, read_spending

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_CONTROLS = 10
_DOMINANCE_IN_WORDS = {"strong": "strongly dominated", "extended": "dominated by extension"}

# The controls that a strategy may use. A group counts as one.
Subset = tuple[str, ...]


class Strategies(Summarised):
    """The results of `ep.strategies`."""

    def __init__(
        self, model_name: str, frame: pd.DataFrame, results: list[Result], infections: CountedInfections | None
    ) -> None:
        self._model_name = model_name
        self._frame = frame
        self._infections = infections
        self._solutions = {name: solution_or_none(result) for name, result in zip(frame.index, results, strict=True)}
        self._fronts = {name: None if data is None else Solution(data) for name, data in self._solutions.items()}

    @property
    def solutions(self) -> dict[str, Solution | None]:
        """By strategy, its solution; `None` where it failed or is infeasible."""
        return dict(self._fronts)

    def to_frame(self) -> pd.DataFrame:
        """A row per strategy, from "none" to all the controls together."""
        return self._frame.copy()

    @interruptible()
    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Each strategy's cost, the cost-effectiveness plane with its frontier, and each strategy's course.

        Args:
            show: Names, expressions or their text, a panel each over time. By default, the rate of infections.
            axes: Your own Matplotlib axes: for the costs, the plane if any strategy is ranked, then each of `show`.
            log: Use a logarithmic scale in the panels over time.

        Returns:
            The Matplotlib figure.

        Example:
            ep.strategies(problem).plot(["I", "u1"], log=True)
        """
        from ._strategies_plot import plot_strategies

        if show is None and self._infections is not None:
            show = {"infections per unit time": self._infections.rate}
        return plot_strategies(self._model_name, self._frame, self._solutions, show, axes=axes, log=log)

    def _rows(self) -> list[tuple[str, str]]:
        rows = []
        if self._infections is not None:
            rows.append(("infections counted", self._infections.description))
        return rows + [(name, _in_words(row)) for name, row in self._frame.iterrows()]

    def _title(self) -> str:
        return f"Strategies for {self._model_name}"


def _in_words(row: pd.Series) -> str:
    """One strategy's line of the summary."""
    figures = {"cost": row.cost, "averts": row.infections_averted, "spends": row.spending, "ICER": row.ICER}
    phrases = [f"{title} {value:,.6g}" for title, value in figures.items() if math.isfinite(value)]
    if row.dominance:
        phrases.append(_DOMINANCE_IN_WORDS.get(row.dominance, row.dominance))
    if row.status != "optimal":
        phrases.append(row.status)
    return ", ".join(phrases)


@interruptible()
def strategies(
    problem: Problem,
    *,
    infections: Any = None,
    spending: Any = None,
    workers: int | None = None,
    client: Any = None,
    **solve_options: Any,
) -> Strategies:
    """Solve `problem` with every subset of its controls, the others off, and rank the results.

    A free value that has an `off` counts as a control.

    Args:
        problem: An `ep.Problem`.
        infections: The rate that is integrated to count infections, as an expression or its text.
            By default, the model's new infections.
        spending: Likewise for spending. By default, the part of the cost that the controls add.
        workers: As in `ep.sweep`.
        client: As in `ep.sweep`.
        **solve_options: Those of `Problem.solve`.

    Returns:
        A row for each strategy, with `.to_frame()`, `.solutions` and `.plot()`.

    Example:
        ep.strategies(problem, spending="3*u1*S + u2").to_frame()
    """
    definition = definition_of(problem, "strategies")
    arguments = read_solve_arguments(solve_options, "strategies", ("infections", "spending", "workers", "client"))
    off_levels = _off_levels(definition)
    subsets = _subsets(group_names(off_levels))
    counted_infections = read_infections(definition.model, infections)
    counted_spending = read_spending(definition, spending, off_levels)

    solver = PointSolver(definition, arguments)
    points = [_with_others_off(definition.model, subset, off_levels) for subset in subsets]
    cold_results = solve_points(solver, points, read_workers(workers, client), warm_starts=False)
    results = _improved_from_subsets(solver, subsets, points, cold_results)

    names = pd.Index(["+".join(subset) or "none" for subset in subsets], name="strategy")
    warn_of_inaccuracy(results, "strategies", lambda place: f'"{names[place]}"')
    frame = effectiveness_table(names, results, counted_infections, counted_spending, arguments.tol)
    return Strategies(definition.model.name, frame, results, counted_infections)


def _off_levels(definition: Definition) -> dict[str, Expr]:
    """Each control that the problem leaves open, and each free value that has an `off`, with its level when off."""
    model = definition.model
    lowers, uppers = definition.bounds(definition.p)
    levels = {}
    for (name, control), lower, upper in zip(model.controls.items(), lowers, uppers, strict=True):
        # Bounds that meet at the first guess may yet part, if the upper one is the solver's to choose.
        may_part = control.lower is not control.upper and model.known_value(control.upper) is None
        if lower < upper or may_part:
            levels[name] = as_expr(_off_level(control, lower, upper))
    for name, level in model.free_off().items():
        levels[name] = as_expr(level)
    return levels


def _off_level(control: Control, lower: float, upper: float) -> Any:
    """The control's own `off`, or else the level within its bounds that is nearest to 0."""
    if control.off is not None:
        return control.off
    if lower > 0:
        return control.lower
    if upper < 0:
        return control.upper
    return 0


def _subsets(names: list[str]) -> list[Subset]:
    """All of them, from the smallest to the largest."""
    if not names:
        raise ModelError("The problem leaves no control to choose, so it has no strategies to compare.")
    if "none" in names:
        raise ModelError('A control named `none` could not be told from the strategy "none". Rename it.')
    if len(names) > MAX_CONTROLS:
        raise ModelError(
            f"{len(names)} controls make {2 ** len(names):,} strategies; the limit is {MAX_CONTROLS} controls. "
            f"Hold some of them, as in problem.with_values({names[-1]}=0)."
        )
    return [subset for size in range(len(names) + 1) for subset in combinations(names, size)]


def _with_others_off(model: ModelData, subset: Subset, off_levels: dict[str, Expr]) -> Values:
    """The values that hold each control outside `subset` at its level when off."""
    values: Values = {}
    for name, level in off_levels.items():
        group = name.partition("[")[0]
        if group in subset:
            continue
        number = model.known_value(level)
        if number is None:  # the level depends on a free value, so both bounds must follow it
            values[f"{name}.lower"] = level
            values[f"{name}.upper"] = level
        else:
            values[name] = number
    return values


def _improved_from_subsets(
    solver: PointSolver, subsets: list[Subset], points: list[Values], results: list[Result]
) -> list[Result]:
    """Solve again each strategy that does worse than it does with one control fewer, starting from that solution.

    A control can always be left off, so such a strategy has found a poor local optimum.
    """
    best = dict(zip(subsets, results, strict=True))
    for subset, values in zip(subsets, points, strict=True):
        if not subset:
            continue
        for smaller_subset in combinations(subset, len(subset) - 1):
            smaller = best[smaller_subset]
            if is_optimal(smaller) and solver.beats(smaller, best[subset]):
                retried = solver.solve_warm(solver.definition_at(values), smaller)
                if solver.beats(retried, best[subset]):
                    best[subset] = as_improved(retried)
    return list(best.values())
