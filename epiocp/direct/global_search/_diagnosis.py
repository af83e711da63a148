"""Why a problem has no solution, in the user's own names and times. Each `check_` raises an error, or does nothing."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..._errors import EquationError, InfeasibleError, ModelError, SolveError, UnboundedError
from ..._message import Cost, Message, Time
from ...collocation._discretisation import absent_states
from ...modeling._definition import Definition
from ...modeling._functions import symbol_values
from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Constraint, Expr
from ...modeling.expressions._graph import symbols
from ...simulation._faults import labelled, undefined
from ...simulation._piecewise import SAMPLES, sample_times
from ...verification._impossible import never_empties, runs_away
from ...verification._replay import Policy
from .._job import Job
from .._settings import REFINING
from ._settings import COARSE
from .screening._candidates import TIGHT_TOL, Candidate, simulate
from .screening._screen import Screen


def constraint_title(name: str, constraint: Constraint) -> str:
    """Its name, and its formula too if that is not the name."""
    if name == repr(constraint):
        return f"`{name}`"
    return f"`{name}` ({constraint!r})"


def check_size(definition: Definition) -> None:
    """Refuse a problem whose coarsest mesh is already too large."""
    _, latest = definition.horizon
    phases = len(definition.schedule.edges(latest)) - 1
    width = len(definition.states) + len(definition.inputs)
    unknowns = COARSE.degree * phases * width
    if unknowns > REFINING.max_unknowns:
        raise ModelError(
            f"{width:,} states and controls over {phases:,} phases need {unknowns:,} unknowns or more; the limit is "
            f"{REFINING.max_unknowns:,}. Use fewer groups, or fewer impulses, hold periods or points in a series."
        )


def _is_fixed_at_start(definition: Definition, constraint: Constraint) -> bool:
    """Whether it applies at the start, where nothing that is chosen can move it."""
    if constraint.kind != "path" and constraint.time != definition.start_time:
        return False
    used = symbols([constraint.excess])
    initial_values = [definition.initial[symbol.name] for symbol in used if symbol.kind == "state"]
    used += symbols([value for value in initial_values if isinstance(value, Expr)])
    return not any(symbol.is_input or symbol.name in definition.free for symbol in used)


def check_initial_state(job: Job, screen: Screen) -> None:
    """Refuse a problem whose initial state breaks a constraint that no choice can mend."""
    definition = job.definition
    best = screen.best
    for (name, constraint), breach in zip(definition.constraints.items(), best.breaches, strict=True):
        if breach.excess <= 0 or not _is_fixed_at_start(definition, constraint):
            continue
        values = definition.values(best.p) | {"t": definition.start_time}
        left, right, excess = map(float, evaluate([constraint.left, constraint.right, constraint.excess], values))
        violation = abs(excess) if constraint.sense == "==" else excess
        if violation > TIGHT_TOL * breach.scale:
            raise InfeasibleError(
                f"The initial state already breaks the constraint {constraint_title(name, constraint)}: at t = "
                f"{definition.start_time:g} its sides are {left:,.8g} and {right:,.8g}, a violation of "
                f"{violation:,.6g}. Loosen it, or let it start later with a model.piecewise limit."
            )


def check_eradication(job: Job, screen: Screen) -> None:
    """Refuse to empty a compartment that only decays. The policy that comes nearest says what could be asked."""
    definition = job.definition
    best = screen.best
    for place, (name, constraint) in enumerate(definition.constraints.items()):
        if constraint.kind not in ("at", "end") or not never_empties(definition, constraint, best.policy, best.run):
            continue
        rows = screen.representative
        row = rows[np.argmin(screen.excess[rows, place])]
        nearest = simulate(job, screen.runs.p[row], screen.runs.controls[row], TIGHT_TOL)
        job.archive.latest = nearest.course
        breach = nearest.breaches[place]
        account = (
            f"The problem is infeasible. {constraint_title(name, constraint)} asks for exactly 0, but what leaves a "
            "compartment shrinks with it, so it never empties. Under the best of the simple policies it is "
            f"still broken by {breach.excess:,.6g} at t = "
        )
        advice = ". Ask for a small number instead, such as less than one person."
        raise InfeasibleError(Message(account, Time(breach.time), advice))


def _missing_derivative(candidate: Candidate) -> Message | None:
    """What has no derivative along its course, by a look at four instants."""
    definition = candidate.definition
    states = candidate.run.states
    equations = labelled(definition)
    times = sample_times(states.edges)
    u = candidate.policy.controls.on(states.edges)

    def trouble_at(segment: int, sample: int) -> Message | None:
        at = (segment, sample)
        values = symbol_values(definition, candidate.p, times[at], states.values[at], u[at])
        return undefined(equations, values, slopes=True)

    middle = SAMPLES // 2
    at_start = trouble_at(0, 0)
    later = trouble_at(0, middle) or trouble_at(len(times) // 2, middle) or trouble_at(-1, -1)
    if not later:
        return None  # a trouble at the very start alone is harmless, since no node lies there
    return at_start or later


def check_derivatives(job: Job, screen: Screen) -> None:
    """Refuse a root of a state that stays at 0. Its equation has other solutions, and no derivative."""
    best = screen.best
    if not absent_states(job.definition, best.p):
        return
    if trouble := _missing_derivative(best):
        raise EquationError(trouble)


def check_bounded(job: Job, policies: Iterable[Policy]) -> None:
    """Refuse a problem whose cost falls without limit along the multiples of one of these policies."""
    for policy in policies:
        runaway = runs_away(job.definition, policy, job.options.deadline)
        if runaway is None:
            continue
        unknowns, lowest_cost = runaway
        names = ", ".join(f"`{name}`" for name in unknowns)
        opening = "The problem is unbounded: the cost falls without limit (past "
        advice = f") as {names} runs off to infinity. Give it a bound, or a cost that grows with it."
        raise UnboundedError(Message(opening, Cost(lowest_cost, digits=3), advice))


def explain_failure(job: Job, screen: Screen, last_status: str) -> SolveError:
    """The best account of why every attempt failed: a fault in the equations, if the simple policies show one."""
    weakest = screen.order.min()
    best = screen.order[0]
    worst = screen.order[-1]
    candidates = [screen.candidate(row) for row in dict.fromkeys([weakest, best, worst])]
    for candidate in candidates[:2]:
        if candidate.fault is not None:
            return candidate.fault
    for candidate in candidates:
        if trouble := _missing_derivative(candidate):
            return EquationError(trouble)

    remedies = "; ".join(dict.fromkeys(job.log.remedies))
    also_tried = f" Also tried: {remedies}." if remedies else ""
    return SolveError(
        f'No optimum was found: the last attempt ended with "{last_status}".{also_tried} '
        "Look at the last iterate (the error's .solution) for a state or control that runs away. Then try "
        'method="indirect", a shorter horizon, guess= a solution of an easier problem, or, where a control '
        "lacks them, bounds, a quadratic cost or a `hold`."
    )
