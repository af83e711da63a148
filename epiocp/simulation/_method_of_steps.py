"""The method of steps: no segment is longer than the lag of any delayed state, so its inputs are already known.

The segments are crossed in blocks that span at most the shortest such lag. For each block:

1. Read the delayed inputs from the past, as a polynomial on each segment. Where the past is too rough for that, cut
   the segment at the kink that the lag has carried forward.
2. Integrate the block, as ordinary differential equations.
3. Where a state that will be read later is too rough between its samples, halve the segment, and go back to it.

Kinks are thus followed for as many lags as the tolerance needs, and no further. The members of a batch share their
segments, and a single run is a batch of one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ..modeling._definition import Definition
from ._delays import by_lag, input_bounds, lagged_samples, with_cuts, with_delayed_kinks
from ._piecewise import SAMPLES, Piecewise, bisect, roughness
from ._segment import LOWER, POWERS, TINY, timing, to_powers
from ._settings import READING_THE_PAST


class SegmentIntegrator(Protocol):
    """`x` is (members, states + 1), with the cost so far last."""

    def jump(self, x: np.ndarray, timing_row: np.ndarray, /) -> np.ndarray:
        """`x` after the impulses at the start of a segment."""

    def cross(
        self, x: np.ndarray, timing_row: np.ndarray, coefficient_row: np.ndarray, past: PastSegments, /
    ) -> np.ndarray:
        """The samples, (samples, members, states + 1), given the `coefficients`, (members, terms + 2, inputs)."""


class PastSegments:
    """The segments crossed so far. They are stored after a constant one that stands for the time before the start.

    That one only keeps a read in range. A delay's own history is in the lowered equations: see `Unfolding`.
    """

    def __init__(self, start: float, span: float, x: np.ndarray, capacity: int) -> None:
        self._edges = np.empty(capacity + 2)
        self._edges[:2] = (start - span, start)
        self._values = np.empty((capacity + 1, SAMPLES, *x.shape))
        self._values[0] = x
        self._stored = 1

    @property
    def segments(self) -> int:
        return self._stored - 1

    @property
    def edges(self) -> np.ndarray:
        return self._edges[1 : self._stored + 1]

    @property
    def samples(self) -> np.ndarray:
        """(segments, samples, members, states + 1)."""
        return self._values[1 : self._stored]

    @property
    def last(self) -> np.ndarray:
        """A copy of the latest sample."""
        return self._values[self._stored - 1, -1].copy()

    def add(self, end: float, samples: np.ndarray) -> None:
        if self._stored == len(self._values):  # double the capacity
            self._edges = np.concatenate([self._edges, self._edges])
            self._values = np.concatenate([self._values, self._values])
        self._edges[self._stored + 1] = end
        self._values[self._stored] = samples
        self._stored += 1

    def keep_first(self, segments: int) -> None:
        self._stored = segments + 1

    def read(self, sources: list[int], edges: np.ndarray, lag: float, slack: float) -> np.ndarray:
        """These states, a `lag` before the samples of `edges`: (segments, samples, members, sources)."""
        stored_edges = self._edges[: self._stored + 1]
        margin = READING_THE_PAST.read_margin * slack
        first, last = np.searchsorted(stored_edges[1:-1], [edges[0] - lag - margin, edges[-1] - lag + margin])
        values = self._values[first : last + 1][..., sources]
        return lagged_samples(stored_edges[first : last + 2], values, edges, lag, slack)


class _Policies:
    """The policies of the members, on shared edges. One may stand for all."""

    def __init__(self, definition: Definition, policies: Sequence[Piecewise]) -> None:
        self._definition = definition
        self._lags = by_lag(definition.delayed_inputs, of_state=False)
        if len(policies) == 1:
            self._edges = policies[0].edges
            self._values = policies[0].values[:, :, None]  # a view, to see what a rule writes into the policy
        else:
            self._edges = np.unique(np.concatenate([policy.edges for policy in policies]))
            terms = max(policy.terms for policy in policies)
            self._values = np.stack([policy.on(self._edges, terms, clip=False) for policy in policies], axis=2)
        infinite = np.full(len(definition.inputs), np.inf)
        bounds = [input_bounds(definition, policy.bounds or (-infinite, infinite)) for policy in policies]
        self.bounds = np.array(bounds)  # (members, 2, inputs)

    def sampled(self, edges: np.ndarray, members: int) -> np.ndarray:
        """The controls, present and delayed: (segments, samples, members, inputs). The other columns are not set."""
        slack = self._definition.schedule.slack
        values = np.empty((len(edges) - 1, SAMPLES, members, self._values.shape[-1]))
        if self._definition.controls:
            values[...] = lagged_samples(self._edges, self._values, edges, lag=0.0, slack=slack)
        for lag, group in self._lags.items():
            values[..., group.columns] = lagged_samples(
                self._edges, self._values[..., group.sources], edges, lag, slack
            )
        return values


def _no_longer_than(longest: float, edges: np.ndarray, slack: float) -> np.ndarray:
    """`edges`, with each segment that is too long cut into equal parts."""
    parts = np.maximum(np.ceil((np.diff(edges) - slack) / longest), 1).astype(int)
    return np.interp(np.arange(parts.sum() + 1), np.append(0, np.cumsum(parts)), edges)


class MethodOfSteps:
    """One march from the start to `edges[-1]`, of one policy for all members or of one each."""

    def __init__(self, definition: Definition, policies: Sequence[Piecewise], edges: np.ndarray, rtol: float) -> None:
        if all(policy is policies[0] for policy in policies):
            policies = policies[:1]
        self._definition = definition
        self._policies = _Policies(definition, policies)
        self._slack = definition.schedule.slack
        self._accuracy = min(READING_THE_PAST.noise * rtol, READING_THE_PAST.roughest)

        self._state_lags = by_lag(definition.delayed_inputs, of_state=True)
        self._shortest_lag = min(self._state_lags, default=math.inf)
        self._sources = sorted({delayed.source for delayed in definition.delayed_inputs if delayed.of_state})
        self._largest = np.zeros((1, len(self._sources)))  # the size of each so far: (members, sources)

        self._given_edges = edges
        smooth_edges = with_cuts(edges, definition.schedule.breaks, self._slack)
        smooth_edges = with_delayed_kinks(definition, smooth_edges, policies)
        self._edges = _no_longer_than(self._shortest_lag, smooth_edges, self._slack)

    def march(
        self,
        x: np.ndarray,
        integrator: SegmentIntegrator,
        known: Piecewise | None = None,
        review: Callable[[int, np.ndarray], None] | None = None,
    ) -> PastSegments:
        """Integrate from `x`. Segments that `known` has, from an earlier march of the same policy, are copied.

        `review(k, x)` lets a feedback rule decide. It is called as the k-th segment of the caller's edges begins.
        """
        edges = self._edges
        segments = len(edges) - 1
        past = PastSegments(edges[0], edges[-1] - edges[0], x, capacity=len(edges) + len(edges) // 2)

        jump_times = self._definition.schedule.jump_times(edges[-1])
        has_jump = np.isin(np.arange(segments), np.searchsorted(edges, jump_times - self._slack))
        is_known = np.zeros(segments, dtype=bool)
        if known is not None:
            is_known, known_segment = known.matching_segments(edges)
        is_given = np.isin(edges[:-1], self._given_edges)
        begins_block = has_jump | is_known
        if review is not None:
            begins_block |= is_given
        block_starts = np.append(np.flatnonzero(begins_block), segments)

        k = 0
        while k < segments:
            if known is not None and is_known[k]:
                past.add(edges[k + 1], known.values[known_segment[k], :, None])
                k += 1
                continue
            x = past.last
            if has_jump[k]:
                x = integrator.jump(x, timing(self._definition, edges[k : k + 2])[0])
            if review is not None and is_given[k]:
                review(int(np.searchsorted(self._given_edges, edges[k])), x)
            end = self._end_of_block(k, block_starts)
            self._cross_block(edges[k : end + 1], x, integrator, past)
            k = end
        return past

    def _end_of_block(self, start: int, block_starts: np.ndarray) -> int:
        """The last edge within a lag of the edge `start`, or the next of `block_starts` if that is sooner."""
        latest = self._edges[start] + self._shortest_lag + self._slack
        within_lag = np.searchsorted(self._edges, latest, side="right") - 1
        next_start = block_starts[np.searchsorted(block_starts, start, side="right")]
        return max(min(within_lag, next_start), start + 1)

    def _cross_block(self, edges: np.ndarray, x: np.ndarray, integrator: SegmentIntegrator, past: PastSegments) -> None:
        """Add these segments to `past`, halving them until delayed states can be read from them."""
        halvings = 0
        while True:
            edges, delayed_states = self._delayed_states(edges, past)
            coefficient_rows = self._coefficients(edges, delayed_states, members=len(x))
            before_block = past.segments
            timing_rows = timing(self._definition, edges)
            for end, timing_row, coefficient_row in zip(edges[1:], timing_rows, coefficient_rows, strict=True):
                samples = integrator.cross(x, timing_row, coefficient_row, past)
                past.add(end, samples)
                x = samples[-1].copy()

            if not self._sources or edges[0] + self._shortest_lag >= self._edges[-1]:
                return  # nothing will read them
            block = past.samples[before_block:]
            sources = block[..., self._sources]
            self._largest = np.fmax(self._largest, np.abs(sources).max(axis=(0, 1)))
            rough = self._rough(sources, self._sources)
            rough &= np.diff(edges) > READING_THE_PAST.shortest * self._slack
            halvings += int(rough.sum())
            if not rough.any() or halvings > READING_THE_PAST.most_halvings:
                return

            first_rough = int(rough.argmax())
            x = block[first_rough, 0].copy()
            edges = bisect(edges[first_rough:], rough[first_rough:])
            past.keep_first(before_block + first_rough)

    def _rough(self, values: np.ndarray, sources: list[int]) -> np.ndarray:
        """By segment, whether a polynomial is too inaccurate for `values`, (segments, samples, members, sources)."""
        size = np.abs(values).max(axis=1)
        signed = ~self._definition.nonnegative[sources] | (values.min(axis=1) < 0)
        if signed.any():
            largest = self._largest[:, np.searchsorted(self._sources, sources)]
            size = np.where(signed, np.maximum(size, READING_THE_PAST.negligible * largest), size)
        errors = roughness(values.reshape(len(values), SAMPLES, -1))
        allowed = self._accuracy * size.reshape(errors.shape) + TINY
        return np.asarray((errors > allowed).any(axis=1))

    def _delayed_states(self, edges: np.ndarray, past: PastSegments) -> tuple[np.ndarray, dict[float, np.ndarray]]:
        """`edges` with the cuts that the delayed states need, and their samples on those segments, by lag."""
        while True:
            samples = {}
            cuts = []
            for lag, group in self._state_lags.items():
                samples[lag] = past.read(group.sources, edges, lag, self._slack)
                rough = np.flatnonzero(self._rough(samples[lag], group.sources))
                if rough.size:
                    cuts.append(self._likely_kinks(edges[rough], edges[rough + 1], lag, past))
            if not cuts:
                return edges, samples
            finer = with_cuts(edges, np.concatenate(cuts), self._slack)
            if len(finer) == len(edges):
                return edges, samples
            edges = finer

    def _likely_kinks(self, starts: np.ndarray, ends: np.ndarray, lag: float, past: PastSegments) -> np.ndarray:
        """The middle one of the past edges that `lag` carries into each segment.

        The kink is at one of those edges, so cutting there again and again finds it by bisection.
        """
        first = np.searchsorted(past.edges, starts - lag + 2 * self._slack, side="right")
        beyond = np.searchsorted(past.edges, ends - lag - 2 * self._slack)
        middle = (first + beyond) // 2
        return past.edges[middle[first < beyond]] + lag

    def _coefficients(self, edges: np.ndarray, delayed_states: dict[float, np.ndarray], members: int) -> np.ndarray:
        """All the inputs, as in `coefficients`: (segments, members, terms + 2, inputs)."""
        values = self._policies.sampled(edges, members)
        result = np.empty((len(edges) - 1, members, SAMPLES + 2, values.shape[-1]))
        result[:, :, LOWER:] = self._policies.bounds
        for lag, samples in delayed_states.items():
            columns = self._state_lags[lag].columns
            values[..., columns] = samples
            # The model may take its square root, so it must not dip below 0 between samples that do not.
            result[:, :, LOWER, columns] = np.where(samples.min(axis=1) >= 0, 0.0, -np.inf)
        # Converting differences keeps a constant exactly constant.
        by_member = values.swapaxes(1, 2)
        result[:, :, POWERS] = to_powers(SAMPLES) @ (by_member - by_member[:, :, :1])
        result[:, :, 0] += by_member[:, :, 0]
        return result
