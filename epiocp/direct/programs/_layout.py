"""What a program is built from, and what it gives back."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...collocation._checks import Checks, Multipliers
from ...collocation._mesh import Mesh
from ...collocation._transcription import Course
from ...modeling._definition import Definition
from ...modeling._structure import structure
from ...sensitivity._lagrangian import Lagrangian
from .._settings import SHARING


def shared_limits(definition: Definition) -> np.ndarray:
    """By path constraint: whether it is a limit on many controls that may jump at any time."""
    form = structure(definition)
    jumping = ~definition.held & np.isinf(definition.max_changes)
    sharing = form.path_controls[:, jumping].sum(axis=1)
    return np.asarray((sharing >= SHARING.fewest) & ~form.equality[form.kinds["path"]])


@dataclass(frozen=True, eq=False)
class Layout:
    """The states are collocated on `mesh`. `pieces`, whose edges are among its own, and `orders` make a `Spline`.

    `window` holds the earliest and the latest final time.
    """

    mesh: Mesh
    pieces: Mesh
    orders: np.ndarray
    checks: Checks
    imposed: np.ndarray  # by constraint. One that seems to hold by itself is left out until it does not.
    window: tuple[float, float]
    aim: float  # the relative error that this mesh is meant for
    stretch: float = np.inf  # the factor by which an arc may grow
    switches: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the times of the edges that move
    ajar: float = 0.0  # how far the final time is kept from the earliest in its window

    @property
    def final_times(self) -> tuple[float, float]:
        earliest, latest = self.window
        return earliest + self.ajar, latest


@dataclass(frozen=True, eq=False)
class Guess:
    """With multipliers, the start is a warm one. `size` is what the cost would be if nothing in it cancelled."""

    course: Course
    size: float
    multipliers: Multipliers | None = None
    leading: bool = False  # it is cheaper than every answer so far


@dataclass(frozen=True, eq=False)
class Iterate:
    """The end of one program. Its `layout` has moved with the switches and the final time."""

    converged: bool
    status: str
    iterations: int
    layout: Layout
    course: Course
    cost: float
    size: float
    multipliers: Multipliers
    by_bound: np.ndarray  # the cost's derivative by each control's lower bound, and by each upper one
    lagrangian: Lagrangian

    @property
    def guess(self) -> Guess:
        return Guess(self.course, self.size, self.multipliers)
