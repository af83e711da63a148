"""The integral of expressions along a trajectory, by adaptive quadrature.

Each segment is sampled and integrated by one fixed rule. The `roughness` of its samples estimates its error, and a
segment whose error matters is bisected.
"""

from __future__ import annotations

import numpy as np

from .._errors import ModelError
from ..modeling.expressions._expression import Expr
from ..simulation._piecewise import SAMPLES, bisect, quadrature, roughness, sample_times
from ._trajectory_data import TrajectoryData

_TOLERANCE = 1e-9  # for one segment's error, as a share of the integral of the integrand's size
_MOST_ROUNDS = 20
_MOST_EDGES = 20_000


def integrals(trajectory: TrajectoryData, roots: list[Expr]) -> np.ndarray:
    """The integral of each of `roots` over the horizon."""
    edges = np.union1d(trajectory.states.edges, trajectory.breaks_of(roots))
    for _ in range(_MOST_ROUNDS):
        samples = _finite_samples(trajectory, roots, edges)  # (segment, sample, root)
        widths = np.diff(edges)
        errors = widths[:, None] * roughness(samples)
        allowed = (_TOLERANCE * widths) @ np.abs(samples).max(axis=1)
        too_rough = (errors > allowed).any(axis=1)
        if not too_rough.any() or len(edges) > _MOST_EDGES:
            break
        edges = bisect(edges, too_rough)
    return widths @ (quadrature(SAMPLES) @ samples)


def _finite_samples(trajectory: TrajectoryData, roots: list[Expr], edges: np.ndarray) -> np.ndarray:
    times = sample_times(edges)
    middles = (edges[:-1, None] + edges[1:, None]) / 2
    samples = trajectory.along(roots, times, middles)
    if not np.isfinite(samples).all():
        segment, sample, root = np.argwhere(~np.isfinite(samples))[0]
        value = samples[segment, sample, root]
        raise ModelError(f"`{roots[root]}` has no integral: it is {value} at t = {times[segment, sample]:.6g}.")
    return samples
