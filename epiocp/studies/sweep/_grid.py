"""The points of a sweep, as the user gave them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._values import Free, number
from ..running._solver import Values

MAX_POINTS = 1_000_000
_MOST_MEMBERS_SHOWN = 4  # of a group, in a label


def read_grid(grid: Any) -> tuple[list[Values], pd.Index]:
    """The values at each point, and the points' labels. In a product the last key varies fastest."""
    if not isinstance(grid, pd.DataFrame | Mapping) or not len(grid.keys()):
        raise ModelError('The grid must be a dict of lists, such as {"beta": [0.3, 0.4]}, or a frame of points.')
    if isinstance(grid, pd.DataFrame):
        return _read_frame(grid), grid.index
    points = _read_product(grid)
    return points, pd.RangeIndex(len(points))


def _read_frame(grid: pd.DataFrame) -> list[Values]:
    if grid.columns.has_duplicates:
        repeated = grid.columns[grid.columns.duplicated()][0]
        raise ModelError(f"The grid has two columns named `{repeated}`.")
    columns = {name: _read_axis(name, values) for name, values in grid.items()}
    _check_size(len(grid))
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _read_product(grid: Mapping[Any, Any]) -> list[Values]:
    axes = {name: _read_axis(name, values) for name, values in grid.items()}
    _check_size(math.prod(len(axis) for axis in axes.values()))
    return [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]


def _check_size(point_count: int) -> None:
    if point_count > MAX_POINTS:
        raise ModelError(f"The grid has more than {MAX_POINTS:,} points. Use fewer values, or a frame of samples.")


def _read_axis(name: Any, values: Any) -> list[Any]:
    if not isinstance(name, str):
        raise ModelError(f'The grid\'s keys are names, as in {{"beta": [0.3, 0.4]}}, and `{name}` is not text.')
    if isinstance(values, str | Mapping | Set) or not np.iterable(values):
        raise ModelError(f"The grid needs a list of values for `{name}`, not `{values!r}`.")
    # An iterator may be endless, so it is read only far enough to be refused.
    axis = [_read_value(name, value) for value in itertools.islice(values, MAX_POINTS + 1)]
    if not axis:
        raise ModelError(f"The grid has no values for `{name}`.")
    return axis


def _read_value(name: str, value: Any) -> Any:
    """One value as `with_values` takes it. Whether it suits the model is checked for each point."""
    if isinstance(value, Free | Expr) or _lifts_limit(name, value):
        return value
    is_array = isinstance(value, np.ndarray) and value.ndim > 0
    if is_array or isinstance(value, list | tuple | pd.Series | pd.DataFrame):
        return _read_group(name, value)
    return number(value, f"Each value of `{name}` in the grid")


def _lifts_limit(name: str, value: Any) -> bool:
    """Whether it says that a control has no such limit."""
    if not name.endswith((".lower", ".upper", ".max_change")):
        return False
    return value is None or (isinstance(value, float) and math.isinf(value))


def _read_group(name: str, value: Any) -> np.ndarray:
    group = np.asarray(value, dtype=object)
    members = [_read_value(name, member) for member in group.flat]
    if any(isinstance(member, np.ndarray) for member in members):
        raise ModelError(f"A value of `{name}` in the grid has rows of unequal length.")
    all_numbers = all(type(member) is float for member in members)
    return np.array(members, dtype=float if all_numbers else object).reshape(group.shape)


def value_label(value: Any) -> str:
    """A value of the grid, in short."""
    if isinstance(value, float):
        return f"{value:.6g}"
    if not isinstance(value, np.ndarray):
        return str(value)
    members = [value_label(member) for member in value.flat[:_MOST_MEMBERS_SHOWN]]
    if value.size > _MOST_MEMBERS_SHOWN:
        members.append("…")
    return f"[{', '.join(members)}]"


def point_label(values: Values) -> str:
    """A point of the grid, as in "beta=0.3, gamma=0.1"."""
    return ", ".join(f"{name}={value_label(value)}" for name, value in values.items())
