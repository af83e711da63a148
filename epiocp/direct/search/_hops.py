"""Starts near the best policy so far, for a problem with many valleys.

Good valleys tend to lie beside each other, and to differ in when a control acts. So a descent from a disturbed copy of
the best policy is likelier to beat it than one from anywhere: the basin hopping of Wales and Doye (1997).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import uniform_filter1d

from ...collocation._mesh import Mesh
from ...modeling._structure import free_values
from ...simulation._piecewise import Piecewise
from .._settings import DESCENDING, SEARCHING
from ._descent import Sketch
from ._screen import Screen
from ._trials import Trial


def _sliced(controls: Piecewise) -> tuple[np.ndarray, np.ndarray]:
    """Even edges, and the controls between them."""
    slices = Mesh(np.linspace(controls.edges[0], controls.edges[-1], SEARCHING.slices + 1), 1)
    return slices.edges, controls(slices.middles)


def blurred(controls: Piecewise, random: np.random.Generator) -> Piecewise:
    """The moving average over a random span."""
    edges, values = _sliced(controls)
    span = random.integers(SEARCHING.hop, 4 * SEARCHING.hop)
    return Piecewise(edges, uniform_filter1d(values, span, axis=0)[:, None])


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


def _orders(periods: int, count: int, random: np.random.Generator) -> np.ndarray:
    """So many of each kind: with two periods exchanged, with one copied to another, and with one moved to another."""
    source, target = random.integers(periods, size=(2, count, 1))
    places = np.arange(periods)
    copied = np.where(places == target, source, places)
    exchanged = np.where(places == source, target, copied)
    between = (places - source) * (places - target) <= 0
    moved = np.where(between & (places != target), places + np.sign(target - source), copied)
    return np.vstack([exchanged, copied, moved])


def rearranged(screen: Screen, sketch: Sketch) -> Iterator[Trial]:
    """The best few, at the sketch's shadow prices. Each has the periods of one control, or of all, in another order."""
    definition = sketch.trial.definition
    if not definition.held.any():
        return
    p, controls = sketch.trial.policy
    hold = max(control.hold or 0 for control in definition.declared_controls.values())
    span = definition.horizon[1] - definition.start_time
    starts = np.arange(0, span - definition.schedule.slack, hold)
    shares = np.append(starts / span, 1)
    middles = definition.start_time + span * Mesh(shares, 1).middles
    values = controls(middles.clip(max=p[-1]))

    random = np.random.default_rng(0)
    orders = _orders(len(values), 4 * SEARCHING.rearrangements, random)
    chosen = random.integers(values.shape[1] + 1, size=(len(orders), 1, 1))
    plans = np.where((chosen == np.arange(values.shape[1])) | (chosen == values.shape[1]), values[orders], values)
    steps = np.round((plans - values) / (DESCENDING.same_course * np.ptp(values, axis=0) + np.finfo(float).tiny))
    distinct = np.unique(steps, axis=0, return_index=True)[1]
    plans = plans[random.permutation(distinct[steps[distinct].any(axis=(1, 2))])[: SEARCHING.rearrangements]]
    if not len(plans):
        return

    free = np.tile(p[free_values(definition)], (*plans.shape[:2], 1))
    others = screen.of(np.dstack([plans, free]), shares)
    costs = others.charged(sketch.iterate.multipliers.prices)
    best = np.argsort(costs)[: SEARCHING.rearranged_starts]
    yield from map(others.trial, best[np.isfinite(costs[best])])
