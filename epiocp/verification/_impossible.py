"""Evidence that a problem has no optimum: a cost that falls without limit, or a target that cannot be reached."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._errors import EquationError
from ..collocation._delays import has_delays
from ..modeling._definition import Definition
from ..modeling._functions import symbol_values
from ..modeling._structure import free_slots
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._expression import Constraint
from ..modeling.expressions._graph import symbols
from ..results._trajectory_data import run_cost
from ..simulation._audit import audit
from ..simulation._faults import check_sign
from ..simulation._piecewise import Piecewise, sample_times
from ..simulation.single._integrate import integrate
from ..simulation.single._march import Run
from ._replay import Policy

_MULTIPLES = 10.0 ** np.array([0, 1, 2, 3, 6, 9, 12, 18, 24, 30])  # of a policy, along a ray
_RAY_RTOL = 1e-6  # the integrator's, since only the trend of the cost matters
_RAY_BREACH = 1e-4  # of its scale: what counts as no breach of a constraint, and as no change in its slack
_OVERFLOWING = 1e30  # times its first value: a cost that falls so far before the equations overflow has no limit
_UNSLOWED = 0.9  # of its first fall by decade: a cost whose last fall is as much has no limit
_TRACE = 1e-20  # of a compartment's size: so little that its equation is linear there
_STEADY_RATE = 2  # the most by which a rate of loss per head may grow, as a trace shrinks by that share again


class Runaway(NamedTuple):
    """The unknowns along which the cost falls without limit, and the cost to which it was followed."""

    names: list[str]
    cost: float


def runs_away(definition: Definition, policy: Policy, deadline: float = math.inf) -> Runaway | None:
    """Look for a ray of multiples of the policy, towards an open bound, along which the cost falls without limit.

    Each control or free value is tried alone, with an array of them as one, and then all together. In this module
    the "unknowns" are the inputs and then the free values.
    """
    names = np.array([*definition.inputs, *definition.free])
    array_names = np.array([name.partition("[")[0] for name in names])
    unlimited = _towards_open_bounds(definition, policy)
    rays = [unlimited & (array_names == name) for name in dict.fromkeys(array_names[unlimited])]
    if len(rays) > 1:
        rays.append(unlimited)

    for chosen in rays:
        costs = _costs_along_ray(definition, policy, chosen, deadline)
        if _falls_without_limit(costs):
            return Runaway(names[chosen].tolist(), costs[-1])
    return None


def _towards_open_bounds(definition: Definition, policy: Policy) -> np.ndarray:
    """By unknown: whether its multiples head for a side on which it has no bound."""
    p, controls = policy
    free = definition.free.values()
    control_lower, control_upper = definition.bounds(p)
    lower = np.append(control_lower, [value.lower for value in free])
    upper = np.append(control_upper, [value.upper for value in free])

    samples = controls.on(controls.edges)
    free_values = p[free_slots(definition)]
    largest = np.append(samples.max(axis=(0, 1)), free_values)
    smallest = np.append(samples.min(axis=(0, 1)), free_values)
    return (np.isinf(upper) & (largest > 0)) | (np.isinf(lower) & (smallest < 0))


def _costs_along_ray(definition: Definition, policy: Policy, chosen: np.ndarray, deadline: float) -> list[float]:
    """The costs of multiples of the `chosen` unknowns, for as long as they can be simulated.

    There are none if one fails to fall, breaks a constraint, or comes nearer to one than the first does.
    """
    edges = definition.schedule.merged(policy.controls.edges, policy.p[-1])
    costs: list[float] = []
    ceilings = None
    for multiple in _MULTIPLES:
        p, controls = _multiplied(definition, policy, np.where(chosen, multiple, 1.0))
        try:
            run = integrate(definition, p, controls, _RAY_RTOL, edges, deadline)
            check_sign(definition, p, controls, run.states)
            cost = run_cost(definition, p, run)
        except EquationError:
            break

        breaches = audit(definition, p, run.states, controls)
        allowances = _RAY_BREACH * np.array([breach.scale for breach in breaches])
        excess = np.array([breach.excess for breach in breaches]) - allowances
        if ceilings is None:
            ceilings = np.minimum(excess + 2 * allowances, 0)
        stopped_falling = bool(costs) and cost >= costs[-1]
        if stopped_falling or (excess > ceilings).any():
            return []
        costs.append(cost)
    return costs


def _multiplied(definition: Definition, policy: Policy, factors: np.ndarray) -> Policy:
    """The policy with each unknown multiplied by its factor."""
    input_factors, free_factors = np.split(factors, [len(definition.inputs)])
    p = policy.p.copy()
    p[free_slots(definition)] *= free_factors
    values = policy.controls.values * input_factors
    return Policy(p, Piecewise(policy.controls.edges, values, definition.bounds(policy.p)))


def _falls_without_limit(costs: list[float]) -> bool:
    """Whether the ray was followed far enough, and the fall of the cost by decade has not slowed."""
    if len(costs) < 2:
        return False
    followed_to_the_end = len(costs) == len(_MULTIPLES)
    overflowed = costs[-1] < -_OVERFLOWING * abs(costs[0])
    if not (followed_to_the_end or overflowed):
        return False
    decades = np.diff(np.log10(_MULTIPLES[: len(costs)]))
    first_fall = (costs[0] - costs[1]) / decades[0]
    last_fall = (costs[-2] - costs[-1]) / decades[-1]
    return bool(last_fall >= _UNSLOWED * first_fall)


def never_empties(definition: Definition, constraint: Constraint, policy: Policy, run: Run) -> bool:
    """Whether `constraint` asks for no one at all in compartments that can only decay exponentially.

    No tolerance can tell that from a very small number. `run` is that of any policy.
    """
    if constraint.kind == "total" or has_delays(definition):
        return False
    used = symbols([constraint.excess])
    if any(symbol.kind in ("control", "time") or symbol.name in definition.free for symbol in used):
        return False

    names = [symbol.name for symbol in used if symbol.kind == "state"]
    states = [definition.states.index(name) for name in names]
    if not states or not definition.nonnegative[states].all():
        return False
    jumping = {name for impulse in definition.impulses for name in impulse.jumps}
    begins_empty = not run.states.values[0, 0, states].any()
    if begins_empty or jumping.intersection(names):
        return False

    trace = _TRACE * np.abs(run.states.values[..., states]).max()
    if not _holds_only_if_empty(definition, constraint, policy, run, states, trace):
        return False
    return all(_decays_at_most_exponentially(definition, policy, run, state, trace) for state in states)


def _holds_only_if_empty(
    definition: Definition, constraint: Constraint, policy: Policy, run: Run, states: list[int], trace: float
) -> bool:
    """Whether the constraint just holds with these `states` empty, and a `trace` in any one of them breaks it."""
    probes = np.zeros((1 + len(states), len(definition.states)))
    probes[1 + np.arange(len(states)), states] = trace
    final_time = sample_times(run.states.edges)[-1, -1]
    values = symbol_values(definition, policy.p, final_time, probes, policy.controls.values[0, 0])
    (excess,) = evaluate([constraint.excess], values)
    if excess[0] != 0:
        return False
    with_trace = excess[1:]
    return bool((with_trace > 0).all() or (constraint.sense == "==" and (with_trace < 0).all()))


def _decays_at_most_exponentially(definition: Definition, policy: Policy, run: Run, state: int, trace: float) -> bool:
    """Whether what leaves a compartment shrinks with it, under the policy and with the controls at either extreme."""
    u = policy.controls.on(run.states.edges)
    lower, upper = definition.bounds(policy.p)
    far = np.abs(u) + 1  # how far a control goes towards an open bound
    lowest = np.where(np.isfinite(lower), lower, u - far)
    highest = np.where(np.isfinite(upper), upper, u + far)
    controls = np.array([u, lowest, highest])

    times = sample_times(run.states.edges)
    x = np.maximum(run.states.values, np.where(definition.nonnegative, 0, -np.inf))
    is_this_state = np.arange(len(definition.states)) == state
    equation = definition.rates[definition.states[state]]

    def fastest_loss_per_head(level: float) -> float:
        nearly_empty = np.where(is_this_state, level, x)
        (rates,) = evaluate([equation], symbol_values(definition, policy.p, times, nearly_empty, controls))
        return max(-np.min(rates) / level, 0)

    return bool(fastest_loss_per_head(trace * _TRACE) <= _STEADY_RATE * fastest_loss_per_head(trace))
