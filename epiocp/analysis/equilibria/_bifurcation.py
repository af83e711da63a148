"""`ep.bifurcation`: the equilibria as one value changes, their stability, and the points at which it turns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ...modeling._expression import Expr
from ...modeling._graph import symbols
from ...modeling._model import Model
from ...modeling._values import number
from ...results import _summary
from ..autonomous._system import checked_model
from ..reproduction._r0_batch import Numbers, Varied, column, members, remarks
from ._branches import Diagram
from ._continuation import Range
from ._equilibria import check_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("kind", "stable", "branch", "type", "period", "R0")


class Bifurcation:
    """The result of `ep.bifurcation`."""

    def __init__(self, varied: Varied, name: str, table: pd.DataFrame, direction: str | None, notes: list[str]) -> None:
        self._varied = varied
        self._name = name
        self._table = table
        self._direction = direction
        self._notes = notes

    @property
    def direction(self) -> str | None:
        """ "forward" or "backward": how endemic states leave the disease-free one as it loses its stability.

        It is "backward" if they exist where it is still stable, and `None` if the range has no such point.
        """
        return self._direction

    @property
    def points(self) -> pd.DataFrame:
        """A row per bifurcation point, by rising value.

        The columns are `type` ("transcritical", "fold" or "hopf"), the value, `R0`, the states, and for a Hopf
        point the `period` of the cycles that are born there.
        """
        found = self._table[self._table["type"] != ""].sort_values(self._table.columns[0], kind="stable")
        return found[["type", *found.columns.drop(["type", "kind", "stable", "branch"])]].reset_index(drop=True)

    def to_frame(self) -> pd.DataFrame:
        """A row per equilibrium, along each branch: the value, `R0`, the states, `kind`, `stable`, `branch`."""
        frame = self._table.drop(columns=["type", "period"])
        frame.attrs["notes"] = list(self._notes)
        return frame

    def plot(self, show: Any = None, *, against: str | None = None, axes: Any = None, log: bool = False) -> Figure:
        """Draw the diagram, with stable branches solid, unstable ones dashed, and the bifurcation points marked.

        Args:
            show: Names, expressions or their text, a panel each. By default, the total of the infected.
            against: `"R0"` to have that on the horizontal axis, in place of the value that is varied.
            axes: Your own Matplotlib axes to draw on, one for each panel.
            log: Whether the vertical axes are logarithmic.

        Returns:
            The Matplotlib figure.
        """
        from ._bifurcation_plot import plot_bifurcation

        return plot_bifurcation(self._varied, self._name, self._table, show, against, axes, log)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [("branches", str(self._table["branch"].nunique())), ("direction", self._direction or "none")]
        for kind, value, r0 in self.points.iloc[:, :3].itertuples(index=False):
            rows.append((kind, f"{self._name} = {value:.8g}" + f", R0 = {r0:.8g}" * bool(np.isfinite(r0))))
        return rows

    def _title(self) -> str:
        return f"Bifurcations of {self._varied.system.original.name} over {self._name}"

    def __repr__(self) -> str:
        return _summary.text(self._title(), self._rows())

    def _repr_html_(self) -> str:
        return _summary.html(self._title(), self._rows())


def _read_range(name: str, given: Any) -> tuple[float, float]:
    if isinstance(given, str | Mapping) or not np.iterable(given) or len(ends := list(given)) != 2:
        raise ModelError(f"The range of `{name}` must be a pair, (lower, upper), not `{given!r:.80}`.")
    lower, upper = (number(end, f"Each end of the range of `{name}`") for end in ends)
    if not lower < upper:
        raise ModelError(f"The range of `{name}` must rise, but it goes from {lower:g} to {upper:g}.")
    return lower, upper


def _check_acts(varied: Varied, name: str) -> None:
    system = varied.system
    definition = varied.system.definition
    settings = [item for c in definition.model.controls.values() for item in (c.off, c.lower, c.upper)]
    roots = [*system.rates, *system.lags]
    roots += [*(item for item in (*settings, *definition.initial.values()) if isinstance(item, Expr))]
    if not set(varied.names) & {*system.states, *(symbol.name for symbol in symbols(roots))}:
        raise ModelError(f"`{name}` is not in the model's equations, so the equilibria do not change with it.")


def _reproduction_numbers(span: Range, places: list[float], notes: list[str]) -> np.ndarray:
    """R0 at each place. A diagram does without it where the model does not define it."""
    values = span.values(places)
    rows = span.rows(*places)
    try:
        numbers = Numbers(span.varied, rows)
    except ModelError as error:
        notes.append(str(error))
        return np.full(len(places), np.nan)
    found = remarks(span.varied, values, rows, numbers)
    notes += found
    for note in found[-1:] if numbers.doubted.any() else ():
        warn(note)
    return numbers.r0


def _table(diagram: Diagram, name: str, notes: list[str]) -> pd.DataFrame:
    span = diagram.span
    system = diagram.system
    rows = [(number, branch, row) for number, branch in enumerate(diagram.branches) for row in branch.rows]
    places = [row.place for _, _, row in rows]
    states = np.array([row.x for _, _, row in rows])
    if not system.active.all():
        # A tally acts on nothing, so it has no level of its own: it keeps changing, or stays wherever it is left.
        numbers = span.rows(*places)
        rates, sizes = system.rate_rows(states, numbers.u, numbers.p)
        states[:, ~system.active] = np.nan
        for k in np.flatnonzero((np.abs(rates) <= 1e-11 * sizes)[:, ~system.active].any(axis=1)):
            states[k] = diagram.search.with_tallies(rows[k][2].x, span.varied.at(numbers, int(k)))
    table = pd.DataFrame(states, columns=system.states)
    table.insert(0, "R0", _reproduction_numbers(span, places, notes))
    table.insert(0, column(name, [*_COLUMNS, *system.states]), span.values(places)[:, 0])
    return table.assign(
        kind=[branch.face.family.kind if row.x[system.infected].any() else "disease-free" for _, branch, row in rows],
        stable=[row.stable for _, _, row in rows],
        branch=[number for number, _, _ in rows],
        type=[row.type for _, _, row in rows],
        period=[row.period for _, _, row in rows],
    )


@interruptible()
def bifurcation(
    model: Model, /, name: str, bounds: tuple[float, float], at: Mapping[Any, Any] | None = None, **controls: Any
) -> Bifurcation:
    """Follow the equilibria as one value changes, and locate their transcritical, fold and Hopf points.

    Args:
        model: A model that names its infected compartments.
        name: A parameter, a control or an initial value. A group's name gives all its members the same value.
        bounds: The range, `(lower, upper)`.
        at: `{"t": 20}` says when to read rates that change with time.
        **controls: A constant for each other control. Those not given are off.

    Returns:
        A result with `.points`, `.direction`, `.to_frame()` and `.plot()`.

    Example:
        diagram = ep.bifurcation(model, "beta", (0.1, 1))
        diagram.direction, diagram.points
        diagram.plot(against="R0")
    """
    declared = checked_model(model, "ep.bifurcation")
    names = members(declared, name, "ep.bifurcation")
    lower, upper = _read_range(name, bounds)
    varied = Varied(declared, dict.fromkeys(names, upper), controls, at, "ep.bifurcation")
    check_table(varied.system, _COLUMNS)
    _check_acts(varied, name)
    span = Range(varied, lower, upper)
    varied.checked_rows(span.values([0, 1]))
    diagram = Diagram(span)
    if not diagram.branches:
        reasons = " ".join(diagram.search.notes)
        raise ModelError(f"No equilibrium was found for `{name}` from {lower:g} to {upper:g}. {reasons}".strip())
    varied.system.warn_of_omissions()
    notes = list(diagram.notes)
    for note in notes:
        warn(note)
    return Bifurcation(varied, name, _table(diagram, name, notes), diagram.direction(), notes)
