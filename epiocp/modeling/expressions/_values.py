"""Numbers as users give them: checked, named, and free where the solver is to choose."""

from __future__ import annotations

import math
import numbers
from collections.abc import Container
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from ..._errors import ModelError

# Far above real use, and low enough to refuse a slip at once. docs/troubleshooting.md lists them.
MAX_STATES = 2_000
MAX_PARAMETERS = 250_000
MAX_PHASES = 10_000
MAX_LAGS = 10_000  # in one horizon


def as_float(value: Any) -> float | None:
    """A real number of any type as a float, and None for anything else."""
    if type(value) is float:
        return value
    if not isinstance(value, int | numbers.Real | np.bool_ | Decimal):
        return None
    if isinstance(value, np.timedelta64):  # NumPy counts a duration as an integer
        return None
    try:
        return float(value)
    except OverflowError:
        return -math.inf if value < 0 else math.inf


def number(value: Any, what: str) -> float:
    """`value` as a finite float, or a `ModelError` about `what`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    result = as_float(value)
    if result is None or isinstance(value, bool | np.bool_):
        raise ModelError(f"{what} must be a number, not `{value!r}`.")
    if not math.isfinite(result):
        raise ModelError(f"{what} must be finite, not {result}.")
    return result


def positive(value: Any, what: str) -> float:
    """`value` as a finite float above 0, or a `ModelError` about `what`."""
    result = number(value, what)
    if result <= 0:
        raise ModelError(f"{what} must be positive, not {result:g}.")
    return result


def count(value: Any, what: str) -> int:
    """`value` as a whole number above 0, or a `ModelError` about `what`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ModelError(f"{what} must be a whole number, 1 or more, not `{value!r}`.")
    return int(value)


def element_name(name: str, index: tuple[int, ...]) -> str:
    """What a member of a group is called, such as "contacts[0,1]". With no index, it is `name` itself."""
    if not index:
        return name
    return f"{name}[{','.join(map(str, index))}]"


def unused(name: str, taken: Container[str]) -> str:
    """`name`, with as many underscores added as make it new."""
    while name in taken:
        name += "_"
    return name


@dataclass(frozen=True)
class Free:
    """An unknown between two bounds that the solver chooses.

    It stands in place of a parameter's value, an initial value or the final time.

    Args:
        lower: Its least value, or `None` for no bound.
        upper: Its greatest value, or `None` for no bound.
        off: Its value when nothing is done, which baselines, R0 and strategies use. It may lie outside
            the bounds. Without it, a baseline keeps the value as solved.

    Example:
        start, cut = model.parameters(start=ep.Free(0, 100), cut=ep.Free(0, 0.8, off=0))
    """

    lower: float
    upper: float
    off: float | None = None

    def __init__(self, lower: float | None, upper: float | None, off: float | None = None) -> None:
        # The class is frozen, so plain assignment is refused.
        object.__setattr__(self, "lower", _bound(lower, "Free's lower bound", unbounded=-math.inf))
        object.__setattr__(self, "upper", _bound(upper, "Free's upper bound", unbounded=math.inf))
        object.__setattr__(self, "off", None if off is None else number(off, "Free's `off`"))
        if self.lower > self.upper:
            raise ModelError(f"The bounds of {self} are crossed: the lower one is above the upper one.")

    def __repr__(self) -> str:
        off = "" if self.off is None else f", off={self.off:.12g}"
        return f"Free({self.lower:.12g}, {self.upper:.12g}{off})"


def _bound(value: Any, what: str, unbounded: float) -> float:
    if value is None or as_float(value) == unbounded:
        return unbounded
    return number(value, what)


def middle(lower: float, upper: float) -> float:
    """A neutral point between two bounds, either of which may be infinite."""
    if math.isfinite(lower) and math.isfinite(upper):
        return (lower + upper) / 2
    if math.isfinite(lower):
        return lower + max(1.0, abs(lower))
    if math.isfinite(upper):
        return upper - max(1.0, abs(upper))
    return 0.0
