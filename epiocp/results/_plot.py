"""`ep.plot`, which unwraps a user's results for `_overlay_plot`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from .._errors import ModelError
from .._interrupts import interruptible
from ._solution_data import SolutionData
from ._trajectory import Trajectory, trajectory_data
from ._trajectory_data import TrajectoryData
from .figures._adjoints import with_adjoints
from .figures._overlay_plot import plot_overlay


@interruptible()
def plot(results: Mapping[Any, Trajectory], show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
    """Draw several trajectories or solutions in one figure, each in its own colour.

    After ten, the colours come again in dashes. For a curve for each of many values, see `Ensemble.plot(each=True)`,
    and for how much each value matters over time, the curves of `ep.prcc`.

    Args:
        results: The trajectories or solutions, by the names that the legend gives them. Their models may differ:
            symbols are matched by name, and a panel shows the results that have what it asks for.
        show: Names, expressions or their text, a panel each. By default, every state and control. Solutions also
            have "costate of I" and "switching of u", and all of them as "costates" and "switching".
        axes: Your own Matplotlib axes to draw on, one for each panel.
        log: Whether the vertical axes are logarithmic.

    Returns:
        The Matplotlib figure.

    Example:
        ep.plot({"optimal": solution, "constant": problem.simulate(u=0.3)}, show=["I", "u"])
    """
    by_name = _read_results(results)
    solved = [result.definition for result in by_name.values() if isinstance(result, SolutionData)]
    if solved:
        show = with_adjoints(show, solved)
    return plot_overlay(by_name, show, axes=axes, log=log)


def _read_results(results: Any) -> dict[Any, TrajectoryData]:
    if not isinstance(results, Mapping) or not results:
        raise ModelError('ep.plot needs a dict of results by name, as in ep.plot({"weekly": a, "daily": b}).')
    for name, result in results.items():
        if not isinstance(result, Trajectory):
            given = "None" if result is None else f"a {type(result).__name__}"
            raise ModelError(f"`{name}` in ep.plot must be the result of problem.simulate() or .solve(), not {given}.")
    return {name: trajectory_data(result) for name, result in results.items()}
