"""The cross-check: one problem solved by two methods that share no numerics."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..._errors import AccuracyWarning, ModelError, SolveError, warn
from ..._interrupts import interruptible
from ..._options import Options
from ..._problem import Problem, problem_definition, solve
from ...indirect._reasons import ADVICE
from ...results import _summary
from ...results._solution import Solution, solution_data
from ._gaps import Gaps, allowed_gap, measure_gaps, minimises_hamiltonian, pontryagin_residuals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURVES = ("states", "controls", "costates")
_NOTE_WIDTH = 100  # characters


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
        direct_data = solution_data(direct)
        gaps = Gaps({}, []) if indirect is None else measure_gaps(direct_data, solution_data(indirect), tol)
        self.direct = direct
        self.indirect = indirect
        self.reason = reason
        self.gaps = gaps.relative
        self.residuals = pontryagin_residuals(direct_data)

        self._definition = direct_data.definition
        self._tol = tol
        self._beyond = list(gaps.unexplained)  # the quantities that are further out than `tol` can explain
        if not minimises_hamiltonian(self.residuals, tol):
            self._beyond.append("controls")

    @property
    def agree(self) -> bool | None:
        """Whether the two methods found the same optimum, to within what `tol` allows."""
        return None if self.indirect is None else not self._beyond

    @interruptible()
    def to_frame(self) -> pd.DataFrame:
        """A row per quantity, with the columns `direct`, `indirect` and `gap`. What does not apply is NaN."""
        direct = _column(self.direct, self.residuals)
        indirect = {}
        if self.indirect is not None:
            indirect = _column(self.indirect, pontryagin_residuals(solution_data(self.indirect)))
        quantities = dict.fromkeys(["cost", "final time", *_CURVES, *direct, *indirect])
        columns = {"direct": direct, "indirect": indirect, "gap": self.gaps}
        return pd.DataFrame(columns, index=pd.Index(quantities, name="quantity"), dtype=float)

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

        return plot_comparison(self._title(), self._by_method(), show, axes=axes, log=log)

    def _by_method(self) -> dict[str, Solution]:
        if self.indirect is None:
            return {"direct": self.direct}
        return {"direct": self.direct, "indirect": self.indirect}

    def _title(self) -> str:
        verdicts = {True: "the two methods agree", False: "the two methods DISAGREE", None: "no second solution"}
        return f"Cross-check of {self._definition.model.name}: {verdicts[self.agree]}"

    def _rows(self) -> list[tuple[str, str]]:
        has_free_time = "final_time" in self._definition.free
        rows = []
        for method, solution in self._by_method().items():
            stats = solution.stats
            end = f", final time {solution.final_time:.7g}" if has_free_time else ""
            effort = f"{stats['iterations']} iterations, {stats['seconds']:.2g} s"
            rows.append((method, f"cost {solution.cost:,.10g}{end} ({solution.status}, {effort})"))
        for quantity, gap in self.gaps.items():
            if has_free_time or quantity != "final time":
                rows.append((f"gap in {quantity}", f"{gap:.1e}"))
        for condition, residual in self.residuals.items():
            rows.append((f"direct residual: {condition}", f"{residual:.1e}"))
        return rows

    def _note(self) -> str:
        """What the figures mean, and what to try. It is empty if there is nothing to add."""
        doubt = ""
        if "controls" in self._beyond:
            doubt = " The direct solution's controls do not minimise the Hamiltonian."
        if self.indirect is None:
            # The advice is to use the direct method, which a comparison has done.
            return (self.reason or "").removesuffix(f" {ADVICE}") + doubt
        if self.agree:
            return self._note_on_harmless_gaps()
        return f"They differ in the {', '.join(self._beyond)}.{doubt} {self._advice(self.indirect)}"

    def _note_on_harmless_gaps(self) -> str:
        wide = [name for name in _CURVES if self.gaps[name] > allowed_gap(self._tol)]
        if not wide:
            return ""
        return f"The {' and '.join(wide)} differ only where the cost hardly feels it. A lower `tol` narrows the gap."

    def _advice(self, indirect: Solution) -> str:
        if "cost" not in self._beyond:
            return "The costs agree, so the optimum may be very flat or not unique. Try a lower `tol`."
        winner = "indirect" if solution_data(indirect).loss < solution_data(self.direct).loss else "direct"
        better = "higher" if self._definition.maximize else "cheaper"
        return (
            f"The {winner} solution is the {better}. They may be different local optima: try starts=4, "
            "or give one as the other's `guess`."
        )

    def __repr__(self) -> str:
        table = _summary.text(self._title(), self._rows())
        return "\n".join([table, *textwrap.wrap(self._note(), _NOTE_WIDTH)])

    def _repr_html_(self) -> str:
        rows = self._rows()
        if note := self._note():
            rows.append(("note", note))
        return _summary.html(self._title(), rows)


def passes_checks(comparison: Comparison) -> bool:
    """Like `agree`, but it also judges a direct solution that stands alone, by whether its controls minimise H."""
    return not comparison._beyond  # noqa: SLF001


def _column(solution: Solution, residuals: dict[str, float]) -> dict[str, float]:
    """One method's column of `Comparison.to_frame`."""
    stats = solution.stats
    return {
        "cost": solution.cost,
        "final time": solution.final_time,
        "iterations": stats["iterations"],
        "seconds": stats["seconds"],
        **{f"residual: {condition}": residual for condition, residual in residuals.items()},
    }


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
    options = Options(method="indirect", tol=tol, starts=starts, time_limit=time_limit)
    try:
        indirect = Solution(solve(problem_definition(problem), guess=None, options=options))
    except SolveError as error:
        return Comparison(direct, indirect=None, tol=tol, reason=str(error))
    if indirect.status != "optimal":
        warn(f"The indirect solution is inaccurate: {indirect.stats['message']}", AccuracyWarning)
    return Comparison(direct, indirect, tol)
