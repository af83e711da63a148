"""A few draws, and weights, whose cost stands in for the mean over all the draws near one plan.

Each draw's cost responds to a change of plan, and those responses span only a few dimensions, however many values
are drawn. So the plan is changed in some random ways. With R the responses less their mean, (changes, draws), the
weights solve the non-negative least-squares problem

    minimise |R w|,  subject to w ≥ 0 and Σ w = 1

over a few draws. Further draws join one at a time, as in orthogonal matching pursuit, until the misfit |R w| is small.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.optimize import nnls

from ...._errors import ModelError
from ....modeling._define import revalued
from ....modeling._definition import Definition
from ....results._solution_data import SolutionData
from ....results.ensemble._simulate import simulate_ensemble
from ....rewriting._shared import p_by_name
from ....simulation._piecewise import Piecewise
from ....simulation.batch._batch import integrate_many
from ._candidate import CandidatePlan
from ._settings import WEIGHT_FIT


def cost_responses(common: Definition, plan: CandidatePlan, misfit: float) -> np.ndarray:
    """R: how each draw's cost responds to some changes of plan, less the mean, in units of a draw's usual response.

    The changes are as many, and are simulated as accurately, as a fit to within `misfit` needs.
    """
    costs: list[np.ndarray] = []
    if common.controls:
        costs.extend(_costs_under_other_policies(common, plan, misfit))
    costs.extend(_costs_under_other_values(common, plan))

    draw_count = len(plan.ensemble)
    responses = np.reshape(costs, (-1, draw_count)) - plan.ensemble.costs
    responses = responses[np.isfinite(responses).all(axis=1)]
    responses -= responses.mean(axis=1, keepdims=True)
    usual_size = np.sqrt(np.sum(responses**2) / draw_count) or 1.0
    return responses / usual_size


def _costs_under_other_policies(common: Definition, plan: CandidatePlan, misfit: float) -> np.ndarray:
    """(policies, draws)"""
    digits = -math.log10(misfit)
    probe_count = math.ceil(WEIGHT_FIT.probes_per_digit * digits) + WEIGHT_FIT.spare_probes
    rtol = max(WEIGHT_FIT.rtol_per_misfit * misfit, WEIGHT_FIT.least_rtol)
    probes = _nearby_policies(plan.solution, probe_count)

    ensemble = plan.ensemble
    costs = np.full((probe_count, len(ensemble)), np.nan)
    for group in ensemble.groups:
        size_per_draw = len(group.edges) * (len(common.states) + 1) * probe_count
        draws_per_batch = max(WEIGHT_FIT.batch_size // size_per_draw, 1)
        batch_count = math.ceil(len(group) / draws_per_batch)
        for members in np.array_split(np.arange(len(group)), batch_count):
            # Each probe under each member, with the members varying fastest.
            p = np.tile(group.p[members], (probe_count, 1))
            policies = [probe for probe in probes for _ in members]
            batch = integrate_many(ensemble.definition, p, policies, rtol, group.edges)
            costs[:, group.rows[members]] = batch.costs.reshape(probe_count, -1)
    return costs


def _nearby_policies(solution: SolutionData, count: int) -> list[Piecewise]:
    """Policies that go a little of the way from the solution's towards smooth random ones within the bounds."""
    edges = solution.controls.edges
    values = solution.controls.on(edges, solution.controls.values.shape[1])  # (pieces, samples, controls)
    lower, upper = _probing_range(solution, values)

    middles = (edges[:-1] + edges[1:]) / 2
    shares_of_horizon = (middles - edges[0]) / np.ptp(edges)
    wave_count = WEIGHT_FIT.waves
    cosines = np.cos(np.pi * shares_of_horizon[:, None] * np.arange(wave_count))
    random = np.random.default_rng(0)  # so that a plan can be repeated
    amplitudes = random.normal(0, wave_count ** (-1 / 2), (count, wave_count, len(lower)))
    shares_of_range = (1 + np.sin(cosines @ amplitudes)) / 2  # (count, pieces, controls), from 0 to 1

    policies = []
    for shares in shares_of_range:
        target = lower + shares * (upper - lower)
        policies.append(Piecewise(edges, values + WEIGHT_FIT.step * (target[:, None] - values)))
    return policies


def _probing_range(solution: SolutionData, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each control's bounds, but no further from its `values` than their own size, since a bound may be infinite."""
    largest = np.abs(values).max(axis=(0, 1))
    sizes = np.where(largest > 0, largest, largest.max() or 1.0)
    lower, upper = solution.definition.bounds(solution.p)
    return np.maximum(lower, values.min(axis=(0, 1)) - sizes), np.minimum(upper, values.max(axis=(0, 1)) + sizes)


def _costs_under_other_values(common: Definition, plan: CandidatePlan) -> Iterator[np.ndarray]:
    """By draw, with each free value in turn moved a little, to the side on which it has more room."""
    values = p_by_name(plan.solution)
    policy = plan.solution.policy
    for name, free in list(common.free.items())[: WEIGHT_FIT.most_values]:
        value = values[name]
        size = abs(value) or 1.0
        room_below = min(value - free.lower, size)
        room_above = min(free.upper - value, size)
        direction = -room_below if room_below >= room_above else room_above
        try:
            moved = revalued(plan.ensemble.definition, {name: value + WEIGHT_FIT.step * direction})
            ensemble = simulate_ensemble(moved, plan.ensemble.draws, policy)
        except ModelError:  # the dates have crossed, or the policy has left a bound that moved
            continue
        yield ensemble.costs


def fit_weights(responses: np.ndarray, rows: Sequence[int], candidates: np.ndarray, misfit: float) -> dict[int, float]:
    """Weights for `rows`, and for as few more of the `candidates` as it takes to come within `misfit` of the mean."""
    # A last row with a large factor makes the weights add up to 1.
    A = np.vstack([responses, np.full(responses.shape[1], WEIGHT_FIT.sum_penalty)])
    b = np.append(np.zeros(len(responses)), WEIGHT_FIT.sum_penalty)

    chosen = list(rows)
    weights, residual = _least_squares(A[:, chosen], b)
    while residual > misfit:
        best = _best_further_column(A[:, chosen], weights, A[:, candidates], b)
        chosen.append(int(candidates[best]))
        previous_residual = residual
        weights, residual = _least_squares(A[:, chosen], b)
        if not residual < WEIGHT_FIT.progress * previous_residual:
            break

    by_row = dict.fromkeys(rows, 0.0)
    for row, weight in zip(chosen, (weights / weights.sum()).tolist(), strict=True):
        if weight > 0:
            by_row[row] = by_row.get(row, 0.0) + weight
    return by_row


def _least_squares(A: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, float]:
    """The w ≥ 0 that minimises |A w − b|, and that minimum."""
    return nnls(A, b, maxiter=WEIGHT_FIT.iterations_per_draw * A.shape[1])


def _best_further_column(chosen: np.ndarray, weights: np.ndarray, candidates: np.ndarray, b: np.ndarray) -> int:
    """The candidate that lies most squarely along what is missing from `b`, beyond what the chosen ones span."""
    basis, _ = np.linalg.qr(chosen[:, weights > 0])
    novel = candidates - basis @ (basis.T @ candidates)
    lengths = np.maximum(np.linalg.norm(novel, axis=0), WEIGHT_FIT.least_novelty)
    missing = b - chosen @ weights
    return int((missing @ novel / lengths).argmax())
