"""`Problem`: a thin front over the frozen definition and the methods that solve it."""

from __future__ import annotations

from typing import Any, NoReturn

import pandas as pd

from ._errors import AccuracyWarning, ModelError, SolveError, suggestion, warn
from ._interrupts import interruptible
from ._options import Options
from .modeling._calendar import by_time
from .modeling._define import define, revalued
from .modeling._definition import Definition
from .modeling._expression import Constraint, Expr
from .modeling._model import Model, as_model, model_data
from .modeling._model_data import group_names
from .modeling._values import count, positive
from .results import _summary
from .results._solution import Solution
from .results._trajectory import Trajectory, trajectory_data
from .results._trajectory_data import simulate
from .simulation.single._policy import read_policy

METHODS = ("direct", "indirect")
MAX_STARTS = 10_000


class Problem:
    """Minimise the integral of `running_cost`, plus `terminal_cost`, under `constraints`.

    A problem is immutable and picklable: changing the model afterwards does not change it.

    Args:
        model: An `ep.Model`.
        final_time: A number, an expression of parameters or `ep.Free(lower, upper)`.
        running_cost: An expression of states, controls, parameters and time.
        terminal_cost: An expression of the final states, parameters, `model.t` as the final time, and `ep.peak`.
        constraints: Comparisons, in a dict by name or a list. See `ep.at`, `ep.at_end` and `ep.total`.
        start_time: The time at which the states have their initial values.
        maximize: Maximise instead. The cost, costates and sensitivities are those of the objective as written.
        calendar: The date of t = 0, with time in days. The final time, the start time, `ep.at` and the times of
            a result may then be dates.

    Example:
        problem = ep.Problem(model, running_cost=I + u**2, constraints={"beds": I <= 0.05}, final_time=120)
    """

    _definition: Definition

    def __init__(
        self,
        model: Model,
        *,
        final_time: Any,
        running_cost: Any = 0,
        terminal_cost: Any = 0,
        constraints: Any = (),
        start_time: Any = 0,
        maximize: bool = False,
        calendar: Any = None,
    ) -> None:
        if not isinstance(model, Model):
            raise ModelError(f"A problem needs an ep.Model first, not a {type(model).__name__}.")
        vars(self)["_definition"] = define(
            model_data(model),
            final_time,
            running_cost=running_cost,
            terminal_cost=terminal_cost,
            constraints=constraints,
            start_time=start_time,
            maximize=maximize,
            calendar=calendar,
        )

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"A Problem cannot be changed, so `{name}` cannot be set. Use with_values.")

    @property
    def model(self) -> Model:
        """A copy of its model, for symbols and analysis."""
        return as_model(self._definition.model)

    @property
    def values(self) -> dict[str, Any]:
        """Every parameter and initial value by name: a number, or as it was stated if the solver has a say in it."""
        return self._definition.model.values()

    @property
    def running_cost(self) -> Any:
        """The expression that is integrated."""
        return self._definition.running_cost

    @property
    def terminal_cost(self) -> Any:
        """The expression that is added at the end."""
        return self._definition.terminal_cost

    @property
    def constraints(self) -> dict[str, Constraint]:
        """Each constraint by name. One that was given in a list is named by its text."""
        return dict(self._definition.constraints)

    @property
    def start_time(self) -> float:
        """The start of the horizon."""
        return self._definition.start_time

    @property
    def final_time(self) -> Any:
        """The end of the horizon, as it was stated."""
        return self._definition.final_time

    @property
    def maximize(self) -> bool:
        """Whether the objective is maximised."""
        return self._definition.maximize

    @property
    def calendar(self) -> pd.Timestamp | None:
        """The date of t = 0, if the problem has one."""
        return self._definition.calendar

    def with_values(self, /, **values: Any) -> Problem:
        """A copy with other values.

        Args:
            **values: Parameters, initial values and `final_time` by name. A control's name holds it at a constant,
                and "u.lower", "u.upper", "u.off" or "u.max_change" changes that setting.

        Example:
            problem.with_values(beta=0.4, final_time=90, **{"u.upper": 0.5})
        """
        problem = type(self).__new__(type(self))
        vars(problem)["_definition"] = revalued(self._definition, values)
        return problem

    @interruptible()
    def simulate(self, /, **controls: Any) -> Trajectory:
        """Integrate the model under a given policy. Constraints are not enforced.

        Args:
            **controls: By name: a number, a function of t, a pandas Series, an `ep.Rule`, or one of a solution's
                `policy`. Those not given are off.

        Returns:
            The trajectory, with its cost.

        Example:
            problem.simulate(u=lambda t: 0.5 if 20 <= t < 60 else 0)
        """
        for name, value in controls.items():
            if isinstance(value, Expr):
                raise ModelError(
                    f"The control `{name}` must be a number, a function of t or a pandas Series, not the symbolic "
                    f"`{value}`. For a policy that follows the state, use ep.Rule(decide, every=...)."
                )
        controls = {name: by_time(value, self.calendar) for name, value in controls.items()}
        return Trajectory(simulate(self._definition, *read_policy(self._definition, controls)))

    def solve(
        self,
        method: str = "direct",
        tol: float = 1e-6,
        guess: Solution | None = None,
        starts: int = 1,
        time_limit: float | None = None,
        verbose: bool = False,
    ) -> Solution:
        """Find a locally optimal policy, and verify it.

        Args:
            method: "direct" for collocation, or "indirect" for the Pontryagin sweep.
            tol: The relative error allowed in the cost.
            guess: An earlier solution or trajectory to start from. Free dates are then not scanned.
            starts: Try so many initial policies, or so many more valleys of free dates, and return the best.
            time_limit: In seconds.
            verbose: Print the progress.

        Returns:
            The solution. If it could not be verified to `tol`, its status is "inaccurate", with a warning.

        Raises:
            InfeasibleError: No policy keeps the constraints.
            SolveError: No solution was found; the message says what to try.
        """
        solution = solve(self._definition, method, tol, guess, starts, time_limit, verbose)
        if solution.status != "optimal":
            warn(f"The solution is inaccurate: {solution.stats['message']}", AccuracyWarning)
        elif "final_time" in self._definition.free:
            _warn_of_bound(self._definition, solution.final_time)
        return solution

    def _rows(self) -> list[tuple[str, str]]:
        definition = self._definition
        rows = [
            ("states", ", ".join(group_names(definition.states))),
            ("controls", ", ".join(group_names(definition.controls)) or "none"),
            *[("objective", "maximised")] * self.maximize,
            ("running cost", str(self.running_cost)),
            ("terminal cost", str(self.terminal_cost)),
            ("time", f"{self.start_time:g} to {self.final_time}"),
            *([] if self.calendar is None else [("calendar", f"t = 0 on {self.calendar:%Y-%m-%d}")]),
        ]
        return rows + [(f"constraint {name}", repr(value)) for name, value in self.constraints.items()]

    def __repr__(self) -> str:
        return _summary.text(f"Problem on {self._definition.model.name}", self._rows())

    def _repr_html_(self) -> str:
        return _summary.html(f"Problem on {self._definition.model.name}", self._rows())


def problem_definition(problem: Problem) -> Definition:
    """What is behind a user's problem."""
    return problem._definition


def as_problem(definition: Definition) -> Problem:
    problem = Problem.__new__(Problem)
    vars(problem)["_definition"] = definition
    return problem


def check_options(
    method: str = "direct",
    tol: float = 1e-6,
    guess: Solution | None = None,
    starts: int = 1,
    time_limit: float | None = None,
    verbose: bool = False,
) -> None:
    if method not in METHODS:
        raise ModelError(f"`{method}` is not a method{suggestion(method, METHODS)}")
    if not 1e-12 <= positive(tol, "`tol`") < 1:
        raise ModelError(f"`tol` is a relative error, at least 1e-12 and below 1, not {tol:g}.")
    if guess is not None and not isinstance(guess, Trajectory):
        raise ModelError(f"`guess` must be an earlier solution or trajectory, not a {type(guess).__name__}.")
    if count(starts, "`starts`") > MAX_STARTS:
        raise ModelError(f"`starts` is {starts:,}; the limit is {MAX_STARTS:,}. Each start is a solve of its own.")
    if time_limit is not None:
        positive(time_limit, "`time_limit`")


@interruptible()
def solve(
    definition: Definition,
    method: str = "direct",
    tol: float = 1e-6,
    guess: Solution | None = None,
    starts: int = 1,
    time_limit: float | None = None,
    verbose: bool = False,
) -> Solution:
    """`Problem.solve` without its warnings. An inaccurate solution says why in `stats["message"]`."""
    check_options(method, tol, guess, starts, time_limit, verbose)
    return solve_with(definition, guess, Options(method, tol, starts, time_limit, verbose))


def solve_with(definition: Definition, guess: Trajectory | None, options: Options) -> Solution:
    """Below this the solvers pass plain data, and above it users get fronts. That holds for an error's too."""
    from .rewriting._solve import solve_stated

    try:
        return Solution(solve_stated(definition, None if guess is None else trajectory_data(guess), options))
    except SolveError as error:
        if error.solution is not None:
            error.solution = Solution(error.solution)
        raise


def _warn_of_bound(definition: Definition, end: float) -> None:
    earliest, latest = definition.horizon
    near = 1e-5 * (latest - earliest)
    if end <= earliest + near:
        warn(
            f"The free final time ended on its lower bound, {earliest:.6g}. That happens when waiting only adds "
            "cost, as with a positive running cost and a terminal cost that grows with time. Say what must be "
            "achieved by the end, for example with ep.at_end(I <= 1), or lower the bound."
        )
    elif end >= latest - near:
        warn(
            f"The free final time ended on its upper bound, {latest:.6g}. That happens when more time always "
            "lowers the cost or is needed to meet a constraint. Raise the bound, or charge for time with a "
            "terminal cost such as w * model.t**2."
        )
