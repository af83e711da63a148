"""A solution by either method, with its Hamiltonian, sampled for quadrature.

The horizon is cut into segments within which nothing jumps, and each is sampled at Chebyshev points. Arrays have a row
for each sample. With delays, the segments are also cut one lag before each edge, where the advanced terms may jump.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..modeling._definition import Definition
from ..modeling._functions import functions, symbol_values
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._expression import Constraint, Expr
from ..modeling.models._model_data import DelayedInput
from ..results._solution_data import SolutionData
from ..simulation._delays import by_lag, lagged_samples, lowered_with_policy, with_cuts, with_delayed_inputs
from ..simulation._piecewise import Piecewise, quadrature, sample_times
from ._settings import RESIDUALS
from .hamiltonian._corners import inputs_in
from .hamiltonian._hamiltonian import AdvancedEffect, Hamiltonian, Points

_NODES = RESIDUALS.nodes


class SampledSolution:
    """The solution must be of a plain problem, such as the solvers take.

    Attributes:
        segment_middles: By sample, the middle of its segment, which says from which side a jump is seen.
        weights: Those of the quadrature.
        multipliers: The shadow prices, in the order of `hamiltonian.constraints`.
        slopes: H and its derivatives at `points`.
    """

    def __init__(self, solution: SolutionData) -> None:
        definition = solution.definition
        self.definition = definition
        self.p = solution.p
        self.hamiltonian = Hamiltonian.of(definition)
        prices = solution.evidence.shadow_prices
        self.multipliers = np.array([prices.get(name, 0.0) for name in self.hamiltonian.constraints])

        inputs = with_delayed_inputs(definition, solution.controls, solution.states)
        costates = solution.evidence.costates
        edges = _segment_edges(definition, [solution.states, inputs, costates], final_time=self.p[-1])
        self._edges = edges
        self.segment_middles = np.repeat((edges[:-1] + edges[1:]) / 2, _NODES)
        self.weights = (np.diff(edges)[:, None] * quadrature(_NODES)).ravel()

        t = sample_times(edges, _NODES).ravel()
        points = Points(
            t=t,
            regime=functions(definition).regime(self.segment_middles),
            x=solution.states(t, self.segment_middles),
            costates=costates(t, self.segment_middles),
            u=inputs(t, self.segment_middles),
            shared=self.hamiltonian.pack(self.p, self.multipliers),
        )
        self.points = self._with_advanced_controls(points)
        self.slopes = self.hamiltonian.slopes(self.points)

    def evaluate(self, roots: list[Expr], u: np.ndarray | None = None) -> np.ndarray:
        """(roots, samples), with the solution's inputs unless `u` is given."""
        points = self.points
        values = symbol_values(self.definition, self.p, points.t, points.x, points.u if u is None else u)
        results = evaluate(roots, values, self.segment_middles)
        return np.array([np.broadcast_to(result, points.t.shape) for result in results])

    def binds(self, constraint: Constraint, u: np.ndarray | None = None) -> np.ndarray:
        """By sample: whether a path constraint is met with next to no room, or broken."""
        if constraint.sense == "==":
            return np.ones(len(self.weights), dtype=bool)
        left, right, excess = self.evaluate([constraint.left, constraint.right, constraint.excess], u)
        size = max(np.abs(left).max(), np.abs(right).max())
        return excess > -RESIDUALS.binding * size

    def drift(self, values: np.ndarray, rates: np.ndarray) -> float:
        """The most by which values differ from the integral of their rates, within any phase."""
        count = len(self._edges) - 1
        values = values.reshape(count, _NODES, -1)
        gains = (self.weights.reshape(count, _NODES, 1) * rates.reshape(values.shape)).sum(axis=1)
        integral = np.cumsum(gains, axis=0)
        # A value less its integral should be constant in each phase. It is taken at both ends of each segment.
        at_ends = values[:, -1] - integral
        at_starts = values[:, 0] - integral + gains
        phase = np.searchsorted(self.definition.schedule.breaks, self.segment_middles[::_NODES])
        first_of_phase = np.searchsorted(phase, phase)
        constant = at_starts[first_of_phase]
        return float(np.abs(np.concatenate([at_ends - constant, at_starts - constant])).max())

    def costate_rates(self) -> np.ndarray:
        """What the adjoint equations say that they are."""
        # The slopes by delayed states have no advanced terms of their own.
        advanced = self._advanced(self.slopes.by_control, self.points.x.shape[1], of_state=True)
        return self.hamiltonian.adjoint(self.points) - advanced

    def delayed_inputs_in(self, roots: list[Expr]) -> list[DelayedInput]:
        occurs = inputs_in(self.definition, roots)
        return [delayed for delayed in self.definition.delayed_inputs if occurs[delayed.column]]

    def _with_advanced_controls(self, points: Points) -> Points:
        if not self.definition.delayed_inputs:
            return points
        slopes = self.hamiltonian.slopes(points)
        width = points.u.shape[1]
        slope = self._advanced(slopes.by_control, width, of_state=False)
        curvature = self._advanced(slopes.curvature, width, of_state=False)
        return replace(points, advanced=AdvancedEffect(points.u, slope, curvature))

    def _advanced(self, by_input: np.ndarray, width: int, *, of_state: bool) -> np.ndarray:
        """For each of `width` states or controls, the sum of `by_input` one lag later over its delayed inputs."""
        edges = self._edges
        slack = self.definition.schedule.slack
        result = np.zeros((len(by_input), width))
        for lag, (columns, sources) in by_lag(self.definition.delayed_inputs, of_state=of_state).items():
            by_segment = by_input[:, columns].reshape(len(edges) - 1, _NODES, -1)
            later = lagged_samples(edges, by_segment, edges, -lag, slack, _NODES).reshape(len(result), -1)
            before_the_end = self.segment_middles[:, None] + lag < edges[-1]
            result[:, sources] += np.where(before_the_end, later, 0.0)
        return result


def _segment_edges(definition: Definition, curves: list[Piecewise], final_time: float) -> np.ndarray:
    schedule = definition.schedule
    even = np.linspace(definition.start_time, final_time, RESIDUALS.even_times)
    edges = schedule.merged(np.concatenate([even, *(curve.edges for curve in curves)]), final_time)
    # Edges that differ by rounding would leave slivers, seen from the wrong side of a switch.
    edges = edges[np.diff(edges, prepend=-np.inf) > schedule.slack / 2]
    if not definition.delayed_inputs:
        return edges
    lags = np.unique([delayed.lag for delayed in definition.delayed_inputs])
    return with_cuts(edges, np.subtract.outer(edges, lags).ravel(), schedule.slack)


def running_cost_sizes(solution: SolutionData) -> tuple[float, float]:
    """Roughly ∫ |L| dt: with the solution's controls, and with them all on whichever bound makes it larger.

    The problem may be as its user stated it.
    """
    definition, p, controls = lowered_with_policy(solution.definition, solution.p, solution.controls)
    t = np.linspace(definition.start_time, p[-1], RESIDUALS.even_times)
    x = solution.states(t)
    u = with_delayed_inputs(definition, controls, solution.states)(t)

    def size(inputs: np.ndarray) -> float:
        (values,) = evaluate([definition.running_cost], symbol_values(definition, p, t, x, inputs))
        finite = np.nan_to_num(values, posinf=0.0, neginf=0.0)
        return float(np.abs(finite).mean() * (t[-1] - t[0]))

    with np.errstate(all="ignore"):
        on_bounds = [np.where(np.isfinite(bound), bound, u) for bound in definition.bounds(p)]
        return size(u), max(map(size, on_bounds))
