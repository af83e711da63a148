"""`ep.prcc`: partial rank correlation coefficients, of one output or over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._errors import ModelError
from ...results._summary import Summarised
from ...results.ensemble._draws import read_draws
from ...results.ensemble._ensemble import carried_labels
from ._prcc_output import read_frame, read_series, time_text
from ._rank_correlation import Correlations, is_constant, partial_rank_correlations

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_P_SHOWN = 1e-3


class PRCC(Summarised):
    """The result of `ep.prcc`."""

    def __init__(self, correlations: Correlations, title: str, labels: dict[str, str], *, over_time: bool) -> None:
        self._correlations = correlations
        self._title_text = title
        self._labels = labels
        self._over_time = over_time

    @property
    def p_values(self) -> Any:
        """The two-sided p-value of each coefficient: a Series by value, or over time a frame like `to_frame()`."""
        if self._over_time:
            return self._correlations.p_values.copy()
        return self.to_frame()["p_value"]

    def to_frame(self) -> pd.DataFrame:
        """`prcc` and its two-sided `p_value`, with a row per column of the draws.

        Over time, it holds the coefficients, with a row per time and a column per column of the draws. They are NaN
        at a time when the output is the same in every draw.
        """
        coefficients = self._correlations.coefficients
        if self._over_time:
            return coefficients.copy()
        return pd.DataFrame({"prcc": coefficients.iloc[0], "p_value": self._correlations.p_values.iloc[0]})

    def plot(self, show: Any = None, *, axes: Any = None) -> Figure:
        """Plot a bar for each coefficient, the strongest on top. One that is not significant at 5% is pale.

        Over time, each is a curve, and a grey band covers the coefficients that are not significant.
        The values have the model's labels if the output came from an ensemble.

        Args:
            show: The columns of the draws to show, or groups of them. By default, all.
            axes: Your own Matplotlib axes to draw in.

        Returns:
            The Matplotlib figure.
        """
        from ._prcc_plot import plot_bars, plot_curves

        if self._over_time:
            return plot_curves(self._correlations, self._title(), self._labels, show, axes=axes)
        return plot_bars(self.to_frame(), self._title(), self._labels, show, axes=axes)

    def _title(self) -> str:
        return self._title_text

    def _rows(self) -> list[tuple[str, str]]:
        if self._over_time:
            return _rows_over_time(self._correlations)
        rows = []
        for name, row in self.to_frame().iterrows():
            p_text = f"p < {_LEAST_P_SHOWN:g}" if row.p_value < _LEAST_P_SHOWN else f"p = {row.p_value:.3f}"
            rows.append((name, f"{row.prcc:+.3f}  ({p_text})"))
        return rows


def _rows_over_time(correlations: Correlations) -> list[tuple[str, str]]:
    """The least and the greatest coefficient of each value, and their times."""
    rows = []
    for name, curve in correlations.coefficients.items():
        least = f"{curve.min():+.3f} at {time_text(curve.idxmin())}"
        greatest = f"{curve.max():+.3f} at {time_text(curve.idxmax())}"
        rows.append((name, f"least {least}, greatest {greatest}"))
    return rows


def prcc(draws: Any, output: Any) -> PRCC:
    """How strongly an output rises or falls with each uncertain value, the effect of the others being removed.

    Args:
        draws: A frame with a row per draw, such as `ep.sample` returns.
        output: A Series by draw; or, for the coefficients over time, a frame with a row per time and a column per
            draw, such as `Ensemble.evaluate` returns. Draws are matched by label, and those that it lacks are left out.

    Returns:
        A result with `.to_frame()`, `.p_values` and `.plot()`.

    Example:
        runs = ep.ensemble(problem, draws)
        ep.prcc(draws, runs.peak(I)).plot()
        ep.prcc(draws, runs.evaluate(I)).plot()
    """
    all_draws = read_draws(draws)
    over_time = isinstance(output, pd.DataFrame)
    if over_time:
        outputs = read_frame(output, all_draws.index)
        subject = "over time"
    else:
        series = read_series(output, all_draws.index)
        outputs = series.to_frame().T
        subject = f"with {series.name}" if isinstance(series.name, str) else "with the output"
    inputs = all_draws.loc[outputs.columns]
    _check_enough_draws(inputs)
    _check_variation(inputs, outputs)
    title = f"PRCC {subject}, from {len(inputs):,} draws"
    return PRCC(partial_rank_correlations(inputs, outputs), title, carried_labels(output), over_time=over_time)


def _check_enough_draws(inputs: pd.DataFrame) -> None:
    """The regression needs a degree of freedom."""
    draw_count, column_count = inputs.shape
    fewest_draws = column_count + 2
    if draw_count < fewest_draws:
        columns = "columns" if column_count > 1 else "column"
        raise ModelError(
            f"A PRCC of {column_count} {columns} needs at least {fewest_draws} draws, and there are {draw_count}. "
            "Use many more: some hundreds."
        )


def _check_variation(inputs: pd.DataFrame, outputs: pd.DataFrame) -> None:
    """Each column, and the output, must be one number that differs between draws."""
    for name, column in inputs.items():
        if column.dtype != float:
            raise ModelError(f"`{name}` holds a group in each draw. Give each member a column, such as `{name}[0]`.")
        if column.min() == column.max():
            raise ModelError(f"`{name}` is {column.min():g} in every draw, so it has no PRCC. Drop that column.")
    if is_constant(outputs).all():
        value = f"{outputs.iloc[0, 0]:g}" if len(outputs) == 1 else "at each time the same"
        raise ModelError(f"The output is {value} in every draw, so nothing correlates with it.")
