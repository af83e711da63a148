"""The directions in which the unknowns can move, and how far each is worth following.

The *unknowns* of a screen are the inputs, and then the free values but for the final time.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np


def first_crossing(levels: np.ndarray, effects: np.ndarray, height: float) -> float:
    """The first of the rising `levels` at which `effects` reach `height`, or infinity if they never do.

    Between two levels, a decade apart, the effect is taken to be proportional to the level.
    """
    first = int(np.argmax(effects >= height))
    if effects[first] < height:
        return math.inf
    if first > 0 and effects[first - 1] > 0:
        proportional = levels[first - 1] * height / effects[first - 1]
        return float(min(levels[first], proportional))
    return float(levels[first])


@dataclass(frozen=True, eq=False)
class SearchDirection:
    """One way to move a group of controls, or a free value, from the origin. A *share* is a multiple of `step`."""

    members: np.ndarray  # their places among the unknowns
    of_controls: bool  # or else of a free value
    step: np.ndarray  # by member: the move after which there is little more to gain
    least_share: float  # it is barely felt
    feasible_share: float  # at most 1: it keeps the constraints that bound the members
    largest_share: float  # as far as the bounds and those constraints let it go
    scanned_shares: np.ndarray
    direct_costs: np.ndarray  # what each of `scanned_shares` adds to the cost, with the states left as they are

    @property
    def feasible_step(self) -> np.ndarray:
        return self.feasible_share * self.step

    @property
    def least_level(self) -> float:
        """The multiple of `feasible_step` that is barely felt."""
        return self.least_share / self.feasible_share

    @property
    def can_lengthen(self) -> bool:
        return self.largest_share > 1

    def lengthened(self, factor: float) -> SearchDirection:
        """With a step so many times as long, as far as the bounds allow."""
        factor = max(min(factor, self.largest_share), 1.0)
        return replace(
            self,
            step=self.step * factor,
            least_share=self.least_share / factor,
            largest_share=self.largest_share / factor,
            scanned_shares=self.scanned_shares / factor,
        )

    def share_costing(self, cost: float) -> float:
        """The share whose direct cost is `cost`."""
        return first_crossing(self.scanned_shares, self.direct_costs, cost)


@dataclass(frozen=True, eq=False)
class ControlScales:
    """The region in which simple policies are tried: an origin, and the directions that lead from it."""

    p: np.ndarray  # the problem's numbers at the origin
    origin: np.ndarray  # by unknown: the controls are off, and the free values neutral
    input_count: int
    is_active: np.ndarray  # by unknown: whether it acts on the course, as a free cap on the peak does not
    directions: list[SearchDirection]
    cost_size: float = 0.0  # at the origin, or 0 if that is not known

    @property
    def active_directions(self) -> list[SearchDirection]:
        return [direction for direction in self.directions if self.is_active[direction.members].any()]

    @property
    def is_active_value(self) -> np.ndarray:
        """`is_active`, of the free values alone."""
        return self.is_active[self.input_count :]

    def lengthened(self, factor: float) -> ControlScales:
        return replace(self, directions=[direction.lengthened(factor) for direction in self.directions])
