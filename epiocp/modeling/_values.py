"""Numbers as users give them: checked, named, and free where the solver is to choose."""

from __future__ import annotations

import math
import numbers
from collections.abc import Container
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from .._errors import ModelError

# Far above real use, and low enough to refuse a slip at once. docs/troubleshooting.md lists them.
MAX_STATES = 2_000
MAX_PARAMETERS = 250_000
MAX_PHASES = 10_000
MAX_LAGS = 10_000  # in one horizon


def as_float(value: Any) -> float | None:
    """A real number of any type as a float, and None for anything else."""
    if type(value) is float:
        return value
    # NumPy counts a duration as an integer.
    if not isinstance(value, int | numbers.Real | np.bool_ | Decimal) or isinstance(value, np.timedelta64):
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
    result = number(value, what)
    if result <= 0:
        raise ModelError(f"{what} must be positive, not {result:g}.")
    return result


def count(value: Any, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1:
        raise ModelError(f"{what} must be a whole number, 1 or more, not `{value!r}`.")
    return int(value)


def element_name(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def unused(name: str, taken: Container[str]) -> str:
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
        for side, value, unbounded in (("lower", lower, -math.inf), ("upper", upper, math.inf)):
            missing = value is None or as_float(value) == unbounded
            object.__setattr__(self, side, unbounded if missing else number(value, f"Free's {side} bound"))
        object.__setattr__(self, "off", None if off is None else number(off, "Free's `off`"))
        if self.lower > self.upper:
            raise ModelError(f"The bounds of {self} are crossed: the lower one is above the upper one.")

    def __repr__(self) -> str:
        return f"Free({self.lower:.12g}, {self.upper:.12g}{'' if self.off is None else f', off={self.off:.12g}'})"


def middle(lower: float, upper: float) -> float:
    """A neutral point between two bounds, either of which may be infinite."""
    if math.isfinite(lower) and math.isfinite(upper):
        return (lower + upper) / 2
    if math.isfinite(lower):
        return lower + max(1.0, abs(lower))
    return upper - max(1.0, abs(upper)) if math.isfinite(upper) else 0.0
