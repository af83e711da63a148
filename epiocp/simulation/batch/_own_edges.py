"""Costs and constraints, roughly, of a batch in which each member has segments of its own, since its dates differ.

All have the same number of segments, and cross their k-th ones together. A member that needs fewer has some of no
length, in which nothing changes but by an impulse. The problem must have no delay.

The constraints are not measured by `_audit.py`, which needs shared edges and no segment of no length. The excess means
the same here, but the scale is simpler, and may differ: see `_excess_and_scale`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._errors import ModelError
from ...modeling._definition import Definition
from ...modeling._functions import functions
from ...modeling.expressions._expression import Constraint
from .._piecewise import SAMPLES, Piecewise, interpolation, lobatto, quadrature
from .._segment import LOWER, UPPER, to_powers
from ..single._integrate import integrate
from ..single._stepper import StepperMode
from ._integrator import BatchIntegrator, SegmentInputs, empty_samples, lane_groups
from ._members import event_stops
from ._sampled import SampledRuns, terminal_costs


class OwnSegments(NamedTuple):
    """Each member's segments, which must break at all its phase boundaries, and its policy on them."""

    edges: np.ndarray  # (members, segments + 1), never falling
    fires: np.ndarray  # (members, segments, impulses): which are applied as the segment begins
    controls: np.ndarray  # (members, segments, terms, controls): at Chebyshev points, as in `Piecewise.values`
    bounds: tuple[np.ndarray, np.ndarray] | None  # to which the controls are clipped


class RunScores(NamedTuple):
    costs: np.ndarray  # (members): NaN for one that could not be integrated
    excess: np.ndarray  # (members, constraints): positive where broken
    scales: np.ndarray  # (members, constraints)
    stiff: np.ndarray  # (members): it was integrated alone, which is far slower


def score_on_own_edges(
    definition: Definition, p: np.ndarray, segments: OwnSegments, rtol: float, deadline: float
) -> RunScores:
    """Integrate each row of `p` on its own segments, and give its cost and how far it breaks each constraint."""
    edges = segments.edges
    with np.errstate(all="ignore"):
        samples, dropped = _integrate_in_lanes(definition, p, segments, rtol, deadline)
        for member in np.flatnonzero(dropped).tolist():
            samples[member] = _integrate_alone(definition, p, segments, member, rtol, deadline)

        states = samples[..., :-1]
        controls = _sampled_controls(segments)
        runs = SampledRuns(definition, p, edges, states, controls)
        terminal = terminal_costs(definition, p, edges[:, -1], states[:, -1, -1], controls[:, -1, -1], runs.peaks())
        costs = samples[:, -1, -1, -1] + terminal

        excess = np.empty((len(p), len(definition.constraints)))
        scales = np.empty(excess.shape)
        for index, constraint in enumerate(definition.constraints.values()):
            excess[:, index], scales[:, index] = _excess_and_scale(constraint, runs, edges)
    return RunScores(costs, excess, scales, stiff=dropped & np.isfinite(costs))


def _integrate_in_lanes(
    definition: Definition, p: np.ndarray, segments: OwnSegments, rtol: float, deadline: float
) -> tuple[np.ndarray, np.ndarray]:
    """The samples, and by member whether it was dropped."""
    ends = segments.edges[:, -1]
    timing = _timing(definition, segments.edges)
    coefficients = _coefficients(segments)
    stops = event_stops(definition, p, ends.max())
    samples = empty_samples(definition, len(p), timing.shape[1])
    dropped = np.zeros(len(p), dtype=bool)
    for group in lane_groups(definition, len(p)):
        inputs = SegmentInputs(timing[group], coefficients[group], segments.fires[group])
        integrator = BatchIntegrator(definition, p[group], inputs.terms, stops[:, group], ends[group], rtol, deadline)
        integrator.run(inputs, samples[group])
        dropped[group] = integrator.steps_needed > 0
    return samples, dropped


def _timing(definition: Definition, edges: np.ndarray) -> np.ndarray:
    middles = (edges[:, :-1] + edges[:, 1:]) / 2
    regimes = functions(definition).regime(middles.ravel()).reshape(*middles.shape, -1)
    return np.dstack([edges[:, :-1], np.diff(edges), regimes])


def _coefficients(segments: OwnSegments) -> np.ndarray:
    members, count, terms, controls = segments.controls.shape
    coefficients = np.empty((members, count, terms + 2, controls))
    coefficients[:, :, :terms] = to_powers(terms) @ segments.controls
    lower, upper = segments.bounds or (-np.inf, np.inf)
    coefficients[:, :, LOWER] = lower
    coefficients[:, :, UPPER] = upper
    return coefficients


def _sampled_controls(segments: OwnSegments) -> np.ndarray:
    """(members, segments, samples or 1, controls)."""
    terms = segments.controls.shape[2]
    controls = segments.controls
    if terms > 1:  # a single value stands for all the samples
        controls = interpolation(terms, lobatto(SAMPLES)) @ controls
    return controls if segments.bounds is None else np.clip(controls, *segments.bounds)


def _integrate_alone(
    definition: Definition, p: np.ndarray, segments: OwnSegments, member: int, rtol: float, deadline: float
) -> np.ndarray | float:
    """One member's samples, by a method for stiff equations. NaN if it has no solution, or its dates no order."""
    all_edges = segments.edges[member]
    has_length = np.diff(all_edges) > 0
    edges = np.append(all_edges[:-1][has_length], all_edges[-1])
    policy = Piecewise(edges, segments.controls[member, has_length], segments.bounds)
    try:
        # In any other mode, a fast compartment that empties during a closure would make the run fail.
        run = integrate(definition, p[member], policy, rtol, edges, deadline, mode=StepperMode.FLUSH_TROUGHS)
    except ModelError:
        return np.nan
    # A segment of no length repeats the last one that had a length, so the final state is still the last sample.
    return run.joined.values[np.maximum(has_length.cumsum() - 1, 0)]


def _excess_and_scale(constraint: Constraint, runs: SampledRuns, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By member, the constraint at its worst, and the size of its right side or, where that is 0, of its left."""
    left, right = runs.along([constraint.left, constraint.right])
    widths = np.diff(edges)
    if constraint.kind == "total":
        totals = (left @ quadrature(SAMPLES) * widths).sum(axis=1)
        left = np.broadcast_to(totals[:, None, None], right.shape)
    signed = right - left if constraint.sense == ">=" else left - right

    if constraint.kind == "path":
        excess = runs.highest(signed)
        if constraint.sense == "==":
            excess = np.maximum(excess, runs.highest(-signed))
    else:
        excess = _at_time(signed, edges, constraint.time)
        if constraint.sense == "==":
            excess = np.abs(excess)

    limit = np.abs(right).max(axis=(1, 2))
    return excess, np.where(limit > 0, limit, np.abs(left).max(axis=(1, 2)))


def _at_time(course: np.ndarray, edges: np.ndarray, time: float | None) -> np.ndarray:
    """By member, the value of `course` at one of its edges, after any impulse there. By default that is the end."""
    members = np.arange(len(edges))
    has_length = np.diff(edges) > 0
    last_with_length = has_length.cumsum(axis=1).argmax(axis=1)
    at_end = course[members, last_with_length, -1]
    if time is None:
        return at_end
    later = has_length & (edges[:, 1:] > time)
    return np.where(later.any(axis=1), course[members, later.argmax(axis=1), 0], at_end)
