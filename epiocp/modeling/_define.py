"""From what a user wrote to a `Definition`, with every check that needs no solving."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ModelError
from ._capping import check_peaks
from ._compiled import Compiled
from ._definition import Definition
from ._final_time import explain_time_names, read_final_time
from .expressions._algebra import substitute
from .expressions._calendar import as_time, timestamp
from .expressions._constraints import named
from .expressions._expression import Constraint, Expr, as_expr
from .expressions._peak import peaks
from .expressions._values import number
from .models._declaring import check_complete, check_values, with_values
from .models._model_data import ModelData

_AT_AN_INSTANT = ("time", "state", "parameter")  # a control has no value at a single time


def define(
    model: ModelData,
    final_time: Any,
    *,
    running_cost: Any = 0,
    terminal_cost: Any = 0,
    constraints: Any = (),
    start_time: Any = 0,
    maximize: Any = False,
    calendar: Any = None,
) -> Definition:
    """Check a user's problem and freeze it."""
    if not isinstance(maximize, bool | np.bool_):
        raise ModelError(f"`maximize` is True or False, not `{maximize!r}`. The objective goes in the costs.")
    if calendar is not None:
        calendar = timestamp(calendar, "The calendar, which is the date of t = 0,")
    model = model.copy()
    check_complete(model)
    check_values(model)
    constraints = _checked_constraints(model, constraints, calendar)
    definition = Definition(
        model,
        running_cost=model.checked_expr(running_cost, "The running cost"),
        terminal_cost=_checked_terminal_cost(model, terminal_cost),
        constraints=constraints,
        start_time=number(as_time(start_time, calendar, "The start time"), "The start time"),
        final_time=read_final_time(model, final_time, calendar),
        maximize=bool(maximize),
        calendar=calendar,
    )
    return validated(definition)


def revalued(definition: Definition, values: Mapping[str, Any]) -> Definition:
    """The same problem with other values, as in `Problem.with_values`."""
    values = dict(values)
    final_time = values.pop("final_time", definition.final_time)
    explain_time_names(name for name in values if name.partition(".")[0] not in definition.model)
    model = with_values(definition.model, values)
    changed = replace(
        definition,
        model=model,
        final_time=read_final_time(model, final_time, definition.calendar),
        settled={},
        compiled=definition.compiled if _same_form(definition.model, model) else Compiled(),
    )
    return validated(changed)


def validated(definition: Definition) -> Definition:
    """`definition`, unless its times or its peaks are at fault."""
    _ = definition.schedule  # building it checks every time
    check_peaks(definition)
    return definition


def _same_form(old: ModelData, new: ModelData) -> bool:
    """Of all values, only an initial one that is an expression is compiled."""
    pairs = zip(old.initial.values(), new.initial.values(), strict=True)
    return all(before is after for before, after in pairs if isinstance(before, Expr) or isinstance(after, Expr))


def _checked_constraints(model: ModelData, given: Any, calendar: pd.Timestamp | None) -> dict[str, Constraint]:
    constraints = named(given)
    for name, constraint in constraints.items():
        kinds = _AT_AN_INSTANT if constraint.kind in ("at", "end") else None
        for side in (constraint.left, constraint.right):
            model.checked_expr(side, f"The constraint `{name}`", kinds)
        if constraint.kind == "at":
            constraints[name] = constraint.when("at", as_time(constraint.time, calendar, "The time in ep.at"))
    return constraints


def _checked_terminal_cost(model: ModelData, given: Any) -> Expr:
    """What is inside a peak may depend on the controls too."""
    cost = as_expr(given, "The terminal cost")
    for node in peaks([cost]):
        model.checked_expr(node.args[0], "ep.peak")
    (outside_peaks,) = substitute([cost], lambda node, _: as_expr(0) if node.op == "peak" else None)
    model.checked_expr(outside_peaks, "The terminal cost", _AT_AN_INSTANT)
    return cost
