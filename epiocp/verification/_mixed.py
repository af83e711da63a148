"""The multipliers of path constraints that contain controls, fitted at each instant.

A solver imposes such a constraint at more points than a control has coefficients, so its multipliers are right only
on average. Any multiplier of the right sign bounds the loss, and so the verdict may look for a good one.
"""

from __future__ import annotations

import numpy as np

from ._derivatives import Pattern

Room = tuple[np.ndarray, np.ndarray]

_MOST_TOGETHER = 24  # constraints, for a dense Newton step at every point
_ROUNDS = 3  # over constraints that share a control
_NEWTON_STEPS = 30  # each safeguarded by bisection; the function is piecewise linear, so a few are usual


def _balance(first: np.ndarray, normal: np.ndarray, give: np.ndarray, room: Room, excess: np.ndarray) -> np.ndarray:
    """At each point, the least multiplier of 0 or more under which the controls' steps keep the constraint.

    All but `excess` are (points, controls). A control steps by -`give` times its slope, within `room`.
    """

    def left(multiplier: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wish = -give * (first + multiplier[:, None] * normal)
        step = np.clip(wish, *room)
        return excess + (normal * step).sum(axis=1), (normal**2 * give * (step == wish)).sum(axis=1)

    # Past the multiplier that turns every slope, no control adds to the excess.
    low, high = np.zeros(len(excess)), np.where(normal != 0, -first / normal, 0).max(axis=1).clip(min=0)
    high[left(low)[0] <= 0] = 0
    guess = high / 2
    for _ in range(_NEWTON_STEPS):
        remainder, slope = left(guess)
        low, high = np.where(remainder > 0, guess, low), np.where(remainder > 0, high, guess)
        newton = guess + remainder / slope
        better = np.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        if (np.abs(better - guess) <= 1e-10 * high).all():
            break
        guess = better
    return better


def _together(
    density: np.ndarray,
    bare: np.ndarray,
    normals: np.ndarray,
    give: np.ndarray,
    room: Room,
    slack: np.ndarray,
    equality: np.ndarray,
) -> np.ndarray:
    """A Newton step in all the multipliers at once, wherever it helps. `normals` is (points, constraints, controls)."""

    def dual(multipliers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        slope = bare + (multipliers[:, None] @ normals)[:, 0]
        step = np.clip(-give * slope, *room)
        value = (step * (slope + step / (2 * give))).sum(axis=1) + (multipliers * slack).sum(axis=1)
        return value, slack + (normals @ step[..., None])[..., 0], step == -give * slope

    value, remainder, free = dual(density)
    active = equality | (density > 0) | (remainder > 0)
    rows = normals * np.sqrt(give * free)[:, None] * active[..., None]
    lengths = np.linalg.norm(rows, axis=2)
    lengths[lengths == 0] = np.inf
    rows /= lengths[..., None]
    gram = rows @ rows.swapaxes(1, 2) + 1e-12 * np.eye(len(equality))
    change = np.linalg.solve(np.nan_to_num(gram), (remainder / lengths)[..., None])[..., 0] / lengths
    # No further than the first multiplier to reach 0.
    share = (
        np.where(~equality & (change < 0) & (density > 0), density / -change, 1).min(axis=1, keepdims=True).clip(max=1)
    )
    moved = np.maximum(density + share * change, np.where(equality, -np.inf, 0))
    return np.where((dual(moved)[0] > value)[:, None], moved, density)


def fitted_density(
    density: np.ndarray,
    bare: np.ndarray,
    give: np.ndarray,
    room: Room,
    excess: np.ndarray,
    normals: tuple[Pattern, np.ndarray],
    equality: np.ndarray,
) -> np.ndarray:
    """Better densities, (points, path constraints). `bare` is ∂H/∂u without them, (points, controls).

    `normals` are the derivatives by the controls of the constraints to be fitted.
    """
    (pattern, entries), density = normals, density.copy()
    fitted, slack = np.unique(pattern.rows), np.where(equality, 0, np.minimum(excess, 0))
    shared = len(set(pattern.columns.tolist())) < len(pattern.columns)
    for _ in range(_ROUNDS if shared else 1):
        first = bare + pattern.gathered(entries * density[:, pattern.rows])
        for i in fitted.tolist():
            own = pattern.rows == i
            columns, normal = pattern.columns[own], entries[:, own]
            others = first[:, columns] - density[:, i, None] * normal
            rest = give[:, columns], (room[0][:, columns], room[1][:, columns]), slack[:, i]
            density[:, i] = _balance(others, normal, *rest) - (_balance(others, -normal, *rest) if equality[i] else 0)
            first[:, columns] = others + density[:, i, None] * normal
        if shared and len(fitted) <= _MOST_TOGETHER:
            dense = np.zeros((len(bare), len(fitted), pattern.width))
            dense[:, np.searchsorted(fitted, pattern.rows), pattern.columns] = entries
            density[:, fitted] = _together(
                density[:, fitted], bare, dense, give, room, slack[:, fitted], equality[fitted]
            )
    return density
