"""`ep.robust`: its arguments, its limits, and what it says when no plan is found."""

from __future__ import annotations

import math
from typing import Any

import pandas as pd

from ...._errors import (
    AccuracyWarning,
    EpiocpError,
    InfeasibleError,
    ModelError,
    SolveError,
    TimeLimitError,
    message_of,
    retold,
    suggestion,
    warn,
)
from ...._interrupts import interruptible
from ...._message import Message
from ...._problem import Problem, warn_of_final_time_on_bound
from ....results._solution import Solution
from ....results._solution_data import SolutionData
from ....results.ensemble._data import EnsembleData
from ....results.ensemble._draws import read_draws
from ..._arguments import SolveArguments, definition_of, read_solve_arguments
from ._candidate import CandidatePlan, losses_by_draw, simulate_all_draws
from ._plan import RobustPlan, RobustPlanData, name_draws, record_plan, robust_plan_data
from ._scenarios import Scenarios, scenarios_of
from ._search import ScenarioGeneration

OBJECTIVES = ("mean", "worst")
MAX_DRAWS = 10_000
MAX_STACKED = 4_000  # states, over all the draws of a mean: its verdict takes about a megabyte for each
_MOST_NAMED = 5  # broken constraints in one message


@interruptible()
def robust(problem: Problem, draws: Any, objective: str = "mean", **solve_options: Any) -> RobustPlan:
    """Find one policy that keeps the constraints in every draw, at the least mean or worst cost, and verify it.

    The plan is fixed in advance: it does not learn which draw is true. Free values and dates are part of it.

    Args:
        problem: The problem to solve.
        draws: A frame with a row per draw and a column per parameter or initial value, such as `ep.sample` and
            `fit.draws` return. The draws count equally.
        objective: "mean" or "worst".
        **solve_options: As for `Problem.solve`: `tol`, `guess`, `starts`, `time_limit`, `verbose` and `method`.
            The guess may be an earlier robust plan.

    Returns:
        A result with `.cost`, `.status`, `.error`, `.policy`, `.binding`, `.ensemble` and `.plot()`. If it could not
        be verified to `tol`, its status is "inaccurate", with a warning.

    Raises:
        InfeasibleError: No one policy keeps the constraints. The message names the draws.
        SolveError: No plan was found; the message says what to try.

    Example:
        plan = ep.robust(problem, ep.sample({"beta": (0.4, 0.6)}, 50))
    """
    definition = definition_of(problem, "robust")
    if not isinstance(objective, str) or objective not in OBJECTIVES:
        raise ModelError(f"`{objective}` is not an objective{suggestion(objective, OBJECTIVES)}")
    arguments = _read_arguments(solve_options)
    options = arguments.start_clock()
    scenarios = scenarios_of(definition, _read_draws(draws))
    if objective == "mean":
        _check_size_of_mean(scenarios)

    search = ScenarioGeneration(scenarios, objective, arguments.guess, options)
    try:
        plan = search.run()
    except SolveError as error:
        last = _last_plan(scenarios, objective, error.solution, search.stats())
        raise _for_all_draws(error, last, options.time_limit) from None

    if plan.doubt:
        warn(f"The plan is inaccurate: {plan.doubt}", AccuracyWarning)
        stats = search.stats() | {"message": plan.doubt}
        return RobustPlan(record_plan(scenarios, objective, plan, "inaccurate", stats))
    warn_of_final_time_on_bound(scenarios.common, plan.solution.final_time)
    return RobustPlan(record_plan(scenarios, objective, plan, "optimal", search.stats()))


def _read_arguments(solve_options: dict[str, Any]) -> SolveArguments:
    """Those of any study, but the guess may be an earlier robust plan."""
    guess = solve_options.get("guess")
    if isinstance(guess, RobustPlan):
        solve_options = solve_options | {"guess": Solution(robust_plan_data(guess).plan.solution)}
    return read_solve_arguments(solve_options, "robust", ("objective",))


def _read_draws(draws: Any) -> pd.DataFrame:
    frame = read_draws(draws)
    if len(frame) > MAX_DRAWS:
        raise ModelError(
            f"There are {len(frame):,} draws; the limit for ep.robust is {MAX_DRAWS:,}. Plan on some of them, and "
            "test the plan on the rest with ep.ensemble."
        )
    return frame


def _check_size_of_mean(scenarios: Scenarios) -> None:
    stacked = scenarios.stacked_state_count
    if not scenarios.has_uncertain_cost or stacked <= MAX_STACKED:
        return
    draws = len(scenarios.distinct_rows)
    states = len(scenarios.uncertain_states)
    raise ModelError(
        f"The mean over {draws:,} draws of {states:,} states needs {stacked:,} states at once; the limit is "
        f"{MAX_STACKED:,}. Plan on {MAX_STACKED // states:,} draws or fewer, and test the plan with ep.ensemble."
    )


def _last_plan(
    scenarios: Scenarios, objective: str, iterate: SolutionData | None, stats: dict[str, Any]
) -> RobustPlanData | None:
    """The last iterate of a stack's solve, under all the draws. None if there is none, or it cannot be simulated."""
    if iterate is None:
        return None
    try:
        ensemble = simulate_all_draws(scenarios, iterate)
    except EpiocpError:
        return None
    losses = losses_by_draw(scenarios, ensemble)
    loss = float(losses.mean() if objective == "mean" else losses.max())
    plan = CandidatePlan(iterate, ensemble, loss, error=math.inf)
    return record_plan(scenarios, objective, plan, "failed", stats)


def _for_all_draws(error: SolveError, last: RobustPlanData | None, time_limit: float | None) -> SolveError:
    """The error of a stack's solve, which knows of some draws only, as one that speaks of them all."""
    last_plan = None if last is None else RobustPlan(last)
    if isinstance(error, TimeLimitError):
        text = (
            f"The time limit of {time_limit:g} s ran out before the plan was verified on every draw. "
            "Raise `time_limit` or `tol`, or use fewer draws."
        )
        if last is not None:
            text += " The error's .solution is the last plan, which may break constraints."
        return TimeLimitError(text, last_plan)
    if isinstance(error, InfeasibleError):
        breaches = "" if last is None else _what_it_breaks(last.plan.ensemble)
        message = Message("No one policy keeps the constraints in every draw. ", message_of(error), breaches)
        return InfeasibleError(message, last_plan)
    return retold(error, message_of(error), last_plan)


def _what_it_breaks(ensemble: EnsembleData) -> str:
    broken = ensemble.labels_by_constraint(ensemble.is_broken)
    breaches = [f"`{name}` in {name_draws(labels)}" for name, labels in broken.items() if len(labels)]
    if not breaches:
        return ""
    return f" That policy, the error's .solution, breaks {'; and '.join(breaches[:_MOST_NAMED])}."
