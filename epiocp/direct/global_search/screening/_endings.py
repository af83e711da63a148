"""Where the final time is free, stop each screened policy at the sample that suits it best.

One simulation to the latest time gives the cost and the breaches for every earlier one.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import numpy as np

from ....modeling.expressions._expression import Constraint
from ....simulation._piecewise import SAMPLES, accumulation, sample_times
from ._candidates import ROUGH_TOL
from ._runs import PolicyRuns

# Shares of the range of final times, which a policy lasts at least. One that breaks a constraint wherever it ends
# says little of the right time, and a short one would cramp the mesh.
_SHORTEST = 1e-3
_SHORTEST_INFEASIBLE = 1 / 4


class Endings(NamedTuple):
    """By policy: its final time, and how it does if it ends then."""

    times: np.ndarray
    costs: np.ndarray
    breaches: np.ndarray  # (policies, constraints), as shares of their scales


def _excess_of_total(runs: PolicyRuns, constraint: Constraint) -> np.ndarray:
    """Of a constraint on an integral, up to each sample: (policies, segments, samples)."""
    rate, limit = runs.along([constraint.left, constraint.right])
    within_segment = rate @ accumulation(SAMPLES).T * np.diff(runs.batch.edges)[:, None]
    of_segment = within_segment[..., -1:]
    so_far = within_segment + np.cumsum(of_segment, axis=1) - of_segment
    excess = so_far - limit
    return np.asarray(-excess if constraint.sense == ">=" else excess)


def _breach_if_ended(runs: PolicyRuns, constraint: Constraint, breach: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """(policies, all samples): the breach if the horizon ended there. `breach` and `scale` are of the whole runs."""
    if constraint.kind == "at":
        return np.broadcast_to(breach[:, None], (len(breach), runs.batch.accrued[0].size))
    if constraint.kind == "total":
        excess = _excess_of_total(runs, constraint)
    else:
        (excess,) = runs.along([constraint.excess])
    relative = excess.reshape(len(breach), -1) / scale[:, None]
    if constraint.sense == "==":
        relative = np.abs(relative)
    if constraint.kind == "path":
        relative = np.maximum.accumulate(relative, axis=1)
    return np.asarray(relative)


def best_endings(runs: PolicyRuns, breaches: np.ndarray, constraint_scales: np.ndarray) -> Endings:
    """The cheapest that keeps the constraints, or else the one that breaks them least.

    `breaches` and `constraint_scales` are those of the whole runs, (policies, constraints).
    """
    definition = runs.definition
    earliest, latest = definition.horizon
    if earliest >= latest:
        return Endings(runs.p[:, -1], runs.batch.costs, breaches)

    times = sample_times(runs.batch.edges)
    may_end = times >= earliest
    may_end[:, 0] = False  # that instant is also the last of the segment before
    allowed = np.flatnonzero(may_end)

    # These arrays are (policies, allowed samples).
    costs = runs.costs_if_ended().reshape(len(runs.p), -1)[:, allowed]
    by_constraint = [
        _breach_if_ended(runs, constraint, breaches[:, index], constraint_scales[:, index])[:, allowed]
        for index, constraint in enumerate(definition.constraints.values())
    ]
    violations = reduce(np.fmax, by_constraint, np.zeros(costs.shape))

    policies = np.arange(len(runs.p))
    best = np.lexsort((costs, np.maximum(violations, ROUGH_TOL)))[:, 0]
    final_breaches = np.empty_like(breaches)
    for index, breach in enumerate(by_constraint):
        final_breaches[:, index] = breach[policies, best]

    shortest = np.full(len(policies), _SHORTEST)
    if not len(definition.schedule.breaks):
        shortest[violations[policies, best] > ROUGH_TOL] = _SHORTEST_INFEASIBLE
    final_times = np.maximum(times.ravel()[allowed][best], earliest + shortest * (latest - earliest))
    return Endings(final_times, costs[policies, best], final_breaches)
