"""Draws as users give them: a frame with a row per draw and a column per value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._values import number

MAX_DRAWS = 1_000_000


def read_draws(draws: Any) -> pd.DataFrame:
    """A copy of `draws` in which each cell is a finite number or, for a group, an array of them."""
    form = "`draws` must be a frame with a row per draw and a column per parameter, such as ep.sample returns"
    if isinstance(draws, Mapping) and any(isinstance(column, tuple) for column in draws.values()):
        raise ModelError(f"{form}. For ranges, call ep.sample(ranges, n) first.")
    if isinstance(draws, Mapping):
        try:
            draws = pd.DataFrame(dict(draws))
        except ValueError:
            raise ModelError(f"{form}, or a dict of lists of one length.") from None
    if not isinstance(draws, pd.DataFrame):
        raise ModelError(f"{form}, not a {type(draws).__name__}.")
    if draws.empty:
        raise ModelError(f"`draws` is empty: it has {len(draws)} rows and {draws.shape[1]} columns.")
    if len(draws) > MAX_DRAWS:
        raise ModelError(f"There are {len(draws):,} draws; the limit is {MAX_DRAWS:,}.")
    if draws.columns.has_duplicates:
        raise ModelError(f"`draws` has two columns named `{draws.columns[draws.columns.duplicated()][0]}`.")
    if draws.index.has_duplicates:
        twice = draws.index[draws.index.duplicated()][0]
        raise ModelError(f"Two draws are labelled `{twice}`. Number them afresh with draws.reset_index(drop=True).")
    return pd.DataFrame({name: _column(name, column) for name, column in draws.items()}, index=draws.index)


def _column(name: Any, column: pd.Series) -> Any:
    if not isinstance(name, str):
        raise ModelError(f"The columns of `draws` are named after parameters, and `{name}` is not text.")
    if column.dtype.kind in "iuf":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        if np.isfinite(values).all():
            return values

    def cell(label: Any, value: Any) -> Any:
        what = f"`{name}` in draw {label}"
        if isinstance(value, list | tuple | np.ndarray) and np.ndim(group := np.asarray(value, dtype=object)):
            return np.reshape([number(item, what) for item in group.flat], group.shape)
        return number(value, what)

    cells = [cell(label, value) for label, value in column.items()]
    return pd.Series(cells, column.index, dtype=object if any(map(np.ndim, cells)) else float)
