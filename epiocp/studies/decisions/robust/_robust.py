"""`ep.robust`: one plan for all the draws."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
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
from ...._options import Options
from ...._problem import Problem, _warn_of_bound
from ....results import _summary
from ....results._ensemble import Ensemble
from ....results._notes import default_bounds
from ....results._solution import solution_data
from ....results.ensemble._draws import read_draws
from ....simulation.single._policy import ControlFunction
from ...running._solver import definition_of, read_options
from ._search import Plan, Search, free_values, run_all
from ._stack import Scenarios

if TYPE_CHECKING:
    from matplotlib.figure import Figure

OBJECTIVES = ("mean", "worst")
MAX_DRAWS = 10_000
MAX_STACKED = 4_000  # states, over all the draws of a mean: its verdict takes about a megabyte for each
_BINDS = 1e-4  # of its scale: a constraint with less room than this binds
_MOST_NAMED = 12


def _draws(labels: Any) -> str:
    shown = ", ".join(map(str, labels[:_MOST_NAMED]))
    more = f" and {len(labels) - _MOST_NAMED:,} more" * (len(labels) > _MOST_NAMED)
    return f"draw{'s' * (len(labels) > 1)} {shown}{more}"


class RobustPlan:
    """One policy for all the draws, with its course under each. `ep.robust` makes one."""

    def __init__(self, scenarios: Scenarios, objective: str, plan: Plan, status: str, stats: dict[str, Any]) -> None:
        self._objective = objective
        self._plan = plan
        self._status = status
        self._stats = stats
        self._definition = scenarios.each[0]
        self._solution = plan.solution
        self._values = free_values(scenarios.common, plan.solution)
        prices = plan.solution.shadow_prices
        rows = range(len(scenarios.draws))
        self._prices = {
            name: sum(prices.get(scenarios.constraint_name(name, row), 0.0) for row in rows)
            if name in scenarios.constraints
            else prices.get(name, 0.0)
            for name in (self._definition.constraints if status != "failed" else ())
        }

    @property
    def cost(self) -> float:
        """The mean or the worst cost over the draws. When maximising, the worst is the lowest."""
        return 0.0 - self._plan.loss if self._definition.maximize else self._plan.loss

    @property
    def status(self) -> str:
        """ "optimal" or "inaccurate"; "failed" for the last plan that a `SolveError` carries."""
        return self._status

    @property
    def error(self) -> float:
        """The estimated relative error of the cost, for these draws. It says nothing of other draws."""
        return self._plan.error

    @property
    def policy(self) -> dict[str, ControlFunction]:
        """Each control as a function of t. `ep.ensemble(problem, fresh_draws, **plan.policy)` tests it."""
        return self._solution.policy

    @property
    def values(self) -> dict[str, float]:
        """The free values as solved, a free final time among them. `problem.with_values(**plan.values)` fixes them."""
        return dict(self._values)

    @property
    def final_time(self) -> float:
        """The end of the horizon; a free one as solved."""
        return self._solution.final_time

    @property
    def ensemble(self) -> Ensemble:
        """Every draw simulated under the plan, as from `ep.ensemble`."""
        return self._plan.runs

    @property
    def binding(self) -> dict[str, list[Any]]:
        """By constraint, the labels of the draws in which it binds: it has less room than 1e-4 of its limit."""
        return {name: tight.index[tight].tolist() for name, tight in self._tight.items()}

    @cached_property
    def _tight(self) -> pd.DataFrame:
        excess = self.ensemble.excess
        return excess > -_BINDS * self.ensemble._gathered("scale", excess.shape[1:])

    @property
    def shadow_prices(self) -> dict[str, float]:
        """By constraint, the cost saved (or, when maximising, the gain) per unit that it is loosened in every draw."""
        return dict(self._prices)

    @property
    def stats(self) -> dict[str, Any]:
        """The method, the solves and iterations, the labels of the draws that were imposed, and the seconds taken."""
        return self._stats | {"imposed": list(self._stats["imposed"])}

    def to_frame(self, times: Any = None, *, dates: bool = False) -> pd.DataFrame:
        """The plan over time. The states differ by draw: `.ensemble` has them.

        Args:
            times: A time or a list of them; or dates, if the problem has a `calendar`. By default, a fine grid.
            dates: Index by calendar date, not by `t`.

        Returns:
            A frame with a column per control.

        Example:
            plan.to_frame(range(0, 120, 7), dates=True)
        """
        return self._solution.to_frame(times, dates=dates)[self._definition.controls]

    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Plot the plan, and the median and the whole range of the draws under it.

        Args:
            show: Names, expressions or their text, a panel each. By default, every state and control.
            axes: Your own Matplotlib axes to draw in, one for each panel.
            log: Use a logarithmic scale.

        Returns:
            The Matplotlib figure.

        Example:
            plan.plot(["I", "u"])
        """
        from ....results.ensemble._plot import plot_ensemble

        return plot_ensemble(self.ensemble, show, axes, log, outer=1.0)

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        runs = self.ensemble
        maximize = self._definition.maximize
        stats = self._stats
        rows = [(f"{self._objective} cost", f"{self.cost:,.8g}" + " (maximised)" * maximize)]
        rows.append(("draws", f"{len(runs):,} of {', '.join(runs._draws.columns)}"))
        if (costs := runs.cost.dropna()).nunique() > 1 and np.ptp(costs) > 1e-6 * costs.abs().max():
            worst = costs.index.tolist()[costs.argmin() if maximize else costs.argmax()]
            rows.append(("cost by draw", f"{costs.min():,.6g} to {costs.max():,.6g}, the worst in draw {worst}"))
        rows.append(("error estimate", f"{self.error:.1e}"))
        rows += [(name, f"{value:,.8g}") for name, value in self._values.items()]
        broken = runs._broken()
        for name, labels in self.binding.items():
            where = "every draw" if len(labels) == len(runs) else _draws(labels) if labels else "no draw"
            price = f", with a shadow price of {self._prices.get(name, 0):,.5g}" * bool(self._prices.get(name))
            failing = broken.index[broken[name]]
            text = f"broken in {_draws(failing)}" if len(failing) else f"binds in {where}{price}"
            rows.append((f"constraint {name}", text))
        rows += default_bounds(solution_data(self._solution)) if self.status != "failed" else []
        rows.append(("method", f"{stats['method']}, {stats['iterations']} iterations, {stats['seconds']:.2g} s"))
        return f"Robust plan for {self._definition.model.name}: {self.status}", rows

    def __repr__(self) -> str:
        return _summary.text(*self._summary())

    def _repr_html_(self) -> str:
        return _summary.html(*self._summary())


def _check_size(scenarios: Scenarios, objective: str) -> None:
    count = np.count_nonzero(scenarios.shares)
    each = len(scenarios.states)
    if objective == "mean" and scenarios.costs_differ and count * each > MAX_STACKED:
        raise ModelError(
            f"The mean over {count:,} draws of {each:,} states needs {count * each:,} states at once; the limit is "
            f"{MAX_STACKED:,}. Plan on {MAX_STACKED // each:,} draws or fewer, and test the plan with ep.ensemble."
        )


def _explained(
    error: SolveError, scenarios: Scenarios, objective: str, stats: dict[str, Any], options: Options
) -> SolveError:
    """With the last plan, under all the draws, in place of the stack's last iterate."""
    last = None
    with suppress(EpiocpError):
        if error.solution is not None:
            runs = run_all(scenarios, error.solution)
            sign = -1 if scenarios.each[0].maximize else 1
            loss = float((sign * runs.cost).agg("mean" if objective == "mean" else "max", skipna=False))
            last = RobustPlan(scenarios, objective, Plan(error.solution, runs, loss, np.inf), "failed", stats)
    if isinstance(error, TimeLimitError):  # what the solver says of its last iterate is of some draws only
        message = (
            f"The time limit of {options.time_limit:g} s ran out before the plan was verified on every draw. "
            "Raise `time_limit` or `tol`, or use fewer draws."
        )
        if last is not None:
            message += " The error's .solution is the last plan, which may break constraints."
        return TimeLimitError(message, last)
    if isinstance(error, InfeasibleError):
        broken = {} if last is None else last.ensemble._broken()
        places = [f"`{name}` in {_draws(bad.index[bad])}" for name, bad in broken.items() if bad.any()]
        whole = f" That policy, the error's .solution, breaks {'; and '.join(places[:5])}." * bool(places)
        return InfeasibleError(
            Message("No one policy keeps the constraints in every draw. ", message_of(error), whole), last
        )
    return retold(error, message_of(error), last)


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
    if isinstance(solve_options.get("guess"), RobustPlan):
        solve_options["guess"] = solve_options["guess"]._solution
    given = read_options(solve_options, "robust", ("objective",))
    guess = given.pop("guess")
    options = Options(**given)
    frame = read_draws(draws)
    if len(frame) > MAX_DRAWS:
        raise ModelError(
            f"There are {len(frame):,} draws; the limit for ep.robust is {MAX_DRAWS:,}. Plan on some of them, and "
            "test the plan on the rest with ep.ensemble."
        )
    scenarios = Scenarios(definition, frame)
    _check_size(scenarios, objective)
    search = Search(scenarios, objective, guess, options)

    def stats() -> dict[str, Any]:
        counts = {"solves": search.solves, "iterations": search.iterations, "seconds": options.seconds}
        return {"method": options.method, "imposed": frame.index[sorted(search.watched)].tolist(), **counts}

    try:
        plan = search.run()
    except SolveError as error:
        raise _explained(error, scenarios, objective, stats(), options) from None
    if plan.fault:
        warn(f"The plan is inaccurate: {plan.fault}", AccuracyWarning)
        return RobustPlan(scenarios, objective, plan, "inaccurate", stats() | {"message": plan.fault})
    if "final_time" in scenarios.common.free:
        _warn_of_bound(scenarios.common, plan.solution.final_time)
    return RobustPlan(scenarios, objective, plan, "optimal", stats())
