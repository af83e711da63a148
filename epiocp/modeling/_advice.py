"""What to tell a user whose first attempt the language cannot take."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from .._errors import ModelError

BRANCH = (
    "Use np.minimum or np.maximum for a cap, model.piecewise for a change on a date, "
    "and problem.simulate(u=ep.Rule(decide, every=7)) for a policy that the state sets off."
)
LEVELS = (
    "Discrete levels are not supported: a control takes any value between its bounds. Solve with a `hold`, "
    "round the policy to your levels, and compare its cost by problem.simulate(...). "
    "For one level that is on between two dates, use model.piecewise with ep.Free dates."
)

_LARGEST = "For its largest value over time, use ep.peak({0}) in the terminal cost, or trajectory.peak({0})."
_LEAST = "For its least value over time, use -ep.peak(-({0})) in the terminal cost."
_SUMMED = (
    "For its integral over time, make it the running cost, or use ep.total({0}) in a constraint; "
    "for its largest value, use ep.peak({0})."
)
# NumPy's functions that reduce an array, and would return a single symbol as it is.
OVER_TIME = (
    dict.fromkeys(("max", "amax", "nanmax", "argmax", "nanargmax", "ptp"), _LARGEST)
    | dict.fromkeys(("percentile", "quantile", "nanpercentile", "nanquantile"), _LARGEST)
    | dict.fromkeys(("min", "amin", "nanmin", "argmin", "nanargmin"), _LEAST)
    | dict.fromkeys(("sum", "nansum", "cumsum", "nancumsum", "cumulative_sum", "trapezoid", "trapz"), _SUMMED)
    | dict.fromkeys(("mean", "nanmean", "average", "median", "nanmedian", "std", "nanstd", "var", "nanvar"), _SUMMED)
)


class Misplaced(ModelError, AttributeError):
    """A method that belongs to another object. `hasattr` still says no."""


def over_time(function: str, expr: object) -> ModelError:
    """The error for a reduction of one symbolic value."""
    return ModelError(
        f"`{function}` cannot take `{expr}`, which is the value at one time, not a series. "
        + OVER_TIME[function].format(expr)
    )


def no_past(node: object) -> ModelError:
    """The error of whatever looks at one instant alone."""
    return ModelError(f"`{node}` needs the earlier course, which is not known here: this does not support delays.")


class Symbolic:
    """What Python may ask of an expression, and it cannot do."""

    __slots__ = ()

    def __xor__(self, other: Any) -> NoReturn:
        raise ModelError(f"`^` beside `{self}` is not a power in Python; write `**`.")

    __rxor__ = __xor__

    def _refuse_steps(self, *_: Any) -> NoReturn:
        raise ModelError(
            f"`{self}` cannot be rounded or taken modulo a number, because the result jumps. "
            "For a value that changes at known times, use model.piecewise."
        )

    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = __round__ = __trunc__ = rint = _refuse_steps

    def __float__(self) -> float:
        raise ModelError(
            f"`{self}` is symbolic and has no single value, so `math` functions and `float` cannot "
            "take it. Use NumPy's functions: np.exp, np.log, np.sqrt and so on. To interpolate data, "
            "use model.series."
        )

    def __int__(self) -> int:
        return int(float(self))

    def __bool__(self) -> bool:
        raise ModelError(f"`{self}` is symbolic, so `if`, `and` and `or` cannot test it. {BRANCH}")

    def __call__(self, *when: Any) -> NoReturn:
        raise ModelError(
            f"`{self}` cannot be called: it already stands for its value at time t. For an earlier value, write "
            f"model.delayed({self}, lag); for a constraint at one time, ep.at(time, ...); for a product, `*`."
        )


def _refusal(function: str) -> Callable[..., NoReturn]:
    def method(self: Symbolic, *args: Any, **options: Any) -> NoReturn:
        raise over_time(function, self)

    return method


for _name in ("max", "min", "mean", "sum", "cumsum", "argmax"):
    setattr(Symbolic, _name, _refusal(_name))


class Comparison:
    """What Python may ask of a constraint, and it cannot do."""

    def __bool__(self) -> bool:
        raise ModelError(
            f"`{self}` is a constraint, not true or false, so `if`, `min`, `max` and chained comparisons "
            f"cannot use it. Write `a <= x <= b` as two constraints. {BRANCH}"
        )

    def _refuse_logic(self, other: Any) -> NoReturn:
        raise ModelError(f"`{self}` is a constraint, and cannot be joined to another. Give them in a list or a dict.")

    __and__ = __or__ = _refuse_logic

    def _refuse_arithmetic(self, *_: Any) -> NoReturn:
        raise ModelError(f"`{self}` is a constraint, not a number. {BRANCH}")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _refuse_arithmetic
    __truediv__ = __rtruediv__ = __pow__ = __rpow__ = __neg__ = __le__ = __ge__ = __float__ = _refuse_arithmetic


def unusable(value: Any, what: str) -> ModelError:
    """The error for a value that is no expression."""
    advice = "it must be a number or an expression of the model's symbols"
    if isinstance(value, Comparison):
        advice = f"a comparison is a constraint, not a number. {BRANCH[:-1]}"
    elif isinstance(value, tuple) and len(value) == 1:
        advice = f"it is a tuple of one. Unpack a single symbol with a comma: `{value[0]}, = ...`"
    elif isinstance(value, np.ndarray):
        advice = "it has one value per group. Add them up with `.sum()`"
    elif hasattr(value, "_is_total"):
        advice = "ep.total is for constraints. The running cost is already integrated"
    elif type(value).__module__.startswith("pandas"):
        advice = "use model.series for data over time, or `.to_numpy()` for values by group"
    elif type(value).__name__ == "Free":
        advice = "ep.Free is the value of a parameter, an initial value or the final time"
    shown = repr(value)
    shown = shown if len(shown) < 80 and "\n" not in shown else f"a {type(value).__name__}"
    return ModelError(f"{what} cannot use {shown}: {advice}.")
