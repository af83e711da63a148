"""A start that mitigates: the controls tighten as the load nears its cap.

An optimum that runs along a cap is far from every constant policy, and above all in how low the infection falls.
Newton's method crosses those decades slowly, or ends in a poor valley on the way.
"""

from __future__ import annotations

from functools import reduce

import numpy as np

from ....modeling._evaluate import evaluate
from ....modeling._expression import Expr, apply, substitute
from ....modeling._restating import with_dynamics, with_fields, with_parameter
from ....simulation._faults import point
from ....simulation._piecewise import SAMPLES, Piecewise, quadrature, sample_times
from ....simulation.batch._batch import audit_many, integrate_many
from ..._job import Job
from ._candidates import ROUGH, Trial, simulate
from ._screen import Screen

_GAINS = np.array([0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0])  # at a gain of 1, the controls are fully on at the cap
_TOLERATED = 1.0  # of a cap: the optimiser soon mends such a breach
_CELLS = 40
_GAIN = "_gain"


def mitigating(job: Job, screen: Screen, caps: np.ndarray, cheap: int, safe: int) -> Trial | None:
    """Between the screen's policies `cheap`, when the `caps` are far off, and `safe`, when they are reached."""
    definition = job.definition
    (p, _) = screen.candidate(safe)
    low = screen.levels[cheap].min(axis=0)
    high = screen.levels[safe].mean(axis=0)
    if _GAIN in definition.slots or np.array_equal(low, high):
        return None
    constraints = list(definition.constraints.items())
    breaches = screen.trial(safe).breaches
    wider = with_parameter(definition, _GAIN, 1.0)
    load = 1 + reduce(lambda a, b: apply("maximum", a, b), (constraints[i][1].excess / breaches[i].scale for i in caps))
    present = {
        definition.inputs[k.column]: definition.states[k.source] for k in definition.delayed_inputs if k.of_state
    }
    (load,) = substitute(
        [load],
        lambda node, _: (
            wider.model.symbols[present[node.data.name]] if node.op == "symbol" and node.data.name in present else None
        ),
    )
    share = apply("minimum", apply("maximum", wider.model.symbols[_GAIN] * load, 0), 1)
    rules = {name: a + (b - a) * share for name, a, b in zip(definition.inputs, low, high, strict=True)}
    for link in definition.delayed_inputs:  # a delayed state stays one, and a delayed control is taken to act at once
        rules.pop(name := definition.inputs[link.column])
        rules |= {} if link.of_state else {name: rules[definition.inputs[link.source]]}

    def ruled(node: Expr, _: list[Expr]) -> Expr | None:
        return rules.get(node.data.name) if node.op == "symbol" else None

    *rates, cost = substitute([*definition.rates.values(), definition.running_cost], ruled)
    closed = with_dynamics(wider, dict(zip(definition.rates, rates, strict=True)), definition.impulses)
    closed = with_fields(closed, running_cost=cost, constraints=dict(constraints[i] for i in caps))
    numbers = np.insert(np.tile(p, (len(_GAINS), 1)), [len(definition.parameters)], _GAINS[:, None], axis=1)
    edges = definition.schedule.edges(p[-1])
    if len(edges) <= _CELLS and not definition.held.any():
        edges = definition.schedule.merged(np.linspace(edges[0], edges[-1], _CELLS + 1), p[-1])
    idle = [Piecewise.constant(low, edges[0], edges[-1])] * len(_GAINS)
    batch = integrate_many(closed, numbers, idle, ROUGH, edges, job.options.deadline, screen.effort)
    excess, scales = audit_many(closed, numbers, batch, idle)
    best = int(np.lexsort((batch.costs, np.maximum((excess / scales).max(axis=1), _TOLERATED)))[0])
    if not np.isfinite(batch.costs[best]):
        return None
    times = sample_times(edges)
    shares = evaluate([share], point(closed, numbers[best], times, batch.states[best], low), times[:, 6:7])[
        0
    ] @ quadrature(SAMPLES)
    return simulate(job, p, Piecewise(edges, (low + shares[:, None] * (high - low))[:, None]))
