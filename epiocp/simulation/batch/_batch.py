"""Many policies or parameter values, integrated in one call on the same segments, and audited in another."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._errors import ModelError
from ...modeling._define import validated
from ...modeling._definition import Definition
from ...modeling._functions import symbol_values
from ...modeling.expressions._graph import symbols
from .._audit import audit, measure, missing_event_edges
from .._delays import looks_back, lowered_p, widened, with_delayed_inputs
from .._faults import undefined
from .._piecewise import SAMPLES, Piecewise
from .._segment import coefficients, timing
from ..single._integrate import integrate
from ..single._march import Run
from ..single._stepper import StepperMode
from ._integrator import BatchIntegrator, SegmentInputs, empty_samples, lane_groups
from ._members import by_policy, event_stops, firing, kinds_by_dates, sampled_controls
from ._sampled import SampledRuns, terminal_costs

_FEWEST_LANES = 3  # fewer members are quicker one by one
_AUDITED_VALUES = 1_000_000  # in one array, which limits the memory that an audit takes


@dataclass(frozen=True, eq=False)
class Batch:
    """Runs on shared segments. A member that could not be integrated is NaN throughout, and is in `reasons`."""

    edges: np.ndarray
    states: np.ndarray  # (members, segments, samples, states)
    accrued: np.ndarray  # (members, segments, samples): the running cost so far
    costs: np.ndarray  # (members): with the terminal cost
    reasons: dict[int, str] = field(default_factory=dict)
    may_hide_event: Any = False  # (members): it has a brief event inside a segment, perhaps between two samples

    def run(self, member: int) -> Run:
        return Run(Piecewise(self.edges, self.states[member]), self.accrued[member])


class _LaneOutcome(NamedTuple):
    """By member, how far it came in its lane."""

    crossed: np.ndarray  # segments
    steps_needed: np.ndarray  # for the next segment, if it was dropped there


def integrate_many(
    definition: Definition,
    p: np.ndarray,
    controls: Sequence[Piecewise],
    rtol: float,
    edges: np.ndarray,
    deadline: float = math.inf,
    step_limit: float = math.inf,
    mode: StepperMode = StepperMode.FOLLOW_TROUGHS,
) -> Batch:
    """Integrate each row of `p`, (members, slots), under its policy. All end at `edges[-1]`.

    `edges` must contain the phase boundaries and every policy's edges. A finite `step_limit` trades accuracy and
    robustness for speed: a member that would need more explicit steps than that in one segment just fails, and the
    other stiff ones are integrated in the mode `WITHOUT_LSODA`.
    """
    p = np.asarray(p, dtype=float)
    if definition.delayed:
        return _integrate_by_lags(definition, p, controls, rtol, edges, deadline, step_limit, mode)

    rough_look = step_limit < math.inf
    if rough_look:
        mode = StepperMode.WITHOUT_LSODA
    segments = len(edges) - 1
    samples = empty_samples(definition, len(p), segments)
    stops = event_stops(definition, p, edges[-1])
    reasons = {}

    with np.errstate(all="ignore"):
        if len(p) >= _FEWEST_LANES or rough_look:
            lanes = _integrate_in_lanes(definition, p, controls, rtol, edges, deadline, stops, samples)
        else:
            lanes = _LaneOutcome(crossed=np.zeros(len(p), dtype=int), steps_needed=np.zeros(len(p)))

        # A member that was dropped from its lane goes on alone, from the last segment that it crossed.
        for member in np.flatnonzero(lanes.crossed < segments).tolist():
            if lanes.steps_needed[member] > step_limit:
                reasons[member] = "It is too stiff, or has no solution."
                continue
            so_far = _run_so_far(edges, samples[member, : lanes.crossed[member]])
            try:
                run = integrate(definition, p[member], controls[member], rtol, edges, deadline, so_far, mode)
                samples[member] = run.joined.over(edges)
            except ModelError as error:
                reasons[member] = str(error)
        samples[list(reasons)] = np.nan

        states = samples[..., :-1]
        accrued = samples[..., -1]
        costs = accrued[:, -1, -1] + _terminal_costs(definition, p, controls, edges, states)

    for member in np.flatnonzero(~np.isfinite(costs)).tolist():
        if member not in reasons:
            reasons[member] = _why_no_cost(definition, p[member], edges[-1], states[member, -1, -1])
            samples[member] = np.nan
            costs[member] = np.nan
    may_hide_event = ~np.isin(stops, edges).all(axis=0)
    return Batch(edges, states, accrued, costs, reasons, may_hide_event)


def _integrate_in_lanes(
    definition: Definition,
    p: np.ndarray,
    controls: Sequence[Piecewise],
    rtol: float,
    edges: np.ndarray,
    deadline: float,
    stops: np.ndarray,
    samples: np.ndarray,
) -> _LaneOutcome:
    """Fill `samples`, as far as each member comes."""
    crossed = np.zeros(len(p), dtype=int)
    steps_needed = np.zeros(len(p))
    for group in lane_groups(definition, len(p)):
        if definition.delayed_inputs:
            integrator = BatchIntegrator(definition, p[group], SAMPLES, stops[:, group], edges[-1], rtol, deadline)
            crossed[group] = integrator.run_with_delays(controls[group], edges, samples[group])
        else:
            fires, off_edges = firing(definition, p[group], edges)
            inputs = SegmentInputs(timing(definition, edges)[None], _coefficients(controls[group], edges), fires)
            integrator = BatchIntegrator(definition, p[group], inputs.terms, stops[:, group], edges[-1], rtol, deadline)
            integrator.drop(off_edges)
            crossed[group] = integrator.run(inputs, samples[group])
        steps_needed[group] = integrator.steps_needed
    return _LaneOutcome(crossed, steps_needed)


def _coefficients(controls: Sequence[Piecewise], edges: np.ndarray) -> np.ndarray:
    terms = max(policy.terms for policy in controls)
    return by_policy(controls, lambda policy: coefficients(policy, edges, terms))


def _run_so_far(edges: np.ndarray, samples: np.ndarray) -> Run | None:
    """The run on the first segments, which have these `samples`."""
    if not len(samples):
        return None
    return Run.of_samples(edges[: len(samples) + 1], samples)


def _terminal_costs(
    definition: Definition, p: np.ndarray, controls: Sequence[Piecewise], edges: np.ndarray, states: np.ndarray
) -> np.ndarray:
    final_inputs = np.zeros(len(definition.inputs))
    if any(symbol.kind == "delayed" for symbol in symbols([definition.terminal_cost])):
        pairs = zip(controls, states, strict=True)
        controls = [_with_delayed_inputs(definition, policy, Piecewise(edges, course)) for policy, course in pairs]
        final_inputs = np.array([policy.values[-1, -1] for policy in controls])
    peaks = []
    if definition.peaks:
        peaks = SampledRuns(definition, p, edges, states, sampled_controls(controls, edges)).peaks()
    return terminal_costs(definition, p, edges[-1], states[:, -1, -1], final_inputs, peaks)


def _with_delayed_inputs(definition: Definition, policy: Piecewise, states: Piecewise) -> Piecewise:
    """`policy` with the true values of the delayed inputs, on the segments of `states`."""
    filled = with_delayed_inputs(definition, policy, states)
    return Piecewise(states.edges, filled.over(states.edges), filled.bounds)


def _why_no_cost(definition: Definition, p: np.ndarray, end: float, final_state: np.ndarray) -> str:
    cause = None
    if not definition.peaks:
        values = symbol_values(definition, p, end, final_state, definition.off(p))
        cause = undefined({"The terminal cost": definition.terminal_cost}, values)
    return str(cause or "The cost is not a number.")


def _integrate_by_lags(
    stated: Definition,
    p: np.ndarray,
    controls: Sequence[Piecewise],
    rtol: float,
    edges: np.ndarray,
    deadline: float,
    step_limit: float,
    mode: StepperMode,
) -> Batch:
    """Members with the same lags and dates have the same lowered problem, and go together."""
    accrued = np.full((len(p), len(edges) - 1, SAMPLES), np.nan)
    states = np.full((*accrued.shape, len(stated.states)), np.nan)
    costs = np.full(len(p), np.nan)
    may_hide_event = np.zeros(len(p), dtype=bool)
    reasons: dict[int, str] = {}

    kinds = kinds_by_dates(stated, p)
    for kind, representative in enumerate(kinds.representatives):
        members = np.flatnonzero(kinds.of_member == kind).tolist()
        try:
            dated = validated(stated.dated_at(p[representative]))
        except ModelError as error:
            reasons |= dict.fromkeys(members, str(error))
            continue
        policies = _widened_policies([controls[member] for member in members], len(dated.lowered.inputs))
        own_p = lowered_p(dated, p[members])
        batch = integrate_many(dated.lowered, own_p, policies, rtol, edges, deadline, step_limit, mode)
        states[members] = batch.states
        accrued[members] = batch.accrued
        costs[members] = batch.costs
        may_hide_event[members] = batch.may_hide_event
        reasons |= {members[index]: reason for index, reason in batch.reasons.items()}
    return Batch(edges, states, accrued, costs, reasons, may_hide_event)


def _widened_policies(policies: list[Piecewise], inputs: int) -> list[Piecewise]:
    """With a column for each of the `inputs`. Members that shared a policy still do, which saves work on it."""
    distinct = {id(policy): policy for policy in policies}
    wide = {key: widened(policy, inputs) for key, policy in distinct.items()}
    return [wide[id(policy)] for policy in policies]


def audit_many(
    definition: Definition, p: np.ndarray, batch: Batch, controls: Sequence[Piecewise]
) -> tuple[np.ndarray, np.ndarray]:
    """Each constraint's `Breach.excess` and `Breach.scale`, both (members, constraints)."""
    excess = np.full((len(p), len(definition.constraints)), np.inf)
    scale = np.ones(excess.shape)
    integrated = np.flatnonzero(np.isfinite(batch.costs))
    if not excess.size or not len(integrated):
        return excess, scale

    # The shared samples show neither a delayed value nor a brief event. Those need an audit of the member alone.
    has_delay = looks_back(definition)
    if not has_delay:
        for members in _audit_groups(definition, batch, integrated):
            policies = sampled_controls([controls[member] for member in members], batch.edges)
            measures = measure(definition, p[members], batch.edges, batch.states[members], policies)
            excess[members] = measures.excess.T
            scale[members] = measures.scale.T
    for member in integrated.tolist():
        if has_delay or len(missing_event_edges(definition, p[member], batch.edges)):
            breaches = audit(definition, p[member], batch.run(member).states, controls[member])
            excess[member] = [breach.excess for breach in breaches]
            scale[member] = [breach.scale for breach in breaches]
    return excess, scale


def _audit_groups(definition: Definition, batch: Batch, members: np.ndarray) -> list[np.ndarray]:
    values_a_member = batch.accrued[0].size * max(batch.states.shape[-1], len(definition.constraints))
    groups = math.ceil(len(members) * values_a_member / _AUDITED_VALUES)
    return np.array_split(members, min(groups, len(members)))
