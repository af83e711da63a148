"""Delays on the sweep's steps: earlier values for the forward pass, and advanced terms for the backward one.

Lags need share no step, so a shifted function is projected on to each step's parabolas, by least squares. That keeps
its first three moments on the step, even across a jump, and shifting back is the adjoint of shifting forward.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from ..modeling._definition import Definition
from ..simulation._delays import by_lag
from ..simulation._piecewise import interpolation

_POINTS, _WEIGHTS = (legendre.leggauss(3) + np.array([[1.0], [0.0]])) / 2  # exact for a product of two parabolas
_AT_POINTS = interpolation(3, _POINTS)
_FROM_MOMENTS = np.linalg.inv(_AT_POINTS.T * _WEIGHTS @ _AT_POINTS)


def longest_step(definition: Definition) -> float:
    """A longer one would need its own states as inputs."""
    return min((link.lag for link in definition.delayed_inputs if link.of_state), default=np.inf)


class Projection:
    """From parabolas on the steps `source`, moved `shift` later, to those on `target`. Where none arrives it is 0."""

    def __init__(self, source: np.ndarray, target: np.ndarray, shift: float) -> None:
        source = source + shift
        cuts = np.unique(np.clip(np.append(source, target), max(source[0], target[0]), min(source[-1], target[-1])))
        times = cuts[:-1, None] + np.diff(cuts)[:, None] * _POINTS
        self._from, self._to = (np.searchsorted(edges, cuts[:-1], side="right") - 1 for edges in (source, target))
        old, new = (
            interpolation(3, (times - edges[k, None]) / np.diff(edges)[k, None])
            for edges, k in ((source, self._from), (target, self._to))
        )
        shares = np.diff(cuts)[:, None] * _WEIGHTS / np.diff(target)[self._to, None]
        self._matrices = _FROM_MOMENTS @ (new.transpose(0, 2, 1) * shares[:, None]) @ old  # (overlaps, 3, 3)
        self._firsts = np.searchsorted(self._to, np.arange(len(target)))

    def __call__(self, values: np.ndarray, columns: list[int], steps: slice = slice(None)) -> np.ndarray:
        """Some `columns` of `values`, (steps, 3, columns), on some of the target's `steps`."""
        first, last, _ = steps.indices(len(self._firsts) - 1)
        overlaps = slice(self._firsts[first], self._firsts[last])
        result = np.zeros((last - first, 3, len(columns)))
        parts = self._matrices[overlaps] @ values[self._from[overlaps]][..., columns]
        np.add.at(result, self._to[overlaps] - first, parts)
        return result


class Lags:
    """A problem's links on one set of steps. No link of a state joins two steps of the same one of `blocks`."""

    def __init__(self, definition: Definition, edges: np.ndarray) -> None:
        self._of_states = by_lag(definition.delayed_inputs, True)
        self._of_controls = by_lag(definition.delayed_inputs, False)
        lags = {*self._of_states, *self._of_controls}
        self._back = {lag: Projection(edges, edges, lag) for lag in lags}
        self._ahead = {lag: Projection(edges, edges, -lag) for lag in lags}
        self._unread = {lag: (edges[:-1] + edges[1:]) / 2 < edges[0] + lag for lag in lags}
        reach = np.searchsorted(edges, edges + longest_step(definition), side="right") - 1
        marks = [0]
        while marks[-1] < len(edges) - 1:
            marks.append(max(int(reach[marks[-1]]), marks[-1] + 1))
        self.blocks = [slice(*pair) for pair in pairwise(marks)]

    def _fill(self, u: np.ndarray, of_states: bool, values: np.ndarray, steps: slice) -> None:
        for lag, (columns, sources) in (self._of_states if of_states else self._of_controls).items():
            unread = self._unread[lag][steps, None, None]
            u[steps, :, columns] = np.where(unread, values[0, 0, sources], self._back[lag](values, sources, steps))

    def with_controls(self, u: np.ndarray) -> np.ndarray:
        """A copy of `u` with the links of controls filled."""
        u = u.copy()
        self._fill(u, False, u, slice(None))
        return u

    def fill_states(self, u: np.ndarray, states: np.ndarray, block: slice) -> None:
        self._fill(u, True, states, block)

    def _advanced(self, of_states: bool, by_link: np.ndarray, width: int, steps: slice) -> np.ndarray:
        result = np.zeros((len(by_link[steps]), 3, width))
        for lag, (columns, sources) in (self._of_states if of_states else self._of_controls).items():
            result[..., sources] += self._ahead[lag](by_link, columns, steps)
        return result

    def to_states(self, by_link: np.ndarray, count: int, block: slice) -> np.ndarray:
        """What each of `count` states does to H one lag later, given H's slopes by the links."""
        return self._advanced(True, by_link, count, block)

    def to_controls(self, by_link: np.ndarray) -> np.ndarray:
        """Likewise for the controls, from H's slopes or its curvatures."""
        return self._advanced(False, by_link, by_link.shape[2], slice(None))
