"""The choices that make a program of a problem, and the places that they give its unknowns and its rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._structure import free_values, structure, unseedable
from ..simulation._piecewise import Piecewise
from ._checks import Checks
from ._corners import EXACT
from ._members import Members
from ._mesh import Mesh
from ._motion import Motion


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The choices that make a program of a problem."""

    mesh: Mesh
    motion: Motion
    checks: Checks
    imposed: np.ndarray  # by constraint; a path constraint is imposed by its checks alone
    absent: tuple[int, ...] = ()  # see `absent_states`
    lifted: np.ndarray | bool = False  # by point and corner
    rounding: np.ndarray | float = EXACT  # by corner
    members: Members | None = None  # variants with no constraint and nothing free, which lie end to end on `mesh`


class Numbering(NamedTuple):
    """The place of each unknown and of each row, in this order. -1 is no place.

    The equation of a state has the same place among the rows as the state has among the unknowns.
    """

    x: np.ndarray  # by point and needed state
    u: np.ndarray  # by point and input
    free: np.ndarray  # by free value
    shifts: np.ndarray  # by shift of the mesh
    lifts: np.ndarray  # by point and corner
    unknown_count: int

    scalar_rows: np.ndarray  # by constraint, for those that are one number: at one time, at the end or on a total
    check_rows: np.ndarray  # by check
    lift_rows: np.ndarray  # by point and corner
    objective: int  # the last row


class Counter:
    """Hands out consecutive numbers."""

    def __init__(self, first: int = 0) -> None:
        self.count = first

    def take(self, *shape: int) -> np.ndarray:
        """An array of the next numbers."""
        numbers = self.count + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        self.count += numbers.size
        return numbers

    def take_where(self, wanted: np.ndarray) -> np.ndarray:
        """A number for each place that is `wanted`, and -1 elsewhere."""
        numbers = np.full(wanted.shape, -1)
        numbers[wanted] = self.take(int(wanted.sum()))
        return numbers


def number(definition: Definition, discretisation: Discretisation, corner_count: int) -> Numbering:
    form = structure(definition)
    by_point = discretisation.mesh.times.shape
    lifted = np.broadcast_to(discretisation.lifted, (*by_point, corner_count))
    scalar = discretisation.imposed.copy()
    scalar[form.kinds["path"]] = False

    unknowns = Counter()
    x = unknowns.take(*by_point, len(form.needed))
    rows = Counter(first=x.size)
    return Numbering(
        x=x,
        u=unknowns.take(*by_point, len(definition.inputs)),
        free=unknowns.take(len(free_values(definition))),
        shifts=unknowns.take(discretisation.motion.shift_count),
        lifts=unknowns.take_where(lifted),
        unknown_count=unknowns.count,
        scalar_rows=rows.take_where(scalar),
        check_rows=rows.take(len(discretisation.checks.times)),
        lift_rows=rows.take_where(lifted),
        objective=rows.count,
    )


class Course(NamedTuple):
    """The numbers, the needed states and the controls of a guess or of an answer."""

    p: np.ndarray
    states: Piecewise
    controls: Piecewise


def absent_states(definition: Definition, p: np.ndarray) -> tuple[int, ...]:
    """The needed states that nothing can move from 0. Rounding could, and a trace of an infection would grow."""
    absent = unseedable(definition, p)[structure(definition).needed]
    return tuple(np.flatnonzero(absent).tolist())
