"""`RobustPlan`: the front that users get, and the record behind it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ....modeling._definition import Definition
from ....results._notes import default_bounds
from ....results._solution import Solution
from ....results._summary import Summarised
from ....results.ensemble._ensemble import Ensemble
from ....simulation.single._open_loop import ControlFunction
from ._candidate import CandidatePlan, free_values
from ._scenarios import Scenarios

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BINDING = 1e-4  # of its scale: a constraint with less room than this binds
_SAME_COST = 1e-6  # of the largest: costs that differ by less are not worth a line of the summary
_MOST_NAMED = 12  # draws in one sentence


@dataclass(frozen=True, eq=False)
class RobustPlanData:
    """What is kept of a search. It leaves out the scenarios, which hold a problem for every draw."""

    definition: Definition  # as the user stated it
    objective: str
    plan: CandidatePlan
    status: str
    values: dict[str, float]
    shadow_prices: dict[str, float]
    stats: dict[str, Any]


def record_plan(
    scenarios: Scenarios, objective: str, plan: CandidatePlan, status: str, stats: dict[str, Any]
) -> RobustPlanData:
    values = free_values(scenarios, plan.solution)
    prices = {} if status == "failed" else _shadow_prices(scenarios, plan.solution.evidence.shadow_prices)
    return RobustPlanData(scenarios.stated, objective, plan, status, values, prices, stats)


def _shadow_prices(scenarios: Scenarios, stack_prices: dict[str, float]) -> dict[str, float]:
    """Loosening a constraint loosens each draw's copy of it, so its price is the sum of theirs."""
    rows = range(len(scenarios.draws))
    prices = {}
    for name in scenarios.stated.constraints:
        if name in scenarios.uncertain_constraints:
            prices[name] = sum(stack_prices.get(scenarios.constraint_name(name, row), 0.0) for row in rows)
        else:
            prices[name] = stack_prices.get(name, 0.0)
    return prices


class RobustPlan(Summarised):
    """One policy for all the draws, with its course under each. `ep.robust` makes one."""

    def __init__(self, data: RobustPlanData) -> None:
        self._data = data
        self._solution = Solution(data.plan.solution)
        self._ensemble = Ensemble(data.plan.ensemble)

    @property
    def cost(self) -> float:
        """The mean or the worst cost over the draws. When maximising, the worst is the lowest."""
        loss = self._data.plan.loss
        return 0.0 - loss if self._data.definition.maximize else loss  # a plain minus sign could give -0.0

    @property
    def status(self) -> str:
        """ "optimal" or "inaccurate"; "failed" for the last plan that a `SolveError` carries."""
        return self._data.status

    @property
    def error(self) -> float:
        """The estimated relative error of the cost, for these draws. It says nothing of other draws."""
        return self._data.plan.error

    @property
    def policy(self) -> dict[str, ControlFunction]:
        """Each control as a function of t. `ep.ensemble(problem, fresh_draws, **plan.policy)` tests it."""
        return self._solution.policy

    @property
    def values(self) -> dict[str, float]:
        """The free values as solved, a free final time among them. `problem.with_values(**plan.values)` fixes them."""
        return dict(self._data.values)

    @property
    def final_time(self) -> float:
        """The end of the horizon; a free one as solved."""
        return self._solution.final_time

    @property
    def ensemble(self) -> Ensemble:
        """Every draw simulated under the plan, as from `ep.ensemble`."""
        return self._ensemble

    @property
    def binding(self) -> dict[str, list[Any]]:
        """By constraint, the labels of the draws in which it binds: it has less room than 1e-4 of its limit."""
        ensemble = self._data.plan.ensemble
        binds = ensemble.excess > -_BINDING * ensemble.scales
        return {name: labels.tolist() for name, labels in ensemble.labels_by_constraint(binds).items()}

    @property
    def shadow_prices(self) -> dict[str, float]:
        """By constraint, the cost saved (or, when maximising, the gain) per unit that it is loosened in every draw."""
        return dict(self._data.shadow_prices)

    @property
    def stats(self) -> dict[str, Any]:
        """The method, the solves and iterations, the labels of the draws that were imposed, and the seconds taken."""
        stats = self._data.stats
        return stats | {"imposed": list(stats["imposed"])}

    def to_frame(self, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """The plan over time. The states differ by draw: `.ensemble` has them.

        Args:
            times: A time or a list of them; or dates, if the problem has a `calendar`. By default, a fine grid.
            dates: Index by calendar date, not by `t`.

        Returns:
            A frame with a column per control.

        Example:
            plan.to_frame(range(0, 120, 7), dates=True)
        """
        return self._solution.to_frame(times, dates=dates)[self._data.definition.controls]

    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Plot the plan, and the median and the whole range of the draws under it.

        Args:
            show: Names, expressions or their text, a panel each. By default, every state and control.
            axes: Your own Matplotlib axes to draw in, one for each panel.
            log: Use a logarithmic scale.

        Returns:
            The Matplotlib figure.

        Example:
            plan.plot(["I", "u"])
        """
        from ....results.ensemble._plot import plot_ensemble

        return plot_ensemble(self._data.plan.ensemble, show, axes=axes, log=log, outer_share=1.0)

    def _rows(self) -> list[tuple[str, str]]:
        data = self._data
        draws = data.plan.ensemble.draws
        stats = data.stats
        sense = " (maximised)" if data.definition.maximize else ""
        rows = [
            (f"{data.objective} cost", f"{self.cost:,.8g}{sense}"),
            ("draws", f"{len(draws):,} of {', '.join(draws.columns)}"),
            *self._cost_range_rows(),
            ("error estimate", f"{self.error:.1e}"),
        ]
        rows += [(name, f"{value:,.8g}") for name, value in data.values.items()]
        rows += self._constraint_rows()
        if data.status != "failed":
            rows += default_bounds(data.plan.solution)
        rows.append(("method", f"{stats['method']}, {stats['iterations']} iterations, {stats['seconds']:.2g} s"))
        return rows

    def _cost_range_rows(self) -> list[tuple[str, str]]:
        """One row, unless the draws all cost the same."""
        costs = self._ensemble.cost.dropna()
        if costs.nunique() <= 1 or np.ptp(costs) <= _SAME_COST * costs.abs().max():
            return []
        worst_place = costs.argmin() if self._data.definition.maximize else costs.argmax()
        worst_label = costs.index.tolist()[worst_place]
        return [("cost by draw", f"{costs.min():,.6g} to {costs.max():,.6g}, the worst in draw {worst_label}")]

    def _constraint_rows(self) -> list[tuple[str, str]]:
        ensemble = self._data.plan.ensemble
        broken = ensemble.labels_by_constraint(ensemble.is_broken)
        rows = []
        for name, binding in self.binding.items():
            if len(broken[name]):
                text = f"broken in {name_draws(broken[name])}"
            else:
                where = "every draw" if len(binding) == len(ensemble) else name_draws(binding)
                text = f"binds in {where}"
                if price := self._data.shadow_prices.get(name):
                    text += f", with a shadow price of {price:,.5g}"
            rows.append((f"constraint {name}", text))
        return rows

    def _title(self) -> str:
        return f"Robust plan for {self._data.definition.model.name}: {self.status}"


def robust_plan_data(plan: RobustPlan) -> RobustPlanData:
    """What is behind a user's robust plan."""
    return plan._data  # noqa: SLF001


def name_draws(labels: Sequence[Any]) -> str:
    """As in "draw 4", or "draws 4, 7 and 30 more"."""
    if not len(labels):
        return "no draw"
    noun = "draws" if len(labels) > 1 else "draw"
    text = f"{noun} {', '.join(map(str, labels[:_MOST_NAMED]))}"
    if len(labels) > _MOST_NAMED:
        text += f" and {len(labels) - _MOST_NAMED:,} more"
    return text
