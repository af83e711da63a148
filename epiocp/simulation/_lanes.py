"""One CasADi function evaluated for many members at once, each in a lane: the last axis of every array."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ._segment import Call

# A NumPy call costs as much as this many operations of CasADi's interpreter, and then much less for each lane.
_NUMPY_FROM = 128
_SAME = (
    "exp", "expm1", "log", "log1p", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "fabs", "fmin", "fmax",
)  # fmt: skip
_OPERATIONS: dict[int, Callable[..., Any]] = {getattr(ca, f"OP_{name.upper()}"): getattr(np, name) for name in _SAME}
_OPERATIONS |= {
    ca.OP_ADD: np.add, ca.OP_SUB: np.subtract, ca.OP_MUL: np.multiply, ca.OP_DIV: np.divide, ca.OP_NEG: np.negative,
    ca.OP_POW: np.power, ca.OP_CONSTPOW: np.power, ca.OP_SQ: np.square, ca.OP_INV: np.reciprocal,
    ca.OP_ASIN: np.arcsin, ca.OP_ACOS: np.arccos, ca.OP_ATAN: np.arctan, ca.OP_TWICE: partial(np.multiply, 2.0),
    ca.OP_LE: np.less_equal, ca.OP_LT: np.less, ca.OP_NOT: np.logical_not,
    ca.OP_IF_ELSE_ZERO: lambda test, value, out: np.copyto(out, np.where(test, value, 0.0)),
}  # fmt: skip


class Mapped:
    """Fill `numbers`, (numbers, lanes), and `prepare`; then fill `point`, (inputs, lanes), and call."""

    def __init__(self, function: Any, lanes: int) -> None:
        point, numbers = (np.zeros((lanes, function.nnz_in(index))) for index in range(2))
        result = np.zeros((lanes, function.nnz_out(0)))
        self.point, self.numbers = np.zeros(point.T.shape), numbers.T
        self._point, self._result = point.T, result.T
        self._run = Call(function.map(lanes), {0: point, 1: numbers}, result)

    def prepare(self) -> None:
        pass

    def __call__(self) -> np.ndarray:
        self._point[...] = self.point
        self._run()
        return self._result


class Vectorised:
    """As `Mapped`, by running the function's instructions on arrays. What needs only `numbers` is done once."""

    def __init__(self, function: Any, lanes: int) -> None:
        self.point, self.numbers = (np.zeros((function.nnz_in(index), lanes)) for index in range(2))
        self._result = np.zeros((function.nnz_out(0), lanes))
        self._once: list[Callable[[], Any]] = []
        self._always: list[Callable[[], Any]] = []
        scratch = np.empty((function.sz_w(), lanes))
        held: dict[int, tuple[Any, bool]] = {}  # by register, its array and whether it depends on the point
        for k in range(function.n_instructions()):
            code = function.instruction_id(k)
            reads, writes = function.instruction_input(k), function.instruction_output(k)
            if code == ca.OP_CONST:
                held[writes[0]] = np.array(function.instruction_constant(k)), False
            elif code == ca.OP_INPUT:
                held[writes[0]] = (self.point, self.numbers)[reads[0]][reads[1]], reads[0] == 0
            elif code == ca.OP_OUTPUT:
                array, moves = held[reads[0]]
                (self._always if moves else self._once).append(partial(np.copyto, self._result[writes[1]], array))
            else:
                moves = any(held[register][1] for register in reads)
                out = scratch[writes[0]] if moves else np.empty(lanes)
                step = partial(_OPERATIONS[code], *(held[register][0] for register in reads), out=out)
                (self._always if moves else self._once).append(step)
                held[writes[0]] = out, moves

    def prepare(self) -> None:
        for step in self._once:
            step()

    def __call__(self) -> np.ndarray:
        for step in self._always:
            step()
        return self._result


def in_lanes(function: Any, lanes: int) -> Mapped | Vectorised:
    """`function`, of a point and of numbers, in the form that is quicker for so many lanes."""
    if lanes >= _NUMPY_FROM:
        codes = {function.instruction_id(k) for k in range(function.n_instructions())}
        if codes <= {ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT, *_OPERATIONS}:
            return Vectorised(function, lanes)
    return Mapped(function, lanes)
