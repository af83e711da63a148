"""The direct method from end to end: starts, recovery, and the verdict."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from .._errors import EquationError, InfeasibleError, SolveError
from ..modeling._definition import Definition
from ..results._solution import Solution
from ..results._trajectory import Trajectory
from ..simulation._faults import check_sign
from ..simulation._integrate import OutOfTime
from . import _report
from ._job import Job
from ._pass import Setting
from .collocation._kernels import kernels
from .collocation._logarithms import Logarithms
from .collocation._scaling import Sizes
from .refinement._adapt import Outcome, descend, finish_best, merit
from .refinement._first_mesh import first_iterate
from .search import _diagnose, _trials
from .search._corners import around_corners, corners
from .search._horizon import Tactic, search, windows
from .search._trials import Trial


def _from_nothing(job: Job, diagnose: bool = True) -> tuple[Outcome, Sizes]:
    trials = _trials.constant_trials(job)
    sizes = _trials.sizes(job, trials)
    return _persist(job, trials, sizes, diagnose=diagnose), sizes


def _least_violation(job: Job, trials: list[Trial], loosened: list[str]) -> tuple[Trial, list[str]] | None:
    """The policy that least breaks the `loosened` constraints, and those that bind it, the tightest first."""
    best = min(trials, key=lambda trial: trial.rank)
    scales = {breach.name: breach.scale for breach in best.breaches}
    elastic = _diagnose.elastic(job.definition, scales, loosened)
    for tol in (1e-3, 2e-5):  # only a small violation needs more than three digits
        with job.for_another(elastic, tol) as inner:
            inner.feasibility = tol
            outcome, _ = _from_nothing(inner, diagnose=False)
        if not 1 + 1e-6 < outcome.cost < 1.1:
            break
    known = outcome.iterate.multipliers
    if outcome.replay is None or known is None or outcome.error > 0.1:
        return None
    weights = dict.fromkeys(loosened, 0.0)
    for key, multiplier in zip(inner.definition.constraints, known.others, strict=True):
        name = key.rpartition("\n")[0]
        if name in weights:
            weights[name] += multiplier * scales[name]
    p = np.delete(outcome.iterate.p, len(job.definition.parameters))
    certain = outcome.cost * (1 - 3 * outcome.error) > 1 + 2e-5
    binding = sorted((name for name in weights if certain and weights[name] > 1e-3), key=lambda name: -weights[name])
    return _trials.simulate(job, p, outcome.replay.controls, 1e-8), binding


def _feasible_start(job: Job, trials: list[Trial]) -> Trial | None:
    """A policy that keeps the constraints; or the proof, as far as a local method can give it, that none does."""
    job.recover("a search for any feasible policy")
    names = list(job.definition.constraints)
    found = _least_violation(job, trials, names)
    if found is None:
        return None
    trial, binding = found
    if trial.violation <= 1e-4 or not binding:
        return trial
    alone = len(names) == 1
    for name in binding[:3] if len(binding) > 1 else ():
        single = _least_violation(job, trials, [name])
        if single is not None and single[1]:
            trial, binding, alone = single[0], [name], True
            break
    breaches = [breach for breach in trial.breaches if breach.name in binding]
    error = InfeasibleError(_diagnose.infeasible(job.definition, breaches, alone))
    job.latest = first_iterate(job, trial)
    raise error


def _rivals(job: Job, trials: list[Trial]) -> list[Trial]:
    """The best trial, and any that may lie in another valley: mitigating and suppressing can both be optimal."""
    best = min(trials, key=lambda trial: trial.rank)
    costs = [np.inf, *(trial.cost for trial in trials), np.inf]
    dips = [trial for i, trial in enumerate(trials) if costs[i] > trial.cost < costs[i + 2] and trial.fault is None]
    k = kernels(job.definition)
    caps = k.kinds["path"][~k.path_controls.any(axis=1)]
    capped = any(trial.breaches[i].relative > 1e-3 for trial in trials for i in caps)
    if capped:
        dips = trials if len(k.active) <= 12 else trials[:1]  # a large model cannot afford them all
    elif best.violation > 1e-3 or any(trial.violation > 1e-3 for trial in dips):
        return [best]
    return list(dict.fromkeys([best, *dips]))


def _tactics(job: Job, trials: list[Trial]) -> tuple[Tactic, Tactic]:
    """With logarithms and without, the more promising first."""
    logs, grows = _trials.logarithms(job, trials)
    plain = Logarithms(absent=_trials.absent(job, trials))
    with_logs, without = Tactic(logs=logs._replace(absent=plain.absent)), Tactic(logs=plain)
    return (with_logs, without) if grows else (without, with_logs)


def _persist(job: Job, trials: list[Trial], sizes: Sizes, first: Trial | None = None, diagnose: bool = True) -> Outcome:
    """Descend from the best trial, and if that fails, try what an expert would."""
    ranked = sorted(trials, key=lambda trial: trial.rank)
    start = first or ranked[0]
    starts = [start] if first or not diagnose else _rivals(job, trials)
    usual, other_form = _tactics(job, trials)
    logs = usual.logs if usual.logs.states else other_form.logs
    origins = [(outcome, trial) for trial in starts for outcome in search(job, trial, sizes, usual)]
    finished = finish_best([outcome for outcome, _ in origins])
    outcomes = finished[:1]
    if outcomes[0].solved:
        start = min(origins, key=lambda origin: origin[0].cost if origin[0].solved else np.inf)[1]
    hope = min(outcome.hope for outcome in finished)

    def settled() -> bool:
        best = min(outcomes, key=merit)
        return best.status == "optimal" and best.cost <= hope + 1e-2 * abs(best.cost)

    if not settled() and corners(job.definition):
        found = around_corners(job, trials, starts, partial(_from_nothing, diagnose=diagnose))
        if found:
            return min([*found, *outcomes], key=merit)

    def remedies() -> Iterator[tuple[str, Trial, Tactic]]:
        if logs.states:
            yield "logarithms" if other_form.logs.states else "no logarithms", start, other_form
        if diagnose and ranked[0].violation > 1e-3 and not any(outcome.solved for outcome in outcomes):
            feasible = _feasible_start(job, trials)
            if feasible is not None:
                yield "a feasible start", feasible, Tactic(True, 3.0)
        yield "state bounds and a finer mesh", start, Tactic(True, 2.0)
        # A failed attempt has often found the right policy, on a mesh and scales that were made for another.
        last = outcomes[-1].iterate
        if not any(outcome.solved for outcome in outcomes) and np.isfinite(last.controls.values).all():
            with suppress(EquationError):
                trial = _trials.stretched(job, last.p, last.controls)
                yield "a fresh start from the last policy", trial, Tactic(True, 2.0, logs)
        if not any(outcome.solved for outcome in outcomes):
            for other in [trial for trial in ranked if trial is not start][:2]:
                yield "another start", other, Tactic(True, 3.0, logs)
            yield "a much finer mesh", start, Tactic(True, 8.0)

    for how, trial, tactic in () if settled() else remedies():
        runaway = _diagnose.unbounded(job, outcomes[-1].iterate, trials)
        if runaway is not None:
            raise runaway
        job.recover(how)
        outcomes.append(finish_best(search(job, trial, sizes, tactic))[0])
        if settled():
            break
    return min(reversed(outcomes), key=merit)


def _resume(job: Job, guess: Trajectory) -> tuple[Outcome, Sizes] | None:
    """Continue from the mesh and multipliers of `guess`, if it solves this problem with other numbers."""
    definition, restart = job.definition, getattr(guess, "_restart", None)
    old = guess._definition
    if not isinstance(restart, _report.Restart) or old.compiled is not definition.compiled:
        return None
    spans, iterate = windows(job), restart.iterate
    fixed = [
        np.equal(*problem.control_bounds(iterate.p if problem is old else definition.p))
        for problem in (old, definition)
    ]
    same = list(old.free) == list(definition.free) and np.array_equal(*fixed) and len(spans) == 1
    if not same:
        return None
    end = float(np.clip(iterate.p[-1], *spans[0]))
    if not np.array_equal(old.schedule.edges(iterate.p[-1])[:-1], definition.schedule.edges(end)[:-1]):
        return None
    if iterate.mesh.logs.absent:  # they may be present now
        return None
    p = definition.p.copy()
    for index, name in enumerate(definition.slots):
        if name in definition.free:
            p[index] = np.clip(iterate.p[index], definition.free[name].lower, definition.free[name].upper)
    outcome = descend(job, iterate.at(p), Setting(restart.sizes, (spans[0, 0], spans[0, 1])))
    return (outcome, restart.sizes) if outcome.status == "optimal" else None


def _more_starts(job: Job, trials: list[Trial], sizes: Sizes, best_used: bool, count: int) -> Iterator[Outcome]:
    ranked, usual = sorted(trials, key=lambda trial: trial.rank), _tactics(job, trials)[0]
    for trial in itertools.islice(itertools.chain(ranked[best_used:], _trials.random_trials(job)), count):
        job.say("next start")
        outcome = finish_best(search(job, trial, sizes, usual))[0]
        if outcome.status != "optimal":
            outcome = finish_best(search(job, trial, sizes, Tactic(True, 2.0, usual.logs)))[0]
        yield outcome


def _optimise(job: Job, guess: Trajectory | None, starts: int) -> tuple[list[Outcome], Sizes]:
    """The outcome of each start, the best first."""
    resumed = None if guess is None else _resume(job, guess)
    if resumed is not None and starts == 1:
        return [resumed[0]], resumed[1]
    trials = _trials.constant_trials(job)
    _diagnose.check_start(job, trials[0])
    given = None
    if guess is not None and resumed is None:
        try:
            given = _trials.from_guess(job, guess)
        except EquationError:
            job.recover("a start of our own, since the guess cannot be simulated")
    sizes = _trials.sizes(job, trials if given is None else [*trials, given])
    outcomes = [resumed[0] if resumed else _persist(job, trials, sizes, given)]
    if starts > 1:
        outcomes += _more_starts(job, trials, sizes, guess is None, starts - 1)
    outcomes.sort(key=merit)
    if outcomes[0].replay is None:
        raise _diagnose.unbounded(job, outcomes[0].iterate, trials) or _diagnose.failure(
            job, outcomes[0].status, outcomes[0].iterate, trials
        )
    return outcomes, sizes


def _distinct(job: Job, outcomes: list[Outcome]) -> list[float]:
    costs: list[float] = []
    for outcome in outcomes:
        if outcome.status == "optimal" and (not costs or outcome.cost - costs[-1] > 10 * job.tol * abs(outcome.cost)):
            costs.append(outcome.cost)
    return costs


def solve_direct(
    definition: Definition, tol: float, guess: Trajectory | None, starts: int, time_limit: float | None, verbose: bool
) -> Solution:
    _diagnose.check_size(definition)
    job = Job(definition, tol, time_limit, verbose)
    try:
        outcomes, sizes = _optimise(job, guess, starts)
        best = outcomes[0]
        assert best.replay is not None
        check_sign(definition, best.iterate.p, best.replay.controls, best.replay.run.states)
    except OutOfTime:
        raise SolveError(
            f"The time limit of {time_limit:g} s ran out before a solution was verified. "
            "Raise `time_limit` or `tol`, or give the controls a `hold`. The error's .solution is the last iterate.",
            _report.last_iterate(job, definition, job.latest),
        ) from None
    except SolveError as error:
        error.solution = _report.last_iterate(job, definition, job.latest)
        raise
    return _report.solution(job, definition, best, sizes, optima=_distinct(job, outcomes))
