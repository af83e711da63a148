"""Many policies or parameter values, integrated in one call."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import ModelError
from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import Expr, Symbol
from ._audit import audit, hides_events, measure
from ._faults import point, undefined
from ._features import events, features, gentle
from ._integrate import Run, integrate
from ._lanes import Lanes, vectorised
from ._lockstep import Lockstep
from ._piecewise import SAMPLES, Piecewise, highest_of, missing, sample_times
from ._segment import coefficients, jump_function, rates_function, timing

_FEWEST_LANES = 3  # fewer members are quicker one by one
_LANE_NUMBERS = 10_000  # states times lanes: a step's arrays then stay in the processor's cache
_KEPT = 16  # compiled functions, of which each size of batch has its own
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
) -> Batch:
    """Integrate each row of `p`, (members, slots), under its policy. All end at `edges[-1]`.

    `edges` must contain the phase boundaries and every policy's edges. A finite `effort` is for a rough look: a
    member that would need more explicit steps than that in one segment just fails, and other stiff ones get one try.
    """
    p = np.asarray(p, dtype=float)
    # The members are last in memory, where operations on all of them are quickest.
    samples = np.moveaxis(np.empty((len(edges) - 1, SAMPLES, len(definition.states) + 1, len(p))), -1, 0)
    reached, needed = np.zeros(len(p), dtype=int), np.zeros(len(p))  # segments crossed, and steps that the next needs
    hasty = effort < math.inf
    stops = np.broadcast_to(stops := _stops(definition, p, edges), (len(stops), len(p)))
    with np.errstate(all="ignore"):
        if len(p) >= _FEWEST_LANES or hasty:
            parts = math.ceil(len(p) / max(_LANE_NUMBERS // samples.shape[-1], 64))
            for part in (slice(k * len(p) // parts, (k + 1) * len(p) // parts) for k in range(parts)):
                reached[part], needed[part] = _together(
                    definition, p[part], controls[part], rtol, edges, deadline, stops[:, part], samples[part]
                )
        reasons = {}
        for member in np.flatnonzero(reached < len(edges) - 1).tolist():
            done = samples[member, : reached[member]]
            earlier = Run(Piecewise(edges[: len(done) + 1], done[..., :-1]), done[..., -1]) if len(done) else None
            try:
                if needed[member] > effort:
                    raise ModelError("It is too stiff, or has no solution.")
                run = integrate(definition, p[member], controls[member], rtol, edges, deadline, earlier, hasty)
                samples[member] = np.dstack([run.states.values, run.accrued])
            except ModelError as error:
                samples[member], reasons[member] = np.nan, str(error)
        costs = samples[:, -1, -1, -1] + _terminal(definition, p, controls, edges, samples[..., :-1])
    for member in set(np.flatnonzero(~np.isfinite(costs)).tolist()) - set(reasons):
        values = point(definition, p[member], edges[-1], samples[member, -1, -1, :-1], definition.off(p[member]))
        why = None if definition.peaks else undefined({"The terminal cost": definition.terminal_cost}, values)
        samples[member], costs[member], reasons[member] = np.nan, np.nan, why or "The cost is not a number."
    eventful = ~np.isin(stops, edges).all(axis=0)
    return Batch(edges, samples[..., :-1], samples[..., -1], costs, reasons, eventful)


def _each(controls: Sequence[Piecewise], convert: Any) -> np.ndarray:
    """`convert(policy)` by member; just one if all have the same policy."""
    if all(policy is controls[0] for policy in controls):
        return convert(controls[0])[None]
    return np.array([convert(policy) for policy in controls])


def sampled(controls: Sequence[Piecewise], edges: np.ndarray) -> np.ndarray:
    """The controls at the samples: (members or 1, segments, samples, controls)."""
    return _each(controls, lambda policy: policy.on(edges))


def _together(
    definition: Definition,
    p: np.ndarray,
    controls: Sequence[Piecewise],
    rtol: float,
    edges: np.ndarray,
    deadline: float,
    stops: np.ndarray,
    samples: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Fill `samples` in lockstep. Returns the segments that each member crossed, and the steps that its next needs."""
    lanes, segments = len(p), len(edges) - 1
    terms = max(policy.values.shape[1] for policy in controls)
    policies = _each(controls, lambda policy: coefficients(policy, edges, terms).reshape(segments, -1))
    times = timing(definition, edges)
    rates = _in_lanes(definition, rates_function(definition, terms), lanes)
    own_time, own_policy, own_p = np.split(rates.numbers, np.cumsum([times.shape[1], policies.shape[2]]))
    own_p[...] = p.T
    march = Lockstep(rates, definition.nonnegative, rtol, deadline)
    march.y[:-2] = initial_states(definition, p)
    fires, astray = _firing(definition, p, edges)
    march.needed[astray] = 1.0
    reached, jump = np.zeros(lanes, dtype=int), None
    for k, (left, width) in enumerate(times[:, :2].tolist()):
        if fires[:, k].any():
            jump = jump or _in_lanes(definition, jump_function(definition), lanes)
            regime = times.shape[1] - 1
            jump.point[...], jump.numbers[:regime] = march.y[:-2], np.delete(times[k], 1)[:, None]
            jump.numbers[regime : -p.shape[1]], jump.numbers[-p.shape[1] :] = fires[:, k].T, own_p
            march.y[:-2] = jump()
        own_time[...], own_policy[...] = times[k, :, None], policies[:, k].T
        inside = stops[((stops > left) & (stops < left + width)).any(axis=1)] if len(stops) else stops
        inner = (inside - left) / width if len(inside) else None
        march.cross(width, (edges[-1] - left) / width, inner, samples[:, k].transpose(1, 2, 0))
        reached += march.needed == 0
        if march.needed.all():
            break
    return reached, march.needed


def _in_lanes(definition: Definition, function: Any, lanes: int) -> Lanes:
    """`function` is one that `definition` keeps, so its identity is a key."""
    kept: dict[tuple[int, int], Any] = definition.cached("lanes", dict)
    if (found := kept.get((id(function), lanes))) is None:
        if len(kept) >= _KEPT:
            kept.clear()
        found = kept[id(function), lanes] = vectorised(function, lanes)
    return Lanes(found)


def initial_states(definition: Definition, p: np.ndarray) -> np.ndarray:
    """(states, members)."""
    values = dict(zip(definition.slots, p.T, strict=True))
    derived = {name: value for name, value in definition.initial.items() if isinstance(value, Expr)}
    values.update(zip(derived, evaluate(list(derived.values()), values), strict=True))
    return np.array([np.broadcast_to(values[name], len(p)) for name in definition.states])


def _firing(definition: Definition, p: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Which impulses fire, (members or 1, edges, impulses), and the members whose own dates are not all edges."""
    if not definition.dates:
        return definition.schedule.firing(edges)[None], []
    moving = [index for index, name in enumerate(definition.slots) if name in definition.date_parameters]
    _, firsts, kinds = np.unique(p[:, moving], axis=0, return_index=True, return_inverse=True)
    fires = np.zeros((len(firsts), len(edges), len(definition.impulses)), dtype=bool)
    astray = np.ones(len(firsts), dtype=bool)
    for kind, member in enumerate(firsts):
        try:
            schedule = definition.dated_at(p[member]).schedule
        except ModelError:  # it is told why when it is integrated alone
            continue
        fires[kind], astray[kind] = schedule.firing(edges), len(missing(schedule.breaks, edges)) > 0
    return fires[kinds.ravel()], np.flatnonzero(astray[kinds.ravel()]).tolist()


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
    each = [of(member) for member in firsts]
    stops = np.full((max(map(len, each)), len(each)), edges[-1])
    for kind, times in enumerate(each):
        stops[: len(times), kind] = times
    return stops[:, kinds.ravel()]


def _terminal(
    definition: Definition, p: np.ndarray, controls: Sequence[Piecewise], edges: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """Each member's terminal cost. A peak is that of the polynomials through its samples."""
    cost, inside = definition.terminal_cost, (edges[:-1, None] + edges[1:, None]) / 2
    values = point(definition, p.T, edges[-1], states[:, -1, -1], np.zeros(len(definition.controls)))
    if definition.peaks:
        along = point(definition, p.T[..., None, None], sample_times(edges), states, sampled(controls, edges))
        courses = evaluate([node.args[0] for node in definition.peaks], along, inside)
        names = [f"peak {index}" for index in range(len(courses))]
        cost = definition.terminal_cost_given([Expr("symbol", data=Symbol(name, "parameter", 0)) for name in names])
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
    for members in np.array_split(good, min(math.ceil(numbers / _AUDIT_NUMBERS), len(good))):
        policies = sampled([controls[member] for member in members], batch.edges)
        found = measure(definition, p[members], batch.edges, batch.states[members], policies)
        excess[members], scale[members] = found.excess.T, found.scale.T
    for member in good.tolist():
        if len(hides_events(definition, p[member], batch.edges)):
            breaches = audit(definition, p[member], batch.run(member).states, controls[member])
            excess[member], scale[member] = [b.excess for b in breaches], [b.scale for b in breaches]
    return excess, scale
