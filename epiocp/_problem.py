"""`Problem`: a thin front over the frozen `Definition`, and the way from it down to the solvers.

`solve` takes and returns plain data, and is what studies call. `solve_with` does the same with the objects that
users hold.
"""

from __future__ import annotations

from typing import Any, NoReturn

import pandas as pd

from ._errors import AccuracyWarning, ModelError, SolveError, suggestion, warn
from ._interrupts import interruptible
from ._options import Options
from .modeling._define import define, revalued
from .modeling._definition import Definition
from .modeling.expressions._calendar import by_time
from .modeling.expressions._expression import Constraint, Expr
from .modeling.expressions._values import count, positive
from .modeling.models._model import Model, as_model, model_data
from .modeling.models._model_data import group_names
from .results._solution import Solution
from .results._solution_data import SolutionData
from .results._summary import Summarised
from .results._trajectory import Trajectory, trajectory_data
from .results._trajectory_data import TrajectoryData, simulate
from .simulation.single._policy import read_policy

METHODS = ("direct", "indirect")
MAX_STARTS = 10_000
_LEAST_TOL = 1e-12  # below this, an error cannot be told from rounding
_ON_BOUND = 1e-5  # of its range: a free final time that is this near a bound has ended on it


class Problem(Summarised):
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
        controls_by_time = {name: by_time(value, self.calendar) for name, value in controls.items()}
        p, policy = read_policy(self._definition, controls_by_time)
        return Trajectory(simulate(self._definition, p, policy))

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
        check_options(method, tol, guess, starts, time_limit, verbose)
        options = Options(method=method, tol=tol, starts=starts, time_limit=time_limit, verbose=verbose)
        solution = solve_with(self._definition, guess, options)
        if solution.status != "optimal":
            warn(f"The solution is inaccurate: {solution.stats['message']}", AccuracyWarning)
        else:
            warn_of_final_time_on_bound(self._definition, solution.final_time)
        return solution

    def latex(self) -> str:
        """The cost and the constraints, and then the model, to paste into a document that loads amsmath.

        A notebook typesets the same when a problem is the value of a cell.

        Example:
            print(problem.latex())
        """
        from .modeling._latex_problem import problem_sections
        from .modeling.expressions._latex_layout import as_document

        return as_document(problem_sections(self._definition))

    def _repr_latex_(self) -> str | None:
        from .modeling._latex_problem import problem_sections
        from .modeling.models._latex_model import for_notebook

        return for_notebook(problem_sections(self._definition))

    def _ipython_display_(self) -> None:
        """A notebook that is given both HTML and LaTeX shows the HTML, so it is given only one."""
        from IPython.display import display

        latex = self._repr_latex_()
        rich = {"text/html": self._repr_html_()} if latex is None else {"text/latex": latex}
        display({"text/plain": repr(self), **rich}, raw=True)

    def _rows(self) -> list[tuple[str, str]]:
        definition = self._definition
        rows = [
            ("states", ", ".join(group_names(definition.states))),
            ("controls", ", ".join(group_names(definition.controls)) or "none"),
        ]
        if self.maximize:
            rows.append(("objective", "maximised"))
        rows.append(("running cost", str(self.running_cost)))
        rows.append(("terminal cost", str(self.terminal_cost)))
        rows.append(("time", f"{self.start_time:g} to {self.final_time}"))
        if self.calendar is not None:
            rows.append(("calendar", f"t = 0 on {self.calendar:%Y-%m-%d}"))
        for name, constraint in self.constraints.items():
            rows.append((f"constraint {name}", repr(constraint)))
        return rows

    def _title(self) -> str:
        return f"Problem on {self._definition.model.name}"


def problem_definition(problem: Problem) -> Definition:
    """What is behind a user's problem."""
    return problem._definition  # noqa: SLF001


def as_problem(definition: Definition) -> Problem:
    """The front for a definition that has been checked already."""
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
    """Refuse arguments of `Problem.solve` that are not valid."""
    if method not in METHODS:
        raise ModelError(f"`{method}` is not a method{suggestion(method, METHODS)}")
    if not _LEAST_TOL <= positive(tol, "`tol`") < 1:
        raise ModelError(f"`tol` is a relative error, at least {_LEAST_TOL:g} and below 1, not {tol:g}.")
    if guess is not None and not isinstance(guess, Trajectory):
        raise ModelError(f"`guess` must be an earlier solution or trajectory, not a {type(guess).__name__}.")
    if count(starts, "`starts`") > MAX_STARTS:
        raise ModelError(f"`starts` is {starts:,}; the limit is {MAX_STARTS:,}. Each start is a solve of its own.")
    if time_limit is not None:
        positive(time_limit, "`time_limit`")


@interruptible()
def solve(definition: Definition, guess: TrajectoryData | None, options: Options) -> SolutionData:
    """One solve, without warnings. An inaccurate solution says why in `stats["message"]`."""
    from .rewriting._solve import solve_stated

    return solve_stated(definition, guess, options)


def solve_with(definition: Definition, guess: Trajectory | None, options: Options) -> Solution:
    """`solve` for a user, who gets a `Solution`: as the result, and as the last iterate that an error carries."""
    guess_data = None if guess is None else trajectory_data(guess)
    try:
        return Solution(solve(definition, guess_data, options))
    except SolveError as error:
        if error.solution is not None:
            error.solution = Solution(error.solution)
        raise


def warn_of_final_time_on_bound(definition: Definition, final_time: float) -> None:
    """A free final time that ends on a bound usually means that the problem does not say what was meant."""
    if "final_time" not in definition.free:
        return
    earliest, latest = definition.horizon
    margin = _ON_BOUND * (latest - earliest)
    if final_time <= earliest + margin:
        warn(
            f"The free final time ended on its lower bound, {earliest:.6g}. That happens when waiting only adds "
            "cost, as with a positive running cost and a terminal cost that grows with time. Say what must be "
            "achieved by the end, for example with ep.at_end(I <= 1), or lower the bound."
        )
    elif final_time >= latest - margin:
        warn(
            f"The free final time ended on its upper bound, {latest:.6g}. That happens when more time always "
            "lowers the cost or is needed to meet a constraint. Raise the bound, or charge for time with a "
            "terminal cost such as w * model.t**2."
        )
