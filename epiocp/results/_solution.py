"""A solution: a trajectory that is optimal, with the evidence for it."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import pandas as pd

from .._errors import warn
from ..simulation.single._open_loop import ControlFunction
from ._notes import doubtful_off, kept_free, listing
from ._solution_data import SolutionData
from ._summary_rows import solution_rows
from ._trajectory import Trajectory
from .storage import _storage


class Solution(Trajectory):
    """An optimal policy and its trajectory, with the evidence for it. `Problem.solve` makes one.

    It has all that a `Trajectory` has. Printing it gives a summary, which also says when a bound that was never
    given binds, when the baseline keeps a free value as solved, and which other local optima were found.
    """

    _data: SolutionData

    def __init__(self, data: SolutionData) -> None:
        super().__init__(data)

    @property
    def status(self) -> str:
        """Either "optimal" or "inaccurate"; "failed" for the last iterate that a `SolveError` carries."""
        return self._data.evidence.status

    @property
    def error(self) -> float:
        """The estimated relative error of the cost."""
        return self._data.evidence.error

    @property
    def stats(self) -> dict[str, Any]:
        """The method, its iterations, the mesh and the seconds taken."""
        return self._data.copy_of_stats()

    @property
    def shadow_prices(self) -> dict[str, float]:
        """By constraint, the cost saved (or, when maximising, the gain) per unit by which it is loosened.

        For an equality, that is per unit by which its right-hand side is raised.
        """
        return dict(self._data.evidence.shadow_prices)

    @property
    def sensitivities(self) -> dict[str, float]:
        """By parameter, the derivative of the optimal cost."""
        return dict(self._data.evidence.sensitivities)

    @property
    def policy(self) -> dict[str, ControlFunction]:
        """Each control as a function of t. `problem.simulate(**solution.policy)` replays it."""
        return self._data.policy

    @property
    def baseline(self) -> Trajectory:
        """The trajectory when nothing is done, to the same final time.

        Every control is off, and so is every free value that has an `off`. The other free values stay as solved.

        Example:
            averted = solution.baseline.total(incidence) - solution.total(incidence)
        """
        definition = self._data.definition
        kept = kept_free(definition)
        if kept and not self._data.has_interventions:
            warn(
                f"The baseline is the solution itself: there is no control to turn off, and it keeps {listing(kept)} "
                "as solved. Say what the intervention is when nothing is done, as in ep.Free(0, 1, off=0)."
            )
        if doubt := doubtful_off(definition, self._data.p):
            warn(f"The baseline {doubt} in model.control(...).")
        return self._baseline

    @cached_property
    def _baseline(self) -> Trajectory:
        return Trajectory(self._data.baseline)

    def costates(self, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """The costates. H = L + λ·f, so λ(0) is the derivative of the optimal cost by the initial state.

        Args:
            times: As in `to_frame`.
            dates: Index by calendar date.

        Returns:
            A frame with a column per state.
        """
        t, inside = self._data.times(times)
        values = self._data.evidence.costates(t, inside)
        return pd.DataFrame(values, index=self._data.index(t, dates=dates), columns=self._data.definition.states)

    def switching(self, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """The switching functions, ∂H/∂u, with H as in `costates`.

        Each is 0 where its control is between its bounds, positive on the lower and negative on the upper. With
        `maximize=True` those signs are reversed. So H has a term for every other limit on the control: budgets,
        constraints at all times, peaks and `max_change`. A delayed control has its advanced term, and a held one the
        mean over each period.

        Args:
            times: As in `to_frame`.
            dates: Index by calendar date.

        Returns:
            A frame with a column per control.

        Raises:
            ModelError: A constraint at all times or a peak binds the delayed value of a control.

        Example:
            solution.switching([0, 30, 60])
        """
        from ._switching import switching_values

        t, inside = self._data.times(times)
        index = self._data.index(t, dates=dates)
        return pd.DataFrame(
            switching_values(self._data, t, inside), index=index, columns=self._data.definition.controls
        )

    def switches(self) -> pd.DataFrame:
        """The times at which a control reaches or leaves a bound, in order.

        The optimiser's residue and chatter make no rows. Nor does a control that only fades towards a bound, or
        meets it at the very start or end.

        Returns:
            A frame with a row for each: the `control`, the time `t`, and the control's values just `before` and
            `after`. `leaves` and `enters` say in words where it is then: "lower", "upper" or "interior". If the
            problem has a `calendar`, the last column is the `date`.

        Example:
            solution.switches().query("control == 'u' and leaves == 'upper'")
        """
        from ._switches import switch_table

        return switch_table(self._data)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution and its problem to one data file, atomically. `Solution.load` reads it.

        Args:
            path: The file, with any suffix. One that exists is replaced, unless it is read-only.
        """
        _storage.save(self._data, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Solution:
        """Read a file that `save` wrote. No code in it is run.

        Args:
            path: The file.

        Raises:
            DataError: It is missing, damaged, of another kind, or of a newer version.
        """
        return Solution(_storage.load(path))

    def _title(self) -> str:
        return f"Solution of {self._data.definition.model.name}: {self.status}"

    def _rows(self) -> list[tuple[str, str]]:
        return solution_rows(self._data)


def solution_data(solution: Solution) -> SolutionData:
    """What is behind a user's solution."""
    return solution._data  # noqa: SLF001
