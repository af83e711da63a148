"""The search for the best optimum: a descent from each start, and the refinement of those that could win."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._errors import EquationError
from ...simulation.single._integrate import OutOfTime
from ...verification._replay import replay
from ...verification._verdict import Verdict, against
from .._job import Job
from .._remedies import Remedy
from .._settings import DESCENDING
from ..programs._program import Form
from ..refinement._refine import Outcome, judged, refine
from ._diagnosis import check_bounded, failure
from ._settings import SEARCHING
from .descent._descent import Sketch
from .descent._first_pass import first_pass
from .descent._windows import windows
from .multistart._multistart import Explorer, same_valley
from .screening._candidates import ROUGH, Trial, stretched
from .screening._screen import Screen
from .screening._starts import valleys


class Found(NamedTuple):
    """`optima` are the costs of the distinct ones that were met, the best first. `sketched` is the lowest descent's."""

    best: Outcome
    optima: list[float]
    sketched: float = math.nan


def _merit(outcome: Outcome) -> tuple[int, float]:
    """Less is better. An answer that is not verified must be clearly the cheaper."""
    verdict = outcome.verdict
    broken, value = outcome.rank
    return broken, value if verdict.optimal or broken else value + DESCENDING.trusted * verdict.replay.scale


def _bar(outcome: Outcome) -> float:
    """A policy that costs less than this refutes `outcome`."""
    verdict = outcome.verdict
    return verdict.cost - max(verdict.replay.standard.tol, verdict.error) * verdict.replay.scale


class Search:
    """`outcomes` has what became of each sketch that was refined.

    `feasible_start` is the search for any policy that keeps the constraints, if one is allowed.
    """

    def __init__(
        self,
        job: Job,
        screen: Screen,
        given: Trial | None = None,
        feasible_start: Callable[[Job, Screen], Trial | None] | None = None,
    ) -> None:
        self._job = job
        self._screen = screen
        self._given = given
        self._feasible_start = feasible_start
        self._sizes = screen.units(given)
        self.explorer = Explorer(job, screen, self._sizes)
        self.outcomes: dict[Sketch, Outcome | None] = {}

    def run(self) -> Found:
        explorer = self.explorer
        sketched = math.nan
        try:
            self.explore()
            if not any(sketch.iterate.converged for sketch in explorer.sketches):
                self._check_bounded()
            if explorer.least == math.inf:
                self._seek_feasibility()
            if not self._given and explorer.worth_hopping and self._job.tries(Remedy.HOPS):
                explorer.wander(SEARCHING.repeats)
                explorer.rearrange()
            sketched = self._sketched()
            if self._job.options.cutoff < sketched < math.inf:
                return Found(self._unrefined(), [], sketched)
            self.finish()
            self._recover()
        except OutOfTime:
            if not self._is_settled():
                raise
        if (best := self.best) is None:
            status = explorer.sketches[-1].iterate.status if explorer.sketches else "no trajectory"
            raise failure(self._job, self._screen, status)
        return Found(best, self._optima(best), sketched)

    def _sketched(self) -> float:
        """The cost of the lowest descent: by its program or by its simulation, whichever is the less."""
        sketches = [sketch for sketch in self.explorer.sketches if sketch.cost < math.inf]
        return min((min(sketch.cost, sketch.trial.cost) for sketch in sketches), default=math.inf)

    def _unrefined(self) -> Outcome:
        """The lowest descent, with no verdict on it."""
        sketch = min(self.explorer.sketches, key=lambda sketch: sketch.cost)
        replayed = replay(self._job.definition, sketch.trial.policy, self._job.standard(self._sizes))
        return Outcome(sketch.iterate, Verdict(replayed, math.inf), self._sizes)

    @property
    def best(self) -> Outcome | None:
        return min(filter(None, self.outcomes.values()), key=_merit, default=None)

    def _is_settled(self) -> bool:
        """Whether there is a verified optimum that no policy so far beats."""
        best = self.best
        return best is not None and best.verdict.optimal and not self._job.archive.cheapest(1, below=_bar(best))

    def explore(self, enough: float = -math.inf) -> None:
        """Descend from the first starts, and from those that the user asks for. A cost may be low `enough`."""
        explorer = self.explorer
        descender = explorer.descender
        firsts = [self._given] if self._given else valleys(self._job, self._screen)
        for count, start in enumerate(firsts):
            # Two starts are owed whatever the effort. If each step is a simulation, one that succeeds is enough.
            owed = count < (1 if descender.form is Form.REPLAYED and explorer.least < math.inf else 2)
            if explorer.least <= enough or (not owed and descender.effort > SEARCHING.first_effort):
                break
            explorer.descend(start)
            if explorer.least == math.inf and explorer.sketches and explorer.sketches[-1].trial.violation > ROUGH:
                self._seek_feasibility()
        if not self._given:
            explorer.across_limits()
            explorer.across_chords()
        explorer.descend_further(self._job.options.starts - 1)

    def _is_futile(self, outcome: Outcome) -> bool:
        """Whether a refinement cannot win, or has come to an optimum that is known and does not refute it."""
        known = [other for other in self.outcomes.values() if other is not None and other.verdict.optimal]
        if not known:
            return False
        verdict = outcome.verdict
        bar = min(map(_bar, known))
        if any(same_valley(outcome.iterate, other.iterate) for other in known):
            return not (verdict.replay.feasible and verdict.cost < bar)
        hope = verdict.cost - SEARCHING.hopeless * verdict.error * verdict.replay.scale
        return self._job.options.starts == 1 and not verdict.optimal and hope > bar

    def _refine(self, sketch: Sketch) -> None:
        job = self._job
        trial = sketch.trial
        sizes = self._sizes._replace(constraints=np.array([breach.scale for breach in trial.breaches]))
        start = first_pass(job, sketch, sizes)
        form = self.explorer.descender.refining_form(start.layout)
        self.outcomes[sketch] = refine(job, start.layout, start.guess, sizes, form, self._is_futile, start.solved)

    def _could_win(self, sketch: Sketch, best: Outcome) -> bool:
        """Rough costs cannot separate close rivals. What refinement did for the best says how close that is."""
        if self._job.options.starts > 1 or not best.verdict.replay.feasible:
            return True
        own = next(own for own, outcome in self.outcomes.items() if outcome is best)
        return sketch.cost - SEARCHING.doubt * abs(own.cost - best.verdict.cost) < best.verdict.cost

    def finish(self, rivals: bool = True) -> None:
        """Refine the lowest valley, and with `rivals` each that could be the best."""
        for sketch in self.explorer.valleys(self.outcomes):
            best = self.best
            if sketch not in self.outcomes and (best is None or (rivals and self._could_win(sketch, best))):
                self._refine(sketch)

    def tighten(self, tol: float) -> None:
        """Refine the best sketch again, for another tolerance."""
        self._job = replace(self._job, options=replace(self._job.options, tol=tol))
        self.outcomes.clear()
        self.finish(rivals=False)

    def _challenge(self) -> None:
        """No answer stands that a policy met on the way beats. When one falls, the next best must face them too."""
        answered = [(sketch, outcome) for sketch, outcome in self.outcomes.items() if outcome is not None]
        for sketch, outcome in sorted(answered, key=lambda pair: _merit(pair[1])):
            if outcome is self.best:
                rivals = [entry.policy for entry in self._job.archive.cheapest(2, below=_bar(outcome))]
                self.outcomes[sketch] = replace(outcome, verdict=against(outcome.verdict, rivals))

    def _check_bounded(self) -> None:
        first = [sketch.trial.policy for sketch in self.explorer.sketches[:1]]
        check_bounded(self._job, [*first, self._screen.best.policy])

    def _seek_feasibility(self) -> None:
        """Once, and only if no policy so far keeps the constraints."""
        job = self._job
        seek = self._feasible_start
        if seek is None or job.archive.feasible or not job.definition.constraints:
            return
        self._feasible_start = None
        self._check_bounded()
        if job.tries(Remedy.FEASIBILITY) and (start := seek(job, self._screen)) is not None:
            self.explorer.descend(start)

    def _go_on_with_the_unfinished(self) -> None:
        """A descent that runs out of iterations over a limit has no cost. But it may be in a far lower valley."""
        if (best := self.best) is None:
            return
        bar = best.verdict.cost - SEARCHING.rugged * best.verdict.replay.scale
        unfinished = [sketch for sketch in self.explorer.sketches if sketch.cost == math.inf]
        cheap = [sketch for sketch in unfinished if sketch.trial.cost < bar and sketch.trial.fault is None]
        nearest = min(cheap, key=lambda sketch: sketch.trial.violation, default=None)
        if nearest is not None and nearest.trial.violation < 1 and self._job.tries(Remedy.UNDERCUT):
            self._refine(nearest)

    def _follow_the_verdict(self) -> None:
        """Start again from a policy that beats the best answer. A descent cannot mend a stall below its own error."""
        if self.best is None:
            return
        verified = self.best.verdict.optimal
        self._challenge()
        verdict = self.best.verdict
        stalled = not verified and verdict.error <= DESCENDING.tol
        if verdict.optimal or verdict.chatters or stalled or verdict.better is None:
            return
        if not self._job.tries(Remedy.BETTER):
            return
        earlier = len(self.explorer.sketches)
        with suppress(EquationError):
            self.explorer.descend(stretched(self._job, *verdict.better), leading=True)
            sketch = min(self.explorer.sketches[earlier:], key=lambda sketch: sketch.cost, default=None)
            if sketch is not None and sketch.cost < math.inf:
                self._refine(sketch)
        self._challenge()

    def _keep_the_cheapest(self) -> None:
        """A sketch whose refinement has come to nothing is still a better answer than one that it refutes."""
        feasible = [sketch for sketch in self.explorer.sketches if sketch.trial.violation <= 0]
        sketch = min(feasible, key=lambda sketch: sketch.trial.cost, default=None)
        best = self.best
        if sketch is None or best is None or best.verdict.optimal or best.rank <= (0, sketch.trial.cost):
            return
        with suppress(EquationError):
            verdict = judged(self._job, sketch.iterate, sketch.trial.policy.controls, best.sizes)
            if _merit(rough := Outcome(sketch.iterate, verdict, best.sizes)) < _merit(best):
                self.outcomes[sketch] = rough

    def _recover(self) -> None:
        sketches = self.explorer.sketches
        if self.best is None or not self.best.verdict.optimal:
            self._check_bounded()
            self._seek_feasibility()
            self.finish()
        self._go_on_with_the_unfinished()
        if self.best is None and sketches and not self._job.options.rough:
            self._refine(min(sketches, key=lambda sketch: (max(sketch.trial.violation, ROUGH), sketch.trial.cost)))
        self._follow_the_verdict()
        self._keep_the_cheapest()

    def _optima(self, best: Outcome) -> list[float]:
        """A valley that was left rough has only the digits that are known. That each window has one is no news."""
        if not best.verdict.optimal:
            return []
        others = []
        for sketch in self.explorer.valleys(self.outcomes):
            outcome = self.outcomes.get(sketch)
            if outcome is not None and outcome.verdict.optimal:
                others.append((outcome.verdict.cost, 10 * self._job.options.tol))
            elif sketch not in self.outcomes and len(windows(self._job.definition)) == 1:
                others.append((float(f"{sketch.cost:.4g}"), DESCENDING.trusted))
        costs = [best.verdict.cost]
        for cost, error in sorted(others):
            if cost - costs[-1] > error * abs(cost):
                costs.append(cost)
        return costs
