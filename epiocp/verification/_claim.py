"""What a solver says of its answer's multipliers. The verdict checks it, and a false claim can only harm it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class Claim:
    """The Lagrangian is the cost plus each multiplier times its constraint's excess.

    `prices` has one multiplier for each constraint, and is not read for those that hold at all times. These have
    `masses`, (points, path constraints), at `times`: just after the time where `after`, and else just before it.
    `changes` has, by control with a `max_change`, the multiplier of each change: positive where a rise is limited.
    `edges` bound the pieces of time in which the masses and changes were found; by default they are the policy's.
    """

    prices: np.ndarray
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    after: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=bool))
    masses: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    changes: dict[int, np.ndarray] = field(default_factory=dict)
    edges: np.ndarray | None = None
