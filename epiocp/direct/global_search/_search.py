"""The search for the best local optimum: a multistart on a coarse program, and then refinement of what could win.

`GlobalSearch.run` is the algorithm. A `CoarseSolution` is the end of one descent, and an `Outcome` is what refinement
and the verdict have made of one.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._errors import EquationError
from ..._interrupts import OutOfTime
from ...verification._replay import replay
from ...verification._verdict import Verdict, judge_against_rivals
from .._job import Job
from .._remedies import Remedy
from .._settings import DESCENDING
from ..programs._program import Form
from ..refinement._outcome import Outcome
from ..refinement._refine import judged, refine
from ._answers import OtherOptimum, SearchResult, distinct_costs, is_futile, merit, refuting_cost
from ._diagnosis import check_bounded, explain_failure
from ._settings import SEARCHING
from .descent._coarse_solution import CoarseSolution, cheapest
from .descent._first_pass import first_pass
from .descent._forms import refinement_form
from .descent._windows import windows
from .multistart._multistart import Multistart
from .screening._candidates import ROUGH_TOL, Candidate, simulate_stretched
from .screening._screen import Screen
from .screening._sizes import problem_sizes
from .screening._starts import first_starts

_SAME_OPTIMUM = 10  # times `tol`: two verified optima that are nearer than this are one
_RIVALS = 2  # the cheapest policies of the archive, against which an answer is judged

# Finds any policy that keeps the constraints, or raises an error that says why there is none.
FeasibilitySearch = Callable[[Job, Screen], Candidate | None]


class GlobalSearch:
    """The search for one problem. It starts from `guess` if there is one, and otherwise from the screen's valleys.

    `find_feasible` is handed in because it runs a search of this kind itself.
    """

    def __init__(
        self,
        job: Job,
        screen: Screen,
        guess: Candidate | None = None,
        find_feasible: FeasibilitySearch | None = None,
    ) -> None:
        self._job = job
        self._screen = screen
        self._guess = guess
        self._find_feasible = find_feasible
        self._sizes = problem_sizes(screen, guess)
        self.multistart = Multistart(job, screen, self._sizes)
        # What became of each solution that was refined. None stands for a refinement that failed or was given up.
        self._outcomes: dict[CoarseSolution, Outcome | None] = {}

    @property
    def best(self) -> Outcome | None:
        return min(filter(None, self._outcomes.values()), key=merit, default=None)

    def run(self) -> SearchResult:
        coarse_cost = math.nan
        try:
            # Descend from each start. A caller that wants only an answer below its cutoff may need no more.
            self._find_valleys()
            coarse_cost = self._least_coarse_cost()
            if self._job.options.cutoff < coarse_cost < math.inf:
                return SearchResult(self._unrefined(), optima=[], coarse_cost=coarse_cost)

            self._refine_valleys()

            # Each of these does nothing if the best answer is verified, and no policy met on the way is cheaper.
            self._recover_if_unverified()
            self._refine_cheap_unfinished()
            self._refine_if_no_answer()
            self._follow_better_policy()
            self._fall_back_on_coarse()
        except OutOfTime:
            if not self._has_unbeaten_optimum():
                raise

        best = self.best
        if best is None:
            solutions = self.multistart.solutions
            last_status = solutions[-1].iterate.status if solutions else "no trajectory"
            raise explain_failure(self._job, self._screen, last_status)
        return SearchResult(best, self._optima(best), coarse_cost)

    # The descents

    def _find_valleys(self) -> None:
        multistart = self.multistart
        self.descend_from_starts()
        if not any(solution.converged for solution in multistart.solutions):
            self._check_bounded()
        if multistart.least_cost == math.inf:
            self._seek_feasibility()
        if self._guess is None and multistart.suspects_more_valleys and self._job.tries(Remedy.HOPS):
            multistart.hop_basins(SEARCHING.repeats)
            multistart.rearrange_periods()

    def descend_from_starts(self, target_cost: float = -math.inf) -> None:
        """From the first starts, until one reaches `target_cost`; and then from those that the user asks for."""
        multistart = self.multistart
        starts = first_starts(self._screen) if self._guess is None else [self._guess]
        for tried, start in enumerate(starts):
            if multistart.least_cost <= target_cost or not self._can_afford_another(tried):
                break
            multistart.descend(start)
            solutions = multistart.solutions
            ended_infeasible = bool(solutions) and solutions[-1].simulated.worst_breach > ROUGH_TOL
            if multistart.least_cost == math.inf and ended_infeasible:
                self._seek_feasibility()

        if self._guess is None:
            multistart.descend_from_cheap_infeasible()
            multistart.descend_from_chord()
        multistart.descend_from_further_starts(self._job.options.starts - 1)

    def _can_afford_another(self, tried: int) -> bool:
        """Two starts are tried whatever the effort. If each step is a simulation, one that succeeds is enough."""
        descender = self.multistart.descender
        one_is_enough = descender.form is Form.SIMULATED and self.multistart.least_cost < math.inf
        fewest = 1 if one_is_enough else 2
        return tried < fewest or descender.effort <= SEARCHING.first_starts_effort

    def _check_bounded(self) -> None:
        policies = [self._screen.best.policy]
        if self.multistart.solutions:
            policies.insert(0, self.multistart.solutions[0].simulated.policy)
        check_bounded(self._job, policies)

    def _seek_feasibility(self) -> None:
        """Once, and only if no policy so far keeps the constraints."""
        job = self._job
        find_feasible = self._find_feasible
        if find_feasible is None or job.archive.feasible or not job.definition.constraints:
            return
        self._find_feasible = None
        self._check_bounded()
        if not job.tries(Remedy.FEASIBILITY):
            return
        start = find_feasible(job, self._screen)
        if start is not None:
            self.multistart.descend(start)

    def _least_coarse_cost(self) -> float:
        """The cost of the lowest descent: by its program or by its simulation, whichever is the less."""
        usable = [solution for solution in self.multistart.solutions if solution.cost < math.inf]
        return min((min(solution.cost, solution.simulated.cost) for solution in usable), default=math.inf)

    def _unrefined(self) -> Outcome:
        """The lowest descent, with no verdict on it."""
        incumbent = self.multistart.incumbent
        assert incumbent is not None
        replayed = replay(self._job.definition, incumbent.simulated.policy, self._job.standard(self._sizes))
        return Outcome(incumbent.iterate, Verdict(replayed, error=math.inf), self._sizes)

    # Their refinement

    def _refine_valleys(self) -> None:
        """Refine the lowest valley, and each other that could be the best."""
        for coarse in self.multistart.valleys(self._outcomes):
            if coarse not in self._outcomes and self._could_win(coarse):
                self._refine(coarse)

    def refine_lowest(self, tol: float) -> None:
        """Start refinement afresh, to this tolerance, and stop at the lowest valley that gives an answer."""
        self._job = replace(self._job, options=replace(self._job.options, tol=tol))
        self._outcomes.clear()
        for coarse in self.multistart.valleys(chosen=[]):
            if self.best is None:
                self._refine(coarse)

    def _could_win(self, coarse: CoarseSolution) -> bool:
        """Coarse costs cannot separate close rivals. What refinement did for the best says how close that is."""
        best = self.best
        if best is None or self._job.options.starts > 1 or not best.verdict.replay.feasible:
            return True
        coarse_of_best = next(solution for solution, outcome in self._outcomes.items() if outcome is best)
        coarse_error = abs(coarse_of_best.cost - best.verdict.cost)
        return coarse.cost - SEARCHING.rival_margin * coarse_error < best.verdict.cost

    def _refine(self, coarse: CoarseSolution) -> None:
        job = self._job
        constraint_scales = np.array([breach.scale for breach in coarse.simulated.breaches])
        sizes = self._sizes._replace(constraints=constraint_scales)
        start = first_pass(job, coarse, sizes)
        form = refinement_form(job, start.layout, sizes, of_descents=self.multistart.descender.form)
        self._outcomes[coarse] = refine(job, start.layout, start.guess, sizes, form, self._is_futile, start.solved)

    def _is_futile(self, outcome: Outcome) -> bool:
        verified = [other for other in self._outcomes.values() if other is not None and other.verdict.optimal]
        return is_futile(outcome, verified, wants_all_optima=self._job.options.starts > 1)

    # What is tried after that, in this order

    def _recover_if_unverified(self) -> None:
        """The problem may be unbounded or infeasible, or a valley that was passed over may now be able to win."""
        best = self.best
        if best is None or not best.verdict.optimal:
            self._check_bounded()
            self._seek_feasibility()
            self._refine_valleys()

    def _refine_cheap_unfinished(self) -> None:
        """A descent that stops short of the constraints counts as infinitely dear, but may be in a far lower valley."""
        best = self.best
        if best is None:
            return
        to_beat = best.verdict.cost - SEARCHING.distinct_depth * best.verdict.replay.scale
        unfinished = [coarse for coarse in self.multistart.solutions if coarse.cost == math.inf]
        cheap = [coarse for coarse in unfinished if coarse.simulated.cost < to_beat and coarse.simulated.fault is None]
        nearest = min(cheap, key=lambda coarse: coarse.simulated.worst_breach, default=None)
        if nearest is not None and nearest.simulated.worst_breach < 1 and self._job.tries(Remedy.UNDERCUT):
            self._refine(nearest)

    def _refine_if_no_answer(self) -> None:
        """Take the descent that came nearest to the constraints, whether it converged or not."""

        def violation_then_cost(coarse: CoarseSolution) -> tuple[float, float]:
            return max(coarse.simulated.worst_breach, ROUGH_TOL), coarse.simulated.cost

        if self.best is None and self.multistart.solutions and not self._job.options.rough:
            self._refine(min(self.multistart.solutions, key=violation_then_cost))

    def _follow_better_policy(self) -> None:
        """Start again from a policy that the verdict has found to beat the best answer."""
        if self.best is None:
            return
        was_verified = self.best.verdict.optimal
        self._judge_against_archive()
        verdict = self.best.verdict
        # A descent cannot mend a refinement that has stalled below the descent's own error.
        has_stalled = not was_verified and verdict.error <= DESCENDING.tol
        if verdict.optimal or verdict.chatters or has_stalled or verdict.better is None:
            return
        if not self._job.tries(Remedy.BETTER):
            return

        known = len(self.multistart.solutions)
        with suppress(EquationError):
            self.multistart.descend(simulate_stretched(self._job, *verdict.better), beats_incumbent=True)
            coarse = cheapest(self.multistart.solutions[known:])
            if coarse is not None and coarse.cost < math.inf:
                self._refine(coarse)
        self._judge_against_archive()

    def _judge_against_archive(self) -> None:
        """No answer stands that a policy met on the way beats. When one falls, the next best must face them too."""
        answers = {coarse: outcome for coarse, outcome in self._outcomes.items() if outcome is not None}
        for coarse in sorted(answers, key=lambda coarse: merit(answers[coarse])):
            outcome = answers[coarse]
            if outcome is self.best:
                cheaper = self._job.archive.cheapest(_RIVALS, below=refuting_cost(outcome))
                verdict = judge_against_rivals(outcome.verdict, [entry.policy for entry in cheaper])
                self._outcomes[coarse] = replace(outcome, verdict=verdict)

    def _fall_back_on_coarse(self) -> None:
        """Judge the cheapest feasible descent as it is, if it beats the best that refinement has made of any."""
        best = self.best
        feasible = [coarse for coarse in self.multistart.solutions if coarse.simulated.worst_breach <= 0]
        if best is None or best.verdict.optimal or not feasible:
            return
        coarse = min(feasible, key=lambda coarse: coarse.simulated.cost)
        is_infeasible, value = best.rank
        if not is_infeasible and value <= coarse.simulated.cost:
            return
        try:
            verdict = judged(self._job, coarse.iterate, coarse.simulated.policy.controls, best.sizes)
        except EquationError:
            return
        outcome = Outcome(coarse.iterate, verdict, best.sizes)
        if merit(outcome) < merit(best):
            self._outcomes[coarse] = outcome

    # The result

    def _has_unbeaten_optimum(self) -> bool:
        """Whether there is a verified optimum that no policy so far beats."""
        best = self.best
        if best is None or not best.verdict.optimal:
            return False
        return not self._job.archive.cheapest(1, below=refuting_cost(best))

    def _optima(self, best: Outcome) -> list[float]:
        """The costs of the distinct local optima, the best first. There are none unless `best` is verified."""
        if not best.verdict.optimal:
            return []
        # Each window of a free final time has a valley of its own, so with several, only verified optima are listed.
        lists_unrefined = len(windows(self._job.definition)) == 1
        others = []
        for coarse in self.multistart.valleys(self._outcomes):
            outcome = self._outcomes.get(coarse)
            if outcome is not None and outcome.verdict.optimal:
                others.append(OtherOptimum(outcome.verdict.cost, _SAME_OPTIMUM * self._job.options.tol))
            elif coarse not in self._outcomes and lists_unrefined:
                to_known_digits = float(f"{coarse.cost:.4g}")
                others.append(OtherOptimum(to_known_digits, DESCENDING.max_mismatch))
        return distinct_costs(best.verdict.cost, others)
