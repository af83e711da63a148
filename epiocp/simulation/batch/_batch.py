"""Many policies or parameter values, integrated in one call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._errors import ModelError
from ...modeling._define import validated
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._graph import symbols
from ...modeling._model_data import internal_symbol
from ...modeling._peak import with_heights
from .._audit import audit, hides_events, looks_back, measure
from .._delays import linked, lowered_p, widened
from .._faults import point, undefined
from .._features import events, features, gentle
from .._piecewise import SAMPLES, Piecewise, highest_of, sample_times
from ..single._integrate import Care, Run, integrate
from ._integrator import Convoy, each
from ._integrator import initial_states as initial_states

_FEWEST_LANES = 3  # fewer members are quicker one by one
_LANE_NUMBERS = 10_000  # states times lanes: a step's arrays then stay in the processor's cache
_AUDIT_NUMBERS = 1_000_000


@dataclass(frozen=True, eq=False)
class Batch:
    """Runs on shared segments. A member that could not be integrated is NaN throughout, and is in `reasons`."""

    edges: np.ndarray
    states: np.ndarray  # (members, segments, samples, states)
    accrued: np.ndarray  # (members, segments, samples): the running cost so far
    costs: np.ndarray  # (members): with the terminal cost
    reasons: dict[int, str] = field(default_factory=dict)
    eventful: Any = False  # (members): it has a brief event inside a segment, which its samples may not show

    def run(self, member: int) -> Run:
        return Run(Piecewise(self.edges, self.states[member]), self.accrued[member])


def integrate_many(
    definition: Definition,
    p: np.ndarray,
    controls: Sequence[Piecewise],
    rtol: float,
    edges: np.ndarray,
    deadline: float = math.inf,
    effort: float = math.inf,
    care: Care = Care.FULL,
) -> Batch:
    """Integrate each row of `p`, (members, slots), under its policy. All end at `edges[-1]`.

    `edges` must contain the phase boundaries and every policy's edges. A finite `effort` is for a rough look: a
    member that would need more explicit steps than that in one segment just fails, and other stiff ones get one try.
    """
    p = np.asarray(p, dtype=float)
    if definition.delayed:
        return _by_lags(definition, p, controls, rtol, edges, deadline, effort)
    # The members are last in memory, where operations on all of them are quickest.
    samples = np.moveaxis(np.empty((len(edges) - 1, SAMPLES, len(definition.states) + 1, len(p))), -1, 0)
    reached, needed = np.zeros(len(p), dtype=int), np.zeros(len(p))  # segments crossed, and steps that the next needs
    hasty = effort < math.inf
    care = Care.HASTY if hasty else care
    stops = np.broadcast_to(stops := _stops(definition, p, edges), (len(stops), len(p)))
    with np.errstate(all="ignore"):
        if len(p) >= _FEWEST_LANES or hasty:
            parts = math.ceil(len(p) / max(_LANE_NUMBERS // samples.shape[-1], 64))
            for part in (slice(k * len(p) // parts, (k + 1) * len(p) // parts) for k in range(parts)):
                convoy = Convoy(definition, p[part], rtol, deadline, stops[:, part], edges[-1])
                reached[part] = (convoy.step if definition.delayed_inputs else convoy.advance)(
                    controls[part], edges, samples[part]
                )
                needed[part] = convoy.needed
        reasons = {}
        for member in np.flatnonzero(reached < len(edges) - 1).tolist():
            done = samples[member, : reached[member]]
            earlier = Run(Piecewise(edges[: len(done) + 1], done[..., :-1]), done[..., -1]) if len(done) else None
            try:
                if needed[member] > effort:
                    raise ModelError("It is too stiff, or has no solution.")
                run = integrate(definition, p[member], controls[member], rtol, edges, deadline, earlier, care)
                samples[member] = run.joined.over(edges)
            except ModelError as error:
                samples[member], reasons[member] = np.nan, str(error)
        costs = samples[:, -1, -1, -1] + _terminal(definition, p, controls, edges, samples[..., :-1])
    for member in set(np.flatnonzero(~np.isfinite(costs)).tolist()) - set(reasons):
        values = point(definition, p[member], edges[-1], samples[member, -1, -1, :-1], definition.off(p[member]))
        why = None if definition.peaks else undefined({"The terminal cost": definition.terminal_cost}, values)
        samples[member], costs[member], reasons[member] = np.nan, np.nan, str(why or "The cost is not a number.")
    eventful = ~np.isin(stops, edges).all(axis=0)
    return Batch(edges, samples[..., :-1], samples[..., -1], costs, reasons, eventful)


def _by_lags(
    stated: Definition,
    p: np.ndarray,
    controls: Sequence[Piecewise],
    rtol: float,
    edges: np.ndarray,
    deadline: float,
    effort: float,
) -> Batch:
    """Members with the same lags and dates have the same lowered problem, and go together."""
    accrued = np.full((len(p), len(edges) - 1, SAMPLES), np.nan)
    states = np.full((*accrued.shape, len(stated.states)), np.nan)
    whole = Batch(edges, states, accrued, np.full(len(p), np.nan), {}, np.zeros(len(p), dtype=bool))
    kinds = np.unique(p[:, np.isin(list(stated.slots), stated.date_parameters)], axis=0, return_inverse=True)[1].ravel()
    for members in (np.flatnonzero(kinds == kind).tolist() for kind in range(kinds.max() + 1)):
        try:
            dated = validated(stated.dated_at(p[members[0]]))
        except ModelError as error:
            whole.reasons.update(dict.fromkeys(members, str(error)))
            continue
        distinct = {id(controls[member]): controls[member] for member in members}
        wide = {key: widened(policy, len(dated.lowered.inputs)) for key, policy in distinct.items()}
        policies = [wide[id(controls[member])] for member in members]
        part = integrate_many(dated.lowered, lowered_p(dated, p[members]), policies, rtol, edges, deadline, effort)
        for name in ("states", "accrued", "costs", "eventful"):
            getattr(whole, name)[members] = getattr(part, name)
        whole.reasons.update({members[member]: reason for member, reason in part.reasons.items()})
    return whole


def sampled(controls: Sequence[Piecewise], edges: np.ndarray) -> np.ndarray:
    """The controls at the samples: (members or 1, segments, samples, controls)."""
    return each(controls, lambda policy: policy.on(edges))


def _stops(definition: Definition, p: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The members' `features`, padded with the final time: (features, members or 1)."""
    found = events(definition)
    if not found.shapes:
        return np.zeros((0, 1))

    def of(member: int) -> np.ndarray:
        try:
            return features(definition, np.append(p[member, :-1], edges[-1]))
        except ModelError:
            return np.zeros(0)

    numbers = p[:, found.slots]
    if (numbers == numbers[0]).all():
        return of(0)[:, None]
    _, firsts, kinds = np.unique(numbers, axis=0, return_index=True, return_inverse=True)
    if gentle(definition, p[firsts], edges[-1]):
        return np.zeros((0, 1))
    own = [of(member) for member in firsts]
    stops = np.full((max(map(len, own)), len(own)), edges[-1])
    for kind, times in enumerate(own):
        stops[: len(times), kind] = times
    return stops[:, kinds.ravel()]


def _terminal(
    definition: Definition, p: np.ndarray, controls: Sequence[Piecewise], edges: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Each member's terminal cost. A peak is that of the polynomials through its samples."""
    cost = definition.terminal_cost
    inside = (edges[:-1, None] + edges[1:, None]) / 2
    last = np.zeros(len(definition.inputs))
    if any(symbol.kind == "delayed" for symbol in symbols([cost])):
        pairs = zip(controls, states, strict=True)
        controls = [linked(definition, policy, Piecewise(edges, course)) for policy, course in pairs]
        controls = [Piecewise(edges, policy.over(edges), policy.bounds) for policy in controls]
        last = np.array([policy.values[-1, -1] for policy in controls])
    values = point(definition, p.T, edges[-1], states[:, -1, -1], last)
    if definition.peaks:
        along = point(definition, p.T[..., None, None], sample_times(edges), states, sampled(controls, edges))
        courses = evaluate([node.args[0] for node in definition.peaks], along, inside)
        names = [f"peak {index}" for index in range(len(courses))]
        cost = with_heights(definition.terminal_cost, [internal_symbol(name, "parameter") for name in names])
        for name, course in zip(names, courses, strict=True):
            values[name] = highest_of(np.broadcast_to(course, states.shape[:3])).max(axis=-1)
    return evaluate([cost], values, edges[-1] - 1e-11 * (edges[-1] - edges[0]))[0]


def audit_many(
    definition: Definition, p: np.ndarray, batch: Batch, controls: Sequence[Piecewise]
) -> tuple[np.ndarray, np.ndarray]:
    """Each constraint's `Breach.excess` and `Breach.scale`, both (members, constraints)."""
    excess = np.full((len(p), len(definition.constraints)), np.inf)
    scale = np.ones(excess.shape)
    good = np.flatnonzero(np.isfinite(batch.costs))
    if not excess.size or not len(good):
        return excess, scale
    numbers = len(good) * batch.accrued[0].size * max(batch.states.shape[-1], excess.shape[1])
    alone = looks_back(definition)
    for members in () if alone else np.array_split(good, min(math.ceil(numbers / _AUDIT_NUMBERS), len(good))):
        policies = sampled([controls[member] for member in members], batch.edges)
        found = measure(definition, p[members], batch.edges, batch.states[members], policies)
        excess[members] = found.excess.T
        scale[members] = found.scale.T
    for member in good.tolist():
        if alone or len(hides_events(definition, p[member], batch.edges)):
            breaches = audit(definition, p[member], batch.run(member).states, controls[member])
            excess[member] = [b.excess for b in breaches]
            scale[member] = [b.scale for b in breaches]
    return excess, scale
