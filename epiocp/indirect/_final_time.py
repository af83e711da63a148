"""The best extremal from one start, over the range of the final time.

The cost is not smooth in the final time across a break, so the range is cut into windows at the breaks. Within a
window, the final time moves with the controls. Among the windows:

1. Bisection finds one that is cheaper than its neighbours, from rough solves. A guess names its own window instead.
2. If that one has no extremal, windows across the whole range are scanned.
3. It is solved in full, and so are its neighbours for as long as they prove cheaper.

A fixed final time is a single window.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._errors import SolveError
from .._message import Message, Time
from ..modeling._definition import Definition
from ..results._trajectory_data import TrajectoryData
from ._extremal import Extremal
from ._progress import Progress
from ._refine import converge
from ._settings import STARTING
from ._starts import FinalTimeWindow, first_sweep, share_of_range
from ._switching import bang_bang_controls, converge_switching
from .descent._multipliers import UnreachableConstraint

SweepOutcome = Extremal | UnreachableConstraint | SolveError


class OutcomeRank(NamedTuple):
    """The least is the best: extremals by their cost, then infeasible policies by their miss, then failures."""

    miss: float
    cost: float


def rank(outcome: SweepOutcome) -> OutcomeRank:
    if isinstance(outcome, Extremal):
        return OutcomeRank(miss=0.0, cost=outcome.halved.cost)
    if isinstance(outcome, UnreachableConstraint):
        return OutcomeRank(miss=float(np.abs(outcome.sweep.misses).max()), cost=0.0)
    return OutcomeRank(miss=math.inf, cost=0.0)


def best_from_start(
    definition: Definition, guess: TrajectoryData | None, start: int, tol: float, progress: Progress
) -> SweepOutcome:
    search = _WindowSearch(definition, guess, start, tol, progress)
    first = search.first_window()
    if not isinstance(search.rough(first), Extremal):
        first = search.scan(first)
    index = search.best_near(first)
    best = search.accurate(index)
    if not isinstance(best, Extremal):
        return best
    final_time = best.halved.iterate.p[-1]
    if search.borders_on_failure(index, final_time):
        doubt = Message("the sweep did not converge for final times on the other side of ", Time(final_time), ".")
        return replace(best, doubt=doubt)
    return best


def _windows(definition: Definition) -> list[FinalTimeWindow]:
    earliest, latest = definition.horizon
    if earliest == latest:
        return [FinalTimeWindow(earliest, latest)]
    schedule = definition.schedule
    breaks = schedule.breaks[schedule.breaks >= earliest - schedule.slack].tolist()
    margin = STARTING.window_margin * schedule.slack
    starts = [earliest, *(time + margin for time in breaks)]
    ends = [*breaks, latest]
    return [FinalTimeWindow(min(start, end), end) for start, end in zip(starts, ends, strict=True)]


class _WindowSearch:
    """The windows go by their indices. Each is solved at most once roughly, and once in full."""

    def __init__(
        self, definition: Definition, guess: TrajectoryData | None, start: int, tol: float, progress: Progress
    ) -> None:
        self._definition = definition
        self._guess = guess
        self._start = start
        self._tol = tol
        self._progress = progress
        self._windows = _windows(definition)
        self._last = len(self._windows) - 1
        self._rough: dict[int, SweepOutcome] = {}
        self._accurate: dict[int, SweepOutcome] = {}

    def first_window(self) -> int:
        if self._guess is not None and self._start == 0:
            ends = [window.latest for window in self._windows]
            return min(int(np.searchsorted(ends, self._guess.final_time)), self._last)
        # Each further start keeps to its own part of the range.
        middle = share_of_range(self._start)
        half_width = 1 / 2 ** (self._start + 1).bit_length()
        low = math.floor((middle - half_width) * self._last)
        high = math.ceil((middle + half_width) * self._last)
        return self._bisect(low, high)

    def scan(self, first: int) -> int:
        """The best of `first`, some evenly spread windows, and what bisection finds round the best of those."""
        spread = np.unique(np.linspace(0, self._last, STARTING.windows_scanned).round().astype(int)).tolist()
        best = min(spread, key=self._rough_rank)
        place = spread.index(best)
        low = spread[max(place - 1, 0)]
        high = spread[min(place + 1, len(spread) - 1)]
        return min(first, best, self._bisect(low, high), key=self._rough_rank)

    def best_near(self, first: int) -> int:
        """The windows were compared roughly, so go on in each direction while the next proves better."""
        best = first
        best_rank = rank(self.accurate(first))
        for neighbours in (range(first - 1, -1, -1), range(first + 1, self._last + 1)):
            for index in neighbours:
                if not self._beats(index, best_rank):
                    break
                best = index
                best_rank = rank(self.accurate(index))
        return best

    def borders_on_failure(self, index: int, final_time: float) -> bool:
        """Whether `final_time` is on an edge of its window, beyond which the sweeps failed."""
        window = self._windows[index]
        if index > 0 and final_time == window.earliest and isinstance(self.rough(index - 1), SolveError):
            return True
        return index < self._last and final_time == window.latest and isinstance(self.rough(index + 1), SolveError)

    def rough(self, index: int) -> SweepOutcome:
        """Good enough to compare windows by. With one window, or with bang-bang controls, it is already accurate."""
        if index not in self._rough:
            self._rough[index] = self._solve_roughly(index)
        return self._rough[index]

    def accurate(self, index: int) -> SweepOutcome:
        """To the full `tol`, with the verdict."""
        if index not in self._accurate:
            self._accurate[index] = self._finish(self.rough(index))
        return self._accurate[index]

    def _rough_rank(self, index: int) -> OutcomeRank:
        return rank(self.rough(index))

    def _bisect(self, low: int, high: int) -> int:
        """A local minimum from `low` to `high`, by the sign of the change from one window to the next."""
        while high - low >= STARTING.windows_left:
            middle = (low + high) // 2
            if self._rough_rank(middle) < self._rough_rank(middle + 1):
                high = middle
            else:
                low = middle + 1
        return min(range(low, high + 1), key=self._rough_rank)

    def _beats(self, index: int, best_rank: OutcomeRank) -> bool:
        """It is solved in full only if its rough cost, less twice its error, would win."""
        rough = self.rough(index)
        if not isinstance(rough, Extremal):
            return False
        cost_bound = rough.halved.cost - 2 * rough.error * rough.scale
        if OutcomeRank(miss=0.0, cost=cost_bound) >= best_rank:
            return False
        return rank(self.accurate(index)) < best_rank

    def _solve_roughly(self, index: int) -> SweepOutcome:
        definition = self._definition
        progress = self._progress
        sweep = first_sweep(definition, self._windows[index], self._guess, self._start, progress)
        bang_bang = bang_bang_controls(sweep)
        try:
            with progress.at_most(STARTING.most_sweeps):
                if bang_bang.any():
                    return converge_switching(definition, sweep.iterate, bang_bang, self._tol, progress)
                if len(self._windows) == 1:
                    return converge(definition, sweep.iterate, self._tol, progress)
                rough_tol = max(self._tol, STARTING.window_tol)
                return converge(definition, sweep.iterate, rough_tol, progress, verify=False)
        except (UnreachableConstraint, SolveError) as failure:
            return failure

    def _finish(self, rough: SweepOutcome) -> SweepOutcome:
        if not isinstance(rough, Extremal) or rough.trajectory is not None:
            return rough
        try:
            with self._progress.at_most(STARTING.most_sweeps):
                return converge(self._definition, rough.sweep.iterate, self._tol, self._progress)
        except (UnreachableConstraint, SolveError) as failure:
            return failure
