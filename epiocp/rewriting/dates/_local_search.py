"""From one choice of the free dates down to a local minimum, across any breaks in the way.

One solve keeps the dates in one order, so it may end with a date pressed on a break or on another date. The walk then
solves in the order on the other side, and goes on while that is cheaper.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from ...simulation._piecewise import Piecewise
from .._shared import replayed
from ._attempts import ROUGH_TOL, Attempt, Attempts
from ._gaps import DateGap, gaps_of, projected
from ._space import DateSpace
from ._timeline import Order


@dataclass(frozen=True)
class _Walking:
    pressing: float = 1e-4  # of its range: a date this near to a break is tried on the other side
    least_gain: float = 0.1  # of the tolerance: a smaller gain does not lead a walk on
    same_dates: float = 0.02  # of their ranges: solves in one order that end this near may be in one valley
    same_cost: float = ROUGH_TOL / 10  # of the cost: and are, if their costs are this near
    valley_box: float = 1 / 32  # of their ranges: how far a solve may take the dates from the floor of a scanned valley
    box_edge: float = 0.9  # of a box's radius: a solve that goes further has found no minimum in it
    empty_phase: float = 1e-6  # of the horizon: a phase that has closed
    open_phase: float = 1e-3  # of the horizon: a phase that is just long enough for its controls to be optimised
    clearance: float = 0.03  # of their ranges: with controls, a solve starts with its dates this far from any break


WALKING = _Walking()


class LocalDateSearch:
    """Makes `attempts` from the places that it is given, and remembers where they lead."""

    def __init__(self, attempts: Attempts, space: DateSpace) -> None:
        self._attempts = attempts
        self._space = space
        self._timeline = attempts.timeline
        self._options = attempts.options
        self._stated = attempts.timeline.stated
        self._walk_ends: dict[Order, Attempt] = {}  # by order, where the walk that passed through it ended

        # Small moves of each date, of each two and of all, both ways.
        unit = np.eye(space.dates)
        pairs = [first + second for first, second in combinations(unit, 2)]
        directions = np.array([*unit, *pairs, unit.sum(axis=0)])
        self._nudges = WALKING.pressing * np.concatenate([directions, -directions])

    def gain(self, new: Attempt, old: Attempt) -> float:
        """How much better `new` is, in tolerances."""
        return new.gain_over(old, self._options.tol)

    # Starts

    def clear_of_breaks(self, p: np.ndarray) -> np.ndarray:
        """`p` in the same order, with each date moved off a break that it is near.

        The controls of an empty phase have no effect, so a solver could not see what they would gain in a longer one.
        """
        order = self._timeline.order(p)
        for step in WALKING.clearance * np.eye(self._space.dates):
            either_way = self._space.neighbours(p, np.array([step, -step]))
            in_order = [moved for moved in either_way if self._timeline.order(moved) == order]
            if len(in_order) == 1:
                p = in_order[0]
        return p

    def policy_of(self, attempt: Attempt) -> Piecewise:
        """Its policy, without what it does in an empty phase. That is arbitrary, and would spoil a start."""
        policy = attempt.result.controls
        edges = policy.edges
        lengths = self._timeline.phase_lengths(attempt.result.p, attempt.order)
        middles = (edges[:-1] + edges[1:]) / 2 - edges[0]
        phases = np.searchsorted(lengths.cumsum()[:-1], middles)
        kept = lengths[phases] > WALKING.empty_phase * lengths.sum()
        starts = edges[:-1][kept]
        return Piecewise(np.concatenate([edges[:1], starts[1:], edges[-1:]]), policy.values[kept], policy.bounds)

    # One solve

    def solve_valley(self, p: np.ndarray, policy: Piecewise) -> Attempt | None:
        """As `solve_if_new`, from a valley of the scan.

        A solver leaves a local minimum for any cheaper policy that it meets, so the dearer valleys would go unreported.
        With no controls the scan has all but found their minima, and their solves are kept in a box around those.
        """
        if self._stated.controls or not self._attempts.minima:
            return self.solve_if_new(p, policy)
        box = self._space.box(p, WALKING.valley_box)
        rough = self._attempts.solve_roughly(p, replayed(self._stated, p, policy), box=box)
        if self.has_minimum_within(rough, p, WALKING.valley_box):
            return self.finish_if_new(p, rough, to_beat=None, box=box)
        return self.solve_if_new(p, policy)

    def solve_if_new(self, p: np.ndarray, policy: Piecewise | None, to_beat: Attempt | None = None) -> Attempt | None:
        """A solve from `policy`, or from the solver's own starts. Once a minimum is known, a rough one comes first."""
        if self._stated.controls:
            p = self.clear_of_breaks(p)
        if self._timeline.order(p) in self._attempts.infeasible:
            return None
        start = None if policy is None else replayed(self._stated, p, policy)
        if not self._attempts.minima:
            return self._attempts.solve(p, start)
        return self.finish_if_new(p, self._attempts.solve_roughly(p, start), to_beat)

    def finish_if_new(
        self, p: np.ndarray, rough: Attempt, to_beat: Attempt | None, box: Sequence[DateGap] = ()
    ) -> Attempt | None:
        """None if a `rough` solve from `p` has ended at a known minimum, or surely costs more than `to_beat`.

        One that cannot be the best stays in any `box`. With controls it is left rough, since a full solve is dear.
        """
        if rough.error is not None:
            return rough
        cost_bound = rough.result.cost - self._attempts.possible_saving(rough)
        if to_beat is not None and cost_bound > to_beat.cost:
            return None
        if any(self._is_same_minimum(rough, known) for known in self._attempts.minima):
            return None
        if cost_bound <= self._attempts.least_cost:
            return self._attempts.refine(p, rough)
        if not self._stated.controls:
            return self._attempts.refine(p, rough, box)
        self._attempts.keep_rough(rough)
        return rough

    def has_minimum_within(self, rough: Attempt, p: np.ndarray, radius: float) -> bool:
        """Whether a solve in the box of `radius` around `p` has come to rest, and was not just stopped at its edge."""
        return rough.feasible and self._space.distance(rough.result.p, p) < WALKING.box_edge * radius

    def _is_same_minimum(self, rough: Attempt, known: Attempt) -> bool:
        """Whether they have ended at the same dates, and `known` at about the same cost and no higher."""
        cost = rough.result.cost
        allowed = max(self._attempts.possible_saving(rough), WALKING.same_cost * abs(cost))
        if abs(cost - known.result.cost) > allowed:
            return False
        distance = self._space.distance(known.result.p, rough.result.p)
        if known.order == rough.order:
            return distance < WALKING.same_dates
        # Across a break, the dates may have moved too little to show a gain that the cost does show.
        is_cheaper = not known.rough and self.gain(rough, known) > 1
        return distance < 2 * WALKING.pressing and not is_cheaper

    # Across breaks

    def walk(self, best: Attempt) -> Attempt:
        """While dates press on a break or on each other, solve with them on its other side."""
        space = self._space
        tried = {best.order}
        passed = [best.order]
        stride = np.zeros(space.dates)
        while not best.failed and not self._options.out_of_time:
            # A long way among many breaks is gone in ever longer strides.
            for p in space.neighbours(best.result.p, np.vstack([2 * stride, self._nudges])):
                order = self._timeline.order(p)
                if order in tried:
                    continue
                tried.add(order)

                known_end = self._walk_ends.get(order)
                if known_end is not None and self.gain(known_end, best) > -WALKING.least_gain:
                    return self._end_walk(passed, known_end)

                self._options.say(f"across a break, from {space.describe(p)}")
                other = self.solve_if_new(p, self.policy_of(best), to_beat=best)
                if other is not None and other.solution is not None and self.gain(other, best) > WALKING.least_gain:
                    if len(passed) > 1:
                        stride = space.place(other.result.p) - space.place(best.result.p)
                    passed.append(order)
                    best = other
                    break
            else:  # no neighbouring order is cheaper
                break
        return self._end_walk(passed, best)

    def _end_walk(self, passed: list[Order], end: Attempt) -> Attempt:
        self._walk_ends |= dict.fromkeys(passed, end)
        return end

    # Out of empty phases

    def reopen_phases(self, best: Attempt) -> Attempt:
        """`best`, or what opening a phase at its dates leads to.

        The controls of an empty phase are arbitrary, and with poor ones neither the solver nor the verdict sees that it
        should be longer. So each order that meets at these dates is solved with its phases kept just open.
        """
        if not self._stated.controls or not best.feasible:
            return best
        by_order = {self._timeline.order(p): p for p in self._space.neighbours(best.result.p, self._nudges)}
        for p in by_order.values():
            if self._options.out_of_time:
                break
            other = self._solve_with_open_phases(best, p)
            if other is not None and self.gain(other, best) > 1:
                return self.reopen_phases(other)
        return best

    def _solve_with_open_phases(self, best: Attempt, p: np.ndarray) -> Attempt | None:
        """The minimum that the order of `p` leads to, if a phase that is all but empty there would rather be longer."""
        timeline = self._timeline
        order = timeline.order(p)
        lengths = timeline.phase_lengths(p, order)
        shortest = WALKING.open_phase * lengths.sum()
        closed = lengths < shortest
        if not closed.any() or order in self._attempts.infeasible:
            return None

        self._options.say(f"with no phase closed, from {self._space.describe(p)}")
        opened_p = projected(timeline, p, gaps_of(timeline, order, shortest))
        start = replayed(self._stated, opened_p, self.policy_of(best))
        rough = self._attempts.solve_roughly(p, start, shortest_phase=shortest)
        if not rough.feasible:
            return None

        has_grown = (timeline.phase_lengths(rough.result.p, order)[closed] > 2 * shortest).any()
        may_be_cheaper = rough.cost - self._attempts.possible_saving(rough) < best.cost
        if rough.cost < best.cost or (has_grown and may_be_cheaper):
            return self.walk(self._attempts.refine(p, rough))
        return None
