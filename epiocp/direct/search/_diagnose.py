"""Why a problem has no solution, in the user's own names and times."""

from __future__ import annotations

import numpy as np

from ..._errors import EquationError, ModelError, SolveError
from ...modeling._definition import Definition
from ...modeling._expression import symbols
from ...simulation._faults import labelled, point, undefined
from ...simulation._piecewise import sample_times
from ...verification._experiments import Candidate
from ...verification._impossible import runs_away
from .._job import Job
from .._outcome import Outcome
from ..collocation._mesh import MAX_UNKNOWNS, Iterate
from ._screen import Screen
from ._trials import Trial, simulate


def check_size(definition: Definition) -> None:
    """Refuse a problem whose coarsest mesh is already too large."""
    phases = len(definition.schedule.edges(definition.horizon[1])) - 1
    width = len(definition.states) + len(definition.controls)
    if 3 * phases * width > MAX_UNKNOWNS:
        raise ModelError(
            f"{width:,} states and controls over {phases:,} phases need {3 * phases * width:,} unknowns or more; "
            f"the limit is {MAX_UNKNOWNS:,}. Use fewer groups, or fewer impulses, hold periods or points in a series."
        )


def check_policy(job: Job, iterate: Iterate) -> None:
    """Raise if the negative people in an optimum come from the equations, and not from their collocation."""
    try:
        trial = simulate(job, iterate.p, iterate.controls, 1e-6)
    except EquationError:
        return
    lowest = trial.run.states.values.min(axis=(0, 1)) / (np.abs(trial.run.states.values).max(axis=(0, 1)) + 1e-300)
    guarded = {s.name for c in job.definition.constraints.values() if c.kind == "path" for s in symbols([c.excess])}
    names = np.array(job.definition.states)[(lowest < -1e-3) & job.definition.nonnegative]
    if trial.fault is not None and len(names) and guarded.isdisjoint(names):
        raise trial.fault


def _not_a_number(definition: Definition, trials: list[Trial]) -> str | None:
    parts = labelled(definition)
    for trial in trials:
        states = trial.run.states
        times, u = sample_times(states.edges), trial.controls.on(states.edges)
        first, *later = (
            undefined(parts, point(definition, trial.p, times[k, i], states.values[k, i], u[k, i]), slopes=True)
            for k, i in ((0, 0), (0, 6), (len(times) // 2, 6), (-1, -1))
        )
        # A trouble at the very start alone is harmless: no node lies there.
        if any(later):
            return first or next(filter(None, later))
    return None


def check_bounded(job: Job, candidates: list[Candidate]) -> None:
    for candidate in candidates:
        finite = np.isfinite(candidate.controls.values).all() and np.isfinite(candidate.p).all()
        if finite and (found := runs_away(job.definition, candidate, job.deadline)) is not None:
            raise SolveError(
                f"The problem is unbounded: the cost falls without limit (past {found[1]:.3g}) as "
                f"{', '.join(f'`{name}`' for name in found[0])} runs off to infinity. "
                "Give it a bound, or a cost that grows with it."
            )


def failure(job: Job, last: Outcome, screen: Screen) -> SolveError:
    """The best account of why every attempt failed."""
    trials = [screen.trial(index) for index in dict.fromkeys([screen.order.min(), screen.order[0], screen.order[-1]])]
    if fault := next((trial.fault for trial in trials[:2] if trial.fault is not None), None):
        return fault
    if why := _not_a_number(job.definition, trials):
        return EquationError(why)
    tried = f" Also tried: {'; '.join(dict.fromkeys(job.tally.recoveries))}." if job.tally.recoveries else ""
    return SolveError(
        f'No optimum was found: the last attempt ended with "{last.status}".{tried} '
        "Look at the last iterate (the error's .solution) for a state or control that runs away. Then try "
        'method="indirect", a shorter horizon, guess= a solution of an easier problem, or, where a control '
        "lacks them, bounds, a quadratic cost or a `hold`."
    )
