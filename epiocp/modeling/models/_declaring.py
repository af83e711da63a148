"""Writing states, parameters and controls into a model, once they have been checked."""

from __future__ import annotations

import math
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import ModelError, warn
from ..expressions._expression import Expr, as_expr, boxed
from ..expressions._graph import Symbol, symbols
from ..expressions._values import MAX_PARAMETERS, MAX_STATES, Free, as_float, element_name, number, positive
from ._model_data import Control, ModelData

SETTINGS = ("lower", "upper", "off", "max_change")  # of a control, which `with_values` can change
_RESERVED = {"t": "it is time, `model.t`", "final_time": "it is an argument of `with_values`"}
_UID_BITS = 52
_ROUNDING = 1e-12  # relative: an `off` and a bound may be one value, computed in two ways


def add_symbols(model: ModelData, name: str, kind: str, shape: tuple[int, ...] = ()) -> Any:
    """A new symbol, or a group of them, that differs from any namesake in another model."""
    if shape:
        model.groups[name] = shape
    uid = secrets.randbits(_UID_BITS)
    for member in model.members(name):
        model.symbols[member] = Expr("symbol", data=Symbol(member, kind, uid))
    return model[name]


def check_name(model: ModelData, name: Any) -> None:
    if not isinstance(name, str) or not name.isidentifier():
        raise ModelError(f"`{name}` cannot be a name: use letters, digits and underscores.")
    if name in _RESERVED:
        raise ModelError(f"`{name}` cannot be a name: {_RESERVED[name]}.")
    name = model.spelt(name)
    if name in model:
        kind = model.symbols[model.members(name)[0]].data.kind
        raise ModelError(f"`{name}` is declared twice: it is already a {kind}.")


def declare(model: ModelData, given: dict[str, Any], kind: str, *, nonnegative: bool = False) -> tuple[Any, ...]:
    """States or parameters with their values. If any is refused, none is declared."""
    store: dict[str, Any] = model.initial if kind == "state" else model.parameters
    limit = MAX_STATES if kind == "state" else MAX_PARAMETERS
    shapes = {}
    values: dict[str, Any] = {}
    for name, value in given.items():
        check_name(model, name)
        # An array is measured before it is boxed, which takes several times its memory.
        too_large = isinstance(value, np.ndarray) and value.size > limit
        array = value if too_large else _array(value, f"`{name}`")
        if not array.size:
            raise ModelError(f"`{name}` is given an empty array.")
        if len(store) + len(values) + array.size > limit:
            raise ModelError(f"`{name}` takes the model past the limit of {limit:,} {kind}s.")
        if isinstance(value, tuple) and len(value) == 1 and isinstance(value[0], Expr):
            as_expr(value, f"The value of `{name}`")  # explains the missing comma
        shapes[name] = array.shape
        for index in np.ndindex(array.shape):
            member = element_name(name, index)
            values[member] = _checked_value(model, member, kind, array[index])
    if nonnegative:
        for name, value in values.items():
            _check_initial(model, name, value, nonnegative=True)
        model.compartments.extend(values)
    store.update(values)
    return tuple(add_symbols(model, name, kind, shape) for name, shape in shapes.items())


def _checked_value(model: ModelData, name: str, kind: str, value: Any) -> Any:
    what = f"The initial value of `{name}`" if kind == "state" else f"The value of `{name}`"
    if isinstance(value, Free):
        return value.lower if value.lower == value.upper else value
    if not isinstance(value, Expr):
        return number(value, what)
    if kind == "parameter":
        raise ModelError(f"{what} must be a number. For a derived quantity, write `{name} = {value}`.")
    return model.checked_expr(value, what, ("parameter",))


def _checked_bound(model: ModelData, name: str, side: str, value: Any) -> Expr | None:
    unbounded = math.inf if side == "upper" else -math.inf
    if value is None or as_float(value) == unbounded:
        return None
    expr = model.checked_expr(value, f"The {side} bound of `{name}`")
    sense = "<=" if side == "upper" else ">="
    for symbol in symbols([expr]):
        if symbol.kind != "parameter":
            raise ModelError(
                f"The {side} bound of `{name}` cannot depend on `{symbol.name}`. "
                f"Make it a constraint instead: `{name} {sense} {expr}`."
            )
    return expr


def checked_setting(model: ModelData, name: str, setting: str, value: Any) -> Any:
    """The value of one of the `SETTINGS` of the control `name`."""
    if setting in ("lower", "upper"):
        return _checked_bound(model, name, setting, value)
    if value is None:
        return None
    what = f"The `{setting}` of `{name}`"
    if setting == "off":
        return model.checked_expr(value, what, ("parameter",))
    if as_float(value) == math.inf:
        return None
    if isinstance(value, Expr):
        raise ModelError(f'{what} must be a number. To vary it, use with_values or a sweep of "{name}.{setting}".')
    return positive(value, what)


def set_value(model: ModelData, name: str, value: Any) -> None:
    """Of a parameter or an initial state. A control is held at that constant."""
    if name in model.parameters:
        model.parameters[name] = _checked_value(model, name, "parameter", value)
    elif name in model.initial:
        model.initial[name] = _checked_value(model, name, "state", value)
    else:
        level = as_expr(number(value, f"The constant value of `{name}`"))
        model.controls[name] = Control(lower=level, upper=level, before=model.controls[name].history)


def set_setting(model: ModelData, name: str, setting: str, value: Any) -> None:
    """One of the `SETTINGS` of the control `name`."""
    control = model.controls[name]
    changes = {setting: checked_setting(model, name, setting, value)}
    if setting == "off":
        changes["before"] = None
    defaults = tuple(side for side in control.defaults if side != setting)
    model.controls[name] = replace(control, defaults=defaults, **changes)


def with_values(model: ModelData, values: Mapping[str, Any]) -> ModelData:
    """A copy with other values, as in `Model.with_values`."""
    changed = model.copy()
    held: dict[str, Control] = {}  # each as it was before
    for key, given in values.items():
        name, dot, setting = key.partition(".")
        name = model.spelt(name)
        if name not in model or name == "t":
            hint = model.hint(name, [*model.parameters, *model.initial, *model.controls])
            raise ModelError(f"`{name}` is not a parameter, state or control{hint}")
        members = model.members(name)
        if dot and (setting not in SETTINGS or members[0] not in model.controls):
            raise ModelError(
                f"`{key}` is not a bound. Controls have them: `u.lower` and `u.upper`, "
                "and also `u.off` and `u.max_change`."
            )
        each = spread(given, model.groups.get(name, ()), f"`{name}`")
        for member, value in zip(members, each, strict=True):
            if setting:
                set_setting(changed, member, setting, value)
                continue
            if member in model.controls:
                held[member] = changed.controls[member]
            set_value(changed, member, value)
    check_values(changed)
    _warn_if_held_outside_bounds(changed, held)
    return changed


def _warn_if_held_outside_bounds(model: ModelData, before: Mapping[str, Control]) -> None:
    """Holding a control replaces its bounds, so nothing later would notice a level outside them."""
    for name, old in before.items():
        level = model.known_value(model.controls[name].lower)
        lower, upper = _known_bounds(model, old)
        if level is not None and lower < upper and not lower <= level <= upper:
            warn(f"`{name}` is held at {level:g}, outside its bounds [{lower:g}, {upper:g}].")
            return


def _known_bounds(model: ModelData, control: Control) -> tuple[float, float]:
    """A bound that is absent, or that the solver has a say in, is infinite."""
    lower = model.known_value(control.lower)
    upper = model.known_value(control.upper)
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def check_values(model: ModelData) -> None:
    """Initial values and bounds may be expressions, so a change of any parameter can make them invalid."""
    compartments = set(model.compartments)
    for name, value in model.initial.items():
        _check_initial(model, name, value, nonnegative=name in compartments)
    for name, control in model.controls.items():
        check_control(model, name, control)


def _check_initial(model: ModelData, name: str, value: Any, *, nonnegative: bool) -> None:
    if isinstance(value, Free):
        least = value.lower if value.off is None else min(value.lower, value.off)
    elif (known := model.known_value(value)) is not None:
        least = number(known, f"The initial value of `{name}`")
    else:
        return
    if nonnegative and least < 0:
        raise ModelError(
            f"The compartment `{name}` cannot start at {least:g}, which is negative. "
            "For a quantity of either sign, use model.states."
        )


def check_control(model: ModelData, name: str, control: Control) -> None:
    for bound in (control.lower, control.upper):
        if (known := model.known_value(bound)) is not None:
            number(known, f"A bound of `{name}`")
    lower, upper = _known_bounds(model, control)
    if lower > upper:
        raise ModelError(f"The bounds of `{name}` are crossed: lower {lower:g} is above upper {upper:g}.")
    off = model.known_value(control.off)
    if off is not None:
        slack = _ROUNDING * abs(number(off, f"The `off` of `{name}`"))
        if not lower - slack <= off <= upper + slack:
            raise ModelError(f"`{name}` is off at {off:g}, outside its bounds [{lower:g}, {upper:g}].")


def check_complete(model: ModelData) -> None:
    """Every state must have dynamics before the model is used."""
    if not model.initial:
        raise ModelError("The model has no states. Declare them with model.compartments(...).")
    moved = {end for flow in model.flows for end in (flow.source, flow.target)}
    moved.update(model.equations)
    for impulse in model.impulses:
        moved.update(impulse.jumps)
    for name in model.initial:
        if name not in moved:
            raise ModelError(
                f"`{name}` has no dynamics: no flow, equation or impulse changes it. "
                "Give it one (an equation may be 0), or make it a parameter."
            )


def state_names(model: ModelData, states: Any, what: str) -> np.ndarray:
    """The names of a state or a group of them, given as symbols or by name, in an array of the same shape."""

    def name_of(item: Any) -> str:
        if isinstance(item, Expr):
            expr = model.checked_expr(item, f"The {what}")
            item = expr.data.name if expr.op == "symbol" else str(expr)
        if not isinstance(item, str) or model.spelt(item) not in model.initial:
            raise ModelError(f"`{item}` in the {what} is not a state{model.hint(item, model.initial)}")
        return model.spelt(item)

    if isinstance(states, str) and model.spelt(states) in model.groups:
        states = model[states]
    if not boxed(states).size:
        raise ModelError(f"The {what} is given an empty group of states.")
    return boxed(np.frompyfunc(name_of, 1, 1)(boxed(states)))


def by_state(model: ModelData, given: Any, what: str, kinds: tuple[str, ...] | None = None) -> dict[str, Expr]:
    """A user's dict of expressions by state or group, with an entry for each member."""
    if not isinstance(given, Mapping):
        raise ModelError(f"The {what} must be a dict by state name, not `{given!r}`.")
    result = {}
    for key, value in given.items():
        names = state_names(model, key, what)
        each = spread(value, names.shape, f"The {what} of `{key}`")
        for name, item in zip(names.flat, each, strict=True):
            if name in result:
                raise ModelError(f"The {what} of `{name}` is given twice.")
            result[name] = model.checked_expr(item, f"The {what} of `{name}`", kinds)
    return result


def _array(value: Any, what: str) -> np.ndarray:
    try:
        return boxed(value.to_numpy() if hasattr(value, "to_numpy") else value)
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from None


def spread(value: Any, shape: tuple[int, ...], what: str) -> Iterator[Any]:
    """One value per member of a group of that shape."""
    if not shape and isinstance(value, tuple):
        return iter([value])  # most often a symbol that was not unpacked: its user explains that
    array = _array(value, what)
    try:
        return iter(np.broadcast_to(array, shape).flat)
    except ValueError:
        needed = f"shape {shape}" if shape else "a single value"
        raise ModelError(f"{what} has shape {array.shape}, but needs {needed}.") from None
