"""`ep.prcc`: partial rank correlation coefficients.

The PRCC of a column is the correlation of its ranks with the output's, once the linear effect of the other columns'
ranks has been removed from both. One regression gives them all. With X the ranks of the columns, (draws, columns),
and y those of the output, each centred and of length 1:

    b = (XᵀX)⁻¹ Xᵀy,    v_j = (XᵀX)⁻¹_jj |y − Xb|²,    PRCC_j = b_j / sqrt(b_j² + v_j)

The p-value is that of Student's t = b_j sqrt(d / v_j), with d = draws − columns − 1 degrees of freedom.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import ModelError
from ...results import _summary
from ...results.ensemble._draws import read_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SIGNIFICANCE = 0.05
_LEAST_P_SHOWN = 1e-3
_SINGULAR = 1e-12  # an eigenvalue of XᵀX that is below this is rounding
_LEAST_RESIDUAL = _SINGULAR**1.5  # of |y − Xb|², so that an exact fit divides by no zero
_INVOLVED = 1e-3  # a column with more than this weight in a null vector of X is named as a cause of it
_OUTPUT_FORM = "The output must be a Series with a number for each draw, such as ensemble.peak(I)"


class PRCC:
    """The result of `ep.prcc`."""

    def __init__(self, frame: pd.DataFrame, output_name: str, draw_count: int) -> None:
        self._frame = frame
        self._title = f"PRCC with {output_name}, from {draw_count:,} draws"

    def to_frame(self) -> pd.DataFrame:
        """`prcc` and its two-sided `p_value`, with a row per column of the draws."""
        return self._frame.copy()

    def plot(self, show: Any = None, *, axes: Any = None) -> Figure:
        """Plot a bar for each coefficient, the strongest on top. One that is not significant at 5% is pale.

        Args:
            show: The columns of the draws to show. By default, all.
            axes: Your own Matplotlib axes to draw in.

        Returns:
            The Matplotlib figure.
        """
        from ._prcc_plot import plot_prcc

        return plot_prcc(self._frame, self._title, show, axes=axes, significance=_SIGNIFICANCE)

    def _rows(self) -> list[tuple[str, str]]:
        rows = []
        for name, row in self._frame.iterrows():
            p_text = f"p < {_LEAST_P_SHOWN:g}" if row.p_value < _LEAST_P_SHOWN else f"p = {row.p_value:.3f}"
            rows.append((name, f"{row.prcc:+.3f}  ({p_text})"))
        return rows

    def __repr__(self) -> str:
        return _summary.text(self._title, self._rows())

    def _repr_html_(self) -> str:
        return _summary.html(self._title, self._rows())


def prcc(draws: Any, output: Any) -> PRCC:
    """How strongly an output rises or falls with each uncertain value, the effect of the others being removed.

    Args:
        draws: A frame with a row per draw, such as `ep.sample` returns.
        output: A Series by draw. It is matched by label, and draws that it lacks are left out.

    Returns:
        A result with `.to_frame()` and `.plot()`.

    Example:
        ep.prcc(draws, ep.ensemble(problem, draws).peak(I)).plot()
    """
    all_draws = read_draws(draws)
    outputs = _read_output(output, all_draws.index)
    inputs = all_draws.loc[outputs.index]
    _check_enough_draws(inputs)
    _check_variation(inputs, outputs)
    output_name = outputs.name if isinstance(outputs.name, str) else "the output"
    return PRCC(_partial_rank_correlations(inputs, outputs), output_name, len(inputs))


def _partial_rank_correlations(inputs: pd.DataFrame, outputs: pd.Series) -> pd.DataFrame:
    draw_count, column_count = inputs.shape
    mean_rank = (draw_count + 1) / 2
    ranks = np.column_stack([inputs.rank(), outputs.rank()]) - mean_rank
    ranks /= np.linalg.norm(ranks, axis=0)
    X = ranks[:, :-1]
    y = ranks[:, -1]

    inverse = _inverse_correlations(X, inputs.columns)
    b = inverse @ (X.T @ y)
    residual = float(np.sum((y - X @ b) ** 2))
    v = np.diag(inverse) * max(residual, _LEAST_RESIDUAL)

    degrees_of_freedom = draw_count - column_count - 1
    t = np.abs(b) * np.sqrt(degrees_of_freedom / v)
    p_values = 2 * special.stdtr(degrees_of_freedom, -t)
    return pd.DataFrame({"prcc": b / np.sqrt(b**2 + v), "p_value": p_values}, inputs.columns)


def _inverse_correlations(X: np.ndarray, names: pd.Index) -> np.ndarray:
    """(XᵀX)⁻¹, through its eigenvectors, which also say which columns make it singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(X.T @ X)
    if eigenvalues[0] < _SINGULAR:
        is_involved = np.abs(eigenvectors[:, 0]) > _INVOLVED
        tied = " and ".join(f"`{name}`" for name in names[is_involved])
        raise ModelError(f"The ranks of {tied} determine each other, so their effects cannot be told apart. Drop one.")
    return eigenvectors / eigenvalues @ eigenvectors.T


def _read_output(output: Any, labels: pd.Index) -> pd.Series:
    """A finite number for each of some of the draws."""
    series = _as_series(output, labels)
    if series.index.has_duplicates:
        repeated = series.index[series.index.duplicated()][0]
        raise ModelError(f"{_OUTPUT_FORM}, but it has two for draw {repeated}.")
    unknown = series.index[~series.index.isin(labels)]
    if len(unknown):
        raise ModelError(f"{_OUTPUT_FORM}, but its label `{unknown[0]}` is not that of a draw.")
    if series.dtype.kind not in "biuf":
        raise ModelError(f"{_OUTPUT_FORM}, but it holds {series.dtype}.")
    numbers = series.astype(float)
    not_finite = numbers.index[~np.isfinite(numbers)]
    if len(not_finite):
        first = not_finite[0]
        raise ModelError(
            f"The output is {numbers[first]} in draw {first}, and not finite in {len(not_finite):,} in all. "
            "ensemble.to_frame() says why a draw failed; to leave such draws out, give output.dropna()."
        )
    return numbers


def _as_series(output: Any, labels: pd.Index) -> pd.Series:
    if isinstance(output, pd.Series):
        return output
    if not isinstance(output, list | tuple | np.ndarray) or np.asarray(output, dtype=object).ndim != 1:
        raise ModelError(f"{_OUTPUT_FORM}, not a {type(output).__name__}. Of a frame, give one row or column.")
    if len(output) != len(labels):
        raise ModelError(f"There are {len(labels):,} draws, but the output has {len(output):,} values.")
    return pd.Series(output, labels)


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


def _check_variation(inputs: pd.DataFrame, outputs: pd.Series) -> None:
    """Each column, and the output, must be one number that differs between draws."""
    for name, column in inputs.items():
        if column.dtype != float:
            raise ModelError(f"`{name}` holds a group in each draw. Give each member a column, such as `{name}[0]`.")
        if column.min() == column.max():
            raise ModelError(f"`{name}` is {column.min():g} in every draw, so it has no PRCC. Drop that column.")
    if outputs.min() == outputs.max():
        raise ModelError(f"The output is {outputs.min():g} in every draw, so nothing correlates with it.")
