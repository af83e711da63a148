"""The cross-check: one problem solved by two methods that share no numerics."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import AccuracyWarning, ModelError, SolveError, warn
from ..._interrupts import interruptible
from ..._problem import Problem, problem_definition, solve
from ...indirect._reasons import ADVICE
from ...indirect._residuals import cost_scale, residuals
from ...modeling._evaluate import evaluate
from ...results import _summary
from ...results._solution import Solution, solution_data
from ...rewriting._shared import plain_solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("direct", "indirect")


def _least_sizes(solution: Solution) -> np.ndarray:
    """A control that hardly leaves 0 is measured against a hundredth of its range."""
    lower, upper = solution_data(solution).definition.bounds(solution_data(solution).p)
    return np.nan_to_num(upper - lower, posinf=0.0) / 100


def _measure(direct: Solution, indirect: Solution, tol: float) -> tuple[dict[str, float], list[str]]:
    """The relative gaps, over the time that both solutions cover, and the names of those that `tol` cannot explain."""
    definition = solution_data(direct).definition
    end = min(direct.final_time, indirect.final_time)
    pairs = [
        [solution_data(s).states, solution_data(s).controls, solution_data(s).evidence.costates]
        for s in (direct, indirect)
    ]
    edges = definition.schedule.merged(np.concatenate([part.edges for part in pairs[0] + pairs[1]]), end)
    t = (edges[:-1, None] + np.diff(edges)[:, None] * np.array([1, 3, 5]) / 6).ravel()
    weights = np.repeat(np.diff(edges), 3)
    near = _loose(tol) * (end - definition.start_time)
    # Between two estimates of one free date, a jump has happened in only one of the solutions.
    for date in (date for dates in definition.dates for date in dates):
        early, late = sorted(float(evaluate([date], s.values)[0]) for s in (direct, indirect))
        kept = (t < early) | (t > late) | (late - early > near)
        t = t[kept]
        weights = weights[kept]
    both = [np.array([first(t), second(t)]) for first, second in zip(*pairs, strict=True)]
    x, u, lam = (np.abs(values).max(axis=0) for values in both)
    dx, du, dlam = (np.abs(values[0] - values[1]) for values in both)

    cost = max(cost_scale(solution_data(direct)), cost_scale(solution_data(indirect)))
    in_states = dx / np.maximum(x.max(axis=0), 1e-6 * x.max() or 1.0)
    in_controls = du / np.maximum(u.max(axis=0), _least_sizes(direct) + 1e-300)
    in_costates = dlam / (lam.max() or 1.0)
    gaps = {
        "cost": abs(direct.cost - indirect.cost) / cost,
        "final time": abs(direct.final_time - indirect.final_time) / (end - definition.start_time),
        "states": in_states.max(),
        # The mean gap, since the largest would be total at a switch that is out by an instant.
        "controls": np.average(in_controls, axis=0, weights=weights).max(initial=0.0),
        "costates": in_costates.max(),
    }

    # `tol` does not pin down a small state that costs nothing, or the costate of a state that is all but empty.
    loose = _loose(tol)
    material = _loose(tol) / 100 * cost
    amounts = np.where(definition.nonnegative, x, x.max(axis=0))
    beyond = {
        "cost": not gaps["cost"] <= max(10 * tol, 1e-10),
        "final time": not gaps["final time"] <= loose,
        "states": ((in_states > loose) & ((dx * lam > material) | (dx > loose * x.max()))).any(),
        "costates": ((in_costates > loose) & (dlam * amounts > material)).any(),
    }
    return {name: float(gap) for name, gap in gaps.items()}, [name for name in beyond if beyond[name]]


def _residuals(solution: Solution) -> dict[str, float]:
    """Those of the problem that the solver was given. The limit on a control's changes has multipliers of its own."""
    found = residuals(plain_solution(solution_data(solution)))
    if np.isfinite(solution_data(solution).definition.max_changes).any():
        return {name: value for name, value in found.items() if name not in ("minimality", "constancy of H")}
    return found


def _loose(tol: float) -> float:
    """The cost is stationary, so an error of `tol` in it leaves about the root of `tol` in everything else."""
    return min(10 * math.sqrt(tol), 0.1)


class Comparison:
    """The direct solution beside the indirect one.

    Attributes:
        direct: The solution by collocation.
        indirect: The solution by the sweep; None where that does not apply or fails.
        reason: Why there is no indirect solution.
        gaps: By quantity, the relative gap between the two solutions.
        residuals: By condition of Pontryagin's, the direct solution's relative residual.
    """

    def __init__(self, direct: Solution, indirect: Solution | None, tol: float, reason: str | None = None) -> None:
        self.direct = direct
        self.indirect = indirect
        self.reason = reason
        self.gaps, self._beyond = ({}, []) if indirect is None else _measure(direct, indirect, tol)
        self.residuals = _residuals(direct)
        self._loose = _loose(tol)
        # Controls may differ where they have no effect, so they are judged by the Hamiltonian.
        self._minimal = self.residuals.get("minimality", 0.0) <= self._loose / 10
        if not self._minimal:
            self._beyond.append("controls")

    @property
    def agree(self) -> bool | None:
        """Whether the two methods found the same optimum, to within what `tol` allows."""
        return None if self.indirect is None else not self._beyond

    @interruptible()
    def to_frame(self) -> pd.DataFrame:
        """A row per quantity, with the columns `direct`, `indirect` and `gap`. What does not apply is NaN."""
        columns: dict[str, dict[str, float]] = {"direct": {}, "indirect": {}, "gap": self.gaps}
        for method, solution in zip(_METHODS, (self.direct, self.indirect), strict=True):
            if solution is not None:
                stats = solution.stats
                found = self.residuals if solution is self.direct else _residuals(solution)
                columns[method] = {"cost": solution.cost, "final time": solution.final_time}
                columns[method] |= {"iterations": stats["iterations"], "seconds": stats["seconds"]}
                columns[method] |= {f"residual: {name}": value for name, value in found.items()}
        rows = ["cost", "final time", "states", "controls", "costates", *columns["direct"], *columns["indirect"]]
        return pd.DataFrame(columns, index=pd.Index(dict.fromkeys(rows), name="quantity"), dtype=float)

    @interruptible()
    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Overlay the two solutions.

        Args:
            show: Names, expressions or their text, a panel each; `"costate of S"` is that costate. By default,
                every state, control and costate.
            axes: Your own Matplotlib axes to draw in, one for each panel.
            log: Use a logarithmic scale, in the panels that have no negative values.

        Returns:
            The Matplotlib figure.

        Example:
            ep.compare(problem).plot(["I", "u", "costate of I"])
        """
        from ._plot import plot_comparison

        pairs = zip(_METHODS, (self.direct, self.indirect), strict=True)
        solutions = {method: solution for method, solution in pairs if solution is not None}
        return plot_comparison(self._title(), solutions, _least_sizes(self.direct), show, axes, log)

    def _title(self) -> str:
        verdict = {True: "the two methods agree", False: "the two methods DISAGREE", None: "no second solution"}
        return f"Cross-check of {solution_data(self.direct).definition.model.name}: {verdict[self.agree]}"

    def _note(self) -> str:
        doubt = "" if self._minimal else " The direct solution's controls do not minimise the Hamiltonian."
        if self.indirect is None:
            return (self.reason or "").removesuffix(f" {ADVICE}") + doubt
        if self.agree:
            wide = " and ".join(name for name in ("states", "controls", "costates") if self.gaps[name] > self._loose)
            return wide and f"The {wide} differ only where the cost hardly feels it. A lower `tol` narrows the gap."
        note = f"They differ in the {', '.join(self._beyond)}.{doubt}"
        if "cost" not in self._beyond:
            return f"{note} The costs agree, so the optimum may be very flat or not unique. Try a lower `tol`."
        winner = _METHODS[solution_data(self.indirect).loss < solution_data(self.direct).loss]
        best = "higher" if solution_data(self.direct).definition.maximize else "cheaper"
        return (
            f"{note} The {winner} solution is the {best}. They may be "
            "different local optima: try starts=4, or give one as the other's `guess`."
        )

    def _rows(self) -> list[tuple[str, str]]:
        rows = []
        for method, solution in zip(_METHODS, (self.direct, self.indirect), strict=True):
            if solution is not None:
                stats = solution.stats
                end = f", final time {solution.final_time:.7g}" * (
                    "final_time" in solution_data(solution).definition.free
                )
                effort = f"{stats['iterations']} iterations, {stats['seconds']:.2g} s"
                rows.append((method, f"cost {solution.cost:,.10g}{end} ({solution.status}, {effort})"))
        fixed = "final_time" not in solution_data(self.direct).definition.free
        rows += [(f"gap in {k}", f"{gap:.1e}") for k, gap in self.gaps.items() if not (fixed and k == "final time")]
        return rows + [(f"direct residual: {name}", f"{value:.1e}") for name, value in self.residuals.items()]

    def __repr__(self) -> str:
        return "\n".join([_summary.text(self._title(), self._rows()), *textwrap.wrap(self._note(), 100)])

    def _repr_html_(self) -> str:
        return _summary.html(self._title(), self._rows() + [("note", self._note())] * bool(self._note()))


@interruptible()
def compare(problem: Problem, tol: float = 1e-6, starts: int = 1, time_limit: float | None = None) -> Comparison:
    """Solve by collocation and by the Pontryagin sweep, each from its own start, and compare the answers.

    Args:
        problem: An `ep.Problem`.
        tol: As in `Problem.solve`, for each method; so are `starts` and `time_limit`.
        starts: How many initial policies each method tries.
        time_limit: In seconds, for each method.

    Returns:
        The two solutions, with `.agree`, `.gaps`, `.residuals`, `.to_frame()` and `.plot()`.

    Example:
        assert ep.compare(ep.load("sqeiar")).agree
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"`compare` needs an ep.Problem, such as ep.load(name), not a {type(problem).__name__}.")
    direct = problem.solve(tol=tol, starts=starts, time_limit=time_limit)
    try:
        indirect = solve(problem_definition(problem), "indirect", tol, starts=starts, time_limit=time_limit)
    except SolveError as error:
        return Comparison(direct, None, tol, str(error))
    if indirect.status != "optimal":
        warn(f"The indirect solution is inaccurate: {indirect.stats['message']}", AccuracyWarning)
    return Comparison(direct, indirect, tol)
