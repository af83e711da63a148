"""The arguments that every analysis takes: the model, `at`, and constants for the controls."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..._errors import ModelError, suggestion
from ...modeling._definition import Definition
from ...modeling.expressions._expression import Expr
from ...modeling.expressions._graph import symbols
from ...modeling.expressions._values import Free, number
from ...modeling.models._declaring import check_complete, spread, state_names, with_values
from ...modeling.models._model import Model, model_data
from ...modeling.models._model_data import ModelData, group_names
from ._infections import check_infected

BOUND_SLACK = 1e-9  # of a bound: a control that passes it by less has only been rounded


def checked_model(model: Any, subject: str) -> ModelData:
    """What a user gave to `subject`, if it is a model that names its infected."""
    if not isinstance(model, Model):
        advice = " Pass its `.model`." if hasattr(model, "model") else ""
        raise ModelError(f"{subject} needs an ep.Model, not a {type(model).__name__}.{advice}")
    data = model_data(model)
    check_complete(data)
    check_infected(data)
    return data


def check_fixed(model: ModelData, names: Iterable[str], subject: str) -> None:
    """Refuse to go on if any of these parameters or initial values is left to the solver."""
    stated = model.parameters | model.initial
    for name in names:
        value = stated[name]
        if isinstance(value, Expr):
            check_fixed_parameters(model, [value], subject)
        elif isinstance(value, Free):
            raise ModelError(
                f"`{name}` is free, and {subject} needs its value. "
                f"Use model.with_values({name}=...), a solution's `.model`, or ep.Free(..., off=...)."
            )


def check_fixed_parameters(model: ModelData, expressions: Iterable[Expr], subject: str) -> None:
    """Refuse to go on if any parameter in these expressions is left to the solver."""
    names = [symbol.name for symbol in symbols(expressions) if symbol.kind == "parameter"]
    check_fixed(model, names, subject)


def set_free_values(model: ModelData, constants: Mapping[str, Any]) -> tuple[ModelData, Mapping[str, Any]]:
    """The model with each free value as in `constants`, or else off; and the constants that are left for controls."""
    stated = model.parameters | model.initial
    free = [name for name, value in stated.items() if isinstance(value, Free)]
    if not free:
        return model, constants
    values = {}
    controls = {}
    for key, constant in constants.items():
        if key in model and model.members(key)[0] in free:
            values[key] = constant
        else:
            controls[key] = constant
    model = with_values(model, model.free_off())
    return with_values(model, values), controls


def read_at(model: ModelData, at: Any) -> tuple[dict[int, float], float | None]:
    """The states that `at` sets, by their index, and the time if it gives one."""
    if at is None:
        return {}, None
    if not isinstance(at, Mapping):
        raise ModelError(f'`at` must be a dict by state name, such as {{"S": 1000}}, not `{at!r}`.')
    states = list(model.initial)
    given_states = {}
    time = None
    for key, value in at.items():
        if str(key) == "t":
            time = number(value, "The time in `at`")
            continue
        names = state_names(model, key, "argument `at`")
        levels = spread(value, names.shape, f"`{key}` in `at`")
        for name, level in zip(names.flat, levels, strict=True):
            given_states[states.index(name)] = _disease_free_level(model, name, level)
    return given_states, time


def _disease_free_level(model: ModelData, name: str, given: Any) -> float:
    level = number(given, f"`{name}` in `at`")
    if name in model.infected and level != 0:
        raise ModelError(f"`at` is a disease-free state, so the infected `{name}` cannot be {level:g}.")
    if name in model.compartments and level < 0:
        raise ModelError(f"The compartment `{name}` cannot be {level:g} in `at`, which is negative.")
    return level


def read_controls(
    definition: Definition, constants: Mapping[str, Any], subject: str
) -> tuple[np.ndarray, frozenset[str]]:
    """The level of every control, and the names of those that `constants` gives. The others are off."""
    model = definition.model
    lower, upper = definition.bounds(definition.p)
    u = definition.off(definition.p)
    given = set()
    for key, constant in constants.items():
        names = _control_names(definition, key)
        levels = spread(constant, model.groups.get(key, ()), f"`{key}`")
        for name, level in zip(names, levels, strict=True):
            j = definition.controls.index(name)
            u[j] = number(level, f"The constant value of `{name}`")
            _check_bounds(name, u[j], lower[j], upper[j])
            given.add(name)
    for name, control in model.controls.items():
        off = control.lower if control.off is None else control.off
        if name not in given and off is not None:
            check_fixed_parameters(model, [off], subject)
    return u, frozenset(given)


def _control_names(definition: Definition, key: str) -> list[str]:
    """The controls that `key` stands for: itself, or the members of its group."""
    model = definition.model
    names = model.members(key)
    if names[0] in model.controls:
        return names
    if key in model:
        raise ModelError(f"`{key}` is not a control. Set other values with model.with_values(...).")
    raise ModelError(f"`{key}` is not a control{suggestion(key, group_names(definition.controls))}")


def _check_bounds(name: str, level: float, lower: float, upper: float) -> None:
    if not lower - BOUND_SLACK * abs(lower) <= level <= upper + BOUND_SLACK * abs(upper):
        raise ModelError(f"The control `{name}` is {level:g}, outside its bounds [{lower:g}, {upper:g}].")
