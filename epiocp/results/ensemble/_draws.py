"""Draws as users give them: a frame with a row per draw and a column per value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._define import revalued
from ...modeling._definition import Definition
from ...modeling.expressions._values import number

MAX_DRAWS = 1_000_000
_FORM = "`draws` must be a frame with a row per draw and a column per parameter, such as ep.sample returns"


def read_draws(draws: Any) -> pd.DataFrame:
    """A copy of `draws` in which each cell is a finite number or, for a group, an array of them."""
    frame = _as_frame(draws)
    if frame.empty:
        raise ModelError(f"`draws` is empty: it has {len(frame)} rows and {frame.shape[1]} columns.")
    if len(frame) > MAX_DRAWS:
        raise ModelError(f"There are {len(frame):,} draws; the limit is {MAX_DRAWS:,}.")
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()][0]
        raise ModelError(f"`draws` has two columns named `{repeated}`.")
    if frame.index.has_duplicates:
        repeated = frame.index[frame.index.duplicated()][0]
        raise ModelError(f"Two draws are labelled `{repeated}`. Number them afresh with draws.reset_index(drop=True).")
    columns = {name: _read_column(name, column) for name, column in frame.items()}
    return pd.DataFrame(columns, index=frame.index)


def check_columns(definition: Definition, draws: pd.DataFrame) -> None:
    """Refuse a column that `with_values` would refuse whatever its values, in the words of `with_values`."""
    for name in draws.columns:
        is_known = name == "final_time" or name.partition(".")[0] in definition.model
        if not is_known or name == "t":
            revalued(definition, {name: draws[name].iloc[0]})


def varied_columns(draws: pd.DataFrame) -> list[str]:
    """The columns that are not the same in every draw."""
    return [name for name, column in draws.items() if _varies(column)]


def _varies(column: pd.Series) -> bool:
    if column.dtype == float:
        return column.min() < column.max()
    return any(not np.array_equal(cell, column.iloc[0]) for cell in column)


def _as_frame(draws: Any) -> pd.DataFrame:
    if isinstance(draws, pd.DataFrame):
        return draws
    if not isinstance(draws, Mapping):
        raise ModelError(f"{_FORM}, not a {type(draws).__name__}.")
    if any(isinstance(column, tuple) for column in draws.values()):
        raise ModelError(f"{_FORM}. For ranges, call ep.sample(ranges, n) first.")
    try:
        return pd.DataFrame(dict(draws))
    except ValueError:
        raise ModelError(f"{_FORM}, or a dict of lists of one length.") from None


def _read_column(name: Any, column: pd.Series) -> np.ndarray | pd.Series:
    if not isinstance(name, str):
        raise ModelError(f"The columns of `draws` are named after parameters, and `{name}` is not text.")
    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if np.isfinite(values).all():
            return values
    # Cell by cell is slow, but it reads groups, and says which cell is wrong.
    cells = [_read_cell(value, f"`{name}` in draw {label}") for label, value in column.items()]
    has_groups = any(isinstance(cell, np.ndarray) for cell in cells)
    return pd.Series(cells, column.index, dtype=object if has_groups else float)


def _read_cell(value: Any, what: str) -> float | np.ndarray:
    if isinstance(value, list | tuple | np.ndarray):
        group = np.asarray(value, dtype=object)
        if group.ndim:
            return np.reshape([number(member, what) for member in group.flat], group.shape)
    return number(value, what)
