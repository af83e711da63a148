"""A problem as plain data, and back. docs/file-format.md is the specification.

Reading goes through the model's own declarations, so a file is checked as a user's script is.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..modeling._declaring import set_setting, set_value
from ..modeling._define import define
from ..modeling._definition import Definition
from ..modeling._expression import BINARY, UNARY, Constraint, Expr, as_expr
from ..modeling._graph import fold, pieces_and_dates
from ..modeling._model import Model, model_data
from ..modeling._model_data import Control, Impulse, group_names
from ..modeling._peak import peak
from ..modeling._values import Free, positive
from ._files import Malformed, checked, field, listed, optional


class Graph:
    """A table of expression nodes. Equal nodes share a row, so equal problems give equal tables.

    `uses` gathers what version 1 of the format cannot say.
    """

    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []
        self.uses: set[str] = set()
        self._known: dict[Any, int] = {}
        self._done: dict[int, int] = {}
        self._roots: list[Expr] = []  # `_done` is keyed by identity, so its nodes must stay alive

    def node(self, expr: Expr | None) -> int | None:
        if expr is None:
            return None
        self._roots.append(expr)
        return fold([expr], self._visit, self._done)[0]

    def value(self, value: float | Free | Expr) -> Any:
        if isinstance(value, Free):
            bounds = [bound if math.isfinite(bound) else None for bound in (value.lower, value.upper)]
            return {"free": bounds} | self.newer(off=value.off)
        return {"node": self.node(value)} if isinstance(value, Expr) else value

    def newer(self, **fields: Any) -> dict[str, Any]:
        """Those of these fields of version 2 that are not None. Without any, a record is just as in version 1."""
        given = {name: value for name, value in fields.items() if value is not None}
        self.uses.update(given)
        return given

    def _visit(self, node: Expr, args: list[int]) -> int:
        op = node.op
        data = node.data
        key = (op, *args, data.name if op == "symbol" else data)
        if key not in self._known:
            self._known[key] = len(self.rows)
            rest: dict[str, Any] = {"args": args}
            if op == "number":
                rest = {"value": data}
            elif op == "symbol":
                rest = {"name": data.name}
            elif op == "piecewise":
                rest = {"times": list(data), "args": args[1:]}
            elif op == "dated":
                pieces, dates = pieces_and_dates(args)
                rest = {"args": pieces} | self.newer(dates=dates)
            elif op == "peak":
                self.uses.add(op)
            elif op == "delayed":
                rest = {"args": args[1:]}
                self.uses.add(op)
            elif op == "series":
                rest = {"name": data.name, "kind": data.kind, "times": list(data.times), "values": list(data.values)}
            self.rows.append({"op": op, **rest})
        return self._known[key]


def problem_record(definition: Definition) -> dict[str, Any]:
    model = definition.model
    graph = Graph()
    compartments = set(model.compartments)

    def declared(store: dict[str, Any], entry: Any) -> list[dict[str, Any]]:
        return [
            {
                "name": name,
                "shape": list(model.groups.get(name, ())),
                "members": [entry(store[member]) for member in model.members(name)],
            }
            for name in group_names(store)
        ]

    def control(item: Control) -> dict[str, Any]:
        record = {"lower": graph.node(item.lower), "upper": graph.node(item.upper), "hold": item.hold}
        before = graph.node(item.before) if definition.delayed else None
        return record | graph.newer(off=graph.node(item.off), max_change=item.max_change, before=before)

    def impulse(item: Impulse) -> dict[str, Any]:
        record = {"jumps": by_state(item.jumps), "every": item.every, "at": [] if item.dated else list(item.at)}
        return record | graph.newer(dates=[graph.node(date) for date in item.at] if item.dated else None)

    def by_state(items: dict[str, Expr]) -> dict[str, Any]:
        return {name: graph.node(expr) for name, expr in items.items()}

    record = {
        "name": model.name,
        "parameters": declared(model.parameters, graph.value),
        "states": [
            state | {"nonnegative": model.members(state["name"])[0] in compartments}
            for state in declared(model.initial, graph.value)
        ],
        "controls": declared(model.controls, control),
        "flows": [{"source": f.source, "target": f.target, "rate": graph.node(f.rate)} for f in model.flows],
        "equations": by_state(model.equations),
        "impulses": [impulse(item) for item in model.impulses],
        "infected": list(model.infected),
        "new_infections": None if model.new_infections is None else by_state(model.new_infections),
        "running_cost": graph.node(definition.running_cost),
        "terminal_cost": graph.node(definition.terminal_cost),
        "constraints": [
            {
                "name": name,
                "kind": c.kind,
                "time": c.time,
                "left": graph.node(c.left),
                "sense": c.sense,
                "right": graph.node(c.right),
            }
            for name, c in definition.constraints.items()
        ],
        "start_time": definition.start_time,
        "final_time": graph.value(definition.final_time),
        "nodes": graph.rows,
    }
    calendar = None if definition.calendar is None else definition.calendar.isoformat()
    record |= graph.newer(maximize=definition.maximize or None, calendar=calendar)
    return record | ({"uses": sorted(graph.uses)} if graph.uses else {})


def remarks_record(definition: Definition) -> dict[str, Any]:
    """What is known of a problem that does not change it, so that it is no part of its record."""
    defaults = {name: list(c.defaults) for name, c in definition.model.controls.items() if c.defaults}
    return {"labels": dict(definition.model.labels), "default_bounds": defaults}


class _Nodes:
    """The expressions of a table, over the symbols of `model`."""

    def __init__(self, model: Model, rows: list[dict[str, Any]]) -> None:
        self._model = model
        self._nodes: list[Expr] = []
        for row in rows:
            self._nodes.append(self._build(row))

    def __getitem__(self, index: Any) -> Expr:
        if type(index) is not int or not 0 <= index < len(self._nodes):
            raise Malformed(f"it refers to node {index!r:.20}, which is not defined at that point")
        return self._nodes[index]

    def value(self, value: Any) -> float | Free | Expr:
        if not isinstance(value, dict):
            return checked(value, float, "a value")
        if "free" not in value:
            return self[field(value, "node")]
        if len(field(value, "free", list)) != 2:
            raise Malformed("`free` needs two bounds")
        lower, upper = (None if bound is None else checked(bound, float, "free") for bound in value["free"])
        return Free(lower, upper, optional(value, "off", float))

    def dates(self, record: Any) -> list[Expr]:
        """Each a new object: two equal dates share a row, and must still be two keys of a dict."""
        return [Expr(node.op, node.args, node.data) for node in map(self.__getitem__, field(record, "dates", list))]

    def by_state(self, record: Any, name: str) -> dict[str, Expr]:
        return {state: self[index] for state, index in field(record, name, dict).items()}

    def _build(self, row: dict[str, Any]) -> Expr:
        op = field(row, "op", str)
        model = self._model
        if op == "number":
            return as_expr(field(row, "value", float))
        if op == "symbol":
            return as_expr(model[field(row, "name", str)])
        if op == "series":
            times = listed(row, "times", float)
            values = listed(row, "values", float)
            if len(times) != len(values):
                raise Malformed("a series needs as many values as times")
            return model.series(pd.Series(values, times, name=field(row, "name", str)), field(row, "kind", str))
        if op not in ("piecewise", "dated", "peak", "delayed", *UNARY, *BINARY):
            raise Malformed(f"`{op:.40}` is not an operation")
        args = tuple(self[index] for index in field(row, "args", list))
        if op == "delayed" and len(args) in (2, 3):
            return model.delayed(*args)
        starts: list[Any] = (
            listed(row, "times", float) if op == "piecewise" else self.dates(row) if op == "dated" else []
        )
        needed = len(set(starts)) if op in ("piecewise", "dated") else 2 if op in BINARY else 1
        if op == "delayed" or len(args) != needed or len(starts) > needed:
            raise Malformed(f"`{op}` has the wrong number of operands")
        if op in ("piecewise", "dated"):
            return model.piecewise(dict(zip(starts, args, strict=True)))
        return peak(args[0]) if op == "peak" else Expr(op, args)


def _declare(model: Model, record: Any, section: str) -> dict[str, Any]:
    """Declare a section's symbols, with no values as yet. Returns each member's entry by name."""
    entries: dict[str, Any] = {}
    for item in listed(record, section, dict):
        name = field(item, "name", str)
        shape = listed(item, "shape", int)
        members = field(item, "members", list)
        rank = 1 if section == "controls" else 32
        if math.prod(shape) != len(members) or min(shape, default=1) < 1 or len(shape) > rank:
            raise Malformed(f"the shape of `{name}` does not fit its members")
        if section == "controls":
            model.control(name, None, None, size=shape[0] if shape else None)
        elif section == "parameters":
            model.parameters(**{name: np.zeros(shape)})
        else:
            (model.compartments if field(item, "nonnegative", bool) else model.states)(**{name: np.zeros(shape)})
        entries.update(zip(model_data(model).members(name), members, strict=True))
    return entries


def _constraint(item: dict[str, Any], nodes: _Nodes) -> Constraint:
    kind = field(item, "kind", str)
    sense = field(item, "sense", str)
    if kind not in ("path", "at", "end", "total") or sense not in ("<=", ">=", "=="):
        raise Malformed(f"the constraint `{item['name']}` is of no known kind")
    time = field(item, "time", float) if kind == "at" else None
    return Constraint(nodes[field(item, "left")], sense, nodes[field(item, "right")], kind, time)


def _remark(model: Model, remarks: Any) -> None:
    data = model_data(model)
    for name, label in (optional(remarks, "labels", dict) or {}).items():
        model.labels(**{name: checked(label, str, f"labels.{name}")})
    defaults = optional(remarks, "default_bounds", dict) or {}
    for name in defaults.keys() & data.controls.keys():
        data.controls[name] = replace(data.controls[name], defaults=tuple(listed(defaults, name, str)))


def read_problem(record: Any, remarks: Any = None) -> Definition:
    """Raises `Malformed`, or the `ModelError` that a script would have got."""
    model = Model(field(record, "name", str))
    data = model_data(model)
    values = _declare(model, record, "parameters") | _declare(model, record, "states")
    controls = _declare(model, record, "controls")
    nodes = _Nodes(model, listed(record, "nodes", dict))
    for name, value in values.items():
        set_value(data, name, nodes.value(value))
    for name, item in controls.items():
        hold = None if field(item, "hold") is None else positive(field(item, "hold", float), f"The hold of `{name}`")
        data.controls[name] = Control(None, None, hold)
        for side in ("lower", "upper"):
            set_setting(data, name, side, None if field(item, side) is None else nodes[item[side]])
        set_setting(data, name, "off", None if item.get("off") is None else nodes[item["off"]])
        set_setting(data, name, "max_change", optional(item, "max_change", float))
        if item.get("before") is not None:
            before = data.checked_expr(nodes[item["before"]], f"The history of `{name}`", ("parameter",))
            data.controls[name] = replace(data.controls[name], before=before)
    _remark(model, remarks or {})
    for item in listed(record, "flows", dict):
        source, target = (None if field(item, end) is None else field(item, end, str) for end in ("source", "target"))
        model.flow(source, target, nodes[field(item, "rate")])
    model.equations(**nodes.by_state(record, "equations"))
    for item in listed(record, "impulses", dict):
        if field(item, "every") is None:
            model.impulse(
                nodes.by_state(item, "jumps"), at=nodes.dates(item) if "dates" in item else listed(item, "at", float)
            )
        else:
            model.impulse(nodes.by_state(item, "jumps"), every=field(item, "every", float))
    if infected := listed(record, "infected", str):
        new = None if field(record, "new_infections") is None else nodes.by_state(record, "new_infections")
        model.infected(*infected, new_infections=new)
    return define(
        data,
        nodes.value(field(record, "final_time")),
        running_cost=nodes[field(record, "running_cost")],
        terminal_cost=nodes[field(record, "terminal_cost")],
        constraints={
            field(item, "name", str): _constraint(item, nodes) for item in listed(record, "constraints", dict)
        },
        start_time=field(record, "start_time", float),
        maximize=optional(record, "maximize", bool) or False,
        calendar=optional(record, "calendar", str),
    )
