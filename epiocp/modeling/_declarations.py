"""A model's symbols and their values: what has been declared, and whether it is valid."""

from __future__ import annotations

import copy
import math
import secrets
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._errors import ModelError, suggestion
from ._evaluate import evaluate
from ._expression import Expr, ExprArray, Symbol, as_expr, boxed, symbols, walk
from ._values import MAX_PARAMETERS, MAX_STATES, Free, as_float, element_name, middle, number, positive

_RESERVED = {"t": "it is time, `model.t`", "final_time": "it is an argument of `with_values`"}


@dataclass(frozen=True, eq=False)
class Control:
    """A control as declared. `defaults` names the bounds, "lower" and "upper", that the user never gave."""

    lower: Expr | None
    upper: Expr | None
    hold: float | None
    off: Expr | None = None
    max_change: float | None = None
    defaults: tuple[str, ...] = ()
    before: Expr | None = None  # what `history` was, until the control was held at a constant

    @property
    def history(self) -> Expr:
        """Its value before the start, where a delay gives no other: that of doing nothing."""
        if (given := self.off if self.before is None else self.before) is not None:
            return given
        level = as_expr(0)
        for bound, op, sign in ((self.lower, "maximum", 1), (self.upper, "minimum", -1)):
            if bound is not None and bound.op != "number":
                level = Expr(op, (level, bound))
            elif bound is not None and sign * bound.data >= 0:
                return bound
        return level


class Declarations:
    """The states, parameters and controls by name. `Model` adds the dynamics."""

    def __init__(self) -> None:
        self._symbols: dict[str, Expr] = {}
        self._groups: dict[str, tuple[int, ...]] = {}
        self._initial: dict[str, float | Free | Expr] = {}
        self._compartments: list[str] = []
        self._parameters: dict[str, float | Free] = {}
        self._controls: dict[str, Control] = {}
        self._labels: dict[str, str] = {}
        self._add("t", "time")

    @property
    def t(self) -> Any:
        """Time. In a terminal cost it is the final time."""
        return self._symbols["t"]

    def __getitem__(self, name: str) -> Any:
        """A symbol, or a group of them, by name."""
        if not isinstance(name, str):
            raise ModelError(f'A symbol is looked up by its name in quotes, as in model["S"], not by `{name!r}`.')
        name = self._spelt(name)
        if name in self._groups:
            group = np.empty(self._groups[name], dtype=object)
            for index in np.ndindex(group.shape):
                group[index] = self._symbols[element_name(name, index)]
            return group.view(ExprArray)
        if name not in self._symbols:
            raise ModelError(f"`{name}` is not in the model{self._hint(name, self._symbols)}")
        return self._symbols[name]

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and (name in self._symbols or name in self._groups)

    def _spelt(self, name: str) -> str:
        """`name` as it was declared. Python rewrites some letters in keywords, such as µ and ϵ, but not in text."""
        if name in self or name.isascii():
            return name
        plain = unicodedata.normalize("NFKC", name)
        return next((n for n in (*self._groups, *self._symbols) if unicodedata.normalize("NFKC", n) == plain), name)

    def _hint(self, name: Any, choices: Any) -> str:
        """The end of a sentence about a name that is not among `choices`."""
        group = str(name).partition("[")[0]
        members = self._members(group)
        if group != name and group in self._groups and members[0] in choices:
            return f"; that group runs from `{members[0]}` to `{members[-1]}`."
        return suggestion(name, self._known(choices))

    def _copy(self) -> Self:
        model = object.__new__(type(self))
        model.__dict__ = {key: copy.copy(value) for key, value in vars(self).items()}
        return model

    __copy__ = _copy

    def _own(self, value: Any, what: str, kinds: tuple[str, ...] | None = None) -> Expr:
        """`value` as an expression of this model's symbols, of the given kinds only."""
        expr = as_expr(value, what)
        for node in walk([expr]):
            if node.op == "peak":
                raise ModelError(
                    f"{what} cannot use `{node}`: ep.peak is for the terminal cost. To limit a peak, write the "
                    f"constraint `{node.args[0]} <= ...`; to read one, use trajectory.peak({node.args[0]})."
                )
            if node.op == "delayed" and kinds is not None and "state" not in kinds:
                raise ModelError(f"{what} cannot use `{node}`, which changes with time.")
            if node.op != "symbol":
                continue
            symbol = node.data
            if symbol.name not in self._symbols or self._symbols[symbol.name].data != symbol:
                raise ModelError(
                    f"{what} uses `{symbol.name}` from another model. "
                    f'Take this model\'s own symbol, as in model["{symbol.name}"].'
                )
            if kinds is not None and symbol.kind not in kinds:
                subject = "time" if symbol.kind == "time" else f"the {symbol.kind} `{symbol.name}`"
                advice = " To optimise such a value, make it a Free parameter." * (symbol.kind == "control")
                raise ModelError(f"{what} cannot depend on {subject}.{advice}")
        return expr

    def _members(self, name: str) -> list[str]:
        return [element_name(name, index) for index in np.ndindex(self._groups.get(name, ()))]

    @staticmethod
    def _known(names: Any) -> list[str]:
        return list(dict.fromkeys(name.partition("[")[0] for name in names))

    def _add(self, name: str, kind: str, shape: tuple[int, ...] = ()) -> Any:
        if shape:
            self._groups[name] = shape
        uid = secrets.randbits(52)
        for item in self._members(name):
            self._symbols[item] = Expr("symbol", data=Symbol(item, kind, uid))
        return self[name]

    def _check_name(self, name: Any) -> None:
        if not isinstance(name, str) or not name.isidentifier():
            raise ModelError(f"`{name}` cannot be a name: use letters, digits and underscores.")
        if name in _RESERVED:
            raise ModelError(f"`{name}` cannot be a name: {_RESERVED[name]}.")
        if (name := self._spelt(name)) in self:
            kind = self._symbols[self._members(name)[0]].data.kind
            raise ModelError(f"`{name}` is declared twice: it is already a {kind}.")

    def _declare(self, given: dict[str, Any], kind: str, nonnegative: bool = False) -> tuple[Any, ...]:
        store: dict[str, Any] = self._initial if kind == "state" else self._parameters
        limit = MAX_STATES if kind == "state" else MAX_PARAMETERS
        shapes = {}
        values: dict[str, Any] = {}
        for name, value in given.items():
            self._check_name(name)
            # An array is measured before it is boxed, which takes several times its memory.
            array = value if isinstance(value, np.ndarray) and value.size > limit else _array(value, f"`{name}`")
            if not array.size:
                raise ModelError(f"`{name}` is given an empty array.")
            if len(store) + len(values) + array.size > limit:
                raise ModelError(f"`{name}` takes the model past the limit of {limit:,} {kind}s.")
            if isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], Expr):
                as_expr(value, f"The value of `{name}`")  # explains the missing comma
            shapes[name] = array.shape
            for index in np.ndindex(array.shape):
                item = element_name(name, index)
                values[item] = self._value(item, kind, array[index])
        if nonnegative:
            self._check_values(values, {}, list(values))
            self._compartments.extend(values)
        store.update(values)
        return tuple(self._add(name, kind, shape) for name, shape in shapes.items())

    def _value(self, name: str, kind: str, value: Any) -> Any:
        what = f"The initial value of `{name}`" if kind == "state" else f"The value of `{name}`"
        if isinstance(value, Free):
            return value.lower if value.lower == value.upper else value
        if isinstance(value, Expr) and kind == "parameter":
            raise ModelError(f"{what} must be a number. For a derived quantity, write `{name} = {value}`.")
        return self._own(value, what, ("parameter",)) if isinstance(value, Expr) else number(value, what)

    def _bound(self, name: str, side: str, value: Any) -> Expr | None:
        if value is None or as_float(value) == (math.inf if side == "upper" else -math.inf):
            return None
        expr = self._own(value, f"The {side} bound of `{name}`")
        for symbol in symbols([expr]):
            if symbol.kind != "parameter":
                raise ModelError(
                    f"The {side} bound of `{name}` cannot depend on `{symbol.name}`. "
                    f"Make it a constraint instead: `{name} {'<=' if side == 'upper' else '>='} {expr}`."
                )
        return expr

    def _setting(self, name: str, key: str, value: Any) -> Any:
        """The checked value of one of a control's settings."""
        if key in ("lower", "upper"):
            return self._bound(name, key, value)
        what = f"The `{key}` of `{name}`"
        if value is None or (key == "max_change" and as_float(value) == math.inf):
            return None
        if key == "max_change" and isinstance(value, Expr):
            raise ModelError(f'{what} must be a number. To vary it, use with_values or a sweep of "{name}.{key}".')
        return self._own(value, what, ("parameter",)) if key == "off" else positive(value, what)

    def _set(self, name: str, side: str, value: Any) -> None:
        if name in self._parameters:
            self._parameters[name] = self._value(name, "parameter", value)
        elif name in self._initial:
            self._initial[name] = self._value(name, "state", value)
        elif side:
            control = self._controls[name]
            defaults = tuple(key for key in control.defaults if key != side)
            control = replace(control, before=None) if side == "off" else control
            self._controls[name] = replace(control, defaults=defaults, **{side: self._setting(name, side, value)})
        else:
            level = as_expr(number(value, f"The constant value of `{name}`"))
            self._controls[name] = Control(level, level, None, before=self._controls[name].history)

    def _known_value(self, value: Any) -> float | None:
        """The number behind a value, or None if the solver is to choose it."""
        if not isinstance(value, Expr):
            return value if isinstance(value, float) else None
        if any(isinstance(self._parameters[symbol.name], Free) for symbol in symbols([value])):
            return None
        return float(evaluate([value], self._parameters)[0])

    def _check_values(
        self,
        initial: Mapping[str, Any],
        controls: Mapping[str, Control],
        compartments: list[str] | None = None,
    ) -> None:
        nonnegative = set(self._compartments if compartments is None else compartments)
        for name, value in initial.items():
            least = value.lower if isinstance(value, Free) else self._known_value(value)
            if least is None:
                continue
            if not isinstance(value, Free):
                number(least, f"The initial value of `{name}`")
            if isinstance(value, Free) and value.off is not None:
                least = min(least, value.off)
            if least < 0 and name in nonnegative:
                raise ModelError(
                    f"The compartment `{name}` cannot start at {least:g}, which is negative. "
                    "For a quantity of either sign, use model.states."
                )
        for name, control in controls.items():
            low, high = (self._known_value(bound) for bound in (control.lower, control.upper))
            for bound in (low, high):
                number(bound or 0.0, f"A bound of `{name}`")
            if low is not None and high is not None and low > high:
                raise ModelError(f"The bounds of `{name}` are crossed: lower {low:g} is above upper {high:g}.")
            if (off := self._known_value(control.off)) is not None:
                low = -math.inf if low is None else low
                high = math.inf if high is None else high
                slack = 1e-12 * abs(number(off, f"The `off` of `{name}`"))  # one value, computed in two ways
                if not low - slack <= off <= high + slack:
                    raise ModelError(f"`{name}` is off at {off:g}, outside its bounds [{low:g}, {high:g}].")

    def _free_off(self) -> dict[str, float]:
        """The free parameters and initial values that say what they are when nothing is done."""
        given = (*self._parameters.items(), *self._initial.items())
        return {name: value.off for name, value in given if isinstance(value, Free) and value.off is not None}

    def _controls_off(self, values: Mapping[str, float]) -> dict[str, float]:
        """Each control when nothing is done, given the parameters: its `off`, or else the nearest it can be to 0."""
        result = {}
        for name, control in self._controls.items():
            low, off, high = (
                absent if expr is None else float(evaluate([expr], values)[0])
                for expr, absent in ((control.lower, -math.inf), (control.off, 0.0), (control.upper, math.inf))
            )
            result[name] = min(max(off, low), high)
        return result

    def _numbers(self) -> dict[str, float]:
        """Every parameter and initial value as a number, the free ones between their bounds."""
        values: dict[str, float] = {}
        for name, value in (*self._parameters.items(), *self._initial.items()):
            if isinstance(value, Expr):
                values[name] = float(evaluate([value], values)[0])
            else:
                values[name] = middle(value.lower, value.upper) if isinstance(value, Free) else value
        return values


def _array(value: Any, what: str) -> np.ndarray:
    try:
        return boxed(value.to_numpy() if hasattr(value, "to_numpy") else value)
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from None


def _spread(value: Any, shape: tuple[int, ...], what: str) -> Iterator[Any]:
    """One value per member of a group of that shape."""
    if not shape and isinstance(value, tuple):
        return iter([value])  # most often a symbol that was not unpacked: its user explains that
    array = _array(value, what)
    try:
        return iter(np.broadcast_to(array, shape).flat)
    except ValueError:
        needed = f"shape {shape}" if shape else "a single value"
        raise ModelError(f"{what} has shape {array.shape}, but needs {needed}.") from None
