"""How far any solution is from Pontryagin's conditions, by its own states, controls and costates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..modeling._evaluate import evaluate
from ..modeling._expression import Constraint, Expr
from ..modeling._functions import functions
from ..modeling._graph import symbols
from ..results._solution_data import SolutionData
from ..simulation._delays import by_lag, earlier, linked, lowered_run, with_cuts
from ..simulation._faults import point
from ..simulation._piecewise import quadrature, sample_times
from ._hamiltonian import Hamiltonian, Points, kinds, quadratic_step

_NODES = 7


class _Samples:
    """A solution at Chebyshev points, on segments that none of its parts jumps within."""

    def __init__(self, solution: SolutionData) -> None:
        definition = self.definition = solution.definition
        self.solution = solution
        self.hamiltonian = Hamiltonian.of(definition)
        self.p = solution.p
        parts = (
            solution.states,
            linked(definition, solution.controls, solution.states),
            solution.evidence.costates,
        )
        times = np.concatenate([np.linspace(definition.start_time, self.p[-1], 33), *(part.edges for part in parts)])
        edges = definition.schedule.merged(times, self.p[-1])
        # Edges that differ by rounding would leave slivers, seen from the wrong side of a switch.
        self.edges = edges = edges[np.append(True, np.diff(edges) > definition.schedule.slack / 2)]
        if definition.delayed_inputs:
            moved = np.subtract.outer(edges, np.unique([delayed.lag for delayed in definition.delayed_inputs])).ravel()
            self.edges = edges = with_cuts(edges, moved, definition.schedule.slack)
        t = sample_times(edges, _NODES).ravel()
        self.inside = np.repeat((edges[:-1] + edges[1:]) / 2, _NODES)
        self.weights = (np.diff(edges)[:, None] * quadrature(_NODES)).ravel()
        self.multipliers = np.array(
            [solution.evidence.shadow_prices.get(name, 0.0) for name in self.hamiltonian.constraints]
        )
        x, u, costates = (part(t, self.inside) for part in parts)
        shared = self.hamiltonian.pack(self.p, self.multipliers)
        self.points = Points(t, functions(definition).regime(self.inside), x, costates, u, shared)
        self.slopes = self.hamiltonian.slopes(self.points)
        self.advanced = self._later(self.slopes.by_control, True)
        if definition.delayed_inputs:
            later = u, self._later(self.slopes.by_control, False), self._later(self.slopes.curvature, False)
            self.points = replace(self.points, later=later)
            self.slopes = self.hamiltonian.slopes(self.points)
        self.path = [c for c in definition.constraints.values() if c.kind == "path"]

    def _later(self, by_link: np.ndarray, of_states: bool) -> np.ndarray:
        """By state or by control, the sum over its links of `by_link` one lag later."""
        definition = self.definition
        edges = self.edges
        result = np.zeros((self.points.x if of_states else self.points.u).shape)
        for lag, (columns, sources) in by_lag(definition.delayed_inputs, of_states).items():
            values = by_link[:, columns].reshape(len(edges) - 1, _NODES, -1)
            ahead = earlier(edges, values, edges, -lag, definition.schedule.slack, _NODES).reshape(len(result), -1)
            result[:, sources] += np.where(self.inside[:, None] + lag < edges[-1], ahead, 0.0)
        return result

    def along(self, roots: list[Expr], u: np.ndarray | None = None) -> np.ndarray:
        points = self.points
        values = point(self.definition, self.p, points.t, points.x, points.u if u is None else u)
        return np.array([np.broadcast_to(item, points.t.shape) for item in evaluate(roots, values, self.inside)])

    def binding(self, constraint: Constraint, u: np.ndarray | None = None) -> np.ndarray:
        """Where a path constraint is met with next to no room, or broken."""
        left, right, excess = self.along([constraint.left, constraint.right, constraint.excess], u)
        return (excess > -1e-4 * max(np.abs(left).max(), np.abs(right).max())) | (constraint.sense == "==")

    def drift(self, values: np.ndarray, rates: np.ndarray) -> float:
        """The most by which values differ from the integral of their rates, within any phase."""
        count = len(self.edges) - 1
        values = values.reshape(count, _NODES, -1)
        gains = (self.weights.reshape(count, _NODES, 1) * rates.reshape(values.shape)).sum(axis=1)
        level = values[:, _NODES - 1] - np.cumsum(gains, axis=0)
        start = values[:, 0] - np.cumsum(gains, axis=0) + gains
        phase = np.searchsorted(self.definition.schedule.breaks, self.inside[::_NODES])
        first = np.searchsorted(phase, phase)
        return float(np.abs(np.concatenate([level - start[first], start - start[first]])).max())


def _minimality(samples: _Samples) -> float:
    """The integral of H - min H. A held control can only move over a whole period."""
    definition = samples.definition
    points = samples.points
    slopes = samples.slopes
    weights = samples.weights
    holds = [control.hold for control in definition.model.controls.values()]
    held = definition.held
    lower, upper = definition.bounds(samples.p)
    mixed = [c for c in samples.path if "control" in kinds(c.excess)]
    # Where a constraint binds a control, its box is no longer all that it can choose from.
    fixed = np.zeros(points.u.shape, dtype=bool)

    def confine(u: np.ndarray) -> None:
        for constraint in mixed:
            inside = np.isin(definition.inputs, [symbol.name for symbol in symbols([constraint.excess])])
            fixed[np.ix_(samples.binding(constraint, u), inside)] = True

    def minimise() -> tuple[np.ndarray, np.ndarray]:
        box = (np.where(fixed | held | ~definition.is_control, points.u, side) for side in (lower, upper))
        return samples.hamiltonian.minimise(points, slopes, *box)

    confine(points.u)
    if mixed:
        confine(minimise()[0])
    total = float(weights @ minimise()[1])
    for j, hold in enumerate(holds):
        if hold is not None:
            period = ((samples.inside - definition.start_time) // hold).astype(int)
            length, slope, curvature, level, bound = (
                np.bincount(period, weights * values)
                for values in (1, slopes.by_control[:, j], slopes.curvature[:, j], points.u[:, j], fixed[:, j])
            )
            falls = quadratic_step(slope, curvature, lower[j] - level / length, upper[j] - level / length)[1]
            total += float(falls[bound == 0].sum())
    return total


def cost_scale(solution: SolutionData) -> float:
    """What an error in the cost is measured against. The cost may cancel, or be 0 at the optimum."""
    definition, p, controls = lowered_run(solution.definition, solution.p, solution.controls)
    t = np.linspace(definition.start_time, p[-1], 33)
    x = solution.states(t)
    u = linked(definition, controls, solution.states)(t)

    def running(controls: np.ndarray) -> float:
        values = evaluate([definition.running_cost], point(definition, p, t, x, controls))[0]
        return float(np.abs(np.nan_to_num(values, posinf=0.0, neginf=0.0)).mean() * (t[-1] - t[0]))

    with np.errstate(all="ignore"):
        gross = running(u)
        at_bounds = max(running(np.where(np.isfinite(side), side, u)) for side in definition.bounds(p))
    return max(abs(solution.cost), 1e-3 * gross, 1e-9 * at_bounds) or 1.0


def residuals(solution: SolutionData) -> dict[str, float]:
    """Each condition that applies, by name, as a relative error."""
    with np.errstate(all="ignore"):
        return _residuals(_Samples(solution))


def _residuals(samples: _Samples) -> dict[str, float]:
    definition = samples.definition
    hamiltonian = samples.hamiltonian
    points = samples.points
    slopes = samples.slopes
    end = samples.p[-1]
    slack = definition.schedule.slack
    running, *rates = samples.along([definition.running_cost, *definition.rates.values()])
    cost = cost_scale(samples.solution)
    costate = np.abs(points.costates).max() or 1.0
    terms = (np.abs(running) + np.abs(points.costates.T * rates).sum(axis=0)).max()
    terms = max(terms, 1e-3 * cost / (end - definition.start_time))  # H may be 0 but for rounding
    # A path constraint that binds has a multiplier of its own, which a solution does not carry.
    binding = [(c.excess, where) for c in samples.path if (where := samples.binding(c)).any()]
    limited = {symbol.name for symbol in symbols(excess for excess, _ in binding)}
    late = {link.of_state for link in definition.delayed_inputs if definition.inputs[link.column] in limited}
    result = {} if False in late else {"minimality": _minimality(samples) / cost}

    if True not in late and not any("state" in kinds(excess) for excess, _ in binding):
        rates_of_costates = hamiltonian.adjoint(points) - samples.advanced
        result["adjoint equations"] = samples.drift(points.costates, rates_of_costates) / costate

    by_time = 0.0
    by_state = np.zeros(points.x.shape[1])
    constraints = (None, *hamiltonian.constraints.values())
    for i, (constraint, weight) in enumerate(zip(constraints, (1.0, *samples.multipliers), strict=True)):
        ending = constraint is None or constraint.kind == "end"
        if ending or (constraint is not None and constraint.time is not None and constraint.time >= end - slack):
            _, d_time, d_state, *_ = hamiltonian.instant(i, end, points.regime[-1], points.x[-1], samples.p)
            by_time = by_time + ending * weight * d_time[0]
            by_state = by_state + weight * d_state
    if not any(where[-1] and "control" not in kinds(excess) for excess, where in binding):
        result["transversality"] = np.abs(points.costates[-1] - by_state).max() / costate
        if "final_time" in definition.free and not isinstance(definition.final_time, Expr):
            earliest, latest = definition.horizon
            slope = slopes.value[-1] + by_time
            stops = np.append(definition.schedule.jump_times(latest), latest)
            near = 1e-5 * (latest - earliest)
            # On a bound, or just before or after a jump, the cost need only rise on the open side.
            slope = max(slope, 0.0) if ((stops - end > -slack) & (stops - end < near)).any() else slope
            after = end - np.append(stops[:-1], earliest - 2 * slack)
            slope = min(slope, 0.0) if ((after > slack) & (after < near)).any() else slope
            if np.abs(definition.schedule.breaks - end).min(initial=np.inf) > near or np.abs(stops - end).min() < near:
                result["final time"] = abs(slope) / max(terms, abs(by_time))

    if not definition.delayed_inputs and not any("time" in kinds(excess) for excess, _ in binding):
        result["constancy of H"] = samples.drift(slopes.value, slopes.by_time) / terms
    return {name: float(value) for name, value in result.items()}
