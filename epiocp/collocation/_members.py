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
    """Each member has a mesh of its own, over the same horizon and phases, and a row of `p`.

    `mesh` is the joined one. A single problem is one member.
    """

    def __init__(self, meshes: Sequence[Mesh], p: np.ndarray) -> None:
        self.meshes = meshes
        self.p = p
        self.interval_counts = np.array([len(mesh) for mesh in meshes])
        self.last_intervals = np.cumsum(self.interval_counts) - 1
        self.first_intervals = self.last_intervals + 1 - self.interval_counts
        self._duration = float(np.ptp(meshes[0].edges))

    def __len__(self) -> int:
        return len(self.meshes)

    @cached_property
    def mesh(self) -> Mesh:
        edges = self._end_to_end([mesh.edges for mesh in self.meshes])
        return Mesh(edges, self.meshes[0].degree)

    @property
    def owners(self) -> np.ndarray:
        """By interval, its member."""
        return np.repeat(np.arange(len(self)), self.interval_counts)

    @property
    def times(self) -> np.ndarray:
        """By point, the time on its member's own clock."""
        return np.concatenate([mesh.times for mesh in self.meshes])

    @property
    def middles(self) -> np.ndarray:
        """By interval, its middle on its member's own clock."""
        return np.concatenate([mesh.middles for mesh in self.meshes])

    def firing(self, schedule: Schedule) -> np.ndarray:
        """By interval and impulse: whether the interval begins with it."""
        return np.concatenate([schedule.firing(mesh.edges)[:-1] for mesh in self.meshes])

    def joined(self, curves: Sequence[Piecewise]) -> Piecewise:
        """One curve, from a curve for each member. All have the same bounds, and as many samples."""
        edges = self._end_to_end([curve.edges for curve in curves])
        values = np.concatenate([curve.values for curve in curves])
        return Piecewise(edges, values, curves[0].bounds)

    def split(self, by_interval: np.ndarray) -> list[np.ndarray]:
        """Each member's own part."""
        return np.split(by_interval, self.first_intervals[1:])

    def totals(self, by_interval: np.ndarray) -> np.ndarray:
        """By member, the sum of all of its part."""
        sums = by_interval.reshape(len(by_interval), -1).sum(axis=1)
        return np.add.reduceat(sums, self.first_intervals)

    def maxima(self, by_interval: np.ndarray) -> np.ndarray:
        """By member, the largest of all of its part."""
        return np.array([part.max() for part in self.split(by_interval)])

    def cut(self, times: np.ndarray) -> Members:
        """These members, with further edges at these times of the joined mesh."""
        owners = self.owners[self.mesh.containing(times)]
        meshes = []
        for member, mesh in enumerate(self.meshes):
            cuts = times[owners == member] - member * self._duration
            meshes.append(Mesh(np.union1d(mesh.edges, cuts), mesh.degree))
        return Members(meshes, self.p)

    def _end_to_end(self, edges_by_member: Sequence[np.ndarray]) -> np.ndarray:
        start = edges_by_member[0][:1]
        shifted = [edges[1:] + member * self._duration for member, edges in enumerate(edges_by_member)]
        return np.concatenate([start, *shifted])
