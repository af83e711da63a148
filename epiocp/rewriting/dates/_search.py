"""The search over free dates: scan their range, polish the best valleys, walk across breaks, and probe the rest."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations, cycle, islice

import numpy as np

from ..._errors import TimeLimitError
from ...results._solution_data import SolutionData
from ...simulation._piecewise import Piecewise
from ...simulation.single._integrate import OutOfTime
from .._shared import replayed
from ._attempts import ROUGH, Attempt, Attempts
from ._probes import Probe, most_open
from ._scan import Space, Valley, valleys
from ._timeline import Order

_POLISHED = 4  # valleys, and one more for each further start
_RESCANNED = 3  # valleys under the best policy, its own among them
_PROBES = 12  # the most from one policy
_PROBING = 150  # iterations, after which there is no further one
_NOTHING = 0.1  # of the tolerance: a smaller gain does not lead a walk on
_SAME_VALLEY = 0.02  # of the dates' ranges
_PRESSING = 1e-4  # a date within this share of its range from a break is tried on the other side
_EMPTY = 1e-6  # of the horizon: a phase that has closed
_AJAR = 1e-3  # of the horizon: a phase that is just long enough for its controls to be optimised
_OPENING = 0.03  # with controls, a solve starts with its dates this share of their ranges from any break


def _lowest(attempts: list[Attempt]) -> Attempt:
    return min(attempts, key=lambda attempt: attempt.rank)


def _steps(space: Space) -> np.ndarray:
    """Small moves of each date, of each two and of all, both ways."""
    unit = np.eye(space.dates)
    steps = np.array([*unit, *(a + b for a, b in combinations(unit, 2)), unit.sum(axis=0)])
    return _PRESSING * np.concatenate([steps, -steps])


class Search:
    """It makes `attempts` from one place after another."""

    def __init__(self, attempts: Attempts) -> None:
        self._attempts = attempts
        self._timeline = attempts.timeline
        self._options = attempts.options
        self._stated = attempts.timeline.stated
        self._searched: set[Order] = set()  # from the solver's own starts
        self._floors: dict[Order, Attempt] = {}  # by order, where the walk that passed through it ended

    def _opened(self, space: Space, p: np.ndarray) -> np.ndarray:
        """`p` in the same order, with each date moved off a break that it is near.

        The controls of an empty phase have no effect, so a solver could not see what they would gain in a longer one.
        """
        order = self._timeline.order(p)
        for step in _OPENING * np.eye(space.dates):
            rows = space.moved(p, np.array([step, -step]))
            kept = [row for row in rows[self._timeline.keeps_order(rows)] if self._timeline.order(row) == order]
            if len(kept) == 1:
                p = kept[0]
        return p

    def _lasting(self, attempt: Attempt) -> Piecewise:
        """Its policy, without what it does in an empty phase. That is arbitrary, and would spoil a start."""
        assert attempt.solution is not None
        policy = attempt.solution.controls
        lengths = self._timeline.lengths(attempt.solution.p, attempt.order)
        ages = (policy.edges[:-1] + policy.edges[1:]) / 2 - policy.edges[0]
        kept = lengths[np.searchsorted(lengths.cumsum()[:-1], ages)] > _EMPTY * lengths.sum()
        edges = np.concatenate([policy.edges[:1], policy.edges[:-1][kept][1:], policy.edges[-1:]])
        return Piecewise(edges, policy.values[kept], policy.bounds)

    def _is_known(self, space: Space, rough: Attempt) -> bool:
        """Whether an earlier solve has ended at the same dates, at about the same cost and no higher."""
        assert rough.solution is not None
        found = rough.solution
        doubt = max(self._attempts.doubt(rough), ROUGH / 10 * abs(found.cost))
        for known in self._attempts.known:
            assert known.solution is not None
            distance = np.abs(space.place(known.solution.p) - space.place(found.p)).max()
            # Across a break, the dates may have moved too little to show a gain that the cost does show.
            same = distance < _SAME_VALLEY if known.order == rough.order else distance < 2 * _PRESSING
            cheaper = known.order != rough.order and not known.rough and self._gain(rough, known) > 1
            if same and not cheaper and abs(found.cost - known.solution.cost) <= doubt:
                return True
        return False

    def _if_new(
        self, space: Space, p: np.ndarray, policy: Piecewise | None, bar: Attempt | None = None
    ) -> Attempt | None:
        """A solve from `policy`: a rough one first, unless it is the first."""
        if self._stated.controls:
            p = self._opened(space, p)
        if self._timeline.order(p) in self._attempts.infeasible:
            return None
        start = None if policy is None else replayed(self._stated, p, policy)
        if not self._attempts.known:
            return self._attempts.solve(p, start)
        return self._finished(space, p, self._attempts.solve(p, start, rough=True), bar)

    def _finished(self, space: Space, p: np.ndarray, rough: Attempt, bar: Attempt | None) -> Attempt | None:
        """None if a `rough` solve from `p` has ended at a known optimum, or surely costs more than `bar`.

        With controls a full solve is dear, so one that cannot be the best is left rough.
        """
        if rough.error is not None or rough.solution is None:
            return rough
        found = rough.solution
        least = found.cost - self._attempts.doubt(rough)
        if (bar is not None and bar.rank[0] == 0 and least > bar.rank[1]) or self._is_known(space, rough):
            return None
        if self._stated.controls and least > self._attempts.least:
            self._attempts.known += [rough] * (rough.rank[0] == 0)
            return rough
        return self._attempts.solve(p, found, found)

    def _gain(self, new: Attempt, old: Attempt) -> float:
        """How much better `new` is, in units of what the tolerance leaves in doubt."""
        kind, value = new.rank
        old_kind, old_value = old.rank
        if kind != old_kind:
            return math.copysign(math.inf, old_kind - kind)
        return (old_value - value) / (self._options.tol * max(abs(value), abs(old_value)) or 1.0)

    def walk(self, space: Space, best: Attempt) -> Attempt:
        """While dates press on a break or on each other, solve with them on its other side."""
        steps = _steps(space)
        seen = {best.order}
        passed = [best.order]
        stride = np.zeros(space.dates)
        while best.solution is not None and best.rank[0] < 3 and not self._options.out_of_time:
            here = best.solution
            # A long way among many breaks is gone in ever longer strides.
            rows = space.moved(here.p, np.vstack([2 * stride, steps]))
            for p in rows[self._timeline.keeps_order(rows)]:
                order = self._timeline.order(p)
                if order in seen:
                    continue
                seen.add(order)
                if order in self._floors and self._gain(self._floors[order], best) > -_NOTHING:
                    self._floors |= dict.fromkeys(passed, self._floors[order])
                    return self._floors[order]
                self._options.say(f"across a break, from {self._dates(p)}")
                other = self._if_new(space, p, self._lasting(best), best)
                if other is not None and other.solution is not None and self._gain(other, best) > _NOTHING:
                    best = other
                    stride = (space.place(other.solution.p) - space.place(here.p)) * (len(passed) > 1)
                    passed.append(order)
                    break
            else:
                break
        self._floors |= dict.fromkeys(passed, best)
        return best

    def _ajar(self, space: Space, best: Attempt, p: np.ndarray) -> Attempt | None:
        """The floor in the order of `p`, if a phase that is all but empty there would rather be longer."""
        timeline = self._timeline
        order = timeline.order(p)
        before = timeline.lengths(p, order)
        least = _AJAR * before.sum()
        closed = before < least
        if not closed.any() or order in self._attempts.infeasible:
            return None
        self._options.say(f"with no phase closed, from {self._dates(p)}")
        start = replayed(self._stated, timeline.projected(p, timeline.gaps(order, least)), self._lasting(best))
        rough = self._attempts.solve(p, start, rough=True, ajar=least)
        if rough.solution is None or rough.cost == math.inf:
            return None
        opened = (timeline.lengths(rough.solution.p, order)[closed] > 2 * least).any()
        if rough.cost >= best.cost and not (opened and rough.cost - self._attempts.doubt(rough) < best.cost):
            return None
        return self.walk(space, self._attempts.solve(p, rough.solution, rough.solution))

    def reopened(self, space: Space, best: Attempt) -> Attempt:
        """`best`, or what opening a phase at its dates leads to.

        The controls of an empty phase are arbitrary, and with poor ones neither the solver nor the verdict sees that it
        should be longer. So each order that meets at these dates is solved with its phases kept ajar.
        """
        if not self._stated.controls or best.solution is None or best.cost == math.inf:
            return best
        rows = space.moved(best.solution.p, _steps(space))
        for p in {self._timeline.order(row): row for row in rows[self._timeline.keeps_order(rows)]}.values():
            other = None if self._options.out_of_time else self._ajar(space, best, p)
            if other is not None and self._gain(other, best) > 1:
                return self.reopened(space, other)
        return best

    def _dates(self, p: np.ndarray) -> str:
        values = dict(zip(self._stated.slots, p, strict=True))
        return ", ".join(f"{name} = {values[name]:.6g}" for name in self._timeline.variables)

    def _other_policies(self, space: Space, best: Attempt) -> list[Attempt]:
        """From the solver's own starts, at the best dates."""
        assert best.solution is not None
        if best.order in self._searched:
            return []
        self._searched.add(best.order)
        attempt = self._if_new(space, best.solution.p, None)
        return [] if attempt is None else [self.walk(space, attempt)]

    def _sites(self, space: Space, best: SolutionData, probes: list[Probe]) -> Iterator[np.ndarray]:
        """The other valleys under the best policy, and then wherever the `probes` so far leave the most open."""
        with suppress(OutOfTime):
            for valley in valleys(self._timeline, space, self._options.deadline, best.controls)[:_RESCANNED]:
                if valley.promising and np.abs(space.place(valley.p) - space.place(best.p)).max() > _OPENING:
                    yield valley.p
        rows = space.spread(best.p)
        while not self._options.out_of_time and (chosen := most_open(space.place(rows), probes)) is not None:
            yield rows[chosen]

    def _probed(self, space: Space, best: Attempt) -> list[tuple[np.ndarray, Attempt]]:
        """Rough solves from the best policy at other dates, with the start of each, the lowest first."""
        assert best.solution is not None
        here = space.place(best.solution.p)
        probes = [Probe(here, here, best.cost)]
        solved = []
        last = self._attempts.iterations + _PROBING
        for site in islice(self._sites(space, best.solution, probes), _PROBES):
            if self._attempts.iterations > last:
                break
            p = self._opened(space, site)
            self._options.say(f"a probe at {self._dates(p)}")
            rough = self._attempts.solve(p, replayed(self._stated, p, self._lasting(best)), rough=True)
            end = p
            if rough.solution is not None and rough.cost < math.inf:
                end = rough.solution.p
                solved.append((p, rough))
            probes.append(Probe(space.place(site), space.place(end), rough.cost))
        return sorted(solved, key=lambda pair: pair[1].cost)

    def _other_dates(self, space: Space, best: Attempt) -> list[Attempt]:
        """The floors below the lowest probes, until one proves no better than the best."""
        floors = []
        for p, rough in self._probed(space, best):
            # A probe that keeps the constraints must not be dropped while the problem seems infeasible.
            if self._options.out_of_time and best.cost < math.inf:
                break
            if (attempt := self._finished(space, p, rough, best)) is not None:
                floors.append(self.walk(space, attempt))
                if self._gain(floors[-1], best) <= 1:
                    break
                best = floors[-1]
        return floors

    def _polish(self, space: Space, found: list[Valley], count: int, done: list[Attempt]) -> None:
        for valley in found[:count]:
            solved = any(attempt.rank[0] == 0 for attempt in done)
            if done and (self._options.out_of_time or (solved and not valley.promising)):
                continue
            self._options.say(f"a valley at {self._dates(valley.p)}")
            if (attempt := self._if_new(space, valley.p, valley.policy)) is not None:
                done.append(self.walk(space, attempt))

    def everywhere(self, space: Space, starts: int, done: list[Attempt]) -> list[Attempt]:
        """Those that are `done`, and the floor of each of the best valleys."""
        done = list(done)
        try:
            found = valleys(self._timeline, space, self._options.deadline)
        except OutOfTime:
            raise TimeLimitError(
                f"The time limit of {self._options.time_limit:g} s ran out during the scan of the dates. "
                "Raise `time_limit`, or give a `guess`."
            ) from None
        self._polish(space, found, _POLISHED + starts - 1, done)
        # Constant controls are a poor guide. So look for other policies and other dates in turn, while that helps.
        turns = cycle([self._other_policies, self._other_dates] if self._stated.controls else [])
        for count, turn in enumerate(turns):
            best = _lowest(done)
            if best.solution is None or self._options.out_of_time:
                break
            done += turn(space, best)
            if count and self._gain(_lowest(done), best) <= 1:
                break
        return done
