"""One problem from another, for the rewritings. The new one has another form, and so shares nothing compiled."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ._compiled import Compiled
from ._definition import Definition
from .expressions._expression import Expr
from .expressions._values import Free
from .models._model_data import Control, Impulse


def with_fields(definition: Definition, **changes: Any) -> Definition:
    return replace(definition, compiled=Compiled(), **changes)


def with_parameter(definition: Definition, name: str, value: float | Free) -> Definition:
    """With one more parameter, after the others."""
    model = definition.model.copy()
    if isinstance(value, Free) and value.lower == value.upper:
        value = value.lower
    model.parameters[name] = value
    model.add_internal(name, "parameter")
    return with_fields(definition, model=model)


def with_controls(definition: Definition, controls: Mapping[str, Control]) -> Definition:
    """With these controls in place of their namesakes."""
    model = definition.model.copy()
    model.controls.update(controls)
    return with_fields(definition, model=model)


def with_dynamics(definition: Definition, rates: Mapping[str, Expr], impulses: Sequence[Impulse]) -> Definition:
    model = definition.model.copy()
    model.flows = []
    model.equations = dict(rates)
    model.impulses = list(impulses)
    return with_fields(definition, model=model)
