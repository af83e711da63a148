"""Errors, with advice, for the things that users try with symbols and that cannot work."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ..._errors import ModelError
from ._values import Free

BRANCH = (
    "Use np.minimum or np.maximum for a cap, model.piecewise for a change on a date, "
    "and problem.simulate(u=ep.Rule(decide, every=7)) for a policy that the state sets off."
)
LEVELS = (
    "Discrete levels are not supported: a control takes any value between its bounds. Solve with a `hold`, "
    "round the policy to your levels, and compare its cost by problem.simulate(...). "
    "For one level that is on between two dates, use model.piecewise with ep.Free dates."
)

_USE_PEAK = "For its largest value over time, use ep.peak({0}) in the terminal cost, or trajectory.peak({0})."
_USE_NEGATED_PEAK = "For its least value over time, use -ep.peak(-({0})) in the terminal cost."
_USE_TOTAL = (
    "For its integral over time, make it the running cost, or use ep.total({0}) in a constraint; "
    "for its largest value, use ep.peak({0})."
)
# NumPy's functions that reduce an array, with the advice for each. They would return a single symbol as it is.
REDUCTIONS = {
    **dict.fromkeys(("max", "amax", "nanmax", "argmax", "nanargmax", "ptp"), _USE_PEAK),
    **dict.fromkeys(("percentile", "quantile", "nanpercentile", "nanquantile"), _USE_PEAK),
    **dict.fromkeys(("min", "amin", "nanmin", "argmin", "nanargmin"), _USE_NEGATED_PEAK),
    **dict.fromkeys(("sum", "nansum", "cumsum", "nancumsum", "cumulative_sum", "trapezoid", "trapz"), _USE_TOTAL),
    **dict.fromkeys(("mean", "nanmean", "average", "median", "nanmedian"), _USE_TOTAL),
    **dict.fromkeys(("std", "nanstd", "var", "nanvar"), _USE_TOTAL),
}

_LONGEST_QUOTE = 79  # characters: a message names the type of a longer value instead


class Misplaced(ModelError, AttributeError):
    """A method that belongs to another object. `hasattr` still says no."""


def reduction_error(function: str, expr: object) -> ModelError:
    """For one of the `REDUCTIONS`, applied to one symbolic value."""
    advice = REDUCTIONS[function].format(expr)
    return ModelError(f"`{function}` cannot take `{expr}`, which is the value at one time, not a series. {advice}")


def delay_error(node: object) -> ModelError:
    """For a "delayed" node, met by code that looks at one instant alone."""
    return ModelError(f"`{node}` needs the earlier course, which is not known here: this does not support delays.")


def _refused_reduction(function: str) -> Callable[..., NoReturn]:
    def method(self: Symbolic, *args: Any, **options: Any) -> NoReturn:
        raise reduction_error(function, self)

    return method


class Symbolic:
    """The base of `Expr`. It refuses what Python may ask of an expression, and an expression cannot do."""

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

    max = _refused_reduction("max")
    min = _refused_reduction("min")
    mean = _refused_reduction("mean")
    sum = _refused_reduction("sum")
    cumsum = _refused_reduction("cumsum")
    argmax = _refused_reduction("argmax")


class ConstraintBase:
    """The base of `Constraint`. It refuses what Python may ask of a comparison, and a constraint cannot do."""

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


class TotalBase:
    """The base of `Total`, by which the modules that `Total` is built on can recognise one."""


def not_an_expression_error(value: Any, what: str) -> ModelError:
    """For a value that stands where `what` needs an expression."""
    quoted = repr(value)
    if len(quoted) > _LONGEST_QUOTE or "\n" in quoted:
        quoted = f"a {type(value).__name__}"
    return ModelError(f"{what} cannot use {quoted}: {_advice_on(value)}.")


def _advice_on(value: Any) -> str:
    if isinstance(value, ConstraintBase):
        return f"a comparison is a constraint, not a number. {BRANCH.removesuffix('.')}"
    if isinstance(value, tuple) and len(value) == 1:
        return f"it is a tuple of one. Unpack a single symbol with a comma: `{value[0]}, = ...`"
    if isinstance(value, np.ndarray):
        return "it has one value per group. Add them up with `.sum()`"
    if isinstance(value, TotalBase):
        return "ep.total is for constraints. The running cost is already integrated"
    if type(value).__module__.startswith("pandas"):
        return "use model.series for data over time, or `.to_numpy()` for values by group"
    if isinstance(value, Free):
        return "ep.Free is the value of a parameter, an initial value or the final time"
    return "it must be a number or an expression of the model's symbols"
