"""Incremental cost-effectiveness: which options are dominated, and the price of each step between the rest."""

from __future__ import annotations

import math
from collections.abc import Sequence


def rank(spending: Sequence[float], effects: Sequence[float], noise: float = 0.0) -> tuple[list[float], list[str]]:
    """The ICER and the dominance of each option. One with a NaN is left out, with "" for its dominance.

    An option within the relative `noise` of an earlier one on both counts is "equivalent": a ratio of
    their differences would be rounding over rounding.
    """
    ratios = [math.nan] * len(spending)
    dominance = [""] * len(spending)
    options = [k for k, pair in enumerate(zip(spending, effects, strict=True)) if all(map(math.isfinite, pair))]
    floors = [1e-2 * noise * max((abs(column[k]) for k in options), default=0) for column in (spending, effects)]

    def close(a: int, b: int, which: int) -> bool:
        column = (spending, effects)[which]
        return math.isclose(column[a], column[b], rel_tol=noise, abs_tol=floors[which])

    def ratio(cheaper: int, dearer: int) -> float:
        return (spending[dearer] - spending[cheaper]) / (effects[dearer] - effects[cheaper])

    distinct: list[int] = []
    for k in options:
        if any(close(k, other, 0) and close(k, other, 1) for other in distinct):
            dominance[k] = "equivalent"
        else:
            distinct.append(k)
    frontier: list[int] = []
    for k in sorted(distinct, key=lambda k: (spending[k], -effects[k])):
        if frontier and (effects[k] <= effects[frontier[-1]] or close(k, frontier[-1], 1)):
            dominance[k] = "strong"
            continue
        while len(frontier) > 1 and ratio(*frontier[-2:]) > ratio(frontier[-1], k) * (1 + noise + 1e-12):
            dominance[frontier.pop()] = "extended"
        frontier.append(k)
    for place, k in enumerate(frontier):
        dominance[k] = "efficient"
        ratios[k] = ratio(frontier[place - 1], k) if place else math.nan
    return ratios, dominance
