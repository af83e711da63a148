"""Constraints that leave an unknown only isolated values. Each is a local optimum, so any answer would pass."""

from __future__ import annotations

import numpy as np

from .._errors import ModelError
from ..modeling._advice import LEVELS
from ..modeling._definition import Definition
from ..modeling._evaluate import evaluate
from ..modeling._expression import Constraint, is_linear
from ..modeling._graph import symbols

_GRID, _ROUNDS = 2049, 12
_NONE = 1e-9  # a miss this small, beside the largest one, is a root


def _isolated(constraint: Constraint, name: str, grid: np.ndarray, values: dict[str, float]) -> np.ndarray:
    """The values of `name` that keep the constraint, if they are separate points; otherwise none."""

    def miss(points: np.ndarray) -> np.ndarray:
        excess = evaluate([constraint.excess], values | {name: points})[0] + 0 * points
        return np.nan_to_num(np.abs(excess) if constraint.sense == "==" else excess, nan=np.inf)

    misses = miss(grid)
    small = _NONE * np.median(np.abs(misses))
    if (misses < -small).any() or ((misses[1:] <= 0) & (misses[:-1] <= 0)).any():
        return np.zeros(0)
    padded = np.pad(misses, 1, constant_values=np.inf)
    dips = np.flatnonzero((misses < padded[:-2]) & (misses <= padded[2:]))
    low = grid[np.maximum(dips - 1, 0)]
    high = grid[np.minimum(dips + 1, len(grid) - 1)]
    for _ in range(_ROUNDS):
        points = np.linspace(low, high, 17)
        best = miss(points).argmin(axis=0)
        low, high = (points[np.clip(best + step, 0, 16), np.arange(len(dips))] for step in (-1, 1))
    return low[np.abs(miss(low)) <= small]


def refuse_levels(definition: Definition) -> None:
    definition = definition.lowered
    for title, constraint in definition.constraints.items():
        unknowns = [s.name for s in symbols([constraint.excess]) if s.is_input or s.name in definition.free]
        for name in unknowns:
            if not is_linear(constraint.excess, name):
                _check(definition, title, constraint, name)


def _check(definition: Definition, title: str, constraint: Constraint, name: str) -> None:
    """Levels are the same whatever the states and the other unknowns are; the two roots of u**2 == S are not."""
    p = definition.p
    values = definition.values(p)
    if constraint.kind == "total" and evaluate([constraint.right], values)[0] != 0:
        return
    if name in definition.inputs:
        lower, upper = (side[definition.inputs.index(name)] for side in definition.bounds(p))
    elif name in definition.parameters:
        lower = definition.free[name].lower
        upper = definition.free[name].upper
    else:
        return
    # An open side is searched over decades.
    wide = np.sinh(np.linspace(-14, 14, 4 * _GRID)) / 100
    grid = np.linspace(lower, upper, _GRID) if np.isfinite(upper - lower) else np.unique(np.clip(wide, lower, upper))
    random = np.random.default_rng(0)
    found = []
    for _ in range(2):
        varied = {
            key: (values.get(key) or 1.0) * random.uniform(0.5, 1) for key in definition.states + definition.inputs
        }
        time = random.uniform(definition.start_time, p[-1])
        with np.errstate(all="ignore"):
            found.append(_isolated(constraint, name, grid, values | varied | {"t": time}))
    if len(found[0]) == len(found[1]) > 1 and np.allclose(found[0], found[1]):
        if constraint.kind == "total" and _changes_sign(constraint, name, grid, values | varied | {"t": time}):
            return
        shown = ", ".join(f"{round(level, 6) + 0:g}" for level in found[0][:6]) + ", …" * (len(found[0]) > 6)
        raise ModelError(f"The constraint `{title}` leaves `{name}` only the separate values {shown}. {LEVELS}")


def _changes_sign(constraint: Constraint, name: str, grid: np.ndarray, values: dict[str, float]) -> bool:
    """Then a total can be 0 by cancelling."""
    integrand = evaluate([constraint.left], values | {name: grid})[0]
    return bool(integrand.min() < 0 < integrand.max())
