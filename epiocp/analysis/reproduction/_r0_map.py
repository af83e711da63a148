"""`ep.r0_map`: R0 over a grid of values, or over draws."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Set
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._errors import ModelError, warn
from ..._interrupts import interruptible
from ...modeling._model import Model
from ...modeling._model_data import ModelData
from ...results import _summary
from ..autonomous._system import checked_model
from ._next_generation import Generation
from ._r0_batch import Numbers, Varied, column, members, remarks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_POINTS = 1_000_000


def _levels(name: str, given: Any, size: int) -> np.ndarray:
    """The values of one key, with the axes (value, member). One number may stand for all `size` members."""
    if isinstance(given, str | Mapping | Set) or not np.iterable(given):
        raise ModelError(f"The grid needs a list of values for `{name}`, not `{given!r}`.")
    items = list(itertools.islice(given, MAX_POINTS + 1))
    if not items:
        raise ModelError(f"The grid has no values for `{name}`.")
    try:
        levels = np.array(items)
    except ValueError:
        levels = np.array([None])
    if levels.dtype.kind not in "fiu" or levels[0].size not in (1, size):
        group = f", or a list of {size}" * (size > 1)
        raise ModelError(f"Each value of `{name}` in the grid must be a number{group}.")
    if not np.isfinite(levels).all():
        raise ModelError(f"Each value of `{name}` in the grid must be finite, not {levels[~np.isfinite(levels)][0]}.")
    return levels.astype(float).reshape(len(items), -1)


def _read_grid(model: ModelData, grid: Any) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The values at each point, by key and by symbol. In a product the last key varies fastest."""
    framed = isinstance(grid, pd.DataFrame)
    if not (framed or isinstance(grid, Mapping)) or not len(grid.keys()):
        raise ModelError('The grid must be a dict of lists, such as {"beta": [0.3, 0.4]}, or a frame of draws.')
    names = {key: members(model, key, "ep.r0_map") for key in grid}
    every = [name for key in grid for name in names[key]]
    if len(set(every)) < len(every):
        raise ModelError(f"The grid gives `{next(name for name in every if every.count(name) > 1)}` twice.")
    by_key = {key: _levels(key, given, len(names[key])) for key, given in grid.items()}
    sizes = [len(levels) for levels in by_key.values()]
    if (max(sizes) if framed else math.prod(sizes)) > MAX_POINTS:
        raise ModelError(f"The grid has more than {MAX_POINTS:,} points. Use fewer values, or a frame of draws.")
    if not framed:
        places = np.unravel_index(np.arange(math.prod(sizes)), sizes)
        by_key = {key: levels[place] for (key, levels), place in zip(by_key.items(), places, strict=True)}
    spread = (np.broadcast_to(levels, (len(levels), len(names[key]))) for key, levels in by_key.items())
    return by_key, dict(zip(every, np.column_stack(list(spread)).T, strict=True))


class R0Map:
    """The result of `ep.r0_map`."""

    def __init__(
        self, model: ModelData, values: dict[str, np.ndarray], r0: np.ndarray, index: Any, notes: list[str]
    ) -> None:
        self._model = model
        self._values = values
        self._r0 = r0
        self._index = index
        self._notes = notes

    def __len__(self) -> int:
        return len(self._r0)

    def to_frame(self) -> pd.DataFrame:
        """A row per point, with its values and `R0`, which is NaN where it is not defined."""
        columns = {
            column(key, ["R0"]): levels[:, 0] if levels.shape[1] == 1 else list(levels)
            for key, levels in self._values.items()
        }
        frame = pd.DataFrame(columns | {"R0": self._r0}, index=self._index)
        frame.attrs["notes"] = list(self._notes)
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

        return plot_map(self._model, self._values, self._r0, show, axes, log)

    def _rows(self) -> list[tuple[str, str]]:
        known = self._r0[~np.isnan(self._r0)]
        rows = [("over", ", ".join(self._values)), ("points", f"{len(self):,}")]
        rows += [("R0", f"{known.min():.6g} to {known.max():.6g}"), ("above 1", f"{(known > 1).sum():,}")]
        return rows + [("not defined", f"{len(self) - len(known):,}")] * (len(known) < len(self))

    def __repr__(self) -> str:
        return _summary.text(f"R0 of {self._model.name}", self._rows())

    def _repr_html_(self) -> str:
        return _summary.html(f"R0 of {self._model.name}", self._rows())


@interruptible()
def r0_map(model: Model, /, grid: Any, at: Mapping[Any, Any] | None = None, **controls: Any) -> R0Map:
    """Compute R0 at every point of a grid, or for every draw.

    Args:
        model: A model that names its infected compartments.
        grid: A dict of lists, for their product, or a frame with a row per point. The keys name parameters,
            initial values or controls.
        at: As for `ep.r0`.
        **controls: A constant for each control that is not varied. Those not given are off.

    Returns:
        A result with `.to_frame()` and `.plot()`. Where R0 is not defined it is NaN, and a warning says why.

    Example:
        ep.r0_map(model, {"beta": np.linspace(0.1, 1, 100), "u": np.linspace(0, 1, 100)}).plot()
    """
    declared = checked_model(model, "ep.r0_map")
    by_key, by_symbol = _read_grid(declared, grid)
    values = np.column_stack(list(by_symbol.values()))
    varied = Varied(declared, dict(zip(by_symbol, values[0].tolist(), strict=True)), controls, at, "ep.r0_map")
    rows = varied.checked_rows(values)
    numbers = Numbers(varied, rows)
    if np.isnan(numbers.r0).all():
        Generation(varied.at(rows, -1))
        raise ModelError("R0 is not defined at any point of the grid. ep.r0 says why, for any one of them.")
    varied.system.warn_of_omissions()
    notes = remarks(varied, values, rows, numbers)
    for note in notes:
        warn(note)
    index = grid.index if isinstance(grid, pd.DataFrame) else None
    return R0Map(varied.system.original, by_key, numbers.r0, index, notes)
