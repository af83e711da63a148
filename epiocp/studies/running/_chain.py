"""Natural-parameter continuation along a chain of points, with checks.

A chain of warm starts follows one branch of local optima. That goes wrong in two ways:

1. Another branch becomes better. This shows at the far end, against a cold solve.
2. The branch ends, and the chain falls on to another that had been better for some time. This shows as an abrupt step
   that cannot be retraced.

On either sign, every point of the chain is also solved cold, and `_branches.py` then carries each branch as far as it
is the better. Where a smooth branch joins the two ends, the points between are found and judged together instead.
"""

from __future__ import annotations

from collections.abc import Iterator

from ...modeling._definition import Definition
from ...results._solution_data import SolutionData
from ._route import Chain
from ._solver import PointSolver, Result, as_improved, is_optimal, without_iterate
from ._state import ChainChecked, PointSolved, StudyEvent, StudyState
from ._steps import abrupt_steps, step_sizes


class ChainSolver:
    """Solves chains in turn. It yields each result as soon as it has it, and records it in the state.

    Whatever the state already holds, as from a checkpoint, is not solved again. A point that is not among
    `definitions` has its problem made from its values.
    """

    def __init__(
        self, solver: PointSolver, state: StudyState, definitions: dict[int, Definition] | None = None
    ) -> None:
        self._solver = solver
        self._state = state
        self._definitions = definitions or {}
        self._latest_end: PointSolved | None = None  # with the solver's iterate, from which the next chain starts

    def solve(self, chains: list[Chain]) -> Iterator[StudyEvent]:
        for chain in chains:
            for event in self._solve_chain(chain):
                if isinstance(event, PointSolved):
                    event = PointSolved(event.point, without_iterate(event.result))
                self._state.record(event)
                yield event

    def _solve_chain(self, chain: Chain) -> Iterator[StudyEvent]:
        has_inner_points = len(chain.points) > 2
        if has_inner_points and chain.points not in self._state.checks:
            yield from self._follow_branch(chain)
        for point in self._state.unsettled_points(chain):
            yield PointSolved(point, self._settle(point))

    def _follow_branch(self, chain: Chain) -> Iterator[StudyEvent]:
        """The ends cold, the points between them warm, and whether the checks agreed."""
        first, *inner_points, last = chain.points
        known = self._state.results

        start = self._solve_end(first)
        if not chain.continues and first not in known:
            yield PointSolved(first, start)
        if not is_optimal(start):
            yield ChainChecked(chain.points, agreed=False)
            return
        end = self._solve_end(last)
        if last not in known:
            yield PointSolved(last, end)

        inner_solutions = self._solve_together(chain, start, end)
        if inner_solutions is None:
            yield from self._solve_in_turn(chain, start, end)
            return
        for point, solution in zip(inner_points, inner_solutions, strict=True):
            if point not in known:
                yield PointSolved(point, solution)
        yield ChainChecked(chain.points, agreed=True)

    def _solve_together(self, chain: Chain, start: SolutionData, end: Result) -> list[SolutionData] | None:
        """The points between a chain's ends, all at once. None unless one smooth branch joins the ends."""
        if not is_optimal(end):
            return None
        definitions = [self._definition(point) for point in chain.points]
        inner_solutions = self._solver.solve_between(definitions, start, end)
        if not inner_solutions or abrupt_steps(step_sizes([start, *inner_solutions, end])):
            return None
        return inner_solutions

    def _solve_in_turn(self, chain: Chain, start: SolutionData, cold_end: Result) -> Iterator[StudyEvent]:
        """Each point from the one before, up to the last, which is thereby solved both warm and cold."""
        last = chain.points[-1]
        known = self._state.results
        branch = [start]
        for point in chain.points[1:]:
            is_inner = point != last
            is_restored = is_inner and point in known
            result = known[point] if is_restored else self._solver.solve_warm(self._definition(point), branch[-1])
            if not is_optimal(result):
                yield ChainChecked(chain.points, agreed=False)
                return
            branch.append(result)
            if is_inner and not is_restored:
                yield PointSolved(point, result)

        warm_end = branch[-1]
        agreed = self._solver.agree(warm_end, cold_end) and self._can_retrace(branch)
        yield ChainChecked(chain.points, agreed)
        if self._solver.beats(warm_end, cold_end):
            yield PointSolved(last, as_improved(warm_end))

    def _can_retrace(self, branch: list[SolutionData]) -> bool:
        """Whether each abrupt step, taken backwards, leads to the cost from which it came."""
        for step in abrupt_steps(step_sizes(branch)):
            before = branch[step]
            retraced = self._solver.solve_warm(before.definition, branch[step + 1])
            if not self._solver.agree(retraced, before):
                return False
        return True

    def _settle(self, point: int) -> Result:
        """The cold result, unless the point has a warm one that beats it."""
        warm = self._state.results.get(point)
        if warm is None:
            return self._solve_end(point)
        cold = self._solver.solve_cold(self._definition(point))
        return as_improved(warm) if self._solver.beats(warm, cold) else cold

    def _solve_end(self, point: int) -> Result:
        """A cold solve, which is done only once for the two chains that share the point."""
        if self._latest_end is None or self._latest_end.point != point:
            result = self._state.results.get(point)
            if result is None:
                result = self._solver.solve_cold(self._definition(point))
            self._latest_end = PointSolved(point, result)
        return self._latest_end.result

    def _definition(self, point: int) -> Definition:
        if point in self._definitions:
            return self._definitions[point]
        return self._solver.definition_at(self._state.values[point])
