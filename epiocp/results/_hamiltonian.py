"""The Hamiltonian's derivatives by the controls, along a solution.

H = L + λ·f + ν·g, where g has the integrands of the constraints on totals and ν their shadow prices. Here H has the
sign that makes less better, even if the objective is maximised. A control that acts after a lag has the advanced term
too: the derivative by its delayed value, one lag later.

A solution carries no multipliers for the `Limit`s on its controls, so H leaves them out. `_switching` adds them.
"""

from __future__ import annotations

from functools import cached_property
from typing import Literal, NamedTuple

import casadi as ca
import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import Functions, call, stack
from ..modeling.expressions._expression import KINKS, Constraint, Expr, as_expr
from ..modeling.expressions._graph import symbols, walk
from ..simulation._delays import lowered_along, with_cuts
from ..simulation._piecewise import SAMPLES, midpoints, quadrature, sample_times
from ._resting import without_rounding
from ._solution_data import SolutionData

_EVEN_EDGES = 51  # so that a long segment is sampled as finely as a figure
_INWARDS = 1e-12  # of a control's size: enough to see a corner that lies on its bound from within


class Limit(NamedTuple):
    """What may stop a control short of its bounds: a constraint at all times, a peak, or a corner of H.

    A "mixed" one contains a control, and so does a "corner". One of the "states" alone has its multiplier in the
    costates already. But the mesh lumps that at its nodes, which leaves a ripple along the limit's normal. A further
    multiplier of either sign, on the limit's rate of change, takes the ripple out of ∂H/∂u.
    """

    kind: Literal["mixed", "corner", "states"]
    left: Expr
    sense: str
    right: Expr


class Slopes(NamedTuple):
    """Each is (times, controls)."""

    first: np.ndarray  # ∂H/∂u
    second: np.ndarray  # ∂²H/∂u², for each control alone
    gross: np.ndarray  # what |∂H/∂u| would be if none of its terms cancelled


class LimitValues(NamedTuple):
    """The `left` and `right` sides, (times, limits), and the derivatives by each input of what H adjoins."""

    left: np.ndarray
    right: np.ndarray
    gradients: np.ndarray  # (times, limits, inputs)


class Grid(NamedTuple):
    """Times at which to integrate. Each edge at which anything may jump is there twice, once for each side."""

    t: np.ndarray
    inside: np.ndarray
    weights: np.ndarray


def control_bounds(solution: SolutionData) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper. The direct method takes a constraint such as `u <= 0.3` as one, and clips to it."""
    lower, upper = solution.definition.bounds(solution.p)
    if solution.controls.bounds is None:
        return lower, upper
    clipped_below, clipped_above = solution.controls.bounds
    return np.maximum(lower, clipped_below), np.minimum(upper, clipped_above)


class Hamiltonian:
    """That of one solution. `definition` is its problem with delayed inputs in place of any delays."""

    def __init__(self, solution: SolutionData) -> None:
        self.solution = solution
        lowered = lowered_along(solution.definition, solution.p, solution.controls, solution.states)
        self.definition = lowered.definition
        self.sign = -1.0 if solution.definition.maximize else 1.0
        self.delayed_controls = [delayed for delayed in self.definition.delayed_inputs if not delayed.of_state]
        self._p = lowered.p
        self._inputs = lowered.inputs
        self._functions = Functions(self.definition)
        self._costates = ca.SX.sym("costates", len(self.definition.states))

    @cached_property
    def grid(self) -> Grid:
        solution = self.solution
        schedule = self.definition.schedule
        even = np.linspace(self.definition.start_time, solution.final_time, _EVEN_EDGES)
        own = np.concatenate([solution.controls.edges, solution.evidence.costates.edges, schedule.breaks])
        advanced = [own - delayed.lag for delayed in self.delayed_controls]
        edges = schedule.edges(solution.final_time)
        for times in (solution.controls.edges, own, *advanced, even):
            edges = with_cuts(edges, times, schedule.slack)
        t = sample_times(edges).ravel()
        inside = np.repeat(midpoints(edges), SAMPLES)
        return Grid(t, inside, np.outer(np.diff(edges), quadrature(SAMPLES)).ravel())

    def controls(self, t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """The solution's, without the rounding that it has on their bounds."""
        return without_rounding(self.solution.controls(t, inside), *control_bounds(self.solution))

    def slopes(self, t: np.ndarray, inside: np.ndarray) -> Slopes:
        count = len(self.definition.controls)
        parts = np.array(self._evaluate(self._slopes, t, inside))  # (field of `Slopes`, time, input)
        for delayed in self.delayed_controls:
            acts = inside + delayed.lag < self.solution.final_time
            later = np.array(self._evaluate(self._slopes, t[acts] + delayed.lag, inside[acts] + delayed.lag))
            parts[:, acts, delayed.source] += later[..., delayed.column]
        return Slopes(*parts[..., :count])

    @cached_property
    def limits(self) -> list[Limit]:
        definition = self.definition
        on_path = [constraint for constraint in definition.constraints.values() if constraint.kind == "path"]
        heights = self.solution.peaks([peak.args[0] for peak in self.solution.definition.peaks])
        for peak, height in zip(definition.peaks, heights, strict=False):
            on_path.append(Constraint(peak.args[0], "<=", Expr("number", data=float(height))))
        limits = []
        for constraint in on_path:
            if self._has_control([constraint.excess]):
                limits.append(Limit("mixed", constraint.left, constraint.sense, constraint.right))
            else:
                limits.append(Limit("states", constraint.left, "==", constraint.right))
        return limits + self._corners

    def limit_values(self, t: np.ndarray, inside: np.ndarray) -> LimitValues:
        left, right, gradients = self._evaluate(self._limit_values, t, inside)
        return LimitValues(left, right, gradients.reshape(len(t), len(self.limits), len(self.definition.inputs)))

    @cached_property
    def _corners(self) -> list[Limit]:
        """H has no derivative where the two sides of a `minimum` or a `maximum` meet, or an `abs` is 0."""
        definition = self.definition
        integrands = [constraint.left for constraint in _totals(definition).values()]
        corners = []
        for node in walk([definition.running_cost, *definition.rates.values(), *integrands]):
            if node.op in KINKS and self._has_control([node]):
                left, right, *_ = (*node.args, as_expr(0))
                corners.append(Limit("corner", left, "==", right))
        return corners

    def _has_control(self, roots: list[Expr]) -> bool:
        names = {*self.definition.controls, *(delayed.name for delayed in self.delayed_controls)}
        return any(symbol.name in names for symbol in symbols(roots))

    @cached_property
    def _slopes(self) -> ca.Function:
        functions = self._functions
        terms = [functions.running_cost, functions.f]
        weights = [self.sign, self.sign * self._costates]
        for name, constraint in _totals(self.definition).items():
            price = self.solution.evidence.shadow_prices.get(name, 0.0)
            terms.append(functions.compile([constraint.left]))
            weights.append(-price if constraint.sense == ">=" else price)
        by_input = ca.jacobian(stack(terms), functions.u).T
        first = by_input @ stack(weights)
        second = ca.diag(ca.jacobian(first, functions.u))
        gross = ca.fabs(by_input) @ ca.fabs(stack(weights))
        return self._pointwise([first, second, gross])

    @cached_property
    def _limit_values(self) -> ca.Function:
        functions = self._functions
        left = functions.compile([limit.left for limit in self.limits])
        right = functions.compile([limit.right for limit in self.limits])
        adjoined = []
        for limit, difference in zip(self.limits, ca.vertsplit(left - right), strict=True):
            adjoined.append(ca.jtimes(difference, functions.x, functions.f) if limit.kind == "states" else difference)
        gradients = ca.jacobian(stack(adjoined), functions.u)
        return self._pointwise([left, right, ca.vec(gradients.T)])

    def _pointwise(self, outputs: list[ca.SX]) -> ca.Function:
        functions = self._functions
        point = stack([functions.t, functions.c, functions.x, self._costates, functions.u, functions.p])
        return ca.Function("along", [point], [ca.densify(output) for output in outputs])

    def _evaluate(self, pointwise: ca.Function, t: np.ndarray, inside: np.ndarray) -> list[np.ndarray]:
        """Each output, with a row for each time."""
        if not len(t):
            return [np.zeros((0, pointwise.size1_out(index))) for index in range(pointwise.n_out())]
        regimes = self._functions.regime(inside)
        x = self.solution.state_values(t, inside)
        costates = self.solution.evidence.costates(t, inside)
        p = np.tile(self._p, (len(t), 1))
        points = np.column_stack([t, regimes, x, costates, self._input_values(t, inside), p])
        return call(pointwise.map(len(t)), points)

    def _input_values(self, t: np.ndarray, inside: np.ndarray) -> np.ndarray:
        u = self._inputs(t, inside)
        if self._inputs.bounds is None:
            return u
        lower, upper = self._inputs.bounds
        if not self._corners:
            return without_rounding(u, lower, upper)
        margin = _INWARDS * np.maximum(np.abs(u), np.minimum(upper - lower, 1))
        return np.clip(u, lower + margin, upper - margin)


def _totals(definition: Definition) -> dict[str, Constraint]:
    return {name: constraint for name, constraint in definition.constraints.items() if constraint.kind == "total"}
