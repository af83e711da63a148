"""A problem as CasADi expressions of (t, x, u, p, c)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ._definition import Definition
from .expressions._advice import delay_error
from .expressions._evaluate import local_line
from .expressions._expression import BINARY, UNARY, Expr, TimeSeries
from .expressions._graph import fold, pieces_and_starts, walk

_CASADI_NAMES = {
    "negative": "neg", "absolute": "fabs", "arcsin": "asin", "arccos": "acos", "arctan": "atan",
    "subtract": "sub", "multiply": "mul", "divide": "div", "power": "pow", "minimum": "fmin", "maximum": "fmax",
}  # fmt: skip
_OPCODES = {name: getattr(ca, "OP_" + _CASADI_NAMES.get(name, name).upper()) for name in UNARY + BINARY}


def stack(items: Sequence[Any]) -> Any:
    """A column of SX, which may be empty."""
    return ca.vcat(list(items)) if len(items) else ca.SX(0, 1)


class Functions:
    """The symbols t, x, u, p and c, and the problem's parts in terms of them. `f` is the right-hand side.

    `p` is `Definition.p`. `c` says which piece of each piecewise input or series applies:
    take it from `regime` at any time inside the phase, so that a break is seen from one side.
    It holds that time, and then for each series its value and its slope there.
    """

    def __init__(self, definition: Definition) -> None:
        self._model = definition.model
        tables = [node.data for node in walk(definition.expressions) if node.op == "series"]
        self._tables: list[TimeSeries] = list(dict.fromkeys(tables))

        self.t = ca.SX.sym("t")
        self.x = ca.SX.sym("x", len(definition.states))
        self.u = ca.SX.sym("u", len(definition.inputs))
        self.p = ca.SX.sym("p", len(definition.slots))
        self.c = ca.SX.sym("c", 1 + 2 * len(self._tables))
        self.fires = ca.SX.sym("fires", len(self._model.impulses))

        # A state's name stands for its initial value among the slots, and for its present value in an expression.
        self._slots = _by_name(definition.slots, self.p)
        states = _by_name(definition.states, self.x)
        inputs = _by_name(definition.inputs, self.u)
        self._symbols = self._slots | {"t": self.t} | states | inputs

        self._translated: dict[int, Any] = {}
        self._roots: list[Expr] = []  # `_translated` is keyed by identity, so its nodes must stay alive
        self.f = self.compile(list(definition.rates.values()))
        self.running_cost = self.compile([definition.running_cost])
        self._terminal_cost = definition.terminal_cost

    @cached_property
    def terminal_cost(self) -> Any:
        """Only a problem without peaks has one: a peak is no function of the final state."""
        return self.compile([self._terminal_cost])

    @cached_property
    def initial(self) -> Any:
        """The initial state, from `p`."""
        values = []
        for name, value in self._model.initial.items():
            values.append(self.compile([value]) if isinstance(value, Expr) else self._slots[name])
        return stack(values)

    @cached_property
    def jump(self) -> Any:
        """The state just after the impulses that `fires` marks with 1."""
        after = {name: self._symbols[name] for name in self._model.initial}
        for fired, impulse in zip(ca.vertsplit(self.fires), self._model.impulses, strict=False):
            for name, value in impulse.jumps.items():
                after[name] = ca.if_else(fired, self.compile([value]), after[name])
        return stack(list(after.values()))

    def regime(self, times: np.ndarray) -> np.ndarray:
        """`c` for each of `times`, one per row."""
        columns = [times]
        for table in self._tables:
            columns.extend(local_line(table, times))
        return np.column_stack(columns)

    def compile(self, roots: Sequence[Expr]) -> Any:
        """Expressions of the model as a column of SX. Any series in them must occur in the problem."""
        self._roots.extend(roots)
        return stack(fold(roots, self.translate, self._translated))

    def translate(self, node: Expr, args: list[Any]) -> Any:
        """One node as SX, given its operands."""
        if node.op == "number":
            return ca.SX(node.data)
        if node.op == "symbol":
            return self._symbols[node.data.name]
        if node.op == "series":
            return self._series(node.data)
        if node.op in ("piecewise", "dated"):
            return self._piecewise(*pieces_and_starts(node, args))
        if node.op == "delayed":
            raise delay_error(node)
        # SX.unary and SX.binary are several times quicker than Python's operators on SX.
        if len(args) == 1:
            return ca.SX.unary(_OPCODES[node.op], *args)
        return ca.SX.binary(_OPCODES[node.op], *args)

    def _series(self, table: TimeSeries) -> Any:
        place = 1 + 2 * self._tables.index(table)
        value = self.c[place]
        slope = self.c[place + 1]
        return value + slope * (self.t - self.c[0])

    def _piecewise(self, pieces: Sequence[Any], starts: Sequence[Any]) -> Any:
        result = pieces[0]
        for start, piece in zip(starts[1:], pieces[1:], strict=True):
            result = ca.if_else(self.c[0] >= start, piece, result)
        return result


def _by_name(names: Iterable[str], vector: Any) -> dict[str, Any]:
    return dict(zip(names, ca.vertsplit(vector), strict=False))


def functions(definition: Definition) -> Functions:
    """They are built once for all problems of the same form."""
    return definition.compiled.get("functions", lambda: Functions(definition))


def call(function: Any, *inputs: Any) -> list[np.ndarray]:
    """Evaluate a CasADi function on arrays, without the slow conversions of a plain call.

    CasADi stores by column, so an argument or result of n × k is an array of shape (k, n) here.
    Results must be dense.
    """
    buffer, run = function.buffer()
    arrays = [np.ascontiguousarray(item, dtype=float) for item in inputs]
    outputs = [np.empty(function.size_out(i)[::-1]) for i in range(function.n_out())]
    for index, array in enumerate(arrays):
        if array.size:
            buffer.set_arg(index, array.data)
    for index, array in enumerate(outputs):
        if array.size:
            buffer.set_res(index, array.data)
    run()
    return outputs


class Call:
    """A CasADi function bound to its own arrays, to be run many times at little cost.

    Calling it fills `output`, and returns whether that succeeded. `unchecked()` is quicker, and is for plain
    arithmetic, which cannot fail.
    """

    def __init__(self, function: Any, inputs: Mapping[int, np.ndarray], output: np.ndarray) -> None:
        self._kept_alive = (function, inputs, output)  # the buffer holds only pointers to them
        self._buffer, self.unchecked = function.buffer()
        for index, array in inputs.items():
            self._buffer.set_arg(index, array.data)
        self._buffer.set_res(0, output.data)

    def __call__(self) -> bool:
        try:
            self.unchecked()
        except (RuntimeError, SystemError) as error:
            # CasADi turns Ctrl-C into a RuntimeError, which only its text tells from a failed integration.
            if "KeyboardInterrupt" in str(error) or isinstance(error.__cause__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            return False
        return self._buffer.ret() == 0


def symbol_values(definition: Definition, p: np.ndarray, t: Any, x: np.ndarray, u: np.ndarray) -> dict[str, Any]:
    """Every symbol's value by name. States and controls are on the last axis of `x` and `u`."""
    values: dict[str, Any] = dict(zip(definition.slots, p, strict=True))
    values.update(zip(definition.states, np.moveaxis(x, -1, 0), strict=True))
    values.update(zip(definition.inputs, np.moveaxis(u, -1, 0), strict=True))
    values["t"] = t
    return values
