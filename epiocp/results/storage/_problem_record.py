"""A problem as plain data, for a file. docs/file-format.md is the specification, and `_problem_reader` the inverse.

Nodes are numbered in the order in which they are first met, so the order of the steps here is part of a file's bytes.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

from ...modeling._definition import Definition
from ...modeling.expressions._expression import Constraint, Expr
from ...modeling.expressions._graph import fold, pieces_and_dates
from ...modeling.expressions._values import Free
from ...modeling.models._model_data import Control, Flow, Impulse, ModelData, group_names

Record = dict[str, Any]


class NodeWriter:
    """A table of expression nodes. Equal nodes share a row, so equal problems give equal tables.

    `uses` gathers what version 1 of the format cannot say.
    """

    def __init__(self) -> None:
        self.rows: list[Record] = []
        self.uses: set[str] = set()
        self._row_by_content: dict[Any, int] = {}
        self._row_by_identity: dict[int, int] = {}
        self._roots: list[Expr] = []  # so that no node is freed, and its identity given to another

    def node(self, expr: Expr | None) -> int | None:
        """The row of `expr`, which is added if it is new."""
        if expr is None:
            return None
        self._roots.append(expr)
        return fold([expr], self._row_of, self._row_by_identity)[0]

    def nodes(self, exprs: Mapping[str, Expr]) -> Record:
        return {name: self.node(expr) for name, expr in exprs.items()}

    def value(self, value: float | Free | Expr) -> Any:
        """A parameter's value, an initial value or a final time."""
        if isinstance(value, Free):
            bounds = [bound if math.isfinite(bound) else None for bound in (value.lower, value.upper)]
            return {"free": bounds} | self.version_2_fields(off=value.off)
        if isinstance(value, Expr):
            return {"node": self.node(value)}
        return value

    def version_2_fields(self, **fields: Any) -> Record:
        """Those of these fields that are not None. Without any, a record is just as in version 1."""
        given = {name: value for name, value in fields.items() if value is not None}
        self.uses.update(given)
        return given

    def _row_of(self, node: Expr, operand_rows: list[int]) -> int:
        data = node.data.name if node.op == "symbol" else node.data
        content = (node.op, *operand_rows, data)
        if content not in self._row_by_content:
            self._row_by_content[content] = len(self.rows)
            self.rows.append({"op": node.op} | self._fields(node, operand_rows))
        return self._row_by_content[content]

    def _fields(self, node: Expr, operand_rows: list[int]) -> Record:
        """Time, which is the first operand of an input or a delay, is left out."""
        data = node.data
        if node.op in ("peak", "delayed"):
            self.uses.add(node.op)
        if node.op == "number":
            return {"value": data}
        if node.op == "symbol":
            return {"name": data.name}
        if node.op == "series":
            return {"name": data.name, "kind": data.kind, "times": list(data.times), "values": list(data.values)}
        if node.op == "piecewise":
            return {"times": list(data), "args": operand_rows[1:]}
        if node.op == "dated":
            pieces, dates = pieces_and_dates(operand_rows)
            return {"args": pieces} | self.version_2_fields(dates=dates)
        if node.op == "delayed":
            return {"args": operand_rows[1:]}
        return {"args": operand_rows}


def problem_record(definition: Definition) -> Record:
    model = definition.model
    graph = NodeWriter()
    record = {
        "name": model.name,
        "parameters": _declarations(model, model.parameters, graph.value),
        "states": _state_declarations(graph, model),
        "controls": _declarations(model, model.controls, lambda control: _control_record(graph, control, definition)),
        "flows": [_flow_record(graph, flow) for flow in model.flows],
        "equations": graph.nodes(model.equations),
        "impulses": [_impulse_record(graph, impulse) for impulse in model.impulses],
        "infected": list(model.infected),
        "new_infections": None if model.new_infections is None else graph.nodes(model.new_infections),
        "running_cost": graph.node(definition.running_cost),
        "terminal_cost": graph.node(definition.terminal_cost),
        "constraints": [_constraint_record(graph, name, item) for name, item in definition.constraints.items()],
        "start_time": definition.start_time,
        "final_time": graph.value(definition.final_time),
        "nodes": graph.rows,
    }
    if definition.maximize:
        record |= graph.version_2_fields(maximize=True)
    if definition.calendar is not None:
        record |= graph.version_2_fields(calendar=definition.calendar.isoformat())
    if graph.uses:
        record["uses"] = sorted(graph.uses)
    return record


def remarks_record(definition: Definition) -> Record:
    """What is known of a problem that does not change it, so that it is no part of its record."""
    model = definition.model
    defaults = {name: list(control.defaults) for name, control in model.controls.items() if control.defaults}
    return {"labels": dict(model.labels), "default_bounds": defaults}


def _declarations(model: ModelData, by_member: Mapping[str, Any], member_record: Callable[[Any], Any]) -> list[Record]:
    """A record for each symbol or group, as it was declared."""
    records = []
    for name in group_names(by_member):
        shape = list(model.groups.get(name, ()))
        members = [member_record(by_member[member]) for member in model.members(name)]
        records.append({"name": name, "shape": shape, "members": members})
    return records


def _state_declarations(graph: NodeWriter, model: ModelData) -> list[Record]:
    compartments = set(group_names(model.compartments))
    records = _declarations(model, model.initial, graph.value)
    return [record | {"nonnegative": record["name"] in compartments} for record in records]


def _control_record(graph: NodeWriter, control: Control, definition: Definition) -> Record:
    lower = graph.node(control.lower)
    upper = graph.node(control.upper)
    before = graph.node(control.before) if definition.delayed else None  # only a delay reads it
    off = graph.node(control.off)
    newer = graph.version_2_fields(off=off, max_change=control.max_change, before=before)
    return {"lower": lower, "upper": upper, "hold": control.hold} | newer


def _flow_record(graph: NodeWriter, flow: Flow) -> Record:
    return {"source": flow.source, "target": flow.target, "rate": graph.node(flow.rate)}


def _impulse_record(graph: NodeWriter, impulse: Impulse) -> Record:
    record: Record = {"jumps": graph.nodes(impulse.jumps), "every": impulse.every}
    if not impulse.dated:
        return record | {"at": list(impulse.at)}
    dates = [graph.node(date) for date in impulse.at]
    return record | {"at": []} | graph.version_2_fields(dates=dates)


def _constraint_record(graph: NodeWriter, name: str, constraint: Constraint) -> Record:
    return {
        "name": name,
        "kind": constraint.kind,
        "time": constraint.time,
        "left": graph.node(constraint.left),
        "sense": constraint.sense,
        "right": graph.node(constraint.right),
    }
