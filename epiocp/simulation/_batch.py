"""Many policies or parameter values, integrated in one call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import EquationError
from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ._audit import audit
from ._faults import point
from ._integrate import Run, integrate
from ._piecewise import SAMPLES, Piecewise


@dataclass(frozen=True, eq=False)
class Batch:
    """Runs on shared segments. A member that could not be integrated is NaN throughout."""

    edges: np.ndarray
    states: np.ndarray  # (members, segments, samples, states)
    accrued: np.ndarray  # (members, segments, samples): the running cost so far
    costs: np.ndarray  # (members): with the terminal cost

    def run(self, member: int) -> Run:
        return Run(Piecewise(self.edges, self.states[member]), self.accrued[member])


def integrate_many(
    definition: Definition,
    p: np.ndarray,
    controls: Sequence[Piecewise],
    rtol: float,
    edges: np.ndarray,
    deadline: float = math.inf,
) -> Batch:
    """Integrate each row of `p`, (members, slots), under its policy. All end at `edges[-1]`.

    `edges` must contain the phase boundaries and every policy's edges.
    """
    states = np.full((len(p), len(edges) - 1, SAMPLES, len(definition.states)), np.nan)
    accrued, costs = np.full(states.shape[:3], np.nan), np.full(len(p), np.nan)
    for member, (numbers, policy) in enumerate(zip(p, controls, strict=True)):
        try:
            run = integrate(definition, numbers, policy, rtol, edges, deadline)
        except EquationError:
            continue
        states[member], accrued[member] = run.states.values, run.accrued
        values = point(definition, numbers, edges[-1], states[member, -1, -1], np.zeros(len(definition.controls)))
        terminal = evaluate([definition.terminal_cost], values, edges[-1] - definition.schedule.slack)[0]
        costs[member] = run.accrued[-1, -1] + terminal
    return Batch(edges, states, accrued, costs)


def audit_many(
    definition: Definition, p: np.ndarray, batch: Batch, controls: Sequence[Piecewise]
) -> tuple[np.ndarray, np.ndarray]:
    """Each constraint's `Breach.excess` and `Breach.scale`, both (members, constraints)."""
    excess = np.full((len(p), len(definition.constraints)), np.inf)
    scale = np.ones(excess.shape)
    for member in np.flatnonzero(np.isfinite(batch.costs)):
        breaches = audit(definition, p[member], batch.run(member).states, controls[member])
        excess[member], scale[member] = [b.excess for b in breaches], [b.scale for b in breaches]
    return excess, scale
