"""The search over which phase a free final time ends in.

The cost is smooth in the final time only between breaks, and at a jump it is not even continuous. So each window
between breaks is a program of its own, and a pattern search walks downhill over the windows. Its stride doubles after
a step that gains, and halves after one that does not.
"""

from __future__ import annotations

import math

import numpy as np

from ...._errors import EquationError
from ..._job import Job
from ..descent._coarse_solution import CoarseSolution
from ..descent._descent import Descender
from ..descent._windows import windows
from ..screening._candidates import simulate_stretched

_START_AT = 0.8  # of the way through a window: where a start's final time is put


def walk_windows(job: Job, first: CoarseSolution, descender: Descender) -> list[CoarseSolution]:
    """The solutions in the other windows that were tried, on the way downhill from `first`."""
    walk = _WindowWalk(job, first, descender)
    walk.find_feasible()
    walk.go_downhill()
    return [solution for solution in walk.tried.values() if solution is not None and solution is not first]


class _WindowWalk:
    """A window is known by its index. `tried` has the end of the descent in each that has had one."""

    def __init__(self, job: Job, first: CoarseSolution, descender: Descender) -> None:
        self._job = job
        self._descender = descender
        self._windows = windows(job.definition)
        self._here = self._windows.index(first.iterate.layout.window)
        self.tried: dict[int, CoarseSolution | None] = {self._here: first}

    def find_feasible(self) -> None:
        """If this window has no feasible policy, look ever further on both sides for one that has."""
        count = len(self._windows)
        offsets = [0]
        for power in range(count.bit_length()):
            offsets += [2**power, -(2**power)]
        for offset in offsets:
            index = min(max(self._here + offset, 0), count - 1)
            if self._cost(index) < math.inf:
                self._here = index
                return

    def go_downhill(self) -> None:
        """Until neither side is lower."""
        while self._cost(self._here) < math.inf:
            before = self._here
            self._go_one_way(side=-1)
            self._go_one_way(side=1)
            if self._here == before:
                return

    def _go_one_way(self, side: int) -> None:
        stride = 1
        while stride:
            there = self._here + side * stride
            if self._cost(there) < self._cost(self._here):
                self._here = there
                stride *= 2
            else:
                stride //= 2
            # Do not leap over a window that is known to be worse.
            for index in self.tried:
                distance = side * (index - self._here)
                if distance > 0:
                    stride = min(stride, distance - 1)

    def _cost(self, index: int) -> float:
        """It takes a descent the first time. It is infinite where there is no such window."""
        if not 0 <= index < len(self._windows):
            return math.inf
        if index not in self.tried:
            self.tried[index] = self._descend_in(index)
        solution = self.tried[index]
        return math.inf if solution is None else solution.cost

    def _descend_in(self, index: int) -> CoarseSolution | None:
        """From the policy of the window where the walk stands, stretched to end in this one."""
        earliest, latest = self._windows[index]
        self._job.say(f"final time between {earliest:.6g} and {latest:.6g}")
        current = self.tried[self._here]
        assert current is not None
        p, controls = current.simulated.policy
        end = earliest + _START_AT * (latest - earliest)
        try:
            return self._descender.descend(simulate_stretched(self._job, np.append(p[:-1], end), controls))
        except EquationError:
            return None
