"""`Ensemble`: the front that users get, over an `EnsembleData`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, SolveError
from ...modeling._definition import Definition
from .._summary import Summarised
from .._trajectory import Trajectory
from ._data import EnsembleData
from ._evaluate import evaluate_draws, quantiles_over_draws
from ._reduce import peaks, totals
from ._simulate import simulate_ensemble

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RESULT_COLUMNS = ("cost", "feasible", "reason")
_LABELS = "epiocp.labels"  # the key of the model's labels, in the `attrs` of a result by draw
_MEDIAN_AND_95 = (0.025, 0.5, 0.975)


class Ensemble(Summarised):
    """One policy simulated under every draw. A draw that failed is NaN in every result, and has a `reason`."""

    def __init__(self, data: EnsembleData) -> None:
        self._data = data

    def __len__(self) -> int:
        return len(self._data)

    @property
    def draws(self) -> pd.DataFrame:
        """The values of each draw."""
        return self._data.draws.copy()

    @property
    def cost(self) -> pd.Series:
        """The cost by draw."""
        return self._with_labels(pd.Series(self._data.costs, self._data.draws.index, name="cost"))

    @property
    def excess(self) -> pd.DataFrame:
        """By draw and constraint, the most by which it is broken, in its own units. It is negative where it holds."""
        data = self._data
        return self._with_labels(pd.DataFrame(data.excess, data.draws.index, list(data.definition.constraints)))

    def to_frame(self) -> pd.DataFrame:
        """A row per draw: its values, `cost`, `feasible` (it keeps every constraint), and the `reason` if it failed."""
        data = self._data
        values = data.draws.rename(columns={name: f"{name} (value)" for name in _RESULT_COLUMNS})
        cost = self.cost
        feasible = cost.notna() & ~data.is_broken.any(axis=1)
        reasons = [data.failures[row].reason if row in data.failures else "" for row in range(len(data))]
        return self._with_labels(values.assign(cost=cost, feasible=feasible, reason=reasons))

    def evaluate(self, expr: Any, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """An expression along every draw.

        Args:
            expr: An expression, its text, or a group of expressions.
            times: The times, or dates if the problem has a calendar. By default, a grid over the horizon.
            dates: Index the result by date.

        Returns:
            A row per time and a column per draw, which is NaN after that draw's final time. For a group,
            the columns are pairs of a member and a draw.

        Example:
            (runs.evaluate(I, range(0, 100, 7)) > 5000).mean(axis=1)
        """
        return self._with_labels(evaluate_draws(self._data, expr, times, dates=dates))

    def quantiles(
        self, expr: Any, levels: Any = (0.025, 0.5, 0.975), times: Any = None, *, dates: bool = False
    ) -> pd.DataFrame:
        """Quantiles of an expression over the draws, at each time.

        Args:
            expr: An expression or its text.
            levels: Probabilities, each from 0 to 1.
            times: As for `evaluate`.
            dates: Index the result by date.

        Returns:
            A row per time and a column per level. Draws that failed or have ended are left out.

        Example:
            runs.quantiles("beta*S*I/N", [0.05, 0.5, 0.95])
        """
        return quantiles_over_draws(self._data, expr, levels, times, dates=dates)

    def total(self, expr: Any) -> Any:
        """The integral of an expression over the horizon.

        Args:
            expr: An expression, its text, or a group of expressions.

        Returns:
            A Series by draw; a frame for a group.

        Example:
            runs.total("beta*S*I/N").describe()
        """
        return self._with_labels(totals(self._data, expr))

    def peak(self, expr: Any) -> Any:
        """The largest value of an expression over the horizon, between the samples too.

        Args:
            expr: An expression, its text, or a group of expressions.

        Returns:
            A Series by draw; a frame for a group.

        Example:
            ep.prcc(draws, runs.peak(I))
        """
        return self._with_labels(peaks(self._data, expr))

    def trajectory(self, draw: Any) -> Trajectory:
        """One draw, as `simulate` would return it.

        Args:
            draw: Its label in the index of the draws.

        Example:
            runs.trajectory(runs.cost.idxmax()).plot()
        """
        data = self._data
        if draw not in data.draws.index:
            raise ModelError(f"There is no draw `{draw}`. Draws go by their labels in the index of `draws`.")
        row = data.draws.index.get_loc(draw)
        if row in data.failures:
            raise SolveError(f"Draw {draw} failed. {data.failures[row].reason}")
        return Trajectory(data.trajectory(row))

    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False, each: bool = False) -> Figure:
        """Plot the median over the draws, with bands that hold the central 50% and 95% of them; or each draw.

        Args:
            show: Names, expressions or their text, a panel each. By default, every state and control.
            axes: Your own Matplotlib axes to draw in, one for each panel.
            log: Use a logarithmic scale.
            each: Draw a curve for each draw, labelled by the values that differ, or by its name in the index of
                the draws. Many draws get a colour bar if one value differs, and otherwise no labels.

        Returns:
            The Matplotlib figure.

        Example:
            runs.plot(["I", "u"])
            ep.ensemble(problem, {"beta": [0.2, 0.3, 0.4, 0.5]}).plot("I", each=True)
        """
        from ._each_plot import plot_each_draw
        from ._plot import plot_ensemble

        if not isinstance(each, bool | np.bool_):
            raise ModelError(f"`each` is True or False, not `{each!r}`.")
        if each:
            return plot_each_draw(self._data, show, axes=axes, log=log)
        return plot_ensemble(self._data, show, axes=axes, log=log)

    def _with_labels(self, result: Any) -> Any:
        """`ep.prcc` is given no model, so a result by draw carries the labels for its figure."""
        if labels := self._data.definition.model.labels:
            result.attrs[_LABELS] = dict(labels)
        return result

    def _rows(self) -> list[tuple[str, str]]:
        data = self._data
        rows = [("draws", f"{len(data):,} of {', '.join(data.draws.columns)}")]
        costs = self.cost.dropna()
        if len(costs):
            low, median, high = costs.quantile(list(_MEDIAN_AND_95))
            rows.append(("cost", f"median {median:,.6g}, mean {costs.mean():,.6g}, 95% from {low:,.6g} to {high:,.6g}"))
        for name, broken in data.labels_by_constraint(data.is_broken).items():
            text = f"broken in {len(broken):,} draws" if len(broken) else "kept in every draw"
            rows.append((f"constraint {name}", text))
        if data.failures:
            reasons = Counter(failure.reason for failure in data.failures.values())
            commonest, _ = reasons.most_common(1)[0]
            rows.append(("failed", f"{len(data.failures):,}, for instance: {commonest}"))
        return rows

    def _title(self) -> str:
        return f"Ensemble of {self._data.definition.model.name}"


def carried_labels(output: Any) -> dict[str, str]:
    """The model's labels, if `output` comes from an ensemble."""
    return dict(output.attrs.get(_LABELS, {})) if isinstance(output, pd.Series | pd.DataFrame) else {}


def ensemble_of(definition: Definition, draws: Any, controls: Mapping[str, Any]) -> Ensemble:
    """`ep.ensemble` in this process, with no progress bar."""
    return Ensemble(simulate_ensemble(definition, draws, controls))
