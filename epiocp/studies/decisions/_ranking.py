"""Incremental cost-effectiveness analysis: which options are dominated, and the price of each step between the rest.

The options are taken in order of spending. One that has no more effect than a cheaper one is strongly dominated. One
that lies above the line between two others, in the plane of effect and spending, is dominated by extension. The rest
are the efficient frontier, and each has an incremental cost-effectiveness ratio against the one before it:

    ICER = Δ spending / Δ effect
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

_NEAR_ZERO = 1e-2  # of the largest figure: one that is smaller still has the noise of a figure of this size
_ROUNDING = 1e-12  # keeps options that lie on one line from dominating each other


class _Option(NamedTuple):
    place: int  # among those that were given
    spending: float
    effect: float


class _Noise(NamedTuple):
    """How near two figures must be to count as equal."""

    relative: float
    in_spending: float
    in_effect: float

    def same_spending(self, a: _Option, b: _Option) -> bool:
        return math.isclose(a.spending, b.spending, rel_tol=self.relative, abs_tol=self.in_spending)

    def same_effect(self, a: _Option, b: _Option) -> bool:
        return math.isclose(a.effect, b.effect, rel_tol=self.relative, abs_tol=self.in_effect)


def rank(spending: Sequence[float], effects: Sequence[float], noise: float = 0.0) -> tuple[list[float], list[str]]:
    """The ICER and the dominance of each option. One with a NaN is left out, with "" for its dominance.

    An option within the relative `noise` of an earlier one on both counts is "equivalent": a ratio of
    their differences would be rounding over rounding.
    """
    options = []
    for place, (spent, effect) in enumerate(zip(spending, effects, strict=True)):
        if math.isfinite(spent) and math.isfinite(effect):
            options.append(_Option(place, spent, effect))
    near = _noise_among(options, noise)
    dominance = [""] * len(spending)

    distinct: list[_Option] = []
    for option in options:
        if any(near.same_spending(option, other) and near.same_effect(option, other) for other in distinct):
            dominance[option.place] = "equivalent"
        else:
            distinct.append(option)

    frontier: list[_Option] = []
    for option in sorted(distinct, key=lambda option: (option.spending, -option.effect)):
        if frontier and (option.effect <= frontier[-1].effect or near.same_effect(option, frontier[-1])):
            dominance[option.place] = "strong"
            continue
        while len(frontier) > 1 and _lies_above_line(frontier[-2], frontier[-1], option, noise):
            dominance[frontier.pop().place] = "extended"
        frontier.append(option)
        dominance[option.place] = "efficient"

    icers = [math.nan] * len(spending)
    for cheaper, dearer in pairwise(frontier):
        icers[dearer.place] = _icer(cheaper, dearer)
    return icers, dominance


def _noise_among(options: list[_Option], relative: float) -> _Noise:
    largest_spending = max((abs(option.spending) for option in options), default=0)
    largest_effect = max((abs(option.effect) for option in options), default=0)
    floor = _NEAR_ZERO * relative
    return _Noise(relative, in_spending=floor * largest_spending, in_effect=floor * largest_effect)


def _icer(cheaper: _Option, dearer: _Option) -> float:
    return (dearer.spending - cheaper.spending) / (dearer.effect - cheaper.effect)


def _lies_above_line(cheaper: _Option, middle: _Option, dearer: _Option, noise: float) -> bool:
    """Whether a mixture of the outer two would buy the effect of `middle` for less."""
    return _icer(cheaper, middle) > _icer(middle, dearer) * (1 + noise + _ROUNDING)
