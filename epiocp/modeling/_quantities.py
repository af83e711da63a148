"""The calls by which users declare a model's states, parameters and controls, and change their values."""

from __future__ import annotations

import copy
import math
from typing import Any, Self

import numpy as np

from .._errors import ModelError, suggestion
from ._advice import LEVELS
from ._declaring import SETTINGS, add_symbols, check_control, check_name, checked_setting, declare, spread, with_values
from ._expression import boxed
from ._model_data import Control, ModelData
from ._values import MAX_STATES, count, element_name, positive


class _Default(int):
    """A bound that the user did not give."""


_ZERO = _Default(0)
_ONE = _Default(1)


class Quantities:
    """The part of `Model` that has no dynamics."""

    def __init__(self, name: str) -> None:
        self._data = ModelData(str(name))
        add_symbols(self._data, "t", "time")

    @property
    def name(self) -> str:
        """What summaries and figures call it."""
        return self._data.name

    @name.setter
    def name(self, name: str) -> None:
        self._data.name = name

    @property
    def t(self) -> Any:
        """Time. In a terminal cost it is the final time."""
        return self._data.t

    def __getitem__(self, name: str) -> Any:
        """A symbol, or a group of them, by name."""
        if not isinstance(name, str):
            raise ModelError(f'A symbol is looked up by its name in quotes, as in model["S"], not by `{name!r}`.')
        return self._data[name]

    def __contains__(self, name: object) -> bool:
        return name in self._data

    def __copy__(self) -> Self:
        return self._with_data(self._data.copy())

    def _with_data(self, data: ModelData) -> Self:
        """A subclass keeps its type and its own attributes."""
        model = object.__new__(type(self))
        vars(model).update({key: copy.copy(value) for key, value in vars(self).items()}, _data=data)
        return model

    def compartments(self, /, **initial: Any) -> tuple[Any, ...]:
        """Declare states that cannot be negative.

        Args:
            **initial: Each one's initial value: a number, an expression of parameters, `ep.Free`, or an array of
                these for a group.

        Returns:
            Their symbols, in order. A single one needs a comma: `(I,) = model.compartments(I=10)`.
        """
        return declare(self._data, initial, "state", nonnegative=True)

    def states(self, /, **initial: Any) -> tuple[Any, ...]:
        """Declare states of either sign.

        Args:
            **initial: Their initial values, as in `compartments`.

        Returns:
            Their symbols, in order.
        """
        return declare(self._data, initial, "state")

    def parameters(self, /, **values: Any) -> tuple[Any, ...]:
        """Declare numbers that can be changed later, swept, fitted or left to the solver.

        Args:
            **values: Each one's value: a number, `ep.Free`, or an array of these for a group.

        Returns:
            Their symbols, in order.

        Example:
            beta, start = model.parameters(beta=0.5, start=ep.Free(0, 100))
        """
        return declare(self._data, values, "parameter")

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
            raise TypeError(f"`{key}` is not an argument of `control`{suggestion(key, (*SETTINGS, 'hold', 'size'))}")
        check_name(self._data, name)
        shape = () if size is None else (count(size, f"The size of `{name}`"),)
        if math.prod(shape) > MAX_STATES:
            raise ModelError(f"`{name}` has {size:,} groups; the limit is {MAX_STATES:,}.")
        hold = None if hold is None else positive(hold, f"The hold of `{name}`")
        given = {"lower": lower, "upper": upper, "off": off, "max_change": max_change}
        defaults = tuple(key for key, value in given.items() if isinstance(value, _Default))
        by_member = {}
        for key, value in given.items():
            title = f"{key} bound" if key in ("lower", "upper") else f"`{key}`"
            by_member[key] = spread(value, shape, f"The {title} of `{name}`")
        controls = {}
        for index in np.ndindex(shape):
            member = element_name(name, index)
            settings = {key: checked_setting(self._data, member, key, next(each)) for key, each in by_member.items()}
            controls[member] = Control(hold=hold, defaults=defaults, **settings)
        for member, control in controls.items():
            check_control(self._data, member, control)
        self._data.controls.update(controls)
        return add_symbols(self._data, name, "control", shape)

    @property
    def values(self) -> dict[str, Any]:
        """Every parameter and initial value by name: a number, or as it was stated if the solver has a say in it."""
        return self._data.values()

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
            name = self._data.spelt(key)
            if name not in self:
                raise ModelError(
                    f"`{name}` cannot be labelled: it is not in the model{self._data.hint(name, self._data.symbols)}"
                )
            members = self._data.members(name)
            shape = self._data.groups.get(name, ())
            if isinstance(given, str):
                texts = [f"{given} {member.removeprefix(name)}" for member in members] if shape else [given]
            else:
                array = boxed(list(given) if np.iterable(given) else given)
                texts = list(array.flat)
                if array.shape != shape or not all(isinstance(text, str) for text in texts):
                    needed = f"a list of {' by '.join(map(str, shape))} texts" if shape else "text"
                    raise ModelError(f"The label of `{name}` must be {needed}, not `{given!r}`.")
            found.update(zip(members, map(str, texts), strict=True))
        self._data.labels.update(found)

    def with_values(self, /, **values: Any) -> Self:
        """A copy with other values, for the same symbols.

        Args:
            **values: Parameters and initial values by name. A control's name holds it at a constant, and
                "u.lower", "u.upper", "u.off" or "u.max_change" changes that setting.

        Example:
            model.with_values(beta=0.4, **{"u.upper": 0.5})
        """
        return self._with_data(with_values(self._data, values))
