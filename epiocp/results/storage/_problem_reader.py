"""A problem from the record that `_problem_record` wrote. docs/file-format.md is the specification.

Reading goes through the model's own declarations, so a file is checked as a user's script is.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...modeling._define import define
from ...modeling._definition import Definition
from ...modeling.expressions._expression import BINARY, UNARY, Constraint, Expr, as_expr
from ...modeling.expressions._peak import peak
from ...modeling.expressions._values import Free, positive
from ...modeling.models._declaring import set_setting, set_value
from ...modeling.models._model import Model, model_data
from ...modeling.models._model_data import Control, ModelData
from ._files import Malformed, checked, field, listed, nullable, optional

_MOST_AXES = 32  # of a group of states or parameters: NumPy's limit. A group of controls has one.

# How many operands a row may list. A piecewise one lists as many as it has times.
_OPERAND_COUNTS = {**dict.fromkeys(UNARY, (1,)), **dict.fromkeys(BINARY, (2,)), "peak": (1,), "delayed": (2, 3)}


def read_problem(record: Any, remarks: Any = None) -> Definition:
    """Raises `Malformed`, or the `ModelError` that a script would have got."""
    model = Model(field(record, "name", str))
    data = model_data(model)

    # Values may be expressions, and those need the symbols. So the symbols come first, and their values later.
    parameters = _declare(model, record, "parameters")
    states = _declare(model, record, "states")
    controls = _declare(model, record, "controls")
    nodes = _NodeTable(model, listed(record, "nodes", dict))
    for name, value in (parameters | states).items():
        set_value(data, name, nodes.value(value))
    for name, control in controls.items():
        _read_control(data, name, control, nodes)
    _read_remarks(model, remarks or {})

    for flow in listed(record, "flows", dict):
        model.flow(nullable(flow, "source", str), nullable(flow, "target", str), nodes.field(flow, "rate"))
    model.equations(**nodes.by_state(record, "equations"))
    for impulse in listed(record, "impulses", dict):
        _read_impulse(model, impulse, nodes)
    _read_infected(model, record, nodes)

    return define(
        data,
        nodes.value(field(record, "final_time")),
        running_cost=nodes.field(record, "running_cost"),
        terminal_cost=nodes.field(record, "terminal_cost"),
        constraints=_read_constraints(record, nodes),
        start_time=field(record, "start_time", float),
        maximize=optional(record, "maximize", bool) or False,
        calendar=optional(record, "calendar", str),
    )


class _NodeTable:
    """The expressions of a record's table, over the symbols of `model`. A row refers only to earlier ones."""

    def __init__(self, model: Model, rows: list[dict[str, Any]]) -> None:
        self._model = model
        self._nodes: list[Expr] = []
        for row in rows:
            self._nodes.append(self._build(row))

    def __getitem__(self, index: Any) -> Expr:
        if type(index) is not int or not 0 <= index < len(self._nodes):
            raise Malformed(f"it refers to node {index!r:.20}, which is not defined at that point")
        return self._nodes[index]

    def field(self, record: Any, name: str) -> Expr:
        """The expression that a field refers to."""
        return self[field(record, name)]

    def or_none(self, index: Any) -> Expr | None:
        return None if index is None else self[index]

    def by_state(self, record: Any, name: str) -> dict[str, Expr]:
        return {state: self[index] for state, index in field(record, name, dict).items()}

    def value(self, value: Any) -> float | Free | Expr:
        """A parameter's value, an initial value or a final time."""
        if not isinstance(value, dict):
            return checked(value, float, "a value")
        if "free" not in value:
            return self.field(value, "node")
        bounds = field(value, "free", list)
        if len(bounds) != 2:
            raise Malformed("`free` needs two bounds")
        lower, upper = [None if bound is None else checked(bound, float, "free") for bound in bounds]
        return Free(lower, upper, optional(value, "off", float))

    def dates(self, record: Any) -> list[Expr]:
        """Each is a new object: two equal dates share a row, and must still be two keys of a dict."""
        dates = [self[index] for index in field(record, "dates", list)]
        return [Expr(date.op, date.args, date.data) for date in dates]

    def _build(self, row: dict[str, Any]) -> Expr:
        op = field(row, "op", str)
        if op == "number":
            return as_expr(field(row, "value", float))
        if op == "symbol":
            return as_expr(self._model[field(row, "name", str)])
        if op == "series":
            return self._series(row)
        if op in ("piecewise", "dated"):
            return self._piecewise(row, op)
        if op not in _OPERAND_COUNTS:
            raise Malformed(f"`{op:.40}` is not an operation")

        operands = self._operands(row)
        if len(operands) not in _OPERAND_COUNTS[op]:
            raise _operand_count_error(op)
        if op == "delayed":
            return self._model.delayed(*operands)
        if op == "peak":
            return peak(*operands)
        return Expr(op, operands)

    def _operands(self, row: dict[str, Any]) -> tuple[Expr, ...]:
        return tuple(self[index] for index in field(row, "args", list))

    def _series(self, row: dict[str, Any]) -> Expr:
        times = listed(row, "times", float)
        values = listed(row, "values", float)
        if len(times) != len(values):
            raise Malformed("a series needs as many values as times")
        series = pd.Series(values, index=times, name=field(row, "name", str))
        return self._model.series(series, field(row, "kind", str))

    def _piecewise(self, row: dict[str, Any], op: str) -> Expr:
        pieces = self._operands(row)
        starts: list[Any] = self.dates(row) if op == "dated" else listed(row, "times", float)
        if not len(pieces) == len(starts) == len(set(starts)):
            raise _operand_count_error(op)
        return self._model.piecewise(dict(zip(starts, pieces, strict=True)))


def _operand_count_error(op: str) -> Malformed:
    return Malformed(f"`{op}` has the wrong number of operands")


def _declare(model: Model, record: Any, section: str) -> dict[str, Any]:
    """Declare a section's symbols, with no values as yet. Returns each member's entry by name."""
    most_axes = 1 if section == "controls" else _MOST_AXES
    entries: dict[str, Any] = {}
    for declaration in listed(record, section, dict):
        name = field(declaration, "name", str)
        shape = listed(declaration, "shape", int)
        members = field(declaration, "members", list)
        is_shape = len(shape) <= most_axes and all(length >= 1 for length in shape)
        if not is_shape or math.prod(shape) != len(members):
            raise Malformed(f"the shape of `{name}` does not fit its members")
        if section == "controls":
            model.control(name, lower=None, upper=None, size=shape[0] if shape else None)
        elif section == "parameters":
            model.parameters(**{name: np.zeros(shape)})
        elif field(declaration, "nonnegative", bool):
            model.compartments(**{name: np.zeros(shape)})
        else:
            model.states(**{name: np.zeros(shape)})
        entries.update(zip(model_data(model).members(name), members, strict=True))
    return entries


def _read_control(model: ModelData, name: str, record: Any, nodes: _NodeTable) -> None:
    hold = nullable(record, "hold", float)
    if hold is not None:
        hold = positive(hold, f"The hold of `{name}`")
    model.controls[name] = Control(hold=hold)
    set_setting(model, name, "lower", nodes.or_none(field(record, "lower")))
    set_setting(model, name, "upper", nodes.or_none(field(record, "upper")))
    set_setting(model, name, "off", nodes.or_none(record.get("off")))
    set_setting(model, name, "max_change", optional(record, "max_change", float))
    before = nodes.or_none(record.get("before"))
    if before is not None:
        before = model.checked_expr(before, f"The history of `{name}`", ("parameter",))
        model.controls[name] = replace(model.controls[name], before=before)


def _read_remarks(model: Model, remarks: Any) -> None:
    labels = optional(remarks, "labels", dict) or {}
    for name, label in labels.items():
        model.labels(**{name: checked(label, str, f"labels.{name}")})
    controls = model_data(model).controls
    default_bounds = optional(remarks, "default_bounds", dict) or {}
    for name in default_bounds.keys() & controls.keys():
        sides = tuple(listed(default_bounds, name, str))
        controls[name] = replace(controls[name], defaults=sides)


def _read_impulse(model: Model, record: Any, nodes: _NodeTable) -> None:
    is_periodic = field(record, "every") is not None
    jumps = nodes.by_state(record, "jumps")
    if is_periodic:
        model.impulse(jumps, every=field(record, "every", float))
    elif "dates" in record:
        model.impulse(jumps, at=nodes.dates(record))
    else:
        model.impulse(jumps, at=listed(record, "at", float))


def _read_infected(model: Model, record: Any, nodes: _NodeTable) -> None:
    infected = listed(record, "infected", str)
    if not infected:
        return
    new_infections = None
    if field(record, "new_infections") is not None:
        new_infections = nodes.by_state(record, "new_infections")
    model.infected(*infected, new_infections=new_infections)


def _read_constraints(record: Any, nodes: _NodeTable) -> dict[str, Constraint]:
    constraints = {}
    for item in listed(record, "constraints", dict):
        name = field(item, "name", str)
        kind = field(item, "kind", str)
        sense = field(item, "sense", str)
        if kind not in ("path", "at", "end", "total") or sense not in ("<=", ">=", "=="):
            raise Malformed(f"the constraint `{name}` is of no known kind")
        time = field(item, "time", float) if kind == "at" else None
        constraints[name] = Constraint(nodes.field(item, "left"), sense, nodes.field(item, "right"), kind, time)
    return constraints
