"""The pointwise functions of a problem, differentiated once and then mapped over any mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ...modeling._definition import Definition
from ...modeling._functions import stack
from ...modeling._structure import free_slots, structure
from ...verification._derivatives import nonzeros
from ._logarithms import LINEAR_STATES, Logarithms, per_head


def _curvatures(value: Any, controls: Any) -> tuple[Any, Any]:
    """The first derivative by each control, and the second."""
    if not controls.numel():
        return ca.SX(0, 1), ca.SX(0, 1)
    second, first = ca.hessian(value, controls)
    return first, ca.diag(second)


class Kernel:
    """y(v, q, p) with its derivatives: `v` are unknowns of one point, `q` its data, `p` the problem's numbers."""

    def __init__(self, name: str, v: Any, q: Any, p: Any, y: Any, controls: Any = None) -> None:
        self._controls = controls
        self.inputs, self.outputs, self.data = v.numel(), y.numel(), q.numel()
        self._symbols, self._y, self._name = [v, q, p], ca.densify(y), name
        self._maps: dict[tuple[str, int], Any] = {}
        self._patterns: dict[str, np.ndarray] = {}

    @cached_property
    def _weights(self) -> Any:
        return ca.SX.sym("w", self.outputs)

    @cached_property
    def _sum(self) -> Any:
        return ca.dot(self._weights, self._y)

    def mapped(self, name: str, count: int) -> Any:
        """The function `name` over `count` points, with one `p` for all."""
        if (name, count) not in self._maps:
            function = getattr(self, name)
            shared = [index == 2 for index in range(function.n_in())]
            self._maps[name, count] = (
                function if count == 1 else function.map(count, shared, [False] * function.n_out())
            )
        return self._maps[name, count]

    @cached_property
    def reads(self) -> np.ndarray:
        """Which entries of `v` the outputs depend on."""
        return np.array(ca.which_depends(self._y, self._symbols[0], 1, False), dtype=bool)

    @cached_property
    def value(self) -> Any:
        return ca.Function(self._name, self._symbols, [self._y])

    def _entries(self, name: str, inputs: list[Any], matrix: Any) -> Any:
        self._patterns[name] = np.array(matrix.sparsity().get_triplet(), dtype=int).reshape(2, -1)
        return ca.Function(f"{self._name}_{name}", inputs, [nonzeros(matrix)])

    def pattern(self, name: str) -> np.ndarray:
        """The rows and the columns of the entries that "jacobian" or "hessian" gives."""
        getattr(self, name)
        return self._patterns[name]

    @cached_property
    def jacobian(self) -> Any:
        return self._entries("jacobian", self._symbols, ca.jacobian(self._y, self._symbols[0]))

    @cached_property
    def hessian(self) -> Any:
        """Of the weighted sum of the outputs."""
        return self._entries("hessian", [*self._symbols, self._weights], ca.hessian(self._sum, self._symbols[0])[0])

    @cached_property
    def gradient(self) -> Any:
        """Of the weighted sum of the outputs, by `v` and then by `p`; the outputs; for a node, its curvatures."""
        first = ca.gradient(self._sum, stack([self._symbols[0], self._symbols[2]]))
        outputs = [ca.densify(first), self._y]
        if self._controls is not None:
            outputs.append(ca.densify(_curvatures(self._sum, self._controls)[1]))
        return ca.Function(f"{self._name}_gradient", [*self._symbols, self._weights], outputs)


class Kernels:
    """The three kinds of point: a node, the start of an interval, and the end.

    In all of them the last entry of `p` is the length of the last phase, not the final time, so that
    calendar years cost no digits. A point's data begins with a clock (base, offset, a, b): its time is
    base + offset × (a + b × that length). If `moving`, unknown shifts are added to its offset and width.
    """

    def __init__(self, definition: Definition, moving: bool, logs: Logarithms) -> None:
        fn = self._fn = definition.functions
        self._logs = logs
        self._form = form = structure(definition)
        self.active, self.free = form.needed, free_slots(definition)
        rows = self.active.tolist()
        self._equations = [
            (definition.rates[definition.states[i]], definition.symbol(definition.states[i])) for i in rows
        ]
        self._x = fn.x[rows]
        self._path = self._excess("path")
        self._rates = stack([fn.f[rows], fn.running_cost, fn.compile(form.totals("left"))])
        # Free entries are among the unknowns, so `p` has other symbols in their places.
        slots = ca.vertsplit(fn.p)
        self._theta = stack([slots[i] for i in self.free])
        self._p = stack([ca.SX.sym("unused") if i in self.free else slot for i, slot in enumerate(slots)])
        self._clock = ca.SX.sym("clock", 4)
        self._shifts = [ca.SX.sym("time_shift"), ca.SX.sym("width_shift")] if moving else []
        base, offset, a, b = ca.vertsplit(self._clock)
        self._pace = a + b * slots[-1]
        self._end = base + offset * self._pace
        self._now = self._end + self._shifts[0] * self._pace if moving else self._end

    def _excess(self, kind: str) -> Any:
        """That of a cap on logarithms has the same value and slope as the plain one where it binds."""
        form, column = self._form, self._fn.compile(self._form.excesses(kind))
        capped = np.flatnonzero(np.isin(form.kinds[kind], self._logs.caps)).tolist()
        if capped:
            # The limit, with the offsets that the unknowns include.
            own, empty = column[capped], self._changed(ca.SX.zeros(self._x.shape), lambda _, offset: -offset)
            limits = -ca.substitute(own, self._x, empty)
            rows = ca.vertsplit(column)
            for row, value in zip(capped, ca.vertsplit(limits * ca.log(self._sums(own) / limits)), strict=True):
                rows[row] = value
            column = stack(rows)
        return column

    def _sums(self, excess: Any) -> Any:
        """The part of a linear `excess` that the states and their offsets make, with no cancellation."""
        return ca.mtimes(ca.jacobian(excess, self._x), self._changed(self._x, lambda i, offset: self._x[i] + offset))

    def _changed(self, column: Any, change: Callable[[int, Any], Any]) -> Any:
        """`column`, with `change(row, offset)` in the row of each state that is taken as a logarithm."""
        logs = self._logs
        if not logs.states:
            return column
        rows, fade = ca.vertsplit(column), ca.exp((logs.start - self._fn.t) / logs.fading)
        for i, offset in zip(logs.states, logs.offsets, strict=True):
            rows[i] = change(i, offset * fade)
        return stack(rows)

    def _logarithmic_rate(self, row: int, offset: Any) -> Any:
        if not offset.is_zero():
            return (self._rates[row] - offset / self._logs.fading) / (self._x[row] + offset)
        return self._fn.compile([per_head(*self._equations[row])])

    def _kernel(self, name: str, v: list[Any], data: list[Any], y: list[Any]) -> Kernel:
        outputs = stack(y)
        if self._logs.absent:
            outputs = ca.substitute(outputs, self._x[list(self._logs.absent)], ca.SX.zeros(len(self._logs.absent)))
        if self._logs.states:
            states = self._changed(self._x, lambda i, c: ca.exp(self._x[i]) - c)
            outputs = ca.substitute(outputs, self._x, states)
        outputs = ca.substitute(outputs, self._fn.t, self._end if name == "end" else self._now)
        return Kernel(
            name,
            stack([*v, self._theta]),
            stack([self._clock, *data, self._fn.c]),
            self._p,
            outputs,
            self._fn.u if name == "node" else None,
        )

    @cached_property
    def node(self) -> Kernel:
        """(x, u, free) → width × (f, L, integrands), path constraints. Its data: clock, width, regime."""
        width = ca.SX.sym("width")
        duration = (width + self._shifts[1] if self._shifts else width) * self._pace
        rates = self._changed(self._rates, self._logarithmic_rate)
        rates = ca.SX.binary(ca.OP_MUL, rates, duration)
        return self._kernel("node", [self._x, self._fn.u, *self._shifts], [width], [rates, self._path])

    @cached_property
    def start(self) -> Kernel:
        """(x just before, u, free) → x just after, path and `at` constraints. Its data: clock, first, fires, regime."""
        fn, rows, first = self._fn, self.active.tolist(), ca.SX.sym("first")
        after = ca.if_else(first, fn.initial[rows], fn.jump[rows])
        checks = ca.substitute(stack([self._path, self._excess("at")]), self._x, after)
        unknowns = self._changed(after, lambda i, c: ca.log(after[i] + c))
        return self._kernel("start", [self._x, fn.u, *self._shifts[:1]], [first, fn.fires], [unknowns, checks])

    @cached_property
    def end(self) -> Kernel:
        """(x, free) → terminal cost, `end` and `at` constraints, the totals' limits. Its data: clock, regime."""
        once = [self._excess("end"), self._excess("at"), self._fn.compile(self._form.totals("right"))]
        return self._kernel("end", [self._x], [], [self._fn.terminal_cost, *once])


def kernels(definition: Definition, moving: bool = False, logs: Logarithms = LINEAR_STATES) -> Kernels:
    return definition.cached(("kernels", moving, logs, *definition.free), lambda: Kernels(definition, moving, logs))
