"""Symbolic expressions: a small immutable graph that users build with arithmetic and NumPy.

The graph is our own, not CasADi's, so that it pickles, prints in the user's names, simplifies nothing away, and can
refuse `math.exp` and `if`. `_graph.fold` turns it into any other form.

This file has all that a user's operators can build: an `Expr`, a `Constraint`, or an `ExprArray` of either. Each of
these makes the others, so they stay together.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ModelError
from ._advice import BRANCH, REDUCTIONS, ConstraintBase, Symbolic, TotalBase, not_an_expression_error, reduction_error
from ._graph import Row, flatten
from ._text import text
from ._values import as_float

# Operations carry NumPy's names.
_FUNCTIONS = (
    "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh",
)  # fmt: skip
UNARY = ("negative", "absolute", *_FUNCTIONS)
BINARY = ("add", "subtract", "multiply", "divide", "power", "minimum", "maximum")
KINKS = ("absolute", "minimum", "maximum")  # their derivatives jump

_GROUP_TYPES = (np.ndarray, list, tuple)
_MIRRORED_SENSE = {"<=": ">=", ">=": "<=", "==": "=="}


class TimeSeries(NamedTuple):
    """The data behind `Model.series`."""

    name: str
    kind: str  # "linear" or "step"
    times: tuple[float, ...]
    values: tuple[float, ...]


def _operator(op: str, *, reflected: bool = False) -> Callable[[Expr, Any], Any]:
    """A method such as `__add__`, or if `reflected`, `__radd__`."""

    def method(self: Expr, other: Any) -> Any:
        if isinstance(other, TotalBase):
            return NotImplemented
        operands = (other, self) if reflected else (self, other)
        if isinstance(other, _GROUP_TYPES):
            return elementwise(partial(apply, op), operands)
        return apply(op, *operands)

    return method


def _comparison(sense: str) -> Callable[[Expr, Any], Any]:
    """A method such as `__le__`."""

    def method(self: Expr, other: Any) -> Any:
        if other is None or isinstance(other, TotalBase | str):
            return NotImplemented
        return elementwise(partial(_compare, sense), (self, other))

    return method


def _compare(sense: str, left: Any, right: Any) -> Constraint:
    if isinstance(left, Expr):
        return Constraint(left, sense, as_expr(right))
    # Python turns `5 == x` round, and NumPy does not. The sign of a shadow price depends on the sides.
    return Constraint(as_expr(right), _MIRRORED_SENSE[sense], as_expr(left))


class Expr(Symbolic):
    """An expression of a model's symbols.

    | `op`                  | `args`                             | `data`                           |
    |-----------------------|------------------------------------|----------------------------------|
    | "number"              |                                    | a float                          |
    | "symbol"              |                                    | a `Symbol`                       |
    | in `UNARY`, `BINARY`  | its operands                       |                                  |
    | "piecewise"           | time, the pieces                   | the time from which each applies |
    | "dated"               | time, the pieces, then their dates |                                  |
    | "series"              | time                               | a `TimeSeries`                   |
    | "peak"                | what is largest over the horizon   |                                  |
    | "delayed"             | see `DelayOperands`                |                                  |

    A "dated" node is a piecewise one whose times are expressions of parameters.
    """

    __slots__ = ("args", "data", "op")
    __pandas_priority__ = 5000  # so that `series * symbol` reaches our advice

    def __init__(self, op: str, args: tuple[Expr, ...] = (), data: Any = None) -> None:
        self.op = op
        self.args = args
        self.data = data

    __add__ = _operator("add")
    __radd__ = _operator("add", reflected=True)
    __sub__ = _operator("subtract")
    __rsub__ = _operator("subtract", reflected=True)
    __mul__ = _operator("multiply")
    __rmul__ = _operator("multiply", reflected=True)
    __truediv__ = _operator("divide")
    __rtruediv__ = _operator("divide", reflected=True)
    __pow__ = _operator("power")
    __rpow__ = _operator("power", reflected=True)
    __le__ = __lt__ = _comparison("<=")
    __ge__ = __gt__ = _comparison(">=")
    __eq__ = _comparison("==")
    __hash__ = object.__hash__

    def __ne__(self, other: object) -> bool:
        if other is None or isinstance(other, str):
            return True
        raise ModelError(f"`{self} != {other}` is not a constraint; use <=, >= or ==.")

    def __neg__(self) -> Expr:
        return Expr("negative", (self,))

    def __pos__(self) -> Expr:
        return self

    def __abs__(self) -> Expr:
        return Expr("absolute", (self,))

    def clip(self, low: Any = None, high: Any = None, out: None = None) -> Any:
        """What `np.clip` calls."""
        clipped: Any = self
        if low is not None:
            clipped = np.maximum(clipped, low)
        if high is not None:
            clipped = np.minimum(clipped, high)
        return clipped

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _dispatch(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function.__name__ in REDUCTIONS and args and args[0] is self:
            raise reduction_error(function.__name__, self)
        # A plain array's method runs NumPy's own implementation, without calling us back.
        return _as_group(np.empty(0).__array_function__(function, (np.ndarray,), args, options))

    def __repr__(self) -> str:
        return text(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because pickle recurses and a long sum is a deep graph.
        rows, _ = flatten([self])
        return _rebuild, (rows,)

    def __deepcopy__(self, memo: Any) -> Expr:
        return self


def _function_method(op: str) -> Callable[[Expr], Expr]:
    """A method such as `exp`."""
    return lambda self: Expr(op, (self,))


# On a plain array or a list of symbols, np.exp looks for a method `exp`, and so on.
for _name in _FUNCTIONS:
    setattr(Expr, _name, _function_method(_name))


def _rebuild(rows: list[Row]) -> Expr:
    """The expression that was flattened for pickling."""
    nodes: list[Expr] = []
    for op, operand_rows, data in rows:
        nodes.append(Expr(op, tuple(nodes[row] for row in operand_rows), data))
    return nodes[-1]


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(ConstraintBase):
    """`left sense right`, and when it holds.

    `kind` is "path" (always), "at" (at `time`), "end", or "total" (`left` is an integrand).
    """

    left: Expr
    sense: str
    right: Expr
    kind: str = "path"
    time: float | None = None

    @property
    def excess(self) -> Expr:
        """Positive where an inequality is broken. For a total, see `Structure.totals`."""
        if self.sense == ">=":
            return Expr("subtract", (self.right, self.left))
        return Expr("subtract", (self.left, self.right))

    def when(self, kind: str, time: float | None = None) -> Constraint:
        return replace(self, kind=kind, time=time)

    def __repr__(self) -> str:
        comparison = f"{self.left} {self.sense} {self.right}"
        if self.kind == "total":
            return f"total({self.left}) {self.sense} {self.right}"
        if self.kind == "end":
            return f"at_end({comparison})"
        if self.kind != "at":
            return comparison
        if isinstance(self.time, float | int):
            return f"at({self.time:.12g}, {comparison})"
        # A calendar date stays one until a problem turns it into a time.
        date = str(self.time).removesuffix(" 00:00:00")
        return f"at({date}, {comparison})"


def as_expr(value: Any, what: str = "An expression") -> Expr:
    """`value` as one expression, or a `ModelError` about `what`."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return as_expr(value.item(), what)
    number = as_float(value)
    if number is None:
        raise not_an_expression_error(value, what)
    if not math.isfinite(number):
        raise ModelError(f"{what} contains {number}; every number must be finite.")
    return Expr("number", data=number)


def apply(op: str, *args: Any) -> Expr:
    """The operation `op` on expressions or numbers."""
    return Expr(op, tuple([arg if type(arg) is Expr else as_expr(arg) for arg in args]))


# Groups, and NumPy's functions


class ExprArray(np.ndarray):
    """An array of expressions, one per group, whose comparisons give constraints."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _dispatch(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _as_group(super().__array_function__(function, types, args, options))

    def __bool__(self) -> bool:
        return all(self.flat)  # each member explains why it is neither true nor false


def _as_group(result: Any) -> Any:
    """What NumPy returned, with an array of objects as an `ExprArray`, or as its one item if it has no axes."""
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(ExprArray) if result.ndim else result.item()
    return result


def boxed(value: Any) -> np.ndarray:
    """A plain array of objects, which NumPy will loop over without calling us back."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), math.nan, value.data.astype(object))
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":  # they would become counts of nanoseconds
        raise ModelError("An array of dates or durations cannot be used. Give numbers, in the model's unit of time.")
    if isinstance(value, _GROUP_TYPES):
        try:
            return np.asarray(value, dtype=object)
        except ValueError:
            raise ModelError("A list of groups cannot be used, because they differ in shape.") from None
    box = np.empty((), dtype=object)
    box[()] = value
    return box


def elementwise(function: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    """`function` of single values, or of groups member by member, with NumPy's broadcasting."""
    if not any(isinstance(item, _GROUP_TYPES) for item in inputs):
        return function(*inputs)
    arrays = [boxed(item) for item in inputs]
    try:
        np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ModelError(f"Groups of shapes {shapes} cannot be combined.") from None
    over_members = np.frompyfunc(function, len(arrays), 1)
    return _as_group(over_members(*arrays))


# NumPy's ufuncs that symbols support, each as a function of single values.
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{op: partial(apply, op) for op in UNARY + BINARY},
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: apply("power", a, 2),
    "reciprocal": lambda a: apply("divide", 1, a),
    "log10": lambda a: apply("log", a) / math.log(10),
    "log2": lambda a: apply("log", a) / math.log(2),
    "exp2": lambda a: apply("power", 2, a),
    "fabs": lambda a: apply("absolute", a),
    "fmin": lambda a, b: apply("minimum", a, b),
    "fmax": lambda a, b: apply("maximum", a, b),
    "float_power": lambda a, b: apply("power", a, b),
    "clip": lambda a, low, high: apply("minimum", apply("maximum", a, low), high),
    "less_equal": partial(_compare, "<="),
    "less": partial(_compare, "<="),
    "greater_equal": partial(_compare, ">="),
    "greater": partial(_compare, ">="),
    "equal": partial(_compare, "=="),
}
_COMMUTATIVE = ("add", "multiply", "minimum", "maximum", "fmin", "fmax")


def _dispatch(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Apply a ufunc to symbols. `method` is "__call__", or another of the ufunc's, such as "reduce"."""
    name = ufunc.__name__
    if name == "matmul":
        return _matmul(inputs)
    if name not in _UFUNCS:
        culprit = next(item for item in inputs if isinstance(item, Expr | ExprArray))
        raise ModelError(
            f"np.{name} cannot take the symbolic `{culprit}`. Symbols support arithmetic and NumPy's "
            f"absolute, {', '.join(_FUNCTIONS)}, minimum and maximum. {BRANCH}"
        )
    # `out` is dropped, since `a += b` must not write into the array of symbols that the model handed out.
    options = {key: value for key, value in options.items() if key not in ("out", "dtype")}
    if options.get("where") is True:
        del options["where"]
    if method == "at" or (method == "__call__" and "where" in options):
        raise ModelError(f"np.{name} cannot change part of a group of symbols. Multiply by an array of 0s and 1s.")
    if method == "__call__":
        return elementwise(_UFUNCS[name], inputs)
    # Only an operation that is given an identity, even None, may be reduced over several axes at once.
    identity = {"identity": None} if name in _COMMUTATIVE else {}
    on_objects = np.frompyfunc(_UFUNCS[name], ufunc.nin, 1, **identity)
    return _as_group(getattr(on_objects, method)(*map(boxed, inputs), **options))


def _matmul(inputs: Sequence[Any]) -> Any:
    arrays = [boxed(item) for item in inputs]
    try:
        return _as_group(np.matmul(*arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ModelError(f"Groups of shapes {shapes} cannot be multiplied with @.") from None
