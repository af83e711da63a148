"""`ep.r0_map`: R0 over a grid of values, or over draws."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ...modeling.expressions._expression import Expr
from ...modeling.models._model import Model
from ...modeling.models._model_data import ModelData
from ...results._summary import Summarised
from ..autonomous._arguments import checked_model
from ..autonomous._numerics import mask_of
from ..autonomous._parametrised import ParametrisedSystem, parametrise, value_column, varied_symbols
from ._next_generation import next_generation
from ._r0_batch import R0Batch, r0_batch, r0_notes, reasons_at
from .periodic._analysis import PeriodicAnalysis
from .periodic._system import period_and_controls, periodic_system

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_POINTS = 1_000_000


@interruptible()
def r0_map(
    model: Model, /, grid: Any, at: Mapping[Any, Any] | None = None, *, period: Any = None, **controls: Any
) -> R0Map:
    """Compute R0 at every point of a grid, or for every draw.

    Args:
        model: A model that names its infected compartments.
        grid: A dict of lists, for their product, or a frame with a row per point. The keys name parameters,
            initial values or controls.
        at: As for `ep.r0`.
        period: If given, R0 is that of `ep.periodic_r0` with this period.
        **controls: A constant for each control that is not varied. Those not given are off.

    Returns:
        A result with `.to_frame()` and `.plot()`. Where R0 is not defined it is NaN, and a warning says why.

    Example:
        ep.r0_map(model, {"beta": np.linspace(0.1, 1, 100), "u": np.linspace(0, 1, 100)}).plot()
    """
    declared = checked_model(model, "ep.r0_map")
    points = _read_grid(declared, grid)
    first_point = dict(zip(points.names, points.values[0].tolist(), strict=True))
    period, constants = period_and_controls(declared, period, controls)
    family = parametrise(declared, first_point, constants, at, "ep.r0_map")

    if period is None:
        r0, notes = _ordinary_r0(family, points.values)
    else:
        r0, notes = _periodic_r0(family, points.values, period)
    for note in notes:
        warn(note)
    index = grid.index if isinstance(grid, pd.DataFrame) else None
    return R0Map(_R0MapData(family.system.model, points.by_key, r0, index, notes, period))


def _ordinary_r0(family: ParametrisedSystem, values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """R0 at each point, and the notes on it."""
    family.check_same_pieces()
    numbers = family.checked_numbers(values)
    batch = r0_batch(family, numbers)
    if np.isnan(batch.r0).all():
        next_generation(family.system_at(numbers, row=-1))  # raises the reason, if that point shows it
        raise ModelError("R0 is not defined at any point of the grid. ep.r0 says why, for any one of them.")
    family.system.warn_of_omissions()
    return batch.r0, r0_notes(family, values, batch, partial(reasons_at, family, numbers))


def _periodic_r0(family: ParametrisedSystem, values: np.ndarray, period: Expr) -> tuple[np.ndarray, list[str]]:
    numbers = family.checked_numbers(values)
    batch = PeriodicAnalysis(periodic_system(family.system, period)).run(numbers)
    if len(batch.refusals) == len(values):
        raise batch.refusals[len(values) - 1]
    doubted = mask_of(list(batch.doubts), len(values))
    return batch.r0, r0_notes(family, values, R0Batch(batch.r0, doubted), batch.reasons)


@dataclass(frozen=True, eq=False)
class _R0MapData:
    model: ModelData
    values: dict[str, np.ndarray]  # by the grid's key, with the axes (point, member)
    r0: np.ndarray  # by point
    index: Any  # that of the user's frame of draws, if the grid was one
    notes: list[str]
    period: Expr | None


class R0Map(Summarised):
    """The result of `ep.r0_map`."""

    def __init__(self, data: _R0MapData) -> None:
        self._data = data

    def __len__(self) -> int:
        return len(self._data.r0)

    def to_frame(self) -> pd.DataFrame:
        """A row per point, with its values and `R0`, which is NaN where it is not defined."""
        columns: dict[str, Any] = {}
        for key, levels in self._data.values.items():
            is_one_number = levels.shape[1] == 1
            columns[value_column(key, ["R0"])] = levels[:, 0] if is_one_number else list(levels)
        columns["R0"] = self._data.r0
        frame = pd.DataFrame(columns, index=self._data.index)
        frame.attrs["notes"] = list(self._data.notes)
        return frame

    def plot(self, show: Any = None, *, axes: Any = None, log: bool = False) -> Figure:
        """Draw R0 as a curve over one value, as contours over two, or against each of more, with R0 = 1 marked.

        Args:
            show: The names of the values to draw R0 against, a panel each.
            axes: Your own Matplotlib axes to draw on, one for each panel.
            log: Whether R0 is on a logarithmic scale.

        Returns:
            The Matplotlib figure.
        """
        from ._r0_plot import plot_map

        data = self._data
        return plot_map(data.model, data.values, data.r0, show=show, axes=axes, log=log)

    def _title(self) -> str:
        return f"R0 of {self._data.model.name}"

    def _rows(self) -> list[tuple[str, str]]:
        r0 = self._data.r0
        defined = r0[~np.isnan(r0)]
        rows = [
            ("over", ", ".join(self._data.values)),
            ("points", f"{len(r0):,}"),
            ("R0", f"{defined.min():.6g} to {defined.max():.6g}"),
            ("above 1", f"{np.count_nonzero(defined > 1):,}"),
        ]
        if self._data.period is not None:
            rows.insert(1, ("period", str(self._data.period)))
        if len(defined) < len(r0):
            rows.append(("not defined", f"{len(r0) - len(defined):,}"))
        return rows


@dataclass(frozen=True, eq=False)
class _GridPoints:
    """The values at each point of a grid. A key of the grid names one symbol, or a group of them."""

    by_key: dict[str, np.ndarray]  # (point, member), with one column if a number stands for all the members
    names: list[str]  # of the symbols
    values: np.ndarray  # (point, symbol)


def _read_grid(model: ModelData, grid: Any) -> _GridPoints:
    is_frame = isinstance(grid, pd.DataFrame)
    if not (is_frame or isinstance(grid, Mapping)) or not len(grid.keys()):
        raise ModelError('The grid must be a dict of lists, such as {"beta": [0.3, 0.4]}, or a frame of draws.')
    members = {key: varied_symbols(model, key, "ep.r0_map") for key in grid}
    names = [name for key in grid for name in members[key]]
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise ModelError(f"The grid gives `{repeated}` twice.")

    by_key = {key: _read_levels(key, given, len(members[key])) for key, given in grid.items()}
    lengths = [len(levels) for levels in by_key.values()]
    count = max(lengths) if is_frame else math.prod(lengths)
    if count > _MOST_POINTS:
        raise ModelError(f"The grid has more than {_MOST_POINTS:,} points. Use fewer values, or a frame of draws.")
    if not is_frame:
        # Every combination, with the last key varying fastest.
        choices = np.unravel_index(np.arange(count), lengths)
        by_key = {key: by_key[key][choice] for key, choice in zip(by_key, choices, strict=True)}

    columns = [np.broadcast_to(levels, (count, len(members[key]))) for key, levels in by_key.items()]
    return _GridPoints(by_key, names, np.column_stack(columns))


def _read_levels(key: str, given: Any, member_count: int) -> np.ndarray:
    """The values of one key, with the axes (value, member). One number may stand for all the members."""
    if isinstance(given, str | Mapping | Set) or not np.iterable(given):
        raise ModelError(f"The grid needs a list of values for `{key}`, not `{given!r}`.")
    items = list(itertools.islice(given, _MOST_POINTS + 1))
    if not items:
        raise ModelError(f"The grid has no values for `{key}`.")
    try:
        levels = np.array(items)
    except ValueError:  # lists of different lengths
        raise _not_numbers(key, member_count) from None
    is_real = levels.dtype.kind in "fiu"
    if not is_real or levels[0].size not in (1, member_count):
        raise _not_numbers(key, member_count)
    not_finite = levels[~np.isfinite(levels)]
    if len(not_finite):
        raise ModelError(f"Each value of `{key}` in the grid must be finite, not {not_finite[0]}.")
    return levels.astype(float).reshape(len(items), -1)


def _not_numbers(key: str, member_count: int) -> ModelError:
    or_list = f", or a list of {member_count}" if member_count > 1 else ""
    return ModelError(f"Each value of `{key}` in the grid must be a number{or_list}.")
