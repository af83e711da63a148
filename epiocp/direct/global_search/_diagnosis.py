"""Why a problem has no solution, in the user's own names and times."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..._errors import EquationError, InfeasibleError, ModelError, SolveError, UnboundedError
from ..._message import Cost, Message, Time
from ...collocation._transcription import absent_states
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Constraint, Expr
from ...modeling._graph import symbols
from ...simulation._faults import labelled, point, undefined
from ...simulation._piecewise import SAMPLES, sample_times
from ...verification._impossible import never_empties, runs_away
from ...verification._replay import Policy
from .._job import Job
from .._settings import REFINING
from ._settings import COARSE
from .screening._candidates import EXACT, Trial, simulate
from .screening._screen import Screen


def title(name: str, constraint: Constraint) -> str:
    return f"`{name}`" if name == repr(constraint) else f"`{name}` ({constraint!r})"


def check_size(definition: Definition) -> None:
    """Refuse a problem whose coarsest mesh is already too large."""
    phases = len(definition.schedule.edges(definition.horizon[1])) - 1
    width = len(definition.states) + len(definition.inputs)
    unknowns = COARSE.degree * phases * width
    if unknowns > REFINING.most_unknowns:
        raise ModelError(
            f"{width:,} states and controls over {phases:,} phases need {unknowns:,} unknowns or more; the limit is "
            f"{REFINING.most_unknowns:,}. Use fewer groups, or fewer impulses, hold periods or points in a series."
        )


def _is_given(definition: Definition, constraint: Constraint) -> bool:
    """Whether nothing that is chosen can move it at the start."""
    used = symbols([constraint.excess])
    initial = [definition.initial[symbol.name] for symbol in used if symbol.kind == "state"]
    used += symbols([value for value in initial if isinstance(value, Expr)])
    return not any(symbol.is_input or symbol.name in definition.free for symbol in used)


def check_start(job: Job, screen: Screen) -> None:
    """Refuse a problem whose initial state breaks a constraint that no choice can mend."""
    definition = job.definition
    trial = screen.best
    for (name, constraint), breach in zip(definition.constraints.items(), trial.breaches, strict=True):
        due = constraint.kind == "path" or constraint.time == definition.start_time
        if breach.excess <= 0 or not due or not _is_given(definition, constraint):
            continue
        values = definition.values(trial.p) | {"t": definition.start_time}
        left, right, excess = map(float, evaluate([constraint.left, constraint.right, constraint.excess], values))
        excess = abs(excess) if constraint.sense == "==" else excess
        if excess > EXACT * breach.scale:
            raise InfeasibleError(
                f"The initial state already breaks the constraint {title(name, constraint)}: at t = "
                f"{definition.start_time:g} its sides are {left:,.8g} and {right:,.8g}, a violation of {excess:,.6g}. "
                "Loosen it, or let it start later with a model.piecewise limit."
            )


def check_eradication(job: Job, screen: Screen) -> None:
    """Refuse to empty a compartment that only decays. The policy that comes nearest says what could be asked."""
    definition = job.definition
    best = screen.best
    for index, (name, constraint) in enumerate(definition.constraints.items()):
        if constraint.kind in ("at", "end") and never_empties(definition, constraint, best.policy, best.run):
            nearest = screen.sound[np.argmin(screen.excess[screen.sound, index])]
            trial = simulate(job, screen.p[nearest], screen.policies[nearest], EXACT)
            job.archive.latest = trial.course
            breach = trial.breaches[index]
            account = (
                f"The problem is infeasible. {title(name, constraint)} asks for exactly 0, but what leaves a "
                "compartment shrinks with it, so it never empties. Under the best of the simple policies it is "
                f"still broken by {breach.excess:,.6g} at t = "
            )
            advice = ". Ask for a small number instead, such as less than one person."
            raise InfeasibleError(Message(account, Time(breach.time), advice))


def _without_derivatives(trial: Trial) -> Message | None:
    definition = trial.definition
    states = trial.run.states
    parts = labelled(definition)
    times = sample_times(states.edges)
    u = trial.policy.controls.on(states.edges)
    samples = ((0, 0), (0, SAMPLES // 2), (len(times) // 2, SAMPLES // 2), (-1, -1))
    first, *later = (
        undefined(parts, point(definition, trial.p, times[at], states.values[at], u[at]), slopes=True) for at in samples
    )
    # A trouble at the very start alone is harmless: no node lies there.
    return (first or next(filter(None, later))) if any(later) else None


def check_derivatives(job: Job, screen: Screen) -> None:
    """Refuse a root of a state that stays at 0. Its equation has other solutions, and no derivative."""
    best = screen.best
    if absent_states(job.definition, best.p) and (why := _without_derivatives(best)):
        raise EquationError(why)


def check_bounded(job: Job, policies: Iterable[Policy]) -> None:
    for policy in policies:
        if (found := runs_away(job.definition, policy, job.options.deadline)) is not None:
            names = ", ".join(f"`{name}`" for name in found[0])
            advice = f") as {names} runs off to infinity. Give it a bound, or a cost that grows with it."
            raise UnboundedError(
                Message("The problem is unbounded: the cost falls without limit (past ", Cost(found[1], 3), advice)
            )


def failure(job: Job, screen: Screen, status: str) -> SolveError:
    """The best account of why every attempt failed. `status` is how the last one ended."""
    trials = [screen.trial(index) for index in dict.fromkeys([screen.order.min(), screen.order[0], screen.order[-1]])]
    if fault := next((trial.fault for trial in trials[:2] if trial.fault is not None), None):
        return fault
    if why := next(filter(None, map(_without_derivatives, trials)), None):
        return EquationError(why)
    tried = f" Also tried: {'; '.join(dict.fromkeys(job.log.remedies))}." if job.log.remedies else ""
    return SolveError(
        f'No optimum was found: the last attempt ended with "{status}".{tried} '
        "Look at the last iterate (the error's .solution) for a state or control that runs away. Then try "
        'method="indirect", a shorter horizon, guess= a solution of an easier problem, or, where a control '
        "lacks them, bounds, a quadratic cost or a `hold`."
    )
