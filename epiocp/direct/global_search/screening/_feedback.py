"""A start that mitigates, by proportional feedback: the controls tighten as the load nears its cap.

    u = weak + (strong - weak) × clip(gain × load, 0, 1)

The load is 1 plus the worst relative excess of the caps, and so is 1 at a cap. The closed loop is simulated with
several gains in one batch, and the controls of the best are recorded as a policy.

An optimum that runs along a cap is far from every constant policy, and above all in how low the infection falls.
Newton's method crosses those decades slowly, or ends in a poor valley on the way.
"""

from __future__ import annotations

from functools import partial, reduce

import numpy as np

from ....modeling._definition import Definition
from ....modeling._functions import symbol_values
from ....modeling._restating import with_dynamics, with_fields, with_parameter
from ....modeling.expressions._algebra import substitute
from ....modeling.expressions._evaluate import evaluate
from ....modeling.expressions._expression import Constraint, Expr, apply
from ....simulation._piecewise import SAMPLES, Piecewise, quadrature, sample_times
from ....simulation.batch._batch import audit_many, integrate_many
from ._candidates import ROUGH_TOL, Candidate, simulate
from ._delays import with_present_states, with_undelayed_controls
from ._screen import Screen

_GAIN = "_gain"  # the name of the closed loop's extra parameter
_GAINS = np.array([0.5, 0.7, 1.0, 1.4, 2.0, 3.0, 5.0])  # at a gain of 1, the controls are fully on at the cap
_TOLERATED = 1.0  # of a cap: the optimiser soon mends such a breach
_CELLS = 40  # in each of which the recorded policy is constant


def _response(with_gain: Definition, relative_excesses: list[Expr]) -> Expr:
    """clip(gain × load, 0, 1)"""
    load = 1 + reduce(partial(apply, "maximum"), relative_excesses)
    unclipped = with_gain.model.symbols[_GAIN] * with_present_states(with_gain, load)
    return apply("minimum", apply("maximum", unclipped, 0), 1)


def _closed_loop(with_gain: Definition, laws: dict[str, Expr], caps: dict[str, Constraint]) -> Definition:
    """With each input replaced by its law, and with the `caps` as its only constraints."""
    laws = with_undelayed_controls(with_gain, laws)

    def replacement(node: Expr, _: list[Expr]) -> Expr | None:
        return laws.get(node.data.name) if node.op == "symbol" else None

    *rates, running_cost = substitute([*with_gain.rates.values(), with_gain.running_cost], replacement)
    closed = with_dynamics(with_gain, dict(zip(with_gain.rates, rates, strict=True)), with_gain.impulses)
    return with_fields(closed, running_cost=running_cost, constraints=caps)


def _cell_edges(definition: Definition, end: float) -> np.ndarray:
    """The phases, and even cells too unless there are many phases or a control is held."""
    phases = definition.schedule.edges(end)
    if len(phases) > _CELLS or definition.held.any():
        return phases
    return definition.schedule.merged(np.linspace(phases[0], phases[-1], _CELLS + 1), end)


def feedback_start(screen: Screen, caps: np.ndarray, weak: int, strong: int) -> Candidate | None:
    """Between the screen's policies `weak`, when the caps are far off, and `strong`, when they are reached.

    `caps` are places among the constraints. None if the two policies are the same, or no gain can be simulated.
    """
    job = screen.job
    definition = job.definition
    low = screen.runs.levels[weak].min(axis=0)
    high = screen.runs.levels[strong].mean(axis=0)
    if _GAIN in definition.slots or np.array_equal(low, high):
        return None

    # Close the loop.
    named = list(definition.constraints.items())
    constraints = dict(named[place] for place in caps)
    breaches = screen.candidate(strong).breaches
    relative_excesses = [
        constraint.excess / breaches[place].scale for place, constraint in zip(caps, constraints.values(), strict=True)
    ]
    with_gain = with_parameter(definition, _GAIN, value=1.0)
    response = _response(with_gain, relative_excesses)
    laws = {name: a + (b - a) * response for name, a, b in zip(definition.inputs, low, high, strict=True)}
    closed = _closed_loop(with_gain, laws, constraints)

    # Simulate it with each gain. The integrator wants a policy, though the laws have replaced the controls.
    p = screen.policy(strong).p
    p_by_gain = np.insert(np.tile(p, (len(_GAINS), 1)), [len(definition.parameters)], _GAINS[:, None], axis=1)
    edges = _cell_edges(definition, p[-1])
    unused = [Piecewise.constant(low, edges[0], edges[-1])] * len(_GAINS)
    batch = integrate_many(closed, p_by_gain, unused, ROUGH_TOL, edges, job.options.deadline, screen.runs.step_limit)
    excess, scales = audit_many(closed, p_by_gain, batch, unused)
    violations = (excess / scales).max(axis=1)
    best = int(np.lexsort((batch.costs, np.maximum(violations, _TOLERATED)))[0])
    if not np.isfinite(batch.costs[best]):
        return None

    # Record the best one's mean response in each cell.
    times = sample_times(edges)
    middles = times[:, SAMPLES // 2, None]
    (responses,) = evaluate([response], symbol_values(closed, p_by_gain[best], times, batch.states[best], low), middles)
    means = responses @ quadrature(SAMPLES)
    levels = low + means[:, None] * (high - low)
    return simulate(job, p, Piecewise(edges, levels[:, None]))
