"""The cross-check: one problem solved by two methods that share no numerics."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._errors import AccuracyWarning, ModelError, SolveError, warn
from .._problem import Problem, solve
from ..indirect._residuals import residuals
from ..results import _summary
from ..results._solution import Solution

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_METHODS = ("direct", "indirect")


def _gaps(direct: Solution, indirect: Solution) -> dict[str, float]:
    """Relative gaps, over the time that both solutions cover."""
    definition, end = direct._definition, min(direct.final_time, indirect.final_time)
    pairs = [[s._states, s._controls, s._evidence.costates] for s in (direct, indirect)]
    edges = definition.schedule.merged(np.concatenate([part.edges for part in pairs[0] + pairs[1]]), end)
    t = (edges[:-1, None] + np.diff(edges)[:, None] * np.array([1, 3, 5]) / 6).ravel()
    states, controls, costates = (np.array([first(t), second(t)]) for first, second in zip(*pairs, strict=True))

    def relative(both: np.ndarray, floor: float) -> np.ndarray:
        sizes = np.abs(both).max(axis=(0, 1))
        return np.abs(both[0] - both[1]) / np.maximum(sizes, floor * sizes.max(initial=0.0) + 1e-300)

    spent = max(abs(direct.cost), abs(indirect.cost), 1e-3 * direct.total(abs(definition.running_cost)))
    # A control is judged by its mean gap: the largest would be total at a switch that is out by an instant.
    by_control = np.average(relative(controls, 1e-6), axis=0, weights=np.repeat(np.diff(edges), 3))
    return {
        "cost": abs(direct.cost - indirect.cost) / (spent or 1.0),
        "final time": abs(direct.final_time - indirect.final_time) / (end - definition.start_time),
        "states": float(relative(states, 1e-6).max()),
        "controls": float(by_control.max(initial=0.0)),
        "costates": float(relative(costates, 1.0).max()),
    }


class Comparison:
    """The direct solution beside the indirect one.

    Where the sweep does not apply or fails, `indirect` and `agree` are None, and `reason` says why.
    `gaps` are between the two solutions, and `residuals` are those of the direct one in Pontryagin's
    conditions. All are relative.
    """

    def __init__(self, direct: Solution, indirect: Solution | None, tol: float, reason: str | None = None) -> None:
        self.direct, self.indirect, self.reason = direct, indirect, reason
        self.gaps = {} if indirect is None else _gaps(direct, indirect)
        self.residuals = residuals(direct)
        # The cost is stationary, so an error of tol in it leaves about the root of tol in everything else.
        loose = min(10 * math.sqrt(tol), 0.1)
        self._limits = {"cost": max(10 * tol, 1e-10), "final time": loose, "states": loose, "costates": loose}

    @property
    def _beyond(self) -> list[str]:
        beyond = [name for name, limit in self._limits.items() if not self.gaps[name] <= limit]
        # Controls may differ where they have no effect, so they are judged by the Hamiltonian.
        return beyond + ["controls"] * (not self.residuals["minimality"] <= self._limits["states"] / 10)

    @property
    def agree(self) -> bool | None:
        """Whether the two methods found the same optimum, to within what `tol` allows."""
        return None if self.indirect is None else not self._beyond

    def to_frame(self) -> pd.DataFrame:
        """A row per quantity, with the columns `direct`, `indirect` and `gap`. What does not apply is NaN."""
        columns: dict[str, dict[str, float]] = {"direct": {}, "indirect": {}, "gap": self.gaps}
        for method, solution in zip(_METHODS, (self.direct, self.indirect), strict=True):
            if solution is not None:
                stats, found = solution.stats, self.residuals if solution is self.direct else residuals(solution)
                columns[method] = {"cost": solution.cost, "final time": solution.final_time}
                columns[method] |= {"iterations": stats["iterations"], "seconds": stats["seconds"]}
                columns[method] |= {f"residual: {name}": value for name, value in found.items()}
        rows = ["cost", "final time", "states", "controls", "costates", *columns["direct"], *columns["indirect"]]
        return pd.DataFrame(columns, index=pd.Index(dict.fromkeys(rows), name="quantity"), dtype=float)

    def plot(self) -> Figure:
        """Overlay the two solutions' states, controls and costates, and return the Matplotlib figure."""
        from ..results._plot import grouped
        from ..results._style import SKY, VERMILION, panels, plain, shared_legend

        definition = self.direct._definition
        groups = [(title, names, False) for title, names in grouped(definition.states + definition.controls).items()]
        groups += [(f"costate of {title}", names, True) for title, names in grouped(definition.states).items()]
        figure, axes = panels(len(groups), self._title())
        styles = ({"color": SKY, "linewidth": 3.0}, {"color": VERMILION, "linewidth": 1.2, "linestyle": "--"})
        for method, solution, style in zip(_METHODS, (self.direct, self.indirect), styles, strict=True):
            if solution is None:
                continue
            frames = solution.to_frame(), solution.costates()
            # Beside the others, a costate that is 0 but for rounding must look like 0.
            least = 1e-4 * np.abs(frames[1].to_numpy()).max()
            for panel, (title, names, costate) in zip(axes, groups, strict=True):
                frame = frames[costate][names]
                panel.plot(frame.index, frame.to_numpy(), label=[method] * len(names) if names[1:] else method, **style)
                panel.set_title(plain(title), fontsize=10)
                if costate and least:
                    middle = float(frame.to_numpy().mean())
                    panel.update_datalim([(frame.index[0], middle - least), (frame.index[0], middle + least)])
                    panel.autoscale_view()
        shared_legend(figure)
        return figure

    def _title(self) -> str:
        verdict = {True: "the two methods agree", False: "the two methods DISAGREE", None: "no second solution"}
        return f"Cross-check of {self.direct._definition.model.name}: {verdict[self.agree]}"

    def _note(self) -> str:
        if self.indirect is None:
            return (self.reason or "").removesuffix(" Use the direct method.")
        if self.agree:
            return ""
        note = f"They differ in the {', '.join(self._beyond)}."
        if "cost" in self._beyond:
            better = _METHODS[self.indirect.cost < self.direct.cost]
            note += (
                f" The {better} solution is the cheaper. If both are optimal they are different local optima: "
                "try solve(starts=4), or give one as the other's `guess`."
            )
        return note

    def _rows(self) -> list[tuple[str, str]]:
        rows = []
        for method, solution in zip(_METHODS, (self.direct, self.indirect), strict=True):
            if solution is not None:
                stats = solution.stats
                end = f", final time {solution.final_time:.7g}" * ("final_time" in solution._definition.free)
                effort = f"{stats['iterations']} iterations, {stats['seconds']:.2g} s"
                rows.append((method, f"cost {solution.cost:,.10g}{end} ({solution.status}, {effort})"))
        fixed = "final_time" not in self.direct._definition.free
        rows += [(f"gap in {k}", f"{gap:.1e}") for k, gap in self.gaps.items() if not (fixed and k == "final time")]
        return rows + [(f"direct residual: {name}", f"{value:.1e}") for name, value in self.residuals.items()]

    def __repr__(self) -> str:
        return "\n".join([_summary.text(self._title(), self._rows()), *textwrap.wrap(self._note(), 100)])

    def _repr_html_(self) -> str:
        return _summary.html(self._title(), self._rows() + [("note", self._note())] * bool(self._note()))


def compare(problem: Problem, tol: float = 1e-6) -> Comparison:
    """Solve by collocation and by the Pontryagin sweep, each from its own start, and compare the answers."""
    if not isinstance(problem, Problem):
        raise ModelError(f"`compare` needs an ep.Problem, such as ep.load(name), not a {type(problem).__name__}.")
    direct = problem.solve(tol=tol)
    try:
        indirect = solve(problem._definition, "indirect", tol)
    except SolveError as error:
        return Comparison(direct, None, tol, str(error))
    if indirect.status != "optimal":
        warn(f"The indirect solution is inaccurate: {indirect.stats['message']}", AccuracyWarning)
    return Comparison(direct, indirect, tol)
