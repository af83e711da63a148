"""The points of a sweep, as the user gave them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._expression import Expr
from ...modeling._values import Free, number

MAX_POINTS = 1_000_000


def _value(name: str, value: Any) -> Any:
    """One value as `with_values` takes it. Whether it suits the model is that point's own affair."""
    bound = name.endswith((".lower", ".upper", ".max_change"))
    if isinstance(value, Free | Expr) or (
        bound and (value is None or (isinstance(value, float) and math.isinf(value)))
    ):
        return value
    if isinstance(value, list | tuple | pd.Series | pd.DataFrame) or (isinstance(value, np.ndarray) and value.ndim):
        group = np.asarray(value, dtype=object)
        members = [_value(name, item) for item in group.flat]
        if any(isinstance(item, np.ndarray) for item in members):
            raise ModelError(f"A value of `{name}` in the grid has rows of unequal length.")
        return np.array(members, dtype=float if all(type(m) is float for m in members) else object).reshape(group.shape)
    return number(value, f"Each value of `{name}` in the grid")


def _axis(name: Any, values: Any) -> list[Any]:
    if not isinstance(name, str):
        raise ModelError(f'The grid\'s keys are names, as in {{"beta": [0.3, 0.4]}}, and `{name}` is not text.')
    if isinstance(values, str | Mapping | Set) or not np.iterable(values):
        raise ModelError(f"The grid needs a list of values for `{name}`, not `{values!r}`.")
    axis = [_value(name, value) for value in itertools.islice(values, MAX_POINTS + 1)]
    if not axis:
        raise ModelError(f"The grid has no values for `{name}`.")
    return axis


def read_grid(grid: Any) -> tuple[list[dict[str, Any]], pd.Index]:
    """The values at each point, and the points' labels. In a product the last key varies fastest."""
    framed = isinstance(grid, pd.DataFrame)
    mapped = isinstance(grid, Mapping)
    if not (framed or mapped) or not len(grid.keys()):
        raise ModelError('The grid must be a dict of lists, such as {"beta": [0.3, 0.4]}, or a frame of points.')
    if framed and grid.columns.has_duplicates:
        raise ModelError(f"The grid has two columns named `{grid.columns[grid.columns.duplicated()][0]}`.")
    axes = {name: _axis(name, values) for name, values in grid.items()}
    size = len(grid) if framed else math.prod(map(len, axes.values()))
    if size > MAX_POINTS:
        raise ModelError(f"The grid has more than {MAX_POINTS:,} points. Use fewer values, or a frame of samples.")
    rows = zip(*axes.values(), strict=True) if framed else itertools.product(*axes.values())
    return [dict(zip(axes, row, strict=True)) for row in rows], grid.index if framed else pd.RangeIndex(size)


def label(value: Any) -> str:
    """A value of the grid, in short."""
    if isinstance(value, np.ndarray):
        return f"[{', '.join(map(label, value.flat[:4]))}{', …' * (value.size > 4)}]"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def ranks(values: list[Any]) -> np.ndarray:
    """The place of each value among the distinct ones, so that a logarithmic axis is as even as a linear one."""

    def key(value: Any) -> tuple[int, Any]:
        if isinstance(value, np.ndarray):
            return 1, tuple(map(key, value.flat))
        return (0, value) if isinstance(value, float) else (2, repr(value))

    keys = [key(value) for value in values]
    places = {item: place for place, item in enumerate(sorted(set(keys)))}
    return np.array([places[item] for item in keys])
