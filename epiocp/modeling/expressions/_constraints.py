"""`at`, `at_end` and `total`, and the naming of a problem's constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NoReturn

import numpy as np

from ..._errors import ModelError
from ._advice import TotalBase
from ._calendar import is_date, timestamp
from ._expression import Constraint, Expr, as_expr, boxed, elementwise
from ._graph import symbols
from ._values import element_name, number


def _generator_as_list(value: Any) -> Any:
    """NumPy takes a generator for a single object, so it must be a list first."""
    return list(value) if isinstance(value, Iterator) else value


def _map_members(function: Callable[[Any], Any], value: Any) -> Any:
    """`function` of a single value, or of each member of a group."""
    return elementwise(function, [_generator_as_list(value)])


def _checked(constraint: Any, what: str) -> Constraint:
    if isinstance(constraint, Constraint):
        return constraint
    raise ModelError(f"{what} must be a comparison of the model's symbols, such as `I <= 100`, not `{constraint!r}`.")


def _at_one_time(constraints: Any, kind: str, time: Any, caller: str) -> Any:
    """A path constraint, or a group of them, as one of the kind "at" or "end"."""

    def convert(member: Any) -> Constraint:
        constraint = _checked(member, f"The constraint in {caller}")
        if constraint.kind != "path":
            raise ModelError(f"`{constraint}` already says when it holds, so it cannot go inside {caller}.")
        return constraint.when(kind, time)

    return _map_members(convert, constraints)


def at_end(constraint: Any) -> Any:
    """Make a constraint hold at the final time only.

    Args:
        constraint: A comparison of states, parameters and time, or a group of them.

    Example:
        ep.at_end(E + I <= 1)
    """
    return _at_one_time(constraint, "end", time=None, caller="ep.at_end")


def at(time: Any, constraint: Any) -> Any:
    """Make a constraint hold at one time only, after any jump there.

    Args:
        time: A number; or a date, for a problem with a `calendar`.
        constraint: A comparison of states, parameters and time, or a group of them.

    Example:
        ep.at(30, I <= 100)
    """
    what = "The time in ep.at"
    when = timestamp(time, what) if is_date(time) else number(time, what)
    return _at_one_time(constraint, "at", time=when, caller="ep.at")


def total(integrand: Any) -> Total:
    """The integral over the whole horizon, for a constraint. Totals can be added, scaled and compared.

    Args:
        integrand: An expression, or a group of them.

    Example:
        ep.total(v * S) <= 1e5
    """
    return Total(_map_members(lambda member: as_expr(member, "ep.total"), integrand))


def _constant(value: Any) -> Any:
    """`value` as an expression of parameters alone, or a group of them: what a total can be combined with."""

    def convert(member: Any) -> Expr:
        expr = as_expr(member, "A constraint on a total")
        for symbol in symbols([expr]):
            if symbol.kind != "parameter":
                raise ModelError(
                    f"A total is one number, so it combines only with numbers, parameters and other totals, "
                    f"not with `{symbol.name}`. Move it inside ep.total(...)."
                )
        return expr

    return _map_members(convert, value)


def _total_or_constant(value: Any) -> Any:
    return value if isinstance(value, Total) else _constant(value)


class Total(TotalBase):
    """`offset`, if there is one, plus the integral of `integrand`. Totals add, scale and compare."""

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
            # A group of offsets makes a group of totals.
            integrand = elementwise(lambda member, _: member, [self.integrand, offset])
        if offset is None:
            return Total(integrand, self.offset)
        if self.offset is None:
            return Total(integrand, offset)
        return Total(integrand, self.offset + offset)

    def __getitem__(self, index: Any) -> Total:
        if not isinstance(self.integrand, np.ndarray):
            raise ModelError(f"`{self}` is one number, not a group.")
        if self.offset is None:
            return Total(self.integrand[index])
        offsets = np.broadcast_to(boxed(self.offset), self.integrand.shape)
        return Total(self.integrand[index], _constant(offsets[index]))

    def sum(self, axis: None = None, out: None = None) -> Total:
        """The totals of a group, added up."""
        if not np.ndim(self.integrand):
            return self
        members = [self[index] for index in np.ndindex(np.shape(self.integrand))]
        return sum(members[1:], start=members[0])

    def _refuse(self, *_: Any) -> NoReturn:
        raise ModelError(
            f"`{self}` can only be added, scaled and compared. For any other function of an integral, "
            "make it a state, and use ep.at_end."
        )

    __pow__ = __rpow__ = __rtruediv__ = __abs__ = __float__ = __bool__ = _refuse

    def __mul__(self, other: Any) -> Total:
        if isinstance(other, Total):
            self._refuse()
        factor = _constant(other)
        if self.offset is None:
            return Total(factor * self.integrand)
        return Total(factor * self.integrand, factor * self.offset)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Total:
        return self * (1 / _total_or_constant(other))

    def __neg__(self) -> Total:
        return self * -1

    def __sub__(self, other: Any) -> Total:
        return self + -_total_or_constant(other)

    def __rsub__(self, other: Any) -> Total:
        return -self + other

    def _compare(self, sense: str, other: Any) -> Any:
        """A constraint with the whole integrand on its left, and all that is constant on its right."""
        if isinstance(other, Total):
            left_side = self - other
            limit = _constant(0)
        else:
            left_side = self
            limit = _constant(other)
        if left_side.offset is not None:
            limit = limit - left_side.offset
        return elementwise(lambda left, right: Constraint(left, sense, right, "total"), [left_side.integrand, limit])

    def __le__(self, other: Any) -> Any:
        return self._compare("<=", other)

    def __ge__(self, other: Any) -> Any:
        return self._compare(">=", other)

    def __eq__(self, other: object) -> Any:
        return self._compare("==", other)

    __lt__ = __le__
    __gt__ = __ge__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        if self.offset is None:
            return f"total({self.integrand})"
        return f"total({self.integrand}) + {self.offset}"


def named(constraints: Any) -> dict[str, Constraint]:
    """Each single constraint by name, from a user's dict, or list, or lone constraint."""
    if constraints is None:
        return {}
    if isinstance(constraints, Mapping):
        return _named_by_key(constraints)
    return _named_by_text(constraints)


def _named_by_key(given: Mapping[Any, Any]) -> dict[str, Constraint]:
    """The members of a group add their index to its key."""
    constraints: dict[str, Constraint] = {}
    for key, value in given.items():
        if not isinstance(key, str):
            raise ModelError(f"A constraint's name must be text, not {key!r}.")
        group = boxed(_generator_as_list(value))
        for index in np.ndindex(group.shape):
            name = element_name(key, index)
            if name in constraints:
                raise ModelError(f"Two constraints are named `{name}`.")
            constraints[name] = _checked(group[index], f"The constraint `{name}`")
    return constraints


def _named_by_text(given: Any) -> dict[str, Constraint]:
    """Those that read alike are numbered."""
    constraints: dict[str, Constraint] = {}
    for item in _flattened(given):
        text = repr(_checked(item, "A constraint"))
        name = text
        copies = 1
        while name in constraints:
            copies += 1
            name = f"{text} ({copies})"
        constraints[name] = item
    return constraints


def _flattened(value: Any) -> Iterator[Any]:
    """The items of nested lists and arrays."""
    if isinstance(value, np.ndarray):
        yield from value.flat
    elif isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        for item in value:
            yield from _flattened(item)
    else:
        yield value
