"""A descent: solve, estimate, ask for a verdict and refine, until the answer is verified."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from ..._errors import EquationError
from ...modeling._structure import structure
from ...simulation._audit import audit
from .._ipopt import SOLVED, TIRED
from .._job import Job
from .._outcome import Outcome, shortfall
from .._pass import Setting, solve_on
from ..collocation._mesh import MAX_UNKNOWNS, Iterate, Mesh, with_all_states
from ..search._diagnose import check_policy
from ._appraisal import Appraisal

MAX_PASSES = 25
_MOST_WITH_TRAVEL = 100  # passes, with those that only carry switches on
_PROGRESS = 0.7  # of the best verdict's shortfall: a new one above this has stalled
_MOST_STALLS = 4  # verdicts in a row that are no better than the best
_CRAWLING = 50  # iterations: a first pass under a cap that takes longer is best begun again
_EARLY = 6  # passes, in which the verdict may get worse while the mesh finds the arcs
_MOST_POLISHES = 3  # passes after the cost is verified, for the curves alone
_FIRST_ERROR = 3e-4  # about the least that a first mesh leaves where controls switch or a cap binds
_SURPRISE = 3  # times the error of the last pass: a fall in the cost that no mesh explains
_PASS_GAINS = 30  # about the most by which a pass lowers it there
_NEGATIVE = 1e-3  # of a compartment's peak: further below zero than this is no rounding


def _negative(job: Job, iterate: Iterate, setting: Setting) -> bool:
    """Whether the program has used negative people, which collocation allows and the equations do not."""
    ends = iterate.states.values[:, -1]
    below = ends.min(axis=0) < -_NEGATIVE * ends.max(axis=0) - 1e-7 * setting.sizes.states
    return bool((below & job.definition.nonnegative[structure(job.definition).needed]).any())


def _solved_on(job: Job, mesh: Mesh, guess: Iterate, setting: Setting) -> tuple[str, Iterate]:
    """One pass, repeated in a plainer way if it fails."""
    form = structure(job.definition)
    capped = (~job.dormant[form.kinds["path"]] & ~form.path_controls.any(axis=1)).any()
    hasty = guess.multipliers is None and setting.patience is None and not setting.careful
    status, iterate = solve_on(job, mesh, guess, replace(setting, patience=_CRAWLING) if hasty and capped else setting)
    if hasty and status != SOLVED and (capped or (status == TIRED and not mesh.stepwise.any())):
        status, iterate = solve_on(job, mesh, guess, replace(setting, steady=True))
    if status != SOLVED and mesh.switches:
        # Moving nodes make the program far from convex. Hold them where they have got to.
        guess = iterate if math.isfinite(iterate.cost) and status == TIRED else guess
        mesh = replace(iterate.mesh if guess is iterate else mesh, switches=(), identity=object())
        status, iterate = solve_on(job, mesh, guess, setting)
        iterate = replace(iterate, multipliers=iterate.multipliers and replace(iterate.multipliers, cramped=True))
    if status != SOLVED and guess.multipliers is not None:
        status, iterate = solve_on(job, mesh, replace(guess, multipliers=None), setting)
    if status == SOLVED and not setting.careful and _negative(job, iterate, setting):
        check_policy(job, iterate)
        status = "negative compartments"
    return status, iterate


def _wake(job: Job, iterate: Iterate, drift: float) -> bool:
    """Put into the program any dormant constraint that it breaks by more than its own error explains."""
    if not job.dormant.any():
        return False
    breaches = audit(job.definition, iterate.p, with_all_states(job.definition, iterate.states), iterate.controls)
    broken = job.dormant & [not breach.relative <= max(job.feasibility, 10 * drift) for breach in breaches]
    job.dormant = job.dormant & ~broken
    return bool(broken.any())


class _Record:
    """The best outcome of a descent so far, and whether to stop."""

    def __init__(self, job: Job) -> None:
        self._job, self._stalls, self.polishes = job, 0, 0
        self.best: Outcome | None = None

    def closes(self, outcome: Outcome, polished: bool) -> bool:
        share = 0.0 if self.best is None else shortfall(self._job, outcome) / shortfall(self._job, self.best)
        self._stalls = self._stalls + 1 if share > _PROGRESS else 0
        if self.best is None or outcome.status == "optimal" or (self.best.status != "optimal" and not share >= 1):
            self.best = outcome
        self.polishes += self.best.status == "optimal"
        return self._stalls == _MOST_STALLS or self.polishes > _MOST_POLISHES or polished


def _travelled(job: Job, guess: Iterate, iterate: Iterate, setting: Setting, scale: float) -> float:
    """The share by which the cost fell, if that is more than the mesh explains and the switches have further to go.

    They may be in a valley too narrow for the verdict's experiments to follow, and a fine mesh would slow them down.
    """
    fall, known = (guess.cost - iterate.cost) / scale, iterate.multipliers
    return fall if known and known.cramped and fall > _SURPRISE * max(_PASS_GAINS * setting.expected, job.tol) else 0.0


def _passes(job: Job, guess: Iterate, setting: Setting) -> Iterator[Outcome]:
    """A rough outcome after each pass, and then the last."""
    mesh, record, hope, index = guess.mesh, _Record(job), math.inf, 0
    if guess.multipliers is None and (setting.patience is not None or not job.definition.held.all()):
        setting = replace(setting, expected=_FIRST_ERROR)
    for left in reversed(range(_MOST_WITH_TRAVEL)):
        status, iterate = _solved_on(job, mesh, guess, setting)
        if status != SOLVED:
            if _wake(job, iterate, 1e-3):
                continue
            break
        appraisal = Appraisal(job, iterate, setting.sizes)
        if _wake(job, iterate, float(appraisal.found.drift.sum())) and left:
            continue
        if not index:
            yield Outcome("rough", iterate, appraisal.rough_error)
        large = 4 * iterate.states.values[0, 0].size * len(mesh.times) > MAX_UNKNOWNS
        last, fall = (
            large or not left or index == MAX_PASSES - 1,
            _travelled(job, guess, iterate, setting, appraisal.scale),
        )
        try:
            verdict = None if fall and not last else appraisal.ask(last, patient=index < _MOST_POLISHES)
        except EquationError:
            status = "a policy that cannot be replayed"
            break
        hope = appraisal.hope
        if verdict is not None and (appraisal.promising or verdict.optimal or last or index >= _EARLY):
            verdict = replace(verdict, optimal=False, error=max(verdict.error, fall)) if fall else verdict
            if record.closes(Outcome.of(iterate, verdict), last or (verdict.optimal and appraisal.polished)):
                break
        if index and not record.polishes:
            yield Outcome("rough", iterate, appraisal.rough_error + fall)
        # After a hard start the switches may have far to go, so they are first set free on a mesh that is still coarse.
        sketchy = setting.careful and not index and not mesh.switches and mesh.stepwise.any()
        mesh, guess = appraisal.next_mesh(
            max(job.tol, fall / _PASS_GAINS, sketchy * min(appraisal.error, _FIRST_ERROR))
        )
        setting, index = replace(setting, expected=min(appraisal.error, 0.3) / _PASS_GAINS), index + (not fall)
    yield record.best or Outcome(status, iterate, hope=hope)


def descend(job: Job, guess: Iterate, setting: Setting, until: float = -math.inf) -> Outcome:
    """Refine from `guess` until the verdict accepts the answer, or its estimated error is below `until`."""
    passes = _passes(job, guess, setting)
    return replace(next(passes), rest=passes).advanced(lambda outcome: outcome.error >= until)
