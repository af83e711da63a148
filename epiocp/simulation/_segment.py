"""The equations of one segment, in a time that runs from 0 to 1, as every integrator here is given them."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from .._interrupts import check_interrupt
from ..modeling._definition import Definition
from ..modeling._expression import Expr
from ..modeling._functions import functions, stack
from ..modeling._graph import fold
from ._piecewise import Piecewise, to_chebyshev

# A state smaller than this is 0. Its error, at the tightest tolerance, is then still a normal floating-point number.
TINY = 1e-290
SOON = 1e-3  # of a segment: well before its second sample


class OutOfTime(Exception):
    """The deadline passed during an integration."""


def check_time(deadline: float) -> None:
    check_interrupt()
    if time.perf_counter() > deadline:
        raise OutOfTime


class Call:
    """A CasADi function bound to its own arrays, to be run many times at little cost. It returns its success."""

    def __init__(self, function: Any, inputs: Mapping[int, np.ndarray], output: np.ndarray) -> None:
        self._keep = (function, inputs, output)
        self._buffer, self.unchecked = function.buffer()  # plain arithmetic cannot fail
        for index, array in inputs.items():
            self._buffer.set_arg(index, array.data)
        self._buffer.set_res(0, output.data)

    def __call__(self) -> bool:
        try:
            self.unchecked()
        except (RuntimeError, SystemError) as error:
            if "KeyboardInterrupt" in str(error) or isinstance(error.__cause__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            return False
        return self._buffer.ret() == 0


def first_values(x: np.ndarray, rates: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Roughly, the size of each state in `x` that is 0, at the time `SOON`; `TINY` for the others.

    This is the floor of its error, in its own unit. `rates` gives the rates at that time. It stays `TINY` if
    nothing flows in by then.
    """
    reached = x
    while not reached.all():  # each round reaches the next links of a chain
        flows = SOON * rates(reached)
        born = (reached == 0) & (np.abs(flows) > TINY)
        if not born.any():
            break
        # A fast state levels off sooner than that, about where its rate would change sign.
        turned = SOON * rates(np.where(born, flows, reached)) / flows
        reached = np.where(born, flows / np.fmax(1 - turned, 1.0), reached)
    return np.where((x == 0) & np.isfinite(reached), np.abs(reached), 0.0) + TINY


@cache
def to_powers(count: int) -> np.ndarray:
    """From Chebyshev samples to powers of a time in [-1, 1]."""
    powers = np.zeros((count, count))
    for degree in range(count):
        powers[: degree + 1, degree] = np.polynomial.chebyshev.cheb2poly(np.eye(count)[degree])[: degree + 1]
    return powers @ to_chebyshev(count)


def coefficients(controls: Piecewise, edges: np.ndarray, terms: int) -> np.ndarray:
    """The controls as `terms` powers of each segment's time, then their bounds: (segments, terms + 2, controls)."""
    own = controls.values.shape[1]
    result = np.zeros((len(edges) - 1, terms + 2, controls.values.shape[2]))
    if own == 1:
        result[:, :1] = controls.values[controls.segment((edges[:-1] + edges[1:]) / 2)]
    else:
        result[:, :own] = to_powers(own) @ controls.on(edges, own, clip=False)
    result[:, -2], result[:, -1] = controls.bounds or (-np.inf, np.inf)
    return result


def timing(definition: Definition, edges: np.ndarray) -> np.ndarray:
    """Each segment's start, width and regime: (segments, numbers)."""
    return np.column_stack([edges[:-1], np.diff(edges), functions(definition).regime((edges[:-1] + edges[1:]) / 2)])


def magnitudes(roots: list[Expr]) -> list[Expr]:
    """How large each would be if nothing in it cancelled: that of 2 (S + I - N) is 2 N."""

    def visit(node: Expr, sizes: list[Expr]) -> Expr:
        if node.op in ("add", "subtract"):
            return Expr("maximum", tuple(sizes))
        if node.op in ("negative", "absolute"):
            return sizes[0]
        if node.op == "multiply":
            return Expr("multiply", tuple(sizes))
        if node.op == "divide":
            return Expr("divide", (sizes[0], abs(node.args[1])))
        if node.op == "power" and node.args[1].op == "number" and node.args[1].data > 0:
            return Expr("power", (sizes[0], node.args[1]))
        return abs(node)

    return fold(roots, visit)


def equations(definition: Definition, terms: int, x: Any, sizes: bool = False) -> tuple[Any, Any, Any]:
    """The segment's time, its numbers, and the rates of the states `x` and of the cost in that time.

    The numbers are a row of `timing`, then one of `coefficients`, then `p`. With `sizes`, the rates are replaced
    by their `magnitudes`.
    """
    fn = functions(definition)
    binary = ca.SX.binary
    tau = ca.SX.sym("tau")
    left = ca.SX.sym("left")
    width = ca.SX.sym("width")
    given = ca.SX.sym("a", len(definition.inputs), terms + 2)
    *powers, u, lower, upper = ca.horzsplit(given)
    if powers and definition.inputs:
        centred = 2 * tau - 1
        for column in reversed(powers):
            u = binary(ca.OP_ADD, binary(ca.OP_MUL, u, centred), column)
    u = binary(ca.OP_FMIN, binary(ca.OP_FMAX, u, lower), upper)
    now = binary(ca.OP_ADD, left, binary(ca.OP_MUL, width, tau))
    roots = [*definition.rates.values(), definition.running_cost]
    (rates,) = ca.substitute(
        [fn.compile(magnitudes(roots)) if sizes else stack([fn.f, fn.running_cost])], [fn.t, fn.x, fn.u], [now, x, u]
    )
    return tau, stack([left, width, fn.c, ca.vec(given), fn.p]), binary(ca.OP_MUL, width, rates)


def rates_function(definition: Definition, terms: int, sizes: bool = False) -> Any:
    """From the states, the cost and the segment's time, and from its numbers, to the rates of all three."""

    def build() -> Any:
        x = functions(definition).x
        tau, numbers, rates = equations(definition, terms, x, sizes)
        return ca.Function("rates", [stack([x, ca.SX.sym("cost"), tau]), numbers], [stack([rates, ca.SX(1)])])

    return definition.compiled.get(("rates", terms, sizes), build)


def jump_function(definition: Definition) -> Any:
    """From the states, and from the time, its regime, the impulses that fire and `p`, to the states after them."""

    def build() -> Any:
        fn = functions(definition)
        return ca.Function("jump", [fn.x, stack([fn.t, fn.c, fn.fires, fn.p])], [fn.jump])

    return definition.compiled.get("jump", build)
