"""A solution: a trajectory that is optimal, with the evidence for it."""

from __future__ import annotations

import copy
import os
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import EquationError
from ..modeling._definition import Definition
from ..simulation._audit import audit
from ..simulation._piecewise import Piecewise
from ..simulation._policy import ControlFunction, off
from ._trajectory import Trajectory, simulate


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a method knows of its answer, beyond the trajectory."""

    status: str
    error: float
    costates: Piecewise
    shadow_prices: dict[str, float] = field(default_factory=dict)
    sensitivities: dict[str, float] = field(default_factory=dict)
    stats: dict[str, Any] = field(default_factory=dict)  # plain data only: it is saved as JSON


class Solution(Trajectory):
    """An optimal policy and its trajectory. `Problem.solve` makes one."""

    def __init__(
        self,
        definition: Definition,
        p: np.ndarray,
        states: Piecewise,
        controls: Piecewise,
        cost: float,
        evidence: Evidence,
        restart: Any = None,
    ) -> None:
        super().__init__(definition, p, states, controls, cost)
        self._evidence = evidence
        self._restart = restart  # the method's own iterate, for a warm start; never saved

    @property
    def status(self) -> str:
        """ "optimal" or "inaccurate"; "failed" for the last iterate that a `SolveError` carries."""
        return self._evidence.status

    @property
    def error(self) -> float:
        """The estimated relative error of the cost."""
        return self._evidence.error

    @property
    def stats(self) -> dict[str, Any]:
        """The method, its iterations, the mesh and the seconds taken."""
        return copy.deepcopy(self._evidence.stats)

    @property
    def shadow_prices(self) -> dict[str, float]:
        """By constraint, the cost saved per unit by which it is loosened.

        For an equality, that is per unit by which its right-hand side is raised.
        """
        return dict(self._evidence.shadow_prices)

    @property
    def sensitivities(self) -> dict[str, float]:
        """By parameter, the derivative of the optimal cost."""
        return dict(self._evidence.sensitivities)

    @property
    def policy(self) -> dict[str, ControlFunction]:
        """Each control as a function of t. `problem.simulate(**solution.policy)` replays it."""
        definition = self._definition
        free = {name: float(v) for name, v in zip(definition.slots, self._p, strict=True) if name in definition.free}
        return {
            name: ControlFunction(name, self._controls.column(j), free) for j, name in enumerate(definition.controls)
        }

    @cached_property
    def baseline(self) -> Trajectory:
        """The trajectory with every control off, to the same final time and with the same free values."""
        p = self._definition.p_off(self._p)
        trajectory = simulate(self._definition, p, off(self._definition, p))
        trajectory._by_name = self._by_name
        return trajectory

    def costates(self, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """A column per state. H = L + λ·f, so λ(0) is the derivative of the cost by the initial state."""
        t, inside = self._times(times)
        return pd.DataFrame(self._evidence.costates(t, inside), self._index(t, dates), self._definition.states)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution and its problem to one data file, atomically. `Solution.load` reads it."""
        from ._storage import save

        save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Solution:
        """Read a file that `save` wrote. No code in it is run; a file that is not valid is a `DataError`."""
        from ._storage import load

        return load(path)

    def _comparison(self) -> Trajectory | None:
        return self._baseline_if_any() if self._definition.controls or self._definition.free_off else None

    def _baseline_if_any(self) -> Trajectory | None:
        """The baseline, unless the uncontrolled equations have no solution over this horizon."""
        try:
            return self.baseline
        except EquationError:
            return None

    def _uncontrolled(self) -> str:
        """The baseline's cost, with the reason why it may be below the optimum."""
        baseline = self._baseline_if_any()
        if baseline is None:
            return "undefined"
        breaches = audit(baseline._definition, baseline._p, baseline._states, baseline._controls)
        broken = [breach.name for breach in breaches if breach.relative > 1e-4]
        names = ", ".join(broken[:3]) + ", …" * (len(broken) > 3)
        return f"{baseline.cost:,.8g}" + f" (breaks {names})" * bool(broken)

    def _title(self) -> str:
        return f"Solution of {self._definition.model.name}: {self.status}"

    def _rows(self) -> list[tuple[str, str]]:
        cost, end = super()._rows()
        rows = [cost]
        if self._definition.controls or self._definition.free_off:
            rows.append(("uncontrolled cost", self._uncontrolled()))
        rows += [end, ("error estimate", f"{self.error:.1e}")]
        rows += [(name, f"{value:,.8g}") for name, value in self.values.items() if name in self._definition.free]
        rows += [(f"shadow price of {name}", f"{value:,.5g}") for name, value in self.shadow_prices.items()]
        stats = self._evidence.stats
        rows.append(("method", f"{stats['method']}, {stats['iterations']} iterations, {stats['seconds']:.2g} s"))
        return rows
