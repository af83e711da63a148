"""Where an integration gave up, and what that point shows. The model is blamed only on evidence."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._errors import EquationError
from ..._message import Message, Time
from ...modeling._definition import Definition
from ...modeling._functions import symbol_values
from .._faults import MOST_VALUES_SHOWN, labelled, undefined
from .._piecewise import Piecewise

HUGE = 1e250  # a larger state has exploded
_EXPLOSIVE_PACE = 1e6  # e-folds in one segment: no solution could keep that up
_EXPLOSIVE_GROWTH = 1e3  # times the largest state as the segment began


class SegmentPoint(NamedTuple):
    """`tau` is the share of the segment, and `x` holds the states and then the cost so far."""

    tau: float
    x: np.ndarray


class Stall(NamedTuple):
    """The last point at which the rates were finite."""

    tau: float
    x: np.ndarray
    rates: np.ndarray  # per segment
    undefined: SegmentPoint | None  # a point nearby at which they were not

    @property
    def fastest(self) -> int:
        """The entry of `x` that changes fastest, for its size."""
        return int(np.nan_to_num(np.abs(self.rates / self.x)).argmax())


def explain_stall(
    stall: Stall | None,
    definition: Definition,
    p: np.ndarray,
    inputs: Piecewise,
    first: np.ndarray,
    start: float,
    end: float,
) -> EquationError:
    """Why the segment from `start` to `end` could not be crossed from the vector `first`."""
    if stall is None:
        opening = "The equations were not integrated between t = "
        return EquationError(Message(opening, Time(start), " and ", Time(end), "."))
    when = Time(start + stall.tau * (end - start))

    exploding = _exploding_state(stall, first)
    if exploding is not None:
        advice = ", so the equations cannot be followed beyond that. Check the signs in its equation."
        return EquationError(Message(f"`{definition.states[exploding]}` grows without bound near t = ", when, advice))

    if stall.undefined is not None:
        t = np.array(start + stall.undefined.tau * (end - start))
        u = inputs(t, inside=np.array((start + end) / 2))
        reason = undefined(labelled(definition), symbol_values(definition, p, t, stall.undefined.x[:-1], u))
        if reason:
            return EquationError(reason)

    fastest = list(labelled(definition))[stall.fastest]
    shown = zip(definition.states[:MOST_VALUES_SHOWN], stall.x, strict=False)
    state = ", ".join(f"{name} = {value:.4g}" for name, value in shown)
    advice = (
        f", where {state}: the steps shrink to nothing. {fastest} changes fastest there. "
        "Look for a term that divides by nearly zero or flips back and forth."
    )
    return EquationError(Message("The equations cannot be integrated beyond t = ", when, advice))


def _exploding_state(stall: Stall, first: np.ndarray) -> int | None:
    """The largest state that is huge, or has outgrown all the first ones and grows at an explosive pace."""
    size = np.abs(stall.x[:-1])
    pace = stall.rates[:-1] / stall.x[:-1]
    has_grown = size > _EXPLOSIVE_GROWTH * np.abs(first[:-1]).max()
    exploding = (size > HUGE) | (has_grown & (pace > _EXPLOSIVE_PACE))
    if not exploding.any():
        return None
    return int(np.where(exploding, size, 0.0).argmax())
