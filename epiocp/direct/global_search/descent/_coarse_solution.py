"""The end of a descent, and when two of them lie in the same valley."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ....modeling._structure import free_slots
from ..._settings import DESCENDING
from ...programs._layout import Iterate
from ..screening._candidates import ROUGH_TOL, Candidate


@dataclass(frozen=True, eq=False)
class CoarseSolution:
    """The program's answer, and a simulation of its policy."""

    iterate: Iterate
    simulated: Candidate
    has_fine_mesh: bool = False  # refinement can go on from its mesh as it is

    @property
    def converged(self) -> bool:
        return self.iterate.converged

    @property
    def cost(self) -> float:
        """Infinite unless it has converged, or has at least come to a policy that keeps the constraints."""
        if self.converged:
            return self.iterate.cost
        is_feasible = self.simulated.worst_breach <= ROUGH_TOL and self.simulated.fault is None
        return self.iterate.cost if is_feasible and self.matches_simulation() else math.inf

    @property
    def broken(self) -> np.ndarray:
        """By constraint: whether the simulation breaks it."""
        return np.array([breach.relative > ROUGH_TOL for breach in self.simulated.breaches], dtype=bool)

    def matches_simulation(self, rtol: float = DESCENDING.max_mismatch) -> bool:
        """Whether the program's cost is that of its policy."""
        return abs(self.iterate.cost - self.simulated.cost) <= rtol * self.simulated.cost_size


def cheapest(solutions: Iterable[CoarseSolution | None]) -> CoarseSolution | None:
    return min(filter(None, solutions), key=lambda solution: solution.cost, default=None)


def same_valley(ours: Iterate, theirs: Iterate) -> bool:
    """Whether they end in the same window, with all but the same free values, and their states take the same course.

    The distance between two courses is the mean over time, for each state, as a share of its peak.
    """
    if ours.layout.window != theirs.layout.window:
        return False
    free = free_slots(ours.lagrangian.transcription.definition)
    if not np.allclose(ours.course.p[free], theirs.course.p[free], rtol=DESCENDING.same_trajectory):
        return False
    mesh = ours.layout.mesh
    our_states = ours.course.states(mesh.middles)
    their_states = theirs.course.states(mesh.middles)
    distances = mesh.widths @ np.abs(our_states - their_states) / mesh.widths.sum()
    return bool((distances <= DESCENDING.same_trajectory * np.abs(our_states).max(axis=0)).all())
