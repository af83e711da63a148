"""Steps of the classical fourth-order Runge-Kutta method, for the states and for the costates.

A step begins with the impulses at its start. Its value in the middle comes from cubic Hermite interpolation. A
backward step integrates the adjoint differential equation, λ' = -∂H/∂x less any advanced terms, along those states.

One step is compiled once for each problem, and a run of steps is then a single CasADi call.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ...modeling._definition import Definition
from ...modeling._functions import call, stack
from ..hamiltonian._hamiltonian import Hamiltonian
from ..hamiltonian._pointwise import dense_function, sum_over_rows
from ._grid import NODE_COUNT, NODES

# How many lengths of run stay compiled. With advanced terms, one pass is many runs of different lengths.
_RUNS_KEPT = 16
_RUNS_KEPT_WITH_ADVANCED = 128


class ForwardSteps(NamedTuple):
    states: np.ndarray  # (steps, 3, states), the first node just after any impulse
    errors: np.ndarray  # (steps, states): a rough estimate
    integrals: np.ndarray  # (steps, 1 + constraints): of `Hamiltonian.integrands`


class BackwardData(NamedTuple):
    """What each backward step reads, with the steps on the first axis."""

    timing: np.ndarray  # start, width, regime, and which impulses fire
    inputs: np.ndarray
    states_before: np.ndarray  # before the impulses at its start
    states: np.ndarray
    costate_jumps: np.ndarray  # at its start, from constraints at that time
    advanced: np.ndarray

    def of_steps(self, steps: slice) -> BackwardData:
        return BackwardData(*(values[steps] for values in self))


class BackwardSteps(NamedTuple):
    costates: np.ndarray  # (steps, 3, states)
    by_input: np.ndarray  # ∂H/∂u: (steps, 3, `slope_count`)
    costates_before: np.ndarray  # (steps, states): before the jumps and impulses at each step's start


class SweepStepper:
    """The compiled steps of one problem. `timing` and `inputs` are as in `BackwardData`.

    Only if the problem `has_advanced` terms does a backward step take them, and give the slopes that they are made
    from. Otherwise those arrays have no columns.
    """

    def __init__(self, hamiltonian: Hamiltonian, *, has_advanced: bool) -> None:
        fn = hamiltonian.fn
        self._hamiltonian = hamiltonian
        self._has_advanced = has_advanced
        self._state_count = fn.x.numel()
        self.advanced_count = self._state_count if has_advanced else 0
        self.slope_count = fn.u.numel() if has_advanced else 0

        self._h = ca.SX.sym("h")
        self._u = [ca.SX.sym("u", fn.u.numel()) for _ in NODES]
        self._row = stack([fn.t, self._h, fn.c, fn.fires, *self._u])
        self._forward = self._compile_forward()
        self._backward = self._compile_backward()
        self._chained = lru_cache(maxsize=_RUNS_KEPT_WITH_ADVANCED if has_advanced else _RUNS_KEPT)(_chained)

        lam = hamiltonian.costates
        jump_by_p = ca.gradient(ca.dot(lam, fn.jump), fn.p)
        self._jump_by_p = dense_function("jump", [stack([self._row, fn.x, lam]), hamiltonian.shared], [jump_by_p])
        initial_by_p = ca.gradient(ca.dot(lam, fn.initial), fn.p)
        self._initial = dense_function("initial", [fn.p, lam], [fn.initial, initial_by_p])

    @staticmethod
    def of(definition: Definition) -> SweepStepper:
        def build() -> SweepStepper:
            return SweepStepper(Hamiltonian.of(definition), has_advanced=bool(definition.delayed_inputs))

        return definition.compiled.get("sweep steps", build)

    def initial_state(self, p: np.ndarray) -> np.ndarray:
        state, _ = call(self._initial, p, np.zeros(self._state_count))
        return state[0]

    def forward(self, start: np.ndarray, timing: np.ndarray, inputs: np.ndarray, shared: np.ndarray) -> ForwardSteps:
        """The steps one after another."""
        run = self._chained(self._forward, len(timing))
        _, results = call(run, start, _rows(timing, inputs), shared)
        return self._forward_steps(results)

    def forward_separately(
        self, starts: np.ndarray, timing: np.ndarray, inputs: np.ndarray, shared: np.ndarray
    ) -> ForwardSteps:
        """Each step from a start of its own."""
        _, results = call(_separately(self._forward, len(timing)), starts, _rows(timing, inputs), shared)
        return self._forward_steps(results)

    def backward(self, end: np.ndarray, data: BackwardData, shared: np.ndarray) -> BackwardSteps:
        """The steps from the last to the first. Both `data` and the result are in order of time."""
        rows = _rows(*data)
        before, results = call(self._chained(self._backward, len(rows)), end, rows[::-1], shared)
        return self._backward_steps(before[::-1], results[::-1])

    def backward_separately(self, ends: np.ndarray, data: BackwardData, shared: np.ndarray) -> BackwardSteps:
        """Each step from an end of its own."""
        before, results = call(_separately(self._backward, len(ends)), ends, _rows(*data), shared)
        return self._backward_steps(before, results)

    def initial_by_parameter(self, p: np.ndarray, costate: np.ndarray) -> np.ndarray:
        """λ·∂x₀/∂p."""
        _, gradient = call(self._initial, p, costate)
        return gradient[0]

    def impulses_by_parameter(
        self, timing: np.ndarray, inputs: np.ndarray, states: np.ndarray, costates: np.ndarray, shared: np.ndarray
    ) -> np.ndarray:
        """The sum of λ⁺·∂G/∂p over the impulses x⁺ = G(x⁻), given x⁻ and λ⁺ at the start of each step."""
        return sum_over_rows(self._jump_by_p, _rows(timing, inputs, states, costates), shared)

    def _compile_forward(self) -> Any:
        """From (state, row, shared) to the next state, and a row of `ForwardSteps`."""
        hamiltonian = self._hamiltonian
        fn = hamiltonian.fn
        shared = hamiltonian.shared
        nx = self._state_count
        # The integrals are further states, which begin each step at 0.
        rates = ca.Function("rates", [fn.t, fn.x, fn.u, fn.c, shared], [stack([fn.f, hamiltonian.integrands])])
        start = stack([fn.jump, ca.SX(hamiltonian.integrands.numel(), 1)])

        def rate(node: int, y: Any) -> Any:
            return rates(fn.t + NODES[node] * self._h, y[:nx], self._u[node], fn.c, shared)

        middle, end, error = _runge_kutta_step(rate, start, self._h)
        results = stack([fn.jump, middle[:nx], end[:nx], error[:nx], end[nx:]])
        return dense_function("forward", [fn.x, self._row, shared], [end[:nx], results])

    def _forward_steps(self, results: np.ndarray) -> ForwardSteps:
        nx = self._state_count
        size = NODE_COUNT * nx
        states = results[:, :size].reshape(len(results), NODE_COUNT, nx)
        return ForwardSteps(states, errors=results[:, size : size + nx], integrals=results[:, size + nx :])

    def _compile_backward(self) -> Any:
        """From (costate, a row of `BackwardData`, shared) to the earlier costate, and a row of `BackwardSteps`."""
        hamiltonian = self._hamiltonian
        fn = hamiltonian.fn
        shared = hamiltonian.shared
        lam = hamiltonian.costates
        x = [ca.SX.sym("x", self._state_count) for _ in NODES]
        costate_jump = ca.SX.sym("costate_jump", self._state_count)
        advanced = [ca.SX.sym("advanced", self.advanced_count) for _ in NODES]
        arguments = [fn.t, fn.x, fn.u, fn.c, shared, lam]
        adjoint = ca.Function("adjoint", arguments, [-ca.gradient(hamiltonian.H, fn.x)])
        at_node = [(fn.t + share * self._h, x[node], self._u[node], fn.c, shared) for node, share in enumerate(NODES)]

        def rate(nodes_back: int, costate: Any) -> Any:
            node = NODE_COUNT - 1 - nodes_back
            present = adjoint(*at_node[node], costate)
            return present - advanced[node] if self._has_advanced else present

        middle, start, _ = _runge_kutta_step(rate, lam, -self._h)
        costates = [start, middle, lam]
        slopes = []
        if self._has_advanced:
            by_input = ca.Function("by_input", arguments, [ca.gradient(hamiltonian.H, fn.u)])
            slopes = [by_input(*at_node[node], costate) for node, costate in enumerate(costates)]
        before = ca.jtimes(fn.jump, fn.x, start + costate_jump, True)  # λ⁻ = (∂G/∂x)ᵀ λ⁺  # noqa: FBT003
        row = stack([self._row, fn.x, *x, costate_jump, *advanced])
        return dense_function("backward", [lam, row, shared], [before, stack(costates + slopes)])

    def _backward_steps(self, before: np.ndarray, results: np.ndarray) -> BackwardSteps:
        size = NODE_COUNT * self._state_count
        costates = results[:, :size].reshape(len(results), NODE_COUNT, self._state_count)
        by_input = results[:, size:].reshape(len(results), NODE_COUNT, self.slope_count)
        return BackwardSteps(costates, by_input, before)


class _SymbolicStep(NamedTuple):
    middle: Any
    end: Any
    error: Any


def _runge_kutta_step(rate: Callable[[int, Any], Any], start: Any, h: Any) -> _SymbolicStep:
    """`rate(i, y)` is the slope at the i-th node met. The error is against a third-order step with k5 for k4."""
    k1 = rate(0, start)
    k2 = rate(1, start + h / 2 * k1)
    k3 = rate(1, start + h / 2 * k2)
    k4 = rate(2, start + h * k3)
    end = start + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    k5 = rate(2, end)
    middle = (start + end) / 2 + h / 8 * (k1 - k5)
    return _SymbolicStep(middle, end, error=h / 6 * (k4 - k5))


def _rows(*arrays: np.ndarray) -> np.ndarray:
    """One row for each step, from arrays with the steps on their first axis."""
    return np.concatenate([array.reshape(len(array), -1) for array in arrays], axis=1)


def _chained(step: Any, count: int) -> Any:
    """So many steps, each of which starts where the last one ended."""
    start = ca.MX.sym("start", step.size1_in(0))
    rows = ca.MX.sym("rows", step.size1_in(1), count)
    shared = ca.MX.sym("shared", step.size1_in(2))
    return ca.Function("chain", [start, rows, shared], step.mapaccum(count).call([start, rows, shared]))


def _separately(step: Any, count: int) -> Any:
    is_shared = [False, False, True]  # by input
    is_summed = [False, False]  # by output
    return step.map(count, is_shared, is_summed)
