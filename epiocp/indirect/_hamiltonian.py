"""The Hamiltonian H = L + λ·f + ν·g, its derivatives, and its minimum over the controls' box.

g are the integrands of the constraints on totals, and ν their multipliers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ..modeling._definition import Definition
from ..modeling._expression import KINKS, Constraint, Expr
from ..modeling._functions import call, functions, stack
from ..modeling._graph import symbols, walk


@dataclass(frozen=True, eq=False)
class Points:
    """Instants at which to evaluate H, one per row. `shared` is `Hamiltonian.pack`.

    A delayed control also acts on H one lag later. `later` is that part, as a parabola in each control: the
    controls about which it is taken, its slopes and its curvatures.
    """

    t: np.ndarray
    regime: np.ndarray
    x: np.ndarray
    costates: np.ndarray
    u: np.ndarray
    shared: np.ndarray
    later: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    def advanced(self) -> tuple[Any, Any, Any]:
        """What `later` adds to H, to its slopes and to its curvatures."""
        if self.later is None:
            return 0.0, 0.0, 0.0
        about, slope, curvature = self.later
        step = self.u - about
        return (step * (slope + curvature * step / 2)).sum(axis=1), slope + curvature * step, curvature

    def rows(self) -> np.ndarray:
        return np.column_stack([self.t, self.regime, self.x, self.costates, self.u])


@dataclass(frozen=True, eq=False)
class Slopes:
    """H at some points, with ∂H/∂t, ∂H/∂u and the diagonal of ∂²H/∂u²."""

    value: np.ndarray
    by_time: np.ndarray
    by_control: np.ndarray
    curvature: np.ndarray


def function(name: str, inputs: list[Any], outputs: list[Any]) -> Any:
    return ca.Function(name, inputs, [ca.densify(output) for output in outputs], {"cse": True})


def over(pointwise: Any, rows: np.ndarray, shared: np.ndarray, summed: bool = False) -> np.ndarray:
    """A function of (row, shared) at every row, in one compiled call."""
    return call(pointwise.map(len(rows), [False, True], [summed]), rows, shared)[0]


class Hamiltonian:
    """A problem's Hamiltonian and its conditions at single instants, differentiated by CasADi.

    Every constraint but those on the path has an excess, which is positive where it is broken, and a
    multiplier. `smoothing` adds a quadratic term in each control, to lead towards a bang-bang solution.
    """

    def __init__(self, definition: Definition) -> None:
        fn = self.fn = functions(definition)
        self.constraints = {name: c for name, c in definition.constraints.items() if c.kind != "path"}
        self.equality = np.array([c.sense == "==" for c in self.constraints.values()], dtype=bool)
        integrands = []
        excesses = []
        for c in self.constraints.values():
            sign = -1 if c.sense == ">=" else 1
            integrands.append(sign * fn.compile([c.left]) if c.kind == "total" else ca.SX(1, 1))
            excesses.append(-sign * fn.compile([c.right]) if c.kind == "total" else fn.compile([c.excess]))
        nu = fn.u.numel()
        self.costates = ca.SX.sym("costates", fn.x.numel())
        multipliers = ca.SX.sym("multipliers", len(integrands))
        smoothing = ca.SX.sym("smoothing", nu)
        centre = ca.SX.sym("centre", nu)
        self.shared = stack([fn.p, multipliers, smoothing, centre])
        self.accruing = stack([fn.running_cost + ca.dot(smoothing, (fn.u - centre) ** 2), *integrands])
        self.H = ca.dot(stack([1, multipliers]), self.accruing) + ca.dot(self.costates, fn.f)
        self._instants = [fn.terminal_cost, *excesses]
        self._limits = [ca.SX(0), *(ca.norm_1(fn.compile(_limits(c))) for c in self.constraints.values())]
        self._row = stack([fn.t, fn.c, fn.x, self.costates, fn.u])

        by_control = ca.gradient(self.H, fn.u)
        hessian = ca.jacobian(by_control, fn.u)
        curvature = stack([hessian[j, j] for j in range(nu)])
        # Second derivatives mislead in a kinked control. A cornered one has corners that no state moves.
        self.kinked = _inside(definition, [node for node in walk(definition.expressions) if node.op in KINKS])
        self.cornered = _inside(definition, [node for node in corners(definition) if "state" not in kinds(node)])
        own = int((definition.is_control).sum())
        coupled = any(i != j and max(i, j) < own for i, j in zip(*hessian.sparsity().get_triplet(), strict=True))
        self.closed_form = not own or not (
            coupled or self.kinked[:own].any() or ca.depends_on(curvature[:own], fn.u[:own])
        )
        self._slopes = self._pointwise([self.H, ca.gradient(self.H, fn.t), by_control, curvature])

    @staticmethod
    def of(definition: Definition) -> Hamiltonian:
        return definition.compiled.get("hamiltonian", lambda: Hamiltonian(definition))

    def pack(self, p: np.ndarray, multipliers: np.ndarray, smoothing: np.ndarray | None = None) -> np.ndarray:
        """The numbers that all points share. `smoothing` has a row of weights and a row of centres."""
        return np.concatenate(
            [p, multipliers, np.zeros(2 * self.fn.u.numel()) if smoothing is None else smoothing.flat]
        )

    def _pointwise(self, outputs: list[Any]) -> Any:
        return function("pointwise", [self._row, self.shared], [stack(outputs)])

    @cached_property
    def _value(self) -> Any:
        return self._pointwise([self.H])

    @cached_property
    def _by_parameter(self) -> Any:
        return self._pointwise([ca.gradient(self.H, self.fn.p)])

    @cached_property
    def _adjoint(self) -> Any:
        return self._pointwise([-ca.gradient(self.H, self.fn.x)])

    @cached_property
    def _instant(self) -> list[Any]:
        fn = self.fn
        row = stack([fn.t, fn.c, fn.x])
        return [
            function("instant", [row, fn.p], [item, *(ca.gradient(item, by) for by in (fn.t, fn.x, fn.p)), limit])
            for item, limit in zip(self._instants, self._limits, strict=True)
        ]

    def slopes(self, points: Points) -> Slopes:
        out = over(self._slopes, points.rows(), points.shared)
        nu = points.u.shape[1]
        value, slope, curvature = points.advanced()
        return Slopes(out[:, 0] + value, out[:, 1], out[:, 2 : 2 + nu] + slope, out[:, 2 + nu :] + curvature)

    def value(self, points: Points) -> np.ndarray:
        return over(self._value, points.rows(), points.shared)[:, 0] + points.advanced()[0]

    def adjoint(self, points: Points) -> np.ndarray:
        """λ' = -∂H/∂x at each point."""
        return over(self._adjoint, points.rows(), points.shared)

    def by_parameter(self, points: Points, weights: np.ndarray) -> np.ndarray:
        """The integral of ∂H/∂p, by the quadrature with these weights."""
        rows = points.rows()
        blocks = np.array_split(np.arange(len(rows)), min(len(rows), 1 + len(rows) * len(points.shared) // 2**22))
        return np.sum([weights[k] @ over(self._by_parameter, rows[k], points.shared) for k in blocks], axis=0)

    def instant(self, index: int, t: float, regime: np.ndarray, x: np.ndarray, p: np.ndarray) -> list[np.ndarray]:
        """The terminal cost (index 0) or a constraint's excess, its derivatives by t, x and p, and its limit.

        For a total, the integral is still to be added.
        """
        return [out[0] for out in call(self._instant[index], np.concatenate([[t], regime, x]), p)]

    def minimise(
        self, points: Points, slopes: Slopes, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The controls that minimise H at each point, and by how much they lower it."""
        if self.closed_form:
            step, gain = quadratic_step(slopes.by_control, slopes.curvature, lower - points.u, upper - points.u)
            return points.u + step, gain.sum(axis=1)
        return self._search(points, slopes.value, *np.broadcast_arrays(lower, upper, points.u)[:2])

    def to_corner(self, points: Points, j: np.intp, lower: float, upper: float) -> tuple[np.ndarray, np.ndarray]:
        """The step in control j to a minimum of H, by bisection on its slope, and whether that is a corner."""

        def slope(column: np.ndarray) -> np.ndarray:
            u = points.u.copy()
            u[:, j] = column
            return self.slopes(replace(points, u=u)).by_control[:, j]

        here = points.u[:, j]
        reach = max(1.0, 2 * np.abs(points.u[:, j]).max())
        first = slope(here)
        ends = (lower if np.isfinite(lower) else here - reach), (upper if np.isfinite(upper) else here + reach)
        near = here
        far = np.where(first > 0, *ends)
        jumps = []
        for halvings in (28, 6):
            for _ in range(halvings):
                middle = (near + far) / 2
                beyond = slope(middle) * first <= 0
                near = np.where(beyond, near, middle)
                far = np.where(beyond, middle, far)
            before, after = slope(near), slope(far)
            jumps.append(np.abs(after - before))
        # Across a corner the slope jumps by as much however narrow the bracket is.
        return near - here, (before * after <= 0) & (jumps[1] > jumps[0] / 2)

    def _search(
        self, points: Points, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One control at a time: scan its range, since H may have several minima, then take Newton steps."""
        u = points.u.copy()
        best = start.copy()
        reach = np.maximum(1.0, 2 * np.abs(u).max(axis=0))
        low = np.where(np.isfinite(lower), lower, u - reach)
        high = np.where(np.isfinite(upper), upper, u + reach)

        def offer(j: np.intp, column: np.ndarray) -> None:
            trial = u.copy()
            trial[:, j] = column
            value = self.value(replace(points, u=trial))
            better = value < best - 1e-15 * np.abs(best)
            u[better] = trial[better]
            best[better] = value[better]

        movable = np.flatnonzero((lower < upper).any(axis=0))
        for j in movable:
            for share in np.linspace(0, 1, 9):
                offer(j, low[:, j] + share * (high[:, j] - low[:, j]))
        # Newton steps jump over a minimum that is a corner, so close in on those by halving.
        for j in movable[self.kinked[movable]]:
            for halvings in range(4, 44):
                here = u[:, j].copy()
                step = (high[:, j] - low[:, j]) / 2**halvings
                offer(j, np.maximum(here - step, low[:, j]))
                offer(j, np.minimum(here + step, high[:, j]))
        for _ in range(25):
            before = best.copy()
            for j in movable:
                slopes = self.slopes(replace(points, u=u))
                here = u[:, j].copy()
                room = low[:, j] - here, high[:, j] - here
                step = quadratic_step(slopes.by_control[:, j], slopes.curvature[:, j], *room)[0]
                for share in (1, 0.3, 0.03):
                    offer(j, here + share * step)
            if (before - best).sum() <= 1e-3 * (start - best).sum():
                break
        return u, start - best


def quadratic_step(
    slope: np.ndarray, curvature: np.ndarray, least: np.ndarray, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The d in [least, most] that minimises slope d + curvature d²/2, and the fall that it brings."""

    def fall(d: np.ndarray) -> np.ndarray:
        return np.nan_to_num(-d * (slope + np.where(curvature == 0, 0, curvature * d / 2)), nan=0.0, posinf=np.inf)

    with np.errstate(all="ignore"):
        step = np.clip(-slope / curvature, least, most)
        if not (curvature > 0).all():
            end = np.where(fall(least) >= fall(most), least, most)
            step = np.where(curvature > 0, step, np.where(fall(end) > 0, end, 0.0))
        return step, np.maximum(fall(step), 0.0)


def corners(definition: Definition) -> list[Expr]:
    """Each minimum, maximum or absolute value at which a slope may jump. That of max(x, 0)² does not."""
    roots = definition.expressions
    used = list(roots)
    for node in walk(roots):
        raised = node.op == "power" and node.args[1].op == "number" and node.args[1].data > 1
        if not (raised and _zero_at_corner(node.args[0])):
            used += node.args
    return list({id(node): node for node in used if node.op in KINKS}.values())


def _zero_at_corner(node: Expr) -> bool:
    return node.op == "absolute" or any(arg.op == "number" and arg.data == 0 for arg in node.args)


def kinds(node: Expr) -> set[str]:
    return {"control" if symbol.is_input else symbol.kind for symbol in symbols([node])}


def _limits(constraint: Constraint) -> list[Expr]:
    """The sides of a constraint that no policy changes."""
    sides = [constraint.right] if constraint.kind == "total" else [constraint.left, constraint.right]
    return [side for side in sides if kinds(side) <= {"parameter"}]


def _inside(definition: Definition, nodes: list[Expr]) -> np.ndarray:
    """Which controls occur in any of `nodes`."""
    found = {symbol.name for symbol in symbols(nodes)}
    return np.array([name in found for name in definition.inputs], dtype=bool)
