"""The neighbours of a held policy: copies with its periods shifted, exchanged, copied or moved.

There are few enough of them to simulate many at once, and to descend only from the best.
"""

from __future__ import annotations

import numpy as np

from ...._errors import EquationError
from ....collocation._mesh import Mesh
from ....modeling._structure import free_values
from ..._settings import DESCENDING
from .._settings import SEARCHING
from ..screening._candidates import ROUGH_TOL, Candidate
from ..screening._screen import Screen

_OVERSAMPLING = 4  # pairs of periods drawn for each plan that is wanted: many give repeats, or break a `max_change`
_CHANCE_OF_ALL = 1 / 2  # that a plan rearranges all the controls, and not just one


def _shifted_orders(periods: int) -> np.ndarray:
    """(orders, periods): everything earlier and later by 1, 2, 4, ... periods. The period at the end is repeated."""
    distances = 2 ** np.arange(periods.bit_length())
    shifts = np.outer(distances, [1, -1]).reshape(-1, 1)
    return np.asarray((np.arange(periods) + shifts).clip(0, periods - 1))


def _random_orders(periods: int, pairs: int, random: np.random.Generator) -> np.ndarray:
    """(orders, periods): for random pairs of periods, the two exchanged, and the one copied or moved to the other."""
    places = np.arange(periods)
    source, target = random.integers(periods, size=(2, pairs, 1))
    copied = np.where(places == target, source, places)
    exchanged = np.where(places == source, target, copied)
    is_between = (places - source) * (places - target) <= 0
    closing_the_gap = places + np.sign(target - source)
    moved = np.where(is_between & (places != target), closing_the_gap, copied)
    return random.permutation(np.vstack([exchanged, copied, moved]))


def _distinct_plans(plans: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Those that differ visibly from `values`, and from each plan before them."""
    resolution = DESCENDING.same_trajectory * np.ptp(values, axis=0) + np.finfo(float).tiny
    changes = np.round((plans - values) / resolution)
    _, firsts = np.unique(changes, axis=0, return_index=True)
    firsts = np.sort(firsts)
    is_changed = changes[firsts].any(axis=(1, 2))
    return np.asarray(plans[firsts[is_changed]])


def rearrangements(values: np.ndarray, max_changes: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` distinct plans, (plans, periods, controls), with one control's `values` reordered, or all."""
    random = np.random.default_rng(0)
    periods, controls = values.shape
    orders = np.vstack([_shifted_orders(periods), _random_orders(periods, _OVERSAMPLING * count, random)])

    is_reordered = np.eye(controls, dtype=bool)[random.integers(controls, size=len(orders))]  # (orders, controls)
    is_reordered |= random.random((len(orders), 1)) < _CHANCE_OF_ALL
    plans = np.where(is_reordered[:, None], values[orders], values)

    is_gradual = np.abs(np.diff(plans, axis=1)) <= (1 + ROUGH_TOL) * max_changes
    return _distinct_plans(plans[is_gradual.all(axis=(1, 2))], values)[:count]


def screen_rearrangements(screen: Screen, original: Candidate) -> Screen | None:
    """Of the periods of the longest `hold`. None if no control is held, or no rearrangement can be simulated."""
    definition = original.definition
    if not definition.held.any():
        return None
    p, controls = original.policy
    hold = max(control.hold or 0 for control in definition.model.controls.values())
    _, latest = definition.horizon
    span = latest - definition.start_time
    knots = np.append(np.arange(0, span - definition.schedule.slack, hold) / span, 1)
    middles = definition.start_time + span * Mesh(knots, degree=1).middles
    values = controls(middles.clip(max=p[-1]))

    effort_of_one = len(values) * (len(definition.states) + len(definition.inputs))
    count = min(SEARCHING.rearrangements, int(SEARCHING.most_effort / effort_of_one))
    max_changes = np.where(definition.held, definition.max_changes, np.inf)
    plans = rearrangements(values, max_changes, count)
    if not len(plans):
        return None

    free = np.tile(p[free_values(definition)], (len(plans), len(values), 1))
    try:
        return screen.of_designs(np.dstack([plans, free]), knots)
    except EquationError:
        return None
