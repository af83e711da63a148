"""How far any solution is from Pontryagin's conditions, by its own states, controls and costates.

- Minimality: ∫ (H - min H) dt, relative to the cost.
- Adjoint equations: the drift of λ from the integral of -∂H/∂x, relative to the largest costate.
- Transversality: λ(T) - ∂φ/∂x - ν ∂c/∂x, likewise.
- Final time: H(T) + ∂φ/∂T + ν ∂c/∂T, relative to the terms of H.
- Constancy of H: its drift from the integral of ∂H/∂t, likewise.

A path constraint that binds has a multiplier of its own, which a solution does not carry. So a condition in which
that multiplier would appear is left out.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling.expressions._expression import Constraint, Expr
from ..results._solution_data import SolutionData
from ._samples import SampledSolution, running_cost_sizes
from ._settings import RESIDUALS
from .hamiltonian._corners import inputs_in, symbol_kinds
from .hamiltonian._minimum import PointwiseMinimum, minimise_hamiltonian, minimise_parabola


def cost_scale(solution: SolutionData) -> float:
    """What an error in the cost is measured against. The cost may cancel, or be 0 at the optimum."""
    uncancelled, on_bounds = running_cost_sizes(solution)
    floors = (RESIDUALS.cancelled_cost * uncancelled, RESIDUALS.vanishing_cost * on_bounds)
    return max(abs(solution.cost), *floors) or 1.0


def residuals(solution: SolutionData) -> dict[str, float]:
    """Each condition that applies, by name, as a relative error."""
    with np.errstate(all="ignore"):
        by_name = _residuals(SampledSolution(solution), cost_scale(solution))
    return {name: float(value) for name, value in by_name.items()}


def _residuals(samples: SampledSolution, cost_size: float) -> dict[str, float]:
    definition = samples.definition
    costates = samples.points.costates
    costate_size = np.abs(costates).max() or 1.0
    hamiltonian_size = _hamiltonian_size(samples, cost_size)
    missing = _missing_multipliers(samples)

    result = {}
    if not missing.in_minimality:
        result["minimality"] = _minimality(samples) / cost_size
    if not missing.in_adjoints:
        result["adjoint equations"] = samples.drift(costates, samples.costate_rates()) / costate_size
    if not missing.at_end:
        by_time, by_state = _terminal_slopes(samples)
        result["transversality"] = np.abs(costates[-1] - by_state).max() / costate_size
        slope = _open_final_time_slope(definition, samples.p[-1], samples.slopes.value[-1] + by_time)
        if slope is not None:
            result["final time"] = abs(slope) / max(hamiltonian_size, abs(by_time))
    # With delays, H is not constant even along an optimum.
    if not missing.in_time_derivative and not definition.delayed_inputs:
        result["constancy of H"] = samples.drift(samples.slopes.value, samples.slopes.by_time) / hamiltonian_size
    return result


def _hamiltonian_size(samples: SampledSolution, cost_size: float) -> float:
    """The largest value of |L| + Σ |λ f|, with a floor, since H may be 0 but for rounding."""
    definition = samples.definition
    running_cost, *rates = samples.evaluate([definition.running_cost, *definition.rates.values()])
    terms = np.abs(running_cost) + np.abs(samples.points.costates.T * rates).sum(axis=0)
    floor = RESIDUALS.vanishing_hamiltonian * cost_size / (samples.p[-1] - definition.start_time)
    return max(terms.max(), floor)


def _path_constraints(definition: Definition) -> list[Constraint]:
    return [constraint for constraint in definition.constraints.values() if constraint.kind == "path"]


class _MissingMultipliers(NamedTuple):
    """Where the multiplier of some binding path constraint belongs."""

    in_minimality: bool  # only that of a limit on a delayed control. A present one is held fixed instead.
    in_adjoints: bool
    at_end: bool
    in_time_derivative: bool


def _missing_multipliers(samples: SampledSolution) -> _MissingMultipliers:
    binding = []
    binding_at_end = []
    for constraint in _path_constraints(samples.definition):
        binds = samples.binds(constraint)
        if binds.any():
            binding.append(constraint.excess)
        if binds[-1]:
            binding_at_end.append(constraint.excess)
    kinds = {kind for excess in binding for kind in symbol_kinds(excess)}
    delayed_inputs = samples.delayed_inputs_in(binding)
    return _MissingMultipliers(
        in_minimality=any(not delayed.of_state for delayed in delayed_inputs),
        in_adjoints="state" in kinds or any(delayed.of_state for delayed in delayed_inputs),
        at_end=any("control" not in symbol_kinds(excess) for excess in binding_at_end),
        in_time_derivative="time" in kinds,
    )


# Minimality


def _minimality(samples: SampledSolution) -> float:
    """∫ (H - min H) dt."""
    definition = samples.definition
    mixed = [c for c in _path_constraints(definition) if "control" in symbol_kinds(c.excess)]
    # Where a constraint binds a control, or would at the minimiser, the control's box is not all that limits it.
    constrained = _constrained_inputs(samples, mixed, samples.points.u)
    if mixed:
        constrained |= _constrained_inputs(samples, mixed, _minimum(samples, constrained).u)
    total = float(samples.weights @ _minimum(samples, constrained).gap)
    for j in np.flatnonzero(definition.held):
        total += _fall_in_held_control(samples, j, constrained[:, j])
    return total


def _constrained_inputs(samples: SampledSolution, constraints: list[Constraint], u: np.ndarray) -> np.ndarray:
    """By sample and input: whether it occurs in one of these constraints that binds there, with the inputs `u`."""
    constrained = np.zeros(u.shape, dtype=bool)
    for constraint in constraints:
        involved = inputs_in(samples.definition, [constraint.excess])
        constrained[np.ix_(samples.binds(constraint, u), involved)] = True
    return constrained


def _minimum(samples: SampledSolution, constrained: np.ndarray) -> PointwiseMinimum:
    """Over the controls that are free to change at an instant."""
    definition = samples.definition
    fixed = constrained | definition.held | ~definition.is_control
    bounds = definition.bounds(samples.p)
    return minimise_hamiltonian(samples.hamiltonian, samples.points, samples.slopes, bounds, fixed)


def _fall_in_held_control(samples: SampledSolution, j: np.intp, constrained: np.ndarray) -> float:
    """A held control can only move over a whole period, and then only if no constraint binds it in that period."""
    definition = samples.definition
    period = ((samples.segment_middles - definition.start_time) // definition.holds[j]).astype(int)

    def by_period(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(period, samples.weights * values)

    slope = by_period(samples.slopes.by_control[:, j])
    curvature = by_period(samples.slopes.curvature[:, j])
    level = by_period(samples.points.u[:, j]) / by_period(1.0)
    lower, upper = definition.bounds(samples.p)
    falls = minimise_parabola(slope, curvature, lower[j] - level, upper[j] - level).fall
    return float(falls[by_period(constrained) == 0].sum())


# The conditions at the final time


def _terminal_slopes(samples: SampledSolution) -> tuple[float, np.ndarray]:
    """The derivatives of φ + ν·c by the final time and by the final state."""
    hamiltonian = samples.hamiltonian
    points = samples.points
    end = samples.p[-1]
    slack = samples.definition.schedule.slack
    terminal_cost = hamiltonian.instant_term(0, end, points.regime[-1], points.x[-1], samples.p)
    by_time = terminal_cost.by_time
    by_state = terminal_cost.by_state
    for index, constraint in enumerate(hamiltonian.constraints.values()):
        moves_with_end = constraint.kind == "end"
        falls_at_end = constraint.time is not None and constraint.time >= end - slack
        if moves_with_end or falls_at_end:
            excess = hamiltonian.instant_term(1 + index, end, points.regime[-1], points.x[-1], samples.p)
            by_state = by_state + samples.multipliers[index] * excess.by_state
            if moves_with_end:
                by_time = by_time + samples.multipliers[index] * excess.by_time
    return by_time, by_state


def _open_final_time_slope(definition: Definition, end: float, slope: float) -> float | None:
    """As much of the cost's `slope` by the final time as could be used. None if that time has no such condition."""
    if "final_time" not in definition.free or isinstance(definition.final_time, Expr):
        return None
    schedule = definition.schedule
    earliest, latest = definition.horizon
    near = RESIDUALS.near_stop * (latest - earliest)
    jump_times = schedule.jump_times(latest)
    until_stops = np.append(jump_times, latest) - end
    # The final time may be on its lower bound, but only after a jump.
    since_stops = end - np.append(jump_times, earliest - 2 * schedule.slack)

    at_break = np.abs(schedule.breaks - end).min(initial=np.inf) <= near
    at_stop = np.abs(until_stops).min() < near
    if at_break and not at_stop:
        return None
    # On a bound, or just before or after a jump, the cost need only rise on the open side.
    if ((until_stops > -schedule.slack) & (until_stops < near)).any():
        slope = max(slope, 0.0)
    if ((since_stops > schedule.slack) & (since_stops < near)).any():
        slope = min(slope, 0.0)
    return slope
