"""Kernels: the functions of a problem at one point, differentiated once by CasADi and then mapped over any mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import Functions, call, stack
from ..modeling._structure import free_values, structure
from ._corners import compiled_with_corners

_LONGEST_MAP = 512  # points. A map takes time and memory in proportion, so more are taken in turn.
_KEPT_MAPS = 8  # one solve, or a sweep, asks for the same few numbers of points again and again


class _Arguments(NamedTuple):
    """The symbols of which every kernel is a function."""

    p: Any
    inputs: Any  # v
    data: Any  # q


def _mapped(name: str, symbols: list[Any], outputs: list[Any]) -> Callable[..., list[np.ndarray]]:
    """A function of `p`, and then of arrays with a row for each point. Its results have such rows too.

    So may `p`, if the points differ in it.
    """
    function = ca.Function(name, symbols, outputs)

    @lru_cache(_KEPT_MAPS)
    def over_points(count: int, *, shared_p: bool) -> Any:
        if count == 1:
            return function
        shared_inputs = [shared_p] + [False] * (len(symbols) - 1)
        summed_outputs = [False] * len(outputs)
        return function.map(count, shared_inputs, summed_outputs)

    def evaluate(p: np.ndarray, *arrays: np.ndarray) -> list[np.ndarray]:
        shared_p = p.ndim == 1
        batches = []
        for first in range(0, len(arrays[0]), _LONGEST_MAP):
            points = slice(first, first + _LONGEST_MAP)
            batch_p = p if shared_p else p[points]
            batch_arrays = [array[points] for array in arrays]
            count = len(batch_arrays[0])
            results = call(over_points(count, shared_p=shared_p), batch_p, *batch_arrays)
            batches.append([result.reshape(count, -1) for result in results])
        if len(batches) == 1:
            return batches[0]
        return [np.concatenate(results) for results in zip(*batches, strict=True)]

    return evaluate


class SparseOutput:
    """A sparse matrix at each point. Its entries are at `rows` and `columns`, and a call gives (points, entries)."""

    def __init__(self, name: str, symbols: list[Any], matrix: Any) -> None:
        self.rows, self.columns = np.array(matrix.sparsity().get_triplet(), dtype=int).reshape(2, -1)
        if matrix.nnz():
            entries = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
            self._entries = _mapped(name, symbols, [entries])

    def __call__(self, p: np.ndarray, *arrays: np.ndarray) -> np.ndarray:
        if not len(self.rows):
            return np.zeros((len(arrays[0]), 0))
        return self._entries(p, *arrays)[0]


class Kernel:
    """y(p, v, q): `p` are the problem's numbers, `v` the inputs at one point, and `q` that point's data.

    It has `height` outputs. The Jacobian and the Hessian are by the first `varying_count` inputs. The gradient and the
    Hessian are those of a weighted sum of the outputs, and take the weights as a fourth argument.
    """

    def __init__(self, name: str, arguments: _Arguments, outputs: Any, varying_count: int) -> None:
        self.height = outputs.numel()
        self._name = name
        self._arguments = arguments
        self._outputs = ca.densify(outputs)
        self._varying = arguments.inputs[:varying_count]

    def value(self, p: np.ndarray, inputs: np.ndarray, data: np.ndarray) -> np.ndarray:
        """(points, outputs)."""
        return self._value(p, inputs, data)[0]

    @cached_property
    def gradient(self) -> Callable[..., list[np.ndarray]]:
        """Its two results are by `p` and by `v`."""
        p = self._arguments.p
        gradient = ca.densify(ca.gradient(self._weighted_sum, stack([p, self._arguments.inputs])))
        by_p_and_by_input = ca.vertsplit(gradient, [0, p.numel(), gradient.numel()])
        return _mapped(f"{self._name}_gradient", [*self._arguments, self._weights], by_p_and_by_input)

    @cached_property
    def jacobian(self) -> SparseOutput:
        matrix = ca.jacobian(self._outputs, self._varying)
        return SparseOutput(f"{self._name}_jacobian", [*self._arguments], matrix)

    @cached_property
    def hessian(self) -> SparseOutput:
        is_constant = not len(self.jacobian.rows)
        matrix = ca.SX(0, 0) if is_constant else ca.hessian(self._weighted_sum, self._varying)[0]
        return SparseOutput(f"{self._name}_hessian", [*self._arguments, self._weights], matrix)

    @cached_property
    def _value(self) -> Callable[..., list[np.ndarray]]:
        return _mapped(self._name, [*self._arguments], [self._outputs])

    @cached_property
    def _weights(self) -> Any:
        return ca.SX.sym("weights", self.height)

    @cached_property
    def _weighted_sum(self) -> Any:
        return ca.dot(self._weights, self._outputs)


class Kernels:
    """Every kernel of a problem. All take the same inputs and data.

    The inputs are the needed states, the controls, the corners' lifts, the free values, and then the time and the width
    of the interval. The slices named `..._columns` find each group. The data are the regime, the impulses that fire,
    whether each corner is lifted, and each corner's rounding.

    The time and the width vary only on a mesh that is `moving`. The `absent` states are taken to be 0.
    """

    def __init__(self, definition: Definition, *, moving: bool, absent: tuple[int, ...]) -> None:
        functions, corners = compiled_with_corners(definition)
        width = ca.SX.sym("width")
        outputs = _outputs(definition, functions, width)
        # The list of corners is complete only once everything else is compiled.
        outputs["corners"] = stack([corner.gap for corner in corners])
        self.corner_count = len(corners)

        # The free values are among the inputs, so `p` has other symbols in their places.
        free_slots = free_values(definition).tolist()
        slots = ca.vertsplit(functions.p)
        p = stack([ca.SX.sym("unused") if place in free_slots else slot for place, slot in enumerate(slots)])

        states = functions.x[structure(definition).needed.tolist()]
        lifts = stack([corner.lift for corner in corners])
        free = stack([slots[place] for place in free_slots])
        time_and_width = stack([functions.t, width])
        inputs = stack([states, functions.u, lifts, free, time_and_width])
        self.state_columns = slice(0, states.numel())
        self.control_columns = _following(self.state_columns, functions.u)
        self.lift_columns = _following(self.control_columns, lifts)
        self.free_columns = _following(self.lift_columns, free)
        self.time_and_width_columns = _following(self.free_columns, time_and_width)
        self.input_count = self.time_and_width_columns.stop

        lifted = [corner.lifted for corner in corners]
        roundings = [corner.rounding for corner in corners]
        data = stack([functions.c, functions.fires, *lifted, *roundings])
        first_corner_column = data.numel() - 2 * len(corners)
        self.lifted_data_columns = slice(first_corner_column, first_corner_column + len(corners))

        arguments = _Arguments(p, inputs, data)
        varying_count = self.input_count if moving else self.time_and_width_columns.start

        def kernel(name: str) -> Kernel:
            expressions = outputs[name]
            if absent and expressions.numel():
                expressions = ca.substitute(expressions, states[list(absent)], ca.SX.zeros(len(absent)))
            return Kernel(name, arguments, expressions, varying_count)

        self.node = kernel("node")  # width × (f, L, the totals' integrands), and the path constraints' excesses
        self.start = kernel("start")  # those excesses alone
        self.initial = kernel("initial")  # the initial state
        self.jump = kernel("jump")  # the state after the impulses
        self.at = kernel("at")  # the excesses of the constraints at one time
        self.end = kernel("end")  # the terminal cost, the excesses at the end, and the totals' limits
        self.corners = kernel("corners")  # the gap of each


def _outputs(definition: Definition, functions: Functions, width: Any) -> dict[str, Any]:
    """The expressions of each kernel but that of the corners."""
    form = structure(definition)
    needed = form.needed.tolist()
    path_excesses = functions.compile(form.excesses("path"))
    integrands = stack([functions.f[needed], functions.running_cost, functions.compile(form.totals("left"))])
    return {
        "node": stack([ca.SX.binary(ca.OP_MUL, integrands, width), path_excesses]),
        "start": path_excesses,
        "initial": functions.initial[needed],
        "jump": functions.jump[needed],
        "at": functions.compile(form.excesses("at")),
        "end": stack([functions.terminal_cost, functions.compile(form.excesses("end") + form.totals("right"))]),
    }


def _following(previous: slice, symbols: Any) -> slice:
    """The columns of `symbols`, if they come just after the `previous` ones."""
    return slice(previous.stop, previous.stop + symbols.numel())


def kernels(definition: Definition, *, moving: bool, absent: tuple[int, ...]) -> Kernels:
    """The problem's `Kernels`, which are compiled once for each form."""
    key = ("kernels", moving, absent, *definition.free)
    return definition.compiled.get(key, lambda: Kernels(definition, moving=moving, absent=absent))
