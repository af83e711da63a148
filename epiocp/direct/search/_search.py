"""The search for the best optimum: a descent from each valley, and what an expert would try if that fails."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._errors import EquationError
from ...verification._experiments import Candidate
from ...verification._verdict import against
from .._job import Job
from .._outcome import Outcome, finish_best, merit
from ._corners import around_corners, corners
from ._diagnose import check_bounded
from ._feasibility import feasible_start
from ._horizon import descents, windows
from ._screen import Screen, screened
from ._shooting import by_simulation, shoot
from ._starts import SMALL_MODEL, Tactic, redundant, tactics, valleys
from ._trials import ROUGH, Trial, stretched

_MOST_REFUTATIONS = 3
_NEAR_HOPE = 1e-2  # a verified answer ends the search unless a failed descent had all but reached a cost so much lower
_HOPELESS = 0.3  # of a feasible policy's cost: a descent that is so much dearer is not followed
_LEAST_PATIENCE = 60  # iterations
_BEFORE_SHOOTING = 300  # iterations
_RIVALS = 2  # of the cheapest feasible policies, that are replayed to refute an answer


class Search:
    """`outcomes` gathers the end of every descent. `diagnose` allows a search for any feasible policy."""

    def __init__(
        self, job: Job, given: Trial | None = None, diagnose: bool = True, screen: Screen | None = None
    ) -> None:
        self.job, self.screen, self._diagnose = job, screen or screened(job), diagnose
        self.sizes, self.outcomes = self.screen.units(given), list[Outcome]()
        self._usual, self._other = tactics(job.definition, self.screen)
        self._starts = [given] if given else valleys(job, self.screen)
        job.dormant = redundant(job.definition, self.screen)

    def run(self) -> Outcome:
        self.descend(self._starts, self._usual)
        if not self._settled() and corners(self.job.definition):
            found = around_corners(
                self.job, self.screen, self._starts, lambda job: Search(job, diagnose=self._diagnose)
            )
            self.outcomes += found
            if found:
                return self.best
        for how, trial, tactic in () if self._settled() else self._remedies():
            self.job.recover(how)
            self.descend([trial], tactic)
            if self._settled():
                break
        return self.best

    def descend(self, starts: list[Trial], tactic: Tactic) -> None:
        """From each start, as far as it could win; and on from any better policy that refutes the winner."""
        for _ in range(_MOST_REFUTATIONS):
            outcomes, known = self._first_passes(starts, tactic), self.job.least_feasible
            first, *others = finish_best(outcomes, known + _HOPELESS * max(abs(known), self.sizes.least_cost))
            first = self._challenged(first)
            # Every window of a free final time has an optimum of its own, and those are no news.
            self.outcomes += [
                first,
                *(other for other in others if other.status != "rough" or len(windows(self.job)) == 1),
            ]
            if first.verdict is None or first.verdict.better is None or first.error < ROUGH:
                return
            self.job.recover("the better policy that the verdict found")
            try:
                starts = [stretched(self.job, *first.verdict.better)]
            except EquationError:
                return

    def _first_passes(self, starts: list[Trial], tactic: Tactic) -> list[Outcome]:
        """Once one start has led somewhere, the others get only a little longer than it took."""
        outcomes: list[Outcome] = []
        for trial in starts:
            before = self.job.tally.iterations
            outcomes += descents(self.job, trial, self.sizes, tactic)
            if tactic.patience is None and any(outcome.solved for outcome in outcomes):
                patience = max(_LEAST_PATIENCE, (self.job.tally.iterations - before) // 2)
                tactic = tactic._replace(patience=patience, sketch=len(self.sizes.states) > SMALL_MODEL)
        return outcomes

    def _challenged(self, outcome: Outcome) -> Outcome:
        if outcome.verdict is None:
            return outcome
        job, bar = self.job, outcome.cost - max(self.job.tol, outcome.error) * outcome.verdict.scale
        rivals = [candidate for cost, candidate in sorted(job.feasible, key=lambda item: item[0]) if cost < bar]
        return Outcome.of(outcome.iterate, against(outcome.verdict, rivals[:_RIVALS], job.tol, job.deadline))

    @property
    def best(self) -> Outcome:
        return min(reversed([outcome for outcome in self.outcomes if outcome.status != "rough"]), key=merit)

    def _settled(self) -> bool:
        best, hope = self.best, min((outcome.hope for outcome in self.outcomes), default=math.inf)
        return best.status == "optimal" and best.cost <= hope + _NEAR_HOPE * abs(best.cost)

    def _remedies(self) -> Iterator[tuple[str, Trial, Tactic]]:
        """Each with its name, its start and its tactic."""
        job, screen, start, plain = (
            self.job,
            self.screen,
            self._starts[0],
            self._usual.logs._replace(states=(), offsets=(), caps=()),
        )
        logs = self._usual.logs if self._usual.logs.states else self._other.logs
        last = self.outcomes[0].iterate
        check_bounded(job, [Candidate(last.p, last.controls), Candidate(start.p, start.controls)])

        def unsolved() -> bool:
            return not any(outcome.solved for outcome in self.outcomes)

        if logs.states:
            yield "logarithms" if self._other.logs.states else "no logarithms", start, self._other
        if self._diagnose and screen.best.violation > ROUGH and unsolved():
            feasible = feasible_start(job, screen, lambda inner: Search(inner, diagnose=False).run())
            if feasible is not None:
                start = feasible
                yield "a feasible start", start, Tactic(True, 3.0, plain)
        yield "state bounds and a finer mesh", start, Tactic(True, 2.0, plain, _BEFORE_SHOOTING)
        with suppress(EquationError):
            if (shot := shoot(job, start, self.sizes)) is not None:
                yield "a start improved by simulation", shot, Tactic(True, 2.0, logs, steps=True)
                if unsolved() and shot.violation <= 0:
                    job.recover("simulation alone")
                    self.outcomes.append(by_simulation(job, shot, self.sizes))
                    if self.outcomes[-1].error < ROUGH:
                        return
        # A failed attempt has often found the right policy, on a mesh and scales that were made for another.
        last = self.best.iterate
        if unsolved() and np.isfinite(last.controls.values).all():
            check_bounded(job, [Candidate(last.p, last.controls)])
            with suppress(EquationError):
                yield (
                    "a fresh start from the last policy",
                    stretched(job, last.p, last.controls),
                    Tactic(True, 2.0, logs),
                )
        if unsolved():
            for index in screen.order[[len(screen.order) // 3, len(screen.order) * 2 // 3]]:
                yield "another start", screen.trial(index), Tactic(True, 3.0, logs)
            yield "a much finer mesh", start, Tactic(True, 8.0, plain)

    def widen(self, count: int) -> None:
        """Descend to the end from so many more starts: the screen's other valleys, and then other policies."""
        self.outcomes = [outcome.advanced(lambda _: True) for outcome in self.outcomes]
        screen = self.screen.more(4 * count)
        for index in screen.order[::4][:count]:
            self.job.say("next start")
            with suppress(EquationError):
                for tactic in (self._usual, Tactic(True, 2.0, self._usual.logs)):
                    self.outcomes.append(
                        self._challenged(finish_best(descents(self.job, screen.trial(index), self.sizes, tactic))[0])
                    )
                    if self.outcomes[-1].status == "optimal":
                        break
