"""The calls by which users declare a model's states, parameters and controls, and change their values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from .._errors import ModelError, suggestion, warn
from ._advice import LEVELS
from ._declarations import Control, Declarations, _spread
from ._expression import boxed
from ._values import MAX_STATES, count, element_name, positive

_SETTINGS = ("lower", "upper", "off", "max_change")


class _Default(int):
    """A bound that the user did not give."""


_ZERO, _ONE = _Default(0), _Default(1)


class Quantities(Declarations):
    """The part of `Model` that has no dynamics."""

    def compartments(self, /, **initial: Any) -> tuple[Any, ...]:
        """Declare states that cannot be negative.

        Args:
            **initial: Each one's initial value: a number, an expression of parameters, `ep.Free`, or an array of
                these for a group.

        Returns:
            Their symbols, in order. A single one needs a comma: `(I,) = model.compartments(I=10)`.
        """
        return self._declare(initial, "state", nonnegative=True)

    def states(self, /, **initial: Any) -> tuple[Any, ...]:
        """Declare states of either sign.

        Args:
            **initial: Their initial values, as in `compartments`.

        Returns:
            Their symbols, in order.
        """
        return self._declare(initial, "state")

    def parameters(self, /, **values: Any) -> tuple[Any, ...]:
        """Declare numbers that can be changed later, swept, fitted or left to the solver.

        Args:
            **values: Each one's value: a number, `ep.Free`, or an array of these for a group.

        Returns:
            Their symbols, in order.

        Example:
            beta, start = model.parameters(beta=0.5, start=ep.Free(0, 100))
        """
        return self._declare(values, "parameter")

    def control(
        self,
        name: str,
        lower: Any = _ZERO,
        upper: Any = _ONE,
        hold: float | None = None,
        size: int | None = None,
        *,
        off: Any = None,
        max_change: Any = None,
        **unknown: Any,
    ) -> Any:
        """Declare a control: a function of time that the solver chooses.

        Args:
            name: Its name.
            lower: Its least value: a number, an expression of parameters, or `None` for no bound.
            upper: Its greatest value, likewise.
            hold: Keep it constant over each period of this length, counted from the start.
            size: Declare a group of so many. The bounds, `off` and `max_change` may then be arrays.
            off: Its value when nothing is done, which baselines, R0 and strategies use: a number or an
                expression of parameters, within the bounds. By default 0, or the bound nearest to 0.
            max_change: The most that it may change from one `hold` period to the next or, with no `hold`,
                per unit of time. Its first value is free.
            **unknown: Refused, with advice.

        Returns:
            Its symbol, or an array of `size` of them.

        Example:
            u = model.control("u", upper=0.8, hold=7, max_change=0.1)
        """
        for key in unknown:
            if key in ("levels", "integer", "discrete", "binary", "values", "choices"):
                raise ModelError(f"`{name}` cannot have `{key}`. {LEVELS}")
            raise TypeError(f"`{key}` is not an argument of `control`{suggestion(key, (*_SETTINGS, 'hold', 'size'))}")
        self._check_name(name)
        shape = () if size is None else (count(size, f"The size of `{name}`"),)
        if math.prod(shape) > MAX_STATES:
            raise ModelError(f"`{name}` has {size:,} groups; the limit is {MAX_STATES:,}.")
        hold = None if hold is None else positive(hold, f"The hold of `{name}`")
        names = [element_name(name, index) for index in np.ndindex(shape)]
        given = dict(zip(_SETTINGS, (lower, upper, off, max_change), strict=True))
        defaults = tuple(key for key, value in given.items() if isinstance(value, _Default))
        titles = {key: f"{key} bound" if key in ("lower", "upper") else f"`{key}`" for key in given}
        spread = {key: _spread(value, shape, f"The {titles[key]} of `{name}`") for key, value in given.items()}
        controls = {}
        for item in names:
            settings = {key: self._setting(item, key, next(values)) for key, values in spread.items()}
            controls[item] = Control(hold=hold, defaults=defaults, **settings)
        self._check_values({}, controls)
        self._controls.update(controls)
        return self._add(name, "control", shape)

    @property
    def values(self) -> dict[str, Any]:
        """Every parameter and initial value by name: a number, or as it was stated if the solver has a say in it."""
        stated = (self._parameters | self._initial).items()
        return {name: value if (known := self._known_value(value)) is None else known for name, value in stated}

    def labels(self, /, **labels: Any) -> None:
        """Say what figures call states, controls, parameters and time, `t`.

        Args:
            **labels: Plain text by name. For a group, a list with one for each member, or one text,
                to which each member's index is added.

        Example:
            model.labels(S="Susceptible", I=["Children", "Adults"], u="Distancing", t="Days")
        """
        found: dict[str, str] = {}
        for key, given in labels.items():
            name = self._spelt(key)
            if name not in self:
                raise ModelError(
                    f"`{name}` cannot be labelled: it is not in the model{self._hint(name, self._symbols)}"
                )
            members = self._members(name)
            shape = self._groups.get(name, ())
            if isinstance(given, str):
                texts = [f"{given} {member.removeprefix(name)}" for member in members] if shape else [given]
            else:
                array = boxed(list(given) if np.iterable(given) else given)
                texts = list(array.flat)
                if array.shape != shape or not all(isinstance(text, str) for text in texts):
                    needed = f"a list of {' by '.join(map(str, shape))} texts" if shape else "text"
                    raise ModelError(f"The label of `{name}` must be {needed}, not `{given!r}`.")
            found.update(zip(members, map(str, texts), strict=True))
        self._labels.update(found)

    def with_values(self, /, **values: Any) -> Self:
        """A copy with other values, for the same symbols.

        Args:
            **values: Parameters and initial values by name. A control's name holds it at a constant, and
                "u.lower", "u.upper", "u.off" or "u.max_change" changes that setting.

        Example:
            model.with_values(beta=0.4, **{"u.upper": 0.5})
        """
        model = self._copy()
        held: dict[str, Control] = {}
        for key, given in values.items():
            name, dot, side = key.partition(".")
            name = self._spelt(name)
            if name not in self or name == "t":
                hint = self._hint(name, [*self._parameters, *self._initial, *self._controls])
                raise ModelError(f"`{name}` is not a parameter, state or control{hint}")
            names = self._members(name)
            if dot and (side not in _SETTINGS or names[0] not in self._controls):
                raise ModelError(
                    f"`{key}` is not a bound. Controls have them: `u.lower` and `u.upper`, "
                    "and also `u.off` and `u.max_change`."
                )
            for item, value in zip(names, _spread(given, self._groups.get(name, ()), f"`{name}`"), strict=True):
                if item in self._controls and not side:
                    held[item] = model._controls[item]
                model._set(item, side, value)
        model._check_values(model._initial, model._controls)
        model._warn_of_levels(held)
        return model

    def _warn_of_levels(self, before: Mapping[str, Control]) -> None:
        """Holding a control replaces its bounds, so nothing later would notice a level outside them."""
        for name, old in before.items():
            low, level, high = map(self._known_value, (old.lower, self._controls[name].lower, old.upper))
            low = -math.inf if low is None else low
            high = math.inf if high is None else high
            if level is not None and low < high and not low <= level <= high:
                warn(f"`{name}` is held at {level:g}, outside its bounds [{low:g}, {high:g}].")
                return
