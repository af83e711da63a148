"""Simulating the draws of an ensemble, in batches where that can be done.

1. Draws with the same final time are integrated together, on segments that they share.
2. Those whose states the segments do not resolve go in another batch, on finer segments.
3. What is left after a few such passes is integrated one by one. So is any draw under a feedback rule.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import ModelError
from ...modeling._definition import Definition
from ...simulation._events import events
from ...simulation._faults import check_sign
from ...simulation._piecewise import SAMPLES, missing
from ...simulation.batch._batch import Batch, audit_many, integrate_many
from ...simulation.single._integrate import first_edges, refined, resolve, unresolved
from ...simulation.single._march import Run
from ...simulation.single._rule import UnknownState, follow
from .._trajectory_data import run_cost
from ._data import FEASIBLE, DrawGroup, DrawOutcome, EnsembleData, FailedDraw, collect_outcomes
from ._prepare import PreparedDraw, prepare_draws, read_arguments


@dataclass(frozen=True)
class DrawBatching:
    """How accurately the draws are simulated, and how many at once."""

    rtol: float = 3e-8  # of the integrator
    interpolation_tol: float = 1e-6  # bounds the last term of an interpolant, whose error is well below it
    refining_margin: float = 3  # finer segments aim this far below `interpolation_tol`, so that one pass may do
    first_segments: int = 16  # even ones, across the horizon
    passes: int = 5  # on ever finer segments
    most_samples: float = 5e6  # in one batch, which is all the memory needed beyond what is kept
    most_draws: int = 2000  # in one batch
    most_mixed_draws: int = 32  # draws with breaks of their own share all those edges: the work grows as their square
    fewest_draws: int = 4  # fewer are quicker one by one
    # The next batch starts from the segments that this share of the last one needed, if that had so many draws.
    typical_share: float = 0.25
    fewest_typical_draws: int = 17


BATCHING = DrawBatching()


def simulate_ensemble(
    definition: Definition, draws: Any, controls: Mapping[str, Any], tolerance: float = FEASIBLE
) -> EnsembleData:
    """`ep.ensemble` in this process. A draw is feasible if it keeps each constraint to `tolerance` of its scale."""
    frame, controls_by_time = read_arguments(definition, draws, controls)
    return collect_outcomes(definition, frame, simulate_draws(definition, frame, controls_by_time), tolerance)


def simulate_draws(definition: Definition, draws: pd.DataFrame, controls: Mapping[str, Any]) -> Iterator[DrawOutcome]:
    """Every row of `draws` once, in no set order."""
    by_final_time = defaultdict(list)
    for draw in prepare_draws(definition, draws, controls):
        if isinstance(draw, FailedDraw):
            yield draw
        elif draw.rules:
            yield _simulate_alone(draw)
        else:
            by_final_time[draw.p[-1]].append(draw)
    for same_horizon in by_final_time.values():
        yield from _simulate_in_batches(definition, same_horizon)


def _simulate_in_batches(definition: Definition, draws: list[PreparedDraw]) -> Iterator[DrawOutcome]:
    """`draws` have one final time."""
    needed_edges = _edges_by_policy(draws)
    is_mixed = len({edges.tobytes() for edges in needed_edges.values()}) > 1
    most_draws = BATCHING.most_mixed_draws if is_mixed else BATCHING.most_draws
    usual_edges = np.linspace(definition.start_time, draws[0].p[-1], BATCHING.first_segments + 1)

    done = 0
    while done < len(draws):
        segment_count = len(usual_edges) + len(needed_edges[id(draws[done].policy)])
        samples_per_draw = SAMPLES * segment_count * (len(definition.states) + 1)
        size = max(min(most_draws, int(BATCHING.most_samples / samples_per_draw)), 1)
        chosen = draws[done : done + size]

        policy_ids = {id(draw.policy) for draw in chosen}
        needed = np.unique(np.concatenate([needed_edges[policy_id] for policy_id in policy_ids]))
        edges = np.union1d(needed, missing(usual_edges, needed))
        for outcome in _simulate_together(chosen, edges, BATCHING.passes):
            if isinstance(outcome, DrawGroup) and not is_mixed and _is_typical(outcome, len(chosen)):
                usual_edges = outcome.edges
            yield outcome
        done += len(chosen)


def _edges_by_policy(draws: list[PreparedDraw]) -> dict[int, np.ndarray]:
    """The edges that the draws must have, by the `id` of their policy. Draws with one policy have the same breaks."""
    event_slots = events(draws[0].definition).slots
    events_move = bool(event_slots) and np.ptp([draw.p[event_slots] for draw in draws], axis=0).any()
    edges = {}
    for draw in draws:
        if id(draw.policy) not in edges:
            dated = draw.definition.dated_at(draw.p)
            edges[id(draw.policy)] = first_edges(dated, draw.p, draw.policy, events=not events_move)
    return edges


def _is_typical(group: DrawGroup, batch_size: int) -> bool:
    """Whether so many of a batch needed these segments that the next batch will too."""
    return batch_size >= BATCHING.fewest_typical_draws and len(group) > BATCHING.typical_share * batch_size


def _simulate_together(draws: list[PreparedDraw], edges: np.ndarray, passes: int) -> Iterator[DrawOutcome]:
    """One batch. Those that `edges` do not resolve go in another, up to `passes` in all, and then one by one."""
    if len(draws) < BATCHING.fewest_draws:
        yield from map(_simulate_alone, draws)
        return
    definition = draws[0].definition
    p = np.array([draw.p for draw in draws])
    batch = integrate_many(definition, p, [draw.policy for draw in draws], BATCHING.rtol, edges)
    for member, reason in batch.reasons.items():
        yield FailedDraw(draws[member].row, reason)

    is_integrated = np.isfinite(batch.costs)
    is_rough = (unresolved(definition, batch.states, BATCHING.interpolation_tol, troughs=True) > 1).any(axis=1)
    # An event that comes and goes between two samples leaves them smooth.
    may_hide_event = is_integrated & batch.may_hide_event
    is_resolved = is_integrated & ~is_rough & ~may_hide_event
    yield from _accept(draws, batch, is_resolved)

    rest = np.flatnonzero(is_integrated & ~is_resolved)
    if passes > 1 and len(rest) >= BATCHING.fewest_draws and not may_hide_event.any():
        finer_edges = _finer_edges(definition, batch, rest)
        if finer_edges is not None:
            yield from _simulate_together([draws[member] for member in rest], finer_edges, passes - 1)
            return
    for member in rest.tolist():
        yield _simulate_alone(draws[member], batch.run(member))


def _accept(draws: list[PreparedDraw], batch: Batch, is_resolved: np.ndarray) -> Iterator[DrawOutcome]:
    """The resolved members as one group, but for those in which a compartment turns negative."""
    is_accepted = is_resolved.copy()
    goes_negative = (batch.states < 0).any(axis=(1, 2, 3))
    for member in np.flatnonzero(is_resolved & goes_negative).tolist():
        draw = draws[member]
        try:
            check_sign(draws[0].definition, draw.p, draw.policy, batch.run(member).states)
        except ModelError as error:
            is_accepted[member] = False
            yield FailedDraw(draw.row, str(error))

    accepted = np.flatnonzero(is_accepted)
    if len(accepted) == len(draws):
        yield _as_group(draws, batch)  # with no copy of the states
    elif len(accepted):
        subset = Batch(batch.edges, batch.states[accepted], batch.accrued[accepted], batch.costs[accepted])
        yield _as_group([draws[member] for member in accepted], subset)


def _finer_edges(definition: Definition, batch: Batch, members: np.ndarray) -> np.ndarray | None:
    """For another batch of these members. None if no segment can be cut, or if that batch would be far too large."""
    interpolation_tol = BATCHING.interpolation_tol / BATCHING.refining_margin
    edges = refined(definition, batch.edges, batch.states[members], interpolation_tol, troughs=True)
    samples_per_segment = len(members) * batch.states[0, 0].size
    most_edges = 2 * BATCHING.most_samples / samples_per_segment
    return edges if len(batch.edges) < len(edges) <= most_edges else None


def _simulate_alone(draw: PreparedDraw, run: Run | None = None) -> DrawOutcome:
    """`run` is what a batch has made of it, to be refined."""
    p = draw.p
    policy = draw.policy
    try:
        definition = draw.definition.dated_at(p)
        if draw.rules:
            policy, run = follow(definition, p, policy, draw.rules, BATCHING.rtol)
        run = resolve(definition, p, policy, BATCHING.rtol, BATCHING.interpolation_tol, run)
        check_sign(definition, p, policy, run.states)
        cost = run_cost(definition, p, run, policy)
    except (ModelError, ArithmeticError) as error:  # a rule may divide by a state that is 0 in this draw alone
        return FailedDraw(draw.row, str(error), refused=isinstance(error, UnknownState))
    batch = Batch(run.states.edges, run.states.values[None].copy(), run.accrued[None], np.array([cost]))
    return _as_group([draw._replace(policy=policy)], batch)


def _as_group(draws: Sequence[PreparedDraw], batch: Batch) -> DrawGroup:
    """What is kept of a batch, with its constraints measured."""
    p = np.array([draw.p for draw in draws])
    policies = [draw.policy for draw in draws]
    excess, scales = audit_many(draws[0].definition, p, batch, policies)
    rows = np.array([draw.row for draw in draws])
    return DrawGroup(rows, p, batch.edges, batch.states, policies, batch.costs, excess, scales)
