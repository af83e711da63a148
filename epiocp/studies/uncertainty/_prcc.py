"""`ep.prcc`: partial rank correlation coefficients."""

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

_SIGNIFICANT = 0.05
_ROUNDING = 1e-12  # of a sum of squares of 1


class PRCC:
    """The result of `ep.prcc`."""

    def __init__(self, frame: pd.DataFrame, output: str, draws: int) -> None:
        self._frame = frame
        self._title = f"PRCC with {output}, from {draws:,} draws"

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

        return plot_prcc(self._frame, self._title, _SIGNIFICANT, show, axes)

    def _rows(self) -> list[tuple[str, str]]:
        rows = zip(self._frame.index, self._frame["prcc"], self._frame["p_value"], strict=True)
        return [(name, f"{value:+.3f}  ({'p < 0.001' if p < 1e-3 else f'p = {p:.3f}'})") for name, value, p in rows]

    def __repr__(self) -> str:
        return _summary.text(self._title, self._rows())

    def _repr_html_(self) -> str:
        return _summary.html(self._title, self._rows())


def _read_output(output: Any, index: pd.Index) -> pd.Series:
    """A finite number for each of some of the draws."""
    form = "The output must be a Series with a number for each draw, such as ensemble.peak(I)"
    if not isinstance(output, pd.Series):
        if not isinstance(output, list | tuple | np.ndarray) or np.asarray(output, dtype=object).ndim != 1:
            raise ModelError(f"{form}, not a {type(output).__name__}. Of a frame, give one row or column.")
        if len(output) != len(index):
            raise ModelError(f"There are {len(index):,} draws, but the output has {len(output):,} values.")
        output = pd.Series(output, index)
    if output.index.has_duplicates:
        raise ModelError(f"{form}, but it has two for draw {output.index[output.index.duplicated()][0]}.")
    if len(strangers := output.index[~output.index.isin(index)]):
        raise ModelError(f"{form}, but its label `{strangers[0]}` is not that of a draw.")
    if output.dtype.kind not in "biuf":
        raise ModelError(f"{form}, but it holds {output.dtype}.")
    output = output.astype(float)
    if len(gaps := output.index[~np.isfinite(output)]):
        raise ModelError(
            f"The output is {output[gaps[0]]} in draw {gaps[0]}, and not finite in {len(gaps):,} in all. "
            "ensemble.to_frame() says why a draw failed; to leave such draws out, give output.dropna()."
        )
    return output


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
    frame = read_draws(draws)
    output = _read_output(output, frame.index)
    frame = frame.loc[output.index]
    size, inputs = frame.shape
    freedom = size - inputs - 1
    if freedom < 1:
        raise ModelError(
            f"A PRCC of {inputs} column{'s' * (inputs > 1)} needs at least {inputs + 2} draws, and there are {size}. "
            "Use many more: some hundreds."
        )
    for name, column in frame.items():
        if column.dtype != float:
            raise ModelError(f"`{name}` holds a group in each draw. Give each member a column, such as `{name}[0]`.")
        if column.min() == column.max():
            raise ModelError(f"`{name}` is {column.min():g} in every draw, so it has no PRCC. Drop that column.")
    if output.min() == output.max():
        raise ModelError(f"The output is {output.min():g} in every draw, so nothing correlates with it.")
    ranks = np.column_stack([frame.rank(), output.rank()]) - (size + 1) / 2
    ranks /= np.linalg.norm(ranks, axis=0)
    x = ranks[:, :-1]
    y = ranks[:, -1]
    spreads, directions = np.linalg.eigh(x.T @ x)
    if spreads[0] < _ROUNDING:
        tied = " and ".join(f"`{name}`" for name in frame.columns[np.abs(directions[:, 0]) > 1e-3])
        raise ModelError(f"The ranks of {tied} determine each other, so their effects cannot be told apart. Drop one.")
    # A partial correlation is t / sqrt(t² + freedom), for the t of that column in the regression on all of them.
    inverse = directions / spreads @ directions.T
    slopes = inverse @ (x.T @ y)
    unexplained = np.diag(inverse) * max(float(np.sum((y - x @ slopes) ** 2)), _ROUNDING**1.5)
    p_values = 2 * special.stdtr(freedom, -np.abs(slopes) * np.sqrt(freedom / unexplained))
    result = pd.DataFrame({"prcc": slopes / np.sqrt(slopes**2 + unexplained), "p_value": p_values}, frame.columns)
    return PRCC(result, output.name if isinstance(output.name, str) else "the output", size)
