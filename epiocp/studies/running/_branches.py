"""After a chain has failed its checks: each branch of local optima is carried on for as long as it is the better.

A branch is tried across each step at which the results may change branch, in both directions, and outwards from each
point at which a warm start has beaten the cold one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ...modeling._definition import Definition
from ._route import Chain
from ._solver import PointSolver, Result, as_improved, is_optimal, origin_of
from ._state import PointSolved, StudyState
from ._steps import abrupt_steps, step_sizes

# From a point to its neighbour on the route.
Step = tuple[int, int]


def extend_branches(
    solver: PointSolver, state: StudyState, definitions: dict[int, Definition], chains: list[Chain]
) -> Iterator[PointSolved]:
    """Yield each result that this improves, and record it in `state`."""
    neighbours = _neighbours(chains)
    for source, target in _steps_to_try(state, chains, neighbours):
        branch = state.results[source]
        while is_optimal(branch):
            branch = solver.solve_warm(definitions[target], branch)
            if not solver.beats(branch, state.results[target]):
                break
            event = PointSolved(target, as_improved(branch))
            state.record(event)
            yield event

            onward = [point for point in neighbours[target] if point != source]
            if not onward:
                break
            source = target
            target = onward[0]


def _neighbours(chains: list[Chain]) -> dict[int, list[int]]:
    """By point, the one or two that are next to it on the route."""
    neighbours = defaultdict(list)
    for chain in chains:
        for before, after in pairwise(chain.points):
            neighbours[before].append(after)
            neighbours[after].append(before)
    return neighbours


def _steps_to_try(state: StudyState, chains: list[Chain], neighbours: dict[int, list[int]]) -> list[Step]:
    steps = []
    for chain in chains:
        if state.has_failed(chain):
            suspect = _suspect_steps(chain, state.results)
            steps += suspect
            steps += [(after, before) for before, after in suspect]

    improved = {point for point in neighbours if origin_of(state.results[point]) == "improved"}
    for point in sorted(improved):
        steps += [(point, neighbour) for neighbour in neighbours[point] if neighbour not in improved]
    return list(dict.fromkeys(steps))


def _suspect_steps(chain: Chain, results: dict[int, Result]) -> list[Step]:
    """The abrupt steps and the largest one; then those that lack an optimum at one end or both."""
    measured = []
    sizes = []
    unmeasured = []
    for before, after in pairwise(chain.points):
        first = results[before]
        second = results[after]
        if is_optimal(first) and is_optimal(second):
            measured.append((before, after))
            sizes.append(step_sizes([first, second])[0])
        else:
            unmeasured.append((before, after))
    if not measured:
        return unmeasured
    suspect = {*abrupt_steps(np.array(sizes)), int(np.argmax(sizes))}
    return [measured[index] for index in sorted(suspect)] + unmeasured
