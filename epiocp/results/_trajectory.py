"""A trajectory: the states and controls over time, and anything computed from them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import ModelError
from ..modeling.models._declaring import with_values
from ..modeling.models._model import Model, as_model
from ._integral import integrals
from ._summary import Summarised
from ._summary_rows import trajectory_rows
from ._trajectory_data import TrajectoryData

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Trajectory(Summarised):
    """The course of the states under one policy, with its cost. `Problem.simulate` makes one."""

    def __init__(self, data: TrajectoryData) -> None:
        self._data = data

    @property
    def cost(self) -> float:
        """The integral of the running cost, plus the terminal cost."""
        return self._data.cost

    @property
    def final_time(self) -> float:
        """The end of the horizon; a free one as solved."""
        return self._data.final_time

    @property
    def values(self) -> dict[str, float]:
        """Every parameter and initial value by name, the free ones as solved."""
        return self._data.values

    @property
    def model(self) -> Model:
        """The model, with free values as solved."""
        definition = self._data.definition
        solved = {name: value for name, value in self.values.items() if name in definition.free}
        return as_model(with_values(definition.model, solved))

    def to_frame(self, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """The states and controls over time.

        Args:
            times: A time or a list of them; or dates, if the problem has a `calendar`. One that has a jump shows
                the value after it. The default is a fine grid, which shows both sides of each jump.
            dates: Index by calendar date, not by `t`.

        Returns:
            A frame with a column per state and control.

        Example:
            solution.to_frame(range(121))
        """
        t, inside = self._data.times(times)
        states = self._data.state_values(t, inside)
        controls = self._data.controls(t, inside)
        values = np.concatenate([states, controls], axis=1)
        definition = self._data.definition
        return pd.DataFrame(
            values, index=self._data.index(t, dates=dates), columns=definition.states + definition.controls
        )

    def evaluate(self, expr: Any, times: Any = None, *, dates: bool = False) -> Any:
        """The value of an expression along the trajectory.

        Args:
            expr: An expression, its text, or a group of expressions.
            times: As in `to_frame`.
            dates: Index by calendar date.

        Returns:
            A Series; a frame for a group.

        Example:
            solution.evaluate("beta*S*I", [0, 30, 60])
        """
        group = self._data.expressions(expr)
        frame = self._data.frame_of(list(group.flat), times, dates=dates)
        return frame if group.ndim else frame.iloc[:, 0]

    def total(self, expr: Any) -> Any:
        """The integral of an expression over the horizon.

        Args:
            expr: An expression, its text, or a group of expressions.

        Returns:
            A number; an array for a group.

        Example:
            doses = solution.total(v * S)
        """
        group = self._data.expressions(expr)
        return _shaped_like(group, integrals(self._data, list(group.flat)))

    def peak(self, expr: Any) -> Any:
        """The largest value of an expression over the horizon, between the samples and on both sides of a jump too.

        Args:
            expr: An expression, its text, or a group of expressions.

        Returns:
            A number; an array for a group.

        Example:
            solution.peak(I) / solution.baseline.peak(I)
        """
        group = self._data.expressions(expr)
        heights = self._data.peaks(list(group.flat))
        for root, height in zip(group.flat, heights, strict=True):
            if np.isnan(height):
                raise ModelError(f"`{root}` has no peak: at some times it is not a number.")
        return _shaped_like(group, heights)

    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Plot the states and controls. A solution's figure also shows its baseline and its limits.

        Args:
            show: Names, expressions or their text, a panel each. By default, every state and control. A solution
                also has "costate of I" and "switching of u", and all of them as "costates" and "switching".
            axes: Your own Matplotlib axes to draw in, one for each panel.
            log: Use a logarithmic scale.

        Returns:
            The Matplotlib figure.

        Example:
            solution.plot(["I", "beta*S*I", "u"], log=True)
        """
        from .figures._trajectory_plot import plot_trajectory

        return plot_trajectory(self._data, show, axes=axes, log=log)

    def _rows(self) -> list[tuple[str, str]]:
        return trajectory_rows(self._data)

    def _title(self) -> str:
        return f"Trajectory of {self._data.definition.model.name}"


def trajectory_data(trajectory: Trajectory) -> TrajectoryData:
    """What is behind a user's trajectory or solution."""
    return trajectory._data  # noqa: SLF001


def _shaped_like(group: np.ndarray, values: np.ndarray) -> Any:
    """One value for each expression: a number for a single one, and an array for a group."""
    return values.reshape(group.shape) if group.ndim else float(values[0])
