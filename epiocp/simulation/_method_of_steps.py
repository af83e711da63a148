"""The method of steps: no segment is longer than a state's lag, so its links are inputs that are already known.

A link is a polynomial on each segment. Where the earlier course is too rough for that, the segment is cut at the
kink that the lag has carried forward. Kinks are thus followed for as many lags as the tolerance needs, and no further.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..modeling._definition import Definition
from ._delays import by_lag, carried, earlier, with_cuts
from ._piecewise import SAMPLES, Piecewise, bisect, roughness
from ._segment import TINY, timing, to_powers

# A polynomial's last terms overstate its error, and must be allowed to stand above the integrator's own noise.
_NOISE, _ROUGHEST = 30, 3e-2
_SMALL = 1e-3  # of its largest value so far: the error of a state of either sign is not relative below this
_MOST_HALVINGS = 100  # within one lag. What is still rough then is rounding.
_SHORTEST = 1e3  # in slacks


class Mover(Protocol):
    """An integrator. `x` is (members, states + 1), with the cost so far last, and `time` is a row of `timing`."""

    def jump(self, x: np.ndarray, time: np.ndarray) -> np.ndarray:
        """`x` after the impulses at the start of a segment."""

    def cross(self, x: np.ndarray, time: np.ndarray, powers: np.ndarray, past: Past) -> np.ndarray:
        """The samples, (samples, members, states + 1), given the `coefficients` (members, terms + 2, controls)."""


class Past:
    """The segments crossed so far, after one that stands for all the time before the start."""

    def __init__(self, start: float, span: float, x: np.ndarray, room: int) -> None:
        self._edges = np.empty(room + 2)
        self._values = np.empty((room + 1, SAMPLES, *x.shape))
        self._edges[:2] = (start - span, start)
        self._values[0] = x
        self.count = 1

    def add(self, end: float, samples: np.ndarray) -> None:
        if self.count == len(self._values):
            self._edges, self._values = (np.concatenate([part, part]) for part in (self._edges, self._values))
        self._edges[self.count + 1] = end
        self._values[self.count] = samples
        self.count += 1

    @property
    def edges(self) -> np.ndarray:
        return self._edges[1 : self.count + 1]

    @property
    def samples(self) -> np.ndarray:
        """(segments, samples, members, states + 1)."""
        return self._values[1 : self.count]

    @property
    def last(self) -> np.ndarray:
        return self._values[self.count - 1, -1].copy()

    def read(self, sources: list[int], edges: np.ndarray, lag: float, slack: float) -> np.ndarray:
        own = self._edges[: self.count + 1]
        first, last = np.searchsorted(own[1:-1], edges[[0, -1]] - lag + [-4 * slack, 4 * slack])
        return earlier(own[first : last + 2], self._values[first : last + 1][..., sources], edges, lag, slack)


class Steps:
    """One march from the start to `edges[-1]`, of one policy for all members or of one each."""

    def __init__(self, definition: Definition, policies: Sequence[Piecewise], edges: np.ndarray, rtol: float) -> None:
        self._definition = definition
        self._slack = definition.schedule.slack
        self._given = edges
        self._smooth = min(_NOISE * rtol, _ROUGHEST)
        self._of_states = by_lag(definition.delayed_inputs, True)
        self._of_controls = by_lag(definition.delayed_inputs, False)
        self._sources = sorted({link.source for link in definition.delayed_inputs if link.of_state})
        self._reach = min(self._of_states, default=math.inf)
        policies = policies[:1] if all(policy is policies[0] for policy in policies) else policies
        self._own = policies[0].edges
        if len(policies) == 1:  # a view, because a review writes to the policy
            self._controls = policies[0].values[:, :, None]
        else:
            self._own = np.unique(np.concatenate([policy.edges for policy in policies]))
            terms = max(policy.values.shape[1] for policy in policies)
            self._controls = np.stack([policy.on(self._own, terms, clip=False) for policy in policies], axis=2)
        unbounded = np.repeat([[-np.inf], [np.inf]], len(definition.inputs), axis=1)
        self._bounds = np.array([policy.bounds or unbounded for policy in policies])  # (members, 2, controls)
        for link in definition.delayed_inputs:
            self._bounds[..., link.column] = [-np.inf, np.inf] if link.of_state else self._bounds[..., link.source]
        edges = with_cuts(edges, definition.schedule.breaks, self._slack)
        edges = with_cuts(
            edges, np.concatenate([carried(definition.delayed_inputs, item) for item in policies]), self._slack
        )
        parts = np.maximum(np.ceil((np.diff(edges) - self._slack) / self._reach), 1).astype(int)
        self._edges = np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), edges)
        self._largest: np.ndarray | float = 0.0

    def march(
        self,
        x: np.ndarray,
        mover: Mover,
        known: Piecewise | None = None,
        review: Callable[[int, np.ndarray], None] | None = None,
    ) -> Past:
        """Segments that `known` has are copied. `review(k, x)` is called as the k-th of the given segments begins."""
        edges = self._edges
        schedule = self._definition.schedule
        past = Past(edges[0], edges[-1] - edges[0], x, len(edges) + len(edges) // 2)
        count = len(edges) - 1
        jumps = np.isin(np.arange(count), np.searchsorted(edges, schedule.jump_times(edges[-1]) - self._slack))
        reviews = np.isin(edges[:-1], self._given) & (review is not None)
        copied = np.zeros(count, dtype=bool)
        if known is not None:
            old = known.segment(edges[:-1])
            copied = (known.edges[old] == edges[:-1]) & (known.edges[old + 1] == edges[1:])
        stops = np.append(np.flatnonzero(jumps | reviews | copied), count)
        k = 0
        while k < count:
            if known is not None and copied[k]:
                past.add(edges[k + 1], known.values[old[k], :, None])
                k += 1
                continue
            x = mover.jump(past.last, timing(self._definition, edges[k : k + 2])[0]) if jumps[k] else past.last
            if review is not None and reviews[k]:
                review(int(np.searchsorted(self._given, edges[k])), x)
            within = np.searchsorted(edges, edges[k] + self._reach + self._slack, side="right") - 1
            end = max(min(within, stops[np.searchsorted(stops, k, side="right")]), k + 1)
            self._block(edges[k : end + 1], x, mover, past)
            k = end
        return past

    def _block(self, edges: np.ndarray, x: np.ndarray, mover: Mover, past: Past) -> None:
        """Cross segments that together span at most a lag, halving them until later links can be read from them."""
        halvings = 0
        while True:
            edges, powers = self._inputs(edges, past)
            first = past.count
            for end, time, own in zip(edges[1:], timing(self._definition, edges), powers, strict=True):
                past.add(end, samples := mover.cross(x, time, own, past))
                x = samples[-1].copy()
            if not self._sources or edges[0] + self._reach >= self._edges[-1]:
                return
            crossed = past.samples[first - 1 :]
            values = crossed[..., self._sources]
            self._largest = np.fmax(self._largest, np.abs(values).max(axis=(0, 1)))
            rough = self._rough(values, self._sources) & (np.diff(edges) > _SHORTEST * self._slack)
            halvings += int(rough.sum())
            if not rough.any() or halvings > _MOST_HALVINGS:
                return
            k = int(rough.argmax())
            x = crossed[k, 0].copy()
            edges = bisect(edges[k:], rough[k:])
            past.count = first + k

    def _rough(self, values: np.ndarray, sources: list[int]) -> np.ndarray:
        """By segment, for `values` that are (segments, samples, members, sources)."""
        size = np.abs(values).max(axis=1)
        signed = ~self._definition.nonnegative[sources] | (values.min(axis=1) < 0)
        if signed.any() and np.ndim(self._largest):
            largest = np.asarray(self._largest)[:, np.searchsorted(self._sources, sources)]
            size = np.maximum(size, _SMALL * largest * signed)
        errors = roughness(values.reshape(len(values), SAMPLES, -1))
        return np.asarray((errors > self._smooth * size.reshape(errors.shape) + TINY).any(axis=1))

    def _inputs(self, edges: np.ndarray, past: Past) -> tuple[np.ndarray, np.ndarray]:
        """`edges` with the cuts that the links need, and the coefficients: (segments, members, terms + 2, controls)."""
        slack = self._slack
        while True:
            links = []
            cuts = []
            for lag, (_, sources) in self._of_states.items():
                links.append(past.read(sources, edges, lag, slack))
                if (rough := np.flatnonzero(self._rough(links[-1], sources))).size:
                    # The kink is at one of the earlier edges, among which it is found by bisection.
                    low = np.searchsorted(past.edges, edges[rough] - lag + 2 * slack, side="right")
                    high = np.searchsorted(past.edges, edges[rough + 1] - lag - 2 * slack)
                    cuts.append(past.edges[((low + high) // 2)[low < high]] + lag)
            if not cuts or len(finer := with_cuts(edges, np.concatenate(cuts), slack)) == len(edges):
                break
            edges = finer
        members = past.last.shape[0]
        count = self._controls.shape[-1]
        values = np.empty((len(edges) - 1, SAMPLES, members, count))
        powers = np.empty((len(edges) - 1, members, SAMPLES + 2, count))
        powers[:, :, SAMPLES:] = self._bounds
        if self._definition.controls:
            values[...] = earlier(self._own, self._controls, edges, 0.0, slack)
        for lag, (columns, sources) in self._of_controls.items():
            values[..., columns] = earlier(self._own, self._controls[..., sources], edges, lag, slack)
        for (columns, _), link in zip(self._of_states.values(), links, strict=True):
            values[..., columns] = link
            powers[:, :, SAMPLES, columns] = np.where(link.min(axis=1) >= 0, 0.0, -np.inf)  # so that it has a root
        values = values.transpose(0, 2, 1, 3)
        powers[:, :, :SAMPLES] = to_powers(SAMPLES) @ (values - values[:, :, :1])
        powers[:, :, 0] += values[:, :, 0]
        return edges, powers
