"""Breaks that no user lists, and that must be found: kinks in time, and the times to which delays carry a break."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from .expressions._evaluate import evaluate
from .expressions._expression import KINKS, Expr
from .expressions._graph import fold

_FIRST_GRID = 4097  # points over the horizon, between which a change of sign is looked for
_BRACKET_GRID = 65  # points within a bracket, so that each round narrows it 64 times
_ROUNDS = 7  # which take a bracket to 2^-54 of the horizon

_MOST_SMOOTHER_BREAKS = 16  # that one more shift by the lags may add, beyond those that are jumps
_MOST_CANDIDATES = _MOST_SMOOTHER_BREAKS**2  # with more pairs of a time and a lag, the sums are not even formed

# What a node depends on. A later one includes the earlier.
_CONSTANT, _TIME_ALONE, _ANYTHING = range(3)


def kink_times(roots: Sequence[Expr], known: Mapping[str, float], start: float, end: float) -> list[float]:
    """Where a minimum, maximum or absolute value of time and `known` parameters changes branch."""
    times: list[float] = []
    for switching_function in _switching_functions(roots, known):
        times.extend(_sign_changes(switching_function, known, start, end))
    return times


def _switching_functions(roots: Sequence[Expr], known: Mapping[str, float]) -> list[Expr]:
    """For each kink that depends on time alone, the expression whose sign chooses its branch."""
    functions: list[Expr] = []

    def dependence(node: Expr, of_operands: list[int]) -> int:
        if node.op == "symbol":
            if node.data.name in known:
                return _CONSTANT
            return _TIME_ALONE if node.data.kind == "time" else _ANYTHING
        widest = max(of_operands, default=_CONSTANT)
        if node.op in KINKS and widest == _TIME_ALONE:
            functions.append(node.args[0] if node.op == "absolute" else node.args[0] - node.args[1])
        return widest

    fold(roots, dependence)
    return functions


def _sign_changes(function: Expr, known: Mapping[str, float], start: float, end: float) -> np.ndarray:
    """The first time after each change of sign. All are bracketed on one grid, and narrowed together."""

    def is_positive(t: np.ndarray) -> np.ndarray:
        return evaluate([function], {**known, "t": t})[0] > 0

    grid = np.linspace(start, end, _FIRST_GRID)
    positive = is_positive(grid)
    cells = np.flatnonzero(positive[1:] != positive[:-1])
    positive_before = positive[cells]
    low = grid[cells]
    high = grid[cells + 1]
    brackets = np.arange(len(cells))
    for _ in range(_ROUNDS):
        points = np.linspace(low, high, _BRACKET_GRID)  # (point, bracket)
        changed = is_positive(points) != positive_before
        first_changed = np.maximum(changed.argmax(axis=0), 1)
        low = points[first_changed - 1, brackets]
        high = points[first_changed, brackets]
    return high


def propagated_breaks(breaks: np.ndarray, lags: np.ndarray, start: float, end: float, slack: float) -> np.ndarray:
    """The times to which lags carry the start and the breaks forwards, and the end and the breaks backwards.

    One lag after the start or a break, the equations jump. One lag before the end, the costates' equations do, and
    so perhaps the optimal control. Those times are always returned. The others are smoother, and are left to
    refinement where there are many.
    """

    def shifted(times: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        sums = np.unique(np.add.outer(times, shifts))
        inside = (sums > start + slack) & (sums < end - slack)
        distinct = np.diff(sums, prepend=-np.inf) > slack
        return sums[inside & distinct]

    def count_with_breaks(times: np.ndarray) -> int:
        gaps = np.diff(np.sort(np.append(breaks, times)))
        return int((gaps > slack).sum())

    forwards = lags
    backwards = -lags
    after_breaks = shifted(np.append(breaks, start), forwards)
    before_end = shifted(np.array([end]), backwards)
    kept = np.concatenate([after_breaks, before_end])

    smoother = ((breaks, backwards), (before_end, backwards), (after_breaks, forwards), (before_end, forwards))
    for times, shifts in smoother:
        if len(times) * len(lags) > _MOST_CANDIDATES:
            continue
        extended = np.concatenate([kept, shifted(times, shifts)])
        if count_with_breaks(extended) - count_with_breaks(kept) <= _MOST_SMOOTHER_BREAKS:
            kept = extended
    return kept
