"""Rough costs of many choices of the dates at once, from one batch in which each has its own phase boundaries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...modeling.expressions._evaluate import evaluate
from ...modeling.expressions._expression import Expr
from ...simulation._piecewise import Piecewise, lobatto
from ...simulation._segment import rates_function
from ...simulation.batch._own_edges import OwnSegments, RunScores, score_on_own_edges
from ._space import DateChoices
from ._timeline import Timeline

_RTOL = 1e-5  # a looser one would show ripples in the cost, where the dates have no effect
_EVEN_SEGMENTS = 8  # of the horizon: with fewer, their samples would miss the top of a peak
_RUN_EVALUATIONS = 750  # about how often a run evaluates the rates
_BREAK_EVALUATIONS = 4  # and how many each fixed break adds to that


class _Boundaries(NamedTuple):
    times: np.ndarray  # (choices or 1, boundaries)
    fires: np.ndarray  # (boundaries, impulses)


class Survey:
    """Scores choices under `policy`, or else each under its own constant controls."""

    def __init__(self, timeline: Timeline, policy: Piecewise | None, deadline: float) -> None:
        self._timeline = timeline
        self._stated = timeline.stated
        self._policy = policy
        self._deadline = deadline

    @property
    def work(self) -> float:
        """About how many operations one choice takes, unless it is stiff."""
        evaluations = _RUN_EVALUATIONS + _BREAK_EVALUATIONS * len(self._timeline.fixed)
        return evaluations * rates_function(self._stated, terms=1).n_instructions()

    def __call__(self, choices: DateChoices) -> RunScores:
        edges, fires = self._edges(choices.p)
        if self._policy is None:
            controls = np.repeat(choices.levels[:, None, None], edges.shape[1] - 1, axis=1)
            segments = OwnSegments(edges, fires, controls, bounds=None)
        else:
            segments = OwnSegments(edges, fires, _on_own_edges(self._policy, edges), self._policy.bounds)
        return score_on_own_edges(self._stated, choices.p, segments, _RTOL, self._deadline)

    def _edges(self, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each choice's edges, and the impulses that begin each of its segments.

        A boundary outside the choice's horizon goes to its nearer end, and applies no impulse there.
        """
        start = self._stated.start_time
        ends = p[:, -1:]
        even = start + (ends - start) * np.linspace(0, 1, _EVEN_SEGMENTS + 1)
        # Of boundaries that meet, those that are earlier here come first: a date's impulse before a fixed one.
        groups = [*self._moving_boundaries(p), self._fixed_boundaries(), self._without_impulses(even)]
        if self._policy is not None:
            groups.append(self._without_impulses(self._policy.edges[None, 1:-1]))
        times = np.hstack([np.broadcast_to(group.times, (len(p), len(group.fires))) for group in groups])
        fires = np.vstack([group.fires for group in groups])

        by_time = np.argsort(times, axis=1, kind="stable")
        times = np.take_along_axis(times, by_time, axis=1)
        inside = (times > start) & (times < ends)
        return np.clip(times, start, ends), (fires[by_time] & inside[..., None])[:, :-1]

    def _moving_boundaries(self, p: np.ndarray) -> list[_Boundaries]:
        timeline = self._timeline
        impulses = self._stated.impulses

        def times_of(dates: list[Expr]) -> np.ndarray:
            times = np.empty((len(p), len(dates)))
            for column, time in enumerate(evaluate(dates, timeline.values(p))):
                times[:, column] = time
            return times

        # An impulse's dates come with it below, and the end is among the even edges.
        listed = {*timeline.impulse_knots, timeline.end}
        others = [date for knot, date in enumerate(timeline.moving) if knot not in listed]
        groups = [self._without_impulses(times_of(others))]
        for index, impulse in enumerate(impulses):
            if impulse.dated:
                fires = np.zeros((len(impulse.at), len(impulses)), dtype=bool)
                fires[:, index] = True
                groups.append(_Boundaries(times_of(list(impulse.at)), fires))
        return groups

    def _fixed_boundaries(self) -> _Boundaries:
        schedule = self._stated.schedule
        undated = np.array([not impulse.dated for impulse in self._stated.impulses], dtype=bool)
        return _Boundaries(schedule.breaks[None], schedule.fires & undated)

    def _without_impulses(self, times: np.ndarray) -> _Boundaries:
        return _Boundaries(times, np.zeros((times.shape[1], len(self._stated.impulses)), dtype=bool))


def _on_own_edges(policy: Piecewise, edges: np.ndarray) -> np.ndarray:
    """As `policy.on`, unclipped, for each row of `edges`: (choices, segments, terms, controls)."""
    left = edges[:, :-1, None]
    right = edges[:, 1:, None]
    times = left + (right - left) * lobatto(policy.values.shape[1])
    return policy(times, inside=(left + right) / 2, clip=False)
