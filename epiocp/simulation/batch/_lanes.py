"""One CasADi function evaluated for many members at once, each in a lane: the last axis of every array."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from ...modeling._definition import Definition
from ...modeling._functions import Call

_MOST_KEPT = 16  # vectorised functions of one problem: each number of lanes needs its own


class LaneFunction:
    """A function of a `point` and of `numbers`, bound to its own arrays. Fill both, each (inputs, lanes), and call.

    `function` must be one that `definition` keeps, since its identity is the key of its vectorised form.
    """

    def __init__(self, definition: Definition, function: Any, lanes: int) -> None:
        vectorised = _kept_vectorised(definition, function, lanes)
        self.point = np.zeros((function.nnz_in(0), lanes))
        self.numbers = np.zeros((function.nnz_in(1), lanes))
        self.result = np.zeros((function.nnz_out(0), lanes))
        self._call = Call(vectorised, {0: self.point, 1: self.numbers}, self.result)
        self.run = self._call.unchecked

    def __call__(self) -> np.ndarray:
        """`run`, and return `result`, which the next call overwrites."""
        self.run()
        return self.result


def _kept_vectorised(definition: Definition, function: Any, lanes: int) -> Any:
    kept: dict[tuple[int, int], Any] = definition.compiled.get("lanes", dict)
    key = (id(function), lanes)
    if key not in kept:
        if len(kept) >= _MOST_KEPT:
            kept.clear()
        kept[key] = _vectorised(function, lanes)
    return kept[key]


def _vectorised(function: Any, lanes: int) -> Any:
    """An SX function with each instruction applied to a whole vector of lanes.

    That is five to fifteen times as quick as `function.map`, which interprets every instruction for every lane.
    """
    inputs = [ca.MX.sym("lanes", lanes, function.nnz_in(index)) for index in range(function.n_in())]
    columns = [ca.horzsplit(matrix) for matrix in inputs]
    registers: dict[int, Any] = {}
    results = [None] * function.nnz_out(0)
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        reads = function.instruction_input(k)
        writes = function.instruction_output(k)
        if code == ca.OP_CONST:
            registers[writes[0]] = ca.MX(function.instruction_constant(k))
        elif code == ca.OP_INPUT:
            argument, entry = reads
            registers[writes[0]] = columns[argument][entry]
        elif code == ca.OP_OUTPUT:
            _, entry = writes
            value = registers[reads[0]]
            results[entry] = value if value.numel() == lanes else ca.repmat(value, lanes, 1)
        elif len(reads) == 1:
            registers[writes[0]] = ca.MX.unary(code, registers[reads[0]])
        else:
            registers[writes[0]] = ca.MX.binary(code, registers[reads[0]], registers[reads[1]])
    return ca.Function("lanes", inputs, [ca.densify(ca.hcat(results))])
