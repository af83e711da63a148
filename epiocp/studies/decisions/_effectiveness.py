"""What each strategy spends and how many infections it averts: how those are counted, and the table of them."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ...modeling._definition import Definition
from ...modeling.expressions._algebra import add_all, substitute
from ...modeling.expressions._expression import Expr, boxed
from ...modeling.expressions._graph import symbols
from ...modeling.expressions._parse import parse
from ...modeling.expressions._peak import with_heights
from ...modeling.models._model_data import ModelData, group_names
from ...results._integral import integrals
from ...results._solution_data import SolutionData
from ...results._trajectory_data import TrajectoryData
from ..running._solver import Result, is_optimal, reason_of, solution_or_none, status_of
from ._ranking import rank

# Apart from the cost itself, an optimum's figures are less exact than `tol`.
_NOISE_PER_TOL = 100
_MOST_NOISE = 1e-2


class Tally(NamedTuple):
    """Something that is counted along a trajectory: a rate to integrate, and an amount that is added at the end."""

    rate: Expr
    at_end: Expr | None = None

    def along(self, trajectory: TrajectoryData) -> float:
        at_end = 0.0 if self.at_end is None else trajectory.at_end(self.at_end)
        return float(integrals(trajectory, [self.rate])[0]) + at_end


class CountedInfections(NamedTuple):
    """The rate of the infections that a study counts, and the summary's words for it."""

    rate: Expr
    description: str


def read_infections(model: ModelData, given: Any) -> CountedInfections | None:
    """From the argument `infections`. None, with a warning, if it is not given and the model cannot tell."""
    from ...analysis.autonomous._infections import new_infections

    if given is not None:
        rate = _read_rate(model, given, "`infections`")
        return CountedInfections(rate, str(rate))
    try:
        rates = new_infections(model)
    except ModelError as error:
        warn(f"Infections averted cannot be counted, so no strategy is ranked. {error} Or pass `infections=`.")
        return None
    # By default every species counts, mosquitoes too, so the summary says which do.
    names = group_names([name for name, rate in rates.items() if rate.op != "number"])
    return CountedInfections(add_all(rates.values()), f"those new in {', '.join(names)}")


def read_spending(definition: Definition, given: Any, off_levels: dict[str, Expr]) -> Tally | None:
    """From the argument `spending`. None, with a warning, if it is not given and the cost cannot tell."""
    if given is not None:
        return Tally(_read_rate(definition.model, given, "`spending`"))
    return _default_spending(definition, off_levels)


def _read_rate(model: ModelData, given: Any, what: str) -> Expr:
    """A user's expression or its text; a group is summed."""
    expr = parse(given, model.namespace()) if isinstance(given, str) else given
    return add_all(model.checked_expr(member, what) for member in boxed(expr).flat)


def _default_spending(definition: Definition, off_levels: dict[str, Expr]) -> Tally | None:
    """The costs, less what they would be in the same state with nothing done."""
    running = definition.running_cost
    # A peak is an outcome, not an outlay.
    terminal = with_heights(definition.terminal_cost, [0] * len(definition.peaks))
    # The symbol of a free initial value is the state at any time, so it cannot be turned off in a cost.
    priced = {name: level for name, level in off_levels.items() if name not in definition.initial}

    def is_charged(cost: Expr) -> bool:
        return any(symbol.name in priced for symbol in symbols([cost]))

    def turn_off(node: Expr, _: list[Expr]) -> Expr | None:
        return priced.get(node.data.name) if node.op == "symbol" else None

    def outlay(cost: Expr, idle_cost: Expr) -> Expr:
        return idle_cost - cost if definition.maximize else cost - idle_cost

    if not is_charged(running) and not is_charged(terminal):
        warn(
            "The running cost does not charge for the controls, so their spending is unknown and no strategy is "
            f'ranked. Say what they cost per unit time, as in spending="{next(iter(off_levels))}".'
        )
        return None
    idle_running, idle_terminal = substitute([running, terminal], turn_off)
    at_end = outlay(terminal, idle_terminal) if is_charged(terminal) else None
    return Tally(outlay(running, idle_running), at_end)


def effectiveness_table(
    names: pd.Index, results: list[Result], infections: CountedInfections | None, spending: Tally | None, tol: float
) -> pd.DataFrame:
    """A row per strategy. The first is that of doing nothing, against which the others are measured."""
    solutions = [solution_or_none(result) for result in results]
    trajectories = [_doing_nothing(solutions), *solutions[1:]]
    infected = _totals(None if infections is None else Tally(infections.rate), trajectories)
    spent = _totals(spending, trajectories)
    averted = infected[0] - infected

    # The ACER is the average cost-effectiveness ratio: that against doing nothing.
    averts_any = averted > tol * abs(infected[0])
    acer = (spent - spent[0]) / np.where(averts_any, averted, math.nan)
    verified_spending = np.where([is_optimal(result) for result in results], spent, math.nan)
    noise = min(_NOISE_PER_TOL * tol, _MOST_NOISE)
    icer, dominance = rank(verified_spending.tolist(), averted.tolist(), noise)
    columns = {
        "cost": [math.nan if solution is None else solution.cost for solution in solutions],
        "infections": infected,
        "infections_averted": averted,
        "spending": spent,
        "ACER": acer,
        "ICER": icer,
        "dominance": dominance,
        "status": [status_of(result) for result in results],
        "reason": [reason_of(result) for result in results],
    }
    return pd.DataFrame(columns, index=names)


def _doing_nothing(solutions: list[SolutionData | None]) -> TrajectoryData | None:
    """What that leads to, even where it breaks a constraint and so has no solution."""
    if solutions[0] is not None:
        return solutions[0]
    solved = [solution for solution in solutions if solution is not None]
    if not solved:
        return None
    longest = max(solved, key=lambda solution: solution.final_time)
    return longest.baseline_if_defined()


def _totals(tally: Tally | None, trajectories: list[TrajectoryData | None]) -> np.ndarray:
    if tally is None:
        return np.full(len(trajectories), math.nan)
    return np.array([math.nan if trajectory is None else tally.along(trajectory) for trajectory in trajectories])
