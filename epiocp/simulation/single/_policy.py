"""From the arguments of `simulate` to its numbers `p` and one policy for all the controls."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ModelError, suggestion
from ...modeling._definition import Definition
from ...modeling.models._model_data import group_names
from .._faults import out_of_bounds
from .._piecewise import SAMPLES, Piecewise, sample_times
from .._settings import READING_CONTROLS
from ._open_loop import ControlFunction, control_data, read_control
from ._rule import Rule, follow


class GivenControls(NamedTuple):
    p: np.ndarray
    policy: Piecewise  # a control that has a rule, or is not given, is off in it
    rules: dict[str, Rule]  # by control


def off(definition: Definition, p: np.ndarray) -> Piecewise:
    """The policy of doing nothing."""
    return Piecewise.constant(definition.off(p), definition.start_time, p[-1])


def read_policy(definition: Definition, given: Mapping[str, Any]) -> tuple[np.ndarray, Piecewise]:
    """`p` and all the controls. Rules are followed, and become the policy that they come to."""
    p, policy, rules = read_controls(definition, given)
    if rules:
        policy, _ = follow(definition, p, policy, rules, READING_CONTROLS.rule_rtol)
    return p, policy


def read_controls(definition: Definition, given: Mapping[str, Any]) -> GivenControls:
    """As `read_policy`, but with the rules apart."""
    given = by_control(definition, given)
    p = _with_free_values(definition, given)
    rules = {name: value for name, value in given.items() if isinstance(value, Rule)}
    open_loop = {name: value for name, value in given.items() if name not in rules}
    idle = off(definition, p)
    if not open_loop:
        return GivenControls(p, idle, rules)

    definition = definition.dated_at(p)
    columns = [
        read_control(definition, name, open_loop[name], p[-1]) if name in open_loop else idle.column(index)
        for index, name in enumerate(definition.controls)
    ]
    lower, upper = definition.bounds(p)
    for index, (name, column) in enumerate(zip(definition.controls, columns, strict=True)):
        _check_bounds(name, column, lower[index], upper[index])
        if column.bounds is not None:  # a solution's control is clipped where its own problem clipped it
            lower[index], upper[index] = np.ravel(column.bounds)
    edges = np.unique(np.concatenate([column.edges for column in columns]))
    terms = min(SAMPLES, max(column.terms for column in columns))
    values = np.concatenate([column.on(edges, terms, clip=False) for column in columns], axis=2)
    return GivenControls(p, Piecewise(edges, values, (lower, upper)), rules)


def by_control(definition: Definition, given: Mapping[str, Any]) -> dict[str, Any]:
    """`given` with each group spread over its members."""
    model = definition.model
    result: dict[str, Any] = {}
    for key, value in given.items():
        names = model.members(key)
        if names[0] not in model.controls:
            if key in model:
                raise ModelError(f"`{key}` is not a control. Set other values with problem.with_values(...).")
            raise ModelError(f"`{key}` is not a control{suggestion(key, group_names(model.controls))}")
        if key in model.groups and isinstance(value, np.ndarray | list | tuple):
            if len(value) != len(names):
                raise ModelError(f"`{key}` has {len(names)} groups, but {len(value)} values are given.")
            result.update(zip(names, value, strict=True))
        else:
            result.update(dict.fromkeys(names, value))
    return result


def _with_free_values(definition: Definition, given: Mapping[str, Any]) -> np.ndarray:
    """`p`, with the free values that a solution's policy carries."""
    solved: dict[str, float] = {}
    for control in given.values():
        if isinstance(control, ControlFunction):
            solved.update(control_data(control).free)
    unknown = [name for name in definition.free if name not in solved]
    if unknown:
        example = ", ".join(f"{name}=..." for name in unknown)
        raise ModelError(
            f"`{unknown[0]}` is free, and a simulation needs its value: problem.with_values({example}).simulate()."
        )
    stated = zip(definition.slots, definition.p, strict=True)
    return np.array([solved[name] if name in definition.free else value for name, value in stated])


def _check_bounds(name: str, column: Piecewise, lower: float, upper: float) -> None:
    values = column.on(column.edges).ravel()
    excess = np.maximum(lower - values, values - upper)
    if excess.max() > READING_CONTROLS.bound_tolerance * np.abs(values).max():
        worst = int(excess.argmax())
        raise out_of_bounds(name, values[worst], sample_times(column.edges).flat[worst], lower, upper)
