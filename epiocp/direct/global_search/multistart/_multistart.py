"""Multistart: descents from many starts, and the valleys in which they end.

The screen gives the first starts. Each method named `descend_...` adds starts of one kind, and so do `hop_basins` and
`rearrange_periods`. The *incumbent* is the cheapest coarse solution so far.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from ...._errors import EquationError
from ....collocation._spline import pointwise_controls
from ..._job import Job, Sizes
from ..._remedies import Remedy
from ..._settings import DESCENDING
from ...programs._layout import Layout
from ...programs._program import Form
from .._settings import SEARCHING
from ..descent._coarse_solution import CoarseSolution, cheapest, same_valley
from ..descent._descent import Descender
from ..descent._windows import windows
from ..screening._candidates import Candidate, simulate
from ..screening._redundancy import redundant_constraints
from ..screening._screen import Screen
from ..screening._starts import further_starts
from ._chord import bang_bang_optimum, bounded_concave_controls, rounded_to_bounds, with_chords
from ._hops import blurred, swapped
from ._rearranging import screen_rearrangements
from ._window_walk import walk_windows


class Multistart:
    """The descents of one search.

    Attributes:
        solutions: The end of every descent.
    """

    def __init__(self, job: Job, screen: Screen, sizes: Sizes) -> None:
        self._job = job
        self._screen = screen
        self._sizes = sizes
        self._has_windows = len(windows(job.definition)) > 1
        self._further_starts = further_starts(screen)
        self._used_starts: set[Candidate] = set()
        # Two descents have ended apart, or the cost is concave in a control.
        self._is_multimodal = False
        # A concave control may switch at any time. Each rounding is then a valley, and the chord has shown the best.
        self._chatters = False
        self.descender = Descender(job, sizes, imposed=~redundant_constraints(screen))
        self.solutions: list[CoarseSolution] = []

    @property
    def incumbent(self) -> CoarseSolution | None:
        return cheapest(self.solutions)

    @property
    def least_cost(self) -> float:
        """Infinite until a descent has converged, or has come to a policy that keeps the constraints."""
        return min((solution.cost for solution in self.solutions), default=math.inf)

    @property
    def suspects_more_valleys(self) -> bool:
        """Periods and windows make valleys of which a descent gives no sign, so a small plan is suspected anyway."""
        if self.least_cost == math.inf or self._chatters:
            return False
        is_divided = bool(self._job.definition.held.any()) or self._has_windows
        is_small = self.descender.effort < SEARCHING.small_effort
        return self._is_multimodal or (is_divided and is_small)

    def valleys(self, chosen: Iterable[CoarseSolution]) -> list[CoarseSolution]:
        """The best solution of each valley, the lowest first. Those that are already `chosen` stand for their own."""
        floors = list(chosen)
        for solution in sorted(self.solutions, key=lambda solution: solution.cost):
            if solution.cost < math.inf and not any(same_valley(solution.iterate, floor.iterate) for floor in floors):
                floors.append(solution)
        return sorted(floors, key=lambda solution: solution.cost)

    def descend(self, start: Candidate, layout: Layout | None = None, *, beats_incumbent: bool = False) -> bool:
        """Descend from one start, and record where it ends. True if that is in a known valley."""
        self._used_starts.add(start)
        solution = self.descender.descend(start, layout, beats_incumbent=beats_incumbent)
        if solution is None:
            return False

        is_known = solution.converged and self._is_in_known_valley(solution)
        # The full program often fails from a poor start, and that says nothing of the cost.
        is_evidence = solution.converged or self.descender.form is not Form.FULL
        if self.solutions and is_evidence and not is_known:
            self._is_multimodal = True

        # A valley counts as known if it is only as deep as another. In a new window it may yet lead to a lower one.
        worth_walking = not is_known or self._overtakes_in_another_window(solution)
        self.solutions.append(solution)
        if self._has_windows and worth_walking:
            self.solutions += walk_windows(self._job, solution, self.descender)
        return is_known

    def _is_in_known_valley(self, solution: CoarseSolution) -> bool:
        """Whether an earlier descent has converged in the same valley, or in one that is as deep."""
        for earlier in self.solutions:
            as_deep = abs(solution.cost - earlier.cost) <= SEARCHING.distinct_depth * earlier.simulated.cost_size
            if earlier.converged and (as_deep or same_valley(solution.iterate, earlier.iterate)):
                return True
        return False

    def _overtakes_in_another_window(self, solution: CoarseSolution) -> bool:
        incumbent = self.incumbent
        if incumbent is None:
            return False
        return solution.cost < incumbent.cost and solution.iterate.layout.window != incumbent.iterate.layout.window

    def descend_from_further_starts(self, count: int) -> None:
        """From so many policies that the first screen did not have."""
        for start in islice(self._further_starts, count):
            self.descend(start)

    def descend_from_best_unused(self, count: int, is_done: Callable[[], bool]) -> None:
        """From the best policies of the first screen that have not been starts, until it `is_done`."""
        candidates = map(self._screen.candidate, self._screen.fault_free)
        for start in islice((start for start in candidates if start not in self._used_starts), count):
            if is_done():
                break
            self.descend(start)

    def descend_from_cheap_infeasible(self) -> None:
        """From the simple policy that undercuts the incumbent most, once its breaches are charged at their prices.

        By weak duality no policy could, if the problem were convex.
        """
        incumbent = self.incumbent
        if incumbent is None or not incumbent.converged:
            return
        screen = self._screen
        costs = screen.penalised_costs(incumbent.iterate.multipliers.prices)[screen.order]
        if costs.min() >= incumbent.cost - SEARCHING.distinct_depth * incumbent.simulated.cost_size:
            return
        start = screen.candidate(screen.order[costs.argmin()])
        if start not in self._used_starts and self._job.tries(Remedy.UNDERCUT):
            self.descend(start)

    def descend_from_chord(self) -> None:
        """If the cost is concave in a control: from the optimum of its chord, rounded to the bounds and as it is.

        A control that may switch at any time may need no rounding. That optimum is then a solution itself.
        """
        job = self._job
        definition = job.definition
        incumbent = self.incumbent
        if incumbent is None:
            return
        concave = bounded_concave_controls(incumbent)
        if not concave.any() or not job.tries(Remedy.CHORD):
            return
        self._chatters = bool((concave & pointwise_controls(definition, incumbent.simulated.p)).any())

        relaxed_job = job.derived(with_chords(definition, concave), job.options.tol)
        descender = Descender(relaxed_job, self._sizes, incumbent.iterate.layout.imposed)
        relaxed = cheapest([descender.descend(incumbent.simulated), descender.descend(self._screen.best)])
        if relaxed is None:
            return
        if self._chatters:
            bang_bang = bang_bang_optimum(job, relaxed_job, relaxed, self._sizes)
            if bang_bang is not None:
                self.solutions.append(bang_bang)

        p, controls = relaxed.simulated.policy
        may_jump = concave & np.isinf(definition.max_changes)
        with suppress(EquationError):
            for start in (rounded_to_bounds(definition, controls, may_jump), controls):
                self.descend(simulate(job, p, start), relaxed.iterate.layout)
        if not self._chatters and concave.sum() > 1:
            self._descend_from_each_alone(concave)
        self._is_multimodal = True

    def _descend_from_each_alone(self, concave: np.ndarray) -> None:
        """Economies of scale reward putting all the effort into one control, so each may have a valley of its own."""
        for direction in self._screen.scales.directions:
            if direction.of_controls and concave[direction.members].any():
                start = self._screen.best_alone(direction)
                if start is not None and start not in self._used_starts:
                    self.descend(start)

    def hop_basins(self, repeats: int, is_done: Callable[[], bool] = lambda: False) -> bool:
        """Look for lower valleys. True if it stopped because `repeats` descents in a row ended in known ones.

        It also stops if many in a row find no lower one, if the effort is spent, or once it `is_done`.
        """
        known_in_a_row = 0
        since_improvement = 0
        starts = self._hop_starts()
        while known_in_a_row < repeats and since_improvement < SEARCHING.patience:
            if is_done() or self.descender.effort >= SEARCHING.most_effort:
                break
            start = next(starts, None)
            if start is None:
                break
            before = self.least_cost
            is_known = self.descend(start)
            improved = self.least_cost < before - SEARCHING.distinct_depth * abs(self.least_cost)
            known_in_a_row = known_in_a_row + 1 if is_known else 0
            since_improvement = 0 if improved else since_improvement + 1
        return known_in_a_row == repeats

    def _hop_starts(self) -> Iterator[Candidate]:
        """In turn, a start from anywhere and two that are near the incumbent of the moment."""
        random = np.random.default_rng(0)
        for start in self._further_starts:
            yield start
            if not self._job.definition.inputs or self.least_cost == math.inf:
                continue
            for perturbed in (blurred, swapped):
                incumbent = self.incumbent
                assert incumbent is not None
                p, controls = incumbent.simulated.policy
                with suppress(EquationError):
                    yield simulate(self._job, p, perturbed(controls, random))

    def rearrange_periods(self) -> None:
        """For as long as it helps, descend from the best few rearrangements of the incumbent's hold periods."""
        while self._improve_by_rearranging():
            pass

    def _improve_by_rearranging(self) -> bool:
        """Whether one of them leads to a lower cost.

        Once the effort is spent, only those are tried that undercut the incumbent as they are.
        """
        incumbent = self.incumbent
        if incumbent is None:
            return False
        rearranged = screen_rearrangements(self._screen, incumbent.simulated)
        if rearranged is None:
            return False

        costs = rearranged.penalised_costs(incumbent.iterate.multipliers.prices)
        to_beat = incumbent.cost - DESCENDING.tol * incumbent.simulated.cost_size
        cost_limit = math.inf if self.descender.effort < SEARCHING.most_effort else to_beat
        for row in np.argsort(costs)[: SEARCHING.rearranged_starts]:
            if costs[row] < cost_limit and self.least_cost >= to_beat:
                self.descend(rearranged.candidate(row))
        return self.least_cost < to_beat
