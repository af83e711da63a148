"""What a program is built from, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...collocation._checks import Checks, Multipliers
from ...collocation._discretisation import Course
from ...collocation._mesh import Mesh
from ...modeling._definition import Definition
from ...modeling._structure import structure
from ...sensitivity._lagrangian import Lagrangian
from .._settings import SHARING


def shared_limits(definition: Definition) -> np.ndarray:
    """By path constraint: whether it is an inequality on many controls that may jump at any time."""
    form = structure(definition)
    may_jump = ~definition.held & np.isinf(definition.max_changes)
    control_counts = form.path_controls[:, may_jump].sum(axis=1)
    is_equality = form.equality[form.kinds["path"]]
    return np.asarray((control_counts >= SHARING.min_controls) & ~is_equality)


@dataclass(frozen=True, eq=False)
class Layout:
    """How a problem is discretised for one program."""

    mesh: Mesh  # on which the states are collocated
    pieces: Mesh  # of the controls' splines. Its edges are among those of `mesh`.
    orders: np.ndarray  # by piece and control: the number of coefficients
    checks: Checks  # where the path constraints are imposed
    imposed: np.ndarray  # by constraint. One that seems to hold by itself is left out until it does not.
    window: tuple[float, float]  # the earliest and the latest final time
    target: float  # the relative error in the cost that this mesh is made for
    max_arc_growth: float = np.inf  # the factor by which an arc between two switches may grow
    switches: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the times of the edges that move
    final_time_margin: float = 0.0  # how far the final time is kept from the earliest in its window

    @property
    def final_time_bounds(self) -> tuple[float, float]:
        earliest, latest = self.window
        return earliest + self.final_time_margin, latest


@dataclass(frozen=True, eq=False)
class Guess:
    """Where a program starts."""

    course: Course
    cost_size: float  # what the cost would be if nothing in it cancelled
    multipliers: Multipliers | None = None  # with these, the start is a warm one
    beats_incumbent: bool = False  # whether it is cheaper than every answer so far


@dataclass(frozen=True, eq=False)
class Iterate:
    """Where a program ends."""

    converged: bool
    status: str  # IPOPT's, in plain words
    iterations: int
    layout: Layout  # moved with the switches and the final time
    course: Course
    cost: float
    cost_size: float  # what the cost would be if nothing in it cancelled
    multipliers: Multipliers
    by_bound: np.ndarray  # (2, controls): the cost's derivative by each lower bound, and by each upper one
    lagrangian: Lagrangian

    @property
    def guess(self) -> Guess:
        """A warm start from here."""
        return Guess(self.course, self.cost_size, self.multipliers)
