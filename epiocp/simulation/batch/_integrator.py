"""The members of a batch, taken through the segments together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import ModelError
from ...modeling._definition import Definition
from ...modeling._evaluate import evaluate
from ...modeling._expression import Expr
from ...modeling._functions import functions
from .._delays import earlier
from .._method_of_steps import Past, Steps
from .._piecewise import SAMPLES, Piecewise, missing
from .._segment import coefficients, jump_function, rates_function, timing
from ._lanes import Lanes, vectorised
from ._runge_kutta import Lockstep

_KEPT = 16  # compiled functions, of which each size of batch has its own


def each(controls: Sequence[Piecewise], convert: Any) -> np.ndarray:
    """`convert(policy)` by member; just one if all have the same policy."""
    if all(policy is controls[0] for policy in controls):
        return convert(controls[0])[None]
    return np.array([convert(policy) for policy in controls])


class Convoy:
    """`advance` and `step` fill `samples`, (members, segments, samples, states + 1), and return how many segments
    each member crossed. `stops` are the members' features: (features, members)."""

    def __init__(
        self, definition: Definition, p: np.ndarray, rtol: float, deadline: float, stops: np.ndarray, end: float
    ) -> None:
        self._definition = definition
        self._p = p
        self._rtol = rtol
        self._deadline = deadline
        self._stops = stops
        self._end = end
        self._impulse: Lanes | None = None

    @property
    def needed(self) -> np.ndarray:
        """By member that dropped out, the steps that its next segment needs; 0 for the others."""
        return self._march.needed

    def _begin(self, terms: int) -> None:
        definition = self._definition
        p = self._p
        rates = _in_lanes(definition, rates_function(definition, terms), len(p))
        sizes = [2 + functions(definition).c.numel(), (terms + 2) * len(definition.inputs)]
        self._time, self._policy, own_p = np.split(rates.numbers, np.cumsum(sizes))
        own_p[...] = p.T
        self._march = Lockstep(rates, definition.nonnegative, self._rtol, self._deadline)
        self._march.y[:-2] = initial_states(definition, p)

    def _jump(self, time: np.ndarray, fires: np.ndarray) -> None:
        definition = self._definition
        p = self._p
        regime = len(time) - 1
        jump = self._impulse = self._impulse or _in_lanes(definition, jump_function(definition), len(p))
        jump.point[...], jump.numbers[:regime] = self._march.y[:-2], np.delete(time, 1)[:, None]
        jump.numbers[regime : -p.shape[1]] = fires.T
        jump.numbers[-p.shape[1] :] = p.T
        self._march.y[:-2] = jump()

    def _cross(self, time: np.ndarray, policies: np.ndarray, samples: np.ndarray) -> None:
        left, width = time[:2].tolist()
        stops = self._stops
        self._time[...] = time[:, None]
        self._policy[...] = policies.T
        inside = stops[((stops > left) & (stops < left + width)).any(axis=1)] if len(stops) else stops
        self._march.cross(width, (self._end - left) / width, (inside - left) / width if len(inside) else None, samples)

    def advance(self, controls: Sequence[Piecewise], edges: np.ndarray, samples: np.ndarray) -> np.ndarray:
        terms = max(policy.values.shape[1] for policy in controls)
        policies = each(controls, lambda policy: coefficients(policy, edges, terms).reshape(len(edges) - 1, -1))
        self._begin(terms)
        fires, astray = _firing(self._definition, self._p, edges)
        self.needed[astray] = 1.0
        reached = np.zeros(len(self._p), dtype=int)
        for k, time in enumerate(timing(self._definition, edges)):
            if fires[:, k].any():
                self._jump(time, fires[:, k])
            self._cross(time, policies[:, k], samples[:, k].transpose(1, 2, 0))
            reached += self.needed == 0
            if self.needed.all():
                break
        return reached

    def step(self, controls: Sequence[Piecewise], edges: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """For a problem with links."""
        self._begin(SAMPLES)
        past = Steps(self._definition, controls, edges, self._rtol).march(self._march.y[:-1].T.copy(), self)
        samples[...] = np.moveaxis(earlier(past.edges, past.samples, edges, 0.0, self._definition.schedule.slack), 2, 0)
        return np.where(self.needed == 0, len(edges) - 1, 0)

    def jump(self, x: np.ndarray, time: np.ndarray) -> np.ndarray:
        self._march.y[:-1] = x.T
        self._jump(time, self._definition.schedule.firing_at(time[0])[None])
        return self._march.y[:-1].T.copy()

    def cross(self, x: np.ndarray, time: np.ndarray, powers: np.ndarray, past: Past) -> np.ndarray:
        samples = np.zeros((SAMPLES, *x.shape[::-1]))
        if not self.needed.all():
            self._march.y[:-1] = x.T
            self._cross(time, powers.reshape(len(powers), -1), samples)
            samples[..., self.needed > 0] = 0.0
        return samples.transpose(0, 2, 1)


def _in_lanes(definition: Definition, function: Any, lanes: int) -> Lanes:
    """`function` is one that `definition` keeps, so its identity is a key."""
    kept: dict[tuple[int, int], Any] = definition.compiled.get("lanes", dict)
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
