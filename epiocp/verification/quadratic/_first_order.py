"""A bound on the quadratic model's gain that needs no Hessian. By weak duality, if the model is convex,

    G ≤ Σ |gᵢ + (Aᵀμ)ᵢ| × (how far δᵢ may go downhill) + Σ μ × (the slack of its limit),  for any μ ≥ 0.

It serves where the model is too large to solve.
"""

from __future__ import annotations

import numpy as np

from ...sensitivity._lagrangian import Lagrangian
from ._step import ModelStep, beside_switches, losses_by_interval
from ._terms import ModelTerms

# Of its term in the bound, what a switch really loses: its slope falls evenly to 0, half a piece away on average.
_SWITCH_LOSS = 1 / 4


def first_order_bound(terms: ModelTerms, lagrangian: Lagrangian, radius: float) -> ModelStep:
    """A step of 0, whose `gain_uncertainty` is the bound with the multipliers of `lagrangian`."""
    slopes = terms.slopes(lagrangian.multipliers)
    distances = terms.distances_downhill(slopes, radius)
    # To move a switch beyond the next edge is to change whole pieces, and those count already.
    switches = terms.changes.switches
    _, widths = beside_switches(terms)
    distances[switches] = np.minimum(distances[switches], widths.max(axis=1))

    by_change = np.abs(slopes) * distances
    by_limit = lagrangian.limit_multipliers * terms.slacks
    return ModelStep(
        change=np.zeros(len(lagrangian.z)),
        length=0.0,
        lagrangian=lagrangian,
        slopes=lagrangian.slopes,
        gain=0.0,
        gain_uncertainty=float(by_change.sum() + by_limit.sum()),
        gain_by_log_radius=0.0,
        budget_gain=0.0,
        losses=losses_by_interval(terms, by_change, by_limit, by_switch=_SWITCH_LOSS * by_change[switches]),
    )
