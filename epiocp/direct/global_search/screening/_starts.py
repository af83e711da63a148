"""The policies of a screen from which descents start."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...._errors import EquationError
from ....modeling._structure import free_slots, structure
from ....search._valleys import distinct, local_minima, parted_by_ridges
from ..._settings import DESCENDING
from .._settings import SCREENING
from ._candidates import ROUGH_TOL, Candidate
from ._designs import constant_levels
from ._feedback import feedback_start
from ._redundancy import state_path_constraints
from ._screen import Screen

# Two courses are compared on a thinned grid, since the work grows with the square of the policies.
_COMPARED_SEGMENTS = 12  # about the most
_COMPARED_STATES = 24  # likewise
_COMPARED_SAMPLES = slice(3, None, 3)  # of each segment
_FREE_VALUE_RANGES = 4  # so many whole ranges of a free value count as much as the whole size of a state
_TINY = 1e-300  # keeps 0 / 0 at 0

_HUMP = 3 * ROUGH_TOL  # of the cost: a rise above a chord that is more than the error of a rough simulation


def first_starts(screen: Screen) -> list[Candidate]:
    """The best policy, and the best of each other valley that the screen shows, in the order in which to try them."""
    rows = screen.fault_free
    cheapest = int(rows[screen.costs[rows].argmin()])
    starts = [screen.candidate(row) for row in _valley_floors(screen, rows)]
    starts = _with_starts_for_caps(starts, screen, cheapest)
    if screen.worst_breaches[rows[0]] > ROUGH_TOL:
        # The policy that comes nearest to the constraints may do so by chance, and at any price.
        starts.insert(1, screen.candidate(cheapest))
    starts += [screen.candidate(row) for row in _beside_a_threshold(screen)]

    is_small = len(structure(screen.job.definition).needed) <= SCREENING.small_model
    most = SCREENING.most_starts if is_small else SCREENING.most_starts // 2
    return list(dict.fromkeys(starts))[:most]


def further_starts(screen: Screen) -> Iterator[Candidate]:
    """Without end, from batches of policies with a level of their own in each period: one in every few, by rank.

    Those that tie with the screen's best lie on a plateau with it, as below a threshold. A descent from one would go
    nowhere, and its end would pass for a confirmation.
    """
    best = screen.best
    for skip in itertools.count(step=SCREENING.further_batch):
        try:
            batch = screen.further(SCREENING.further_batch, skip)
            tied = np.abs(batch.costs[batch.order] - best.cost) <= ROUGH_TOL * best.cost_size
            rows = batch.order if tied.all() else batch.order[~tied]
            for row in rows[:: SCREENING.further_stride]:
                yield batch.candidate(row)
        except EquationError:
            return


def _distances(screen: Screen, rows: np.ndarray) -> np.ndarray:
    """Between each two of these policies: how far their courses, or their free values, are apart."""
    definition = screen.job.definition
    batch = screen.runs.batch
    needed = structure(definition).needed
    segment_stride = 1 + len(batch.edges) // _COMPARED_SEGMENTS
    state_stride = 1 + len(needed) // _COMPARED_STATES

    courses = batch.states[rows][..., needed][:, ::segment_stride, _COMPARED_SAMPLES]
    courses = courses.reshape(len(rows), -1, len(needed))[..., ::state_stride]  # (policies, instants, states)
    courses = courses / (np.abs(courses).max(axis=(0, 1)) + _TINY)
    by_course = np.abs(courses[:, None] - courses).mean(axis=2).max(axis=2)

    values = screen.runs.p[rows][:, free_slots(definition)]
    values = values / (np.ptp(values, axis=0) + _TINY)
    by_values = np.abs(values[:, None] - values).max(axis=2, initial=0) / _FREE_VALUE_RANGES
    return np.asarray(np.maximum(by_course, by_values))


def _are_worse(screen: Screen, designs: np.ndarray, rivals: np.ndarray) -> np.ndarray:
    """For each of `designs`: whether it is clearly worse than its rival, which is a row of the screen."""
    tried = screen.of_designs(designs)
    rival_violations = np.maximum(screen.worst_breaches[rivals], ROUGH_TOL)
    rival_is_feasible = rival_violations <= ROUGH_TOL
    as_cheap = tried.costs <= screen.costs[rivals] + ROUGH_TOL * screen.cost_sizes[rivals]
    less_feasible = tried.worst_breaches > rival_violations + ROUGH_TOL
    return np.asarray((rival_is_feasible & ~as_cheap) | less_feasible)


def _valley_floors(screen: Screen, rows: np.ndarray) -> np.ndarray:
    """Of these ranked `rows`, the best of each valley that is not far above the lowest."""
    distances = _distances(screen, rows)
    kept = distinct(len(rows), distances.__getitem__, DESCENDING.same_trajectory)
    among_kept = distances[np.ix_(kept, kept)]
    minima = rows[kept][local_minima(len(kept), among_kept.__getitem__, nearest=SCREENING.neighbours)]

    best = rows[0]
    is_low = screen.costs[minima] - screen.costs[best] <= SCREENING.most_excess_cost * screen.cost_sizes[best]
    tested = minima[is_low][: SCREENING.most_ridge_tests]

    def are_worse(designs: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        return _are_worse(screen, designs, tested[ranks])

    return np.asarray(tested[parted_by_ridges(screen.designs[tested], are_worse)])


def _with_starts_for_caps(starts: list[Candidate], screen: Screen, cheapest: int) -> list[Candidate]:
    """If any policy breaks a cap on the states, add a start that runs along it, and the one that stays furthest away.

    Mitigating and suppressing can both be optimal there, and constant policies do the first badly.
    """
    form = structure(screen.job.definition)
    on_states = state_path_constraints(form)
    caps = on_states[~form.equality[on_states]]
    rows = screen.fault_free
    breaches = screen.breaches[rows][:, caps]
    loads = breaches.max(axis=1, initial=-np.inf)
    if not (loads > ROUGH_TOL).any():
        return starts

    # Of the policies that stay about as far from the caps as any, take the best and the most expensive.
    low_load = loads.min() + DESCENDING.same_trajectory
    safest = int(rows[np.argmax(loads <= low_load)])
    strongest = int(rows[np.lexsort((-screen.costs[rows], np.maximum(loads, low_load)))[0]])
    broken_caps = caps[(breaches > ROUGH_TOL).any(axis=0)]

    starts = list(starts)
    with suppress(EquationError):
        along_caps = feedback_start(screen, broken_caps, weak=cheapest, strong=strongest)
        if along_caps is None:
            starts.insert(1, screen.candidate(cheapest))
        elif along_caps.cost < screen.best.cost:
            starts.insert(0, along_caps)
        else:
            starts.insert(1, along_caps)
    starts.insert(2, screen.candidate(safest))
    return starts


def _beside_a_threshold(screen: Screen) -> list[int]:
    """A stronger constant policy and a weaker, if the cost is concave in the level somewhere below the best one.

    That is the mark of a threshold. Mitigating lies on one side of it and suppressing on the other.
    """
    all_levels = constant_levels(screen.scales)
    is_constant = screen.order < len(all_levels)
    is_feasible = screen.worst_breaches[screen.order] <= ROUGH_TOL
    rows = np.sort(screen.order[is_constant & is_feasible])
    if len(rows) <= 2:
        return []

    levels = all_levels[rows]
    costs = screen.costs[rows]
    best = int(costs.argmin())
    for weaker in reversed(range(best - 1)):
        ends = [weaker, best]
        between = slice(weaker + 1, best)
        chord = np.interp(levels[between], levels[ends], costs[ends])
        if (costs[between] - chord).max() > _HUMP * screen.cost_sizes[rows[best]]:
            next_stronger = rows[best + 1 : best + 2].tolist()  # there may be none
            return [*next_stronger, int(rows[weaker])]
    return []
