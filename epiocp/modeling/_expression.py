"""Symbolic expressions: a small immutable graph that users build with arithmetic and NumPy.

The graph is our own, not CasADi's, so that it pickles, prints in the user's names, folds
nothing away and can refuse `math.exp` and `if`. `fold` turns it into any other form.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError
from ._advice import BRANCH, OVER_TIME, Comparison, Symbolic, over_time, unusable
from ._graph import flatten, fold
from ._text import text
from ._values import as_float

# Operations carry NumPy's names.
UNARY = (
    "negative", "absolute", "exp", "expm1", "log", "log1p", "sqrt",
    "sin", "cos", "tan", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh",
)  # fmt: skip
BINARY = ("add", "subtract", "multiply", "divide", "power", "minimum", "maximum")
KINKS = ("absolute", "minimum", "maximum")


class Table(NamedTuple):
    """The data behind `Model.series`."""

    name: str
    kind: str  # "linear" or "step"
    times: tuple[float, ...]
    values: tuple[float, ...]


def _binary(op: str, reflected: bool = False) -> Callable[[Expr, Any], Any]:
    def method(self: Expr, other: Any) -> Any:
        if hasattr(other, "_is_total"):
            return NotImplemented
        pair = (other, self) if reflected else (self, other)
        if isinstance(other, np.ndarray | list | tuple):
            return elementwise(lambda a, b: apply(op, a, b), pair)
        return apply(op, *pair)

    return method


def _comparison(sense: str) -> Callable[[Expr, Any], Any]:
    def method(self: Expr, other: Any) -> Any:
        if hasattr(other, "_is_total") or other is None or isinstance(other, str):
            return NotImplemented
        return elementwise(_comparer(sense), (self, other))

    return method


def _comparer(sense: str) -> Callable[[Any, Any], Constraint]:
    def compare(a: Any, b: Any) -> Constraint:
        # Python turns `5 == x` round, and NumPy does not. The sign of a shadow price depends on the sides.
        if isinstance(a, Expr):
            return Constraint(a, sense, as_expr(b))
        return Constraint(as_expr(b), {"<=": ">=", ">=": "<="}.get(sense, sense), as_expr(a))

    return compare


class Expr(Symbolic):
    """An expression of a model's symbols.

    `op` is an operation with operands `args`, or one of "number" and "symbol" (leaves),
    "piecewise" (`args` are time and the pieces, `data` the times from which each applies),
    "dated" (the same with dates that are expressions: `args` are time, the pieces, then their dates),
    "series" (`args` is time, `data` a `Table`), "peak" (of its one operand, over the horizon)
    and "delayed" (see `_delays`).
    """

    __slots__ = ("args", "data", "op")
    __pandas_priority__ = 5000  # so that `series * symbol` reaches our advice

    def __init__(self, op: str, args: tuple[Expr, ...] = (), data: Any = None) -> None:
        self.op = op
        self.args = args
        self.data = data

    __add__, __radd__ = _binary("add"), _binary("add", True)
    __sub__, __rsub__ = _binary("subtract"), _binary("subtract", True)
    __mul__, __rmul__ = _binary("multiply"), _binary("multiply", True)
    __truediv__, __rtruediv__ = _binary("divide"), _binary("divide", True)
    __pow__, __rpow__ = _binary("power"), _binary("power", True)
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
        raised = self if low is None else np.maximum(self, low)  # type: ignore[call-overload]
        return raised if high is None else np.minimum(raised, high)  # type: ignore[arg-type]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _dispatch(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function.__name__ in OVER_TIME and args and args[0] is self:
            raise over_time(function.__name__, self)
        return _view(np.empty(0).__array_function__(function, (np.ndarray,), args, options))

    def __repr__(self) -> str:
        return text(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # Flat, because pickle recurses and a long sum is a deep graph.
        return _rebuild, (flatten([self])[0],)

    def __deepcopy__(self, memo: Any) -> Expr:
        return self


# On a plain array or a list of symbols, np.exp looks for a method `exp`, and so on.
for _name in UNARY[2:]:
    setattr(Expr, _name, lambda self, op=_name: Expr(op, (self,)))


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(Comparison):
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
        """Positive where an inequality is broken. For a total, see `Functions`."""
        return Expr("subtract", (self.right, self.left) if self.sense == ">=" else (self.left, self.right))

    def when(self, kind: str, time: float | None = None) -> Constraint:
        return replace(self, kind=kind, time=time)

    def __repr__(self) -> str:
        left = f"total({self.left})" if self.kind == "total" else self.left
        body = f"{left} {self.sense} {self.right}"
        if self.kind == "at":
            # A calendar date stays one until a problem turns it into a time.
            when = (
                f"{self.time:.12g}" if isinstance(self.time, float | int) else str(self.time).removesuffix(" 00:00:00")
            )
            return f"at({when}, {body})"
        return f"at_end({body})" if self.kind == "end" else body


class ExprArray(np.ndarray):
    """An array of expressions, one per group, whose comparisons give constraints."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return _dispatch(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return _view(super().__array_function__(function, types, args, options))

    def __bool__(self) -> bool:
        return all(self.flat)  # each member explains why it is neither true nor false


def _view(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(ExprArray) if result.ndim else result.item()
    return result


def boxed(value: Any) -> np.ndarray:
    """A plain array of objects, which NumPy will loop over without calling us back."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), math.nan, value.data.astype(object))
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":  # they would become counts of nanoseconds
        raise ModelError("An array of dates or durations cannot be used. Give numbers, in the model's unit of time.")
    if isinstance(value, np.ndarray | list | tuple):
        try:
            return np.asarray(value, dtype=object)
        except ValueError:
            raise ModelError("A list of groups cannot be used, because they differ in shape.") from None
    box = np.empty((), dtype=object)
    box[()] = value
    return box


def elementwise(function: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    if not any(isinstance(item, np.ndarray | list | tuple) for item in inputs):
        return function(*inputs)
    arrays = [boxed(item) for item in inputs]
    try:
        np.broadcast_shapes(*(array.shape for array in arrays))
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise ModelError(f"Groups of shapes {shapes} cannot be combined.") from None
    return _view(np.frompyfunc(function, len(arrays), 1)(*arrays))


_COMPOSITE: dict[str, Callable[..., Any]] = {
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
    "less_equal": _comparer("<="),
    "less": _comparer("<="),
    "greater_equal": _comparer(">="),
    "greater": _comparer(">="),
    "equal": _comparer("=="),
}


def _dispatch(ufunc: np.ufunc, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    name = ufunc.__name__
    # `a += b` must not write into the array of symbols that the model handed out.
    options = {key: value for key, value in options.items() if key not in ("out", "dtype")}
    if name == "matmul":
        try:
            return _view(np.matmul(*map(boxed, inputs)))
        except ValueError:
            shapes = " and ".join(str(boxed(item).shape) for item in inputs)
            raise ModelError(f"Groups of shapes {shapes} cannot be multiplied with @.") from None
    function = _COMPOSITE.get(name)
    if name in UNARY or name in BINARY:
        function = lambda *args: apply(name, *args)  # noqa: E731
    if function is None:
        culprit = next(item for item in inputs if isinstance(item, Expr | ExprArray))
        raise ModelError(
            f"np.{name} cannot take the symbolic `{culprit}`. Symbols support arithmetic and NumPy's "
            f"{', '.join(UNARY[1:])}, minimum and maximum. {BRANCH}"
        )
    if options.get("where", True) is True:
        options.pop("where", None)
    if method == "at" or (method == "__call__" and "where" in options):
        raise ModelError(f"np.{name} cannot change part of a group of symbols. Multiply by an array of 0s and 1s.")
    if method == "__call__":
        return elementwise(function, inputs)
    # Only an operation that is given an identity, even None, may be reduced over several axes at once.
    any_order = {"identity": None} if name in ("add", "multiply", "minimum", "maximum", "fmin", "fmax") else {}
    return _view(getattr(np.frompyfunc(function, ufunc.nin, 1, **any_order), method)(*map(boxed, inputs), **options))


def as_expr(value: Any, what: str = "An expression") -> Expr:
    """`value` as one expression, or a `ModelError` about `what`."""
    if isinstance(value, Expr):
        return value
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return as_expr(value.item(), what)
    if (level := as_float(value)) is not None:
        if not math.isfinite(level):
            raise ModelError(f"{what} contains {level}; every number must be finite.")
        return Expr("number", data=level)
    raise unusable(value, what)


def apply(op: str, *args: Any) -> Expr:
    return Expr(op, tuple(arg if type(arg) is Expr else as_expr(arg) for arg in args))


def unflatten(rows: Iterable[tuple[str, Sequence[int], Any]]) -> list[Expr]:
    nodes: list[Expr] = []
    for op, args, data in rows:
        nodes.append(Expr(op, tuple(nodes[index] for index in args), data))
    return nodes


def _rebuild(rows: list[tuple[str, list[int], Any]]) -> Expr:
    return unflatten(rows)[-1]


def substitute(roots: Sequence[Expr], change: Callable[[Expr, list[Expr]], Expr | None]) -> list[Expr]:
    """`roots` with each node replaced by `change(node, its new operands)`, unless that is None."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        new = change(node, args)
        if new is not None:
            return new
        return node if all(map(operator.is_, args, node.args)) else Expr(node.op, tuple(args), node.data)

    return fold(roots, visit)


def is_linear(expr: Expr, name: str) -> bool:
    """Whether the form of `expr` shows it to be linear in one symbol, for any values of the others."""

    def degree(node: Expr, args: list[int]) -> int:
        if node.op == "symbol":
            return int(node.data.name == name)
        if node.op in ("add", "subtract", "negative", "piecewise", "dated"):
            return max(args)
        return sum(args) if node.op == "multiply" else args[0] + 2 * args[1] if node.op == "divide" else 2 * any(args)

    return fold([expr], degree)[0] <= 1


def add_all(terms: Iterable[Expr]) -> Expr:
    total: Expr | None = None
    for term in terms:
        total = term if total is None else Expr("add", (total, term))
    return as_expr(0) if total is None else total
