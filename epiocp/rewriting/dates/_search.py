"""The global search over free dates.

1. Scan their whole range under constant controls (`_scan`).
2. From each of the best valleys, solve, and walk on across breaks (`_local_search`).
3. Constant controls are a poor guide. So with controls, look in turn for other policies at the best dates, and for
   other dates under the best policy (`_probes`), while that helps.
4. Open again any phase that has closed at the best dates.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ..._errors import TimeLimitError
from ..._interrupts import OutOfTime
from ...results._solution_data import SolutionData
from .._shared import replayed
from ._attempts import Attempt, Attempts
from ._local_search import WALKING, LocalDateSearch
from ._probes import Probe, least_explored
from ._scan import Valley, valleys
from ._space import DateSpace
from ._timeline import Order

_SOLVED_VALLEYS = 4  # of the scan, and one more for each further start
_RESCANNED_VALLEYS = 3  # under the best policy, its own among them
_MOST_PROBES = 12  # from one policy
_PROBE_RADIUS = 1 / 4  # of the dates' ranges: how far a probe may go
_PROBING_ITERATIONS = 150  # of the solver, after which there is no further probe


class _FeasibleProbe(NamedTuple):
    start: np.ndarray  # its `p`
    rough: Attempt


def _lowest(attempts: list[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.rank)


class DateSearch:
    """Makes `attempts` from one place after another."""

    def __init__(self, attempts: Attempts) -> None:
        self._attempts = attempts
        self._timeline = attempts.timeline
        self._options = attempts.options
        self._space = DateSpace(attempts.timeline)
        self._local = LocalDateSearch(attempts, self._space)
        self._restarted: set[Order] = set()  # the orders that have been solved from the solver's own starts

    def run(self, from_guess: Attempt | None, starts: int) -> list[Attempt]:
        """Where each descent has ended, the best first. A guess that leads anywhere saves the scan, for one start."""
        ends = [] if from_guess is None else [self._local.walk(from_guess)]
        if starts > 1 or not ends or ends[0].error is not None:
            ends = self._with_valleys(ends, self._scan()[: _SOLVED_VALLEYS + starts - 1])
            if self._timeline.stated.controls:
                ends = self._with_other_policies_and_dates(ends)
        best, *others = sorted(ends, key=lambda attempt: attempt.rank)
        return [self._local.reopen_phases(best), *others]

    def _scan(self) -> list[Valley]:
        try:
            return valleys(self._timeline, self._space, self._options.deadline)
        except OutOfTime:
            raise TimeLimitError(
                f"The time limit of {self._options.time_limit:g} s ran out during the scan of the dates. "
                "Raise `time_limit`, or give a `guess`."
            ) from None

    def _with_valleys(self, ends: list[Attempt], scanned: list[Valley]) -> list[Attempt]:
        """`ends`, and those of the descents from the valleys. One that is not promising is only a last resort."""
        ends = list(ends)
        for valley in scanned:
            if ends and self._options.out_of_time:
                break
            if not valley.promising and any(attempt.feasible for attempt in ends):
                continue
            self._options.say(f"a valley at {self._space.describe(valley.p)}")
            attempt = self._local.solve_valley(valley.p, valley.policy)
            if attempt is not None:
                ends.append(self._local.walk(attempt))
        return ends

    def _with_other_policies_and_dates(self, ends: list[Attempt]) -> list[Attempt]:
        """Each gets one turn, and they go on in turn until one gains nothing."""
        ends = list(ends)
        for turn, look_for in enumerate(cycle([self._other_policies, self._other_dates])):
            best = _lowest(ends)
            if best.solution is None or self._options.out_of_time:
                break
            ends += look_for(best)
            if turn > 0 and self._local.gain(_lowest(ends), best) <= 1:
                break
        return ends

    def _other_policies(self, best: Attempt) -> list[Attempt]:
        """From the solver's own starts, at the best dates."""
        if best.order in self._restarted:
            return []
        self._restarted.add(best.order)
        attempt = self._local.solve_if_new(best.result.p, policy=None)
        return [] if attempt is None else [self._local.walk(attempt)]

    def _other_dates(self, best: Attempt) -> list[Attempt]:
        """The minima below the lowest probes, until one proves no better than the best."""
        ends = []
        for probe in self._probe(best):
            # A probe that keeps the constraints must not be dropped while the problem seems infeasible.
            if self._options.out_of_time and best.feasible:
                break
            attempt = self._local.finish_if_new(probe.start, probe.rough, to_beat=best)
            if attempt is None:
                continue
            end = self._local.walk(attempt)
            ends.append(end)
            if self._local.gain(end, best) <= 1:
                break
            best = end
        return ends

    def _probe(self, best: Attempt) -> list[_FeasibleProbe]:
        """Rough solves from the best policy at other dates, the lowest first."""
        space = self._space
        here = space.place(best.result.p)
        probes = [Probe(here, here, best.cost)]
        feasible = []
        last_iteration = self._attempts.iterations + _PROBING_ITERATIONS
        for site in islice(self._probe_sites(best.result, probes), _MOST_PROBES):
            if self._attempts.iterations > last_iteration:
                break
            p = self._local.clear_of_breaks(site)
            self._options.say(f"a probe at {space.describe(p)}")
            start = replayed(self._timeline.stated, p, self._local.policy_of(best))
            # The policy does not suit these dates, so an unbounded first step would often leap out of their valley.
            radius = _PROBE_RADIUS if best.feasible else math.inf
            rough = self._attempts.solve_roughly(p, start, box=space.box(p, radius))
            # One that is stopped on its way down must not rule out the valley that it was heading for.
            end = rough.result.p if self._local.has_minimum_within(rough, p, radius) else p
            probes.append(Probe(space.place(site), space.place(end), rough.cost))
            if rough.feasible:
                feasible.append(_FeasibleProbe(p, rough))
        return sorted(feasible, key=lambda probe: probe.rough.cost)

    def _probe_sites(self, best: SolutionData, probes: list[Probe]) -> Iterator[np.ndarray]:
        """The other valleys under the best policy, and then whatever is least explored as `probes` grows."""
        space = self._space
        try:
            rescanned = valleys(self._timeline, space, self._options.deadline, best.controls)
        except OutOfTime:
            return
        for valley in rescanned[:_RESCANNED_VALLEYS]:
            if valley.promising and space.distance(valley.p, best.p) > WALKING.clearance:
                yield valley.p

        candidates = space.spread(best.p)
        while not self._options.out_of_time:
            chosen = least_explored(space.place(candidates), probes)
            if chosen is None:
                return
            yield candidates[chosen]
