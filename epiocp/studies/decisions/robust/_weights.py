"""A few draws, and weights, whose cost stands in for the mean over all the draws near one plan.

Each draw's cost responds to a change of plan, and those responses span only a few dimensions, however many values
are drawn. So the plan is changed in some random ways, and the weights are fitted to the mean response.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import nnls

from ...._errors import ModelError
from ....modeling._define import revalued
from ....modeling._definition import Definition
from ....results._ensemble import Ensemble, ensemble_of
from ....results._solution import Solution, solution_data
from ....simulation._piecewise import Piecewise
from ....simulation.batch._batch import integrate_many

_STEP = 0.02  # of the way to a bound: short enough to show the slope, and long enough to stand clear of rounding
_WAVES = 12  # across the horizon, in a random change of a control
_LANE_SEGMENTS = 500_000  # times states: the size of one batch
_RTOL = 1e-4  # of the misfit: the responses are differences of nearly equal costs
_MOST_VALUES = 20  # free values that are moved
_EXACTLY = 1e3  # the stress on the weights' adding up to 1


def _nearby(common: Definition, solution: Solution, probes: int) -> list[Piecewise]:
    """Policies that go a little of the way towards random ones within the bounds."""
    policy = solution_data(solution).controls
    random = np.random.default_rng(0)
    values = policy.on(policy.edges, policy.values.shape[1])
    size = np.abs(values).max(axis=(0, 1))
    size = np.where(size > 0, size, size.max() or 1.0)
    lower, upper = solution_data(solution).definition.bounds(solution_data(solution).p)
    lower = np.maximum(lower, values.min(axis=(0, 1)) - size)
    upper = np.minimum(upper, values.max(axis=(0, 1)) + size)
    middles = ((policy.edges[:-1] + policy.edges[1:]) / 2 - policy.edges[0]) / np.ptp(policy.edges)
    waves = np.cos(np.pi * middles[:, None] * np.arange(_WAVES))
    aims = (1 + np.sin(waves @ random.normal(0, _WAVES**-0.5, (probes, _WAVES, len(common.controls))))) / 2
    return [
        Piecewise(policy.edges, values + _STEP * ((lower + aim * (upper - lower))[:, None] - values)) for aim in aims
    ]


def _under_other_policies(common: Definition, solution: Solution, runs: Ensemble, misfit: float) -> np.ndarray:
    # The weights can fit as many changes as they have draws, so there must be several more changes than that.
    probes = math.ceil(6 * -math.log10(misfit)) + 2
    rtol = max(_RTOL * misfit, 1e-12)
    policies = _nearby(common, solution, probes)
    costs = np.full((probes, len(runs)), np.nan)
    for part in runs._parts:
        lanes = max(_LANE_SEGMENTS // (len(part.edges) * (len(common.states) + 1) * probes), 1)
        for members in np.array_split(np.arange(len(part.rows)), math.ceil(len(part.rows) / lanes)):
            each = [policy for policy in policies for _ in members]
            batch = integrate_many(runs._definition, np.tile(part.p[members], (probes, 1)), each, rtol, part.edges)
            costs[:, part.rows[members]] = batch.costs.reshape(probes, -1)
    return costs


def _under_other_values(common: Definition, solution: Solution, runs: Ensemble) -> Iterator[np.ndarray]:
    for name, free in list(common.free.items())[:_MOST_VALUES]:
        value = solution.final_time if name == "final_time" else solution.values[name]
        room = [max(free.lower - value, -abs(value) or -1.0), min(free.upper - value, abs(value) or 1.0)]
        with suppress(ModelError):  # the dates have crossed, or the policy has left a bound that moved
            moved = revalued(runs._definition, {name: value + _STEP * max(room, key=abs)})
            yield ensemble_of(moved, runs._draws, solution.policy).cost.to_numpy()


def responses(common: Definition, solution: Solution, runs: Ensemble, misfit: float) -> np.ndarray:
    """How each draw's cost changes with some changes of plan: (changes, draws), in units of their usual size."""
    costs = [*(_under_other_policies(common, solution, runs, misfit) if common.controls else ())]
    costs += _under_other_values(common, solution, runs)
    changes = np.reshape(costs, (-1, len(runs))) - runs.cost.to_numpy()
    changes = changes[np.isfinite(changes).all(axis=1)]
    changes -= changes.mean(axis=1, keepdims=True)
    return np.asarray(changes / (np.sqrt(np.sum(changes**2) / len(runs)) or 1.0))


def fitted(responses: np.ndarray, rows: Sequence[int], candidates: np.ndarray, misfit: float) -> dict[int, float]:
    """Weights for `rows`, and for as few more of the `candidates` as it takes to come within `misfit` of the mean."""
    chosen = list(rows)
    matrix = np.vstack([responses, np.full(responses.shape[1], _EXACTLY)])
    aim = np.append(np.zeros(len(responses)), _EXACTLY)

    def weigh() -> tuple[np.ndarray, float]:
        return nnls(matrix[:, chosen], aim, maxiter=100 * len(chosen))

    weights, miss = weigh()
    while miss > misfit:
        # The draw that lies most squarely in the direction of what is missing, beyond what the others can make up.
        basis = np.linalg.qr(matrix[:, chosen][:, weights > 0])[0]
        novel = matrix[:, candidates] - basis @ (basis.T @ matrix[:, candidates])
        gains = (aim - matrix[:, chosen] @ weights) @ novel / np.maximum(np.linalg.norm(novel, axis=0), 1e-9)
        chosen.append(int(candidates[gains.argmax()]))
        before, (weights, miss) = miss, weigh()
        if not miss < 0.999 * before:
            break
    found = dict.fromkeys(rows, 0.0)
    for row, weight in zip(chosen, (weights / weights.sum()).tolist(), strict=True):
        if weight > 0:
            found[row] = found.get(row, 0.0) + weight
    return found
