"""Several variants of one problem, laid end to end in time, so that one transcription serves them all.

On a small problem the work is nearly all in setting up each array operation. The members share that.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..modeling._schedule import Schedule
from ..simulation._piecewise import Piecewise
from ._mesh import Mesh


class Members:
    """Each has a mesh of its own, over the same horizon and phases, and a row of `p`.

    `firsts` and `lasts` are the intervals of `mesh` with which each begins and ends.
    """

    def __init__(self, meshes: Sequence[Mesh], p: np.ndarray) -> None:
        self.meshes = meshes
        self.p = p
        self.counts = np.array([len(mesh) for mesh in meshes])
        self.lasts = np.cumsum(self.counts) - 1
        self.firsts = self.lasts + 1 - self.counts
        self._span = float(np.ptp(meshes[0].edges))

    def __len__(self) -> int:
        return len(self.meshes)

    def _in_line(self, edges: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([edges[0][:1], *(own[1:] + place * self._span for place, own in enumerate(edges))])

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh(self._in_line([mesh.edges for mesh in self.meshes]), self.meshes[0].degree)

    def joined(self, curves: Sequence[Piecewise]) -> Piecewise:
        """From a curve for each member. All have the same bounds, and as many samples."""
        values = np.concatenate([curve.values for curve in curves])
        return Piecewise(self._in_line([curve.edges for curve in curves]), values, curves[0].bounds)

    @property
    def owners(self) -> np.ndarray:
        """By interval, its member."""
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def times(self) -> np.ndarray:
        """By point, on its member's own clock."""
        return np.concatenate([mesh.times for mesh in self.meshes])

    @property
    def middles(self) -> np.ndarray:
        """Likewise, by interval."""
        return np.concatenate([mesh.middles for mesh in self.meshes])

    def firing(self, schedule: Schedule) -> np.ndarray:
        """By interval, the impulses with which it begins."""
        return np.concatenate([schedule.firing(mesh.edges)[:-1] for mesh in self.meshes])

    def split(self, by_interval: np.ndarray) -> list[np.ndarray]:
        """Each member's own part."""
        return np.split(by_interval, self.firsts[1:])

    def totals(self, by_interval: np.ndarray) -> np.ndarray:
        """By member, the sum of all of its part."""
        return np.add.reduceat(by_interval.reshape(len(by_interval), -1).sum(axis=1), self.firsts)

    def cut(self, times: np.ndarray) -> Members:
        """With further edges at these times of `mesh`."""
        owners = self.owners[self.mesh.containing(times)]
        own = [times[owners == place] - place * self._span for place in range(len(self))]
        pairs = zip(self.meshes, own, strict=True)
        return Members([Mesh(np.union1d(mesh.edges, cuts), mesh.degree) for mesh, cuts in pairs], self.p)
