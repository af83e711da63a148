"""The equations of one segment, as every integrator here is given them.

On a segment, t = start + width · τ, where τ runs from 0 to 1. With the running cost L integrated beside the states,

    d(x, cost)/dτ = width · (f, L)(t, x, u, p),   where   u = clip(Σ a[k] (2τ - 1)^k, lower, upper).

All else that differs between segments is in their numbers, so one compiled function serves them all. The numbers are
a row of `timing`, then a row of `coefficients`, then `p`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import chebyshev

from ..modeling._definition import Definition
from ..modeling._functions import functions, stack
from ..modeling.expressions._expression import Expr
from ..modeling.expressions._graph import fold
from ._piecewise import Piecewise, midpoints, to_chebyshev

# A state smaller than this is 0. Its error, at the tightest tolerance, is then still a normal floating-point number.
TINY = 1e-290
SOON = 1e-3  # of a segment: well before its second sample

# The columns of `timing`. The regime is `Functions.c`: it picks the piece of each piecewise input and series.
START = 0
WIDTH = 1
REGIME = slice(2, None)

# Within one segment's `coefficients`: the a[k], and then the bounds.
POWERS = slice(None, -2)
LOWER = -2
UPPER = -1


def floors_from_inflow(x: np.ndarray, rates: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each state's floor: `TINY`, or for one that is 0 in `x`, roughly the size that it has reached by the time `SOON`.

    A state that starts at 0 has no size for its error to be relative to, so it takes this one. `rates` gives the
    rates at that time. The floor stays `TINY` if nothing flows in by then.
    """
    reached = x
    while not reached.all():  # each round fills the next stages of a chain, by an Euler step
        inflow = SOON * rates(reached)
        filling = (reached == 0) & (np.abs(inflow) > TINY)
        if not filling.any():
            break
        # A fast state levels off before `SOON`, where its rate is 0. A secant through its two rates finds that level.
        rate_ratio = SOON * rates(np.where(filling, inflow, reached)) / inflow
        reached = np.where(filling, inflow / np.fmax(1 - rate_ratio, 1.0), reached)
    return np.where((x == 0) & np.isfinite(reached), np.abs(reached), 0.0) + TINY


# A segment's numbers


def timing(definition: Definition, edges: np.ndarray) -> np.ndarray:
    """Each segment's start, width and regime: (segments, numbers)."""
    regime = functions(definition).regime(midpoints(edges))
    return np.column_stack([edges[:-1], np.diff(edges), regime])


def timing_size(definition: Definition) -> int:
    """The length of a row of `timing`."""
    return REGIME.start + functions(definition).c.numel()


@cache
def to_powers(count: int) -> np.ndarray:
    """The matrix from Chebyshev samples to the coefficients of the powers of a time in [-1, 1]."""
    chebyshev_to_powers = np.zeros((count, count))
    for degree, polynomial in enumerate(np.eye(count)):
        chebyshev_to_powers[: degree + 1, degree] = chebyshev.cheb2poly(polynomial)[: degree + 1]
    return chebyshev_to_powers @ to_chebyshev(count)


def coefficients(controls: Piecewise, edges: np.ndarray, terms: int) -> np.ndarray:
    """The controls as `terms` powers of each segment's time, then their bounds: (segments, terms + 2, controls)."""
    result = np.zeros((len(edges) - 1, terms + 2, controls.values.shape[2]))
    if controls.terms == 1:
        result[:, :1] = controls.values[controls.segment(midpoints(edges))]
    else:
        result[:, : controls.terms] = to_powers(controls.terms) @ controls.on(edges, controls.terms, clip=False)
    lower, upper = controls.bounds or (-np.inf, np.inf)
    result[:, LOWER] = lower
    result[:, UPPER] = upper
    return result


# Its equations. `SX.binary` is several times quicker than Python's operators on SX.


class Equations(NamedTuple):
    """A segment's equations, as SX."""

    tau: Any
    numbers: Any
    rates: Any  # of the states and the cost, by τ


def magnitudes(roots: list[Expr]) -> list[Expr]:
    """The size of each with every sum replaced by its largest term, so that nothing cancels.

    That of 2 (S + I - N) is 2 N.
    """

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


def _inputs_at(tau: Any, given: Any) -> Any:
    """u, by Horner's rule. `given` is a segment's `coefficients`, transposed."""
    *powers, u, lower, upper = ca.horzsplit(given)
    if powers and given.numel():
        centred = 2 * tau - 1
        for coefficient in reversed(powers):
            u = ca.SX.binary(ca.OP_ADD, ca.SX.binary(ca.OP_MUL, u, centred), coefficient)
    return ca.SX.binary(ca.OP_FMIN, ca.SX.binary(ca.OP_FMAX, u, lower), upper)


def equations(definition: Definition, terms: int, x: Any, *, as_magnitudes: bool = False) -> Equations:
    """The equations at the states `x`, for inputs of so many terms. The rates may be their `magnitudes`."""
    fn = functions(definition)
    tau = ca.SX.sym("tau")
    start = ca.SX.sym("start")
    width = ca.SX.sym("width")
    given = ca.SX.sym("a", len(definition.inputs), terms + 2)
    u = _inputs_at(tau, given)
    t = ca.SX.binary(ca.OP_ADD, start, ca.SX.binary(ca.OP_MUL, width, tau))
    if as_magnitudes:
        by_time = fn.compile(magnitudes([*definition.rates.values(), definition.running_cost]))
    else:
        by_time = stack([fn.f, fn.running_cost])
    (rates,) = ca.substitute([by_time], [fn.t, fn.x, fn.u], [t, x, u])
    numbers = stack([start, width, fn.c, ca.vec(given), fn.p])
    return Equations(tau, numbers, ca.SX.binary(ca.OP_MUL, width, rates))


def rates_function(definition: Definition, terms: int, *, as_magnitudes: bool = False) -> Any:
    """From the point (x, cost, τ) and the segment's numbers, to the rates of that point."""

    def build() -> Any:
        x = functions(definition).x
        segment = equations(definition, terms, x, as_magnitudes=as_magnitudes)
        point = stack([x, ca.SX.sym("cost"), segment.tau])
        return ca.Function("rates", [point, segment.numbers], [stack([segment.rates, ca.SX(1)])])

    return definition.compiled.get(("rates", terms, as_magnitudes), build)


def jump_function(definition: Definition) -> Any:
    """From the states, and from the time, its regime, the impulses that fire and `p`, to the states after them."""

    def build() -> Any:
        fn = functions(definition)
        return ca.Function("jump", [fn.x, stack([fn.t, fn.c, fn.fires, fn.p])], [fn.jump])

    return definition.compiled.get("jump", build)
