"""Refinement: solve, ask for a verdict, and make the mesh finer where the error is, until the answer is verified.

It keeps the best answer so far. It ends when a finer mesh no longer brings progress, or would be too large.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from ..._errors import EquationError
from ...sensitivity._factors import SingularEquations
from ...simulation._piecewise import Piecewise
from ...simulation.single._integrate import OutOfTime
from ...verification._replay import Policy, Replay, gross_cost, replay
from ...verification._settings import REPLAYING
from ...verification._verdict import Verdict, judge_replay
from .._job import Job, Sizes
from .._remedies import Remedy
from .._settings import DESCENDING, REFINING, SOLVING
from ..programs._layout import Guess, Iterate, Layout
from ..programs._program import Form, is_narrow, reduced_work, solve
from ..programs._trajectories import MeshOutgrown
from ._curves import polished, published
from ._remesh import next_layout, unsettled


@dataclass(frozen=True, eq=False)
class Outcome:
    """An iterate, and the verdict on the policy that was made of it."""

    iterate: Iterate
    verdict: Verdict
    sizes: Sizes

    @property
    def shortfall(self) -> float:
        """By what factor it misses what is asked."""
        replay = self.verdict.replay
        if self.verdict.evidence is None:
            return max(_mismatch(self.iterate, replay) / replay.standard.tol, replay.violation)
        return self.verdict.shortfall

    @property
    def rank(self) -> tuple[int, float]:
        """Less is better: a policy that keeps the constraints by its cost, and any other by its shortfall.

        A strict constraint is the cap on a peak. To pass it breaks nothing, and only adds to the cost.
        """
        replay = self.verdict.replay
        strict = np.array([breach.name in replay.standard.strict for breach in replay.breaches], dtype=bool)
        broken = replay.violations > 1
        if replay.abrupt or (broken & ~strict).any():
            return 1, self.shortfall
        excess = np.array([breach.excess for breach in replay.breaches])
        return 0, replay.cost + float(self.iterate.multipliers.prices[broken] @ excess[broken])


def _mismatch(iterate: Iterate, replay: Replay) -> float:
    """The share by which the program's cost is not that of its policy."""
    return abs(iterate.cost - replay.cost) / max(gross_cost(replay.cost, replay.run), replay.scale)


def judged(job: Job, iterate: Iterate, controls: Piecewise, sizes: Sizes) -> Verdict:
    """A policy whose mesh is far too coarse is only replayed. A model of its cost would say nothing."""
    replayed = replay(job.definition, Policy(iterate.course.p, controls), job.standard(sizes))
    coarse = _mismatch(iterate, replayed) > max(REFINING.coarse, job.options.tol)
    verdict = Verdict(replayed, np.inf) if coarse else judge_replay(replayed, iterate.multipliers)
    breach = f"breach {replayed.violation:.1e} of that allowed"
    job.say(f"  replay: cost {verdict.cost:.10g}, error {verdict.error:.1e}, {breach}")
    job.show(verdict.cost, verdict.error)
    nearly = all(breach.relative <= REPLAYING.breach_range[1] for breach in replayed.breaches)
    job.archive.offer(replayed.cost, replayed.policy, replayed.run, replayed.feasible, nearly)
    return verdict


def _astray(outcome: Outcome, last: Outcome | None) -> bool:
    """Whether the optimiser has exploited its mesh, or left the dynamics behind altogether."""
    if outcome.verdict.optimal:
        return False
    replay = outcome.verdict.replay
    mismatch = _mismatch(outcome.iterate, replay)
    if any(breach.relative > (1 if outcome.iterate.converged else REFINING.coarse) for breach in replay.breaches):
        return True
    if last is not None and last.verdict.evidence is not None and outcome.shortfall > last.shortfall:
        return mismatch > max(last.verdict.error, REFINING.ambition * replay.standard.tol)
    return not mismatch <= (REFINING.astray if outcome.iterate.converged else DESCENDING.trusted)


def _polished(job: Job, iterate: Iterate, verdict: Verdict, sizes: Sizes) -> Verdict:
    """The verdict on the minimiser of H, if the policy is visibly off that and it is the better."""
    if job.options.rough or (controls := polished(verdict)) is None:
        return verdict
    again = judged(job, iterate, controls, sizes)
    return again if again.optimal or again.error < verdict.error / 2 else verdict


def _pass(
    job: Job, layout: Layout, guess: Guess, sizes: Sizes, form: Form, solved: Iterate | None = None
) -> Outcome | None:
    """One program and its verdict. None if it leads to no policy that can be replayed, or has outgrown its mesh."""
    if form is not Form.REPLAYED and is_narrow(job, layout, sizes):
        form = Form.REDUCED
    elif reduced_work(job, layout, sizes) > SOLVING.largest_reduced:
        form = Form.FULL
    try:
        iterate = solved or solve(job, layout, guess, sizes, form, SOLVING.iterations)
        verdict = judged(job, iterate, published(iterate, job.standard(sizes)), sizes)
        if form is Form.REDUCED and not iterate.converged and _mismatch(iterate, verdict.replay) > DESCENDING.trusted:
            return None
        return Outcome(iterate, _polished(job, iterate, verdict, sizes), sizes)
    except (SingularEquations, EquationError, MeshOutgrown):
        return None


def _next_gain(outcome: Outcome, last: Outcome | None) -> float:
    """Where a pass has gained little, the error lies in a few places, and cutting many intervals would be waste."""
    gained = np.inf if last is None else last.shortfall / outcome.shortfall
    return float(np.clip(REFINING.ambition * gained, REFINING.ambition**2, REFINING.pass_gain))


def _passes(
    job: Job, layout: Layout, guess: Guess, sizes: Sizes, form: Form, solved: Iterate | None
) -> Iterator[Outcome]:
    """One on each mesh, for as long as there is something to go on."""
    last: Outcome | None = None
    width = len(sizes.states) + len(sizes.controls)
    while layout.mesh.times.size * width <= REFINING.most_unknowns:
        bold = layout.stretch > REFINING.cautious_stretch
        dear = reduced_work(job, layout, sizes) > SOLVING.cheap_reduced
        outcome = _pass(
            job, layout, guess, sizes, Form.FULL if bold and dear and form is Form.REDUCED else form, solved
        )
        may_stray = bold and form is not Form.REPLAYED and solved is None
        solved = None
        if outcome is not None and may_stray and _astray(outcome, last) and job.tries(Remedy.REDUCED):
            layout = replace(layout, stretch=REFINING.cautious_stretch)
            form = Form.REDUCED
            # A full program that has converged keeps the same equations as the reduced one would.
            outcome = _pass(job, layout, guess, sizes, Form.FULL if dear and outcome.iterate.converged else form)
        if outcome is None and form is not Form.REPLAYED and job.tries(Remedy.SIMULATOR):
            form = Form.REPLAYED if form is Form.REDUCED else form
            outcome = _pass(job, layout, guess, sizes, Form.REPLAYED)
        if outcome is None:
            return
        yield outcome

        far_worse = last is not None and outcome.shortfall > REFINING.pass_gain * last.shortfall
        broken, _ = outcome.rank
        # On a mesh that is too coarse, a control that is only misplaced seems to gain by switching. So look twice.
        priced = _mismatch(outcome.iterate, outcome.verdict.replay) <= job.options.tol
        confirmed = priced or (last is not None and last.verdict.chatters)
        endless = outcome.verdict.chatters and confirmed and not broken
        if (far_worse and _astray(outcome, last)) or endless:
            return
        sizes = sizes._replace(constraints=outcome.verdict.replay.constraint_scales)
        stalled = last is not None and outcome.shortfall > REFINING.progress * last.shortfall
        gain = _next_gain(outcome, last)
        try:
            layout, guess = next_layout(job, outcome.iterate, outcome.verdict, sizes, gain, stalled)
        except SingularEquations:
            return
        last = outcome


def _is_ragged(job: Job, outcome: Outcome) -> bool:
    """Whether a figure of it would be visibly wrong, however little the cost feels that."""
    return unsettled(job.definition, outcome.iterate) or polished(outcome.verdict) is not None


def _has_left(outcome: Outcome, best: Outcome) -> bool:
    """Whether it is cheaper than the verdict on `best` thought possible. It is then in another valley."""
    verdict = best.verdict
    both_feasible = verdict.replay.feasible and outcome.verdict.replay.feasible
    return both_feasible and verdict.cost - outcome.verdict.cost > verdict.error * verdict.replay.scale


def refine(
    job: Job,
    layout: Layout,
    guess: Guess,
    sizes: Sizes,
    form: Form = Form.FULL,
    futile: Callable[[Outcome], bool] = lambda _: False,
    solved: Iterate | None = None,
) -> Outcome | None:
    """None if there is no answer, or if a pass proves `futile`."""
    best: Outcome | None = None
    least = np.inf
    stalls = 0
    try:
        for outcome in islice(_passes(job, layout, guess, sizes, form, solved), REFINING.passes):
            if futile(outcome):
                return None
            if best is not None and _has_left(outcome, best):
                least = np.inf
            stalls = 0 if outcome.shortfall < REFINING.progress * least and least > 1 else stalls + 1
            least = min(least, outcome.shortfall)
            if best is None or outcome.verdict.optimal or (not best.verdict.optimal and outcome.rank < best.rank):
                best = outcome
            shape_matters = not job.options.rough and form is Form.FULL
            if best.verdict.optimal and not (shape_matters and _is_ragged(job, outcome)):
                break
            if stalls == REFINING.stalls:
                break
    except OutOfTime:
        if best is None or not best.verdict.optimal:
            raise
    return best
