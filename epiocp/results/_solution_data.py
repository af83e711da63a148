"""A solution as data. `Solution` is the front that users get; the solvers return this."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import ModelError
from .._interrupts import interruptible
from .._message import Message
from ..simulation._piecewise import Piecewise
from ..simulation.single._open_loop import ControlFunction
from ..simulation.single._policy import off
from ._trajectory_data import TrajectoryData, simulate


@dataclass(frozen=True, eq=False)
class Evidence:
    """What a method knows of its answer, beyond the trajectory."""

    status: str  # "optimal", "inaccurate" or "failed"
    error: float  # the estimated relative error of the cost
    costates: Piecewise
    shadow_prices: dict[str, float] = field(default_factory=dict)
    sensitivities: dict[str, float] = field(default_factory=dict)
    stats: dict[str, Any] = field(default_factory=dict)  # plain data only: it is saved as JSON
    doubt: Message | None = None  # `stats["message"]`, with costs and times that a rewriting can map back
    coarse_cost: float = np.nan  # the least cost that the global search reached, before any refinement

    def doubted(self, doubt: Message) -> Evidence:
        """With the reason why it is not optimal."""
        return replace(self, stats=self.stats | {"message": str(doubt)}, doubt=doubt)


@dataclass(frozen=True, eq=False)
class SolutionData(TrajectoryData):
    """A trajectory that a method has found, with its evidence."""

    evidence: Evidence
    restart: Any = None  # the method's own iterate, for a warm start; never saved

    @property
    def loss(self) -> float:
        """The cost with the sign that makes less better."""
        return -self.cost if self.definition.maximize else self.cost

    @property
    def policy(self) -> dict[str, ControlFunction]:
        """Each control as a function of t, which also carries the free values."""
        definition = self.definition
        values = dict(zip(definition.slots, self.p.tolist(), strict=True))
        free = {name: value for name, value in values.items() if name in definition.free}
        policy = {}
        for column, name in enumerate(definition.controls):
            policy[name] = ControlFunction(name, self.controls.column(column), free)
        return policy

    def copy_of_stats(self) -> dict[str, Any]:
        return copy.deepcopy(self.evidence.stats)

    def with_stats(self, **stats: Any) -> SolutionData:
        evidence = replace(self.evidence, stats=self.evidence.stats | stats)
        return replace(self, evidence=evidence)

    @property
    def has_interventions(self) -> bool:
        """Whether the baseline has anything to turn off."""
        return bool(self.definition.controls or self.definition.model.free_off())

    @cached_property
    @interruptible()
    def baseline(self) -> TrajectoryData:
        """The trajectory when nothing is done: each control is off, and so is each free value that has an `off`."""
        definition = self.definition
        values = dict(zip(definition.slots, self.p, strict=True)) | definition.model.free_off()
        p = np.array(list(values.values()))
        trajectory = simulate(definition, p, off(definition, p))
        return replace(trajectory, by_name=self.by_name)

    def baseline_if_defined(self) -> TrajectoryData | None:
        """The baseline, unless the uncontrolled equations have no solution over this horizon, or its dates cross."""
        try:
            return self.baseline
        except ModelError:
            return None
