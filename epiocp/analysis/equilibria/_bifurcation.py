"""`ep.bifurcation`: the equilibria as one value changes, their stability, and the points at which it turns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import symbols
from ...modeling.expressions._values import number
from ...modeling.models._model import Model
from ...results._summary import Summarised
from ..autonomous._arguments import checked_model
from ..autonomous._parametrised import ParametrisedSystem, parametrise, value_column, varied_symbols
from ..reproduction._r0_batch import r0_batch, r0_notes, reasons_at
from ._bifurcation_points import BranchPoint
from ._branch_equations import ParameterRange
from ._branches import BranchDiagram, trace_branches
from ._equilibria import check_table
from ._multistart import DISEASE_FREE
from ._tallies import TallyLevels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMNS = ("kind", "stable", "branch", "type", "period", "R0")  # of the table, beside the value and the states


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
    names = varied_symbols(declared, name, "ep.bifurcation")
    lower, upper = _read_bounds(name, bounds)
    family = parametrise(declared, dict.fromkeys(names, upper), controls, at, "ep.bifurcation")
    family.check_same_pieces()
    check_table(family.system, _COLUMNS)
    _check_has_effect(family, name)
    span = ParameterRange(family, lower, upper)
    family.checked_numbers(span.values([0, 1]))

    diagram = trace_branches(span)
    if not diagram.branches:
        reasons = " ".join(diagram.finder.notes)
        raise ModelError(f"No equilibrium was found for `{name}` from {lower:g} to {upper:g}. {reasons}".strip())
    family.system.warn_of_omissions()
    for warning in diagram.warnings:
        warn(warning)

    table, notes_on_r0 = _table(diagram, name)
    return Bifurcation(_BifurcationData(family, name, table, diagram.direction(), diagram.warnings + notes_on_r0))


@dataclass(frozen=True, eq=False)
class _BifurcationData:
    family: ParametrisedSystem
    name: str  # of what is varied
    table: pd.DataFrame  # a row per equilibrium: the value first, then R0, the states, and the rest of `_COLUMNS`
    direction: str | None
    notes: list[str]


class Bifurcation(Summarised):
    """The result of `ep.bifurcation`."""

    def __init__(self, data: _BifurcationData) -> None:
        self._data = data

    @property
    def direction(self) -> str | None:
        """ "forward" or "backward": how endemic states leave the disease-free one as it loses its stability.

        It is "backward" if they exist where it is still stable, and `None` if the range has no such point.
        """
        return self._data.direction

    @property
    def points(self) -> pd.DataFrame:
        """A row per bifurcation point, by rising value.

        The columns are `type` ("transcritical", "fold" or "hopf"), the value, `R0`, the states, and for a Hopf
        point the `period` of the cycles that are born there.
        """
        table = self._data.table
        points = table[table["type"] != ""].sort_values(table.columns[0], kind="stable")
        numeric_columns = points.columns.drop(["type", "kind", "stable", "branch"])
        return points[["type", *numeric_columns]].reset_index(drop=True)

    def to_frame(self) -> pd.DataFrame:
        """A row per equilibrium, along each branch: the value, `R0`, the states, `kind`, `stable`, `branch`."""
        frame = self._data.table.drop(columns=["type", "period"])
        frame.attrs["notes"] = list(self._data.notes)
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

        data = self._data
        return plot_bifurcation(data.family, data.name, data.table, show=show, against=against, axes=axes, log=log)

    def _title(self) -> str:
        return f"Bifurcations of {self._data.family.system.model.name} over {self._data.name}"

    def _rows(self) -> list[tuple[str, str]]:
        data = self._data
        rows = [("branches", str(data.table["branch"].nunique())), ("direction", data.direction or "none")]
        for point_type, value, r0, *_ in self.points.itertuples(index=False):
            where = f"{data.name} = {value:.8g}"
            if np.isfinite(r0):
                where += f", R0 = {r0:.8g}"
            rows.append((point_type, where))
        return rows


def _read_bounds(name: str, given: Any) -> tuple[float, float]:
    is_sequence = not isinstance(given, str | Mapping) and np.iterable(given)
    ends = list(given) if is_sequence else []
    if len(ends) != 2:
        raise ModelError(f"The range of `{name}` must be a pair, (lower, upper), not `{given!r:.80}`.")
    what = f"Each end of the range of `{name}`"
    lower = number(ends[0], what)
    upper = number(ends[1], what)
    if not lower < upper:
        raise ModelError(f"The range of `{name}` must rise, but it goes from {lower:g} to {upper:g}.")
    return lower, upper


def _check_has_effect(family: ParametrisedSystem, name: str) -> None:
    system = family.system
    stated: list[Any] = [*system.equations, *system.definition.initial.values()]
    for control in system.definition.model.controls.values():
        stated += [control.off, control.lower, control.upper]
    expressions = [item for item in stated if isinstance(item, Expr)]
    acting = {symbol.name for symbol in symbols(expressions)} | set(system.states) | system.lag_parameters
    if acting.isdisjoint(family.names):
        raise ModelError(f"`{name}` is not in the model's equations, so the equilibria do not change with it.")


def _table(diagram: BranchDiagram, name: str) -> tuple[pd.DataFrame, list[str]]:
    """A row for each point of each branch, and the notes on their R0."""
    span = diagram.span
    system = span.family.system
    points = []
    kinds = []
    branch_numbers = []
    for branch_number, branch in enumerate(diagram.branches):
        for point in branch.points:
            points.append(point)
            # An endemic branch may end in a disease-free state.
            kinds.append(branch.equations.totals.kind if point.x[system.infected].any() else DISEASE_FREE)
            branch_numbers.append(branch_number)
    positions = [point.position for point in points]

    table = pd.DataFrame(_states_with_tallies(diagram, points), columns=system.states)
    r0, notes = _reproduction_numbers(span, positions)
    table.insert(0, "R0", r0)
    table.insert(0, value_column(name, [*_COLUMNS, *system.states]), span.values(positions)[:, 0])
    table = table.assign(
        kind=kinds,
        stable=[point.stable for point in points],
        branch=branch_numbers,
        type=[point.type for point in points],
        period=[point.period for point in points],
    )
    return table, notes


def _states_with_tallies(diagram: BranchDiagram, points: list[BranchPoint]) -> np.ndarray:
    """The state at each point, with its tallies as `TallyLevels` gives them."""
    family = diagram.span.family
    system = family.system
    states = np.array([point.x for point in points])
    is_tally = ~system.active
    if not is_tally.any():
        return states
    numbers = diagram.span.numbers([point.position for point in points])
    at_rest = ~system.batch_rates(states, numbers.u, numbers.p).moving()
    states[:, is_tally] = np.nan
    tallies = TallyLevels(diagram.finder.system, diagram.finder.disease_free)
    for row in np.flatnonzero(at_rest[:, is_tally].any(axis=1)).tolist():
        states[row] = tallies.fill_in(points[row].x, family.system_at(numbers, row))
    return states


def _reproduction_numbers(span: ParameterRange, positions: list[float]) -> tuple[np.ndarray, list[str]]:
    """R0 at each position, and notes on it. A diagram does without R0 where the model does not define it."""
    values = span.values(positions)
    numbers = span.family.numbers(values)
    try:
        batch = r0_batch(span.family, numbers)
    except ModelError as error:
        return np.full(len(positions), np.nan), [str(error)]
    notes = r0_notes(span.family, values, batch, partial(reasons_at, span.family, numbers))
    if notes and batch.doubted.any():
        warn(notes[-1])  # only a doubt calls for a warning, and its note comes last
    return batch.r0, notes
