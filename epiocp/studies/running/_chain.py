"""Warm starts that are checked.

A chain of warm starts follows one branch of local optima. It goes wrong in two ways: another branch becomes
better, which shows at its far end against a cold solve; or its branch ends and it falls on to another that had
been better for some time, which shows as an abrupt step that cannot be retraced. On either sign, every point
of the chain is also solved cold, and `spread` then carries each branch as far as it is the better.

Where a smooth branch joins the two ends, the points between are found and judged together instead.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ...modeling._definition import Definition
from ...results._solution import Solution, solution_data
from ._route import Chain
from ._solver import Result, Solver, kept, optimal, origin, steps


class Solved(NamedTuple):
    """The best result so far for a point."""

    point: int
    result: Result


class Verdict(NamedTuple):
    """Whether a chain passed its checks."""

    points: tuple[int, ...]
    agreed: bool


Event = Solved | Verdict


@dataclass(eq=False)
class Ledger:
    """What is known of a study, or of the part that one worker is given."""

    values: dict[int, dict[str, Any]]
    results: dict[int, Result] = field(default_factory=dict)
    verdicts: dict[tuple[int, ...], bool] = field(default_factory=dict)

    def note(self, event: Event) -> None:
        if isinstance(event, Solved):
            self.results[event.point] = event.result
        else:
            self.verdicts[event.points] = event.agreed

    def unsettled(self, chain: Chain) -> list[int]:
        """The points that `chain` reports and that still need work."""
        trusted = self.verdicts.get(chain.points, False)
        return [
            point
            for point in chain.points[chain.continues :]
            if point not in self.results or (origin(self.results[point]) == "warm" and not trusted)
        ]

    def part(self, chains: list[Chain]) -> Ledger:
        points = {point for chain in chains for point in chain.points}
        return Ledger(
            {point: self.values[point] for point in points},
            {point: self.results[point] for point in points if point in self.results},
            {chain.points: self.verdicts[chain.points] for chain in chains if chain.points in self.verdicts},
        )


def _abrupt(sizes: np.ndarray) -> list[int]:
    """Which steps are large, or out of keeping with a step next to them."""
    padded = np.concatenate([[np.inf], sizes, [np.inf]])
    beside = np.minimum(padded[:-2], padded[2:])
    return np.flatnonzero((sizes > 0.1) | (sizes > 2 * beside + 0.01)).tolist()


class Walker:
    """Solves chains in turn. It yields each result as soon as it has it, and notes it in the ledger."""

    def __init__(self, solver: Solver, ledger: Ledger, definitions: dict[int, Definition] | None = None) -> None:
        self._solve = solver
        self._ledger = ledger
        self._definitions = definitions or {}
        self._anchor: Solved | None = None  # the latest cold end, with the iterate that the next chain resumes

    def walk(self, chains: list[Chain]) -> Iterator[Event]:
        for chain in chains:
            for event in self._events(chain):
                if isinstance(event, Solved):
                    event = Solved(event.point, kept(event.result))
                self._ledger.note(event)
                yield event

    def _at(self, point: int) -> Definition:
        return self._definitions.get(point) or self._solve.at(self._ledger.values[point])

    def _end(self, point: int) -> Result:
        if self._anchor is None or self._anchor.point != point:
            self._anchor = Solved(point, self._ledger.results.get(point) or self._solve(self._at(point)))
        return self._anchor.result

    def _events(self, chain: Chain) -> Iterator[Event]:
        ledger = self._ledger
        if len(chain.points) > 2 and chain.points not in ledger.verdicts:
            yield from self._follow(chain)
        for point in ledger.unsettled(chain):
            warm = ledger.results.get(point)
            cold = self._end(point) if warm is None else self._solve(self._at(point))
            better = warm is not None and self._solve.beats(warm, cold)
            yield Solved(point, kept(warm, "improved") if warm is not None and better else cold)

    def _follow(self, chain: Chain) -> Iterator[Event]:
        first, *between, last = chain.points
        known = self._ledger.results
        solve = self._solve
        trail: list[Any] = [self._end(first)]
        if not chain.continues and first not in known:
            yield Solved(first, trail[0])
        if optimal(trail[0]) and last not in known:
            yield Solved(last, self._end(last))
        if together := self._together(chain, trail[0]):
            yield from (Solved(*pair) for pair in zip(between, together, strict=True) if pair[0] not in known)
            yield Verdict(chain.points, True)
            return
        for point in [*between, last]:
            if not optimal(trail[-1]):
                break
            resumed = point != last and point in known
            trail.append(known[point] if resumed else solve(self._at(point), trail[-1]))
            if point != last and not resumed and optimal(trail[-1]):
                yield Solved(point, trail[-1])
        if not optimal(trail[-1]):
            yield Verdict(chain.points, False)
            return
        cold = self._end(last)
        agreed = self._same(trail[-1], cold) and all(
            self._same(solve(solution_data(trail[k]).definition, trail[k + 1]), trail[k]) for k in _abrupt(steps(trail))
        )
        yield Verdict(chain.points, agreed)
        if solve.beats(trail[-1], cold):
            yield Solved(last, kept(trail[-1], "improved"))

    def _together(self, chain: Chain, start: Result) -> list[Result]:
        """The points between a chain's ends, all at once, if one smooth branch joins them; and otherwise none."""
        if not optimal(start) or not optimal(end := self._end(chain.points[-1])):
            return []
        ends: list[Any] = [start, end]
        between: Any = self._solve.between([self._at(point) for point in chain.points], *ends)
        return between if between and not _abrupt(steps([ends[0], *between, ends[1]])) else []

    def _same(self, one: Result, other: Result) -> bool:
        return not self._solve.beats(one, other) and not self._solve.beats(other, one)

    def spread(self, chains: list[Chain]) -> Iterator[Event]:
        """Where a chain failed its checks, carry each branch on along the route for as long as it is the better."""
        results: dict[int, Any] = self._ledger.results
        neighbours = defaultdict(list)
        pending = []
        for chain in chains:
            links = list(pairwise(chain.points))
            for a, b in links:
                neighbours[a].append(b)
                neighbours[b].append(a)
            if not self._ledger.verdicts.get(chain.points, True):
                whole = [(a, b) for a, b in links if optimal(results[a]) and optimal(results[b])]
                sizes = np.array([steps([results[a], results[b]])[0] for a, b in whole])
                suspect = [whole[k] for k in sorted({*_abrupt(sizes), int(sizes.argmax())})] if whole else []
                suspect += [link for link in links if link not in whole]
                pending += [*suspect, *(link[::-1] for link in suspect)]
        improved = {point for point in neighbours if origin(results[point]) == "improved"}
        pending += [(a, b) for a in sorted(improved) for b in neighbours[a] if b not in improved]
        for source, target in dict.fromkeys(pending):
            start = results[source]
            while isinstance(start, Solution) and optimal(start):
                start = self._solve(self._at(target), start)
                if not self._solve.beats(start, results[target]):
                    break
                event = Solved(target, kept(start, "improved"))
                self._ledger.note(event)
                yield event
                onward = [point for point in neighbours[target] if point != source]
                if not onward:
                    break
                source = target
                target = onward[0]
