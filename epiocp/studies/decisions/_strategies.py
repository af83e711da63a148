"""`ep.strategies`: the optima with subsets of the controls, ranked by cost-effectiveness."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._interrupts import interruptible
from ..._problem import Problem
from ...modeling._definition import Definition
from ...modeling.expressions._expression import Expr, as_expr
from ...modeling.models._model_data import Control, ModelData
from ...results._solution import Solution
from ...results._summary import Summarised
from .._arguments import definition_of, read_solve_arguments
from ..running._run import solve_points, warn_of_inaccuracy
from ..running._solver import PointSolver, Result, Values, as_improved, is_optimal, solution_or_none
from ..running._workers import read_workers
from ._choices import Strategy, read_strategies
from ._effectiveness import CountedInfections, effectiveness_table, read_infections, read_spending

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOMINANCE_IN_WORDS = {"strong": "strongly dominated", "extended": "dominated by extension"}
_KEYWORDS = ("choose", "infections", "spending", "workers", "client")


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
        """By each strategy's name, its solution; `None` where it failed or is infeasible."""
        return dict(self._fronts)

    def to_frame(self) -> pd.DataFrame:
        """A row per strategy, "none" first. Those that `choose` names have their `controls` in a column."""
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
        return rows + [(_heading(name, row), _in_words(row)) for name, row in self._frame.iterrows()]

    def _title(self) -> str:
        return f"Strategies for {self._model_name}"


def _heading(name: str, row: pd.Series) -> str:
    """A strategy's name, with its controls if the name does not give them."""
    controls = row.get("controls", name)
    return name if controls == name else f"{name} ({controls})"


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
    choose: Mapping[str, Any] | None = None,
    infections: Any = None,
    spending: Any = None,
    workers: int | None = None,
    client: Any = None,
    **solve_options: Any,
) -> Strategies:
    """Solve `problem` with every subset of its controls, or with those chosen, the others off, and rank the results.

    A free value that has an `off` counts as a control.

    Args:
        problem: An `ep.Problem`.
        choose: The strategies to compare after "none", as a dict of each one's name and controls. Give the
            controls by name or by symbol: whole groups, or single members. By default, every subset.
        infections: The rate that is integrated to count infections, as an expression or its text.
            By default, the model's new infections.
        spending: Likewise for spending. By default, the part of the cost that the controls add.
        workers: As in `ep.sweep`.
        client: As in `ep.sweep`.
        **solve_options: Those of `Problem.solve`.

    Returns:
        A row for each strategy, with `.to_frame()`, `.solutions` and `.plot()`.

    Example:
        ep.strategies(problem, choose={"A": ["u1"], "B": ["u1", "u2"]}, spending="3*u1*S + u2").to_frame()
    """
    definition = definition_of(problem, "strategies")
    arguments = read_solve_arguments(solve_options, "strategies", _KEYWORDS)
    off_levels = _off_levels(definition)
    compared = read_strategies(definition.model, off_levels, choose)
    counted_infections = read_infections(definition.model, infections)
    counted_spending = read_spending(definition, spending, off_levels)

    solver = PointSolver(definition, arguments)
    points = [_with_others_off(definition.model, strategy, off_levels) for strategy in compared]
    cold_results = solve_points(solver, points, read_workers(workers, client), warm_starts=False)
    results = _improved_from_subsets(solver, compared, points, cold_results)

    names = pd.Index([strategy.name for strategy in compared], name="strategy")
    warn_of_inaccuracy(results, "strategies", lambda place: f'"{names[place]}"')
    frame = effectiveness_table(names, results, counted_infections, counted_spending, arguments.tol)
    if choose is not None:
        frame.insert(0, "controls", [strategy.controls for strategy in compared])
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


def _with_others_off(model: ModelData, strategy: Strategy, off_levels: dict[str, Expr]) -> Values:
    """The values that hold each control outside `strategy` at its level when off."""
    values: Values = {}
    for name, level in off_levels.items():
        if name in strategy.members:
            continue
        number = model.known_value(level)
        if number is None:  # the level depends on a free value, so both bounds must follow it
            values[f"{name}.lower"] = level
            values[f"{name}.upper"] = level
        else:
            values[name] = number
    return values


def _improved_from_subsets(
    solver: PointSolver, compared: list[Strategy], points: list[Values], results: list[Result]
) -> list[Result]:
    """Solve again each strategy that does worse than one with only some of its controls, starting from that solution.

    A control can always be left off, so such a strategy has found a poor local optimum.
    """
    best = dict(zip(compared, results, strict=True))
    values_of = dict(zip(compared, points, strict=True))
    for strategy in sorted(compared, key=lambda strategy: len(strategy.members)):
        for subset in _largest_subsets(strategy, compared):
            smaller = best[subset]
            if is_optimal(smaller) and solver.beats(smaller, best[strategy]):
                retried = solver.solve_warm(solver.definition_at(values_of[strategy]), smaller)
                if solver.beats(retried, best[strategy]):
                    best[strategy] = as_improved(retried)
    return list(best.values())


def _largest_subsets(strategy: Strategy, compared: list[Strategy]) -> list[Strategy]:
    """The strategies within this one that lie within no other such. The rest have had their turn through these."""
    subsets = [other for other in compared if other.members < strategy.members]
    largest: list[Strategy] = []
    for subset in sorted(subsets, key=lambda subset: -len(subset.members)):
        if not any(subset.members < other.members for other in largest):
            largest.append(subset)
    return largest
