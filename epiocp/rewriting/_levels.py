"""The refusal of constraints that leave an unknown only isolated values, as u (1 - u) == 0 does.

Each such level is a local optimum, so any answer would pass the verdict. For each unknown in which a constraint is not
linear, the other symbols are given random values, and the constraint's violation is searched along a grid for isolated
zeros. They are levels if a second draw gives the same ones, which it does not for the two roots of u**2 == S.
"""

from __future__ import annotations

import numpy as np

from .._errors import ModelError
from ..modeling._definition import Definition
from ..modeling.expressions._advice import LEVELS
from ..modeling.expressions._algebra import is_linear
from ..modeling.expressions._evaluate import evaluate
from ..modeling.expressions._expression import Constraint
from ..modeling.expressions._graph import symbols

_GRID = 2049  # points between an unknown's bounds
# Without a bound, the grid is even near 0, and logarithmic from about 0.01 to 6,000 on each side.
_OVER_DECADES = np.sinh(np.linspace(-14, 14, 4 * _GRID)) / 100
_ZOOM_POINTS = 17  # in a bracket, which they narrow 8 times
_ZOOMS = 12
_ROOT = 1e-9  # of the median violation: a smaller one is a root
_LEAST_DRAW = 0.5  # of a symbol's own value
_MOST_SHOWN = 6
_DECIMALS_SHOWN = 6


def refuse_levels(definition: Definition) -> None:
    definition = definition.lowered
    for title, constraint in definition.constraints.items():
        for symbol in symbols([constraint.excess]):
            is_unknown = symbol.is_input or symbol.name in definition.free
            if not is_unknown or is_linear(constraint.excess, symbol.name):
                continue
            levels = _levels(definition, constraint, symbol.name)
            if levels:
                raise ModelError(
                    f"The constraint `{title}` leaves `{symbol.name}` only the separate values {_listed(levels)}. "
                    f"{LEVELS}"
                )


def _levels(definition: Definition, constraint: Constraint, name: str) -> list[float]:
    """The values that the constraint leaves to `name`, if they are several, isolated and fixed; otherwise none."""
    values = definition.values(definition.p)
    is_total = constraint.kind == "total"
    if is_total and evaluate([constraint.right], values)[0] != 0:
        return []  # only a total of 0 can bind its integrand at every instant
    grid = _grid(definition, name)
    if grid is None:
        return []

    random = np.random.default_rng(0)
    first_draw = _drawn(definition, values, random)
    second_draw = _drawn(definition, values, random)
    with np.errstate(all="ignore"):
        first = _isolated_roots(constraint, name, grid, first_draw)
        second = _isolated_roots(constraint, name, grid, second_draw)
    if len(first) < 2 or len(first) != len(second) or not np.allclose(first, second):
        return []
    if is_total:
        (integrand,) = evaluate([constraint.left], second_draw | {name: grid})
        if integrand.min() < 0 < integrand.max():
            return []  # the total can be 0 by cancelling
    return list(first)


def _grid(definition: Definition, name: str) -> np.ndarray | None:
    """Values over the range of an input or a free parameter. None for any other unknown."""
    if name in definition.inputs:
        lower, upper = np.array(definition.bounds(definition.p))[:, definition.inputs.index(name)]
    elif name in definition.parameters:
        lower = definition.free[name].lower
        upper = definition.free[name].upper
    else:
        return None
    if np.isfinite(upper - lower):
        return np.linspace(lower, upper, _GRID)
    return np.unique(np.clip(_OVER_DECADES, lower, upper))


def _drawn(definition: Definition, values: dict[str, float], random: np.random.Generator) -> dict[str, float]:
    """`values`, with the states, the inputs and the time drawn at random."""
    drawn = dict(values)
    for name in definition.states + definition.inputs:
        size = values.get(name) or 1.0
        drawn[name] = size * random.uniform(_LEAST_DRAW, 1)
    drawn["t"] = random.uniform(definition.start_time, definition.p[-1])
    return drawn


def _isolated_roots(constraint: Constraint, name: str, grid: np.ndarray, values: dict[str, float]) -> np.ndarray:
    """The values of `name` that keep the constraint, if they are separate points; otherwise none."""

    def violation(points: np.ndarray) -> np.ndarray:
        (excess,) = evaluate([constraint.excess], values | {name: points})
        if constraint.sense == "==":
            excess = np.abs(excess)
        return np.nan_to_num(np.broadcast_to(excess, points.shape), nan=np.inf)

    on_grid = violation(grid)
    negligible = _ROOT * np.median(np.abs(on_grid))
    kept = on_grid <= 0
    if (on_grid < -negligible).any() or (kept[1:] & kept[:-1]).any():
        return np.zeros(0)  # a whole interval keeps it

    # Bracket each local minimum of the violation, and narrow the brackets.
    padded = np.pad(on_grid, 1, constant_values=np.inf)
    minima = np.flatnonzero((on_grid < padded[:-2]) & (on_grid <= padded[2:]))
    low = grid[np.maximum(minima - 1, 0)]
    high = grid[np.minimum(minima + 1, len(grid) - 1)]
    brackets = np.arange(len(minima))
    for _ in range(_ZOOMS):
        points = np.linspace(low, high, _ZOOM_POINTS)
        best = violation(points).argmin(axis=0)
        low = points[np.maximum(best - 1, 0), brackets]
        high = points[np.minimum(best + 1, _ZOOM_POINTS - 1), brackets]
    return low[np.abs(violation(low)) <= negligible]


def _listed(levels: list[float]) -> str:
    shown = [f"{round(level, _DECIMALS_SHOWN) + 0:g}" for level in levels[:_MOST_SHOWN]]  # adding 0 turns -0 into 0
    if len(levels) > _MOST_SHOWN:
        shown.append("…")
    return ", ".join(shown)
