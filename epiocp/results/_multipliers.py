"""The multipliers of the limits that bind some decisions, from the conditions for a minimum.

Each limit c <= 0 adds μ ∂c/∂u to the slopes of the cost, with μ >= 0. The multipliers are those that make the slope 0
for a decision between its bounds, and leave one on a bound pressing against it. They are found by non-negative least
squares. Where several would do, as when every decision is on a bound, the least are taken.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import bmat, csr_array
from scipy.sparse.csgraph import connected_components

_LEAST_SLACK = 1e-4  # every limit counts as having this much, which picks the least multipliers. Its square is a bias.
_ITERATIONS_PER_UNKNOWN = 30  # SciPy's 3 can be too few where limits are nearly parallel


class Decisions(NamedTuple):
    """Values of the controls. Each field has one entry for each."""

    slopes: np.ndarray  # of the cost, without the limits
    on_lower: np.ndarray
    on_upper: np.ndarray
    reach: np.ndarray  # a change that matters for it. One that is close to a bound says little about a multiplier.

    def only(self, which: np.ndarray | int) -> Decisions:
        return Decisions(*(field[which] for field in self))


def slopes_with_limits(decisions: Decisions, gradients: np.ndarray, slacks: np.ndarray) -> np.ndarray:
    """`gradients` is (limits, decisions). `slacks` has the room that each limit has left, as a share of its size."""
    involved = gradients.any(axis=0) & ~np.isinf(decisions.slopes)  # no multiplier changes a root's slope at 0
    slopes = decisions.slopes.copy()
    if involved.any():
        slopes += _multipliers(decisions.only(involved), gradients[:, involved], slacks) @ gradients
    return slopes


def slopes_with_sparse_limits(decisions: Decisions, gradients: csr_array, slacks: np.ndarray) -> np.ndarray:
    """The same for many decisions, in groups that share no limit."""
    limit_count = len(slacks)
    _, groups = connected_components(bmat([[None, gradients], [gradients.T, None]]), directed=False)
    slopes = decisions.slopes.copy()
    for group in np.unique(groups[:limit_count]):
        limits = groups[:limit_count] == group
        members = groups[limit_count:] == group
        block = gradients[limits][:, members].toarray()
        slopes[members] = slopes_with_limits(decisions.only(members), block, slacks[limits])
    return slopes


def _multipliers(decisions: Decisions, gradients: np.ndarray, slacks: np.ndarray) -> np.ndarray:
    is_interior = ~decisions.on_lower & ~decisions.on_upper
    reach = decisions.reach if is_interior.any() else 1 / np.abs(gradients).max(axis=0)  # or else all count alike
    targets = -decisions.slopes * reach
    effects = (gradients * reach).T  # (decision, limit)
    if not (np.isfinite(targets).all() and np.isfinite(effects).all()):
        return np.full(len(slacks), np.nan)

    # A limit is measured by the decisions between their bounds, if it has any, since those set its multiplier.
    norms = np.linalg.norm(effects[is_interior], axis=0)
    norms = np.where(norms > 0, norms, np.linalg.norm(effects, axis=0))
    norms = np.where(norms > 0, norms, 1.0)

    identity = np.eye(len(targets))
    stationarity = np.hstack([effects / norms, -identity[:, decisions.on_lower], identity[:, decisions.on_upper]])
    complementarity = np.eye(len(slacks), stationarity.shape[1]) * np.maximum(slacks, _LEAST_SLACK)[:, None]
    matrix = np.vstack([stationarity, complementarity])
    unit = np.abs(targets).max() or 1.0
    right_side = np.append(targets / unit, np.zeros(len(slacks)))
    unknowns, _ = nnls(matrix, right_side, maxiter=_ITERATIONS_PER_UNKNOWN * matrix.shape[1])
    return np.asarray(unit * unknowns[: len(slacks)] / norms)
