"""`ep.strategies`: the optimum with each subset of the controls, ranked by cost-effectiveness."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ..._problem import Problem
from ...modeling._definition import Definition
from ...modeling._expression import Expr, add_all, as_expr, boxed, substitute
from ...modeling._graph import symbols
from ...modeling._model_data import ModelData, group_names
from ...modeling._parse import parse
from ...modeling._peak import with_heights
from ...results import _summary
from ...results._solution import Solution
from ...results._trajectory import Trajectory
from ..running._run import run, warn_of_inaccuracy
from ..running._solver import Result, Solver, definition_of, kept, optimal, read_options, reason
from ._ranking import rank

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_CONTROLS = 10


class Strategies:
    """The results of `ep.strategies`."""

    def __init__(
        self, name: str, frame: pd.DataFrame, results: list[Result], infections: Expr | None, counted: str = ""
    ) -> None:
        self._counted = counted
        self._name = name
        self._frame = frame
        self._results = results
        self._infections = infections

    @property
    def solutions(self) -> dict[str, Solution | None]:
        """By strategy, its solution; `None` where it failed or is infeasible."""
        pairs = zip(self._frame.index, self._results, strict=True)
        return {name: result if isinstance(result, Solution) else None for name, result in pairs}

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

        return plot_strategies(self._name, self._frame, self.solutions, self._infections, show, axes, log)

    def _rows(self) -> list[tuple[str, str]]:
        words = {"strong": "strongly dominated", "extended": "dominated by extension"}
        rows = [("infections counted", self._counted)] * bool(self._counted)
        for name, row in self._frame.iterrows():
            figures = {"cost": row.cost, "averts": row.infections_averted, "spends": row.spending, "ICER": row.ICER}
            parts = [f"{title} {value:,.6g}" for title, value in figures.items() if math.isfinite(value)]
            parts += [words.get(row.dominance, row.dominance), "" if row.status == "optimal" else row.status]
            rows.append((name, ", ".join(filter(None, parts))))
        return rows

    def __repr__(self) -> str:
        return _summary.text(f"Strategies for {self._name}", self._rows())

    def _repr_html_(self) -> str:
        return _summary.html(f"Strategies for {self._name}", self._rows())


def _off_levels(definition: Definition) -> dict[str, Expr]:
    """Each control that the problem leaves open, and each free value that has an `off`, with its level when off."""
    model = definition.model
    levels = {}
    for (name, control), low, high in zip(model.controls.items(), *definition.bounds(definition.p), strict=True):
        if low < high or (control.lower is not control.upper and model.known_value(control.upper) is None):
            nearest = control.lower if low > 0 else control.upper if high < 0 else 0
            levels[name] = as_expr(nearest if control.off is None else control.off)
    return levels | {name: as_expr(value) for name, value in definition.model.free_off().items()}


def _expression(model: ModelData, given: Any, what: str) -> Expr:
    """A user's expression or its text; a group is summed."""
    if isinstance(given, str):
        given = parse(given, model.namespace())
    return add_all(model.checked_expr(item, what) for item in boxed(given).flat)


def _default_infections(model: ModelData) -> Expr | None:
    from ...analysis.autonomous._infections import new_infections

    try:
        return add_all(new_infections(model).values())
    except ModelError as error:
        warn(f"Infections averted cannot be counted, so no strategy is ranked. {error} Or pass `infections=`.")
        return None


def _in_words(model: ModelData, counted: Expr | None, default: bool) -> str:
    """By default every species counts, mosquitoes too, so the summary says which do."""
    from ...analysis.autonomous._infections import new_infections

    if counted is None or not default:
        return "" if counted is None else str(counted)
    names = [name for name, rate in new_infections(model).items() if rate.op != "number"]
    return f"those new in {', '.join(group_names(names))}"


class Amount(NamedTuple):
    """A rate to integrate, and an amount that is paid at the end."""

    rate: Expr
    at_end: Expr | None = None

    def of(self, course: Trajectory) -> float:
        last = 0.0 if self.at_end is None else course.evaluate(self.at_end, course.final_time).iloc[0]
        return course.total(self.rate) + last


def _default_spending(definition: Definition, levels: dict[str, Expr]) -> Amount | None:
    """The costs, less what they would be in the same state with nothing done. A peak is an outcome, not an outlay."""
    terms = [definition.running_cost, with_heights(definition.terminal_cost, [0] * len(definition.peaks))]
    priced = {name: level for name, level in levels.items() if name not in definition.initial}
    charged = [any(symbol.name in priced for symbol in symbols([term])) for term in terms]
    if not any(charged):
        warn(
            "The running cost does not charge for the controls, so their spending is unknown and no strategy is "
            f'ranked. Say what they cost per unit time, as in spending="{next(iter(levels))}".'
        )
        return None

    idle = substitute(terms, lambda node, _: priced.get(node.data.name) if node.op == "symbol" else None)
    rate, at_end = (off - term if definition.maximize else term - off for term, off in zip(terms, idle, strict=True))
    return Amount(rate, at_end if charged[1] else None)


def _repair(solver: Solver, subsets: list[tuple[str, ...]], points: list[Any], results: list[Result]) -> None:
    """One more control can always be left off, so a strategy that does worse than a part of it is a poor optimum."""
    place = {subset: k for k, subset in enumerate(subsets)}
    for k, subset in enumerate(subsets):
        for part in itertools.combinations(subset, len(subset) - 1) if subset else ():
            smaller = results[place[part]]
            if isinstance(smaller, Solution) and solver.beats(smaller, results[k]):
                again = solver(solver.at(points[k]), smaller)
                if solver.beats(again, results[k]):
                    results[k] = kept(again, "improved")


def _reference(results: list[Result]) -> Trajectory | None:
    """What doing nothing leads to, even where that breaks a constraint."""
    if isinstance(results[0], Solution):
        return results[0]
    solved = [result for result in results if isinstance(result, Solution)]
    try:
        return max(solved, key=lambda solution: solution.final_time)._baseline if solved else None
    except ModelError:
        return None


def _table(results: list[Result], infections: Expr | None, spending: Amount | None, tol: float) -> dict[str, Any]:
    solutions = [result if isinstance(result, Solution) else None for result in results]
    courses = [_reference(results), *solutions[1:]]

    def totals(amount: Amount | None) -> np.ndarray:
        return np.array([math.nan if amount is None or course is None else amount.of(course) for course in courses])

    infected, spent = totals(None if infections is None else Amount(infections)), totals(spending)
    averted = infected[0] - infected
    # Away from the cost itself, an optimum's figures are less exact than `tol`.
    noise = min(100 * tol, 1e-2)
    ranked = np.where([optimal(result) for result in results], spent, math.nan)
    icer, dominance = rank(ranked.tolist(), averted.tolist(), noise)
    return {
        "cost": [math.nan if solution is None else solution.cost for solution in solutions],
        "infections": infected,
        "infections_averted": averted,
        "spending": spent,
        "ACER": (spent - spent[0]) / np.where(averted > tol * abs(infected[0]), averted, math.nan),
        "ICER": icer,
        "dominance": dominance,
        "status": [result.status for result in results],
        "reason": [reason(result) for result in results],
    }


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
    own = ("infections", "spending", "workers", "client")
    solver = Solver(definition, read_options(solve_options, "strategies", own))
    model = definition.model
    levels = _off_levels(definition)
    names = group_names(levels)
    if not names:
        raise ModelError("The problem leaves no control to choose, so it has no strategies to compare.")
    if "none" in names:
        raise ModelError('A control named `none` could not be told from the strategy "none". Rename it.')
    if len(names) > MAX_CONTROLS:
        raise ModelError(
            f"{len(names)} controls make {2 ** len(names):,} strategies; the limit is {MAX_CONTROLS} controls. "
            f"Hold some of them, as in problem.with_values({names[-1]}=0)."
        )
    counted = _default_infections(model) if infections is None else _expression(model, infections, "`infections`")
    spent = (
        _default_spending(definition, levels)
        if spending is None
        else Amount(_expression(model, spending, "`spending`"))
    )

    subsets = [subset for size in range(len(names) + 1) for subset in itertools.combinations(names, size)]
    points: list[dict[str, Any]] = [{} for _ in subsets]
    for point, subset in zip(points, subsets, strict=True):
        for name, level in levels.items():
            if name.partition("[")[0] not in subset:
                known = model.known_value(level)
                point |= {f"{name}.lower": level, f"{name}.upper": level} if known is None else {name: known}
    results = run(solver, points, workers, client, chained=False)
    _repair(solver, subsets, points, results)
    index = pd.Index(["+".join(subset) or "none" for subset in subsets], name="strategy")
    warn_of_inaccuracy(results, "strategies", lambda k: f'"{index[k]}"')
    frame = pd.DataFrame(_table(results, counted, spent, solver.options["tol"]), index=index)
    return Strategies(model.name, frame, results, counted, _in_words(model, counted, infections is None))
