"""The calls by which users declare a model's states, parameters and controls, and change their values."""

from __future__ import annotations

import copy
import math
from typing import Any, Self

import numpy as np

from ..._errors import ModelError, suggestion
from ..expressions._advice import LEVELS
from ..expressions._expression import boxed
from ..expressions._values import MAX_STATES, count, element_name, positive
from ._declaring import SETTINGS, add_symbols, check_control, check_name, checked_setting, declare, spread, with_values
from ._model_data import Control, ModelData


class _Default(int):
    """A bound that the user did not give. It reads as a plain number in the signature of `control`."""


_ZERO = _Default(0)
_ONE = _Default(1)
_WORDS_FOR_LEVELS = ("levels", "integer", "discrete", "binary", "values", "choices")  # that users try as arguments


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
        """A copy that holds `data`. A user's subclass keeps its type and its own attributes."""
        attributes = {key: copy.copy(value) for key, value in vars(self).items()}
        model = object.__new__(type(self))
        vars(model).update(attributes, _data=data)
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
        if unknown:
            raise _unknown_argument_error(name, next(iter(unknown)))
        check_name(self._data, name)
        shape = () if size is None else (count(size, f"The size of `{name}`"),)
        if math.prod(shape) > MAX_STATES:
            raise ModelError(f"`{name}` has {size:,} groups; the limit is {MAX_STATES:,}.")
        if hold is not None:
            hold = positive(hold, f"The hold of `{name}`")
        settings = {"lower": lower, "upper": upper, "off": off, "max_change": max_change}
        controls = _checked_controls(self._data, name, shape, hold, settings)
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
        by_member: dict[str, str] = {}
        for key, given in labels.items():
            by_member |= _checked_labels(self._data, self._data.spelt(key), given)
        self._data.labels.update(by_member)

    def with_values(self, /, **values: Any) -> Self:
        """A copy with other values, for the same symbols.

        Args:
            **values: Parameters and initial values by name. A control's name holds it at a constant, and
                "u.lower", "u.upper", "u.off" or "u.max_change" changes that setting.

        Example:
            model.with_values(beta=0.4, **{"u.upper": 0.5})
        """
        return self._with_data(with_values(self._data, values))


def _unknown_argument_error(control: str, argument: str) -> Exception:
    if argument in _WORDS_FOR_LEVELS:
        return ModelError(f"`{control}` cannot have `{argument}`. {LEVELS}")
    hint = suggestion(argument, (*SETTINGS, "hold", "size"))
    return TypeError(f"`{argument}` is not an argument of `control`{hint}")


def _checked_controls(
    model: ModelData, name: str, shape: tuple[int, ...], hold: float | None, settings: dict[str, Any]
) -> dict[str, Control]:
    """A control, or each member of a group of that shape, by name. `settings` are as the user gave them."""
    defaults = tuple(setting for setting, value in settings.items() if isinstance(value, _Default))
    columns = []  # for each setting, its value for each member
    for setting, value in settings.items():
        title = f"{setting} bound" if setting in ("lower", "upper") else f"`{setting}`"
        columns.append(spread(value, shape, f"The {title} of `{name}`"))

    controls = {}
    for index, *values in zip(np.ndindex(shape), *columns, strict=True):
        member = element_name(name, index)
        checked = {}
        for setting, value in zip(settings, values, strict=True):
            checked[setting] = checked_setting(model, member, setting, value)
        controls[member] = Control(hold=hold, defaults=defaults, **checked)
    for member, control in controls.items():
        check_control(model, member, control)
    return controls


def _checked_labels(model: ModelData, name: str, given: Any) -> dict[str, str]:
    """The label of a symbol, or of each member of a group, by name."""
    if name not in model:
        raise ModelError(f"`{name}` cannot be labelled: it is not in the model{model.hint(name, model.symbols)}")
    members = model.members(name)
    shape = model.groups.get(name, ())
    if isinstance(given, str):
        if not shape:
            return {name: str(given)}
        return {member: f"{given} {member.removeprefix(name)}" for member in members}

    texts = boxed(list(given) if np.iterable(given) else given)
    if texts.shape != shape or not all(isinstance(text, str) for text in texts.flat):
        needed = f"a list of {' by '.join(map(str, shape))} texts" if shape else "text"
        raise ModelError(f"The label of `{name}` must be {needed}, not `{given!r}`.")
    return dict(zip(members, map(str, texts.flat), strict=True))
