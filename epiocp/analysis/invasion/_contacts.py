"""Who catches what, where equations say only that a carrier meets somebody.

In I12' = b1 I1 I2 + b2 I2 I1, the term that I2 loses is a new infection with strain 1. The term that I1 loses is a
carrier who moves on. So each gain is matched with the losses that are equal to it whatever the parameters.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from ._terms import Term

SAME_VALUE = 1e-10  # slopes that differ by a smaller share are equal but for rounding
_MOST_TERMS = 8  # of one kind in a contact: all their subsets are compared


class Slope(NamedTuple):
    """That of one term, by the carrier in a contact."""

    term: Term
    values: np.ndarray  # at the model's parameters and controls, and then at random ones

    @property
    def value(self) -> float:
        return float(self.values[0])


class Contact(NamedTuple):
    """The loose terms that are in proportion to one carrier, and depend in the same way on the other states."""

    carrier: int
    gains: list[Slope]  # of any carriers
    carrier_losses: list[Slope]
    other_losses: list[Slope]  # of non-carriers


def new_infections_in(contact: Contact) -> dict[int, float] | None:
    """By compartment, the slope of what it gains from non-carriers. None if that cannot be told."""
    gains = contact.gains
    losses = contact.carrier_losses + contact.other_losses
    if sum(gain.value for gain in gains) > -(1 + SAME_VALUE) * sum(loss.value for loss in losses):
        return None  # some come from nowhere
    if not contact.other_losses:
        return {}
    # Nobody moves from the carrier's compartment into that same one.
    if not contact.carrier_losses or all(gain.term.state == contact.carrier for gain in gains):
        return _by_state(gains)
    if max(len(gains), len(contact.carrier_losses), len(contact.other_losses)) > _MOST_TERMS:
        return None

    readings = _readings(contact)
    if readings and all(_agree(reading, readings[0]) for reading in readings):
        return readings[0]
    return None


def _readings(contact: Contact) -> list[dict[int, float]]:
    """The new infections under each way in which the losses can account for the gains.

    Some losses may go elsewhere, as deaths by crowding do.
    """
    gains = contact.gains
    from_carriers = -_subset_sums(contact.carrier_losses)
    from_others = -_subset_sums(contact.other_losses)
    total = np.sum([gain.values for gain in gains], axis=0)
    tolerance = SAME_VALUE * np.sum([np.abs(gain.values) for gain in gains], axis=0)

    def is_among(values: np.ndarray, sums: np.ndarray) -> bool:
        return bool((np.abs(sums - values) <= tolerance).all(axis=1).any())

    # One compartment may have them all in one term, as in 2 b I1 I2.
    targets = {gain.term.state for gain in gains}
    if len(targets) == 1:
        (target,) = targets
        return [{target: float(new[0])} for new in from_others if is_among(total - new, from_carriers)]

    readings = []
    into_carrier = np.array([gain.term.state == contact.carrier for gain in gains])
    for is_new, new in zip(_subsets(len(gains)), _subset_sums(gains), strict=True):
        if is_new[into_carrier].all() and is_among(new, from_others) and is_among(total - new, from_carriers):
            readings.append(_by_state(list(itertools.compress(gains, is_new))))
    return readings


def _subsets(count: int) -> np.ndarray:
    """A mask in each row."""
    return np.array(list(itertools.product([False, True], repeat=count)))


def _subset_sums(slopes: list[Slope]) -> np.ndarray:
    """With the axes (subset, set of parameters)."""
    return _subsets(len(slopes)) @ np.array([slope.values for slope in slopes])


def _by_state(slopes: list[Slope]) -> dict[int, float]:
    totals: dict[int, float] = {}
    for slope in slopes:
        totals[slope.term.state] = totals.get(slope.term.state, 0.0) + slope.value
    return totals


def _agree(reading: dict[int, float], other: dict[int, float]) -> bool:
    states = reading.keys() | other.keys()
    return all(np.isclose(reading.get(k, 0), other.get(k, 0), rtol=SAME_VALUE, atol=0) for k in states)
