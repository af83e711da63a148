"""Adaptive integration of a policy, segment by segment.

This is the replay that verifies every solution, so it knows nothing of how policies are found.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._errors import EquationError
from ..._message import Message, Time
from ...modeling._definition import Definition
from ...modeling._functions import call, functions
from .._delays import carried, lowered_run, with_cuts
from .._faults import check_sign, explain_failure, warn_of_loss
from .._features import features
from .._method_of_steps import Past, Steps
from .._piecewise import SAMPLES, Piecewise, bisect, lobatto, missing, roughness, sample_times
from .._segment import TINY, OutOfTime, check_time, coefficients, jump_function, timing
from ._stepper import Care, Stepper

__all__ = [
    "Care",
    "OutOfTime",
    "Run",
    "advance",
    "first_edges",
    "integrate",
    "refined",
    "resolve",
    "step",
    "unresolved",
]

_TERMS = 7  # controls are padded to this many, so that one compiled segment serves most policies
_ROUNDS = 24
_SHORTEST = 128  # in slacks: a 64th of that is still a segment
_NEGLIGIBLE = 1e-3
_TROUGH = 1e-4  # the relative error between the samples of a compartment that has sunk lower than that
_MOST_SAMPLES = 2e7


@dataclass(frozen=True, eq=False)
class Run:
    """An integrated policy. `accrued[k, i]` is the running cost so far, at each sample of `states`."""

    states: Piecewise
    accrued: np.ndarray

    @property
    def joined(self) -> Piecewise:
        """The states, and then the cost so far."""
        return Piecewise(self.states.edges, np.dstack([self.states.values, self.accrued]))


def integrate(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    rtol: float,
    edges: np.ndarray | None = None,
    deadline: float = math.inf,
    earlier: Run | None = None,
    care: Care = Care.FULL,
) -> Run:
    """Integrate from the start to `p[-1]`. `edges` must contain the phase boundaries and the controls' edges.

    Each state's error is relative to its own value. Segments that an `earlier` run of the same policy has are
    copied from it.

    With delays, the run has more edges than `edges`, and what `controls` holds in link columns is ignored.
    """
    definition, p, controls = lowered_run(definition.dated_at(p), p, controls)
    edges = definition.schedule.merged(controls.edges, p[-1]) if edges is None else edges
    cuts = features(definition, np.append(p[:-1], edges[-1]))
    cuts = missing(np.append(cuts, definition.schedule.breaks) if definition.dates else cuts, edges)
    if definition.delayed_inputs:
        return step(definition, p, controls, rtol, np.union1d(edges, cuts), deadline, earlier, care)
    fine = edges
    if len(cuts):  # the samples of a segment with an event in it become edges too, so none is interpolated
        eventful = np.unique(np.searchsorted(edges, cuts) - 1)
        times = sample_times(edges)[eventful]
        fine = np.unique(np.concatenate([edges, cuts, times.ravel()]))
    samples = advance(definition, p, controls, rtol, fine, deadline, earlier, care)
    if len(cuts):
        pieces = samples
        samples = samples[np.searchsorted(fine, edges[:-1])]
        samples[eventful, 1:] = pieces[np.searchsorted(fine, times[:, 1:]) - 1, -1]
    return Run(Piecewise(edges, samples[:, :, :-1]), samples[:, :, -1])


def advance(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    rtol: float,
    edges: np.ndarray,
    deadline: float = math.inf,
    earlier: Run | None = None,
    care: Care = Care.FULL,
    review: Callable[[int, np.ndarray, np.ndarray], None] | None = None,
) -> np.ndarray:
    """The states and then the cost so far: (segments, samples, states + 1). No segment may hide a brief event.

    `review(k, states, coefficients)` is called as each segment begins, and may change that segment's controls.
    """
    segments = len(edges) - 1
    terms = max(controls.values.shape[1], _TERMS)
    times = timing(definition, edges)
    powers = coefficients(controls, edges, terms)
    rows = np.hstack([times, powers.reshape(segments, -1)])
    stepper = Stepper(definition, terms, rows.shape[1] + len(p), rtol, deadline, care)
    row = stepper.numbers[: rows.shape[1]]
    stepper.numbers[rows.shape[1] :] = p
    fires = definition.schedule.firing(edges)
    jumps = (fires.sum(axis=1) > 0).tolist()
    samples = np.empty((segments, SAMPLES, len(definition.states) + 1))
    known = np.zeros(segments, dtype=bool)
    if earlier is not None:
        old = earlier.states.segment(edges[:-1])
        known = (earlier.states.edges[old] == edges[:-1]) & (earlier.states.edges[old + 1] == edges[1:])
        samples[known] = np.dstack([earlier.states.values, earlier.accrued])[old[known]]
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(~known).tolist():
            check_time(deadline)
            x = samples[k, 0]
            x[:] = samples[k - 1, -1] if k else np.append(definition.initial_state(p), 0.0)
            if not k:
                _check_finite(definition, x, "initial value of", edges[0])
            if jumps[k]:
                _jump(definition, p, x, times[k], fires[k])
            row[:] = rows[k]
            if review is not None:
                review(k, x[:-1], row[times.shape[1] :].reshape(powers.shape[1:]))
            crossed = stepper.cross(x, samples[:k])
            if crossed is None:
                check_sign(definition, p, controls, Piecewise(edges[: k + 1], samples[:k, :, :-1]))
                raise explain_failure(definition, p, controls, x[:-1], edges[k], edges[k + 1], stepper.stall)
            samples[k, 1:] = crossed
    return samples


def _check_finite(definition: Definition, x: np.ndarray, cause: str, t: float) -> None:
    if not np.isfinite(x).all():
        name = definition.states[np.isfinite(x).argmin()]
        raise EquationError(Message(f"The {cause} `{name}` is not a number at t = ", Time(t), "."))


def _jump(definition: Definition, p: np.ndarray, x: np.ndarray, time: np.ndarray, fires: np.ndarray) -> None:
    x[:-1] = call(jump_function(definition), x[:-1], np.concatenate([time[:1], time[2:], fires, p]))[0]
    _check_finite(definition, x, "impulse on", time[0])


class _Alone:
    """The `Mover` of a single run."""

    def __init__(
        self, definition: Definition, p: np.ndarray, controls: Piecewise, rtol: float, deadline: float, care: Care
    ) -> None:
        self._definition = definition
        self._p = p
        self._controls = controls
        self._deadline = deadline
        count = 2 + functions(definition).c.numel() + (SAMPLES + 2) * len(definition.inputs)
        self._stepper = Stepper(definition, SAMPLES, count + len(p), rtol, deadline, care)
        self._row = self._stepper.numbers[:count]
        self._stepper.numbers[count:] = p

    def jump(self, x: np.ndarray, time: np.ndarray) -> np.ndarray:
        _jump(self._definition, self._p, x[0], time, self._definition.schedule.firing_at(time[0]))
        return x

    def cross(self, x: np.ndarray, time: np.ndarray, powers: np.ndarray, past: Past) -> np.ndarray:
        check_time(self._deadline)
        self._row[: len(time)], self._row[len(time) :] = time, powers.ravel()
        history = past.samples[:, :, 0]
        if (crossed := self._stepper.cross(x[0], history)) is not None:
            return np.concatenate([x, crossed])[:, None]
        definition = self._definition
        start = time[0]
        end = time[0] + time[1]
        check_sign(definition, self._p, self._controls, Piecewise(past.edges, history[..., :-1]))
        inputs = np.polynomial.polynomial.polyval(2 * lobatto(SAMPLES) - 1, powers[0, :-2]).T
        known = Piecewise(np.array([start, end]), np.clip(inputs, *powers[0, -2:])[None])
        raise explain_failure(definition, self._p, known, x[0, :-1], start, end, self._stepper.stall)


def step(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    rtol: float,
    edges: np.ndarray,
    deadline: float = math.inf,
    earlier: Run | None = None,
    care: Care = Care.FULL,
    review: Callable[[int, np.ndarray], None] | None = None,
) -> Run:
    """As `advance`, for a problem with links, on `edges` and as many more as the method of steps needs."""
    x = np.append(definition.initial_state(p), 0.0)
    _check_finite(definition, x, "initial value of", edges[0])
    known = None if earlier is None else earlier.joined
    with np.errstate(all="ignore"):
        mover = _Alone(definition, p, controls, rtol, deadline, care)
        past = Steps(definition, [controls], edges, rtol).march(x[None], mover, known, review)
    return Run(Piecewise(past.edges.copy(), past.samples[:, :, 0, :-1].copy()), past.samples[:, :, 0, -1].copy())


def first_edges(definition: Definition, p: np.ndarray, controls: Piecewise, events: bool = True) -> np.ndarray:
    """The segments on which to begin resolving a policy."""
    times = [controls.edges, controls.kinks(), np.linspace(definition.start_time, p[-1], 9)]
    edges = definition.schedule.merged(np.concatenate([*times, features(definition, p) if events else []]), p[-1])
    links = definition.lowered.delayed_inputs
    return with_cuts(edges, carried(links, controls), definition.schedule.slack) if links else edges


def unresolved(definition: Definition, samples: np.ndarray, smooth: float, troughs: bool) -> np.ndarray:
    """The error of interpolating `samples`, (..., segments, samples, states), in units of `smooth`: (..., segments).

    A compartment's is relative to its own size down to `_NEGLIGIBLE` of its largest; with `troughs`, it is
    also held to `_TROUGH` wherever it has fallen further and will return.
    """
    size = np.abs(samples).max(axis=-2)
    largest = size.max(axis=-2, keepdims=True)
    least = np.where(definition.nonnegative, _NEGLIGIBLE * largest, largest)
    errors = roughness(samples)
    excess = errors / (smooth * np.maximum(size, least) + TINY)
    if troughs and ((low := samples.min(axis=-2)) < least).any():
        before = np.maximum.accumulate(samples[..., 0, :], axis=-2)
        after = np.maximum.accumulate(samples[..., ::-1, -1, :], axis=-2)[..., ::-1, :]
        sunk = definition.nonnegative & (low > TINY) & (low < _NEGLIGIBLE * np.minimum(before, after))
        excess[sunk & (errors > _TROUGH * low) & (excess < 2)] = 2  # enough to be halved
    return excess.max(axis=-1)


def refined(definition: Definition, edges: np.ndarray, samples: np.ndarray, smooth: float, troughs: bool) -> np.ndarray:
    """`edges`, cut where any of `samples` is `unresolved`."""
    excess = unresolved(definition, samples, smooth, troughs).reshape(-1, len(edges) - 1).max(axis=0)
    rough = (excess > 1) & (np.diff(edges) > _SHORTEST * definition.schedule.slack)
    if not rough.any():
        return edges
    # A fast transient sits at the start of its segment, so go straight for it.
    layers = edges[:-1, None] + np.diff(edges)[:, None] * np.array([1 / 4, 1 / 16, 1 / 64])
    return np.union1d(bisect(edges, rough), layers[rough & (excess * smooth > 1e-2)])


def resolve(
    definition: Definition,
    p: np.ndarray,
    controls: Piecewise,
    rtol: float,
    smooth: float,
    run: Run | None = None,
    deadline: float = math.inf,
    care: Care = Care.FULL,
) -> Run:
    """Integrate, halving segments until interpolation between the samples is accurate to `smooth`."""
    # A replay brings its own run, and is read for its cost and its limits, which no trough affects.
    definition, p, controls = lowered_run(definition.dated_at(p), p, controls)
    troughs = run is None
    if run is None:
        run = integrate(definition, p, controls, rtol, first_edges(definition, p, controls), deadline)
    for _ in range(_ROUNDS):
        edges = refined(definition, run.states.edges, run.states.values, smooth, troughs)
        if len(cuts := missing(features(definition, p), edges)):
            edges = np.union1d(edges, cuts)
        if len(edges) == len(run.states.edges) or run.states.values.size > _MOST_SAMPLES:
            break
        run = integrate(definition, p, controls, rtol, edges, deadline, run, care)
    if troughs:
        warn_of_loss(definition, p, controls, run.states)
    return run
