"""The pointwise functions of a problem, differentiated once by CasADi and then mapped over any mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import call, stack
from ..modeling._structure import free_values, structure
from ._corners import compiled_with_corners

_LONGEST_MAP = 512  # points. A map takes time and memory in proportion, so more are taken in turn.
_KEPT_MAPS = 8  # one solve, or a sweep, asks for the same few numbers of points again and again


def _mapped(name: str, symbols: list[Any], outputs: list[Any]) -> Callable[..., list[np.ndarray]]:
    """A function of `p`, and then of arrays with a row for each point. Its results have such rows too.

    So may `p`, if the points differ in it.
    """
    function = ca.Function(name, symbols, outputs)

    @lru_cache(_KEPT_MAPS)
    def over(count: int, one_p: bool) -> Any:
        shared = [one_p] + [False] * (len(symbols) - 1)
        return function if count == 1 else function.map(count, shared, [False] * len(outputs))

    def evaluate(p: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        parts = []
        for first in range(0, len(arrays[0]), _LONGEST_MAP):
            some = [array if array.ndim == 1 else array[first : first + _LONGEST_MAP] for array in (p, *arrays)]
            count = len(some[1])
            parts.append([result.reshape(count, -1) for result in call(over(count, p.ndim == 1), *some)])
        return parts[0] if len(parts) == 1 else [np.concatenate(results) for results in zip(*parts, strict=True)]

    return evaluate


class SparseOutput:
    """A sparse matrix at each point: the `rows` and `columns` of its entries, and the function that gives them."""

    def __init__(self, name: str, symbols: list[Any], matrix: Any) -> None:
        self.rows, self.columns = np.array(matrix.sparsity().get_triplet(), dtype=int).reshape(2, -1)
        if matrix.nnz():
            self._entries = _mapped(name, symbols, [ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))])

    def __call__(self, p: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        return self._entries(p, *arrays)[0] if len(self.rows) else np.zeros((len(arrays[0]), 0))


class Kernel:
    """y(p, v, q): `p` are the problem's numbers, `v` the inputs at one point, and `q` that point's data.

    The Jacobian and the Hessian are by the first `varying` inputs.
    """

    def __init__(self, name: str, symbols: list[Any], outputs: Any, varying: int) -> None:
        self.height = outputs.numel()
        self._name = name
        self._symbols = symbols
        self._outputs = ca.densify(outputs)
        self._varying = symbols[1][:varying]

    @cached_property
    def _weighted(self) -> tuple[list[Any], Any]:
        """The symbols with weights after them, and the weighted sum of the outputs."""
        weights = ca.SX.sym("weights", self.height)
        return [*self._symbols, weights], ca.dot(weights, self._outputs)

    @cached_property
    def value(self) -> Callable[..., list[np.ndarray]]:
        return _mapped(self._name, self._symbols, [self._outputs])

    @cached_property
    def gradient(self) -> Callable[..., list[np.ndarray]]:
        """Of the weighted sum: by `p`, and by `v`."""
        symbols, total = self._weighted
        gradient = ca.densify(ca.gradient(total, stack(symbols[:2])))
        parts = ca.vertsplit(gradient, [0, symbols[0].numel(), gradient.numel()])
        return _mapped(f"{self._name}_gradient", symbols, parts)

    @cached_property
    def jacobian(self) -> SparseOutput:
        return SparseOutput(f"{self._name}_jacobian", self._symbols, ca.jacobian(self._outputs, self._varying))

    @cached_property
    def hessian(self) -> SparseOutput:
        """Of the weighted sum."""
        symbols, total = self._weighted
        matrix = ca.hessian(total, self._varying)[0] if len(self.jacobian.rows) else ca.SX(0, 0)
        return SparseOutput(f"{self._name}_hessian", symbols, matrix)


class Kernels:
    """Every kernel of a problem. All take the same inputs and data.

    The inputs are the needed states, the controls, the corners' lifts, the free values, the time, and the width of
    the interval; the attributes named `of_...` find each. The data are the regime, the impulses that fire, and for
    each corner whether it is lifted and then its rounding.

    The time and the width vary only on a mesh that is `moving`. The `absent` states are taken to be 0.
    """

    def __init__(self, definition: Definition, moving: bool, absent: tuple[int, ...]) -> None:
        functions, corners = compiled_with_corners(definition)
        form = structure(definition)
        needed = form.needed.tolist()
        width = ca.SX.sym("width")
        path = functions.compile(form.excesses("path"))
        rates = stack([functions.f[needed], functions.running_cost, functions.compile(form.totals("left"))])
        outputs = {
            "node": stack([ca.SX.binary(ca.OP_MUL, rates, width), path]),
            "start": path,
            "initial": functions.initial[needed],
            "jump": functions.jump[needed],
            "at": functions.compile(form.excesses("at")),
            "end": stack([functions.terminal_cost, functions.compile(form.excesses("end") + form.totals("right"))]),
        }
        outputs["corners"] = stack([corner.gap for corner in corners])

        # The free values are among the inputs, so `p` has other symbols in their places.
        free = free_values(definition).tolist()
        slots = ca.vertsplit(functions.p)
        numbers = stack([ca.SX.sym("unused") if place in free else slot for place, slot in enumerate(slots)])
        states = functions.x[needed]
        lifts = stack([corner.lift for corner in corners])
        groups = [states, functions.u, lifts, stack([slots[place] for place in free]), stack([functions.t, width])]
        ends = np.cumsum([0] + [group.numel() for group in groups]).tolist()
        self.of_states, self.of_controls, self.of_lifts, self.of_free, self.of_time = map(slice, ends, ends[1:])
        self.width = ends[-1]
        self.corner_count = len(corners)

        inputs = stack(groups)
        data = stack([functions.c, functions.fires, *(c.lifted for c in corners), *(c.rounding for c in corners)])
        varying = self.width if moving else self.of_time.start

        def kernel(name: str) -> Kernel:
            own = outputs[name]
            if absent and own.numel():
                own = ca.substitute(own, states[list(absent)], ca.SX.zeros(len(absent)))
            return Kernel(name, [numbers, inputs, data], own, varying)

        self.node = kernel("node")  # width × (f, L, the totals' integrands), and the path constraints' excesses
        self.start = kernel("start")  # those excesses alone
        self.initial = kernel("initial")  # the initial state
        self.jump = kernel("jump")  # the state after the impulses
        self.at = kernel("at")  # the excesses of the constraints at one time
        self.end = kernel("end")  # the terminal cost, the excesses at the end, and the totals' limits
        self.corners = kernel("corners")  # the gap of each


def kernels(definition: Definition, moving: bool, absent: tuple[int, ...]) -> Kernels:
    key = ("kernels", moving, absent, *definition.free)
    return definition.compiled.get(key, lambda: Kernels(definition, moving, absent))
