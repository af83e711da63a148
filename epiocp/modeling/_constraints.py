"""`at`, `at_end` and `total`, and the naming of a problem's constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from .._errors import ModelError
from ._calendar import is_date, timestamp
from ._expression import Constraint, Expr, as_expr, boxed, elementwise
from ._graph import symbols
from ._values import element_name, number


def _each(function: Callable[[Any], Any], value: Any) -> Any:
    return elementwise(function, [list(value) if isinstance(value, Iterator) else value])


def _checked(constraint: Any, what: str) -> Constraint:
    if isinstance(constraint, Constraint):
        return constraint
    raise ModelError(f"{what} must be a comparison of the model's symbols, such as `I <= 100`, not `{constraint!r}`.")


def _timed(constraint: Any, kind: str, time: Any, caller: str) -> Any:
    def convert(item: Any) -> Constraint:
        if _checked(item, f"The constraint in {caller}").kind != "path":
            raise ModelError(f"`{item}` already says when it holds, so it cannot go inside {caller}.")
        return item.when(kind, time)

    return _each(convert, constraint)


def at_end(constraint: Any) -> Any:
    """Make a constraint hold at the final time only.

    Args:
        constraint: A comparison of states, parameters and time, or a group of them.

    Example:
        ep.at_end(E + I <= 1)
    """
    return _timed(constraint, "end", None, "ep.at_end")


def at(time: Any, constraint: Any) -> Any:
    """Make a constraint hold at one time only, after any jump there.

    Args:
        time: A number; or a date, for a problem with a `calendar`.
        constraint: A comparison of states, parameters and time, or a group of them.

    Example:
        ep.at(30, I <= 100)
    """
    what = "The time in ep.at"
    return _timed(constraint, "at", timestamp(time, what) if is_date(time) else number(time, what), "ep.at")


def total(integrand: Any) -> Total:
    """The integral over the whole horizon, for a constraint. Totals can be added, scaled and compared.

    Args:
        integrand: An expression, or a group of them.

    Example:
        ep.total(v * S) <= 1e5
    """
    return Total(_each(lambda item: as_expr(item, "ep.total"), integrand))


def _constant(value: Any) -> Any:
    def convert(item: Any) -> Expr:
        expr = as_expr(item, "A constraint on a total")
        for symbol in symbols([expr]):
            if symbol.kind != "parameter":
                raise ModelError(
                    f"A total is one number, so it combines only with numbers, parameters and other totals, "
                    f"not with `{symbol.name}`. Move it inside ep.total(...)."
                )
        return expr

    return _each(convert, value)


class Total:
    """`offset` plus the integral of `integrand`. Totals add, scale and compare."""

    _is_total = True
    __array_ufunc__ = None  # NumPy then defers to the reflected operators

    def __init__(self, integrand: Any, offset: Any = None) -> None:
        self.integrand = integrand
        self.offset = offset

    def __add__(self, other: Any) -> Total:
        if isinstance(other, Total):
            integrand = self.integrand + other.integrand
            offset = other.offset
        else:
            offset = _constant(other)
            integrand = elementwise(lambda item, _: item, [self.integrand, offset])  # one for each offset
        if offset is None:
            return Total(integrand, self.offset)
        return Total(integrand, offset if self.offset is None else self.offset + offset)

    def __getitem__(self, index: Any) -> Total:
        if not isinstance(self.integrand, np.ndarray):
            raise ModelError(f"`{self}` is one number, not a group.")
        offset = None if self.offset is None else np.broadcast_to(boxed(self.offset), self.integrand.shape)
        return Total(self.integrand[index], None if offset is None else _constant(offset[index]))

    def sum(self, axis: None = None, out: None = None) -> Total:
        """The totals of a group, added up."""
        parts = [self[index] for index in np.ndindex(np.shape(self.integrand))] if np.ndim(self.integrand) else [self]
        return sum(parts[1:], parts[0])

    def _refuse(self, *_: Any) -> NoReturn:
        raise ModelError(
            f"`{self}` can only be added, scaled and compared. For any other function of an integral, "
            "make it a state, and use ep.at_end."
        )

    __pow__ = __rpow__ = __rtruediv__ = __abs__ = __float__ = __bool__ = _refuse

    def __mul__(self, other: Any) -> Total:
        factor = self._refuse() if isinstance(other, Total) else _constant(other)
        return Total(factor * self.integrand, None if self.offset is None else factor * self.offset)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> Total:
        return self * (1 / (other if isinstance(other, Total) else _constant(other)))

    def __neg__(self) -> Total:
        return self * -1

    def __sub__(self, other: Any) -> Total:
        return self + -(other if isinstance(other, Total) else _constant(other))

    def __rsub__(self, other: Any) -> Total:
        return -self + other

    def _compare(self, sense: str, other: Any) -> Any:
        if isinstance(other, Total):
            return (self - other)._compare(sense, 0)
        limit = _constant(other) if self.offset is None else _constant(other) - self.offset
        return elementwise(lambda left, right: Constraint(left, sense, right, "total"), [self.integrand, limit])

    def __le__(self, other: Any) -> Any:
        return self._compare("<=", other)

    def __ge__(self, other: Any) -> Any:
        return self._compare(">=", other)

    def __eq__(self, other: object) -> Any:
        return self._compare("==", other)

    __lt__, __gt__ = __le__, __ge__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"total({self.integrand})" + ("" if self.offset is None else f" + {self.offset}")


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield from value.flat
    elif isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        for item in value:
            yield from _leaves(item)
    else:
        yield value


def named(constraints: Any) -> dict[str, Constraint]:
    """Each scalar constraint by name. One from a list is named by its text."""
    result: dict[str, Constraint] = {}
    if not isinstance(constraints, Mapping):
        for item in _leaves(() if constraints is None else constraints):
            name = repr(_checked(item, "A constraint"))
            copies = 1
            while name in result:
                copies += 1
                name = f"{item!r} ({copies})"
            result[name] = item
        return result
    for key, value in constraints.items():
        if not isinstance(key, str):
            raise ModelError(f"A constraint's name must be text, not {key!r}.")
        group = boxed(list(value) if isinstance(value, Iterator) else value)
        for index in np.ndindex(group.shape):
            name = element_name(key, index)
            if name in result:
                raise ModelError(f"Two constraints are named `{name}`.")
            result[name] = _checked(group[index], f"The constraint `{name}`")
    return result
