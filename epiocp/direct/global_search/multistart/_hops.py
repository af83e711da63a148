"""Starts near the best policy so far, for a problem with many valleys.

Good valleys tend to lie beside each other, and to differ in when a control acts. So a descent from a disturbed copy of
the best policy is likelier to beat it than one from anywhere: the basin hopping of Wales and Doye (1997).

A held policy has few enough neighbours to simulate many at once, and to descend only from the best.
"""

from __future__ import annotations

import numpy as np
import scipy

from ...._errors import EquationError
from ....collocation._mesh import Mesh
from ....modeling._structure import free_values
from ....simulation._piecewise import Piecewise
from ..._settings import DESCENDING
from .._settings import SEARCHING
from ..descent._descent import Sketch
from ..screening._candidates import ROUGH
from ..screening._screen import Screen


def _sliced(controls: Piecewise) -> tuple[np.ndarray, np.ndarray]:
    """Even edges, and the controls between them."""
    slices = Mesh(np.linspace(controls.edges[0], controls.edges[-1], SEARCHING.slices + 1), 1)
    return slices.edges, controls(slices.middles)


def blurred(controls: Piecewise, random: np.random.Generator) -> Piecewise:
    """The moving average over a random span."""
    edges, values = _sliced(controls)
    span = random.integers(SEARCHING.hop, 4 * SEARCHING.hop)
    return Piecewise(edges, scipy.ndimage.uniform_filter1d(values, span, axis=0)[:, None])


def swapped(controls: Piecewise, random: np.random.Generator) -> Piecewise:
    """With two neighbouring stretches exchanged, where they differ. That spends the same budget."""
    edges, values = _sliced(controls)
    span = SEARCHING.hop * random.integers(1, 3)
    firsts = np.arange(0, len(values) - 2 * span + 1, SEARCHING.hop)
    ranges = np.ptp(values, axis=0) + np.finfo(float).tiny
    differences = np.abs(values[span:] - values[:-span]) / ranges
    weights = np.array([differences[first : first + span].sum() for first in firsts]) + np.finfo(float).tiny
    first = random.choice(firsts, p=weights / weights.sum())
    both = slice(first, first + 2 * span)
    values[both] = np.roll(values[both], span, axis=0)
    return Piecewise(edges, values[:, None])


def _orders(periods: int, pairs: int, random: np.random.Generator) -> np.ndarray:
    """Rows of periods: all of them earlier or later; and then with two exchanged, one copied, or one moved."""
    places = np.arange(periods)
    shifts = np.outer(2 ** np.arange(periods.bit_length()), [1, -1]).reshape(-1, 1)
    shifted = (places + shifts).clip(0, periods - 1)
    source, target = random.integers(periods, size=(2, pairs, 1))
    copied = np.where(places == target, source, places)
    exchanged = np.where(places == source, target, copied)
    between = (places - source) * (places - target) <= 0
    moved = np.where(between & (places != target), places + np.sign(target - source), copied)
    return np.vstack([shifted, random.permutation(np.vstack([exchanged, copied, moved]))])


def _rearrangements(values: np.ndarray, max_changes: np.ndarray, count: int) -> np.ndarray:
    """(plans, periods, controls): distinct ones, each with one control's `values` in another order, or those of all."""
    random = np.random.default_rng(0)
    periods, controls = values.shape
    orders = _orders(periods, 4 * count, random)
    changing = np.eye(controls, dtype=bool)[random.integers(controls, size=len(orders))]
    changing |= random.random((len(orders), 1)) < 1 / 2
    plans = np.where(changing[:, None], values[orders], values)
    plans = plans[(np.abs(np.diff(plans, axis=1)) <= (1 + ROUGH) * max_changes).all(axis=(1, 2))]
    steps = np.round((plans - values) / (DESCENDING.same_course * np.ptp(values, axis=0) + np.finfo(float).tiny))
    distinct = np.sort(np.unique(steps, axis=0, return_index=True)[1])
    return np.asarray(plans[distinct[steps[distinct].any(axis=(1, 2))]][:count])


def rearranged(screen: Screen, sketch: Sketch) -> Screen | None:
    """Copies of a held policy with its periods in other orders. None if there are none that can be simulated."""
    definition = sketch.trial.definition
    if not definition.held.any():
        return None
    p, controls = sketch.trial.policy
    hold = max(control.hold or 0 for control in definition.model.controls.values())
    span = definition.horizon[1] - definition.start_time
    shares = np.append(np.arange(0, span - definition.schedule.slack, hold) / span, 1)
    middles = definition.start_time + span * Mesh(shares, 1).middles
    values = controls(middles.clip(max=p[-1]))
    affordable = int(SEARCHING.effort / (len(values) * (len(definition.states) + len(definition.inputs))))
    max_changes = np.where(definition.held, definition.max_changes, np.inf)
    plans = _rearrangements(values, max_changes, min(SEARCHING.rearrangements, affordable))
    free = np.tile(p[free_values(definition)], (*plans.shape[:2], 1))
    try:
        return screen.of(np.dstack([plans, free]), shares) if len(plans) else None
    except EquationError:
        return None
