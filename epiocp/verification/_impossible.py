"""Evidence that a problem has no optimum: a cost that falls without limit, or a target that cannot be reached."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np

from .._errors import EquationError
from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import Constraint
from ..modeling._graph import symbols
from ..modeling._structure import free_slots
from ..results._trajectory_data import run_cost
from ..simulation._audit import audit
from ..simulation._faults import check_sign, point
from ..simulation._piecewise import Piecewise, sample_times
from ..simulation.single._integrate import Run, integrate
from ._replay import Policy

_RAY = 10.0 ** np.array([0, 1, 2, 3, 6, 9, 12, 18, 24, 30])  # multiples of a policy
_ASTRONOMICAL = 1e30  # times its first value: a cost that falls so far before the equations overflow has no limit


def _ray_costs(definition: Definition, policy: Policy, chosen: np.ndarray, deadline: float) -> list[float]:
    """The costs of multiples of the `chosen` unknowns, for as long as they fall and break no constraint further."""
    (p, controls) = policy
    m = len(definition.inputs)
    slots = free_slots(definition)
    lower, upper = definition.bounds(p)
    edges = definition.schedule.merged(controls.edges, p[-1])
    costs = list[float]()
    worst = None
    for factor in _RAY:
        factors = np.where(chosen, factor, 1.0)
        numbers = p.copy()
        numbers[slots] *= factors[m:]
        scaled = Piecewise(controls.edges, controls.values * factors[:m], (lower, upper))
        try:
            run = integrate(definition, numbers, scaled, 1e-6, edges, deadline)
            check_sign(definition, numbers, scaled, run.states)
            cost = run_cost(definition, numbers, run)
        except EquationError:
            break
        breaches = audit(definition, numbers, run.states, scaled)
        excess = np.array([breach.excess - 1e-4 * breach.scale for breach in breaches])
        worst = (
            np.minimum(excess + 2e-4 * np.array([breach.scale for breach in breaches]), 0) if worst is None else worst
        )
        if (excess > worst).any() or (costs and cost >= costs[-1]):
            return []
        costs.append(cost)
    return costs


def runs_away(definition: Definition, policy: Policy, deadline: float = math.inf) -> tuple[list[str], float] | None:
    """The unknowns with an open bound along which the cost falls without limit, and how far it was followed."""
    (p, controls) = policy
    free = definition.free.values()
    lower, upper = definition.bounds(p)
    lower = np.append(lower, [value.lower for value in free])
    upper = np.append(upper, [value.upper for value in free])
    samples = controls.on(controls.edges)
    values = p[free_slots(definition)]
    rising = np.isinf(upper) & (np.append(samples.max(axis=(0, 1)), values) > 0)
    falling = np.isinf(lower) & (np.append(samples.min(axis=(0, 1)), values) < 0)
    open_ = rising | falling
    names = np.array([*definition.inputs, *definition.free])
    groups = np.array([name.partition("[")[0] for name in names])
    rays = [open_ & (groups == group) for group in dict.fromkeys(groups[open_])]
    for chosen in rays + [open_] * (len(rays) > 1):
        costs = _ray_costs(definition, policy, chosen, deadline)
        # By decade: a fall that does not slow has no end.
        falls = [(a - b) / step for (a, b), step in zip(pairwise(costs), np.diff(np.log10(_RAY)), strict=False)]
        followed = len(costs) == len(_RAY) or (len(costs) > 1 and costs[-1] < -_ASTRONOMICAL * abs(costs[0]))
        if followed and falls[-1] >= 0.9 * falls[0]:
            return names[chosen].tolist(), costs[-1]
    return None


def never_empties(definition: Definition, constraint: Constraint, policy: Policy, run: Run) -> bool:
    """Whether `constraint` asks for no one at all in compartments that can only decay exponentially.

    No tolerance can tell that from a very small number. `run` is that of any policy.
    """
    used, p, controls = symbols([constraint.excess]), *policy
    names = [symbol.name for symbol in used if symbol.kind == "state"]
    places = [definition.states.index(name) for name in names]
    if constraint.kind == "total" or definition.delayed_inputs or not names or not definition.nonnegative[places].all():
        return False
    if (
        any(s.kind in ("control", "time") or s.name in definition.free for s in used)
        or not run.states.values[0, 0, places].any()
    ):
        return False
    if set(names) & (set(definition.free) | {name for impulse in definition.impulses for name in impulse.jumps}):
        return False
    x = run.states.values
    times = sample_times(run.states.edges)
    tiny = 1e-20 * np.abs(x[..., places]).max()
    probes = np.zeros((1 + len(places), len(definition.states)))
    probes[1 + np.arange(len(places)), places] = tiny
    excess = evaluate([constraint.excess], point(definition, p, times[-1, -1], probes, controls.values[0, 0]))[0]
    if excess[0] != 0 or not ((excess[1:] > 0).all() or (constraint.sense == "==" and (excess[1:] < 0).all())):
        return False
    # What leaves a compartment must shrink with it, whatever the controls do.
    u = controls.on(run.states.edges)
    sides = [
        np.where(np.isfinite(side), side, u + way * (np.abs(u) + 1))
        for side, way in zip(definition.bounds(p), (-1, 1), strict=True)
    ]
    for name, place in zip(names, places, strict=True):
        rates = []
        for level in (tiny, tiny * 1e-20):
            emptied = np.where(
                np.arange(x.shape[2]) == place, level, np.maximum(x, np.where(definition.nonnegative, 0, -np.inf))
            )
            rate = evaluate([definition.rates[name]], point(definition, p, times, emptied, np.array([u, *sides])))[0]
            rates.append(max(-np.min(rate) / level, 0))
        if not rates[1] <= 2 * rates[0]:
            return False
    return True
