"""One CasADi function evaluated for many members at once, each in a lane: the last axis of every array."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from .._segment import Call


def vectorised(function: Any, lanes: int) -> Any:
    """An SX function with each instruction applied to a whole vector of lanes.

    That is five to fifteen times as quick as `function.map`, which interprets every instruction for every lane.
    """
    inputs = [ca.MX.sym("lanes", lanes, function.nnz_in(index)) for index in range(function.n_in())]
    columns = [ca.horzsplit(item) for item in inputs]
    registers: dict[int, Any] = {}
    results = [None] * function.nnz_out(0)
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        reads = function.instruction_input(k)
        writes = function.instruction_output(k)
        if code == ca.OP_CONST:
            registers[writes[0]] = ca.MX(function.instruction_constant(k))
        elif code == ca.OP_INPUT:
            registers[writes[0]] = columns[reads[0]][reads[1]]
        elif code == ca.OP_OUTPUT:
            value = registers[reads[0]]
            results[writes[1]] = value if value.numel() == lanes else ca.repmat(value, lanes, 1)
        else:
            registers[writes[0]] = (ca.MX.unary if len(reads) == 1 else ca.MX.binary)(code, *map(registers.get, reads))
    return ca.Function("lanes", inputs, [ca.densify(ca.hcat(results))])


class Lanes:
    """A vectorised function on its own arrays. Fill `point` and `numbers`, each (inputs, lanes), and call."""

    def __init__(self, function: Any) -> None:
        self.point, self.numbers = (np.zeros(function.size_in(index)[::-1]) for index in range(2))
        self.result = np.zeros(function.size_out(0)[::-1])
        self._call = Call(function, {0: self.point, 1: self.numbers}, self.result)
        self.run = self._call.unchecked

    def __call__(self) -> np.ndarray:
        """`run`, and return `result`, which the next call overwrites."""
        self.run()
        return self.result
