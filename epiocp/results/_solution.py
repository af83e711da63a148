"""A solution: a trajectory that is optimal, with the evidence for it."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import pandas as pd

from .._errors import ModelError, warn
from .._interrupts import interruptible
from ..simulation._audit import audit
from ..simulation.single._policy import ControlFunction
from . import _storage
from ._notes import default_bounds, doubtful_off, kept_free, listing
from ._solution_data import SolutionData
from ._trajectory import Trajectory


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
        definition = self._data.definition
        free = {
            name: float(v) for name, v in zip(definition.slots, self._data.p, strict=True) if name in definition.free
        }
        return {
            name: ControlFunction(name, self._data.controls.column(j), free)
            for j, name in enumerate(definition.controls)
        }

    @property
    def baseline(self) -> Trajectory:
        """The trajectory when nothing is done, to the same final time.

        Every control is off, and so is every free value that has an `off`. The other free values stay as solved.

        Example:
            averted = solution.baseline.total(incidence) - solution.total(incidence)
        """
        if not self._has_levers and (kept := kept_free(self._data.definition)):
            warn(
                f"The baseline is the solution itself: there is no control to turn off, and it keeps {listing(kept)} "
                "as solved. Say what the intervention is when nothing is done, as in ep.Free(0, 1, off=0)."
            )
        if doubt := doubtful_off(self._data.definition, self._data.p):
            warn(f"The baseline {doubt} in model.control(...).")
        return self._baseline

    @property
    def _has_levers(self) -> bool:
        return bool(self._data.definition.controls or self._data.definition.model.free_off())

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
        return pd.DataFrame(
            self._data.evidence.costates(t, inside), self._data.index(t, dates), self._data.definition.states
        )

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

    def _comparison(self) -> Trajectory | None:
        return self._baseline_if_any() if self._has_levers else None

    def _baseline_if_any(self) -> Trajectory | None:
        """The baseline, unless the uncontrolled equations have no solution over this horizon, or its dates cross."""
        try:
            return self._baseline
        except ModelError:
            return None

    @interruptible()
    def _uncontrolled(self) -> str:
        """The baseline's cost, with the reason why it may be below the optimum."""
        if self._baseline_if_any() is None:
            return "undefined"
        baseline = self._data.baseline
        breaches = audit(baseline.definition, baseline.p, baseline.states, baseline.controls)
        broken = [breach.name for breach in breaches if breach.relative > 1e-4]
        return f"{baseline.cost:,.8g}" + f" (breaks {listing(broken)})" * bool(broken)

    def _title(self) -> str:
        return f"Solution of {self._data.definition.model.name}: {self.status}"

    def _rows(self) -> list[tuple[str, str]]:
        definition = self._data.definition
        cost, end = super()._rows()
        rows = [(cost[0], cost[1] + " (maximised)" * definition.maximize)]
        if others := self._data.evidence.stats.get("optima", [])[1:]:
            rows.append(("other local optima", listing([f"{value:.8g}" for value in others])))
        if self._has_levers:
            rows.append(("uncontrolled cost", self._uncontrolled()))
        rows += [end, ("error estimate", f"{self.error:.1e}")]
        rows += [(name, f"{value:,.8g}") for name, value in self.values.items() if name in definition.free]
        rows += [(f"shadow price of {name}", f"{value:,.5g}") for name, value in self.shadow_prices.items()]
        if kept := kept_free(definition):
            rows.append(("baseline keeps", f"{listing(kept)} as solved, for want of ep.Free(..., off=...)"))
        if self.status != "failed":
            if doubt := doubtful_off(definition, self._data.p):
                rows.append(("baseline", doubt))
            rows += default_bounds(self._data)
        stats = self._data.evidence.stats
        rows.append(("method", f"{stats['method']}, {stats['iterations']} iterations, {stats['seconds']:.2g} s"))
        return rows


def solution_data(solution: Solution) -> SolutionData:
    """What is behind a user's solution."""
    return solution._data
