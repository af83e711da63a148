"""Mesh refinement. Each pass takes these steps:

1. Solve the program on the present mesh.
2. Judge its policy: replay it with an independent integrator, and estimate what a better one could save.
3. Keep the best answer so far.
4. Stop if that is verified, or if finer meshes bring no progress.
5. Otherwise find where the error is, and make the mesh finer there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._errors import EquationError
from ..._interrupts import OutOfTime
from ...sensitivity._factors import SingularEquations
from ...simulation._piecewise import Piecewise
from ...verification._replay import Policy, replay
from ...verification._settings import REPLAYING
from ...verification._verdict import Verdict, judge_replay
from .._job import Job, Sizes
from .._remedies import Remedy
from .._settings import DESCENDING, REFINING, SOLVING
from ..programs._layout import Guess, Iterate, Layout
from ..programs._program import Form, solve
from ..programs._trajectories import MeshOutgrown
from ._curves import polished_controls, published_controls
from ._forms import FormChoice, is_cautious
from ._outcome import Outcome, cost_mismatch, has_diverged
from ._remesh import next_layout
from ._stopping import PassHistory, has_visible_error, is_hopeless, is_too_large


def refine(
    job: Job,
    layout: Layout,
    guess: Guess,
    sizes: Sizes,
    form: Form = Form.FULL,
    futile: Callable[[Outcome], bool] = lambda _: False,
    solved: Iterate | None = None,
) -> Outcome | None:
    """The best pass, verified or not. None if no pass gives a policy, or if the caller finds one `futile`.

    `form` is the preferred one. The program of the first pass may be `solved` already.
    """
    # Whether a verified policy is refined further while a figure of its controls would be visibly wrong.
    shape_matters = not job.options.rough and form is Form.FULL
    history = PassHistory()
    try:
        while not is_too_large(layout, sizes):
            previous = history.latest
            outcome, form = _solve_and_judge(job, layout, guess, sizes, form, previous, solved)
            solved = None
            if outcome is None:
                break
            if futile(outcome):
                return None

            history = history.after(outcome)
            if history.is_verified and not (shape_matters and has_visible_error(job, outcome)):
                break
            if history.is_exhausted or is_hopeless(outcome, previous):
                break

            sizes = sizes._replace(constraints=outcome.verdict.replay.constraint_scales)
            try:
                layout, guess = next_layout(job, outcome, previous, sizes)
            except SingularEquations:
                break
    except OutOfTime:
        if not history.is_verified:
            raise
    return history.best


def _solve_and_judge(
    job: Job,
    layout: Layout,
    guess: Guess,
    sizes: Sizes,
    preferred: Form,
    previous: Outcome | None,
    solved: Iterate | None,
) -> tuple[Outcome | None, Form]:
    """One pass, with its two remedies. Returns its outcome, if any, and the form to prefer from here on."""
    forms = FormChoice(job, layout, sizes)
    outcome = _attempt(job, layout, guess, sizes, forms.at_first(preferred), solved)
    if preferred is Form.SIMULATED:
        return outcome, preferred

    # If the program has diverged from the true equations, eliminate the states, and let the switches move less.
    may_retry = solved is None and not is_cautious(layout)
    if outcome is not None and may_retry and has_diverged(outcome, previous) and job.tries(Remedy.REDUCED):
        preferred = Form.REDUCED
        layout = replace(layout, max_arc_growth=REFINING.cautious_arc_growth)
        outcome = _attempt(job, layout, guess, sizes, forms.after_divergence(outcome.iterate))

    # If collocation has given no policy, take the states from the simulator. Keep to that if both forms have failed.
    if outcome is None and job.tries(Remedy.SIMULATOR):
        if preferred is Form.REDUCED:
            preferred = Form.SIMULATED
        outcome = _attempt(job, layout, guess, sizes, forms.after_failure())
    return outcome, preferred


def _attempt(
    job: Job, layout: Layout, guess: Guess, sizes: Sizes, form: Form, solved: Iterate | None = None
) -> Outcome | None:
    """One program and its verdict. None if it leads to no policy that can be replayed, or has outgrown its mesh."""
    try:
        iterate = solved or solve(job, layout, guess, sizes, form, SOLVING.max_iterations)
        controls = published_controls(iterate, job.standard(sizes))
        outcome = Outcome(iterate, judged(job, iterate, controls, sizes), sizes)
        if form is Form.REDUCED and not iterate.converged and outcome.mismatch > DESCENDING.max_mismatch:
            return None
        return _polished(job, outcome)
    except (SingularEquations, EquationError, MeshOutgrown):
        return None


def judged(job: Job, iterate: Iterate, controls: Piecewise, sizes: Sizes) -> Verdict:
    """The verdict on `controls`, with the iterate's free values and multipliers. The job logs and archives it."""
    replayed = replay(job.definition, Policy(iterate.course.p, controls), job.standard(sizes))
    if cost_mismatch(iterate, replayed) > max(REFINING.max_judged_mismatch, job.options.tol):
        # The mesh is so coarse that a quadratic model of the cost would say nothing.
        verdict = Verdict(replayed, error=np.inf)
    else:
        verdict = judge_replay(replayed, iterate.multipliers)

    violation = f"breach {replayed.violation:.1e} of that allowed"
    job.say(f"  replay: cost {verdict.cost:.10g}, error {verdict.error:.1e}, {violation}")
    job.show(verdict.cost, verdict.error)
    _, loosest_breach = REPLAYING.breach_range
    nearly_feasible = all(breach.relative <= loosest_breach for breach in replayed.breaches)
    job.archive.offer(replayed.cost, replayed.policy, replayed.run, feasible=replayed.feasible, nearly=nearly_feasible)
    return verdict


def _polished(job: Job, outcome: Outcome) -> Outcome:
    """`outcome`, with the minimiser of H for its policy, if the two visibly differ and that is clearly the better."""
    if job.options.rough:
        return outcome
    controls = polished_controls(outcome.verdict)
    if controls is None:
        return outcome
    verdict = judged(job, outcome.iterate, controls, outcome.sizes)
    if verdict.optimal or verdict.error < outcome.verdict.error / 2:
        return replace(outcome, verdict=verdict)
    return outcome
