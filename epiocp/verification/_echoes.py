"""Delays along a trajectory. A link repeats its source after a lag, so a slope by the link belongs to the source,
that much earlier: these are the advanced terms of the adjoint equations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..modeling._definition import Definition
from ..modeling._structure import structure
from ..simulation._links import by_lag, earlier


class Echo(NamedTuple):
    """The links of one lag. `sources` are places among the needed states, or among the controls."""

    lag: float
    columns: list[int]
    sources: list[int]


class Echoes:
    """Arrays are (segments, samples, ...) on `edges`. With no links, every method leaves its values alone."""

    def __init__(self, definition: Definition) -> None:
        needed, self._slack = structure(definition).needed, definition.schedule.slack
        groups = by_lag(definition.links, True).items()
        self.of_states = [Echo(lag, links, np.searchsorted(needed, own).tolist()) for lag, (links, own) in groups]
        self.of_controls = [Echo(lag, *group) for lag, group in by_lag(definition.links, False).items()]
        self.lags = np.unique([link.lag for link in definition.links])
        self.columns = [link.control for link in definition.links]

    def filled(self, edges: np.ndarray, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`u` with the values of its links."""
        u = u.copy() if self.columns else u
        for echoes, values in ((self.of_states, x), (self.of_controls, u)):
            for lag, columns, sources in echoes:
                u[..., columns] = earlier(edges, values[..., sources], edges, lag, self._slack)
        return u

    def undelayed(self, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        """`u` with each link at its source's present value, for a rough look at single instants."""
        if self.columns:
            u = u + 0 * x[..., :1]
            for echoes, values in ((self.of_states, x), (self.of_controls, u)):
                for _, columns, sources in echoes:
                    u[..., columns] = values[..., sources]
        return u

    def ahead(self, edges: np.ndarray, slopes: np.ndarray, lag: float, part: np.ndarray) -> np.ndarray:
        """`slopes`, `lag` after the samples of the segments between `part`; 0 past the end."""
        within = (part[:-1] + part[1:]) / 2 + lag < edges[-1]
        return np.where(within[:, None, None], earlier(edges, slopes, part, -lag, self._slack), 0)

    def folded(self, edges: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Derivatives by each control, with those by its links carried back to it."""
        result = slopes.copy() if self.columns else slopes
        for lag, columns, sources in self.of_controls:
            result[..., sources] += self.ahead(edges, slopes[..., columns], lag, edges)
        result[..., self.columns] = 0
        return result

    def reaching(self, edges: np.ndarray, marked: np.ndarray, way: int) -> np.ndarray:
        """The `marked` segments, and those a lag, or a sum of lags, after them (`way` 1) or before them (-1)."""
        result = marked.copy()
        for lag in self.lags:
            times = (edges[:-1] + edges[1:]) / 2 - way * lag
            result |= result[np.searchsorted(edges[1:-1], times)] & (times > edges[0]) & (times < edges[-1])
        return result

    def carry_atoms(self, edges: np.ndarray, slopes: np.ndarray, echoes: list[Echo], into: np.ndarray) -> None:
        """The same for slopes at the two ends of each segment, which are added to `into` in place."""
        for lag, columns, sources in echoes:
            for end, times in enumerate((edges[:-1], edges[1:])):
                nearest = np.searchsorted((edges[:-1] + edges[1:]) / 2, times - lag) - end
                k = np.flatnonzero(slopes[:, end, columns].any(axis=1) & (times - lag > edges[0] - self._slack))
                np.add.at(into[:, end], (nearest[k, None].clip(min=0), sources), slopes[k, end][:, columns])


def echoes(definition: Definition) -> Echoes:
    return definition.cached("echoes", lambda: Echoes(definition))
